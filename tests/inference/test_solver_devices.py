import pytest
import torch

from gpytorch_compaware import ComputationAwareELBO, condition
from tests.inference.oracle import Aware, matern, observations, points
from tests.inference.policies.examples import POLICIES, N


def exercise(model, test_x):
    """Return results from every route through a model: solve, split, fantasy and bound."""
    (x,), y = model.train_inputs, model.train_targets
    split = model.uncertainty(test_x)
    fantasy = model.get_fantasy_model(test_x[:2], y[:2])(test_x)
    bound = ComputationAwareELBO(model.likelihood, model.train())(model(x), y)
    (gradient,) = torch.autograd.grad(bound, model.covar_module.raw_outputscale)
    model.eval()
    return [
        tensor.detach() for tensor in (split.combined, split.mathematical, fantasy.mean, fantasy.variance, gradient)
    ]


@pytest.mark.parametrize("memory_budget", [2**30, 0])
@pytest.mark.parametrize("name", POLICIES)
def test_no_tensor_is_made_on_the_default_device(name, memory_budget):
    model = Aware(*observations(N), policy=POLICIES[name](), max_iterations=17, memory_budget=memory_budget)
    test_x = points(5, 2)
    with torch.device("meta"):
        results = exercise(model, test_x)
    torch.testing.assert_close(results, exercise(model, test_x))


@pytest.mark.parametrize("n", [20, 400])
def test_conditioning_makes_no_tensor_on_the_default_device(n):
    kernel, (x, y) = matern(), observations(n)
    with torch.device("meta"):
        results = condition(kernel, x, y, 0.1, max_iterations=9).predict(x[:3])
    torch.testing.assert_close(results, condition(kernel, x, y, 0.1, max_iterations=9).predict(x[:3]))
