import math

import numpy as np
import pytest
from gpytorch.kernels import RBFKernel, RQKernel, ScaleKernel

from compaware_flight import geometry
from compaware_flight.config import FlightConfig
from compaware_flight.errors import InputError
from compaware_flight.files import override
from compaware_flight.state import State
from compaware_flight.tracking import Tracker
from tests.flight.tracking.plant import HOVER, UP, Plant, configured, eight, still

ZERO, LEVEL = [0, 0, 0], [1, 0, 0, 0]


@pytest.mark.parametrize(("law", "offset"), [("nominal", 0.25), ("pid", 0), ("observer", 0), ("indi", 0), ("l1", 0)])
def test_under_a_steady_push_the_vehicle_settles_where_theory_says(law, offset):
    tracker = Tracker(configured(law, gain=2, bandwidth=2), HOVER, still)
    errors = Plant(push=lambda *_: np.array([1.0, 0, 0])).fly(tracker, 10)
    np.testing.assert_allclose(errors[-1], [offset, 0, 0], atol=2e-3)


@pytest.mark.parametrize("law", ["nominal", "indi"])
def test_biased_sensors_leave_no_offset(law):
    plant = Plant(velocity_bias=np.array([0.2, -0.1, 0.1]), accelerometer_bias=np.array([0.3, 0.2, -0.4]))
    np.testing.assert_allclose(plant.fly(Tracker(configured(law), HOVER, still), 8)[-1], 0, atol=1e-3)


class Constant:
    def __init__(self, force):
        self.wanted = force

    def force(self, demand):
        self.demand = demand
        return self.wanted


def test_a_setpoint_gives_the_laws_force_once_the_attitude_has_followed():
    force, attitude = np.array([2.0, -3.0, 14.0]), geometry.from_euler(0, 0, 2.0)
    tracker = Tracker(configured("nominal"), 0.4, still, law=Constant(force))
    for time in (0.0, 0.02):
        setpoint = tracker.step(State(time, ZERO, ZERO, attitude))
        thrust = setpoint.throttle / 0.4 * 1.5 * 9.81
        assert thrust * geometry.body_z(attitude)[2] == pytest.approx(force[2])
        attitude = setpoint.attitude
    np.testing.assert_allclose(thrust * geometry.body_z(attitude), force)
    assert geometry.heading(attitude) == pytest.approx(2.0)


def test_a_law_of_ones_own_is_told_the_disturbance():
    class Cancelling:
        def force(self, demand):
            pull = 6 * (demand.target.position - demand.state.position) - 4 * demand.velocity
            return demand.mass * (UP + pull) - demand.disturbance.mean

    tracker = Tracker(configured("indi"), HOVER, still, law=Cancelling())
    errors = Plant(push=lambda *_: np.array([1.0, -0.5, 0.5])).fly(tracker, 5)
    np.testing.assert_allclose(errors[-1], 0, atol=1e-3)


def test_a_filter_has_the_last_word_within_the_envelope():
    class Sideways:
        def filter(self, demand, force):
            return force if demand.state.time < 0.01 else force + np.array([100.0, 0, 0])

    tracker = Tracker(configured("pid"), HOVER, still, filters=[Sideways()])
    tracker.step(State(0.0, ZERO, ZERO, LEVEL))
    assert not tracker.last.filtered
    setpoint = tracker.step(State(0.02, ZERO, ZERO, LEVEL))
    assert tracker.last.filtered
    assert math.degrees(geometry.tilt(setpoint.attitude)) == pytest.approx(30)


@pytest.mark.parametrize("law", ["predictive", "explicit", "socp"])
def test_any_kernel_learns_and_the_callers_is_left_alone(law):
    kernel = ScaleKernel(RQKernel())
    with Tracker(configured(law, learner={"adapt": True}), HOVER, eight, kernel=kernel) as tracker:
        Plant().fly(tracker, 1)
        assert tracker.learner_failure is None
        assert tracker.last.forecast.source == "belief"
    assert kernel.raw_outputscale == 0


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (State(1.02, [0, math.nan, 0], ZERO, LEVEL), "position should be finite"),
        (State(math.inf, ZERO, ZERO, LEVEL), "time should be finite"),
        (State(0.5, ZERO, ZERO, LEVEL), "went back"),
        (State(1.02, ZERO, ZERO, [2, 0, 0, 0]), "unit quaternion"),
        (State(1.02, ZERO, [0, 0], LEVEL), r"velocity should have shape \(3,\)"),
        (State(1.02, ZERO, ZERO, LEVEL, "up"), "specific_force should be numbers"),
        (State(1.02, [1e200, 0, 0], ZERO, LEVEL), r"state\.position .* under 1e\+12"),
        ({"time": 1.02}, "State"),
    ],
)
def test_a_bad_state_is_refused_and_changes_nothing(bad, message):
    upset, calm = (Tracker(configured("indi"), HOVER, eight) for _ in range(2))
    for tracker in (upset, calm):
        tracker.step(State(1.0, ZERO, ZERO, LEVEL))
    with pytest.raises(InputError, match=message):
        upset.step(bad)
    first, second = (tracker.step(State(1.02, ZERO, [0.01, 0, 0], LEVEL)) for tracker in (upset, calm))
    assert (first.attitude.tolist(), first.throttle) == (second.attitude.tolist(), second.throttle)


@pytest.mark.parametrize("announced", [True, False])
def test_a_jump_that_is_announced_or_follows_a_gap_is_no_disturbance(announced):
    law = Constant(1.5 * UP)
    tracker = Tracker(configured("indi"), HOVER, still, law=law)
    for tick in range(5):
        tracker.step(State(0.02 * tick, ZERO, ZERO, LEVEL, UP))
    if announced:
        tracker.interrupt()
    for tick in range(2):
        time = (0.1 if announced else 3.0) + 0.02 * tick
        tracker.step(State(time, [1 + 0.04 * tick, 0, 0], [2, 0, 0], LEVEL, UP))
    np.testing.assert_allclose([law.demand.disturbance.mean, law.demand.velocity], [ZERO, [2, 0, 0]], atol=1e-9)


def test_a_repeated_state_gets_the_same_setpoint():
    tracker = Tracker(configured("indi"), HOVER, eight)
    assert tracker.step(State(1.0, ZERO, ZERO, LEVEL)) is tracker.step(State(1.0, ZERO, ZERO, LEVEL))


def test_an_accelerometer_that_gives_no_numbers_is_done_without_and_noted():
    tracker = Tracker(configured("indi"), HOVER, still)
    for tick in range(20):
        assert tracker.step(State(0.02 * tick, ZERO, ZERO, LEVEL, [math.nan] * 3)).throttle == pytest.approx(HOVER)
    assert len(tracker.notes) == 1
    assert "no accelerometer" in tracker.notes[0]


def test_without_a_trajectory_the_configs_reference_starts_at_the_first_state():
    tracker = Tracker(configured("pid"))
    tracker.step(State(100.0, [5, 6, 7], ZERO, LEVEL))
    np.testing.assert_allclose(tracker.last.target.position, [5, 6, 7])
    assert math.dist(tracker.trajectory(103.0).position, [5, 6, 7]) > 1


@pytest.mark.parametrize(
    ("law", "arguments", "message"),
    [
        ("pid", {"hover_throttle": 50}, "hover_throttle"),
        ("pid", {"trajectory": np.zeros((4, 3))}, "function of time"),
        ("pid", {"trajectory": lambda time: [0, 0, 1]}, r"shape \(4, 3\)"),
        ("pid", {"law": "mine"}, "method force"),
        ("pid", {"law": Constant([0, math.nan, 1])}, "law's force should be finite"),
        ("pid", {"kernel": RBFKernel()}, "does not learn"),
        ("predictive", {"kernel": RBFKernel(ard_num_dims=2)}, "rows of 13"),
        ("predictive", {"kernel": "rbf"}, "gpytorch.kernels.Kernel"),
    ],
)
def test_a_bad_argument_is_named(law, arguments, message):
    with pytest.raises(InputError, match=message):
        Tracker(configured(law), **arguments).step(State(0.0, ZERO, ZERO, LEVEL))


def test_an_unknown_law_is_refused():
    config = FlightConfig()
    with pytest.raises(InputError, match="no law 'mpc'"):
        Tracker(config.model_copy(update={"controller": config.controller.model_copy(update={"law": "mpc"})}))


def test_a_learner_must_be_started():
    with pytest.raises(RuntimeError, match="with Tracker"):
        Tracker(FlightConfig()).step(State(0.0, ZERO, ZERO, LEVEL))


@pytest.mark.parametrize("keys", [{"controller.bandwidth": 2.0}, {"learner.inputs": ["position"]}])
def test_a_config_that_is_written_for_the_explicit_law_keeps_it(keys):
    tracker = Tracker(override(FlightConfig(), keys))
    controller = tracker.config.controller
    assert (controller.law, controller.bandwidth, controller.gain, controller.attitude_lag) == ("explicit", 2, 1.5, 0.2)
    assert f"flies explicit because of {next(iter(keys))}" in tracker.notes[0]


def test_the_observers_filter_time_does_not_choose_a_law():
    tracker = Tracker(override(FlightConfig(), {"controller.observer_time": 0.1}))
    assert (tracker.config.controller.law, tracker.notes) == ("predictive", [])
