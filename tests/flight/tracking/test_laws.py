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
from compaware_flight.state import GRAVITY, State
from compaware_flight.tracking.actuation import Envelope
from compaware_flight.tracking.config import ControllerConfig
from compaware_flight.tracking.laws import Demand
from compaware_flight.tracking.learned import Explicit, SOCPLaw
from gpytorch_compaware.compiled import choice

MASS = 1.3
WEIGHT = np.array([0, 0, MASS * GRAVITY])
ZERO = np.zeros(3)
AT_REST = State(0.0, ZERO, ZERO, geometry.IDENTITY)
ENVELOPE = Envelope(3.0, 25.0, math.radians(30))
UNCAPPED = ControllerConfig(max_gain=1e6)


def demand(slope, expected):
    return Demand(AT_REST, WEIGHT[2], WEIGHT, np.array(slope, dtype=float), ENVELOPE, MASS, ZERO, *[None] * 3, expected)


def forecast(mean=ZERO, std=ZERO):
    return Forecast(np.array(mean, dtype=float), np.array(std, dtype=float), ZERO, np.full(3, 2.0), "belief")


def inside(force, tolerance=1e-6):
    size = np.linalg.norm(force)
    return 3 - tolerance <= size <= 25 + tolerance and math.acos(force[2] / size) <= ENVELOPE.max_tilt + tolerance


@pytest.mark.parametrize("law", [Explicit, SOCPLaw])
def test_the_energy_falls_for_every_disturbance_within_the_bound(law):
    random = np.random.default_rng(0)
    for _ in range(20):
        slope, expected = random.normal(0, 0.3, 3), forecast(random.normal(0, 0.5, 3), random.uniform(0, 0.4, 3))
        force = law(UNCAPPED, MASS).force(demand(slope, expected))
        corners = expected.mean + 2 * expected.std * np.array(list(itertools.product([-1, 1], repeat=3)))
        assert ((force + corners - WEIGHT) @ slope).max() < 0


@pytest.mark.parametrize("law", [Explicit, SOCPLaw])
def test_uncertainty_raises_the_feedback_from_the_gain_to_the_cap(law):
    config, slope = ControllerConfig(gain=1.0, max_gain=3.0), np.array([0.1, 0.0, 0.0])
    forces = [law(config, MASS).force(demand(slope, forecast(std=[std] * 3))) for std in (0, 0.03, 50)]
    sure, unsure, lost = (-force[0] / slope[0] / MASS for force in forces)
    assert sure == pytest.approx(1.0, abs=1e-3)
    assert 1.1 < unsure < 2.5
    assert 2.85 < lost <= 3.0 + 1e-9


@pytest.mark.parametrize("law", [Explicit, SOCPLaw])
def test_on_the_reference_only_the_mean_is_cancelled(law):
    force = law(UNCAPPED, MASS).force(demand(ZERO, forecast([1, 2, 3], [1, 1, 1])))
    np.testing.assert_allclose(force, WEIGHT - [1, 2, 3])


@pytest.mark.parametrize("std", [0.0, 0.01, 5.0])
def test_the_explicit_law_is_sontags_formula(std):
    config, slope = ControllerConfig(gain=1.0, max_gain=3.0), torch.tensor([0.1, -0.2, 0.05], dtype=torch.float64)
    force = Explicit(config, MASS).force(demand(slope.numpy(), forecast(std=[std] * 3)))
    expected = sontag(2 * std * slope.abs().sum(), slope, gain=MASS, max_gain=3 * MASS)
    np.testing.assert_allclose(force - WEIGHT, expected)


def test_the_cone_law_makes_up_for_a_learned_loss_of_thrust():
    losing_a_fifth = torch.from_numpy(np.column_stack([ZERO, -0.2 * np.eye(3)]))
    affine = AffinePrediction(losing_a_fifth, torch.zeros(3, 1, 4, 4, dtype=torch.float64))
    expected = replace(forecast(-0.2 * WEIGHT), affine=affine)
    force = SOCPLaw(ControllerConfig(gain=2.0), MASS).force(demand([0, 0, -0.5], expected))
    assert 0.8 * force[2] == pytest.approx(WEIGHT[2] + 2.0 * MASS * 0.5, abs=0.08)


def test_the_cone_law_and_clipping_keep_to_the_envelope():
    random = np.random.default_rng(1)
    for slope in random.normal(0, 5, (20, 3)):
        assert inside(SOCPLaw(ControllerConfig(), MASS).force(demand(slope, forecast(std=[1, 1, 1]))))
        assert inside(ENVELOPE.clip(10 * slope))
    np.testing.assert_array_equal(ENVELOPE.clip(np.array([1.0, -2, 12])), [1, -2, 12])


def test_every_corner_of_the_polytope_is_within_the_limits():
    matrix, bound = ENVELOPE.polytope()
    corners = HalfspaceIntersection(np.column_stack([matrix, -bound]), np.array([0.0, 0, 10])).intersections
    assert len(corners) == 16
    assert all(map(inside, corners))


def test_the_cone_law_loads_its_solver_before_the_first_tick(monkeypatch):
    loaded = {}
    monkeypatch.setattr(choice, "_loaded", loaded)
    SOCPLaw(UNCAPPED, MASS)
    assert "cone" in loaded
