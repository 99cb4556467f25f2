"""From a config to the law that flies and the forecast that serves it. No other module chooses by a law's name."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from compaware_flight.errors import InputError
from compaware_flight.learning.config import LearnerConfig
from compaware_flight.state import Array
from compaware_flight.tracking.config import ControllerConfig, TrackerConfig
from compaware_flight.tracking.forecasting import Forecaster
from compaware_flight.tracking.incremental import L1, Incremental
from compaware_flight.tracking.inputs import finite, private_copy
from compaware_flight.tracking.laws import PID, ControlLaw, Demand, Law, Nominal, Observer
from compaware_flight.tracking.references.files import unused_column_notes
from compaware_flight.tracking.tuning import Tuning

if TYPE_CHECKING:
    from gpytorch.kernels import Kernel


# What learns is imported on use, since it loads torch and the baselines do without.

_Config = TypeVar("_Config", bound=TrackerConfig)

_USUAL_INPUTS = LearnerConfig().inputs


def resolve_law(config: _Config) -> _Config:
    """Return the config with `auto` replaced by a law, and the gains of a law that does not tune itself written out.

    Args:
        config: The flight, as the user wrote it.

    Raises:
        InputError: If the learner is faster than the ticks, or `auto` must look into a checkpoint that is unreadable.
    """
    controller, learner = config.controller, config.learner
    if controller.learns and learner.rate > config.mission.rate:
        raise InputError(f"learner.rate, {learner.rate:g}, cannot exceed mission.rate, {config.mission.rate:g}")
    if controller.law == "auto":
        controller = controller.model_copy(update={"law": "explicit" if _keys_of_explicit(config) else "predictive"})
    if not controller.tunes_itself:
        controller = controller.with_fixed_gains()
    if controller.law == "socp":
        learner = learner.model_copy(update={"thrust_gain": True})
    return config.model_copy(update={"controller": controller, "learner": learner})


def choice_notes(config: TrackerConfig) -> list[str]:
    """Return what a user should know of how a config, not yet resolved, is flown."""
    controller, notes = config.controller, unused_column_notes(config.reference)
    if controller.law == "auto" and (keys := _keys_of_explicit(config)):
        notes.append(
            f"controller.law is auto, and flies explicit because of {' and '.join(keys)}; "
            "set controller.law to choose the law yourself"
        )
    if config.learner.checkpoint and not controller.learns:
        notes.append(f"learner.checkpoint was not used: the {controller.law} law does not learn")
    return notes


def _keys_of_explicit(config: TrackerConfig) -> list[str]:
    """Return the keys which show that a config was written for the `explicit` law. Stored configs rely on this."""
    learner = config.learner
    keys = [f"controller.{key}" for key in config.controller.given_gains() if key != "observer_time"]
    keys += ["learner.thrust_gain"] * learner.thrust_gain + ["learner.inputs"] * (learner.inputs != _USUAL_INPUTS)
    if keys or learner.checkpoint is None:
        return keys
    from compaware_flight.learning.checkpoint import holds_forecaster

    return ["learner.checkpoint"] * holds_forecaster(learner.checkpoint)


def fixed_gains(config: TrackerConfig) -> ControllerConfig:
    """Return the gains of the sliding variable and of the take-off.

    Those that were set for a self-tuning law count on its feedback on acceleration, so the defaults stand in for them.
    """
    return ControllerConfig() if config.controller.tunes_itself else config.controller


def make_law(config: TrackerConfig, own: Law | None = None) -> ControlLaw:
    """Return the law that flies.

    Args:
        config: From `resolve_law`.
        own: The user's law, in place of the one that the config names.

    Raises:
        InputError: If there is no such law, or the user's is none.
    """
    gains, mass = config.controller, config.mass
    if own is not None:
        return _UsersLaw(own, ControlLaw() if gains.tunes_itself else Nominal(gains, mass))
    match gains.law:
        case "predictive" | "indi":
            return Incremental(extrapolates=gains.given("observer_time") is None)  # A filter that is set stays as set.
        case "l1":
            return L1(gains.given("observer_time"))
        case "explicit" | "socp":
            from compaware_flight.tracking.learned import Explicit, SOCPLaw

            return (SOCPLaw if gains.law == "socp" else Explicit)(gains, mass)
        case "nominal" | "pid" | "observer":
            return {"nominal": Nominal, "pid": PID, "observer": Observer}[gains.law](gains, mass)
    raise InputError(f"controller.law: there is no law {gains.law!r}; pass one of your own as law=")


class _UsersLaw(ControlLaw):
    """Gives a user's law copies, and checks what it returns. A plain `Law` takes all but its force from `defaults`."""

    def __init__(self, law: Law, defaults: ControlLaw) -> None:
        if not callable(getattr(law, "force", None)) or isinstance(law, type):
            raise InputError(f"law should be an object with a method force(demand), not {law!r}")
        self._law, self._rest = law, law if isinstance(law, ControlLaw) else defaults
        self.guard = self._rest.guard

    def force(self, demand: Demand) -> Array:
        self._demand = private_copy(demand)
        return self._law.force(self._demand)

    def preview(self, tuning: Tuning) -> float:
        return float(finite("the law's preview", self._rest.preview(tuning), ()))

    def force_rate(self, demand: Demand) -> Array | None:
        rate = self._rest.force_rate(self._demand)
        return None if rate is None else finite("the law's force_rate", rate, (3,))

    def watch(self, demand: Demand, force: Array) -> None:
        self._rest.watch(self._demand, force.copy())
        self.forecast_share = finite("the law's forecast_share", self._rest.forecast_share, (3,)).tolist()


def make_forecaster(
    config: TrackerConfig, kernel: Kernel | None, lockstep: bool, checkpoint_path: Path | None, always: bool
) -> Forecaster:
    """Return the forecaster of the law that a resolved config names. Its learner is not yet started.

    Args:
        config: From `resolve_law`.
        kernel: Replaces the learner's own.
        lockstep: Whether the flight's clock stands still while the learner works.
        checkpoint_path: Where the learner keeps its checkpoint, if anywhere.
        always: Whether a forecast is needed even if that law reads none.

    Raises:
        InputError: If the kernel, the device or the checkpoint to start from cannot be used.
    """
    controller, mass = config.controller, config.mass
    if kernel is not None and not controller.learns:
        raise InputError(f"a kernel was given, but the {controller.law} law does not learn")
    if not (controller.learns or always):
        return Forecaster()
    from compaware_flight.learning.kernel_prior import ChangePrior
    from compaware_flight.learning.learner import Learner
    from compaware_flight.learning.online import OnlineLearner
    from compaware_flight.tracking.forecasters import DisturbanceForecaster, LevelForecaster

    if controller.law in ("explicit", "socp"):
        return LevelForecaster(OnlineLearner(config.learner, mass, lockstep, checkpoint_path, kernel))
    prior = ChangePrior(kernel) if controller.learns else None
    return DisturbanceForecaster(Learner(config.learner, prior, mass, lockstep, checkpoint_path), mass)
