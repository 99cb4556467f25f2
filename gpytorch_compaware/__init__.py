"""Gaussian processes that count unfinished computation as uncertainty."""

from importlib.metadata import version as _version

from gpytorch_compaware.belief import Belief
from gpytorch_compaware.budget import Report
from gpytorch_compaware.conditioning import condition
from gpytorch_compaware.fitting import Calibration, FitReport, calibrate, fit
from gpytorch_compaware.kernels import ControlAffineKernel
from gpytorch_compaware.means import ControlAffineMean
from gpytorch_compaware.mlls import ComputationAwareELBO, NearestNeighbourMLL
from gpytorch_compaware.models import ComputationAwareGP, ComputationAwareMixin, make_computation_aware
from gpytorch_compaware.posterior import Posterior
from gpytorch_compaware.predictor import Predictor
from gpytorch_compaware.solver import Solver
from gpytorch_compaware.streaming import StreamingGP
from gpytorch_compaware.uncertainty import Uncertainty

__version__ = _version("gpytorch-compaware")

__all__ = [
    "Belief",
    "Calibration",
    "ComputationAwareELBO",
    "ComputationAwareGP",
    "ComputationAwareMixin",
    "ControlAffineKernel",
    "ControlAffineMean",
    "FitReport",
    "NearestNeighbourMLL",
    "Posterior",
    "Predictor",
    "Report",
    "Solver",
    "StreamingGP",
    "Uncertainty",
    "calibrate",
    "condition",
    "fit",
    "make_computation_aware",
]
