"""A GP that learns beside the control loop, whatever its rows and targets stand for."""

from contextlib import ExitStack
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch

from compaware_flight.errors import InputError
from compaware_flight.learning.checkpoint import AnyPrior, read_checkpoint
from compaware_flight.learning.config import LearnerConfig
from compaware_flight.learning.hosts import Host, LockstepHost, ProcessHost
from compaware_flight.learning.messages import Job, Update
from compaware_flight.learning.response import Response
from gpytorch_compaware import ControlAffineKernel, compiled, condition
from gpytorch_compaware.utils.devices import resolve_device
from gpytorch_compaware.utils.threads import OneThread

_FADE = 2.0
"""In s."""

_Self = TypeVar("_Self", bound="Learner")


class Learner:
    """Starts and stops the learning loop.

    Use it as a context manager. Entering waits until the learner is ready, so enter before arming. After that, no
    method waits for the learner in the flight's time, or fails because the learner has.

    Args:
        config: The learner's settings.
        prior: Its kernel and noise.
        mass: Nominal mass in kg.
        lockstep: Whether the flight's clock stands still while the learner works, as in a replay.
        checkpoint_path: Where the learner keeps its checkpoint.

    Attributes:
        start: The checkpoint that it goes on from, or `None`.
        host: Takes examples and gives posteriors, once entered.

    Raises:
        InputError: If the device is missing, or the checkpoint to start from is damaged or does not match.
    """

    host: Host

    def __init__(
        self, config: LearnerConfig, prior: AnyPrior, mass: float, lockstep: bool, checkpoint_path: Path | None = None
    ) -> None:
        try:
            device = resolve_device(config.device.lower())
        except ValueError as error:
            raise InputError(f"learner.device: {error}") from error
        self.start = None if config.checkpoint is None else read_checkpoint(config.checkpoint, config, mass, prior)
        self._prior = prior
        self._job, self._lockstep = Job(config, device, mass, self.start, checkpoint_path, prior), lockstep

    def __enter__(self: _Self) -> _Self:
        with ExitStack() as resources:
            resources.enter_context(OneThread())  # a forecast is too small to share, and an idle worker would spin
            compiled.warm_up("posterior")
            if not self._lockstep:
                self._rehearse()
            self.host = (LockstepHost if self._lockstep else ProcessHost)(self._job)
            resources.callback(self.host.close)
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    @torch.no_grad()
    def _rehearse(self) -> None:
        """Forecast from a made-up posterior, so that no tick pays for a first call."""
        prior, config = self._prior, self._job.config
        x, y = torch.eye(2, prior.width).to(prior.log_noise), torch.ones(3, 2).to(prior.log_noise)
        posterior = condition(prior.kernel, x, y, prior.noise, max_iterations=2)
        inputs = prior.kernel.state_dim if isinstance(prior.kernel, ControlAffineKernel) else prior.width
        Response.of(Update(0.0, posterior, 0.0), np.zeros(inputs), config.sigma)

    @property
    def failure(self) -> str | None:
        """Why the learner has stopped, or None."""
        return self.host.failure

    @property
    def learning_time(self) -> float | None:
        """The mean time that an update took, in s, or None before the first."""
        return self.host.seconds / self.host.updates if self.host.updates else None

    def staleness(self, age: float) -> float:
        """Return how far to fade a belief towards the nominal model.

        Args:
            age: How old the belief is, in s.

        Returns:
            0 up to the config's `max_age`, and from there rising linearly to 1.
        """
        return min(max((age - self._job.config.max_age) / _FADE, 0.0), 1.0)
