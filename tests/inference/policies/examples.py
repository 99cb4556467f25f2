"""One of each policy, for N observations of two inputs."""

import torch

from gpytorch_compaware import policies

N = 40
POLICIES = {
    "BlockSparse": lambda: policies.BlockSparse(N, 12),
    "CG": policies.CG,
    "FixedActions": lambda: policies.FixedActions(torch.randn(N, 12)),
    "InducingPoints": lambda: policies.InducingPoints(torch.rand(12, 2)),
    "Lanczos": policies.Lanczos,
    "Mixed": policies.Mixed,
    "NearBest": policies.NearBest,
    "PivotedCholesky": policies.PivotedCholesky,
    "PreconditionedCG": lambda: policies.PreconditionedCG(rank=5),
    "UnitVectors": policies.UnitVectors,
}
