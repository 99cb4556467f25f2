"""Run by test_botorch.py."""

import copy
import pickle

import pytest
import torch
from botorch.acquisition import qKnowledgeGradient, qLogNoisyExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import KroneckerMultiTaskGP, ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.robust_relevance_pursuit_model import RobustRelevancePursuitSingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths, gaussian_update
from gpytorch.mlls import ExactMarginalLogLikelihood

from gpytorch_compaware import ComputationAwareELBO, ComputationAwareMixin, fit, make_computation_aware
from gpytorch_compaware.policies import BlockSparse
from tests.inference.oracle import observations, points


class Budgeted(SingleTaskGP, ComputationAwareMixin):
    max_iterations = 10


class MixinFirst(ComputationAwareMixin, SingleTaskGP):
    max_iterations = 10


def data(outputs=1, n=20):
    x, y = observations(n)
    return x, torch.stack([y, y.cos()], -1)[:, :outputs]


def assert_same_posterior(ours, stock, x, **options):
    ours, stock = ours.posterior(x, **options), stock.posterior(x, **options)
    torch.testing.assert_close((ours.mean, ours.variance), (stock.mean, stock.variance))


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("fixed_noise", [False, True])
def test_at_full_budget_a_converted_model_is_the_original(outputs, fixed_noise):
    (x, y), (new_x, new_y), test_x = data(outputs), data(outputs, 3), points(4, 3, 2)
    stock = SingleTaskGP(x, y, 0.01 + 0 * y if fixed_noise else None, input_transform=Normalize(2))
    ours = make_computation_aware(stock)
    assert isinstance(ours, SingleTaskGP) and type(stock) is SingleTaskGP
    assert_same_posterior(ours, stock, test_x, observation_noise=True)
    noise = {"noise": 0.01 + 0 * new_y} if fixed_noise else {}
    assert_same_posterior(*(model.condition_on_observations(new_x, new_y, **noise) for model in (ours, stock)), test_x)
    sampler = SobolQMCNormalSampler(torch.Size([3]), seed=0)
    assert_same_posterior(*(model.fantasize(test_x, sampler) for model in (ours, stock)), new_x)
    assert_same_posterior(ours.subset_output([outputs - 1]), stock.subset_output([outputs - 1]), test_x)
    for clone in (copy.deepcopy(ours), pickle.loads(pickle.dumps(ours))):
        assert isinstance(clone, ComputationAwareMixin)
        assert_same_posterior(clone, stock, test_x)
    ours.load_state_dict(stock.state_dict())
    stock.load_state_dict(ours.state_dict())


@pytest.mark.parametrize("kind", [Budgeted, MixinFirst])
def test_the_budget_holds_whichever_base_comes_first(kind):
    (x, y), test_x = data(2), points(5, 2)
    excess = kind(x, y).posterior(test_x).variance - SingleTaskGP(x, y).posterior(test_x).variance
    assert excess.min() > 0


def test_fitting_and_optimising_an_acquisition_function_under_a_budget():
    x = points(25, 2)
    model = Budgeted(x, -(x - 0.6).square().sum(-1, keepdim=True), input_transform=Normalize(2))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    acquisition = qLogNoisyExpectedImprovement(model, x, SobolQMCNormalSampler(torch.Size([32])))
    bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]]).double()
    candidate, value = optimize_acqf(acquisition, bounds, 1, num_restarts=2, raw_samples=32, options={"maxiter": 15})
    assert model.solve().actions == 10
    assert value >= acquisition(points(32, 1, 2)).median() and (candidate - 0.6).norm() < 0.3


def test_the_knowledge_gradient_and_its_gradient_match_at_full_budget():
    stock, x = SingleTaskGP(*data()), points(2, 4, 2).requires_grad_()
    results = []
    for model in (stock, make_computation_aware(stock), make_computation_aware(stock, 8)):
        value = qKnowledgeGradient(model, 3, SobolQMCNormalSampler(torch.Size([3]), seed=0))(x)
        results.append((value, *torch.autograd.grad(value.sum(), x)))
    torch.testing.assert_close(results[1], results[0])
    assert results[2][1].isfinite().all() and results[2][1][:, 0].abs().min() > 0


def test_learned_actions_are_fitted_and_survive_the_input_transform():
    stock = SingleTaskGP(*data(), input_transform=Normalize(2))
    model = make_computation_aware(stock, policy=BlockSparse(20, 6, dtype=torch.float64))
    fit_gpytorch_mll(ComputationAwareELBO(model.likelihood, model), optimizer_kwargs={"options": {"maxiter": 5}})
    weights = model.policy.weights.clone()
    model.train().eval().load_state_dict(model.state_dict())
    assert weights.std() > 0 and torch.equal(model.policy.weights, weights)
    assert model.posterior(points(3, 2)).variance.min() > 0 and model.solve().actions == 6


def test_other_botorch_models_convert():
    additive = pytest.importorskip("botorch.models.additive_gp").OrthogonalAdditiveGP
    (x, y), test_x = data(2), points(4, 2)
    tasks = torch.cat([x, torch.arange(20).remainder(2)[:, None]], -1)
    singles = (SingleTaskGP(x, column[:, None]) for column in y.T)
    for stock in (ModelListGP(*singles), MultiTaskGP(tasks, y[:, :1], -1), additive(x, y[:, :1])):
        assert_same_posterior(make_computation_aware(stock), stock, test_x)
        assert (make_computation_aware(stock, 3).posterior(test_x).variance > stock.posterior(test_x).variance).all()


def test_the_uncertainty_of_a_posterior_takes_raw_inputs_and_gives_outcome_units():
    (x, y), test_x = data(2), 100 * points(5, 2)
    stock = SingleTaskGP(100 * x, 7 * y, input_transform=Normalize(2))
    ours = make_computation_aware(stock, 6)
    split = ours.train().posterior_uncertainty(test_x)
    torch.testing.assert_close(split.combined, ours.posterior(test_x).variance)
    torch.testing.assert_close(split.mathematical, stock.posterior(test_x).variance)
    assert split.computational.min() > 0


@pytest.mark.parametrize("budget", [3, None])
@torch.no_grad()
def test_pathwise_samples_have_the_budgets_mean_and_variance(budget):
    (x, y), test_x = data(), 100 * points(6, 2)
    model = make_computation_aware(SingleTaskGP(100 * x, 7 * y, input_transform=Normalize(2)), budget)
    model.eval().likelihood.noise = 0.1
    draws, posterior = draw_matheron_paths(model, torch.Size([1000]))(test_x), model.posterior(test_x)
    assert ((draws.mean(0) - posterior.mean[:, 0]).abs() < 0.15 * draws.std(0)).all()
    torch.testing.assert_close(draws.var(0), posterior.variance[:, 0], rtol=0.25, atol=0)
    if budget:
        with pytest.raises(ValueError, match="points cannot be given"):
            gaussian_update(model, sample_values=y[:, 0], points=x)


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_minibatch_fit_and_neighbours_serve_an_acquisition(outputs, monkeypatch):
    monkeypatch.setattr("gpytorch_compaware.fitting.training.EXACT_SIZE", 10)
    x, y = data(outputs, 60)
    stock = SingleTaskGP(100 * x, y, input_transform=Normalize(2))
    report = fit(stock, max_steps=5)
    assert report.method == "neighbours" and report.loss < report.initial_loss
    torch.testing.assert_close(stock.input_transform.bounds, 100 * torch.stack([x.amin(0), x.amax(0)]))
    model, test_x = make_computation_aware(stock, 0), 100 * points(4, 3, 2)
    model.neighbours = 8
    variance, exact = model.posterior(test_x).variance, stock.posterior(test_x).variance
    assert (variance > exact).all() and (variance < 5 * exact).all()
    fantasy = model.fantasize(test_x, SobolQMCNormalSampler(torch.Size([2])))
    assert (fantasy.posterior(test_x).variance < variance).all()
    objective = GenericMCObjective(lambda samples, X=None: samples.sum(-1))
    acquisition = qLogNoisyExpectedImprovement(model, 100 * x[:5], objective=objective)
    bounds = torch.tensor([[0.0, 0.0], [100.0, 100.0]], dtype=x.dtype)
    options = {"num_restarts": 2, "raw_samples": 4, "options": {"maxiter": 2}}
    assert optimize_acqf(acquisition, bounds, q=2, **options)[1].isfinite()


def test_large_data_get_a_smooth_posterior_whose_paths_agree_with_it(monkeypatch):
    for name in ("neighbours.selection.LEAST_SIZE", "models.solutions.solution.DEFAULT_ITERATIONS"):
        monkeypatch.setattr(f"gpytorch_compaware.{name}", 50)
    monkeypatch.setattr("gpytorch_compaware.models.solutions.near_best.WORKING_SET", 60)
    monkeypatch.setattr("gpytorch_compaware.subspace.factored._FEWEST_UNWEIGHED", 10)
    model, test_x = make_computation_aware(SingleTaskGP(*data(n=120))).eval(), points(6, 1, 2)
    model.likelihood.noise = 0.3
    assert model.solve().neighbours == 0 and model.solve().reason == "policy"
    with torch.no_grad():
        draws, posterior = draw_matheron_paths(model, torch.Size([500, 1]))(test_x), model.posterior(test_x)
    assert ((draws.mean(0) - posterior.mean[..., 0]).abs() < 0.2 * draws.std(0)).all()
    torch.testing.assert_close(draws.var(0), posterior.variance[..., 0], rtol=0.35, atol=0)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.InputDataWarning")
def test_outlier_noise_scales_with_the_prior_variance():
    (x, y), test_x = data(), points(6, 2)
    stock = RobustRelevancePursuitSingleTaskGP(x, y)
    stock.likelihood.noise_covar.expand_support([3, 11])
    stock.likelihood.noise_covar.raw_rho.data.fill_(0.9)
    assert_same_posterior(make_computation_aware(stock), stock, test_x)
    assert (make_computation_aware(stock, 8).posterior(test_x).variance > stock.posterior(test_x).variance).all()


def test_what_would_ignore_the_budget_or_hide_a_hook_is_refused():
    with pytest.raises(TypeError, match="its own posterior"):
        make_computation_aware(KroneckerMultiTaskGP(*data(2)), 3)
    with pytest.raises(TypeError, match="ExactGP"):
        make_computation_aware(torch.nn.Linear(1, 1))
    additive = pytest.importorskip("botorch.models.additive_gp").OrthogonalAdditiveGP
    with pytest.raises(TypeError, match="after OrthogonalAdditiveGP"):
        type("Hidden", (ComputationAwareMixin, additive), {})
