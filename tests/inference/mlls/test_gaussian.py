import pytest
import torch
from torch.distributions import MultivariateNormal

from gpytorch_compaware.mlls.gaussian import log_density


@pytest.mark.parametrize("last", [None, 2])
@pytest.mark.parametrize(("matrices", "vectors"), [((), ()), ((3,), (3,)), ((), (3,)), ((3,), ())])
def test_value_and_gradients_are_those_of_torchs_distribution(last, matrices, vectors):
    root, y = (torch.randn(shape).double().requires_grad_() for shape in [(*matrices, 5, 7), (*vectors, 5)])

    def oracle(size):
        return MultivariateNormal(y.new_zeros(size), (root @ root.mT)[..., :size, :size]).log_prob(y[..., :size])

    values = log_density(root @ root.mT, y, last), oracle(5) - (oracle(5 - last) if last else 0)
    torch.testing.assert_close(*((each, torch.autograd.grad(each.square().sum(), (root, y))) for each in values))


def test_only_the_member_that_is_not_positive_definite_is_nan():
    covariance = torch.tensor([[[1.0, 2.0], [2.0, 1.0]], [[1.0, 0.0], [0.0, 1.0]]])
    assert log_density(covariance, torch.ones(2)).isnan().tolist() == [True, False]
