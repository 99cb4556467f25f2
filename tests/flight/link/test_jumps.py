"""The detector and the continuous frame, on a made-up flight round a circle."""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from compaware_flight.link.jumps import ContinuousFrame, Jump, JumpDetector
from compaware_flight.link.wire import mavlink
from compaware_flight.state import Setpoint, State
from tests.flight.link.rig import IDLE, rig


def quaternion(rotation):
    return np.roll(rotation.as_quat(), 1)


def rotation(attitude):
    return Rotation.from_quat(np.roll(attitude, -1))


def circle(error, noise=0.002, rate=50, skip=(), resets=lambda time: None):
    """Return the last true position and that in the continuous frame, and the count of jumps, at 2 m/s and 2 rad/s."""
    random, detector, frame = np.random.default_rng(0), JumpDetector(), ContinuousFrame()
    for tick in sorted(set(range(6 * rate)) - set(skip)):
        time = tick / rate
        position = np.array([math.cos(2 * time), math.sin(2 * time), 0])
        velocity = 2 * np.array([-position[1], position[0], 0]) + random.normal(0, noise, 3)
        reported = position + error(time) + random.normal(0, noise, 3)
        state = State(time, reported, velocity, quaternion(Rotation.from_euler("z", 2 * time)))
        if jump := detector.update(state, time, (0, 0, 2), resets(time)):
            frame.absorb(jump)
        continuous = frame.from_autopilot(state)
    return position, continuous.position, frame.shift.jumps


@pytest.mark.parametrize("settings", [{"noise": 0.05}, {"rate": 10}, {"skip": range(100, 120)}], ids=str)
def test_noise_a_slow_stream_and_a_gap_are_no_jump(settings):
    assert circle(lambda time: 0, **settings)[2] == 0


@pytest.mark.parametrize("duration", [0.01, 0.2, 0.6])
@pytest.mark.parametrize("count", [None, 0])
def test_a_jump_is_taken_out_even_if_it_is_spread_over_many_reports(duration, count):
    true, continuous, _ = circle(lambda t: [0, 0, np.clip((t - 3) / duration, 0, 1)], resets=lambda t: count)
    assert continuous == pytest.approx(true, abs=0.2 if duration > 0.5 else 0.02)


def test_the_leap_to_a_first_position_does_not_hide_a_later_jump():
    true, continuous, _ = circle(lambda time: np.array([0, 0, 0.2 * (time > 2) - 13 * (time < 0.05)]))
    assert continuous == pytest.approx(true, abs=0.02)


def test_an_announced_reset_counts_however_small():
    assert circle(lambda time: 0, resets=lambda time: int(time > 3))[2] == 1


def drift(time):
    """Build up to 1 m/s that the velocity does not show, as PX4 does on GPS."""
    return np.array([0.8, 0.6, 0]) * (time - math.sin(math.pi * time / 3) * 3 / math.pi) / 2


@pytest.mark.parametrize("skip", [(), range(150, 170)], ids=["steady", "with a gap"])
def test_a_slide_is_drift_only_if_the_autopilot_counts_its_resets(skip):
    assert circle(drift, skip=skip, resets=lambda time: 7)[2] == 0
    assert circle(drift, skip=skip)[2] > 0


@pytest.mark.parametrize("counted", [0, 1])
def test_a_step_during_a_drift_is_taken_out_without_the_drift(counted):
    true, continuous, _ = circle(
        lambda t: np.add(drift(t), [0, 0, 0.3 * (t > 3)]), resets=lambda t: counted * (t > 3.1)
    )
    assert continuous - true == pytest.approx(drift(5.98), abs=0.08)


def test_px4_is_asked_for_its_count_so_that_a_drift_is_no_jump():
    with rig(sensors={"velocity_drift": 0.6}) as vehicle:
        assert vehicle.hold(6, IDLE)[-1].shift.position < 0.05
        assert mavlink.MAVLINK_MSG_ID_ODOMETRY in {message.param1 for message in vehicle.messages("COMMAND_LONG")}


def test_a_jump_of_heading_changes_no_force_in_the_world_and_is_undone_for_setpoints():
    frame, attitude = ContinuousFrame(), Rotation.from_euler("ZYX", [1.0, 0.2, -0.1])
    frame.absorb(Jump(yaw=0.3))
    vector = np.array([1.0, -2.0, 9.0])
    state = frame.from_autopilot(State(0.0, np.zeros(3), np.zeros(3), quaternion(attitude), vector))
    assert rotation(state.attitude).apply(state.specific_force) == pytest.approx(attitude.apply(vector))
    assert rotation(state.attitude).as_euler("ZYX")[0] == pytest.approx(0.7, abs=0.02)
    back = frame.to_autopilot(Setpoint(state.attitude, 0.5, state.specific_force))
    assert back.attitude == pytest.approx(quaternion(attitude))
    assert back.body_rates == pytest.approx(vector)
