"""Each feed-forward term is acted on as far as it has saved error, and a swinging load is not driven higher."""

import math

import numpy as np
import pytest
from scipy import signal

from compaware_flight.errors import InputError
from compaware_flight.state import State
from compaware_flight.tracking import ControlLaw, Tracker
from compaware_flight.tracking.lag import Lag
from compaware_flight.tracking.trust import Term, Trust
from compaware_flight.tracking.tuning import Tuning
from tests.flight.tracking.plant import HOVER, PERIOD, UP, Plant, configured, eight, gentle, rms

TUNING = Tuning(Lag(0.15, 0.0), Lag(0.15, 0.0), PERIOD, *np.outer([20.0, 9.0, 0.6], np.ones(3)))
OPEN = Term(0.5, 0.5, 0.0, 1.5)


def shares_found(terms, push, seconds=20):
    """Close the loop around SciPy's model of it. `push(time, φ)` is the force that the terms should take off."""
    lag, inertia = TUNING.lead[0], 1 + TUNING.acceleration_gain[0]
    loop = signal.tf2ss([1], [lag, inertia, TUNING.velocity_gain[0], TUNING.position_gain[0]])
    advance, drive, read, *_ = signal.cont2discrete(loop, PERIOD)
    trust, state, random = Trust(terms), np.zeros((3, 3)), np.random.default_rng(0)
    for time in np.arange(0, seconds, PERIOD):
        forces = np.outer([math.sin(2 * time), math.sin(3.1 * time + 1)][: len(terms)], np.ones(3))
        applied = (trust.shares * forces).sum(0)
        state = advance @ state + drive * (push(time, forces) + random.normal(0, 0.3, 3) - applied)
        trust.score(forces, applied, (read @ state)[0], TUNING, PERIOD)
    return trust.shares


def test_the_shares_are_those_that_cancel_the_force_within_their_bounds():
    true = np.array([[1.0, 0.2, -1.0], [0.0, 1.3, 0.7]])
    found = shares_found([OPEN, OPEN], lambda _, forces: (true * forces).sum(0))
    assert found[:, :2] == pytest.approx(true[:, :2], abs=0.06)
    assert found[0, 2] == 0


def test_a_term_that_has_saved_nine_tenths_of_the_error_still_fades_out_when_it_fails():
    assert shares_found([OPEN], lambda time, forces: forces[0] * (time < 10), 22).max() < 0.15


def test_a_term_that_costs_effort_is_used_less():
    free, costly = (shares_found([OPEN._replace(effort=each)], lambda _, forces: forces[0], 10) for each in (0, 2))
    assert (costly < free - 0.1).all()


@pytest.mark.parametrize(("error", "is_kept"), [(0.002, True), (0.05, False)])
def test_a_calm_hover_keeps_the_shares_and_a_rough_one_does_not(error, is_kept):
    trust = Trust([OPEN])
    trust.shares = np.full((1, 3), 1.4)
    for _ in range(200):
        trust.score(np.zeros((1, 3)), np.zeros(3), np.full(3, error), TUNING, PERIOD, rests=True)
    assert trust.shares == pytest.approx(1.4 if is_kept else OPEN.share)


def test_set_gains_that_the_model_calls_unstable_leave_the_shares_finite():
    tuning = Tuning(Lag(0.5, 0.0), Lag(0.5, 0.0), PERIOD, *np.outer([400.0, 1.0, 0.0], np.ones(3)))
    trust = Trust([OPEN])
    for _ in range(3000):
        trust.score(np.ones((1, 3)), np.ones(3), np.zeros(3), tuning, 0.2)
    assert np.isfinite(trust.shares).all()


class Rope:
    """A load of a third of the vehicle's mass, which swings along y at 0.6 Hz with hardly any damping."""

    position = velocity = None

    def __call__(self, time, position, velocity):
        if self.position is None:
            self.position, self.velocity = position[1], velocity[1]
        pull = 3.8**2 * (self.position - position[1]) + 0.08 * (self.velocity - velocity[1])
        self.velocity -= pull * PERIOD / 4
        self.position += self.velocity * PERIOD / 4
        return np.array([0, pull / 3, 0])


def test_a_load_on_a_rope_is_no_worse_for_the_gp():
    errors = {}
    for law in ("predictive", "indi"):
        with Tracker(configured(law), HOVER, gentle) as tracker:
            errors[law] = rms(Plant(push=Rope(), noise=1.0).fly(tracker, 12))
    assert errors["predictive"] < 1.1 * errors["indi"]


def test_following_the_slope_answers_a_gust_sooner_unless_the_filter_is_set():
    plant = Plant(push=lambda time, *_: np.array([0.6 * math.sin(2.5 * time), 0, 0]))
    plain, ahead = (
        rms(plant.fly(Tracker(configured("indi", **keys), HOVER, gentle), 8)[200:, :1])
        for keys in ({"observer_time": 0.02}, {})
    )
    assert ahead < 0.7 * plain


def test_a_lag_that_is_set_too_long_is_made_up_for():
    def error(lag):
        tracker = Tracker(configured("indi", attitude_lag=lag, bandwidth=4, gain=2), HOVER, eight)
        return rms(Plant().fly(tracker, 10)[300:])

    assert error(0.14) < 1.4 * error(0.12)  # The true lag is 0.12 s. Without the correction it is 1.6 times.


def test_a_users_share_of_the_forecast_needs_three_axes():
    class Doubting(ControlLaw):
        forecast_share = 0.5

        def force(self, demand):
            return demand.mass * UP

    with pytest.raises(InputError, match="forecast_share"):
        Tracker(configured("indi"), HOVER, eight, law=Doubting()).step(
            State(0.0, [0, 0, 0], [0, 0, 0], [1, 0, 0, 0], UP)
        )
