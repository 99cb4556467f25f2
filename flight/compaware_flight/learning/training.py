"""The Lightning Trainer that drives the learner, and its callbacks."""

import contextlib
import copy
import logging
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import lightning
import numpy as np
import torch
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import disable_possible_user_warnings

from compaware_control import CalibratedBound
from compaware_flight.learning.calibration import Calibration
from compaware_flight.learning.checkpoint import Checkpoint, write_checkpoint
from compaware_flight.learning.messages import Example, Job, Update
from compaware_flight.learning.module import DisturbanceModule

_CHECKPOINT_PERIOD = 1.0  # s; a flight that is killed loses about ten labels
_REHEARSED_LABELS = 128  # as many as a gradient step reads
_TIMED_UPDATES = 9
"""Enough to hold gradient steps and a change of the stream's hyperparameters."""


def train(
    job: Job, receive: Callable[[], list[Example]], send: Callable[[Update | None], None], real_time: bool = False
) -> None:
    """Learn until the examples end.

    With `device: auto` and a GPU, it first times a few updates on both devices and takes the faster. An update is
    hundreds of small operations, so that is often the CPU.

    Args:
        job: What to learn, and where.
        receive: Waits for the next batch. An empty one is the end.
        send: Is given None once the learner is ready, and then the update from each batch.
        real_time: Whether to pay the costs of all first calls before it says that it is ready.
    """
    devices = [job.device]
    if job.config.device.lower() == "auto" and job.device.type != "cpu":
        devices.append(torch.device("cpu"))
    if real_time or len(devices) > 1:
        job = min((replace(job, device=device) for device in devices), key=_rehearse)
    _fit(job, receive, send)


def _rehearse(job: Job) -> float:
    """Let a copy of the learner take made-up examples, and return the mean time of its last updates, in s."""
    # Without a deadline nothing is skipped, and compiled code is loaded.
    config = job.config.model_copy(update={"time_budget": None})
    prior, random = copy.deepcopy(job.prior), np.random.default_rng(0)
    calibration = Calibration(CalibratedBound())

    def examples(count: int) -> list[Example]:
        return [Example(0.0, random.normal(size=prior.width), random.normal(size=3), calibration) for _ in range(count)]

    batches = iter([examples(_REHEARSED_LABELS), *(examples(1) for _ in range(2 * _TIMED_UPDATES)), []])
    updates: list[Update | None] = []
    _fit(replace(job, config=config, start=None, checkpoint_path=None, prior=prior), batches.__next__, updates.append)
    return statistics.fmean(update.seconds for update in updates[-_TIMED_UPDATES:] if update)


def _fit(job: Job, receive: Callable[[], list[Example]], send: Callable[[Update | None], None]) -> None:
    with contextlib.ExitStack() as silence:
        silence.enter_context(_silenced())
        trainer = lightning.Trainer(
            accelerator=job.device.type,
            devices=[job.device.index or 0] if job.device.type == "cuda" else 1,
            plugins=[LightningEnvironment()],  # one process, even inside a cluster's job
            callbacks=[_Publish(send, silence), _KeepCheckpoint(job)],
            max_epochs=1,
            barebones=True,
        )
        trainer.fit(DisturbanceModule(job.config, job.start, job.prior), _Batches(receive))


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """Hold back Lightning's banners and advice. These settings are the process's, so they are restored."""
    with contextlib.ExitStack() as restore, warnings.catch_warnings():
        for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
            restore.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        disable_possible_user_warnings()
        warnings.filterwarnings("ignore", message=".*LeafSpec", module="lightning")  # its own use of a torch internal
        yield


class _Batches:
    """Batches as they arrive. It claims a length, or Lightning would wait for each batch's successor."""

    def __init__(self, receive: Callable[[], list[Example]]) -> None:
        self._receive = receive

    def __iter__(self) -> Iterator[list[Example]]:
        while batch := self._receive():
            yield batch

    def __len__(self) -> int:
        return sys.maxsize


class _Publish(lightning.Callback):
    """Sends the updates. Lightning is silenced only before and after them, while the caller's thread waits."""

    def __init__(self, send: Callable[[Update | None], None], silence: contextlib.ExitStack) -> None:
        self._send, self._silence = send, silence

    def on_train_epoch_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self._silence.close()
        self._send(None)

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self._silence.enter_context(_silenced())

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, outputs: Any, batch: Any, index: int) -> None:
        self._send(outputs["update"])


class _KeepCheckpoint(lightning.Callback):
    """Writes the checkpoint each second and at the end. A full disk leaves the last one in place."""

    def __init__(self, job: Job) -> None:
        self._job, self._due = job, 0.0
        self._newest: tuple[Example, Update] | None = None

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, outputs: Any, batch: Any, index: int) -> None:
        self._newest = batch[-1], outputs["update"]
        if time.monotonic() >= self._due:
            self._write(module)

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self._write(module)

    def _write(self, module: DisturbanceModule) -> None:
        job = self._job
        if job.checkpoint_path is None or self._newest is None:
            return
        (example, update), self._due = self._newest, time.monotonic() + _CHECKPOINT_PERIOD
        samples = update.posterior.inputs, update.posterior.targets, update.posterior.belief.root
        checkpoint = Checkpoint(dict(module.prior.state_dict()), example.calibration, samples, example.lags)
        with contextlib.suppress(OSError):
            write_checkpoint(job.checkpoint_path, checkpoint, job.config, job.mass)
