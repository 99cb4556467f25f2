"""Random kernels of the fast set."""

import torch
from gpytorch import kernels as k

from gpytorch_compaware import ControlAffineKernel


def random_kernel(rng, width, batch=(), inputs=0):
    """A tree of sums, products and scales over subsets of columns. Its last `inputs` columns are control inputs."""
    if inputs:
        drift, *gains = (_tree(rng, width - inputs, batch, 1) for _ in range(1 + inputs))
        kernel = ControlAffineKernel(drift, gains, width - inputs)
    else:
        kernel = _tree(rng, width, batch, 2)
    for parameter in kernel.double().parameters():
        parameter.data.normal_(0.3, 0.5)
    return kernel.requires_grad_(False)


def _tree(rng, width, batch, depth):
    shape = torch.Size(rng.choice([(), batch]))
    if depth and rng.random() < 0.6:
        first, second = (_tree(rng, width, batch, depth - 1) for _ in range(2))
        return k.ScaleKernel(rng.choice([k.AdditiveKernel, k.ProductKernel])(first, second), batch_shape=shape)
    columns = rng.sample(range(width), rng.randint(1, width))
    options = {"active_dims": columns, "ard_num_dims": rng.choice([None, len(columns)]), "batch_shape": shape}
    nu = rng.choice([0.5, 1.5, 2.5])
    leaves = [k.RBFKernel(**options), k.MaternKernel(nu, **options), k.LinearKernel(**options)]
    leaves += [k.RQKernel(**options), k.PeriodicKernel(**{name: value for name, value in options.items() if value})]
    leaves += [k.CosineKernel(active_dims=columns[:1], batch_shape=shape), k.ConstantKernel(batch_shape=shape)]
    return rng.choices(leaves, weights=[2, 4, 1, 2, 2, 1, 1])[0]
