"""Regions of attraction of a learned system, as level sets of a Lyapunov function."""

import math
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from rich.console import Console
from rich.progress import Progress

from compaware_control.certificates.certificate import require_rate
from compaware_control.cone import InputSet
from compaware_control.controllers import SOCPController
from compaware_control.dynamics import Dynamics
from compaware_control.enclosure import enclose, enclose_gradient
from compaware_control.functions import StateFunction, require_energy, require_function
from compaware_control.regions.caveats import model_caveats
from compaware_control.regions.checker import CellChecker
from compaware_control.regions.controller import controller_caveats, lyapunov_problem
from compaware_control.regions.decrease import Decrease
from compaware_control.regions.domain import Domain
from compaware_control.regions.laws import BestInput, GivenPolicy
from compaware_control.regions.minimum import lowest_state
from compaware_control.regions.region import Region
from compaware_control.regions.ring import Ring
from compaware_control.regions.search import Settings, proved_ring, sampled_ring
from compaware_control.system import ControlAffineSystem

_SEED_SAMPLES = 2048  # one chunk, for a first guess at the ring that the proof then corrects
_CHECK_SAMPLES = 256  # on the edge and inside, at which each trace is compared with its function


class Verifier:
    """Finds the ring of levels on which a Lyapunov function falls, for any dynamics learned around one nominal model.

    The functions are checked and traced here, once. Make a new verifier after changing them.

    A proof needs them to consist of traceable operations:

    - Powers, roots, matrix products, `einsum`, norms, indexing by constants and reshaping.
    - Trigonometric functions and their inverses, hyperbolic ones, `exp`, `log`, `erf`, `logsumexp`, `%` and rounding.
    - `solve`, `inv`, `cholesky` and triangular solves, of small matrices.
    - `abs`, `clamp`, maxima, minima, comparisons, `where`, `sign` and masks.
    - ReLU, LeakyReLU, ELU, SELU, GELU, SiLU, Mish, softplus, sigmoid and softmax.

    Args:
        nominal: The nominal model.
        lyapunov: V, from `points × n` states to `points`: continuous and not negative. Its least value need not be at
            the origin.
        policy: From `points × n` states to `points × m` inputs. Or a bounded `InputSet`, to ask where some allowed
            input makes V fall.
        domain: The (lower, upper) corners, each `n`, of the box to search, in which the error bound must hold.
        rate: Ask for V̇ < −rate · V, in 1/s.
        inner_level: Where the ring must begin. None finds the widest ring.
        max_level: Look no higher.
        tolerance: The share of a level that may be given up, to stop short of a state that fails.
        resolution: The smallest side of a cell, as a share of the domain's.
        max_evaluations: After this many, cells are no longer split.

    Attributes:
        bottom: `n`, the state with the least V that a search found: the origin, if V is zero there.

    Raises:
        ValueError: If a function, the domain or a setting does not fit, or if V is nowhere below `inner_level`.

    Examples:
        >>> plant = ControlAffineSystem(lambda x: x**3, lambda x: x[..., None] * 0 + 1, 1, 1, dtype=torch.float64)
        >>> verifier = Verifier(plant, lambda x: x[:, 0] ** 2, torch.neg, domain=([-2], [2]), inner_level=0.01)
        >>> region = verifier.certify()
        >>> region.is_proof, round(region.outer_level, 1)
        (True, 1.0)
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
        self.nominal, self.rate = nominal, float(rate)
        self.domain = Domain.checked(domain, nominal.state_dim)
        self.settings = Settings(inner_level, max_level, tolerance, resolution, max_evaluations)
        origin = np.zeros(nominal.state_dim).clip(self.domain.lower, self.domain.upper)
        states = np.vstack([origin, *self.domain.sample(_CHECK_SAMPLES, origin)])
        self._states = torch.tensor(states, device=nominal.device, dtype=nominal.dtype)

        require_energy("lyapunov", lyapunov, self._states)
        levels = lyapunov(self._states.clone())
        if not (levels >= 0).all():
            raise ValueError(
                f"lyapunov must not be negative or NaN, but it is {levels.min()} at {states[levels.argmin()]}."
            )
        level = enclose(lyapunov, self._states, energy=True)
        drift, matrix = enclose(nominal.drift, self._states), enclose(nominal.input_matrix, self._states)
        self._traced = {"the Lyapunov function": level, "the drift": drift, "the input matrix": matrix}
        gradient, law = enclose_gradient(level, self._states), self._checked_law(policy)
        self._decrease = Decrease(nominal, level, gradient, drift, matrix, law, self.rate)
        self._controller: SOCPController | None = None

        checker = CellChecker(self._decrease, self.domain)
        self.bottom = lowest_state(checker, states[int(levels.argmin())])
        least = checker.levels(self.bottom[None])[0]
        if inner_level is not None and inner_level <= least:
            raise ValueError(
                f"inner_level must be above the least level that was found in the domain, {least:.4g} at {self.bottom}."
            )

    @classmethod
    def of_controller(
        cls, controller: SOCPController, domain: tuple[ArrayLike, ArrayLike], **options: Any
    ) -> "Verifier":
        """Return the verifier of the levels on which a controller's problem is feasible: the paper's Theorem 2.

        Its regions are proofs only for the dynamics that the controller holds when `certify` is called, for continuous
        feedback, and for a V that has no kink in the ring and hides nothing from autograd.

        Args:
            controller: With bounded input limits, and one hard `Lyapunov` certificate with a positive rate.
            domain: The (lower, upper) corners of the box to search, each `n`.
            **options: As for `Verifier`, but for `rate`, which is the certificate's.

        Raises:
            TypeError: If the controller is not an `SOCPController`.
            ValueError: If it has other certificates, or no limits.
        """
        certificate, limits = lyapunov_problem(controller)
        nominal, rate = controller.dynamics.nominal, float(certificate.rate.detach())
        verifier = cls(nominal, certificate.energy, limits, domain, rate=rate, **options)
        verifier._controller = controller
        return verifier

    @torch.no_grad()
    def certify(
        self, dynamics: Dynamics | None = None, *, executor: Executor | None = None, progress: bool = True
    ) -> Region:
        """Return the region that holds in every cell it touches: the paper's Corollary 1, corrected.

        Args:
            dynamics: What has been learned. None takes the nominal model as exact or, after `of_controller`, takes the
                controller's dynamics.
            executor: Where to check cells: threads, processes or a Dask client's executor. The result is the same.
            progress: Show a bar, if there is a terminal.

        Returns:
            The region, which may be empty. Its `caveats` give each requirement of a proof that was not met.

        Raises:
            ValueError: If the dynamics have another nominal model, or a function has changed since it was traced.
        """
        checker, console = self.checker(dynamics), Console(stderr=True)
        ring, sampled = sampled_ring(checker, self.settings, self.bottom, _SEED_SAMPLES)
        with Progress(console=console, transient=True, disable=not (progress and console.is_terminal)) as bar:
            task = bar.add_task("Certifying", total=1.0)
            ring, cells = proved_ring(checker, self.settings, ring, executor, lambda share: bar.advance(task, share))
        caveats = [
            f"The variation of {name} was sampled, because {encloser.obstacle}."
            for name, encloser in self._traced.items()
            if encloser.program is None
        ]
        return self._region(checker, ring, sampled + cells, caveats)

    @torch.no_grad()
    def estimate(self, dynamics: Dynamics | None = None, *, samples: int = 2**15) -> Region:
        """Return the region in which no sampled state fails: the paper's Theorem 1. It is quick, and never a proof.

        Args:
            dynamics: As for `certify`, with the same errors.
            samples: About how many states to check.
        """
        checker = self.checker(dynamics)
        ring, evaluations = sampled_ring(checker, self.settings, self.bottom, samples)
        return self._region(checker, ring, evaluations, ["Only sampled states were checked."])

    def checker(self, dynamics: Dynamics | None) -> CellChecker:
        """Return what tests single states and cells.

        Args:
            dynamics: As for `certify`, with the same errors.
        """
        if dynamics is None:
            dynamics = self.nominal if self._controller is None else self._controller.dynamics
        if not isinstance(dynamics, Dynamics):
            raise TypeError(
                f"dynamics must be LearnedDynamics or a ControlAffineSystem, got {type(dynamics).__name__}."
            )
        if dynamics.nominal != self._decrease.dynamics:
            raise ValueError("These dynamics were learned around another nominal model than the verifier's.")
        for name, encloser in self._traced.items():
            if encloser.mismatch(self._states[:1]):
                raise ValueError(f"This verifier is out of date, because {name} has changed. Make a new one.")
        return CellChecker(replace(self._decrease, dynamics=dynamics, rate=self.rate), self.domain)

    judge = checker  # its name in the first release

    def _checked_law(self, policy: StateFunction | InputSet) -> GivenPolicy | BestInput:
        if isinstance(policy, InputSet):
            if policy.dim != self.nominal.input_dim:
                raise ValueError(f"The limits are on {policy.dim} inputs, but the system has {self.nominal.input_dim}.")
            return BestInput(policy.vertices().to(self._states))
        require_function("policy", policy, self._states, (self.nominal.input_dim,))
        self._traced["the policy"] = enclose(policy, self._states)
        return GivenPolicy(self._traced["the policy"])

    def _region(self, checker: CellChecker, ring: Ring, evaluations: int, caveats: list[str]) -> Region:
        """Return a ring as the result, adding the caveats of the model and the controller to those given."""
        dynamics = checker.decrease.dynamics
        state = None if ring.state is None else checker.tensor(ring.state)
        if self._controller is not None:
            caveats += controller_caveats(self._controller, checker, ring, self._states[-_CHECK_SAMPLES:])
        return Region(
            inner_level=0.0 if ring.is_empty else ring.inner,
            outer_level=0.0 if ring.is_empty else ring.outer,
            limit=ring.limit,
            limiting_state=state,
            terms=None if state is None else checker.decrease.terms(state),
            caveats=(*model_caveats(dynamics), *caveats),
            bound=dynamics.bound_kind,
            sigma=dynamics.sigma,
            evaluations=evaluations,
        )
