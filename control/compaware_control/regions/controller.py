"""What a proof requires of a cone controller (a GP-CLF-SOCP), beyond what it requires of the model.

The verifier shows that in each cell some allowed input makes V̇ ≤ −rate · V. That says something about a controller
only if the controller solves for that very constraint, all the time, and if V has one gradient at each state of the
ring. At a kink the controller sees one side's gradient at a time, and can slide along the kink while V rises.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from compaware_control.certificates import Lyapunov
from compaware_control.checkpoint import dynamics_state
from compaware_control.cone import InputSet
from compaware_control.controllers import QPController, SOCPController
from compaware_control.enclosure.derivative import kinks
from compaware_control.regions.caveats import override_caveats
from compaware_control.regions.checker import CellChecker
from compaware_control.regions.decrease import Decrease
from compaware_control.regions.domain import CubeCells
from compaware_control.regions.laws import BestInput
from compaware_control.regions.ring import Ring

_MOST_CELLS = 2**12  # along the kinks, before they are taken to meet the ring
_HALVINGS = 16  # of each axis, likewise


def lyapunov_problem(controller: SOCPController) -> tuple[Lyapunov, InputSet]:
    """Return the certificate and the input limits of a controller whose feasibility implies attraction.

    Args:
        controller: The controller to be verified. Its one certificate is the control Lyapunov function (CLF).

    Raises:
        TypeError: If it is not an `SOCPController`.
        ValueError: If it has no limits, or anything but one hard `Lyapunov` certificate with a positive rate.
    """
    if not isinstance(controller, SOCPController):
        raise TypeError(
            f"Only an SOCPController is certified by its feasibility, not a {type(controller).__name__}. "
            "Give any other law to Verifier as its policy."
        )
    certificate, *others = controller.certificates
    if others or type(certificate) is not Lyapunov or certificate.penalty is not None or certificate.rate <= 0:
        raise ValueError("Feasibility implies attraction only for one Lyapunov certificate with a rate and no slack.")
    if controller.limits is None:
        raise ValueError("The controller needs input limits: feasibility is searched for within them.")
    return certificate, controller.limits


def controller_caveats(controller: SOCPController, checker: CellChecker, ring: Ring, states: Tensor) -> Iterator[str]:
    """Yield each reason why a ring of feasibility is no proof for a controller as it is now.

    Args:
        controller: It may have been changed since its verifier was made.
        checker: Holds the decrease condition that was verified.
        ring: The levels on which that condition holds.
        states: `points × n`, random states at which to compare the controller's constraint with the checker's.
    """
    decrease, (certificate, limits) = checker.decrease, lyapunov_problem(controller)
    yield from override_caveats(controller, QPController if isinstance(controller, QPController) else SOCPController)
    yield from override_caveats(certificate, Lyapunov)
    if controller._forward_hooks or controller._forward_pre_hooks:
        yield "The controller has a forward hook, which may change its states or its inputs."
    if getattr(controller, "sample_time", None) is not None:
        yield "The controller has a sample_time, and feasibility was checked only for continuous feedback."
    if hidden := decrease.level.mismatch(states[:1], autograd=True):
        yield f"The controller takes the gradient of V from autograd, which may miss a part: {hidden}."
    if not ring.is_empty and _meets_kink(checker, ring):
        yield "V has a kink in the ring, along which the controller can slide while V rises."

    own, given = controller.dynamics, decrease.dynamics
    if own.nominal != given.nominal or not _same(dynamics_state(own), dynamics_state(given)):
        ignores = " A QPController uses the nominal model alone." * isinstance(controller, QPController)
        yield f"The controller runs on other dynamics than those that were certified.{ignores}"
    elif not (
        isinstance(decrease.law, BestInput)
        and torch.equal(limits.vertices().to(states), decrease.law.vertices)
        and (certificate.energy, float(certificate.rate)) == (decrease.level.function, decrease.rate)
    ):
        yield "The controller's limits, V or rate have changed since this verifier was made."
    elif decrease.level.program is not None and not hidden and not _has_constraint(controller, decrease, states):
        yield "The controller solves for another constraint than the one that was certified."


def _has_constraint(controller: SOCPController, decrease: Decrease, states: Tensor) -> bool:
    """Return whether a controller's problem has just the constraint of a decrease condition, at some states."""
    reference = states.new_zeros(len(states), controller.dynamics.nominal.input_dim)
    found, *others = controller.problem(states, reference).constraints
    wanted = decrease.constraint(states)
    if others or found.penalty is not None or found.cones.shape != wanted.cones.shape:
        return False
    mine, theirs = (torch.cat([each.affine, each.cones.flatten(1)], 1) for each in (wanted, found))
    rounding = 100 * torch.finfo(states.dtype).eps ** 0.5 * mine.nan_to_num(0.0, 0.0, 0.0).abs().amax(0)
    return bool((((mine - theirs).abs() <= rounding) | ~mine.isfinite()).all())


def _meets_kink(checker: CellChecker, ring: Ring) -> bool:
    """Return whether a kink of V may lie in a ring, by splitting the cells that could hold both."""
    program = checker.decrease.level.program
    distances = None if program is None else kinks(program)
    if distances is None:
        return False
    dim = len(checker.domain.lower)
    cells = CubeCells.grid(dim, 0)
    while 0 < len(cells) <= _MOST_CELLS and cells.depths[0] < _HALVINGS * dim:
        cells = cells.split()
        found = distances(*checker.boxes(cells))
        clear = (found.centre.abs() > found.width).all(1).numpy(force=True)
        cells = cells[~clear & ring.touches(*checker.level_ranges(cells))]
    return len(cells) > 0


def _same(first: Any, second: Any) -> bool:
    """Compare nested dictionaries, lists and tensors by value."""
    match first, second:
        case Tensor(), Tensor():
            return first.device == second.device and torch.equal(first, second)
        case dict(), dict():
            return first.keys() == second.keys() and all(_same(first[key], second[key]) for key in first)
        case [*_], [*_]:
            return len(first) == len(second) and all(map(_same, first, second))
        case _:
            return type(first) is type(second) and first == second
