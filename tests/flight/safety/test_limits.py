import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from compaware_flight.geometry import IDENTITY
from compaware_flight.safety.config import SafetyConfig
from compaware_flight.safety.limits import limit
from compaware_flight.state import Setpoint

CONFIG = SafetyConfig(max_tilt=25, attitude_slew=200, throttle_slew=2, min_throttle=0.1, max_throttle=0.8)


def rotation(attitude):
    return Rotation.from_quat(np.roll(attitude, -1))


def tilt(attitude):
    return np.degrees(np.arccos(min(rotation(attitude).apply([0, 0, 1])[2], 1)))


def test_no_run_of_setpoints_breaks_a_limit():
    random, sent = np.random.default_rng(0), Setpoint(IDENTITY, 0.5)
    for _ in range(60):
        attitude = random.normal(size=4)
        wanted = Setpoint(attitude / np.linalg.norm(attitude), random.uniform(-2, 3))
        for _ in range(random.integers(1, 30)):
            previous, sent = sent, limit(wanted, sent, CONFIG, period=0.02)
            assert np.linalg.norm(sent.attitude) == pytest.approx(1)
            assert tilt(sent.attitude) <= 25 + 1e-6
            assert np.degrees((rotation(previous.attitude).inv() * rotation(sent.attitude)).magnitude()) <= 4 * 1.02
            assert 0.1 <= sent.throttle <= 0.8
            assert abs(sent.throttle - previous.throttle) <= 0.04 + 1e-12


def test_a_setpoint_within_the_limits_passes_unchanged_whatever_its_sign():
    wanted = Setpoint(-np.roll(Rotation.from_euler("x", 3, degrees=True).as_quat(), 1), 0.52)
    sent = limit(wanted, Setpoint(IDENTITY, 0.5), CONFIG, period=0.02)
    np.testing.assert_array_equal(sent.attitude, wanted.attitude)
    assert sent.throttle == wanted.throttle


def test_too_much_tilt_is_cut_back_in_the_same_direction():
    wanted = Rotation.from_euler("ZYX", [120, 50, -20], degrees=True)
    sent = limit(Setpoint(np.roll(wanted.as_quat(), 1), 0.5), Setpoint(IDENTITY, 0.5), CONFIG, period=10)
    asked, given = wanted.apply([0, 0, 1])[:2], rotation(sent.attitude).apply([0, 0, 1])[:2]
    np.testing.assert_allclose(given, np.sin(np.radians(25)) * asked / np.linalg.norm(asked))


def test_upside_down_becomes_level():
    assert tilt(limit(Setpoint(np.array([0.0, 1, 0, 0]), 0.5), Setpoint(IDENTITY, 0.5), CONFIG, 1).attitude) == 0


def test_body_rates_keep_to_the_slew_limit_and_stop_at_the_tilt_limit():
    level, rates = Setpoint(IDENTITY, 0.5), np.array([6.0, 8.0, 0.0])
    sent = limit(Setpoint(IDENTITY, 0.5, rates), level, CONFIG, period=0.02)
    assert np.degrees(sent.body_rates) == pytest.approx([120, 160, 0])
    leaning = np.roll(Rotation.from_euler("x", 40, degrees=True).as_quat(), 1)
    assert limit(Setpoint(leaning, 0.5, rates), level, CONFIG, period=10).body_rates is None


def test_body_rates_go_on_while_the_attitude_is_slewed():
    wanted = Setpoint(np.roll(Rotation.from_euler("x", 10, degrees=True).as_quat(), 1), 0.5, np.array([1.0, 0, 0]))
    sent = limit(wanted, Setpoint(IDENTITY, 0.5), CONFIG, period=0.02)
    assert (tilt(sent.attitude), *sent.body_rates) == pytest.approx([4, 1, 0, 0])
