"""A linear solver that can be stopped at any point and still knows what it has not computed.

This is IterGP, Algorithm 1 of Wenger et al. (2022), "Posterior and Computational Uncertainty in Gaussian Processes",
taken a block of actions at a time. The `Subspace` holds its state, and the `Policy` chooses the actions.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import cached_property, partial
from typing import Any

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from gpytorch_compaware import compiled
from gpytorch_compaware.belief import Belief
from gpytorch_compaware.budget import DEFAULT_ITERATIONS, DEFAULT_MEMORY, Reason, Report, default_limit
from gpytorch_compaware.operators import Covariance, stored, stored_if_small
from gpytorch_compaware.operators.access import fits_in, has_cheap_entries, is_compact
from gpytorch_compaware.policies import CG, Mixed, PivotedCholesky, Policy
from gpytorch_compaware.solver.pacing import Pace
from gpytorch_compaware.subspace import Actions, AnyBelief, FactoredBelief, SparseActions, Subspace
from gpytorch_compaware.subspace.actions import appended
from gpytorch_compaware.subspace.direct import exact_belief
from gpytorch_compaware.subspace.subset import Subset, spread_order
from gpytorch_compaware.utils.checks import require_budget, require_finite
from gpytorch_compaware.utils.devices import Deadline
from gpytorch_compaware.utils.modes import ordinary_tensors
from gpytorch_compaware.utils.threads import OneThread

_TIMED_BLOCK = 64
"""The most actions between two looks at the clock."""

_TIMED_DIRECT = 96
"""Up to this size the exact solve is as quick as one action, so it is used under any deadline."""

_FEWEST_STORED_PASSES, _FEWEST_TILED_PASSES = 12, 32
"""With time for fewer passes than this, the default policy gets through too few rounds to beat a subset of the data."""

_SMALL_SUBSET = 256
"""A subset that `max_iterations` keeps below this size is used only if there is no time for two passes."""

_LARGEST_SUBSET = 8192
"""Its factor takes half of the default memory budget."""

_FEWEST_OBSERVATIONS = 16
"""So many join a subset in the time of one."""


class Solver:
    """Solves K̂ v = y for a batch of systems, a block of actions at a time.

    Args:
        covariance: K̂, a `... × n × n` positive definite tensor or LinearOperator, noise included.
        targets: `... × n`, less the prior mean. Its batch shape broadcasts with the covariance's.
        policy: Chooses the actions. None is `Mixed()`.
        observed: `... × n`, false where a target is missing. Such targets may hold anything.
        cross: Maps a list of other inputs to their `... × m × n` covariance with the data, for `InducingPoints`.
        memory_budget: A LinearOperator is swapped for the dense matrix if that takes at most this many bytes.
        dense_root: Whether a time budget must also cover multiplying out the `n × i` root, which `belief` does.
        noise: `... × n`, the part of K̂'s diagonal that is noise. With it the default policy keeps the noise out of
            its early actions entirely, and without it only mostly. Any value gives a valid variance.

    Raises:
        TypeError: If the policy is no `Policy`.
        ValueError: If the shapes do not match, or an observed target is not finite.

    Examples:
        >>> x = torch.linspace(0, 1, 50)
        >>> covariance = torch.exp(-10 * (x[:, None] - x).abs()) + 0.1 * torch.eye(50)
        >>> solver = Solver(covariance, torch.sin(6 * x))
        >>> solver.run(max_iterations=10).reason
        'max_iterations'
        >>> solver.run(max_iterations=20).actions  # goes on from the tenth action
        20
        >>> solver.belief.root.shape
        torch.Size([50, 20])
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
        dense_root: bool = False,
        noise: Tensor | None = None,
    ) -> None:
        if covariance.shape[-2:] != targets.shape[-1:] * 2:
            shapes = f"{tuple(covariance.shape)} and {tuple(targets.shape)}"
            raise ValueError(f"covariance and targets must have shapes ... × n × n and ... × n, got {shapes}.")
        if noise is not None and noise.shape[-1:] != targets.shape[-1:]:
            raise ValueError(f"noise must have shape ... × {targets.shape[-1]}, got {tuple(noise.shape)}.")
        require_policy(policy)
        require_budget(memory_budget=memory_budget)
        targets = targets.detach().to(covariance.dtype)
        targets = targets if observed is None else targets.where(observed, 0.0)
        require_finite(targets=targets)
        self._covariance, self._targets, self._observed, self._cross = covariance, targets, observed, cross
        self._policy = Mixed() if policy is None else policy
        self._memory_budget, self._dense_root = memory_budget, dense_root
        self._noise = None if noise is None else noise.detach().to(targets)
        self._subset: Subset | None = None
        self._actions, self._residual = 0, targets
        self._subspace: Subspace | None = None
        self._blocks: Iterator[Actions] = iter(())
        self._pending: Actions | None = None
        self._final: Report | None = None

    @cached_property
    @ordinary_tensors()
    def progress(self) -> AnyBelief:
        """The work so far, in whichever form predicts faster. It carries no gradients. Each run replaces it."""
        return Belief.from_root(self._targets.new_zeros(self._targets.shape[-1], 0).double(), self._targets)

    @property
    def belief(self) -> Belief:
        """The work so far."""
        return self.progress.plain() if isinstance(self.progress, FactoredBelief) else self.progress

    @property
    def subspace(self) -> Subspace | None:
        """The state of the iteration. None before it starts, and after a direct solve."""
        return self._subspace

    @ordinary_tensors()
    def run(
        self, max_iterations: int | None = None, time_budget: float | None = None, tolerance: float | None = None
    ) -> Report:
        """Start the solve, or go on with it, until a limit is met.

        Args:
            max_iterations: The most actions in all, those of earlier runs included. From n up the solve is direct and
                exact. With neither this nor a time it is `DEFAULT_ITERATIONS`, or all of a finite policy. If
                the default policy's mean is then worse than the prior's, it takes up to as many again to mend that.
            time_budget: Seconds for this run. It takes at most twice this, or its set-up and one action if longer.
            tolerance: Stop once the relative residual is this small. The variance may still be far from exact. The
                default policy then takes plain CG steps from the start.

        Returns:
            How the solve ended.

        Raises:
            NotPSDError: If the covariance is not positive definite, even allowing for rounding.
        """
        require_budget(max_iterations, time_budget=time_budget, tolerance=tolerance)
        with OneThread(self._covariance.shape.numel()), nullcontext() if time_budget is None else compiled.no_loading():
            report = self._final or self._run(max_iterations, time_budget, tolerance)
            if report.residual > 1 and self._subspace is not None:  # worse than the prior, whose residual is y
                self._require_positive_signal(self._subspace)
                if max_iterations is None and time_budget is None and isinstance(self._policy, Mixed):
                    return self._catch_up_with_prior(self._subspace)
            return report

    def _require_positive_signal(self, subspace: Subspace) -> None:
        """A valid solve can overshoot for a while. One whose weights v have vᵀKv < 0 has found a flaw in the kernel."""
        weights = subspace.belief().weights.double()
        signal = subspace.targets - subspace.residual - subspace.noise * weights
        overshoots = subspace.residual.norm(dim=-1) > subspace.targets.norm(dim=-1)
        if (overshoots & (torch.linalg.vecdot(weights, signal) < 0)).any():
            raise NotPSDError(
                "The solve ended worse than the prior, because the kernel is not positive semidefinite as it is "
                "computed. Check the kernel, or compute it in float64."
            )

    def _catch_up_with_prior(self, subspace: Subspace) -> Report:
        targets = self._targets
        fitting = default_limit(targets.shape[-1], targets.element_size(), self._memory_budget, timed=True)
        self._iterate(subspace, min(2 * DEFAULT_ITERATIONS, fitting), None, tolerance=1.0)
        self._publish(subspace.belief(), subspace.size, subspace.residual)
        return self._report("max_iterations")

    def _run(self, max_iterations: int | None, time_budget: float | None, tolerance: float | None) -> Report:
        """Solve directly, on a subset of the data, or by the policy's actions, as the budget allows."""
        targets, timed = self._targets, time_budget is not None and time_budget < math.inf
        n, deadline = targets.shape[-1], Deadline(time_budget, targets.device) if timed else None
        own_actions = max_iterations is None and self._policy.finite
        limit = max_iterations
        if limit is None:
            limit = default_limit(n, targets.element_size(), self._memory_budget, time_budget is not None)
        if n and (limit == 0 or (deadline is not None and deadline.expired())):
            return self._report("time_budget" if limit else "max_iterations")
        may_be_exact = limit >= n and tolerance is None and not own_actions
        if n == 0 or (may_be_exact and (not timed or n <= _TIMED_DIRECT)):
            return self._solve_exactly()
        pace = Pace(deadline, self._covariance, self._members(), self._dense_root) if deadline else None
        if pace is not None and may_be_exact and pace.direct_seconds() <= pace.deadline.remaining():
            return self._solve_exactly()
        outgrown = self._subset is not None and self._subset.size >= limit  # a subspace could not hold its actions
        if pace and self._subspace is None and tolerance is None and (outgrown or self._prefers_subset(pace, limit)):
            # A subset keeps no vectors of length n, so the default limit, which is for those, need not hold it back.
            free = max_iterations is None and not self._dense_root
            return self._run_on_subset(pace, min(n, max(limit, _LARGEST_SUBSET) if free else limit))
        if outgrown:
            return self._report("max_iterations")
        subspace = self._start(pace)
        subspace.has_tolerance = tolerance is not None
        if type(self._policy) is CG and tolerance is None and not subspace.size:
            subspace.start_compiled_cg(min(limit, n), timed)
        stuck = subspace.size >= n  # then the exact solve is the one step that is left to take
        reason = self._iterate(subspace, math.inf if own_actions else min(limit, n), pace, tolerance)
        if reason == "max_iterations" and limit >= n:  # some actions may have been wasted
            if pace is None or stuck or n <= _TIMED_DIRECT or pace.direct_seconds() <= pace.deadline.remaining():
                return self._solve_exactly()
            reason = "time_budget"
        if subspace.size > self._actions:
            self._publish(subspace.belief(), subspace.size, subspace.residual)
        return self._report(reason)

    def _prefers_subset(self, pace: Pace, limit: int) -> bool:
        """Return whether the default policy should give way to single observations for the time that is left."""
        if not isinstance(self._policy, Mixed) or not has_cheap_entries(self._covariance):
            return False
        passes = _FEWEST_STORED_PASSES if fits_in(self._covariance, self._memory_budget) else _FEWEST_TILED_PASSES
        return pace.deadline.remaining() < pace.pass_seconds * (passes if limit >= _SMALL_SUBSET else 2)

    def _run_on_subset(self, pace: Pace, limit: int) -> Report:
        """Grow the exact GP of a subset of the data, at most doubling it at each step, while there is time."""
        subset = self._subset = self._subset or Subset(self._covariance, self._targets, self._observed)
        while (size := subset.size) < limit:
            most = min(max(_TIMED_BLOCK, size), limit - size)
            count = pace.affordable("subset", most, size, partial(pace.subset_seconds, size=size))
            if size > self._actions and count < min(most, size // 8 + 1):  # so small a step is mostly overhead
                break
            count = max(count, min(most, _FEWEST_OBSERVATIONS))
            with pace.step("subset", pace.subset_seconds(count, size)):
                subset.extend(count)
        belief = subset.belief()
        self._publish(belief, subset.size, subset.sampled_residual(belief.weights))
        if subset.size == self._targets.shape[-1]:
            self._final = self._report("converged")
        return self._final or self._report("max_iterations" if subset.size >= limit else "time_budget")

    def _start(self, pace: Pace | None) -> Subspace:
        """Return the subspace, over the stored covariance if that is quicker and there is time to store it."""
        covariance = self._covariance
        in_time = pace is None or 2 * pace.storing_seconds() <= pace.deadline.remaining()
        if in_time and not isinstance(covariance, Tensor) and not is_compact(covariance):
            self._covariance = stored_if_small(covariance, self._memory_budget)
            if pace is not None and self._covariance is not covariance:
                pace.measure(self._covariance)
        if self._subspace is None:
            self._subspace = Subspace(self._covariance, self._targets, self._observed, self._cross, self._noise)
            self._blocks = self._policy.actions(self._subspace)
            if self._subset is not None:  # taking its actions again keeps the variance from rising
                self._pending, self._subset = self._subset.actions(), None
        self._subspace.covariance, self._subspace.timed = self._covariance, pace is not None
        return self._subspace

    def _iterate(self, subspace: Subspace, limit: float, pace: Pace | None, tolerance: float | None) -> Reason:
        """Add the policy's blocks to the subspace until a limit is met, and return which."""
        widest, first = math.inf if pace is None and tolerance is None else _TIMED_BLOCK, subspace.size
        if tolerance is None and limit < math.inf:
            subspace.reserve(int(limit if pace is None else min(limit, DEFAULT_ITERATIONS)))
        while True:
            if tolerance is not None and relative_residual(subspace.residual, self._targets) <= tolerance:
                return "converged"
            if subspace.size >= limit:
                return "max_iterations"
            room = min(widest, limit - subspace.size)
            block = self._next_block(subspace, room, limit < math.inf, pace)
            if block is None:
                return "policy"
            if pace is None:
                subspace.extend(block)
            elif not block or not self._extend_in_time(subspace, block, pace, int(room), subspace.size == first):
                return "time_budget"
            if not subspace.useful.any() and subspace.exhausted():
                return "converged"

    def _extend_in_time(self, subspace: Subspace, block: Actions, pace: Pace, room: int, must: bool) -> bool:
        """Take as much of a block as there is time for, and return whether that was any.

        Each run `must` take one action. If the default policy's next is too dear, up to `room` single observations
        stand in for it.
        """
        size = subspace.size

        def affordable(block: Actions) -> int:
            return pace.affordable(
                type(block).__name__, len(block), size, lambda count: pace.block_seconds(block.split(count)[0], size)
            )

        count = affordable(block)
        cheaper = must and not count and isinstance(self._policy, Mixed)
        count = max(count, int(must and not cheaper))
        if count < len(block):
            block, rest = block.split(count)
            self._pending = rest if self._pending is None else appended([rest], self._pending)[0]
        if cheaper:
            units = SparseActions.unit_vectors(spread_order(self._targets, size, size + room), self._targets)
            block = units.split(max(1, affordable(units)))[0]
        if block:
            with pace.step(type(block).__name__, pace.block_seconds(block, size)):
                subspace.extend(block)
        return bool(block)

    def _next_block(self, subspace: Subspace, most: float, go_on: bool, pace: Pace | None) -> Actions | None:
        """Return at most so many of the policy's next actions. Once it has none, pivots if `go_on` and else None.

        The block is empty if the time ran out while the policy was setting up.
        """
        block, self._pending = self._pending, None
        while not block:
            if block is not None and pace is not None and pace.deadline.expired():
                return block
            block = next(self._blocks, None)
            if block is None and not go_on:
                return None
            if block is None:
                self._blocks = PivotedCholesky().actions(subspace)
        if len(block) > most:
            block, self._pending = block.split(int(most))
        return block

    def _solve_exactly(self) -> Report:
        """Solve exactly, by one Cholesky factorisation, and drop the state of the iteration."""
        covariance = stored(self._covariance)
        belief = exact_belief(covariance, self._targets, self._observed)
        residual = self._targets - (belief.weights.unsqueeze(-2) @ covariance).squeeze(-2)
        self._publish(belief, residual.shape[-1], residual if self._observed is None else residual * self._observed)
        self._subspace, self._subset, self._blocks, self._pending = None, None, iter(()), None
        self._final = self._report("converged")
        return self._final

    def _publish(self, belief: AnyBelief, actions: int, residual: Tensor) -> None:
        self.progress, self._actions, self._residual = belief, actions, residual

    def _report(self, reason: Reason) -> Report:
        return Report(self._actions, relative_residual(self._residual, self._targets), reason)

    def _members(self) -> int:
        return torch.broadcast_shapes(self._covariance.shape[:-2], self._targets.shape[:-1]).numel()


def relative_residual(residual: Tensor, targets: Tensor) -> float:
    """Return the largest ‖residual‖ / ‖targets‖ in a batch. Zero targets with no residual count as zero.

    Args:
        residual: `... × n`, y − K̂Cy, or any vector whose norm estimates that one's.
        targets: `... × n`, y, less the prior mean.
    """
    ratio = torch.linalg.vector_norm(residual, dim=-1) / torch.linalg.vector_norm(targets, dim=-1)
    return float(ratio.nan_to_num(0.0).max())


def warn_if_worse_than_prior(report: Report, policy: Policy | None) -> None:
    """Warn if a budget stopped the default policy while its mean fitted the data worse than the prior's.

    The mean is left as it is, since the variance and every error bound are those of that mean. A policy that the user
    chose is not judged: CG, for one, overshoots by design.
    """
    if policy is None and report.residual > 1:
        warnings.warn(
            "The budget ended the solve with a mean that fits the training data worse than the prior's does. Raise the "
            "budget, or check the noise and the lengthscales. The variance is still valid.",
            RuntimeWarning,
            stacklevel=3,
        )


def require_policy(policy: object) -> None:
    """Check a `policy` argument.

    Args:
        policy: An instance of `Policy`, or None for the default.

    Raises:
        TypeError: If it is anything else, such as a policy's class or its name.
    """
    if not (policy is None or isinstance(policy, Policy)):
        raise TypeError(f"policy must be an instance of a class in gpytorch_compaware.policies, got {policy!r}.")
