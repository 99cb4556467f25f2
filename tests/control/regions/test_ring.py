import numpy as np
import pytest

from compaware_control.regions.domain import CubeCells
from compaware_control.regions.ring import Ring


@pytest.mark.parametrize("anchored", [False, True])
def test_what_is_left_of_a_ring_is_its_best_gap(anchored):
    random, levels = np.random.default_rng(0), np.linspace(1, 2, 2001)
    for _ in range(100):
        lows = random.uniform(0.8, 2.2, 6)
        highs = lows + random.uniform(0.01, 0.2, 6)
        ring = Ring(1.0, 2.0, anchored).without(lows, highs, lows[:, None], "decrease")
        blocked = np.flatnonzero(((levels[:, None] >= lows) & (levels[:, None] <= highs)).any(1))
        gaps = np.diff(blocked, prepend=-1, append=len(levels)) / 2000
        assert ring.is_empty or not ring.touches(lows, highs).any()
        assert max(ring.outer - ring.inner, 0) == pytest.approx(gaps[0] if anchored else gaps.max(), abs=2e-3)


def test_a_cell_of_unknown_level_empties_the_ring():
    assert (
        Ring(1.0, 2.0, False).without(np.array([np.nan]), np.array([np.nan]), np.zeros((1, 1)), "resolution").is_empty
    )


@pytest.mark.parametrize("dim", [1, 3])
def test_cells_of_mixed_depth_tile_the_cube(dim):
    cells = CubeCells.grid(dim, 4)
    cells = cells[:5].split().split() + cells[5:]
    points = np.random.default_rng(0).random((500, 1, dim))
    assert (np.abs(points - cells.centres) <= cells.halves).all(-1).sum(-1).tolist() == [1] * 500
