"""Sparse actions that are learned together with the hyperparameters.

This is CaGP-Opt of Wenger et al. (2024), "Computation-Aware Gaussian Processes: Model Selection and Linear-Time
Inference", with blocks of neighbours in place of blocks of consecutive rows.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_compaware.policies.mixed import Cells, shuffled
from gpytorch_compaware.policies.policy import Policy
from gpytorch_compaware.subspace import Actions, SparseActions, Subspace
from gpytorch_compaware.utils.checks import require_count


class BlockSparse(Policy):
    """One action for each block of neighbouring observations, with one learned weight for each observation.

    The blocks are drawn at first use and then kept, and the weights start at one. `ComputationAwareELBO` trains them.
    If the data grow, the new observations join the nearest block with weight one; if they shrink, the last entries go.
    Loading a state dict that has no actions leaves these as they are.

    Args:
        num_data: n, the number of scalar observations.
        projection_dim: The number of blocks.
        device: Where the weights are made.
        dtype: Their precision.

    Attributes:
        weights: `n`, shared by all batch members.
        block: `n`, the block of each observation, or −1 before it has one.
    """

    finite = True
    block: Tensor

    def __init__(
        self, num_data: int, projection_dim: int, device: torch.device | None = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        require_count(num_data=num_data)
        require_count(least=1, projection_dim=projection_dim)
        self.projection_dim = projection_dim
        self.weights = torch.nn.Parameter(torch.ones(num_data, device=device, dtype=dtype))
        self.register_buffer("block", torch.full((num_data,), -1, device=device))

    def actions(self, subspace: Subspace) -> Iterator[Actions]:
        """Yield all the blocks at once.

        Args:
            subspace: The state of the solve.
        """
        targets = subspace.targets
        self._resize(targets.shape[-1])
        if (self.block < 0).any():
            yield from self._assign(subspace)
        block = self.block.to(targets.device)
        yield SparseActions.from_owners(block, self.weights.to(targets), int(block.max()) + 1)

    def _resize(self, n: int) -> None:
        """Keep the parameter object, so that an optimiser that has not stepped yet still holds it."""
        if n != len(self.block):
            change = (0, n - len(self.block))
            self.weights.data, self.weights.grad = pad(self.weights.data, change, value=1.0), None
            self.block = pad(self.block, change, value=-1)

    @torch.no_grad()
    def _assign(self, subspace: Subspace) -> Iterator[Actions]:
        """Put each observation that has no block in that of the nearest centre, making new blocks up to the limit."""
        block = self.block.to(subspace.targets.device)
        order = shuffled(len(block), block.device)
        centres: dict[int, int] = dict(zip(block[order].tolist(), order.tolist(), strict=True))
        centres.pop(-1)
        unused = sorted(set(range(self.projection_dim)) - centres.keys())
        centres.update(zip(unused, order[block[order] < 0].tolist(), strict=False))
        nearest = yield from Cells(subspace).add(block.new_tensor(list(centres.values())))
        self.block = torch.where(block < 0, block.new_tensor(list(centres))[nearest], block).to(self.block.device)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        if f"{prefix}weights" in state_dict:
            self._resize(len(state_dict[f"{prefix}weights"]))
            super()._load_from_state_dict(state_dict, prefix, *args)
