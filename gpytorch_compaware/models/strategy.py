"""The prediction strategy: the solve that an ExactGP keeps between predictions.

A `Plan` is solved by the first of three routes that applies, and the result is a `Solution`.

| Route | For | Belief |
|---|---|---|
| among features | an exact solve with an SGPR, RFF or SKI kernel | `FeatureBelief` |
| with neighbours | large data with a local kernel, or a stated `neighbours` | a global one and a `NeighbourBelief` |
| by a `Solver` | all else | `FactoredBelief` |
"""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from gpytorch import settings
from gpytorch.likelihoods import Likelihood
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from gpytorch_compaware.budget import DEFAULT_ITERATIONS, DEFAULT_MEMORY, Reason, Report, default_limit
from gpytorch_compaware.models import neighbour_route
from gpytorch_compaware.models.forward import ForwardKernel
from gpytorch_compaware.models.observations import Observations, observation_noise
from gpytorch_compaware.models.prediction import predict
from gpytorch_compaware.models.prior import Prior, Promoted
from gpytorch_compaware.models.snapshot import Fingerprint, Snapshot, is_stock_likelihood
from gpytorch_compaware.neighbours import selection
from gpytorch_compaware.neighbours.conditional import NeighbourBelief
from gpytorch_compaware.operators import Covariance, TiledKernelOperator
from gpytorch_compaware.operators.evaluator import BoundKernel
from gpytorch_compaware.operators.low_rank import LowRank
from gpytorch_compaware.policies import Policy
from gpytorch_compaware.solver import Solver, relative_residual
from gpytorch_compaware.solver.pacing import algebra_seconds
from gpytorch_compaware.subspace import AnyBelief
from gpytorch_compaware.subspace.direct import differentiable_belief, extend_belief
from gpytorch_compaware.subspace.features import FIRST_BLOCK, FeatureBelief
from gpytorch_compaware.utils.modes import ordinary_tensors


@dataclass(frozen=True)
class Plan:
    """A model's settings for a solve. They are the attributes of `ComputationAwareMixin` of the same names."""

    max_iterations: int | None
    time_budget: float | None
    memory_budget: float
    policy: Policy | None
    neighbours: int | None = None

    def is_stated(self) -> bool:
        """Return whether the user has said which global actions to take, how many, or for how long."""
        return self.max_iterations is not None or self.time_budget is not None or self.policy is not None

    def is_exact(self, size: int, features: bool = False) -> bool:
        """Return whether the plan aims at the exact GP. A time budget may still stop it short.

        Args:
            size: n, the number of scalar observations.
            features: Whether the kernel has a low-rank form, for which the default plan is exact at any size.
        """
        if self.max_iterations is not None:
            return self.max_iterations >= size
        if self.policy is None:
            return features or size <= DEFAULT_ITERATIONS
        return size <= DEFAULT_ITERATIONS and not self.policy.finite

    def wants_neighbours(self, size: int) -> bool:
        """Return whether test points are to have actions on their neighbours, if the model allows that.

        Args:
            size: n, the number of scalar observations. Unless the plan states a number of neighbours, n must be large,
                and the plan must state no budget or policy.
        """
        if self.neighbours == 0 or size == 0 or self.is_exact(size):
            return False
        return self.neighbours is not None or (not self.is_stated() and size > selection.LEAST_SIZE)


@dataclass(frozen=True, eq=False)
class Solution:
    """A belief, the plan that led to it, and the solver that can take it further, if there still is one.

    If test points also have actions on their neighbours, `local` adds those to the belief.
    """

    plan: Plan
    belief: AnyBelief | FeatureBelief
    report: Report
    solver: Solver | None = None
    local: NeighbourBelief | None = None

    def leads_to(self, plan: Plan) -> bool:
        """Return whether going on from this solution gives the same result as starting afresh.

        Args:
            plan: The new settings. They need the same policy object, and room for the actions already taken.
        """
        if plan.policy is not self.plan.policy or (plan.time_budget is None and self.plan.time_budget is not None):
            return False  # a deadline may have chosen cheaper actions
        if plan.max_iterations is None:
            return self.plan.max_iterations is None
        return plan.max_iterations >= self.report.actions


class ComputationAwareStrategy:
    """Stands where GPyTorch's `DefaultPredictionStrategy` does, with the same public names.

    Args:
        train_inputs: One `... × p × d` tensor for each argument of `forward`.
        prior: The prior at those.
        train_labels: `... × p`, or `... × p × tasks`.
        likelihood: Gives the noise.
        promoted: What the prior computes in float64 for a model of lower precision.

    Attributes:
        observations: The linear system.
        low_rank: The features of its kernel, if that has some.
        plan: What the next solve follows. The model keeps it current.
        snapshot: The state of the model that this strategy belongs to.
        fingerprint: What that model computed.
        set_up: The seconds spent on making this strategy, which its first solve counts against the time budget.
        exact: The strategy of the exact GP, once `uncertainty` has needed it.
    """

    plan: Plan
    snapshot: Snapshot
    fingerprint: Fingerprint

    def __init__(
        self,
        train_inputs: Sequence[Tensor],
        prior: Prior,
        train_labels: Tensor,
        likelihood: Likelihood,
        promoted: Promoted,
    ) -> None:
        self.train_inputs, self.train_prior_dist = list(train_inputs), prior.distribution
        self.train_labels, self.likelihood, self.promoted = train_labels, likelihood, promoted
        self.train_shape = prior.distribution.event_shape
        self.num_train = self.train_shape.numel()
        self.observations = Observations.of(prior.working(), train_labels, likelihood, self.train_inputs)
        self.low_rank = prior.low_rank
        self._noise = None if is_stock_likelihood(likelihood) else self._noise_under(likelihood)
        self.set_up = 0.0
        self.exact: ComputationAwareStrategy | None = None
        self._memoize_cache: dict[str, Solution] = {}
        self._attached: Solution | None = None

    @property
    def lik_train_train_covar(self) -> LinearOperator:
        """K̂, `... × n × n`."""
        return self.observations.covariance()

    @property
    def mean_cache(self) -> Tensor:
        """The belief's weights, `... × n`. Neighbours have none, so these are from the same plan without them."""
        return self._global_belief().weights

    @property
    def covar_cache(self) -> Tensor:
        """The belief's root, `... × n × i`, likewise."""
        return self._global_belief().root

    @cached_property
    @ordinary_tensors()
    def frozen_kernel(self) -> BoundKernel | None:
        """The solve's own copy of the kernel, without gradients, if the prior is one plain call of a kernel."""
        prior = self.observations.prior
        if not isinstance(prior, TiledKernelOperator) or isinstance(prior.evaluator.kernel, ForwardKernel):
            return None
        return None if prior.evaluator.options else prior.evaluator.bind(prior.x1)

    def batch_shape_with(self, test_batch: torch.Size) -> torch.Size:
        """Return the batch shape of a prediction. The targets and the noise may have axes that the prior lacks.

        Args:
            test_batch: The batch shape of the prior at the test points.
        """
        own = (self.observations.centred.shape[:-1], self.observations.noise.batch_shape)
        return torch.broadcast_shapes(test_batch, *own) if any(own) else test_batch

    def has_same_noise(self, likelihood: Likelihood) -> bool:
        """Return whether a likelihood with the user's own code in it still adds the noise that was solved for.

        Args:
            likelihood: The model's, as it is now. A stock one always passes, since the `Snapshot` watches it.
        """
        return self._noise is None or torch.equal(self._noise_under(likelihood), self._noise)

    def is_solved(self) -> bool:
        """Return whether there is a solution for the current plan and NaN policy."""
        known = self._memoize_cache.get(_nan_policy())
        return known is not None and known.plan == self.plan

    def solution(self) -> Solution:
        """Return the solution for the current plan and NaN policy, solving if there is none."""
        return self._memoize_cache[_nan_policy()] if self.is_solved() else self.solve(self.plan.time_budget)

    @ordinary_tensors()
    def solve(self, time_budget: float | None, cross: Callable[[Any], Tensor] | None = None) -> Solution:
        """Work on the plan, going on from earlier work where that gives the same result.

        Args:
            time_budget: The most seconds, or None.
            cross: Maps a list of other inputs to their covariance with the data, for the `InducingPoints` policy.
        """
        if _nan_policy() == "fill":
            warnings.warn("Observation NaN policy 'fill' gives each batch member its own solve.", RuntimeWarning, 2)
        # If setting up took all the time, as copying a million points can, a few actions still beat the prior.
        set_up, self.set_up = self.set_up, 0.0
        seconds = None if time_budget is None else max(time_budget / 4, time_budget - set_up)
        plan, known, targets = self.plan, self._memoize_cache.get(_nan_policy()), self.observations.targets()
        # Evaluating the features has cost about as much as solving among them, and any other action costs as much.
        if seconds != 0 and (in_features := self._solve_in_features(seconds and max(seconds, 2 * set_up))):
            return self._keep(in_features)
        solver_for = partial(self.observations.solver, cross=cross, memory_budget=plan.memory_budget)
        if plan.wants_neighbours(self.num_train) and neighbour_route.can_solve(plan, self.observations):
            belief, local, report = neighbour_route.solve(plan, self.observations, solver_for)
            return self._keep(Solution(plan, belief, report, local=local))
        solver = (known.solver if known is not None and known.leads_to(plan) else None) or solver_for(plan.policy)
        report = solver.run(plan.max_iterations, seconds)
        belief = solver.progress
        if not targets.isfinite().all():  # the policy "ignore" lets NaN spread to the mean
            belief = replace(belief, weights=belief.weights + 0 * targets.sum(-1, keepdim=True))
        return self._keep(Solution(plan, belief, report, solver))

    @ordinary_tensors()
    def report(self) -> Report:
        """Return how the solve ended. Where the residual takes a product with K̂ of its own, it waits until now."""
        solution, data = self.solution(), self.observations
        if not math.isnan(solution.report.residual):
            return solution.report
        targets, observed = data.targets(), data.observed()
        residual = targets - (data.covariance() @ solution.belief.weights.unsqueeze(-1)).squeeze(-1)
        residual = residual if observed is None else residual * observed
        return replace(solution.report, residual=relative_residual(residual, targets))

    def attach(self, prior: Prior | None, likelihood: Likelihood) -> None:
        """Let the next prediction have gradients to all that a freshly evaluated prior, the noise and targets carry.

        Args:
            prior: The prior at the data, with its graph. None lets the next prediction use the cached belief.
            likelihood: The model's.
        """
        self._attached = None
        if prior is not None:
            solution = self.solution()
            belief, local = solution.belief, solution.local
            with ordinary_tensors():
                covariance = self.lik_train_train_covar
                root = belief.root_with_weights(covariance) if isinstance(belief, FeatureBelief) else belief.root
            data = Observations.of(prior.working(), self.train_labels, likelihood, self.train_inputs)
            attached = differentiable_belief(root, data.covariance(), data.targets())
            local = local and neighbour_route.differentiable(local, attached, data)
            self._attached = replace(solution, belief=attached, local=local)

    def predicts_from_features(self) -> bool:
        """Return whether the next prediction wants the test points' features in place of their covariance with data."""
        return self._attached is None and isinstance(self.solution().belief, FeatureBelief)

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: Covariance, test_train_covar: Covariance | LowRank
    ) -> tuple[Tensor, LinearOperator]:
        """Return the `... × m` posterior mean and the `... × m × m` combined covariance, solving first if need be.

        The name is GPyTorch's. The result is the exact GP's only if the solve is.

        Args:
            test_mean: `... × m`, the prior mean at the test points.
            test_test_covar: `... × m × m`, their prior covariance.
            test_train_covar: `... × m × n`, their prior covariance with the observations, or their features if
                `predicts_from_features`.
        """
        solution, self._attached = self._attached or self.solution(), None
        belief: Any = solution.belief
        if solution.local is not None:
            assert isinstance(test_train_covar, TiledKernelOperator)
            return neighbour_route.predict(belief, solution.local, test_mean, test_train_covar)
        dtype = None if self.promoted == "nothing" else self.train_labels.dtype
        return predict(belief, test_mean, test_test_covar, test_train_covar, dtype)

    def get_fantasy_strategy(
        self, inputs: Sequence[Tensor], targets: Tensor, full_inputs: Sequence[Tensor], *_: Any, **__: Any
    ) -> Sequence[Tensor]:
        """Return the inputs of a fantasy, from which `ComputationAwareMixin.get_fantasy_model` makes its strategy.

        They lack any batch axis that only the targets have, so fantasies at shared inputs share one root.

        Args:
            inputs: The new inputs. Unused: the signature is the one that GPyTorch calls.
            targets: The new targets, likewise unused.
            full_inputs: The training inputs followed by the new ones, which are returned as they are.
        """
        return full_inputs

    @ordinary_tensors()
    def inherit(self, parent: "ComputationAwareStrategy") -> None:
        """Keep the work done on the first observations, and add one action for each of the others.

        Args:
            parent: The strategy for those first observations, under the same prior. Nothing is kept if solving again
                is quicker, as it is among features.
        """
        solution, data = parent.solution(), self.observations
        root_bytes = 8 * self.num_train * (solution.report.actions - solution.report.neighbours)
        timed_subset = self.plan.time_budget is not None and root_bytes > 2 * max(
            self.plan.memory_budget, DEFAULT_MEMORY
        )
        if not timed_subset and not isinstance(solution.belief, FeatureBelief):  # those are quicker to solve again
            belief = extend_belief(solution.belief.root, data.covariance(), data.targets(), data.observed())
            actions = solution.report.actions + self.num_train - parent.num_train
            local = solution.local and neighbour_route.extended(solution.local, belief, data)
            report = replace(solution.report, actions=actions, residual=math.nan)
            self._keep(Solution(self.plan, belief, report, local=local))

    def _global_belief(self) -> AnyBelief | FeatureBelief:
        if self.solution().local is None:
            return self.solution().belief
        key, twin = f"{_nan_policy()}, without neighbours", copy.copy(self)
        twin.plan = replace(self.plan, neighbours=0)
        if key not in self._memoize_cache or self._memoize_cache[key].plan != twin.plan:
            self._memoize_cache[key] = replace(twin.solution(), solver=None)
        return self._memoize_cache[key].belief

    @ordinary_tensors()
    def _noise_under(self, likelihood: Likelihood) -> Tensor:
        """Return the noise's variances and its row sums."""
        noise = observation_noise(likelihood, self.train_prior_dist, self.train_inputs).lazy_covariance_matrix
        variance = noise.diagonal(dim1=-2, dim2=-1)
        return torch.stack([variance, (noise @ torch.ones_like(variance).unsqueeze(-1)).squeeze(-1)])

    def _solve_in_features(self, seconds: float | None) -> Solution | None:
        """Solve among the kernel's features, if it has some, the plan is for the exact GP, and that is the quicker."""
        features, plan, data, size = self.low_rank, self.plan, self.observations, self.num_train
        if features is None or not plan.is_exact(size, True) or not isinstance(data.noise, DiagLinearOperator):
            return None
        to_rounding, rank = plan.is_exact(size), features.rank
        most = size if to_rounding else default_limit(size, data.centred.element_size(), plan.memory_budget)
        if (to_rounding or features.inner is None) and rank > min(most, size - 1):
            return None
        if features.values.dtype != torch.float64:
            return None
        in_time = min(most, rank) if seconds is None else self._rank_in_time(features, min(most, rank), seconds)
        if in_time < rank and features.inner is None:
            return None
        noise, observed = data.noise.diagonal(), data.observed()
        precision = 1 / (noise if features.diagonal is None else noise + features.diagonal)
        precision = precision if observed is None else precision * observed
        belief = FeatureBelief.solve(features, precision, data.targets(), in_time, to_rounding)
        reason: Reason = "converged" if belief.converged else "time_budget" if in_time < most else "max_iterations"
        return Solution(plan, belief, Report(belief.mixing.shape[-1], math.nan, reason))

    def _rank_in_time(self, features: LowRank, rank: int, seconds: float) -> int:
        """Return how many directions among the features there is time for. A continued solve gets more than it had."""
        known = self._memoize_cache.get(_nan_policy())
        least = max(FIRST_BLOCK, 0 if known is None else known.report.actions * 4 // 3)
        affordable = rank
        while affordable > least and algebra_seconds(FeatureBelief.flops(features, affordable)) > seconds:
            affordable = affordable * 3 // 4
        return min(rank, max(least, affordable))

    def _keep(self, solution: Solution) -> Solution:
        self._memoize_cache[_nan_policy()] = solution
        return solution

    def __deepcopy__(self, memo: dict[int, Any]) -> None:
        return None

    def __getstate__(self) -> dict[str, Any]:
        """A pickle keeps the beliefs and drops the solvers, which hold the kernel matrix."""
        solutions = {key: replace(known, solver=None) for key, known in self._memoize_cache.items()}
        return {**self.__dict__, "_memoize_cache": solutions, "_attached": None}


def _nan_policy() -> str:
    return settings.observation_nan_policy.value()
