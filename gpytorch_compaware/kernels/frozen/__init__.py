"""Kernels whose hyperparameters are fixed, as trees of plain tensor operations.

A GPyTorch kernel pays for constraints, lazy wrappers and checks at each call, which is most of the cost of a single
prediction. These pay once, in `freeze`. They are differentiable in their inputs only. Hyperparameters have the
kernel's batch shape `...` followed by two axes, so that they broadcast against a matrix.
"""

from gpytorch_compaware.kernels.frozen.base import FrozenKernel, private_copy
from gpytorch_compaware.kernels.frozen.composite import Columns, ControlAffine, Product, Scaled, Sum
from gpytorch_compaware.kernels.frozen.elementary import (
    Constant,
    Cosine,
    Linear,
    Periodic,
    RationalQuadratic,
    Stationary,
)
from gpytorch_compaware.kernels.frozen.opaque import ONCE_OPAQUE, Opaque

__all__ = [
    "ONCE_OPAQUE",
    "Columns",
    "Constant",
    "ControlAffine",
    "Cosine",
    "FrozenKernel",
    "Linear",
    "Opaque",
    "Periodic",
    "Product",
    "RationalQuadratic",
    "Scaled",
    "Stationary",
    "Sum",
    "private_copy",
]
