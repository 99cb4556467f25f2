"""Translation of a GPyTorch kernel into a `FrozenKernel`."""

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_compaware.kernels import frozen
from gpytorch_compaware.kernels.control_affine import ControlAffineKernel
from gpytorch_compaware.kernels.frozen import FrozenKernel


@torch.no_grad()
def freeze(kernel: Kernel | FrozenKernel) -> FrozenKernel:
    """Return a snapshot of a kernel that later changes to its hyperparameters do not reach.

    The fast set becomes plain tensor operations: RBF, Matérn, RQ, periodic, cosine, linear, constant, scale and
    control-affine kernels, and their sums and products. Any other kernel, a subclass of those included, is copied and
    called as it is.

    Args:
        kernel: Any GPyTorch kernel. One that is already frozen is returned as it is.

    Raises:
        TypeError: If it is no kernel.
        ValueError: If it interpolates on a grid that is not yet placed, and so is no fixed function.

    Examples:
        >>> x = torch.zeros(4, 2)
        >>> freeze(kernels.RBFKernel())(x[:1], x)
        tensor([[1., 1., 1., 1.]])
    """
    if isinstance(kernel, FrozenKernel):
        return kernel
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a gpytorch.kernels.Kernel, got {type(kernel).__name__}.")
    node = _translate(kernel, freeze)
    if node is None:
        return frozen.Opaque(_fixed_copy(kernel))
    leaf = node
    while isinstance(leaf, frozen.Scaled):
        leaf = leaf.base
    node = _on_active_dims(node, kernel)
    return replace(node, origin=frozen.private_copy(kernel)) if isinstance(leaf, frozen.ONCE_OPAQUE) else node


def translate(kernel: Kernel) -> FrozenKernel | None:
    """Return `kernel.forward` as plain tensor operations, or None if some part of it has no such form.

    Unlike `freeze`, this keeps the gradients to the hyperparameters. Like `forward`, it ignores the kernel's own
    `active_dims`.

    Args:
        kernel: It has such a form if it is built only of the classes that `freeze` lists, with no subclass of them.
    """
    return _translate(kernel, _translate_part)


def _fixed_copy(kernel: Kernel) -> Kernel:
    private = frozen.private_copy(kernel)
    for part in private.modules():
        if isinstance(part, kernels.GridInterpolationKernel) and part.grid_is_dynamic:
            if not part.has_initialized_grid:
                raise ValueError(
                    "Give the GridInterpolationKernel its grid_bounds: a grid that moves changes the prior."
                )
            part.grid_is_dynamic = False
    return private


def _translate_part(kernel: Kernel) -> FrozenKernel | None:
    node = translate(kernel)
    return None if node is None else _on_active_dims(node, kernel)


def _on_active_dims(node: FrozenKernel, kernel: Kernel) -> FrozenKernel:
    """A run of consecutive columns becomes a slice, which copies nothing."""
    if kernel.active_dims is None:
        return node
    columns = kernel.active_dims.reshape(-1).tolist()
    run = range(columns[0], columns[0] + len(columns))
    return frozen.Columns(node, slice(run.start, run.stop) if columns == list(run) else kernel.active_dims.clone())


def _translate(kernel: Kernel, part: Callable[[Kernel], FrozenKernel | None]) -> FrozenKernel | None:  # noqa: C901
    """Hyperparameters are cloned, since a constraint without a transform hands out the parameter itself."""
    if "forward" in vars(kernel):  # replaced on this instance
        return None
    match type(kernel):
        case kernels.RBFKernel:
            return frozen.Stationary(math.inf, kernel.lengthscale**-2)
        case kernels.MaternKernel:
            return frozen.Stationary(kernel.nu, kernel.lengthscale**-2)
        case kernels.RQKernel:
            return frozen.RationalQuadratic(kernel.alpha.clone().unsqueeze(-1), kernel.lengthscale**-2)
        case kernels.PeriodicKernel:
            return frozen.Periodic(_period(kernel), 1 / kernel.lengthscale)
        case kernels.CosineKernel:
            return frozen.Cosine(_period(kernel))
        case kernels.LinearKernel:
            return frozen.Linear(kernel.variance.clone())
        case kernels.ConstantKernel:
            return frozen.Constant(kernel.constant.clone().view(*kernel.batch_shape, 1, 1))
        case kernels.ScaleKernel:
            base = _translate(kernel.base_kernel, part)
            return None if base is None else frozen.Scaled(base, kernel.outputscale.clone()[..., None, None])
        case kernels.AdditiveKernel:
            return _assembled(frozen.Sum, map(part, kernel.kernels))
        case kernels.ProductKernel:
            return _assembled(frozen.Product, map(part, kernel.kernels))
        case kind if kind is ControlAffineKernel:
            parts = map(part, [kernel.drift_kernel, *kernel.input_kernels])
            return _assembled(lambda nodes: frozen.ControlAffine(nodes[0], nodes[1:], kernel.state_dim), parts)
        case _:
            return None


def _period(kernel: Kernel) -> Tensor:
    """Return the period as the kernel's float64 copy has it. Over many periods, even its last digit moves the phase."""
    constraint = copy.copy(kernel.raw_period_length_constraint)
    constraint._buffers = {name: bound.double() for name, bound in constraint._buffers.items()}
    return constraint.transform(kernel.raw_period_length.to(torch.float64, copy=True))


def _assembled(
    build: Callable[[tuple[FrozenKernel, ...]], FrozenKernel], parts: Iterable[FrozenKernel | None]
) -> FrozenKernel | None:
    nodes = list(parts)
    return None if None in nodes else build(tuple(filter(None, nodes)))
