"""One source of the state and one of the thrust, paired sample by sample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compaware_flight.geometry import body_z
from compaware_flight.logs.sources import Sources, StateSource, ThrustSource
from compaware_flight.logs.timeline import Event, Mask, raised
from compaware_flight.state import Array

RESET, NEW_ESTIMATOR = "estimator reset", "change of estimator"
"""Names of a recording's `breaks`."""


@dataclass(frozen=True)
class Recording:
    """Every sample of a log, in our frames. A value that is missing or stale is NaN.

    Attributes:
        time: `n`, in s, made to run on across reboots. It may still repeat or step back a little.
        position: `n × 3`, in m.
        velocity: `n × 3`, world frame, in m/s.
        attitude: `n × 4`.
        thrust: `n`, along body z, in N or as a throttle.
        specific_force: `n × 3`, the accelerometer's newest reading, body frame, in m/s².
        mean_specific_force: `n × 3`, its mean since the sample before.
        commanded_axis: `n × 3`, where body z was asked to point.
        voltage: `n`, of the battery, in V.
        grounded: `n`, where the autopilot says that it is not flying as a multirotor.
        ignored: `n`, where it does not fly by this thrust, which is then given as 0.
        hover_guess: A rough hover throttle if `thrust` is a throttle; None if it is in N.
        ages: How much older the thrust is than the velocity, and the commanded axis than the attitude, in s.
        breaks: When the log says that the estimate may have jumped, and why.
        modes: When each flight mode began.
        notes: What was skipped or assumed.
    """

    time: Array
    position: Array
    velocity: Array
    attitude: Array
    thrust: Array
    specific_force: Array
    mean_specific_force: Array
    commanded_axis: Array
    voltage: Array
    grounded: Mask
    ignored: Mask
    hover_guess: float | None
    ages: tuple[float, float]
    breaks: tuple[Event, ...]
    modes: tuple[Event, ...]
    notes: tuple[str, ...]

    @classmethod
    def of(cls, sources: Sources, motion: StateSource, command: ThrustSource) -> "Recording":
        """Return each state of `motion`, paired with the newest value of `command` and of every other stream."""
        time, unknown = motion.state.time, np.full((len(motion.state.time), 3), np.nan)
        accelerometer, axis, voltage = sources.accelerometer, sources.commanded_axis, sources.voltage
        attitude, thrust = motion.attitude.fresh(time), command.stream.fresh(time)[:, 0]
        if command.boosted:  # ArduCopter fades the boost out beyond a tilt of 84°
            upright = body_z(attitude)[:, 2]
            thrust = thrust * np.clip(10 * upright, 0, 1) / np.clip(upright, 0.1, 1)
        ignored = raised([command.ignored] if command.ignored else [], time)
        named = [f"The state is from {motion.name}, and thrust is {command.name}."] * bool(motion.name)
        return cls(
            time,
            motion.state.values[:, :3],
            motion.state.values[:, 3:],
            attitude,
            np.where(ignored, 0.0, thrust),
            specific_force=accelerometer.fresh(time) if accelerometer else unknown,
            mean_specific_force=accelerometer.means(time) if accelerometer else unknown,
            commanded_axis=axis.fresh(time) if axis else unknown,
            voltage=(voltage.fresh(time) if voltage else unknown)[:, 0],
            grounded=raised(sources.grounded, time),
            ignored=ignored,
            hover_guess=command.hover_guess,
            ages=(command.stream.age(time), axis.age(time) - motion.attitude.age(time) if axis else 0.0),
            breaks=tuple(sorted(event for event in sources.breaks if np.isfinite(event.time))),
            modes=tuple(event for event in sources.modes if np.isfinite(event.time)),
            notes=(*named, *sources.notes, *motion.notes),
        )

    def __getitem__(self, rows: Mask | slice) -> "Recording":
        series: dict[str, Any] = {key: item[rows] for key, item in vars(self).items() if isinstance(item, np.ndarray)}
        return replace(self, **series)
