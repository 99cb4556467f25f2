"""The safety filter that keeps a lagging multirotor on the allowed side of its barriers.

Each barrier demands a least thrust along its normal (`rows`), and the law's force is moved onto those (`projection`).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from compaware_control import CalibratedBound
from compaware_flight.barriers.config import BarrierFilterConfig, Shape, faces, require_allowed
from compaware_flight.errors import InputError
from compaware_flight.geometry import combine, dot
from compaware_flight.learning.forecast import Scored
from compaware_flight.rollback import Stateful
from compaware_flight.state import GRAVITY, Array, Vector
from compaware_flight.tracking.barriers.motion import BarrierTrack, Sighting
from compaware_flight.tracking.barriers.predictor import Kinematics, SmithPredictor
from compaware_flight.tracking.barriers.projection import Projection
from compaware_flight.tracking.barriers.rows import Caution, Lags, barrier_row
from compaware_flight.tracking.barriers.wander import Wander
from compaware_flight.tracking.inputs import finite, level_or_full
from compaware_flight.tracking.laws import Demand
from compaware_flight.tracking.timeline import Moment

_RATE_TIMES_LAG = 0.9
"""The default rate times the lag, so that a slower vehicle closes on a barrier more slowly."""
_FASTEST_RATE = 5.0  # 1/s; a faster one would mostly pass on the noise of the position
_LASTING_STD = 0.2
"""The most of the GP's σ that counts as lasting, in m/s². More would throw a vehicle back before its first belief."""
_CLIMB_STD = 0.3  # m/s², the σ of the disturbance before the learner starts: that of gusty air
_FARTHEST = 1e9  # m and m/s; more is garbage, whose powers would overflow


@dataclass(frozen=True)
class BarrierReport:
    """What the barriers did at one tick.

    Attributes:
        distance: From the state to the nearest barrier, less its clearance, in m.
        stand_off: The distance that would be kept from that barrier at rest, in m: β σ / r², and more if it moves.
        status: `free` if the law's force was safe, `active` if it was changed, and `infeasible` if no allowed force
            was safe, so that the vehicle brakes as hard as it can.
        index: Of the nearest barrier, in the config's list.
        position: `3`, where its `centre` or `point` is taken to be in the frame of the states, if it has been moved.
    """

    distance: float
    stand_off: float
    status: Literal["free", "active", "infeasible"]
    index: int = 0
    position: Array | None = None


class BarrierFilter(Stateful):
    """Changes a law's force as little as will keep the vehicle clear of its barriers.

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
        self._faces = [(index, face) for index, barrier in enumerate(barriers) for face in faces(barrier)]
        self._tracks = tuple(BarrierTrack(config, each.can_pass) if each.name else None for each in barriers)
        self._stamp = 0.0
        self._shifts: Sequence[Vector] = ()  # of each face at the last tick, from its place in the config
        self._least_beta = NormalDist().inv_cdf((1 + config.coverage) / 2)
        self._bound = CalibratedBound(config.coverage, (self._least_beta,) * 3, count=100)
        self._beta: Vector = [self._least_beta if config.beta is None else config.beta] * 3
        self._project = Projection()
        self._predictor, self._wander = SmithPredictor(), Wander()
        self._closest, self._ticks = math.inf, dict.fromkeys(("free", "active", "infeasible"), 0)

    @property
    def notes(self) -> list[str]:
        """Sentences about the reports of the barriers that move."""
        return [
            f"the reports of the barrier {barrier.name!r} {track.problem}, so it was given its widest margin"
            for barrier, track in zip(self._barriers, self._tracks, strict=True)
            if track and track.problem
        ]

    def move(self, name: str, time: float, position: ArrayLike, velocity: ArrayLike | None) -> None:
        """Take a report, as `Tracker.move_barrier` describes."""
        for barrier, track in zip(self._barriers, self._tracks, strict=True):
            if track and barrier.name == name:
                is_level = barrier.shape == "cylinder"
                place = _checked("position", position, is_level)
                speed = None if velocity is None else _checked("velocity", velocity, is_level)
                return track.report(Sighting(finite("the barrier's time", time, ()).item(), place, speed))
        names = ", ".join(repr(barrier.name) for barrier in self._barriers if barrier.name)
        raise InputError(f"no barrier has the name {name!r}; " + (f"there are {names}" if names else "none has a name"))

    def nearest_allowed(self, position: Vector) -> Vector:
        """Return a position moved along the normal of each barrier that it violated at the last tick, onto its edge.

        The barriers are taken once, in order, so where they meet at an acute angle a later one can undo an earlier one.

        Args:
            position: `3`, in the frame of the states, in m. The result is in the same frame.
        """
        for (_, face), shift in zip(self._faces, self._shifts, strict=False):
            distance, normal, _ = face.surface(combine((1, position), (-1, shift)))
            if distance < 0:
                position = combine((1, position), (-distance, normal))
        return position

    def begin(self, moment: Moment, position: Array, climbing: bool) -> None:
        """Start a tick.

        Args:
            moment: Where its state lies in time.
            position: `3`, the state's, in m.
            climbing: Whether the vehicle is taking off.

        Raises:
            InputError: If it is the first, and on the wrong side of a barrier that has not been moved.
        """
        if self.last is None:
            pairs = zip(self._barriers, self._tracks, strict=True)
            unmoved = [None if track and track.is_reported else barrier for barrier, track in pairs]
            require_allowed(unmoved, (position - self.origin).tolist(), climbing)
        self._stamp = moment.stamp
        if not moment.follows:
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
        mass, tuning, origin = demand.mass, demand.tuning, self.origin.tolist()
        lag = max(tuning.attitude, tuning.thrust, key=lambda each: each.total)
        delay, time_constant = lag.delay + tuning.period / 2, max(lag.time_constant, 1e-3)
        rate = self._config.rate or min(_RATE_TIMES_LAG / (delay + time_constant + lag.spread), _FASTEST_RATE)
        lags = Lags(delay, time_constant, rate)
        # A lasting error of d also spoils the predicted state.
        thrust, (x, y, z), std = self._forces(demand, lags.gain(delay))
        external = x, y, z - GRAVITY
        now = Kinematics(demand.state.position.tolist(), demand.velocity.tolist(), thrust)
        wander = self._wander.update(demand.time, now.position, now.velocity, 1 / rate)
        # A wander w within 1 / r is a velocity error of r w, which enters the first row with the gain 2 r.
        bounds = [self._beta[axis] * math.hypot(std[axis], 2 * rate**2 * wander[axis]) for axis in range(3)]
        caution = Caution(bounds, self._config.acceleration, self._least_beta)
        ahead = self._predictor.predict(demand.time, now, external, delay, time_constant)
        places = [track.locate(self._stamp, demand.time, 1 / rate) if track else None for track in self._tracks]

        rows, shifts, nearest = [], [], (math.inf, 0.0, 0)
        for index, face in self._faces:
            place = places[index]
            shift = combine((1, place.position), (-1, self._barriers[index].anchor)) if place else origin
            surface = face.surface(combine((1, now.position), (-1, shift)))
            if demand.disturbance is not None or not surface.is_floor:
                row, margin, widening = barrier_row(demand, face, shift, place, ahead, external, caution, lags)
                rows.append(row)
                nearest = min(nearest, (surface.distance, margin / rate**2 + widening, index))
            shifts.append(shift)

        status: Literal["free", "active", "infeasible"] = "free"
        command = combine((1 / mass, force.tolist()))
        if any(dot(row.normal, command) < row.least for row in rows):
            x, y, _ = (force if wanted is None else wanted).tolist()
            command, feasible = self._project(rows, (x / mass, y / mass, command[2]), demand.envelope, mass)
            force, status = np.array(combine((mass, command))), "active" if feasible else "infeasible"
        self._predictor.add(demand.time, command)
        (distance, stand_off, index), self._shifts = nearest, shifts
        position = np.array(place.position) if (place := places[index]) else None
        self.last = BarrierReport(distance, stand_off, status, index, position)
        self._closest, self._ticks = min(self._closest, distance), self._ticks | {status: self._ticks[status] + 1}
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


def _checked(name: str, value: ArrayLike, is_level: bool) -> Vector:
    """Return a reported vector. That of a cylinder may lack its vertical part, which does not count."""
    name = f"the barrier's {name}"
    numbers = (level_or_full(name, value) if is_level else finite(name, value, (3,))).tolist()
    if max(map(abs, numbers)) > _FARTHEST:
        raise InputError(f"{name} should be under {_FARTHEST:g}, not {numbers}")
    return (*numbers[:2], 0.0) if is_level else numbers
