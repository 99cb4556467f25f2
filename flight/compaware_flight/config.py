"""The one config of `fly`, `check` and `replay`."""

from pydantic import Field, field_validator

from compaware_flight.barriers.config import MAX_BARRIERS, BarrierFilterConfig, Shape
from compaware_flight.files.section import Section
from compaware_flight.learning.config import LearnerConfig
from compaware_flight.link.config import LinkConfig
from compaware_flight.logs.config import LogConfig
from compaware_flight.mocap.config import MocapConfig
from compaware_flight.safety.config import SafetyConfig
from compaware_flight.simulator.config import SimulatorConfig
from compaware_flight.tracking.config import ControllerConfig, ReferenceConfig


class MissionConfig(Section):
    """The control rate, and the timing of take-off and landing."""

    rate: float = Field(default=50.0, ge=5, le=250)
    """Control ticks a second, in Hz. Telemetry is requested at least this fast."""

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


class FlightConfig(Section):
    """Everything about a flight but the vehicle's address. The defaults fly a figure-eight with a sloshing load."""

    key_hints = dict.fromkeys(("cases", "grid"), "a sweep's config is for compaware sweep")

    seed: int = Field(default=0, ge=0, lt=2**32)
    """Fixes every random draw of the simulator."""

    mass: float = Field(default=1.5, ge=0.01, le=100)
    """The vehicle's nominal mass, in kg. It sets the unit of force; hover throttle is measured at take-off."""

    barriers: tuple[Shape, ...] = Field(default=(), max_length=MAX_BARRIERS)
    """Walls, cylinders, spheres and rooms to keep clear of, in the reference's frame."""

    barrier_filter: BarrierFilterConfig = BarrierFilterConfig()
    reference: ReferenceConfig = ReferenceConfig()
    controller: ControllerConfig = ControllerConfig()
    learner: LearnerConfig = LearnerConfig()
    mission: MissionConfig = MissionConfig()
    safety: SafetyConfig = SafetyConfig()
    link: LinkConfig = LinkConfig()
    mocap: MocapConfig = MocapConfig()
    simulator: SimulatorConfig = SimulatorConfig()
    log: LogConfig = LogConfig()

    @field_validator("barriers")
    @classmethod
    def _have_their_own_names(cls, barriers: tuple[Shape, ...]) -> tuple[Shape, ...]:
        names = [barrier.name for barrier in barriers if barrier.name]
        if shared := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two barriers have the name {shared[0]!r}")
        return barriers
