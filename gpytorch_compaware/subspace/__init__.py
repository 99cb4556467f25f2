"""The span of the actions taken so far, and the algebra that turns it into a belief."""

from gpytorch_compaware.belief import Belief
from gpytorch_compaware.subspace.actions import Actions, DenseActions, SparseActions
from gpytorch_compaware.subspace.factored import FactoredBelief
from gpytorch_compaware.subspace.subspace import Subspace

AnyBelief = Belief | FactoredBelief

__all__ = ["Actions", "AnyBelief", "DenseActions", "FactoredBelief", "SparseActions", "Subspace"]
