"""The solve of a model, and the one object that it returns.

A `Solution` predicts, is extended by new data, and is made differentiable. Its actions are global, and so shared by all
test points (`global_actions`, and `features` for a low-rank kernel), or each test point also has its own `neighbours`.
"""

from gpytorch_compaware.models.solutions.solution import Plan, Solution
from gpytorch_compaware.models.solutions.solving import solve

__all__ = ["Plan", "Solution", "solve"]
