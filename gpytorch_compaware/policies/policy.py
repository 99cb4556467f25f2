"""The interface of a policy."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch

from gpytorch_compaware.subspace import Actions, Subspace


class Policy(torch.nn.Module, ABC):
    """A rule for choosing actions.

    A policy does not see the budget. A larger budget therefore takes the same actions and then more, which is why the
    variance never grows with the budget and a continued solve equals one that was never stopped. Under a
    deadline, a policy with a long set-up should yield `subspace.pause()` now and then.

    Attributes:
        finite: Whether the policy is a given set of actions. If so, and no budget is set, exactly those are taken.
    """

    finite = False

    @abstractmethod
    def actions(self, subspace: Subspace) -> Iterator[Actions]:
        """Yield blocks of actions, in the dtype and on the device of `subspace.targets`.

        Each block has been added to the subspace by the time the next is asked for. Actions need not be normalised,
        orthogonal or even independent. If they run out before the budget does, pivoted Cholesky takes over.

        Args:
            subspace: The state of the solve, which is up to date each time the next block is asked for.
        """
