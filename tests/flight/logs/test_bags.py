"""ROS bags, written here through rosbags from a known flight."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from compaware_flight.errors import InputError
from compaware_flight.logs import LogConfig, read_log

pytest.importorskip("rosbags", reason="the ros extra is not installed")

from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

EPOCH = 1_700_000_000  # s
DEFINITIONS = {
    "mavros_msgs/msg/AttitudeTarget": "std_msgs/Header header\nuint8 type_mask\ngeometry_msgs/Quaternion orientation\n"
    "geometry_msgs/Vector3 body_rate\nfloat32 thrust",
    "px4_msgs/msg/VehicleLocalPosition": "uint64 timestamp\nbool v_xy_valid\nbool v_z_valid\nuint8 vxy_reset_counter\n"
    + "\n".join(f"float32 {name}" for name in ("x", "y", "z", "vx", "vy", "vz")),
    "px4_msgs/msg/VehicleAttitude": "uint64 timestamp\nfloat32[4] q",
    "px4_msgs/msg/VehicleAttitudeSetpoint": "uint64 timestamp\nfloat32[3] thrust_body",
    "lab_msgs/msg/Motors": "float64[] newtons",
}


class Messages:
    """Builds the messages of a flight, at 25 Hz."""

    def __init__(self, flight, ros1):
        self.flight, self.ros1 = flight, ros1
        self.store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
        for name, text in DEFINITIONS.items():
            self.store.register(get_types_from_msg(text, name))

    def make(self, kind, *values):
        return self.store.types[kind.replace("/", "/msg/")](*values)

    def header(self, time):
        stamp = self.make("builtin_interfaces/Time", *divmod(round(1e9 * time), 10**9))
        return self.make("std_msgs/Header", *[0] * self.ros1, stamp, "map")

    def odometry(self, i):
        flight, make = self.flight, self.make
        turn = make("geometry_msgs/Quaternion", *flight.rotation[i].as_quat())
        pose = make("geometry_msgs/Pose", make("geometry_msgs/Point", *flight.position[i]), turn)
        linear = make("geometry_msgs/Vector3", *flight.rotation[i].inv().apply(flight.velocity[i]))
        twist = make("geometry_msgs/Twist", linear, make("geometry_msgs/Vector3", 0, 0, 0))
        parts = ("Pose", pose), ("Twist", twist)
        covariant = [make(f"geometry_msgs/{name}WithCovariance", part, np.zeros(36)) for name, part in parts]
        return make("nav_msgs/Odometry", self.header(flight.time[i]), "base_link", *covariant)

    def mavros(self, i):
        odometry, throttle = self.odometry(i), self.flight.hover_throttle * self.flight.load[i]
        target = odometry.header, 7, odometry.pose.pose.orientation, odometry.twist.twist.angular, throttle
        yield "/uav1/mavros/local_position/odom", odometry
        yield "/uav1/mavros/setpoint_raw/target_attitude", self.make("mavros_msgs/AttitudeTarget", *target)

    def lab(self, i):
        yield "/motors", self.make("lab_msgs/Motors", np.full(2, self.flight.load[i] * self.flight.mass * 9.81 / 2))
        yield "/vio/odom", self.odometry(i)

    def px4(self, i):
        (position, velocity, rotation), stamp = self.flight.ned, round(1e6 * self.flight.time[i])
        state = self.make("px4_msgs/VehicleLocalPosition", stamp, True, True, 0, *position[i], *velocity[i])
        attitude = self.make("px4_msgs/VehicleAttitude", stamp, np.float32(np.roll(rotation[i].as_quat(), 1)))
        thrust = np.float32([0, 0, -self.flight.hover_throttle * self.flight.load[i]])
        yield "/fmu/in/vehicle_attitude_setpoint", self.make("px4_msgs/VehicleAttitudeSetpoint", 0, thrust)
        yield "/fmu/out/vehicle_local_position_v1", state
        yield "/fmu/out/vehicle_attitude", attitude


def write_bag(flight, path, topics, storage):
    messages = Messages(flight, ros1=storage == "bag")
    if messages.ros1:
        writer, serialise = rosbag1.Writer(path), messages.store.serialize_ros1
    else:
        plugin = rosbag2.StoragePlugin.MCAP if storage == "mcap" else rosbag2.StoragePlugin.SQLITE3
        writer, serialise = rosbag2.Writer(path, version=9, storage_plugin=plugin), messages.store.serialize_cdr
    with writer:
        connections = {}
        for i in range(0, len(flight.time), 2):
            for order, (topic, message) in enumerate(getattr(messages, topics)(i)):
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=messages.store)
                arrival = EPOCH * 10**9 + round(1e9 * flight.time[i]) + 100_000 * order
                writer.write(connections[topic], arrival, serialise(message, message.__msgtype__))
    return path


@pytest.fixture(scope="module")
def bags(flight, tmp_path_factory):
    folder = tmp_path_factory.mktemp("bags")
    kinds = [("mavros", "bag"), ("mavros", "mcap"), ("mavros", "db3"), ("px4", "db3"), ("lab", "mcap")]
    return {kind: write_bag(flight, folder / ("_".join(kind) + ".bag" * (kind[1] == "bag")), *kind) for kind in kinds}


def read(path, **config):
    return read_log(path, LogConfig(**config), 1.5)


def storage_file(path):
    return path if path.is_file() else next(file for file in path.iterdir() if file.suffix != ".yaml")


@pytest.mark.parametrize("kind", [("mavros", "bag"), ("mavros", "mcap"), ("mavros", "db3"), ("px4", "db3")])
def test_known_topics_are_found_by_themselves(flight, bags, kind):
    flight.assert_read_as(read(bags[kind]), share=0.25)
    flight.assert_read_as(read(storage_file(bags[kind])), share=0.25)


def test_other_topics_are_named_in_the_config(flight, bags):
    thrust = {"columns": ["/motors/newtons[0]", "/motors/newtons[1]"]}
    flight.assert_read_as(read(bags["lab", "mcap"], topics={"odometry": "vio/odom"}, thrust=thrust), share=0.25)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({}, r"log\.topics\.odometry.*/motors \(Motors\), /vio/odom \(Odometry\)"),
        ({"topics": {"odometry": "/vio/odon"}}, "did you mean '/vio/odom'"),
        ({"topics": {"odometry": "/vio/odom"}}, r"log\.thrust\.columns"),
        ({"topics": {"odometry": "/vio/odom"}, "thrust": {"columns": ["/motors/force"]}}, "no field force"),
    ],
)
def test_a_missing_topic_is_named_with_those_that_there_are(bags, config, message):
    with pytest.raises(InputError, match=message):
        read(bags["lab", "mcap"], **config)


@pytest.mark.parametrize("storage", ["bag", "mcap", "db3"])
def test_a_truncated_bag_gives_the_flight_so_far_with_a_warning(flight, bags, tmp_path, storage):
    whole = storage_file(bags["mavros", storage])
    (tmp_path / whole.name).write_bytes(whole.read_bytes()[: whole.stat().st_size * 3 // 4])
    log = read(tmp_path / whole.name)
    flight.assert_read_as(log, share=0.2)
    assert 11 < log.span[1] < 13
    assert any("cut off" in note for note in log.notes)


def without_definitions(bag, folder):
    path = shutil.copy(storage_file(bag), folder)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("DELETE FROM message_definitions")
        database.execute("UPDATE topics SET type_description_hash = ''")
    return path


def test_a_bag_without_definitions_needs_those_of_px4_but_not_of_mavros(flight, bags, tmp_path):
    flight.assert_read_as(read(without_definitions(bags["mavros", "db3"], tmp_path)), share=0.25)
    path = without_definitions(bags["px4", "db3"], tmp_path)
    with pytest.raises(InputError, match=r"does not define px4_msgs.*log\.topics\.definitions"):
        read(path)
    for name, text in DEFINITIONS.items():
        (tmp_path / f"{name.rpartition('/')[2]}.msg").write_text(text)
    flight.assert_read_as(read(path, topics={"definitions": tmp_path}), share=0.25)
