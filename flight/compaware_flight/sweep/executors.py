"""Where jobs run: local processes or a Dask cluster, both behind `concurrent.futures.Executor`."""

import logging
import os
import socket
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle

from compaware_flight.errors import FlightError, InputError
from compaware_flight.runtime.child import start_child
from compaware_flight.runtime.extras import import_extra

_CONNECT_TIMEOUT = 10  # s for a scheduler to answer, so that a wrong address is soon reported
_WORKER_TIMEOUT = 60  # s for a worker to start, which on a loaded machine takes tens of seconds


@contextmanager
def open_executor(scheduler: str | None = None, workers: int | None = None) -> Iterator[Executor]:
    """Yield an executor, and abandon its unfinished jobs on leaving the block.

    Args:
        scheduler: The address of a Dask scheduler, or None for local processes.
        workers: The most local processes to start; by default one for each core.

    Raises:
        InputError: If the address is malformed, or is given together with `workers`.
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


class _Worker(ExitStack):
    """One long-lived process, which starts with its first job and ends when this is closed."""

    def __init__(self, scratch: str) -> None:
        super().__init__()
        self._scratch = scratch
        self._socket, self._theirs = map(self.enter_context, socket.socketpair())
        self._connection = self.enter_context(Connection(os.dup(self._socket.fileno())))

    def run(self, job: bytes) -> bytes:
        if (descriptor := self._theirs.fileno()) >= 0:
            module, arguments = "compaware_flight.runtime.serve", [str(descriptor), self._scratch]
            self.enter_context(start_child("a worker", module, arguments, _WORKER_TIMEOUT, [descriptor]))
            self._theirs.close()
        self._connection.send_bytes(job)
        return self._connection.recv_bytes()

    def interrupt(self) -> None:
        """Make `run` fail at once, from another thread."""
        self._socket.shutdown(socket.SHUT_RDWR)


class _Processes(Executor):
    """Worker processes, each driven by a thread. One that dies fails only its own job, and is replaced.

    `ProcessPoolExecutor` would fail every job, and its processes import from the working directory as they start.
    """

    def __init__(self, workers: int) -> None:
        self._threads = ThreadPoolExecutor(workers)
        self._scratch = tempfile.TemporaryDirectory(prefix="compaware-", ignore_cleanup_errors=True)
        self._workers: dict[int, _Worker] = {}
        self._lock, self._closing = threading.Lock(), False

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._threads.submit(self._call, fn, args, kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._threads.shutdown(wait=not cancel_futures, cancel_futures=cancel_futures)
        with self._lock:
            self._closing = True
            for worker in self._workers.values():
                worker.interrupt()
        self._threads.shutdown()
        while self._workers:
            self._workers.popitem()[1].close()
        self._scratch.cleanup()

    def _call(self, *job: Any) -> Any:
        thread, pickled = threading.get_ident(), cloudpickle.dumps(job)
        with self._lock:
            if self._closing:
                raise BrokenExecutor("the executor was shut down")
            if thread not in self._workers:
                self._workers[thread] = _Worker(self._scratch.name)
        try:
            answer = self._workers[thread].run(pickled)
        except (EOFError, OSError, FlightError) as error:
            with self._lock:
                self._workers.pop(thread).close()
            raise BrokenExecutor("the worker's process ended") from error
        result, traceback = cloudpickle.loads(answer)
        if traceback is not None:
            raise result from RuntimeError(f"in a worker:\n{traceback}")
        return result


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
