"""A landing that the autopilot refuses leaves no open-loop flight."""

import math

from tests.flight.mission.faults import both_autopilots, fault, modes


@both_autopilots
def test_a_refused_landing_is_flown_down_in_the_wind(fly_short, firmware):
    history = []
    changes = {"simulator.wind.velocity": [1.5, 0, 0], "reference.duration": 1.0}
    flown = fly_short(fault("land_refused", {"at": 0}, firmware) | changes, history.append)
    assert (flown.outcome, modes(history)) == ("landing failed", [])
    assert max(math.hypot(*truth.position[:2]) for truth in history) < 0.4
    flown.assert_landed_gently()


def test_an_older_px4_that_will_not_land_without_a_position_gets_its_failsafe_at_once(fly_short):
    history = []
    flown = fly_short(fault("estimator_failure", {"at": 2.0}) | {"simulator.px4_version": "1.15"}, history.append)
    assert flown.outcome == "estimator"
    assert "failsafe" in flown.summary["detail"]
    report, level, timeout = 0.2, 0.4, 1.0  # s: the estimator's status comes at 5 Hz; our hold; COM_OF_LOSS_T
    offboard = sum(truth.airborne and truth.mode_name == "OFFBOARD" for truth in history) * 0.02
    assert level + timeout - 0.05 < offboard - 2.0 < report + level + timeout + 0.05
    flown.assert_landed_gently()


def test_arducopters_failsafe_is_not_taken_for_lost_telemetry(fly_short):
    # Half a period of the estimator's report apart, so that once the change of mode is heard before that report.
    outcomes = {fly_short(fault("estimator_failure", {"at": at}, "arducopter")).outcome for at in (1.0, 1.1)}
    assert {"failsafe"} <= outcomes <= {"failsafe", "estimator"}


def test_our_heartbeat_stops_so_that_an_arducopter_which_we_cannot_steer_lands(fly_short):
    history = []
    changes = fault("telemetry_stall", {"at": 1.5}, "arducopter") | {"simulator.faults.land_refused.at": 0}
    flown = fly_short(changes, history.append)
    assert (flown.outcome, modes(history)) == ("failsafe", ["LAND"])
    assert sum(truth.airborne and truth.mode_name == "GUIDED" for truth in history) * 0.02 < 1.5 + 0.7 + 2.3
