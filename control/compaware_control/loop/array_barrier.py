"""The rows of a barrier on arrays: the NumPy form of `high_order.levels`, for relative degrees 1 and 2.

With z the state joined by the time and the parameters, ż its nominal rate without input, and J the Jacobian of E by z,

    ψ₁ = J ż + rate₁ E,        ∇ψ₁ = J̇ + J ∂ż/∂z + rate₁ J,

where J̇ is the change of J along ż. So no whole Hessian is needed.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from compaware_control.arrays import Array
from compaware_control.certificates.branches import OutdatedError
from compaware_control.loop.replay import CHANGED
from compaware_control.tracing import UntraceableError


class ArrayBarrier:
    """A `Barrier.from_numpy`, as the function that gives its part of a `Rows.table` with `width` levels."""

    def __init__(self, barrier: Any, width: int) -> None:
        self._barrier, self._width = barrier, width
        self._source, self._rows = barrier.energy, barrier.rows
        self._function = self._rows.flat
        self._jacobian = self._function.jacobian()

    def __call__(
        self, state: Array, context: Array, model: Array, drift_slopes: Callable[[Array, Array, np.ndarray], Array]
    ) -> Array:
        """Return the table.

        Args:
            state: `n`.
            context: The time, the parameters and their rates, flattened and joined. Empty if no barrier needs any.
            model: `n × (1 + m)`, the nominal [f g].
            drift_slopes: From the state, the model and `n` truth values to a Jacobian of f in which those rows hold.
        """
        barrier, (n, width) = self._barrier, model.shape
        point, velocity = state, model[:, 0]
        if barrier.needs:
            parameters, rates = context[1:].reshape(2, -1)[:, : None if barrier.needs.parameters is not None else 0]
            point = np.concatenate([state, context[: int(barrier.needs.time)], parameters])
            velocity = np.concatenate([velocity, [1.0] * barrier.needs.time, rates])
        gains = barrier.rate.tolist() if barrier.rate.ndim == 1 else barrier.rate.flatten().tolist()

        rows, values = self._rows, self._function.values(point)
        if len(values) != rows.count or barrier.energy is not self._source:
            raise UntraceableError(f"a barrier's function or its number of values {CHANGED}")
        energy = values
        if rows.floors:
            try:
                shift, energy = rows.mirror(point, values, rows.depths())
            except OutdatedError:
                raise UntraceableError(f"the place of a barrier's kink {CHANGED}") from None
            if shift[0]:
                point = point + shift
                values = self._function.values(point)
        gradient, last = self._jacobian(point, values), energy
        if barrier.relative_degree == 2:
            slopes, last = gradient[:, :n], gradient @ velocity
            gradient = gains[0] * gradient + self._jacobian.change(point, velocity)
            gradient[:, :n] += slopes @ drift_slopes(state, model, (abs(slopes) > 0).any(0))
            if rows.floors:
                gradient, last = rows.signs[:, None] * gradient[rows.columns], rows.signs * last[rows.columns]
            last += gains[0] * energy
        elif rows.floors:
            gradient = rows.signs[:, None] * gradient[rows.columns]

        table = np.zeros((len(energy), n + width + self._width + 3))
        table[:, :n], table[:, n] = gradient[:, :n], -gains[-1] * last
        table[:, n + width], table[:, n + width + 1 : -3] = energy, last[:, None]
        if barrier.needs:
            table[:, -3] = gradient[:, n:] @ velocity[n:]
            table[:, n] -= table[:, -3]
        penalty = barrier.penalty
        table[:, -2], table[:, -1] = math.inf if penalty is None else penalty.item(), np.maximum(energy, last) <= 0
        return table
