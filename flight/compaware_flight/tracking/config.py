"""The part of a config that a `Tracker` reads: above all the control law and its gains."""

from typing import Any, Literal

from pydantic import (
    Field,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from compaware_flight.barriers.config import MAX_BARRIERS, BarrierFilterConfig, Shape
from compaware_flight.files.section import Section
from compaware_flight.learning.config import LearnerConfig
from compaware_flight.safety.config import SafetyConfig
from compaware_flight.tracking.reference_config import ReferenceConfig

__all__ = ["ControllerConfig", "MissionConfig", "ReferenceConfig", "TrackerConfig"]

_TUNABLE = (
    "bandwidth", "gain", "max_gain", "vertical", "attitude_lag", "thrust_lag", "smoothing", "integral_gain",
    "observer_time",
)  # fmt: skip


class ControllerConfig(Section):
    """The control law. Gains are per unit of mass, so they carry over between vehicles.

    The laws with fixed gains use the defaults. `predictive`, `indi` and `l1` use only the gains and lags that are set,
    and find the others in flight. A file says `null` for one that is not set, so that it stays so when it is read back.
    """

    law: Literal["auto", "predictive", "indi", "l1", "explicit", "socp", "nominal", "pid", "observer"] = "auto"
    """`auto` is `predictive`, or `explicit` if the config sets that law's gains, inputs or checkpoint."""

    bandwidth: float = Field(default=2.0, gt=0)
    """Λ in the sliding variable s = velocity error + Λ × position error, in 1/s. Self-tuned unless set."""

    gain: float = Field(default=1.5, gt=0)
    """The feedback on s when nothing is uncertain, in 1/s. Self-tuned unless set."""

    max_gain: float = Field(default=2.0, gt=0)
    """`explicit` and `socp` only: the most feedback on s that uncertainty can call for, in 1/s."""

    vertical: float = Field(default=1.3, gt=0)
    """The factor on `bandwidth` and the gains along z, where thrust has no attitude lag. Self-tuned unless set."""

    attitude_lag: float = Field(default=0.2, ge=0)
    """The time until the telemetry shows 63 % of an attitude step, delay included, in s. Self-tuned unless set."""

    thrust_lag: float = Field(default=0.06, ge=0)
    """The same for a throttle step, in s. Left out, it would pass for a disturbance. Self-tuned unless set."""

    drift_time: float = Field(default=0.3, gt=0)
    """The time in which a bias in the autopilot's velocity is found from its position and taken out, in s."""

    smoothing: float = Field(default=0.2, ge=0)
    """`explicit` and `socp` only: the time constant of a filter on the vertical forecast, in s."""

    integral_gain: float = Field(default=2.0, ge=0)
    """`pid` only: the feedback on the integral of s, in 1/s²."""

    observer_time: float = Field(default=0.3, gt=0)
    """The time constant of the filter on the measured disturbance, in s. Self-tuned unless set."""

    acceleration_gain: float | None = Field(default=None, ge=0, le=5)
    """Self-tuning laws only: the feedback on the horizontal acceleration's error, which speeds up the attitude."""

    caution: float = Field(default=1.0, ge=0.5, le=10)
    """Self-tuning laws only: gains are set as if the lags were this many times longer. Below 1 the margins shrink."""

    body_rates: bool = True
    """Self-tuning laws only: whether body rates are fed forward to an autopilot that takes them safely."""

    @property
    def learns(self) -> bool:
        """Whether the law needs a learner."""
        return self.law in ("auto", "predictive", "explicit", "socp")

    @property
    def tunes_itself(self) -> bool:
        """Whether the law sets its gains from the lags that it finds in flight. `auto` must be resolved first."""
        return self.law in ("predictive", "indi", "l1")

    @property
    def reads_accelerometer(self) -> bool:
        """Whether the law does worse without an accelerometer. `auto` must be resolved first."""
        return self.law in ("predictive", "indi")

    @property
    def _may_tune_itself(self) -> bool:
        return self.law == "auto" or self.tunes_itself

    def given(self, key: str) -> float | None:
        """Return a gain or lag if the config sets it, and `None` if it is left to self-tuning.

        Args:
            key: Its name, such as `"bandwidth"`.
        """
        return getattr(self, key) if key in self.model_fields_set else None

    def given_gains(self) -> dict[str, float]:
        """Return the gains and lags that the config sets, of those that the laws with fixed gains read."""
        return {key: getattr(self, key) for key in _TUNABLE if key in self.model_fields_set}

    def with_fixed_gains(self) -> "ControllerConfig":
        """Return a copy in which every gain and lag counts as set."""
        return self.model_copy(update={key: getattr(self, key) for key in _TUNABLE})

    def __eq__(self, other: object) -> bool:
        """A gain that is set to its default differs from one that is left to self-tuning."""
        if not (isinstance(other, ControllerConfig) and super().__eq__(other)):
            return False
        return not self._may_tune_itself or self.given_gains() == other.given_gains()

    def __hash__(self) -> int:
        return hash(tuple(dict(self).values()))

    @model_validator(mode="before")
    @classmethod
    def _read_null_as_unset(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        return {key: value for key, value in values.items() if value is not None or key not in _TUNABLE}

    @model_serializer(mode="wrap")
    def _write_unset_as_null(self, write: SerializerFunctionWrapHandler, info: SerializationInfo) -> dict[str, Any]:
        values = {key: self.given(key) if key in _TUNABLE else value for key, value in write(self).items()}
        return values | self.given_gains() if info.exclude_defaults and self._may_tune_itself else values


class MissionConfig(Section):
    """The control rate, and the timing of take-off and landing."""

    rate: float = Field(default=50.0, ge=5, le=250)
    """Control ticks a second. Telemetry is requested at least this fast."""

    spool_time: float = Field(default=2.5, ge=0, le=5)
    """How long the motors idle after arming, in s. ArduCopter ignores throttle for about 2.4 s."""

    throttle_ramp: float = Field(default=0.2, ge=0.05, le=1)
    """How fast the throttle then rises until lift-off, in full ranges a second."""

    speed: float = Field(default=0.9, gt=0)
    """The top speed of the climb and of the move to the reference's start, in m/s."""

    settle_time: float = Field(default=3.0, ge=0)
    """The hover after the climb in which learning starts, in s."""

    landing_timeout: float = Field(default=30.0, gt=0)
    """How long to wait for a disarm after the flight, in s. We stay longer if the vehicle depends on us."""


class TrackerConfig(Section):
    """The keys of a `FlightConfig` that need no link, simulator or log."""

    seed: int = Field(default=0, ge=0, lt=2**32)
    """Fixes every random draw of the simulator."""

    mass: float = Field(default=1.5, ge=0.01, le=100)
    """The vehicle's nominal mass, in kg. It sets the unit of force."""

    barriers: tuple[Shape, ...] = Field(default=(), max_length=MAX_BARRIERS)
    """Walls, cylinders, spheres and rooms to keep clear of, in the reference's frame."""

    barrier_filter: BarrierFilterConfig = BarrierFilterConfig()
    reference: ReferenceConfig = ReferenceConfig()
    controller: ControllerConfig = ControllerConfig()
    learner: LearnerConfig = LearnerConfig()
    mission: MissionConfig = MissionConfig()
    safety: SafetyConfig = SafetyConfig()

    @field_validator("barriers")
    @classmethod
    def _have_their_own_names(cls, barriers: tuple[Shape, ...]) -> tuple[Shape, ...]:
        names = [barrier.name for barrier in barriers if barrier.name]
        if shared := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two barriers have the name {shared[0]!r}")
        return barriers
