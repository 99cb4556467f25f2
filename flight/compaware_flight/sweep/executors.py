"""Where jobs run: local processes or a Dask cluster, both behind `concurrent.futures.Executor`."""

import logging
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any

from compaware_flight.errors import FlightError, InputError
from compaware_flight.extras import import_extra

_CONNECT_TIMEOUT = 10  # s
_WORKER_TIMEOUT = 60  # s


@contextmanager
def open_executor(scheduler: str | None = None, workers: int | None = None) -> Iterator[Executor]:
    """Yield an executor, and abandon its unfinished jobs on leaving the block.

    Local workers are spawned, so a script that calls this needs an `if __name__ == "__main__":` guard.

    Args:
        scheduler: The address of a Dask scheduler, or None for local processes.
        workers: The most local processes to start; by default one for each core.

    Raises:
        FlightError: If the scheduler does not answer or has no worker.
    """
    if scheduler is not None:
        if workers is not None:
            raise InputError("--workers counts local processes; with --scheduler the cluster's workers are used")
        with _cluster(scheduler) as executor:
            yield executor
        return
    processes = _Processes(workers or _cores())
    try:
        yield processes
    finally:
        processes.shutdown(cancel_futures=True)


def use_one_thread() -> None:
    """Keep this process to one core, whether or not it has loaded torch yet."""
    os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)


class _Processes(Executor):
    """Long-lived worker processes. One that dies fails only its own job, and is replaced.

    A shared `ProcessPoolExecutor` would fail every job, so each thread here drives a pool of one process.
    """

    def __init__(self, workers: int) -> None:
        self._threads = ThreadPoolExecutor(workers)
        self._context = multiprocessing.get_context("spawn")
        self._lifeline, self._held_end = self._context.Pipe(duplex=False)
        self._scratch = tempfile.TemporaryDirectory(prefix="compaware-", ignore_cleanup_errors=True)
        self._pools: dict[int, ProcessPoolExecutor] = {}

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._threads.submit(self._call, fn, args, kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._threads.shutdown(wait=not cancel_futures, cancel_futures=cancel_futures)
        self._held_end.close()
        self._threads.shutdown()
        for pool in self._pools.values():
            pool.shutdown()
        self._lifeline.close()
        self._scratch.cleanup()

    def _call(self, fn: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        thread = threading.get_ident()
        if thread not in self._pools:
            arguments = self._lifeline, self._scratch.name
            self._pools[thread] = ProcessPoolExecutor(1, self._context, _start_worker, arguments)
        try:
            return self._pools[thread].submit(fn, *args, **kwargs).result()
        except BrokenExecutor:
            self._pools.pop(thread).shutdown()
            raise


def _start_worker(lifeline: Connection, scratch: str) -> None:
    """Leave Ctrl-C to the parent, and exit when it lets go of the lifeline, as it does even when killed."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    tempfile.tempdir = scratch  # so that the parent can clear away a job that it abandons
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    use_one_thread()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    distributed = import_extra("distributed", extra="cluster")
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except ValueError as error:
        raise InputError(f"{address!r} is not the address of a scheduler, such as tcp://HOST:8786: {error}") from error
    except OSError as error:
        raise FlightError(f"no Dask scheduler answered at {address} within {_CONNECT_TIMEOUT} s") from error
    # The client logs a long traceback when it loses its scheduler. The caller hears of it from the futures.
    logger, silence = logging.getLogger("distributed.client"), logging.Filter("nothing")
    logger.addFilter(silence)
    try:
        try:
            client.wait_for_workers(1, timeout=_WORKER_TIMEOUT)
        except TimeoutError as error:
            raise FlightError(f"no worker joined the scheduler at {address} within {_WORKER_TIMEOUT} s") from error
        yield client.get_executor(pure=False)
    finally:
        client.close()
        logger.removeFilter(silence)
