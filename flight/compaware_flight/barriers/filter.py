"""The safety filter that keeps a lagging multirotor on the allowed side of its barriers.

Let h be the distance to a barrier and n its normal. The thrust for each kg follows its command u after a dead time and
with a time constant τ, so h has relative degree three. The state is first predicted over the dead time. Then
y = h + τ ḣ answers the command at once:

    ÿ = nᵀ(u + g + d) + terms of the barrier's curvature

Since h is y through a low-pass filter, y ≥ 0 keeps h ≥ 0. Each barrier gives two rows of a cone program:

    ÿ + 2 r ẏ + r² y ≥ β σ          a high-order CBF (Xiao and Belta) with the rate r twice
    ḃ + r b ≥ 0, with ÿ − β σ       for b = y − ẏ² / 2a: the vehicle can stop in time at a deceleration a

The second row holds the approach to what the tilt and thrust limits can brake. σ is the standard deviation along n of
the learner's forecast of d, unfinished computation included, together with 2 r² times the wander of the position
estimate. β is calibrated to the barriers' own coverage by adaptive conformal prediction. That is evidence about past
labels, so the filter carries no guarantee.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Literal, cast

import numpy as np

from compaware_control import CalibratedBound, Status
from compaware_control.cone import ConeSolver
from compaware_flight.barriers.config import BarrierFilterConfig, Shape, Surface
from compaware_flight.barriers.predictor import Motion, SmithPredictor
from compaware_flight.barriers.wander import Wander
from compaware_flight.geometry import combine, dot
from compaware_flight.learning.forecast import Scored
from compaware_flight.rollback import Stateful
from compaware_flight.state import GRAVITY, Array, Vector
from compaware_flight.tracking.actuation import Envelope, Pyramid
from compaware_flight.tracking.laws import Demand

_RATE_TIMES_LAG = 0.9
"""The default rate times the lag, so that a slower vehicle closes on a barrier more slowly."""
_FASTEST_RATE = 5.0  # 1/s; a faster one would mostly pass on the noise of the position
_BRAKING_SHARE = 0.6
"""The share of the hardest braking that an approach counts on. The rest is for the slew limit and the model's error."""
_LEAST_BRAKING = 0.3  # m/s²; a wind that takes all the tilt must not make the stopping distance infinite
_LASTING_STD = 0.2
"""The most of the GP's σ that counts as lasting, in m/s². More would throw a vehicle back before its first belief."""
_LEAST_SIDEWAYS = 1e-6  # of a unit normal; with less, no horizontal thrust can meet its row
_CLIMB_STD = 0.3  # m/s², the σ of the disturbance before the learner starts: that of gusty air

_Row = tuple[Vector, float]
"""A barrier's demand on the thrust u for each kg: its normal n, and the least nᵀu in m/s²."""


@dataclass(frozen=True)
class BarrierReport:
    """What the barriers did at one tick.

    Attributes:
        distance: From the state to the nearest barrier, less its clearance, in m.
        stand_off: The distance that the filter would keep from that barrier at rest, β σ / r², in m.
        status: `free` if the law's force was safe, `active` if it was changed, and `infeasible` if no allowed force
            was safe, so that the vehicle brakes as hard as it can.
    """

    distance: float
    stand_off: float
    status: Literal["free", "active", "infeasible"]


class BarrierFilter(Stateful):
    """Changes a law's force as little as will keep the vehicle clear of walls and cylinders.

    Args:
        barriers: At least one.
        config: How cautious to be.

    Attributes:
        origin: `3`, where the barriers' frame lies in that of the states, in m.
        last: The newest report, or `None` before the first tick.
    """

    def __init__(self, barriers: Sequence[Shape], config: BarrierFilterConfig) -> None:
        self.origin = np.zeros(3)
        self.last: BarrierReport | None = None
        self._barriers, self._config = tuple(barriers), config
        self._least_beta = NormalDist().inv_cdf((1 + config.coverage) / 2)
        self._bound = CalibratedBound(config.coverage, (self._least_beta,) * 3, count=100)
        self._beta: Vector = [self._least_beta if config.beta is None else config.beta] * 3
        self._level_solver, self._solver = ConeSolver(2), ConeSolver(3)
        self._predictor, self._wander = SmithPredictor(), Wander()
        self._closest, self._ticks = math.inf, dict.fromkeys(("free", "active", "infeasible"), 0)

    def nearest_allowed(self, position: Vector) -> Vector:
        """Return a position moved along the normal of each barrier that it violates, onto that barrier's clearance.

        The barriers are taken once, in order, so where they meet at an acute angle a later one can undo an earlier one.

        Args:
            position: `3`, in the frame of the states, in m. The result is in the same frame.
        """
        origin = self.origin.tolist()
        for barrier in self._barriers:
            distance, normal, _ = barrier.surface(combine((1, position), (-1, origin)))
            if distance < 0:
                position = combine((1, position), (-distance, normal))
        return position

    def interrupt(self) -> None:
        """Say that the next state does not follow on from the last."""
        self._wander.interrupt()

    def score(self, scored: Scored) -> None:
        """Update each axis's β by one step of adaptive conformal prediction. It never falls below the Gaussian's.

        Args:
            scored: A label of the disturbance, with the mean and standard deviation that were forecast for it, in N.
        """
        bound = self._bound.updated((scored.label.force - scored.mean).tolist(), scored.label_std.tolist())
        # A flight has far too few labels to show that less than the Gaussian's β would do.
        beta = [max(value, self._least_beta) for value in cast("Vector", bound.value)]
        self._bound = CalibratedBound(bound.coverage, beta, bound.rate, bound.count)
        if self._config.beta is None:
            self._beta = beta

    def summary(self) -> dict[str, Any]:
        """Return the figures under their names in `summary.json`."""
        ticks = sum(self._ticks.values())
        return {
            "closest": self._closest if ticks else None,
            "active_share": 1 - self._ticks["free"] / ticks if ticks else None,
            "infeasible_ticks": self._ticks["infeasible"],
            "beta": list(self._beta),
            "origin": self.origin.tolist(),
        }

    def filter(self, demand: Demand, force: Array, wanted: Array | None = None) -> Array:
        """Return `force` itself if it is safe, or else the safe force nearest to `wanted`.

        Args:
            demand: This tick. Without a forecast it is taken for the climb, in which floors are left out.
            force: `3`, within `demand.envelope`, world frame, in N.
            wanted: The force before it was clipped. A reference far behind a barrier then costs no control along it.
        """
        state, mass, tuning = demand.state, demand.mass, demand.tuning
        lag = max(tuning.attitude, tuning.thrust, key=lambda each: each.total)
        delay, time_constant = lag.delay + tuning.period / 2, max(lag.time_constant, 1e-3)
        rate = self._config.rate or min(_RATE_TIMES_LAG / (delay + time_constant + lag.spread), _FASTEST_RATE)
        # A lasting error of d also spoils the predicted state, and reaches the first row with this gain.
        gain = 1 + 2 * rate * (time_constant + delay) + rate**2 * delay * (time_constant + delay / 2)
        thrust, (x, y, z), std = self._forces(demand, gain)
        external, position, velocity = (x, y, z - GRAVITY), state.position.tolist(), demand.velocity.tolist()
        wander = self._wander.update(demand.time, position, velocity, 1 / rate)
        # A wander w within 1 / r is a velocity error of r w, which enters the first row with the gain 2 r.
        bounds = [self._beta[axis] * math.hypot(std[axis], 2 * rate**2 * wander[axis]) for axis in range(3)]
        now = Motion(combine((1, position), (-1, self.origin.tolist())), velocity, thrust)
        ahead = self._predictor.predict(demand.time, now, external, delay, time_constant)

        rows, nearest, pyramid = [], (math.inf, 0.0), demand.envelope.pyramid
        for barrier in self._barriers:
            surface = barrier.surface(ahead.position)
            if demand.disturbance is None and surface.is_floor:
                continue
            normal = surface.normal
            margin = math.hypot(*map(operator.mul, normal, bounds))
            spare = _hardest_push(normal, -mass * external[2], pyramid) / mass + dot(normal, external) - margin
            braking = max(_BRAKING_SHARE * spare, _LEAST_BRAKING)
            rows.append((normal, least_push(surface, ahead, external, time_constant, rate, braking) + margin))
            nearest = min(nearest, (barrier.surface(now.position).distance, margin / rate**2))

        status: Literal["free", "active", "infeasible"] = "free"
        command = combine((1 / mass, force.tolist()))
        if any(dot(normal, command) < least for normal, least in rows):
            x, y, _ = (force if wanted is None else wanted).tolist()
            command, feasible = self._solve(rows, (x / mass, y / mass, command[2]), demand.envelope, mass)
            force, status = np.array(combine((mass, command))), "active" if feasible else "infeasible"
        self._predictor.add(demand.time, command)
        self.last, self._closest = BarrierReport(*nearest, status), min(self._closest, nearest[0])
        self._ticks = self._ticks | {status: self._ticks[status] + 1}
        return force

    def _forces(self, demand: Demand, gain: float) -> tuple[Vector, Vector, Vector]:
        """Return the thrust, the disturbance to expect and its σ, each `3` and for each kg."""
        mass, measured, forecast = demand.mass, demand.measured, demand.disturbance
        assert measured is not None, "the tracker measures for its barriers"
        if forecast is None:  # Nothing is learned in the climb, but a wind can still blow the vehicle into a wall.
            return measured.thrust.tolist(), measured.filtered.tolist(), (_CLIMB_STD,) * 3
        # What the GP does not know lasts through an approach. The noise of its labels averages out.
        stds = [
            math.hypot(std + (gain - 1) * min(std, mass * _LASTING_STD), noise) / mass
            for std, noise in zip(forecast.std.tolist(), forecast.noise.tolist(), strict=True)
        ]
        return measured.thrust.tolist(), combine((1 / mass, forecast.mean.tolist())), stds

    def _solve(self, rows: list[_Row], reference: Vector, envelope: Envelope, mass: float) -> tuple[Vector, bool]:
        """Return the allowed thrust for each kg that is nearest the reference, and whether it meets every row.

        The vertical thrust stays the law's unless a floor or a ceiling needs it. Otherwise the hardest braking before
        a wall would be a climb at full throttle, since the tilt limit allows more sideways force there.
        """
        slope, _, top = envelope.pyramid
        lift = min(reference[2], top / mass)
        if safe := _level_projection(rows, (reference[0], reference[1], lift), slope * lift):
            return safe, True
        faces, limits = envelope.polytope()
        affine, limits = np.array([(least, -x, -y, -z) for (x, y, z), least in rows]), limits / mass
        level = [(least - z * lift, -x, -y) for (x, y, z), least in rows]
        sides = faces[:-2, :2], limits[:-2] - faces[:-2, 2] * lift
        answer = self._level_solver(level, reference=reference[:2], limits=sides)
        safe = [*answer.input.tolist(), lift]
        if answer.status != Status.SATISFIED and affine[answer.margin < 0, 3].any():
            answer = self._solver(affine, reference=reference, limits=(faces, limits))
            safe = answer.input.tolist()
        return safe, answer.status == Status.SATISFIED


def _level_projection(rows: list[_Row], thrust: Vector, reach: float) -> Vector | None:
    """Return the nearest thrust with the same vertical part that meets the rows, if there is a closed form for it.

    There is one in the usual case: one row is broken, and the step onto it breaks no other and leaves the horizontal
    thrust within `reach`. The result is then the solver's, which would take several times as long.
    """
    broken = [row for row in rows if dot(row[0], thrust) < row[1]]
    if len(broken) != 1:
        return None
    (x, y, _), least = broken[0]
    if math.hypot(x, y) < _LEAST_SIDEWAYS:
        return None
    step = (least - dot(broken[0][0], thrust)) / (x * x + y * y)
    safe = thrust[0] + step * x, thrust[1] + step * y, thrust[2]
    others_hold = all(dot(row[0], safe) >= row[1] for row in rows if row is not broken[0])
    return safe if others_hold and math.hypot(safe[0], safe[1]) <= reach else None


def least_push(
    surface: Surface, motion: Motion, external: Vector, time_constant: float, rate: float, braking: float
) -> float:
    """Return the least thrust for each kg along a barrier's normal that meets both of its rows, in m/s².

    Args:
        surface: The barrier, as seen from `motion`.
        motion: The vehicle when the command starts to act.
        external: `3`, gravity and the disturbance for each kg, in m/s².
        time_constant: τ, in s.
        rate: r, in 1/s.
        braking: a, in m/s².
    """
    distance, normal, curvature = surface
    acceleration, speed = combine((1, motion.thrust), (1, external)), dot(normal, motion.velocity)
    x, y, _ = combine((1, motion.velocity), (-speed, normal))  # the horizontal velocity along the barrier
    centrifugal = curvature * (x * x + y * y)
    bend = centrifugal + 3 * time_constant * curvature * (dot((x, y, 0.0), acceleration) - speed * centrifugal)
    gap = distance + time_constant * speed
    opening = speed + time_constant * (dot(normal, acceleration) + centrifugal)

    least = -(rate**2) * gap - 2 * rate * opening
    if -opening > braking / rate:  # Any slower, and the first row alone stops the vehicle within its limits.
        least = max(least, braking * (1 + rate * (gap - opening**2 / (2 * braking)) / opening))
    return least - dot(normal, external) - bend


def _hardest_push(normal: Vector, lift: float, pyramid: Pyramid) -> float:
    """Return a force along a normal that the limits allow, given the vertical one that hovers. Both are in N."""
    x, y, z = normal
    lift = min(lift, pyramid.top) if z == 0 else pyramid.top if z > 0 else pyramid.bottom
    return (math.hypot(x, y) * pyramid.slope + z) * lift
