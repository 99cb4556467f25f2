"""The frozen form of a kernel outside the fast set."""
# ruff: noqa: D102  (`FrozenKernel` documents the methods)

from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_compaware.kernels.frozen.base import FrozenKernel, private_copy
from gpytorch_compaware.kernels.frozen.elementary import Cosine, Periodic, RationalQuadratic

ONCE_OPAQUE = (RationalQuadratic, Periodic, Cosine)
"""The kernels that earlier releases saved as `Opaque` parts, together with any scales directly around them."""


@dataclass(frozen=True, eq=False)
class Opaque(FrozenKernel):
    """A private copy of any other GPyTorch kernel, called at GPyTorch's speed.

    It is evaluated in float64 if its code allows, and the result is rounded once. In float32, GPyTorch's distances lose
    most of their digits within a hundred lengthscales.
    """

    kernel: Kernel

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        if x1.shape[-2] == 0 or x2.shape[-2] == 0:
            return x1.new_zeros(*self.kernel.batch_shape, x1.shape[-2], x2.shape[-2])
        return self._evaluate(x1, x2)

    def diagonal(self, x: Tensor) -> Tensor:
        return self._evaluate(x, diag=True)

    def _evaluate(self, *points: Tensor, **options: bool) -> Tensor:
        x = points[0]
        if x.dtype == torch.float32 and x.numel() and (precise := self._precise_copy(x)) is not None:
            return precise(*(each.double() for each in points), **options).to_dense().to(x.dtype)
        return self.kernel(*points, **options).to_dense()

    def _precise_copy(self, x: Tensor) -> Kernel | None:
        if "_in_float64" not in vars(self):
            with torch.inference_mode(False), torch.no_grad():
                x = x[..., :2, :].clone()
                self.kernel(x).to_dense()  # so that both copies have whatever a kernel draws at its first call
                try:
                    precise = private_copy(self.kernel).double()
                    precise(x.double()).to_dense()
                except RuntimeError:  # as when a user's code holds a float32 tensor that is no parameter or buffer
                    precise = None
            vars(self)["_in_float64"] = precise
        return vars(self)["_in_float64"]
