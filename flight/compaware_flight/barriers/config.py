"""The shapes to keep clear of, and how cautiously."""

import math
from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal, NamedTuple

from pydantic import Field, field_validator, model_validator

from compaware_flight.errors import InputError
from compaware_flight.files.section import Section
from compaware_flight.geometry import combine, dot
from compaware_flight.state import Vector

MAX_BARRIERS = 32
"""Each adds a row to the program that a tick solves, and a room adds six."""

_Coordinate = Annotated[float, Field(ge=-1e6, le=1e6)]
_Point = tuple[_Coordinate, _Coordinate, _Coordinate]
_NEAR_AXIS = 1e-6  # m; any nearer, and the direction from it is rounding
_UPRIGHT = 0.999  # the cosine of 2.5°, by which a floor may slope


class Surface(NamedTuple):
    """A barrier as seen from one position.

    Attributes:
        distance: To the barrier, less its clearance, in m. Negative on the wrong side.
        normal: `3`, the unit direction in which that distance grows.
        curvature: Of the tightest path along which it stays the same, in 1/m.
    """

    distance: float
    normal: Vector
    curvature: float

    @property
    def is_floor(self) -> bool:
        """Whether the allowed side is straight up, so that a take-off starts below it."""
        return self.normal[2] > _UPRIGHT and not self.curvature


class _Barrier(Section):
    can_pass: ClassVar[bool] = False
    """Whether there is a way round it."""

    shape: str

    name: str | None = Field(default=None, min_length=1)
    """By which `move_barrier` knows it."""

    clearance: float = Field(default=0.0, ge=0, le=1e3)
    """A fixed distance to keep as well, for the vehicle's size and the error of its position, in m."""


class Wall(_Barrier):
    """An endless plane: a wall, a floor or a ceiling."""

    shape: Literal["wall"] = "wall"

    point: _Point
    """Any point on it, in m."""

    normal: _Point
    """Points to the allowed side. Its length does not matter."""

    @property
    def anchor(self) -> Vector:
        """The point whose position `move_barrier` reports."""
        return self.point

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


class Cylinder(_Barrier):
    """An upright cylinder of endless height, to keep out of."""

    can_pass = True

    shape: Literal["cylinder"] = "cylinder"

    centre: tuple[_Coordinate, _Coordinate]
    """The x and y of its axis, in m."""

    radius: float = Field(gt=0, le=1e6)
    """In m."""

    @property
    def anchor(self) -> Vector:
        """The point whose position `move_barrier` reports. Its height does not matter."""
        return *self.centre, 0.0

    def surface(self, position: Vector) -> Surface:
        """Return the signed distance to the cylinder, less its clearance, with the outward normal and the curvature.

        Args:
            position: `3`, in the barriers' frame, in m. On the axis itself, the normal is taken along x.
        """
        x, y = position[0] - self.centre[0], position[1] - self.centre[1]
        reach = math.hypot(x, y)
        normal = (x / reach, y / reach, 0.0) if reach > _NEAR_AXIS else (1.0, 0.0, 0.0)
        return Surface(reach - self.radius - self.clearance, normal, 1 / max(reach, self.radius))


class Sphere(_Barrier):
    """A ball to keep out of, such as one around another vehicle."""

    can_pass = True

    shape: Literal["sphere"] = "sphere"

    centre: _Point
    """In m."""

    radius: float = Field(gt=0, le=1e6)
    """In m."""

    @property
    def anchor(self) -> Vector:
        """The point whose position `move_barrier` reports."""
        return self.centre

    def surface(self, position: Vector) -> Surface:
        """Return the signed distance to the sphere, less its clearance, with the outward normal and the curvature.

        Args:
            position: `3`, in the barriers' frame, in m. At the centre itself, the normal is taken along x.
        """
        x, y, z = position[0] - self.centre[0], position[1] - self.centre[1], position[2] - self.centre[2]
        reach = math.hypot(x, y, z)
        normal = (x / reach, y / reach, z / reach) if reach > _NEAR_AXIS else (1.0, 0.0, 0.0)
        return Surface(reach - self.radius - self.clearance, normal, 1 / max(reach, self.radius))


class Room(_Barrier):
    """A box along the axes, to stay inside."""

    shape: Literal["room"] = "room"

    lower: _Point
    """The least x, y and z, in m."""

    upper: _Point
    """The greatest, in m."""

    @model_validator(mode="after")
    def _has_room(self) -> "Room":
        for axis, low, high in zip("xyz", self.lower, self.upper, strict=True):
            if high - low <= 2 * self.clearance:
                by = " by more than twice the clearance" * (self.clearance > 0)
                raise ValueError(f"upper should exceed lower{by}, but along {axis} they are {high:g} and {low:g}")
        return self

    @property
    def anchor(self) -> Vector:
        """The point whose position `move_barrier` reports: its middle."""
        return combine((0.5, self.lower), (0.5, self.upper))

    @property
    def walls(self) -> tuple[Wall, ...]:
        """Its six sides."""
        return tuple(
            Wall(point=corner, normal=(sign * x, sign * y, sign * z), clearance=self.clearance)
            for x, y, z in ((1, 0, 0), (0, 1, 0), (0, 0, 1))
            for corner, sign in ((self.lower, 1), (self.upper, -1))
        )

    def surface(self, position: Vector) -> Surface:
        """Return the surface of the side that is nearest, or furthest overstepped.

        Args:
            position: `3`, in the barriers' frame, in m.
        """
        return min(wall.surface(position) for wall in self.walls)


Face = Wall | Cylinder | Sphere
"""A barrier whose distance is smooth."""

Shape = Annotated[Face | Room, Field(discriminator="shape")]


def faces(barrier: Shape) -> tuple[Face, ...]:
    """Return the smooth parts of a barrier, each of which must be kept clear of."""
    return barrier.walls if isinstance(barrier, Room) else (barrier,)


def require_allowed(barriers: Sequence[Shape | None], position: Vector, climbing: bool) -> None:
    """Refuse to start from the wrong side of a barrier.

    Args:
        barriers: The config's, with `None` for those that are elsewhere by now.
        position: `3`, in their frame, in m.
        climbing: Whether the vehicle is taking off, when it may be below a floor.

    Raises:
        InputError: Naming the barrier.
    """
    for index, barrier in enumerate(barriers):
        for surface in (face.surface(position) for face in faces(barrier)) if barrier else ():
            if barrier and surface.distance < 0 and not (climbing and surface.is_floor):
                where = ", ".join(f"{value:.2f}" for value in position)
                hint = "; a wall's normal points to the allowed side" * (barrier.shape == "wall")
                raise InputError(
                    f"barriers.{index}: the flight would start at ({where}), {-surface.distance:.2f} m on the wrong "
                    f"side of this {barrier.shape}{' and its clearance' * (barrier.clearance > 0)}{hint}"
                )


class BarrierFilterConfig(Section):
    """How far a flight keeps from its `barriers`: at rest, β σ / rate²."""

    coverage: float = Field(default=0.9999, ge=0.5, lt=1)
    """The share of labels that the barriers' own β is calibrated to hold."""

    beta: float | None = Field(default=None, ge=0)
    """A fixed β in place of the calibrated one. With 0, only each barrier's `clearance` is kept."""

    rate: float | None = Field(default=None, gt=0, le=50)
    """How fast the vehicle may close on a barrier, in 1/s. By default it follows the lag found in flight."""

    acceleration: float = Field(default=0.5, ge=0, le=20)
    """How hard a moving barrier may accelerate unannounced, in m/s². More is allowed for once its reports show it."""

    max_age: float = Field(default=1.0, gt=0, le=5)
    """The age of a moving barrier's last report at which its margin stops growing, in s."""
