"""The prediction strategy: what an ExactGP keeps between predictions, in the form that GPyTorch expects."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from gpytorch import settings
from gpytorch.likelihoods import Likelihood
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpytorch_compaware import compiled
from gpytorch_compaware.models.forward import ForwardKernel
from gpytorch_compaware.models.noise import read_noise, sees_prior
from gpytorch_compaware.models.observations import Cross, Observations
from gpytorch_compaware.models.prior import Prior, Promoted
from gpytorch_compaware.models.snapshot import Fingerprint, Snapshot, is_stock_likelihood
from gpytorch_compaware.models.solutions import Plan, Solution, solve
from gpytorch_compaware.operators import TiledKernelOperator
from gpytorch_compaware.operators.evaluator import BoundKernel
from gpytorch_compaware.utils.modes import ordinary_tensors

_LAYOUT = 3
"""Numbers the form of a strategy's contents. One from a pickle with another number, or none, is made anew."""


class ComputationAwareStrategy:
    """Stands where GPyTorch's `DefaultPredictionStrategy` does, with the same public names, and holds the `Solution`.

    Args:
        train_inputs: One `... × p × d` tensor for each argument of `forward`.
        prior: The prior at those.
        train_labels: `... × p`, or `... × p × tasks`.
        likelihood: Gives the noise.
        promoted: What the prior computes in float64 for a model of lower precision.

    Attributes:
        observations: The linear system.
        plan: What the next solve follows. The model keeps it current.
        snapshot: The state of the model that this strategy belongs to.
        fingerprint: What that model computed.
        promoted_for_exactness: Whether only its plan's aim at the exact GP asks for float64.
        set_up: The seconds spent on making this strategy, which its first solve counts against the time budget.
        exact: The strategy of the exact GP, once `uncertainty` has needed it.
        attached: A differentiable form of the solution, which serves the next prediction alone.
    """

    plan: Plan
    snapshot: Snapshot
    fingerprint: Fingerprint
    promoted_for_exactness = False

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
        self.observations = replace(self.observations_under(prior, likelihood), features=prior.low_rank)
        self._noise = None if is_stock_likelihood(likelihood) else self._noise_under(likelihood)
        self.set_up, self._layout = 0.0, _LAYOUT
        self.exact: ComputationAwareStrategy | None = None
        self._memoize_cache: dict[str, Solution] = {}
        self.attached: Solution | None = None

    @classmethod
    def can_be_checked(cls, strategy: object) -> bool:
        """Return whether a model's `prediction_strategy` is one of these, and not GPyTorch's or an older pickle's."""
        return getattr(strategy, "_layout", None) == _LAYOUT

    @property
    def lik_train_train_covar(self) -> LinearOperator:
        """K̂, `... × n × n`."""
        return self.observations.covariance()

    @property
    def mean_cache(self) -> Tensor:
        """The belief's weights, `... × n`. Neighbours have none, so these are from the same plan without them."""
        return self.global_solution().belief.weights

    @property
    def covar_cache(self) -> Tensor:
        """The belief's root, `... × n × i`, likewise."""
        return self.global_solution().belief.root

    @cached_property
    @ordinary_tensors()
    def frozen_kernel(self) -> BoundKernel | None:
        """The solve's own copy of the kernel, without gradients, if the prior is one plain call of a kernel."""
        prior = self.observations.prior
        if not isinstance(prior, TiledKernelOperator) or isinstance(prior.evaluator.kernel, ForwardKernel):
            return None
        return None if prior.evaluator.options else prior.evaluator.bind(prior.x1)

    def observations_under(self, prior: Prior, likelihood: Likelihood) -> Observations:
        """Return the linear system of the training data under a prior at them, with any graph that it has."""
        return Observations.of(prior.working(), self.train_labels, likelihood, self.train_inputs)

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
    def global_solution(self) -> Solution:
        """Return the solution of the current plan without neighbours, whose mean is smooth and has weights."""
        if not self.solution().report.neighbours:
            return self.solution()
        key, plan = f"{_nan_policy()}, without neighbours", replace(self.plan, neighbours=0)
        if key not in self._memoize_cache or self._memoize_cache[key].plan != plan:
            self._memoize_cache[key] = solve(plan, self.observations, seconds=plan.time_budget).finished()
        return self._memoize_cache[key]

    @ordinary_tensors()
    def solve(self, time_budget: float | None, cross: Cross | None = None) -> Solution:
        """Work on the plan for at most so many seconds, and keep the result."""
        key, spent, self.set_up = _nan_policy(), self.set_up, 0.0
        if key == "fill":
            warnings.warn("Observation NaN policy 'fill' gives each batch member its own solve.", RuntimeWarning, 2)
        solutions = self._memoize_cache
        solutions[key] = solve(self.plan, self.observations, solutions.get(key), time_budget, spent, cross)
        return solutions[key]

    @ordinary_tensors()
    def inherit(self, parent: "ComputationAwareStrategy") -> None:
        """Keep the work that a strategy for the first observations has done under the same prior."""
        solution = parent.solution()
        with compiled.no_loading():  # loading would take a hundred times as long as the new rows do
            extended = solution.extend(self.plan, self.observations)
        if extended:
            self._memoize_cache[_nan_policy()] = extended

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: Any, test_train_covar: Any
    ) -> tuple[Tensor, LinearOperator]:
        """Return `Solution.predict`. The name is GPyTorch's: the result is the exact GP's only if the solve is."""
        solution, self.attached = self.attached or self.solution(), None
        dtype = None if self.promoted == "nothing" else self.train_labels.dtype
        return solution.predict(test_mean, test_test_covar, test_train_covar, dtype)

    def get_fantasy_strategy(
        self, inputs: Sequence[Tensor], targets: Tensor, full_inputs: Sequence[Tensor], *_: Any, **__: Any
    ) -> Sequence[Tensor]:
        """Return the inputs of a fantasy, from which `ComputationAwareMixin.get_fantasy_model` makes its strategy.

        They lack any batch axis that only the targets have, so fantasies at shared inputs share one root.
        """
        return full_inputs

    @cached_property
    def _prior_variance(self) -> Tensor:
        return self.observations.prior.diagonal(dim1=-2, dim2=-1)

    @ordinary_tensors()
    def _noise_under(self, likelihood: Likelihood) -> Tensor:
        """Return the noise's variances and its row sums."""
        seen = self._prior_variance if sees_prior(likelihood) else None
        _, noise = read_noise(likelihood, self.train_prior_dist, seen, self.train_inputs)
        variance = noise.diagonal(dim1=-2, dim2=-1)
        return torch.stack([variance, (noise @ torch.ones_like(variance).unsqueeze(-1)).squeeze(-1)])

    def __deepcopy__(self, memo: dict[int, Any]) -> None:
        return None

    def __getstate__(self) -> dict[str, Any]:
        """A pickle keeps the beliefs and drops the solvers, which hold the kernel matrix."""
        solutions = {key: known.finished() for key, known in self._memoize_cache.items()}
        return {**self.__dict__, "_memoize_cache": solutions, "attached": None}


def _nan_policy() -> str:
    return settings.observation_nan_policy.value()
