"""Choosing a device, and keeping time on one that runs ahead of its work."""

import math
import time

import torch


def resolve_device(name: str | torch.device = "auto") -> torch.device:
    """Return the device that a name stands for.

    Args:
        name: Anything that `torch.device` takes, or `"auto"`, which is CUDA where there is a GPU and otherwise the CPU.

    Raises:
        RuntimeError: If torch does not know the name.
        ValueError: If it names a CUDA device that torch does not see.
    """
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(f"Device '{name}' was asked for, but torch sees {torch.cuda.device_count()} CUDA devices.")
    return device


def synchronise(device: torch.device) -> None:
    """Wait until the work queued on a device is done, so that a clock read afterwards includes it.

    Args:
        device: Only a CUDA device is waited for. For any other this returns at once.
    """
    if device.type == "cuda":
        torch.cuda.synchronize(device)


class Deadline:
    """A time limit that starts now and counts work that is queued but not yet done.

    Args:
        seconds: The time allowed. None never expires, and never waits for the device.
        device: Where the timed work runs.
    """

    def __init__(self, seconds: float | None, device: torch.device) -> None:
        self._end = math.inf if seconds is None else time.perf_counter() + seconds
        self._device = device

    def remaining(self) -> float:
        """Return the seconds left once the device has caught up. Negative when overdue."""
        if self._end < math.inf:
            synchronise(self._device)
        return self._end - time.perf_counter()

    def expired(self) -> bool:
        """Return whether the time is up."""
        return self.remaining() <= 0
