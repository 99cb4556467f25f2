import copy
import itertools
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from compaware_control.enclosure import enclose, enclose_gradient
from compaware_control.enclosure.derivative import kinks
from compaware_control.functions import value_and_gradient
from tests.control.plants import network

MATRIX = torch.tensor([[2.0, 0.5], [0.5, 1.0]], dtype=torch.float64)


def written_in_place(x):
    g = x.new_zeros(len(x), 2, 2)
    g[:, 0, 1] = torch.cos(x[:, 0])
    g[:, 1] += x
    g[:, 1, 1].mul_(3).sub_(x[:, 0].square())
    return g


def unpacked(x):
    a, b = x.unbind(-1)
    return torch.stack([a * b, torch.ones_like(a), (1 - a.cos()) / (2 + b.sin())], dim=1)


def mass(x):
    coupling = 0.3 * x[:, 0].cos()
    return torch.stack([2 + 0.5 * x[:, 1].sin(), coupling, coupling, torch.ones_like(coupling)], -1).view(-1, 2, 2)


def masked(x):
    u = 2 * x
    u[u > 1] = 1.0
    return u.masked_fill(x < -1, 0.5)


FUNCTIONS = {
    "quadratic": lambda x: (x @ MATRIX * x).sum(-1),
    "einsum": lambda x: torch.einsum("bi,ij,bj->b", x, MATRIX, x),
    "batched product": lambda x: (x[:, None] @ MATRIX @ x[..., None])[:, 0, 0],
    "powers": lambda x: x**3 - x**4 + (x + 4) ** 1.5 + (x + 4) ** -2 + (x + 4).sqrt() + (x + 4).rsqrt(),
    "exponentials": lambda x: x.exp() + (x + 4).log() + x.expm1() + x.square().log1p() + x.sinh() * x.cosh(),
    "sigmoids": lambda x: torch.cat([(2 * x).tanh(), (3 * x).sigmoid(), (2 * x).atan(), x.erf(), (x / 2).tan()], -1),
    "kinks": lambda x: x.abs() * x.clamp(-0.5, 0.7) + x.clamp(min=0.1) + torch.maximum(x, x.flip(-1)) - x.clamp_max(0),
    "norm": lambda x: (x - 5).norm(dim=-1) + x.mean(-1),
    "indexing": lambda x: x[:, [1, 0, 1]] * x.repeat(1, 2)[:, 1:] + functional.pad(x, (1, 0), value=2.0),
    "in place": written_in_place,
    "unpacked": unpacked,
    "tanh network": network(2, nn.Tanh()),
    "relu network": network(2, nn.ReLU()),
    "softplus network": network(2, nn.Softplus()),
    "silu network": network(2, nn.SiLU(inplace=True)),
    "elu network": network(2, nn.ELU()),
    "leaky network": network(2, nn.LeakyReLU(0.2, inplace=True)),
    "activations": lambda x: functional.selu(x) + functional.celu(x, 0.5) + functional.gelu(x) + x.softmax(-1),
    "more activations": lambda x: functional.mish(x) + functional.gelu(x, approximate="tanh") + functional.relu6(5 * x),
    "steep softplus": lambda x: functional.softplus(x, beta=30) + x.logsumexp(-1, True) + torch.logaddexp(x, -x),
    "open clamps": lambda x: x.clamp(-0.5, math.inf) + x.clamp(-1e300, 1e300) + x.minimum(x.new_tensor([math.inf, 0])),
    "crossed clamp": lambda x: x.clamp(0.5, -0.5) + x.clamp(x.flip(-1), x.new_ones(2)),
    "extremes": lambda x: x.amax(-1) + 2 * x.min(1).values + x.norm(1, dim=-1) + x.norm(math.inf, dim=-1),
    "bearing": lambda x: torch.atan2(x[:, 0], x[:, 1] + 4) + (x[:, 0] / 4).asin() * (x[:, 1] / 4).acos() + 2 ** x[:, 0],
    "solve": lambda x: torch.linalg.solve(mass(x), x) + torch.linalg.solve(MATRIX, x.mT).mT,
    "solve with zero pivot": lambda x: torch.linalg.solve(mass(x).tril().flip(-1), x[..., None]),
    "inverse": lambda x: torch.linalg.inv(mass(x)) + mass(x).inverse(),
    "cholesky": lambda x: torch.cholesky_solve(x[..., None], torch.linalg.cholesky(mass(x))),
    "triangular": lambda x: torch.linalg.solve_triangular(mass(x), x[..., None], upper=True, unitriangular=True),
    "decomposed": lambda x: torch.linalg.cross(functional.pad(x, (0, 1)), x[:, [1, 0, 0]]).lerp(x[:, :1], 0.3),
    "small beside large": lambda x: (1e-20 * x + 1e-3 - 1e-3) * 1e3 + x.diag_embed().sum(1).roll(1, -1),
    "vmap": torch.vmap(lambda x: (MATRIX @ x).dot(x)),
}
JUMPS = {
    "where": lambda x: torch.where((x > 0) & (x.flip(-1) <= 0.3) | ~(x < 1), x.sin(), 2.0),
    "sign": lambda x: x.sign() + (x >= 0.5).double() + (x == 0).double(),
    "root at zero": lambda x: x.abs().sqrt() + x.norm(dim=-1, keepdim=True),
    "masked": masked,
    "wrapped": lambda x: (3 * x + math.pi) % math.tau + (4 * x).fmod(2.5) + (2 * x).round() + x.ceil() + x // 0.7,
    "any bearing": lambda x: torch.atan2(x[:, 0], x[:, 1]) + torch.atan2((3 * x[:, 0]).sin(), (3 * x[:, 0]).cos()),
    "gradient as policy": lambda x: torch.func.grad(lambda y: (y @ MATRIX).tanh().square().sum())(x),
    "constant": lambda x: torch.ones_like(x),
}


def states():
    return 3 * torch.rand(200, 2) - 1.5


def assert_encloses(encloser):
    assert encloser.obstacle is None
    centres, halves = states(), 0.5 * torch.rand(200, 2) * torch.logspace(-3, 0, 200)[:, None]
    found = encloser(centres, halves)
    assert found.radius.isfinite().all()
    for offsets in [*(2 * torch.rand(10, 200, 2) - 1), *torch.randn(6, 200, 2).sign()]:
        values = encloser.function(centres + halves * offsets).reshape(200, -1)
        plane = found.centre + (found.slopes * offsets.mT[..., None]).sum(0)
        assert ((values - plane).abs() <= found.radius + 1e-12).all()
    assert found.radius[:20].median() < 1e-3


@pytest.mark.parametrize("name", FUNCTIONS | JUMPS)
@torch.no_grad()
def test_values_stay_within_the_enclosure(name):
    assert_encloses(enclose((FUNCTIONS | JUMPS)[name], states()))


@pytest.mark.parametrize("name", FUNCTIONS)
@torch.no_grad()
def test_gradients_stay_within_the_enclosure(name):
    def energy(x):
        return FUNCTIONS[name](x).reshape(len(x), -1).sum(-1)

    gradient = enclose_gradient(enclose(energy, states(), energy=True), states())
    assert_encloses(replace(gradient, function=lambda x: value_and_gradient(energy, x)[1]))


def test_a_spike_that_samples_miss_is_enclosed():
    spike = enclose(lambda x: torch.exp(-1e6 * (x[:, 0] - 0.123) ** 2), states())
    found = spike(torch.zeros(1, 2), torch.ones(1, 2))
    assert not found.centre + found.width < 1


POLES = [lambda x: 1 / x, torch.log, torch.sqrt, lambda x: (x + 1.5).tan(), lambda x: x.diag_embed().inverse()]


@pytest.mark.parametrize("function", POLES)
def test_a_pole_is_never_given_a_finite_bound(function):
    found = enclose(function, torch.rand(5, 2) + 0.2)(torch.full((1, 2), 0.1), torch.full((1, 2), 0.2))
    assert not found.width.isfinite().any()


def rarely(x):
    """Zero at every state that a check samples."""
    return (x - 100).relu()


def swallowing(x):
    try:
        return x + float(rarely(x).max())
    except Exception:
        return x


def in_a_thread(x):
    with ThreadPoolExecutor(1) as pool:
        return x + pool.submit(rarely, x).result()


def shifting(x):
    x -= 1
    return x


def integrating(total):
    return lambda x: x + total.add_(rarely(x).sum())


def counting(calls):
    return lambda x: x + rarely(x) * next(calls)


@pytest.mark.parametrize(
    ("function", "obstacle"),
    [
        (lambda x: x if x.abs().max() < 100 else -x, "cannot be traced"),
        (lambda x: torch.from_numpy(np.where(x.numpy() > 100, 1.0, 0.0)), "numpy"),
        (lambda x: torch.tensor([[float(a > 100), 0.0] for a, _ in x.tolist()]), "tolist"),
        (lambda x: x * math.cos(x[0, 0]), "cannot be traced"),
        (lambda x: torch.as_tensor(np.cos(x)), "array"),
        (lambda x: x.lgamma(), "lgamma"),
        (lambda x: x.long().double(), "int64"),
        (lambda x: x.bool().double(), "bool"),
        (lambda x: x + 1e-30 * torch.rand_like(x), "random"),
        (lambda x: x + torch.tensor([[a, b] for a, b in rarely(x)]), "by tensor"),
        (lambda x: x + x.new_tensor([rarely(x).sum()]), "by new_tensor"),
        (lambda x: x + torch.DoubleTensor([rarely(x).sum()]), "__float__"),
        (lambda x: x + copy.deepcopy(rarely(x)), "it "),
        (lambda x: x.clone().apply_(lambda a: min(a, 100)), "apply_"),
        (lambda x: x + len(x[x > 100]), "cannot be traced"),
        (lambda x: x if torch.equal(rarely(x), 0 * x) else -x, "equal"),
        (lambda x: x.gather(1, x.max(1, keepdim=True).indices), "indices"),
        (lambda x: x + math.inf * rarely(x), "infinite"),
        (lambda x: x - x.mean(0), "other values"),
        (swallowing, "cannot be traced"),
        (in_a_thread, "infinite or NaN"),
        (shifting, "its argument"),
        (integrating(torch.zeros(())), "memory"),
        (counting(itertools.count(1)), "at every call"),
    ],
)
def test_what_cannot_be_bounded_is_named(function, obstacle):
    assert obstacle in enclose(function, states()).obstacle


def test_an_untraceable_function_is_still_estimated():
    found = enclose(lambda x: torch.from_numpy(x.numpy() ** 2), states())(torch.ones(1, 2), torch.full((1, 2), 0.1))
    torch.testing.assert_close(found.width, torch.full((1, 2), 0.22))


class Blocked(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x.clone()

    @staticmethod
    def backward(context, gradient):
        return 0 * gradient


HIDING = {
    "detach": torch.Tensor.detach,
    "data": lambda x: x.data,
    "new leaf": lambda x: x.detach().requires_grad_(),
    "tensor": torch.tensor,
    "new_tensor": lambda x: x.new_tensor(x),
    "Variable": torch.autograd.Variable,
    "no_grad": torch.no_grad()(torch.clone),
    "view under no_grad": torch.no_grad()(lambda x: x[:, :]),
    "inference_mode": lambda x: torch.inference_mode()(lambda: x @ torch.eye(2))().clone(),
    "custom backward": Blocked.apply,
}


@pytest.mark.filterwarnings("ignore:To copy construct")
@pytest.mark.parametrize("name", HIDING)
def test_the_gradient_is_that_of_the_values_however_they_are_hidden_from_autograd(name):
    x = states()
    energy = enclose(lambda x: (x * HIDING[name](x)).sum(-1), x, energy=True)
    torch.testing.assert_close(enclose_gradient(energy, x).at(x), 2 * x)
    if name == "inference_mode" and torch.__version__ < "2.5":
        assert "cannot be traced" in energy.obstacle  # so the result is an estimate, as the manual says
    else:
        assert energy.obstacle is None and energy.mismatch(x[:1], autograd=True) is not None


@pytest.mark.parametrize("name", ["quadratic", "in place", "softplus network", "solve", "indexing"])
def test_ordinary_functions_hide_nothing_from_autograd(name):
    assert enclose(FUNCTIONS[name], states(), energy=True).mismatch(states()[:1], autograd=True) is None


def test_without_a_trace_the_gradient_is_still_that_of_the_values():
    x = states()
    energy = enclose(lambda x: (x * torch.from_numpy(x.detach().numpy())).sum(-1), x, energy=True)
    torch.testing.assert_close(enclose_gradient(energy, x).at(x), 2 * x)


@pytest.mark.parametrize(
    ("function", "count"),
    [
        (lambda x: x.abs(), 2),
        (lambda x: x.clamp(-1, 1) ** 2, 4),
        (lambda x: (x.relu() + 1) ** 2, 2),
        (lambda x: x.relu() * x.flip(-1), 2),
        (lambda x: functional.elu(x, alpha=0.5), 2),
        (lambda x: functional.elu(x) + functional.softplus(x), 0),
        (lambda x: (x - 0.3).relu() ** 2 + x.abs() ** 3 + x * x.abs() + (x - x.clamp(-0.2, 0.7)) ** 2, 0),
    ],
)
def test_kinks_are_listed_unless_they_are_smoothed(function, count):
    found = kinks(enclose(lambda x: function(x).sum(-1), states(), energy=True).program)
    assert (0 if found is None else found.result.shape[1]) == count
