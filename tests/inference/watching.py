"""Ways to see how much work and memory some code takes without timing it."""

from collections import Counter

import torch
from gpytorch.kernels import RBFKernel
from torch.utils._python_dispatch import TorchDispatchMode

PROBE = 40**2
"""The most entries that checking a kernel of unknown form for changes may take."""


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


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls, self.largest = Counter(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        with self:  # in inference mode, composite operators arrive whole
            result = func.decompose(*args, **kwargs or {})
        if result is NotImplemented:
            result = func(*args, **kwargs or {})
            if not func.is_view:
                self.calls[func.overloadpacket.__name__] += 1
                self.largest = max(self.largest, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result
