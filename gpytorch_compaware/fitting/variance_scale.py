"""A factor on a predicted variance, estimated from errors on held-out rows.

The factor is a constant times up to `_MOST_CURVES` curves, each piecewise linear in one *axis*: the predicted mean or
an input column. A curve is a weighted average of the squared standardised errors, and is taken only if it predicts the
errors left out of it clearly better than a constant does.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

_COVERAGE, _MOST_COVERAGE = 0.95, 0.96
"""The shares of held-out rows between which a 95 % interval must cover. Heavy tails would otherwise pull it far off."""

_QUANTILE = NormalDist().inv_cdf((1 + _COVERAGE) / 2)

LEAST_ROWS = 20
"""With fewer, not even one error is expected outside a 95 % interval."""

_ROWS_A_KNOT, _MOST_KNOTS = 100, 16
"""The mean of 100 Gaussian squares is good to 14 %, which is 7 % of a standard deviation."""

_PRIOR_ROWS = 1.0
"""Each knot also counts one row of the overall mean, so that a stretch of tiny errors cannot take it to zero."""

_STANDARD_ERRORS = 3.0
"""How clear a curve's gain must be. Chance gives that once in 700 tries, and there is one try for each axis."""

_MOST_CURVES = 3
"""Each curve is fitted to what the last left, and is not revisited, so a few bound the work and the overfitting."""


@dataclass(frozen=True, eq=False)
class Curve:
    """A factor that runs linearly between `values` at ascending `knots` of one `axis`, and is level beyond them."""

    axis: int
    knots: Tensor
    values: Tensor

    def __call__(self, axes: Tensor) -> Tensor:
        """Return the `m` factors at `m × axes` places."""
        return _hats(axes[:, self.axis], self.knots.to(axes.device)) @ self.values.to(axes.device)


@dataclass(frozen=True, eq=False)
class VarianceScale:
    """The `factor` on one output's variance, and the `curves` by which it varies from place to place."""

    factor: float = 1.0
    curves: tuple[Curve, ...] = ()

    def __call__(self, axes: Tensor) -> Tensor:
        """Return the `m` factors at `m × axes` places."""
        return math.prod((curve(axes) for curve in self.curves), start=axes.new_full(axes.shape[:1], self.factor))

    @classmethod
    def estimate(cls, error: Tensor, variance: Tensor, floor: Tensor, axes: Tensor) -> "VarianceScale":
        """Return the scale that best explains the errors at m held-out rows. All tensors are in float64.

        Args:
            error: `m`, the targets less their predictions.
            variance: `m`, as predicted, with the noise.
            floor: `m`, the least that a scaled variance will be.
            axes: `m × axes`, the places.
        """
        ratios = error.square() / variance
        curves: list[Curve] = []
        while len(curves) < _MOST_CURVES and (found := _best_curve(ratios, axes)) is not None:
            curves.append(found[0])
            ratios = ratios / found[1]
        needed = (ratios / _QUANTILE**2).where(error.square() > _QUANTILE**2 * floor, 0.0).sort().values
        # Split conformal prediction: a new row falls below the k-th of m with probability k / (m + 1).
        least, most = (
            float(needed[min(math.ceil(share * (len(needed) + 1)), len(needed)) - 1])
            for share in (_COVERAGE, _MOST_COVERAGE)
        )
        likeliest = float(ratios.mean())
        return cls(min(max(likeliest, least), most) if most else likeliest, tuple(curves))


def _best_curve(ratios: Tensor, axes: Tensor) -> tuple[Curve, Tensor] | None:
    """Return the curve that gains most, and its value at each row without that row. None if no gain is clear."""
    count, best, most = len(ratios), None, 0.0
    if count < _ROWS_A_KNOT or not ratios.any():
        return None
    ratios = ratios / ratios.mean()
    overall = (count - ratios + _PRIOR_ROWS) / (count - 1 + _PRIOR_ROWS)
    places = torch.linspace(0, count - 1, min(count // _ROWS_A_KNOT + 2, _MOST_KNOTS), device=ratios.device).long()
    for axis, column in enumerate(axes.mT):
        if len(knots := column.sort().values[places].unique()) < 2:
            continue
        hats = _hats(column, knots)
        sums, weights = ratios @ hats + _PRIOR_ROWS, hats.sum(0) + _PRIOR_ROWS
        left_out = (hats * (sums - hats * ratios.unsqueeze(-1)) / (weights - hats)).sum(-1)
        gains = (overall / left_out).log() + ratios / overall - ratios / left_out  # twice that in log density
        if (gain := float(gains.mean())) > max(most, _STANDARD_ERRORS * float(gains.std()) / count**0.5):
            best, most = (Curve(axis, knots, sums / weights), left_out), gain
    return best


def _hats(column: Tensor, knots: Tensor) -> Tensor:
    """Return the `m × knots` weights of linear interpolation."""
    passed = ((column.unsqueeze(-1) - knots[:-1]) / knots.diff()).clamp(0, 1)
    return -passed.diff(prepend=torch.ones_like(passed[:, :1]), append=torch.zeros_like(passed[:, :1]))
