"""Affine arithmetic: the values of a function over a box, as a plane and a bound on the distance from it.

A state in a box is centre + half · ε with ε in [−1, 1]ⁿ. The plane is a gradient, so it plays the part of a Lipschitz
constant taken for this box alone; and since planes cancel where intervals would add, the excess is second order.

This is the affine arithmetic of Comba and Stolfi (1993), with all nonlinear errors gathered in one radius.
"""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Enclosure:
    """An affine form: at each ε the value is within `radius` of centre + Σⱼ slopesⱼ εⱼ. NaN means no bound is known.

    Attributes:
        centre: `boxes × ...`, the plane's value at the centre of each box.
        slopes: `n × boxes × ...`, its change from the centre to the face, along each axis. A first axis of length 1 or
            0 holds no dependence on the state.
        radius: `boxes × ...`, the largest distance of the true value from the plane.
    """

    centre: Tensor
    slopes: Tensor
    radius: Tensor

    @classmethod
    def of_states(cls, centres: Tensor, halves: Tensor) -> "Enclosure":
        """Return the exact `boxes × n` enclosure of the state itself.

        Args:
            centres: `boxes × n`, the centres of the boxes.
            halves: `boxes × n`, their half-widths.
        """
        return cls(centres, halves.diag_embed().transpose(0, 1), torch.zeros_like(centres))

    @classmethod
    def of_interval(cls, centre: Tensor, radius: Tensor) -> "Enclosure":
        """Return the enclosure of a value of which only an interval is known, and not how it depends on the state.

        Args:
            centre: `boxes × ...`, the midpoint of the interval.
            radius: `boxes × ...`, half its length.
        """
        return cls(centre, torch.zeros_like(centre).unsqueeze(0), radius)

    @property
    def width(self) -> Tensor:
        """`boxes × ...`, the farthest that the value can be from the centre."""
        return self.slopes.abs().sum(0) + self.radius

    def __add__(self, other: "Enclosure") -> "Enclosure":
        return Enclosure(self.centre + other.centre, self.slopes + other.slopes, self.radius + other.radius)

    def __mul__(self, other: "Enclosure") -> "Enclosure":
        # The product rule gives the plane. The product of the two deviations is second order, and joins the radius.
        slopes = self.centre * other.slopes + other.centre * self.slopes
        radius = self.centre.abs() * other.radius + other.centre.abs() * self.radius + self.width * other.width
        return Enclosure(self.centre * other.centre, slopes, radius)

    def scaled(self, factor: Tensor | float) -> "Enclosure":
        """Return this value times a factor that is constant within each box.

        Args:
            factor: A number, or a tensor that broadcasts with `centre`. It may be negative.
        """
        return Enclosure(factor * self.centre, factor * self.slopes, (factor * self.radius).abs())

    def through(self, value: Tensor, slope: Tensor, error: Tensor) -> "Enclosure":
        """Return the enclosure of f(this value), from a linear approximation of f such as those in `curves`.

        The approximation must have |f(x) − value − slope · (x − centre)| ≤ error for every x within `centre` ± `width`.

        Args:
            value: `boxes × ...`, the line's value at `centre`.
            slope: `boxes × ...`, the line's slope.
            error: `boxes × ...`, the largest distance of f from the line.
        """
        return Enclosure(value, slope * self.slopes, slope.abs() * self.radius + error)

    def inverse(self) -> "Enclosure":
        """Return the inverse of `boxes × k × k` matrices, with an infinite radius where one may be singular.

        With R the inverse at the centre and Δ the change from there, A⁻¹ = R − RΔR + (RΔ)² (I + RΔ)⁻¹ R. The Neumann
        series bounds the last term by E² (I − E)⁻¹ |R|, where E = |R| · width, if E has a spectral radius below 1.
        """
        centre = torch.linalg.inv_ex(self.centre).inverse
        size = centre.abs()
        growth = size @ self.width
        series = torch.linalg.inv_ex(torch.ones_like(growth[..., 0]).diag_embed() - growth).inverse
        # A positive v with (I − E) v = 1 has E v < v, which bounds the spectral radius.
        converges = (series.sum(-1) > 0).all(-1)[..., None, None]
        radius = (size @ self.radius + growth @ growth @ series.abs()) @ size
        return Enclosure(centre, -centre @ self.slopes @ centre, radius.where(converges, torch.inf))

    def sum(self, dim: int) -> "Enclosure":
        """Return the enclosure of the sum over an axis.

        Args:
            dim: The axis. It must be negative, since `slopes` has one more leading axis than `centre`.
        """
        return Enclosure(self.centre.sum(dim), self.slopes.sum(dim), self.radius.sum(dim))

    def shaped(self, *shape: int) -> "Enclosure":
        """Return the same values with `shape` after the axis of boxes."""
        boxes = (len(self.centre), *shape)
        slopes = self.slopes.reshape(len(self.slopes), *boxes)
        return Enclosure(self.centre.reshape(boxes), slopes, self.radius.reshape(boxes))
