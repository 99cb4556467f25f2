import copy
import dataclasses
import warnings

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel
from scipy.optimize import minimize

from benchmarks.identification import PLANTS, log
from compaware_control import (
    Barrier,
    ControlAffineSystem,
    DynamicsPrior,
    FixedBound,
    RKHSBound,
    Samples,
    SOCPController,
    Verifier,
    learning,
)
from gpytorch_compaware import ControlAffineKernel
from tests.control.plants import DOMAIN, NOISE, lyapunov, plant, policy, rbf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def misses(dynamics, true):
    states, inputs = 3 * torch.rand(500, 2) - 1.5, 4 * torch.rand(500, 1) - 2
    mean, std = dynamics.predict(states.to(dynamics.beta)).at(inputs.to(dynamics.beta))
    return (true(states, inputs) - mean)[:, 1].abs(), (dynamics.beta * std)[:, 1]


@pytest.mark.parametrize(("seed", "dtype"), [(0, torch.float64), (1, torch.float64), (2, torch.float32)])
def test_a_fitted_bound_covers_the_truth_and_is_not_idle(seed, dtype):
    system = plant(seed, dtype=dtype)
    prior = DynamicsPrior.fit(system.prior.nominal, system.samples, outputs=[1])
    errors, bounds = misses(prior.condition(system.samples), system.true)
    assert (errors <= bounds).double().mean() > 0.98
    assert bounds.median() < misses(prior.condition(), system.true)[0].median() / 3
    assert dtype == torch.float32 or prior.basis.noise_std[0] == pytest.approx(NOISE / 3**0.5, rel=0.4)


def test_the_bias_of_difference_quotients_is_not_learned_as_a_certainty():
    system = dataclasses.replace(PLANTS["pendulum"], noise=(0.0, 0.0), interval=0.04)
    samples = Samples.from_trajectory(*log(system, 1, 200)[0])
    dynamics = DynamicsPrior.fit(system.nominal, samples, [1]).condition(samples)
    mean, std = dynamics.predict(samples.states).at(samples.inputs)
    errors, bounds = (system.true(samples.states, samples.inputs) - mean)[:, 1].abs(), (dynamics.beta * std)[:, 1]
    assert (errors <= bounds).double().mean() > 0.95 and bounds.median() < 0.1


def test_a_fit_is_the_same_in_any_units():
    system, x_unit, u_unit, t_unit, origin = plant(count=40), torch.tensor([1e3, 1e-4]), 1e5, 60.0, 273.0
    nominal, samples = system.prior.nominal, system.samples
    other = ControlAffineSystem(
        lambda x: nominal.drift((x - origin) / x_unit) * x_unit / t_unit,
        lambda x: nominal.input_matrix((x - origin) / x_unit) * x_unit[:, None] / (t_unit * u_unit),
        2,
        1,
    )
    moved = Samples(samples.states * x_unit + origin, samples.inputs * u_unit, samples.derivatives * x_unit / t_unit)
    first, second = (DynamicsPrior.fit(*each).condition(each[1]) for each in ((nominal, samples), (other, moved)))
    states, inputs = torch.randn(20, 2), torch.randn(20, 1)
    found = torch.stack(second.predict(states * x_unit + origin).at(inputs * u_unit)) * t_unit / x_unit
    torch.testing.assert_close(found, torch.stack(first.predict(states).at(inputs)), rtol=1e-3, atol=1e-6)
    torch.testing.assert_close(second.beta, first.beta, rtol=1e-3, atol=0)


def test_a_fit_is_never_called_a_guarantee():
    system = plant(count=40)
    prior = DynamicsPrior.fit(system.prior.nominal, system.samples, [1], learn_input_matrix=False)
    dynamics = prior.condition(system.samples)
    region = Verifier(prior.nominal, lyapunov, policy, DOMAIN, tolerance=0.1).estimate(dynamics, samples=200)
    assert "fixed beta" in str(region) and str(prior.basis).startswith("An estimate")
    assert not dynamics.predict(system.samples.states).factors[..., 1:].any()


def test_an_exact_nominal_model_fits_with_next_to_no_uncertainty():
    system = plant(count=30)
    nominal, states, inputs = system.prior.nominal, system.samples.states, system.samples.inputs
    samples = Samples(states, inputs, nominal(states, inputs))
    errors, bounds = misses(DynamicsPrior.fit(nominal, samples, [1]).condition(samples), nominal)
    assert errors.max() < 1e-9 < bounds.min() < bounds.max() < 1e-3


@pytest.mark.parametrize("law", [lambda x: 0 * x[:, :1], lambda x: 0 * x[:, :1] + 0.7, lambda x: -x[:, 1:], policy])
def test_inputs_that_do_not_excite_g_give_a_warning(law):
    system = plant(count=150)
    states = system.samples.states / 2
    samples = Samples(states, law(states), system.true(states, law(states)))
    with pytest.warns(UserWarning, match=r"inputs \[0\] do not excite g"):
        DynamicsPrior(system.prior.nominal, system.prior.kernel, 1e-4, FixedBound(), outputs=[1]).condition(samples)


def test_an_input_that_was_never_used_keeps_an_uncertain_gain():
    system = plant(count=40)
    states, inputs = system.samples.states, 0 * system.samples.inputs
    samples = Samples(states, inputs, system.true(states, inputs))
    with pytest.warns(UserWarning, match="do not excite g"):
        prior = DynamicsPrior.fit(system.prior.nominal, samples, [1])
    errors, bounds = misses(prior.condition(samples), system.true)
    assert (errors <= bounds).all() and prior.basis.unexcited == (0,)


@pytest.mark.parametrize(
    ("variance", "lengthscale", "noise", "fault"),
    [
        (0.1, 1.0, 1e-4, None),
        (1e-7, 1.0, 1e-6, "times as much as the kernel and the noise allow"),
        (1e6, 1.0, 1e-4, "where the kernel expects"),
        (0.1, 0.02, 1e-4, "lengthscale of state 0 is far below"),
        (0.1, 1e4, 1e-2, "every lengthscale is far above"),
    ],
)
def test_a_prior_far_from_the_scale_of_the_data_gives_a_warning(variance, lengthscale, noise, fault):
    system, kernel = plant(), ControlAffineKernel(rbf(variance, lengthscale), [rbf(variance / 5, lengthscale)], 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        DynamicsPrior(system.prior.nominal, kernel, noise, FixedBound(), outputs=[1]).condition(system.samples)
    assert [fault in str(each.message) for each in caught] == [True] * (fault is not None)


@pytest.mark.parametrize("seed", range(3))
def test_lower_bounds_stay_below_the_true_norm_and_noise(seed):
    system = plant(seed)
    truth, prior = system.prior.bound, system.prior
    assert 0.5 < prior.lower_bounds(system.samples, noise_norm=truth.noise_norm).norm[0] / truth.norm <= 1
    assert 0.5 < prior.lower_bounds(system.samples, norm=truth.norm).noise_norm[0] / truth.noise_norm <= 1
    assert prior.lower_bounds(system.samples, noise_norm=1e3).norm == (0,)


def test_a_lower_bound_is_the_optimum_that_a_general_solver_finds():
    system = plant(count=8)
    prior = DynamicsPrior(system.prior.nominal, MaternKernel(), 1e-2, RKHSBound(1.0), outputs=[1])
    rows, errors = prior.residuals(system.samples)
    root, found = np.linalg.cholesky(prior.kernel(rows, rows).numpy()), prior.lower_bounds(system.samples)
    fits = {"type": "ineq", "fun": lambda z: 1 - np.sum((root @ z - errors[0].numpy()) ** 2) / found.noise_norm[0] ** 2}
    least = minimize(lambda z: z @ z, np.linalg.solve(root, errors[0].numpy()), constraints=fits, tol=1e-12).fun ** 0.5
    assert found.norm[0] == pytest.approx(least, rel=1e-4)
    assert prior.lower_bounds(system.samples, norm=least).noise_norm == pytest.approx(found.noise_norm, rel=1e-2)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda s: DynamicsPrior.fit(s.prior.nominal, plant(count=9).samples), "Too few samples"),
        (lambda s: DynamicsPrior.fit(s.prior.nominal, s.samples, [2]), "indices from 0 to 1"),
        (lambda s: DynamicsPrior.fit(s.prior.nominal, s.samples, coverage=99), "between 0 and 1"),
        (lambda s: DynamicsPrior.fit(s.prior.nominal, s.samples.states), "must be Samples"),
        (lambda s: DynamicsPrior.fit(s.prior.nominal, Samples(*torch.ones(3, 20, 2))), r"samples have \(2, 2\)"),
        (lambda s: s.prior.lower_bounds(s.samples, norm=1, noise_norm=1), "not both"),
        (lambda s: s.prior.lower_bounds(s.samples, norm=-1), "not negative"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call(plant())


def swing(friction, delay=0, rows=6000):
    """Return a nominal pendulum, a noisy log of the true one at 500 Hz, and rows of the truth: [q, v, u, a]."""
    rng, q, v, truth = np.random.default_rng(0), 0.0, 0.0, []
    asked = rng.normal(0, 0.5, rows // 100).repeat(100)
    for u in np.r_[[asked[0]] * delay, asked][:rows]:
        truth.append((q, v, u, a := 9 * u - 33 * np.sin(q) - friction(v)))
        q, v = q + 0.002 * (v + 0.001 * a), v + 0.002 * (9 * u - 33 * np.sin(q + 0.001 * v) - friction(v + 0.001 * a))
    truth = np.array(truth)
    logged = 0.002 * np.arange(rows), truth[:, :2] + rng.normal(size=(rows, 2)) * [4e-4, 0.05], asked[:, None]
    return ControlAffineSystem.from_numpy(lambda x: ([x[1], -30 * np.sin(x[0])], [0, 10]), 2, 1), logged, truth[::10]


def test_dry_friction_that_the_fit_takes_for_noise_is_within_the_bound_of_every_controller():
    nominal, logged, truth = swing(lambda v: 2 * np.tanh(v / 0.1))
    samples = Samples.from_trajectory(*logged)
    prior = DynamicsPrior.fit(nominal, samples, [1])
    dynamics = prior.condition(samples)

    def coverage(dynamics):
        mean, std = dynamics.predict(truth[:, :2]).at(truth[:, 2:3])
        return (abs(mean[:, 1].numpy() - truth[:, 3]) <= (dynamics.beta * std)[:, 1].numpy()).mean()

    assert (
        coverage(dynamics) > 0.99 > 0.95 > coverage(dataclasses.replace(dynamics, bound=FixedBound(prior.basis.beta)))
    )
    assert prior.basis.floor[0] < 0.5 and prior.basis.delay == 0  # friction is 2
    controller = SOCPController(dynamics, Barrier(lambda x: x[:, 1] - 1))
    torch.testing.assert_close(controller.for_loop()([0.1, 0.9], [3.0]).input, controller([0.1, 0.9], [3.0]).input)


def test_noise_that_the_sensors_are_known_to_cause_does_not_widen_the_bound():
    system = plant(count=60)
    unknown, known = (DynamicsPrior.fit(system.prior.nominal, system.samples, [1], noise_std=s) for s in (0, NOISE))
    assert known.bound.floor == (0,) and unknown.bound.floor[0] > NOISE / 2


@pytest.mark.parametrize("delay", [5, 18])
def test_an_input_delay_is_found_and_reported(delay):
    nominal, logged, _ = swing(lambda v: 0.8 * v, delay, rows=4000)
    samples = copy.deepcopy(Samples.none(nominal) + Samples.from_trajectory(*logged))
    assert samples.delay == pytest.approx(0.002 * delay, abs=0.003)
    prior = DynamicsPrior.fit(nominal, samples, [1])
    assert "late" in str(prior.basis)
    assert prior.condition(samples).predict([[0.0, 0.0]]).mean[0, 1, 1] == pytest.approx(9, abs=0.6)


def test_a_long_log_is_thinned_without_losing_a_rare_place_or_the_validity_of_sigma(monkeypatch):
    monkeypatch.setattr(learning, "_MOST_SAMPLES", 230)
    nominal = ControlAffineSystem(torch.zeros_like, lambda x: torch.ones_like(x)[..., None], 1, 1)
    states = torch.cat([torch.tensor([[9.0], [-9.0]]), torch.rand(600, 1)])
    samples, probes = Samples(states, 0 * states, states.sin()), torch.linspace(-9, 9, 19)[:, None]
    prior = DynamicsPrior(nominal, MaternKernel(), 1e-2, FixedBound())
    thinned, exact = prior.condition_quietly(samples), prior.condition_quietly(samples, max_iterations=len(samples))
    variance, least = (each.posterior.predict(probes)[1][0] for each in (thinned, exact))
    assert (
        len(thinned.posterior.inputs) == 230 and (variance >= least - 1e-9).all() and (variance[[0, -1]] < 0.011).all()
    )
