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
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, Literal

import numpy as np

from compaware_control import CalibratedBound, Status
from compaware_control.certificates import barrier_gains
from compaware_control.cone import ConeSolver
from compaware_flight import geometry
from compaware_flight.barriers.config import BarrierFilterConfig, Shape, Surface
from compaware_flight.barriers.lag import Commands, Motion
from compaware_flight.barriers.wander import Wander
from compaware_flight.learning.forecast import Scored
from compaware_flight.state import HOVER, Array, State
from compaware_flight.tracking.laws import Demand

_RATE_TIMES_LAG = 0.9
"""The default rate times the lag, so that a slower vehicle closes on a barrier more slowly."""
_FASTEST_RATE = 5.0  # 1/s; a faster one would mostly pass on the noise of the position
_BRAKING_SHARE = 0.6
"""The share of the hardest braking that an approach counts on. The rest is for the slew limit and the model's error."""
_LEAST_BRAKING = 0.3  # m/s²
_LASTING_STD = 0.2
"""The most of the GP's σ that counts as lasting, in m/s². More would throw a vehicle back before its first belief."""
_CLIMB_STD = 0.3  # m/s², the σ of the disturbance before the learner starts
_CLIMB_FILTER_TIME = 0.4  # s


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


class BarrierFilter:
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
        self._bound = CalibratedBound(config.coverage, self._least_beta, count=100)
        self._level_solver, self._solver = ConeSolver(2), ConeSolver(3)
        self._commands, self._wander = Commands(), Wander()
        self._climb: tuple[State, Array] | None = None
        self._closest, self._ticks = math.inf, dict.fromkeys(("free", "active", "infeasible"), 0)

    def nearest_allowed(self, position: Array) -> Array:
        """Return a position moved along the normal of each barrier that it violates, onto that barrier's clearance.

        The barriers are taken once, in order, so where they meet at an acute angle a later one can undo an earlier one.

        Args:
            position: `3`, in the frame of the states, in m. The result is in the same frame.
        """
        for barrier in self._barriers:
            distance, normal, _ = barrier.surface(position - self.origin)
            position = position - min(distance, 0.0) * normal
        return position

    def interrupt(self) -> None:
        """Say that the next state does not follow on from the last."""
        self._wander.interrupt()
        self._climb = None

    def score(self, scored: Scored) -> None:
        """Update each axis's β by one step of adaptive conformal prediction. It never falls below the Gaussian's.

        Args:
            scored: A label of the disturbance, with the mean and standard deviation that were forecast for it, in N.
        """
        bound = self._bound.updated((scored.label.force - scored.mean).tolist(), scored.label_std.tolist())
        # A flight has far too few labels to show that less than the Gaussian's β would do.
        self._bound = replace(bound, value=np.maximum(bound.value, self._least_beta).tolist())

    def summary(self) -> dict[str, Any]:
        """Return the figures under their names in `summary.json`."""
        ticks = sum(self._ticks.values())
        return {
            "closest": self._closest if ticks else None,
            "active_share": 1 - self._ticks["free"] / ticks if ticks else None,
            "infeasible_ticks": self._ticks["infeasible"],
            "beta": self._beta().tolist(),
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
        thrust, disturbance, std = self._forces(demand, gain)
        wander = self._wander.update(state.time, state.position, demand.velocity, 1 / rate)
        # A wander w within 1 / r is a velocity error of r w, which enters the first row with the gain 2 r.
        bounds, external = self._beta() * np.hypot(std, 2 * rate**2 * wander), disturbance - HOVER
        now = Motion(state.position - self.origin, demand.velocity, thrust)
        ahead = self._commands.predict(state.time, now, external, delay, time_constant)
        faces, limits = demand.envelope.polytope()
        limits = limits / mass

        rows, nearest = [], (math.inf, 0.0)
        for barrier in self._barriers:
            surface = barrier.surface(ahead.position)
            if demand.disturbance is None and surface.is_floor:
                continue
            margin = math.hypot(*(surface.normal * bounds))
            spare = _hardest_push(surface.normal, -external[2], faces, limits) + surface.normal @ external - margin
            braking = max(_BRAKING_SHARE * spare, _LEAST_BRAKING)
            push = least_push(surface, ahead, external, time_constant, rate, braking) + margin
            rows.append([push, *-surface.normal])
            nearest = min(nearest, (barrier.surface(now.position).distance, margin / rate**2))

        status: Literal["free", "active", "infeasible"] = "free"
        affine = np.array(rows).reshape(-1, 4)
        if (affine[:, 0] + affine[:, 1:] @ force / mass > 0).any():
            reference = np.append((force if wanted is None else wanted)[:2], force[2]) / mass
            safe, feasible = self._solve(affine, reference, faces, limits)
            force, status = mass * safe, "active" if feasible else "infeasible"
        self._commands.add(state.time, force / mass)
        self.last, self._closest = BarrierReport(*nearest, status), min(self._closest, nearest[0])
        self._ticks[status] += 1
        return force

    def _beta(self) -> Array:
        return np.full(3, self._bound.value if self._config.beta is None else self._config.beta)

    def _forces(self, demand: Demand, gain: float) -> tuple[Array, Array, Array]:
        """Return the thrust, the disturbance to expect and its σ, each `3` and for each kg."""
        state, mass, forecast = demand.state, demand.mass, demand.disturbance
        if forecast is not None and demand.measured is not None:
            self._climb = None
            # What the GP does not know lasts through an approach. The noise of its labels averages out.
            std = forecast.std / mass
            lasting = std + (gain - 1) * np.minimum(std, _LASTING_STD)
            return demand.measured.thrust, forecast.mean / mass, np.hypot(lasting, forecast.noise / mass)
        # Nothing is measured or learned in the climb, but a wind can still blow the vehicle into a wall.
        thrust = demand.thrust / mass * geometry.body_z(state.attitude)
        last, wind = self._climb or (state, np.zeros(3))
        elapsed = state.time - last.time
        unexplained = (state.velocity - last.velocity - elapsed * thrust) * (1, 1, 0)
        wind = (_CLIMB_FILTER_TIME * wind + unexplained) / (_CLIMB_FILTER_TIME + elapsed)
        self._climb = state, wind
        return thrust, wind, np.full(3, _CLIMB_STD)

    def _solve(self, affine: Array, reference: Array, faces: Array, limits: Array) -> tuple[Array, bool]:
        """Return the allowed thrust for each kg that is nearest the reference, and whether it meets every row.

        The vertical thrust stays the law's unless a floor or a ceiling needs it. Otherwise the hardest braking before
        a wall would be a climb at full throttle, since the tilt limit allows more sideways force there.
        """
        lift = min(reference[2], limits[-2])
        level = np.column_stack([affine[:, 0] + affine[:, 3] * lift, affine[:, 1:3]])
        sides = faces[:-2, :2], limits[:-2] - faces[:-2, 2] * lift
        answer = self._level_solver(level, reference=reference[:2], limits=sides)
        safe = np.append(answer.input, lift)
        if answer.status != Status.SATISFIED and affine[answer.margin < 0, 3].any():
            answer = self._solver(affine, reference=reference, limits=(faces, limits))
            safe = answer.input
        return safe, answer.status == Status.SATISFIED


def least_push(
    surface: Surface, motion: Motion, external: Array, time_constant: float, rate: float, braking: float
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
    acceleration, speed = motion.thrust + external, float(normal @ motion.velocity)
    along = motion.velocity[:2] - speed * normal[:2]
    centrifugal = curvature * float(along @ along)
    bend = centrifugal + 3 * time_constant * curvature * (float(along @ acceleration[:2]) - speed * centrifugal)
    gap = distance + time_constant * speed
    opening = speed + time_constant * (float(normal @ acceleration) + centrifugal)

    stiffness, damping, _ = barrier_gains([rate, rate])
    least = -stiffness * gap - damping * opening
    if -opening > braking / rate:  # Any slower, and the first row alone stops the vehicle within its limits.
        least = max(least, braking * (1 + rate * (gap - opening**2 / (2 * braking)) / opening))
    return least - float(normal @ external) - bend


def _hardest_push(normal: Array, lift: float, faces: Array, limits: Array) -> float:
    """Return a thrust for each kg along a normal that the limits allow, given the vertical one that hovers."""
    (x, y, z), highest, lowest, slope = normal.tolist(), limits[-2], -limits[-1], -faces[0, 2]
    lift = min(lift, highest) if z == 0 else highest if z > 0 else lowest
    return (math.hypot(x, y) * slope + z) * lift
