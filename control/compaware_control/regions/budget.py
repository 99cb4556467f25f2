"""The least computation that certifies a wanted region of attraction, or the reason that no amount does."""

import copy
import statistics
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import torch

from compaware_control.dynamics import LearnedDynamics
from compaware_control.learning import DynamicsPrior
from compaware_control.regions.region import Region
from compaware_control.regions.verifier import Verifier
from compaware_control.system import Samples
from gpytorch_compaware.policies import Policy
from gpytorch_compaware.utils.devices import synchronise

Need = Literal["computation", "data", "redesign", "search"]

_EVERY_BUDGET_UP_TO = 64  # a region need not grow with the budget, so bisection could miss the least
_GROWTH = 1.05  # of larger budgets, which are thus found to within 5 %
_QUICK_SAMPLES = 2048  # one chunk, which rules most budgets out before a proof is tried
_BEST_CASE_SAMPLES = 2**14  # eight chunks. They only choose the advice
_ADVICE = {
    "data": "More data is needed, not more computation: the exact solve does not certify this region.",
    "redesign": (
        "Neither data nor computation will do: this region leaves the domain, or V rises in it. "
        "Ask for a lower level, or change the policy, the Lyapunov function or the domain."
    ),
    "search": "Undecided: the search ran out of resolution or evaluations, even with the exact solve.",
}


@dataclass(frozen=True, eq=False)
class Budget:
    """The computation that a wanted region needs, or what it needs instead.

    Attributes:
        need: `"computation"` if the `iterations` below are all it takes. `"data"` if even the exact solve falls
            short. `"redesign"` if the region leaves the domain, or V rises in it for every system within the bound.
            `"search"` if the verifier's own limits leave the question open.
        iterations: The smallest budget that certifies the region, or None.
        seconds: The median time of conditioning with that budget, on this machine and now, or None.
        region: The region at that budget, or else with the exact solve. Its limiting state is where to look.
    """

    need: Need
    iterations: int | None
    seconds: float | None
    region: Region

    def __str__(self) -> str:
        if self.seconds is None:
            return _ADVICE[self.need]
        kind = "prove" if self.region.is_proof else "certify, as an estimate,"
        return f"{self.iterations} iterations {kind} this region, and take {1e3 * self.seconds:.3g} ms here."


def smallest_budget(
    verifier: Verifier, prior: DynamicsPrior, samples: Samples, level: float, *, policy: Policy | None = None
) -> Budget:
    """Return the smallest `max_iterations` with which the ring from the verifier's inner level to `level` is certified.

    A region need not grow with the budget, so budgets are tried in order: each one up to 64, then in steps of 5 %.

    Args:
        verifier: It must have an `inner_level`: how near the goal the system has to get.
        prior: The nominal model, kernel, noise and error bound to learn with.
        samples: The measurements to condition on, at every budget.
        level: The outer level wanted.
        policy: The solver's action policy. None is the library's default.

    Raises:
        ValueError: If the verifier has no `inner_level`, or `level` is not above it.
    """
    if verifier.settings.inner_level is None:
        raise ValueError("The verifier needs an inner_level: how near the goal the system has to get.")
    if not level > verifier.settings.inner_level:
        raise ValueError(
            f"level must be above the verifier's inner_level, {verifier.settings.inner_level}; got {level}."
        )
    verifier = copy.copy(verifier)
    verifier.settings = replace(verifier.settings, max_level=level)
    iterations = len(samples)
    exact = prior.condition(samples, max_iterations=iterations, policy=policy)
    region = verifier.certify(exact)
    if region.outer_level < level:
        return Budget(_shortfall(verifier, exact, region), None, None, region)

    for budget in _budgets(len(samples)):
        dynamics = prior.condition_quietly(samples, max_iterations=budget, policy=policy)
        # Sampling rules out most budgets far more cheaply than a proof would.
        if verifier.estimate(dynamics, samples=_QUICK_SAMPLES).outer_level < level:
            continue
        found = verifier.certify(dynamics)
        if found.outer_level >= level:
            iterations, region = budget, found
            break
    seconds = statistics.median(_seconds(prior, samples, iterations, policy) for _ in range(5))
    return Budget("computation", iterations, seconds, region)


def _budgets(size: int) -> Iterator[int]:
    budget = 0
    while budget < size:
        yield budget
        budget = budget + 1 if budget < _EVERY_BUDGET_UP_TO else int(budget * _GROWTH)


@torch.no_grad()
def _shortfall(verifier: Verifier, dynamics: LearnedDynamics, region: Region) -> Need:
    """Tell the causes apart by asking what the most favourable system within the bound would allow."""
    checker = verifier.checker(dynamics)
    edge, states = verifier.domain.sample(_BEST_CASE_SAMPLES, verifier.bottom)
    levels, settings = checker.levels(states), verifier.settings
    wanted = checker.tensor(states[(levels >= settings.inner_level) & (levels <= settings.max_level)])
    hopeless = any(checker.decrease.surely_fails(part).any() for part in wanted.split(checker.chunk) if len(part))
    if hopeless or region.limit == "domain" or checker.levels(edge).min() <= settings.max_level:
        return "redesign"
    return "data" if region.limit == "decrease" else "search"


def _seconds(prior: DynamicsPrior, samples: Samples, iterations: int, policy: Policy | None) -> float:
    device = torch.device(prior.nominal.device)
    synchronise(device)
    start = time.perf_counter()
    prior.condition_quietly(samples, max_iterations=iterations, policy=policy)
    synchronise(device)
    return time.perf_counter() - start
