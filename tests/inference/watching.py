"""Ways to see how much work and memory some code takes without timing it."""

import torch
from gpytorch.kernels import RBFKernel
from torch.utils._python_dispatch import TorchDispatchMode


class CountingKernel(RBFKernel):
    entries = 0

    def forward(self, x1, x2, **params):
        result = super().forward(x1, x2, **params)
        CountingKernel.entries += result.numel()
        return result


class largest_tensor(TorchDispatchMode):
    """Records the largest storage behind any result, counted in float64 entries."""

    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not result.is_sparse:
            self.entries = max(self.entries, result.untyped_storage().nbytes() // 8)
        return result
