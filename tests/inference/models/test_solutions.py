"""Every kind of `Solution` predicts, extends and differentiates, in both precisions."""

import pytest
import torch
from gpytorch import kernels, settings

from tests.inference.oracle import Aware, exact_for_model, observations, points

KINDS = {
    "no actions": lambda: {"max_iterations": 0},
    "global": lambda: {"max_iterations": 6},
    "features": lambda: {"kernel": kernels.RFFKernel(4, 2)},
    "neighbours": lambda: {"max_iterations": 0, "neighbours": 5},
    "both": lambda: {"max_iterations": 6, "neighbours": 5},
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", KINDS)
def test_new_data_narrow_it_towards_the_exact_gp_and_gradients_leave_its_values_alone(kind, dtype):
    model, test_x = Aware(*observations(dtype=dtype), **KINDS[kind]()), points(4, 2, dtype=dtype)
    before = model(test_x)
    with settings.detach_test_caches(False):
        attached = model(test_x)
    torch.testing.assert_close((attached.mean, attached.variance), (before.mean, before.variance), atol=1e-4, rtol=0)
    if kind != "no actions":  # more noise means more variance
        assert torch.autograd.grad(attached.variance.sum(), model.likelihood.raw_noise)[0] > 0
    fantasy = model.get_fantasy_model(test_x + 0.01, before.mean.detach())
    after = fantasy(test_x).variance
    assert (after < before.variance).all()
    assert (after > exact_for_model(fantasy, test_x)[1].diagonal() - 1e-9).all()
