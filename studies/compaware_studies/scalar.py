"""The scalar system ẋ = f(x) + u on [−1, 1], with f drawn from the prior, V = x² and the policy u = −2.5 x.

Each draw is measured at 25 points in two ways: by safe exploration from the origin, and evenly over the domain. Its
share is the radius certified from those points over the radius up to which V truly falls. The set |x| ≤ 0.2 is taken
as safe from the start, and draws for which that is false are passed over.
"""

import itertools
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from compaware_control.bounds import FixedBound, RKHSBound
from compaware_control.certificates import Lyapunov
from compaware_control.controllers import Controller, SOCPController, SontagController
from compaware_control.dynamics import LearnedDynamics
from compaware_control.functions import StateFunction
from compaware_control.learning import DynamicsPrior
from compaware_control.regions import Verifier, explore
from compaware_control.system import ControlAffineSystem, Samples
from compaware_flight.reports.page import Listing
from compaware_studies.folder import Progress, finish
from compaware_studies.paper import Sensor, paper_kernel
from compaware_studies.scalar_figure import Column, draw_scalar
from gpytorch_compaware.policies import CG

BUDGETS = (4, 12, 25)
PAPER_RADIUS, PAPER_SHARES = 0.921, {12: 0.993, 25: 0.997}
NOISE_STD, BETA, SAFE_RADIUS, POINTS = 0.01, 2.0, 0.2, 25
_KNOTS, _CONTROLLED_STATES = 60, 200
_CONTROLLERS: dict[str, tuple[Callable[..., Controller], float]] = {  # each with its decay rate
    "cone": (SOCPController, 1.0),
    "explicit": (SontagController, 0.0),
}

Key = tuple[str, int]  # a method and a budget


@dataclass(frozen=True, eq=False)
class Draw:
    """One random system.

    Attributes:
        system: The truth.
        norm: The RKHS norm of its drift.
        radius: How far from the origin V truly falls under the policy.
        sensor: Measures it.
    """

    system: ControlAffineSystem
    norm: float
    radius: float
    sensor: Sensor


@dataclass(frozen=True, eq=False)
class Outcome:
    """What each method learned and certified, at each budget, from some samples of a draw."""

    draw: Draw
    samples: Samples
    learned: dict[Key, LearnedDynamics]
    radii: dict[Key, float]


def lyapunov(states: Tensor) -> Tensor:
    """Return the `points` values of V = x².

    Args:
        states: `points × 1`.
    """
    return states.square().sum(-1)


def policy(states: Tensor) -> Tensor:
    """Return the `points × 1` inputs u = −2.5 x.

    Args:
        states: `points × 1`.
    """
    return -2.5 * states


def stable_draws(seed: int) -> Iterator[Draw]:
    """Yield, without end, systems whose drift interpolates a draw from the prior.

    Draws that the policy does not stabilise up to `SAFE_RADIUS` are skipped.

    Args:
        seed: Of the draws and their sensors' noise. These share one generator, so measuring changes the later draws.
    """
    generator, kernel = torch.Generator().manual_seed(seed), paper_kernel()
    knots = _line(_KNOTS)
    root = torch.linalg.cholesky(kernel(knots, knots))
    while True:
        white = torch.randn(_KNOTS, 1, generator=generator, dtype=torch.float64, device="cpu")
        # With K = LLᵀ, the weights L⁻ᵀw interpolate the draw Lw, and the interpolant's RKHS norm is ‖w‖.
        weights = torch.linalg.solve_triangular(root.mT, white, upper=True)
        system = _system(lambda states, weights=weights: kernel(states, knots) @ weights)  # type: ignore[misc]
        if (radius := true_radius(system)) > SAFE_RADIUS:
            yield Draw(system, float(white.norm()), radius, Sensor(system, NOISE_STD, generator))


def true_radius(system: ControlAffineSystem) -> float:
    """Return the least |x|, on a grid of 4,000 states, at which V does not fall under the policy. It is 1 if none.

    Args:
        system: The true scalar system, in float64 on the CPU.
    """
    states = _line(4000)
    return float(states.abs().where(_rises(system, policy, states), 1.0).min())


def run(folder: Path, *, seed: int = 0, draws: int = 50, progress: Progress = lambda *_: None) -> dict[str, Any]:
    """Learn, certify and control random scalar systems at each budget.

    The figure shows the explored draw whose true radius is nearest the paper's, and its widest ring at each budget.

    Args:
        folder: Where to write.
        seed: Of the systems and the measurement noise.
        draws: How many systems.
        progress: Called with the number of draws done, their total and a caption.

    Returns:
        The summary, which is written to the folder with `scalar.png`.
    """
    nominal = _system(torch.zeros_like)
    prior = DynamicsPrior(nominal, paper_kernel(), NOISE_STD**2, FixedBound(BETA))
    verifier = Verifier(nominal, lyapunov, policy, ([-1], [1]), inner_level=SAFE_RADIUS**2, tolerance=1e-3)
    even = _line(POINTS)
    outcomes: dict[str, list[Outcome]] = {"explored": [], "even": []}
    for index, draw in enumerate(itertools.islice(stable_draws(seed), draws)):
        spread = Samples(even, policy(even), draw.sensor(even, policy(even)))
        *_, explored = explore(verifier, prior, draw.sensor, POINTS, max_iterations=POINTS)
        for design, samples in (("even", spread), ("explored", explored.samples)):
            outcomes[design].append(_outcome(verifier, prior, draw, samples))
        progress(index + 1, draws, "Exploring and certifying")

    shown = min(outcomes["explored"], key=lambda outcome: abs(outcome.draw.radius - PAPER_RADIUS))
    widest = Verifier(nominal, lyapunov, policy, ([-1], [1]), tolerance=1e-3)
    columns = []
    for budget in BUDGETS:
        dynamics = shown.learned["aware", budget]
        columns.append(
            Column(budget, dynamics, widest.certify(dynamics, progress=False), *_controllers(shown, budget, "cone"))
        )
    draw_scalar(folder / "scalar.png", shown.draw.system, policy, shown.draw.radius, shown.samples, columns)
    shares = [_share(design, key, found) for design, found in outcomes.items() for key in shown.radii]
    controllers = [_stabilised(outcomes["explored"], budget, kind) for kind in _CONTROLLERS for budget in BUDGETS]
    results = {"seed": seed, "draws": draws, "shares": shares, "controllers": controllers}
    pictures = {"scalar.png": "One draw, as the budget grows"}
    return finish(folder, "scalar", results, _tables(shares, controllers, draws), pictures)


def _line(count: int) -> Tensor:
    return torch.linspace(-1, 1, count, dtype=torch.float64, device="cpu").unsqueeze(-1)


def _rises(system: ControlAffineSystem, law: StateFunction, states: Tensor) -> Tensor:
    return states * system(states, law(states)) >= 0


def _system(drift: StateFunction) -> ControlAffineSystem:
    return ControlAffineSystem(drift, lambda x: torch.ones_like(x).unsqueeze(-1), 1, 1, dtype=torch.float64)


def _outcome(verifier: Verifier, prior: DynamicsPrior, draw: Draw, samples: Samples) -> Outcome:
    noise_norm = float((samples.derivatives - draw.system(samples.states, samples.inputs)).norm())
    changes: dict[str, dict[str, Any]] = {
        "aware": {},
        "agnostic": {"sigma": "agnostic"},
        "proved": {"bound": RKHSBound(draw.norm, noise_norm)},
    }
    solves = {budget: prior.condition(samples, max_iterations=budget, policy=CG()) for budget in BUDGETS}
    learned = {(name, budget): replace(solves[budget], **changes[name]) for name in changes for budget in BUDGETS}
    radii = {key: verifier.certify(dynamics, progress=False).outer_level ** 0.5 for key, dynamics in learned.items()}
    return Outcome(draw, samples, learned, radii)


def _controllers(outcome: Outcome, budget: int, kind: str) -> list[StateFunction]:
    """Return the aware and the agnostic controller of a kind."""

    def law(method: str) -> StateFunction:
        build, rate = _CONTROLLERS[kind]
        controller = build(outcome.learned[method, budget], Lyapunov(lyapunov, rate))
        return lambda states: controller(states).input

    return [law("aware"), law("agnostic")]


def _share(design: str, key: Key, outcomes: list[Outcome]) -> dict[str, Any]:
    shares = [outcome.radii[key] / outcome.draw.radius for outcome in outcomes]
    method, budget = key
    return {
        "data": design,
        "method": method,
        "bound": outcomes[0].learned[key].bound_kind,
        "iterations": budget,
        "median": statistics.median(shares),
        "mean": statistics.mean(shares),
        "too_large": sum(share > 1 for share in shares),
        "paper": PAPER_SHARES.get(budget) if method == "aware" else None,
    }


def _stabilised(outcomes: list[Outcome], budget: int, kind: str) -> dict[str, Any]:
    """Return in how many draws each controller makes the true V fall everywhere outside the safe set."""
    states = _line(_CONTROLLED_STATES)
    states = states[states[:, 0].abs() > SAFE_RADIUS]
    stable = [
        [not _rises(each.draw.system, law, states).any() for law in _controllers(each, budget, kind)]
        for each in outcomes
    ]
    aware, agnostic = map(sum, zip(*stable, strict=True))
    return {"controller": kind, "iterations": budget, "aware": aware, "agnostic": agnostic}


def _tables(shares: list[dict[str, Any]], controllers: list[dict[str, Any]], draws: int) -> list[Listing]:
    def cells(row: dict[str, Any]) -> list[str]:
        return [
            f"{value:.1%}" if isinstance(value, float) else "" if value is None else str(value)
            for value in row.values()
        ]

    return [
        Listing(
            f"Share of the true radius that is certified, over {draws} draws",
            ["data", "method", "beta", "iterations", "median", "mean", "too large", "paper"],
            [*map(cells, shares)],
        ),
        Listing(
            "Explored draws in which a controller makes the true V fall on all of [-1, 1] outside the safe set",
            list(controllers[0]),
            [*map(cells, controllers)],
        ),
    ]
