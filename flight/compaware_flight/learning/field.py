"""The force field that a flight of the `predictive` law has learned, read from its checkpoint.

It is the term A(t, p) v of `ChangePrior`, which is all that is left of the GP where the acceleration and the jerk are
zero. On a single path the GP cannot wholly tell it from drag, and σ says so.
"""

from pathlib import Path

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid
from torch import Tensor

from compaware_flight.learning.checkpoint import Checkpoint, read_map
from compaware_flight.learning.kernel_prior import CHANGE_WIDTH, ChangePrior
from compaware_flight.state import Array

_MOST_POINTS = 400  # of a path, whose joint covariance is formed


class Field:
    """A map as it stood at the end of a flight. Positions are in m, in the frame of that flight's states.

    Args:
        checkpoint: Of the `predictive` law with its own kernel.
    """

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._prior = ChangePrior().requires_grad_(False)
        self._prior.load_state_dict(checkpoint.hyperparameters)
        self._inputs, targets, self._root = (tensor.double() for tensor in checkpoint.samples)
        self._coordinates, self._origin = targets[:, None] @ self._root, checkpoint.origin

    def rate(self, position: ArrayLike, velocity: ArrayLike) -> tuple[Array, Array]:
        """Return how fast the field's force for each kg changes on a vehicle, and its σ: each `n × 3`, in m/s³.

        Args:
            position: `n × 3`.
            velocity: `n × 3`, in m/s.
        """
        mean, projection, rows = self._project(position, velocity)
        variance = self._prior.kernel(rows, diag=True) - projection.square().sum(-1)
        return mean.T.numpy(), variance.clamp_min(0).sqrt().T.numpy()

    def along(self, time: ArrayLike, position: ArrayLike) -> tuple[Array, Array]:
        """Return the force for each kg along a path, less its mean there, and its σ: each `n × 3`, in m/s².

        Args:
            time: `n`, rising, at least two. The mean is taken over it, so the distance along the path also serves.
            position: `n × 3`.
        """
        time, position = np.asarray(time, dtype=float), np.asarray(position, dtype=float)
        knots = np.linspace(time[0], time[-1], min(len(time), _MOST_POINTS))
        points = _resampled(knots, time, position)
        mean, projection, rows = self._project(points, np.gradient(points, knots, axis=0))
        integral = torch.from_numpy(cumulative_trapezoid(np.eye(len(knots)), knots, axis=0, initial=0))
        integral = integral - integral.mean(0)
        prior = ((integral @ self._prior.covariance(rows)) * integral).sum(-1)
        std = (prior - (integral @ projection).square().sum(-1)).clamp_min(0).sqrt()
        return _resampled(time, knots, (integral @ mean.T).numpy()), _resampled(time, knots, std.T.numpy())

    def unsure(self, position: ArrayLike) -> Array:
        """Return σ of the field's slope in its best-known direction, as a share of the prior's: `n`, 1 if unknown.

        Args:
            position: `n × 3`.
        """
        position = np.asarray(position, dtype=float)
        _, projection, rows = self._project(position.repeat(3, axis=0), np.tile(np.eye(3), (len(position), 1)))
        slopes = projection.unflatten(1, (-1, 3))
        explained = torch.linalg.eigvalsh((slopes @ slopes.mT).mean(0))[:, -1]
        return (1 - explained / self._prior.kernel(rows[:1], diag=True)).clamp(0, 1).sqrt().numpy()

    def _project(self, position: ArrayLike, velocity: ArrayLike) -> tuple[Tensor, Tensor, Tensor]:
        """Return the `3 × n` mean, the `3 × n × i` covariance with the belief's directions, and the rows."""
        motion = torch.from_numpy(np.hstack([np.add(position, self._origin), velocity]))
        rows = motion.new_zeros(len(motion), CHANGE_WIDTH)
        rows[:, 0], rows[:, 1:7] = self._inputs[:, 0].max(), motion
        projection = self._prior.covariance(rows, self._inputs) @ self._root
        return (projection @ self._coordinates.mT)[..., 0], projection, rows


def read_field(path: Path | str) -> Field | None:
    """Return the field of a run's folder or a checkpoint, or `None` if there is none, or it has a user's kernel.

    Args:
        path: The folder or the file.

    Raises:
        InputError: If the checkpoint is damaged.
    """
    checkpoint = read_map(Path(path))
    return Field(checkpoint) if checkpoint else None


def _resampled(wanted: Array, times: Array, values: Array) -> Array:
    return np.column_stack([np.interp(wanted, times, column) for column in values.T])
