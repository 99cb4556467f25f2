import math

import numpy as np
import pytest

from compaware_flight import geometry
from compaware_flight.errors import InputError
from compaware_flight.link import Severity
from compaware_flight.mocap.pose import pack_frame
from compaware_flight.simulator import SimulatorConfig, simulate
from compaware_flight.simulator.sensors import Cameras
from compaware_flight.state import Setpoint
from tests.flight.link.rig import FIRMWARES, rig


def test_poses_go_out_north_east_down_and_20_ms_apart():
    with rig(mocap=True, link={"rate": 200}) as vehicle:
        vehicle.take_off(1)
        vehicle.hover(5, target=(1, 2, 2))
        vehicle.hold(1, Setpoint(geometry.from_euler(0.1, 0, 0.5), vehicle.throttle))
        truth, poses = vehicle.truth(), vehicle.messages("VISION_POSITION_ESTIMATE")
    last, (x, y, z), (roll, pitch, yaw) = poses[-1], truth.position, geometry.to_euler(truth.attitude)
    assert (last.x, last.y, last.z) == pytest.approx((x, -y, -z), abs=0.05)
    assert (last.roll, last.pitch, last.yaw) == pytest.approx((roll, -pitch, -yaw), abs=0.03)
    assert math.isnan(last.covariance[0])
    gaps = np.diff([pose.usec for pose in poses])
    assert gaps.min() >= 19_999
    assert gaps.mean() == pytest.approx(1e6 / 30, rel=0.05)


def test_poses_keep_their_rate_under_a_slow_control_loop():
    with rig(mocap=True) as vehicle:
        vehicle.records.clear()
        for _ in range(4):
            vehicle.link.wait_until(vehicle.link.poll().time + 0.5)
        assert len(vehicle.messages("VISION_POSITION_ESTIMATE")) == pytest.approx(60, abs=3)


@pytest.mark.parametrize(("firmware", "needed"), [("px4", False), ("arducopter", True)])
def test_only_arducopter_is_given_an_origin(firmware, needed):
    with rig(firmware, mocap=True) as vehicle:
        assert vehicle.problems() == []
        assert bool(vehicle.messages("SET_GPS_GLOBAL_ORIGIN")) == needed


@pytest.mark.parametrize("firmware", FIRMWARES)
@pytest.mark.parametrize("fault", ["mocap_dropout", "mocap_freeze", "mocap_jump"])
def test_a_fault_is_seen_while_positions_still_arrive_and_never_reaches_the_autopilot(firmware, fault):
    with rig(firmware, mocap=True, faults={fault: {"at": 3, "duration": 1}}) as vehicle:
        assert not vehicle.take_off(3.1)[-1].mocap_stale
        vehicle.records.clear()
        during = vehicle.hover(0.8)[-1]
        assert during.mocap_stale
        assert during.state_age < 0.05
        assert vehicle.messages("VISION_POSITION_ESTIMATE") == []
        after = vehicle.hover(1)[-1]
        assert not after.mocap_stale
        assert after.state.position == pytest.approx(vehicle.truth().position, abs=0.03)


def test_px4s_loss_of_aiding_is_seen_within_a_second():
    with rig(mocap=True, faults={"mocap_dropout": {"at": 2}}) as vehicle:
        assert vehicle.take_off(2)[-1].estimator_ok
        assert not vehicle.hover(1)[-1].estimator_ok


def test_an_estimate_that_disagrees_with_the_cameras_is_a_danger(monkeypatch):
    monkeypatch.setattr(Cameras, "frame", lambda _, now: pack_frame(now, [1e-6 * now, 0, 0, 0.7071, 0.7071, 0, 0]))
    with rig(mocap=True) as vehicle:
        (finding,) = vehicle.problems()
    assert (finding.check, finding.severity) == ("mocap", Severity.DANGER)
    assert "90°" in finding.message


def test_a_mocap_fault_without_mocap_is_refused():
    config = SimulatorConfig(faults={"mocap_dropout": {"at": 1}})
    with pytest.raises(InputError, match=r"set mocap\.source"), simulate(config):
        pass
