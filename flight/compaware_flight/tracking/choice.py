"""From a config to the law that flies and the learner that serves it."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from compaware_flight.errors import InputError
from compaware_flight.learning.config import LearnerConfig
from compaware_flight.tracking.incremental import L1, Incremental
from compaware_flight.tracking.laws import PID, Law, Nominal, Observer

if TYPE_CHECKING:
    from gpytorch.kernels import Kernel

    from compaware_flight.config import FlightConfig
    from compaware_flight.learning.learner import Learner

# What learns is imported on use, since it loads torch and the baselines do without.


def resolve_law(config: FlightConfig) -> FlightConfig:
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
        explicit = controller.given_gains() or _is_for_forecaster(learner)
        controller = controller.model_copy(update={"law": "explicit" if explicit else "predictive"})
    if not controller.tunes_itself:
        controller = controller.with_fixed_gains()
    if controller.law == "socp":
        learner = learner.model_copy(update={"thrust_gain": True})
    return config.model_copy(update={"controller": controller, "learner": learner})


def _is_for_forecaster(learner: LearnerConfig) -> bool:
    if learner.thrust_gain or learner.inputs != LearnerConfig().inputs:
        return True
    if learner.checkpoint is None:
        return False
    from compaware_flight.learning.checkpoint import holds_forecaster

    return holds_forecaster(learner.checkpoint)


def make_law(config: FlightConfig) -> Law:
    """Return the law that a resolved config names.

    Args:
        config: From `resolve_law`.

    Raises:
        InputError: If there is no such law.
    """
    gains, mass = config.controller, config.mass
    match config.controller.law:
        case "predictive" | "indi":
            return Incremental()
        case "l1":
            return L1(gains.given("observer_time"))
        case "explicit" | "socp" as name:
            from compaware_flight.tracking.learned import Cone, Explicit

            return (Cone if name == "socp" else Explicit)(gains, mass)
        case "nominal":
            return Nominal(gains, mass)
        case "pid":
            return PID(gains, mass)
        case "observer":
            return Observer(gains, mass, config.mission.rate)
    raise InputError(f"controller.law: there is no law {config.controller.law!r}; pass one of your own as law=")


def make_learner(
    config: FlightConfig, kernel: Kernel | None, lockstep: bool, checkpoint_path: Path | None
) -> Learner | None:
    """Return the learner of the law that a resolved config names, not yet started, or `None` if it has none.

    Args:
        config: From `resolve_law`.
        kernel: Replaces the learner's own.
        lockstep: Whether the flight's clock stands still while the learner works.
        checkpoint_path: Where the learner keeps its checkpoint, if anywhere.

    Raises:
        InputError: If the kernel, the device or the checkpoint to start from cannot be used.
    """
    if not config.controller.learns:
        if kernel is not None:
            raise InputError(f"a kernel was given, but the {config.controller.law} law does not learn")
        return None
    if config.controller.law == "predictive":
        from compaware_flight.learning.kernel_prior import ChangePrior
        from compaware_flight.learning.learner import Learner

        return Learner(config.learner, ChangePrior(kernel), config.mass, lockstep, checkpoint_path)
    from compaware_flight.learning.online import OnlineLearner

    return OnlineLearner(config.learner, config.mass, lockstep, checkpoint_path, kernel)
