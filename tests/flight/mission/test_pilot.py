"""The pilot's kill switch, mode and Ctrl-C always win, judged by what the simulated vehicle really does."""

import signal

import pytest

from tests.flight.mission.faults import MOCAP, both_autopilots, fault, modes


@both_autopilots
@pytest.mark.parametrize(("name", "at"), [("kill_switch_on_ground", 0.2), ("kill_switch", 0.5)])
def test_motors_released_from_the_kill_switch_stay_at_idle(fly_short, firmware, name, at):
    history = []
    flown = fly_short(fault(name, {"at": at, "duration": 3.2}, firmware), history.append, after=3)
    assert flown.outcome == "motors stopped"
    assert max(truth.position[2] for truth in history) < (0.6 if name == "kill_switch" else 0.01)
    assert history[-1].throttle == 0
    assert (flown.truth.armed, flown.truth.airborne, modes(history)) == (False, False, [])


@both_autopilots
def test_a_flick_of_the_kill_switch_is_final_too(fly_short, firmware):
    flown = fly_short(fault("kill_switch", {"at": 2.0, "duration": 0.2}, firmware))
    assert (flown.outcome, flown.truth.armed, flown.truth.arm_commands) == ("motors stopped", False, 1)


@both_autopilots
def test_a_kill_during_the_landing_is_not_called_completed(fly_short, firmware):
    flown = fly_short(fault("kill_switch", {"at": 3.2}, firmware) | {"reference.duration": 1.0})
    assert "ending: completed" in flown.events
    assert flown.outcome == "motors stopped"


@pytest.mark.parametrize("lead", [0.03, 0.09, 0.5])
def test_without_current_mode_our_landing_does_not_follow_a_takeover(fly_short, lead):
    history = []
    changes = fault("takeover", {"at": 1.5 - lead}) | {"simulator.faults.telemetry_stall.at": 1.0}
    fly_short(changes | {"simulator.px4_version": 1.14, "mission.landing_timeout": 1.0}, history.append)
    assert modes(history) == ["POSCTL"]


@pytest.mark.parametrize(
    ("mode", "options", "exits_in_flight"), [("return", 16, False), ("position", 0, False), ("position", 16, True)]
)
def test_we_leave_arducopter_only_when_its_failsafe_would_spare_the_pilots_mode(
    fly_short, mode, options, exits_in_flight
):
    history = []
    changes = fault("takeover", {"at": 1.5, "mode": mode, "duration": 8.0}, "arducopter")
    changes |= {"simulator.parameters": {"FS_OPTIONS": options}, "mission.landing_timeout": 1.0}
    flown = fly_short(changes, history.append, after=3)
    assert (flown.outcome, flown.summary["armed"]) == ("takeover", exits_in_flight)
    assert modes([*history, flown.truth]) == ["RTL" if mode == "return" else "LOITER"]


def test_poses_go_on_through_any_signal_until_the_pilot_has_landed(fly_short):
    ages = []

    def hang_up(truth):
        if truth.mode_name == "POSCTL":
            ages.append(truth.pose_age)
        if len(ages) > 10 and truth.armed:
            signal.raise_signal(signal.SIGHUP if len(ages) % 2 else signal.SIGINT)

    flown = fly_short(fault("takeover", {"at": 1.5, "duration": 2.0}) | MOCAP | {"mission.landing_timeout": 1}, hang_up)
    assert (flown.outcome, flown.summary["armed"]) == ("takeover", False)
    assert max(ages) < 0.1
    flown.assert_landed_gently()


@pytest.mark.parametrize("delay", [0.0, 2.0], ids=["already on its way", "being refused"])
def test_after_a_signal_no_arm_command_is_sent_and_the_vehicle_stays_down(fly_short, delay):
    history = []

    def interrupt(truth):
        history.append(truth)
        if truth.arm_commands:
            signal.raise_signal(signal.SIGINT)

    flown = fly_short(fault("arming_delay", delay) | {"simulator.faults.delay": 0.03}, interrupt)
    assert (flown.outcome, flown.truth.arm_commands, flown.truth.armed) == ("interrupted", 1, False)
    assert max(truth.throttle for truth in history) == 0
    assert sum(truth.armed for truth in history) < 25


@both_autopilots
def test_a_lost_radio_is_reported_as_the_autopilots_failsafe(fly_short, firmware):
    flown = fly_short(fault("radio_loss", {"at": 1.5}, firmware))
    assert "failsafe" in flown.outcome + flown.summary["detail"]
    flown.assert_landed_gently()


def test_we_land_on_a_lost_radio_if_the_autopilot_would_not(fly_short):
    flown = fly_short(fault("radio_loss", {"at": 1.5}) | {"simulator.parameters": {"NAV_RCL_ACT": 0}})
    assert flown.outcome == "radio lost"
    flown.assert_landed_gently()
