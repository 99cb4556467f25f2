"""The log density of a Gaussian, with its gradient in closed form.

With K̂ = LLᵀ and z = L⁻¹y, the log density of the last observations given the earlier ones is the sum of
−zⱼ²/2 − log Lⱼⱼ − log(2π)/2 over the last rows. Its gradient is (ααᵀ − α′α′ᵀ − WᵀW)/2 for K̂ and α′ − α for y, where
α = K̂⁻¹y, α′ is the same for the earlier observations alone, and W holds the last rows of L⁻¹. That takes a third of
the time of differentiating the factorisation.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

LOG_TWO_PI = math.log(2 * math.pi)


def log_density(covariance: Tensor, centred: Tensor, last: int | None = None, factor: Tensor | None = None) -> Tensor:
    """Return the `...` log density of some observations, which can be differentiated once.

    Args:
        covariance: `... × n × n`, K̂, noise included. The result is NaN where it is not positive definite.
        centred: `... × n`, the observations less their mean. The batch shapes broadcast.
        last: Count only so many observations at the end, given those before them. None counts all.
        factor: The lower Cholesky factor, if the caller has one, such as one with a floor for rounding.
    """
    return _LogDensity.apply(covariance, centred, centred.shape[-1] if last is None else last, factor)


class _LogDensity(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, covariance: Tensor, centred: Tensor, last: int, factor: Tensor | None) -> Tensor:
        failed = None
        if factor is None:
            factor, failed = torch.linalg.cholesky_ex(covariance)
        whitened = torch.linalg.solve_triangular(factor.mT, centred.unsqueeze(-2), upper=True, left=False)
        ctx.save_for_backward(factor, whitened)
        ctx.first = centred.shape[-1] - last
        terms = whitened.squeeze(-2).square() / 2 + factor.diagonal(dim1=-2, dim2=-1).log()
        value = -terms[..., ctx.first :].sum(-1) - last * LOG_TWO_PI / 2
        return value if failed is None else value.where(failed == 0, torch.nan)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        factor, whitened = ctx.saved_tensors
        if ctx.first == 0:
            added = torch.linalg.solve_triangular(factor, whitened, upper=False, left=False)
            slope = added.mT * added - torch.cholesky_inverse(factor)
        else:
            is_last = torch.arange(factor.shape[-1], device=factor.device) >= ctx.first
            parts = torch.cat([whitened * ~is_last, whitened * is_last], -2)
            earlier, added = torch.linalg.solve_triangular(factor, parts, upper=False, left=False).split(1, -2)
            units = is_last.to(factor.dtype).diag()[ctx.first :]
            rows = torch.linalg.solve_triangular(factor, units, upper=False, left=False)
            slope = added.mT @ (added + 2 * earlier) - rows.mT @ rows
            slope = (slope + slope.mT) / 2
        return slope.mul_(upstream[..., None, None] / 2), -added.squeeze(-2) * upstream.unsqueeze(-1), None, None
