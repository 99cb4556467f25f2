import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from compaware_control.enclosure import enclose, enclose_gradient

MATRIX = torch.tensor([[2.0, 0.5], [0.5, 1.0]], dtype=torch.float64)


def written_in_place(x):
    g = x.new_zeros(len(x), 2, 2)
    g[:, 0, 1] = torch.cos(x[:, 0])
    g[:, 1] += x
    g[:, 1, 1].mul_(x[:, 0])
    return g


def unpacked(x):
    a, b = x.unbind(-1)
    return torch.stack([a * b, torch.ones_like(a), (1 - a.cos()) / (2 + b.sin())], dim=1)


def network(activation):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(2, 6), activation, nn.Linear(6, 2)).double()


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
    "tanh network": network(nn.Tanh()),
    "relu network": network(nn.ReLU()),
    "softplus network": network(nn.Softplus()),
    "silu network": network(nn.SiLU()),
}
JUMPS = {
    "where": lambda x: torch.where((x > 0) & (x.flip(-1) <= 0.3) | ~(x < 1), x.sin(), 2.0),
    "sign": lambda x: x.sign() + (x >= 0.5).double() + (x == 0).double(),
    "root at zero": lambda x: x.abs().sqrt() + x.norm(dim=-1, keepdim=True),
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


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name != "in place"])
@torch.no_grad()
def test_gradients_stay_within_the_enclosure(name):
    assert_encloses(enclose_gradient(lambda x: FUNCTIONS[name](x).reshape(len(x), -1).sum(-1), states()))


def test_a_spike_that_samples_miss_is_enclosed():
    spike = enclose(lambda x: torch.exp(-1e6 * (x[:, 0] - 0.123) ** 2), states())
    found = spike(torch.zeros(1, 2), torch.ones(1, 2))
    assert not found.centre + found.width < 1


@pytest.mark.parametrize("function", [lambda x: 1 / x, lambda x: x.log(), lambda x: (x + 1.5).tan()])
def test_a_pole_is_never_given_a_finite_bound(function):
    found = enclose(function, torch.rand(5, 2) + 0.2)(torch.full((1, 2), 0.1), torch.full((1, 2), 0.2))
    assert not found.width.isfinite().any()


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
    ],
)
def test_what_cannot_be_bounded_is_named(function, obstacle):
    assert obstacle in enclose(function, states()).obstacle


def test_an_untraceable_function_is_still_estimated():
    found = enclose(lambda x: torch.from_numpy(x.numpy() ** 2), states())(torch.ones(1, 2), torch.full((1, 2), 0.1))
    torch.testing.assert_close(found.width, torch.full((1, 2), 0.22))


@pytest.mark.parametrize(
    "function",
    [lambda x: torch.where(x > 1, x, 0.0), lambda x: x * x.detach(), lambda x: x * x.data, torch.no_grad()(torch.sin)],
)
def test_a_function_that_must_be_continuous_may_not_jump_or_hide_from_autograd(function):
    assert enclose(function, states(), continuous=True).obstacle is not None
