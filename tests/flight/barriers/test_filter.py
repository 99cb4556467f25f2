import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from compaware_control.cone import ConeSolver
from compaware_flight.barriers.config import Cylinder, Sphere, Wall
from compaware_flight.config import FlightConfig
from compaware_flight.errors import InputError
from compaware_flight.files import load_config, override
from compaware_flight.learning.hosts import LockstepHost
from compaware_flight.state import State
from compaware_flight.tracking import Tracker
from compaware_flight.tracking.actuation import Envelope
from compaware_flight.tracking.barriers.predictor import Kinematics, SmithPredictor
from compaware_flight.tracking.barriers.projection import _level_projection
from compaware_flight.tracking.barriers.rows import least_push
from tests.flight.tracking.plant import HOVER, PERIOD, Plant, configured, eight, gentle, still

WALL = {"shape": "wall", "point": [1, 0, 0], "normal": [-2, 0, 0]}


def lagging(command, external, time_constant):
    return lambda t, x: np.concatenate([x[3:6], x[6:] + external, (command(t) - x[6:]) / time_constant])


def test_the_prediction_over_the_dead_time_is_that_of_an_integrator():
    random, commands, times = np.random.default_rng(0), SmithPredictor(), [0.0, 0.03, 0.05, 0.09]
    sent, start, external = random.normal(size=(4, 3)), random.normal(size=(3, 3)), random.normal(size=3)
    for time, command in zip(times, sent, strict=True):
        commands.add(time, command)
    flow = lagging(lambda t: sent[np.searchsorted(times, t - 0.08, "right") - 1], external, 0.1)
    expected = solve_ivp(flow, (0.1, 0.18), start.ravel(), max_step=2e-4, rtol=1e-9, atol=1e-9).y[:, -1]
    assert np.concatenate(commands.predict(0.1, Kinematics(*start), external, 0.08, 0.1)) == pytest.approx(
        expected, abs=1e-6
    )


@pytest.mark.parametrize(
    "barrier",
    [
        Wall(point=(0, 0, 0), normal=(1, 2, -1)),
        Cylinder(centre=(-1, 0.2), radius=0.5),
        Sphere(centre=(-1, 0.2, 0.4), radius=0.5),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_the_least_push_makes_the_third_order_cbf_an_equality(barrier, seed):
    start, external = np.random.default_rng(seed).normal(size=(3, 3)) * [[0.2], [1], [1]], np.array([0.3, -1, 0.5])
    surface, tau, rate, step = barrier.surface(start[0]), 0.12, 3.0, 2e-3
    command = np.array(surface.normal) * least_push(
        surface, Kinematics(*start), external, tau, rate, 1e9, barrier.shape == "sphere"
    )
    flow, times = lagging(lambda _: command, external, tau), step * np.arange(8)
    path = solve_ivp(flow, times[[0, -1]], start.ravel(), "DOP853", times, rtol=1e-13, atol=1e-13, max_step=step).y
    distance = np.polynomial.Polynomial.fit(times, [barrier.surface(p).distance for p in path[:3].T], 6)
    gains = tau * np.poly([-1 / tau, -rate, -rate])[::-1]
    assert sum(gain * distance.deriv(order)(0) for order, gain in enumerate(gains)) == pytest.approx(0, abs=1e-3)


def fly(barriers, law="indi", path=eight, seconds=9.0, plant=None, **keys):
    """Return the true positions, and the tracker's ticks and summary."""
    ticks, config = [], override(configured(law), {"barriers": barriers, **keys})
    with Tracker(config, HOVER, path) as tracker:
        errors = (plant or Plant(noise=1.0)).fly(tracker, seconds, lambda _: ticks.append(tracker.last))
    return errors + [path(PERIOD * n)[0] for n in range(len(errors))], ticks, tracker.summary()["barriers"]


def wind(time, position, velocity):
    return np.array([1.0 + 0.4 * math.sin(2 * time), 0, 0]) - 0.3 * velocity


def test_a_forecast_that_two_cg_steps_get_wrong_does_not_carry_the_vehicle_into_the_margin():
    plant = Plant(noise=1.0, push=lambda time, _, velocity: np.array([0.5 + math.sin(9 * time), 0, 0]) - 0.4 * velocity)
    keys = {"learner.solver": "cg", "learner.max_iterations": 2}
    positions, ticks, _ = fly([WALL | {"point": [0.6, 0, 0]}], "predictive", gentle, 7, plant, **keys)
    assert 0.6 - positions[:, 0].max() > np.mean([tick.barrier.stand_off for tick in ticks[100:]]) / 2


@pytest.mark.parametrize("law", ["predictive", "explicit", "pid", "nominal"])
def test_any_law_stops_short_of_a_wall_that_its_path_goes_through(law):
    positions, ticks, summary = fly([WALL | {"point": [1.2, 0, 0]}], law, plant=Plant(noise=1.0, push=wind))
    assert 1.1 < positions[:, 0].max() < 1.2
    assert summary["closest"] == pytest.approx(1.2 - positions[:, 0].max(), abs=0.005)
    assert {"free", "active"} <= {tick.barrier.status for tick in ticks}


@pytest.mark.parametrize("lags", [{"attitude_lag": 0.05}, {"attitude_lag": 0.25}, {"delay_ticks": 6}], ids=str)
def test_lag_and_delay_are_allowed_for(lags):
    def weaving(time):
        return eight(time) * [1, 1, 0] / 1.5

    positions, _, _ = fly([WALL | {"point": [0.7, 0, 0]}], path=weaving, plant=Plant(noise=1.0, **lags))
    assert 0.6 < positions[:, 0].max() < 0.7


def test_a_cylinder_a_floor_and_a_ceiling_hold_together_and_the_rest_of_the_path_is_flown():
    shapes = [
        {"shape": "cylinder", "centre": [-1.0, 0.6], "radius": 0.2, "clearance": 0.1},
        {"shape": "wall", "point": [0, 0, -0.08], "normal": [0, 0, 1]},
        {"shape": "wall", "point": [0, 0, 0.4], "normal": [0, 0, -1]},
    ]
    positions, _, _ = fly(shapes, seconds=8.0)
    assert 0.3 < np.hypot(*(positions[:, :2] - [-1.0, 0.6]).T).min() < 0.4
    assert -0.08 < positions[:, 2].min() < -0.03
    assert positions[-1, :2] == pytest.approx(eight(8.0 - PERIOD)[0, :2], abs=0.05)


def rushing(speed):
    return lambda time: np.array([[speed * time, 0, 0], [speed, 0, 0], [0, 0, 0], [0, 0, 0]])


def test_a_fast_approach_is_braked_early_enough_for_the_tilt_limit():
    keys = {"safety.max_tilt": 15, "barrier_filter.rate": 4}
    positions, _, summary = fly([WALL | {"point": [25, 0, 0]}], path=rushing(6.0), seconds=8.0, **keys)
    assert 24.8 < positions[:, 0].max() < 25
    assert summary["infeasible_ticks"] <= 1  # One spike of the noise, in five seconds of braking, reaches the limit.


def test_a_stop_that_cannot_be_made_brakes_at_the_tilt_limit_without_climbing_and_is_recorded():
    positions, ticks, summary = fly([WALL], path=rushing(5.0), seconds=0.8)
    assert summary["infeasible_ticks"] == len(ticks) and summary["closest"] < 0
    tilts = [math.degrees(math.atan2(-tick.force[0], tick.force[2])) for tick in ticks]
    assert 28 < min(tilts) <= max(tilts) < 30.001
    assert np.abs(positions[:, 2]).max() < 0.1


def test_an_estimator_whose_velocity_wanders_widens_the_margin():
    plant, config, distances = Plant(), override(configured("indi"), {"barriers": [WALL]}), []

    def each_tick(time):
        plant.velocity_bias = np.array([0.2 * math.sin(3 * time), 0, 0])
        distances.append(tracker.last.barrier.distance)

    with Tracker(config, HOVER, rushing(0.2)) as tracker:
        plant.fly(tracker, 9.0, each_tick)
    assert 0 < min(distances) < 0.15


def test_a_far_barrier_changes_nothing():
    with Tracker(configured("indi"), HOVER, eight, filters=[SimpleNamespace(filter=lambda _, force: force)]) as tracker:
        errors = Plant(noise=1.0).fly(tracker, 1.0)
    positions, _, summary = fly([WALL | {"point": [50, 0, 0]}], seconds=1.0)
    assert summary["active_share"] == 0
    assert positions[-1] == pytest.approx(errors[-1] + eight(1.0 - PERIOD)[0], abs=1e-12)


def stand_off(seconds=4.0, **keys):
    return fly([WALL | {"point": [3, 0, 0]}], "predictive", seconds=seconds, **keys)[1][-1].barrier.stand_off


def test_unfinished_computation_widens_the_margin_unless_the_learner_is_agnostic():
    one_step = {"learner.solver": "cg", "learner.max_iterations": 1}
    assert stand_off(**one_step) > 1.15 * stand_off(**one_step, **{"learner.sigma": "agnostic"})


def test_a_learner_that_falls_silent_widens_the_margin(monkeypatch):
    healthy, submit = stand_off(), LockstepHost.submit
    monkeypatch.setattr(LockstepHost, "submit", lambda host, example: example.time < 1 and submit(host, example))
    assert stand_off(**{"learner.max_age": 0.5}) > 3 * healthy


def test_labels_outside_the_band_raise_beta_on_their_axis():
    def jolts(time, position, velocity):
        return np.array([0, 2.0 * (time > 8), 0])

    beta = fly([WALL | {"point": [9, 0, 0]}], path=still, plant=Plant(noise=1.0, push=jolts))[2]["beta"]
    assert beta[0] == pytest.approx(3.89, abs=0.01) and beta[1] > 4.2


def test_a_start_on_the_wrong_side_is_refused_and_leaves_the_tracker_usable():
    tracker, state = (
        Tracker(override(configured("pid"), {"barriers": [WALL]}), HOVER, still),
        State(0, *still(0)[:2], [1, 0, 0, 0]),
    )
    with pytest.raises(InputError, match=r"barriers\.0: .* 0\.50 m on the wrong side of this wall"):
        tracker.step(replace(state, position=[1.5, 0, 0]))
    assert tracker.step(state).throttle == pytest.approx(HOVER, abs=0.01)


def test_with_the_configs_own_reference_the_barriers_move_with_it():
    tracker = Tracker(override(configured("pid"), {"barriers": [WALL], "reference.shape": "hover"}), HOVER)
    tracker.step(State(0, [20, 5, 3], [0, 0, 0], [1, 0, 0, 0]))
    assert tracker.last.barrier.distance == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{shape: wall, point: [0, 1, 0], normal: [0, 0, 0]}", r"barriers\.0\.normal: .*cannot be zero"),
        ("{shape: cylinder, centre: [0, 1], radius: -1}", r"barriers\.0\.radius"),
        ("{shape: cylinder, center: [0, 1], radius: 1}", r"did you mean 'barriers\.0\.centre'"),
        ("{shape: box, point: [0, 1, 0]}", "wall, cylinder, sphere or room"),
        ("{point: [0, 1, 0], normal: [0, 1, 0]}", "shape"),
    ],
)
def test_a_bad_barrier_is_named(text, message):
    with pytest.raises(InputError, match=message):
        load_config(FlightConfig, None, [f"barriers=[{text}]"])


def test_the_closed_form_gives_the_solvers_force_wherever_it_gives_one():
    random, solver, answered = np.random.default_rng(0), ConeSolver(2), 0
    faces, limits = Envelope(3.0, 20.0, 0.5).polytope()
    for _ in range(300):
        normals = random.normal(size=(random.integers(1, 4), 3))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        thrust = np.append(3 * random.normal(size=2), 10.0)
        leasts = normals @ thrust + 2 * random.normal(size=len(normals))
        if safe := _level_projection(list(zip(normals, leasts, strict=True)), thrust, -10 * faces[0, 2]):
            rows = np.column_stack([leasts - 10 * normals[:, 2], -normals[:, :2]])
            answer = solver(rows, reference=thrust[:2], limits=(faces[:8, :2], limits[:8] - 10 * faces[:8, 2]))
            assert safe == pytest.approx([*answer.input, 10.0], abs=1e-9)
            answered += 1
    assert answered > 30
