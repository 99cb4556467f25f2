"""Training objectives."""

from gpytorch_compaware.mlls.elbo import ComputationAwareELBO

__all__ = ["ComputationAwareELBO"]
