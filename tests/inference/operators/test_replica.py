"""A user's kernel keeps its gradients however it reaches its own parameters."""

from functools import partial
from types import SimpleNamespace

import pytest
import torch
from gpytorch import kernels, settings

from gpytorch_compaware.operators import TiledKernelOperator
from tests.inference.oracle import Aware, observations, points


def with_empty_cell(kernel, shifted=False):
    if shifted:
        shift = 1.0
    return lambda x: kernel.scaled(x + shift if shifted else x)


ROUTES = {
    "partial of a method": lambda kernel: partial(kernel.scaled),
    "partial of an argument": lambda kernel: partial(Indirect.scaled, kernel),
    "default argument": lambda kernel: lambda x, own=kernel: own.scaled(x),
    "helper object": lambda kernel: partial(lambda helper, x: helper.own.scaled(x), SimpleNamespace(own=kernel)),
    "empty cell": with_empty_cell,
}


class Indirect(kernels.Kernel):
    has_lengthscale = True

    def __init__(self, route):
        super().__init__()
        self.route = route(self)

    def scaled(self, x):
        return x / self.lengthscale

    def forward(self, x1, x2, diag=False, **params):
        return torch.exp(-self.covar_dist(self.route(x1), self.route(x2), diag, square_dist=True) / 2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ROUTES)
def test_products_and_predictions_have_the_gradient_of_the_same_stock_kernel(name, dtype):
    (x, y), test_x, results = observations(dtype=dtype), points(3, 2, dtype=dtype), []
    for kernel in (kernels.RBFKernel().to(dtype), Indirect(ROUTES[name]).to(dtype)):
        with settings.detach_test_caches(False):
            mean = Aware(x, y, kernel=kernel)(test_x).mean
        product = TiledKernelOperator.from_lazy(kernel(x)) @ y
        results.append([torch.autograd.grad(each.sum(), kernel.raw_lengthscale) for each in (mean, product)])
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-5)
