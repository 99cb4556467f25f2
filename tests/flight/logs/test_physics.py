"""A log that physics rules out is repaired or refused with its cause, and one that is merely rough is read."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from compaware_flight.errors import InputError
from tests.flight.logs.conftest import false_force, lively, seconds

FLIGHT = lively(np.arange(1, 1001) / 50)
T = FLIGHT.time


def vectors(stem, values, axes="xyz"):
    return dict(zip((stem + axis for axis in axes), values.T, strict=True))


def in_ned(c):
    return {name: -c[name] for name in ("py", "pz", "vy", "vz", "qy", "qz")}


@pytest.mark.parametrize("in_body", [False, True])
def test_a_velocity_is_read_in_the_frame_where_it_agrees_with_the_position(read, in_body):
    columns = FLIGHT.columns | (vectors("v", FLIGHT.rotation.inv().apply(FLIGHT.velocity)) if in_body else {})
    log = read(columns, velocity="world" if in_body else "body")
    FLIGHT.assert_read_as(log)
    assert "log.velocity" in log.notes[0]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda c: {"t": 1000 * T}, "0.001 times as fast; check log.time_unit"),
        (lambda c: {"t": T / 3}, "3 times as fast; check log.time_unit"),
        (lambda c: vectors("p", 1000 * FLIGHT.position), "log.length_unit"),
        (lambda c: vectors("v", 0 * FLIGHT.velocity), "from_position"),
        (lambda c: {"vx": c["vy"], "vy": c["vx"], "vz": -c["vz"]}, "points another way"),
        (lambda c: {"px": c["px"] + 2 * (np.arange(len(T)) % 2)}, "two vehicles"),
        (in_ned, "leans away.*log.frame"),
        (lambda c: {"thrust": 100 * c["thrust"]}, "100 times the weight; check the mass"),
        (lambda c: {"thrust": 14.7 + 4.5 * np.sin(2.9 * T)}, "thrust does not explain the vertical acceleration"),
        (lambda c: {"thrust": 29.6 - c["thrust"]}, "sinks when its thrust rises"),
    ],
)
def test_a_log_that_physics_rules_out_is_refused_with_the_cause(read, change, cause):
    with pytest.raises(InputError, match=f"fails a test of physics: .*{cause}"):
        read(FLIGHT.columns | change(FLIGHT.columns))


def test_such_a_log_is_read_on_request_with_the_cause_as_a_note(read):
    assert "log.time_unit" in read(FLIGHT.columns | {"t": 10 * T}, physics="warn").notes[-1]


@pytest.mark.parametrize(
    ("change", "doubt"),
    [
        (lambda c: {"thrust": 2.5 * c["thrust"]}, "check the mass"),
        (lambda c: {"thrust": 14.7 + 0 * T}, "does not explain the vertical"),
        (lambda c: {"thrust": 12 + c["thrust"] / 5}, "log.thrust.zero"),
        (lambda c: {"qw": 1 + 0 * T, "qx": 0 * T, "qy": 0 * T, "qz": 0 * T}, "attitude does not explain"),
    ],
)
def test_what_is_odd_but_possible_is_pointed_out(read, change, doubt):
    assert any(doubt in note for note in read(FLIGHT.columns | change(FLIGHT.columns)).notes)


@pytest.mark.parametrize("seed", range(3))
def test_offsets_a_dropped_load_lag_and_a_wandering_estimate_raise_no_objection(read, seed):
    rng, columns = np.random.default_rng(seed), FLIGHT.columns
    columns["thrust"] = lively(T + 0.12).columns["thrust"] * (1.5 - 0.3 * (T > 12) + 0.002 * T)
    columns |= vectors("p", FLIGHT.position + np.cumsum(rng.normal(0, 0.015, (len(T), 3)), axis=0))
    log = read(columns)
    assert (seconds(log), log.notes) == (pytest.approx(np.ptp(T)), ())


def drifting(throttle):
    still = dict.fromkeys(FLIGHT.columns, 0 * T) | {"t": T, "qw": 1 + 0 * T, "thrust": throttle + 0 * T}
    return still | {"px": 0.6 * np.sin(T), "vx": 0.6 * np.cos(T)}


@pytest.mark.parametrize("throttle", [0.04, 0.12])
def test_idling_under_a_drifting_estimate_is_no_flight(read, throttle):
    with pytest.raises(InputError, match="no flight, but motors that idle"):
        read(drifting(throttle), thrust={"unit": "throttle"})


def test_a_vehicle_that_is_seen_to_follow_its_thrust_may_hover_on_little(read):
    log = read(FLIGHT.columns | {"thrust": 0.12 * FLIGHT.load}, thrust={"unit": "throttle"})
    assert false_force(log) < 0.05


def test_a_long_idle_does_not_set_the_hover_throttle_of_a_short_flight(flight, read):
    idle, flown = drifting(0.08), flight.columns | {"t": 21 + flight.time, "thrust": 0.4 * flight.load}
    log = read({name: np.r_[idle[name], flown[name]] for name in idle}, thrust={"unit": "throttle"})
    assert log.tracks[0].time[0] > 23
    assert false_force(log) < 0.05


@pytest.mark.parametrize(("lost", "repeated"), [(0, 0), (0.02, 0), (0, 0.2)])
def test_motion_capture_that_is_stamped_in_bunches_gives_its_flight(read, lost, repeated):
    rng = np.random.default_rng(0)
    copies = (rng.random(2400) > lost) * (1 + (rng.random(2400) < repeated))
    taken = np.arange(2400) / 120
    flight = lively(taken)
    columns = flight.columns | vectors("p", flight.position + rng.normal(0, 1e-4, (2400, 3)))
    columns = {name: values.repeat(copies) for name, values in columns.items()}
    polled = np.ceil((columns["t"] + rng.exponential(0.002, copies.sum())) * 70) / 70
    columns["t"] = np.maximum.accumulate(polled) + 1e-7 * np.arange(copies.sum())
    log = read(columns, velocity="from_position")
    assert seconds(log) > 19
    assert false_force(log) < 0.4


def attitude(rotation):
    return vectors("q", rotation.as_quat(), "xyzw")


def motion(matrix):
    return vectors("p", FLIGHT.position @ np.transpose(matrix)) | vectors("v", FLIGHT.velocity @ np.transpose(matrix))


@pytest.mark.parametrize(
    ("change", "config", "cause"),
    [
        (attitude(FLIGHT.rotation.inv()), {}, "is inverted"),
        (vectors("q", FLIGHT.rotation.as_quat(), "wxyz"), {}, "which column is qw"),
        (attitude(FLIGHT.ned[2]), {}, r"read as \(-x, y, z\)"),
        (motion(np.eye(3)[[1, 0, 2]]), {}, r"read as \(y, x, z\)"),
        (vectors("", FLIGHT.rotation.as_euler("ZYX"), ["yaw", "pitch", "roll"]), {"attitude": "degrees"}, "radians"),
        (motion(3.28 * np.eye(3)), {}, "3.[34] times what the lean would give; check log.length_unit"),
        ({}, {"length_unit": "cm"}, "is 0.0(1|099) times what the lean would give"),
        ({}, {"time_unit": "ms"}, "too short; check log.time_unit"),
    ],
)
def test_a_wrong_convention_that_spares_the_velocity_is_refused_by_name(read, change, config, cause):
    with pytest.raises(InputError, match=cause):
        read(FLIGHT.columns | change, **config)


def test_an_offset_of_the_heading_is_pointed_out(read):
    turned = attitude(Rotation.from_euler("z", -np.pi / 4) * FLIGHT.rotation)
    assert any("turned by about -45°" in note for note in read(FLIGHT.columns | turned).notes)


@pytest.mark.parametrize("drag", [0.5, 1.0])
def test_drag_on_a_circle_is_not_taken_for_a_turned_frame(read, drag):
    force = FLIGHT.rotation.apply([0, 0, 9.81]) * FLIGHT.load[:, None] + drag * FLIGHT.velocity * [1, 1, 0]
    size = np.linalg.norm(force, axis=1)
    lean = Rotation.from_quat(np.column_stack([-force[:, 1], force[:, 0], 0 * T, size + force[:, 2]]))
    assert read(FLIGHT.columns | attitude(lean) | {"thrust": FLIGHT.mass * size}).notes == ()


def test_a_thrust_that_looks_like_an_acceleration_is_pointed_out(read):
    assert "log.thrust.unit" in read(FLIGHT.columns | {"thrust": 9.81 * FLIGHT.load}).notes[-1]


@pytest.mark.parametrize("load", [0.6, 0.8])
@pytest.mark.parametrize(("unit", "weight"), [("newtons", 9.81 * FLIGHT.mass), ("throttle", 0.4)])
def test_standing_on_most_of_the_hover_thrust_is_not_flight(flight, read, load, unit, weight):
    thrust = weight * np.where(flight.flying, flight.load, load)
    log = read(flight.columns | {"thrust": thrust}, thrust={"unit": unit})
    flight.assert_read_as(log)


def test_a_log_that_may_never_leave_the_ground_says_so(read):
    standing = drifting(0.6 * 9.81 * FLIGHT.mass) | {"px": 0 * T, "vx": 0 * T}
    assert "never moves" in read(standing).notes[-1]
