"""Gaussian processes that count unfinished computation as uncertainty."""

from gpytorch_compaware.belief import Belief
from gpytorch_compaware.budget import Report
from gpytorch_compaware.conditioning import condition
from gpytorch_compaware.kernels import ControlAffineKernel
from gpytorch_compaware.means import ControlAffineMean
from gpytorch_compaware.mlls import ComputationAwareELBO
from gpytorch_compaware.models import ComputationAwareGP, ComputationAwareMixin, make_computation_aware
from gpytorch_compaware.posterior import Posterior
from gpytorch_compaware.solver import Solver
from gpytorch_compaware.streaming import StreamingGP
from gpytorch_compaware.uncertainty import Uncertainty

__all__ = [
    "Belief",
    "ComputationAwareELBO",
    "ComputationAwareGP",
    "ComputationAwareMixin",
    "ControlAffineKernel",
    "ControlAffineMean",
    "Posterior",
    "Report",
    "Solver",
    "StreamingGP",
    "Uncertainty",
    "condition",
    "make_computation_aware",
]
