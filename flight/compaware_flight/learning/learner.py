"""The control loop's one front end to the GP, whatever its rows and targets stand for."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch

from compaware_control import CalibratedBound
from compaware_flight.errors import FlightError, InputError
from compaware_flight.learning.calibration import Calibration
from compaware_flight.learning.checkpoint import Lags, read_checkpoint
from compaware_flight.learning.config import LearnerConfig
from compaware_flight.learning.hosts import Host, LockstepHost, ProcessHost
from compaware_flight.learning.kernel_prior import KernelPrior
from compaware_flight.learning.messages import Example, Job, Update
from compaware_flight.learning.response import Response
from compaware_flight.rollback import Stateful
from compaware_flight.state import Array
from gpytorch_compaware import ControlAffineKernel, compiled, condition
from gpytorch_compaware.utils.devices import resolve_device
from gpytorch_compaware.utils.threads import OneThread

_FADE = 2.0  # s in which a stale belief is given up; some ten lags, so that the feedback takes over without a jolt

_Self = TypeVar("_Self", bound="Learner")


class Learner(Stateful):
    """Starts and stops the learning loop, hands it examples, calibrates β, and gives the newest belief.

    Use it as a context manager. Entering waits until the learner is ready, so enter before arming. After that, no
    method waits for the learner in the flight's time, or fails because the learner has.

    Args:
        config: The learner's settings.
        prior: Its kernel and noise. With `None` there is no GP and nothing to enter, and it only calibrates.
        mass: Nominal mass in kg.
        lockstep: Whether the flight's clock stands still while the learner works, as in a replay.
        checkpoint_path: Where the learner keeps its checkpoint.

    Attributes:
        has_gp: Whether it was given a prior.
        start: The checkpoint that it goes on from, or `None`.
        calibration: The running figures, which go into the checkpoint.
        beta: `3`, the multiple of σ to hedge against: the config's, or the calibrated one.
        host: Runs the learning loop, once entered.
        notes: Sentences about what it had to do without.

    Raises:
        InputError: If the device is missing, or the checkpoint to start from is damaged or does not match.
    """

    _BETWEEN_FLIGHTS = 5.0
    """What a warm start adds to the `time` input, in s. Little, since a place's air is much as it was."""

    def __init__(
        self,
        config: LearnerConfig,
        prior: KernelPrior | None,
        mass: float,
        lockstep: bool,
        checkpoint_path: Path | None = None,
    ) -> None:
        self.config, self.has_gp, self.start = config, prior is not None, None
        self.calibration = Calibration(CalibratedBound(config.coverage))
        self.host, self._lockstep = Host(), lockstep
        self.notes: list[str] = []
        if prior is not None:
            try:
                device = resolve_device(config.device.lower())
            except ValueError as error:
                raise InputError(f"learner.device: {error}") from error
            if config.checkpoint is not None:
                self.start = read_checkpoint(config.checkpoint, config, mass, prior)
                stored = self.start.calibration
                bound = replace(stored.bound, coverage=config.coverage)
                self.calibration = replace(stored, bound=bound, clock=stored.clock + self._BETWEEN_FLIGHTS)
            self._job = Job(config, device, mass, self.start, checkpoint_path, prior)
        self.beta = self._beta()
        self._first_clock, self._first_time = self.calibration.clock, math.inf

    def __enter__(self: _Self) -> _Self:
        job, start = self._job, LockstepHost if self._lockstep else ProcessHost
        with OneThread():  # A thread that starts here keeps to one torch thread, and the caller gets its own back.
            compiled.warm_up("posterior")
            if not self._lockstep:
                self._rehearse()
            try:
                self.host = start(job)
            except FlightError as error:
                if job.device.type == "cpu" or self.config.device.lower() != "auto":
                    raise
                self.host = start(replace(job, device=torch.device("cpu")))
                self.notes.append(f"the learner ran on the CPU, because on the GPU {error}")
        return self

    def __exit__(self, *_: object) -> None:
        self.host.close()

    @property
    def failure(self) -> str | None:
        """Why the learner has stopped, or None."""
        return self.host.failure

    @property
    def learning_time(self) -> float | None:
        """The mean time that an update took, in s, or None before the first."""
        return self.host.seconds / self.host.updates if self.host.updates else None

    def clock(self, time: float) -> float:
        """Return the GP's `time` input at a flight time, in s. The first call starts it, where a checkpoint left it."""
        self._first_time = min(self._first_time, time)
        return self._first_clock + (time - self._first_time)

    def pause(self, elapsed: float) -> None:
        """Keep a stretch of the flight's time, in s, off the GP's `time` input."""
        self._first_clock -= elapsed

    def calibrate(self, errors: Sequence[float], stds: Sequence[float]) -> None:
        """Move β by one label.

        Args:
            errors: `3`, the label less the mean that was forecast for it.
            stds: `3`, the standard deviation that was forecast with that mean, in the same unit.
        """
        old = self.calibration
        self.calibration = Calibration(old.bound.updated(errors, stds), old.mean_square, old.weight, old.clock)
        self.beta = self._beta()

    def learn(self, time: float, row: Array, target: Array, lags: Lags | None = None) -> None:
        """Hand an example to the GP.

        It cannot be taken back. So if a failed step is undone and its label comes again, that is not learned twice.

        Args:
            time: The flight time at which its label ended, in s.
            row: `d` inputs.
            target: `3`.
            lags: The vehicle's, to keep in the checkpoint.
        """
        if time > self.host.learned_until + 0.5 / self.config.rate:
            self.host.learned_until, old = time, self.calibration
            calibration = Calibration(old.bound, old.mean_square, old.weight, float(self.clock(time)))
            self.host.submit(Example(time, row, target, calibration, lags))

    def newest(self, time: float) -> tuple[Update | None, float]:
        """Return the newest belief, or `None` before the first, and how far to fade it towards the nominal model.

        That share is 0 until the belief is `max_age` old at this flight time, and then rises linearly to 1.
        """
        update = self.host.newest(time)
        age = time - (self._first_time if update is None else update.time)
        return update, min(max((age - self.config.max_age) / _FADE, 0.0), 1.0)

    def _beta(self) -> Array:
        beta = np.empty(3)
        beta[:] = self.config.beta or self.calibration.bound.value
        return beta

    @torch.no_grad()
    def _rehearse(self) -> None:
        """Forecast from a made-up posterior, so that no tick pays for a first call."""
        prior = self._job.prior
        x, y = torch.eye(2, prior.width).to(prior.log_noise), torch.ones(3, 2).to(prior.log_noise)
        posterior = condition(prior.kernel, x, y, prior.noise, max_iterations=2)
        inputs = prior.kernel.state_dim if isinstance(prior.kernel, ControlAffineKernel) else prior.width
        Response.of(Update(0.0, posterior, 0.0), np.zeros(inputs), self.config.sigma)
