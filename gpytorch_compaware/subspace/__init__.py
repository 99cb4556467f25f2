"""The span of the actions taken so far, and the algebra that turns it into a belief.

`subspace` is the state of an iterative solve. `direct`, `subset` and `features` reach a belief without iterating: from
all the observations, from some of them, or among a kernel's features. `image` gives the gradients for training.
"""

from gpytorch_compaware.belief import Belief
from gpytorch_compaware.subspace.actions import Actions, DenseActions, SparseActions
from gpytorch_compaware.subspace.factored import FactoredBelief
from gpytorch_compaware.subspace.subspace import Subspace

AnyBelief = Belief | FactoredBelief

__all__ = ["Actions", "AnyBelief", "DenseActions", "FactoredBelief", "SparseActions", "Subspace"]
