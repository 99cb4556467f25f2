"""Policies, which choose the solver's actions. Each gives a valid posterior; they differ in accuracy at a budget."""

from gpytorch_compaware.policies.block_sparse import BlockSparse
from gpytorch_compaware.policies.given import FixedActions, InducingPoints
from gpytorch_compaware.policies.krylov import CG, Lanczos, PreconditionedCG
from gpytorch_compaware.policies.mixed import Mixed
from gpytorch_compaware.policies.near_best import NearBest
from gpytorch_compaware.policies.policy import Policy
from gpytorch_compaware.policies.unit_vectors import PivotedCholesky, UnitVectors

__all__ = [
    "CG",
    "BlockSparse",
    "FixedActions",
    "InducingPoints",
    "Lanczos",
    "Mixed",
    "NearBest",
    "PivotedCholesky",
    "Policy",
    "PreconditionedCG",
    "UnitVectors",
]
