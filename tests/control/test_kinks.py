"""Barriers with kinks, or with parts that autograd cannot see, hold on the true plant.

`python -m tests.control.test_kinks 120` runs more random barriers than the tests do.
"""

import sys
import warnings

import numpy as np
import pytest
import torch

from compaware_control import Barrier, ControlAffineSystem, Lyapunov, SOCPController, SontagController, simulate
from tests.control.plants import actuated, plant

pytestmark = pytest.mark.filterwarnings("error")

PERIOD, DRAG = 0.002, 0.3
OVERSHOOT = 5e-3  # an input held for a period passes a curved edge by about speed² · period / rate


def puck():
    """A position and a velocity in the plane, with drag."""
    matrix = torch.eye(4)[:, 2:]
    return ControlAffineSystem(
        lambda x: torch.cat([x[:, 2:], -DRAG * x[:, 2:]], -1), lambda x: matrix.expand(len(x), 4, 2), 4, 2
    )


def walls(p, normals):
    return p @ normals.T - 1


SHAPES = {  # of positions that were shifted, turned and stretched at random, and five random walls
    "polygon": lambda p, normals: walls(p, normals).amax(-1),
    "polygon by max": lambda p, normals: walls(p, normals).max(dim=1).values,
    "polygon by min": lambda p, normals: -(-walls(p, normals)).amin(-1),
    "slabs": lambda p, _: p.abs() - 1,
    "box": lambda p, _: p.abs().amax(-1) - 1,
    "box by norm": lambda p, _: torch.linalg.vector_norm(p, float("inf"), dim=-1) - 1,
    "diamond": lambda p, _: p.norm(1, -1) - 1,
    "distance": lambda p, _: p.norm(dim=-1) - 1,
    "root": lambda p, _: p.square().sum(-1).sqrt() - 1,
    "cut disc": lambda p, normals: torch.maximum(p.square().sum(-1) - 1, walls(2 * p, normals)[:, 0]),
    "where": lambda p, _: torch.where(p > 0, p, -2 * p) - 1,
    "hinges": lambda p, _: (p - 0.3).relu().sum(-1) + (-p).clamp(min=0).sum(-1) - 1,
}


def greatest_energy(seed, degree, steps=700):
    """Return the greatest E on a path whose reference pushes outward hard, in a direction that keeps turning."""
    random, shape = np.random.default_rng(seed), list(SHAPES.values())[seed % len(SHAPES)]
    angles = random.uniform(0, 0.9, 5) + np.arange(5) * 2 * np.pi / 5
    normals, centre = torch.tensor(np.c_[np.cos(angles), np.sin(angles)]), random.uniform(-1, 1, 2)
    stretch = torch.tensor(np.linalg.qr(random.normal(size=(2, 2)))[0] * random.uniform(0.7, 2, 2))

    def energy(x):
        return shape((x[:, :2] - torch.tensor(centre)) @ stretch, normals)

    barrier = Barrier(energy, random.uniform(6, 10, degree).tolist(), relative_degree=degree)
    step = SOCPController(puck() if degree == 2 else actuated(n=2), barrier).for_loop(frozen=True)
    state, heading, path = np.r_[centre, 0.0, 0.0][: 2 * degree], random.uniform(0, 2 * np.pi), []
    for k in range(steps):
        angle = heading + 2.0 * (k // 250)
        decision = step(state, (4, 15)[degree - 1] * np.array([np.cos(angle), np.sin(angle)]))
        assert decision.satisfied
        push, speed = decision.input.numpy(), state[2:]
        if degree == 2:
            change = PERIOD * (push - DRAG * speed)
            state = state + np.r_[PERIOD * (speed + change / 2), change]
        else:
            state = state + PERIOD * push
        path.append(state)
    return float(energy(torch.tensor(np.array(path))).max())


@pytest.mark.parametrize(("seed", "degree"), [*((seed, 2) for seed in range(len(SHAPES))), (12, 1), (16, 1), (18, 1)])
def test_a_random_barrier_with_kinks_is_approached_and_never_left(seed, degree):
    assert -0.25 < greatest_energy(seed, degree) < OVERSHOOT


def test_a_box_as_one_value_decides_as_its_four_walls_do_and_has_one_margin():
    def sides(x):
        return torch.cat([x[:, :2] - 1, -1 - x[:, :2]], -1)

    states, references = 2 * torch.rand(20, 4) - 1, 30 * torch.randn(20, 2)
    found, expected = (
        SOCPController(puck(), Barrier(function, 4.0, relative_degree=2))(states, references)
        for function in (lambda x: sides(x).amax(-1), sides)
    )
    torch.testing.assert_close(found.input, expected.input)
    torch.testing.assert_close(found.margin[:, 0], expected.margin.amin(-1))
    assert torch.equal(found.inside, expected.inside)


def test_a_distance_passes_the_reference_at_its_centre():
    controller = SOCPController(puck(), Barrier(lambda x: x[:, :2].norm(dim=-1) - 1, 2.0, relative_degree=2))
    for decide in (controller, controller.for_loop()):
        assert decide(np.zeros(4), [1.0, 0.0]).input.tolist() == [1.0, 0.0]


def test_an_absolute_value_holds_on_a_plant_that_is_only_learned():
    system, state, worst = plant(), torch.zeros(1, 2), -1.0
    step = SOCPController(system.learned(20), Barrier(lambda x: x[:, 0].abs() - 0.5, 8.0, relative_degree=2)).for_loop()
    for k in range(120):
        decision = step(state[0], [9.0 if k < 50 else -9.0])
        state = simulate(system.true, lambda _, u=decision.input: u[None], state, step=0.015, steps=1)[-1]
        worst = max(worst, abs(float(state[0, 0])))
        assert decision.satisfied
    assert 0.4 < worst <= 0.5


@pytest.mark.parametrize(
    "barrier",
    [
        Barrier(lambda x: x[:, :2].abs().sort(-1).values[:, -1] - 1, relative_degree=2),
        Barrier.from_numpy(lambda x: abs(x[:2]).max() - 1, relative_degree=2),
    ],
)
def test_a_corner_that_cannot_be_split_is_refused_with_advice(barrier):
    with pytest.raises(ValueError, match="each wall of a box, as a value of its own"):
        SOCPController(puck(), barrier)


def test_an_operation_without_a_second_derivative_is_differenced():
    posts, states = torch.tensor([[1.0, 0.4], [1.0, -0.4]]), torch.tensor([[0.2, 0.1, 2.0, 0.0]])
    found, expected = (
        SOCPController(puck(), Barrier(lambda x, f=f: 0.3 - f(x[:, :2]), 3.0, relative_degree=2))(states).input
        for f in (lambda p: torch.cdist(p, posts), lambda p: (p[:, None] - posts).norm(dim=-1))
    )
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)
    assert expected[0, 0] < -1


def through_numpy(x):
    return torch.from_numpy(np.array(x.detach().numpy()))


HIDING = {"numpy": through_numpy, "detach": torch.Tensor.detach}


@pytest.mark.parametrize("hide", HIDING)
@pytest.mark.parametrize("where", ["barrier", "drift", "far out", "lyapunov"])
def test_a_part_hidden_from_autograd_gives_the_decision_of_the_same_in_torch(hide, where):
    def controller(veil):
        def drift(x):
            return torch.cat([veil(x[:, 2:]) if where == "drift" else x[:, 2:], 0 * x[:, 2:]], -1)

        system = ControlAffineSystem(drift, puck().input_matrix, 4, 2)
        if where == "lyapunov":
            return SontagController(system, Lyapunov(lambda x: (veil(x[:, :2]) + x[:, 2:]).square().sum(-1)))
        if where == "drift":
            return SOCPController(system, Barrier(lambda x: x[:, 0] - 1, 2.0, relative_degree=2))
        if where == "far out":  # a bump that no probe meets
            return SOCPController(system, Barrier(lambda x: x[:, 2] + (-50 * (veil(x) - 7).square().sum(-1)).exp()))
        return SOCPController(system, Barrier(lambda x: veil(x[:, 0]).sin() - 1 + 0.5 * x[:, 2], 2.0))

    states, references = 7 + 0.05 * torch.randn(4, 4), torch.tensor([50.0, 0.0])
    found, expected = controller(HIDING[hide]), controller(torch.clone)(states, references).input
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a loop says that it is slow
        step = found.for_loop()
        looped = torch.stack([step(state, references).input for state in states])
    torch.testing.assert_close(looped, expected, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(found(states, references).input, expected, rtol=1e-4, atol=1e-4)


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    energies = [greatest_energy(seed, 1 + seed // len(SHAPES) % 2) for seed in range(int(sys.argv[1]))]
    print(f"The greatest E of each path lies between {min(energies):.4f} and {max(energies):.4f}.")
