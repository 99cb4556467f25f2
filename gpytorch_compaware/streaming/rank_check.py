"""Noticing that a stream's rank is too small for its data.

The exact GP's variance at one of its own samples is at most what that sample alone would leave: kσ² / (k + σ²), for a
prior variance k and a noise σ². Whatever a stream has above that is surely computational, so this check raises no false
alarm. It costs one prediction now and then.
"""

import warnings
from collections import deque

import torch

from gpytorch_compaware.streaming.window import Window

_PROBES = 9  # an odd number, so that most of them can agree
_LONGEST_INTERVAL = 128  # samples, at which a probe adds about a hundredth to their cost
_EXCESS = 2.0  # the ratio at which unfinished computation is as much of the variance as the data's own part
_GOLDEN_RATIO = 0.6180339887498949
"""Its multiples spread evenly over the window, however many are taken."""


class RankWarning(UserWarning):
    """A stream's rank is too small for its data. Its variance is still valid, but well above the exact GP's."""


class RankCheck:
    """Probes a sample every few updates, and warns once, when most of the last probes found an excess."""

    def __init__(self) -> None:
        self._excessive: deque[bool] = deque(maxlen=_PROBES)
        self._waiting = self._probes = 0
        self._warned = False

    def count(self, window: Window, samples: int) -> None:
        """Count so many new samples, and probe the window if that is due and it lacks a direction for some."""
        if self._warned or window.used == window.size:
            return
        interval = min(max(window.rank // 2, 4, self._probes), _LONGEST_INTERVAL)  # often at first, then seldom
        due, self._waiting = divmod(self._waiting + samples, interval)
        for _ in range(min(due, _PROBES)):
            self._excessive.append(self._probe(window))
        if sum(self._excessive) > _PROBES // 2:
            self._warned = True
            message = (
                f"rank={window.rank} is too small for these data: at most of its own samples, the stream's variance is "
                f"over {_EXCESS:g} times the exact GP's. It is still valid. Raise rank, or shorten the window."
            )
            warnings.warn(message, RankWarning, stacklevel=3)

    @torch.no_grad()
    def _probe(self, window: Window) -> bool:
        self._probes += 1
        index = int(self._probes * _GOLDEN_RATIO % 1 * window.size)
        x, noise = window.inputs[index : index + 1], window.noise[..., 0]
        prior = window.kernel.diagonal(x)
        return bool((window.predict(x)[1] * (prior + noise) > _EXCESS * prior * noise).any())
