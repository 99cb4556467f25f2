import copy
import importlib.util
import io
import pickle
from pathlib import Path

import pytest
import torch
from gpytorch.kernels import LinearKernel, RBFKernel

from compaware_control import (
    Barrier,
    ControlAffineSystem,
    DynamicsPrior,
    FixedBound,
    InputSet,
    Lyapunov,
    Passivity,
    QPController,
    SOCPController,
    SontagController,
    Status,
    simulate,
)
from tests.control.plants import drift, input_matrix, lyapunov, plant, rbf, speed_limit, true_rate

needs_layer = pytest.mark.skipif(importlib.util.find_spec("cvxpylayers") is None, reason="needs Python 3.11")


def differentiable(*arguments, **options):
    return SOCPController(*arguments, differentiable=True, **options)


KINDS = [SOCPController, SontagController, pytest.param(differentiable, marks=needs_layer)]


def closed_loop(system, controller, start, reference=lambda x: None, steps=150):
    def act(states):
        decision = controller(states, reference(states))
        assert (decision.status <= Status.RELAXED).all()
        return decision.input

    return simulate(system.true, act, torch.tensor(start), step=0.02, steps=steps)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("iterations", [8, 80])
def test_a_satisfied_state_has_the_decrease_on_the_true_system(kind, iterations):
    system, states = plant(), 2 * torch.rand(60, 2) - 1
    decision = kind(system.learned(iterations), Lyapunov(lyapunov, 0.5))(states)
    excess = true_rate(system.true, lyapunov, states, decision.input) + 0.5 * lyapunov(states)
    assert decision.satisfied.sum() > 40 and (decision.bound, decision.sigma) == ("rkhs", "combined")
    assert (excess <= -decision.margin[:, 0] + 1e-9).all()
    assert (excess[decision.satisfied] <= 1e-6).all()
    assert (decision.margin[~decision.satisfied] < 0).all()


def test_the_nominal_qp_is_the_min_norm_law_and_misses_the_true_decrease():
    system, states = plant(), 2 * torch.rand(60, 2) - 1
    decision = QPController(system.learned(), Lyapunov(lyapunov, 0.5))(states)
    a = true_rate(system.prior.nominal, lyapunov, states, torch.zeros(60, 1)) + 0.5 * lyapunov(states)
    torch.testing.assert_close(decision.input[:, 0], -a.relu() / states.sum(-1), rtol=1e-6, atol=1e-7)
    assert decision.bound is None
    assert (true_rate(system.true, lyapunov, states, decision.input) + 0.5 * lyapunov(states)).max() > 0.01


@pytest.mark.parametrize("kind", KINDS)
def test_the_law_is_as_accurate_at_states_of_1e_minus_8(kind):
    prior = DynamicsPrior(plant().prior.nominal, rbf(0.01) * LinearKernel(), 0.1, FixedBound(), outputs=[1])
    controller, states = kind(prior.condition(plant().samples), Lyapunov(lyapunov, 0.5)), torch.randn(10, 2)
    small, tiny, origin = (controller(size * states) for size in (1e-6, 1e-8, 0.0))
    assert tiny.input.any() and tiny.satisfied.all() and origin.satisfied.all() and not origin.input.any()
    torch.testing.assert_close(tiny.input / 1e-8, small.input / 1e-6, rtol=1e-4, atol=1e-4)


def test_weights_share_the_effort_between_inputs():
    system = ControlAffineSystem(lambda x: x, lambda x: x.new_ones(len(x), 1, 2), 1, 2)
    decision = SOCPController(system, Lyapunov(lambda x: x[:, 0] ** 2, 2.0), weight=[1, 3])(torch.ones(1))
    torch.testing.assert_close(decision.input, torch.tensor([-1.5, -0.5]))


def test_a_safety_filter_keeps_the_true_system_safe_and_leaves_a_safe_reference_alone():
    system = plant()
    controller = SOCPController(system.learned(30), Barrier(speed_limit, 5.0, shape=torch.tanh))
    speeds = closed_loop(system, controller, [[-0.5, 0.0]], lambda x: torch.tensor([2.0]))[..., 1]
    assert 0.4 < speeds.max() <= 0.5
    assert controller(torch.zeros(2), torch.tensor([2.0])).input == 2


def test_lyapunov_and_barrier_together_reach_the_goal_safely():
    system = plant()
    goal, limits = Lyapunov(lyapunov, 1.5, penalty=1e3), InputSet.box([-4], [4])
    free = closed_loop(system, SOCPController(system.learned(), goal, limits=limits), [[1.2, -0.4]], steps=60)
    both = SOCPController(system.learned(), goal, Barrier(speed_limit, 5.0), limits=limits)
    safe = closed_loop(system, both, [[1.2, -0.4]], steps=250)
    assert safe[..., 1].abs().max() <= 0.5 < free[..., 1].abs().max()
    assert lyapunov(safe[-1]) < 0.02 * lyapunov(safe[0])


@pytest.mark.parametrize("port", ["input", "reference"])
def test_passivity_holds_on_the_true_system(port):
    system, states, reference = plant(), 2 * torch.rand(60, 2) - 1, torch.randn(60, 1)
    decision = SOCPController(system.learned(), Passivity(lyapunov, lambda x: x[:, 1:], port=port))(states, reference)
    supplied = (decision.input if port == "input" else reference)[:, 0] * states[:, 1]
    stored = true_rate(system.true, lyapunov, states, decision.input)
    assert decision.satisfied.sum() > 50 and (decision.input != reference).any()
    assert (stored <= supplied + 1e-6)[decision.satisfied].all()


def test_sontag_says_when_its_cap_or_a_lack_of_authority_breaks_the_certificate():
    system = ControlAffineSystem(lambda x: x, lambda x: (x - 1)[..., None], 1, 1)
    controller = SontagController(system, Lyapunov(lambda x: x[:, 0] ** 2), max_gain=3.0)
    statuses = controller(torch.tensor([[3.0], [1.1], [1.0], [torch.nan]])).status
    assert statuses.tolist() == [Status.SATISFIED, Status.RELAXED, Status.INFEASIBLE, Status.FAILED]


@pytest.mark.parametrize("kind", KINDS)
def test_a_state_that_is_not_finite_fails_alone(kind):
    decision = kind(plant().learned(), Lyapunov(lyapunov))(torch.tensor([[0.5, 0.5], [torch.nan, 0.0]]))
    assert decision.status.tolist() == [Status.SATISFIED, Status.FAILED]


@pytest.mark.parametrize("kind", KINDS[1:])
def test_gradients_reach_the_states_the_reference_and_a_parameter(kind):
    rate = torch.nn.Parameter(torch.tensor(0.8))
    controller = kind(plant().learned(20), Lyapunov(lyapunov, rate))
    states, reference = torch.tensor([[0.6, 0.2], [-0.3, -0.5]]).requires_grad_(), torch.zeros(2, 1).requires_grad_()
    assert list(controller.parameters()) == [rate] and controller(states).input.all()
    inputs = lambda x, u, _: controller(x, u).input  # noqa: E731
    assert torch.autograd.gradcheck(inputs, (states, reference, rate), eps=1e-4, atol=1e-4, nondet_tol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_a_used_controller_survives_copies_and_checkpoints(kind):
    """cvxpylayers issue 150."""
    system, states = plant(), torch.rand(4, 2)
    controller = kind(system.learned(20), Lyapunov(lyapunov, 0.7))
    expected = controller(states).input
    file = io.BytesIO()
    torch.save(controller.state_dict(), file)
    blank = plant(seed=1, count=5)
    blank.prior.kernel.drift.variance.mul_(3)
    restored = kind(blank.learned(), Lyapunov(lyapunov, 2.0))
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for twin in (copy.deepcopy(controller), pickle.loads(pickle.dumps(controller)), restored):
        torch.testing.assert_close(twin(states).input, expected)


@pytest.mark.parametrize("columns", [[1], [1, 0]])
def test_a_kernel_on_some_columns_survives_a_checkpoint(columns):
    system, states, file = plant(), torch.rand(4, 2), io.BytesIO()
    prior = DynamicsPrior(system.prior.nominal, RBFKernel(active_dims=columns), 0.1, FixedBound(), outputs=[1])
    trained, blank = (
        SOCPController(prior.condition(system.samples, max_iterations=i), Lyapunov(lyapunov)) for i in (9, 0)
    )
    torch.save(trained.state_dict(), file)
    blank.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    torch.testing.assert_close(blank(states).input, trained(states).input)


def test_a_checkpoint_of_the_first_format_gives_the_inputs_that_it_gave():
    stored = torch.load(Path(__file__).parents[1] / "fixtures" / "controller_v1.pt", weights_only=True)
    controller = SOCPController(plant(seed=1, count=5).learned(), Lyapunov(lyapunov, 2.0))
    controller.load_state_dict(stored["state_dict"])
    torch.testing.assert_close(controller(stored["states"]).input, stored["inputs"], atol=1e-6, rtol=1e-5)


def test_a_checkpoint_is_refused_by_other_certificates():
    dynamics, barrier = plant().prior.condition(), Barrier(lambda x: x[:, 1] - 1, 3.0)
    state = SOCPController(dynamics, Lyapunov(lyapunov, 0.5), barrier).state_dict()
    for others in [(barrier, Lyapunov(lyapunov)), (Lyapunov(lyapunov, penalty=1.0), barrier)]:
        with pytest.raises(ValueError, match="in that order"):
            SOCPController(dynamics, *others).load_state_dict(state)
    assert barrier.rate == 3


def test_a_barrier_on_a_position_alone_draws_a_warning():
    with pytest.warns(UserWarning, match="first derivative"):
        SOCPController(plant().learned(), Barrier(lambda x: x[:, 0] - 1))


def test_a_checkpoint_from_a_newer_version_or_another_model_is_refused():
    system = plant()
    controller = SOCPController(system.learned(), Lyapunov(lyapunov))
    other = DynamicsPrior(system.prior.nominal, rbf(1.0), 0.1, FixedBound(), outputs=[1]).condition(system.samples)
    with pytest.raises(ValueError, match="another structure"):
        SOCPController(other, Lyapunov(lyapunov)).load_state_dict(controller.state_dict())
    state = controller.state_dict()
    state["_extra_state"]["format_version"] = 2
    with pytest.raises(ValueError, match="format 2"):
        controller.load_state_dict(state)


@pytest.mark.parametrize("kind", KINDS)
def test_float32_is_followed_and_nothing_lands_on_the_default_device(kind):
    system, states = plant(), torch.rand(6, 2)
    limits = {} if kind is SontagController else {"weight": [2.0], "limits": InputSet.box([-9], [9])}
    expected = kind(system.learned(), Lyapunov(lyapunov), **limits)(states)
    with torch.device("meta"):
        found = kind(system.learned(), Lyapunov(lyapunov), **limits).float()(states.float())
    assert found.input.dtype == torch.float32 and torch.equal(found.status, expected.status)
    torch.testing.assert_close(found.input.double(), expected.input, rtol=0.05, atol=0.02)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_a_control_loop_builds_no_graph_and_may_run_in_inference_mode(kind):
    controller, state = kind(plant().learned(), Lyapunov(lyapunov)), torch.rand(2)
    with torch.inference_mode():
        inferred = controller(state.clone()).input
    assert torch.equal(inferred, controller(state).input) and not controller(state).input.requires_grad


def controller(*certificates, **options):
    return SOCPController(ControlAffineSystem(drift, input_matrix, 2, 1), *certificates, **options)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: controller(lyapunov), "at least one certificate"),
        (lambda: controller(Lyapunov(lambda x: x.square())), r"Lyapunov function must return shape \(11,\)"),
        (lambda: controller(Lyapunov(lambda x: -lyapunov(x))), "must not be negative"),
        (lambda: controller(Barrier(lambda x: lyapunov(x.detach()))), "differentiable torch operations"),
        (lambda: controller(Barrier(speed_limit, shape=torch.neg)), "rise through zero"),
        (lambda: controller(Passivity(lyapunov, drift)), "output must return shape"),
        (lambda: Lyapunov(lyapunov, rate=-1.0), "rate"),
        (lambda: Lyapunov(lyapunov, penalty=0.0), "penalty"),
        (lambda: controller(Lyapunov(lyapunov), weight=[-1.0]), "positive definite"),
        (lambda: controller(Lyapunov(lyapunov), limits=InputSet.box([0, 0], [1, 1])), "limits are on 2 inputs"),
        (lambda: controller(Lyapunov(lyapunov), limits=(-1, 1)), "InputSet.box"),
        (lambda: controller(Lyapunov(lyapunov))("upright"), "array of numbers"),
        (lambda: controller(Lyapunov(lyapunov))(torch.ones(3)), r"\.\.\. × 2"),
        (lambda: controller(Lyapunov(lyapunov))(torch.ones(2).float()), "must be torch.float64"),
        (lambda: controller(Lyapunov(lyapunov))(torch.ones(3, 2), torch.ones(3)), "reference must have shape"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        make()
