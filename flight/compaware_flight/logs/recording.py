"""What the reader of each format hands over."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compaware_flight.state import Array

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Recording:
    """Every sample of a log, in our frames. A value that is missing or stale is NaN.

    Attributes:
        time: `n`, in s, made to run on across reboots. It may still repeat or step back a little.
        position: `n × 3`, in m.
        velocity: `n × 3`, world frame, in m/s.
        attitude: `n × 4`.
        thrust: `n`, along body z, in N or as a throttle.
        grounded: `n`, where the autopilot says that it is not flying as a multirotor.
        epoch: `n`, changes at each reboot or reset of the estimator.
        hover_guess: A rough hover throttle if `thrust` is a throttle; None if it is in N.
        notes: What was skipped or assumed.
    """

    time: Array
    position: Array
    velocity: Array
    attitude: Array
    thrust: Array
    grounded: Mask
    epoch: NDArray[np.int64]
    hover_guess: float | None
    notes: tuple[str, ...]

    def __getitem__(self, rows: Mask | slice) -> "Recording":
        series: dict[str, Any] = {key: item[rows] for key, item in vars(self).items() if isinstance(item, np.ndarray)}
        return replace(self, **series)
