"""No track spans what is not a force in free flight, whether or not the log marks it; and a real jolt stays."""

import numpy as np
import pytest

G, MASS = 9.81, 1.5


def fly(rate, acceleration=None, seconds=12.0, start=(0.0, 0.0, 0.0), seed=0):
    """Return the columns of a level flight at hover thrust, whose acceleration is a function of time."""
    time, rng = np.arange(round(seconds * rate)) / rate, np.random.default_rng(seed)
    fine = np.arange(round(seconds * 1000)) / 1000
    pushes = np.zeros((len(fine), 3)) if acceleration is None else acceleration(fine[:, None])
    velocity = start + np.cumsum(pushes, axis=0) / 1000
    position = [0, 0, 10] + np.cumsum(velocity, axis=0) / 1000
    rows = np.round(1000 * time).astype(int)
    columns = {"t": time, "qw": 1 + 0 * time, "thrust": MASS * G + 0 * time} | {f"q{a}": 0 * time for a in "xyz"}
    for i, axis in enumerate("xyz"):
        columns[f"p{axis}"] = position[rows, i] + rng.normal(0, 0.002, len(time))
        columns[f"v{axis}"] = velocity[rows, i] + rng.normal(0, 0.005, len(time))
        columns[f"a{axis}"] = pushes[rows, i] + G * (axis == "z") + rng.normal(0, 0.05, len(time))
    return columns


def blind(columns):
    return {name: values for name, values in columns.items() if name[0] != "a"}


def pulse(start, length, push):
    return lambda t: ((t >= start) & (t < start + length)) * np.array(push)


def spans(log, time):
    return any(track.time[0] < time <= track.time[-1] for track in log.tracks)


def seconds_left_out(log, reason):
    return sum(end - start for start, end, why in log.excluded if why == reason)


def step(columns, name, size, followed=False):
    after = columns["t"] >= 6
    columns[name] = columns[name] + size * after
    if followed:
        columns["p" + name[1]] = columns["p" + name[1]] + size * after * (columns["t"] - 6)
    return columns


def turned(columns):
    after = columns["t"] >= 6
    return columns | {"qw": np.where(after, np.cos(0.3), 1), "qz": np.where(after, np.sin(0.3), 0)}


@pytest.mark.parametrize("rate", [10, 100])
@pytest.mark.parametrize(
    "reset",
    [
        lambda c: blind(step(c, "px", 1.0)),
        lambda c: blind(step(c, "vy", 0.3)),
        lambda c: blind(step(c, "vz", 1.6, followed=True)),
        lambda c: step(c, "vx", 0.3, followed=True),
        lambda c: blind(turned(c)),
    ],
    ids=["position", "velocity alone", "implausible", "not felt", "heading"],
)
def test_no_track_spans_an_unmarked_reset(read, rate, reset):
    log = read(reset(fly(rate, lambda t: np.sin(t) * [1, 0.5, 0])))
    assert len(log.tracks) == 2
    assert not spans(log, 6)
    assert 1 < seconds_left_out(log, "estimator reset") < 1.4


@pytest.mark.parametrize("rate", [10, 100])
@pytest.mark.parametrize(("push", "sensed"), [([6, 0, 0], False), ([0, 0, 6], False), ([0, 15, -5], True)])
def test_a_real_jolt_stays(read, rate, push, sensed):
    columns = fly(rate, pulse(5.95, 0.1, push))
    log = read(columns if sensed else blind(columns))
    assert (len(log.tracks), log.excluded) == (1, ())


@pytest.mark.parametrize("push", [[0, 0, -6], [8, 0, 0]])
def test_a_knock_there_and_back_is_no_contact(read, push):
    assert read(fly(50, lambda t: pulse(6, 0.2, push)(t) - pulse(6.2, 0.2, push)(t))).excluded == ()


@pytest.mark.parametrize("rate", [10, 100])
@pytest.mark.parametrize("speed", [0.4, 2.0])
def test_a_flight_ends_before_a_touchdown_whose_motors_never_idle(read, rate, speed):
    log = read(blind(fly(rate, pulse(8, 0.05, [0, 0, 20 * speed]), start=(0, 0, -speed))))
    assert 7.5 < log.tracks[-1].time[-1] < 8
    assert seconds_left_out(log, "touchdown") > 3.9


def test_a_flight_goes_on_after_a_touch_and_go(read):
    log = read(fly(50, lambda t: pulse(4, 0.05, [0, 0, 20])(t) + pulse(6, 1, [0, 0, 1])(t), start=(0, 0, -1)))
    first, second = log.tracks
    assert first.time[-1] < 4 < 6.4 < second.time[0] < 6.6


def test_a_gentle_touchdown_is_found_though_the_estimated_height_sinks_on(read):
    columns = blind(fly(20, start=(0, 0, -0.2)))
    columns["thrust"] *= np.clip(1 - (columns["t"] - 8) / 2, 0.05, 1)
    assert 7 < read(columns).tracks[-1].time[-1] < 8.1


def test_a_flight_ends_before_it_hits_a_wall(read):
    log = read(fly(50, pulse(8, 0.1, [-30, 0, 0]), start=(3, 0, 0)))
    assert 7.5 < log.tracks[-1].time[-1] < 8


@pytest.mark.parametrize("thrust_after", [0, MASS * G])
def test_a_flight_ends_when_its_motors_stop_whatever_the_command(read, thrust_after):
    columns = fly(50, lambda t: pulse(8, 1, [0, 0, -G])(t) + pulse(9, 0.05, [0, 0, 20 * G])(t))
    columns["thrust"][columns["t"] >= 8] = thrust_after
    assert 7.5 < read(columns).tracks[-1].time[-1] < 8


def test_tracks_and_exclusions_account_for_the_whole_log(flight, read):
    columns = step(flight.columns, "px", 2.0)
    columns["vx"][:20] = np.nan
    log = read(columns, end=15)
    pieces = sorted([(track.time[0], track.time[-1]) for track in log.tracks] + [each[:2] for each in log.excluded])
    np.testing.assert_allclose(np.ravel(pieces)[1:-1:2], np.ravel(pieces)[2::2])
    assert (pieces[0][0], pieces[-1][1]) == log.span == (0, flight.time[-1])
    assert [each.reason for each in log.excluded] == [
        *(
            "no valid state",
            "on the ground or idle",
            "lift-off",
            "estimator reset",
            "touchdown",
            "on the ground or idle",
        ),
        "outside log.start and log.end",
    ]


def test_the_hover_throttle_is_not_that_of_the_first_climb(read):
    columns = blind(fly(20, pulse(4, 1, [0, 0, -2.5]), seconds=30, start=(0, 0, 2.5)))
    drag = 0.35 * columns["vz"]  # 9 % of the weight in the climb
    columns["thrust"] = 0.4 * (1 + (drag - 2.5 * ((columns["t"] >= 4) & (columns["t"] < 5))) / G)
    (track,) = read(columns, thrust={"unit": "throttle"}).tracks
    np.testing.assert_allclose(track.thrust / track.throttle, MASS * G / 0.4, rtol=0.015)
    assert track.time[0] < 6.5


@pytest.mark.parametrize(("change", "used"), [(lambda a: a / G, True), (lambda a: a - [0, 0, G], False)])
def test_an_accelerometer_is_used_only_if_it_agrees_with_the_motion(read, change, used):
    columns = fly(50)
    readings = np.column_stack([columns[f"a{axis}"] for axis in "xyz"])
    log = read(columns | dict(zip(["ax", "ay", "az"], change(readings).T, strict=True)))
    if used:
        np.testing.assert_allclose(log.tracks[0].specific_force, readings)
    else:
        assert log.tracks[0].specific_force is None
        assert "does not agree" in log.notes[0]
