"""The second-order cone program (SOCP) behind every optimising controller: plain data, a solver, and its gradients."""

from compaware_control.cone.direct import ConeSolver, solve
from compaware_control.cone.layer import solve_differentiably
from compaware_control.cone.limits import InputSet
from compaware_control.cone.problem import ConeConstraint, ConeProblem, Solution, Status
from gpytorch_compaware import compiled as _compiled

_compiled.register("cone", "compaware_control.cone.compiled")

__all__ = [
    "ConeConstraint",
    "ConeProblem",
    "ConeSolver",
    "InputSet",
    "Solution",
    "Status",
    "solve",
    "solve_differentiably",
]
