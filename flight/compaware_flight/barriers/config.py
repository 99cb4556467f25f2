"""The shapes to keep clear of, and how cautiously."""

import math
from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple

from pydantic import Field, field_validator

from compaware_flight.errors import InputError
from compaware_flight.files.section import Section
from compaware_flight.geometry import dot
from compaware_flight.state import Vector

MAX_BARRIERS = 32

_Coordinate = Annotated[float, Field(ge=-1e6, le=1e6)]
_NEAR_AXIS = 1e-6  # m


class Surface(NamedTuple):
    """A barrier as seen from one position.

    Attributes:
        distance: To the barrier, less its clearance, in m. Negative on the wrong side.
        normal: `3`, the unit direction in which that distance grows.
        curvature: Of the horizontal path along which it stays the same, in 1/m.
    """

    distance: float
    normal: Vector
    curvature: float

    @property
    def is_floor(self) -> bool:
        """Whether the allowed side is straight up, so that a take-off starts below it."""
        return self.normal[2] > 0.999


class Wall(Section):
    """An endless plane: a wall, a floor or a ceiling."""

    shape: Literal["wall"] = "wall"

    point: tuple[_Coordinate, _Coordinate, _Coordinate]
    """Any point on it, in m."""

    normal: tuple[_Coordinate, _Coordinate, _Coordinate]
    """Points to the allowed side. Its length does not matter."""

    clearance: float = Field(default=0.0, ge=0, le=1e3)
    """A fixed distance to keep as well, for the vehicle's size and the error of its position, in m."""

    @field_validator("normal")
    @classmethod
    def _has_a_direction(cls, normal: tuple[float, float, float]) -> tuple[float, float, float]:
        if math.hypot(*normal) < 1e-9:
            raise ValueError("should point to the allowed side, and cannot be zero")
        return normal

    def surface(self, position: Vector) -> Surface:
        """Return the signed distance to the wall, less its clearance, with its unit normal and a curvature of zero.

        Args:
            position: `3`, in the barriers' frame, in m.
        """
        (x, y, z), length = self.normal, math.hypot(*self.normal)
        normal = x / length, y / length, z / length
        return Surface(dot(normal, position) - dot(normal, self.point) - self.clearance, normal, 0.0)


class Cylinder(Section):
    """An upright cylinder of endless height, to keep out of."""

    shape: Literal["cylinder"] = "cylinder"

    centre: tuple[_Coordinate, _Coordinate]
    """The x and y of its axis, in m."""

    radius: float = Field(gt=0, le=1e6)
    """In m."""

    clearance: float = Field(default=0.0, ge=0, le=1e3)
    """A fixed distance to keep as well, for the vehicle's size and the error of its position, in m."""

    def surface(self, position: Vector) -> Surface:
        """Return the signed distance to the cylinder, less its clearance, with the outward normal and the curvature.

        Args:
            position: `3`, in the barriers' frame, in m. On the axis itself, the normal is taken along x.
        """
        x, y = position[0] - self.centre[0], position[1] - self.centre[1]
        reach = math.hypot(x, y)
        normal = (x / reach, y / reach, 0.0) if reach > _NEAR_AXIS else (1.0, 0.0, 0.0)
        return Surface(reach - self.radius - self.clearance, normal, 1 / max(reach, self.radius))


Shape = Annotated[Wall | Cylinder, Field(discriminator="shape")]


def require_allowed(barriers: Sequence[Shape], position: Vector, climbing: bool) -> None:
    """Refuse to start from the wrong side of a barrier.

    Args:
        barriers: The walls and cylinders.
        position: `3`, in their frame, in m.
        climbing: Whether the vehicle is taking off, when it may be below a floor.

    Raises:
        InputError: Naming the barrier.
    """
    for index, barrier in enumerate(barriers):
        surface = barrier.surface(position)
        if surface.distance < 0 and not (climbing and surface.is_floor):
            where = ", ".join(f"{value:.2f}" for value in position)
            hint = "; a wall's normal points to the allowed side" * (barrier.shape == "wall")
            raise InputError(
                f"barriers.{index}: the flight would start at ({where}), {-surface.distance:.2f} m on the wrong side "
                f"of this {barrier.shape}{' and its clearance' * (barrier.clearance > 0)}{hint}"
            )


class BarrierFilterConfig(Section):
    """How far a flight keeps from its `barriers`: at rest, β σ / rate²."""

    coverage: float = Field(default=0.9999, ge=0.5, lt=1)
    """The share of the disturbance's labels that the barriers' own β is calibrated to hold."""

    beta: float | None = Field(default=None, ge=0)
    """A fixed β in place of the calibrated one. With 0, only each barrier's `clearance` is kept."""

    rate: float | None = Field(default=None, gt=0, le=50)
    """How fast the vehicle may close on a barrier, in 1/s. By default it is set from the lag found in flight."""
