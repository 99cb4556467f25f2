import random
from contextlib import nullcontext

import pytest
import torch
from gpytorch import kernels as k
from gpytorch import settings
from gpytorch.means import ConstantMean, LinearMean

from gpytorch_compaware import StreamingGP, compiled, condition
from tests.inference.compiled.kernels import random_kernel

FORMS = pytest.mark.parametrize("form", [nullcontext, compiled.disabled], ids=["compiled", "torch"])
NOISE = 0.05


def dense(kernel, x, y, queries, mean=lambda x: 0):
    """The exact GP by GPyTorch's kernel and a Cholesky factor, differentiated by autograd."""
    factor = torch.linalg.cholesky(kernel(x).to_dense() + NOISE * torch.eye(len(x), dtype=x.dtype))
    weights = torch.cholesky_solve((y - mean(x)).unsqueeze(-1), factor)

    def predict(points):
        return (kernel(points, x).to_dense() @ weights).squeeze(-1) + mean(points)

    jacobian = torch.autograd.functional.jacobian(lambda points: predict(points).sum(-1), queries)
    explained = torch.linalg.solve_triangular(factor, kernel(x, queries).to_dense(), upper=False).square().sum(-2)
    variance = kernel(queries).to_dense().diagonal(dim1=-2, dim2=-1) - explained
    return predict(queries), jacobian, variance.expand(*y.shape[:-1], -1)


@pytest.mark.parametrize("seed", range(30))
def test_both_forms_agree_with_a_dense_cholesky_at_new_points_and_at_observations(seed):
    rng, inputs = random.Random(seed), seed % 3
    torch.manual_seed(seed)
    width, n, outputs = inputs + rng.randint(1, 4), rng.randint(4, 40), rng.choice([(), (1,), (3,)])
    kernel, x, y = random_kernel(rng, width, outputs, inputs), torch.randn(n, width), torch.randn(*outputs, n)
    x, y, queries = x.double(), y.double(), torch.cat([x[:2], torch.randn(rng.choice([1, 19]), width)]).double()
    if seed % 2:
        posterior = condition(kernel, x, y, NOISE)
    else:  # whose root lies the other way round
        stream = StreamingGP(kernel, NOISE, window=n)
        stream.update(x, y)
        posterior = stream.posterior()
    assert posterior.compiled() is not None
    with settings.debug(False):  # which misjudges the shape of some kernels with a batch of one
        expected = dense(kernel, x, y, queries)
    torch.testing.assert_close(posterior.linearise(queries), expected, rtol=1e-5, atol=1e-5)
    with compiled.disabled():
        by_torch = posterior.linearise(queries)
    torch.testing.assert_close(posterior.linearise(queries), by_torch, rtol=1e-9, atol=1e-9)


@FORMS
@pytest.mark.parametrize("kernel", [k.RBFKernel(), k.PolynomialKernel(2), k.CosineKernel() * k.ConstantKernel()])
@pytest.mark.parametrize("mean", [ConstantMean().double(), LinearMean(1).double(), lambda x: x.T.sin().expand(2, -1)])
def test_the_prior_mean_and_any_kernel_are_differentiated_even_in_inference_mode(form, kernel, mean):
    x, y, queries = torch.randn(12, 1).double(), torch.randn(2, 12).double(), torch.randn(3, 1).double()
    expected = dense(kernel.double(), x, y, queries, mean)
    with form(), torch.inference_mode():
        stream = StreamingGP(kernel, NOISE, window=12, mean=mean)
        stream.update(x, y)
        got = stream.posterior().linearise(queries.clone())
    torch.testing.assert_close(got, expected, rtol=1e-5, atol=1e-5)


@FORMS
def test_the_results_have_the_dtype_of_the_points_and_there_may_be_none(form):
    posterior = condition(k.RBFKernel(), torch.randn(9, 2).double(), torch.randn(3, 9).double(), NOISE)
    with form():
        assert {part.dtype for part in posterior.linearise(torch.randn(4, 2))} == {torch.float32}
        assert [part.shape for part in posterior.linearise(torch.empty(0, 2))] == [(3, 0), (3, 0, 2), (3, 0)]


def test_the_jacobian_is_itself_differentiable():
    posterior = condition(k.RQKernel() + k.PeriodicKernel(), torch.randn(9, 2).double(), torch.randn(9).double(), NOISE)
    assert torch.autograd.gradcheck(posterior.linearise, posterior.inputs[:2].clone().requires_grad_())


def test_a_prior_mean_that_hides_from_autograd_is_refused():
    x = torch.randn(9, 2)
    posterior = condition(k.RBFKernel(), x, x[:, 0], NOISE, mean=lambda x: torch.tensor(x.detach().numpy()[:, 0]))
    with pytest.raises(ValueError, match="autograd cannot follow"):
        posterior.linearise(x)
