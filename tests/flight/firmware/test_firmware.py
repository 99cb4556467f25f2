"""Whole flights on real firmware in its own simulator, in real time. See docs/autopilots.md.

Set COMPAWARE_PX4 or COMPAWARE_ARDUCOPTER to the simulator's address, and run without xdist. The tests change its
parameters and arm it. They fly on motion capture if the firmware was started with that switched on.
"""

import json
import math
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest

from compaware_flight import geometry
from compaware_flight.clock import RealClock
from compaware_flight.config import FlightConfig
from compaware_flight.files import load_config, read_table
from compaware_flight.link import Link
from compaware_flight.mission import fly
from compaware_flight.runs.columns import is_tracking
from compaware_flight.state import Setpoint
from compaware_flight.tracking import LiveReference
from tests.flight.firmware.bench import ArduCopterBench, PX4Bench
from tests.flight.link.rig import Rig

HOVER = ["--set=reference.shape=hover", "--set=reference.duration=12"]
QUICK = [*HOVER, "--set=controller.law=observer"]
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
def flight(bench, folder, options=(), phase="tracking"):
    """Yield the summary once the phase has begun. It is filled in when the block has ended and the flight too."""
    bench.modes.clear()
    summary, events = {}, folder / "events.jsonl"
    command = compaware("fly", *bench.arguments, "--mass", bench.mass, "--arm", "--out", folder, *options)
    with subprocess.Popen(command) as process:
        bench.process = process
        try:
            bench.wait(
                lambda: process.poll() is not None or (events.exists() and f"phase: {phase}" in events.read_text()), 300
            )
            assert process.poll() is None, f"the flight ended before its {phase}"
            yield summary
            process.wait(180)
        finally:
            process.kill()
            bench.cut = bench.piloting = bench.killed = False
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


def test_a_barrier_keeps_it_just_short_of_a_wall(bench, tmp_path):
    with flight(bench, tmp_path, ["--set=barriers=[{shape: wall, point: [0.8, 0, 0], normal: [-1, 0, 0]}]"]) as summary:
        pass
    assert summary["outcome"] == "completed"
    assert 0 < summary["barriers"]["closest"] < 0.3


def circle(seconds):
    """Return the position, velocity, acceleration and heading on a circle of 1 m, from rest and facing ahead."""
    rest = math.exp(-seconds / 2)
    angle, rate, change = seconds - 4 + (4 + seconds) * rest, 1 - (1 + seconds / 2) * rest, seconds / 4 * rest
    ahead, inward = np.array([math.cos(angle), math.sin(angle), 0]), np.array([-math.sin(angle), math.cos(angle), 0])
    return np.array([0, 1, 1.5]) - inward, rate * ahead, change * ahead + rate**2 * inward, angle


def assert_turned_with_its_path(folder, summary):
    table = read_table(folder / "flight.csv", ["yaw", "ref_yaw"], text=["phase"])
    yaw, wanted = (np.unwrap(table[name][is_tracking(table)]) for name in ("yaw", "ref_yaw"))
    lag = np.degrees(np.abs(np.angle(np.exp(1j * (wanted - yaw)))))
    print(f"RMSE {summary['rmse']} m; the heading was a median of {np.median(lag):.1f}° off")
    assert summary["outcome"] == "completed" and max(summary["rmse"]) < 0.15
    assert np.ptp(yaw) > 2 * math.tau and np.median(lag) < 30


def test_it_flies_a_table_that_yaws(bench, tmp_path):
    rows = [[seconds, *circle(seconds)[0], circle(seconds)[3]] for seconds in np.arange(0, 20, 0.02)]
    np.savetxt(tmp_path / "path.csv", rows, "%.4f", ",", header="t,x,y,z,yaw", comments="")
    with flight(bench, tmp_path / "run", [f"--set=reference.file={tmp_path / 'path.csv'}"]) as summary:
        pass
    assert_turned_with_its_path(tmp_path / "run", summary)


def test_it_follows_a_planner_at_10_hz(bench, tmp_path):
    live, sent = LiveReference(), [-math.inf]

    def plan(seconds, _):
        if seconds >= sent[-1] + 0.1:
            sent.append(seconds)
            live.update(seconds, *circle(seconds))

    changes = [f"mass={bench.mass}", "reference.altitude=1.5", "reference.duration=20"]
    changes += [option.removeprefix("--set=") for option in bench.arguments[3:]]
    config = load_config(FlightConfig, bench.arguments[0], changes)
    summary = fly(config, tmp_path, address=bench.address, arm=True, trajectory=live, callback=plan)
    assert_turned_with_its_path(tmp_path, summary)


@pytest.mark.parametrize("duration", [1.3, 3.0])
def test_after_a_link_cut_it_lands_and_is_not_taken_back(bench, tmp_path, duration):
    with flight(bench, tmp_path, QUICK) as summary:
        time.sleep(3)
        bench.cut = True
        time.sleep(duration)
        setpoints, bench.cut = bench.setpoints, False
        assert bench.wait(lambda: not bench.armed, 60)
    assert summary["outcome"] in ("link lost", "telemetry lost", "failsafe")
    assert bench.setpoints == setpoints
    assert bench.modes == [bench.external, bench.landing]


def test_a_takeover_is_final_and_our_exit_changes_nothing(bench, tmp_path):
    with flight(bench, tmp_path, QUICK) as summary:
        time.sleep(2)
        bench.piloting = True
        assert bench.wait(lambda: bench.modes[-1] == bench.piloted, 5)
        time.sleep(0.5)
        setpoints = bench.setpoints
        bench.process.send_signal(signal.SIGINT)
        bench.process.send_signal(signal.SIGHUP)
        if bench.on_mocap:
            poses = bench.poses
            time.sleep(8)
            assert bench.poses > poses + 150
        else:
            bench.process.wait(90)
            time.sleep(4)
        assert bench.modes == [bench.external, bench.piloted]
        assert bench.height > 0.3
        assert bench.wait(lambda: not bench.armed, 60, bench.land)
    assert (summary["outcome"], bench.setpoints) == ("takeover", setpoints)
    assert (tmp_path / "report.html").exists()


def test_our_exit_does_not_cut_the_pilots_return_to_launch_short(bench, tmp_path):
    if not isinstance(bench, ArduCopterBench):
        pytest.skip("only ArduCopter watches our heartbeats")
    with flight(bench, tmp_path, [*QUICK, "--set=mission.landing_timeout=2"]) as summary:
        assert bench.wait(lambda: bench.modes[-1] == bench.returning, 5, bench.return_to_launch)
        time.sleep(0.5)
        bench.process.send_signal(signal.SIGINT)
        assert bench.wait(lambda: not bench.armed, 90)
    assert bench.modes == [bench.external, bench.returning]
    assert (summary["outcome"], summary["armed"]) == ("takeover", False)


@pytest.mark.parametrize("phase", ["takeoff", "tracking"])
def test_motors_that_were_killed_do_not_lift_it_again(bench, tmp_path, phase):
    with flight(bench, tmp_path, QUICK, phase) as summary:
        time.sleep(2.7)
        bench.killed = True
        time.sleep(0.6)
        assert bench.throttle == 0
        time.sleep(2.4)
        bench.killed, lowest, heights = False, bench.height, []
        bench.wait(lambda: heights.append(bench.height), 4)
        assert max(heights) < lowest + 0.05
        assert not bench.armed
    assert summary["outcome"] == "motors stopped"


@pytest.mark.parametrize(
    ("north", "down", "yaw", "outcome"), [(0.2, -0.35, 0.2, "completed"), (0.0, -1.1, 0.0, "estimator jump")]
)
def test_a_reset_of_the_estimator_is_not_flown(bench, tmp_path, north, down, yaw, outcome):
    if not bench.on_mocap:
        pytest.skip("the reset is made through the poses")
    with flight(bench, tmp_path, HOVER) as summary:
        time.sleep(3)
        start, moved = bench.height, []
        bench.reset_estimate(north, down, yaw)
        bench.wait(lambda: moved.append(abs(bench.height - start)) or bench.modes[-1] != bench.external, 5)
        bench.reset_estimate(0.0, 0.0, 0.0)  # while poses still flow, so that the next flight finds it undone
    print(f"the true height changed by at most {max(moved):.3f} m")
    assert summary["outcome"] == outcome
    assert "jumped" in (tmp_path / "events.jsonl").read_text()
    assert max(moved) < 0.2


def test_body_rates_take_the_lag_out_of_a_roll_at_any_heading(bench):
    if not isinstance(bench, ArduCopterBench) or bench.on_mocap:
        pytest.skip("only ArduCopter takes body rates, and this test forwards no poses")
    errors = {}
    with Link.connect(bench.address, RealClock()) as link:
        vehicle = Rig(link, None, [])
        vehicle.arm()
        for rates in (None, np.array([0.4, 0.0, 0.0])):
            vehicle.hover(8, target=(0, 0, 5))
            vehicle.hold(3, Setpoint(geometry.from_euler(0, 0, 2.5), vehicle.throttle))
            start = link.clock.now()
            while (roll := 0.4 * (link.clock.now() - start)) < 0.3:
                state = vehicle.tick(Setpoint(geometry.from_euler(roll, 0, 2.5), vehicle.throttle, rates)).state
            errors[rates is not None] = math.dist(geometry.to_euler(state.attitude)[:2], (roll, 0))
        assert bench.wait(lambda: not link.poll().armed, 60, bench.land)
    print(f"error of roll and pitch in rad, by whether rates were sent: {errors}")
    assert errors[True] < 0.4 * errors[False]
