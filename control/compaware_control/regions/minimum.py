"""The goal: the state of the domain at which the Lyapunov function is least."""

import numpy as np
from scipy.optimize import minimize

from compaware_control.regions.checker import CellChecker
from compaware_control.regions.domain import CubeCells

_CELLS_KEPT = 128  # at each depth. A minimum that is missed costs a region, and never soundness
_HALVINGS = 12  # of each axis


def lowest_state(checker: CellChecker, start: np.ndarray) -> np.ndarray:
    """Return the `n` state with the least V that a search finds.

    A beam search follows the cells with the lowest bound on V, and so finds a well that samples would miss. L-BFGS-B
    then follows the valley in which that search ends.

    Args:
        checker: Gives V and the domain.
        start: `n`, the best state known so far.
    """
    domain, dim = checker.domain, len(start)
    sides = domain.upper - domain.lower
    best, least = (start - domain.lower) / sides, checker.levels(start[None])[0]
    if least <= 0:
        return start
    cells = CubeCells.grid(dim, 0)
    for _ in range(_HALVINGS * dim):
        cells = cells.split()
        levels = np.nan_to_num(checker.levels(domain.states(cells.centres)), nan=np.inf)
        if levels.min() < least:
            best, least = cells.centres[levels.argmin()], levels.min()
        if least <= 0:
            return domain.states(best)
        cells = cells[np.nan_to_num(checker.level_ranges(cells)[0], nan=-np.inf).argsort()[:_CELLS_KEPT]]

    def scaled_level(shares: np.ndarray) -> tuple[float, np.ndarray]:
        state = domain.states(shares[None])
        gradient = checker.decrease.gradient.at(checker.tensor(state))[0].numpy(force=True)
        return checker.levels(state)[0] / least, gradient * sides / least

    found = minimize(scaled_level, best, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * dim)
    return domain.states(found.x if found.fun < 1 else best)
