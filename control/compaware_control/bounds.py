"""Three ways to choose β in |h(x) − mean(x)| ≤ β σ(x), where h is what the nominal model misses.

Only `RKHSBound` turns the inequality into a theorem. Whatever is computed from a bound reports its `kind`.

`RKHSBound` extends the worst-case bound of Wenger et al. (2022) for computation-aware GPs, which is the paper's
Lemma 1, to noisy labels. `CalibratedBound` is adaptive conformal prediction (Gibbs and Candès 2021), with the step
taken in log β.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import torch
from torch import Tensor

from gpytorch_compaware import Posterior

BoundKind = Literal["rkhs", "fixed", "calibrated"]
PerOutput = float | Sequence[float]

_CALIBRATED_RANGE = (1e-3, 1e3)  # of β, which a long run of hits or of misses would otherwise take past recovery


class RefutedBoundError(ValueError):
    """No function and noise as small as stated could have produced the data."""


@dataclass(frozen=True)
class RKHSBound:
    """β² = B² + E²/s² − yᵀCy, which holds at every input and after any amount of computation.

    Here s² is the posterior's noise variance and yᵀCy its belief's `data_fit`. The pair (h, noise/s) has squared
    norm at most B² + E²/s², the belief has accounted for yᵀCy of it, and Cauchy-Schwarz bounds what the rest can do.

    Attributes:
        norm: B, at least the norm of h in the kernel's reproducing kernel Hilbert space. One, or one per output.
        noise_norm: E, at least the Euclidean norm of the errors of all the labels that the posterior holds. For n
            labels that are each within e of the truth, e√n will do. For a stream, n is its window.

    Raises:
        ValueError: If either is negative or not finite.
    """

    norm: PerOutput
    noise_norm: PerOutput = 0.0
    kind: ClassVar[BoundKind] = "rkhs"

    def __post_init__(self) -> None:
        require_non_negative("norm", self.norm)
        require_non_negative("noise_norm", self.noise_norm)

    def beta(self, posterior: Posterior) -> Tensor:
        """Return β for each output.

        Args:
            posterior: Gives the noise variance and the data fit.

        Raises:
            RefutedBoundError: If the data contradict `norm` or `noise_norm`.
        """
        noise_norm = per_output("noise_norm", self.noise_norm, posterior.targets)
        allowed = per_output("norm", self.norm, posterior.targets).square() + noise_norm.square() / posterior.noise
        used = posterior.belief.data_fit
        rounding = 64 * torch.finfo(used.dtype).eps * allowed  # that of a sum of some thousands of terms
        if (used > allowed + rounding).any():
            raise RefutedBoundError(
                f"The data refute norm={self.norm} or noise_norm={self.noise_norm}: they need norm² + "
                f"noise_norm²/noise of at least {used.tolist()}, and these give {allowed.tolist()}."
            )
        return (allowed + rounding - used).sqrt()


@dataclass(frozen=True)
class FixedBound:
    """A constant β, as most papers use. Nothing checks it, so what rests on it is an estimate.

    Attributes:
        value: β: one, or one per output.
        floor: The standard deviation of an error that the GP cannot learn, such as dry friction, in the unit of each
            output. It joins the GP's own in σ, as the root of the sum of their squares.
    """

    value: PerOutput = 2.0
    floor: PerOutput = 0.0
    kind: ClassVar[BoundKind] = "fixed"

    def __post_init__(self) -> None:
        require_non_negative("value", self.value)
        require_non_negative("floor", self.floor)

    def beta(self, posterior: Posterior) -> Tensor:
        """Return β for each output.

        Args:
            posterior: Gives the number of outputs, the dtype and the device.
        """
        return per_output("value", self.value, posterior.targets)


@dataclass(frozen=True)
class CalibratedBound:
    """A β that rises at each miss and sinks at each hit, so that the share of hits tends to a target.

    It speaks about the labels seen, on average, and not about any one state. All its fields are plain numbers:
    `CalibratedBound(**dataclasses.asdict(bound))` restores it, through JSON too.

    Attributes:
        coverage: The target share of labels within β standard deviations.
        value: The present β: one to start from, or one per output.
        rate: The step in log β once settled. The first steps are larger.
        count: Labels seen.
    """

    coverage: float = 0.95
    value: PerOutput = 2.0
    rate: float = 0.1
    count: int = 0
    kind: ClassVar[BoundKind] = "calibrated"

    def __post_init__(self) -> None:
        if not 0 < self.coverage < 1:
            raise ValueError(f"coverage must lie strictly between 0 and 1, got {self.coverage}.")
        if not all(0 < number < math.inf for number in (self.rate, *_numbers(self.value))):
            raise ValueError(f"value and rate must be positive and finite, got {self.value} and {self.rate}.")
        require_non_negative("count", self.count)

    def beta(self, posterior: Posterior) -> Tensor:
        """Return β for each output.

        Args:
            posterior: Gives the number of outputs, the dtype and the device.
        """
        return per_output("value", self.value, posterior.targets)

    def updated(self, errors: Sequence[float], stds: Sequence[float]) -> "CalibratedBound":
        """Return the bound after one more label.

        Args:
            errors: For each output, the label less the mean predicted before it was seen.
            stds: For each output, the standard deviation predicted with that mean.

        Raises:
            ValueError: If a number is not finite, or the lengths differ.
        """
        if not all(map(math.isfinite, (*errors, *stds))):
            raise ValueError(f"errors and stds must be finite, got {list(errors)} and {list(stds)}.")
        betas = self.value if isinstance(self.value, Sequence) else [self.value] * len(errors)
        if not len(betas) == len(errors) == len(stds):
            raise ValueError(f"Expected {len(betas)} errors and stds, got {len(errors)} and {len(stds)}.")
        step = max(self.rate, (self.count + 4) ** -0.5)
        lowest, highest = _CALIBRATED_RANGE
        moved = (
            beta * math.exp(step * (self.coverage - bool(abs(error) <= beta * std)))
            for beta, error, std in zip(betas, errors, stds, strict=True)
        )
        return replace(self, value=tuple(min(max(beta, lowest), highest) for beta in moved), count=self.count + 1)


ErrorBound = RKHSBound | FixedBound | CalibratedBound


def per_output(name: str, value: PerOutput, targets: Tensor) -> Tensor:
    """Return a setting as one number for each output.

    Args:
        name: What to call the setting in an error.
        value: One number, or one for each output.
        targets: `[outputs ×] count`. The result has its device and its dtype, and its shape without the last axis.

    Raises:
        ValueError: If there is another number of entries.
    """
    shape, numbers = targets.shape[:-1], _numbers(value)
    if len(numbers) not in (1, shape.numel()):
        raise ValueError(f"{name} has {len(numbers)} entries, but {shape.numel()} outputs are learned.")
    return targets.new_tensor(numbers).expand(shape.numel()).reshape(shape)


def _numbers(value: PerOutput) -> list[float]:
    if isinstance(value, Sequence):  # a control loop makes a bound at each label, and torch is slow to start a call
        return [float(number) for number in value]
    return torch.as_tensor(value, dtype=torch.float64, device="cpu").reshape(-1).tolist()


def require_non_negative(name: str, value: PerOutput) -> None:
    """Raise a `ValueError` that names the setting if one of its numbers is negative, infinite or NaN."""
    if not all(0 <= number < math.inf for number in _numbers(value)):
        raise ValueError(f"{name} must be finite and not negative, got {value}.")
