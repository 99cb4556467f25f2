"""Using the processor's threads where they help, and only there.

Torch splits each operation among its threads. That costs a small operation more than it saves, and it passes a tile
from one core's cache to another's at every step. So small jobs get one thread, and each tile stays with one.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

_ADJUSTABLE = torch.backends.openmp.is_available()
"""With OpenMP the count belongs to the calling thread, and changing it takes a fraction of a microsecond."""

_SMALL = 2**16
"""The entries of a job's largest matrix, up to which one thread is as fast as several."""

_MOST_WORKERS = 8
"""The workers share the interpreter, which would hold up any more of them."""


class OneThread:
    """Keeps torch to one thread inside a `with` block, if the job is small.

    Args:
        entries: The number of entries in the job's largest matrix. Above 65,536 the thread count is left as it is.
    """

    def __init__(self, entries: int = 0) -> None:
        self._threads = torch.get_num_threads() if _ADJUSTABLE and entries <= _SMALL else 1

    def __enter__(self) -> None:
        if self._threads > 1:
            torch.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        if self._threads > 1:
            torch.set_num_threads(self._threads)


def spread(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Yield a thread-safe function's results in order, giving each call to one of as many threads as torch may use.

    While gradients are recorded the calls are made here instead, and torch shares out their operations as usual.

    Args:
        function: Takes one item. In a worker it runs without gradients, and with one torch thread.
        items: One for each call. If the caller stops early, the calls that have not begun are cancelled.
    """
    threads, inference = torch.get_num_threads(), torch.is_inference_mode_enabled()
    if threads == 1 or not _ADJUSTABLE or torch.is_grad_enabled():
        yield from map(function, items)
        return

    def work(item: Item) -> Result:
        with torch.inference_mode(inference), torch.no_grad():
            return function(item)

    pool = ThreadPoolExecutor(min(threads, _MOST_WORKERS), initializer=_keep_to_one_thread)
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)  # torch starts each new thread with the count that was set last


def _keep_to_one_thread() -> None:
    torch.get_num_threads()  # a thread's first call resets its count
    torch.set_num_threads(1)
