"""Making a reference flyable as it arrives.

The shaper moves a point with bounded jerk towards a goal, and the vehicle tracks that point. With the goal's position,
velocity, acceleration and jerk p*, v*, a* and j*, it is a cascade of three loops:

    j = j* + k_a (a* + k_v (v* + k_p (p* − p) − v) − a)

Each correction is bounded, and far from its goal grows as the square root of the error, so that it can be undone in
time. A goal that is smooth and within the limits needs no correction, and so is followed without lag.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from compaware_flight.rollback import Stateful
from compaware_flight.safety.config import SafetyConfig
from compaware_flight.state import GRAVITY, HOVER, Array, State
from compaware_flight.tracking.actuation import Envelope, force_envelope
from compaware_flight.tracking.inputs import Path, finite, target_at
from compaware_flight.tracking.reference_config import ReferenceConfig
from compaware_flight.tracking.references.live import MOST_MISS, LiveReference, LiveSetpoint, Prediction
from compaware_flight.tracking.trajectory import SLOWEST_TRAVEL, Target

_POLE = 6.0  # rad/s, of all three loops near the goal: below the 8 to 15 rad/s of a multirotor's attitude loop
_SHARE = 0.5  # of each limit that a correction may use. The rest is for the goal's own motion and for feedback.
_LONGEST_STEP = 0.04  # s; the innermost loop, at three times the pole, would overshoot with a step of 1/18 s
_LONGEST_GAP = 1.0  # s without a tick after which the last motion says nothing
_CALM_TIME = 0.5  # s without a jump after which a function counts as smooth again: a planner at 2 Hz
_AT_REST = np.array([0.02, 0.1])  # m/s and m/s², about what a vehicle's estimate shows in a hover
_MET = np.array([1e-3, 5e-3, 0.05])  # m, m/s and m/s²: a handover that is lost in the tracking error
_HARDEST = 2 * GRAVITY  # m/s². A function that changes faster than this explains has jumped.
_SMALLEST_JUMP = 2e-3  # m, twice the rounding of a table in millimetres
_WRONG_VELOCITY = 0.1  # m/s between a function's velocity and its positions' rate; it costs some 5 cm of lag

Goal = Callable[[float], Array]
"""From a time in s to `4 × 3` rows of position, velocity, acceleration and jerk."""


class _Bounds(NamedTuple):
    """The thrusts for each kg, the most jerk in all, and the most speed and acceleration of a correction."""

    envelope: Envelope
    jerk: float
    speed: float
    acceleration: float


class ReferenceShaper(Stateful):
    """Turns a `LiveReference`, or a function that may jump, into a smooth motion within the limits.

    A function is passed on unchanged while its position and velocity are continuous. Once it jumps, or holds a value
    that claims to move, its values count as live setpoints until the motion has met it again.

    Args:
        path: The reference. It may be left `None` until the first `advance`.
        safety: Gives the limits.
        config: Gives `max_speed` and `yaw`.

    Attributes:
        path: As given. It may be replaced in flight.
        goal: What was asked for at the last `advance`, before shaping.
        notes: Sentences about what had to be done to the reference.
    """

    def __init__(self, path: Path | LiveReference | None, safety: SafetyConfig, config: ReferenceConfig) -> None:
        self.path, self._safety, self._config = path, safety, config
        self.goal = self._now = Target(*np.zeros((3, 3)))
        self.notes: tuple[str, ...] = ()
        self._time = -math.inf
        self._rows = np.zeros((4, 3))
        self._bounds = self._bounds_at(0.5)
        self._goal: Goal | None = None  # None brakes
        self._passing = self._stopped = False
        self._prediction: Prediction | None = None
        self._watch = _JumpDetector()

    @property
    def at_rest(self) -> bool:
        """Whether the motion stands still."""
        return _is_at_rest(self._rows)

    @property
    def is_shaping(self) -> bool:
        """Whether the motion is its own, and not that of a smooth function."""
        return not self._passing

    def interrupt(self) -> None:
        """Start afresh from the next state, as after a long gap."""
        self._time = -math.inf

    def stop(self) -> None:
        """Brake to a hover, whatever the reference says from here on."""
        self._stopped = True

    def advance(self, state: State, hover_throttle: float) -> None:
        """Move on to the time of a state. The first state, and one after a long gap, is where a live reference starts.

        Args:
            state: The vehicle.
            hover_throttle: Sets the range of thrust.

        Raises:
            InputError: If a function gives a wrong shape or a number that is not finite. Nothing has then changed.
        """
        time, path = state.time, self.path
        if time == self._time:
            return
        given = target_at(path, time) if callable(path) and not self._stopped else None
        rows = None if given is None else _checked_rows(given)
        if not 0 < time - self._time <= _LONGEST_GAP:
            self._time, self._passing, self._prediction = time, True, None
            self._watch.reset()
            self._rows = np.array([state.position, state.velocity, np.zeros(3), np.zeros(3)])
        if rows is None:
            self._watch.reset()
        elif self._watch.jumps(time, rows, is_met=self._passing):
            self._note("the trajectory jumps or is held between updates, so it was smoothed like a LiveReference")
        elif self._passing and given is not None:
            if time > self._watch.last_agreed + _CALM_TIME:
                self._note(
                    "the trajectory's velocity is not the rate of its positions, which makes the vehicle miss them"
                )
            self._time, self._rows, self.goal, self._now = time, rows, given, self._facing(given)
            return

        self._passing, self._bounds = False, self._bounds_at(hover_throttle)
        self._goal = None if self._stopped else self._find_goal(time)
        self._rows, self._time = self._moved(time), time
        heading = self._heading(time, given)
        self.goal = _target(self._goal(time) if self._goal else self._rows, *heading)
        self._now = self._facing(_target(self._rows, *heading))
        if rows is not None and time > self._watch.last_jump + _CALM_TIME:
            self._passing = bool((np.linalg.norm(rows[:3] - self._rows[:3], axis=1) < _MET).all())

    def __call__(self, time: float) -> Target:
        """Return the target at the time of the last `advance`, or a little after it. This changes nothing."""
        if time <= self._time:
            return self._now
        if self._passing and callable(self.path):
            return self._facing(target_at(self.path, time))
        yaw, rate = self._now.yaw, self._now.yaw_rate
        rows = self._moved(min(time, self._time + _LONGEST_GAP))
        return _target(rows, None if yaw is None else yaw + rate * (time - self._time), rate)

    def _find_goal(self, time: float) -> Goal | None:
        is_live = isinstance(self.path, LiveReference)
        updates, next_time = (self.path if isinstance(self.path, LiveReference) else self._watch.values).recent(time)
        if not updates:
            if next_time is not None and next_time > time + _LONGEST_GAP:
                self._note("the first setpoint was for a time far ahead; give times on the clock of the states")
            return None
        newest = updates[-1]
        if self._prediction is None or self._prediction.newest is not newest:
            self._prediction = Prediction(updates, self._time)
        if time <= self._prediction.expires:
            return self._prediction
        if is_live and not _is_at_rest(newest.rows):
            if not self._prediction.doubt:
                self._note("the setpoints stopped while they were moving, so the vehicle braked to a hover")
                return None
            self._note(f"some setpoints were flown as bare positions, since they {self._prediction.doubt}")
        still = np.vstack([newest.rows[0], np.zeros((3, 3))])
        return lambda _: still

    def _moved(self, time: float) -> Array:
        """Return the `4 × 3` rows of the motion at a later time."""
        steps = math.ceil((time - self._time) / _LONGEST_STEP)
        rows, goal, step = self._rows, self._goal, (time - self._time) / max(steps, 1)
        after = goal(self._time) if goal else None
        for done in range(1, steps + 1):
            before, after = after, goal(self._time + done * step) if goal else None
            rows = _step(rows, before, after, step, self._bounds)
        return rows

    def _heading(self, time: float, given: Target | None) -> tuple[float | None, float]:
        if given is not None:
            return given.yaw, given.yaw_rate
        if self._prediction and not self._stopped:
            return self._prediction.heading(time)
        return self._now.yaw, 0.0

    def _facing(self, target: Target) -> Target:
        """Return a target with the heading that `reference.yaw` asks for."""
        if self._config.yaw == "path":
            return target
        if self._config.yaw == "hold":
            return replace(target, yaw=None, yaw_rate=0.0)
        (vx, vy, _), (ax, ay, _) = target.velocity.tolist(), target.acceleration.tolist()
        if (speed := math.hypot(vx, vy)) < SLOWEST_TRAVEL:
            return replace(target, yaw=self._now.yaw, yaw_rate=0.0)
        return replace(target, yaw=math.atan2(vy, vx), yaw_rate=(vx * ay - vy * ax) / speed**2)

    def _bounds_at(self, hover: float) -> _Bounds:
        safety = self._safety
        envelope = force_envelope(safety, GRAVITY / hover, hover)
        spare = GRAVITY * math.tan(envelope.max_tilt), envelope.max_thrust - GRAVITY, GRAVITY - envelope.min_thrust
        jerk = GRAVITY * min(math.radians(safety.attitude_slew), safety.throttle_slew / hover)
        # An acceleration that takes longer to undo than the loops take to respond would overshoot.
        most = min(max(min(spare), _AT_REST[1]), 1.5 * jerk / _POLE)
        return _Bounds(envelope, jerk, self._config.max_speed, _SHARE * most)

    def _note(self, text: str) -> None:
        if text not in self.notes:
            self.notes += (text,)


class _JumpDetector(Stateful):
    """Compares each value of a function with what the last ones predict.

    Attributes:
        values: Its values while the motion is apart from it, each with the time at which it first appeared.
        last_jump: When it last jumped or was held, in s.
        last_agreed: When it last did either, or its velocity was the rate of its positions, in s.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Forget every value."""
        self.values, self.last_jump, self.last_agreed = LiveReference(), -math.inf, math.inf
        self._last: LiveSetpoint | None = None
        self._drift: list[float] | None = None

    def jumps(self, time: float, rows: Array, is_met: bool) -> bool:
        """Return whether a vehicle could not follow the function to its next value.

        Args:
            time: Later than the last, in s.
            rows: The `4 × 3` value.
            is_met: Whether the motion was on the function until now.
        """
        last, self._last = self._last, LiveSetpoint(time, rows, None)
        if last is None:
            self.last_agreed = time
            if not is_met:
                self.values.update(time, *rows[:3])
            return False
        step, (p0, v0, a0, _), (p1, v1, a1, _) = time - last.time, last.rows.tolist(), rows.tolist()
        # A smooth function may leave its velocity at zero. Its position then drifts from the prediction, but steadily.
        drift = [(p1[i] - p0[i]) / step - (v0[i] + v1[i]) / 2 for i in range(3)]
        before, self._drift = self._drift, drift
        leap = min(math.hypot(*drift), math.dist(drift, before)) if before else math.hypot(*drift) - _HARDEST / 2
        kick = math.hypot(*(v1[i] - v0[i] - step * (a0[i] + a1[i]) / 2 for i in range(3)))
        is_same = (p0, v0) == (p1, v1)
        jumped = (
            (is_same and math.hypot(*v1) > _AT_REST[0])
            or leap > _SMALLEST_JUMP / step + _HARDEST * step / 2
            or kick > _AT_REST[0] + _HARDEST * step / 2
        )
        if jumped and is_met:
            self.values.update(last.time, p0, v0, a0)
        if jumped:
            self.last_jump = time
        if jumped or math.hypot(*drift) < _WRONG_VELOCITY:
            self.last_agreed = time
        if not is_same and (jumped or not is_met):
            self.values.update(time, p1, v1, a1)
        return jumped


def _step(rows: Array, goal: Array | None, next_goal: Array | None, step: float, bounds: _Bounds) -> Array:
    """Return the motion's `4 × 3` rows one step later, given the goal at both ends. Without a goal it brakes."""
    position, velocity, acceleration, _ = rows
    jerk_share, envelope = _SHARE * bounds.jerk, bounds.envelope
    if goal is None or next_goal is None:
        goal = next_goal = np.vstack([position, np.zeros((3, 3))])
    # Each loop counts on half of what the next may use, which leaves the other half for that loop's own lag.
    closing = _approach(goal[0] - position, _POLE / 3, bounds.acceleration / 2, bounds.speed)
    push = _approach(goal[1] + closing - velocity, _POLE, jerk_share / 2, bounds.acceleration)
    wanted = envelope.clip(goal[2] + push + HOVER) - HOVER
    planned = (next_goal[2] - goal[2]) / step
    # A step in the goal's own acceleration is no correction. The sooner it is made, the less there is to catch up.
    is_on_goal = math.dist(goal[0].tolist(), position.tolist()) < MOST_MISS
    most = jerk_share + is_on_goal * 3 * _POLE * math.hypot(*goal[2].tolist())
    jerk = _capped(planned + _capped(3 * _POLE * (wanted - acceleration), most), bounds.jerk)
    reached = envelope.clip(acceleration + step * jerk + HOVER) - HOVER
    jerk = (reached - acceleration) / step
    position = position + step * (velocity + step / 2 * (acceleration + step / 3 * jerk))
    velocity = velocity + step / 2 * (acceleration + reached)
    return np.array([position, velocity, reached, _capped(jerk + next_goal[3] - planned, bounds.jerk)])


def _approach(error: Array, gain: float, braking: float, most: float) -> Array:
    """Return the rate at which to close an error: `gain` times it, but no more than `braking` can stop in time."""
    size = math.hypot(*error.tolist())
    linear = braking / gain**2
    rate = gain * size if size <= linear else math.sqrt(braking * (2 * size - linear))
    return error * (min(rate, most) / size) if size else error


def _capped(vector: Array, most: float) -> Array:
    size = math.hypot(*vector.tolist())
    return vector * (most / size) if size > most else vector


def _target(rows: Array, yaw: float | None, yaw_rate: float) -> Target:
    return Target(rows[0], rows[1], rows[2], rows[3], yaw, yaw_rate)


def _checked_rows(target: Target) -> Array:
    if target.yaw is not None:
        finite("the trajectory's yaw and its rate", (target.yaw, target.yaw_rate), (2,))
    rows = target.position, target.velocity, target.acceleration, target.jerk
    return finite("the trajectory's position, velocity, acceleration and jerk", rows, (4, 3))


def _is_at_rest(rows: Array) -> bool:
    return bool((np.linalg.norm(rows[1:3], axis=1) < _AT_REST).all())
