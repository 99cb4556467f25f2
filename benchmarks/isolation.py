"""Running a job in a process of its own, so that its peak memory is its own."""

import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import torch

from gpytorch_compaware.utils.devices import synchronise

Result = TypeVar("Result")


def measure(job: Callable[[], Result], device: torch.device) -> tuple[Result, float, float]:
    """Return a picklable job's result, its seconds, and its peak in GB: the whole process's, or the GPU's."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["gpytorch_compaware", "torch._dynamo"])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_run, job, device, torch.get_num_threads()).result()


def _run(job: Callable[[], Any], device: torch.device, threads: int) -> tuple[Any, float, float]:
    torch.set_num_threads(threads)
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    result = job()
    synchronise(device)
    seconds = time.perf_counter() - start
    if device.type == "cuda":
        return result, seconds, torch.cuda.max_memory_allocated(device) / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return result, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
