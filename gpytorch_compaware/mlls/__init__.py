"""Training objectives."""

from gpytorch_compaware.mlls.elbo import ComputationAwareELBO
from gpytorch_compaware.mlls.nearest_neighbour import NearestNeighbourMLL

__all__ = ["ComputationAwareELBO", "NearestNeighbourMLL"]
