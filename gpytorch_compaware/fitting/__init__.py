"""Fitting hyperparameters at any size, and calibrating the result."""

from gpytorch_compaware.fitting.calibration import Calibration, calibrate
from gpytorch_compaware.fitting.training import FitReport, fit

__all__ = ["Calibration", "FitReport", "calibrate", "fit"]
