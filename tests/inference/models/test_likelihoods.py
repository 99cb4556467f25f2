"""Any likelihood is read rightly or refused."""

import pytest
import torch
from gpytorch import likelihoods
from gpytorch.kernels import LinearKernel, RQKernel
from gpytorch.likelihoods.noise_models import HeteroskedasticNoise
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.operators import DiagLinearOperator, RootLinearOperator

from gpytorch_compaware import ComputationAwareELBO, NearestNeighbourMLL, fit
from tests.inference.oracle import Aware, Stock, assert_exact_then_cautious, matern, observations, points


class Custom(likelihoods.GaussianLikelihood):
    def __init__(self, change):
        super().__init__()
        self.change = change

    def marginal(self, prior, *params, **kwargs):
        return type(prior)(*self.change(prior.mean, prior.lazy_covariance_matrix, self.noise))


def heteroskedastic():
    x = points(10, 2)
    return likelihoods._GaussianLikelihoodBase(HeteroskedasticNoise(Stock(x, -3 * x[:, 0])))


READABLE = {
    "a share of the variance": lambda: Custom(lambda m, k, s: (m, k + DiagLinearOperator(s * k.diagonal()))),
    "growing with the mean, and biased": lambda: Custom(lambda m, k, s: (m + s, k.add_diagonal(s * m.exp()))),
    "dense": lambda: Custom(lambda m, k, s: (m, k.to_dense() + s * k.diagonal().diag() + 0.1)),
    "from another GP": heteroskedastic,
}


@pytest.mark.filterwarnings("ignore::gpytorch.utils.warnings.GPInputWarning")
@pytest.mark.parametrize("name", READABLE)
def test_noise_that_depends_on_the_prior_or_the_inputs_is_read_rightly_in_predictions_and_losses(name):
    x, y = observations(16)
    model = Aware(x, y, READABLE[name](), matern() + LinearKernel())
    assert_exact_then_cautious(model, points(4, 2))
    model.max_iterations, likelihood = None, model.train().likelihood
    losses = [kind(likelihood, model)(model(x), y, [x]) for kind in (ExactMarginalLogLikelihood, ComputationAwareELBO)]
    losses.append(NearestNeighbourMLL(likelihood, model, 16, 16)())
    parameters = [*model.covar_module.parameters(), *model.mean_module.parameters()]
    exact, *ours = ((loss, torch.autograd.grad(loss, parameters)) for loss in losses)
    torch.testing.assert_close(ours, [exact] * 2, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize(
    ("likelihood", "message"),
    [
        (lambda: Custom(lambda m, k, s: (2 * m, (4 * k).add_diagonal(s))), "Custom changes the covariance"),
        (
            lambda: likelihoods.FixedNoiseGaussianLikelihood(torch.ones(20)),
            "noise for 20 observations, but there are 30",
        ),
        (lambda: likelihoods.FixedNoiseGaussianLikelihood(torch.ones(40), True), "noise for 40 observations"),
        (lambda: Custom(lambda m, k, s: (m, k.add_diagonal(-s))), "negative noise"),
    ],
)
def test_one_that_does_more_than_add_noise_to_these_data_is_refused(likelihood, message):
    model = Aware(*observations(30), likelihood())
    for use in (lambda: model(points(3, 2)), lambda: fit(model)):
        with pytest.raises(ValueError, match=message):
            use()


def with_drift(kind, dtype, form=torch.Tensor.clone, **options):
    drift = (0.1 * 0.8 ** (torch.arange(20)[:, None] - torch.arange(20)).abs()).to(dtype)
    likelihood = Custom(lambda m, k, s: (m, k.add_diagonal(s) + form(drift)))
    torch.manual_seed(0)
    return kind(*(each.to(dtype) for each in observations(20)), likelihood, RQKernel(), **options).to(dtype).eval()


def test_correlated_noise_in_float32_is_added_to_a_kernel_that_is_computed_in_float64():
    new = points(4, 2)
    model, exact = with_drift(Aware, torch.float32, max_iterations=6), with_drift(Stock, torch.float64)(new)
    assert (model(new.float()).variance >= exact.variance).all()
    model.max_iterations = None
    ours = model(new.float())
    torch.testing.assert_close([ours.mean, ours.variance], [exact.mean.float(), exact.variance.float()])
    report = fit(model, max_steps=2)
    assert report.loss < report.initial_loss


def test_a_likelihood_whose_own_algebra_cannot_mix_precisions_is_told_so():
    with pytest.raises(TypeError, match="Custom cannot combine it with tensors of"):
        with_drift(Aware, torch.float32, RootLinearOperator)(points(4, 2).float())
