"""The distance that a kernel implies, read from its lengthscales.

Near zero separation a stationary kernel falls in proportion to Σⱼ (xⱼ − x′ⱼ)² / ℓⱼ². For a sum or a product of such
kernels the rates 1 / ℓⱼ² add, each weighted by the output scales above it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from torch import Tensor

STATIONARY = (kernels.RBFKernel, kernels.MaternKernel, kernels.RQKernel, kernels.PiecewisePolynomialKernel)
"""The kernels whose correlation only falls with distance. A subclass may compute anything, so it does not count."""


@dataclass(frozen=True, eq=False)
class Leaf:
    """A kernel that is not made of others.

    Attributes:
        kernel: The kernel.
        columns: The indices of the features that it sees.
        weight: The product of the output scales above it, `... × 1 × 1`.
        summand: Whether it is under a sum.
    """

    kernel: Kernel
    columns: Tensor
    weight: Tensor | float = 1.0
    summand: bool = False


def leaves(kernel: Kernel, columns: Tensor, weight: Tensor | float = 1.0, summand: bool = False) -> Iterator[Leaf]:
    """Yield the parts of a kernel whose `forward` is given the features at some columns.

    As in GPyTorch, sums and products apply the `active_dims` of their parts, and wrappers of a single kernel do not.

    Args:
        kernel: Scale and multitask kernels, sums and products are taken apart. Any other is one part.
        columns: The indices of the features that its `forward` is given.
        weight: The product of the output scales above it, `... × 1 × 1`.
        summand: Whether it is under a sum.
    """
    match type(kernel):
        case kernels.ScaleKernel:
            yield from leaves(kernel.base_kernel, columns, weight * kernel.outputscale[..., None, None], summand)
        case kernels.MultitaskKernel if not kernel.batch_shape:
            yield from leaves(kernel.data_covar_module, columns, weight, summand)
        case kernels.AdditiveKernel | kernels.ProductKernel as kind:
            for part in kernel.kernels:
                seen = columns if part.active_dims is None else columns[part.active_dims.reshape(-1)]
                yield from leaves(part, seen, weight, summand or kind is kernels.AdditiveKernel)
        case _:
            yield Leaf(kernel, columns, weight, summand)


def leaves_for(kernel: Kernel, features: Tensor) -> list[Leaf]:
    """Return the parts of a kernel, each with the columns that it sees and its weight.

    Args:
        kernel: Any GPyTorch kernel, with its own `active_dims` already applied.
        features: `... × n × d`, what its `forward` is given. Only d and the device are used.
    """
    return list(leaves(kernel, torch.arange(features.shape[-1], device=features.device)))


@torch.no_grad()
def distance_scale(kernel: Kernel, features: Tensor) -> Tensor | None:
    """Return the factors that turn features into coordinates in which near points are the most correlated.

    Args:
        kernel: Any kernel. Only its stationary parts count.
        features: `... × n × d`, what its `forward` is given.

    Returns:
        `... × 1 × d` in float64, with the kernel's batch shape, or None if no part is stationary.
    """
    parts = [leaf for leaf in leaves_for(kernel, features) if type(leaf.kernel) in STATIONARY]
    if not parts:
        return None
    total = features.new_zeros(*kernel.batch_shape, 1, features.shape[-1], dtype=torch.float64)
    for leaf in parts:
        rate = leaf.weight * leaf.kernel.lengthscale.double() ** -2
        total = total.index_add(-1, leaf.columns, rate.expand(*total.shape[:-1], len(leaf.columns)))
    return (total / total.amax(-1, keepdim=True)).sqrt()


@torch.no_grad()
def is_local(kernel: Kernel, features: Tensor) -> bool:
    """Return whether distance tells which observations matter to a point.

    It does not for a periodic, linear or unknown part, nor for a sum over different columns, where a point that is far
    in one column may share its value of another summand.

    Args:
        kernel: Any GPyTorch kernel. Constant parts are ignored.
        features: `... × n × d`, what its `forward` is given.
    """
    parts = [leaf for leaf in leaves_for(kernel, features) if type(leaf.kernel) is not kernels.ConstantKernel]
    if not parts or any(type(leaf.kernel) not in STATIONARY for leaf in parts):
        return False
    return len({frozenset(leaf.columns.tolist()) for leaf in parts if leaf.summand}) <= 1
