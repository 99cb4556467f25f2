"""The heading is flown, and gives way to the tilt."""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from compaware_flight import geometry
from compaware_flight.errors import InputError
from compaware_flight.safety.config import SafetyConfig
from compaware_flight.safety.limits import limit
from compaware_flight.state import Setpoint, State
from compaware_flight.tracking import Target, Tracker
from tests.flight.tracking.plant import HOVER, PERIOD, UP, configured


def rotation(attitude):
    return Rotation.from_quat(np.roll(attitude, -1))


@pytest.mark.parametrize("seed", range(4))
def test_an_attitude_is_its_heading_and_then_the_shortest_turn_to_its_thrust(seed):
    random = np.random.default_rng(seed)
    direction, heading = random.normal(size=3) + UP / 5, random.uniform(-3, 3)
    axis = np.cross([0, 0, 1], direction)
    shortest = Rotation.from_rotvec(axis / np.linalg.norm(axis) * math.atan2(np.linalg.norm(axis), direction[2]))
    attitude = geometry.tilted(direction, heading)
    assert (rotation(attitude).inv() * shortest * Rotation.from_euler("z", heading)).magnitude() < 1e-7
    assert geometry.heading(attitude) == pytest.approx(geometry.heading(-attitude)) == pytest.approx(heading)


@pytest.mark.parametrize(("lean", "reached"), [(2.0, 2.0), (10.0, 3.6)])
def test_the_slew_limit_is_spent_on_the_tilt_first(lean, reached):
    start, wanted = Rotation.from_euler("z", 1), Rotation.from_euler("zx", [3, math.radians(lean)])
    before, after = (Setpoint(np.roll(each.as_quat(), 1), 0.5) for each in (start, wanted))
    sent = rotation(limit(after, before, SafetyConfig(), PERIOD).attitude)
    assert sent.apply([0, 0, 1]) == pytest.approx(Rotation.from_euler("x", reached, degrees=True).apply([0, 0, 1]))
    assert math.degrees((start.inv() * sent).magnitude()) == pytest.approx(3.6)


def turned(yaw, seconds, start=0.0, obeys=True):
    """Return the tracker and the headings that it commands of a vehicle that hovers."""
    tracker = Tracker(configured("pid", attitude_lag=0.0), HOVER, lambda time: Target(*np.zeros((4, 3)), *yaw(time)))
    attitude, headings = geometry.from_euler(0, 0, start), []
    for tick in range(round(seconds / PERIOD)):
        setpoint = tracker.step(State(tick * PERIOD, [0, 0, 0], [0, 0, 0], attitude, UP))
        headings.append(geometry.yaw(setpoint.attitude))
        attitude = setpoint.attitude if obeys else attitude
    return tracker, np.unwrap(headings)


@pytest.mark.parametrize(("start", "goal", "end"), [(0, 3, 3), (3, -3, math.tau - 3), (1, 1.01, 1.01)])
def test_a_step_is_turned_the_short_way_within_the_limits_and_then_held(start, goal, end):
    tracker, headings = turned(lambda time: (goal if time < 0.1 else None, 0.0), 3.5, start)
    assert headings[-1] == pytest.approx(end, abs=1e-3) and headings.max() < end + 1e-3 and not tracker.notes
    assert np.abs(np.diff(headings)).max() <= math.radians(144.01) * PERIOD
    assert np.abs(np.diff(headings, 2)).max() <= math.radians(270.01) * PERIOD**2


def test_a_steady_turn_is_followed_without_lag_and_one_that_is_too_fast_is_noted():
    tracker, headings = turned(lambda time: (math.remainder(2 * time, math.tau), 2.0), 5)
    assert headings[-1] == pytest.approx(2 * (5 - PERIOD / 2), abs=1e-3) and not tracker.notes
    assert "yaw turns faster" in turned(lambda time: (4 * time, 4.0), 1)[0].notes[0]


def test_a_vehicle_that_cannot_turn_is_not_asked_for_ever_more():
    assert turned(lambda _: (3.0, 0.0), 2, obeys=False)[1].max() == pytest.approx(math.pi / 4)


def test_a_heading_that_is_no_number_is_refused():
    with pytest.raises(InputError, match="heading"):
        Tracker(configured("pid"), heading=math.nan).step(State(0.0, [0, 0, 0], [0, 0, 0], [1, 0, 0, 0]))
