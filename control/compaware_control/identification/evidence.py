"""What data say about an error bound. They can show that one is too small, and never that one is large enough.

An `RKHSBound` assumes a function of norm at most B and label errors of Euclidean norm at most E. Among the pairs that
explain the labels y, those that cannot be improved in both are the kernel ridge regressions (Schölkopf and Smola 2002):
with K = Q diag(e) Qᵀ, c = Qᵀy and a ridge λ,

    B(λ)² = Σ e c² / (e + λ)²,        E(λ)² = Σ λ² c² / (e + λ)².

B falls with λ and E rises. So each of them gives a lower bound on the other, and so does any subset of the labels.
"""

from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

_RIDGE_DECADES = 13  # on either side of the largest eigenvalue; rounding decides anything beyond
_BISECTIONS = 50  # which narrow those 26 decades to rounding
_FOLDS = 10  # the usual number
_TRANSFER = 1.5  # times the scatter. To cover 96 % of another run, a real double pendulum needed a floor of up to 1.4
_TAIL = 0.95  # the share of held-out errors at which their size is compared with a Gaussian's


@dataclass(frozen=True)
class LowerBounds:
    """A limit that the data set on an `RKHSBound`. It is no guarantee: the true values can be far larger.

    For each learned output, no function explains the samples with both a smaller norm and smaller errors.

    Attributes:
        norm: The RKHS norm, for each learned output. It has no unit.
        noise_norm: The Euclidean norm of the labels' errors, for each learned output and in its unit.
    """

    norm: tuple[float, ...]
    noise_norm: tuple[float, ...]

    def __str__(self) -> str:
        return (
            f"The data refute any RKHSBound with both norm < {_listed(self.norm)} and noise_norm < "
            f"{_listed(self.noise_norm)}. These are lower bounds, and the true values can be far larger."
        )


@dataclass(frozen=True)
class Basis:
    """What the bound of a fitted prior rests on. Printing it gives a short report.

    Attributes:
        samples: How many samples the fit and its cross-validation used.
        coverage: The share of a Gaussian that β was to cover.
        beta: β, for each learned output.
        held_out: For each, how many times larger than predicted the errors of cross-validation were.
        noise_std: For each, the standard deviation of a label's noise.
        lower_bounds: What the same samples require of an `RKHSBound` with this kernel.
        unexcited: The inputs that did not vary apart from the state.
        floor: For each learned output, the standard deviation of the error that the fit could not explain.
        delay: In s, that of the inputs in the log.
    """

    samples: int
    coverage: float
    beta: tuple[float, ...]
    held_out: tuple[float, ...]
    noise_std: tuple[float, ...]
    lower_bounds: LowerBounds
    unexcited: tuple[int, ...]
    floor: tuple[float, ...] = (0.0,)
    delay: float = 0.0

    def __str__(self) -> str:
        lines = [
            f"An estimate: beta = {_listed(self.beta)} and noise std = {_listed(self.noise_std)}, fitted to "
            f"{self.samples} samples.",
            f"Beta covers {self.coverage:.1%} of a Gaussian, and grows if held-out errors exceed their prediction; "
            f"they were {_listed(self.held_out)} times it.",
            "It rests on the model's error being as smooth as the fitted kernel, and on states and inputs staying like "
            "those of the samples.",
            str(self.lower_bounds),
        ]
        if not any(self.floor):
            lines.append("The scatter of the samples is taken for noise. If the model causes it, pass noise_std=0.")
        else:
            lines.append(
                f"Errors of std {_listed(self.floor)} are neither learned nor known to be noise, and widen sigma."
            )
        if self.delay:
            lines.append(f"The inputs act {self.delay:.3g} s late. Only the fit and the online filter allow for that.")
        if self.unexcited:
            lines.append(f"The inputs {list(self.unexcited)} did not excite g, so their effect is a guess.")
        return "\n".join(lines)


def cross_validate(gram: Tensor, noise: Tensor, errors: Tensor, coverage: float, sensors: Tensor) -> Basis:
    """Return β and the floor of σ for a fitted kernel, with what they rest on.

    Each fold is a stretch of consecutive samples, since a sample's neighbours in a log predict it too easily.

    A fit puts down to noise whatever it cannot learn, such as dry friction. But only the sensors' noise averages out:
    the rest moves the system. So the scatter of the labels counts towards the floor as far as the fitted noise exceeds
    the sensors', and in full from twice their variance, since theirs is only an estimate.

    Args:
        gram: `outputs × count × count`, the kernel's matrix without noise.
        noise: `outputs`, the noise variances.
        errors: `outputs × count`, the labels.
        coverage: The share of a Gaussian that β σ is to cover.
        sensors: `outputs`, the variance that the sensors are known to give a label.
    """
    count = errors.shape[-1]
    precision = torch.cholesky_inverse(torch.linalg.cholesky(gram + noise[:, None].expand_as(errors).diag_embed()))
    weights, scores = precision @ errors.unsqueeze(-1), []
    for fold in torch.arange(count, device=errors.device).tensor_split(_FOLDS):
        predicted = torch.linalg.inv(precision[:, fold][:, :, fold])  # the fold's covariance, given all the others
        scores.append((predicted @ weights[:, fold])[..., 0] / predicted.diagonal(0, -2, -1).sqrt())
    held_out = torch.cat(scores, -1).abs().quantile(_TAIL, -1) / NormalDist().inv_cdf((1 + _TAIL) / 2)
    beta = NormalDist().inv_cdf((1 + coverage) / 2) * held_out.clamp_min(1)
    variances = 1 / precision.diagonal(0, -2, -1)  # of each label, when it is left out
    scatter, counted = (weights[..., 0] * variances).square().mean(-1), variances.median(-1).values - noise
    floor = ((_TRANSFER**2 * scatter - counted).clamp_min(0) * (2 * (1 - sensors / noise)).clamp(0, 1)).sqrt()
    betas, ratios, stds, floors = (tuple(each.tolist()) for each in (beta, held_out, noise.sqrt(), floor))
    return Basis(count, coverage, betas, ratios, stds, lower_bounds(gram, errors, noise), (), floors)


def lower_bounds(
    gram: Tensor, errors: Tensor, ridge: Tensor, norm: Tensor | None = None, noise_norm: Tensor | None = None
) -> LowerBounds:
    """Return a pair (B, E) that explains the labels, and that no other pair improves on in both.

    Args:
        gram: `[outputs ×] count × count`, the kernel's matrix without noise.
        errors: `outputs × count`, the labels.
        ridge: `outputs`, the λ to take if neither norm is given.
        norm: `outputs`, a B for which to find the least E.
        noise_norm: `outputs`, an E for which to find the least B.
    """
    values, vectors = torch.linalg.eigh(gram)
    values, squares = values.clamp_min(0).expand_as(errors), (errors.unsqueeze(-2) @ vectors)[:, 0].square()

    def norms(ridge: Tensor) -> tuple[Tensor, Tensor]:
        weights = squares / (values + ridge.unsqueeze(-1)).square()
        return (values * weights).sum(-1).sqrt(), ridge * weights.sum(-1).sqrt()

    def bracket(target: Tensor, which: int) -> tuple[Tensor, Tensor]:
        """Return ridges just below and above the one at which B (0) or E (1) meets a target."""
        low, high = (values[:, -1].maximum(ridge) * 10.0 ** (side * _RIDGE_DECADES) for side in (-1, 1))
        for _ in range(_BISECTIONS):
            middle = low.sqrt() * high.sqrt()
            too_small = (norms(middle)[which] < target) == bool(which)
            low, high = middle.where(too_small, low), high.where(too_small, middle)
        return low, high

    if noise_norm is not None:
        found = norms(bracket(noise_norm, 1)[1])
        found = found[0].where(found[1] >= noise_norm, 0.0), noise_norm
    elif norm is not None:
        found = norms(bracket(norm, 0)[0])
        found = norm, found[1].where(found[0] >= norm, 0.0)
    else:
        found = norms(ridge)
    return LowerBounds(*(tuple(each.tolist()) for each in found))


def _listed(numbers: tuple[float, ...]) -> str:
    text = ", ".join(f"{number:.3g}" for number in numbers)
    return text if len(numbers) == 1 else f"({text})"
