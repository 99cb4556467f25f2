"""Fitting hyperparameters at any size."""

from gpytorch_compaware.fitting.training import FitReport, fit

__all__ = ["FitReport", "fit"]
