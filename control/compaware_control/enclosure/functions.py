"""Enclosures of a user's function: rigorous if it can be traced, and otherwise estimated from samples."""

from dataclasses import dataclass

import torch
from torch import Tensor

from compaware_control.enclosure.affine import Enclosure
from compaware_control.enclosure.program import Program
from compaware_control.enclosure.tracing import UntraceableError, trace
from compaware_control.functions import StateFunction, value_and_gradient


@dataclass(frozen=True, eq=False)
class Encloser:
    """A function with a way to bound it over boxes.

    Attributes:
        function: The function itself.
        program: Its trace, or None.
        obstacle: Why there is no trace.
    """

    function: StateFunction
    program: Program | None
    obstacle: str | None = None

    def __call__(self, centres: Tensor, halves: Tensor) -> Enclosure:
        """Return the flattened `boxes × size` values over boxes with `boxes × n` centres and half-widths."""
        return self._sampled(centres, halves) if self.program is None else self.program(centres, halves)

    @torch.no_grad()
    def is_faithful(self, states: Tensor) -> bool:
        """Return whether the trace, if there is one, gives what the function now gives at `points × n` states."""
        if self.program is None:
            return True
        traced, values = self.program(states, torch.zeros_like(states)), self.function(states).reshape(len(states), -1)
        rounding = 1e4 * torch.finfo(states.dtype).eps * values.nan_to_num(0.0, 0.0, 0.0).abs().max()
        return not ((traced.centre - values).abs() > traced.radius + rounding).any()

    def _sampled(self, centres: Tensor, halves: Tensor) -> Enclosure:
        """Fit the plane to the middle of each face, and allow twice the bend seen there."""
        offsets = Enclosure.of_states(centres, halves).slopes
        states = torch.cat([centres.unsqueeze(0), centres + offsets, centres - offsets])
        values = self.function(states.flatten(0, 1)).reshape(*states.shape[:2], -1)
        centre, ahead, behind = values.split([1, len(offsets), len(offsets)])
        return Enclosure(centre[0], (ahead - behind) / 2, (ahead + behind - 2 * centre).abs().sum(0))


def enclose(function: StateFunction, states: Tensor, *, continuous: bool = False) -> Encloser:
    """Return the best encloser of a function, checked at some `points × n` states."""
    return _checked(function, function, states, continuous)


def enclose_gradient(function: StateFunction, states: Tensor) -> Encloser:
    """Return the best encloser of the gradient of a function with one value per state."""
    traceable = torch.func.grad(lambda state: function(state).sum())
    return _checked(lambda points: value_and_gradient(function, points)[1], traceable, states, False)


def _checked(function: StateFunction, traceable: StateFunction, states: Tensor, continuous: bool) -> Encloser:
    try:
        encloser = Encloser(function, trace(traceable, states[:1], continuous=continuous))
    except UntraceableError as error:
        return Encloser(function, None, str(error))
    return encloser if encloser.is_faithful(states) else Encloser(function, None, "its trace gives other values")
