"""The Lightning Trainer that drives the learner, and its callbacks."""

import contextlib
import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import lightning
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import disable_possible_user_warnings

from compaware_flight.learning.checkpoint import Checkpoint, write_checkpoint
from compaware_flight.learning.messages import Example, Job, Update
from compaware_flight.learning.module import DisturbanceModule

_CHECKPOINT_PERIOD = 1.0
"""In s."""


def train(job: Job, receive: Callable[[], list[Example]], send: Callable[[Update | None], None]) -> None:
    """Learn until the examples end.

    Args:
        job: What to learn, and where.
        receive: Waits for the next batch. An empty one is the end.
        send: Is given None once the learner is ready, and then the update from each batch.
    """
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    disable_possible_user_warnings()
    warnings.filterwarnings("ignore", message=".*LeafSpec", module="lightning")  # its own use of a torch internal
    trainer = lightning.Trainer(
        accelerator=job.device.type,
        devices=[job.device.index or 0] if job.device.type == "cuda" else 1,
        plugins=[LightningEnvironment()],  # one process, even inside a cluster's job
        callbacks=[_Publish(send), _KeepCheckpoint(job)],
        max_epochs=1,
        barebones=True,
    )
    trainer.fit(DisturbanceModule(job.config, job.start, job.prior), _Batches(receive))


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
    def __init__(self, send: Callable[[Update | None], None]) -> None:
        self._send = send

    def on_train_epoch_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self._send(None)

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
