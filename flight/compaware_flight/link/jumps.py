"""Tells a jump of the autopilot's estimate from motion, and takes it out.

An estimator resets its position, velocity or heading when it changes sensor or lane, and neither LOCAL_POSITION_NED
nor ATTITUDE_QUATERNION marks that. But each quantity comes with its own rate, so a jump shows as a residual:

    position    Δp − mean(v) Δt
    velocity    Δv − a Δt,                  for a both the recent acceleration and the accelerometer's
    attitude    q ⊗ (q₀ ⊗ exp(mean(ω) Δt / 2))⁻¹

A residual is a jump if it passes a floor, plus what the vehicle could do unseen in Δt, plus a multiple of its
own running RMS. The last term keeps a noisy estimate from raising false alarms.

The position also slides away from what the velocity explains, while the estimator follows its GPS, and that slide is
taken off the position's residual. A fast slide may be a jump spread over many reports, so it counts as one, unless
there is evidence of drift. PX4 gives that by counting its resets: a slide that was under way before any new count is
drift, and only what is suddenly added to it can be a jump.

This must judge each state as it comes, and say how far it jumped. A log can look at both sides of a step, and
`logs.jumps` does.
"""

import math
import statistics
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from compaware_flight.geometry import (
    ZERO,
    combine,
    from_euler,
    hamilton_product,
    multiply,
    rotation_matrix,
    slip,
    to_world,
)
from compaware_flight.link.telemetry import Shift
from compaware_flight.state import HOVER, Array, Setpoint, State, Vector

_RMS_MULTIPLE = 3.5  # of a three-axis residual's length, which is six standard deviations of one axis
_WARM_UP, _MEMORY = 10, 100  # residuals seen before any is judged, and those that the RMS remembers
_SETTLING = 0.5  # s after a jump in which further corrections count as part of it: twice PX4's EKF2_TAU_POS
# Unexplained travel in m, within about that many s, that is a jump spread over many reports. On GPS, PX4's simulator
# drifts by up to 0.48 m in that time, but that changes by no more than 0.12 m.
_SLIDE, _SLIDE_TIME = 0.4, 0.5
_SMOOTHING = 0.1  # s over which the recent acceleration is averaged: half of an attitude loop's response
_FADE = 5.0  # s in which a jump of velocity is let through after all, since the new velocity is probably the better


@dataclass(frozen=True)
class Jump:
    """A change of the estimate that is not motion.

    Attributes:
        position: World frame, in m.
        velocity: World frame, in m/s.
        yaw: About the vertical, in rad.
    """

    position: Vector = ZERO
    velocity: Vector = ZERO
    yaw: float = 0.0


class _Sample(NamedTuple):
    """A state in plain floats, with the time of its attitude in s and the body rates then in rad/s."""

    time: float
    position: Vector
    velocity: Vector
    attitude: Sequence[float]
    attitude_time: float
    rates: Vector


class _Threshold:
    """The size above which one kind of residual is a jump.

    Attributes:
        noise: The part that follows the residuals' running RMS.
    """

    def __init__(self, floor: float) -> None:
        self.noise = math.inf
        self._floor, self._square = floor, 0.0
        self._first: list[float] = []

    def update(self, size: float, unseen: float) -> float:
        """Return the threshold for a residual, given how much of it could be unseen motion, and learn from it.

        A jump must not hide the next one. So the RMS starts from a median, and no later residual counts in full.
        """
        threshold = self._floor + self.noise + unseen
        if len(self._first) < _WARM_UP:
            self._first.append(size)
            self._square = statistics.median(self._first) ** 2
        else:
            self._square += (min(size, self._floor + self.noise) ** 2 - self._square) / _MEMORY
        if len(self._first) == _WARM_UP:
            self.noise = _RMS_MULTIPLE * math.sqrt(self._square)
        return threshold


class JumpDetector:
    """Compares each state with the one before."""

    def __init__(self) -> None:
        self._last: _Sample | None = None
        self._resets: int | None = None
        self._position, self._velocity = _Threshold(0.03), _Threshold(0.05)  # in m and m/s
        self._attitude = _Threshold(math.radians(1.5))
        self._slide = self._acceleration = ZERO
        self._slides: deque[tuple[float, Vector]] = deque()  # by time, back to `_SLIDE_TIME` ago
        self._settled = -math.inf

    def update(self, state: State, attitude_time: float, rates: Vector, resets: int | None = None) -> Jump | None:
        """Return the jump since the previous state, if there was one.

        Args:
            state: The autopilot's estimate, later than the previous one.
            attitude_time: When its attitude was measured, in s on any clock.
            rates: The body rates then, in rad/s.
            resets: The autopilot's count of resets, or None if it reports none. A new one is a jump, however small.
        """
        vectors = state.position.tolist(), state.velocity.tolist(), state.attitude.tolist()
        after = _Sample(state.time, *vectors, attitude_time, rates)
        before, self._last = self._last, after
        announced = resets is not None and self._resets not in (None, resets)
        self._resets = self._resets if resets is None else resets
        if before is None:
            return None
        position = self._position_jump(before, after, announced, counted=resets is not None)
        velocity = self._velocity_jump(before, after, state.specific_force)
        yaw = self._yaw_jump(before, after)
        if position is None and velocity is None and yaw is None:
            return None
        return Jump(position or ZERO, velocity or ZERO, yaw or 0.0)

    def _position_jump(self, before: _Sample, after: _Sample, announced: bool, counted: bool) -> Vector | None:
        interval = after.time - before.time
        residual = slip(interval, (before.position, before.velocity), (after.position, after.velocity))
        step = combine((1, residual), (-interval / _SLIDE_TIME, self._slide))
        size = math.hypot(*step)
        # The velocity may be off by a further 0.5 m/s.
        if size > self._position.update(size, 0.5 * interval):
            self._settled = after.time + _SETTLING
        if announced or after.time < self._settled:
            return step
        if self._position.noise == math.inf:
            return None
        # The slide is a drift's speed times `_SLIDE_TIME`, whatever the interval.
        fading = math.exp(-interval / _SLIDE_TIME)
        self._slide = combine((fading, self._slide), ((1 - fading) * _SLIDE_TIME / interval, residual))
        self._slides.append((after.time, self._slide))
        while len(self._slides) > 1 and self._slides[1][0] <= after.time - _SLIDE_TIME:
            self._slides.popleft()
        drift = self._slides[0][1] if counted else ZERO
        if math.dist(self._slide, drift) <= _SLIDE + self._position.noise:
            return None
        sudden = combine((1, self._slide), (-1, drift))
        self._slide, self._settled = drift, after.time + _SETTLING
        self._slides.clear()
        return sudden

    def _velocity_jump(self, before: _Sample, after: _Sample, felt: Array | None) -> Vector | None:
        interval, change = after.time - before.time, combine((1, after.velocity), (-1, before.velocity))
        residual = combine((1, change), (-interval, self._acceleration))
        size = math.hypot(*residual)
        # The acceleration may change unseen by 3 m/s² beside an accelerometer, and by 8 m/s² without one.
        threshold = self._velocity.update(size, (8.0 if felt is None else 3.0) * interval)
        gain = (1.0 if size <= threshold else threshold / size) / (_SMOOTHING + interval)
        self._acceleration = combine((1, self._acceleration), (gain, residual))
        if size <= threshold:
            return None
        if felt is not None:
            acceleration = to_world(after.attitude, felt.tolist()) - HOVER
            if math.dist(change, acceleration * interval) <= threshold:
                return None
        # Meeting the ground or a tether's end is too brief for the accelerometer's stream, but it is real.
        speed = abs(before.velocity[2])
        stopped = speed > 0.15 and abs(after.velocity[2]) < speed and abs(residual[2]) > 0.5 * size
        return ZERO if stopped else residual

    def _yaw_jump(self, before: _Sample, after: _Sample) -> float | None:
        interval = max(after.attitude_time - before.attitude_time, 0.0)
        half_turn = combine((interval / 4, before.rates), (interval / 4, after.rates))
        w, x, y, z = hamilton_product(before.attitude, (1.0, *half_turn))  # the attitude that the rates lead to
        w, x, y, z = hamilton_product(after.attitude, (w, -x, -y, -z))
        angle = 2 * math.atan2(math.hypot(x, y, z), abs(w))
        # The rates may be off by 1 rad/s. A jump of tilt alone is reported with no yaw.
        if angle <= self._attitude.update(angle, 1.0 * interval):
            return None
        return math.remainder(2 * math.atan2(z, w), math.tau)


class ContinuousFrame:
    """Converts states from the autopilot's frame, and setpoints back to it. The two agree until the first jump.

    A jump of position or velocity is subtracted from all later states, so the vehicle stays where it is. A jump of
    heading leaves the world's axes as they were, since GPS or motion capture fix those. It is taken out about the
    body's z axis: the thrust still points where the autopilot now believes it does, and the vehicle does not turn.

    Attributes:
        shift: The jumps so far.
    """

    def __init__(self) -> None:
        self.shift = Shift()
        self._position, self._velocity, self._yaw = np.zeros(3), np.zeros(3), 0.0
        self._time = -math.inf

    def absorb(self, jump: Jump) -> None:
        """Take a jump out of the next state and of all later ones."""
        self._position += jump.position
        self._velocity += jump.velocity
        self._yaw = math.remainder(self._yaw + jump.yaw, math.tau)
        self.shift = Shift(
            self.shift.jumps + 1, math.hypot(*self._position), math.hypot(*self._velocity), abs(self._yaw)
        )

    def from_autopilot(self, state: State) -> State:
        """Return a state in this frame, with the jumps so far taken out.

        Args:
            state: In the autopilot's frame, with z up. Give states in order of time, which drives the fading of a jump
                in velocity.
        """
        interval, self._time = state.time - self._time, state.time
        if not self.shift.jumps:
            return state
        self._velocity *= math.exp(-interval / _FADE)
        attitude, force = _turn(state.attitude, state.specific_force, -self._yaw)
        return State(state.time, state.position - self._position, state.velocity - self._velocity, attitude, force)

    def to_autopilot(self, setpoint: Setpoint) -> Setpoint:
        """Return a setpoint in the autopilot's frame, with the jumps of heading put back in."""
        if not self._yaw:
            return setpoint
        attitude, rates = _turn(setpoint.attitude, setpoint.body_rates, self._yaw)
        return Setpoint(attitude, setpoint.throttle, rates)


def _turn(attitude: Array, vector: Array | None, angle: float) -> tuple[Array, Array | None]:
    """Turn the body's axes about its z, and return the attitude and a body vector in the new axes."""
    turn = from_euler(0.0, 0.0, angle)
    return multiply(attitude, turn), None if vector is None else vector @ rotation_matrix(turn)
