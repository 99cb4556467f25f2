from dataclasses import replace

import numpy as np
import pytest

from compaware_flight import geometry
from compaware_flight.link import Link, preflight
from compaware_flight.safety.config import SafetyConfig
from compaware_flight.safety.hazards import fence_breach, find_fault
from compaware_flight.simulator import simulate


@pytest.fixture(scope="module")
def healthy():
    with simulate() as simulation, Link.connect(simulation.address, simulation.clock) as link:
        preflight(link)
        return link.poll()


def test_each_fault_is_named(healthy):
    def outcome(**changes):
        fault = find_fault(SafetyConfig(), replace(healthy, **changes))
        return fault and fault.outcome

    assert outcome() is None
    assert outcome(battery=None) is None
    assert outcome(state_age=0.6) == "telemetry lost"
    assert outcome(estimator_ok=False) == "estimator"
    assert outcome(state=replace(healthy.state, velocity=np.array([0, np.inf, 0]))) == "non-finite"
    assert outcome(state=replace(healthy.state, attitude=geometry.from_euler(1.2, 0, 0))) == "upset"


@pytest.mark.parametrize(
    ("offset", "velocity", "key"),
    [
        ((2, 2, 1), (0, 0, 0), None),
        ((2, 2, 1), (1, 1, 0), "radius"),
        ((2.5, 2.5, 1), (-2, -2, 0), "radius"),
        ((0, 0, 2.2), (0, 0, 1), "ceiling"),
        ((0, 0, 0.5), (0, 0, -1), "floor"),
    ],
)
def test_the_fence_looks_ahead(offset, velocity, key):
    breach = fence_breach(SafetyConfig(), np.array(offset), np.array(velocity))
    assert breach is None if key is None else f"safety.{key}" in breach
