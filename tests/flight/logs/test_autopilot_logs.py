"""Each format of the autopilots, written here from a known flight by its published layout."""

import struct

import numpy as np
import pytest
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from compaware_flight.errors import InputError
from compaware_flight.logs import LogConfig, read_log
from tests.flight.logs.conftest import false_force, lively, seconds


def samples(flight):
    position, velocity, rotation = flight.ned
    euler, quaternion = rotation.as_euler("ZYX")[:, ::-1], rotation.as_quat()[:, [3, 0, 1, 2]]
    return zip(flight.time, position, velocity, euler, quaternion, flight.hover_throttle * flight.load, strict=True)


ARDUPILOT = {
    "XKF1": ("QBccCffffff", "TimeUS,C,Roll,Pitch,Yaw,VN,VE,VD,PN,PE,PD"),
    "XKF4": ("QBb", "TimeUS,C,PI"),
    "CTUN": ("Qff", "TimeUS,ThI,ThO"),
    "IMU": ("QBfff", "TimeUS,I,AccX,AccY,AccZ"),
    "MSG": ("QZ", "TimeUS,Message"),
    "MODE": ("QM", "TimeUS,Mode"),
    "EV": ("QB", "TimeUS,Id"),
}


def ardupilot_records(flight, firmware="ArduCopter V4.6.2", switch_at=np.inf, events=()):
    """Yield each record's name and values. The core that is not the primary has nonsense."""
    yield "MSG", 0, firmware
    yield "MODE", 0, 5
    for i, (time, position, velocity, euler, _, throttle) in enumerate(samples(flight)):
        stamp, (roll, pitch, yaw), primary = round(1e6 * time), np.degrees(euler).round(2), int(time >= switch_at)
        for core in (0, 1):
            state = (roll, pitch, yaw % 360, *velocity, *position) if core == primary else (0, 0, 0, *[99.0] * 6)
            yield "XKF1", stamp, core, *state
            yield "XKF4", stamp, core, primary
            yield "IMU", stamp, core, 0, 0, -9.81 * (flight.load[i] or 1) * (1 - core)
        yield "CTUN", stamp, 0.9, throttle
        yield from (("EV", stamp, number) for at, number in events if abs(at - time) < 1e-6)


def ardupilot(flight, **options):
    def record(kind, codes, *values):
        layout = codes.translate(str.maketrans({"c": "h", "C": "H", "M": "B", "n": "4s", "N": "16s", "Z": "64s"}))
        scaled = [round(100 * v) if code in "cC" else v for code, v in zip(codes, values, strict=True)]
        return b"\xa3\x95" + struct.pack(f"<B{layout}", kind, *(v.encode() if type(v) is str else v for v in scaled))

    kinds, parts = {name: kind for kind, name in enumerate(ARDUPILOT)}, []
    for name, (codes, columns) in ARDUPILOT.items():
        length = len(record(0, codes, *("" if code == "Z" else 0 for code in codes)))
        parts.append(record(128, "BBnNZ", kinds[name], length, name, codes, columns))
    parts += [
        record(kinds[name], ARDUPILOT[name][0], *values) for name, *values in ardupilot_records(flight, **options)
    ]
    return b"".join(parts)


def ardupilot_text(flight, **options):
    lines = [f"FMT, {kind}, 0, {name}, {', '.join(layout)}" for kind, (name, layout) in enumerate(ARDUPILOT.items())]
    lines += [", ".join(map(str, record)) for record in ardupilot_records(flight, **options)]
    return "\r\n".join([*lines, ""]).replace("MODE, 0, 5", "MODE, 0, Loiter").encode()


def plotjuggler(flight):
    state = [f"vehicle_local_position/{name}" for name in ("x", "y", "z", "vx", "vy", "vz")]
    header = ["__time", *state, *(f"vehicle_attitude/q.0{i}" for i in range(4)), "vehicle_thrust_setpoint.00/xyz.02"]
    rows = [header]
    for time, position, velocity, _, quaternion, throttle in samples(flight):
        rows += [[time, *position, *velocity, *[""] * 5], [time, *[""] * 6, *quaternion, ""]]
        rows += [[time, *[""] * 10, -throttle]]
    return "".join(",".join(map(str, row)) + "\n" for row in rows).encode()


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


WRITERS = {
    "log.BIN": ardupilot,
    "log.ulg": px4,
    "log.tlog": telemetry,
    "log.log": ardupilot_text,
    "log.csv": plotjuggler,
}


@pytest.fixture(scope="module")
def written(flight):
    return {name: write(flight) for name, write in WRITERS.items()}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_flight_that_was_written(flight, read, written, name):
    log = read(written[name], name)
    flight.assert_read_as(log)
    assert not any("cut off" in note for note in log.notes)
    assert read(written[name], "misnamed.txt").format == log.format


@pytest.mark.parametrize("name", ["log.BIN", "log.log"])
def test_ardupilots_accelerometer_and_modes_are_read(read, written, name):
    log = read(written[name], name, hover_throttle=0.4)
    np.testing.assert_allclose(log.tracks[0].specific_force, np.outer(log.tracks[0].thrust / 1.5, [0, 0, 1]), atol=1e-4)
    assert log.modes == ((0, "LOITER"),)


@pytest.mark.parametrize(
    "respell",
    [lambda text: text.encode("utf-16"), lambda text: text.replace(",", ";").replace(".", ",").lower().encode()],
)
def test_a_text_log_may_be_saved_another_way(flight, read, written, respell):
    flight.assert_read_as(read(respell(written["log.log"].decode()), "log.log"))


def test_the_primary_core_is_followed_and_no_track_spans_the_switch(flight, read):
    first, second = read(ardupilot(flight, switch_at=8), "log.bin").tracks
    assert first.time[-1] < 8 < 8.9 < second.time[0]
    np.testing.assert_allclose(second.velocity, flight.velocity[np.round(50 * second.time).astype(int)], atol=1e-5)


@pytest.mark.parametrize("events", [[(8, 62)], [(8, 54), (9, 55)]], ids=["yaw reset", "emergency stop"])
def test_no_track_spans_an_event_that_ardupilot_marks(flight, read, events):
    tracks = read(ardupilot(flight, events=events), "log.bin", hover_throttle=0.4).tracks
    assert tracks[0].time[-1] < 8 < 8.9 < tracks[1].time[0]


def test_mavlink_1_with_only_global_position_gives_the_same_flight(flight, read):
    log = read(telemetry(flight, gps=True), "log.tlog")
    flight.assert_read_as(log, tolerance=0.02)
    assert "VFR_HUD" in log.notes[0]
    assert "1 other vehicle" in log.notes[1]


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_gives_the_flight_so_far(flight, read, written, name):
    log = read(written[name][: len(written[name]) * 3 // 4 + 2], name)
    flight.assert_read_as(log)
    assert log.tracks[0].time[-1] == pytest.approx(12, abs=0.6)
    assert any("cut off" in note or "ends in the middle" in note for note in log.notes)


@pytest.mark.parametrize("name", ["log.BIN", "log.tlog"])
def test_garbage_in_the_middle_costs_only_its_neighbours(flight, read, written, name, capfd):
    content, garbage = written[name], np.random.default_rng(0).bytes(5000)
    log = read(content[: len(content) // 2] + garbage + content[len(content) // 2 :], name)
    flight.assert_read_as(log)
    assert len(log.tracks[0].time) >= len(read(content, name).tracks[0].time) - 2
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", WRITERS)
def test_damage_anywhere_is_read_past_or_refused(read, written, name, capfd):
    clean, rng = np.frombuffer(written[name], dtype=np.uint8), np.random.default_rng(1)
    for reach in [300, 600, len(clean), len(clean)]:
        damaged = clean.copy()
        damaged[rng.integers(reach, size=reach // 100)] = rng.integers(256, size=reach // 100)
        try:
            log = read(damaged.tobytes(), name)
        except InputError:
            continue
        assert (np.diff(np.concatenate([track.time for track in log.tracks])) > 0).all()
        assert all(np.isfinite(np.c_[t.position, t.velocity, t.attitude, t.thrust]).all() for t in log.tracks)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["log.BIN", "log.tlog"])
def test_flights_before_and_after_a_reboot_are_both_found(flight, read, written, name):
    first, second = read(2 * written[name], name, hover_throttle=flight.hover_throttle).tracks
    assert second.time[0] > first.time[-1] + 10
    np.testing.assert_array_equal(first.position, second.position)
    np.testing.assert_array_equal(first.thrust, second.thrust)


def test_no_track_spans_a_reset_of_the_estimator(flight, read):
    first, second = read(px4(flight, reset_at=8), "log.ulg").tracks
    assert first.time[-1] <= 8 < 8.9 < second.time[0]


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("log.bin", lambda flight: ardupilot(flight, firmware="ArduPlane V4.5"), "fixed-wing"),
        ("log.tlog", lambda flight: telemetry(flight, vehicle_type=10), "rover"),
        ("log.bin", lambda flight: ardupilot(flight).replace(b"CTUN", b"NTUN"), "no throttle"),
        (
            "log.ulg",
            lambda flight: px4(flight).replace(b"vehicle_attitude", b"vehicle_altitude"),
            "no vehicle_attitude",
        ),
        ("log.tlog", lambda _: b"t,px\n1,2\n" * 9, "does not begin"),
        ("log.tlog", lambda _: bytes(99), "no heartbeat"),
        ("log.ulg", lambda _: b"<!DOCTYPE html>", "a web page"),
        ("log.bin", lambda _: b"H Product:Blackbox flight data recorder", "Betaflight"),
        ("log.csv", lambda _: b"%PDF-1.4", "a PDF"),
        ("log.bin", lambda _: b"PK\x03\x04", "a zip archive"),
        ("log.txt", lambda _: b"ACRO_RP_P,4.5\nAHRS_GPS_USE,1\nARMING_CHECK,1\n", "a list of parameters"),
        ("log.ulg", lambda _: b"", "empty"),
        ("log.log", lambda _: b"FMT, 128, 89", "no position estimate"),
    ],
)
def test_a_log_that_cannot_be_used_is_refused_with_the_reason(flight, read, name, write, message):
    with pytest.raises(InputError, match=message):
        read(write(flight), name)


def radio(systems, first=(), mode=lambda time: 6 << 16, sent=None):
    """Return telemetry of PX4s, given each one's height, and the type and component of others that speak first."""
    flight, parts = lively(np.arange(1, 301) / 20), []
    links = {system: mavlink.MAVLink(None, system, 1) for system in (*systems, 255)}
    for i, (time, position, velocity, _, quaternion, throttle) in enumerate(samples(flight)):
        stamp, station = round(1e3 * time), links[255]
        messages = [
            (mavlink.MAVLink(None, 1, part), station.heartbeat_encode(kind, 3, 0, 0, 4)) for kind, part in first
        ]
        for system, height in systems.items():
            link = links[system]
            messages += [(link, link.heartbeat_encode(2, 12, 129, mode(time), 4))] * (i % 20 == 0)
            messages += [(link, link.local_position_ned_encode(stamp, *(position - [0, 0, height]), *velocity))]
            messages += [(link, link.attitude_quaternion_encode(stamp, *quaternion, 0, 0, 0))]
            asked = throttle if sent is None else sent(time, throttle)
            messages += [(station, station.set_attitude_target_encode(0, system, 1, 7, quaternion, 0, 0, 0, asked))]
        parts += [struct.pack(">Q", round(1e6 * (1.7e9 + time))) + message.pack(link) for link, message in messages]
    return b"".join(parts)


def test_one_of_several_vehicles_in_telemetry_is_chosen_by_its_number(read):
    content = radio({1: 0, 12: 10}, first=[(26, 154), (0, 100)])
    with pytest.raises(InputError, match=r"2 vehicles: 1, 12; choose one with log\.vehicle"):
        read(content, "log.tlog")
    with pytest.raises(InputError, match="no vehicle 3, but 1, 12"):
        read(content, "log.tlog", vehicle=3)
    for system, height in ((1, 3), ("12", 13)):
        assert read(content, "log.tlog", vehicle=system).tracks[0].position[:, 2].mean() == pytest.approx(
            height, abs=0.1
        )


def test_setpoints_in_telemetry_count_only_in_offboard(read):
    content = radio(
        {1: 0}, mode=lambda t: (6 if 4 < t < 11.5 else 3) << 16, sent=lambda t, u: u if 4 < t < 11.5 else 0.2
    )
    log = read(content, "log.tlog", hover_throttle=0.4)
    assert false_force(log) < 0.15
    assert 6.5 < seconds(log) < 7.5
    assert "setpoints not flown" in {each.reason for each in log.excluded}


def test_a_text_log_with_decimal_commas_is_read_or_refused_but_never_shifted(flight, read, written):
    commas = written["log.log"].replace(b"V4.6.2", b"V4, or so").replace(b".", b",")
    flight.assert_read_as(read(commas, "log.log"))
    with pytest.raises(InputError, match="more cells than their FMT line declares; decimal commas"):
        read(commas.replace(b", ", b","), "log.log")
    log = read(written["log.log"].replace(b"XKF1, 8000000, 0,", b"XKF1, 8000000, 0, 7,"), "log.log")
    flight.assert_read_as(log)
    assert any("1 line that fit no record" in note for note in log.notes)


def test_the_hidden_files_of_macos_are_no_second_log(flight, tmp_path):
    (position, velocity, rotation), folder = flight.ned, tmp_path
    for topic, header, values in [
        ("vehicle_local_position", "x,y,z,vx,vy,vz", np.c_[position, velocity]),
        ("vehicle_attitude", "q[0],q[1],q[2],q[3]", np.roll(rotation.as_quat(), 1, axis=1)),
        ("vehicle_thrust_setpoint", "xyz[2]", -0.4 * flight.load),
    ]:
        np.savetxt(
            folder / f"a_{topic}_0.csv", np.c_[1e6 * flight.time, values], "%.7f", ",", header=f"timestamp,{header}"
        )
        (folder / f"._a_{topic}_0.csv").write_bytes(b"\0\5\26\7" + bytes(99))
    flight.assert_read_as(read_log(folder, LogConfig(), flight.mass))
