"""Regions of attraction of a learned system, as level sets of a Lyapunov function."""

import math
from concurrent.futures import Executor
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from rich.console import Console
from rich.progress import Progress

from compaware_control.certificates import Lyapunov, require_rate
from compaware_control.cone import InputSet
from compaware_control.controllers import SOCPController
from compaware_control.dynamics import Dynamics
from compaware_control.enclosure import enclose, enclose_gradient
from compaware_control.functions import StateFunction, require_energy, require_function
from compaware_control.regions.caveats import function_caveats, model_caveats
from compaware_control.regions.decrease import Decrease
from compaware_control.regions.domain import Domain
from compaware_control.regions.judge import Judge
from compaware_control.regions.laws import BestInput, GivenPolicy
from compaware_control.regions.region import Region
from compaware_control.regions.ring import Ring
from compaware_control.regions.search import Settings, proved_ring, sampled_ring
from compaware_control.system import ControlAffineSystem

_SEED_SAMPLES = 2048
_CHECK_SAMPLES = 256


class Verifier:
    """Finds the ring of levels on which a Lyapunov function falls, for any dynamics learned around one nominal model.

    The functions are checked and traced here, once. Make a new verifier after changing them.

    Args:
        nominal: The nominal model.
        lyapunov: V, from `points × n` states to `points`: not negative, and continuously differentiable.
        policy: From `points × n` states to `points × m` inputs. Or a bounded `InputSet`, to ask where some allowed
            input makes V fall.
        domain: The (lower, upper) corners of the box to search, in which the error bound must hold.
        rate: Ask for V̇ < −rate · V.
        inner_level: Where the ring must begin. None finds the widest ring.
        max_level: Look no higher.
        tolerance: The share of a level that may be given up, to stop short of a state that fails.
        resolution: The smallest side of a cell, as a share of the domain's.
        max_evaluations: After this many, cells are no longer split.

    Attributes:
        bottom: `n`, the state with the least V that was seen: the origin, if V is zero there.

    Example:
        >>> verifier = Verifier(nominal, V, policy, domain=([-1, -1], [1, 1]))
        >>> region = verifier.certify(dynamics)
        >>> region.is_proof, region.inner_level, region.outer_level
    """

    @torch.no_grad()
    def __init__(
        self,
        nominal: ControlAffineSystem,
        lyapunov: StateFunction,
        policy: StateFunction | InputSet,
        domain: tuple[ArrayLike, ArrayLike],
        *,
        rate: float = 0.0,
        inner_level: float | None = None,
        max_level: float = math.inf,
        tolerance: float = 0.005,
        resolution: float = 1e-5,
        max_evaluations: int = 20_000_000,
    ) -> None:
        require_rate(rate)
        self.nominal, self.rate = nominal, rate
        self.domain = Domain.checked(domain, nominal.state_dim)
        self.settings = Settings(inner_level, max_level, tolerance, resolution, max_evaluations)
        origin = np.zeros(nominal.state_dim).clip(self.domain.lower, self.domain.upper)
        states = np.vstack([origin, *self.domain.sample(_CHECK_SAMPLES, origin)])
        self._states = torch.tensor(states, device=nominal.device, dtype=nominal.dtype)

        require_energy("lyapunov", lyapunov, self._states)
        levels = lyapunov(self._states)
        if not (levels >= 0).all():
            raise ValueError(
                f"lyapunov must not be negative or NaN, but it is {levels.min()} at {states[levels.argmin()]}."
            )
        if inner_level is not None and inner_level <= levels.min():
            raise ValueError(f"inner_level must be above the least level in the domain, {levels.min():.4g}.")
        self.bottom = states[int(levels.argmin())]
        self._level = enclose(lyapunov, self._states, continuous=True)
        self._gradient = enclose_gradient(lyapunov, self._states)
        self._drift, self._matrix = enclose(nominal.drift, self._states), enclose(nominal.input_matrix, self._states)
        self._traced = {
            "the Lyapunov function": self._level,
            "its gradient": self._gradient,
            "the drift": self._drift,
            "the input matrix": self._matrix,
        }
        self._law = self._checked_law(policy)
        self._caveats = [caveat for item in self._traced.items() for caveat in function_caveats(*item)]

    @classmethod
    def of_controller(
        cls, controller: SOCPController, domain: tuple[ArrayLike, ArrayLike], **options: Any
    ) -> "Verifier":
        """Return the verifier of the levels on which a controller's problem is feasible: the paper's Theorem 2.

        The controller must have input limits and one hard `Lyapunov` certificate with a positive rate. Pass its
        `dynamics` to `certify`.
        """
        certificate, *others = controller.certificates
        if others or type(certificate) is not Lyapunov or certificate.penalty is not None or certificate.rate <= 0:
            raise ValueError(
                "Feasibility implies attraction only for one Lyapunov certificate with a rate and no slack."
            )
        if controller.limits is None:
            raise ValueError("The controller needs input limits: feasibility is searched for within them.")
        nominal, rate = controller.dynamics.nominal, float(certificate.rate.detach())
        return cls(nominal, certificate.energy, controller.limits, domain, rate=rate, **options)

    @torch.no_grad()
    def certify(
        self, dynamics: Dynamics | None = None, *, executor: Executor | None = None, progress: bool = True
    ) -> Region:
        """Return the region that holds in every cell it touches: the paper's Corollary 1, corrected.

        Args:
            dynamics: What has been learned. None takes the nominal model as exact.
            executor: Where to judge cells: threads, processes or a Dask client's executor. The result is the same.
            progress: Show a bar, if there is a terminal.
        """
        judge, console = self.judge(dynamics), Console(stderr=True)
        ring, sampled = sampled_ring(judge, self.settings, self.bottom, _SEED_SAMPLES)
        with Progress(console=console, transient=True, disable=not (progress and console.is_terminal)) as bar:
            task = bar.add_task("Certifying", total=1.0)
            ring, cells = proved_ring(judge, self.settings, ring, executor, lambda share: bar.advance(task, share))
        return self._region(judge, ring, sampled + cells, self._caveats)

    @torch.no_grad()
    def estimate(self, dynamics: Dynamics | None = None, *, samples: int = 2**15) -> Region:
        """Return the region in which no sampled state fails: the paper's Theorem 1. Quick, and never a proof."""
        judge = self.judge(dynamics)
        ring, evaluations = sampled_ring(judge, self.settings, self.bottom, samples)
        return self._region(judge, ring, evaluations, ["Only sampled states were checked."])

    def judge(self, dynamics: Dynamics | None) -> Judge:
        """Return what tests single states and cells, refusing dynamics or functions other than those traced."""
        dynamics = self.nominal if dynamics is None else dynamics
        if dynamics.nominal != self.nominal:
            raise ValueError("These dynamics were learned around another nominal model than the verifier's.")
        for name, encloser in self._traced.items():
            if not encloser.is_faithful(self._states):
                raise ValueError(f"This verifier is out of date, because {name} has changed. Make a new one.")
        decrease = Decrease(dynamics, self._level, self._gradient, self._drift, self._matrix, self._law, self.rate)
        return Judge(decrease, self.domain)

    def _checked_law(self, policy: StateFunction | InputSet) -> GivenPolicy | BestInput:
        if isinstance(policy, InputSet):
            if policy.dim != self.nominal.input_dim:
                raise ValueError(f"The limits are on {policy.dim} inputs, but the system has {self.nominal.input_dim}.")
            return BestInput(policy.vertices().to(self._states))
        require_function("policy", policy, self._states, (self.nominal.input_dim,))
        self._traced["the policy"] = enclose(policy, self._states)
        return GivenPolicy(self._traced["the policy"])

    def _region(self, judge: Judge, ring: Ring, evaluations: int, caveats: list[str]) -> Region:
        dynamics = judge.decrease.dynamics
        state = None if ring.state is None else judge.tensor(ring.state)
        return Region(
            inner_level=0.0 if ring.is_empty else ring.inner,
            outer_level=0.0 if ring.is_empty else ring.outer,
            limit=ring.limit,
            limiting_state=state,
            terms=None if state is None else judge.decrease.terms(state),
            caveats=(*model_caveats(dynamics), *caveats),
            bound=dynamics.bound_kind,
            sigma=dynamics.sigma,
            evaluations=evaluations,
        )
