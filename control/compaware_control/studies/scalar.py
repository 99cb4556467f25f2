"""The scalar system ẋ = f(x) + u on [−1, 1], with f drawn from the prior, V = x² and the policy u = −2.5 x.

Each draw is explored safely for 25 points. The share of a draw is the radius certified from those points over the
radius up to which V truly falls. Draws that are unstable near the origin have no region to find, and are passed over.
"""

import itertools
import statistics
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from compaware_control.bounds import FixedBound, RKHSBound
from compaware_control.certificates import Lyapunov
from compaware_control.controllers import SontagController
from compaware_control.dynamics import LearnedDynamics
from compaware_control.functions import StateFunction
from compaware_control.learning import DynamicsPrior
from compaware_control.regions import Verifier, explore
from compaware_control.studies.common import Progress, Sensor, paper_kernel
from compaware_control.studies.scalar_figure import Column, draw_scalar
from compaware_control.system import ControlAffineSystem, Samples
from gpytorch_compaware.policies import CG

BUDGETS = (4, 12, 25)
PAPER_SHARES = {12: 0.993, 25: 0.997}
NOISE_STD, BETA, SAFE_RADIUS, POINTS = 0.01, 2.0, 0.05, 25
_KNOTS = 60
_GRID = torch.linspace(-1, 1, 4000, dtype=torch.float64, device="cpu").unsqueeze(-1)


@dataclass(frozen=True, eq=False)
class Draw:
    """One random system.

    Attributes:
        system: The truth.
        norm: The RKHS norm of its drift.
        sensor: Measures it.
    """

    system: ControlAffineSystem
    norm: float
    sensor: Sensor


def lyapunov(states: Tensor) -> Tensor:
    """Return x²."""
    return states.square().sum(-1)


def policy(states: Tensor) -> Tensor:
    """Return −2.5 x."""
    return -2.5 * states


def stable_draws(seed: int) -> Iterator[Draw]:
    """Yield systems whose drift interpolates a draw from the prior, and that the policy stabilises near the origin."""
    generator, kernel = torch.Generator().manual_seed(seed), paper_kernel()
    knots = torch.linspace(-1, 1, _KNOTS, dtype=torch.float64, device="cpu").unsqueeze(-1)
    root = torch.linalg.cholesky(kernel(knots, knots))
    while True:
        white = torch.randn(_KNOTS, 1, generator=generator, dtype=torch.float64, device="cpu")
        weights = torch.linalg.solve_triangular(root.mT, white, upper=True)
        system = _system(lambda states, weights=weights: kernel(states, knots) @ weights)  # type: ignore[misc]
        if true_radius(system, policy) > SAFE_RADIUS:
            yield Draw(system, float(white.norm()), Sensor(system, NOISE_STD, generator))


def true_radius(system: ControlAffineSystem, controller: StateFunction, beyond: float = 0.0) -> float:
    """Return the least |x| above `beyond` at which V does not fall, or 1."""
    radii = _GRID.abs()
    return float(radii.where((radii > beyond) & (_GRID * system(_GRID, controller(_GRID)) >= 0), 1.0).min())


def run(folder: Path, *, seed: int = 0, draws: int = 50, progress: Progress = lambda *_: None) -> dict[str, Any]:
    """Write `scalar.png` and return the summary. The figure shows the draw whose true radius is nearest the paper's."""
    nominal = _system(torch.zeros_like)
    prior = DynamicsPrior(nominal, paper_kernel(), NOISE_STD**2, FixedBound(BETA))
    verifier = Verifier(nominal, lyapunov, policy, ([-1], [1]), inner_level=SAFE_RADIUS**2, tolerance=1e-3)
    records, explored = [], []
    for draw in itertools.islice(stable_draws(seed), draws):
        samples = deque(explore(verifier, prior, draw.sensor, POINTS, max_iterations=POINTS), 1)[0].samples
        learned = [prior.condition(samples, max_iterations=budget, policy=CG()) for budget in BUDGETS]
        records.append(_record(verifier, draw, samples, learned))
        explored.append((draw, samples, learned))
        progress(len(records), draws)

    shown = min(range(draws), key=lambda index: abs(records[index]["true_radius"] - 0.921))
    draw, samples, learned = explored[shown]
    columns = [
        Column(budget, dynamics, radius, _explicit(dynamics), _explicit(replace(dynamics, sigma="agnostic")))
        for budget, dynamics, radius in zip(BUDGETS, learned, records[shown]["radii"]["fixed"], strict=True)
    ]
    draw_scalar(folder / "scalar.png", draw.system, policy, records[shown]["true_radius"], samples, columns)
    return {
        "seed": seed,
        "iterations": list(BUDGETS),
        "shares": [_share(records, method, index) for method in records[0]["radii"] for index in range(len(BUDGETS))],
        "controllers": [_controllers(records, index) for index in range(len(BUDGETS))],
        "shown_draw": shown,
        "draws": records,
    }


def _system(drift: StateFunction) -> ControlAffineSystem:
    return ControlAffineSystem(drift, lambda x: torch.ones_like(x).unsqueeze(-1), 1, 1, dtype=torch.float64)


def _explicit(dynamics: LearnedDynamics) -> StateFunction:
    controller = SontagController(dynamics, Lyapunov(lyapunov, rate=0.0))
    return lambda states: controller(states).input


def _record(verifier: Verifier, draw: Draw, samples: Samples, learned: list[LearnedDynamics]) -> dict[str, Any]:
    """Return a draw's certified radii, and those up to which each explicit controller truly stabilises it."""
    noise_norm = float((samples.derivatives - draw.system(samples.states, samples.inputs)).norm())
    methods = {
        "fixed": learned,
        "rkhs": [replace(dynamics, bound=RKHSBound(draw.norm, noise_norm)) for dynamics in learned],
        "agnostic": [replace(dynamics, sigma="agnostic") for dynamics in learned],
    }
    return {
        "true_radius": true_radius(draw.system, policy),
        "radii": {
            name: [verifier.certify(dynamics, progress=False).outer_level ** 0.5 for dynamics in each]
            for name, each in methods.items()
        },
        "controlled_radii": {
            name: [true_radius(draw.system, _explicit(dynamics), SAFE_RADIUS) for dynamics in methods[method]]
            for name, method in (("aware", "fixed"), ("agnostic", "agnostic"))
        },
    }


def _share(records: list[dict[str, Any]], method: str, index: int) -> dict[str, Any]:
    shares = [record["radii"][method][index] / record["true_radius"] for record in records]
    return {
        "iterations": BUDGETS[index],
        "aware": method != "agnostic",
        "bound": "rkhs" if method == "rkhs" else "fixed",
        "median": statistics.median(shares),
        "mean": statistics.mean(shares),
        "too_large": sum(share > 1 for share in shares),
        "paper": PAPER_SHARES.get(BUDGETS[index]) if method == "fixed" else None,
    }


def _controllers(records: list[dict[str, Any]], index: int) -> dict[str, int]:
    """Return how many draws each controller stabilises on the whole domain."""
    names = records[0]["controlled_radii"]
    stable = {name: sum(record["controlled_radii"][name][index] == 1 for record in records) for name in names}
    return {"iterations": BUDGETS[index], **stable}
