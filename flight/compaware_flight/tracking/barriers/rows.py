"""What each barrier demands of the thrust.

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

For a barrier that moves, the rows hold for the motion relative to it. From its last report on it is taken to accelerate
towards the vehicle, so the margin grows with the square of that report's age. 2 β times the wander of the reports is
added to its size.
"""

import math
import operator
from typing import NamedTuple

from compaware_flight.barriers.config import Face, Sphere, Surface
from compaware_flight.geometry import ZERO, combine, dot
from compaware_flight.state import Vector
from compaware_flight.tracking.actuation import Pyramid
from compaware_flight.tracking.barriers.motion import Whereabouts
from compaware_flight.tracking.barriers.predictor import Kinematics
from compaware_flight.tracking.laws import Demand

_BRAKING_SHARE = 0.6
"""The share of the hardest braking that an approach counts on. The rest is for the slew limit and the model's error."""
_LEAST_BRAKING = 0.3  # m/s²; a wind that takes all the tilt must not make the stopping distance infinite
_HEAD_ON = 0.1  # rad; within this of a collision course the vehicle keeps right, so that two of them agree on a side
_ASIDE = 0.4
"""The step aside, as a share of the step back. In `benchmarks.moving_barriers`, with none a sphere can drive the
vehicle 2.7 m before it, and with 1 the vehicle swings over half a metre wide."""
_BRISK = 1.0  # m/s of closing speed, below which that step fades, so that a hover beside a barrier does not circle it


class Row(NamedTuple):
    """A barrier's demand on the thrust u for each kg.

    Attributes:
        normal: n, `3`.
        least: The least nᵀu, in m/s².
        aside: `3`, the horizontal way round the barrier, for each unit by which the row is broken.
        is_ball: Whether climbing is as good a way round as any.
    """

    normal: Vector
    least: float
    aside: Vector = ZERO
    is_ball: bool = False


class Lags(NamedTuple):
    """The dead time and τ in s, and r in 1/s."""

    delay: float
    time_constant: float
    rate: float

    def gain(self, horizon: float) -> float:
        """Return the gain with which an acceleration that has been overlooked for a time enters the first row."""
        return (
            1
            + 2 * self.rate * (self.time_constant + horizon)
            + self.rate**2 * horizon * (self.time_constant + horizon / 2)
        )


class Caution(NamedTuple):
    """The `bounds` β σ of each axis and a moving barrier's unannounced `acceleration` in m/s², and its `beta`."""

    bounds: Vector
    acceleration: float
    beta: float


def barrier_row(
    demand: Demand,
    face: Face,
    shift: Vector,
    place: Whereabouts | None,
    ahead: Kinematics,
    external: Vector,
    caution: Caution,
    lags: Lags,
) -> tuple[Row, float, float]:
    """Return a face's row, its β σ in m/s², and the distance that its motion adds to the stand-off, in m.

    Args:
        demand: This tick.
        face: As the config has it.
        shift: `3`, from there to where it is now, in the frame of the states, in m.
        place: What is known of its motion, if it moves.
        ahead: The vehicle when this tick's command starts to act.
        external: `3`, gravity and the disturbance for each kg, in m/s².
        caution: What to allow for.
        lags: The vehicle's.
    """
    (delay, time_constant, rate), drift = lags, place.velocity if place else ZERO
    surface = face.surface(combine((1, ahead.position), (-1, shift), (-delay, drift)))
    normal, widening, is_ball = surface.normal, 0.0, isinstance(face, Sphere)
    if place:
        push, horizon = max(caution.acceleration, dot(normal, place.acceleration)), place.age + delay
        noise = 2 * caution.beta * math.hypot(*map(operator.mul, normal, place.wander))
        surface = surface._replace(distance=surface.distance - noise - push * horizon**2 / 2)
        ahead = ahead._replace(velocity=combine((1, ahead.velocity), (-1, drift), (-push * horizon, normal)))
        external, widening = combine((1, external), (-push, normal)), noise + push * lags.gain(horizon) / rate**2
    margin, mass = math.hypot(*map(operator.mul, normal, caution.bounds)), demand.mass
    hardest = _hardest_push(normal, -mass * external[2], demand.envelope.pyramid) / mass
    braking = max(_BRAKING_SHARE * (hardest + dot(normal, external) - margin), _LEAST_BRAKING)
    least = least_push(surface, ahead, external, time_constant, rate, braking, is_ball) + margin
    aside = ZERO
    if is_ball or (place and face.can_pass):
        aside = _way_round(normal, combine((1, demand.target.velocity.tolist()), (-1, drift)))
    return Row(normal, least, aside, is_ball), margin, widening


def least_push(
    surface: Surface,
    motion: Kinematics,
    external: Vector,
    time_constant: float,
    rate: float,
    braking: float,
    is_ball: bool = False,
) -> float:
    """Return the least thrust for each kg along a barrier's normal that meets both of its rows, in m/s².

    Args:
        surface: The barrier, as seen from `motion`.
        motion: The vehicle when the command starts to act.
        external: `3`, gravity and the disturbance for each kg, in m/s².
        time_constant: τ, in s.
        rate: r, in 1/s.
        braking: a, in m/s².
        is_ball: Whether the surface also curves vertically.
    """
    distance, normal, curvature = surface
    acceleration, speed = combine((1, motion.thrust), (1, external)), dot(normal, motion.velocity)
    x, y, z = combine((1, motion.velocity), (-speed, normal))
    along = x, y, z * is_ball  # the velocity along the barrier, in the directions in which that curves
    centrifugal = curvature * dot(along, along)
    bend = centrifugal + 3 * time_constant * curvature * (dot(along, acceleration) - speed * centrifugal)
    gap = distance + time_constant * speed
    opening = speed + time_constant * (dot(normal, acceleration) + centrifugal)

    least = -(rate**2) * gap - 2 * rate * opening
    if -opening > braking / rate:  # Any slower, and the first row alone stops the vehicle within its limits.
        least = max(least, braking * (1 + rate * (gap - opening**2 / (2 * braking)) / opening))
    return least - dot(normal, external) - bend


def _hardest_push(normal: Vector, lift: float, pyramid: Pyramid) -> float:
    """Return a force along a normal that the limits allow, given the vertical one that hovers. Both are in N."""
    x, y, z = normal
    lift = min(lift, pyramid.top)
    lift += abs(z) * ((pyramid.top if z > 0 else pyramid.bottom) - lift)
    return (math.hypot(x, y) * pyramid.slope + z) * lift


def _way_round(normal: Vector, velocity: Vector) -> Vector:
    """Return the horizontal direction in which to step aside, given the reference's velocity relative to a barrier.

    The nearest safe force only backs away, so a barrier that comes head on would drive the vehicle before it.
    """
    (x, y, _), closing = normal, max(-dot(normal, velocity), 0.0)
    right = -y, x, 0.0
    side = math.copysign(_ASIDE * min(closing / _BRISK, 1.0), dot(right, velocity) + _HEAD_ON * closing)
    return combine((side, right))
