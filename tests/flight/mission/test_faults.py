"""What becomes of a flight under each fault, judged by the simulated vehicle's true state."""

import signal

import numpy as np
import pytest

from compaware_flight.simulator.firmware.px4 import SimulatedPX4
from compaware_flight.tracking.laws import Observer
from tests.flight.mission.faults import MOCAP, both_autopilots, fault


@pytest.mark.parametrize(
    "changes",
    [
        fault("packet_loss", 0.2),
        fault("packet_loss", 0.2, "arducopter"),
        fault("delay", 0.03) | fault("reordering", 0.1),
        fault("garbage", 0.2) | fault("other_system", True),
        fault("payload_drop", {"at": 3.0}),
        fault("link_cut", {"at": 3.0, "duration": 0.2}),
        fault("mocap_dropout", {"at": 3.0, "duration": 0.15}) | MOCAP,
        fault("mocap_jump", {"at": 3.0, "duration": 0.15}, "arducopter") | MOCAP,
    ],
    ids=str,
)
def test_a_mild_fault_is_flown_through(fly_short, changes):
    flown = fly_short(changes)
    assert flown.outcome == "completed"
    assert flown.summary["max_error"] < 0.25
    flown.assert_landed_gently()


@both_autopilots
@pytest.mark.parametrize(
    ("name", "duration", "outcomes"),
    [
        ("link_cut", None, {"telemetry lost", "link lost"}),
        ("link_cut", 1.5, {"telemetry lost", "failsafe"}),
        ("uplink_cut", None, {"link lost"}),
        ("telemetry_stall", None, {"telemetry lost"}),
    ],
)
def test_a_broken_link_ends_on_the_ground(fly_short, firmware, name, duration, outcomes):
    flown = fly_short(fault(name, {"at": 3.0, "duration": duration}, firmware))
    assert flown.outcome in outcomes
    assert flown.truth.arm_commands == 1
    flown.assert_landed_gently()


@pytest.mark.parametrize(
    ("name", "firmware"), [("mocap_dropout", "px4"), ("mocap_freeze", "arducopter"), ("mocap_jump", "px4")]
)
def test_losing_motion_capture_lands(fly_short, name, firmware):
    flown = fly_short(fault(name, {"at": 3.0}, firmware) | MOCAP)
    assert flown.outcome == "mocap lost"
    flown.assert_landed_gently()


@both_autopilots
def test_a_takeover_is_final(fly_short, firmware):
    history = []
    flown = fly_short(fault("takeover", {"at": 3.0}, firmware) | {"mission.landing_timeout": 4.0}, history.append)
    assert flown.outcome == "takeover"
    assert flown.summary["armed"]
    assert flown.truth.airborne
    last_seconds = history[-150:]
    assert {(truth.mode_name, truth.setpoints) for truth in last_seconds} == {
        (flown.truth.mode_name, flown.truth.setpoints)
    }
    assert flown.truth.mode_name in ("POSCTL", "LOITER")


def test_a_takeover_during_a_link_cut_is_not_overridden_by_our_landing(fly_short):
    changes = fault("link_cut", {"at": 3.0, "duration": 1.5}, "arducopter") | {"simulator.faults.takeover.at": 3.3}
    flown = fly_short(changes | {"mission.landing_timeout": 4.0})
    assert flown.truth.mode_name == "LOITER"
    assert flown.truth.airborne


def test_the_pilot_may_take_over_the_landing(fly_short):
    flown = fly_short(fault("takeover", {"at": 6.0}) | {"mission.landing_timeout": 4.0})
    assert "ending: completed" in flown.events
    assert flown.outcome == "takeover"
    assert flown.truth.mode_name == "POSCTL"


@both_autopilots
def test_a_rebooted_autopilot_is_not_armed_again(fly_short, firmware):
    flown = fly_short(fault("reboot", {"at": 3.0}, firmware))
    assert flown.outcome == "reboot"
    assert flown.truth.arm_commands <= 1
    assert not flown.truth.armed


def test_a_low_battery_lands(fly_short):
    flown = fly_short({"simulator.battery": {"charge": 0.3, "endurance": 60}, "reference.duration": 10.0})
    assert flown.outcome == "low battery"
    flown.assert_landed_gently()


def test_a_low_battery_never_arms(fly_short):
    flown = fly_short({"simulator.battery.charge": 0.4, "safety.min_battery": 0.5})
    assert flown.outcome == "low battery"
    assert flown.truth.arm_commands == 0


def test_a_dangerous_parameter_refuses_the_flight(fly_short):
    flown = fly_short({"simulator.firmware": "arducopter", "simulator.parameters": {"GUID_OPTIONS": 0}})
    assert flown.outcome == "refused"
    assert "GUID_OPTIONS" in flown.summary["detail"]
    assert flown.truth.arm_commands == flown.truth.setpoints == 0


@pytest.mark.parametrize(
    ("limit", "outcome"), [({"safety.radius": 0.3}, "geofence"), ({"safety.max_error": 0.2}, "off course")]
)
def test_a_vehicle_blown_away_lands(fly_short, limit, outcome):
    flown = fly_short({"controller.law": "nominal", "simulator.wind.velocity": [5, 0, 0]} | limit)
    assert flown.outcome == outcome
    flown.assert_landed_gently()


def test_a_vehicle_too_heavy_to_lift_is_disarmed(fly_short):
    flown = fly_short({"simulator.payload.mass": 3.0, "mission.throttle_ramp": 0.5})
    assert flown.outcome == "no lift-off"
    flown.assert_landed_gently()


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "SIGTSTP", "SIGQUIT"])
def test_a_signal_lands_however_often_it_comes(fly_short, name):
    number = signal.Signals[name]
    before = signal.getsignal(number)
    flown = fly_short(watch=lambda truth: truth.position[2] > 0.6 and signal.raise_signal(number))
    assert (flown.outcome, flown.summary["detail"]) == ("interrupted", f"received {name}")
    assert signal.getsignal(number) is before
    flown.assert_landed_gently()


def test_the_signal_that_began_a_landing_does_not_abandon_a_pilot_who_takes_it_over(fly_short):
    sent = []

    def interrupt_once(truth):
        if truth.position[2] > 0.6 and not sent:
            sent.append(signal.raise_signal(signal.SIGINT))

    flown = fly_short(fault("takeover", {"at": 2.0}) | {"mission.landing_timeout": 4.0}, interrupt_once)
    assert flown.outcome == "interrupted"
    assert flown.table.text["phase"].count("released") > 100


def test_a_failsafe_that_would_hand_control_back_is_final(fly_short, monkeypatch):
    high, has_signal = [], SimulatedPX4._has_signal
    monkeypatch.setattr(SimulatedPX4, "_has_signal", lambda self: has_signal(self) and not 0 < len(high) < 15)
    flown = fly_short(watch=lambda truth: (high or truth.position[2] > 0.7) and high.append(truth))
    assert flown.outcome == "failsafe"
    assert high[14].setpoints == flown.truth.setpoints
    flown.assert_landed_gently()


@pytest.mark.parametrize(
    ("broken", "outcome"), [(lambda *_: np.full(3, np.nan), "non-finite"), (lambda *_: 1 / 0, "controller error")]
)
def test_a_broken_law_lands(fly_short, monkeypatch, broken, outcome):
    monkeypatch.setattr(Observer, "force", broken)
    flown = fly_short()
    assert flown.outcome == outcome
    flown.assert_landed_gently()
