"""Translation of a GPyTorch kernel into a `FrozenKernel`."""

import copy
import math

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

    RBF, Matérn, linear, constant, scale and control-affine kernels, and their sums and products, become plain tensor
    operations. Any other kernel, a subclass of those included, is copied and called as it is.
    """
    if isinstance(kernel, FrozenKernel):
        return kernel
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a gpytorch.kernels.Kernel, got {type(kernel).__name__}.")
    node = _translate(kernel)
    if node is None:
        return frozen.Opaque(copy.deepcopy(kernel).eval().requires_grad_(False))
    return node if kernel.active_dims is None else frozen.Columns(node, kernel.active_dims.clone())


def _translate(kernel: Kernel) -> FrozenKernel | None:
    """Return the equivalent of `kernel.forward`, which unlike a call ignores the kernel's own `active_dims`."""
    match type(kernel):
        case kernels.RBFKernel:
            return frozen.Stationary(math.inf, kernel.lengthscale**-2)
        case kernels.MaternKernel:
            return frozen.Stationary(kernel.nu, kernel.lengthscale**-2)
        case kernels.LinearKernel:
            return frozen.Linear(_copy(kernel.variance))
        case kernels.ConstantKernel:
            return frozen.Constant(_copy(kernel.constant).view(*kernel.batch_shape, 1, 1))
        case kernels.ScaleKernel:
            base = _translate(kernel.base_kernel)
            return None if base is None else frozen.Scaled(base, _copy(kernel.outputscale)[..., None, None])
        case kernels.AdditiveKernel:
            return frozen.Sum(tuple(map(freeze, kernel.kernels)))
        case kernels.ProductKernel:
            return frozen.Product(tuple(map(freeze, kernel.kernels)))
        case kind if kind is ControlAffineKernel:
            inputs = tuple(map(freeze, kernel.input_kernels))
            return frozen.ControlAffine(freeze(kernel.drift_kernel), inputs, kernel.state_dim)
        case _:
            return None


def _copy(hyperparameter: Tensor) -> Tensor:
    """Return a copy, since a constraint without a transform hands out the parameter itself."""
    return hyperparameter.detach().clone()
