"""What passes between the control loop and the learner."""

from dataclasses import dataclass
from pathlib import Path

import torch

from compaware_flight.learning.calibration import Calibration
from compaware_flight.learning.checkpoint import Checkpoint
from compaware_flight.learning.config import LearnerConfig
from compaware_flight.learning.response import Tangent
from compaware_flight.state import Array
from gpytorch_compaware import Posterior


@dataclass(frozen=True)
class Job:
    """All that a learner needs to start, in this process or another.

    Attributes:
        config: Its settings.
        device: Where to run.
        mass: Nominal mass in kg, for the checkpoint.
        start: The checkpoint to go on from.
        checkpoint_path: Where to keep its own.
    """

    config: LearnerConfig
    device: torch.device
    mass: float
    start: Checkpoint | None
    checkpoint_path: Path | None


@dataclass(frozen=True)
class Example:
    """One label, ready to be learned.

    Attributes:
        time: When its interval ended, in s.
        row: `d` inputs.
        target: `3`.
        next_row: The row at the end of its interval. None if, as in a replay, no forecast is made between labels.
        calibration: The loop's calibration at that time, for the checkpoint.
    """

    time: float
    row: Array
    target: Array
    next_row: Array | None
    calibration: Calibration


@dataclass(frozen=True)
class Update:
    """The learner's answer to a batch of examples.

    Attributes:
        time: That of the newest example, in s.
        posterior: On the CPU.
        tangent: At that example's `next_row`, if it has one.
        seconds: How long the update took.
    """

    time: float
    posterior: Posterior
    tangent: Tangent | None
    seconds: float
