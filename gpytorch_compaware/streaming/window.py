"""The samples of a stream and their root, kept valid as samples come and go.

Any actions give a valid belief, so the root D (see `belief`) is carried from one sample to the next instead of being
solved for again. Every method leaves DᵀK̂D = I:

- A new sample extends D with a zero row, and its own unit vector joins as an action.
- When rows or rank run out, a block of both is freed at once, so that the samples that follow share the cost.
- A window no longer than the rank is an exact GP, and stays one.

Cutting rows from D shrinks some directions, and rescaling those magnifies their rounding errors, without bound in a
long stream. So each cut pads DᵀK̂D by more than its rounding error, which can only raise the variance. The padding
follows the directions as `doubt`, and directions that have gathered much of it are the first to be dropped.

In shapes, b counts the distinct covariances and g the outputs that share each. One `b × slots × …` buffer holds a row
for each direction, so that one product combines all three of its parts:

    [ coordinates Dᵀy | a square root of the doubt | the direction, a column of D ]
"""

import torch
from torch import Tensor

from gpytorch_compaware.kernels import FrozenKernel
from gpytorch_compaware.streaming.compression import best_combinations, identity_like, whitening

_PADDING = 1e-13
_EXHAUSTED = 1e-12
"""A residual this small, as a share of the targets' squared norm, is not worth an action."""


class Window:
    """Preallocated buffers for the newest samples, oldest first.

    Args:
        kernel: With batch shape `b` or none.
        noise: `b × 1 × 1` variances, with the device and dtype to work in.
        width: Columns of an input.
        outputs: b × g.
        capacity: The most samples.
        rank: How many directions a compression keeps. A block more can gather before the next one.
    """

    def __init__(self, kernel: FrozenKernel, noise: Tensor, width: int, outputs: int, capacity: int, rank: int) -> None:
        self.kernel, self.noise = kernel, noise
        self.width, self.capacity, self.rank = width, capacity, rank
        self.size = self.used = 0
        self._block = max(1, min(rank // 4, capacity // 16))
        self.slots = min(rank + self._block, capacity)
        self._batch, self._group = len(noise), outputs // len(noise)
        self._start = self._group + (0 if self.is_exact else self.slots)  # of a direction within its row
        self._rows = noise.new_zeros(self._batch, self.slots, self._start + capacity)
        self._samples = noise.new_zeros(width + outputs, capacity)  # a column each, so that distances vectorise

    @property
    def is_exact(self) -> bool:
        """Whether each sample keeps a direction, so that nothing is compressed and no doubt gathers."""
        return self.slots == self.capacity

    @property
    def entries(self) -> int:
        """How many numbers the directions hold."""
        return self._batch * self.used * self.size

    @property
    def inputs(self) -> Tensor:
        """`size × d`."""
        return self._samples[: self.width, : self.size].mT

    @property
    def targets(self) -> Tensor:
        """`b × g × size`."""
        return self._samples[self.width :, : self.size].view(self._batch, self._group, self.size)

    @property
    def directions(self) -> Tensor:
        """`b × used × size`."""
        return self._rows[:, : self.used, self._start : self._start + self.size]

    @property
    def coordinates(self) -> Tensor:
        """`b × used × g`."""
        return self._rows[:, : self.used, : self._group]

    def covariance(self, x: Tensor) -> Tensor:
        """Return the `b × m × size` covariance of `m × d` inputs with the samples."""
        cross = self.kernel(x, self.inputs)
        return cross if cross.shape[:-2] == (self._batch,) else cross.expand(self._batch, -1, -1)

    def append(self, x: Tensor, y: Tensor) -> None:
        """Add one sample, with `1 × d` inputs and `b × g × 1` targets, making room for it first."""
        if self.used == self.capacity:
            self._forget_exactly()
        elif self.size == self.capacity or self.used == self.slots:
            self._compress()
        last = self.size
        self._samples[:, last] = torch.cat([x.flatten(), y.flatten()])
        self._rows[..., self._start + last] = 0
        self.size += 1
        column = self.covariance(x)
        overlap = torch.bmm(column, self.directions.mT)
        novelty = torch.baddbmm(column[..., last:], overlap, overlap.mT, alpha=-1).clamp_min_(0).add_(self.noise)
        row = self._next_row()
        row[..., : self._group], row[..., -1] = y.mT, 1
        self._orthonormalise(row, overlap, novelty)

    def descend(self, output: int) -> bool:
        """Take a conjugate-gradient step for one of the g outputs, at quadratic cost. Return False if it is solved."""
        targets = self.targets[:, output, None]
        residual = targets - self._times_covariance(self.coordinates.mT[:, output, None] @ self.directions)
        unsolved = residual.square().sum(-1, keepdim=True) > _EXHAUSTED * targets.square().sum(-1, keepdim=True)
        if self.used == self.size or not unsolved.any():
            return False
        if self.used == self.slots:
            self._compress()
        # The members of the batch that are solved spend the step on a rough vector, which helps their variance.
        rough = torch.arange(self.size, dtype=residual.dtype, device=residual.device).square().mul(self.used + 1).cos()
        action = torch.where(unsolved, residual[..., -self.size :], rough)
        product = self._times_covariance(action)
        overlap, energy = product @ self.directions.mT, product @ action.mT
        novelty = (energy - overlap @ overlap.mT).clamp_min_(0).add_(energy, alpha=_EXHAUSTED)
        row = self._next_row()
        row[..., : self._group], row[..., self._start :] = action @ self.targets.mT, action
        self._orthonormalise(row, overlap, novelty)
        return True

    def load(self, inputs: Tensor, targets: Tensor, actions: Tensor) -> None:
        """Start again from `n × d` inputs, `b × g × n` targets and `b × i × n` actions, at quadratic cost."""
        self.size = len(inputs)
        self.inputs.copy_(inputs)
        self.targets.copy_(targets)
        gram = self._times_covariance(actions) @ actions.mT
        padding = self._padding(actions) * identity_like(gram)
        self._recombine(whitening(gram + padding), actions, padding)

    def _forget_exactly(self) -> None:
        """Drop the oldest sample of a full root. A reflection gathers it into the last direction, which goes too."""
        rows, start = self._rows, self._start
        mirror = rows[..., start : start + 1].clone()
        last = mirror[:, -1:]
        last += torch.linalg.vector_norm(mirror, dim=1, keepdim=True).copysign_(last)
        mirror /= torch.linalg.vector_norm(mirror, dim=1, keepdim=True)
        rows.baddbmm_(mirror, torch.bmm(mirror.mT, rows), alpha=-2)
        _shift(rows[..., start:], 1)
        _shift(self._samples, 1)
        self.size = self.used = self.size - 1

    def _compress(self) -> None:
        """Free a block of samples and a block of directions."""
        leaving = max(0, self.size + self._block - self.capacity)
        gone, kept = self.directions.split([leaving, self.size - leaving], -1)
        columns = self.covariance(self.inputs[:leaving])

        # DᵀK̂D = I, less the terms in which a leaving sample takes part.
        coupling = gone @ (columns[..., leaving:] @ kept.mT)
        own = gone @ (columns[..., :leaving, :leaving] @ gone.mT + self.noise * gone.mT)
        identity = identity_like(own)
        padding = self._padding(gone) * identity
        gram = identity - coupling - coupling.mT - own + padding

        doubt_root = self._rows[:, : self.used, self._group : self._start]
        doubt = doubt_root @ doubt_root.mT + padding
        _shift(self._samples, leaving)
        self.size -= leaving
        best = best_combinations(gram, self.noise * (kept @ kept.mT), doubt, kept @ self.targets.mT, self.rank)
        self._recombine(best, kept, doubt)

    def _padding(self, entries: Tensor) -> Tensor:
        """Return a `b × 1 × 1` allowance for the rounding of these entries' part in DᵀK̂D."""
        variance = self.kernel.diagonal(self.inputs).amax(-1)[..., None, None]
        return _PADDING * (1 + variance * entries.square().sum((1, 2), keepdim=True))

    def _times_covariance(self, rows: Tensor) -> Tensor:
        return self.kernel.matmul(self.inputs, rows.mT).mT + self.noise * rows

    def _next_row(self) -> Tensor:
        return self.noise.new_zeros(self._batch, 1, self._start + self.size)

    def _orthonormalise(self, row: Tensor, overlap: Tensor, novelty: Tensor) -> None:
        """Add an action's row, given its products under K̂ with the directions and the squared norm they leave it."""
        rows = self._rows[..., : row.shape[-1]]
        row.baddbmm_(overlap, rows[:, : self.used], alpha=-1)
        torch.mul(row, novelty.rsqrt_(), out=rows[:, self.used : self.used + 1])
        self.used += 1

    def _recombine(self, combinations: Tensor, directions: Tensor, doubt: Tensor) -> None:
        self.used = combinations.shape[1]
        self.directions.copy_(combinations @ directions)
        self.coordinates.copy_(self.directions @ self.targets.mT)
        if not self.is_exact:
            doubt_root = self._rows[:, : self.used, self._group : self._start].zero_()
            doubt_root[..., : doubt.shape[-1]] = combinations @ torch.linalg.cholesky_ex(doubt).L


def _shift(buffer: Tensor, count: int) -> None:
    buffer.copy_(buffer.roll(-count, -1))
