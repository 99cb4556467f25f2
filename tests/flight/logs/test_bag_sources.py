"""Bags as vehicles record them: the topics, frames and clocks that were flown are found among those that were not."""

import numpy as np
import pytest

from compaware_flight.errors import InputError
from compaware_flight.logs import LogConfig, read_log
from tests.flight.logs.conftest import false_force, lively, seconds

pytest.importorskip("rosbags", reason="the ros extra is not installed")

from rosbags import rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

T = np.arange(1, 321) / 20
FLIGHT, EPOCH = lively(T), 1.7e9
THROTTLE = 0.4 * FLIGHT.load
STORE = get_typestore(Stores.ROS2_HUMBLE)
for _kind, _fields in {
    "mavros_msgs/msg/AttitudeTarget": "std_msgs/Header header;uint8 type_mask;float32 thrust",
    "mavros_msgs/msg/VfrHud": "std_msgs/Header header;float32 throttle",
    "mavros_msgs/msg/State": "std_msgs/Header header;bool armed;string mode",
    "px4_msgs/msg/VehicleOdometry": "uint64 timestamp;float32[3] position;float32[4] q;float32[3] velocity",
    "px4_msgs/msg/VehicleRatesSetpoint": "uint64 timestamp;float32[3] thrust_body",
    "px4_msgs/msg/ActuatorMotors": "uint64 timestamp;float32[12] control",
    "px4_msgs/msg/VehicleStatus": "uint64 timestamp;uint8 nav_state",
}.items():
    STORE.register(get_types_from_msg(_fields.replace(";", "\n"), _kind))


def build(kind, values, prefix=""):
    """Return a message with the values at some dotted paths, and zeros elsewhere."""
    fields = {}
    for name, (node, detail) in STORE.fielddefs[kind][1]:
        if node == Nodetype.NAME:
            fields[name] = build(detail, values, f"{prefix}{name}.")
        elif node == Nodetype.ARRAY:
            fields[name] = np.array(values.get(prefix + name, np.zeros(detail[1])), detail[0][1][0])
        else:
            fields[name] = values.get(prefix + name, "" if detail[0] == "string" else 0)
    return STORE.types[kind](**fields)


def topic(kind, fields, stamps=EPOCH + T, rows=slice(None)):
    """Return the arrival and the message at some of the times T, given each field's values at all of them."""
    fields = fields | {"header.stamp.sec": stamps.astype(int), "header.stamp.nanosec": (stamps % 1 * 1e9).astype(int)}
    fields |= {"timestamp": (1e6 * stamps).astype(int)}
    columns = {name: np.asarray(values).tolist() for name, values in fields.items()}
    kind = kind.replace("/", "/msg/")
    return [(T[i], build(kind, {name: each[i] for name, each in columns.items()})) for i in np.arange(len(T))[rows]]


def parts(stem, values):
    return {f"{stem}.{axis}": column for axis, column in zip("xyzw", values.T, strict=False)}


def pose(flight=FLIGHT, raised=0, **options):
    fields = parts("pose.position", flight.position + np.array([0, 0, raised]))
    return topic("geometry_msgs/PoseStamped", fields | parts("pose.orientation", flight.rotation.as_quat()), **options)


def twist(velocity=FLIGHT.velocity, **options):
    return topic("geometry_msgs/TwistStamped", parts("twist.linear", velocity), **options)


def target(throttle=THROTTLE, mask=0 * T, **options):
    return topic("mavros_msgs/AttitudeTarget", {"thrust": throttle, "type_mask": mask.astype(int)}, **options)


def hud(throttle=THROTTLE):
    return topic("mavros_msgs/VfrHud", {"throttle": np.round(throttle, 2)}, rows=slice(None, None, 2))


def state(modes):
    fields = {"armed": T > 0, "mode": np.broadcast_to(modes, T.shape)}
    return topic("mavros_msgs/State", fields, rows=slice(None, None, 20))


def mavros(node="/mavros", flight=FLIGHT, raised=0, **topics):
    """Return a vehicle's topics. In the name of each further one, `__` stands for a slash."""
    usual = {"local_position__pose": pose(flight, raised), "local_position__velocity_local": twist(flight.velocity)}
    return {f"{node}/{name.replace('__', '/')}": each for name, each in (usual | topics).items() if each}


def odometry(raised=0, **options):
    position, velocity, rotation = FLIGHT.ned
    fields = {"position": position - [0, 0, raised], "velocity": velocity, "q": np.roll(rotation.as_quat(), 1, axis=1)}
    return topic("px4_msgs/VehicleOdometry", fields, **options)


def rates(throttle=THROTTLE):
    return topic("px4_msgs/VehicleRatesSetpoint", {"thrust_body": np.outer(throttle, [0, 0, -1])})


@pytest.fixture
def record(tmp_path):
    """Write a bag, and return a function that reads it under a config."""

    def record(topics):
        with rosbag2.Writer(tmp_path / "bag", version=9) as writer:
            for name, messages in topics.items():
                kind = messages[0][1].__msgtype__
                connection = writer.add_connection(name, kind, typestore=STORE)
                for time, message in messages:
                    writer.write(connection, round(1e9 * (EPOCH + time + 0.004)), STORE.serialize_cdr(message, kind))
        return lambda **config: read_log(tmp_path / "bag", LogConfig(**{"hover_throttle": 0.4} | config), FLIGHT.mass)

    return record


def assert_true(log, at_least=15, height=3):
    assert false_force(log) < 0.15
    assert seconds(log) > at_least
    assert log.tracks[0].position[:, 2].mean() == pytest.approx(height, abs=0.2)


def test_one_of_several_vehicles_is_chosen_by_its_name_or_by_a_named_topic(record):
    topics = mavros(setpoint_raw__target_attitude=target(1.5 * THROTTLE))
    topics |= mavros("/uav2/mavros", raised=10, setpoint_raw__target_attitude=target())
    topics |= {"/px4_3/fmu/out/vehicle_odometry": odometry(20), "/px4_3/fmu/in/vehicle_rates_setpoint": rates()}
    read = record(topics | {"/vrpn/uav2/pose": pose(raised=30)})
    with pytest.raises(InputError, match=r"3 vehicles: /, /uav2, /px4_3; choose one with log\.vehicle"):
        read()
    assert_true(read(vehicle="/", hover_throttle=0.6))
    assert_true(read(vehicle="UAV2/mavros"), height=13)
    assert_true(read(vehicle="px4_3"), height=23)
    assert_true(read(topics={"pose": "/vrpn/uav2/pose"}), height=33)


def test_what_px4_is_sent_is_neither_its_estimate_nor_flown_before_offboard(record):
    offboard = T > 6
    status = topic("px4_msgs/VehicleStatus", {"nav_state": np.where(offboard, 14, 2)}, rows=slice(None, None, 10))
    read = record(
        {
            "/fmu/out/vehicle_odometry_v1": odometry(rows=slice(None, None, 2)),
            "/fmu/in/vehicle_visual_odometry": odometry(5),
            "/fmu/in/vehicle_rates_setpoint": rates(np.where(offboard, THROTTLE, 0.3)),
            "/fmu/out/vehicle_status_v1": status,
        }
    )
    assert_true(read(), at_least=9)
    assert_true(read(topics={"odometry": "/fmu/in/vehicle_visual_odometry"}), at_least=9, height=8)


def test_direct_motor_commands_are_found_or_named(record):
    control = np.outer(THROTTLE, [1.1, 0.9, 1.1, 0.9, *[np.nan] * 8])
    motors = topic("px4_msgs/ActuatorMotors", {"control": control})
    read = record({"/fmu/out/vehicle_odometry": odometry(), "/fmu/in/actuator_motors": motors})
    assert_true(read())
    assert_true(read(thrust={"columns": ["/fmu/in/actuator_motors/control[0]"], "gain": 1.5 * 9.81 / 0.44}))


BODY = FLIGHT.rotation.inv().apply(FLIGHT.velocity)
LEAPING = EPOCH + T - 2**32 / 1e6 * (abs(T - 8) < 3)
GOOD = {"setpoint_raw__target_attitude": target()}
CASES = {
    "only a body velocity": GOOD
    | {"local_position__velocity_local": None, "local_position__velocity_body": twist(BODY)},
    "a body velocity under the world's name": GOOD | {"local_position__velocity_local": twist(BODY)},
    "no velocity": GOOD | {"local_position__velocity_local": None},
    "a pose that is sent": GOOD | {"vision_pose__pose": pose(raised=5)},
    "a target of zero": {"setpoint_raw__target_attitude": target(0 * T), "vfr_hud": hud()},
    "a stale target": {"setpoint_raw__target_attitude": target(0.4 + 0 * T), "vfr_hud": hud()},
    "a target for a moment": {"setpoint_raw__target_attitude": target(rows=slice(30)), "vfr_hud": hud()},
    "a masked thrust": {"setpoint_raw__attitude": target(0.9 + 0 * T, mask=64 + 0 * T), "vfr_hud": hud()},
    "a climb rate": {
        "setpoint_raw__attitude": target(0.5 + FLIGHT.velocity[:, 2] / 5),
        "vfr_hud": hud(),
        "state": state("GUIDED"),
    },
    "thrust without stamps": {"setpoint_raw__attitude": target(stamps=0 * T)},
    "thrust stamped once": {"setpoint_raw__attitude": target(stamps=EPOCH + 0 * T)},
    "thrust from a computer whose clock is off": {"setpoint_raw__attitude": target(stamps=EPOCH + T + 0.35)},
    "thrust whose stamps leap": {"setpoint_raw__attitude": target(stamps=LEAPING)},
    "a state whose stamps leap": GOOD
    | {"local_position__pose": pose(stamps=LEAPING), "local_position__velocity_local": twist(stamps=LEAPING)},
    "stamps in the wrong unit": GOOD
    | {"local_position__pose": pose(stamps=T / 1e3), "local_position__velocity_local": twist(stamps=T / 1e3)},
    "a simulator's clock": {
        "local_position__pose": pose(stamps=T),
        "local_position__velocity_local": twist(stamps=T),
        "setpoint_raw__attitude": target(),
    },
}


@pytest.mark.parametrize("name", CASES)
def test_mavros_gives_the_true_flight_despite(record, name):
    assert_true(record(mavros(**CASES[name]))())


def test_setpoints_count_only_until_the_last_report_of_offboard(record):
    offboard = (T > 3.5) & (T < 12.3)
    setpoints = target(np.where(offboard, THROTTLE, 0.25))
    read = record(mavros(setpoint_raw__attitude=setpoints, state=state(np.where(offboard, "OFFBOARD", "POSCTL"))))
    assert_true(log := read(), at_least=7.5)
    assert [each.reason for each in log.excluded] == ["setpoints not flown"] * 2
    assert_true(read(thrust={"columns": ["/mavros/setpoint_raw/attitude/thrust"], "unit": "throttle"}), at_least=7.5)


@pytest.mark.parametrize(("mode", "boosted"), [("LOITER", True), ("LOITER", False), ("", True), ("POSCTL", False)])
def test_arducopters_angle_boost_is_applied_where_it_was(record, mode, boosted):
    banked = lively(T, bank=5.5)
    throttle = 0.4 * banked.load * (banked.rotation.apply([0, 0, 1])[:, 2] if boosted else 1)
    assert_true(record(mavros(flight=banked, setpoint_raw__target_attitude=target(throttle), state=state(mode)))())


@pytest.mark.parametrize(
    ("topics", "cause"),
    [
        ({"setpoint_raw__attitude": target(), "state": state("POSCTL")}, "never in OFFBOARD"),
        ({"setpoint_raw__attitude": target(0.5 + FLIGHT.velocity[:, 2] / 5), "state": state("GUIDED")}, "climb rate"),
        ({"setpoint_raw__attitude": target(0.4 + 0 * T), "vfr_hud": hud(0.03 + 0 * T)}, "never exceeds.*vfr_hud"),
        ({"setpoint_raw__target_attitude": target(0 * T)}, "thrust is 0 throughout"),
    ],
)
def test_a_bag_without_a_thrust_that_was_flown_is_refused_with_the_cause(record, topics, cause):
    with pytest.raises(InputError, match=cause):
        record(mavros(**topics))()


def test_a_whole_bag_with_a_useless_index_is_not_called_damaged(record, tmp_path):
    read, metadata = record(mavros(**GOOD)), tmp_path / "bag/metadata.yaml"
    metadata.write_text(metadata.read_text().replace("identifier: sqlite3", "identifier: ''"))
    (tmp_path / "bag/._bag.db3").write_bytes(b"\0\5\26\7" + bytes(99))
    assert_true(log := read())
    assert not any("damaged" in note for note in log.notes)


def test_a_fixed_setpoint_before_offboard_is_left_out_though_the_mode_is_not_recorded(record):
    log = record(mavros(setpoint_raw__attitude=target(np.where(T > 8, THROTTLE, 0.3))))()
    assert_true(log, at_least=7)
    assert any("does not show the flight mode" in note for note in log.notes)
