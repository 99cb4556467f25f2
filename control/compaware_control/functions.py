"""Checking and differentiating the functions that users bring. Each maps `points × n` states to one row per state."""

from collections.abc import Callable

import torch
from torch import Tensor

StateFunction = Callable[[Tensor], Tensor]

_PROBES = 11  # unlike any usual state or input dimension, so that a transposed result is noticed
_ON_ARRAYS = "For functions on NumPy arrays, there are ControlAffineSystem.from_numpy and Barrier.from_numpy."


def probe_states(state_dim: int, device: torch.device | str, dtype: torch.dtype) -> Tensor:
    """Return `11 × n` distinct states with entries within ±0.1, on which to try a user's function.

    They are the same at every call, and the global random generator is not touched.
    """
    return 0.1 * torch.arange(1, _PROBES * state_dim + 1, device=device, dtype=dtype).square().sin().view(_PROBES, -1)


@torch.no_grad()
def require_function(name: str, function: StateFunction, states: Tensor, shape: tuple[int, ...] | None) -> None:
    """Refuse a function that does not give one tensor for each of some states, independently of the others.

    Args:
        name: What the error calls the function.
        function: The user's function.
        states: `points × n`, where to try it.
        shape: That of the result for one state. None allows a number, or a row of them.

    Raises:
        TypeError: If it is no function, or returns no tensor.
        ValueError: If it fails, mixes the states, or returns another shape, dtype or device.
    """
    if not callable(function):
        raise TypeError(f"{name} must be a function of the states, got {type(function).__name__}.")
    described = f"{states.dtype} states of shape {tuple(states.shape)}"
    try:
        values, fewer = function(states.clone()), function(states[2:].clone())
    except Exception as error:
        raise ValueError(f"{name} failed on {described}: {error}") from error
    if not isinstance(values, Tensor):
        raise TypeError(f"{name} must return a torch.Tensor, got {type(values).__name__}. {_ON_ARRAYS}")
    if shape is None:
        shape = (max(values.shape[-1], 1),) if values.ndim > 1 else ()
    if values.shape != (len(states), *shape):
        raise ValueError(
            f"For {described}, {name} must return shape {(len(states), *shape)}, got {tuple(values.shape)}."
        )
    if (values.dtype, values.device) != (states.dtype, states.device):
        raise ValueError(f"For {described} on {states.device}, {name} returned {values.dtype} on {values.device}.")
    rounding = 1e-4 * float(values.nan_to_num(0.0, 0.0, 0.0).abs().max())
    if fewer.shape != values[2:].shape or not fewer.allclose(values[2:], atol=rounding, equal_nan=True):
        raise ValueError(f"{name} must treat each row as a separate state, but its result depends on the other rows.")


def require_energy(name: str, function: StateFunction, states: Tensor, *, several: bool = False) -> None:
    """Refuse a function that is not one number for each state, or that autograd cannot differentiate.

    Args:
        name: What the error calls the function.
        function: The user's function.
        states: `points × n`, where to try it.
        several: Also allow a row of numbers for each state.
    """
    require_function(name, function, states, None if several else ())
    try:
        value_and_gradient(function, states)
    except RuntimeError as error:
        raise ValueError(
            f"{name} must be made of differentiable torch operations on the states: {error} {_ON_ARRAYS}"
        ) from error


def value_and_gradient(function: StateFunction, states: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `points` values and `points × n` gradients. Both are differentiable if gradients are enabled."""
    keep_graph = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        tracked = states if keep_graph and states.requires_grad else states.detach().clone().requires_grad_()
        values = function(tracked)
        (gradient,) = torch.autograd.grad(values.sum(), tracked, create_graph=keep_graph)
    return (values if keep_graph else values.detach()), gradient
