import itertools
import math
from pathlib import Path

import numpy as np
import pytest

from compaware_flight.errors import InputError
from compaware_flight.tracking import Tracker
from compaware_flight.tracking.lag import Lag
from compaware_flight.tracking.oscillation import OscillationGuard
from compaware_flight.tracking.tuning import GAIN_MARGIN, LEAST_LAGS, PHASE_MARGIN, design
from tests.flight.tracking.plant import HOVER, PERIOD, Plant, configured, eight, rms, still


def air(time, position, velocity):
    """Drag, and a jet that crosses the path."""
    return -0.4 * velocity + np.array([0, 2 * math.exp(-5 * (position[0] - 0.5) ** 2), 0])


@pytest.mark.parametrize("least", LEAST_LAGS)
@pytest.mark.parametrize(("caution", "corrections"), [(1.0, 0), (1.25, 0), (2.0, 0), (1.0, 0.1), (1.0, 1), (2.0, 1)])
def test_the_gains_keep_the_stated_margins(caution, corrections, least):
    s = 1j * np.geomspace(0.05, 3000, 4000)
    for total, share in itertools.product(np.geomspace(0.02, 0.7, 14), np.linspace(0, 0.98, 15)):
        position, velocity, acceleration = design(Lag(total, share * total), PERIOD, caution, least, corrections)
        plant = np.exp(-s * (share * total + PERIOD / 2)) / (1 + (1 - share) * total * s)
        loop = (acceleration + velocity / s + position / s**2) * plant
        lead = np.degrees(np.unwrap(np.angle(-loop)))
        assert lead[np.argmax(abs(loop) < 1)] >= PHASE_MARGIN, (total, share)
        assert abs(loop[lead < 0]).max() <= 1 / GAIN_MARGIN, (total, share)


@pytest.mark.parametrize(
    ("lag", "ticks", "thrust_lag", "rates"), [(0.06, 1, 0.02, False), (0.2, 4, 0.06, False), (0.15, 2, 0.03, True)]
)
def test_the_lags_are_found_in_flight(lag, ticks, thrust_lag, rates):
    tracker = Tracker(configured("indi"), HOVER, eight, body_rates=rates)
    soft = tracker.tuning.position_gain[0]
    errors = Plant(lag, thrust_lag, ticks, noise=1.0).fly(tracker, 8)
    assert tracker.tuning.attitude.total == pytest.approx(lag + ticks * PERIOD, rel=0.15)
    assert tracker.tuning.attitude.delay == pytest.approx(ticks * PERIOD, abs=0.025)
    assert tracker.tuning.thrust.total == pytest.approx(thrust_lag + ticks * PERIOD, abs=0.025)
    assert tracker.tuning.position_gain[0] > 2 * soft
    assert (tracker.last.setpoint.body_rates is not None) == rates
    assert rms(errors[-200:]) < 0.015


def test_the_attitude_leads_by_what_capped_body_rates_cannot_give():
    tracker, sizes = Tracker(configured("indi"), HOVER, eight, body_rates=True), []
    tracker.fastest_rate = 0.2  # rad/s, a third of what the path needs
    errors = Plant(0.15, 0.03, 2).fly(tracker, 8, lambda _: sizes.append(math.hypot(*tracker.last.setpoint.body_rates)))
    assert max(sizes) == pytest.approx(0.2, rel=0.05)
    assert rms(errors[-200:]) < 0.015


def test_a_flight_that_excites_nothing_stays_soft():
    tracker = Tracker(configured("indi"), HOVER, still)
    soft = tracker.tuning.position_gain[0]
    Plant().fly(tracker, 3)
    assert tracker.tuning.position_gain[0] == pytest.approx(soft, rel=0.05)
    assert soft < 5


def test_a_dropped_load_is_not_taken_for_a_slow_thrust():
    tracker = Tracker(configured("indi"), HOVER, eight)
    Plant(push=lambda time, *_: np.array([0, 0, 3.0 * (time > 4)]), noise=1.0).fly(tracker, 6)
    assert tracker.tuning.thrust.total == pytest.approx(0.05, abs=0.025)


def test_what_the_config_sets_is_not_tuned():
    tracker = Tracker(configured("indi", bandwidth=3, gain=2, acceleration_gain=0, attitude_lag=0.3), HOVER, eight)
    Plant().fly(tracker, 2)
    found = tracker.summary()["tuning"]
    assert [found[key][0] for key in ("position_gain", "velocity_gain", "acceleration_gain")] == [6, 5, 0]
    assert found["attitude_lag"] == pytest.approx(0.3)


@pytest.mark.parametrize("gain", [0.7, 1.4])
def test_a_wrong_thrust_scale_and_a_long_delay_stay_stable(gain):
    tracker = Tracker(configured("indi"), HOVER, eight)
    errors = Plant(delay_ticks=5, thrust_gain=gain, noise=1.0).fly(tracker, 8)
    assert rms(errors[-150:]) < 0.1  # of a path 3 m wide


@pytest.mark.parametrize("gain", [0.7, 1.4])
def test_a_lighter_vehicle_keeps_the_designed_loop_and_a_heavier_one_the_designed_gains(gain):
    tracker = Tracker(configured("indi"), HOVER, eight)
    Plant(thrust_gain=gain, noise=1.0).fly(tracker, 4)
    tuning, scale = tracker.tuning, max(gain, 1)
    position, velocity, acceleration = design(tuning.attitude, PERIOD, corrections=tuning.corrections)
    flown = tuning.position_gain[0], tuning.velocity_gain[0], 1 + tuning.acceleration_gain[0]
    assert scale * np.array(flown) == pytest.approx([position, velocity, 1 + acceleration], rel=0.03)


def test_a_step_of_the_reference_is_taken_without_ringing():
    def stepping(time):
        return eight(time) + np.outer([3.0 * (time > 2), 0, 0, 0], [1, 0, 0])

    errors = Plant().fly(Tracker(configured("indi"), HOVER, stepping), 7)
    assert errors[:, 0].max() < 0.15
    assert rms(errors[-50:]) < 0.01


def test_a_stored_checkpoint_of_the_predictive_law_opens():
    stored = Path(__file__).parents[2] / "fixtures" / "predictive_checkpoint.pt"
    with Tracker(configured("auto", learner={"checkpoint": str(stored)}), HOVER, eight) as tracker:
        assert tracker.config.controller.law == "predictive"
        assert tracker.tuning.attitude.total == pytest.approx(0.12, rel=0.15)
        Plant().fly(tracker, 0.5)
        assert tracker.last.forecast.source == "belief"


def test_gains_for_a_lag_that_is_far_too_short_ring_until_the_guard_backs_off():
    tracker = Tracker(configured("indi", attitude_lag=0.1), HOVER, still)
    errors = Plant(attitude_lag=0.1, delay_ticks=7, push=lambda *_: np.array([0.5, 0, 0])).fly(tracker, 14)
    assert tracker.summary()["tuning"]["oscillations"] >= 1
    assert rms(errors[-100:]) < 0.2 * rms(errors[50:250])


@pytest.mark.parametrize(
    ("signal", "rings"),
    [
        (lambda t: 2 * math.sin(6 * t), True),
        (lambda t: 2 * math.sin(15 * t), True),
        (lambda t: 0.2 * math.sin(6 * t), False),
        (lambda t: 3 * math.sin(1.5 * t), False),
        (lambda t: 5 * math.exp(-2 * t) * math.sin(6 * t), False),
    ],
)
def test_the_guard_tells_ringing_from_a_path_and_from_a_decaying_swing(signal, rings):
    guard = OscillationGuard()
    for tick in range(175):
        guard.update(*[np.array([signal(tick * PERIOD), 0, 0])] * 2, PERIOD)
    assert (guard.back_off > 1) == rings


@pytest.mark.parametrize(("since", "is_a_load"), [(0.0, True), (1.45, False)])
def test_a_fast_swing_or_two_beside_slow_ringing_is_not_taken_for_a_load(since, is_a_load):
    guard, time = OscillationGuard(), 0.0
    while not guard.count and time < 4:
        fast = 3 * math.sin(15 * time) * (time > since)
        guard.update(np.array([2 * math.sin(6 * time), 0, 0]), np.array([fast, 0, 0]), PERIOD)
        time += PERIOD
    assert guard.count == 1 and (guard.smoothing > 0) == is_a_load


@pytest.mark.parametrize("accelerometer", [True, False])
def test_the_gp_cuts_indis_error_and_its_intervals_hold(accelerometer):
    plant, scores = Plant(push=air, noise=1.0, accelerometer=accelerometer), []
    without = plant.fly(Tracker(configured("indi"), HOVER, eight), 13)
    with Tracker(configured("predictive"), HOVER, eight) as tracker:
        learned = plant.fly(tracker, 13, lambda time: scores.append(tracker.last.scored))
    assert rms(learned[100:315]) < rms(without[100:315])  # the first lap, once the gains have settled
    assert rms(learned[315:]) < 0.6 * rms(without[315:])
    covered = [abs(each.label.force - each.mean) <= each.beta * each.label_std for each in scores if each]
    assert 0.88 < np.mean(covered) < 1


def test_unfinished_computation_widens_the_sigma_that_the_law_is_given():
    def sigma(**learner):
        with Tracker(configured("predictive", learner=learner), HOVER, eight) as tracker:
            Plant(push=air).fly(tracker, 2)
        return tracker.last.forecast.std.min()

    one_step = {"solver": "cg", "max_iterations": 1}
    assert sigma(**one_step) > 1.2 * sigma(**one_step, sigma="agnostic")


def test_a_later_flight_starts_from_the_lags_and_the_belief(tmp_path):
    path, plant = tmp_path / "checkpoint.pt", Plant(push=air, noise=1.0)
    with Tracker(configured("predictive"), HOVER, eight, checkpoint_path=path) as first:
        cold = plant.fly(first, 7)
    with Tracker(configured("auto", learner={"checkpoint": str(path)}), HOVER, eight) as second:
        assert second.tuning.attitude.total == pytest.approx(first.tuning.attitude.total, rel=0.1)
        assert rms(plant.fly(second, 5)[100:]) < 0.8 * rms(cold[100:250])
    with pytest.raises(InputError, match=r"controller\.law = predictive"):
        Tracker(configured("explicit", learner={"checkpoint": str(path)}))
