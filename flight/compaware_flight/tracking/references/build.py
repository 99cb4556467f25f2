"""The motion that a config asks for, measured from the take-off point."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compaware_flight.errors import InputError
from compaware_flight.tracking.reference_config import MAX_DURATION, ReferenceConfig
from compaware_flight.tracking.references.files import with_waypoints_read
from compaware_flight.tracking.trajectory import SLOWEST_TRAVEL, Curve, Eased, Lissajous, Target

_HEADING_STEP = 0.05  # s between samples of the direction of travel: 9° at the default `safety.attitude_slew`
_RESTING_SPEED = 0.05  # m/s that a path may start or end with, if it has no ramp; the vehicle falls 1 cm behind


@dataclass(frozen=True)
class Reference:
    """A `Trajectory` from a config.

    Attributes:
        motion: At its own pace and place.
        time_scale: How many times slower it is flown.
        offset: `3`, added to every position, in m.
        notes: Sentences about what of the config could not be honoured.
    """

    motion: Eased
    time_scale: float = 1.0
    offset: tuple[float, float, float] = (0.0, 0.0, 0.0)
    notes: tuple[str, ...] = ()

    @property
    def duration(self) -> float:
        """In s."""
        return self.time_scale * self.motion.duration

    def at(self, time: float) -> Target:
        """Return the target `time` s after the start."""
        on, pace = self.motion.at(time / self.time_scale), 1 / self.time_scale
        if pace == 1 and not any(self.offset):
            return on
        derivatives = pace * on.velocity, pace**2 * on.acceleration, pace**3 * on.jerk
        return Target(on.position + self.offset, *derivatives, on.yaw, pace * on.yaw_rate)


def reference(config: ReferenceConfig) -> Reference:
    """Return the trajectory to track, eased in and out.

    Args:
        config: Waypoints, polynomials or their file, or else a shape and its duration.

    Raises:
        InputError: If the file cannot be read, or the rows are not a usable path.
    """
    config, yaw, notes = with_waypoints_read(config), None, list[str]()
    if config.waypoints or config.polynomials:
        from compaware_flight.tracking.references import splines  # SciPy's are slow to import.

        if config.waypoints:
            position, yaw, notes = splines.through_waypoints(config)
        else:
            position, yaw = splines.from_pieces(config)
        curve, length = splines.as_curve(position), float(position.x[-1])
        ramp = min(config.ramp, length)
    else:
        ramp = min(config.ramp, config.duration / 2)
        curve, length = _shape(config), config.duration - ramp
    if config.time_scale * length > MAX_DURATION:
        raise InputError(f"the reference lasts {config.time_scale * length:g} s, and the limit is {MAX_DURATION:g} s")
    if not ramp and (speed := max(math.hypot(*curve(end).velocity) for end in (0.0, length))) > _RESTING_SPEED:
        raise InputError(f"reference.ramp is 0, which needs a path at rest at both ends, but it has {speed:.2f} m/s")
    if config.yaw == "travel":
        yaw = _direction_of_travel(curve, length)
    if yaw is not None and config.yaw != "hold":
        curve = _with_yaw(curve, yaw)
    return Reference(Eased(curve, length, ramp), config.time_scale, config.offset, tuple(notes))


def _shape(config: ReferenceConfig) -> Curve:
    size, frequency, height = config.width / 2, math.tau / config.period, (config.altitude, 0.0, 0.0, 0.0)
    level = {
        "hover": [(0.0, 0.0, 0.0, 0.0)] * 2,
        "circle": [(0.0, size, frequency, math.pi / 2), (0.0, size, frequency, 0.0)],
        "figure_eight": [(0.0, size, frequency, 0.0), (0.0, size / 2, 2 * frequency, 0.0)],
    }[config.shape]
    return Lissajous([*level, height])


def _direction_of_travel(curve: Curve, length: float) -> Any:
    """Return the yaw that faces along a curve, and turns to its next direction while it stands still or climbs."""
    from compaware_flight.tracking.references.splines import headings

    times = np.linspace(0.0, length, math.ceil(length / _HEADING_STEP) + 1)
    vx, vy, _ = np.array([curve(time).velocity for time in times.tolist()]).T
    return headings(times, np.where(np.hypot(vx, vy) >= SLOWEST_TRAVEL, np.arctan2(vy, vx), np.nan))


def _with_yaw(curve: Curve, yaw: Callable[[float, int], float]) -> Curve:
    return lambda time: replace(curve(time), yaw=float(yaw(time, 0)), yaw_rate=float(yaw(time, 1)))
