"""The drop-in replacement for ExactGP."""

from collections.abc import Iterable

from gpytorch.likelihoods import Likelihood
from torch import Tensor

from gpytorch_compaware.models.mixin import ComputationAwareMixin
from gpytorch_compaware.policies import BlockSparse, Policy


class ComputationAwareGP(ComputationAwareMixin):
    """An ExactGP that stops at a budget, and whose variance includes what it left uncomputed.

    This is a computation-aware GP (CaGP; Wenger et al., 2022, "Posterior and Computational Uncertainty in Gaussian
    Processes"). Its variance is never below the exact GP's, never grows with `max_iterations`, and equals the exact one
    once `max_iterations` reaches the number of observations.

    Args:
        train_inputs: `... × n × d`, several such tensors, or None.
        train_targets: `... × n`, `... × n × tasks`, or None.
        likelihood: A Gaussian likelihood.
        max_iterations: The most actions. By default, problems of up to `DEFAULT_ITERATIONS` scalar observations are
            solved exactly, and larger ones get that many actions.
        time_budget: The most seconds for one solve.
        policy: Chooses the actions. None is `Mixed()`.
        projection_dim: Short for `policy=BlockSparse(n, projection_dim)`, whose actions can be learned.
        memory_budget: The most bytes for a stored kernel matrix. None is `DEFAULT_MEMORY`.
        neighbours: How many nearby training points each test point is also conditioned on. 0 is none. None lets large
            data choose, unless `max_iterations`, `time_budget` or `policy` is given.

    Examples:
        >>> import gpytorch, torch
        >>> class Model(ComputationAwareGP):
        ...     def __init__(self, x, y, likelihood):
        ...         super().__init__(x, y, likelihood, max_iterations=15)
        ...         self.kernel = gpytorch.kernels.MaternKernel()
        ...
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.kernel(x))
        >>> x = torch.linspace(0, 10, 100)
        >>> model = Model(x, x.sin(), gpytorch.likelihoods.GaussianLikelihood()).eval()
        >>> model(torch.tensor([2.5, 7.5])).variance.shape
        torch.Size([2])
        >>> bool((model.uncertainty(torch.tensor([2.5])).computational > 0).all())
        True
    """

    def __init__(
        self,
        train_inputs: Tensor | Iterable[Tensor] | None,
        train_targets: Tensor | None,
        likelihood: Likelihood,
        max_iterations: int | None = None,
        time_budget: float | None = None,
        policy: Policy | None = None,
        *,
        projection_dim: int | None = None,
        memory_budget: float | None = None,
        neighbours: int | None = None,
    ) -> None:
        super().__init__(train_inputs, train_targets, likelihood)
        if projection_dim is not None:
            if policy is not None:
                raise ValueError("Give either policy or projection_dim, which stands for the BlockSparse policy.")
            policy = self._learned_actions(projection_dim)
        given = {"max_iterations": max_iterations, "time_budget": time_budget, "memory_budget": memory_budget}
        for name, value in {**given, "policy": policy, "neighbours": neighbours}.items():
            if value is not None:  # None leaves in force what a subclass has set on the class
                setattr(self, name, value)

    def _learned_actions(self, projection_dim: int) -> BlockSparse:
        """With several tasks there are more observations than points, and the weights grow at first use."""
        if not self._has_data():
            return BlockSparse(0, projection_dim)
        targets = self.train_targets
        return BlockSparse(self.train_inputs[0].shape[-2], projection_dim, targets.device, targets.dtype)
