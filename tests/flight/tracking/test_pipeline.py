"""The stages of a tick do not reach into each other, and a step is all or nothing."""

import json
import math
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from compaware_flight import geometry
from compaware_flight.errors import InputError
from compaware_flight.files import override
from compaware_flight.state import Setpoint, State
from compaware_flight.tracking import Anticipation, ControlLaw, OscillationGuard, Target, Tracker
from tests.flight.tracking.plant import HOVER, PERIOD, UP, Plant, configured, eight, still

LAWS = ["predictive", "indi", "l1", "explicit", "socp", "nominal", "pid", "observer"]
AT_REST = State(0.0, [0, 0, 0], [0, 0, 0], [1, 0, 0, 0], UP)
BARRIERS = [
    {"shape": "wall", "point": [1.2, 0, 0], "normal": [-1, 0, 0]},
    {"shape": "cylinder", "centre": [0.3, -0.6], "radius": 0.15},
    {"shape": "wall", "point": [0, 0, -0.1], "normal": [0, 0, 1]},
]


def air(time, position, velocity):
    return -0.4 * velocity + np.array([0.3, 1.5 * math.exp(-2 * (position[0] - 0.5) ** 2), 0])


def forces(tracker, seconds, step=None, plant=None):
    """Return the force of each tick. `step(tracker, state)` stands in for the tracker's own."""
    flown, pilot = [], SimpleNamespace(trajectory=tracker.trajectory, step=tracker.step)
    if step:
        pilot.step = lambda state: step(tracker, state)
    with tracker:
        (plant or Plant(noise=1.0, push=air)).fly(pilot, seconds, lambda _: flown.append(tracker.last.force))
    return np.array(flown)


def as_filter(function):
    return [SimpleNamespace(filter=function)]


IDLE = as_filter(lambda _, force: force)


@pytest.mark.parametrize("law", LAWS)
def test_each_law_flies_as_it_was_recorded(law):
    """The forces are those after 1 and 2 s. A law that is changed on purpose needs new ones."""
    recorded = json.loads((Path(__file__).parents[2] / "fixtures" / "tracker_forces.json").read_text())
    walled = Tracker(override(configured(law), {"barriers": BARRIERS}), HOVER, eight, body_rates=True)
    flights = {
        "walls": forces(walled, 2, lambda tracker, state: tracker.step(state, nominal=state.time < 0.5)),
        "blind": forces(Tracker(configured(law), HOVER, eight), 2, plant=Plant(noise=1, push=air, accelerometer=False)),
    }
    for name, flown in flights.items():
        np.testing.assert_allclose(flown[[49, 99]], recorded[f"{law} {name}"], atol=1e-6)


@pytest.mark.parametrize("law", LAWS)
def test_a_step_that_raises_changes_nothing(law):
    broken = SimpleNamespace(now=False)

    def failing_first(tracker, state):
        broken.now = True
        # The GP keeps a label that a failed step completes, so a law that learns is only shown the true state.
        for tried in [state] if tracker.config.controller.learns else [replace(state, velocity=[3, 2, 1]), state]:
            with pytest.raises(InputError, match="safety filter's force"):
                tracker.step(tried)
        with pytest.raises(InputError):
            tracker.step(replace(state, time=state.time + 5))
        broken.now = False
        return tracker.step(state)

    def flown(step):
        check = as_filter(lambda _, force: force * math.nan if broken.now else force)
        return forces(Tracker(override(configured(law), {"barriers": BARRIERS}), HOVER, eight, filters=check), 1, step)

    np.testing.assert_array_equal(flown(failing_first), flown(None))


def test_a_filter_that_edits_its_force_in_place_has_acted_and_is_limited():
    def shove(demand, force):
        force[1] -= 500
        return force

    tracker = Tracker(configured("pid"), HOVER, still, filters=as_filter(shove))
    assert math.degrees(geometry.tilt(tracker.step(AT_REST).attitude)) == pytest.approx(30)
    assert tracker.last.filtered and not tracker.last.saturated


def scribble(demand, force):
    for array in (demand.state.velocity, demand.tuning.position_gain, demand.target.position, demand.measured.thrust):
        array += 1
    return force


@pytest.mark.parametrize("idle", [lambda _, force: list(force), lambda _, force: force.astype(np.float32), scribble])
def test_a_filter_that_returns_an_equal_force_has_not_acted(idle):
    filtered = Tracker(configured("indi"), HOVER, eight, filters=as_filter(idle), body_rates=True)
    plain = Tracker(configured("indi"), HOVER, eight, filters=IDLE, body_rates=True)
    np.testing.assert_array_equal(forces(filtered, 0.6), forces(plain, 0.6))
    assert not filtered.last.filtered and filtered.last.setpoint.body_rates is not None


def test_a_force_beyond_the_limits_is_recorded():
    tracker = Tracker(configured("pid"), HOVER, still)
    tracker.step(replace(AT_REST, position=[10, 0, 0]))
    assert tracker.last.saturated and tracker.last.wanted[0] < 2 * tracker.last.force[0] < 0


class OwnINDI(ControlLaw):
    """The manual's formula, from public names alone."""

    def __init__(self):
        self.guard, self.anticipation = OscillationGuard(), Anticipation()

    def force(self, demand):
        tuning, measured, target = demand.tuning, demand.measured, demand.target
        disturbance, self.jerk = self.anticipation.update(demand)
        self.forecast_share = self.anticipation.shares[0]
        wanted = target.acceleration + UP - disturbance - demand.drift
        self.feedback = tuning.position_gain * (target.position - demand.state.position)
        self.feedback += tuning.velocity_gain * (target.velocity - demand.velocity)
        lead = tuning.lead * self.jerk + tuning.acceleration_gain * (wanted - measured.thrust)
        return demand.mass * (wanted + lead + self.feedback)

    def force_rate(self, demand):
        return demand.mass * self.jerk

    def watch(self, demand, force):
        if demand.elapsed:
            unplanned = force / demand.mass - demand.target.acceleration
            self.guard.update(self.feedback, unplanned, demand.elapsed, demand.corrections)


def test_a_users_law_can_do_all_that_ours_does():
    def gentle(time):
        return eight(time) / 10

    ringing, config = Plant(delay_ticks=7), configured("indi", attitude_lag=0.103)
    ours, theirs = (Tracker(config, HOVER, gentle, law=law, filters=IDLE, body_rates=True) for law in (None, OwnINDI()))
    np.testing.assert_allclose(forces(theirs, 6, plant=ringing), forces(ours, 6, plant=ringing), atol=1e-6)
    assert theirs.last.oscillations == ours.last.oscillations > 0
    assert theirs.last.setpoint.body_rates is not None


def test_a_setpoint_or_a_target_that_is_not_finite_is_refused():
    with pytest.raises(InputError, match=r"setpoint\.throttle"):
        Tracker(configured("indi")).applied(Setpoint([1, 0, 0, 0], math.nan))
    with pytest.raises(InputError, match="trajectory"):
        Tracker(configured("indi"), HOVER, lambda _: Target(*np.full((3, 3), math.nan))).step(AT_REST)


STAMPS = {
    "far ahead": (lambda tick, time: 1.7e9 if tick == 60 else time, 0),
    "a little ahead": (lambda tick, time: time + 4 * (tick == 60), 0),
    "a burst ahead": (lambda tick, time: time + 1e6 * (60 <= tick < 64), 0),
    "every other one ahead": (lambda tick, time: time + 1e6 * (60 <= tick < 70 and tick % 2), 0),
    "one behind": (lambda tick, time: -50.0 if tick == 60 else time, 1),
    "the first ahead": (lambda tick, time: time if tick else 1.7e9, 2),
    "the first behind": (lambda tick, time: time + 1.7e9 if tick else 0.0, 0),
    "a restart": (lambda tick, time: time - 1.2 * (tick >= 60), 2),
}


@pytest.mark.parametrize("interrupts", [False, True])
@pytest.mark.parametrize("fault", STAMPS)
def test_a_wrong_stamp_costs_a_few_ticks_and_the_configs_path_goes_on(fault, interrupts):
    (stamp, most_refused), config = STAMPS[fault], override(configured("indi"), {"barriers": BARRIERS[:1]})
    tracker, healthy, refused = Tracker(config, HOVER), Tracker(config, HOVER), 0
    for tick in range(100):
        healthy.step(replace(AT_REST, time=tick * PERIOD))
        try:
            tracker.step(replace(AT_REST, time=stamp(tick, tick * PERIOD)))
        except InputError:
            refused += 1
            if interrupts:
                tracker.interrupt()
    assert refused == (min(most_refused, 1) if interrupts else most_refused)
    # The path is at 0.6 m/s by then, so this allows for three ticks.
    np.testing.assert_allclose(tracker.last.target.position, healthy.last.target.position, atol=0.05)


@pytest.mark.parametrize("law", ["predictive", "explicit", "pid"])
def test_a_stamp_from_another_clock_neither_kicks_the_vehicle_nor_stops_the_learner(law):
    def misstamped(tracker, state):
        return tracker.step(replace(state, time=1.7e9) if round(state.time / PERIOD) == 30 else state)

    upset, calm = (Tracker(configured(law), HOVER, eight) for _ in range(2))
    difference = forces(upset, 1.5, misstamped) - forces(calm, 1.5)
    assert np.abs(difference).max() < 0.1 * 1.5 * 9.81
    assert law == "pid" or upset.last.forecast.source == "belief"
