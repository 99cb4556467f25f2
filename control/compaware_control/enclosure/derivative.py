"""The gradient of a program, and the places where that gradient jumps.

The program that gives a function's values is itself differentiated, in reverse mode. Autograd takes no part, so the
gradient is that of the values however a user detaches, copies or overrides a part of the function.

In a box that holds a kink, the enclosure covers the slopes on both sides, and so Clarke's generalised gradient.
"""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from compaware_control.enclosure.curves import STAIRS
from compaware_control.enclosure.program import Expression, Operation
from compaware_control.enclosure.symbols import ProgramBuilder, Symbol

# The derivative of each curve, from its argument x, its value y and its constants.
_SLOPES: dict[str, Callable[..., Symbol]] = {
    **dict.fromkeys(STAIRS, lambda x, y: y.step("impulse")),
    "clamp": lambda x, y, floor, ceiling: x.between(floor, ceiling),
    "abs": lambda x, y: x.between(0) * 2 - 1,
    "softplus": lambda x, y: (x * 0.5).step("tanh") * 0.5 + 0.5,
    "elu": lambda x, y: x.clamp(ceiling=0).step("exp"),
    "sin": lambda x, y: x.step("cos"),
    "cos": lambda x, y: -x.step("sin"),
    "exp": lambda x, y: y,
    "log": lambda x, y: x**-1,
    "tanh": lambda x, y: 1 - y**2,
    "atan": lambda x, y: (1 + x**2) ** -1,
    "erf": lambda x, y: (-(x**2)).step("exp") * (2 / math.sqrt(math.pi)),
}


def gradient(program: Expression) -> Expression:
    """Return a program that computes the `n` gradient of another, by reverse-mode differentiation.

    Args:
        program: It must have one value, and come from `trace(..., energy=True)`, which refuses comparisons.
    """
    builder = ProgramBuilder(program.inputs, program.result)
    values = [builder.append(step) for step in program.steps]
    atoms = 1 + program.inputs + sum(step.size for step in program.steps)

    def spread(matrix: Tensor, weights: Symbol) -> Symbol:
        """Return what the weights of a matrix's columns add to the derivative by each atom."""
        return Symbol(pad(weights.matrix @ matrix.mT, (0, atoms - len(matrix))), builder)

    adjoints = spread(program.result, builder.lift([1.0]))
    for (step, span), value in zip(reversed(program.spans()), reversed(values), strict=True):
        weights = _pull_back(step, value, Symbol(adjoints.rows[:, span], builder))
        for matrix, each in zip(step.operands, weights, strict=True):
            adjoints = adjoints + spread(matrix, each)
    return builder.program(Symbol(adjoints.rows[:, 1 : 1 + program.inputs], builder))


def kinks(program: Expression) -> Expression | None:
    """Return a program with one value for each point of non-differentiability (kink), which is zero on that kink.

    A kink that is smoothed at once, as in relu(x)² or x · |x|, does not count.

    Returns:
        The program, or None if the function has no kink.
    """
    distances = [
        distance for atom, limit, distance in _corners(program) if not _is_smoothed(program, atom, limit, distance)
    ]
    return Expression(program.inputs, program.steps, torch.stack(distances, 1)).pruned() if distances else None


def _pull_back(step: Operation, value: Symbol, adjoint: Symbol) -> list[Symbol]:
    """Return the derivative by each operand of a step, given that by its value."""
    first, *others = (Symbol(matrix, value.builder) for matrix in step.operands)
    match step.operation:
        case "product":
            return [adjoint * others[0], adjoint * first]
        case "angle":
            scaled = adjoint / (first**2 + others[0] ** 2)
            return [scaled * others[0], -scaled * first]
        case "inverse":
            side = math.isqrt(step.size)
            transposed = value.reshape(side, side).transposed()
            return [-(transposed @ adjoint.reshape(side, side) @ transposed)]
        case str(name):
            return [adjoint * _SLOPES[name](first, value, *step.constants)]
        case exponent:
            return [adjoint * first ** (exponent - 1) * exponent]


def _corners(program: Expression) -> Iterator[tuple[int, float, Tensor]]:
    """Yield each atom that has a corner, its value there, and the `atoms` coefficients of its argument less that."""
    spans = program.spans()
    for step, span in spans:
        if step.operation not in ("abs", "clamp"):
            continue
        for column, argument in enumerate(step.operands[0].mT):
            for limit in [float(each[column]) for each in step.constants] or [0.0]:
                if math.isfinite(limit):
                    distance = pad(argument, (0, spans[-1][1].stop - len(argument)))
                    distance[0] -= limit
                    yield span.start + column, limit, distance


def _is_smoothed(program: Expression, atom: int, limit: float, distance: Tensor) -> bool:
    """Return whether an atom is only ever multiplied by, or raised above the power 1 as, what is zero at its corner."""

    def uses(matrix: Tensor) -> Tensor:
        return (matrix[atom : atom + 1] != 0).any(0)

    def vanishes(matrix: Tensor) -> Tensor:
        rest = pad(matrix, (0, 0, 0, len(distance) - len(matrix)))
        rest[0] += limit * rest[atom]
        rest[atom] = 0
        multiples = torch.outer(distance, distance @ rest) / (distance @ distance)
        return torch.isclose(rest, multiples, rtol=1e-12, atol=0).all(0)

    def smooths(step: Operation) -> bool:
        # The derivative by an operand is the other one for a product, and a power of itself for a power.
        scales = step.operation == "product" or (not isinstance(step.operation, str) and step.operation > 1)
        pairs = zip(step.operands, reversed(step.operands), strict=True)
        return all(not uses(own).any() or (scales and vanishes(other)[uses(own)].all()) for own, other in pairs)

    return not uses(program.result).any() and all(map(smooths, program.steps))
