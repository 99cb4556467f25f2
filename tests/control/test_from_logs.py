"""From a noisy log to a filter that keeps the true plant safe, where the nominal filter does not.

docs/tutorials/control.md does the same for a cruise control.
"""

import numpy as np
import pytest
import torch

from compaware_control import (
    Barrier,
    ControlAffineSystem,
    DynamicsPrior,
    InputSet,
    QPController,
    Samples,
    SOCPController,
    simulate,
)

pytestmark = pytest.mark.filterwarnings("error::compaware_control.SlowLoopWarning")


def learned(nominal, plant, driver, starts, period, outputs):
    """Log 60 periods from each start under a driver with a held dither, and learn from that."""
    states, inputs = [starts], []
    for tick in range(60):
        if tick % 4 == 0:
            dither = torch.randn(len(starts), nominal.input_dim)
        inputs.append(driver(states[-1], dither))
        states.append(simulate(plant, lambda _: inputs[-1], states[-1], step=period, steps=1)[-1])
    times = period * (torch.arange(60) + 100 * torch.arange(len(starts))[:, None])  # one log, with gaps between runs
    states, inputs = (torch.stack(part[:60], 1).flatten(0, 1) for part in (states, inputs))
    samples = Samples.from_trajectory(times.flatten(), states + 1e-3 * torch.randn_like(states), inputs)
    return DynamicsPrior.fit(nominal, samples, outputs=outputs).condition(samples)


def run(controller, plant, start, arguments, ticks):
    """Return the true path at four times in each period, and whether every decision was satisfied and inside."""
    step, path, trusted = controller.for_loop(), torch.tensor([start]), True
    for tick in range(ticks):
        decision = step(path[-1], **arguments(tick * controller.sample_time, path[-1]))
        trusted &= bool(decision.satisfied and decision.inside)
        held = simulate(plant, lambda _, u=decision.input: u[None], path[-1:], step=controller.sample_time / 4, steps=4)
        path = torch.cat([path, held[1:, 0]])
    return path, trusted


def cart_pole(cart, pole, length, friction):
    """The state is the cart's position, the pole's angle from upright, and their rates. The input is a force."""

    def accelerations(x, force, torque):
        coupling, one = pole * length * x[:, 1].cos(), torch.ones_like(force)
        mass = torch.stack([(cart + pole) * one, coupling, coupling, pole * length**2 * one], -1).view(-1, 2, 2)
        return torch.linalg.solve(mass, torch.stack([force, torque], -1))

    def drift(x):
        lean = pole * length * x[:, 1].sin()
        return torch.cat([x[:, 2:], accelerations(x, lean * x[:, 3] ** 2 - friction * x[:, 2], 9.81 * lean)], -1)

    def input_matrix(x):
        return torch.cat([0 * x[:, 2:], accelerations(x, 1 + 0 * x[:, 0], 0 * x[:, 0])], -1)[..., None]

    return ControlAffineSystem(drift, input_matrix, 4, 1)


def test_a_cart_pole_keeps_its_pole_within_an_angle():
    nominal, plant = cart_pole(1.0, 0.2, 0.5, 0.0), cart_pole(1.3, 0.3, 0.45, 0.3)

    def driver(x, dither):
        return (x @ torch.tensor([2.0, 45, 4, 8]))[:, None] + 4 * dither

    dynamics = learned(nominal, plant, driver, torch.randn(5, 4) * torch.tensor([1, 0.15, 1.5, 0.3]), 0.05, [2, 3])
    upright = Barrier(lambda x: torch.stack([x[:, 1] - 0.2, -0.2 - x[:, 1]], -1), 7.0, relative_degree=2)
    options = {"limits": InputSet.box([-20], [20]), "sample_time": 0.05}
    (trusting, _), (path, trusted) = (
        run(kind(dynamics, upright, **options), plant, [-0.5, 0.0, -0.5, 0.0], lambda t, x: {"reference": [-3.0]}, 25)
        for kind in (QPController, SOCPController)
    )
    assert trusted and 0.17 < path[:, 1].max() <= 0.2 and trusting[:, 1].max() > 0.22


def unicycle(gain, veer, pull):
    """The state is the position, the heading and the speed. The inputs are the turn rate and the acceleration."""
    matrix = gain * torch.eye(4)[:, 2:]

    def drift(x):
        heading, speed = x[:, 2], x[:, 3]
        return torch.stack([speed * heading.cos(), speed * heading.sin(), veer * speed, pull * heading.cos()], -1)

    return ControlAffineSystem(drift, lambda x: matrix.expand(len(x), 4, 2), 4, 2)


def test_a_unicycle_on_a_slope_passes_between_moving_obstacles():
    """Its motors are weaker than the model's, and it veers to the left."""
    nominal, plant = unicycle(1.0, 0.0, 0.0), unicycle(0.65, 0.4, 0.5)

    def driver(x, dither):
        return torch.stack([-x[:, 2], 2 * (1 - x[:, 3])], -1) + 1.5 * dither

    starts = torch.randn(5, 4) * torch.tensor([2, 1, 0.7, 0.5]) + torch.tensor([0, 0, 0, 1])
    dynamics = learned(nominal, plant, driver, starts, 0.1, [2, 3])
    centres, velocities = np.array([[1.2, 0.2], [3.0, -1.0]]), np.array([[0.2, 0.15], [0.0, 0.3]])

    def arguments(time, x):
        reference = torch.stack([-2 * x[2] - x[1], 2 * (1 - x[3])])
        return {"reference": reference, "parameters": centres + time * velocities, "parameter_rates": velocities}

    def clearance(path):
        moved = centres + 0.025 * np.arange(len(path))[:, None, None] * velocities
        return np.linalg.norm(path[:, None, :2].numpy() - moved, axis=-1).min(0) - 0.5

    discs = Barrier(
        lambda x, p: 0.25 - (x[:, None, :2] - p).square().sum(-1), 3.0, relative_degree=2, parameters=centres
    )
    options = {"limits": InputSet.box([-4, -4], [4, 4]), "sample_time": 0.1}
    (trusting, _), (path, trusted) = (
        run(kind(dynamics, discs, **options), plant, [0.0, 0.0, 0.0, 1.0], arguments, 42)
        for kind in (QPController, SOCPController)
    )
    assert trusted and 0 <= clearance(path).min() < 0.15 and clearance(trusting).min() < -0.01 and path[-1, 0] > 2.5
