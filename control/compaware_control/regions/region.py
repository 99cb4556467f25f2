"""The result of a stability analysis."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from compaware_control.bounds import BoundKind
from compaware_control.prediction import Sigma

Limit = Literal["decrease", "domain", "max_level", "resolution", "max_evaluations"]


@dataclass(frozen=True)
class Terms:
    """The three parts of the bound on V̇ at one state. They add up to the bound that was used.

    Attributes:
        mean: V̇ under the posterior mean.
        mathematical: What the error would still add after unlimited computation.
        computational: What stopping early adds to that.
    """

    mean: float
    mathematical: float
    computational: float


@dataclass(frozen=True, eq=False)
class Region:
    """A region of attraction: a ring of levels on which the Lyapunov function V falls.

    From any state of the domain with V ≤ `outer_level`, the system stays in that set, reaches {V ≤ `inner_level`}
    in finite time, and remains there. Nothing is claimed about what happens inside the inner set.

    Attributes:
        inner_level: Zero if the region is empty.
        outer_level: Likewise.
        limit: What keeps the outer level from being higher: the bound on V̇ (`"decrease"`), the edge of the domain,
            or the `Verifier` setting of that name.
        limiting_state: `n`, where that happens. None if nothing but `max_level` does.
        terms: The bound on V̇ there. Its split is NaN if the data are too many for the exact solve.
        caveats: Each reason why this is an estimate and not a proof.
        bound: Which kind of β was used. None if the model was taken as exact.
        sigma: How σ was taken, likewise.
        evaluations: At how many states the dynamics were predicted.
    """

    inner_level: float
    outer_level: float
    limit: Limit
    limiting_state: Tensor | None
    terms: Terms | None
    caveats: tuple[str, ...]
    bound: BoundKind | None
    sigma: Sigma | None
    evaluations: int

    @property
    def is_empty(self) -> bool:
        """Whether nothing could be certified."""
        return self.outer_level == 0

    @property
    def is_proof(self) -> bool:
        """Whether there is a region, and its claim follows from the stated assumptions up to float64 rounding."""
        return not (self.is_empty or self.caveats)

    def __str__(self) -> str:
        claim = (
            "no region was found" if self.is_empty else f"V falls from {self.outer_level:.4g} to {self.inner_level:.4g}"
        )
        kind = "Undecided" if self.is_empty else "Proof" if self.is_proof else "Estimate"
        basis = "exact model" if self.bound is None else f"{self.bound} bound, {self.sigma} sigma"
        return "\n  ".join([f"{kind} ({basis}): {claim}; limited by {self.limit}", *self._advice(), *self.caveats])

    def _advice(self) -> list[str]:
        """Say why nothing was certified, by the first of the three terms that makes the bound on V̇ positive."""
        if not self.is_empty or self.limit != "decrease" or self.terms is None or self.limiting_state is None:
            return []
        where = ", ".join(f"{entry:.3g}" for entry in self.limiting_state.tolist())
        if self.terms.mean >= 0:
            return [f"V is expected to rise at ({where}): change the policy or V, or raise inner_level."]
        wanted = "computation" if self.terms.mean + self.terms.mathematical < 0 < self.terms.computational else "data"
        return [f"V is expected to fall at ({where}), but not surely enough: add {wanted}, or raise inner_level."]
