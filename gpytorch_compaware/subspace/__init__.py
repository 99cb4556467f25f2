"""The span of the actions taken so far, and the algebra that turns it into a belief."""

from gpytorch_compaware.subspace.actions import Actions, DenseActions, SparseActions
from gpytorch_compaware.subspace.subspace import Subspace

__all__ = ["Actions", "DenseActions", "SparseActions", "Subspace"]
