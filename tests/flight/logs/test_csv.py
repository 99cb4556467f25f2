import numpy as np
import pytest

from compaware_flight.errors import InputError
from compaware_flight.logs import LogConfig, read_log


def rows(columns, index):
    return {name: values[index] for name, values in columns.items()}


def test_only_the_airborne_part_is_kept(flight, read):
    log = read(flight.columns)
    flight.assert_read_as(log)
    height = flight.position[:, 2]
    np.testing.assert_array_equal(log.tracks[0].time, flight.time[height > 0.1])
    assert log.rate == pytest.approx(50)


def test_a_motionless_hover_is_kept_whole(flight, read):
    still = {name: np.zeros(100) for name in flight.columns} | {"t": np.arange(100) / 50, "qw": np.ones(100)}
    log = read(still | {"thrust": np.full(100, flight.mass * 9.81)})
    assert (len(log.tracks[0].time), log.notes) == (100, ())


def test_thrust_that_is_first_logged_in_the_air_is_used_at_once(flight, read):
    columns = flight.columns
    columns["thrust"] = np.where(flight.time < 8, 0, columns["thrust"])
    assert read(columns).tracks[0].time[0] == 8


def test_a_free_fall_is_part_of_the_flight(flight, read):
    columns, falling = flight.columns, (flight.time > 7) & (flight.time < 8)
    columns["thrust"] = np.where(falling, 0, columns["thrust"])
    columns["vz"] = np.where(falling, -9.81 * (flight.time - 7), columns["vz"])
    columns["vz"] -= 9.81 * (flight.time >= 8) * np.clip(9 - flight.time, 0, 1)
    assert len(read(columns).tracks) == 1


def test_another_frame_with_other_names_and_units_gives_the_same_flight(flight, read):
    position, velocity, rotation = flight.ned
    yaw, pitch, roll = rotation.as_euler("ZYX", degrees=True).T
    theirs = {"Stamp": 1e6 * flight.time, "roll": roll, "pitch": pitch, "yaw": yaw}
    theirs |= dict(zip("ned", 1e3 * position.T, strict=True))
    theirs |= dict(zip("uvw", 1e3 * rotation.inv().apply(velocity).T, strict=True))
    theirs |= dict.fromkeys(["m1", "m2"], 1000 + 1000 * np.sqrt(flight.hover_throttle * flight.load))
    log = read(
        theirs,
        columns=dict(zip(["t", "px", "py", "pz", "vx", "vy", "vz"], ["stamp", *"neduvw"], strict=True)),
        time_unit="us",
        length_unit="mm",
        frame="ned",
        attitude="degrees",
        velocity="body",
        thrust={"columns": ["m1", "m2"], "zero": 1000, "full": 2000, "exponent": 2, "gain": 0.5, "unit": "throttle"},
    )
    flight.assert_read_as(log)
    assert "A throttle of 0.400" in log.notes[-1]


def at_several_rates(flight):
    """Return a table with the state at 10 Hz and the rest at 50 Hz in rows of their own, and its dense twin."""
    dense = rows(flight.columns, slice(None, None, 5))
    state = [name for name in dense if name[0] in "pv"]
    others = {name: np.nan * values if name in state else values for name, values in flight.columns.items()}
    others["t"] = others["t"] - 0.001
    states = {name: values if name in ["t", *state] else np.nan * values for name, values in dense.items()}
    order = np.argsort(np.r_[others["t"], states["t"]])
    return {name: np.r_[others[name], states[name]][order] for name in dense}, dense


@pytest.mark.parametrize("filled", [False, True])
def test_a_table_with_several_rates_gives_the_flight_of_a_dense_one(flight, read, filled):
    sparse, dense = at_several_rates(flight)
    if filled:
        newest = {name: np.maximum.accumulate(np.isfinite(v) * np.arange(len(v))) for name, v in sparse.items()}
        sparse = {name: values[newest[name]] for name, values in sparse.items()}
    lines = [",".join(sparse), *(",".join(map(str, row)) for row in zip(*sparse.values(), strict=True))]
    one, other = (read(c, start=2.95).tracks[0] for c in ("\n".join(lines).replace("nan", "").encode(), dense))
    for name in ("time", "position", "velocity", "attitude", "thrust"):
        np.testing.assert_allclose(vars(one)[name][:90], vars(other)[name][:90])


def test_velocity_can_come_from_position(flight, read):
    columns = {name: values for name, values in flight.columns.items() if name[0] != "v"}
    flight.assert_read_as(read(columns, velocity="from_position"), tolerance=0.02)


@pytest.mark.parametrize("config", [{}, {"velocity": "from_position"}, {"thrust": {"unit": "throttle", "gain": 0.03}}])
def test_no_sample_depends_on_a_later_one(flight, read, config):
    changed = flight.columns
    for name in ("px", "vz", "thrust"):
        changed[name] = np.where(flight.time > 8, 1.02 * changed[name], changed[name])
    before, after = (read(columns, **config).tracks[0] for columns in (flight.columns, changed))
    early = (before.time <= 8).sum()
    assert early > 100
    for name, values in vars(before).items():
        if values is not None:
            np.testing.assert_array_equal(values[:early], vars(after)[name][:early])


def test_repeated_late_corrupt_and_missing_samples_are_left_out_with_notes(flight, read):
    order = np.r_[:200, 199, 200:250, 245, 250:400, 450:800]
    columns = rows(flight.columns, order)
    columns["vx"][300], columns["qw"][310], columns["pz"][320] = np.nan, 7.0, 1e300
    columns["t"][[330, 340]] = 1e9, 0
    log = read(columns)
    flight.assert_read_as(log)
    notes = " ".join(log.notes)
    assert "2 samples whose time repeats" in notes
    assert "5 samples of 752" in notes
    assert "1 gap, of up to 1 s" in notes


def test_a_reboot_starts_a_new_track_on_a_clock_that_runs_on(flight, read):
    log = read(rows(flight.columns, np.r_[:400, 200:800]))
    first, second = log.tracks
    assert second.time[0] - first.time[-1] == pytest.approx(10)
    assert "reboot" in log.notes[0]


def test_start_and_end_choose_a_part(flight, read):
    (track,) = read(flight.columns, start=1, end=5, airborne="all").tracks
    assert (track.time[0], track.time[-1]) == (1, 5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: {name: values for name, values in c.items() if name != "vy"}, "lacks the column vy"),
        (lambda c: rows(c, slice(0)), "no samples"),
        (lambda c: rows(c, slice(300, 302)), "too short"),
        (lambda c: rows(c, slice(None, None, -1)), "never increases"),
        (lambda c: c | {"thrust": c["thrust"] / 100}, "thrust never exceeds 1% of the weight"),
        (lambda c: c | {"qw": c["qx"], "qx": c["qw"]}, "upside down"),
        (lambda c: c | {"qw": np.nan * c["qw"]}, "lacks a valid attitude"),
    ],
)
def test_a_log_without_a_flight_is_refused_with_the_reason(flight, read, change, message):
    with pytest.raises(InputError, match=message):
        read(change(flight.columns))


def test_a_run_folder_is_read_through_its_flight_csv(flight, read, tmp_path):
    with pytest.raises(InputError, match=r"no flight\.csv"):
        read_log(tmp_path, LogConfig(), flight.mass)
    read(flight.columns, name="flight.csv")
    flight.assert_read_as(read_log(tmp_path, LogConfig(), flight.mass))
    (tmp_path / "summary.json").write_text('{"version": 2}')
    with pytest.raises(InputError, match="version 2"):
        read_log(tmp_path, LogConfig(), flight.mass)


def test_a_log_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "huge.tlog").open("wb") as sparse:
        sparse.truncate(1_001_000_000)
    with pytest.raises(InputError, match="limit of 1000 MB"):
        read_log(tmp_path / "huge.tlog", LogConfig(), 1.0)


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize(("column", "named"), [("Drone_ID", {}), ("tail", {"vehicle": "tail"})])
def test_one_of_a_tables_vehicles_is_chosen_by_name(flight, read, interleaved, column, named):
    ours = flight.columns | {column: 7 + 0 * flight.time}
    other = ours | {"px": ours["px"] + 5, column: 3 + 0 * flight.time}
    rows = np.stack([np.column_stack(list(each.values())) for each in (other, ours)], axis=int(interleaved))
    lines = [",".join(f"{cell:.9g}" for cell in row) for row in rows.reshape(-1, len(ours))]
    content = "\n".join([",".join(ours), *lines, ""]).encode()
    with pytest.raises(InputError, match="2 vehicles: 3, 7; choose one"):
        read(content, columns=named)
    flight.assert_read_as(read(content, columns=named, vehicle=7))


@pytest.mark.parametrize("rows_each", [1, 100])
def test_a_column_that_counts_rows_or_laps_names_no_vehicles(flight, read, rows_each):
    flight.assert_read_as(read(flight.columns | {"id": np.arange(len(flight.time)) // rows_each}))


def test_a_vehicle_cannot_be_chosen_from_a_table_that_names_none(flight, read):
    with pytest.raises(InputError, match=r"log\.columns\.vehicle"):
        read(flight.columns, vehicle="cf2")
