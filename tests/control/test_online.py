import copy
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from compaware_control import (
    Barrier,
    ControlAffineSystem,
    DynamicsPrior,
    InputSet,
    Lyapunov,
    OnlineSafetyFilter,
    Samples,
    Verdict,
)
from compaware_control.identification.hyperparameters import KernelModel
from gpytorch_compaware.archive import load_archive

PERIOD = 0.02
CART = ControlAffineSystem.from_numpy(lambda x: ([x[1], 0], [0, 1]), 2, 1)
WALLS = Barrier.from_numpy(lambda x: [x[0] - 1, -x[0] - 1], (4.0, 8.0), relative_degree=2)


def cart_filter(nominal=CART, walls=WALLS, **options):
    return OnlineSafetyFilter(nominal, walls, **{"period": PERIOD, "limits": InputSet.box([-30], [30])} | options)


def move(x, u, push=0.0):
    """The true cart has 0.6 of the model's gain, and a force that depends on the place."""
    for _ in range(2):
        acceleration = 0.6 * u[0] + 3 * math.sin(2 * x[0]) + 1 + push
        x = x + PERIOD / 2 * np.array([x[1] + PERIOD / 4 * acceleration, acceleration])
    return x


def drive(guard, steps, x=(0.0, 0.0), first=0):
    """Return the path under a policy that throws the cart at each wall in turn."""
    path = [np.array(x)]
    for step in range(first, first + steps):
        path.append(move(path[-1], guard(path[-1], [20.0 * (-1) ** (step // 100)])))
    return np.array(path)


@pytest.fixture(scope="module")
def trained():
    return (guard := cart_filter(window=30)), drive(guard, 390)


@pytest.fixture
def warm(trained):
    return copy.deepcopy(trained[0]), trained[1][-1]


def test_from_a_cold_start_it_keeps_the_walls_that_the_nominal_filter_passes(trained):
    guard, path = trained
    nominal = drive(lambda x, u: np.clip(u, -32 * (1 + x[0]) - 12 * x[1], 32 * (1 - x[0]) - 12 * x[1]), 100)
    assert nominal[:, 0].max() > 1.1 and abs(path[:, 0]).max() < 1 and np.ptp(path[:, 0]) > 1.8
    summary = guard.summary()
    assert summary["coverage"] > 0.97 and summary["samples"] == 30 and 1 in summary["outputs"] and guard.last.held
    assert summary["worst"] == pytest.approx([path[:-1, 0].max() - 1, -path[:-1, 0].min() - 1])


def test_a_safe_reference_passes_unchanged(warm):
    guard, _ = warm
    guard.interrupt()
    assert guard([0.0, 0.0], [0.5]) == 0.5 and not guard.last.intervened and guard.last.verdict is Verdict.UNCHECKED


def test_a_miss_is_reported_and_widens_the_bound_at_once(warm):
    guard, x = warm
    x = move(x, guard(x, [-20.0]), push=-25.0)
    before = guard.last.bound[1]
    guard(x, [0.0])
    assert not guard.last.held and guard.last.bound[1] > before + 2
    assert guard.summary()["coverage"] < 1


def test_less_computation_widens_the_bound_unless_it_is_ignored(trained):
    def hedged(**options):
        guard = cart_filter(window=30, **options)
        guard.load_state_dict(trained[0].state_dict())
        guard.interrupt()
        guard([0.98, 0.05], [5.0])
        return guard.last.bound[0]

    assert hedged(max_iterations=0) > 1.5 * max(hedged(), hedged(max_iterations=0, sigma="agnostic"))


def test_an_unfinished_mean_is_not_acted_on(trained):
    def answer(actions):  # too fast for a wall that is still far, where β σ has room and only the mean counts
        guard = cart_filter(window=30, max_iterations=actions)
        guard.load_state_dict(trained[0].state_dict())
        guard.interrupt()
        return guard([0.0, 2.5], [5.0])[0]

    assert answer(5) == pytest.approx(answer(0)) != answer(None)


def test_a_spent_time_budget_stops_learning_but_not_the_observers():
    guard = cart_filter(time_budget=1e-9)
    assert abs(drive(guard, 200)[:, 0]).max() < 1 and guard.summary()["refits"] == guard.summary()["actions"] == 0


@pytest.mark.parametrize(
    ("fault", "verdict"),
    [
        (lambda guard, x: guard([math.nan, 0.0], [1.0]), Verdict.FAILED),
        (lambda guard, x: guard(x, [1.0], time=math.inf), Verdict.FAILED),
        (lambda guard, x: guard([0.0, 0.0], [1.0]), Verdict.UNCHECKED),
        (lambda guard, x: guard(x, [1.0], time=392 * PERIOD), Verdict.UNCHECKED),
        (lambda guard, x: guard(x, [math.nan]), Verdict.HELD),
    ],
    ids=["nan", "bad time", "reset", "skipped period", "nan reference"],
)
def test_a_fault_gives_a_clear_result_and_loses_nothing(warm, fault, verdict):
    guard, x = warm
    assert abs(fault(guard, x)) <= 30 and guard.last.verdict is verdict and guard.last.note
    guard.interrupt()
    assert 0.9 < drive(guard, 70)[:, 0].max() < 1 and guard.summary()["samples"] == 30


def test_an_input_that_was_overridden_is_no_error_once_it_is_declared(warm):
    (told, x), untold = warm, copy.deepcopy(warm[0])
    for guard in (told, untold):
        guard(x, [-20.0])
    told.applied([25.0])
    for guard in (told, untold):
        guard(move(x, [25.0]), [0.0])
    assert told.last.bound.max() < untold.last.bound.max() / 2


@pytest.mark.parametrize("steps", [0, 10, 52])  # before any call, before a fit, and in the middle of a refit
def test_a_run_repeats_and_a_saved_filter_goes_on_alike(tmp_path, trained, steps):
    guard, restored = cart_filter(window=30), cart_filter(window=30)
    path = drive(guard, steps)
    assert (path == trained[1][: steps + 1]).all()
    torch.save(guard.state_dict(), tmp_path / "filter.pt")
    restored.load_state_dict(torch.load(tmp_path / "filter.pt", weights_only=True))
    np.testing.assert_allclose(drive(restored, 30, path[-1], steps), trained[1][steps : steps + 31], atol=1e-6)


def test_the_first_saved_format_opens():
    guard = cart_filter(window=30)
    guard.load_state_dict(load_archive(Path(__file__).parents[1] / "fixtures/online_filter_1.pt"))
    guard.interrupt()
    assert guard.summary()["samples"] == 30 and 0.9 < drive(guard, 70)[:, 0].max() < 1


@pytest.mark.parametrize("damage", [{"version": 2}, {"period": 0.1}, {"learner": {}}, {"input": torch.zeros(3)}])
def test_a_state_that_does_not_suit_is_refused_and_changes_nothing(trained, damage):
    guard = cart_filter(window=30)
    with pytest.raises(ValueError, match=r"version|does not suit"):
        guard.load_state_dict(trained[0].state_dict() | damage)
    assert (drive(guard, 5) == trained[1][:6]).all()


def test_a_fitted_prior_spares_the_cold_start():
    rng = np.random.default_rng(0)
    states, inputs = rng.uniform(-1, 1, (40, 2)) * [1, 4], rng.uniform(-20, 20, (40, 1))
    samples = Samples(states, inputs, [(move(x, u) - x) / PERIOD for x, u in zip(states, inputs, strict=True)])
    prior = DynamicsPrior.fit(CART, samples, [1])
    guard = cart_filter(prior=prior, samples=samples)
    prior.basis = replace(prior.basis, delay=0.03)
    assert cart_filter(prior=prior).delay == 0.03
    assert 0.97 < drive(guard, 100)[:, 0].max() < 1 and guard.summary()["refits"] == 0


def test_a_torch_model_with_a_kinked_barrier_is_kept_alike(trained):
    nominal = ControlAffineSystem(
        lambda x: torch.stack([x[:, 1], 0 * x[:, 0]], -1), lambda x: x.new_tensor([[0], [1]]).expand(len(x), 2, 1), 2, 1
    )
    guard = cart_filter(nominal, Barrier(lambda x: x[:, 0].abs() - 1, (4.0, 8.0), relative_degree=2), window=30)
    np.testing.assert_allclose(drive(guard, 160)[:, 0], trained[1][:161, 0], atol=0.02)
    assert guard.last.value.shape == (1,)


def test_a_goal_is_reached_around_a_moving_disc_in_a_current():
    boat = ControlAffineSystem.from_numpy(lambda x: ([0, 0], np.eye(2)), 2, 2)
    disc = Barrier.from_numpy(lambda x, t: 0.25 - (x[0] - 0.1 * t) ** 2 - x[1] ** 2, 5.0, time_varying=True)
    goal = Lyapunov(lambda x: (x - x.new_tensor([2.0, 0.0])).square().sum(-1), rate=1.0, penalty=0.01)
    guard, x = (
        OnlineSafetyFilter(boat, disc, goal, period=0.05, window=20, limits=InputSet.box([-2, -2], [2, 2])),
        np.array([-1.5, 0.2]),
    )
    clearances = []
    for step in range(1, 120):
        x = x + 0.05 * (1.3 * guard(x, [2.0, 0.0] - x) + [0.2, -0.1])
        clearances.append(math.dist(x, (0.005 * step, 0)) - 0.5)
    assert 0 < min(clearances) < 0.2 and math.dist(x, (2, 0)) < 0.3


@pytest.mark.parametrize(
    "limit",
    [
        Barrier.from_numpy(lambda v: abs(v) - 0.5, 10.0),
        Barrier.from_numpy(lambda v: np.linalg.norm(v) - 0.5, 10.0),
        Barrier.from_numpy(lambda v: v @ v - 0.25, 10.0),
        Barrier(lambda v: v.abs().amax(-1) - 0.5, 10.0),
    ],
    ids=["abs", "norm", "square", "torch box"],
)
def test_a_strong_input_cannot_leap_across_the_safe_set_in_one_period(limit):
    puck = ControlAffineSystem.from_numpy(lambda v: ([0, 0], np.eye(2)), 2, 2)
    guard, v, speeds = OnlineSafetyFilter(puck, limit, period=0.01, window=10), np.zeros(2), []
    for reference in np.random.default_rng(0).uniform(-200, 200, (4, 2)).repeat(20, 0):
        v = v + 0.01 * (0.7 * guard(v, reference) + 0.5)
        speeds.append(abs(v).max())
    assert 0.2 < max(speeds) < 0.5 and guard.summary()["verdicts"]["held"] > 60


@pytest.mark.parametrize("halves", [5, 6])
def test_a_delay_of_the_input_is_allowed_for_and_saved(halves):
    guard, x, sent, path = cart_filter(window=20, delay=halves * PERIOD / 2), np.zeros(2), [0.0] * halves, []
    for step in range(170):
        if step == 110:
            guard, saved = cart_filter(window=20, delay=guard.delay), guard.state_dict()
            guard.load_state_dict(saved)
        sent += [guard(x, [20.0 * (-1) ** (step // 80)])[0]] * 2
        x = move(x, [(sent.pop(0) + sent.pop(0)) / 2])
        path.append(x[0])
    verdicts = guard.summary()["verdicts"]
    assert max(map(abs, path)) < 1 and np.ptp(path) > 1.6 and verdicts["held"] > 130 and verdicts["unchecked"] <= 4
    with pytest.raises(ValueError, match="does not suit"):
        cart_filter(window=20).load_state_dict(saved)


def test_calls_that_keep_missing_the_period_draw_one_warning():
    guard = cart_filter()
    with pytest.warns(UserWarning, match="0.04 s passed in place of 0.02 s") as caught:
        for step in range(25):
            guard([0.0, 0.0], time=2 * PERIOD * step)
    assert len(caught) == 1


def test_a_wall_that_the_input_cannot_hold_is_never_called_held():
    guard, x, verdicts = cart_filter(limits=InputSet.box([-1], [1])), np.zeros(2), []
    while x[0] < 1:
        x = move(x, guard(x, [1.0]))
        verdicts.append(guard.last.verdict)
    assert Verdict.INFEASIBLE in verdicts and verdicts[-1] is Verdict.OUTSIDE and guard.last.input == pytest.approx(-1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: cart_filter(period=0), "period must be"),
        (lambda: cart_filter(delay=20), "delay must be in seconds"),
        (lambda: cart_filter(period=1.0), "too fast"),
        (lambda: cart_filter(limits=InputSet.box([0, 0], [1, 1])), "for 2 inputs"),
        (lambda: cart_filter(walls=abs), "Certificate"),
        (lambda: cart_filter(samples=Samples.none(CART)), "need a prior"),
        (lambda: cart_filter()([0.0], [0.0]), r"state must have shape \(2,\)"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()


@pytest.mark.parametrize("shared", [False, True])
def test_the_gradient_of_a_refit_is_that_of_its_loss(shared):
    rng = np.random.default_rng(0)
    model = KernelModel(*rng.normal(size=(2, 15, 2)), np.ones(2), rng.normal(size=15), np.ones(2), 0.1, 1e-6, shared)
    scores, direction = rng.normal(size=(2, model.size))
    ahead, behind = (model._whole_loss(scores + step * direction)[0] for step in (1e-5, -1e-5))
    assert model._whole_loss(scores)[1] @ direction == pytest.approx((ahead - behind) / 2e-5, rel=1e-4)
