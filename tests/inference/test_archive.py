import io
import zipfile
from pathlib import Path

import gpytorch
import pytest
import torch

from gpytorch_compaware.archive import load_archive

FIXTURES = Path(__file__).parents[1] / "fixtures"


def saved(content, **options):
    torch.save(content, file := io.BytesIO(), **options)
    return file


def same(ours, theirs):
    if isinstance(theirs, torch.Tensor):
        return ours.dtype == theirs.dtype and torch.equal(ours, theirs)
    if isinstance(theirs, dict):
        return list(ours) == list(theirs) and all(same(ours[key], theirs[key]) for key in theirs)
    if isinstance(theirs, list | tuple):
        return type(ours) is type(theirs) and len(ours) == len(theirs) and all(map(same, ours, theirs))
    return ours == theirs


@pytest.mark.parametrize("name", ["controller_v1.pt", "run_v1/checkpoint.pt", "replay_v1/checkpoint.pt"])
def test_a_released_checkpoint_reads_as_torch_reads_it(name):
    assert same(load_archive(FIXTURES / name), torch.load(FIXTURES / name, weights_only=True))


def test_views_dtypes_and_state_dicts_come_back():
    block = torch.randn(4, 5, dtype=torch.float64)
    content = {
        "views": (block.T, block[1:, ::2], block[0, 0], block[:1].expand(3, 5), torch.empty(0, 3)),
        "dtypes": [block.to(dtype) for dtype in (torch.float32, torch.bfloat16, torch.int64, torch.bool)],
        "kernel": gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(active_dims=[1])).state_dict(),
        "plain": [None, "text", 1.5, 2**70, torch.Size([2, 3])],
        "parameter": torch.nn.Parameter(block),
    }
    assert same(load_archive(saved(content)), content)


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("zipped", [True, False], ids=["archive", "legacy format"])
def test_an_object_is_refused_and_none_of_its_code_runs(tmp_path, zipped):
    file = saved({"weights": Touches(tmp_path / "ran")}, _use_new_zipfile_serialization=zipped)
    with pytest.raises(ValueError, match="it holds a" if zipped else "not a zip file"):
        load_archive(file)
    assert not (tmp_path / "ran").exists()


def test_a_tensor_cannot_reach_past_its_record():
    with zipfile.ZipFile(saved(torch.ones(100))) as whole, zipfile.ZipFile(cut := io.BytesIO(), "w") as archive:
        for name in whole.namelist():
            archive.writestr(name, whole.read(name)[: 8 if name.endswith("data/0") else None])
    with pytest.raises(ValueError, match="out of bounds"):
        load_archive(cut)


def test_an_archive_past_the_limit_is_refused_and_a_missing_one_is_named(tmp_path):
    with pytest.raises(ValueError, match="the limit is 1,000"):
        load_archive(saved(torch.ones(1000)), largest=1000)
    with pytest.raises(FileNotFoundError):
        load_archive(tmp_path / "none.pt")
