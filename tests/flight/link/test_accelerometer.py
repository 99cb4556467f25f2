import numpy as np
import pytest

from compaware_flight import geometry
from tests.flight.link.rig import FIRMWARES, TICK, rig

CLEAN = {"vibration": 0, "accelerometer_bias": 0}


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_the_readings_add_up_to_the_true_change_of_velocity(firmware):
    with rig(firmware, sensors=CLEAN | {"accelerometer_delay": 0}) as vehicle:
        assert vehicle.tick().state.specific_force == pytest.approx([0, 0, 9.81], abs=0.1)
        vehicle.take_off(1)
        before = vehicle.truth().velocity
        states = [telemetry.state for telemetry in vehicle.hover(0.8, target=(2, -1, 2))]
        gained = sum(geometry.rotation_matrix(s.attitude) @ s.specific_force - (0, 0, 9.81) for s in states) * TICK
        assert np.linalg.norm(gained) > 1
        assert gained == pytest.approx(vehicle.truth().velocity - before, abs=0.06)


def test_a_faster_stream_averages_the_vibration_down():
    def spread(rate):
        with rig(link={"accelerometer_rate": rate}, sensors={"vibration": 2}) as vehicle:
            return np.std([telemetry.state.specific_force[0] for telemetry in vehicle.take_off(3)])

    assert spread(250) == pytest.approx(spread(50) / np.sqrt(5), rel=0.25)


@pytest.mark.parametrize(
    ("firmware", "settings", "cause"),
    [
        ("arducopter", {"sensors": {"accelerometer": False}}, "does not send it"),
        ("px4", {"sensors": {"accelerometer_bias": 5}, "seed": 1}, "at rest"),
        ("px4", {"parameters": {"MAV_0_RATE": 5000}}, "only 2"),
        ("px4", {"parameters": {"MAV_0_RATE": 6600}}, "too slow"),
    ],
)
def test_an_accelerometer_of_no_use_is_given_up_with_a_warning_and_the_state_keeps_its_rate(firmware, settings, cause):
    with rig(firmware, **settings) as vehicle:
        (finding,) = vehicle.problems()
        assert (finding.check, finding.severity.value) == ("accelerometer", "warning")
        assert cause in finding.message
        assert vehicle.tick().state.specific_force is None


def test_the_accelerometer_can_be_switched_off():
    with rig(link={"accelerometer": False}) as vehicle:
        assert vehicle.problems() == []
        assert vehicle.tick().state.specific_force is None
