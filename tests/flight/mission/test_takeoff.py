"""Lift-off and the hover throttle, against the simulated vehicle's truth."""

import pytest

from compaware_flight.config import FlightConfig
from compaware_flight.geometry import IDENTITY
from compaware_flight.mission.takeoff import Takeoff, ThrottleSettings
from compaware_flight.state import State

BRIEF = {"reference.duration": 0.5}
DRIFTING = {"velocity_drift": 0.15, "position_noise": 0.01, "position_drift": 0.1}
LIGHT = {"simulator.vehicle.thrust_to_weight": 10, "simulator.payload.mass": 0, "simulator.vehicle.thrust_curvature": 0}


@pytest.mark.parametrize(
    "changes",
    [
        {"seed": 0, "simulator.sensors": DRIFTING},
        {"seed": 1, "simulator.sensors": DRIFTING | {"vibration": 2.0}, "simulator.firmware": "arducopter"},
        {"seed": 2, "simulator.sensors": DRIFTING | {"accelerometer": False}, "mission.spool_time": 2.5},
        {"simulator.sensors.accelerometer": False, "simulator.vehicle.thrust_to_weight": 1.45},
        LIGHT | {"safety.min_throttle": 0.03},
    ],
    ids=["drift", "vibration", "no accelerometer", "heavy", "light"],
)
def test_the_hover_throttle_ends_within_five_percent(fly_short, changes):
    history = []
    flown = fly_short(BRIEF | changes, history.append)
    assert flown.outcome == "completed"
    highest = max(history, key=lambda truth: truth.position[2])
    assert flown.summary["hover_throttle"] == pytest.approx(highest.hover_throttle, rel=0.05)
    assert highest.position[2] < 1.15


@pytest.mark.parametrize("parameters", [{}, {"MPC_THR_MIN": 0.12}, {"MPC_THR_HOVER": 0.1}], ids=str)
def test_a_vehicle_too_light_to_descend_is_brought_down_with_the_fix(fly_short, parameters):
    history = []
    flown = fly_short(LIGHT | {"simulator.parameters": parameters}, history.append)
    assert flown.outcome == "too light"
    assert all(name in flown.summary["detail"] for name in {"safety.min_throttle", *parameters} - {"MPC_THR_HOVER"})
    assert max(truth.position[2] for truth in history) < 0.8
    assert flown.truth.arm_commands == ("MPC_THR_HOVER" not in parameters)
    flown.assert_landed_gently()


def test_the_floor_does_not_apply_until_tracking_begins(fly_short):
    changes = {"safety.floor": 0.75, "mission.speed": 2.0, "mission.settle_time": 3.0, "simulator.payload.slosh": 0}
    assert fly_short(BRIEF | changes).outcome == "completed"


def test_a_hover_throttle_far_from_the_autopilots_is_noted_if_the_climb_bears_it_out(fly_short):
    flown = fly_short(BRIEF | {"simulator.vehicle.thrust_to_weight": 5})
    assert flown.outcome == "completed"
    assert any("set MPC_THR_HOVER to 0.2" in note for note in flown.summary["notes"])


def run_on_the_ground(height, speed, force, seconds=4.5):
    takeoff = Takeoff(FlightConfig(), ThrottleSettings(0.6, "MPC_THR_HOVER"))
    for tick in range(round(seconds * 50)):
        time = tick / 50
        state = State(time, (0, 0, height(time)), (0, 0, speed(time)), IDENTITY, force)
        if takeoff.hover_throttle is None:
            takeoff.apply(takeoff.ramp(state))
    return takeoff


def test_an_estimate_that_climbs_away_is_no_lift_off_while_the_accelerometer_feels_nothing():
    takeoff = run_on_the_ground(lambda t: max(t - 3, 0) ** 2, lambda t: 2 * max(t - 3, 0), (0, 0, 9.9))
    assert takeoff.hover_throttle is None


def test_an_implausible_hover_throttle_ends_a_flight_that_has_not_climbed():
    takeoff = run_on_the_ground(lambda t: max(t - 3, 0) ** 2, lambda t: 2 * max(t - 3, 0), None)
    takeoff.confirm(State(7.0, (0, 0, 0.1), (0, 0, 0), IDENTITY), height=1.0)
    assert takeoff.ending.outcome == "no lift-off"
    assert "MPC_THR_HOVER is 0.60" in takeoff.ending.detail
