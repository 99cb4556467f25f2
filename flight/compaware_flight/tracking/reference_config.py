"""The path that a config asks to fly."""

import itertools
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Literal

from pydantic import Field, field_validator

from compaware_flight.files.section import Section

Waypoints = tuple[tuple[float, float, float, float], ...]

MAX_DURATION = 7200.0
"""The longest reference, in s."""

MAX_WAYPOINTS = 20_000


class ReferenceConfig(Section):
    """The path to track. Positions are measured from the take-off point: x north, y west, z up."""

    shape: Literal["hover", "circle", "figure_eight"] = "figure_eight"
    """A level path centred above the take-off point. Waypoints, if given, replace it."""

    width: float = Field(default=2.4, gt=0)
    """The shape's extent along x, in m. A figure-eight is half as wide along y."""

    altitude: float = Field(default=1.2, gt=0)
    """The shape's height, in m."""

    period: float = Field(default=8.0, gt=0)
    """The time for one lap of the shape, in s."""

    duration: float = Field(default=30.0, gt=0, le=MAX_DURATION)
    """How long the shape is tracked, in s."""

    ramp: float = Field(default=2.5, gt=0)
    """The time to reach the path's full speed, and to stop, in s. It lengthens a waypoint flight by as much."""

    waypoints: Waypoints = ()
    """Rows of time in s and x, y, z in m, joined by a cubic spline."""

    file: Path | None = None
    """A table with the columns `t`, `x`, `y` and `z`. It replaces `waypoints`, and a run stores its rows there."""

    @field_validator("waypoints")
    @classmethod
    def _usable(cls, waypoints: Waypoints) -> Waypoints:
        if waypoints:
            check_waypoints(waypoints)
        return waypoints

    @classmethod
    def from_function(
        cls, position: Callable[[float], Iterable[float]], duration: float, step: float = 0.1
    ) -> "ReferenceConfig":
        """Sample your own path into waypoints, so that the flight can be repeated from its config.

        Args:
            position: Gives x, y and z in m at a time in s.
            duration: The last time to sample, in s.
            step: The longest time between samples, in s.

        Returns:
            A reference with those waypoints.

        Raises:
            ValueError: If that makes too few or too many waypoints.
        """
        if not 0 < step <= duration < step * MAX_WAYPOINTS:
            raise ValueError(f"duration should be 1 to {MAX_WAYPOINTS} steps of {step:g} s, not {duration:g} s")
        count = math.ceil(duration / step)
        times = (duration * index / count for index in range(count + 1))
        return cls.model_validate({"waypoints": [(time, *map(float, position(time))) for time in times]})


def check_waypoints(waypoints: Waypoints) -> None:
    """Check that waypoints make a path that can be flown.

    Args:
        waypoints: Rows of a time in s and x, y and z in m.

    Raises:
        ValueError: If there are fewer than 2 or more than `MAX_WAYPOINTS`, their times do not increase, or they last
            longer than `MAX_DURATION`.
    """
    if not 2 <= len(waypoints) <= MAX_WAYPOINTS:
        raise ValueError(f"a path needs 2 to {MAX_WAYPOINTS} waypoints, not {len(waypoints)}")
    for number, (before, after) in enumerate(itertools.pairwise(waypoints), start=2):
        if after[0] <= before[0]:
            raise ValueError(f"times must increase, but waypoint {number} has {after[0]:g} s after {before[0]:g} s")
    if (length := waypoints[-1][0] - waypoints[0][0]) > MAX_DURATION:
        raise ValueError(f"the waypoints last {length:g} s, and the limit is {MAX_DURATION:g} s")
