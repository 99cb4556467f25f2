"""Spheres, rooms, and barriers that move."""

import math

import numpy as np
import pytest

from compaware_flight.config import FlightConfig
from compaware_flight.errors import InputError
from compaware_flight.files import load_config, override
from compaware_flight.state import State
from compaware_flight.tracking import Tracker
from tests.flight.tracking.plant import HOVER, PERIOD, UP, Plant, configured, gentle, still

BALL = {"shape": "sphere", "name": "other", "centre": [9, 9, 0], "radius": 0.3}
POLE = {"shape": "cylinder", "name": "other", "centre": [9, 9], "radius": 0.3}
WALL = {"shape": "wall", "name": "other", "point": [9, 0, 0], "normal": [-1, 0, 0]}
ROOM = {"shape": "room", "lower": [-1.2, -0.5, -0.1], "upper": [1, 0.6, 0.3]}


def tracker_among(*barriers, path=still):
    return Tracker(override(configured("indi"), {"barriers": barriers}), HOVER, path)


def hover(tracker, time):
    tracker.step(State(time, [0, 0, 0], [0, 0, 0], [1, 0, 0, 0], UP))
    return tracker.last.barrier


def test_a_room_holds_on_every_side_and_a_sphere_is_flown_round():
    centre = [-0.5, 0.4, 0]
    tracker = tracker_among(ROOM, BALL | {"centre": centre, "radius": 0.1}, path=gentle)
    positions = Plant(noise=1.0).fly(tracker, 8) + [gentle(n * PERIOD)[0] for n in range(400)]
    assert (positions.min(0) > ROOM["lower"]).all() and (positions.max(0) < ROOM["upper"]).all()
    assert np.ptp(positions[:, 0]) > 1.9 and np.linalg.norm(positions - centre, axis=1).min() > 0.1


@pytest.mark.parametrize(
    ("barrier", "direction", "tells_velocity", "silence"),
    [
        (BALL, [1, 0, 0], True, -9),
        (BALL, [0.6, 0, -0.8], True, -9),
        (BALL, [0, 1, 0], False, -9),
        (BALL, [0, -1, 0], True, 0.8),
        (POLE, [0.8, 0.6, 0], True, -9),
    ],
)
def test_what_comes_head_on_at_2_m_s_is_let_past(barrier, direction, tells_velocity, silence):
    tracker, velocity, random = tracker_among(barrier), 2.0 * np.array(direction), np.random.default_rng(0)

    def report(time):
        if round(time / PERIOD) % 2 and time < 3 - silence:
            noisy = velocity + random.normal(0, 0.1, 3) if tells_velocity else None
            tracker.move_barrier("other", time - 0.04, velocity * (time - 3.04) + random.normal(0, 0.02, 3), noisy)

    positions = Plant(noise=1.0).fly(tracker, 6.5, report)
    gaps = np.linalg.norm(positions - np.outer(PERIOD * np.arange(len(positions)) - 3, velocity), axis=1) - 0.3
    assert 0 < gaps.min() < 0.5 + max(silence, 0) and math.hypot(*positions[-1]) < 0.1


def test_a_cylinder_that_is_moved_with_no_velocity_of_its_own_is_not_let_through():
    tracker = tracker_among(POLE)
    positions = Plant().fly(tracker, 6, lambda time: tracker.move_barrier("other", time, [0.3 * time - 1.2, 0], [0, 0]))
    assert np.hypot(positions[:, 0] + 1.2 - 0.3 * PERIOD * np.arange(300), positions[:, 1]).min() > 0.3


@pytest.mark.parametrize(("barrier", "travelled"), [(BALL, 1.5), (WALL, 0.5)])
def test_the_margin_grows_with_a_reports_age_up_to_a_limit_and_shrinks_with_the_next(barrier, travelled):
    stale, fresh, widened = tracker_among(barrier), tracker_among(barrier), []
    stale.move_barrier("other", 0.0, [8, 0, 0], [-0.5, 0, 0])
    for time in np.arange(0, 3.01, 0.1).tolist():
        fresh.move_barrier("other", time, [8 - time / 2, 0, 0], [-0.5, 0, 0])
        widened.append(hover(stale, time).stand_off - hover(fresh, time).stand_off)
    assert (np.diff(widened[:11]) > 0).all() and widened[10] > 0.5 * 1.0**2 / 2
    assert widened[-1] == pytest.approx(widened[10], rel=0.3)
    assert stale.last.barrier.position == pytest.approx([8 - travelled, 0, 0])
    assert "'other' stopped" in stale.notes[0] and not fresh.notes
    for tracker in (stale, fresh):
        tracker.move_barrier("other", 3.1, [6.45, 0, 0], [-0.5, 0, 0])
    assert hover(stale, 3.1).stand_off == pytest.approx(hover(fresh, 3.1).stand_off, abs=0.01)


def test_a_report_on_another_clock_is_not_carried_out_of_sight_and_an_overtaken_one_is_dropped():
    tracker = tracker_among(BALL)
    tracker.move_barrier("other", 1.7e9, [3, 0, 0], [1, 0, 0])
    assert hover(tracker, 5.0).distance == pytest.approx(2.7) and "clock" in tracker.notes[0]
    tracker.move_barrier("other", 5.02, [2, 0, 0], [0, 0, 0])
    hover(tracker, 5.02)
    tracker.move_barrier("other", 5.0, [7, 0, 0], [0, 0, 0])
    assert hover(tracker, 5.04).distance == pytest.approx(1.7)


def test_reports_are_in_the_frame_of_the_states_and_replace_the_configs_place_at_the_start():
    tracker = tracker_among(BALL | {"centre": [0, 0, 1.2]}, path=None)
    tracker.move_barrier("other", 0.0, [0, 2, 0])
    assert hover(tracker, 0.0).distance == pytest.approx(1.7)


@pytest.mark.parametrize(
    ("report", "message"),
    [
        (("Other", 0, [0, 0, 0]), "no barrier has the name 'Other'; there are 'other'"),
        (("other", math.nan, [0, 0, 0]), "time should be finite"),
        (("other", 0, [0, 0]), r"position should have shape \(3,\)"),
        (("other", 0, [[0, 0], 0]), "position should be numbers"),
        (("other", 0, [0, 0, 0], [1e300, 0, 0]), "velocity should be under"),
    ],
)
def test_a_bad_report_is_refused_and_the_barrier_stays(report, message):
    tracker = tracker_among(BALL, ROOM | {"upper": [99, 99, 99], "lower": [-99, -99, -99]})
    with pytest.raises(InputError, match=message):
        tracker.move_barrier(*report)
    assert hover(tracker, 0.0).distance == pytest.approx(math.hypot(9, 9) - 0.3)


@pytest.mark.parametrize(
    ("barriers", "message"),
    [
        ([BALL, POLE], "two barriers have the name 'other'"),
        ([ROOM | {"clearance": 0.2}], "along z they are 0.3 and -0.1"),
    ],
)
def test_a_bad_list_is_named(barriers, message):
    with pytest.raises(InputError, match=message):
        load_config(FlightConfig, None, [f"barriers={barriers}"])


def test_a_take_off_may_start_under_a_rooms_floor_but_not_outside_its_walls_or_inside_a_sphere():
    state, raised = State(0.0, [0, 0, 0], [0, 0, 0], [1, 0, 0, 0]), ROOM | {"lower": [-1, -1, 0.2]}
    assert tracker_among(raised).step(state, nominal=True).throttle == pytest.approx(HOVER, abs=0.01)
    for barrier in (ROOM | {"lower": [0.1, -1, 0.2]}, BALL | {"centre": [0, 0, -0.1]}):
        with pytest.raises(InputError, match=f"wrong side of this {barrier['shape']}"):
            tracker_among(barrier).step(state, nominal=True)
