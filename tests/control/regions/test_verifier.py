import dataclasses
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import torch
from gpytorch.kernels import PiecewisePolynomialKernel

from compaware_control import (
    Barrier,
    ControlAffineSystem,
    DynamicsPrior,
    FixedBound,
    InputSet,
    Lyapunov,
    SOCPController,
    Verifier,
)
from tests.control.plants import DOMAIN, actuated, lyapunov, plant, policy, square, true_rate
from tests.scripts import fork_server


def ring_states(region, count=4000):
    states = 3 * torch.rand(count, 2) - 1.5
    levels = torch.linspace(region.inner_level, region.outer_level, 20).repeat(count // 20)
    return states * (levels / lyapunov(states)).sqrt()[:, None]


@pytest.fixture(scope="module")
def system():
    return plant()


@pytest.fixture(scope="module")
def verifier(system):
    return Verifier(system.prior.nominal, lyapunov, policy, DOMAIN, tolerance=0.02)


def test_both_levels_of_a_closed_form_are_found_to_within_the_tolerance():
    """V̇ = 2 x² (x² − 0.04)(x² − 0.49), with the input."""
    region = Verifier(actuated(lambda x: x**5 - 0.53 * x**3), square, lambda x: 0.0196 * x, ([-1], [1])).certify()
    assert 0.04 < region.inner_level < 0.04 * 1.006 and 0.49 * 0.994 < region.outer_level < 0.49
    assert region.is_proof and region.limit == "decrease"
    assert region.limiting_state.abs().item() == pytest.approx(0.7, abs=0.01)


@pytest.mark.parametrize("where", ["drift", "policy"])
def test_a_spike_that_sampling_misses_limits_the_proof(where):
    def spike(x):
        return 5 * (1 - 1e6 * (x - 0.61234).abs()).relu()

    drift, control = (spike, torch.neg) if where == "drift" else (torch.neg, spike)
    verifier = Verifier(actuated(drift), square, control, ([-1], [1]), inner_level=0.01)
    assert verifier.estimate(samples=2000).outer_level > 0.9
    assert 0.37 < verifier.certify().outer_level < 0.61234**2


def test_the_region_stays_inside_the_domain():
    stable = ControlAffineSystem(torch.neg, lambda x: x[..., None], 3, 1)
    region = Verifier(stable, square, lambda x: 0 * x[:, :1], ([-1, -1, -0.5], [1, 1, 1]), inner_level=0.01).certify()
    assert 0.248 < region.outer_level < 0.25 and region.limit == "domain"


def test_an_unstable_system_has_no_region():
    region = Verifier(actuated(lambda x: 2 * x), square, torch.neg, ([-1], [1])).certify()
    assert region.is_empty and "no region" in str(region)


@pytest.mark.parametrize("sigma", ["combined", "split"])
def test_v_truly_falls_on_a_proved_ring_which_grows_with_the_budget(system, verifier, sigma):
    regions = [verifier.certify(dataclasses.replace(system.learned(budget), sigma=sigma)) for budget in (25, 80)]
    for region in regions:
        states = ring_states(region)
        assert region.is_proof and not region.is_empty and (region.bound, region.sigma) == ("rkhs", sigma)
        assert true_rate(system.true, lyapunov, states, policy(states)).max() < 0
    assert regions[1].inner_level < regions[0].inner_level < regions[0].outer_level < regions[1].outer_level


@pytest.mark.parametrize("bound", ["rkhs", "fixed"])
@pytest.mark.parametrize("law", [policy, InputSet.box([-1], [1])])
@torch.no_grad()
def test_the_bound_over_a_cell_covers_every_state_in_it(system, bound, law):
    dynamics = system.learned(10)
    dynamics = dynamics if bound == "rkhs" else dataclasses.replace(dynamics, bound=FixedBound(1.0), sigma="split")
    decrease = Verifier(system.prior.nominal, lyapunov, law, DOMAIN, rate=0.3).checker(dynamics).decrease
    centres, halves = 3 * torch.rand(300, 2) - 1.5, 0.1 * torch.rand(300, 2)
    _, throughout = decrease.over(centres, halves)
    for offsets in torch.randn(5, 300, 2).clamp(-1, 1):
        states = centres + halves * offsets
        if bound == "rkhs" and law is policy:
            covered = true_rate(system.true, lyapunov, states, policy(states)) + 0.3 * lyapunov(states)
        else:
            covered = decrease.at(states)
        assert (covered <= throughout).all()


def test_the_three_terms_add_up_to_a_bound_that_fails_at_the_limiting_state(system, verifier):
    dynamics = system.learned(25)
    region = verifier.certify(dynamics)
    state, terms = region.limiting_state[None], region.terms
    mean, std = dynamics.predict(state).at(policy(state))
    gradient = torch.func.grad(lambda x: lyapunov(x).sum())(state)
    assert terms.mean == pytest.approx(float((gradient * mean).sum()))
    assert terms.mathematical + terms.computational == pytest.approx(
        float((gradient.abs() * dynamics.beta * std).sum())
    )
    assert min(terms.mathematical, terms.computational) > 0 and sum(dataclasses.astuple(terms)) >= 0


def test_the_cone_problem_is_feasible_on_its_ring_and_not_just_beyond(system):
    controller = SOCPController(system.learned(), Lyapunov(lyapunov, 0.2), limits=InputSet.box([-1], [1]))
    region = Verifier.of_controller(controller, DOMAIN, tolerance=0.05, inner_level=0.05).certify(controller.dynamics)
    assert region.is_proof and region.limit == "decrease" and not region.is_empty
    assert controller(ring_states(region, 400)).satisfied.all()
    assert not controller(1.01 * region.limiting_state).satisfied


def test_each_weak_link_turns_the_proof_into_an_estimate(system, verifier):
    nominal, dynamics = system.prior.nominal, system.learned()
    opaque = DynamicsPrior(
        nominal, PiecewisePolynomialKernel(), 1.0, dataclasses.replace(dynamics.bound, norm=9), outputs=[1]
    )
    coarse = dataclasses.replace(dynamics.posterior.belief, root=dynamics.posterior.belief.root.half().double())
    rounded = dataclasses.replace(dynamics.posterior, belief=coarse)
    single, quick = dynamics.to("cpu", torch.float32), {"inner_level": 0.2, "max_level": 0.25}

    def certify(lyapunov, policy, dynamics=dynamics):
        return Verifier(dynamics.nominal, lyapunov, policy, DOMAIN, **quick).certify(dynamics)

    regions = {
        "sampled states": verifier.estimate(dynamics, samples=500),
        "fixed beta": verifier.certify(dataclasses.replace(dynamics, bound=FixedBound())),
        "agnostic": verifier.certify(dataclasses.replace(dynamics, sigma="agnostic")),
        "kernel": verifier.certify(opaque.condition(system.samples)),
        "not accurate": verifier.certify(dataclasses.replace(dynamics, posterior=rounded)),
        "float32": certify(lyapunov, policy, single),
        "the policy was sampled": certify(lyapunov, lambda x: torch.from_numpy(policy(x).numpy())),
        "may jump": certify(lambda x: lyapunov(x) + torch.where(x[:, 0] > 1.4, 1.0, 0.0), policy),
    }
    for reason, region in regions.items():
        assert not region.is_proof and len(region.caveats) == 1 and reason in str(region)
    assert regions["float32"].outer_level == regions["the policy was sampled"].outer_level == 0.25


def test_running_out_of_evaluations_shrinks_the_region_and_says_so(system, verifier):
    hurried = Verifier(system.prior.nominal, lyapunov, policy, DOMAIN, max_evaluations=300).certify(system.learned())
    assert hurried.limit == "max_evaluations"
    assert hurried.outer_level < verifier.certify(system.learned()).outer_level


def dask_executor():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=2, dashboard_address=None) as client:
        yield client.get_executor()


def process_pool():
    with ProcessPoolExecutor(1, mp_context=fork_server()) as pool:
        yield pool


def thread_pool():
    with ThreadPoolExecutor(2) as pool:
        yield pool


@pytest.mark.parametrize("executors", [thread_pool, process_pool, dask_executor])
def test_any_executor_gives_the_same_region_even_with_lambdas(system, executors):
    verifier = Verifier(system.prior.nominal, lambda x: lyapunov(x), lambda x: policy(x), DOMAIN, tolerance=0.02)
    expected = verifier.certify(system.learned())
    for executor in executors():
        found = verifier.certify(system.learned(), executor=executor)
    assert (found.inner_level, found.outer_level) == (expected.inner_level, expected.outer_level)
    assert found.evaluations == expected.evaluations


def test_nothing_lands_on_the_default_device(system, verifier):
    expected = verifier.certify(system.learned()).outer_level
    with torch.device("meta"):
        found = Verifier(system.prior.nominal, lyapunov, policy, DOMAIN, tolerance=0.02).certify(system.learned())
    assert found.is_proof and found.outer_level == expected


def test_a_verifier_notices_that_its_policy_was_retrained():
    network = torch.nn.Linear(1, 1)
    verifier = Verifier(actuated(torch.neg), square, network, ([-1], [1]))
    network.weight.data += 1
    with pytest.raises(ValueError, match="the policy has changed"):
        verifier.certify()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda s: Verifier(s, square, torch.neg, ([1], [-1])), "lower first"),
        (lambda s: Verifier(s, square, torch.neg, DOMAIN), "1 finite numbers"),
        (lambda s: Verifier(s, lambda x: x[:, 0], torch.neg, ([-1], [1])), "must not be negative"),
        (lambda s: Verifier(s, square, square, ([-1], [1])), "policy must return shape"),
        (lambda s: Verifier(s, square, torch.neg, ([-1], [1]), inner_level=0.0), "inner_level"),
        (lambda s: Verifier(s, lambda x: 1 + square(x), torch.neg, ([-1], [1]), inner_level=0.5), "least level"),
        (lambda s: Verifier(s, square, torch.neg, ([-1], [1])).certify(actuated(torch.sin)), "another nominal model"),
        (lambda s: Verifier.of_controller(SOCPController(s, Lyapunov(square)), ([-1], [1])), "input limits"),
        (lambda s: Verifier.of_controller(SOCPController(s, Lyapunov(square, penalty=1)), ([-1], [1])), "no slack"),
        (lambda s: Verifier.of_controller(SOCPController(s, Barrier(square)), ([-1], [1])), "one Lyapunov"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make(actuated(torch.neg))


@pytest.mark.parametrize(
    ("sign", "count", "iterations", "advice"),
    [(-1, 80, 80, "change the policy"), (1, 0, 0, "add data"), (1, 80, 0, "add computation")],
)
def test_an_empty_region_says_what_would_help(sign, count, iterations, advice):
    system = plant(count=count)
    verifier = Verifier(system.prior.nominal, lyapunov, lambda x: sign * policy(x), DOMAIN, inner_level=0.45)
    assert advice in str(verifier.certify(system.learned(iterations)))
