"""High-order control barrier functions (HOCBFs) on dynamics that are only known within an error bound.

If the input first appears in the r-th derivative of E, a chain of levels is built, after Xiao and Belta ("High-Order
Control Barrier Functions", IEEE Transactions on Automatic Control 67, 2022):

    ψ₀ = E,        ψᵢ = (the greatest ψ̇ᵢ₋₁ within the error bound) − αᵢ(−ψᵢ₋₁)        for i < r.

Wherever ψᵢ ≤ 0, the true system has ψ̇ᵢ₋₁ ≤ αᵢ(−ψᵢ₋₁). So an ordinary barrier on the last level keeps every level at or
below zero, from any state at which they all are. With e = ∇ψᵢ₋₁, and mean and σ those of the drift,

    the greatest ψ̇ᵢ₋₁ = ∂ψᵢ₋₁/∂t + eᵀ mean(x) + Σ_d |e_d| β_d σ_d(x).

That is a known function of the state, so its gradient is exact, and no bound on the error's own derivative is needed.
Where e is zero on all learned outputs, as for a position with q̇ = v, it is the nominal model's ψ̇ᵢ₋₁.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from compaware_control.certificates.context import Context
from compaware_control.dynamics import Dynamics


@dataclass(frozen=True, eq=False)
class Level:
    """One level ψ of a barrier. For a barrier with one row, the axis `rows` may be left out.

    Attributes:
        value: `points × rows`.
        gradient: `points × rows × n`.
        time_derivative: `points × rows`, the rate of change at a fixed state.
    """

    value: Tensor
    gradient: Tensor
    time_derivative: Tensor


def levels(
    function: Callable[[Tensor, Context | None], Tensor],
    shape: tuple[int, ...],
    alphas: Sequence[Callable[[Tensor], Tensor]],
    dynamics: Dynamics,
    states: Tensor,
    context: Context | None,
) -> list[Level]:
    """Return ψ₀ to ψᵣ₋₁. They are differentiable if gradients are enabled.

    Args:
        function: E. It gets each state once for each row, with its context, and gives those rows in turn. So one
            backward pass finds the gradients of all rows.
        shape: `(rows,)`, or `()` for one row without an axis.
        alphas: α₁ to αᵣ₋₁.
        dynamics: What is known about the system.
        states: `points × n`.
        context: The time and parameters at those states, if the function reads any.

    Raises:
        ValueError: If a level before the last two depends on a learned output.
    """
    keep_graph, copies, shape = torch.is_grad_enabled(), math.prod(shape), (len(states), *shape)
    with torch.inference_mode(False), torch.enable_grad():
        points = torch.arange(len(states) * copies, device=states.device) // copies
        tracked = (states if keep_graph else states.detach()).index_select(0, points).requires_grad_()
        elapsed = tracked.new_zeros(len(tracked)).requires_grad_()
        value, found = function(tracked, context and context.take(points).after(elapsed)), []
        for order in range(1 + len(alphas)):
            remaining = len(alphas) - order
            gradient, time_derivative = _derivatives(value, (tracked, elapsed), keep_graph or remaining > 0)
            parts = value.reshape(shape), gradient.reshape(*shape, states.shape[1]), time_derivative.reshape(shape)
            found.append(Level(*(part if keep_graph else part.detach() for part in parts)))
            if remaining:
                rate = time_derivative + _greatest_rate(dynamics, tracked, gradient, remaining)
                value = rate - alphas[order](-value)
    return found


def _derivatives(value: Tensor, variables: tuple[Tensor, ...], create_graph: bool) -> tuple[Tensor, ...]:
    return torch.autograd.grad(
        value.sum(), variables, create_graph=create_graph, retain_graph=True, materialize_grads=True
    )


def _greatest_rate(dynamics: Dynamics, states: Tensor, gradient: Tensor, remaining: int) -> Tensor:
    """Return the greatest value of gradientᵀ f(x) within the error bound."""
    if not _reads_learned_output(dynamics, states, gradient):
        return (gradient * dynamics.nominal.drift(states)).sum(-1)
    if remaining > 1:
        raise ValueError(
            f"This barrier's relative degree needs {remaining} derivatives of the learned outputs "
            f"{list(dynamics.outputs)}, and the error bound covers one. Learn only the entries of ẋ that are "
            "uncertain, with `outputs=`, or give the barrier a lower relative degree."
        )
    mean, std = dynamics.predict(states).at(states.new_zeros(dynamics.nominal.input_dim))
    size = torch.where(gradient < 0, -gradient, gradient)  # at zero `abs` has no slope, which is true of neither side
    return (gradient * mean + size * dynamics.beta * std).sum(-1)


def _reads_learned_output(dynamics: Dynamics, states: Tensor, gradient: Tensor) -> bool:
    """Return whether a gradient, or its own derivative, is non-zero on any learned output."""
    if not dynamics.outputs:
        return False
    learned = gradient[:, list(dynamics.outputs)]
    parts = [learned, *(_derivatives(learned, (states,), False) if learned.requires_grad else ())]
    return any(bool((part.abs() > 0).any()) for part in parts)
