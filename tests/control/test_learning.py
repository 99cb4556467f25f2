import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

from compaware_control import (
    CalibratedBound,
    ControlAffineSystem,
    DynamicsPrior,
    DynamicsStream,
    FixedBound,
    RefutedBoundError,
    RKHSBound,
    Samples,
    simulate,
)
from gpytorch_compaware import ControlAffineKernel
from tests.control.plants import drift, input_matrix, plant, rbf

pytestmark = pytest.mark.filterwarnings("ignore:The prior is far")  # several priors here are wrong on purpose


def nominal():
    return ControlAffineSystem(drift, input_matrix, 2, 1)


def test_f_and_g_are_told_apart_and_known_outputs_stay_exact():
    system, states = plant(), torch.rand(50, 2) - 0.5
    found, truth = system.learned().predict(states), system.true.predict(states).mean
    torch.testing.assert_close(found.mean, truth, rtol=0, atol=0.005)
    assert (nominal().predict(states).mean - truth).abs().amax(0)[1].min() > 0.005
    assert torch.equal(found.mean[:, 0], truth[:, 0]) and not found.factors[:, 0].any()


@pytest.mark.parametrize("iterations", [0, 3, 20, 80])
def test_the_true_derivative_lies_in_the_cone_for_any_input(iterations):
    system, states, inputs = plant(), 3 * torch.randn(300, 2), 5 * torch.randn(300, 1)
    dynamics = system.learned(iterations)
    mean, std = dynamics.predict(states).at(inputs)
    assert ((system.true(states, inputs) - mean).abs() <= dynamics.beta * std + 1e-12).all()


def test_a_kernel_on_states_leaves_g_known_and_a_batch_serves_each_output():
    kernel, samples = RBFKernel(batch_shape=torch.Size([2])), plant().samples
    found = DynamicsPrior(nominal(), kernel, [0.01, 0.1], FixedBound()).condition(samples).predict(samples.states)
    assert torch.equal(found.mean[..., 1:], input_matrix(samples.states))
    assert not found.factors[..., 1:].any()
    assert (found.factors[:, 0, 0, 0, 0] < found.factors[:, 1, 0, 0, 0]).all()


def test_a_stream_of_full_rank_equals_the_batch_and_its_snapshots_stay_put():
    system, states = plant(count=20), torch.randn(5, 2)
    stream = DynamicsStream(system.prior, window=20, rank=20)
    halves = [
        Samples(*parts) for parts in zip(*(each.split(10) for each in vars(system.samples).values()), strict=True)
    ]
    early = stream.update(halves[0])
    before = early.predict(states).mean
    torch.testing.assert_close(stream.update(halves[1]).predict(states).mean, system.learned().predict(states).mean)
    assert torch.equal(early.predict(states).mean, before)


def test_a_stream_widens_a_calibrated_bound_when_the_noise_was_understated():
    stream = DynamicsStream(DynamicsPrior(nominal(), rbf(1e-4), 1e-4, CalibratedBound(), outputs=[1]), 30, 10)
    for _ in range(20):
        states, inputs = torch.randn(10, 2), torch.randn(10, 1)
        dynamics = stream.update(Samples(states, inputs, nominal()(states, inputs) + 0.1 * torch.randn(10, 2)))
    assert dynamics.bound_kind == "calibrated"
    assert 10 < dynamics.beta[1] < 30


def test_a_stream_that_forgets_redundant_samples_keeps_its_model_through_a_rest():
    system, rest = plant(count=20), Samples(torch.full((200, 2), 9.0), torch.zeros(200, 1), torch.zeros(200, 2))
    prior = DynamicsPrior(nominal(), system.prior.kernel, system.prior.noise, FixedBound(), outputs=[1])
    kept = DynamicsStream(prior, 25, forget="redundant").update(system.samples + rest)
    held = kept.posterior.inputs[:, :2]
    assert all((held == state).all(1).any() for state in system.samples.states)


def test_a_float32_system_gets_float32_from_a_batch_and_from_a_stream():
    system, states = plant(count=20, dtype=torch.float32), torch.randn(5, 2)
    expected = plant(count=20).learned().predict(states).mean.float()
    for dynamics in (system.learned(), DynamicsStream(system.prior, 20, 20).update(system.samples)):
        found = dynamics.predict(states.float())
        assert found.factors.dtype == dynamics.beta.dtype == torch.float32
        torch.testing.assert_close(found.mean, expected, rtol=0, atol=0.01)


def test_refuted_assumptions_stop_the_learning():
    with pytest.raises(RefutedBoundError):
        DynamicsPrior(nominal(), rbf(1.0), 1e-4, RKHSBound(0.01)).condition(plant().samples)


def test_simulation_matches_closed_forms_with_held_and_continuous_feedback():
    integrator = ControlAffineSystem(torch.zeros_like, lambda x: torch.ones_like(x)[..., None], 1, 1)
    held, smooth = (simulate(integrator, torch.neg, torch.ones(1, 1), step=0.1, steps=10, hold=hold) for hold in (1, 0))
    assert held[-1].item() == pytest.approx(0.9**10)
    assert smooth[-1].item() == pytest.approx(torch.e**-1, rel=1e-5)


def prior(kernel=None, noise=0.1, bound=FixedBound(), **options):  # noqa: B008
    return DynamicsPrior(nominal(), kernel or RBFKernel(), noise, bound, **options)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ControlAffineSystem(lambda x: drift(x).mT, input_matrix, 2, 1), r"drift must return shape \(11, 2\)"),
        (lambda: ControlAffineSystem(drift, drift, 2, 1), r"input_matrix must return shape \(11, 2, 1\)"),
        (lambda: ControlAffineSystem(lambda x: x @ torch.eye(3), input_matrix, 2, 1), "drift failed"),
        (lambda: ControlAffineSystem(lambda x: x / x.norm(), input_matrix, 2, 1), "depends on the other rows"),
        (lambda: ControlAffineSystem(lambda x: x.numpy(), input_matrix, 2, 1), "must return a torch.Tensor"),
        (lambda: ControlAffineSystem(lambda x: x.float(), input_matrix, 2, 1), "returned torch.float32"),
        (lambda: Samples(torch.ones(3, 2), torch.ones(3), torch.ones(3, 2)), "count × m"),
        (lambda: Samples(torch.ones(1, 2), torch.ones(1, 1), torch.ones(1, 2) / 0), "derivatives must be finite"),
        (lambda: prior(outputs=[2]), "indices from 0 to 1"),
        (lambda: prior(noise=0.0), "positive variance"),
        (lambda: prior(noise=[0.1] * 3), "2 outputs are learned"),
        (lambda: prior(bound=2.0), "FixedBound"),
        (lambda: prior(ScaleKernel(ControlAffineKernel(RBFKernel(), [RBFKernel()], 2))), "outermost"),
        (lambda: prior().condition(Samples(*torch.ones(3, 4, 2))), r"samples have \(2, 2\)"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        make()
