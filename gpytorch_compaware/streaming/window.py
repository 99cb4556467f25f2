"""The samples of a stream and their root, kept valid as samples come and go.

Any actions give a valid belief, so the root D (see `belief`) is carried from one sample to the next instead of being
solved for again. Every method leaves DᵀK̂D = I:

- A new sample extends D with a zero row, and its own unit vector joins as an action.
- When rows or rank run out, a block of both is freed at once, so that the samples that follow share the cost.
- A window no longer than the rank is an exact GP, and stays one.

Cutting rows from D shrinks some directions, and rescaling those magnifies their rounding errors, without bound in a
long stream. So each cut pads DᵀK̂D by more than its rounding error, which can only raise the variance. The padding
follows the directions as `doubt`, and directions that have gathered much of it are the first to be dropped.

In shapes, b counts the distinct covariances and g the outputs that share each. D is stored transposed, one direction
a row, and Dᵀy as `coordinates`.
"""

import torch
from torch import Tensor

from gpytorch_compaware.kernels import FrozenKernel
from gpytorch_compaware.streaming.compression import best_combinations, identity_like, whitening

_RECENT = 4
"""How many of the newest samples keep their posterior through a compression."""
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
        rank: The most directions, at most `capacity`.
    """

    def __init__(self, kernel: FrozenKernel, noise: Tensor, width: int, outputs: int, capacity: int, rank: int) -> None:
        self.kernel, self.noise = kernel, noise
        self.width, self.capacity, self.rank = width, capacity, rank
        self.size = self.used = 0
        self._block = max(1, min(rank // 4, capacity // 16))
        batch = len(noise)
        self._inputs = noise.new_zeros(width, capacity).mT  # by columns, along which distances vectorise
        self._targets = noise.new_zeros(batch, outputs // batch, capacity)
        self._coordinates = noise.new_zeros(batch, outputs // batch, rank)
        # Each row is a row of a square root of the doubt, then a direction: one product combines both.
        self._rows = noise.new_zeros(batch, rank, rank + capacity)

    @property
    def inputs(self) -> Tensor:
        """`size × d`."""
        return self._inputs[: self.size]

    @property
    def targets(self) -> Tensor:
        """`b × g × size`."""
        return self._targets[..., : self.size]

    @property
    def directions(self) -> Tensor:
        """`b × used × size`."""
        return self._rows[:, : self.used, self.rank : self.rank + self.size]

    @property
    def coordinates(self) -> Tensor:
        """`b × g × used`."""
        return self._coordinates[..., : self.used]

    def append(self, x: Tensor, y: Tensor) -> None:
        """Add one sample, with `1 × d` inputs and `b × g` targets, making room for it first."""
        if self.used == self.capacity:
            self._forget_exactly()
        elif self.size == self.capacity or self.used == self.rank:
            self._compress()
        last = self.size
        self._inputs[last], self._targets[..., last] = x, y
        self._rows[..., self.rank + last] = 0
        self.size += 1
        column = self.kernel(x, self.inputs)
        overlap = column @ self.directions.mT
        novelty = (column[..., last:] - overlap @ overlap.mT).clamp_min_(0).add_(self.noise)
        row = self._combine(-overlap)
        row[..., -1] = 1
        self._add(row.mul_(novelty.rsqrt_()))

    def descend(self, output: int) -> bool:
        """Take a conjugate-gradient step for one of the g outputs, at quadratic cost. Return False if it is solved."""
        chosen = slice(output, output + 1)
        targets = self.targets[:, chosen]
        residual = targets - self._times_covariance(self.coordinates[:, chosen] @ self.directions)
        unsolved = residual.square().sum(-1, keepdim=True) > _EXHAUSTED * targets.square().sum(-1, keepdim=True)
        if self.used == self.size or not unsolved.any():
            return False
        if self.used == self.rank:
            self._compress()
        # The members of the batch that are solved spend the step on a rough vector, which helps their variance.
        rough = torch.arange(self.size, dtype=residual.dtype, device=residual.device).square().mul(self.used + 1).cos()
        action = torch.where(unsolved, residual[..., -self.size :], rough)
        product = self._times_covariance(action)
        overlap = product @ self.directions.mT
        energy = product @ action.mT
        novelty = (energy - overlap @ overlap.mT).clamp_min_(0).add_(energy, alpha=_EXHAUSTED)
        row = self._combine(-overlap)
        row[..., self.rank :] += action
        self._add(row.mul_(novelty.rsqrt_()))
        return True

    def load(self, inputs: Tensor, targets: Tensor, actions: Tensor) -> None:
        """Start again from `n × d` inputs, `b × g × n` targets and `b × i × n` actions, at quadratic cost."""
        self.size = len(inputs)
        self._inputs[: self.size], self._targets[..., : self.size] = inputs, targets
        gram = self._times_covariance(actions) @ actions.mT
        padding = self._padding(actions, self.kernel.diagonal(inputs)) * identity_like(gram)
        self._recombine(whitening(gram + padding), actions, padding)

    def _forget_exactly(self) -> None:
        """Drop the oldest sample of a root of full rank. A reflection gathers it into one direction, which goes too."""
        directions = self.directions
        mirror, kept = directions[..., :1].clone(), directions[..., 1:]
        head = mirror[:, :1]
        head += torch.linalg.vector_norm(mirror, dim=1, keepdim=True).copysign_(head)
        mirror /= torch.linalg.vector_norm(mirror, dim=1, keepdim=True)
        self._replace(torch.baddbmm(kept[:, 1:], mirror[:, 1:], mirror.mT @ kept, alpha=-2))

    def _compress(self) -> None:
        """Free a block of rows and a block of directions."""
        leaving = max(0, self.size + self._block - self.capacity)
        inputs, directions = self.inputs, self.directions
        gone, kept = directions[..., :leaving], directions[..., leaving:]
        columns = self.kernel(torch.cat([inputs[:leaving], inputs[-_RECENT:].flip(0)]), inputs)
        overlaps = columns[..., leaving:] @ kept.mT

        # DᵀK̂D = I, less the terms in which a leaving sample takes part.
        coupling = gone @ overlaps[:, :leaving]
        own = gone @ (columns[..., :leaving, :leaving] @ gone.mT + self.noise * gone.mT)
        identity = identity_like(own)
        padding = self._padding(gone, columns.amax(-1)) * identity
        gram = identity - coupling - coupling.mT - own + padding

        doubt_root = self._rows[:, : self.used, : self.rank]
        doubt = doubt_root @ doubt_root.mT + padding
        wanted = torch.cat([self.targets[..., leaving:] @ kept.mT, overlaps[:, leaving:]], 1)
        best = best_combinations(gram, self.noise * (kept @ kept.mT), doubt, wanted, self.rank - self._block)
        self._recombine(best, kept, doubt)

    def _padding(self, entries: Tensor, variances: Tensor) -> Tensor:
        """Return a `b × 1 × 1` allowance for the rounding of a Gram matrix of these entries."""
        return _PADDING * (1 + entries.square().sum((1, 2), keepdim=True) * variances.amax(-1)[..., None, None])

    def _times_covariance(self, rows: Tensor) -> Tensor:
        return self.kernel.matmul(self.inputs, rows.mT).mT + self.noise * rows

    def _combine(self, coefficients: Tensor) -> Tensor:
        return coefficients @ self._rows[:, : self.used, : self.rank + self.size]

    def _add(self, row: Tensor) -> None:
        slot = slice(self.used, self.used + 1)
        self._rows[:, slot, : self.rank + self.size] = row
        self._coordinates[..., slot] = self.targets @ row[..., self.rank :].mT
        self.used += 1

    def _recombine(self, combinations: Tensor, directions: Tensor, doubt: Tensor) -> None:
        self._replace(combinations @ directions)
        self._rows[:, : self.used, : doubt.shape[-1]] = combinations @ torch.linalg.cholesky_ex(doubt).L

    def _replace(self, directions: Tensor) -> None:
        """Take on new directions, free of doubt, and drop the oldest samples if they no longer cover them."""
        used, size = directions.shape[1:]
        self._inputs[:size] = self._inputs[self.size - size : self.size].clone()
        self._targets[..., :size] = self._targets[..., self.size - size : self.size].clone()
        self.used, self.size = used, size
        self._rows[..., : self.rank] = 0
        self._rows[:, :used, self.rank : self.rank + size] = directions
        self._coordinates[..., :used] = self.targets @ directions.mT
