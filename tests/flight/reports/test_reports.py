import base64
import json
import re
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pytest

from compaware_flight import runs
from compaware_flight.errors import InputError
from compaware_flight.reports import build_report
from compaware_flight.reports.canvas import thin
from compaware_flight.runs.columns import FLIGHT_COLUMNS

HOSTILE = "<img src=x onerror=alert(1)>"


def write_csv(path, columns):
    rows = zip(*(np.broadcast_to(values, 100) for values in columns.values()), strict=True)
    path.write_text("\n".join([",".join(columns), *(",".join(map(str, row)) for row in rows)]) + "\n")


@pytest.fixture
def flight(tmp_path):
    """100 ticks, the first half of them take-off, that then miss the reference by 3, 4 and 0 mm."""
    tracking = np.arange(100) >= 50
    columns = dict.fromkeys(FLIGHT_COLUMNS, 1.0) | {"t": 7 + np.arange(100) / 50, "tick": 0.002}
    columns |= {"px": np.where(tracking, 1.003, 9), "py": 1.004, "phase": np.where(tracking, "tracking", "takeoff")}
    write_csv(tmp_path / runs.FLIGHT, columns)
    (tmp_path / runs.EVENTS).write_text(json.dumps({"t": 8.5, "event": HOSTILE}) + '\n{"t": 9, "ev')
    (tmp_path / runs.CONFIG).write_text(f"# {HOSTILE}")
    return tmp_path


def headings(html):
    return re.findall("<h2>(.*)</h2>", html)


def test_a_flight_report_is_whole_self_contained_and_escaped(flight):
    fields = {"outcome": "geofence", "detail": HOSTILE, "notes": [HOSTILE], "rmse": [0.01, 0.02, 0.03], "coverage": 0.9}
    runs.write_summary(flight, "flight", fields)
    settings = dict(mpl.rcParams.copy().find_all("font|svg|axes"))
    html = build_report(flight).read_text()

    assert headings(html) == ["Notes", "Path", "Disturbance", "Height", "Tracking error", "Ticks", "Events"]
    assert all(text in html for text in ("geofence", "10.0 · 20.0 · 30.0 mm", "90.0%", "<td>1.5</td>"))
    assert HOSTILE not in html
    assert html.count("&lt;img src=x") == 4
    links = re.findall('(?:src|srcset|href)="(.*?)"', html)
    assert all(link.startswith("data:") for link in links)
    plots = [ElementTree.fromstring(base64.b64decode(link.split(",")[1])) for link in links if "svg" in link[:20]]
    assert sum("measured" in plot.itertext() for plot in plots) == 2
    assert dict(mpl.rcParams.find_all("font|svg|axes")) == settings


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


def test_a_replay_report_compares_with_the_last_label(tmp_path):
    time = 1.7e9 + np.arange(100) / 10 + 5 * (np.arange(100) > 60)
    values = {f"{stem}_{axis}": 1 + np.sin(time) / 2 for stem in ("label", "mean", "std") for axis in "xyz"}
    write_csv(tmp_path / runs.PREDICTIONS, {"t_start": time, "t_end": time + 0.1} | values)
    runs.write_summary(tmp_path, "replay", {"log": HOSTILE, "rmse": [3, 4, 0], "last_value_rmse": [0, 12, 16]})
    html = build_report(tmp_path).read_text()
    assert headings(html) == ["Disturbance", "Prediction error", "Calibration", "RMSE by axis"]
    assert all(text in html for text in ("0.25 ×", "over 10.0 s"))
    assert HOSTILE not in html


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
    kept = thin(values)
    assert len(kept) < 3100
    assert {12_345, 359_999, 360_000} <= set(kept)
    assert kept.max() == 360_000
