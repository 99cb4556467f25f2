"""GPyTorch models whose predictions count unfinished computation as uncertainty."""

from gpytorch_compaware.models.computation_aware_gp import ComputationAwareGP
from gpytorch_compaware.models.conversion import make_computation_aware
from gpytorch_compaware.models.mixin import ComputationAwareMixin

__all__ = ["ComputationAwareGP", "ComputationAwareMixin", "make_computation_aware"]
