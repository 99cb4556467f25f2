"""What the self-tuning laws make of noise, of a swinging load, and of an estimator that corrects itself."""

import math

import numpy as np
import pytest
from scipy import signal

from compaware_flight.tracking import Tracker
from compaware_flight.tracking.drift import Drift
from compaware_flight.tracking.oscillation import OscillationGuard
from compaware_flight.tracking.wiener import WienerGain
from tests.flight.tracking.plant import HOVER, PERIOD, Plant, configured, eight, rms

TIMES = np.arange(1500) * PERIOD
LAG = 0.2


def random_process(memory, seed=0):
    """An Ornstein-Uhlenbeck process of unit variance."""
    kept = math.exp(-PERIOD / memory)
    return signal.lfilter([math.sqrt(1 - kept**2)], [1, -kept], np.random.default_rng(seed).normal(size=len(TIMES)))


def cancelled(disturbance, rate=None):
    """Return what is cancelled at each tick, and the last share."""
    gain, lasting = WienerGain(0.01), []
    for time, value, slope in zip(TIMES, disturbance, 0 * TIMES if rate is None else rate, strict=True):
        gain.score(time, PERIOD, value, LAG)
        lasting.append(gain.lasting(time, PERIOD, value, slope, LAG))
    return np.array(lasting), gain.share


def test_a_gust_is_cancelled_whole():
    gust = random_process(3.0)
    lasting, share = cancelled(gust)
    assert share > 0.95 and np.std(lasting - gust) < 0.1


@pytest.mark.parametrize("fleeting", [random_process(0.01), np.sin(math.pi * TIMES / LAG)], ids=["noise", "swing"])
def test_what_is_gone_or_turned_round_after_one_lag_is_left_alone_and_a_steady_force_is_not(fleeting):
    lasting, share = cancelled(2 + fleeting)
    assert share < 0.3
    assert lasting[-300:].mean() == pytest.approx(2, abs=0.15) and lasting[-300:].std() < 0.3 * fleeting.std()


def test_a_change_whose_rate_is_known_is_followed_through_noise():
    lasting, share = cancelled(np.sin(1.5 * TIMES) + random_process(0.01), 1.5 * np.cos(1.5 * TIMES))
    assert share < 0.3 and np.std((lasting - np.sin(1.5 * TIMES))[-500:]) < 0.3  # of a noise of 1


def test_a_step_after_a_long_calm_is_cancelled_within_two_lags():
    lasting, _ = cancelled(0.05 * random_process(0.01) + 2 * (TIMES >= 20))
    assert lasting[TIMES > 20 + 2 * LAG].min() > 1.8


def biases(positions, with_rate, period=PERIOD):
    """Return the bias and its rate along x that are found for a vehicle that reports no velocity."""
    drift, found = Drift(0.3, with_rate), []
    for tick, step in enumerate(np.diff(positions, prepend=positions[0])):
        drift.update(tick * period, period if tick else 0.0, (step, 0.0, 0.0))
        found.append((drift.bias[0], drift.rate[0]))
    return np.array(found).T


@pytest.mark.parametrize("period", [0.004, 0.02, 0.2])
def test_a_growing_bias_is_found_with_its_rate_at_any_tick_rate(period):
    times = np.arange(0, 6, period)
    bias, rate = biases(0.05 * times**2, True, period)
    assert bias[-1] == pytest.approx(0.1 * times[-1], abs=0.1 * (0.06 + period / 2))
    assert rate[-1] == pytest.approx(0.1, rel=0.02)


def test_white_noise_on_the_position_is_not_taken_for_a_bias():
    noise = 0.002 * np.random.default_rng(1).normal(size=len(TIMES))
    assert biases(noise, True)[0, 250:].std() < 0.3 * biases(noise, False)[0, 250:].std()


def test_a_wandering_estimate_is_held_nearer_its_reference_than_if_the_wander_were_ignored():
    def wander(time):
        return np.array([0.05 * math.sin(1.5 * time), 0, 0])

    def reported_error(**keys):
        plant = Plant(attitude_lag=0.08, delay_ticks=5, position_error=wander)
        errors = plant.fly(Tracker(configured("indi", **keys), HOVER, eight), 10)
        return rms((errors + [wander(tick * PERIOD) for tick in range(len(errors))])[-210:, :1])

    assert reported_error() < 0.62 * reported_error(drift_time=1e6)


@pytest.mark.parametrize(("amplitude", "rings"), [(1.2, False), (3.0, True)])
def test_swings_that_the_estimators_corrections_explain_are_not_ringing(amplitude, rings):
    guard = OscillationGuard()
    for time in TIMES[:200]:
        guard.update(*[np.array([amplitude * math.sin(5 * time), 0, 0])] * 2, PERIOD, (0.1, 0.1, 0.1))
    assert (guard.back_off > 1) == rings


def test_drag_is_learned_within_six_seconds_through_the_noise_of_a_wandering_estimate():
    random = np.random.default_rng(2)

    def push(time, position, velocity):
        return -0.8 * velocity + random.normal(0, 1.5, 3)  # as the noise of an accelerometer moves an estimate

    plant, rates = Plant(push=push, accelerometer=False, position_error=lambda time: 0.04 * math.sin(3 * time)), []
    with Tracker(configured("predictive", learner={"adapt": True}), HOVER, eight) as tracker:

        class Watcher:
            def filter(self, demand, force):
                rates.append([demand.measured.rate_ahead[1], -0.8 * demand.ahead.acceleration[1]])
                return force

        tracker.filters.append(Watcher())
        plant.fly(tracker, 6)
    learned, true = np.array(rates[-150:]).T
    assert np.std(learned - true) < 0.3 * np.std(true)
