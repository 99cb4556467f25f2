import os
import sys

from compaware_flight.simulator import SimulatorConfig, simulate
from compaware_flight.sweep import open_executor


def test_children_do_not_import_from_the_working_directory(tmp_path, monkeypatch):
    for name in ("runpy", "multiprocessing", "socket", "numpy", "compaware_flight"):
        (tmp_path / f"{name}.py").write_text("open('imported', 'w')")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", ["", ".", *sys.path])
    with simulate(SimulatorConfig(lockstep=False)) as simulation, open_executor(workers=1) as executor:
        assert simulation.address.startswith("udpout:127.0.0.1")
        assert executor.submit(os.getcwd).result() == str(tmp_path)
    assert not (tmp_path / "imported").exists()
