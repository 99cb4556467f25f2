import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial import HalfspaceIntersection

from compaware_control import AffinePrediction, sontag
from compaware_flight import geometry
from compaware_flight.learning.forecast import Forecast
from compaware_flight.safety.config import SafetyConfig
from compaware_flight.state import GRAVITY, State
from compaware_flight.tracking.config import ControllerConfig
from compaware_flight.tracking.controller import Controller
from compaware_flight.tracking.envelope import Envelope
from compaware_flight.tracking.laws import PID, Demand, Nominal, Observer
from compaware_flight.tracking.learned import Cone, Explicit
from compaware_flight.tracking.trajectory import Target

MASS = 1.3
WEIGHT = np.array([0, 0, MASS * GRAVITY])
ZERO = np.zeros(3)
AT_REST = State(0.0, ZERO, ZERO, geometry.IDENTITY)
ENVELOPE = Envelope(3.0, 25.0, math.radians(30))
UNCAPPED = ControllerConfig(max_gain=1e6)


def demand(slope):
    return Demand(AT_REST, WEIGHT[2], WEIGHT, np.array(slope, dtype=float), ENVELOPE)


def forecast(mean=ZERO, std=ZERO):
    return Forecast(np.array(mean, dtype=float), np.array(std, dtype=float), ZERO, np.full(3, 2.0), "belief")


def inside(force, tolerance=1e-6):
    size = np.linalg.norm(force)
    return 3 - tolerance <= size <= 25 + tolerance and math.acos(force[2] / size) <= ENVELOPE.max_tilt + tolerance


@pytest.mark.parametrize("law", [Explicit, Cone])
def test_the_energy_falls_for_every_disturbance_within_the_bound(law):
    random = np.random.default_rng(0)
    for _ in range(20):
        slope, expected = random.normal(0, 0.3, 3), forecast(random.normal(0, 0.5, 3), random.uniform(0, 0.4, 3))
        force = law(UNCAPPED, MASS, lambda expected=expected: expected).force(demand(slope))
        corners = expected.mean + 2 * expected.std * np.array(list(itertools.product([-1, 1], repeat=3)))
        assert ((force + corners - WEIGHT) @ slope).max() < 0


@pytest.mark.parametrize("law", [Explicit, Cone])
def test_uncertainty_raises_the_feedback_from_the_gain_to_the_cap(law):
    config, slope = ControllerConfig(gain=1.0, max_gain=3.0), np.array([0.1, 0.0, 0.0])
    forces = [law(config, MASS, lambda s=std: forecast(std=[s] * 3)).force(demand(slope)) for std in (0, 0.03, 50)]
    sure, unsure, lost = (-force[0] / slope[0] / MASS for force in forces)
    assert sure == pytest.approx(1.0, abs=1e-3)
    assert 1.1 < unsure < 2.5
    assert 2.85 < lost <= 3.0 + 1e-9


@pytest.mark.parametrize("law", [Explicit, Cone])
def test_on_the_reference_only_the_mean_is_cancelled(law):
    force = law(UNCAPPED, MASS, lambda: forecast([1, 2, 3], [1, 1, 1])).force(demand(ZERO))
    np.testing.assert_allclose(force, WEIGHT - [1, 2, 3])


@pytest.mark.parametrize("std", [0.0, 0.01, 5.0])
def test_the_explicit_law_is_sontags_formula(std):
    config, slope = ControllerConfig(gain=1.0, max_gain=3.0), torch.tensor([0.1, -0.2, 0.05], dtype=torch.float64)
    force = Explicit(config, MASS, lambda: forecast(std=[std] * 3)).force(demand(slope.numpy()))
    expected = sontag(2 * std * slope.abs().sum(), slope, gain=MASS, max_gain=3 * MASS)
    np.testing.assert_allclose(force - WEIGHT, expected)


def test_the_cone_law_makes_up_for_a_learned_loss_of_thrust():
    losing_a_fifth = torch.from_numpy(np.column_stack([ZERO, -0.2 * np.eye(3)]))
    affine = AffinePrediction(losing_a_fifth, torch.zeros(3, 1, 4, 4, dtype=torch.float64))
    expected = replace(forecast(-0.2 * WEIGHT), affine=affine)
    force = Cone(ControllerConfig(gain=2.0), MASS, lambda: expected).force(demand([0, 0, -0.5]))
    assert 0.8 * force[2] == pytest.approx(WEIGHT[2] + 2.0 * MASS * 0.5, abs=0.08)


def test_the_cone_law_and_clipping_keep_to_the_envelope():
    random = np.random.default_rng(1)
    for slope in random.normal(0, 5, (20, 3)):
        assert inside(Cone(ControllerConfig(), MASS, lambda: forecast(std=[1, 1, 1])).force(demand(slope)))
        assert inside(ENVELOPE.clip(10 * slope))
    np.testing.assert_array_equal(ENVELOPE.clip(np.array([1.0, -2, 12])), [1, -2, 12])


def test_every_corner_of_the_polytope_is_within_the_limits():
    matrix, bound = ENVELOPE.polytope()
    corners = HalfspaceIntersection(np.column_stack([matrix, -bound]), np.array([0.0, 0, 10])).intersections
    assert len(corners) == 16
    assert all(map(inside, corners))


@pytest.mark.parametrize(
    ("law", "offset"),
    [
        (Nominal(ControllerConfig(gain=2, bandwidth=2), MASS), 1 / (MASS * 2 * 2)),
        (PID(ControllerConfig(gain=2, bandwidth=2), MASS), 0),
        (Observer(ControllerConfig(gain=2, bandwidth=2), MASS, rate=50), 0),
    ],
)
def test_a_point_mass_under_a_steady_push_settles_where_theory_says(law, offset):
    controller = Controller(ControllerConfig(gain=2, bandwidth=2), SafetyConfig(), MASS, period=0.02)
    state, thrust, target = AT_REST, WEIGHT[2], Target(ZERO, ZERO, ZERO)
    for _ in range(600):
        force = controller.force(law, state, target, target, thrust, hover=0.5)
        velocity = state.velocity + 0.02 * (force + np.array([1, 0, 0]) - WEIGHT) / MASS
        attitude, thrust = geometry.from_thrust_direction(force, 0.0), np.linalg.norm(force)
        state = State(state.time + 0.02, state.position + 0.02 * velocity, velocity, attitude)
    np.testing.assert_allclose(state.position, [offset, 0, 0], atol=1e-3)


def test_a_biased_velocity_leaves_no_offset():
    controller, bias = Controller(ControllerConfig(), SafetyConfig(), MASS, 0.02), np.array([0.2, -0.1, 0.1])
    law, target, position, velocity = Nominal(ControllerConfig(), MASS), Target(ZERO, ZERO, ZERO), ZERO, ZERO
    for tick in range(600):
        state = State(0.02 * tick, position, velocity + bias, geometry.IDENTITY)
        velocity = velocity + 0.02 * (controller.force(law, state, target, target, WEIGHT[2], 0.5) - WEIGHT) / MASS
        position = position + 0.02 * velocity
    np.testing.assert_allclose(position, 0, atol=1e-3)


def test_a_setpoint_gives_the_force_once_the_attitude_has_followed():
    controller, force = Controller(ControllerConfig(), SafetyConfig(), MASS, 0.02), np.array([2.0, -3.0, 14.0])
    state = AT_REST
    for _ in range(2):
        setpoint = controller.setpoint(force, state, heading=2.0, hover=0.4)
        vertical = setpoint.throttle / 0.4 * WEIGHT[2] * geometry.body_z(state.attitude)[2]
        assert vertical == pytest.approx(force[2])
        state = replace(state, attitude=setpoint.attitude)
    np.testing.assert_allclose(setpoint.throttle / 0.4 * WEIGHT[2] * geometry.body_z(setpoint.attitude), force)
    assert geometry.yaw(setpoint.attitude) == pytest.approx(2.0)
