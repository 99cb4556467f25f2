"""`sample_time`, against closed forms and against the true plant integrated finely between samples."""

import pytest
import torch

from compaware_control import Barrier, ControlAffineSystem, InputSet, Lyapunov, SOCPController, Status, simulate
from tests.control.plants import actuated, lyapunov, plant, true_rate


def held(system, states, inputs, duration):
    return simulate(system, lambda _: inputs, states, step=duration / 40, steps=40)


def worst_excess(system, function, rate, states, inputs, duration):
    """Return the most that Ė + rate · E reaches while each input is held."""
    path = held(system, states, inputs, duration).flatten(0, 1)
    return (true_rate(system, function, path, inputs.repeat(41, 1)) + rate * function(path)).view(41, -1).amax(0)


@pytest.mark.parametrize("unit", [1.0, 1e-4, 1e4])
def test_an_integrator_gets_the_implicit_euler_rate_in_any_unit_of_the_input(unit):
    system = ControlAffineSystem(torch.zeros_like, lambda x: x.new_full((len(x), 1, 1), 1 / unit), 1, 1)
    controller = SOCPController(system, Barrier(lambda x: x[:, 0] - 1, 30.0), sample_time=0.1)
    decision = controller(torch.zeros(1), torch.tensor([100 * unit]))
    assert decision.satisfied and 0.95 * 7.5 < decision.input / unit <= 7.5  # 30 / (1 + 30 · 0.1)
    assert controller(torch.zeros(1), torch.tensor([7 * unit])).input == 7 * unit


@pytest.mark.parametrize("side", [1, -1], ids=["keep in", "keep out"])
@pytest.mark.parametrize("speed", [3.0, 100.0])
def test_a_curved_barrier_is_not_cut_between_samples(side, speed):
    def circle(x):
        return side * (x.square().sum(-1) - 1)

    system = actuated(n=2, drift=lambda x: 2 * x.flip(-1).sin())
    states = torch.nn.functional.normalize(torch.randn(30, 2)) * (1 - side * 0.1 * torch.rand(30, 1))
    reference, excess = speed * torch.randn(30, 2), {}
    for sample_time in (None, 0.1):
        decision = SOCPController(system, Barrier(circle, 15.0), sample_time=sample_time)(states, reference)
        assert decision.satisfied.all()
        excess[sample_time] = worst_excess(system, circle, 15.0, states, decision.input, 0.1)
    assert excess[None].max() > 0.1 and (excess[0.1] <= -decision.margin[:, 0] + 1e-9).all()
    assert excess[0.1][(decision.input != reference).any(-1)].median() > -0.1 * speed


@pytest.mark.parametrize("iterations", [3, 80])
def test_the_true_path_is_covered_though_it_strays_from_the_learned_one(iterations):
    def level(x):
        return x[:, 1] + 4 * (x[:, 0] - 1)

    system, states = plant(), 2 * torch.rand(40, 2) - 1
    barrier = Barrier(lambda x: x[:, 0] - 1, 4.0, relative_degree=2)
    decision = SOCPController(system.learned(iterations), barrier, sample_time=0.2)(states, torch.tensor([50.0]))
    excess = worst_excess(system.true, level, 4.0, states, decision.input, 0.2)
    assert decision.satisfied.all() and (excess <= 0).all()


def test_a_stiff_plant_is_integrated_in_more_steps():
    def lagged(x):
        return torch.stack([x[:, 1], -200 * x[:, 1]], -1)

    def level(x):
        return x[:, 1] + 10 * (x[:, 0] - 1)

    system = ControlAffineSystem(lagged, lambda x: torch.tensor([[0.0], [200.0]]).expand(len(x), 2, 1), 2, 1)
    barrier, state = Barrier(lambda x: x[:, 0] - 1, (10.0, 200.0), relative_degree=2), torch.zeros(1, 2)
    decision = SOCPController(system, barrier, sample_time=0.1)(state, torch.tensor([50.0]))
    assert decision.satisfied and -150 < worst_excess(system, level, 200.0, state, decision.input, 0.1) <= 0


def test_a_barrier_that_closes_in_is_followed_through_the_hold():
    barrier = Barrier(lambda x, t: x[:, 0] + 5 * t**2 - 1, 2.0, time_varying=True)
    decision = SOCPController(actuated(n=2), barrier, sample_time=0.2)(torch.zeros(2), time=0.0)
    assert decision.input[0].item() == pytest.approx(-0.4 / 1.4, rel=0.05)  # u + 10 T + 2 (u T + 5 T² − 1) = 0


def test_what_the_limits_cannot_hold_for_a_whole_period_is_infeasible_and_other_states_are_unaffected():
    system, limits = actuated(n=2, drift=torch.ones_like), InputSet.box([-0.5, -1], [0.5, 1])
    states = torch.tensor([[0.72, 0], [0.5, 0], [torch.nan, 0]])
    barrier = Barrier(lambda x: x[:, 0] - 1, 2.0)
    assert SOCPController(system, barrier, limits=limits)(states[0]).satisfied
    controller = SOCPController(system, barrier, limits=limits, sample_time=0.1)
    decision = controller(states)
    assert decision.status.tolist() == [Status.INFEASIBLE, Status.SATISFIED, Status.FAILED]
    assert decision.input[0].tolist() == [-0.5, 0] and decision.margin[0].item() == pytest.approx(-0.04)
    assert torch.equal(controller(states[1]).input, decision.input[1]) and controller(states[:0]).margin.shape == (0, 1)


def test_a_soft_certificate_is_enforced_at_the_sample_and_reported_over_the_hold():
    system, states = plant().prior.nominal, torch.randn(20, 2)
    goal = Lyapunov(lyapunov, 1.0, penalty=1e3)
    plain, sampled = (SOCPController(system, goal, sample_time=each)(states) for each in (None, 0.1))
    assert torch.equal(plain.input, sampled.input)
    excess = worst_excess(system, lyapunov, 1.0, states, sampled.input, 0.1)
    assert (excess <= -sampled.margin[:, 0] + 1e-9).all() and (excess[sampled.satisfied] <= 0).all()


def test_float32_is_followed():
    controller = SOCPController(actuated(n=2), Barrier(lambda x: x[:, 0] - 1, 30.0), sample_time=0.1).float()
    decision = controller(torch.zeros(2).float(), torch.tensor([100.0, 0.0]))
    assert decision.input.dtype == torch.float32 and decision.satisfied and 7 < decision.input[0] < 7.5001


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sample_time": 0}, "positive and finite"),
        ({"sample_time": float("nan")}, "positive and finite"),
        ({"sample_time": 0.1, "differentiable": True}, "No gradient"),
    ],
)
def test_bad_input_is_refused_with_its_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        SOCPController(actuated(n=2), Barrier(lambda x: x[:, 0]), **options)
