"""The range of levels that has not been ruled out. It only ever shrinks, so what lies outside it can be forgotten."""

from dataclasses import dataclass, replace

import numpy as np

from compaware_control.regions.region import Limit


@dataclass(frozen=True, eq=False)
class Ring:
    """The levels from `inner` to `outer`, both included.

    Attributes:
        inner: The lowest level.
        outer: The highest.
        anchored: Whether the inner level was prescribed, so that only the outer one may move.
        limit: What set the outer level.
        state: Where.
    """

    inner: float
    outer: float
    anchored: bool
    limit: Limit = "max_level"
    state: np.ndarray | None = None

    @property
    def is_empty(self) -> bool:
        """Whether no level is left."""
        return not self.inner < self.outer

    def touches(self, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        """Return the `ranges` mask of those ranges of levels that meet the ring. An end that is NaN is no limit.

        Args:
            lows: `ranges`, the least V in each.
            highs: `ranges`, the largest V in each.
        """
        return ~((lows > self.outer) | (highs < self.inner))

    def without(self, lows: np.ndarray, highs: np.ndarray, states: np.ndarray, limit: Limit) -> "Ring":
        """Return the widest part of the ring that avoids some ranges of levels; if anchored, the lowest part.

        Args:
            lows: `ranges`, where each begins. NaN is no limit.
            highs: `ranges`, where each ends, likewise.
            states: `ranges × n`, a state to report for each, should it set the outer level.
            limit: The reason to report with it.
        """
        met = self.touches(lows, highs)
        if self.is_empty or not met.any():
            return self
        lows, highs = np.nan_to_num(lows[met], nan=-np.inf), np.nan_to_num(highs[met], nan=np.inf)
        order = lows.argsort(kind="stable")
        with np.errstate(over="ignore", invalid="ignore"):
            starts = np.append(self.inner, np.nextafter(np.maximum.accumulate(highs[order]), np.inf))
            ends = np.append(np.nextafter(lows[order], -np.inf), self.outer)
            widths = np.where(ends > starts, ends - starts, 0.0)
        best = 0 if self.anchored else int(widths.argmax())
        ring = replace(self, inner=float(starts[best]), outer=float(ends[best]))
        return ring if best == len(order) else replace(ring, limit=limit, state=states[met][order[best]])

    def around_failures(self, levels: np.ndarray, states: np.ndarray, tolerance: float) -> "Ring":
        """Return the ring that avoids states at which V may not fall.

        Args:
            levels: `points`, V at those states.
            states: `points × n`.
            tolerance: How far to keep from each level, as a share of it.
        """
        highs = levels if self.anchored else levels * (1 + tolerance)
        return self.without(levels * (1 - tolerance), highs, states, "decrease")

    def below_edge(self, levels: np.ndarray, states: np.ndarray, tolerance: float) -> "Ring":
        """Return the part of the ring that lies below every given state on the domain's edge.

        Args:
            levels: `points`, V at those states.
            states: `points × n`. The lowest is reported, if it sets the outer level.
            tolerance: How far to stay below each level, as a share of it.
        """
        return self.without(levels * (1 - tolerance), np.full_like(levels, np.inf), states, "domain")
