import os
import re
import signal
import socket
import subprocess
import sys
import time

from compaware_flight import runs
from compaware_flight.simulator import simulate
from compaware_flight.simulator.config import SimulatorConfig

QUICK = ("--set", "controller.law=pid", "--set", "reference.duration=1", "--set", "mission.settle_time=0")
QUICK += ("--set", "reference.altitude=0.6", "--set", "mission.spool_time=0")


def test_a_flight_prints_its_errors_and_its_report(compaware, tmp_path):
    result = compaware("fly", "hover", "--seed", 3, *QUICK)
    (folder,) = (tmp_path / "runs").iterdir()
    assert result.code == 0
    assert "RMSE" in result.out
    assert f"Report: runs/{folder.name}/report.html" in result.out
    assert "100%" in result.err
    assert runs.read_summary(folder)["seed"] == 3
    assert compaware("fly", "--out", folder).code == 2


def test_a_flight_cut_short_exits_with_1_and_its_reason(compaware, tmp_path):
    result = compaware("fly", "--out", "run", *QUICK, "--set", "simulator.faults.telemetry_stall.at=1")
    assert result.code == 1
    assert "error: telemetry lost" in result.err
    assert (tmp_path / "run" / runs.REPORT).is_file()


def test_bad_input_exits_with_2_and_leaves_nothing(compaware, tmp_path):
    for arguments, reason in [
        (("--set", "reference.altitude=9"), "safety.ceiling"),
        (("--set", "controler.law=pid"), "controller"),
        (("hover", "--config", "hover"), "give the config once"),
        (("--connect", "udp:127.0.0.1:0", "--arm"), "--mass"),
    ]:
        result = compaware("fly", *arguments)
        assert (result.code, reason in result.err) == (2, True)
    assert not list(tmp_path.iterdir())


def test_a_silent_link_says_that_no_heartbeat_came(compaware, tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"udpout:127.0.0.1:{silent.getsockname()[1]}"
        result = compaware("fly", "--connect", address, "--out", "run", *QUICK, "--set", "link.heartbeat_timeout=0.5")
    assert result.code == 1
    assert "no heartbeat" in result.err
    assert runs.read_summary(tmp_path / "run")["outcome"] == "not started"
    assert "no heartbeat" in compaware("fly", "--connect", str(tmp_path / "ttyNone"), "--out", "run", *QUICK).err
    (tmp_path / "run" / "mine.txt").write_text("keep")
    assert compaware("fly", "--out", "run", *QUICK).code == 2


def test_a_connected_vehicle_is_not_armed_without_the_flag(compaware, tmp_path):
    with simulate(SimulatorConfig(lockstep=False)) as simulation:
        result = compaware("fly", "--connect", simulation.address, "--out", "run", *QUICK)
    assert result.code == 1
    assert "error: refused" in result.err
    assert "--arm" in result.err
    assert (tmp_path / "run" / runs.FLIGHT).read_text().count("\n") == 1
    assert "arming" not in (tmp_path / "run" / runs.EVENTS).read_text()
    assert compaware("fly", "--config", "hover", "--out", "run", *QUICK).code == 0


def test_a_terminal_closed_in_flight_lands_and_still_leaves_the_report(tmp_path):
    terminal, device = os.openpty()
    command = [sys.executable, "-c", "from compaware_cli.app import main; main()", "fly", "--out", tmp_path, *QUICK]
    with subprocess.Popen([*command, "--set=reference.duration=600"], stdout=device, stderr=device) as child:
        os.close(device)
        shown = b""
        while not re.search(rb"Tracking.*error +\d+ mm, margin [01]\.\d\d m to the fence", shown):
            shown += os.read(terminal, 4096)
        os.close(terminal)
        while child.poll() is None and not (tmp_path / runs.REPORT).exists():
            child.send_signal(signal.SIGHUP)
            time.sleep(0.05)
    summary = runs.read_summary(tmp_path)
    assert (summary["outcome"], summary["armed"]) == ("interrupted", False)
    assert (tmp_path / runs.REPORT).is_file()


def test_a_checkpoint_that_the_law_cannot_use_is_noted(compaware):
    result = compaware("fly", "hover", *QUICK, "--set", "learner.checkpoint=earlier")
    assert (result.code, "learner.checkpoint was not used" in result.err) == (0, True)


def test_a_file_meant_for_something_else_is_pointed_there(compaware, tmp_path):
    (tmp_path / "path.csv").write_text("t,x,y,z\n0,0,0,0\n4,1,0,0\n")
    for arguments, hint in [
        (["sweeps/laws"], "compaware sweep"),
        (["path.csv"], "reference.file"),
        (["--set", "reference.file=path.csv"], "z is up"),
    ]:
        result = compaware("fly", *arguments)
        assert (result.code, hint in result.err) == (2, True)
