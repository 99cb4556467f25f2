"""The periodic, RQ and cosine kernels: their accuracy, and the states in which earlier releases saved them."""

import copy
import math
from pathlib import Path

import pytest
import torch
from gpytorch import kernels as k
from gpytorch.constraints import Interval, Positive

from gpytorch_compaware import StreamingGP, condition
from gpytorch_compaware.archive import load_archive
from gpytorch_compaware.kernels import freeze, frozen
from gpytorch_compaware.kernels.description import describe, nodes, rebuild
from gpytorch_compaware.kernels.freezing import translate

FORMULAS = {
    k.PeriodicKernel: lambda p, gap: (-2 * (math.pi * gap / p.period_length).sin() ** 2 / p.lengthscale).exp(),
    k.RQKernel: lambda p, gap: (-p.alpha * ((gap / p.lengthscale) ** 2 / (2 * p.alpha)).log1p()).exp(),
    k.CosineKernel: lambda p, gap: (math.pi * gap / p.period_length).cos(),
    k.PiecewisePolynomialKernel: lambda p, gap: p(gap.reshape(-1, 1), gap.new_zeros(1, 1)).to_dense().view_as(gap),
}


@pytest.mark.parametrize("kind", FORMULAS)
def test_float32_entries_are_rounded_once_over_thousands_of_periods(kind, monkeypatch):
    monkeypatch.setattr(frozen.base, "_LEAST_COMPILED_ENTRIES", 1)
    kernel, x = kind(), (2000 * torch.rand(20, 1) + torch.rand(20, 12)).reshape(-1, 1)
    expected = FORMULAS[kind](copy.deepcopy(kernel).double(), x.double() - x.double().T).detach()
    snapshot, every = freeze(kernel), torch.arange(len(x))
    tiles = snapshot.tiling(x, x, True, 64)
    for matrix in (snapshot(x, x), snapshot(x[:2], x), tiles.dense(), tiles.rows(every)):
        assert matrix.dtype == torch.float32
        assert (matrix - expected[: len(matrix)]).abs().max() < 2 * torch.finfo(torch.float32).eps


@pytest.mark.parametrize(
    "kernel", [k.PeriodicKernel(), k.CosineKernel(), *(k.RQKernel().initialize(alpha=a) for a in (1e-3, 1.0, 1e9))]
)
def test_the_compiled_sine_and_logarithm_are_accurate_to_rounding(kernel, monkeypatch):
    monkeypatch.setattr(frozen.base, "_LEAST_COMPILED_ENTRIES", 1)
    x = torch.cat([torch.linspace(0, 3, 1001), torch.logspace(-9, 0, 50)]).double().unsqueeze(-1)
    row = freeze(kernel.double()).tiling(x, x, True, 64).rows(torch.tensor([0]))
    torch.testing.assert_close(row, FORMULAS[type(kernel)](kernel, x.T).detach(), rtol=0, atol=5e-15)


def test_a_kernel_that_cannot_run_in_float64_runs_as_it_is():
    class Projected(k.RBFKernel):
        def forward(self, x1, x2, **options):
            return super().forward(x1 @ torch.eye(2), x2 @ torch.eye(2), **options)

    x = torch.randn(5, 2)
    torch.testing.assert_close(freeze(Projected())(x, x), k.RBFKernel()(x).to_dense())


@pytest.mark.parametrize("kind", [k.PeriodicKernel, k.RQKernel, k.CosineKernel])
def test_gradients_reach_the_hyperparameters_through_batches_of_inputs(kind):
    kernel, x = kind(ard_num_dims=2, batch_shape=torch.Size([3])).double(), 3 * torch.randn(4, 3, 5, 2).double()
    matrices = translate(kernel).tile(x, x)(slice(None), slice(None)), kernel(x).to_dense()
    ours, theirs = (torch.autograd.grad(each.sin().sum(), list(kernel.parameters())) for each in matrices)
    torch.testing.assert_close(ours, theirs, rtol=1e-6, atol=1e-6)


def test_a_cosine_on_several_columns_is_differentiated_at_an_observation():
    x = 0.1 * torch.randn(3, 2).double()
    posterior = condition(k.CosineKernel(), x, x[:, 0], 1.0)
    slopes = torch.autograd.functional.jacobian(lambda x: posterior.predict(x)[0].sum(), x)
    torch.testing.assert_close(posterior.linearise(x)[1], slopes)


def once_opaque():
    periodic = k.PeriodicKernel(active_dims=[0], period_length_constraint=Interval(0.5, 4.0))
    rational = k.RQKernel(alpha_constraint=Positive(torch.exp, torch.log))
    return k.ScaleKernel(periodic) + k.PolynomialKernel(2) + rational * k.CosineKernel(active_dims=[1])


def test_a_stream_that_saved_them_as_opaque_parts_loads_again_and_again():
    saved = load_archive(Path(__file__).parents[2] / "fixtures" / "stream_state_v2_opaque.pt")
    stream = StreamingGP(once_opaque())
    for _ in range(2):
        stream.load_state_dict(saved["state"])
        torch.testing.assert_close(stream.predict(saved["x"]), saved["prediction"])
        stream.load_state_dict(stream.state_dict())
        torch.testing.assert_close(stream.predict(saved["x"]), saved["prediction"])


def test_an_opaque_part_is_rebuilt_with_the_structure_that_a_controller_expects():
    kernel, x = k.ScaleKernel(k.PeriodicKernel(active_dims=[1])), torch.randn(4, 2).double()
    like = freeze(kernel).to("cpu", x.dtype)
    kernel.double().base_kernel.period_length = 2.5
    rebuilt = rebuild(describe(frozen.Opaque(kernel)), like)
    assert list(map(type, nodes(rebuilt))) == list(map(type, nodes(like)))
    torch.testing.assert_close(rebuilt(x, x), kernel(x).to_dense())
