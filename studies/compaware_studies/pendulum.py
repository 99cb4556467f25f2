"""The inverted pendulum, with the set-up of Berkenkamp et al. (2016).

The nominal model is linear, too light and without friction. Its LQR controller, saturated, is applied to the true
pendulum, and the question is up to which level of the LQR cost that is stable. States are in units of 30° and √(g/l),
and the torque in units of its limit.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.linalg import solve_continuous_are
from torch import Tensor

from compaware_control.bounds import FixedBound
from compaware_control.learning import DynamicsPrior
from compaware_control.regions import Exploration, Region, Verifier, explore
from compaware_control.system import ControlAffineSystem
from compaware_flight.reports.page import Listing
from compaware_studies.folder import Progress, finish
from compaware_studies.paper import Sensor, paper_kernel
from compaware_studies.pendulum_figure import Levels, draw_pendulum
from gpytorch_compaware.policies import CG

GRAVITY, LENGTH, MASS, FRICTION, NOMINAL_MASS = 9.81, 0.5, 0.15, 0.05, 0.1
ANGLE_UNIT, SPEED_UNIT = math.radians(30), math.sqrt(GRAVITY / LENGTH)
TORQUE_UNIT = MASS * GRAVITY * LENGTH * math.sin(ANGLE_UNIT)
UNITS = np.degrees([ANGLE_UNIT, SPEED_UNIT])
DOMAIN = ([-1.0, -1.0], [1.0, 1.0])
NOISE_STD, BETA, SAFE_LEVEL, POINTS = 0.05, 2.0, 0.002, 100
BUDGETS = (1, 2, 5, 10, 15, 20, 50, 100)


def pendulum(mass: float, friction: float, *, linear: bool = False) -> ControlAffineSystem:
    """Return a pendulum in scaled units.

    Args:
        mass: In kg.
        friction: In N m s.
        linear: Take the sine of the angle to be the angle.
    """

    def drift(states: Tensor) -> Tensor:
        angle, speed = states[:, 0] * ANGLE_UNIT, states[:, 1] * SPEED_UNIT
        acceleration = GRAVITY / LENGTH * (angle if linear else angle.sin()) - friction * speed / (mass * LENGTH**2)
        return torch.stack([speed / ANGLE_UNIT, acceleration / SPEED_UNIT], -1)

    def input_matrix(states: Tensor) -> Tensor:
        return states.new_tensor([[0.0], [TORQUE_UNIT / (mass * LENGTH**2) / SPEED_UNIT]]).expand(len(states), 2, 1)

    return ControlAffineSystem(drift, input_matrix, state_dim=2, input_dim=1, dtype=torch.float64)


@dataclass(frozen=True, eq=False)
class Regulator:
    """The saturated LQR controller, with Q = I and R = 0.1, and its cost as a Lyapunov function.

    Attributes:
        cost: `2 × 2`, P, the solution of the continuous algebraic Riccati equation.
        gain: `1 × 2`, K = R⁻¹BᵀP.
    """

    cost: Tensor
    gain: Tensor

    @classmethod
    def of(cls, linear: ControlAffineSystem) -> "Regulator":
        """Return the regulator of a linear system ẋ = Ax + Bu.

        Args:
            linear: With two states and one input, in float64. A is read from its drift at the unit vectors.
        """
        axes = torch.from_numpy(np.eye(2))
        a, b = linear.drift(axes).mT, linear.input_matrix(axes)[0]
        cost = torch.from_numpy(solve_continuous_are(a.numpy(), b.numpy(), np.eye(2), 0.1))
        return cls(cost, b.mT @ cost / 0.1)

    def lyapunov(self, states: Tensor) -> Tensor:
        """Return the `points` values of V = xᵀPx.

        Args:
            states: `points × 2`, the angle and the angular speed, in scaled units.
        """
        return (states @ self.cost.to(states) * states).sum(-1)

    def policy(self, states: Tensor) -> Tensor:
        """Return the `points × 1` torques −Kx, in units of the torque limit and clamped to it.

        Args:
            states: `points × 2`, the angle and the angular speed, in scaled units.
        """
        return (-states @ self.gain.to(states).mT).clamp(-1, 1)


TRUE, NOMINAL = pendulum(MASS, FRICTION), pendulum(NOMINAL_MASS, 0.0, linear=True)
REGULATOR = Regulator.of(NOMINAL)
PRIOR = DynamicsPrior(NOMINAL, paper_kernel(), NOISE_STD**2, FixedBound(BETA), outputs=[1])


def verifier_of(system: ControlAffineSystem, **settings: Any) -> Verifier:
    """Return a verifier of the nominal model's regulator on `DOMAIN`.

    Args:
        system: The pendulum that the verifier takes as its nominal model.
        **settings: Keyword arguments of `Verifier`, such as `inner_level` and `tolerance`.
    """
    return Verifier(system, REGULATOR.lyapunov, REGULATOR.policy, DOMAIN, **settings)


def exploration(seed: int) -> Iterator[Exploration]:
    """Explore the true pendulum safely, with exact solves. A coarse tolerance makes the many certificates quick.

    Args:
        seed: Of the measurement noise.

    Returns:
        An iterator over the samples, dynamics and region after each of `POINTS` measurements.
    """
    sensor = Sensor(TRUE, NOISE_STD, torch.Generator().manual_seed(seed))
    verifier = verifier_of(NOMINAL, inner_level=SAFE_LEVEL, tolerance=0.03)
    return explore(verifier, PRIOR, sensor, POINTS, max_iterations=POINTS)


def run(folder: Path, *, seed: int = 0, progress: Progress = lambda *_: None) -> dict[str, Any]:
    """Explore safely for 100 points, and certify the region of attraction at each budget.

    Args:
        folder: Where to write.
        seed: Of the measurement noise.
        progress: Called with the number of steps done, their total and a caption.

    Returns:
        The summary, which is written to the folder with `pendulum.png`.
    """
    exact = (verifier_of(system, tolerance=1e-4).certify(progress=False) for system in (TRUE, NOMINAL))
    true_level, prior_level = (region.outer_level for region in exact)
    verifier, total = verifier_of(NOMINAL, inner_level=SAFE_LEVEL), POINTS + len(BUDGETS)
    for step in exploration(seed):
        progress(len(step.samples), total, "Exploring")

    aware, agnostic = {}, {}
    for budget in BUDGETS:
        dynamics = PRIOR.condition(step.samples, max_iterations=budget, policy=CG())
        aware[budget] = verifier.certify(dynamics, progress=False)
        agnostic[budget] = verifier.certify(replace(dynamics, sigma="agnostic"), progress=False)
        progress(POINTS + len(aware), total, "Certifying")
    curves = ({budget: region.outer_level for budget, region in regions.items()} for regions in (aware, agnostic))
    levels = Levels(true_level, prior_level, *curves)
    draw_pendulum(folder / "pendulum.png", REGULATOR.cost.numpy(), step.samples.states.numpy(), UNITS, levels)
    results = {
        "seed": seed,
        "true_level": true_level,
        "prior_level": prior_level,
        "inner_level": SAFE_LEVEL,
        "runs": [_record(budget, regions[budget]) for budget in BUDGETS for regions in (aware, agnostic)],
    }
    return finish(folder, "pendulum", results, [_table(levels)], {"pendulum.png": "Regions of attraction"})


def _table(levels: Levels) -> Listing:
    def cell(level: float) -> str:
        return f"{level:.4f} ({level / levels.true:.0%}{', too large' * (level > levels.true)})"

    title = f"Level certified with a fixed beta (true {levels.true:.5f}, nominal model {levels.prior:.4f})"
    rows = [[str(budget), cell(levels.aware[budget]), cell(levels.agnostic[budget])] for budget in BUDGETS]
    return Listing(title, ["iterations", "aware", "agnostic"], rows)


def _record(budget: int, region: Region) -> dict[str, Any]:
    return {
        "iterations": budget,
        "aware": region.sigma != "agnostic",
        "level": region.outer_level,
        "bound": region.bound,
        "proof": region.is_proof,
    }
