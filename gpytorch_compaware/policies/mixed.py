"""The default policy."""

from collections.abc import Iterator
from itertools import chain, count, islice

from gpytorch_compaware.policies.cells import Cells, shuffled
from gpytorch_compaware.policies.krylov import CG
from gpytorch_compaware.policies.policy import Policy
from gpytorch_compaware.subspace import Actions, SparseActions, Subspace

_ROUNDS = ((4, 4), (16, 4), (64, 4), (256, 4), (1024, 4), (1536, 6))
"""The number of actions at the end of each round, and how many of the round's are CG steps."""

_CHEAP_ROUNDS = ((4, 4), (8, 2), (16, 4), (32, 8), (64, 16), (128, 16), (256, 16), (1024, 4), (1536, 6))
_CHEAP_SIZE = 4096
"""Up to this many observations a pass takes milliseconds, so half of a small budget goes to CG steps."""


class Mixed(Policy):
    """Rounds of sums over ever smaller cells of neighbouring observations, each followed by a few CG steps.

    The sums bring the variance down, and a whole round of them costs about one pass over the covariance. They also
    remove the directions that make CG slow, so its few steps are enough for the mean.
    """

    def actions(self, subspace: Subspace) -> Iterator[Actions]:
        """Yield the rounds, until every observation is the centre of a cell.

        Args:
            subspace: The state of the solve.
        """
        targets = subspace.targets
        n = targets.shape[-1]
        cells, centres = Cells(subspace), shuffled(n, targets.device)
        rounds = _CHEAP_ROUNDS if n <= _CHEAP_SIZE else _ROUNDS
        largest, last_steps = rounds[-1]
        for end, steps in chain(rounds, ((largest * 2**doubling, last_steps) for doubling in count(1))):
            wanted = max(0, end - steps - subspace.size)
            new, centres = centres[:wanted], centres[wanted:]
            if len(new):
                owner = yield from cells.add(new)
                yield SparseActions.from_owners(owner, targets.new_ones(n), len(new))
            if not len(centres):
                return
            yield from islice(CG().actions(subspace), steps)
