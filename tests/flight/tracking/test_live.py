"""The motion that live setpoints and jumping functions become, with no vehicle behind it."""

import math
import threading

import numpy as np
import pytest

from compaware_flight.config import FlightConfig
from compaware_flight.errors import InputError
from compaware_flight.rollback import Rollback
from compaware_flight.state import State
from compaware_flight.tracking.references import LiveReference, ReferenceShaper

RATE = 50


def plan(time):
    """It starts at rest at the origin, and reaches 2 m/s and 22° of tilt."""
    size, frequency = np.array([1.5, 0.6, 0.1]), np.array([1.2, 2.4, 1.0])
    rows = -np.array([size * frequency**n * np.cos(frequency * time + n * math.pi / 2) for n in range(4)])
    rows[0] += size
    return rows


def at_origin(time):
    return State(time, np.zeros(3), np.zeros(3), np.array([1.0, 0, 0, 0]))


def motion(target):
    return [target.position, target.velocity, target.acceleration, target.jerk]


def shaped(path, seconds, each_tick=None, **keys):
    """Return the shaper and its `ticks × 4 × 3` motion, for a vehicle that starts at rest at the origin."""
    config, rows = FlightConfig(**keys), []
    shaper = ReferenceShaper(path, config.safety, config.reference)
    for tick in range(round(seconds * RATE)):
        if each_tick:
            each_tick(tick, tick / RATE)
        shaper.advance(at_origin(tick / RATE), 0.4)
        rows.append(motion(shaper(tick / RATE)))
    return shaper, np.array(rows)


def late_errors(rows, truth=plan):
    """Return the largest error of the position and of each derivative, in the second half."""
    expected = np.array([truth(tick / RATE) for tick in range(len(rows))])
    return np.linalg.norm(rows - expected, axis=2)[len(rows) // 2 :].max(axis=0)


def assert_flyable(rows, max_tilt=30, handover=0.0):
    """Each row is the rate of the one before, and the tilt and its rate are within the default limits."""
    means, rates = (rows[1:] + rows[:-1]) / 2, np.diff(rows, axis=0) * RATE
    np.testing.assert_allclose(rates[:, 0], means[:, 1], atol=1e-3 * RATE)
    np.testing.assert_allclose(rates[:, 1], means[:, 2], atol=0.05 + handover * RATE)
    assert np.linalg.norm(rates[:, 2], axis=1).max() <= 9.81 * math.pi + 1e-6
    tilts = np.arctan2(np.hypot(*rows[:, 2, :2].T), rows[:, 2, 2] + 9.81)
    assert np.degrees(tilts).max() <= max_tilt + 1e-6


@pytest.mark.parametrize(
    ("every", "age", "given", "most"),
    [(5, 0, 3, 2e-3), (1, 0, 3, 1e-3), (5, 0.06, 3, 5e-3), (5, -0.3, 3, 2e-3), (5, 0, 2, 0.02)],
)
def test_setpoints_with_their_derivatives_give_the_smooth_path_back(every, age, given, most):
    live = LiveReference()
    shaper, rows = shaped(live, 8, lambda tick, t: tick % every or live.update(t - age, *plan(t - age)[:given]))
    assert late_errors(rows)[0] < most
    assert_flyable(rows)
    np.testing.assert_allclose(shaper(8.08).acceleration, plan(8.08)[2], atol=150 * most)
    assert shaper.notes == ()


@pytest.mark.parametrize("safety", [{}, {"max_tilt": 8}, {"attitude_slew": 30}])
@pytest.mark.parametrize("goal", [[0.1, 0, 0], [3, -4, 1], [0, 0, -2]])
def test_a_step_is_reached_in_a_straight_line_within_the_limits_and_not_overshot(goal, safety):
    live = LiveReference()
    _, rows = shaped(live, 9, lambda tick, time: tick == 5 and live.update(time, goal), safety=safety)
    assert_flyable(rows, safety.get("max_tilt", 30))
    np.testing.assert_allclose(rows[-1, 0], goal, atol=1e-3)
    np.testing.assert_allclose(np.cross(rows[:, 0], goal), 0, atol=1e-9)
    assert np.linalg.norm(rows[:, 0], axis=1).max() < np.linalg.norm(goal) + 1e-3
    assert np.linalg.norm(rows[:, 1], axis=1).max() < 2.01


def test_a_jump_of_an_accelerating_plan_leaves_half_of_the_slew_for_feedback():
    def circle(time):
        return np.array([[math.cos(angle := time + n * math.pi / 2), math.sin(angle), 0] for n in range(3)])

    live, aside = LiveReference(), np.outer([1, 0, 0], [0, 1, 0])
    _, rows = shaped(live, 6, lambda tick, time: tick % 5 or live.update(time, *(circle(time) + (time > 5) * aside)))
    assert 5 < np.linalg.norm(rows[4 * RATE :, 3], axis=1).max() < 9.81 * math.pi / 2 + 1.1  # The circle's own is 1.


def test_a_stream_of_bare_positions_is_followed_without_ripple():
    live = LiveReference()
    _, rows = shaped(live, 6, lambda tick, time: tick % 5 or live.update(time, [time, 0, 0]))
    np.testing.assert_allclose(rows[-50:, 1, 0], 1, atol=0.01)
    assert np.abs(rows[-50:, 3]).max() < 0.5
    assert 0 < 6 - rows[-1, 0, 0] < 0.7


def test_setpoints_too_far_apart_for_their_path_do_not_carry_the_vehicle_away():
    live = LiveReference()
    shaper, rows = shaped(live, 8, lambda tick, time: tick % 100 or live.update(time, *plan(time)[:3]))
    assert np.abs(rows[:, 0] - [1.5, 0.6, 0]).max() < 2  # The path itself reaches 1.5 m from there.
    assert "send them more often" in shaper.notes[-1]


def test_a_step_in_acceleration_is_not_extrapolated():
    def trapezoid(time):
        since = max(time - 1, 0)
        return np.outer([since**2, 2 * since, 2 * (time >= 1), 0], [1, 0, 0])

    live = LiveReference()
    shaper, rows = shaped(live, 1.4, lambda tick, time: tick % 5 or live.update(time, *trapezoid(time)[:3]))
    assert rows[:, 2, 0].max() < 2.7  # A parabola through the last three would ask for 6 m/s².
    np.testing.assert_allclose(shaper.goal.acceleration, [2, 0, 0])


def test_silence_brings_a_hover_and_the_next_setpoint_ends_it():
    live = LiveReference()

    def planner(tick, time):
        if tick % 5 == 0 and time <= 1.5:
            live.update(time, *plan(time)[:3])
        elif time == 4:
            live.update(time, [1, 1, 0])

    shaper, rows = shaped(live, 8, planner)
    assert np.abs(rows[3 * RATE : 4 * RATE, 1]).max() < 0.01
    assert math.dist(rows[3 * RATE, 0], plan(1.5)[0]) < 1.5
    np.testing.assert_allclose(rows[-1, 0], [1, 1, 0], atol=1e-3)
    assert_flyable(rows)
    assert len(shaper.notes) == 1 and "braked to a hover" in shaper.notes[0]


@pytest.mark.parametrize(("shift", "end"), [(1.7e9, 0), (-100, 1)])
def test_setpoints_on_another_clock_are_named_and_never_extrapolated(shift, end):
    live = LiveReference()
    shaper, rows = shaped(live, 4, lambda tick, time: live.update(time + shift, [1, 0, 0], [1, 0, 0]))
    assert rows[:, 0, 0].max() == pytest.approx(end, abs=1e-3)
    assert "clock of the states" in shaper.notes[0]


def test_updates_from_many_threads_in_any_order_leave_the_newest_in_force():
    live, times = LiveReference(), np.random.default_rng(0).permutation(400).reshape(4, -1) / 400 - 1
    threads = [threading.Thread(target=lambda own=own: [live.update(t, [t, 0, 0]) for t in own]) for own in times]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert shaped(live, 0.5)[0].goal.position[0] == times.max()


def test_a_new_plan_cancels_the_rest_of_the_old_one():
    live = LiveReference()
    plans = {0: [(1.0, 1), (2.0, 2)], 10: [(0.5, -1)]}
    _, rows = shaped(live, 4, lambda tick, _: [live.update(time, [x, 0, 0]) for time, x in plans.get(tick, ())])
    assert rows[:, 0, 0].max() == 0 and rows[-1, 0, 0] == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize(
    "bad", [{"position": [0, 1]}, {"velocity": [0, math.nan, 0]}, {"yaw": math.inf}, {"time": None}]
)
def test_a_bad_setpoint_is_refused_and_the_last_one_holds(bad):
    live = LiveReference()
    live.update(0.0, [1, 0, 0], yaw=0.5)
    with pytest.raises(InputError, match=next(iter(bad))):
        live.update(**{"time": 0.1, "position": [9, 9, 9]} | bad)
    live.update(0.2, [1, 0, 0])
    goal = shaped(live, 0.5)[0].goal
    assert (goal.position.tolist(), goal.yaw) == ([1, 0, 0], 0.5)


def test_a_live_yaw_turns_through_its_wrap_and_travel_faces_forward():
    live = LiveReference()
    shaper, _ = shaped(
        live, 2, lambda tick, t: tick % 5 or live.update(t, [0, 0, 0], yaw=math.remainder(1.3 + t, math.tau))
    )
    assert (math.remainder(shaper(1.98).yaw - 3.28, math.tau), shaper(1.98).yaw_rate) == pytest.approx((0, 1))
    live = LiveReference()
    live.update(0.0, [0, -1, 0])
    assert shaped(live, 4, reference={"yaw": "travel"})[0](0).yaw == pytest.approx(-math.pi / 2)


@pytest.mark.parametrize("kept", [4, 2, 1])
def test_a_smooth_function_is_passed_on_exactly_even_without_its_derivatives(kept):
    def path(time):
        return plan(time + 1) * (np.arange(4) < kept)[:, None]

    shaper, rows = shaped(path, 3)
    np.testing.assert_array_equal(rows, [path(tick / RATE) for tick in range(len(rows))])
    np.testing.assert_array_equal(shaper(3.1).position, path(3.1)[0])
    assert ["not the rate of its positions" in note for note in shaper.notes] == [True] * (kept == 1)


def test_a_function_that_holds_a_planners_setpoints_gives_the_smooth_path_back():
    shaper, rows = shaped(lambda time: plan(math.floor(10 * time + 1e-6) / 10) * [[1], [1], [1], [0]], 8)
    assert late_errors(rows)[0] < 2e-3
    assert_flyable(rows[10:])
    assert "held" in shaper.notes[0]


@pytest.mark.parametrize(
    "path",
    [
        lambda time: plan(time) + np.outer([time > 1, 0, 0, 0], [0.5, 0, 0]),
        lambda time: np.outer([max(time - 1, 0), time > 1, 0, 0], [1.0, 0, 0]),
    ],
    ids=["position", "velocity"],
)
def test_after_a_jump_the_function_is_met_again_and_then_passed_on(path):
    _, rows = shaped(path, 7)
    assert_flyable(rows, handover=5e-3)  # A function counts as met within 5 mm/s.
    np.testing.assert_array_equal(rows[-1], path(7 - 1 / RATE))


def test_a_stop_brakes_whatever_the_function_says():
    shaper, rows = shaped(plan, 1.5)
    shaper.stop()
    assert not shaper.at_rest
    for tick in range(len(rows), len(rows) + 2 * RATE):
        shaper.advance(at_origin(tick / RATE), 0.4)
    assert shaper.at_rest


def test_without_a_path_it_hovers_and_a_path_given_in_flight_is_joined_smoothly():
    shaper, rows = shaped(None, 0.5)
    assert not rows.any()
    shaper.path, rows = lambda _: np.outer([1, 0, 0, 0], [1.0, 0, 0]), []
    for tick in range(RATE // 2, 5 * RATE):
        shaper.advance(at_origin(tick / RATE), 0.4)
        rows.append(motion(shaper(tick / RATE)))
    assert_flyable(np.array(rows), handover=5e-3)
    assert rows[-1][0].tolist() == [1, 0, 0]


def test_a_step_that_fails_later_leaves_the_motion_as_it_was():
    def path(time):
        return plan(time) + np.outer([time > 0.5, 0, 0, 0], [0.5, 0, 0])

    (failed, _), (clean, _) = shaped(path, 0.52), shaped(path, 0.52)
    with pytest.raises(KeyError), Rollback(failed):
        failed.advance(at_origin(0.52), 0.4)
        raise KeyError
    assert failed.notes == ()
    for shaper in (failed, clean):
        shaper.advance(at_origin(0.52), 0.4)
    np.testing.assert_array_equal(motion(failed(0.6)), motion(clean(0.6)))
