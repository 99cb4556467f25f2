"""A jump of the estimate is never flown, and never learned."""

import math

import numpy as np
import pytest

from compaware_flight import geometry
from tests.flight.mission.faults import MOCAP, fault

CALM = {"simulator.payload.mass": 0, "simulator.wind": {"velocity": [0, 0, 0], "gust": 0}}


def fly_jump(fly_short, jump, changes):
    """Return the flight, and how far the vehicle truly moved in m and turned in degrees while we flew it."""
    history = []
    flown = fly_short({"simulator.faults.estimator_jump": {"at": 3.0, **jump}} | CALM | changes, history.append)
    ours = [truth for truth in history if truth.airborne and truth.mode_name in ("OFFBOARD", "GUIDED")][140:]
    moved = max(math.dist(truth.position, ours[0].position) for truth in ours)
    return flown, moved, math.degrees(np.ptp([geometry.yaw(truth.attitude) for truth in ours]))


@pytest.mark.parametrize(
    ("jump", "changes"),
    [
        ({"position": [0.2, -0.1, 0.35]}, {}),
        ({"position": [0, 0, -0.4]}, MOCAP),
        ({"velocity": [0.3, 0, -0.2], "yaw": 15}, {"simulator.firmware": "arducopter"}),
    ],
    ids=["position", "pulled back by poses", "velocity and yaw"],
)
def test_a_small_jump_leaves_the_vehicle_where_it_is(fly_short, jump, changes):
    flown, moved, turned = fly_jump(fly_short, jump, changes)
    assert flown.outcome == "completed"
    assert moved < 0.08
    assert turned < 2
    assert any("estimate jumped" in event for event in flown.events)


@pytest.mark.parametrize(
    ("jump", "key"),
    [({"position": [0, 0, 1.1]}, "position"), ({"velocity": [0, 0, 1]}, "velocity"), ({"yaw": 90}, "yaw")],
)
def test_a_large_jump_hands_over_and_says_why(fly_short, jump, key):
    flown, moved, turned = fly_jump(fly_short, jump, {"simulator.sensors.accelerometer": False})
    assert flown.outcome == "estimator jump"
    assert f"safety.max_{key}_jump" in flown.summary["detail"]
    assert moved < 0.03
    assert turned < 2
    flown.assert_landed_gently()


def test_no_label_holds_a_jump_of_velocity(fly_short):
    changes = fault("estimator_jump", {"at": 3.0, "velocity": [0, 0.4, 0]}) | {"controller.law": "explicit"}
    labels = fly_short(changes | {"link.accelerometer": False}).table["label_y"]
    assert np.isfinite(labels).sum() > 20
    assert np.nanmax(np.abs(labels)) < 1  # The step would be 6 N over one label.
