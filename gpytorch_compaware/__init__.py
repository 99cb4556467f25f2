"""Gaussian processes that count unfinished computation as uncertainty."""

from gpytorch_compaware.belief import Belief
from gpytorch_compaware.kernels import ControlAffineKernel
from gpytorch_compaware.means import ControlAffineMean
from gpytorch_compaware.posterior import Posterior
from gpytorch_compaware.streaming import StreamingGP
from gpytorch_compaware.uncertainty import Uncertainty

__all__ = [
    "Belief",
    "ControlAffineKernel",
    "ControlAffineMean",
    "Posterior",
    "StreamingGP",
    "Uncertainty",
]
