"""What passes between the control loop and the learner."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch

from compaware_flight.learning.calibration import Calibration
from compaware_flight.learning.checkpoint import Checkpoint, Lags
from compaware_flight.learning.config import LearnerConfig
from compaware_flight.learning.kernel_prior import KernelPrior
from compaware_flight.state import Array
from gpytorch_compaware import Posterior
from gpytorch_compaware.compiled.predictor import CompiledPosterior


@dataclass(frozen=True)
class Job:
    """All that a learner needs to start, in this process or another.

    Attributes:
        config: Its settings.
        device: Where to run.
        mass: Nominal mass in kg, for the checkpoint.
        start: The checkpoint to go on from.
        checkpoint_path: Where to keep its own.
        prior: Its kernel and noise.
    """

    config: LearnerConfig
    device: torch.device
    mass: float
    start: Checkpoint | None
    checkpoint_path: Path | None
    prior: KernelPrior


@dataclass(frozen=True)
class Example:
    """One label, ready to be learned.

    Attributes:
        time: When its interval ended, in s.
        row: `d` inputs.
        target: `3`.
        calibration: The loop's calibration at that time, for the checkpoint.
        lags: The lags that the loop has found, likewise.
    """

    time: float
    row: Array
    target: Array
    calibration: Calibration
    lags: Lags | None = None


@dataclass(frozen=True)
class Update:
    """The learner's answer to a batch of examples.

    Attributes:
        time: That of the newest example, in s.
        posterior: On the CPU.
        seconds: How long the update took.
    """

    time: float
    posterior: Posterior
    seconds: float

    @cached_property
    def noise(self) -> list[float]:
        """`3`, the standard deviation of a target's noise."""
        return self.posterior.noise.sqrt().tolist()

    @cached_property
    def compiled(self) -> CompiledPosterior | None:
        """The posterior's compiled form, if it has one. That leaves out a prior mean, and the learner has none."""
        return self.posterior.compiled()
