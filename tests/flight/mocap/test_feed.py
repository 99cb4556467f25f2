import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from compaware_flight import geometry
from compaware_flight.mocap import Feed, MocapConfig
from compaware_flight.mocap.pose import pack_frame

STILL = np.zeros(3)
LEVEL = (1, 0, 0, 0)


class Cameras:
    """Feeds frames at 100 Hz, stamped by a clock of their own."""

    def __init__(self, **config):
        self.feed = Feed(self, MocapConfig(source="simulator", **config))
        self.now = 0.0

    def show(self, position, attitude=LEVEL, velocity=STILL, felt=None):
        self.now += 0.01
        self._frames = [pack_frame(self.now + 500, position if isinstance(position, str) else [*position, *attitude])]
        self.feed.update(self.now, velocity, felt)

    def read(self):
        return self._frames

    def write(self, data):
        pass

    @property
    def fresh(self):
        return self.feed.age(self.now) < 0.005


def test_a_y_up_frame_is_turned_upright():
    cameras, turn = Cameras(up="y"), Rotation.from_euler("y", 0.5) * Rotation.from_euler("x", 0.2)
    cameras.show((1, 2, 3), np.roll(turn.as_quat(), 1))
    assert cameras.feed.pose.position == pytest.approx([1, -3, 2])
    assert geometry.to_euler(cameras.feed.pose.attitude) == pytest.approx([0.2, 0, 0.5])


@pytest.mark.parametrize(
    ("position", "attitude", "trouble"),
    [
        ("drone is not in view", LEVEL, "not in view"),
        ((math.nan, 0, 1), LEVEL, "occluded"),
        ((0, 0, 0), (0, 0, 0, 0), "occluded"),
        ((0, 0, 1), LEVEL, "frozen"),
    ],
)
def test_bad_frames_let_the_last_good_pose_go_stale(position, attitude, trouble):
    cameras = Cameras()
    cameras.show((0, 0, 1))
    staleness = []
    for _ in range(40):
        cameras.show(position, attitude)
        staleness.append(cameras.feed.is_stale(cameras.now))
    assert (staleness[28], staleness[31]) == (False, True)
    assert cameras.feed.pose.position.tolist() == [0, 0, 1]
    assert trouble in cameras.feed.trouble


def test_a_glitch_is_skipped_even_at_speed():
    cameras, velocity = Cameras(), np.array([4.0, 0, 0])
    for step in range(60):
        glitch = 20 <= step < 40
        cameras.show((0.04 * step, glitch, 1), velocity=velocity)
        assert cameras.fresh != glitch


@pytest.mark.parametrize(("shift", "heading"), [(0.5, 0), (0, math.pi / 2)], ids=["position", "swapped markers"])
def test_a_lasting_jump_is_never_believed_in_flight_but_is_on_the_ground(shift, heading):
    cameras, attitude = Cameras(), geometry.from_euler(0, 0, heading)
    cameras.show((0, 0, 1))
    for step in range(1, 500):
        cameras.show((shift, 1e-6 * step, 1), attitude)
        assert not cameras.fresh
    cameras.show((shift, 0, 1), attitude, velocity=None)
    assert cameras.fresh


def test_the_vehicle_is_found_again_after_it_drifted_out_of_view():
    cameras = Cameras()
    cameras.show((0, 0, 1))
    for _ in range(200):
        cameras.show("occluded")
    cameras.show((0.4, 0, 1))
    assert cameras.fresh


@pytest.mark.parametrize("hidden", [0.2, 1.3, 10.0])
@pytest.mark.parametrize(
    ("shift", "seen", "felt", "believed"),
    [(0.6, 0, 0, False), (0, 45, 0, False), (0, 180, 0, False), (0, 0, 90, False), (0, 120, 115, True)],
)
def test_after_an_occlusion_only_what_the_autopilot_felt_is_believed(hidden, shift, seen, felt, believed):
    cameras, north = Cameras(), 1.0  # The autopilot's heading need not be the room's.
    cameras.show((0, 0, 1), felt=geometry.from_euler(0, 0, north))
    for _ in range(round(100 * hidden)):
        cameras.show("occluded")
    seen, felt = geometry.from_euler(0, 0, math.radians(seen)), geometry.from_euler(0, 0, north + math.radians(felt))
    for step in range(300):
        cameras.show((shift, 1e-6 * step, 1), seen, felt=felt)
        assert cameras.fresh == believed


def test_a_reset_of_the_autopilots_yaw_does_not_discredit_the_cameras():
    cameras = Cameras()
    for step in range(20):
        cameras.show((0, 1e-6 * step, 1), felt=geometry.from_euler(0, 0, 2.0 * (step > 10)))
        assert cameras.fresh
