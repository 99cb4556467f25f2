"""The prior covariance of control-affine dynamics f(x) + g(x) u."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor


class ControlAffineKernel(Kernel):
    """k([x, u], [x′, u′]) = k_f(x, x′) + Σⱼ uⱼ k_gⱼ(x, x′) u′ⱼ, on rows that hold a state and then an input.

    Every draw is affine in u. So is the posterior mean, and the posterior standard deviation is a cone in u, which
    makes a robust controller a second-order cone program.

    Args:
        drift_kernel: k_f, on states.
        input_kernels: k_gⱼ, on states: one for each control input.
        state_dim: How many leading columns hold the state.

    Raises:
        TypeError: If `input_kernels` is one kernel, and not a sequence.
        ValueError: If `state_dim` is below 1.

    Examples:
        >>> from gpytorch.kernels import MaternKernel, RBFKernel
        >>> kernel = ControlAffineKernel(MaternKernel(), [RBFKernel()], state_dim=2)
        >>> states, torques = torch.randn(5, 2), torch.randn(5, 1)
        >>> kernel(torch.cat([states, torques], dim=-1)).shape
        torch.Size([5, 5])
    """

    def __init__(self, drift_kernel: Kernel, input_kernels: Sequence[Kernel], state_dim: int) -> None:
        super().__init__()
        if isinstance(input_kernels, Kernel):
            raise TypeError("input_kernels must be a sequence with one kernel for each control input.")
        if state_dim < 1:
            raise ValueError(f"state_dim must be at least 1, got {state_dim}.")
        self.drift_kernel = drift_kernel
        self.input_kernels = torch.nn.ModuleList(input_kernels)
        self.state_dim = state_dim

    @property
    def is_stationary(self) -> bool:
        """False, since the variance grows with the input."""
        return False

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Compute the covariance of two sets of rows [x, u].

        Args:
            x1: `... × n₁ × (state_dim + m)`.
            x2: `... × n₂ × (state_dim + m)`.
            diag: Whether to return only the diagonal, for which n₁ must equal n₂.
            params: Passed on to the parts.

        Returns:
            `... × n₁ × n₂`, or `... × n₁` for the diagonal.

        Raises:
            ValueError: If the rows have another length.
        """
        states1, inputs1 = split_rows(x1, self.state_dim, len(self.input_kernels))
        states2, inputs2 = split_rows(x2, self.state_dim, len(self.input_kernels))
        covariance = self.drift_kernel(states1, states2, diag=diag, **params).to_dense()
        for kernel, u1, u2 in zip(self.input_kernels, inputs1.unbind(-1), inputs2.unbind(-1), strict=True):
            gain = u1 * u2 if diag else u1.unsqueeze(-1) * u2.unsqueeze(-2)
            covariance = covariance + gain * kernel(states1, states2, diag=diag, **params).to_dense()
        return covariance

    def expand_batch(self, *sizes: Any) -> "ControlAffineKernel":
        """Return the kernel with every part expanded to a batch shape, given as to `Tensor.expand`."""
        inputs = [kernel.expand_batch(*sizes) for kernel in self._parts()[1:]]
        return ControlAffineKernel(self.drift_kernel.expand_batch(*sizes), inputs, self.state_dim)

    def __getitem__(self, index: Any) -> "ControlAffineKernel":
        if not self.batch_shape:
            return self
        drift, *inputs = (kernel.expand_batch(self.batch_shape)[index] for kernel in self._parts())
        return ControlAffineKernel(drift, inputs, self.state_dim)

    def _parts(self) -> list[Kernel]:
        return [self.drift_kernel, *self.input_kernels]


def split_rows(rows: Tensor, state_dim: int, input_dim: int) -> tuple[Tensor, Tensor]:
    """Return the `... × state_dim` states and the `... × input_dim` inputs of rows [x, u].

    Args:
        rows: `... × (state_dim + input_dim)`. The results are views of it.
        state_dim: How many leading columns hold the state.
        input_dim: How many control inputs follow them.

    Raises:
        ValueError: If the rows have another length.
    """
    if rows.shape[-1] != state_dim + input_dim:
        raise ValueError(
            f"Rows [x, u] must have {state_dim + input_dim} columns ({state_dim} for the state and {input_dim} for "
            f"the input), got shape {tuple(rows.shape)}."
        )
    return rows[..., :state_dim], rows[..., state_dim:]
