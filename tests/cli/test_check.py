import socket
import subprocess
import sys
from contextlib import contextmanager


@contextmanager
def standalone(*options):
    """Start the simulator as a user would, and yield the words of the line it prints."""
    command = [sys.executable, "-m", "compaware_flight.simulator", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as simulator:
        try:
            yield simulator.stdout.readline().split()
        finally:
            simulator.kill()


def test_a_vehicle_on_mocap_passes(compaware):
    with standalone("--mocap") as (_, address, _, cameras):
        settings = "mocap.source=simulator", f"mocap.host={cameras}", "mocap.timeout=5"
        result = compaware("check", "--connect", address, *(f"--set={setting}" for setting in settings))
    assert result.code == 0, result.out
    assert result.out.startswith("PX4 1.16.1, system 1")
    for topic in (
        "thrust meaning",
        "loss timeout",
        "loss action",
        "stick override",
        "mocap fusion",
        "estimator health",
    ):
        assert f"ok       {topic}" in result.out
    assert "Ready to fly" in result.out


def test_a_danger_is_printed_with_its_fix_and_fails(compaware):
    with standalone("--firmware=arducopter", "--set=parameters.ATC_ANGLE_BOOST=1") as (_, address):
        result = compaware("check", "--connect", address)
    assert result.code == 1
    assert "fix: set ATC_ANGLE_BOOST to 0" in result.out
    assert "not safe to fly: angle boost" in result.err


def test_a_silent_link_fails_and_says_so(compaware):
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        address = "udpout:{}:{}".format(*silent.getsockname())
        result = compaware("check", "--connect", address, "--set", "link.heartbeat_timeout=0.2")
    assert result.code == 1
    assert "no heartbeat came" in result.err


def test_a_config_may_be_given_as_an_option_as_for_a_flight(compaware, tmp_path):
    (tmp_path / "lab.yaml").write_text("lnik: {}")
    result = compaware("check", "--connect", "pixhawk", "--config", "lab.yaml")
    assert (result.code, "lab.yaml: unknown key 'lnik'" in result.err) == (2, True)


def test_a_malformed_address_is_bad_input(compaware):
    result = compaware("check", "--connect", "pixhawk")
    assert result.code == 2
    assert "'pixhawk' is not an address" in result.err
