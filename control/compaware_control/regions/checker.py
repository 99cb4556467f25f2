"""The decrease condition on a batch of cells or states. Other processes are sent only NumPy arrays and bytes."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import cloudpickle
import numpy as np
import torch
from torch import Tensor

from compaware_control.dynamics import LearnedDynamics
from compaware_control.regions.decrease import Decrease
from compaware_control.regions.domain import CubeCells, Domain
from compaware_control.regions.ring import Ring

_CHUNK = 2048  # the most cells that are checked at once, which spreads torch's cost for each call
_CHUNK_ENTRIES = 2**20  # of a chunk's covariance with the data


@dataclass(frozen=True, eq=False)
class CellResults:
    """What was found in some cells.

    Attributes:
        undecided: The cells that touch the ring and are not settled.
        lows: For each of those, a lower bound on V in it.
        highs: An upper bound.
        failures: `points × n`, centres at which the bound on V̇ is not negative.
        evaluations: At how many states the dynamics were predicted.
    """

    undecided: CubeCells
    lows: np.ndarray
    highs: np.ndarray
    failures: np.ndarray
    evaluations: int


@dataclass(frozen=True, eq=False)
class CellChecker:
    """Tests the decrease condition in a domain, a chunk of cells or states at a time.

    Attributes:
        decrease: The condition.
        domain: The box that the cells divide.
    """

    decrease: Decrease
    domain: Domain

    @property
    def chunk(self) -> int:
        """How many states are predicted at once."""
        dynamics = self.decrease.dynamics
        data = dynamics.posterior.targets.numel() if isinstance(dynamics, LearnedDynamics) else 0
        return int(np.clip(_CHUNK_ENTRIES // (1 + data), 64, _CHUNK))

    def tensor(self, array: np.ndarray) -> Tensor:
        """Return a copy of an array, on the system's device and in its dtype."""
        system = self.decrease.dynamics.nominal
        return torch.tensor(array, device=system.device, dtype=system.dtype)

    def boxes(self, cells: CubeCells) -> tuple[Tensor, Tensor]:
        """Return the `cells × n` centres and half-widths of cells, in the units of the state."""
        lower, upper = self.domain.lower, self.domain.upper
        # Rounding moves the centres. Neighbours overlap by more than that, or a jump could hide between them.
        overlap = 4 * np.spacing(np.maximum(abs(lower), abs(upper)))
        return self.tensor(self.domain.states(cells.centres)), self.tensor(cells.halves * (upper - lower) + overlap)

    @torch.no_grad()
    def levels(self, states: np.ndarray) -> np.ndarray:
        """Return the `points` values of the Lyapunov function V."""
        return _array(self.decrease.level.at(self.tensor(states))) if len(states) else np.zeros(0)

    @torch.no_grad()
    def level_ranges(self, cells: CubeCells) -> tuple[np.ndarray, np.ndarray]:
        """Return the `cells` lower bounds and the `cells` upper bounds on V. NaN means that no bound is known."""
        lows, highs = self.decrease.level.ranges(*self.boxes(cells))
        return _array(lows[:, 0]), _array(highs[:, 0])

    @torch.no_grad()
    def fails(self, states: np.ndarray) -> np.ndarray:
        """Return the `points` mask of states at which the bound on V̇ + rate · V is not negative, or is NaN.

        Args:
            states: `points × n`, at least one. They are predicted a `chunk` at a time.
        """
        return ~(_array(torch.cat([self.decrease.at(part) for part in self.tensor(states).split(self.chunk)])) < 0)

    def check_all(self, cells: CubeCells, ring: Ring, executor: Executor | None) -> Iterator[CellResults]:
        """Return the results for each chunk of cells, in order.

        Args:
            cells: Any number of them.
            ring: The levels that are still to be certified.
            executor: Where to check them. None checks them in this thread. The chunks do not depend on it.
        """
        chunks = [cells[start : start + self.chunk] for start in range(0, len(cells), self.chunk)]
        if executor is None:
            return (self.check(ring, chunk) for chunk in chunks)
        return executor.map(partial(_check_remotely, self._pickled, ring), chunks)

    @torch.no_grad()
    def check(self, ring: Ring, cells: CubeCells) -> CellResults:
        """Return the cells of one chunk that stay undecided, and the centres at which the condition fails.

        A cell is settled if it lies outside the ring, or if the condition holds throughout it. A cell on the domain's
        edge is settled only by lying above the ring, since a level set that reaches the edge may leave the domain.

        Args:
            ring: The levels that are still to be certified.
            cells: No more than `chunk` of them, since they are predicted at once.
        """
        lows, highs = self.level_ranges(cells)
        on_edge, _ = cells.edge_points()
        highs[on_edge] = np.inf
        undecided = ring.touches(lows, highs)
        tested = np.flatnonzero(undecided & ~on_edge)
        failed = tested
        if len(tested):
            at_centre, throughout = map(_array, self.decrease.over(*self.boxes(cells[tested])))
            undecided[tested], failed = ~(throughout < 0), tested[~(at_centre < 0)]
        failures = self.domain.states(cells.centres[failed])
        return CellResults(cells[undecided], lows[undecided], highs[undecided], failures, len(tested))

    verdict, verdicts = check, check_all  # their names in the first release

    @cached_property
    def _pickled(self) -> bytes:
        """This checker, by cloudpickle, since users' functions are often lambdas."""
        return cloudpickle.dumps(self)


_unpickled = lru_cache(maxsize=1)(cloudpickle.loads)


def _check_remotely(checker: bytes, ring: Ring, cells: CubeCells) -> CellResults:
    return _unpickled(checker).check(ring, cells)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True).astype(float)
