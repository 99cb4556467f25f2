from pathlib import Path

import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, PolynomialKernel, RBFKernel, RQKernel, ScaleKernel

from gpytorch_compaware import ControlAffineKernel, StreamingGP
from gpytorch_compaware.archive import load_archive
from gpytorch_compaware.kernels import freeze
from gpytorch_compaware.kernels.description import rebuild

KERNELS = {
    "fast": lambda: ScaleKernel(MaternKernel(active_dims=[2, 0]), batch_shape=torch.Size([2])) + LinearKernel(),
    "affine": lambda: ControlAffineKernel(RBFKernel(active_dims=[0, 1]), [RBFKernel()], 2),
    "other": lambda: RBFKernel() * PolynomialKernel(2) + RQKernel(),
}
pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_compaware.streaming.RankWarning")


def trained(name="fast", **options):
    kernel, x = KERNELS[name](), torch.randn(70, 3).double()
    for parameter in kernel.parameters():
        parameter.data.normal_(1.0, 0.2)
    stream = StreamingGP(kernel, torch.tensor([0.02, 0.03]), 48, 12, **options)
    stream.update(x, x.T[:2].sin())
    return stream, x


@pytest.mark.parametrize("options", [{}, {"forget": "redundant", "half_life": 0.5}])
@pytest.mark.parametrize("name", KERNELS)
def test_a_loaded_stream_goes_on_like_the_saved_one(name, options, tmp_path):
    stream, x = trained(name, mean=lambda x: x[:, 0], **options)
    torch.save(stream.state_dict(), tmp_path / "stream.pt")
    loaded = StreamingGP(KERNELS[name](), mean=lambda x: x[:, 0])
    loaded.load_state_dict(load_archive(tmp_path / "stream.pt"))
    for each in (stream, loaded):
        each.update(x[:9] + 1, x.T[:2, :9])
    assert (loaded.window, loaded.rank, len(loaded)) == (48, 48 if options else 12, len(stream))
    torch.testing.assert_close(loaded.predict(x), stream.predict(x), rtol=0, atol=1e-5)


def test_an_empty_stream_keeps_its_prior():
    loaded, _ = trained()
    loaded.load_state_dict(StreamingGP(LinearKernel()).state_dict())
    assert len(loaded) == 0
    torch.testing.assert_close(loaded.predict(torch.ones(1))[1], LinearKernel().variance.detach()[0])


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_state_of_each_version_loads(version):
    """Each fixture holds sin x at 30 points of [0, 3], under an RBF kernel of lengthscale 1 and a noise of 1e-4."""
    stream = StreamingGP(LinearKernel())
    stream.load_state_dict(load_archive(Path(__file__).parents[2] / "fixtures" / f"stream_state_v{version}.pt"))
    x = torch.tensor([0.5, 2.0])
    torch.testing.assert_close(stream.predict(x)[0], x.sin(), atol=5e-3, rtol=0)


def test_the_first_version_of_slices_sums_and_other_kernels_loads():
    kernel = RQKernel().double()
    kernel.alpha = 3.0
    linear = {"node": "Linear", "fields": [torch.full((1, 1), 2.0)]}
    parts = (
        {"node": "Columns", "fields": [linear, {"slice": [1, 2, None]}]},
        {"node": "Opaque", "fields": [{"module": "RQKernel", "state": dict(kernel.state_dict())}]},
    )
    x = torch.randn(4, 2).double()
    rebuilt = rebuild({"node": "Sum", "fields": [parts]}, freeze(RQKernel())).to("cpu", x.dtype)
    torch.testing.assert_close(rebuilt(x, x), 2 * x[:, 1:] @ x[:, 1:].T + kernel(x).to_dense())


def test_a_compressed_state_loads_into_a_window_that_is_kept_exact():
    stream, x = trained()
    loaded = StreamingGP(LinearKernel())
    loaded.load_state_dict(stream.state_dict() | {"rank": 24})
    torch.testing.assert_close(loaded.predict(x)[1], stream.posterior().uncertainty(x).mathematical)


def test_altered_actions_cannot_shrink_the_variance():
    stream, x = trained()
    state, expected = stream.state_dict(), stream.predict(x)
    state["samples"][2].mul_(10)
    stream.load_state_dict(state)
    torch.testing.assert_close(stream.predict(x), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": "other"}, "not the state_dict of a StreamingGP"),
        ({"version": 4}, "version 4"),
        ({"forget": "newest"}, "forget must be"),
        ({"forget": "redundant", "half_life": 1.0, "wear": torch.zeros(3)}, "damaged"),
        ({"has_mean": True}, "had a prior mean"),
        ({"kernel": {"node": "eval", "fields": []}}, "damaged"),
        ({"kernel": {"type": "eval"}}, "damaged"),
        ({"kernel": {"type": "Linear"}}, "damaged"),
        ({"kernel": 3}, "damaged"),
        ({"kernel": StreamingGP(PolynomialKernel(2)).state_dict()["kernel"]}, "PolynomialKernel"),
        ({"samples": (torch.zeros(4, 3), torch.zeros(2, 5), torch.zeros(4, 1))}, "same samples"),
        ({"noise": torch.tensor(-1.0)}, "noise"),
    ],
)
def test_a_bad_state_is_refused_and_changes_nothing(change, message):
    stream, x = trained()
    state, expected = stream.state_dict(), stream.predict(x)
    with pytest.raises(ValueError, match=message):
        stream.load_state_dict(state | change)
    torch.testing.assert_close(stream.predict(x), expected)
