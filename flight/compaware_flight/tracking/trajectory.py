"""Positions over time with their first three derivatives, and ways to join them smoothly."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from compaware_flight.state import GRAVITY, Array

SLOWEST_TRAVEL = 0.05
"""The least horizontal speed that has a direction to face, in m/s. Less may be the rounding of a table."""


@dataclass(frozen=True)
class Target:
    """Where the vehicle should be at one instant.

    Attributes:
        position: `3`, in m.
        velocity: `3`, in m/s.
        acceleration: `3`, in m/s².
        jerk: `3`, in m/s³.
        yaw: The heading, in rad about z from the x axis, or `None` to keep the one that the vehicle has.
        yaw_rate: In rad/s.
    """

    position: Array
    velocity: Array
    acceleration: Array
    jerk: Array = field(default_factory=lambda: np.zeros(3))
    yaw: float | None = None
    yaw_rate: float = 0.0

    @property
    def tilt(self) -> float:
        """The tilt that gives this acceleration in still air, in rad."""
        x, y, z = self.acceleration.tolist()
        return math.atan2(math.hypot(x, y), z + GRAVITY)


Curve = Callable[[float], Target]


class Trajectory(Protocol):
    """A motion that starts and ends at rest, so that any two can be joined."""

    @property
    def duration(self) -> float:
        """In s."""

    def at(self, time: float) -> Target:
        """Return the target `time` s after the start, for a time from 0 to `duration`."""


@dataclass(frozen=True)
class Transfer:
    """The straight move of least jerk between two points. With both the same it is a pause."""

    start: Array
    end: Array
    duration: float
    yaw: float | None = None

    @classmethod
    def at_speed(cls, start: Array, end: Array, speed: float) -> "Transfer":
        """Return the move whose top speed, 15/8 of its mean, is `speed` m/s. A short one takes 2 s, to stay gentle."""
        distance = float(np.linalg.norm(end - start))
        return cls(start, end, max(15 / 8 * distance / speed, 2.0) if distance > 1e-3 else 1e-3)

    def at(self, time: float) -> Target:
        """Return the target `time` s after the start."""
        shares = [value / self.duration**order for order, value in enumerate(_smooth_step(time / self.duration))]
        if not 0 < time < self.duration:
            shares[3] = 0.0  # The jerk steps at both ends, and a vehicle at rest has none.
        moved, velocity, acceleration, jerk = np.outer(shares, self.end - self.start)
        return Target(self.start + moved, velocity, acceleration, jerk, self.yaw)


@dataclass(frozen=True)
class Lissajous:
    """A `Curve` that is a sinusoid along each axis.

    Attributes:
        axes: For x, y and z, the centre and the amplitude in m, the frequency in rad/s and the phase in rad.
    """

    axes: Sequence[tuple[float, float, float, float]]

    def __call__(self, time: float) -> Target:
        """Return the target at a time in s."""
        position, velocity, acceleration, jerk = [], [], [], []
        for centre, amplitude, frequency, phase in self.axes:
            angle, pull = frequency * time + phase, -(frequency**2)
            offset, speed = amplitude * math.sin(angle), amplitude * frequency * math.cos(angle)
            position.append(centre + offset)
            velocity.append(speed)
            acceleration.append(pull * offset)
            jerk.append(pull * speed)
        return Target(np.array(position), np.array(velocity), np.array(acceleration), np.array(jerk))


@dataclass(frozen=True)
class Eased:
    """A curve followed by a clock that starts and stops smoothly, so the path is kept and both ends are at rest.

    Attributes:
        curve: The target at each time on the curve's own clock.
        length: The curve's time at the end, in s.
        ramp: How long the clock takes to reach full speed, and to stop, in s. From 0 to `length`.
    """

    curve: Curve
    length: float
    ramp: float

    @property
    def duration(self) -> float:
        """In s. Each ramp loses half of its time."""
        return self.length + self.ramp

    def at(self, time: float) -> Target:
        """Return the target `time` s after the start."""
        if time <= self.duration / 2:
            clock, speed, change, bend = self._starting(time)
        else:
            left, speed, change, bend = self._starting(self.duration - time)
            clock, change = self.length - left, -change
        on = self.curve(clock)
        if speed == 1 and change == 0:
            return on
        return Target(  # the chain rule
            on.position,
            speed * on.velocity,
            speed**2 * on.acceleration + change * on.velocity,
            speed**3 * on.jerk + 3 * speed * change * on.acceleration + bend * on.velocity,
            on.yaw,
            speed * on.yaw_rate,
        )

    def _starting(self, time: float) -> tuple[float, float, float, float]:
        """Return the curve's clock at a time after the start, and its first three derivatives."""
        if time >= self.ramp:
            return time - self.ramp / 2, 1.0, 0.0, 0.0
        x = time / self.ramp
        speed, change, bend, _ = _smooth_step(x)
        return self.ramp * x**4 * (2.5 - 3 * x + x**2), speed, change / self.ramp, bend / self.ramp**2


@dataclass(frozen=True)
class Chain:
    """Trajectories flown one after another. Before the start and after the end it rests."""

    parts: Sequence[Trajectory]

    @cached_property
    def duration(self) -> float:
        """In s."""
        return math.fsum(part.duration for part in self.parts)

    def at(self, time: float) -> Target:
        """Return the target `time` s after the start of the first part."""
        for part in self.parts:
            if time < part.duration:
                return part.at(max(time, 0.0))
            time -= part.duration
        return part.at(part.duration)

    def placed(self, start: float, offset: Array) -> Curve:
        """Return the target as a function of the time on another clock, in another frame.

        Args:
            start: The time on that clock at which the chain starts, in s.
            offset: `3`, added to every position, in m.
        """

        def curve(time: float) -> Target:
            on = self.at(time - start)
            return Target(on.position + offset, on.velocity, on.acceleration, on.jerk, on.yaw, on.yaw_rate)

        return curve


def _smooth_step(x: float) -> tuple[float, float, float, float]:
    """Return the quintic that rises from 0 to 1 with flat ends, and its three derivatives."""
    rest = 1 - x
    return x**3 * (10 - 15 * x + 6 * x**2), 30 * (x * rest) ** 2, 60 * x * rest * (1 - 2 * x), 60 - 360 * x * rest
