"""The cone problem behind every optimising controller: plain data, one standard form, two solvers."""

from compaware_control.cone.direct import solve
from compaware_control.cone.layer import solve_differentiably
from compaware_control.cone.limits import InputSet
from compaware_control.cone.problem import ConeConstraint, ConeProblem, Solution, Status

__all__ = ["ConeConstraint", "ConeProblem", "InputSet", "Solution", "Status", "solve", "solve_differentiably"]
