import base64
import json
import re
import shutil
from html import unescape
from pathlib import Path

import numpy as np
import pytest

from compaware_flight import runs
from compaware_flight.errors import InputError
from compaware_flight.reports import build_report
from compaware_flight.reports.plot import thin
from compaware_flight.runs.columns import CONTEXT_COLUMNS, FLIGHT_COLUMNS, vector
from tests.flight.runs.test_diagnosis import TIME, write_flight

HOSTILE = "<img src=x onerror=alert(1)>"
ORIGIN, WEIGHT = 1.7e9, 2 * 9.81


def write_csv(path, columns):
    rows = zip(*(np.broadcast_to(values, 100) for values in columns.values()), strict=True)
    path.write_text("\n".join([",".join(columns), *(",".join(map(str, row)) for row in rows)]) + "\n")


@pytest.fixture
def flight(tmp_path):
    """100 ticks, the first half of them take-off, that then miss the reference by 3, 4 and 0 mm."""
    tracking = np.arange(100) >= 50
    columns = {name: "" if name.startswith(("barrier", "limit")) else 1.0 for name in FLIGHT_COLUMNS}
    columns |= {"t": 7 + np.arange(100) / 50, "tick": 0.002}
    columns |= {"px": np.where(tracking, 1.003, 9), "py": 1.004, "phase": np.where(tracking, "tracking", "takeoff")}
    write_csv(tmp_path / runs.FLIGHT, columns)
    (tmp_path / runs.EVENTS).write_text(json.dumps({"t": 8.5, "event": HOSTILE}) + '\n{"t": 9, "ev')
    (tmp_path / runs.CONFIG).write_text(f"# {HOSTILE}")
    return tmp_path


def headings(html):
    return re.findall("<h2>(.*)</h2>", html)


def plotted(html, plot, series=0):
    """Return the arrays of a series in a plot's first panel."""
    data = json.loads(re.search('id="plots">(.*)</script>', html)[1])
    series = data["plots"][plot]["panels"][0]["series"][series]
    return {key: np.frombuffer(base64.b64decode(data["arrays"][series[key]]), "<f4") for key in "xy"}


def test_a_flight_report_is_whole_self_contained_and_escaped(flight):
    fields = {"outcome": "geofence", "detail": HOSTILE, "notes": [HOSTILE], "rmse": [0.01, 0.02, 0.03], "coverage": 0.9}
    runs.write_summary(flight, "flight", fields)
    html = build_report(flight).read_text()

    assert headings(html) == [
        *("Cause", "Notes", "Path", "Tracking error", "Throttle and tilt", "Height", "Oscillation", "Disturbance"),
        *("Ticks", "Events"),
    ]
    assert all(text in html for text in ("geofence", "10.0 · 20.0 · 30.0 mm", "90.0%", "<td>1.5</td>"))
    assert HOSTILE not in html
    assert html.count("&lt;img src=x") == 4
    assert re.findall('(?:src|srcset|href)="(.*?)"', html) == ["data:,"]
    assert "7.000 s on the clock of flight.csv" in html
    np.testing.assert_allclose(plotted(html, 1)["y"][-1], 3, atol=1e-3)  # mm along x


def test_a_killed_flight_is_reported_from_the_rows_it_wrote(flight):
    with (flight / runs.FLIGHT).open("a") as file:
        file.write("9.0,1.0,1")
    html = build_report(flight).read_text()
    assert all(text in html for text in ("unfinished", "3.0 · 4.0 · 0.0 mm", "5 mm", "middle of line 102"))


@pytest.mark.parametrize("rows", ["", ",".join(FLIGHT_COLUMNS) + "\n"])
def test_a_refused_flight_shows_why(flight, rows):
    (flight / runs.FLIGHT).write_text(rows)
    runs.write_summary(flight, "flight", {"outcome": "refused", "detail": "angle boost is on", "rmse": None})
    html = build_report(flight).read_text()
    assert headings(html) == ["Events"]
    assert "angle boost is on" in html


def test_a_room_and_a_sphere_that_moved_are_drawn_where_they_were(flight):
    step = np.arange(100)
    columns = {"t": step / 50, "px": 10 + step / 50, "py": 0, "pz": 1, "barrier_distance": 0.1 + abs(step - 30)}
    columns |= dict.fromkeys([*vector("ref_p"), "barrier_stand_off"], 0)
    write_csv(
        flight / runs.FLIGHT, columns | {"barrier_index": 1, "barrier_x": 11, "barrier_y": step / 60, "barrier_z": 1}
    )
    room, ball = (
        "{shape: room, lower: [-1, -1, 0], upper: [3, 2, 2]}",
        "{shape: sphere, centre: [9, 9, 9], radius: 0.2}",
    )
    (flight / runs.CONFIG).write_text(f"barriers: [{room}, {ball}]")
    runs.write_summary(flight, "flight", {"barriers": {"origin": [10, 0, 0]}})
    points = np.column_stack(list(plotted(build_report(flight).read_text(), 0, series=2).values()))
    points = points[np.isfinite(points[:, 0])]
    assert points[:4].tolist() == [[9, -1], [13, -1], [13, 2], [9, 2]]
    np.testing.assert_allclose(np.linalg.norm(points[5:] - [11, 0.5], axis=1), 0.2, atol=1e-5)


def write_learned(folder, clock=TIME):
    """Write a flight around the ellipse on which the stored map met a jet along y, centred on x = 0.2 m."""
    turn = clock * np.pi / 1.5
    write_flight(folder, np.column_stack([0.8 * np.sin(turn), 0.4 * np.cos(turn), 0 * turn]))
    shutil.copy(Path(__file__).parents[2] / "fixtures" / "map_checkpoint.pt", folder / runs.CHECKPOINT)
    runs.write_summary(folder, "flight", {"law": "predictive", "outcome": "completed"})
    return folder


@pytest.mark.parametrize("clock", [TIME, TIME - np.clip(TIME - 3.12, 0, 13)], ids=["steady", "a hover in the jet"])
def test_the_longest_arrow_of_the_learned_field_stands_in_the_jet_and_points_along_it(tmp_path, clock):
    html = build_report(write_learned(tmp_path, clock)).read_text()
    assert headings(html)[-2:] == ["What was learned", "Along the path"]
    tails, tips = np.column_stack(list(plotted(html, -2).values())).reshape(-1, 6, 2).transpose(1, 0, 2)[:2]
    longest = np.linalg.norm(tips - tails, axis=1).argmax()
    x, y = (tips - tails)[longest]
    assert tails[longest, 0] == pytest.approx(0.2, abs=0.15) and y > 4 * abs(x)


def test_a_damaged_checkpoint_costs_only_the_map_of_what_was_learned(tmp_path):
    runs.write_summary(write_flight(tmp_path), "flight", {"law": "predictive"})
    (tmp_path / runs.CHECKPOINT).write_bytes(b"cut off")
    html = build_report(tmp_path).read_text()
    assert "What was learned cannot be drawn" in html
    assert "Laps" in headings(html) and "What was learned" not in headings(html)


def write_replay(folder, **fields):
    """Write 100 labels of 5 to 15 % of the weight from 1 s on, with a gap of 5 s and one label of 500 % at 4 s."""
    step = np.arange(100)
    time, wave = ORIGIN + 1 + step / 10 + 5 * (step > 60), WEIGHT * (0.1 + 0.05 * np.sin(step / 3))
    forces = dict.fromkeys(vector("label_", "mean_", "std_"), wave) | {
        "label_x": np.where(step == 29, 5 * WEIGHT, wave)
    }
    write_csv(folder / runs.PREDICTIONS, {"t_start": time, "t_end": time + 0.1} | forces)
    context = dict.fromkeys(CONTEXT_COLUMNS, wave) | {"px": np.cos(step / 20), "py": np.sin(step / 20)}
    write_csv(folder / runs.CONTEXT, context)
    errors = dict.fromkeys(["learner", "last_value", "moving_average", "autoregression"], (1, 2, 2))
    summary = {
        **{"log": HOSTILE, "mass": 2, "rmse": [3, 4, 0], "last_value_rmse": [0, 12, 16]},
        **{
            "origin": ORIGIN,
            "duration": 17,
            "labelled": 10,
            "modes": [{"time": ORIGIN, "name": "</script>" + HOSTILE}],
        },
        "excluded": [{"start": ORIGIN + 7.1, "end": ORIGIN + 12.1, "reason": "estimator reset"}],
        "horizons": [{"seconds": 0.1, "ratio": 0.8, **errors}, {"seconds": 1, "ratio": 1.01, **errors}],
        "identified": {"drag": {"value": 0.31234, "error": 0.0456}, "wind": {"value": [3, -4], "error": [0.5, 0.4]}},
    }
    runs.write_summary(folder, "replay", summary | fields)


def test_a_replay_report_opens_with_what_was_found(tmp_path):
    write_replay(tmp_path)
    html = unescape(build_report(tmp_path).read_text())
    assert headings(html) == [
        *("What was found", "The vehicle and the air", "Disturbance", "Path", "Height", "Prediction error"),
        *("Calibration", "Against the baselines", "RMSE by axis", "Left out"),
    ]
    sentences = [
        "Of the log's 17.0 s, 10.0 s are labelled free flight. The estimator was reset or changed 1 time",
        "at most 500 % of weight, at 4.0 s. Drag is 0.312 ± 0.046 1/s, and the wind was 5.0 ± 0.5 m/s.",
        "error is 20 % below that of the better of two simple filters; 1 s ahead, about the same as it.",
        "Not determined by this flight: hover thrust",
        "1700000000.000 s on the log's own clock (2023-11-14 22:13:20 UTC)",
        "<td>7.1 to 12.1</td>",
        "0.25 ×",
    ]
    assert [text for text in sentences if text not in html] == []
    np.testing.assert_allclose(plotted(html, 0)["x"][[0, -1]], [1.1, 16.0], atol=1e-5)


@pytest.mark.parametrize(
    ("summary", "message"),
    [
        (None, "not a run folder"),
        ('{"version": 2, "kind": "flight"}', "version 2"),
        ('{"version": 1, "kind": "picnic"}', "known kinds are flight, replay"),
        ('{"version": 1, "kind": "flight", "rmse": "small"}', "damaged"),
    ],
)
def test_other_folders_are_refused(tmp_path, summary, message):
    if summary:
        (tmp_path / runs.SUMMARY).write_text(summary)
    with pytest.raises(InputError, match=message):
        build_report(tmp_path)


def test_thinning_a_long_flight_keeps_its_peaks():
    values = np.random.default_rng(0).normal(size=360_001)
    values[[12_345, 359_999]] = 50, -50
    kept = thin(values, 3000)
    assert len(kept) < 3100
    assert {12_345, 359_999, 360_000} <= set(kept)
    assert kept.max() == 360_000
