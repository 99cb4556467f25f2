import select
import subprocess
import sys

import pytest

from compaware_flight.errors import InputError
from compaware_flight.link import Link, LinkConfig
from compaware_flight.mocap import MocapConfig, open_mocap
from compaware_flight.simulator import SimulatorConfig, simulate
from tests.flight.link.rig import rig

ROUGH = {"packet_loss": 0.1, "delay": 0.02, "reordering": 0.1, "garbage": 0.1}


def log(seed):
    with rig(seed=seed, mocap=True, faults=ROUGH) as vehicle:
        vehicle.take_off(2)
    return b"".join(vehicle.records)


def test_a_seed_fixes_every_byte_on_the_link():
    assert log(1) == log(1) != log(2)


def test_an_unknown_parameter_is_refused_by_name():
    with (
        pytest.raises(InputError, match="has no GUID_OPTIONS"),
        simulate(SimulatorConfig(parameters={"guid_options": 0})),
    ):
        pass


def test_in_real_time_it_serves_telemetry_and_mocap():
    with (
        simulate(SimulatorConfig(lockstep=False, firmware="arducopter"), mocap=True) as simulation,
        open_mocap(MocapConfig(source="simulator"), simulation.mocap_address) as feed,
        Link.connect(simulation.address, simulation.clock, LinkConfig(target_system=1), mocap=feed) as link,
    ):
        link.wait_until(link.clock.now() + 30, lambda: link.poll().state is not None)
        assert not link.clock.lockstep
        assert link.poll().state.position == pytest.approx([0, 0, 0], abs=0.05)


def test_its_process_ends_when_the_parent_is_killed():
    script = (
        "import time; from compaware_flight.simulator import SimulatorConfig, simulate\n"
        "with simulate(SimulatorConfig(lockstep=False)): print('up', flush=True); time.sleep(600)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as parent:
        assert parent.stdout.readline() == b"up\n"
        parent.kill()
        assert select.select([parent.stderr], [], [], 30)[0], "the simulator still holds the inherited pipe"
        assert parent.stderr.read() == b""


def test_reading_its_config_loads_neither_mujoco_nor_torch():
    script = "import sys, compaware_flight.simulator.config; sys.exit(bool({'mujoco', 'torch'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
