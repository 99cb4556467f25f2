"""What the reader of each format hands over."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compaware_flight.logs.timeline import Event, Mask, Stream
from compaware_flight.state import Array

Progress = Callable[[float, float], None]
"""Is given the amount done and the total."""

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
    hover_guess: float | None
    ages: tuple[float, float]
    breaks: tuple[Event, ...]
    modes: tuple[Event, ...]
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls,
        state: Stream,
        attitude: Stream,
        thrust: Stream,
        *,
        hover_guess: float | None,
        accelerometer: Stream | None = None,
        commanded_axis: Stream | None = None,
        voltage: Stream | None = None,
        grounded: Sequence[Stream] = (),
        breaks: Sequence[Event] = (),
        modes: Sequence[Event] = (),
        notes: Sequence[str] = (),
    ) -> "Recording":
        """Pair each state with the newest value of every other stream.

        Args:
            state: `n × 6`, position and velocity.
            attitude: `m × 4`.
            thrust: `m × 1`.
            hover_guess: As in the attributes, like `breaks`, `modes` and `notes`.
            accelerometer: `m × 3`.
            commanded_axis: `m × 3`.
            voltage: `m × 1`.
            grounded: `m × 1` each. The vehicle is grounded while the newest value of any of them is 1.
            breaks: In any order.
            modes: In order of time.
            notes: For the user.
        """
        time, unknown = state.time, np.full((len(state.time), 3), np.nan)
        return cls(
            time,
            state.values[:, :3],
            state.values[:, 3:],
            attitude.fresh(time),
            thrust.fresh(time)[:, 0],
            specific_force=accelerometer.fresh(time) if accelerometer else unknown,
            mean_specific_force=accelerometer.means(time) if accelerometer else unknown,
            commanded_axis=commanded_axis.fresh(time) if commanded_axis else unknown,
            voltage=(voltage.fresh(time) if voltage else unknown)[:, 0],
            grounded=np.logical_or.reduce([unknown[:, 0] == 1, *(flag.latest(time)[:, 0] == 1 for flag in grounded)]),
            hover_guess=hover_guess,
            ages=(thrust.age(time), commanded_axis.age(time) - attitude.age(time) if commanded_axis else 0.0),
            breaks=tuple(sorted(event for event in breaks if np.isfinite(event.time))),
            modes=tuple(event for event in modes if np.isfinite(event.time)),
            notes=tuple(notes),
        )

    def __getitem__(self, rows: Mask | slice) -> "Recording":
        series: dict[str, Any] = {key: item[rows] for key, item in vars(self).items() if isinstance(item, np.ndarray)}
        return replace(self, **series)
