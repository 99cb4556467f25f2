"""Enclosures of a user's function: rigorous if it can be traced, and otherwise estimated from samples."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from compaware_control.enclosure.affine import Enclosure
from compaware_control.enclosure.derivative import gradient
from compaware_control.enclosure.program import Expression
from compaware_control.enclosure.recording import trace
from compaware_control.functions import StateFunction
from compaware_control.tracing import UntraceableError


@dataclass(frozen=True, eq=False)
class Encloser:
    """A function with a way to bound it over boxes.

    Attributes:
        function: The function itself.
        program: Its trace, or None.
        obstacle: Why there is no trace.
        energy: Whether it was traced in order to be differentiated.
    """

    function: StateFunction
    program: Expression | None
    obstacle: str | None = None
    energy: bool = False

    def __call__(self, centres: Tensor, halves: Tensor) -> Enclosure:
        """Return the flattened `boxes × size` values over boxes with `boxes × n` centres and half-widths."""
        return self._sampled(centres, halves) if self.program is None else self.program(centres, halves)

    def at(self, states: Tensor) -> Tensor:
        """Return the function's values, in the shape that it gives them.

        Args:
            states: `points × n`. The function gets a copy, so it cannot overwrite them.
        """
        return self.function(states.clone())

    def ranges(self, centres: Tensor, halves: Tensor) -> tuple[Tensor, Tensor]:
        """Return `boxes × size` lower and upper bounds on the flattened values. Without a program they are estimates.

        Args:
            centres: `boxes × n`, the centres of the boxes.
            halves: `boxes × n`, their half-widths.
        """
        if self.program is not None:
            return self.program.ranges(centres, halves)
        found = self._sampled(centres, halves)
        return found.centre - found.width, found.centre + found.width

    def mismatch(self, state: Tensor, *, autograd: bool = False) -> str | None:
        """Trace the function again, and return why that does not give its program. None if it does, or has none.

        Args:
            state: `1 × n`, where to run it.
            autograd: Also require that autograd sees every part of it.
        """
        if self.program is None:
            return None
        try:
            again = trace(self.function, state, energy=self.energy, autograd=autograd)
        except UntraceableError as error:
            return str(error)
        return None if again.equals(self.program) else "it does not compute the same thing at every call"

    def _sampled(self, centres: Tensor, halves: Tensor) -> Enclosure:
        """Fit the plane to the middle of each face, and allow twice the bend seen there."""
        offsets = Enclosure.of_states(centres, halves).slopes
        states = torch.cat([centres.unsqueeze(0), centres + offsets, centres - offsets])
        values = self.function(states.flatten(0, 1)).reshape(*states.shape[:2], -1)
        centre, ahead, behind = values.split([1, len(offsets), len(offsets)])
        return Enclosure(centre[0], (ahead - behind) / 2, (ahead + behind - 2 * centre).abs().sum(0))


@torch.no_grad()
def enclose(function: StateFunction, states: Tensor, *, energy: bool = False) -> Encloser:
    """Return an encloser of a function: rigorous if tracing succeeds, and otherwise one that samples and says why.

    Args:
        function: Maps `points × n` states to one tensor for each.
        states: `points × n`, where the trace is compared with the function.
        energy: Trace it so that `enclose_gradient` can differentiate it.
    """
    try:
        program = trace(function, states[:1], energy=energy)
    except UntraceableError as error:
        return Encloser(function, None, str(error))
    encloser = Encloser(function, program, energy=energy)
    if not _is_faithful(program.at(states), encloser.at(states)):
        return Encloser(function, None, "its trace gives other values")
    # A value that left the trace by a way that is not watched, such as another thread, shows when the state is NaN.
    obstacle = encloser.mismatch(states[:1] * torch.nan)
    return encloser if obstacle is None else Encloser(function, None, obstacle)


def enclose_gradient(energy: Encloser, states: Tensor) -> Encloser:
    """Return the encloser of the gradient of a function's values. It does not use autograd.

    Args:
        energy: From `enclose(..., energy=True)`, with one value for each state.
        states: `points × n`. Their spread sets the step of central differences, if the function has no trace.
    """
    if energy.program is not None:
        program = gradient(energy.program)
        return Encloser(partial(_centres, program), program)
    steps = torch.finfo(states.dtype).eps ** (1 / 3) * states.std(0)
    return Encloser(partial(_differences, energy, steps), None, energy.obstacle)


def _centres(program: Expression, states: Tensor) -> Tensor:
    return program.at(states).centre


def _differences(energy: Encloser, steps: Tensor, states: Tensor) -> Tensor:
    return energy(states, steps.expand_as(states)).slopes[..., 0].mT / steps


def _is_faithful(traced: Enclosure, values: Tensor) -> bool:
    """Return whether a function's values lie within its enclosure at the same states, wherever that is finite."""
    values = values.reshape(traced.centre.shape)
    rounding = 1e4 * torch.finfo(values.dtype).eps * values.nan_to_num(0.0, 0.0, 0.0).abs().max()
    close = (traced.centre - values).abs() <= traced.radius + rounding
    return bool((close | ~(traced.centre + traced.radius).isfinite()).all())
