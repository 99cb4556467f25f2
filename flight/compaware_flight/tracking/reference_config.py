"""The path that a config asks to fly."""

import itertools
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, field_validator, model_validator

from compaware_flight.files.section import Section

Waypoints = tuple[tuple[float, float, float, float], ...]
Derivatives = tuple[tuple[float | None, float | None, float | None], ...]
Piece = Annotated[tuple[float, ...], Field(min_length=33, max_length=33)]

MAX_DURATION = 7200.0
"""The longest reference, in s."""

MAX_WAYPOINTS = 20_000
"""The most rows of a path. A run's config holds them, and takes seconds to read with this many."""

_WHOLE_TURN = 6.3  # rad, as it is rounded up


class ReferenceConfig(Section):
    """The path to track. Positions are measured from the take-off point: x north, y west, z up."""

    shape: Literal["hover", "circle", "figure_eight"] = "figure_eight"
    """A `hover`, `circle` or `figure_eight`, level and centred above the take-off point. Waypoints replace it."""

    width: float = Field(default=2.4, gt=0)
    """The shape's extent along x, in m. A figure-eight is half as wide along y."""

    altitude: float = Field(default=1.2, gt=0)
    """The shape's height, in m."""

    period: float = Field(default=8.0, gt=0)
    """The time for one lap of the shape, in s."""

    duration: float = Field(default=30.0, gt=0, le=MAX_DURATION)
    """How long the shape is tracked, in s."""

    ramp: float = Field(default=2.5, ge=0)
    """The time to reach the path's full speed, and to stop, in s. It lengthens a waypoint flight by as much."""

    waypoints: Waypoints = ()
    """Rows of time in s and x, y, z in m, joined as `spline` says."""

    file: Path | None = None
    """A table with the columns `t`, `x`, `y` and `z`, or Crazyswarm's polynomials. A run stores its rows."""

    velocities: Derivatives = ()
    """For each waypoint, a row of vx, vy, vz in m/s. `null` leaves one free."""

    accelerations: Derivatives = ()
    """For each waypoint, ax, ay, az in m/s², or `null`."""

    yaws: tuple[float | None, ...] = ()
    """For each waypoint, the heading in rad about z from the x axis, or `null`."""

    polynomials: tuple[Piece, ...] = Field(default=(), max_length=MAX_WAYPOINTS)
    """In place of waypoints, rows of a duration in s and eight rising powers for each of x, y, z and yaw."""

    spline: Literal["auto", "cubic", "minimum_snap"] = "auto"
    """`auto` smooths a dense table, and joins sparse rows by `cubic`, or by `minimum_snap` if they have velocities."""

    yaw: Literal["path", "hold", "travel"] = "path"
    """Face as the `path` says, `hold` the heading of the take-off, or face the direction of `travel`."""

    offset: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """Added to every position of the path, in m."""

    time_scale: float = Field(default=1.0, ge=0.01, le=1000)
    """The path and its ramps take this many times as long."""

    max_speed: float = Field(default=2.0, gt=0)
    """The top speed at which a live reference's step, or a function's jump, is made up, in m/s."""

    @field_validator("waypoints")
    @classmethod
    def _usable(cls, waypoints: Waypoints) -> Waypoints:
        if waypoints:
            check_waypoints(waypoints)
        return waypoints

    @field_validator("polynomials")
    @classmethod
    def _timed(cls, pieces: tuple[Piece, ...]) -> tuple[Piece, ...]:
        for number, (duration, *_) in enumerate(pieces, start=1):
            if not 0 < duration <= MAX_DURATION:
                raise ValueError(f"piece {number} should last over 0 and at most {MAX_DURATION:g} s, not {duration:g}")
        return pieces

    @model_validator(mode="after")
    def _one_path(self) -> "ReferenceConfig":
        if self.file is not None:
            return self
        if self.waypoints and self.polynomials:
            raise ValueError("give waypoints or polynomials, not both")
        for key in ("velocities", "accelerations", "yaws"):
            if (rows := len(getattr(self, key))) not in (0, len(self.waypoints)):
                raise ValueError(f"{key} should have an entry for each of {len(self.waypoints)} waypoints, not {rows}")
        if self.yaw == "path":
            _check_radians(
                [(row[0], yaw) for row, yaw in zip(self.waypoints, self.yaws, strict=False) if yaw is not None]
            )
        return self

    @classmethod
    def from_function(
        cls, position: Callable[[float], Iterable[float]], duration: float, step: float = 0.1
    ) -> "ReferenceConfig":
        """Sample your own path into waypoints, so that the flight can be repeated from its config.

        Args:
            position: Gives x, y and z in m at a time in s, and the yaw in rad as a fourth value if it is to turn.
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
        rows = [(time, *map(float, position(time))) for time in times]
        if all(len(row) == 5 for row in rows):
            return cls.model_validate({"waypoints": [row[:4] for row in rows], "yaws": [row[4] for row in rows]})
        return cls.model_validate({"waypoints": rows})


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


def _check_radians(headings: list[tuple[float, float]]) -> None:
    """Refuse rows of a time and a yaw that go past a whole turn, unless they get there as a vehicle could."""
    if all(abs(yaw) <= _WHOLE_TURN for _, yaw in headings):
        return
    steps = [(abs(after[1] - before[1]), after[0] - before[0]) for before, after in itertools.pairwise(headings)]
    turning = sum(time for turn, time in steps if turn)
    if (
        abs(headings[0][1]) > _WHOLE_TURN
        or any(turn > _WHOLE_TURN for turn, _ in steps)
        or sum(turn for turn, _ in steps) > math.tau * turning
    ):
        largest = max((yaw for _, yaw in headings), key=abs)
        raise ValueError(f"yaw reaches {largest:g}, which looks like degrees; give it in rad, starting within one turn")
