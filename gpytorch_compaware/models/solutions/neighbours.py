"""Actions that each test point takes on its own neighbours, after any global ones. The mean jumps where they change."""
# ruff: noqa: D102  (`Solution` documents the methods)

from dataclasses import dataclass, replace
from typing import Any

import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from linear_operator.operators import DenseLinearOperator, DiagLinearOperator, LinearOperator, ZeroLinearOperator
from torch import Tensor

from gpytorch_compaware.belief import Belief
from gpytorch_compaware.models.observations import Cross, Observations
from gpytorch_compaware.models.posterior_covariance import PosteriorCovariance
from gpytorch_compaware.models.prediction import prediction_blocks, shift_and_projection
from gpytorch_compaware.models.prior import Prior
from gpytorch_compaware.models.solutions.global_actions import GlobalSolution, extended_belief
from gpytorch_compaware.models.solutions.solution import Plan, Solution
from gpytorch_compaware.neighbours import selection
from gpytorch_compaware.neighbours.conditional import NeighbourBelief
from gpytorch_compaware.neighbours.deferred import DeferredCovariance, Once
from gpytorch_compaware.neighbours.joint import joint_covariance
from gpytorch_compaware.neighbours.metric import distance_scale, is_local
from gpytorch_compaware.neighbours.neighbourhoods import Neighbourhoods
from gpytorch_compaware.neighbours.prediction import condition_all
from gpytorch_compaware.operators import TiledKernelOperator, broadcast_matmul, rows
from gpytorch_compaware.policies.mixed import shuffled
from gpytorch_compaware.subspace import AnyBelief
from gpytorch_compaware.subspace.cholesky import entry_error, rounded_up, rounding, shrinkage
from gpytorch_compaware.subspace.direct import differentiable_belief

_PRODUCT_ROUNDING = 8.0
"""How much more the products with the global image round than one entry of the kernel does."""


@dataclass(frozen=True, eq=False)
class NeighbourSolution(Solution):
    """A global belief, and in `local` all that conditioning on neighbours adds to it."""

    belief: AnyBelief
    local: NeighbourBelief

    def blocks(self, joint: Prior) -> tuple[Any, Any]:
        if joint.frozen is None:
            return prediction_blocks(joint.covariance, self.data.size, lazy=True)
        prior = self.data.prior  # whose kernel is in the working precision already
        test = joint.covariance.x1[..., prior.x1.shape[-2] :, :].to(prior.x1.dtype)
        return None, TiledKernelOperator(test, prior.x1, *prior.hyperparameters, evaluator=prior.evaluator)

    def predict(self, mean: Tensor, own: Any, cross: Any, dtype: torch.dtype | None) -> tuple[Tensor, LinearOperator]:
        """Of the covariance only the diagonal is computed now."""
        local, x, dtype = self.local, cross.x1.double(), dtype or cross.dtype
        projection = x.new_zeros(*x.shape[:-1], local.tasks, 0)
        if local.image.shape[-1]:
            shift, projection = shift_and_projection(self.belief, cross, with_variance=True)
            mean, projection = mean + shift.squeeze(-1), projection.unflatten(-2, (-1, local.tasks))
        points, conditional = condition_all(local, x, projection)
        mean = (mean + conditional.shift.flatten(-2)).to(dtype)
        shape = (*mean.shape, mean.shape[-1])
        if settings.skip_posterior_variances.on():
            return mean, ZeroLinearOperator(*shape, dtype=dtype, device=mean.device)
        variance = conditional.variance.flatten(-2).expand(mean.shape)
        if not torch.jit.is_tracing() and mean.shape[-1] <= 1:
            return mean, DenseLinearOperator(rounded_up(variance.diag_embed(), dtype))
        matrix = Once(lambda: joint_covariance(local, x, points, projection, conditional).expand(shape))
        return mean, PosteriorCovariance(DeferredCovariance(variance, matrix=matrix), dtype)

    def extend(self, plan: Plan, data: Observations) -> Solution | None:
        """Neighbours are still sought among the old points, so no variance can rise."""
        if (extension := extended_belief(self, plan, data)) is None:
            return None
        (belief, report), (old, actions) = extension, self.local.image.shape[-2:]
        new_rows = rows(data.covariance(), torch.arange(old, data.size, device=data.centred.device)).double()
        overlap = broadcast_matmul(new_rows, belief.root[..., :actions])
        batch = torch.broadcast_shapes(self.local.image.shape[:-2], overlap.shape[:-2])
        kept = torch.cat([part.expand(*batch, -1, -1) for part in (self.local.image.double(), overlap)], -2)
        # The new columns of the root are the new unit vectors less their part along the old, times this corner.
        added = (new_rows.mT - kept @ overlap.mT) @ belief.root[..., old:, actions:]
        image = torch.cat([kept.expand(*added.shape[:-1], -1), added], -1).to(data.centred.dtype)
        return NeighbourSolution(plan, data, belief, report, self._on_top_of(belief, data, image))

    def differentiable(self, data: Observations) -> Solution:
        belief = differentiable_belief(self.belief.root, data.covariance(), data.targets())
        root = belief.root.to(data.centred.dtype)
        image = data.covariance() @ root if root.shape[-1] else root
        return NeighbourSolution(self.plan, data, belief, self.report, self._on_top_of(belief, data, image))

    def _on_top_of(self, belief: Belief, data: Observations, image: Tensor) -> NeighbourBelief:
        """Return the same neighbourhoods after other global actions."""
        targets = data.targets().double()
        coordinates = broadcast_matmul(targets.unsqueeze(-2), belief.root)
        residual = targets - broadcast_matmul(coordinates, image.double().mT).squeeze(-2)
        return _local(data, self.local.neighbourhoods, self.local.count, image, residual)


def solve(plan: Plan, data: Observations, cross: Cross | None) -> Solution | None:
    """Return the solution with neighbours, or None if the plan wants none or they do not suit the data.

    The arguments are those of `solving.solve`.

    Raises:
        ValueError: If the plan states a number of neighbours that cannot be used.
    """
    if not plan.wants_neighbours(data.size):
        return None
    if (reason := obstacle(data)) is not None:
        if plan.neighbours is None:
            return None
        raise ValueError(f"neighbours={plan.neighbours} cannot be used, since {reason}. Leave it as None.")
    local = alone(data, plan.neighbours or 0, tree=plan.time_budget is None)
    # Under a deadline neighbours stand alone, since the image of global actions takes time that no solver counts.
    policy, is_global = plan.policy, plan.time_budget is None
    if not plan.is_stated():
        count, policy = selection.choose(local)
        local, is_global = replace(local, count=plan.neighbours or count), policy is not None
    solver = data.solver(policy, cross, plan.memory_budget)
    report = solver.run(plan.max_iterations) if is_global else replace(solver.run(0), reason="policy")
    belief, subspace = solver.progress, solver.subspace
    if subspace is not None:
        image = subspace.images().mul_(shrinkage(subspace.targets.dtype)).mT.contiguous()
        local = _local(data, local.neighbourhoods, local.count, image, subspace.residual)
    elif report.actions:  # it has ended in the exact solve
        return GlobalSolution(plan, data, belief, report)
    count = min(local.count, sum(len(members) for members in local.neighbourhoods.members))
    report = replace(report, actions=report.actions + count * local.tasks, neighbours=count)
    return NeighbourSolution(plan, data, belief, report, local)


def obstacle(data: Observations) -> str | None:
    """Return why neighbours cannot be used, as a clause for an error, or None if they can."""
    prior = data.prior
    if not isinstance(prior, TiledKernelOperator) or prior.evaluator.options:
        return "the covariance is not one plain call of a kernel"
    if not isinstance(prior.evaluator.kernel, Kernel) or not is_local(prior.evaluator.kernel, prior.x1):
        return "the kernel is not made of RBF, Matérn, RQ or piecewise polynomial parts on the same inputs"
    if not isinstance(data.noise, DiagLinearOperator):
        return "the noise is correlated between observations"
    if not prior.x1.isfinite().all():
        return "the training inputs are not finite"
    observed = data.observed()
    return "no target is observed" if observed is not None and not observed.any() else None


def alone(data: Observations, count: int = 0, tree: bool = True) -> NeighbourBelief:
    """Return the belief of so many neighbours and no global actions, for data that have no `obstacle`."""
    prior, observed = data.prior, data.observed()
    features = prior.x1
    order = shuffled(features.shape[-2], features.device)
    if observed is not None:
        order = order[observed.reshape(-1, len(order), prior.shape[-1] // len(order)).any(2).any(0)[order]]
    scale = distance_scale(prior.evaluator.kernel, features)
    assert scale is not None
    return _local(data, Neighbourhoods.of(features, scale, order, tree), count)


def _local(
    data: Observations,
    neighbourhoods: Neighbourhoods,
    count: int,
    image: Tensor | None = None,
    residual: Tensor | None = None,
) -> NeighbourBelief:
    """Return the belief with neighbours on top of the global actions whose image and residual are given, if any."""
    prior, targets = data.prior, data.targets().double()
    features, size = prior.x1, targets.shape[-1]
    tasks = size // features.shape[-2]
    kernel = prior.evaluator.bind(features[..., :1, :].double(), [x.double().clone() for x in prior.hyperparameters])
    image = data.centred.new_zeros(size, 0) if image is None else image
    residual = targets if residual is None else residual.double()
    if not targets.isfinite().all():  # the policy "ignore" lets NaN spread to the mean
        residual = residual + 0 * targets.sum(-1, keepdim=True)
    noise = data.noise.diagonal().double()
    variance = (prior.diagonal(dim1=-2, dim2=-1) + noise).detach()
    magnitude = _PRODUCT_ROUNDING * variance + entry_error(variance, max(count, 256) * tasks)
    noise = noise + rounding(image.dtype if image.shape[-1] else torch.float64) * magnitude
    batch = prior.evaluator.batch_shape(features)
    return NeighbourBelief(
        neighbourhoods, count, kernel, batch, tasks, features, noise, residual, image, data.observed()
    )
