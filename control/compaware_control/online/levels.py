"""What moves a certificate's levels between two samples, other than the error of ẋ.

A condition is on the last level's gradient at one state. Over a period that level also bends, and the levels before it,
which are taken from the nominal model, may not move as that says. Both are measured here, in the condition's units.
"""

from collections.abc import Sequence

import numpy as np
import torch

from compaware_control.arrays import Array, as_array
from compaware_control.certificates import Barrier, Certificate
from compaware_control.loop.conditions import Rows

_DECAY = 0.1  # for certificates that have no rate: errors are then averaged over ten periods
_STRAIGHT = 1e-3  # the share by which a gradient may vary and count as constant, well above the error of differences


class SampledLevels:
    """The rates of some certificates, for each row of their conditions.

    Args:
        certificates: In the order of the rows.
        counts: The rows of each.
        period: In s.
        probes: The conditions at a few states far apart.

    Attributes:
        is_barrier: `c` truth values.
        branches: `values × branches`, the rows of each value of each certificate, repeated where there are fewer.
        decay: The largest share by which a condition lets its last level fall in one period.
        bends: Whether some last level is not affine, by the probes or by the last step.

    Raises:
        ValueError: If a barrier's rate is too fast for the period.
    """

    def __init__(
        self, certificates: Sequence[Certificate], counts: Sequence[int], period: float, probes: Sequence[Rows]
    ) -> None:
        self.period = period
        self.is_barrier = np.repeat([isinstance(each, Barrier) for each in certificates], counts)
        shape = sum(counts), max(each.relative_degree for each in certificates) - 1
        self._rates, self._weights = np.zeros(shape), np.zeros(shape)
        self._shaped: list[tuple[slice, Barrier]] = []
        fastest, ends = 0.0, np.cumsum(counts)
        for certificate, rows in zip(certificates, map(slice, ends - counts, ends), strict=True):
            degree = certificate.relative_degree
            rates = slopes = np.broadcast_to(as_array(getattr(certificate, "rate", 0.0)).ravel(), degree)
            if isinstance(certificate, Barrier) and not isinstance(certificate.shape, torch.nn.Identity):
                self._shaped.append((rows, certificate))
                slopes = rates * max(1.0, _shaped(certificate, np.array([1e-3]))[0] / 1e-3)
            # Past 2, a level that is kept at the samples lets the one before it swing across zero, further each time.
            if (slopes[:-1] * period > 2).any():
                raise ValueError(
                    f"A barrier's rates {slopes.tolist()} are too fast for a period of {period} s. "
                    f"Keep all but the last below {1 / period:g} /s."
                )
            self._rates[rows, : degree - 1] = rates[:-1]
            self._weights[rows, : degree - 1] = np.cumprod(slopes[:0:-1])[::-1]
            fastest = max(fastest, slopes[-1])
        self.decay = min(float(fastest) * period, 1.0) or _DECAY
        owners = [(index, owner) for index, each in enumerate(certificates) for owner in each.owners]
        self._siblings = [[row for row, other in enumerate(owners) if other == owner] for owner in owners]
        branches = [self._siblings[owners.index(each)] for each in sorted(set(owners))]
        self.branches = np.array([np.resize(each, max(map(len, branches))) for each in branches])
        slopes = np.array([np.c_[rows.gradient, rows.time_rate] for rows in probes])
        paired = [len(each) > 1 for each in self._siblings]
        slopes[:, paired] = np.abs(slopes[:, paired])  # the two rows of `abs(x)` only change places
        slopes = np.where(slopes.any(-1, keepdims=True), slopes, slopes.max(0))
        steepest = np.abs(slopes).max((0, 2))[:, None]
        self.bends = self._curved = not (np.ptp(slopes, axis=0) <= _STRAIGHT * steepest).all()

    def measure(self, before: Rows, after: Rows, slope: Array, interval: float) -> tuple[Array, Array]:
        """Return the `c` bends and slips of a step with the `n` slope."""
        levels, turned = self._follow(before, after)
        bend, slip = _bend(before, levels, slope, interval), self._slip(before.levels, levels, interval)
        if turned:  # perhaps at a kink that points into the safe set, where a level falls by a harmless jump
            bend[turned], slip[turned] = np.maximum(bend[turned], 0.0), 0.0
        return bend, slip

    def notice(self, bend: Array, scale: Array, rounding: Array) -> None:
        """Take note of `c` measured bends, given how large each level's rate is, and its rounding."""
        self.bends = self._curved or bool((np.abs(bend) > _STRAIGHT * scale + rounding).any())

    def bend(self, before: Rows, after: Rows, slope: Array, interval: float) -> Array:
        """Return how much faster each last level rose than its gradient says, along a step with the `n` slope."""
        return _bend(before, self._follow(before, after)[0], slope, interval)

    def _follow(self, before: Rows, after: Rows) -> tuple[Array, list[int]]:
        """Return the levels after a step, in the order of the rows before it, and the rows whose gradients turned.

        The two rows of `abs(x)` or of a norm, whose gradients are opposite, change places when x passes zero.
        """
        gradient, levels = before.gradient, after.levels
        turned = (np.einsum("ij,ij->i", gradient, after.gradient) <= 0).nonzero()[0].tolist()
        if turned:
            levels = levels.copy()
        for row in turned:
            for other in self._siblings[row]:
                if np.abs(gradient[row] + gradient[other]).sum() < _STRAIGHT * np.abs(gradient[row]).sum():
                    levels[row] = after.levels[other]
        return levels, turned

    def _slip(self, old: Array, new: Array, interval: float) -> Array:
        """Return the margin that each condition needs for earlier levels that did not move as the model says.

        An integrator may use the rate at either end of a step, so anything between the two is no slip.
        """
        if not self._rates.size:
            return np.zeros(len(old))
        first, second, found = self._nominal(old), self._nominal(new), (new[:, :-1] - old[:, :-1]) / interval
        nearest = np.minimum(np.maximum(found, np.minimum(first, second)), np.maximum(first, second))
        return (self._weights * (found - nearest)).sum(1)

    def _nominal(self, levels: Array) -> Array:
        """Return the nominal rate of each level but the last, ψ̇ᵢ = ψᵢ₊₁ + α(−ψᵢ)."""
        room = -levels[:, :-1]
        for rows, barrier in self._shaped:
            room[rows] = _shaped(barrier, room[rows])
        return levels[:, 1:] + self._rates * room


def _bend(before: Rows, levels: Array, slope: Array, interval: float) -> Array:
    return (levels[:, -1] - before.levels[:, -1]) / interval - before.gradient @ slope - before.time_rate


@torch.no_grad()
def _shaped(barrier: Barrier, room: Array) -> Array:
    like = next(barrier.shape.parameters(), None) if isinstance(barrier.shape, torch.nn.Module) else None
    values = torch.from_numpy(room)
    return as_array(barrier.shape(values if like is None else values.to(like)))
