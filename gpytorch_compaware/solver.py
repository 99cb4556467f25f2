"""A linear solver that can be stopped at any point and still knows what it has not computed."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from gpytorch_compaware.belief import Belief
from gpytorch_compaware.budget import DEFAULT_ITERATIONS, DEFAULT_MEMORY, Reason, Report, require_budget
from gpytorch_compaware.checks import require_finite
from gpytorch_compaware.devices import Deadline
from gpytorch_compaware.operators import Covariance, stored, stored_if_small
from gpytorch_compaware.policies import Mixed, PivotedCholesky, Policy
from gpytorch_compaware.subspace import Actions, AnyBelief, FactoredBelief, Subspace
from gpytorch_compaware.subspace.direct import finished
from gpytorch_compaware.threads import OneThread

_TIMED_BLOCK = 64
"""The most actions between two looks at the clock."""

_TIMED_DIRECT = 256
"""Up to this size a direct solve is as quick as a few steps, so it is used even under a deadline."""


class Solver:
    """Solves K̂ v = y for a batch of systems, a block of actions at a time.

    Args:
        covariance: K̂, a `... × n × n` positive definite tensor or LinearOperator, noise included.
        targets: `... × n`, less the prior mean. Its batch shape broadcasts with the covariance's.
        policy: Chooses the actions. None is `Mixed()`.
        observed: `... × n`, false where a target is missing. Such targets may hold anything.
        cross: Maps a list of other inputs to their `... × m × n` covariance with the data, for `InducingPoints`.
        memory_budget: A LinearOperator is swapped for the dense matrix if that takes at most this many bytes.

    Attributes:
        progress: The work so far, in whichever form predicts faster. It carries no gradients.

    Example:
        >>> solver = Solver(covariance, y, CG())
        >>> solver.run(max_iterations=10)
        Report(actions=10, residual=0.031, reason='max_iterations')
        >>> solver.run(time_budget=0.01)  # goes on from the tenth action
    """

    def __init__(
        self,
        covariance: Covariance,
        targets: Tensor,
        policy: Policy | None = None,
        *,
        observed: Tensor | None = None,
        cross: Callable[[Any], Tensor] | None = None,
        memory_budget: float = DEFAULT_MEMORY,
    ) -> None:
        if covariance.shape[-2:] != targets.shape[-1:] * 2:
            shapes = f"{tuple(covariance.shape)} and {tuple(targets.shape)}"
            raise ValueError(f"covariance and targets must have shapes ... × n × n and ... × n, got {shapes}.")
        require_policy(policy)
        require_budget(memory_budget=memory_budget)
        targets = targets.detach().to(covariance.dtype)
        targets = targets if observed is None else targets.where(observed, 0.0)
        require_finite(targets=targets)
        self._covariance, self._targets, self._observed, self._cross = covariance, targets, observed, cross
        self._policy = Mixed() if policy is None else policy
        self._memory_budget = memory_budget
        self._subspace: Subspace | None = None
        self._blocks: Iterator[Actions] = iter(())
        self._pending: Actions | None = None
        self._final: Report | None = None
        self.progress: AnyBelief = Belief.from_root(targets.new_zeros(targets.shape[-1], 0), targets)

    @property
    def belief(self) -> Belief:
        """The work so far."""
        return self.progress.plain() if isinstance(self.progress, FactoredBelief) else self.progress

    @torch.no_grad()
    def run(
        self, max_iterations: int | None = None, time_budget: float | None = None, tolerance: float | None = None
    ) -> Report:
        """Start the solve, or go on with it, until a limit is met.

        Args:
            max_iterations: The most actions in all, those of earlier runs included. From n up the solve is direct and
                exact. With neither this nor a time it is `DEFAULT_ITERATIONS`, or all of a finite policy.
            time_budget: Seconds for this run. A step is not interrupted, so the run can be late by up to one.
            tolerance: Stop once the relative residual is this small. The variance may still be far from exact.
        """
        require_budget(max_iterations, time_budget=time_budget, tolerance=tolerance)
        with OneThread(self._covariance.shape.numel()):
            return self._final or self._run(max_iterations, time_budget, tolerance)

    def _run(self, max_iterations: int | None, time_budget: float | None, tolerance: float | None) -> Report:
        n, deadline = self._targets.shape[-1], Deadline(time_budget, self._targets.device)
        own_actions = max_iterations is None and self._policy.finite
        limit = self._default_limit(time_budget) if max_iterations is None else max_iterations
        if n and self._subspace is None and (limit == 0 or deadline.expired()):
            return Report(0, self._relative(self._targets), "time_budget" if limit else "max_iterations")
        may_finish = tolerance is None and not own_actions and (time_budget is None or n <= _TIMED_DIRECT)
        if n == 0 or (limit >= n and may_finish):
            return self._finish()
        subspace = self._start()
        before = subspace.size
        reason = self._iterate(subspace, math.inf if own_actions else min(limit, n), deadline, tolerance)
        if reason == "max_iterations" and limit >= n:  # some actions may have been wasted
            return self._finish()
        if subspace.size > before:
            self.progress = subspace.belief()
        return Report(subspace.size, self._relative(subspace.residual), reason)

    def _default_limit(self, time_budget: float | None) -> int:
        """Each action keeps its image, a vector of length n, so memory limits their number too."""
        n = self._targets.shape[-1]
        fitting = max(self._memory_budget, DEFAULT_MEMORY) / max(1, n * self._targets.element_size())
        return int(min(fitting, DEFAULT_ITERATIONS if time_budget is None else max(n, 1)))

    def _start(self) -> Subspace:
        if self._subspace is None:
            self._covariance = stored_if_small(self._covariance, self._memory_budget)
            self._subspace = Subspace(self._covariance, self._targets, self._observed, self._cross)
            self._blocks = self._policy.actions(self._subspace)
        return self._subspace

    def _iterate(self, subspace: Subspace, limit: float, deadline: Deadline, tolerance: float | None) -> Reason:
        left, step_time = deadline.remaining(), -math.inf
        widest = _TIMED_BLOCK if left < math.inf or tolerance is not None else math.inf
        if widest == math.inf and limit < math.inf:
            subspace.reserve(int(limit))
        while True:
            if tolerance is not None and self._relative(subspace.residual) <= tolerance:
                return "converged"
            if subspace.size >= limit:
                return "max_iterations"
            if left <= step_time or (left <= 0 and subspace.size):
                return "time_budget"
            block = self._next_block(subspace, min(widest, limit - subspace.size), limit < math.inf)
            if block is None:
                return "policy"
            subspace.extend(block)
            if not subspace.useful.any() and subspace.exhausted():
                return "converged"
            if left < math.inf:
                before, left = left, deadline.remaining()
                step_time = before - left

    def _next_block(self, subspace: Subspace, most: float, go_on: bool) -> Actions | None:
        """Return at most so many of the policy's next actions. Once it has none, pivots if `go_on` and else None."""
        block, self._pending = self._pending, None
        while not block:
            block = next(self._blocks, None)
            if block is None and not go_on:
                return None
            if block is None:
                self._blocks = PivotedCholesky().actions(subspace)
        if len(block) > most:
            block, self._pending = block.split(int(most))
        return block

    def _finish(self) -> Report:
        covariance = stored(self._covariance)
        self.progress = finished(covariance, self._targets, self._observed)
        residual = self._targets - (self.progress.weights.unsqueeze(-2) @ covariance).squeeze(-2)
        if self._observed is not None:
            residual = residual * self._observed
        self._subspace, self._blocks, self._pending = None, iter(()), None
        self._final = Report(self._targets.shape[-1], self._relative(residual), "converged")
        return self._final

    def _relative(self, residual: Tensor) -> float:
        return relative_residual(residual, self._targets)


def relative_residual(residual: Tensor, targets: Tensor) -> float:
    """Return the largest ‖residual‖ / ‖targets‖ in a batch, which is zero for zero targets."""
    ratio = torch.linalg.vector_norm(residual, dim=-1) / torch.linalg.vector_norm(targets, dim=-1)
    return float(ratio.nan_to_num(0.0).max())


def require_policy(policy: object) -> None:
    """Refuse anything but a policy or None."""
    if not (policy is None or isinstance(policy, Policy)):
        raise TypeError(f"policy must be an instance of a class in gpytorch_compaware.policies, got {policy!r}.")
