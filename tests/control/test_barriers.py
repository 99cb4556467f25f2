"""High-order, vector-valued, time-varying and parametrised barriers, against hand derivations and true plants."""

import pytest
import torch

from compaware_control import (
    Barrier,
    ControlAffineSystem,
    DynamicsPrior,
    FixedBound,
    Lyapunov,
    RKHSBound,
    Samples,
    SOCPController,
    SontagController,
    Status,
)
from compaware_control.certificates import barrier_gains
from tests.control.plants import lyapunov, plant, rbf, true_rate


def integrators(order):
    """A chain of integrators in the plane: positions first, then their derivatives."""
    matrix = torch.eye(2 * order)[:, -2:]
    return ControlAffineSystem(
        lambda x: torch.cat([x[:, 2:], 0 * x[:, :2]], -1), lambda x: matrix.expand(len(x), -1, -1), 2 * order, 2
    )


def wall(x):
    return x[:, 0] - 1


@pytest.mark.parametrize("rates", [(2.0, 3.0), (1.0, 2.0, 5.0)])
def test_a_wall_gives_the_exponential_barriers_row(rates):
    order = len(rates)
    states, controller = (
        torch.randn(5, 2 * order),
        SOCPController(integrators(order), Barrier(wall, rates, relative_degree=order)),
    )
    gains = torch.tensor({2: [6.0, 5.0], 3: [10.0, 17.0, 8.0]}[order])
    (constraint,) = controller.problem(states, torch.zeros(5, 2)).constraints
    torch.testing.assert_close(constraint.affine[:, 0], states[:, ::2] @ gains - gains[0])
    assert (constraint.affine[:, 1:] == torch.tensor([1.0, 0.0])).all()
    assert barrier_gains(rates) == pytest.approx([*gains.tolist(), 1])


def test_inside_is_false_for_a_safe_position_that_is_approached_too_fast():
    controller = SOCPController(integrators(2), Barrier(wall, 2.0, relative_degree=2))
    decision = controller(torch.tensor([[0.0, 0, 1.9, 0], [0.0, 0, 2.1, 0], [1.1, 0, -5, 0]]))
    assert decision.inside.tolist() == [True, False, False] and decision.satisfied.all()
    assert SOCPController(plant().prior.nominal, Lyapunov(lyapunov))(torch.ones(2)).inside is None


@pytest.mark.parametrize("iterations", [5, 80])
def test_a_second_order_barrier_holds_on_the_true_system(iterations):
    system, states = plant(), 2 * torch.rand(50, 2) - 1
    decision = SOCPController(system.learned(iterations), Barrier(wall, (2.0, 3.0), relative_degree=2))(
        states, 9 + 0 * states[:, :1]
    )
    excess = system.true(states, decision.input)[:, 1] + 5 * states[:, 1] + 6 * wall(states)
    assert decision.satisfied.all() and (excess <= 1e-9).all()
    assert iterations == 5 or excess.median() > -0.2


def test_a_barrier_whose_first_derivative_is_learned_allows_for_that_error_too():
    """A current carries the position along, which the nominal model does not know. Its RKHS norm is 0.8."""
    nominal = ControlAffineSystem(
        lambda x: x.flip(-1) * torch.tensor([1.0, 0]), plant().prior.nominal.input_matrix, 2, 1
    )

    def true(x, u):
        return nominal(x, u) + torch.tensor([0.8, 0]) * torch.exp(
            -0.5 * (x - torch.tensor([1.0, 0])).square().sum(-1, True)
        )

    x, u = 3 * torch.rand(25, 2) - 1.5, torch.zeros(25, 1)
    prior = DynamicsPrior(nominal, rbf(1.0), 1e-4, RKHSBound(1.0), outputs=[0])
    dynamics = prior.condition(Samples(x, u, true(x, u)), max_iterations=10)
    controller = SOCPController(dynamics, Barrier(wall, (2.0, 3.0), relative_degree=2))

    def level(x):
        mean, std = dynamics.predict(x).at(torch.zeros(1))
        return mean[:, 0] + dynamics.beta[0] * std[:, 0] + 2 * wall(x)

    states = 2 * torch.rand(60, 2) - 1
    decision = controller(states, torch.tensor([9.0]))
    held = decision.satisfied
    assert held.sum() > 50 and torch.equal(decision.inside, level(states) <= 0)
    assert (true(states, decision.input)[:, 0] + 2 * wall(states) <= level(states)).all()
    assert (true_rate(true, level, states, decision.input) + 3 * level(states) <= 1e-9)[held].all()


def test_a_gradient_that_vanishes_at_one_state_does_not_hide_a_learned_output():
    dynamics = DynamicsPrior(plant().prior.nominal, rbf(0.1), 1e-4, FixedBound()).condition()
    controller = SOCPController(dynamics, Barrier(lambda x: x[:, 0] ** 2 - 1, relative_degree=2))
    (constraint,) = controller.problem(torch.tensor([[0.0, 0.1], [1e-9, 0.1]]), torch.zeros(2, 1)).constraints
    torch.testing.assert_close(*constraint.margin(torch.zeros(1)))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("penalty", [None, 3.0])
def test_several_values_act_as_several_barriers(degree, penalty):
    centres, options = torch.randn(3, 2), {"relative_degree": degree, "penalty": penalty}

    def discs(x):
        return 0.2 - (x[:, None, :2] - centres).square().sum(-1)

    system, states, reference = integrators(degree), torch.randn(2, 9, 2 * degree), 3 * torch.randn(2)
    together = SOCPController(system, Barrier(discs, **options))(states, reference)
    apart = SOCPController(system, *(Barrier(lambda x, i=i: discs(x)[:, i], **options) for i in range(3)))(
        states, reference
    )
    assert together.margin.shape == (2, 9, 3) and (together.input != reference).any()
    torch.testing.assert_close(vars(together) | {"bound": 0, "sigma": 0}, vars(apart) | {"bound": 0, "sigma": 0})


def test_a_wall_that_moves_adds_its_velocity_and_acceleration():
    barrier = Barrier(lambda x, t: x[:, 0] - t.sin(), (2.0, 3.0), relative_degree=2, time_varying=True)
    x, t = torch.randn(6, 4), torch.rand(6)
    decision = SOCPController(integrators(2), barrier)(x, torch.tensor([99.0, 1.0]), time=t)
    torch.testing.assert_close(decision.input[:, 0], -t.sin() - 5 * (x[:, 2] - t.cos()) - 6 * (x[:, 0] - t.sin()))


@pytest.mark.parametrize("kind", [SOCPController, SontagController])
def test_an_obstacle_given_with_its_velocity_is_one_that_moves_in_time(kind):
    start, velocity, states = torch.tensor([1.0, 0.5]), torch.tensor([-2.0, 0.3]), torch.randn(8, 4)

    def disc(x, centre):
        return 0.2 - (x[:, :2] - centre).square().sum(-1)

    given = kind(integrators(2), Barrier(disc, relative_degree=2, parameters=[0, 0]))
    timed = kind(
        integrators(2),
        Barrier(lambda x, t: disc(x, start + t[:, None] * velocity), relative_degree=2, time_varying=True),
    )
    expected = timed(states, time=0.5).input
    torch.testing.assert_close(given(states, parameters=start + velocity / 2, parameter_rates=velocity).input, expected)
    assert not given(states, parameters=start + velocity / 2).input.allclose(expected)


def test_gradients_reach_the_rates_and_the_parameters_of_a_high_order_barrier():
    rates = torch.nn.Parameter(torch.tensor([1.0, 2.0]))
    barrier = Barrier(lambda x, limit: x[:, 0] ** 3 - limit, rates, relative_degree=2, parameters=1.0)
    controller = SontagController(plant().learned(10), barrier)
    arguments = torch.tensor([[0.8, 0.5]]).requires_grad_(), torch.tensor(0.7).requires_grad_(), rates
    assert torch.autograd.gradcheck(lambda x, limit, _: controller(x, parameters=limit).input, arguments)


def test_sontags_cap_never_passes_a_broken_hard_barrier_off_as_relaxed():
    decision = SontagController(integrators(1), Barrier(wall), max_gain=0.1)(torch.zeros(2), torch.tensor([9.0, 0.0]))
    assert decision.margin < 0 and decision.status == Status.INFEASIBLE


def test_a_checkpoint_is_refused_by_a_barrier_of_another_degree():
    state = SOCPController(integrators(2), Barrier(wall, relative_degree=2)).state_dict()
    with pytest.raises(ValueError, match="of degree 2"):
        SOCPController(integrators(2), Barrier(lambda x: x[:, 2])).load_state_dict(state)


def moving(shape=(2,)):
    return Barrier(lambda x, t, p: x[:, 0] - t - p[:, 0], time_varying=True, parameters=torch.zeros(shape))


def learned_everywhere(order):
    return DynamicsPrior(integrators(order), rbf(0.1), 1e-4, FixedBound()).condition()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Barrier(wall, relative_degree=0), "positive integer"),
        (lambda: Barrier(wall, relative_degree=1.5), "positive integer"),
        (lambda: Barrier(wall, (1.0, 2.0, 3.0), relative_degree=2), "one for each of 2"),
        (lambda: Barrier(wall, (1.0, -2.0), relative_degree=2), "not negative"),
        (lambda: SOCPController(integrators(2), Barrier(lambda x: x[:, 1:3], relative_degree=2)), r"values \[1\]"),
        (lambda: SOCPController(learned_everywhere(3), Barrier(wall, relative_degree=3)), "learned outputs"),
        (lambda: SOCPController(integrators(1), Barrier(lambda x: x[:, :, None])), "must return shape"),
        (lambda: SOCPController(integrators(1), Barrier(wall, time_varying=True)), "1 positional argument"),
        (lambda: SontagController(integrators(1), Barrier(lambda x: x - 1)), "takes one constraint"),
        (lambda: SOCPController(integrators(1), moving(), moving((3,))), "the same parameters"),
        (lambda: SOCPController(integrators(1), moving())(torch.ones(2), parameters=[0, 0]), "needs `time=`"),
        (lambda: SOCPController(integrators(1), moving())(torch.ones(2), time=0), "needs `parameters=`"),
        (lambda: SOCPController(integrators(1), moving())(torch.ones(2), time=0, parameters=[0]), r"shape \(2,\)"),
        (lambda: SOCPController(integrators(1), Barrier(wall))(torch.ones(2), parameters=[0]), "no barrier was built"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
