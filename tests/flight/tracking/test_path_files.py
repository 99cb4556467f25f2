"""Paths as planners and spreadsheets write them, against the functions that they were sampled from."""

import math
import re

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy.interpolate import PPoly, make_interp_spline

from compaware_flight.config import FlightConfig
from compaware_flight.errors import InputError
from compaware_flight.files import dump_config, load_config
from compaware_flight.mission.flight import resolve
from compaware_flight.tracking.choice import choice_notes
from compaware_flight.tracking.config import ReferenceConfig
from compaware_flight.tracking.references import reference, with_waypoints_read

COLUMNS = ["t", "x", "y", "z", "vx", "vy", "vz", "ax", "ay", "az"]
PIECE = ["Duration", *(f"{axis}^{power}" for axis in ("x", "y", "z", "yaw") for power in range(8))]
REST = [(order, np.zeros(3)) for order in (1, 2, 3)]
TIMES, POINTS = [0, 2, 3.5, 5, 8], [[0, 0, 1], [1, -0.5, 1.4], [1.5, 1, 1.6], [0, 1.2, 1.2], [0, 0, 1]]
SNAP = make_interp_spline(TIMES, POINTS, k=7, bc_type=(REST, REST))


def eight(time, order=0):
    """It starts at full speed, and its jerk is up to 12 m/s³."""
    size, frequency = np.array([1.5, 0.75, 0.2]), np.array([1.25, 2.5, 0.6])
    return size * frequency**order * np.sin(np.outer(time, frequency) + order * math.pi / 2) + [0, 0, order == 0]


def grid(rate, seconds=8):
    return np.arange(seconds * rate + 1) / rate


@pytest.fixture
def write(tmp_path):
    def write(rows, digits="%.3f", time_digits="%.4f", header=COLUMNS, **keys):
        rows = np.asarray(rows)
        formats, names = [time_digits] + [digits] * (rows.shape[1] - 1), ",".join(header[: rows.shape[1]])
        np.savetxt(tmp_path / "path.csv", rows, formats, ",", header=names)
        return ReferenceConfig(file=tmp_path / "path.csv", **keys)

    return write


def table(times, orders=1, path=eight):
    return np.column_stack([times, *(path(times, order) for order in range(orders))])


def misses(path, truth):
    """Return the RMS errors of the position and three derivatives, on the path's own clock."""
    times = np.linspace(0, path.motion.length, 200)
    found = np.array([[t.position, t.velocity, t.acceleration, t.jerk] for t in map(path.motion.curve, times)])
    return [np.sqrt(((found[:, order] - truth(times, order)) ** 2).sum(axis=1).mean()) for order in range(4)]


UNEVEN = np.cumsum(np.r_[0, np.random.default_rng(0).uniform(0.005, 0.04, 350)])
TABLES = {
    "50 Hz": (grid(50), "%.2f"),
    "10 Hz": (grid(10), "%.1f"),
    "30 Hz with rounded times": (grid(30), "%.2f"),
    "200 Hz with times that repeat by rounding": (grid(200), "%.2f"),
    "uneven": (UNEVEN, "%.3f"),
    "dropped rows": (np.delete(grid(100), [77, 400]), "%.2f"),
    "repeated rows": (np.sort(np.r_[grid(30), 2, 4]), "%.2f"),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_in_whole_millimetres_gives_the_path_that_it_was_sampled_from(write, name):
    times, digits = TABLES[name]
    path = reference(write(table(times), time_digits=digits))
    assert np.less(misses(path, eight), [1e-3, 0.01, 0.08, 0.7]).all()  # A spline through the rows has 100 m/s³.
    assert path.notes == ()


def test_an_exact_table_is_kept_and_a_noisy_or_rotated_one_is_smoothed(write):
    rows = table(grid(50))
    assert misses(reference(write(rows, "%.9f")), eight)[0] < 1e-5
    noisy = rows + np.random.default_rng(0).normal(size=rows.shape) * [0, 2e-3, 2e-3, 2e-3]
    assert np.less(misses(reference(write(noisy, "%.9f")), eight), [3e-3, 0.03, 0.2, 1.5]).all()
    turn = np.array([[0.8, 0.6, 0], [-0.6, 0.8, 0], [0, 0, 1]]) * 1.0001
    turned = reference(write(np.c_[grid(50), SNAP(grid(50)).round(3) @ turn], "%.9f"))
    assert misses(turned, lambda time, order: SNAP(time, order) @ turn)[3] < 0.7


def test_a_pause_given_by_two_rows_stands_still(write):
    path = reference(write(np.r_[[[-5, 0, 0, 1]], table(grid(50), path=SNAP)]))
    assert misses(path, lambda time, order: SNAP(np.maximum(time - 5, 0), order))[0] < 5e-4


def test_velocities_and_accelerations_sharpen_a_coarse_table(write):
    alone, helped = (misses(reference(write(table(grid(50), orders), "%.2f")), eight) for orders in (1, 3))
    assert np.less(helped, np.array(alone) / [2, 10, 10, 10]).all()


@pytest.mark.parametrize(
    ("rate", "factors", "words"),
    [
        (50, [1, -1, 1, 1, 1, 1], "velocities do not match its positions, and were not used: at .* vy"),
        (50, [1, 1, 1, 0, 0, 0], "accelerations do not match"),
        (2, [-1, -1, -1, 1, 1, 1], "velocities do not match their positions"),
    ],
)
def test_columns_that_contradict_the_positions_are_named_and_left_out(write, rate, factors, words):
    path = reference(write(table(grid(rate), 3) * [1, 1, 1, 1, *factors]))
    assert len(path.notes) == 1 and re.search(words, path.notes[0])
    assert misses(path, eight)[0] < (1e-3 if rate == 50 else 0.03)


def test_minimum_snap_is_the_spline_of_degree_seven():
    path = reference(ReferenceConfig(waypoints=np.c_[TIMES, POINTS].tolist(), spline="minimum_snap"))
    assert max(misses(path, SNAP)) < 1e-7


def test_sparse_waypoints_are_met_at_their_velocities_and_blank_cells_are_free(write):
    rows = table(np.array([0.0, 1.0, 2.5, 3.0]), 2)
    rows[2, 4:] = np.nan
    curve = reference(write(rows, "%.9f")).motion.curve
    np.testing.assert_allclose([curve(time).position for time in rows[:, 0]], rows[:, 1:4], atol=1e-8)
    np.testing.assert_allclose([curve(time).velocity for time in (0, 1, 3)], rows[[0, 1, 3], 4:], atol=1e-8)
    assert np.linalg.norm(curve(2.5).velocity) > 1


def test_a_wrapped_yaw_turns_on_and_degrees_are_refused(write):
    times, header = grid(20), [*COLUMNS[:4], "yaw"]
    wrapped = np.c_[table(times), np.angle(np.exp(1j * (3 + times)))]
    target = reference(write(wrapped, header=header)).at(6 + 1.25)
    assert (target.yaw, target.yaw_rate) == (pytest.approx(9, abs=1e-3), pytest.approx(1, abs=0.03))
    assert reference(write(wrapped, header=header, yaw="hold")).at(6).yaw is None
    for degrees in (np.degrees(wrapped[:, 4]), 11 * times, np.full_like(times, 90)):
        with pytest.raises(InputError, match="looks like degrees"):
            reference(write(np.c_[table(times), degrees], header=header))


def test_a_heading_under_another_name_is_not_dropped_in_silence(write):
    rows = np.c_[table(grid(1), 3), grid(1)]
    config = FlightConfig(
        reference=write(rows, header=[*COLUMNS[:4], "VX", "vy", "v_z", "id", "axle", "psi", "Yaw (°)"])
    )
    (note,) = choice_notes(config)
    assert note.startswith("reference.file: v_z, psi, Yaw (°) went unused")


def test_yaw_comes_from_a_function_or_from_the_direction_of_travel():
    spin = reference(ReferenceConfig.from_function(lambda time: (0, 0, 1, 1.5 * time), 8))
    assert spin.at(spin.duration).yaw == pytest.approx(12)
    circle = reference(ReferenceConfig(shape="circle", yaw="travel", duration=12))
    for target in map(circle.at, np.linspace(0, 12, 25)):
        tangent = math.atan2(target.position[1], target.position[0]) + math.pi / 2
        assert math.remainder(target.yaw - tangent, math.tau) == pytest.approx(0, abs=0.01)


def pieces(spline, breaks):
    """Return Crazyswarm's rows for a spline, with a yaw of 0.1 rad a second."""
    terms = [[spline(start, power) / math.factorial(power) for power in range(8)] for start in breaks[:-1]]
    yaws = [[0.1 * start, 0.1, *[0] * 6] for start in breaks[:-1]]
    return np.c_[np.diff(breaks), np.transpose(terms, (0, 2, 1)).reshape(-1, 24), yaws]


def test_the_clock_may_be_called_time(tmp_path):
    (tmp_path / "path.csv").write_text("Time,x,y,z,psi\n0,0,0,1,0\n2,1,0,1,1\n")
    config = ReferenceConfig(file=tmp_path / "path.csv")
    assert with_waypoints_read(config).waypoints == ((0, 0, 0, 1), (2, 1, 0, 1))
    assert "psi went unused" in choice_notes(FlightConfig(reference=config))[0]


def test_crazyswarm_polynomials_are_flown_as_written(write):
    rows = pieces(SNAP, TIMES)
    path = reference(write(rows, "%.12f", header=PIECE, offset=(0, 0, 0.5), ramp=0))
    target = path.at(2.7)
    expected = [Polynomial(terms)(0.7) for terms in rows[1, 1:].reshape(4, 8)]
    np.testing.assert_allclose([*target.position - [0, 0, 0.5], target.yaw], expected, atol=1e-9)
    assert path.duration == 8 and max(misses(path, SNAP)) < 1e-6


def test_the_rounding_of_long_pieces_is_mended_but_a_true_gap_is_refused(write):
    times = 3 * np.array(TIMES)
    rows = pieces(make_interp_spline(times, POINTS, k=7, bc_type=(REST, REST)), times)
    as_written = PPoly(rows[:, 1:9].round(6).T[::-1], times)
    assert abs(as_written(6 - 1e-9) - as_written(6)) > 0.01
    curve = reference(write(rows, "%.6f", header=PIECE)).motion.curve
    np.testing.assert_allclose(curve(6 - 1e-9).position, POINTS[1], atol=1e-6)
    with pytest.raises(InputError, match=r"piece 2 begins .* m from where piece 1 ends"):
        reference(write(pieces(SNAP, TIMES)[[0, 2]], "%.6f", header=PIECE))


@pytest.mark.parametrize("kind", ["table", "polynomials"])
def test_a_run_stores_all_of_its_file(write, tmp_path, kind):
    rows = np.c_[table(grid(10), 3), grid(10) / 4]
    rows[0, 4:] = np.nan
    given = (
        write(rows, header=[*COLUMNS, "yaw"]) if kind == "table" else write(pieces(SNAP, TIMES), "%.8f", header=PIECE)
    )
    (tmp_path / "config.yaml").write_text(dump_config(resolve(FlightConfig(reference=given))), encoding="utf-8")
    stored = load_config(FlightConfig, tmp_path / "config.yaml").reference
    assert stored.file is None
    np.testing.assert_equal(vars(reference(stored).at(3.3)), vars(reference(given).at(3.3)))


def test_a_table_with_too_many_rows_is_thinned(write):
    assert misses(reference(write(table(grid(3000, 7)), time_digits="%.6f")), eight)[0] < 1e-3


@pytest.mark.parametrize(
    ("text", "reason"),
    [("t,x,y,z\n0,0,0,1\n2,1,0,1\n4,1", "not a whole path"), ("duration,x^0,x^1\n1,0,0\n", "lacks the columns x\\^2")],
)
def test_a_file_that_is_cut_off_is_refused(tmp_path, text, reason):
    (tmp_path / "path.csv").write_text(text)
    with pytest.raises(InputError, match=reason):
        reference(ReferenceConfig(file=tmp_path / "path.csv"))
