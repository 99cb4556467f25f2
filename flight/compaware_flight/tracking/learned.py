"""The two laws that hedge against the learner's uncertainty. The symbols are those of `laws`.

They are those of Cao et al., "Computation-Aware Learning for Stable Control with Gaussian Process", with V as the
control Lyapunov function (CLF).

If the disturbance is within β σ of the forecast mean on each axis, then

    V̇ ≤ bᵀ(F + mean − nominal) + a,        a = Σ_j |b_j| β_j σ_j

Making this negative for small s takes unbounded feedback, which chatters against the attitude lag. Both laws therefore
cap the feedback at `max_gain`, and bound ‖s‖ instead of driving it to zero.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from compaware_control import AffinePrediction, ConeConstraint, ConeProblem, InputSet, Status, solve
from compaware_flight.learning.forecast import Forecast
from compaware_flight.state import Array
from compaware_flight.tracking.config import ControllerConfig
from compaware_flight.tracking.laws import Demand, Nominal
from gpytorch_compaware import compiled
from gpytorch_compaware.utils.threads import OneThread

_PENALTY = 20.0  # on the slack, in N like the cost; so much dearer that it is used only when the limits bind


class Explicit(Nominal):
    """The paper's explicit law: F = nominal − mean + w, with w from Sontag's formula."""

    def __init__(self, gains: ControllerConfig, mass: float) -> None:
        super().__init__(gains, mass)
        self._max_gain, self._smoothing = mass * max(gains.max_gain, gains.gain), gains.smoothing
        self._vertical, self._time = 0.0, -math.inf

    def force(self, demand: Demand) -> Array:
        """Return the force of Sontag's formula."""
        return self._sontag(demand, self._smoothed(demand))

    def _smoothed(self, demand: Demand) -> Forecast:
        """Filter the vertical mean. Thrust acts within a label, so any error in its lag could echo and grow."""
        forecast, time = demand.disturbance, demand.time
        assert forecast is not None, "the tracker runs the forecaster for this law"
        elapsed = time - self._time
        kept = self._smoothing / (self._smoothing + elapsed) if elapsed > 0 else 0.0
        shift = np.array([0.0, 0.0, kept * (self._vertical - forecast.mean[2])])
        self._vertical, self._time = forecast.mean[2] + shift[2], time
        affine = forecast.affine and replace(forecast.affine, mean=forecast.affine.mean + _constant_term(shift))
        return replace(forecast, mean=forecast.mean + shift, affine=affine)

    def _sontag(self, demand: Demand, forecast: Forecast) -> Array:
        """This is `compaware_control.sontag` for a ≥ 0, where it cannot cancel, without torch's cost for each call."""
        squared = float(demand.slope @ demand.slope)
        pull = _robust_margin(demand, forecast) / squared if squared else 0.0
        return demand.nominal - forecast.mean - min(pull + math.hypot(pull, self._gain), self._max_gain) * demand.slope


class SOCPLaw(Explicit):
    """The force in the envelope, nearest to the linear law's, for which V̇ ≤ −m·gain·‖b‖², with slack.

    Here the mean and σ are functions of the force itself, so the learned thrust gain enters the constraint.
    """

    def __init__(self, gains: ControllerConfig, mass: float) -> None:
        super().__init__(gains, mass)
        compiled.warm_up("cone")  # Otherwise the first tick would load the solver, which can take seconds.

    def force(self, demand: Demand) -> Array:
        """Return the cone program's solution; the linear law's force where b is zero; or Sontag's if it fails."""
        with torch.inference_mode(), OneThread():
            return self._solve(demand)

    def _solve(self, demand: Demand) -> Array:
        forecast, length = self._smoothed(demand), float(np.linalg.norm(demand.slope))
        linear = demand.nominal - forecast.mean - self._gain * demand.slope
        if length == 0:
            return linear
        affordable, margin = (self._max_gain - self._gain) * length**2, _robust_margin(demand, forecast)
        beta = forecast.beta * (affordable / margin if margin > affordable else 1.0)

        disturbance = forecast.affine or _constant(forecast)
        known = torch.from_numpy(np.column_stack([-demand.nominal, np.eye(3)]))
        constraint = ConeConstraint.on_energy(
            gradient=torch.from_numpy(demand.slope / length),
            rates=AffinePrediction(disturbance.mean + known, disturbance.factors),
            beta=torch.from_numpy(beta),
            power=known.new_tensor([-self._gain * length, 0, 0, 0]),
            penalty=_PENALTY,
        )
        limits = InputSet(*map(torch.from_numpy, demand.envelope.polytope()))
        solution = solve(ConeProblem([constraint], reference=torch.from_numpy(linear), limits=limits))
        return self._sontag(demand, forecast) if solution.status == Status.FAILED else solution.input.numpy()


def _robust_margin(demand: Demand, forecast: Forecast) -> float:
    return float(np.abs(demand.slope) @ (forecast.beta * forecast.std))


def _constant(forecast: Forecast) -> AffinePrediction:
    """Return a forecast that does not depend on the force, as the cone constraint takes it."""
    return AffinePrediction(_constant_term(forecast.mean), _constant_term(forecast.std)[:, None, None])


def _constant_term(values: Array) -> torch.Tensor:
    return torch.from_numpy(np.outer(values, [1.0, 0, 0, 0]))
