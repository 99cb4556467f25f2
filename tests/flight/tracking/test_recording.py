"""A user's own loop leaves the same run folder as `fly`."""

import json
import os
import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from compaware_flight import geometry, runs
from compaware_flight.config import FlightConfig
from compaware_flight.errors import InputError
from compaware_flight.files import load_config, override, read_table
from compaware_flight.logs import LogConfig, read_log
from compaware_flight.reports import build_report
from compaware_flight.state import Setpoint, State
from compaware_flight.tracking import Tracker
from tests.flight.tracking.plant import HOVER, PERIOD, UP, Plant, configured, eight, still

AT_REST = State(0.0, [0, 0, 0], [0, 0, 0], [1, 0, 0, 0], UP)


def test_the_run_holds_the_flight_and_opens_as_a_report_and_a_log(tmp_path):
    folder, ticks = tmp_path / "runs" / "today", []
    with Tracker(configured("predictive"), HOVER, eight, record=str(folder)) as tracker:
        errors = Plant().fly(tracker, 4, lambda _: ticks.append(tracker.last))
    summary, table = runs.read_summary(folder), read_table(folder / runs.FLIGHT, ["t", "throttle", "sent_tilt"])
    assert (summary["outcome"], summary["reference"], summary["files_complete"]) == ("completed", "function", True)
    np.testing.assert_allclose(summary["rmse"], np.sqrt((errors**2).mean(0)))
    expected = [(n * PERIOD, t.setpoint.throttle, geometry.tilt(t.setpoint.attitude)) for n, t in enumerate(ticks)]
    np.testing.assert_allclose(table.stack(["t", "throttle", "sent_tilt"]), expected, atol=1e-4)
    assert load_config(FlightConfig, folder / runs.CONFIG) == tracker.config and (folder / runs.CHECKPOINT).exists()
    assert "Tracking RMSE" in build_report(folder).read_text("utf-8")
    assert np.median(read_log(folder, LogConfig(), 1.5).tracks[0].thrust) == pytest.approx(1.5 * 9.81, rel=0.1)
    with pytest.raises(InputError, match="not empty"), Tracker(configured("pid"), record=folder):
        pass


def test_the_report_names_the_users_law_and_not_the_one_that_it_replaced(tmp_path):
    class Floating:
        def force(self, demand):
            return demand.mass * UP

    with Tracker(configured("pid"), HOVER, still, law=Floating(), record=tmp_path) as tracker:
        tracker.step(AT_REST)
    page = build_report(tmp_path).read_text("utf-8")
    assert "Floating law" in page and "pid law" not in page


def test_the_rows_name_the_limit_and_hold_what_was_really_sent(tmp_path):
    offsets = {"": [0, 0, 0], "max_tilt": [9, 0, 0], "max_throttle": [0, 0, -9], "min_throttle": [0, 0, 9]}
    with Tracker(configured("nominal"), HOVER, still, record=tmp_path) as tracker:
        for time, offset in enumerate([*offsets.values(), [0, 0, 0]]):
            tracker.step(replace(AT_REST, time=float(time), position=offset))
        tracker.applied(Setpoint([1, 0, 0, 0], 0.25))
    table = read_table(tmp_path / runs.FLIGHT, ["throttle", "wanted_x", "force_x"], text=["limit"])
    assert table.text["limit"] == [*offsets, "applied"] and table["throttle"][-1] == 0.25
    assert table["wanted_x"][1] < 2 * table["force_x"][1] < 0


def test_a_loop_that_fails_on_a_restarted_clock_far_from_the_origin_still_leaves_its_run(tmp_path):
    far = replace(AT_REST, position=[5e6 + 0.001, 0, 0])
    idle = SimpleNamespace(filter=lambda _, force: force)
    config = override(configured("pid"), {"reference.shape": "hover"})
    with pytest.raises(KeyError), Tracker(config, filters=[idle], record=tmp_path) as tracker:
        for time in (7.0, 7.02, 0.0, 0.02):
            tracker.interrupt()
            tracker.step(replace(far, time=time), nominal=time == 7)
        raise KeyError("mocap")
    summary, table = runs.read_summary(tmp_path), read_table(tmp_path / runs.FLIGHT, ["t", "px"], text=["phase"])
    assert (summary["outcome"], summary["detail"]) == ("error", "KeyError: 'mocap'") and "filter" in summary["notes"][0]
    np.testing.assert_allclose(table.stack(["t", "px"]), [[7 + n * PERIOD, 5e6 + 0.001] for n in range(4)], 0, 1e-6)
    events = [json.loads(line)["event"] for line in (tmp_path / runs.EVENTS).read_text().splitlines()]
    assert events[:2] == ["phase: takeoff", "phase: tracking"]


def test_a_stalled_disk_holds_up_no_tick(tmp_path, monkeypatch):
    stalled, freed = threading.Event(), threading.Event()
    monkeypatch.setattr(runs.append, "FLUSH_PERIOD", 1e-3)
    with Tracker(configured("pid"), HOVER, still, record=tmp_path) as tracker:
        monkeypatch.setattr(os, "fsync", lambda _: (stalled.set(), freed.wait()))
        for tick in range(50):
            tracker.step(replace(AT_REST, time=tick * PERIOD))
            stalled.wait()
        freed.set()
    assert len(read_table(tmp_path / runs.FLIGHT, ["t"])) == 50
