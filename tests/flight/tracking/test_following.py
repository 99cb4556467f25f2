"""Live references and functions that jump, flown on a lagging plant."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from compaware_flight import geometry
from compaware_flight.files import override
from compaware_flight.state import State
from compaware_flight.tracking import LiveReference, Tracker
from tests.flight.tracking.plant import HOVER, UP, Plant, configured, gentle, rms, still


def flown(trajectory, truth, seconds, each_tick=lambda time: None, **keys):
    """Return the errors from the truth, the commanded tilts in degrees, and the tracker."""
    tracker, tilts = Tracker(override(configured("indi"), keys), HOVER, trajectory), []

    def step(state):
        each_tick(state.time)
        tilts.append(math.degrees(geometry.tilt((setpoint := tracker.step(state)).attitude)))
        return setpoint

    return Plant(noise=1.0).fly(SimpleNamespace(trajectory=truth, step=step), seconds), np.array(tilts), tracker


def held(time):
    return math.floor(10 * time + 1e-6) / 10


def test_setpoints_at_10_hz_are_flown_like_the_smooth_path_whether_live_or_held():
    live = LiveReference()
    smooth, calm, tracker = flown(gentle, gentle, 8)
    assert not tracker.notes and tracker.last.goal is None
    for errors, tilts, _ in (
        flown(live, gentle, 8, lambda time: live.update(held(time), *gentle(held(time))[:3])),
        flown(lambda time: gentle(held(time)), gentle, 8),
    ):
        assert rms(errors[200:]) < 2 * rms(smooth[200:]) and tilts[200:].max() < calm[200:].max() + 2


def test_a_function_that_steps_is_reached_without_overshoot_or_saturation():
    errors, tilts, tracker = flown(lambda time: np.outer([2 * (time > 1), 0, 0, 0], [1, 0, 0]), still, 6)
    assert errors[-1] == pytest.approx([2, 0, 0], abs=0.01) and errors[:, 0].max() < 2.03
    assert tilts.max() < 28 and tracker.last.oscillations == 0 and "jumps" in tracker.notes[0]


def test_a_barrier_holds_against_a_live_reference():
    live, wall = LiveReference(), {"shape": "wall", "point": [1, 0, 0], "normal": [-1, 0, 0]}
    live.update(0.0, [3, 0.5, 0])
    errors, _, tracker = flown(live, still, 4, barriers=[wall])
    assert 0.85 < errors[:, 0].max() < 1 and errors[-1, 1] == pytest.approx(0.5, abs=0.02)
    assert tracker.last.goal.tolist() == [3, 0.5, 0]


def test_a_trajectory_that_moves_with_its_frame_at_an_interruption_is_not_smoothed():
    origin = np.zeros(3)
    tracker = Tracker(configured("indi"), HOVER, lambda time: np.outer([1, 0, 0, 0], origin))
    for time in (0.0, 0.02, 0.04):
        tracker.step(State(time, origin, [0, 0, 0], [1, 0, 0, 0], UP))
    origin += 5
    tracker.interrupt()
    setpoint = tracker.step(State(0.06, origin, [0, 0, 0], turned := geometry.from_euler(0, 0, 2), UP))
    assert setpoint.attitude == pytest.approx(turned, abs=0.01) and not tracker.notes
