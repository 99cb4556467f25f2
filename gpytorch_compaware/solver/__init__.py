"""The linear solver (`solver`), and how it keeps a deadline (`pacing`)."""

from gpytorch_compaware.solver.solver import Solver, relative_residual, require_policy, warn_if_worse_than_prior

__all__ = ["Solver", "relative_residual", "require_policy", "warn_if_worse_than_prior"]
