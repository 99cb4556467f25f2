import copy
import itertools

import gpytorch
import pytest
import torch
from gpytorch import constraints, kernels, likelihoods, means, priors
from gpytorch.mlls import ExactMarginalLogLikelihood

from gpytorch_compaware import fit
from gpytorch_compaware.fitting import training
from gpytorch_compaware.utils import devices
from tests.inference.oracle import Aware, Stock, matern, observations, points, two_tasks
from tests.inference.shapes import Deep, Hadamard


@pytest.fixture
def minibatches(monkeypatch):
    monkeypatch.setattr(training, "EXACT_SIZE", 10)


def ard(**options):
    return kernels.ScaleKernel(kernels.MaternKernel(2.5, ard_num_dims=2, **options))


def exact_loss(model):
    inputs = model.train().train_inputs
    return -ExactMarginalLogLikelihood(model.likelihood, model)(model(*inputs), model.train_targets).mean()


def values(model):
    return torch.cat([parameter.detach().flatten() for parameter in model.parameters()])


@pytest.mark.parametrize("kind", [Aware, Stock])
def test_a_small_model_ends_at_a_maximum_of_the_exact_likelihood_with_its_priors(kind):
    model = kind(*observations(40), kernel=ard(lengthscale_prior=priors.GammaPrior(3.0, 6.0)))
    before = exact_loss(model).item()
    report = fit(model)
    assert not model.training and not model.likelihood.training
    assert (report.method, report.reason) == ("exact", "converged")
    loss = exact_loss(model)
    assert (report.initial_loss, report.loss) == pytest.approx((before, loss.item()))
    assert max(gradient.abs().max() for gradient in torch.autograd.grad(loss, list(model.parameters()))) < 2e-3


def test_minibatches_come_near_the_exact_maximum_on_unscaled_data_with_repeats_and_a_constant_column(monkeypatch):
    monkeypatch.setattr(training, "_BATCH", 48)
    x = points(300, 2)
    x = torch.cat([x, x[:40]])
    y = 5000 + 300 * (torch.sin(5 * x).sum(-1) + 0.1 * torch.randn(340))
    x = torch.column_stack([1e4 * x[:, 0] + 1e6, 1e-3 * x[:, 1], torch.ones(340)])
    exact = Aware(x, y, kernel=kernels.ScaleKernel(kernels.MaternKernel(2.5, ard_num_dims=3)))
    model, best = copy.deepcopy(exact), fit(exact).loss
    monkeypatch.setattr(training, "EXACT_SIZE", 10)
    assert fit(model).method == "neighbours"
    assert exact_loss(model) < best + 0.03
    assert [exact.likelihood.noise.item(), model.likelihood.noise.item()] == pytest.approx([30**2] * 2, rel=0.3)


def test_a_smooth_function_of_many_inputs_moves_on_to_blocks(minibatches, monkeypatch):
    """Six neighbours in five dimensions miss the curvature, and alone they lead to a far worse fit."""
    for name, value in {
        "_NEIGHBOURS": 6,
        "_BATCH": 24,
        "_TRIAL_POINTS": 24,
        "_BLOCK": 40,
        "_BLOCK_NEIGHBOURS": 80,
    }.items():
        monkeypatch.setattr(training, name, value)
    x = points(200, 5)
    model = Aware(x, torch.sin(3 * x).sum(-1) + 0.05 * torch.randn(200))
    without = copy.deepcopy(model)
    fit(model, max_steps=100)
    monkeypatch.setattr(training, "_SMOOTH_GAIN", torch.inf)
    fit(without, max_steps=100)
    assert exact_loss(model) < exact_loss(without) - 0.04


def test_a_period_is_found_to_a_small_part_of_a_cycle(minibatches, monkeypatch):
    monkeypatch.setattr(training, "_BATCH", 10)
    x = 20 * points(60, 1)
    model = Aware(x, torch.sin(2 * torch.pi * x[:, 0] / 0.7) + 0.05 * torch.randn(60), kernel=kernels.PeriodicKernel())
    fit(model, max_steps=30)
    assert model.covar_module.period_length.item() == pytest.approx(0.7, abs=5e-4)


def test_a_daily_cycle_over_months_of_hours_keeps_its_phase(monkeypatch):
    monkeypatch.setattr(training, "_BATCH", 32)
    monkeypatch.setattr(training, "_SPREAD", 200)
    hours = torch.arange(6000.0)
    y = torch.sin(2 * torch.pi * hours / 24) + hours / 5000 + 0.1 * torch.randn(6000)
    daily = kernels.PeriodicKernel().initialize(period_length=24.1)
    fit(Aware(hours, y, kernel=kernels.ScaleKernel(daily) + kernels.ScaleKernel(kernels.RBFKernel())))
    assert abs(2 * torch.pi * 6000 * (1 / daily.period_length - 1 / 24)) < 0.1  # rad, from first to last


def test_constraints_hold_and_frozen_parameters_stay():
    likelihood = likelihoods.GaussianLikelihood(
        noise_constraint=constraints.GreaterThan(0.2, transform=None, initial_value=0.5)
    )
    kernel = kernels.ScaleKernel(
        kernels.RBFKernel(lengthscale_constraint=constraints.Interval(2.0, 3.0)),
        outputscale_prior=priors.UniformPrior(0.5, 0.8),
    )
    model = Aware(*observations(40), likelihood, kernel)
    model.mean_module.raw_constant.requires_grad_(False)
    constant = model.mean_module.constant.clone()
    report = fit(model)
    assert report.loss < report.initial_loss and model.mean_module.constant == constant
    assert likelihood.noise >= 0.2 and 2 <= kernel.base_kernel.lengthscale < 2.01 and 0.79 < kernel.outputscale <= 0.8


def batch():
    x, y = observations(80)
    likelihood, mean = (kind(batch_shape=(2,)) for kind in (likelihoods.GaussianLikelihood, means.ConstantMean))
    return Aware(x, torch.stack([y, 10 * y]), likelihood, matern(batch_shape=(2,)), mean)


def multitask():
    x, y = observations(60)
    return two_tasks(x, torch.stack([y, 0.05 * torch.randn(60) - y], -1))


def hadamard():
    x, y = observations(80)
    return Hadamard(x, torch.randint(2, (80, 1)), y)


def sgpr():
    (x, y), likelihood = observations(80), likelihoods.GaussianLikelihood()
    return Aware(x, y, likelihood, kernels.InducingPointKernel(matern(), x[:20].clone(), likelihood))


@pytest.mark.parametrize("build", [batch, multitask, hadamard, sgpr, lambda: Deep(*observations(80), rescale=True)])
def test_any_model_gains_from_a_few_minibatches(build, minibatches):
    model = build()
    before = exact_loss(model).item()
    assert fit(model, max_steps=4).reason == "max_steps"
    assert exact_loss(model) < before - 0.3


def test_a_seed_repeats_the_fit_and_leaves_the_global_generator_alone(minibatches):
    first = Aware(*observations(200))
    second, other, state = copy.deepcopy(first), copy.deepcopy(first), torch.get_rng_state()
    fit(first, max_steps=3)
    assert torch.equal(torch.get_rng_state(), state)
    torch.manual_seed(5)
    with torch.no_grad(), torch.device("meta"):
        fit(second, max_steps=3)
    fit(other, max_steps=3, seed=1)
    assert torch.equal(values(first), values(second)) and not torch.equal(values(first), values(other))


def test_it_stops_at_the_deadline_with_what_it_has_and_shows_progress(minibatches, monkeypatch, capsys):
    model = Aware(*observations(200))
    start = values(model)
    assert fit(model, time_budget=0).reason == "time_budget"
    assert torch.equal(values(model), start) and not capsys.readouterr().err
    looks = itertools.count()
    monkeypatch.setattr(devices.Deadline, "remaining", lambda _: 10 - next(looks))
    report = fit(model, time_budget=1, progress=True)
    assert report.reason == "time_budget" and 0 < report.steps < 10 and report.loss < report.initial_loss
    assert f"loss {report.loss:9.4f}" in capsys.readouterr().err


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_an_interrupt_keeps_the_best_values_and_an_error_the_first(error):
    class Failing(Aware):
        calls = 0

        def forward(self, x):
            Failing.calls += 1
            if Failing.calls == 15:
                raise error
            return super().forward(x)

    model = Failing(*observations(40))
    start, before = values(model), exact_loss(model).item()
    with pytest.raises(error):
        fit(model)
    assert torch.equal(values(model), start) if error is RuntimeError else exact_loss(model) < before


def test_bad_data_are_named():
    x, y = observations(20)
    for model, message in [
        (Aware(x, y.where(y > y.median(), torch.nan)), "observation_nan_policy"),
        (Aware(x.where(x > 0.5, torch.inf), y), r"train_inputs\[\d+, \d\] is inf"),
        (Aware(x, y[:, None]), r"shape \(20, 1\)"),
        (Aware(None, None), "no training data"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(model)
    with pytest.raises(TypeError, match="one by one"):
        fit(gpytorch.models.IndependentModelList(Aware(x, y)))
    with pytest.warns(UserWarning, match="Standardise the targets"):
        fit(Aware(x, 1e-3 * y))
    with gpytorch.settings.observation_nan_policy("mask"):
        assert fit(Aware(x, y.where(y > y.median(), torch.nan))).reason == "converged"
