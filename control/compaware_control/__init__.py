"""Controllers and certificates that count unfinished computation as uncertainty.

| Step | Modules |
|---|---|
| Describe the system | `system` |
| Learn what its model misses | `identification` and `learning`, which give `dynamics`; β is from `bounds` |
| Say what must hold | `certificates` |
| Enforce it | `controllers`, with the solver in `cone`, and `loop` for a control loop |
| All of that at once, learning as it runs | `online`, and `environments` for Gymnasium |
| Prove a region of attraction | `regions`, with the bounds over cells in `enclosure` |

`loop` and `enclosure` both read the user's functions through `tracing`.
"""

from compaware_control.bounds import CalibratedBound, ErrorBound, FixedBound, RefutedBoundError, RKHSBound
from compaware_control.certificates import Barrier, Certificate, Lyapunov, Passivity
from compaware_control.cone import ConeConstraint, ConeProblem, InputSet, Solution, Status, solve, solve_differentiably
from compaware_control.controllers import Controller, Decision, QPController, SOCPController, SontagController
from compaware_control.controllers.sontag import sontag
from compaware_control.dynamics import LearnedDynamics
from compaware_control.learning import DynamicsPrior
from compaware_control.loop import ControlLoop, SlowLoopWarning
from compaware_control.online import FilterStep, OnlineSafetyFilter, Verdict
from compaware_control.prediction import AffinePrediction, Sigma, predict, predict_affine
from compaware_control.regions import Budget, Exploration, Region, Verifier, explore, next_sample, smallest_budget
from compaware_control.stream import DynamicsStream
from compaware_control.system import ControlAffineSystem, Samples, simulate

__all__ = [
    "AffinePrediction",
    "Barrier",
    "Budget",
    "CalibratedBound",
    "Certificate",
    "ConeConstraint",
    "ConeProblem",
    "ControlAffineSystem",
    "ControlLoop",
    "Controller",
    "Decision",
    "DynamicsPrior",
    "DynamicsStream",
    "ErrorBound",
    "Exploration",
    "FilterStep",
    "FixedBound",
    "InputSet",
    "LearnedDynamics",
    "Lyapunov",
    "OnlineSafetyFilter",
    "Passivity",
    "QPController",
    "RKHSBound",
    "RefutedBoundError",
    "Region",
    "SOCPController",
    "Samples",
    "Sigma",
    "SlowLoopWarning",
    "Solution",
    "SontagController",
    "Status",
    "Verdict",
    "Verifier",
    "explore",
    "next_sample",
    "predict",
    "predict_affine",
    "simulate",
    "smallest_budget",
    "solve",
    "solve_differentiably",
    "sontag",
]
