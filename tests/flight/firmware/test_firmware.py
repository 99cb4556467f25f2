"""Whole flights on real firmware in its own simulator, in real time. See docs/autopilots.md.

Set COMPAWARE_PX4 or COMPAWARE_ARDUCOPTER to the simulator's address, and run without xdist. The tests change its
parameters and arm it. They fly on motion capture if the firmware was started with that switched on.
"""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

from tests.flight.firmware.bench import ArduCopterBench, PX4Bench

BENCHES = {"px4": PX4Bench, "arducopter": ArduCopterBench}


@pytest.fixture(scope="module", params=BENCHES)
def bench(request):
    variable = f"COMPAWARE_{request.param.upper()}"
    if not os.environ.get(variable):
        pytest.skip(f"{variable} does not hold the address of that firmware's simulator")
    with BENCHES[request.param](os.environ[variable]) as bench:
        bench.prepare()
        bench.arguments = [request.param, "--connect", bench.address]
        if bench.on_mocap:
            bench.arguments = [f"{request.param}_mocap", *bench.arguments[1:], f"--set=mocap.host={bench.cameras}"]
        yield bench


def compaware(*arguments):
    return [sys.executable, "-c", "from compaware_cli.app import main; main()", *map(str, arguments)]


@contextmanager
def flight(bench, folder):
    """Yield the summary once the vehicle is tracking. It is filled in when the block has ended and the flight too."""
    bench.modes.clear()
    summary, events = {}, folder / "events.jsonl"
    command = compaware("fly", *bench.arguments, "--mass", bench.mass, "--arm", "--out", folder)
    with subprocess.Popen(command) as process:
        try:
            bench.wait(
                lambda: process.poll() is not None or (events.exists() and "tracking" in events.read_text()), 300
            )
            assert process.poll() is None, "the flight ended before it was tracking"
            yield summary
            process.wait(180)
        finally:
            process.kill()
            bench.cut = bench.piloting = False
            assert bench.wait(lambda: not bench.armed, 60, bench.land)
    summary |= json.loads((folder / "summary.json").read_text())
    assert process.returncode == (summary["outcome"] != "completed")


def test_the_check_passes(bench):
    assert subprocess.run(compaware("check", *bench.arguments), check=False).returncode == 0


def test_it_tracks_while_learning_and_lands(bench, tmp_path):
    with flight(bench, tmp_path) as summary:
        pass
    assert (summary["outcome"], summary["armed"], summary["learner_failure"]) == ("completed", False, None)
    assert bench.modes == [bench.external, bench.landing]
    assert max(summary["rmse"]) < 0.15


@pytest.mark.parametrize("duration", [1.3, 3.0])
def test_after_a_link_cut_it_lands_and_is_not_taken_back(bench, tmp_path, duration):
    with flight(bench, tmp_path) as summary:
        time.sleep(3)
        bench.cut = True
        time.sleep(duration)
        setpoints, bench.cut = bench.setpoints, False
        assert bench.wait(lambda: not bench.armed, 60)
    assert summary["outcome"] in ("link lost", "telemetry lost")
    assert bench.setpoints == setpoints
    assert bench.modes == [bench.external, bench.landing]


def test_a_takeover_is_final(bench, tmp_path):
    with flight(bench, tmp_path) as summary:
        time.sleep(3)
        bench.piloting = True
        assert bench.wait(lambda: bench.modes[-1] == bench.piloted, 5)
        time.sleep(0.5)
        setpoints = bench.setpoints
        time.sleep(5)
        assert bench.modes == [bench.external, bench.piloted]
        assert bench.height > 0.3
        bench.piloting = False
        assert bench.wait(lambda: not bench.armed, 60, bench.land)
    assert (summary["outcome"], bench.setpoints) == ("takeover", setpoints)
