"""The flight outlives its learner and its disk, and its files outlive the flight."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from pymavlink import mavutil

from compaware_flight import runs
from compaware_flight.config import FlightConfig
from compaware_flight.files import load_config, override, read_table
from compaware_flight.learning.hosts import process
from compaware_flight.learning.module import DisturbanceModule
from compaware_flight.mission import fly

FLY = """
import json, sys
from compaware_flight.config import FlightConfig
from compaware_flight.files import load_config
from compaware_flight.mission import fly
brief = ["controller.law=pid", "mission.spool_time=0", "mission.settle_time=0"]
print(json.dumps(fly(load_config(FlightConfig, None, [*brief, *sys.argv[2:]]), sys.argv[1])))
"""


def assert_files_open(folder):
    load_config(FlightConfig, folder / runs.CONFIG)
    table = read_table(folder / runs.FLIGHT, ["t", "pz", "tick"])
    table.require_finite()
    assert len(table) > 10
    assert all(json.loads(line)["event"] for line in (folder / runs.EVENTS).read_text().splitlines())
    tlog = mavutil.mavlink_connection(str(folder / runs.TLOG))
    assert tlog.recv_match(type="HEARTBEAT")
    tlog.close()


def test_the_files_open_after_a_kill(tmp_path):
    deadline = time.monotonic() + 120

    def has_grown(name):  # Each file is flushed by a thread of its own, so one can be a moment behind the other.
        return (tmp_path / name).exists() and (tmp_path / name).stat().st_size > 50_000

    with subprocess.Popen([sys.executable, "-c", FLY, tmp_path, "reference.duration=600"]) as child:
        while time.monotonic() < deadline and not (has_grown(runs.FLIGHT) and has_grown(runs.TLOG)):
            time.sleep(0.05)
        child.kill()
    assert runs.read_summary(tmp_path)["outcome"] == "unfinished"
    assert_files_open(tmp_path)


def test_a_full_disk_does_not_end_the_flight(tmp_path):
    limited = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, 150_000))" + FLY
    command = [sys.executable, "-c", limited, tmp_path, "reference.duration=6"]
    summary = json.loads(subprocess.run(command, capture_output=True, check=True, timeout=300).stdout)
    assert (summary["outcome"], summary["files_complete"]) == ("completed", False)
    assert 149_000 < (tmp_path / runs.FLIGHT).stat().st_size <= 150_000
    assert_files_open(tmp_path)


def test_the_summary_is_stored_on_a_disk_that_has_filled(tmp_path):
    script = 'mount -t tmpfs -o size=200k none "$0" || exit 77; "$@" && cat "$0"/summary.json >&2'
    flight = [sys.executable, "-c", FLY, tmp_path, "reference.duration=3"]
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rm", "true"], check=False).returncode:
        pytest.skip("a small disk is mounted in a namespace, which this system does not allow")
    done = subprocess.run(["unshare", "-rm", "sh", "-c", script, tmp_path, *flight], capture_output=True, check=False)
    if done.returncode == 77:
        pytest.skip("this system does not allow mounting a small disk")
    stored = json.loads(done.stderr)
    assert stored == json.loads(done.stdout)
    assert (stored["outcome"], stored["files_complete"], len(stored["rmse"])) == ("completed", False, 3)


def test_a_learner_out_of_memory_leaves_the_last_belief_and_then_the_nominal_model(fly_short, monkeypatch):
    step, steps = DisturbanceModule.training_step, iter(range(1000))

    def exhausted(self, batch):
        if next(steps) >= 10:
            raise MemoryError
        return step(self, batch)

    monkeypatch.setattr(DisturbanceModule, "training_step", exhausted)
    flown = fly_short({"controller.law": "explicit", "learner.max_age": 1.0, "reference.duration": 5.0})
    assert flown.outcome == "completed"
    assert "MemoryError" in flown.summary["learner_failure"]
    assert [event for event in flown.events if "forecast" in event][-2:] == ["forecast: belief", "forecast: nominal"]
    assert flown.truth.longest_setpoint_gap < 0.03


def test_in_real_time_setpoints_keep_their_rate_while_the_learner_hangs_and_dies(tmp_path, monkeypatch):
    children, popen = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: children.append(popen(*a, **k)) or children[-1])

    def hang_and_then_kill(phase, share):
        (learner,) = (child for child in children if process.__package__ in " ".join(child.args))
        if phase == "tracking" and learner.poll() is None:
            os.kill(learner.pid, signal.SIGSTOP if share < 0.85 else signal.SIGKILL)

    changes = {
        "simulator": {"lockstep": False, "parameters": {"COM_OF_LOSS_T": 2.0}},
        "reference": {"shape": "hover", "altitude": 0.8, "duration": 3.0},
        "mission": {"spool_time": 0, "throttle_ramp": 0.4, "settle_time": 0.5},
        "safety.telemetry_timeout": 2.0,
        "learner.max_age": 1.0,
    }
    summary = fly(override(FlightConfig(), changes), tmp_path, progress=hang_and_then_kill)
    assert summary["outcome"] == "completed"
    assert summary["learner_failure"] == "its process ended"
    table = read_table(tmp_path / runs.FLIGHT, ["t"], text=["phase", "source"])
    tracking = np.array(table.text["phase"]) == "tracking"
    assert np.array(table.text["source"])[tracking][-1] == "nominal"
    assert np.median(np.diff(table["t"][tracking])) < 0.05
