"""Keeping cached work independent of the autograd mode of the call that happens to trigger it.

A solve outlives the prediction that starts it. Its tensors must therefore not be inference tensors, which no later
gradient could use, nor belong to a trace or to a `torch.func` transform that has ended by the next call.

Torch has no public way to ask about these modes, so its private functions are looked up once, by `_private`. If a later
torch lacks one, the cautious answer stands in for it: the torch forms run in place of the compiled loops.
"""

import pkgutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode


def _private(name: str, stand_in: Any) -> Any:
    """Return torch's private `module:attribute`, or with a warning its stand-in."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        warnings.warn(
            f"torch {torch.__version__} has no {name}, so gpytorch_compaware may run more slowly, and torch.func may "
            "not work on its models. Its other results are the same.",
            RuntimeWarning,
            stacklevel=2,
        )
        return stand_in


_transforms_active = _private("torch._C:_are_functorch_transforms_active", None)
_suspend_transform = _private("torch._functorch.pyfunctorch:temporarily_pop_interpreter_stack", None)
_dispatch_modes = _private("torch._C:_len_torch_dispatch_stack", None)
_is_tracing = _private("torch._C:_is_tracing", torch.jit.is_tracing)  # the public one takes longer
_get_trace = _private("torch._C:_get_tracing_state", None)
_set_trace = _private("torch._C:_set_tracing_state", None)
_HAS_LEVEL = _private("torch.autograd.forward_ad:_current_level", None) is not None
_CAN_TELL = _HAS_LEVEL and _transforms_active is not None and _dispatch_modes is not None


def under_functorch() -> bool:
    """Return whether the caller runs inside `vmap`, `jacrev` or another `torch.func` transform."""
    return _transforms_active is not None and _transforms_active()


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
        or not _CAN_TELL
        or _is_tracing()
        or _transforms_active()
        or _dispatch_modes() > 0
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

    Raises:
        RuntimeError: Under a transform that this torch cannot suspend.
    """
    with ExitStack() as stack:
        while under_functorch():
            if _suspend_transform is None:
                raise RuntimeError(f"With torch {torch.__version__}, use torch.autograd here in place of torch.func.")
            stack.enter_context(_suspend_transform())
        if _is_tracing() and _get_trace and _set_trace:  # otherwise the trace records the work, and is only slower
            stack.callback(_set_trace, _get_trace())
            _set_trace(None)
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
