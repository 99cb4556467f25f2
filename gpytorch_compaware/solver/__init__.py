"""The linear solver (`solver`), and how it keeps a deadline (`pacing`)."""

from gpytorch_compaware.solver.solver import Solver, relative_residual, require_policy

__all__ = ["Solver", "relative_residual", "require_policy"]
