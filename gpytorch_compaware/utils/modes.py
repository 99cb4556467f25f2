"""Keeping cached work independent of the autograd mode of the call that happens to trigger it.

A solve outlives the prediction that starts it. Its tensors must therefore not be inference tensors, which no later
gradient could use, nor belong to a trace or to a `torch.func` transform that has ended by the next call.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_pop_interpreter_stack
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode


def under_functorch() -> bool:
    """Return whether the caller runs inside `vmap`, `jacrev` or another `torch.func` transform."""
    return torch._C._are_functorch_transforms_active()


def is_transformed() -> bool:
    """Return whether the caller is being traced or transformed, and so must not branch on a tensor's values."""
    return torch.jit.is_tracing() or under_functorch()


def is_eager() -> bool:
    """Return whether tensors hold plain values that Python may read: nothing is tracing, exporting or mapping."""
    return not (is_transformed() or torch.compiler.is_compiling())


def is_traced() -> bool:
    """Return whether anything watches torch's operations, and so would miss work that is done outside torch.

    Beside all that makes `is_eager` false, this counts dispatch modes and forward-mode autograd.
    """
    return (
        torch.compiler.is_compiling()
        or torch._C._is_tracing()
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack() > 0
        or forward_ad._current_level >= 0
    )


def numpy_may_serve(*tensors: Tensor) -> bool:
    """Return whether code outside torch may work on some tensors: they are on the CPU, and nothing follows them.

    Args:
        *tensors: Those that the code would read. None may be of a subclass but `Parameter`, or want a gradient now.
    """
    for tensor in tensors:
        plain = type(tensor) in (Tensor, torch.nn.Parameter) and tensor.is_cpu
        if not plain or (tensor.requires_grad and torch.is_grad_enabled()):
            return False
    return not is_traced()


@contextmanager
def ordinary_tensors(grad: bool = False) -> Iterator[None]:
    """Suspend inference mode, tracing and `torch.func` transforms inside a `with` block.

    Args:
        grad: Whether gradients are recorded inside the block.
    """
    with ExitStack() as stack:
        while under_functorch():
            stack.enter_context(temporarily_pop_interpreter_stack())
        if torch.jit.is_tracing():
            set_state = torch._C._set_tracing_state  # type: ignore[attr-defined]
            stack.callback(set_state, torch._C._get_tracing_state())
            set_state(None)
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        with torch.set_grad_enabled(grad):  # last, since leaving inference mode turns gradients on
            yield


@contextmanager
def branch_free_gpytorch() -> Iterator[None]:
    """Let GPyTorch's kernels and checks run under a `torch.func` transform inside a `with` block.

    Trace mode makes the kernels use plain operations in place of custom autograd functions. Distances are
    taken likewise, and `torch.equal` compares identity where `vmap` cannot answer it.

    Raises:
        RuntimeError: If the model still uses an operation that the transform does not support.
    """
    try:
        with settings.trace_mode(True), _Transformable():
            yield
    except RuntimeError as error:
        if not any(word in str(error) for word in ("functorch", "vmap", "TensorWrapper")):
            raise
        raise RuntimeError(
            "This model's forward or kernel uses an operation that torch.func cannot transform, as GPyTorch's grid and "
            "derivative kernels do. Take derivatives with torch.autograd instead."
        ) from error


def dense(matrix: Tensor | LinearOperator) -> Tensor:
    """Return a matrix as a dense tensor, in a way that also works under a `torch.func` transform.

    Args:
        matrix: `... × m × n`. Under a transform an operator is multiplied by the identity, since its `to_dense` may
            use a custom autograd function that cannot be transformed.
    """
    if isinstance(matrix, Tensor) or not under_functorch():
        return matrix.to_dense()
    matrix = matrix.evaluate_kernel()
    if isinstance(matrix, DenseLinearOperator):
        return matrix.tensor
    wide = matrix.shape[-2] < matrix.shape[-1]
    tall = matrix.mT if wide else matrix
    identity = torch.eye(tall.shape[-1], dtype=matrix.dtype, device=matrix.device)
    result = tall._matmul(identity.expand(*tall.batch_shape, -1, -1))
    return result.mT if wide else result


@cache
def branch_free(kind: type[MultivariateNormal]) -> type[MultivariateNormal]:
    """Return a subclass of a distribution whose variance can be read under `vmap`.

    Args:
        kind: `MultivariateNormal`, or a subclass of it such as the multitask one. Each gets one subclass, cached.
    """
    return _ClampedNormal if kind is MultivariateNormal else type(kind.__name__, (kind, _ClampedNormal), {})


class _ClampedNormal(MultivariateNormal):
    """GPyTorch first asks whether any variance is below its floor. This applies the floor without asking."""

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        return diagonal.clamp_min(settings.min_variance.value(diagonal.dtype)).expand(*self.batch_shape, -1)


class _Transformable(TorchFunctionMode):
    """Replaces the two calls in GPyTorch's kernels that `vmap` gets wrong or refuses: `cdist` and `equal`."""

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is torch.cdist and len(args) == 2 and (kwargs or {}).get("p", 2) == 2:
            # Under `vmap` its own backward pass gives wrong values, without an error.
            return (args[0].unsqueeze(-2) - args[1].unsqueeze(-3)).square().sum(-1).clamp_min(1e-30).sqrt()
        try:
            return function(*args, **(kwargs or {}))
        except RuntimeError:
            if function not in (torch.equal, Tensor.equal):
                raise
            return args[0] is args[1]
