"""Controllers and certificates that count unfinished computation as uncertainty."""

from compaware_control.bounds import CalibratedBound, ErrorBound, FixedBound, RefutedBoundError, RKHSBound
from compaware_control.cone import ConeConstraint, ConeProblem, InputSet, Solution, Status, solve
from compaware_control.prediction import AffinePrediction, Sigma, predict, predict_affine
from compaware_control.sontag import sontag

__all__ = [
    "AffinePrediction",
    "CalibratedBound",
    "ConeConstraint",
    "ConeProblem",
    "ErrorBound",
    "FixedBound",
    "InputSet",
    "RKHSBound",
    "RefutedBoundError",
    "Sigma",
    "Solution",
    "Status",
    "predict",
    "predict_affine",
    "solve",
    "sontag",
]
