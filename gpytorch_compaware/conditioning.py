"""From a kernel and data to a posterior in one call."""

from collections.abc import Callable

import torch
from gpytorch.kernels import Kernel
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from gpytorch_compaware import compiled
from gpytorch_compaware.kernels import FrozenKernel, freeze
from gpytorch_compaware.means.freezing import freeze_mean
from gpytorch_compaware.operators import Covariance, TiledKernelOperator
from gpytorch_compaware.policies import Policy
from gpytorch_compaware.posterior import Posterior
from gpytorch_compaware.solver import Solver, warn_if_worse_than_prior
from gpytorch_compaware.subspace.resolution import is_resolved
from gpytorch_compaware.utils.checks import require_budget, require_finite, require_inputs
from gpytorch_compaware.utils.devices import Deadline
from gpytorch_compaware.utils.modes import ordinary_tensors
from gpytorch_compaware.utils.threads import OneThread

_UNTILED = 48
"""Up to this many points, setting up tiles would cost more than the matrix."""


@ordinary_tensors()
def condition(
    kernel: Kernel | FrozenKernel,
    x: Tensor,
    y: Tensor,
    noise: float | Tensor,
    *,
    mean: Callable[[Tensor], Tensor] | None = None,
    max_iterations: int | None = None,
    time_budget: float | None = None,
    policy: Policy | None = None,
) -> Posterior:
    """Return the computation-aware GP posterior within a budget, on the device of `x`.

    It is held in the dtype of `x`, or in float64 if the rounding of that dtype would show in the result.
    Either way its predictions have the dtype of the points that they are asked for.

    Args:
        kernel: The prior covariance, shared by the outputs or with batch shape `(outputs,)`. In a loop, pass
            `freeze(kernel)` in the dtype of `x`, which is then used as it is.
        x: `n × d`, the training inputs.
        y: `n`, or `outputs × n`, the training targets.
        noise: The noise variance, or one for each output.
        mean: Maps `m × d` inputs to `[outputs ×] m` prior means. None is zero.
        max_iterations: The most actions. From n up the result is the exact GP.
        time_budget: The most time to spend, in s, counted from the start of this call.
        policy: Chooses the actions. None is `Mixed()`.

    Returns:
        An immutable posterior, with its own copy of the kernel and the data.

    Raises:
        ValueError: If the shapes do not match, a value is not finite, or the noise is not positive.

    Examples:
        >>> from gpytorch.kernels import MaternKernel
        >>> x = torch.linspace(0, 1, 50)[:, None]
        >>> posterior = condition(MaternKernel(), x, torch.sin(6 * x[:, 0]), noise=0.01, max_iterations=8)
        >>> mean, variance = posterior.predict(x[:3])
        >>> variance.shape
        torch.Size([3])
    """
    require_inputs(x)
    require_budget(max_iterations, time_budget=time_budget)
    deadline = Deadline(time_budget, x.device)
    if y.ndim not in (1, 2) or y.shape[-1] != len(x):
        raise ValueError(f"y must have shape {len(x)} or outputs × {len(x)} to match x, got {tuple(y.shape)}.")
    variance = torch.as_tensor(noise, dtype=x.dtype, device=x.device).detach().clone().squeeze()
    if variance.shape not in ((), y.shape[:-1]) or not (variance > 0).all():
        raise ValueError(f"noise must be one positive variance, or one for each output, got {noise}.")
    require_finite(x=x, y=y, noise=variance)
    frozen = kernel if isinstance(kernel, FrozenKernel) else freeze(kernel).to(x.device, x.dtype)
    x, targets = x.clone(), y.to(x, copy=True) if mean is None else (y - mean(x)).to(x)
    if x.dtype != torch.float64 and not _is_resolved(frozen, x, variance.min()):
        frozen = (frozen if frozen is kernel else freeze(kernel)).to(x.device, torch.float64)
        x, targets, variance = x.double(), targets.double(), variance.double()

    with OneThread(len(x) ** 2), compiled.no_loading(time_budget is not None):
        diagonal = variance.unsqueeze(-1).expand(*variance.shape, len(x))
        covariance = _covariance(frozen, x, diagonal)
        if covariance.shape[:-2] not in ((), (1,), y.shape[:-1]):
            outputs = tuple(covariance.shape[:-2])
            raise ValueError(f"The kernel has batch shape {outputs}, but y has shape {tuple(y.shape)}.")
        solver = Solver(
            covariance, targets, policy, cross=lambda points: frozen(points[0], x), dense_root=True, noise=diagonal
        )
        report = solver.run(max_iterations, None if time_budget is None else max(0.0, deadline.remaining()))
        warn_if_worse_than_prior(report, policy)
        return Posterior(frozen, x, targets, variance, solver.belief, freeze_mean(mean))


def _is_resolved(kernel: FrozenKernel, x: Tensor, noise: Tensor) -> bool:
    return is_resolved(kernel.diagonal(x), noise.expand(len(x)), lambda index: kernel(x[index], x[index]))


def _covariance(kernel: FrozenKernel, x: Tensor, noise: Tensor) -> Covariance:
    if len(x) <= _UNTILED:
        return kernel(x, x) + torch.diag_embed(noise)
    return TiledKernelOperator.from_frozen(kernel, x) + DiagLinearOperator(noise)
