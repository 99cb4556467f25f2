import math

import numpy as np
import pytest

from compaware_flight import geometry
from compaware_flight.state import Setpoint
from tests.flight.link.rig import TICK, rig


@pytest.mark.parametrize("heading", [0.0, 2.0])
def test_body_rates_take_the_lag_out_of_arducopters_roll_at_any_heading(heading):
    def error(feed_forward):
        with rig("arducopter", payload={"mass": 0}) as vehicle:
            vehicle.take_off(2)
            vehicle.hold(3, Setpoint(geometry.from_euler(0, 0, heading), 0.45))
            for tick in range(40):
                attitude = geometry.from_euler(0.4 * tick * TICK, 0, heading)
                vehicle.tick(Setpoint(attitude, 0.45, np.array([0.4, 0, 0]) if feed_forward else None))
            return math.dist(geometry.to_euler(vehicle.truth().attitude)[:2], (0.4 * 40 * TICK, 0))

    assert np.degrees([error(True), error(False)]) == pytest.approx([0.8, 4.1], abs=0.5)  # as on the real firmware


def test_px4_is_sent_no_body_rates():
    with rig() as vehicle:
        vehicle.tick(Setpoint(geometry.IDENTITY, 0.5, np.ones(3)))
        (sent,) = vehicle.messages("SET_ATTITUDE_TARGET")
        assert (vehicle.link.takes_body_rates, sent.type_mask, sent.body_roll_rate) == (False, 7, 0)


@pytest.mark.parametrize("timeout", [0.3, 1.0])
def test_the_last_rates_cannot_turn_an_abandoned_vehicle_over(timeout):
    with rig("arducopter", parameters={"GUID_TIMEOUT": timeout}) as vehicle:
        vehicle.take_off(2)
        vehicle.tick(Setpoint(geometry.IDENTITY, 0.5, np.array([3.0, 0, 0])))
        tilts = [geometry.tilt(telemetry.state.attitude) for telemetry in vehicle.hold(1.5)]
        assert 10 < math.degrees(max(tilts)) < 25
