"""Each binary format, written here from a known flight by its published layout."""

import struct

import numpy as np
import pytest
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from compaware_flight.errors import InputError


def samples(flight):
    position, velocity, rotation = flight.ned
    euler, quaternion = rotation.as_euler("ZYX")[:, ::-1], rotation.as_quat()[:, [3, 0, 1, 2]]
    return zip(flight.time, position, velocity, euler, quaternion, flight.hover_throttle * flight.load, strict=True)


def ardupilot(flight, firmware=b"ArduCopter V4.6.2"):
    def record(kind, layout, *values):
        return b"\xa3\x95" + struct.pack("<B" + layout, kind, *values)

    def declare(kind, name, codes, layout, columns):
        return record(128, "BB4s16s64s", kind, 3 + struct.calcsize("<" + layout), name, codes, columns)

    parts = [
        declare(1, b"XKF1", b"QBccCffffff", "QBhhHffffff", b"TimeUS,C,Roll,Pitch,Yaw,VN,VE,VD,PN,PE,PD"),
        declare(2, b"CTUN", b"Qff", "Qff", b"TimeUS,ThI,ThO"),
        declare(3, b"MSG", b"QZ", "Q64s", b"TimeUS,Message"),
        record(3, "Q64s", 0, firmware),
    ]
    for time, position, velocity, euler, _, throttle in samples(flight):
        stamp, (roll, pitch, yaw) = round(1e6 * time), np.round(100 * np.degrees(euler)).astype(int)
        parts.append(record(1, "QBhhHffffff", stamp, 0, roll, pitch, yaw % 36000, *velocity, *position))
        parts.append(record(1, "QBhhHffffff", stamp + 50, 1, 0, 0, 0, *[99.0] * 6))  # a second core
        parts.append(record(2, "Qff", stamp, 0.9, throttle))
    return b"".join(parts)


def px4(flight, reset_at=np.inf):
    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    topics = {
        "vehicle_local_position": "".join(f"float {name};" for name in ("x", "y", "z", "vx", "vy", "vz"))
        + "bool v_xy_valid;bool v_z_valid;uint8_t vxy_reset_counter;",
        "vehicle_attitude": "float[4] q;",
        "vehicle_thrust_setpoint": "float[3] xyz;",
    }
    parts = [b"ULog\x01\x12\x35\x01" + bytes(8)]
    parts += [message("F", f"{name}:uint64_t timestamp;{fields}".encode()) for name, fields in topics.items()]
    parts += [message("A", struct.pack("<BH", 0, number) + name.encode()) for number, name in enumerate(topics)]
    for time, position, velocity, _, quaternion, throttle in samples(flight):
        stamp = round(1e6 * time)
        parts.append(message("D", struct.pack("<HQ6f3B", 0, stamp, *position, *velocity, 1, 1, int(time > reset_at))))
        parts.append(message("D", struct.pack("<HQ4f", 1, stamp, *quaternion)))
        parts.append(message("D", struct.pack("<HQ3f", 2, stamp, 0, 0, -throttle)))
    return b"".join(parts)


def telemetry(flight, gps=False, vehicle_type=2):
    station, ours, other = (mavlink.MAVLink(None, system, 1) for system in (255, 7, 8))
    parts = []

    def send(sender, time, message):
        parts.append(struct.pack(">Q", round(1e6 * (1.7e9 + time))) + message.pack(sender, force_mavlink1=gps))

    send(station, 0, station.heartbeat_encode(6, 8, 0, 0, 0))
    for time, position, velocity, euler, quaternion, throttle in samples(flight):
        stamp = round(1e3 * time)
        send(ours, time, ours.heartbeat_encode(vehicle_type, 3 if gps else 12, 128, 0, 4))
        if gps:
            place = np.round([60e7 + position[0] * 89.83, 8e7 + position[1] * 179.66, 0, -1e3 * position[2]])
            send(ours, time, ours.global_position_int_encode(stamp, *map(int, [*place, *np.round(100 * velocity)]), 0))
            send(ours, time, ours.attitude_encode(stamp, *euler, 0, 0, 0))
            send(ours, time, ours.vfr_hud_encode(0, 0, 0, round(100 * throttle), 0, 0))
            send(
                station, time, station.set_attitude_target_encode(0, 7, 1, 7, quaternion, 0, 0, 0, 0.5)
            )  # a climb rate
        else:
            send(ours, time, ours.local_position_ned_encode(stamp, *position, *velocity))
            send(ours, time, ours.attitude_quaternion_encode(stamp, *quaternion, 0, 0, 0))
            send(station, time, station.set_attitude_target_encode(0, 7, 1, 7, quaternion, 0, 0, 0, throttle))
        send(other, time, other.local_position_ned_encode(5, *[99.0] * 6))
        send(ours, time, ours.system_time_encode(0xFDFEFDFE, stamp))
    return b"".join(parts)


WRITERS = {"log.BIN": ardupilot, "log.ulg": px4, "log.tlog": telemetry}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_flight_that_was_written(flight, read, name):
    flight.assert_read_as(read(WRITERS[name](flight), name))


def test_mavlink_1_with_only_global_position_gives_the_same_flight(flight, read):
    log = read(telemetry(flight, gps=True), "log.tlog")
    flight.assert_read_as(log, tolerance=0.02)
    assert "VFR_HUD" in log.notes[0]
    assert "1 other vehicle" in log.notes[1]


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_gives_the_flight_so_far(flight, read, name):
    content = WRITERS[name](flight)
    log = read(content[: len(content) * 3 // 4], name)
    flight.assert_read_as(log)
    assert log.tracks[0].time[-1] == pytest.approx(12, abs=0.1)


@pytest.mark.parametrize("name", ["log.BIN", "log.tlog"])
def test_garbage_in_the_middle_costs_only_its_neighbours(flight, read, name, capfd):
    content, garbage = WRITERS[name](flight), np.random.default_rng(0).bytes(5000)
    log = read(content[: len(content) // 2] + garbage + content[len(content) // 2 :], name)
    flight.assert_read_as(log)
    assert len(log.tracks[0].time) >= len(read(content, name).tracks[0].time) - 2
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", WRITERS)
def test_damage_anywhere_is_read_past_or_refused(flight, read, name, capfd):
    clean, rng = np.frombuffer(WRITERS[name](flight), dtype=np.uint8), np.random.default_rng(1)
    for reach in [300, 600, len(clean), len(clean)]:
        damaged = clean.copy()
        damaged[rng.integers(reach, size=reach // 100)] = rng.integers(256, size=reach // 100)
        try:
            log = read(damaged.tobytes(), name)
        except InputError:
            continue
        assert (np.diff(np.concatenate([track.time for track in log.tracks])) > 0).all()
        assert all(np.isfinite(values).all() for track in log.tracks for values in vars(track).values())
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["log.BIN", "log.tlog"])
def test_flights_before_and_after_a_reboot_are_both_found(flight, read, name):
    first, second = read(2 * WRITERS[name](flight), name, hover_throttle=flight.hover_throttle).tracks
    assert second.time[0] > first.time[-1] + 10
    np.testing.assert_array_equal(first.position, second.position)
    np.testing.assert_array_equal(first.thrust, second.thrust)


def test_no_track_spans_a_reset_of_the_estimator(flight, read):
    first, second = read(px4(flight, reset_at=8), "log.ulg").tracks
    assert first.time[-1] <= 8 < 8.9 < second.time[0]


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("log.bin", lambda flight: ardupilot(flight, b"ArduPlane V4.5"), "fixed-wing"),
        ("log.tlog", lambda flight: telemetry(flight, vehicle_type=10), "rover"),
        ("log.bin", lambda flight: ardupilot(flight).replace(b"CTUN", b"NTUN"), "no throttle"),
        (
            "log.ulg",
            lambda flight: px4(flight).replace(b"vehicle_attitude", b"vehicle_altitude"),
            "no vehicle_attitude",
        ),
        ("log.tlog", lambda _: b"t,px\n1,2\n" * 9, "no heartbeat"),
        ("log.ulg", lambda _: b"<html>", "does not begin"),
        ("log.ulg", lambda _: b"", "empty"),
        ("log.log", lambda _: b"FMT, 128, 89", r"\.bin file"),
    ],
)
def test_a_log_that_cannot_be_used_is_refused_with_the_reason(flight, read, name, write, message):
    with pytest.raises(InputError, match=message):
        read(write(flight), name)
