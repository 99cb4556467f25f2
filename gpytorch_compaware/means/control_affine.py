"""A nominal model as a prior mean."""

from collections.abc import Callable

from gpytorch.means import Mean
from torch import Tensor

from gpytorch_compaware.kernels.control_affine import split_rows


class ControlAffineMean(Mean):
    """f̂(x) + ĝ(x) u on rows [x, u], so that the GP learns only what the nominal model misses.

    Several outputs become a batch axis, in front of the points, as GPyTorch's batched models expect.

    Args:
        drift: f̂, from `... × n × state_dim` states to `... × n × outputs`, or to `... × n` for one output.
        input_matrix: ĝ, from the same states to `... × n × outputs × m`, or to `... × n × m` for one output.
        state_dim: How many leading columns hold the state.
    """

    def __init__(
        self, drift: Callable[[Tensor], Tensor], input_matrix: Callable[[Tensor], Tensor], state_dim: int
    ) -> None:
        super().__init__()
        self.drift = drift
        self.input_matrix = input_matrix
        self.state_dim = state_dim

    def forward(self, x: Tensor) -> Tensor:
        """Evaluate the nominal model.

        Args:
            x: `... × n × (state_dim + m)`, rows [x, u].

        Returns:
            `... × outputs × n`, or `... × n` for one output.

        Raises:
            ValueError: If the rows, the drift and the input matrix do not fit each other.
        """
        states = x[..., : self.state_dim]
        drift, matrix = self.drift(states), self.input_matrix(states)
        if matrix.shape[:-1] != drift.shape or drift.shape[: x.ndim - 1] != x.shape[:-1]:
            raise ValueError(
                f"For states of shape {tuple(states.shape)}, drift must return one row for each state and input_matrix "
                f"that shape and one more axis; got {tuple(drift.shape)} and {tuple(matrix.shape)}."
            )
        _, inputs = split_rows(x, self.state_dim, matrix.shape[-1])
        if drift.ndim < x.ndim:
            return drift + (matrix * inputs).sum(-1)
        return (drift + (matrix * inputs.unsqueeze(-2)).sum(-1)).mT
