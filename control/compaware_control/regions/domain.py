"""The box of states in which a region is sought, and its cells."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from compaware_control.cone.limits import as_double

_NEAREST = 1e-3  # the share of the way to the edge at which samples begin


@dataclass(frozen=True, eq=False)
class Domain:
    """A box, with `n` lower and upper corners."""

    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def checked(cls, corners: tuple[ArrayLike, ArrayLike], state_dim: int) -> "Domain":
        """Return the box between two corners.

        Raises:
            ValueError: If they do not make a finite box of states.
        """
        lower, upper = (as_double(corner).numpy(force=True).reshape(-1) for corner in corners)
        if not (
            lower.shape == upper.shape == (state_dim,) and np.isfinite([lower, upper]).all() and all(lower < upper)
        ):
            raise ValueError(
                f"domain must be (lower, upper): {state_dim} finite numbers each, lower first; got {corners}."
            )
        return cls(lower, upper)

    def states(self, shares: np.ndarray) -> np.ndarray:
        """Return the `... × n` states that points of the unit cube stand for.

        Args:
            shares: `... × n`, from 0 at the lower corner to 1 at the upper one.
        """
        return self.lower + shares * (self.upper - self.lower)

    def sample(self, count: int, around: np.ndarray, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return `count × n` random states on the edge, and as many inside.

        Args:
            count: How many of each.
            around: `n`. Each inner state lies between this and one on the edge: half evenly, half close to this.
            seed: Of the random numbers.
        """
        random, dim = np.random.default_rng(seed), len(self.lower)
        shares = random.random((count, dim))
        shares[np.arange(count), random.integers(dim, size=count)] = random.integers(2, size=count)
        edge, reach = self.states(shares), random.random((count, 1))
        reach[::2] = _NEAREST ** reach[::2]
        return edge, around + reach * (edge - around)


@dataclass(frozen=True, eq=False)
class CubeCells:
    """Boxes made by halving the unit cube along each axis in turn, so that all their numbers are exact.

    Attributes:
        centres: `cells × n`.
        depths: `cells`, how often each was halved.
    """

    centres: np.ndarray
    depths: np.ndarray

    @classmethod
    def grid(cls, dim: int, depth: int) -> "CubeCells":
        """Return the 2^depth equal cells that tile the unit cube."""
        cells = cls(np.full((1, dim), 0.5), np.zeros(1, dtype=int))
        for _ in range(depth):
            cells = cells.split()
        return cells

    @property
    def halves(self) -> np.ndarray:
        """The `cells × n` half-widths."""
        dim = self.centres.shape[1]
        return 0.5 ** (1 + (self.depths[:, None] + dim - 1 - np.arange(dim)) // dim)

    @property
    def volume(self) -> float:
        """The share of the cube that these cells fill."""
        return float((0.5**self.depths).sum())

    def split(self) -> "CubeCells":
        """Return both halves of each cell."""
        dim = self.centres.shape[1]
        offsets = self.halves / 2 * (np.arange(dim) == self.depths[:, None] % dim)
        centres = np.stack([self.centres - offsets, self.centres + offsets], 1)
        return CubeCells(centres.reshape(-1, dim), (self.depths + 1).repeat(2))

    def edge_points(self) -> tuple[np.ndarray, np.ndarray]:
        """Return which cells touch the edge of the cube, and for those a point of theirs on it."""
        halves = self.halves
        side = (self.centres + halves == 1).astype(int) - (self.centres == halves)
        return ((self.centres + halves == 1) | (self.centres == halves)).any(1), self.centres + side * halves

    def __len__(self) -> int:
        return len(self.depths)

    def __getitem__(self, index: slice | np.ndarray) -> "CubeCells":
        return CubeCells(self.centres[index], self.depths[index])

    def __add__(self, other: "CubeCells") -> "CubeCells":
        return CubeCells(np.concatenate([self.centres, other.centres]), np.concatenate([self.depths, other.depths]))
