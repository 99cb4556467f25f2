"""The samples of a stream and their root, kept valid as samples come and go.

Any actions give a valid belief (Wenger et al. 2022, IterGP), so the root D (see `belief`) is carried from one sample to
the next instead of being solved for again. Every method leaves DᵀK̂D = I:

- A new sample extends D with a zero row, and its own unit vector joins as an action.
- When rows or rank run out, a block of both is freed at once, so that the samples that follow share the cost.
- A window so short that compressing it would cost more than it saves is an exact GP, and stays one.
- An exact window may drop the least useful sample in place of the oldest. Sample j adds −½ log(σ² [K̂⁻¹]ⱼⱼ) nats to what
  the others say, and its worth is that times 2^−wear. Each new sample spreads `wear_rate` over those from which it is
  predicted, by their squared positive weights in K̂⁻¹k. So a sample ages only as its own place is measured again.
  No label is read, and what is kept is a choice of unit actions, so the variance is valid for all the samples seen.

Cutting rows from D shrinks some directions, and rescaling those magnifies their rounding errors, without bound in a
long stream. So each cut pads DᵀK̂D by more than its rounding error, which can only raise the variance. This rounding
allowance follows the directions as part of their `cost`, and those that have gathered much of it are the first to go.

In shapes, b counts the distinct covariances and g the outputs that share each. A direction is a column of D, stored as
a row. This is the torch form, for any device and kernel; `compiled_window` has the one for the CPU.
"""

import math

import torch
from torch import Tensor

from gpytorch_compaware.belief import remaining_variance
from gpytorch_compaware.compiled.predictor import CompiledPosterior
from gpytorch_compaware.compiled.rounding import ALLOWANCE_PENALTY, EXACT_ALLOWANCE, NOISE_FLOOR, PADDING, TIE_BREAK
from gpytorch_compaware.kernels import FrozenKernel
from gpytorch_compaware.streaming.compression import best_combinations, identity_like, whitening
from gpytorch_compaware.streaming.retention import Retention
from gpytorch_compaware.utils.threads import OneThread

_EXHAUSTED = 1e-12
"""A residual this small, as a share of the targets' squared norm, is not worth an action."""


class Window:
    """Preallocated buffers for the newest samples, oldest first.

    Args:
        kernel: With batch shape `b` or none.
        noise: `b × 1 × 1` variances, with the device and dtype to work in.
        width: Columns of an input.
        outputs: b × g.
        retention: What to keep.

    Attributes:
        size: The number of samples.
        used: The number of directions.
        slots: The most directions: a block more than a compression keeps, or one for each sample if `is_exact`.
        wear_rate: As in `Retention`.
        wear: `capacity`, in half-lives.
    """

    wear_rate: float | None = None  # which a window that release 0.2 pickled lacks

    def __init__(self, kernel: FrozenKernel, noise: Tensor, width: int, outputs: int, retention: Retention) -> None:
        self.kernel, self.noise, self.width = kernel, noise, width
        self.capacity, self.rank, self._block = retention.window, retention.kept_rank, retention.block
        self.size = self.used = 0
        self.wear_rate, self.wear = retention.wear_rate, noise.new_zeros(self.capacity)
        self.slots = self.capacity if retention.is_exact else self.rank + self._block
        self._batch, self._group = len(noise), outputs // len(noise)
        self._directions = noise.new_zeros(self._batch, self.slots, row_length(self.capacity))
        self._coordinates = noise.new_zeros(self._batch, self.slots, self._group)
        self._cost = noise.new_zeros(self._batch, *(0 if self.is_exact else self.slots,) * 2)
        self._samples = noise.new_zeros(width + outputs, self.capacity)  # a column each, so that distances vectorise

    @property
    def is_exact(self) -> bool:
        """Whether each sample keeps a direction, so that nothing is ever compressed."""
        return self.slots == self.capacity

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
        """`b × used × size`, Dᵀ."""
        return self._directions[:, : self.used, : self.size]

    @property
    def coordinates(self) -> Tensor:
        """`b × used × g`, Dᵀy."""
        return self._coordinates[:, : self.used]

    @property
    def cost(self) -> Tensor:
        """`b × used × used`, as `best_combinations` takes it. It guides only that choice. Empty for an exact window."""
        return self._cost[:, : self.used, : self.used]

    @torch.inference_mode()
    def extend(self, x: Tensor, y: Tensor) -> bool:
        """Add samples in order, making room for each first.

        Args:
            x: `n × d`.
            y: `bg × n`.

        Returns:
            Whether their squares are finite. If not, none is added.
        """
        if not math.isfinite(torch.linalg.vector_norm(x) + torch.linalg.vector_norm(y)):
            return False
        with OneThread(self._batch * self.used * self.size):
            for i in self._worth_adding(len(x)):
                self._append(x[i : i + 1], y[:, i])
        return True

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the shift of the prior mean and the combined latent variance, each `bg × m`.

        Args:
            x: `m × d`, in the window's dtype and on its device.
        """
        return self._predict(x, self.inputs, self.directions, self.coordinates)

    def compiled(self, x: Tensor) -> CompiledPosterior | None:
        """Return loops that read the root in place, and so hold until the next change, or None if x needs torch."""
        return None

    def joint(self, x: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Return the `bg × m` shift of the mean and the `b × m × m` covariance, from the first `count` directions."""
        projection = torch.bmm(self._covariance(x, self.inputs.clone()), self.directions[:, :count].mT.clone())
        mean = torch.bmm(self.coordinates[:, :count].mT.clone(), projection.mT).flatten(0, 1)
        covariance = self._covariance(x, x) - projection @ projection.mT
        return mean, covariance.diagonal_scatter(remaining_variance(self.kernel.diagonal(x), projection), 0, 1, 2)

    def cg_step(self, output: int) -> bool:
        """Add the residual as an action, which is one step of conjugate gradients, at a cost quadratic in `size`.

        Args:
            output: The index, among the g outputs that share each covariance, of the one whose residual is taken.

        Returns:
            Whether a step was taken: False if the window is exact, or that output is solved for every covariance.
        """
        if self.used == self.size:
            return False
        targets = self.targets[:, output, None]
        residual = targets - self._times_covariance(self.coordinates.mT[:, output, None] @ self.directions)
        unsolved = residual.square().sum(-1, keepdim=True) > _EXHAUSTED * targets.square().sum(-1, keepdim=True)
        if not unsolved.any():
            return False
        if self.used == self.slots:
            self._compress()
        # The members of the batch that are solved spend the step on a rough vector, which helps their variance.
        rough = torch.arange(self.size, dtype=residual.dtype, device=residual.device).square().mul(self.used + 1).cos()
        action = torch.where(unsolved, residual[..., -self.size :], rough)
        product = self._times_covariance(action)
        overlap, energy = product @ self.directions.mT, product @ action.mT
        allowance = _EXHAUSTED * energy
        schur_complement = (energy - overlap @ overlap.mT).clamp_min_(0) + allowance
        cost = self.noise * (action @ action.mT) + ALLOWANCE_PENALTY * allowance
        self._extend_cost(overlap, schur_complement, cost, self.noise * (action @ self.directions.mT))
        self._orthonormalise(action, action @ self.targets.mT, overlap, schur_complement)
        return True

    def load(self, inputs: Tensor, targets: Tensor, actions: Tensor) -> None:
        """Fill an empty window with samples and the span of some actions, at a cost quadratic in their number.

        Args:
            inputs: `n × d`, oldest first, with n at most `capacity`.
            targets: `b × g × n`, less the prior mean.
            actions: `... × i × n`, one in each row. Those past the last slot are left out. An exact window takes the
                unit vectors instead.
        """
        self.size = len(inputs)
        if self.is_exact:
            actions = torch.eye(self.size, dtype=inputs.dtype, device=inputs.device)
        actions = actions[None].flatten(0, -3)[: self._batch, : min(self.slots, self.size)].expand(self._batch, -1, -1)
        self.inputs.copy_(inputs)
        self.targets.copy_(targets)
        gram = self._times_covariance(actions) @ actions.mT
        padding = self._padding(actions) * identity_like(gram)
        cost = None if self.is_exact else self.noise * (actions @ actions.mT) + ALLOWANCE_PENALTY * padding
        self._recombine(whitening(gram + padding), actions, cost)

    def _predict(self, x: Tensor, inputs: Tensor, directions: Tensor, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        with OneThread(x.shape[0] * directions.numel()):
            projection = torch.bmm(self._covariance(x, inputs), directions.mT)
            mean = torch.bmm(coordinates.mT, projection.mT).flatten(0, 1)
        return mean, remaining_variance(self.kernel.diagonal(x), projection).expand_as(mean)

    def _covariance(self, x: Tensor, inputs: Tensor) -> Tensor:
        """Return the `b × m × n` covariance of `m × d` and `n × d` inputs."""
        cross = self.kernel(x, inputs)
        return cross if cross.shape[:-2] == (self._batch,) else cross.expand(self._batch, -1, -1)

    def _worth_adding(self, count: int) -> range:
        """Return the indices of new samples, less any that a sliding window would drop again at once."""
        return range(count)[-self.capacity if self.wear_rate is None else 0 :]

    def _append(self, x: Tensor, y: Tensor) -> None:
        if self.used == self.capacity:
            self._forget_exactly()
        elif self.size == self.capacity or self.used == self.slots:
            self._compress()
        last = self.size
        self._samples[:, last] = torch.cat([x.flatten(), y])
        self._directions[..., last] = 0
        self.size += 1
        column = self._covariance(x, self.inputs)
        overlap = torch.bmm(column, self.directions.mT)
        prior, floor = column[..., last:], NOISE_FLOOR + self.is_exact * EXACT_ALLOWANCE * self.capacity**2
        schur_complement = torch.baddbmm(prior, overlap, overlap.mT, alpha=-1).clamp_min_(0)
        schur_complement += (floor * prior).clamp_min_(self.noise)
        action = self.noise.new_zeros(self._batch, 1, self.size)
        action[..., last] = 1
        if not self.is_exact:
            self._extend_cost(overlap, schur_complement, self.noise)
        self._orthonormalise(action, y.view(self._batch, 1, -1), overlap, schur_complement)
        if self.wear_rate:
            row = self.directions[:, last]
            shares = (row[:, :last] / row[:, last:]).clamp_max_(0).square_().sum(0)
            self.wear[:last] += self.wear_rate * shares / shares.sum().clamp_min(torch.finfo(shares.dtype).tiny)
            self.wear[last] = 0

    def _forget_exactly(self) -> None:
        """Drop a sample of a full root. A reflection gathers it into the last direction, which goes too."""
        if self.wear_rate is not None:
            self._put_least_useful_first()
        mirror = self._directions[..., :1].clone()
        last = mirror[:, -1:]
        last += torch.linalg.vector_norm(mirror, dim=1, keepdim=True).copysign_(last)
        mirror /= torch.linalg.vector_norm(mirror, dim=1, keepdim=True)
        for rows in (self._directions, self._coordinates):
            rows.baddbmm_(mirror, torch.bmm(mirror.mT, rows), alpha=-2)
        _shift(self.directions, 1)
        _shift(self._samples, 1)
        self.size = self.used = self.size - 1

    def _put_least_useful_first(self) -> None:
        """Reorder a full window so, without waiting for the device. Its wear is shifted as if that sample had gone."""
        information = (self.noise[:, 0] * self.directions.square().sum(1)).log_().sum(0).neg_()
        order = torch.arange(self.size, device=self.wear.device)
        leaving = (information * self.wear.neg().exp2_() * (1 + TIE_BREAK * order.double())).argmin()
        order = torch.where(order == 0, leaving, order - (order <= leaving).long())
        for buffer in (self.directions, self._samples, self.wear):
            buffer.copy_(buffer.index_select(-1, order))
        _shift(self.wear, 1)

    @property
    def _leaving(self) -> int:
        """How many samples a compression must cut to leave room for a block."""
        return max(0, self.size + self._block - self.capacity)

    def _compress(self) -> None:
        """Free a block of samples and a block of directions."""
        leaving = self._leaving
        gone, kept = self.directions.split([leaving, self.size - leaving], -1)
        columns = self._covariance(self.inputs[:leaving], self.inputs)

        # DᵀK̂D = I, less the terms in which a leaving sample takes part.
        coupling = gone @ (columns[..., leaving:] @ kept.mT)
        own_noise = self.noise * (gone @ gone.mT)
        identity = identity_like(coupling)
        padding = self._padding(gone) * identity
        gram = identity - coupling - coupling.mT - gone @ columns[..., :leaving] @ gone.mT - own_noise + padding
        cost = self.cost - own_noise + ALLOWANCE_PENALTY * padding

        _shift(self._samples, leaving)
        self.size -= leaving
        self._recombine(best_combinations(gram, cost, kept @ self.targets.mT, self.rank), kept, cost)

    def _padding(self, entries: Tensor) -> Tensor:
        """Return a `b × 1 × 1` allowance for the rounding of these entries' part in DᵀK̂D."""
        variance = self.kernel.diagonal(self.inputs).amax(-1)[..., None, None]
        return PADDING * (1 + variance * entries.square().sum((1, 2), keepdim=True))

    def _times_covariance(self, rows: Tensor) -> Tensor:
        return self.kernel.matmul(self.inputs, rows.mT).mT + self.noise * rows

    def _orthonormalise(self, action: Tensor, values: Tensor, overlap: Tensor, schur_complement: Tensor) -> None:
        """Add the direction of an action.

        Args:
            action: `b × 1 × size`.
            values: `b × 1 × g`, its products with the targets.
            overlap: `b × 1 × used`, its products under K̂ with the directions.
            schur_complement: `b × 1 × 1`, the squared norm under K̂ of the part of it that is new.
        """
        scale, used = schur_complement.rsqrt(), self.used
        for row, rows in ((action, self._directions[..., : self.size]), (values, self._coordinates)):
            torch.mul(torch.baddbmm(row, overlap, rows[:, :used], alpha=-1), scale, out=rows[:, used : used + 1])
        self.used += 1

    def _extend_cost(
        self, overlap: Tensor, schur_complement: Tensor, own: Tensor, shared: Tensor | None = None
    ) -> None:
        """Border the cost for the next direction, given its action's own cost and that shared with the directions."""
        used = self.used
        border = torch.bmm(overlap, self.cost).neg_()
        if shared is not None:
            border, own = border + shared, own - shared @ overlap.mT
        self._cost[:, used, used] = (torch.baddbmm(own, border, overlap.mT, alpha=-1) / schur_complement).flatten()
        self._cost[:, used, :used] = self._cost[:, :used, used] = (border * schur_complement.rsqrt())[:, 0]

    def _recombine(self, combinations: Tensor, directions: Tensor, cost: Tensor | None) -> None:
        self.used = used = combinations.shape[1]
        combined = combinations @ directions
        self._directions[:, :used, : self.size] = combined
        self._coordinates[:, :used] = combined @ self.targets.mT
        if cost is not None:
            cost = combinations @ cost @ combinations.mT
            self._cost[:, :used, :used] = (cost + cost.mT) / 2


def row_length(least: int) -> int:
    """Return an odd multiple of 8, at least 25 more: room for a vector's overhang, and no collisions in the cache."""
    return least // 16 * 16 + 40


def _shift(buffer: Tensor, count: int) -> None:
    buffer.copy_(buffer.roll(-count, -1))
