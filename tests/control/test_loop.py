"""`for_loop` against the controller's own torch call."""

import copy
import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from gpytorch.kernels import PiecewisePolynomialKernel, ScaleKernel
from torch.nn import functional

from compaware_control import (
    Barrier,
    ControlAffineSystem,
    DynamicsPrior,
    FixedBound,
    InputSet,
    Lyapunov,
    Passivity,
    QPController,
    SlowLoopWarning,
    SOCPController,
    SontagController,
    Status,
)
from compaware_control.functions import value_and_gradient
from compaware_control.loop.recording import record
from gpytorch_compaware import compiled
from tests.control.plants import drift, input_matrix, lyapunov, network, plant, rbf, speed_limit

pytestmark = pytest.mark.filterwarnings("error::compaware_control.SlowLoopWarning")


def assert_same(step, controller, count=8, tolerance=1e-6, **context):
    dtype = controller.dynamics.nominal.dtype
    states, references = (2 * torch.rand(count, 2) - 1).to(dtype), 3 * torch.randn(count, 1).to(dtype)
    for state, reference in zip(states, references, strict=True):
        found = vars(step(state, reference, **context))
        with compiled.disabled():
            expected = vars(controller(state, reference, **context))
        assert [found.pop(name) for name in ("bound", "sigma")] == [expected.pop(name) for name in ("bound", "sigma")]
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)


def both(dynamics, kind=SOCPController, **options):
    certificates = Lyapunov(lyapunov, 1.5, penalty=1e3), Barrier(speed_limit, 5.0, shape=torch.tanh)
    return kind(dynamics, *certificates, weight=[2.0], limits=InputSet.box([-1], [1]), **options)


def known_gain(kernel):
    return DynamicsPrior(plant().prior.nominal, kernel, 1e-3, FixedBound()).condition(plant(count=20).samples)


CONTROLLERS = {
    "both": lambda: both(plant().learned(20)),
    "nominal": lambda: both(plant().learned(), QPController),
    "no data": lambda: both(plant().prior.condition()),
    "known g": lambda: both(known_gain(rbf(0.1))),
    "passivity": lambda: SOCPController(plant().learned(), Passivity(lyapunov, lambda x: x[:, 1:], port="reference")),
    "sontag": lambda: SontagController(plant().learned(), Lyapunov(lyapunov), max_gain=3.0),
    "sampled": lambda: both(plant().learned(20), sample_time=0.1),
}


@pytest.mark.parametrize("name", CONTROLLERS)
def test_it_gives_the_controllers_decision(name):
    controller = CONTROLLERS[name]()
    for step in (controller.for_loop(), controller.for_loop(frozen=True)):
        assert_same(step, controller, 4, tolerance=1e-4 if name == "sampled" else 1e-6)
        assert step([math.nan, 0.0]).status == Status.FAILED and step.fallback_reason is None


@pytest.mark.parametrize("sample_time", [None, 0.05])
def test_it_follows_the_time_and_the_parameters_of_a_high_order_barrier(sample_time):
    def walls(x, t, limits):
        return torch.stack([x[:, 0] - limits[:, 0] - 0.1 * t.sin(), limits[:, 1] - x[:, 0]], -1)

    barrier = Barrier(walls, (2.0, 3.0), relative_degree=2, time_varying=True, parameters=[1, -1])
    controller = SOCPController(plant().learned(30), barrier, sample_time=sample_time)
    context = {"time": 2.5, "parameters": [0.9, -1.2], "parameter_rates": torch.tensor([-0.3, 0.1])}
    assert_same(controller.for_loop(), controller, 5, 1e-4, **context)


def test_float32_and_inference_mode_are_followed():
    controller = both(plant().learned(20)).float()
    with torch.inference_mode():
        assert_same(controller.for_loop(), controller, tolerance=2e-3)


MASS = torch.tensor([[2.0, 0.3, 0.0], [0.3, 0.1, 0.5], [0.0, 0.5, 3.0]], dtype=torch.float64)


def filled(x):
    result = torch.zeros(len(x), 2, 2)
    result[:, 0, 0], result[:, 1] = x[:, 0].cos(), x[:, 1:] ** 3
    result[:, 0] += 2 * x[:, :2]
    return result * torch.eye(2).add_(1)


FUNCTIONS = {
    "trigonometry": lambda x: x.sin() * x.tan() + x.tanh().asin() - x.sinh() / x.cosh() + x.atan() * x.sigmoid().acos(),
    "powers": lambda x: x.abs() ** 1.5 + 2**x + x.exp().log1p().rsqrt() - x.expm1() / 3 + (1 + x * x).log() * x.erf(),
    "angles": lambda x: torch.atan2(x, x.roll(1, -1)) + torch.remainder(x + math.pi, 2 * math.pi) + x.fmod(0.7),
    "kinks": lambda x: x.clamp(-0.5, 0.5) + x.clamp_min(0.1) * torch.maximum(x, x.flip(-1)) + x.sign() * x.relu(),
    "masks": lambda x: torch.where((x > 0) & ~(x >= 1), x**2, -x) + (x < 0.2).double() * x + x.masked_fill(x > 1, 3.0),
    "reductions": lambda x: (
        x.norm(dim=-1) + x.mean(-1) * x.amax(-1) + x.min(-1).values + x.norm(1, -1) + x.logsumexp(-1)
    ),
    "indexing": lambda x: x[:, [0, 2, 0]] * x.index_select(1, torch.tensor([1, 1, 0])) + x.cumsum(-1),
    "products": lambda x: (
        torch.einsum("pi,ij,pj->p", x, MASS, x) + (x @ MASS[0]) + torch.linalg.cross(x, x.sin())[:, 0]
    ),
    "solves": lambda x: torch.linalg.solve(MASS + x.diag_embed(), x) + (MASS + x[:, None].sin()).inverse()[:, 0],
    "writes": filled,
    "batch norm": torch.nn.BatchNorm1d(3).double().eval(),
    "softmax": lambda x: (
        x.softmax(-1) * functional.softplus(3 * x)
        + functional.normalize(x)
        + functional.pad(x[:, 1:], (1, 0), value=2.0)
    ),
    **{
        type(each).__name__: network(3, each)
        for each in (torch.nn.ELU(), torch.nn.SiLU(), torch.nn.GELU(), torch.nn.LeakyReLU())
    },
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_tape_gives_torchs_values_and_gradients_at_other_states(name):
    def function(x):
        return value_and_gradient(lambda x: FUNCTIONS[name](x).sin(), x)

    tape = record(function, [torch.randn(1, 3)], compiled.choose("tape"))
    states = 2 * torch.randn(30, 3)
    for found, expected in zip(tape(states.numpy()), function(states), strict=True):
        np.testing.assert_allclose(found[:, 0], expected.detach(), rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("frozen", [False, True])
def test_it_follows_new_data_new_settings_and_changed_tensors_without_slowing(frozen):
    limit, rate = torch.tensor(0.25), torch.nn.Parameter(torch.tensor(5.0))
    controller = SOCPController(
        plant().learned(3), Barrier(lambda x: x[:, 1] ** 2 - limit, rate), Lyapunov(lyapunov, penalty=9.0)
    )
    step = controller.for_loop(frozen)
    changes = [
        lambda: setattr(controller, "dynamics", plant(seed=1, count=30).learned()),
        lambda: setattr(controller, "limits", InputSet.box([-0.5], [0.5])),
        lambda: controller.limits.bound.mul_(4),
        lambda: setattr(controller, "weight", torch.tensor([30.0])),
        lambda: limit.fill_(0.1),
        lambda: rate.data.mul_(0.3),
        lambda: controller.certificates[1].penalty.fill_(0.5),
    ]
    for change in changes:
        change()
        assert_same(step, controller, 2)
    twin, twins_step = copy.deepcopy((controller, step))
    twin.certificates[0].rate.data.mul_(2)
    assert_same(twins_step, twin, 4)


LIMIT = 0.25


class Limit(torch.nn.Module):
    value = 0.25

    def forward(self, x):
        return x[:, 1] ** 2 - self.value


@pytest.mark.parametrize("kind", ["global", "attribute", "entry", "array", "class", "rate", "nominal", "appended"])
def test_a_change_that_a_tape_cannot_follow_is_noticed(kind, monkeypatch):
    settings, table, array, module = SimpleNamespace(limit=0.0, unused=0), {"limit": [0.0]}, np.zeros(1), Limit()

    def function(x):
        return module(x) + LIMIT - settings.limit - table["limit"][0] - torch.tensor(array) - 0.25

    controller = SOCPController(plant().prior.nominal, Barrier(function))
    step, settings.unused = controller.for_loop(), 1
    assert_same(step, controller, 1)
    {
        "global": lambda: monkeypatch.setitem(globals(), "LIMIT", 0.1),
        "attribute": lambda: setattr(settings, "limit", 0.1),
        "entry": lambda: table["limit"].insert(0, 0.1),
        "array": lambda: array.fill(0.1),
        "class": lambda: setattr(module, "value", 0.1),
        "rate": lambda: setattr(controller.certificates[0], "rate", torch.tensor(3.0)),
        "nominal": lambda: setattr(controller, "dynamics", plant().true),
        "appended": lambda: controller.certificates.append(Lyapunov(lyapunov)),
    }[kind]()
    with pytest.warns(SlowLoopWarning, match="was changed after it was traced"):
        assert_same(step, controller, 2)


def test_only_a_frozen_loop_misses_a_change_to_a_wall_that_is_not_the_nearest():
    far = SimpleNamespace(wall=5.0)
    box = Barrier(lambda x: torch.maximum(-x[:, 0] - 0.2, x[:, 0] - far.wall), 2.0, relative_degree=2)
    controller = SOCPController(plant().prior.nominal, box)
    step, frozen, arguments = controller.for_loop(), controller.for_loop(frozen=True), ([0.0, 0.0], [9.0])
    far.wall = 1.0
    with pytest.warns(SlowLoopWarning, match="was changed"):
        assert step(*arguments).input.item() == pytest.approx(4.0)  # rate² times the distance
    assert frozen(*arguments).input.item() == 9.0 and "read once" in repr(frozen)


def system(function):
    return SOCPController(ControlAffineSystem(function, input_matrix, 2, 1), Barrier(speed_limit))


class Doubled(SOCPController):
    def decide(self, states, reference):
        return super().decide(states, 2 * reference)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: system(lambda x: torch.from_numpy(np.sin(x.numpy()))), "out of torch, by numpy"),
        (lambda: system(lambda x: torch.tensor([[row[1], row[0]] for row in x])), "list of tensors"),
        (lambda: system(lambda x: torch.stack([row * math.cos(row[0]) for row in x])), "branches in Python"),
        (lambda: system(lambda x: torch.stack([row if row[0] > 0 else -2 * row for row in x])), "branches in Python"),
        (lambda: system(lambda x: x.lgamma()), "it uses lgamma"),
        (lambda: Doubled(plant().learned(), Barrier(speed_limit)), "a decide method of its own"),
        (
            lambda: both(known_gain(ScaleKernel(PiecewisePolynomialKernel()).initialize(outputscale=0.01))),
            "no compiled form",
        ),
        (lambda: both(replace(plant().learned(9), sigma="split")), "no compiled form"),
        (lambda: SOCPController(known_gain(rbf(0.1)), Barrier(lambda x: x[:, 0], relative_degree=2)), "GP's gradient"),
    ],
)
def test_what_cannot_be_traced_still_works_and_says_why(make, cause):
    controller = make()
    with pytest.warns(SlowLoopWarning, match=cause):
        step = controller.for_loop()
    assert_same(step, controller, 3)
    assert cause in step.fallback_reason and step.obstacle == step.fallback_reason


def test_a_branch_that_only_a_distant_state_takes_goes_to_torch():
    controller = system(lambda x: drift(x) if (x < 50).all() else -drift(x))
    step, far = controller.for_loop(), torch.tensor([60.0, 0.6])
    with pytest.warns(SlowLoopWarning, match="another branch"):
        assert torch.equal(step(far).margin, controller(far).margin)


def test_it_works_without_compiled_code():
    with compiled.disabled(), pytest.warns(SlowLoopWarning, match="switched off"):
        assert_same((controller := both(plant().learned(9))).for_loop(), controller, 2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [((torch.ones(3, 2),), "For a batch"), (([0.0, 0.0], [1.0, 1.0]), "reference must have shape")],
)
def test_bad_input_is_refused_with_its_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        system(drift).for_loop()(*arguments)
