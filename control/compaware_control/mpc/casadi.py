"""A residual model as a `casadi.Function` of a point and of a parameter vector whose size never changes.

A solver is then built once, and new data change only numbers. The functions are plain `SX` expressions with no
callback, so CasADi can differentiate them, expand them and generate C from them.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from compaware_control.mpc.residual import Array, ResidualModel, as_rows
from gpytorch_compaware import StreamingGP
from gpytorch_compaware.compiled import program
from gpytorch_compaware.utils.checks import require_count

try:
    import casadi
except ImportError as error:
    raise ImportError("This module needs CasADi: pip install 'gpytorch-compaware[casadi]'") from error

_LEAST_SQUARE = 1e-16
"""Added under a square root, so that it has derivatives at zero. A Matérn-½ correlation moves by 1e-8, others by less.

Much less would leave the second derivatives at an observation to rounding, which grows as the root shrinks.
"""


class LinearisedResidual:
    """The residual's tangent at a point of your choice, such as a stage of the last plan. Any GP will do.

    The solver's work does not grow with the data. The deviation is that at the chosen point, and has no derivative, as
    in zero-order GP-MPC.

    Args:
        residual: The model. Its number of outputs is read now.
        width: d, the length of a point [x, u].
        name: The function's, which generated code uses.

    Attributes:
        function: Maps `point` and `parameters` to the `mean` and the standard `deviation`, noise included.
        size: The length of `parameters`.
    """

    def __init__(self, residual: ResidualModel, width: int, name: str = "residual") -> None:
        self._residual, self._shape = residual, (_outputs(residual, width), width)
        outputs = self._shape[0]
        point, offset, deviation = (casadi.SX.sym("v", size) for size in (width, outputs, outputs))
        slopes = casadi.SX.sym("slopes", width, outputs)
        parameters = casadi.vertcat(offset, casadi.vec(slopes), deviation)
        results = [offset + slopes.T @ point, deviation]
        names = ["point", "parameters"], ["mean", "deviation"]
        self.function = casadi.Function(name, [point, parameters], results, *names)
        self.size: int = parameters.numel()

    def parameters(self, y: ArrayLike) -> Array:
        """Return `size × N` parameters, with a column for each stage.

        Args:
            y: `N × d`, the points at which to linearise.

        Raises:
            ValueError: If d or the number of outputs is not that of the function, or a point is not finite.
        """
        points, width = as_rows("y", y), self._shape[1]
        if points.shape[1] != width:
            raise ValueError(f"y must have a row of {width} values for each stage, got shape {points.shape}.")
        if not (finite := np.isfinite(points).all(axis=1)).all():
            raise ValueError(f"Stage {finite.argmin()} of y is not finite. Did the last solve fail?")
        mean, jacobian, variance = self._residual.linearise(points)
        _require_shape(self._shape, (len(jacobian), jacobian.shape[2]))
        slopes = jacobian.transpose(1, 0, 2)
        offset = mean - (slopes @ points[:, :, None])[:, :, 0]
        return np.hstack([offset, slopes.reshape(len(mean), -1), np.sqrt(variance)]).T


class SymbolicResidual:
    """The residual's mean itself, Σᵢ weightᵢ k(point, inputᵢ), which holds at any point.

    The parameters are the hyperparameters, the inputs and the weights, with zero weights for samples yet to come. The
    solver's work grows with their number, so keep the window small.

    Args:
        residual: Its GP must have a kernel of the fast set and no prior mean, and its features must be linear.
        width: d, the length of a point [x, u].
        name: The function's, which generated code uses.

    Attributes:
        function: Maps `point` and `parameters` to the `mean`. CasADi treats the parameters as constants.
        size: The length of `parameters`.

    Raises:
        ValueError: If the residual is not of that kind.
    """

    def __init__(self, residual: ResidualModel, width: int, name: str = "residual") -> None:
        gp, selector = residual.gp_model, residual.feature_selector
        if callable(selector):
            raise ValueError("CasADi cannot read a torch feature_selector. Compute the features in CasADi instead.")
        if gp.prior_mean is not None:
            raise ValueError("CasADi cannot read the GP's prior mean. Make it a part of the nominal model instead.")
        self._residual, outputs = residual, _outputs(residual, width)
        point = casadi.SX.sym("point", width)
        features = point if selector is None else casadi.sparsify(casadi.DM(selector)) @ point
        self._shape = outputs, features.numel()
        self._capacity = gp.window if isinstance(gp, StreamingGP) else len(gp.inputs)
        self._program = self._present_program()
        kernels = casadi.SX.sym("kernels", *self._program.weights.shape[::-1])
        inputs = casadi.SX.sym("inputs", self._capacity, features.numel())
        weights = casadi.SX.sym("weights", self._capacity, outputs)
        crosses = [_covariance(self._program.codes, each, features, inputs) for each in casadi.horzsplit(kernels)]
        mean = casadi.vertcat(*(casadi.dot(crosses[i % len(crosses)], weights[:, i]) for i in range(outputs)))
        parameters = casadi.veccat(kernels, inputs, weights)
        options = {"is_diff_in": [True, False]}  # or each derivative would carry one for every parameter too
        self.function = casadi.Function(name, [point, parameters], [mean], ["point", "parameters"], ["mean"], options)
        self.size: int = parameters.numel()

    def parameters(self) -> Array:
        """Return the `size` parameters of all that the GP has learned so far. Every stage shares them.

        Raises:
            ValueError: If the kernel's form or the GP's sizes have changed.
        """
        gp, present = self._residual.gp_model, self._present_program()
        built = self._program
        if not np.array_equal(present.codes, built.codes) or present.weights.shape != built.weights.shape:
            raise ValueError("The kernel has changed its form since the function was built.")
        inputs, weights = np.zeros((self._shape[1], self._capacity)), np.zeros((self._shape[0], self._capacity))
        if not isinstance(gp, StreamingGP) or len(gp):
            posterior = gp.posterior() if isinstance(gp, StreamingGP) else gp
            count = len(posterior.inputs)
            _require_shape(self._shape, (posterior.belief.weights.shape[:-1].numel(), posterior.inputs.shape[1]))
            if count > self._capacity:
                raise ValueError(f"The function has room for {self._capacity} samples, but the GP holds {count}.")
            inputs[:, :count] = posterior.inputs.mT.numpy(force=True)
            weights[:, :count] = posterior.belief.weights.numpy(force=True)
        return np.concatenate([present.weights.ravel(), inputs.ravel(), weights.ravel()])

    def _present_program(self) -> program.Program:
        kernel = self._residual.gp_model.kernel
        if any(not tensor.is_cpu for tensor in kernel.hyperparameters()):
            kernel = kernel.to("cpu", torch.float64)
        found = program.program_of(kernel, self._shape[1])
        if found is None:
            raise ValueError("Only a kernel of the fast set can be written in CasADi. A LinearisedResidual takes any.")
        return found


def _outputs(residual: ResidualModel, width: int) -> int:
    require_count(least=1, width=width)
    return residual.evaluate(np.zeros(width)).shape[1]


def _require_shape(built: tuple[int, int], found: tuple[int, int]) -> None:
    if found != built:
        raise ValueError(
            f"The function was built for {built[0]} outputs and {built[1]} inputs, but there are {found[0]} and "
            f"{found[1]}. If the stream was empty then, give the ResidualModel its outputs."
        )


def _covariance(codes: Any, weights: Any, point: Any, inputs: Any) -> Any:
    """Return the column k(point, inputs) for a `Program`'s codes and one member's weights, as `compiled` has it."""
    ones = casadi.SX.ones(inputs.shape[0])
    total, term, place = 0 * ones, ones, 0
    while place < len(codes):
        kind, entries = codes[place], range(place + 2, place + 2 + codes[place + 1])
        columns = [(weights[k], point[int(codes[k])], inputs[:, int(codes[k])]) for k in entries]
        if kind == program.END:
            total, term = total + weights[place] * term, ones
        else:
            term = term * _factor(kind, weights[place + 1], columns)
        place = entries.stop
    return total


def _factor(kind: int, parameter: Any, columns: list[tuple[Any, Any, Any]]) -> Any:
    if kind == program.DOT:
        return sum(weight * x * others for weight, x, others in columns)
    if kind == program.PERIODIC:
        [(weight, x, others)] = columns
        return casadi.exp(-math.log(2) * weight * casadi.sin(math.pi * parameter * (x - others)) ** 2)
    squared = sum(weight * (x - others) ** 2 for weight, x, others in columns)
    if kind == program.RBF:
        return casadi.exp(-math.log(2) * squared)
    if kind == program.RATIONAL_QUADRATIC:
        return casadi.exp(-parameter * casadi.log1p(squared))
    distance = casadi.sqrt(squared + _LEAST_SQUARE)
    if kind == program.COSINE:
        return casadi.cos(math.pi * distance)
    a = math.log(2) * distance
    return casadi.exp(-a) * {program.MATERN_12: 1, program.MATERN_32: 1 + a, program.MATERN_52: 1 + a + a**2 / 3}[kind]
