"""What is called a proof, and what is not."""

import dataclasses
import math

import pytest
import torch
from gpytorch.kernels import LinearKernel
from torch.nn import functional

from benchmarks.random_expressions import study
from compaware_control import (
    ControlAffineSystem,
    DynamicsPrior,
    InputSet,
    Lyapunov,
    QPController,
    RKHSBound,
    Samples,
    SOCPController,
    SontagController,
    Verifier,
)
from tests.control.plants import actuated, square

LINE, SQUARE = ([-1], [1]), ([-1, -1], [1, 1])


def certify(drift, lyapunov, policy=torch.zeros_like, domain=LINE, inner_level=0.02, **options):
    system = actuated(drift, len(domain[0]))
    return Verifier(system, lyapunov, policy, domain, inner_level=inner_level, **options).certify()


def test_random_expressions_agree_with_finite_differences_and_simulation():
    counts, faults = study(range(8))
    assert not faults and counts["proved"] >= 4


def test_an_empty_region_is_no_proof():
    region = certify(lambda x: x, square)
    assert region.is_empty and not region.is_proof


@pytest.mark.parametrize(("second", "outer_level"), [(0.3, 0.0), (-0.3, 0.995)])
def test_a_part_of_v_that_autograd_misses_is_still_counted(second, outer_level):
    def lyapunov(x):  # ‖x‖², whose second entry autograd takes to be falling where it rises
        return x[:, 0] ** 2 - x[:, 1] ** 2 + 2 * x.detach()[:, 1] ** 2

    region = certify(lambda x: x * x.new_tensor([-1, second]), lyapunov, domain=SQUARE)
    assert region.outer_level == pytest.approx(outer_level, abs=0.005) and region.is_proof == (second < 0)


def test_a_narrow_well_far_from_the_origin_is_found():
    goal = torch.tensor([30.0, -0.4, 2.0])
    verifier = Verifier(
        actuated(lambda x: goal - x, 3),
        lambda x: 1 - (-1e4 * square(x - goal)).exp(),
        torch.zeros_like,
        (goal - 0.7, goal + 1.1),
        inner_level=0.05,
        max_level=0.5,
    )
    region = verifier.certify()
    assert verifier.bottom == pytest.approx(goal.numpy(), abs=1e-4)
    assert region.is_proof and region.outer_level == 0.5


@pytest.mark.parametrize(
    "lyapunov",
    [
        lambda x: functional.softplus(30 * x) + functional.softplus(-30 * x) - 1.38,
        lambda x: functional.elu(x) ** 2 + functional.leaky_relu(-x) ** 2,
        lambda x: x.clamp(0, math.inf) - x.clamp(-math.inf, 0),
    ],
)
def test_activations_and_open_clamps_in_v_give_proofs(lyapunov):
    region = certify(torch.neg, lambda x: lyapunov(x)[:, 0])
    assert region.is_proof and region.limit == "domain"
    assert region.outer_level == pytest.approx(0.995 * float(lyapunov(torch.tensor([-1.0, 1.0])).min()))


@pytest.mark.parametrize(
    "wrap", [lambda angle: (angle + math.pi) % math.tau - math.pi, lambda angle: torch.atan2(angle.sin(), angle.cos())]
)
def test_an_angle_may_wrap_outside_the_ring(wrap):
    """θ̇ = −sin(θ − 1) leads to 1 from anywhere but 1 ± π. At the edge, V = (2π − 4)²."""
    region = certify(lambda x: (1 - x).sin(), lambda x: square(wrap(x - 1)), domain=([-3], [5]))
    assert region.is_proof and region.outer_level == pytest.approx((math.tau - 4) ** 2, rel=0.01)


def test_a_ring_stops_where_v_jumps_up():
    """V falls on both sides of 0.5, but a state that passes it on its way in gains more than it had lost."""
    region = certify(torch.neg, lambda x: square(x) - 0.2 * (x[:, 0] / 2 + 0.75).floor())
    assert region.is_proof and 0.049 < region.outer_level < 0.05


def test_a_policy_that_is_undefined_on_a_sliver_limits_the_proof():
    region = certify(torch.neg, square, lambda x: 0.01 * ((x - 0.61234) ** 2 - 1e-12).sqrt())
    assert region.is_proof and 0.37 < region.outer_level < 0.61234**2


def test_an_arm_with_a_mass_matrix_is_proved():
    def mass(x):
        coupling = 0.3 * x[:, 1].cos()
        return torch.stack([2 + 2 * coupling, coupling, coupling, torch.ones_like(coupling)], -1).view(-1, 2, 2)

    region = certify(lambda x: -torch.linalg.solve(mass(x), x), square, domain=SQUARE)
    assert region.is_proof and region.limit == "domain"


def test_a_change_that_no_sample_sees_makes_a_verifier_out_of_date():
    height = torch.zeros(())
    verifier = Verifier(actuated(torch.neg), square, lambda x: height * (1 - 1e9 * (x - 0.6123).abs()).relu(), LINE)
    height += 5
    with pytest.raises(ValueError, match="the policy has changed"):
        verifier.certify()


def learned(nominal, slope=1.0, bound=RKHSBound):
    """The truth adds slope · x, whose norm is that slope."""
    kernel, x = LinearKernel(), torch.linspace(-1, 1, 10)[:, None]
    kernel.variance = 1.0
    return DynamicsPrior(nominal, kernel, 1e-4, bound(1.1)).condition(Samples(x, 0 * x, nominal.drift(x) + slope * x))


def test_a_model_that_is_not_what_the_bound_assumes_gives_an_estimate():
    class Saturating(ControlAffineSystem):
        def __call__(self, states, inputs):
            return super().__call__(states, inputs.clamp(-0.1, 0.1))

    class Halved(RKHSBound):
        def beta(self, posterior):
            return super().beta(posterior) / 2

    gain = torch.zeros(())
    nominal = actuated(lambda x: gain * (x - 0.5).relu())
    dynamics, halved = learned(nominal), learned(nominal, bound=Halved)
    other_data = dataclasses.replace(dynamics.posterior, targets=3 * dynamics.posterior.targets)

    def caveats(dynamics):
        region = Verifier(dynamics.nominal, square, lambda x: -2 * x, LINE, inner_level=0.02).certify(dynamics)
        return " ".join(region.caveats)

    assert not caveats(dynamics)
    assert "its own __call__" in caveats(Saturating(nominal.drift, nominal.input_matrix, 1, 1))
    assert "its own beta" in caveats(halved)
    assert "other data" in caveats(dataclasses.replace(dynamics, posterior=other_data))
    gain -= 5
    assert "nominal model has changed" in caveats(dynamics)


def controller_of(dynamics, lyapunov=square, kind=SOCPController, **options):
    limit = torch.full((dynamics.nominal.input_dim,), 3.0)
    return kind(dynamics, Lyapunov(lyapunov, 0.5), limits=InputSet.box(-limit, limit), **options)


def test_a_controller_is_proved_with_its_own_dynamics_and_no_others():
    nominal = actuated(torch.zeros_like)
    verifier = Verifier.of_controller(controller_of(learned(nominal)), LINE, inner_level=0.02)
    assert verifier.certify().is_proof and verifier.certify().bound == "rkhs"
    assert verifier.certify(learned(nominal)).is_proof
    for dynamics in (nominal, learned(nominal, 0.5)):
        assert "other dynamics" in verifier.certify(dynamics).caveats[0]
    baseline = Verifier.of_controller(controller_of(learned(nominal), kind=QPController), LINE, inner_level=0.02)
    assert "nominal model alone" in baseline.certify(learned(nominal)).caveats[0]


class Gentle(SOCPController):
    def decide(self, states, reference):
        found = super().decide(states, reference)
        return dataclasses.replace(found, input=found.input / 2)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda each: setattr(each, "__class__", Gentle), "its own decide"),
        (lambda each: setattr(each, "forward", lambda states: None), "its own forward"),
        (lambda each: each.register_forward_pre_hook(lambda _, states: (states[0] / 2,)), "hook"),
        (lambda each: setattr(each, "limits", InputSet.box([-0.1], [0.1])), "have changed"),
        (lambda each: each.certificates[0].rate.mul_(20), "have changed"),
        (lambda each: setattr(each, "sample_time", 0.1), "sample_time"),
    ],
)
def test_a_controller_that_runs_another_law_gets_an_estimate(change, reason):
    controller = controller_of(actuated(lambda x: x))
    verifier = Verifier.of_controller(controller, LINE, inner_level=0.02)
    change(controller)
    region = verifier.certify()
    assert not region.is_proof and reason in region.caveats[0]


@pytest.mark.parametrize(
    ("extra", "reason"),
    [
        (lambda x: x.abs(), "kink"),
        (lambda x: (x - 0.3).relu(), "kink"),
        (lambda x: (x - 0.6).relu().detach() ** 2, "autograd"),
        (lambda x: (x - 0.3).relu() ** 2, None),
        (lambda x: (x - 0.9).relu(), None),
    ],
)
def test_a_controller_is_proved_only_where_it_sees_the_one_true_gradient(extra, reason):
    controller = controller_of(actuated(lambda x: x, 2), lambda x: square(x) + extra(x[:, 0]))
    region = Verifier.of_controller(controller, SQUARE, inner_level=0.1, max_level=0.6).certify()
    assert region.outer_level == 0.6
    assert region.is_proof if reason is None else [reason in caveat for caveat in region.caveats] == [True]


def test_only_a_cone_controller_is_certified_by_feasibility():
    with pytest.raises(TypeError, match="not a SontagController"):
        Verifier.of_controller(SontagController(actuated(torch.neg), Lyapunov(square)), LINE)
