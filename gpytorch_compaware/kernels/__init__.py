"""The control-affine kernel, and plain-torch snapshots of GPyTorch kernels."""

from gpytorch_compaware.kernels.control_affine import ControlAffineKernel
from gpytorch_compaware.kernels.freezing import freeze
from gpytorch_compaware.kernels.frozen import FrozenKernel

__all__ = ["ControlAffineKernel", "FrozenKernel", "freeze"]
