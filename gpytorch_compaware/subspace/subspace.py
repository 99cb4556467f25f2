"""The state of a solve.

It keeps the actions S as they came, their images SᵀK̂, and the Cholesky factor L of SᵀK̂S in float64.
The root of the belief, D = S L⁻ᵀ, is formed only on request, so sparse actions stay cheap while the solve goes on.
A dense action is made conjugate to the earlier ones twice: before its product with K̂, and again by its row of L.
The result is that of IterGP (Wenger et al., 2022, Algorithm 1), with full reorthogonalisation.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_compaware import compiled
from gpytorch_compaware.operators import Covariance
from gpytorch_compaware.subspace.actions import Actions, DenseActions, appended, combine
from gpytorch_compaware.subspace.cholesky import (
    bordered,
    entry_error,
    floored_cholesky,
    inverse_factor,
    rounding,
    solve_rows,
)
from gpytorch_compaware.subspace.factored import FactoredBelief

_LONG_SUM = 8.0
"""How much more a sum of n terms rounds than one operation."""

_REPEATS = 16.0
"""How much more a dense action's products round when inputs repeat, so that their errors are not independent."""

_RESOLVED = 4.0
"""An action is of use if what is new in it is this many times its rounding error."""

_NEGLIGIBLE = 0.6
"""What is new in an action counts as nothing below the machine epsilon to this power, as a share of its length."""

_COMPILED_SIZE, _COMPILED_TIMED_WORK = 512, 2**20
"""The most observations for `start_compiled_cg`, and the most multiplications that it may do under a deadline."""


class Subspace:
    """The actions taken so far, and what a policy may consult to choose the next. `...` is the whole batch shape.

    Attributes:
        covariance: K̂, `... × n × n`.
        targets: `... × n`, less the prior mean, and zero where missing.
        observed: `... × n`, false where a target is missing. None if none is.
        cross: Maps m other inputs to their `... × m × n` prior covariance with the data. None if there are no inputs.
        noise: `... × n`, the part of the diagonal of K̂ that is noise, or zeros if that is not known.
        diagonal: `... × n`, that of K̂.
        size: i, the number of actions so far.
        residual: `... × n`, y − K̂ C y.
        useful: `...`, whether the last block added anything.
        timed: Whether the solve has a deadline, so that a policy with a long set-up should yield `pause()` in it.
        has_tolerance: Whether the solve is to stop at a small residual, for which it must fit the noise too.
    """

    def __init__(
        self,
        covariance: Covariance,
        targets: Tensor,
        observed: Tensor | None = None,
        cross: Callable[[Any], Tensor] | None = None,
        noise: Tensor | None = None,
    ) -> None:
        self.covariance, self.observed, self.cross = covariance, observed, cross
        self.noise = targets.new_zeros(targets.shape[-1]) if noise is None else noise
        self.diagonal, self.targets = torch.broadcast_tensors(covariance.diagonal(dim1=-2, dim2=-1), targets)
        *batch, n = self.targets.shape
        self.size, self.timed, self.has_tolerance = 0, False, False
        self.residual = self.targets
        self.useful = targets.new_ones(batch, dtype=torch.bool)
        self._entry_error = entry_error(self.diagonal, n)
        self._blocks: list[Actions] = []
        self._images = targets.new_empty(*batch, 0, n)
        self._factor = targets.new_empty(*batch, 0, 0, dtype=torch.float64)
        self._coordinates = targets.new_empty(*batch, 1, 0, dtype=torch.float64)  # yᵀD
        self._unexplained = self.diagonal if observed is None else self.diagonal * observed
        self._explained_by = 0

    def reserve(self, capacity: int) -> None:
        """Make room for more actions, so that their images need not be copied later.

        Args:
            capacity: The number of actions in all.
        """
        if capacity > self._images.shape[-2]:
            *batch, n = self.targets.shape
            images = self._images.new_empty(*batch, capacity, n)
            images[..., : self.size, :] = self._images[..., : self.size, :]
            self._images = images

    def extend(self, actions: Actions) -> None:
        """Take a block of actions, at the cost of its product with K̂.

        Args:
            actions: They need not be normalised or independent.

        Raises:
            NotPSDError: If the covariance is not positive definite, even allowing for rounding.
        """
        old, new, dtype = self.size, self.size + len(actions), self.targets.dtype
        if new > self._images.shape[-2]:
            self.reserve(max(new, 2 * old))
        if isinstance(actions, DenseActions) and actions.smoothed:
            actions = DenseActions((actions.image(self.covariance) - actions.matrix.mT * self.noise.unsqueeze(-2)).mT)
        if self.observed is not None:
            actions = actions.masked(self.observed)
        if isinstance(actions, DenseActions):
            actions = self._conjugate(actions.matrix)
        image = self._images[..., old:new, :]
        actions.write_image(self.covariance, image)
        blocks = appended(self._blocks, actions)
        if isinstance(actions, DenseActions):
            products = torch.cat([block.apply(image) for block in blocks], -1)
            allowance = _REPEATS * self._entry_error
        else:  # the same numbers by symmetry, in fewer passes
            products = actions.apply(self._images[..., :new, :]).mT
            allowance = self._entry_error

        # A block Cholesky update: the corner is the factor of the new actions' Schur complement.
        overlap, gram = self._forward(products[..., :old]), products[..., old:]
        magnitude = _LONG_SUM * gram.diagonal(dim1=-2, dim2=-1).abs() + actions.squared_norms(allowance)
        corner = floored_cholesky((gram + gram.mT) / 2 - overlap @ overlap.mT, magnitude, dtype)
        self._factor = bordered(self._factor, overlap, corner)
        self._blocks, self.size = blocks, new
        resolution = corner.diagonal(dim1=-2, dim2=-1).square() / (rounding(dtype) * magnitude)
        self.useful = ((magnitude > 0) & (resolution > _RESOLVED)).any(-1)

        # Forward substitution for the new entries of Dᵀy = L⁻¹Sᵀy.
        unseen = actions.apply(self.targets.unsqueeze(-2)) - self._coordinates @ overlap.mT
        step = solve_rows(corner.mT, unseen, upper=True)
        self._coordinates = torch.cat([self._coordinates, step], -1)
        residual = self.residual - self._image_of(pad(step, (old, 0))).squeeze(-2)
        self.residual = residual if self.observed is None else residual * self.observed

    def start_compiled_cg(self, most: int, timed: bool) -> None:
        """Take the first steps of `CG` in a compiled loop, if the problem is small and has a stored matrix on the CPU.

        Args:
            most: The most steps.
            timed: Whether there is a deadline, so that they may take no longer than one step in torch.
        """
        covariance, targets = self.covariance, self.targets
        n = targets.shape[-1]
        if self.size or self.observed is not None or not isinstance(covariance, Tensor) or n > _COMPILED_SIZE:
            return
        too_long = timed and targets.numel() * most * (n + 4 * most) > _COMPILED_TIMED_WORK
        loops = None if too_long or not targets.numel() else compiled.choose("solve", covariance, targets)
        if loops is None:
            return
        dtype = targets.dtype
        rules = torch.finfo(dtype).eps ** _NEGLIGIBLE, rounding(dtype), _LONG_SUM, _RESOLVED, dtype != torch.float64
        state = loops.cg(covariance, targets, _REPEATS * self._entry_error, self.residual_error(), most, *rules)
        actions, images, residual, factor, coordinates = state
        if size := factor.shape[-1]:
            self.size, self._blocks, self._images = size, [DenseActions(actions.mT)], images
            self.residual, self._factor, self._coordinates = residual, factor, coordinates.unsqueeze(-2)

    def pause(self) -> Actions:
        """Return an empty block. A policy that yields it lets the solver look at the clock, and perhaps stop there."""
        return DenseActions(self.targets.new_empty(self.targets.shape[-1], 0))

    def steps(self, direction: Callable[[], Tensor], least: Tensor | float = 0.0) -> Iterator[DenseActions]:
        """Yield one action at a time without end, as a Krylov method takes them.

        Once a batch member's direction is too short or has added nothing, its method has broken down. From then on
        it gets the unit vector of its `pivot`, so that its variance goes on falling.

        Args:
            direction: Gives the next `... × n` action. It is called after the last one has been added.
            least: `...`, the length at or below which a direction is too short.
        """
        going = torch.ones_like(self.useful)
        while True:
            action = direction()
            going = going & (torch.linalg.vector_norm(action, dim=-1) > least)
            if not going.all():
                unit = torch.zeros_like(action).scatter_(-1, self.pivot(), 1.0)
                action = torch.where(going.unsqueeze(-1), action, unit)
            yield DenseActions(action.unsqueeze(-1))
            going = going & self.useful

    def residual_steps(self) -> Iterator[DenseActions]:
        """Yield the `steps` of conjugate gradients, in which each action is the residual."""
        return self.steps(lambda: self.residual, self.residual_error())

    def residual_error(self) -> Tensor:
        """Return the `...` norms below which a residual is no more than rounding error, so that CG has converged."""
        return 16 * rounding(self.targets.dtype) * torch.linalg.vector_norm(self.targets, dim=-1)

    def last_products(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the last action s, which must be dense, and the two parts of K̂s: the signal's and the noise's.

        Each is `... × n`. They need no new product, since the image of the action is kept.
        """
        last = self._blocks[-1]
        assert isinstance(last, DenseActions)
        noise = self.noise * last.matrix[..., -1]
        return last.matrix[..., -1], self._images[..., self.size - 1, :] - noise, noise

    def pivot(self) -> Tensor:
        """Return the `... × 1` index of the observation that the actions so far explain least.

        Of those that differ only by rounding it is the first, so that the choice does not depend on the device.
        """
        unexplained = self.unexplained()
        largest = unexplained.amax(-1, keepdim=True)
        tied = unexplained >= largest - 1e-5 * largest.abs()
        return tied.to(torch.uint8).argmax(-1, keepdim=True)

    def images(self, start: int = 0) -> Tensor:
        """Return rows of DᵀK̂, `... × (i − start) × n`.

        Args:
            start: The first row.
        """
        identity = torch.eye(self.size - start, dtype=torch.float64, device=self.targets.device)
        return self._image_of(pad(identity, (start, 0)))

    def unexplained(self) -> Tensor:
        """Return the `... × n` diagonal of K̂ − K̂CK̂: how much of each observation the actions have yet to see."""
        if self._explained_by < self.size:
            self._unexplained = self._unexplained - self.images(self._explained_by).square_().sum(-2)
            self._explained_by = self.size
        return self._unexplained

    def exhausted(self) -> bool:
        """Return whether all that is left to see is lost in rounding."""
        error = rounding(self.targets.dtype) * (_LONG_SUM * self.diagonal + self._entry_error)
        return bool((self.unexplained() <= _RESOLVED * error).all())

    def belief(self) -> FactoredBelief:
        """Return the belief so far. Later actions do not change it."""
        weights = self._combine(self._coordinates).squeeze(-1)
        data_fit = self._coordinates.square().sum((-2, -1)).to(weights.dtype)
        return FactoredBelief(tuple(self._blocks), self._factor, weights, data_fit)

    def _forward(self, rows: Tensor) -> Tensor:
        """Return rows L⁻ᵀ: products with the actions become products with the root."""
        return solve_rows(self._factor.mT, rows, upper=True)

    def _backward(self, rows: Tensor) -> Tensor:
        """Return rows L⁻¹: combinations of the root's columns become combinations of the actions."""
        return solve_rows(self._factor, rows, upper=False)

    def _image_of(self, rows: Tensor) -> Tensor:
        return self._backward(rows).to(self.targets.dtype) @ self._images[..., : self.size, :]

    def _combine(self, rows: Tensor) -> Tensor:
        """Return D times the transpose of `... × r × i` rows."""
        return combine(self._blocks, self._backward(rows).mT, self.targets)

    def _conjugate(self, matrix: Tensor) -> DenseActions:
        """Return orthonormal actions for the part of a block that is new, and zeros for those that are not."""
        matrix = matrix.expand(*self.targets.shape, -1)
        negligible = torch.finfo(matrix.dtype).eps ** _NEGLIGIBLE * torch.linalg.vector_norm(
            matrix, dim=-2, keepdim=True
        )
        if self.size:
            overlap = self._forward((matrix.mT @ self._images[..., : self.size, :].mT).double())
            matrix = matrix - self._combine(overlap)
        matrix = _normalised(matrix, negligible)
        if matrix.shape[-1] > 1:
            precise = matrix.double()
            whiten = inverse_factor(precise.mT @ precise, precise.square().sum(-2), torch.float64)
            matrix = _normalised(precise @ whiten.mT, 0.5).to(matrix.dtype)
        return DenseActions(matrix)


def _normalised(matrix: Tensor, negligible: Tensor | float) -> Tensor:
    norms = torch.linalg.vector_norm(matrix, dim=-2, keepdim=True)
    return torch.where(norms > negligible, matrix / norms, 0.0)
