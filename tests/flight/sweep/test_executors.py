import operator
import os
import signal
import socket
import time
from concurrent.futures import BrokenExecutor

import pytest
import torch

from compaware_control import ControlAffineSystem, Verifier
from compaware_flight.errors import FlightError
from compaware_flight.files import override
from compaware_flight.sweep import executors, open_executor, run_flights
from tests.scripts import fork_server


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    fork_server()  # which spares each worker importing torch
    with (
        pytest.importorskip("dask").config.set({"distributed.worker.multiprocessing-method": "forkserver"}),
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=scheduler
        ) as cluster,
    ):
        yield cluster


def test_a_dead_process_fails_only_its_own_job():
    with open_executor(workers=1) as executor:
        first, again, fatal, after = (executor.submit(*job) for job in [[os.getpid]] * 2 + [[os._exit, 1], [os.getpid]])
        assert isinstance(fatal.exception(), BrokenExecutor)
        assert first.result() == again.result() != after.result()


def test_a_job_may_be_a_closure_print_much_and_raise():
    with open_executor(workers=1) as executor:
        assert executor.submit(lambda: print("." * 100_000) or 7).result() == 7
        with pytest.raises(ZeroDivisionError) as caught:
            executor.submit(lambda: 1 / 0).result()
    assert "<lambda>" in str(caught.value.__cause__)


def test_leaving_the_block_ends_busy_workers():
    with open_executor(workers=1) as executor:
        worker = executor.submit(os.getpid).result()
        busy = executor.submit(time.sleep, 3600)
        while not busy.running():
            time.sleep(0.01)
    with pytest.raises(ProcessLookupError):
        os.kill(worker, 0)


def test_a_cluster_with_a_killed_worker_gives_what_local_processes_give(hop, cluster, tmp_path):
    flights = {f"seed{seed}": override(hop, {"seed": seed}) for seed in range(4)}

    with open_executor(workers=1) as executor:
        local_worker = executor.submit(os.getpid).result()
        local = run_flights(
            flights,
            tmp_path / "local",
            executor=executor,
            progress=lambda done, _: done == 1 and os.kill(local_worker, signal.SIGKILL),
        )
        assert sorted(result.outcome for result in local) == ["completed"] * 3 + ["worker died"]
        local = run_flights(flights, tmp_path / "local", executor=executor)

    def kill_a_busy_worker(done, total):
        if done == 1:
            busy = next(state.name for state in cluster.scheduler.workers.values() if state.processing)
            os.kill(cluster.workers[busy].pid, signal.SIGKILL)

    with open_executor(cluster.scheduler_address) as executor:
        remote = run_flights(flights, tmp_path / "remote", executor=executor, progress=kill_a_busy_worker)
    assert [result.outcome for result in remote] == ["completed"] * 4
    assert [result.summary["rmse"] for result in remote] == [result.summary["rmse"] for result in local]
    assert len({tuple(result.summary["rmse"]) for result in remote}) == 4


def test_region_cells_run_on_the_same_executor(cluster):
    system = ControlAffineSystem(lambda x: x**3, lambda x: torch.ones_like(x)[..., None], state_dim=1, input_dim=1)
    verifier = Verifier(system, lambda x: x.square().sum(-1), operator.neg, domain=([-2.0], [2.0]))
    jobs = cluster.scheduler.n_tasks
    with open_executor(cluster.scheduler_address) as executor:
        region = verifier.certify(executor=executor)
    assert cluster.scheduler.n_tasks > jobs
    assert region.outer_level == verifier.certify().outer_level == pytest.approx(1, abs=0.02)


def test_a_silent_scheduler_is_a_failure_that_names_it(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(executors, "_CONNECT_TIMEOUT", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(FlightError, match=address), open_executor(address):
            pass
