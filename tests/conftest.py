import gc
import os
from pathlib import Path

import pytest
import torch

torch.set_num_threads(1)
gc.set_threshold(20_000)  # At Python's 700, it keeps walking the million objects that the libraries hold.


@pytest.fixture(autouse=True)
def _seeded():
    torch.default_generator.manual_seed(0)  # `torch.manual_seed` also formats a stack for each kind of absent GPU.


class PublicData:
    """The folder that docs/data.md describes. A test that reads from a subfolder which is not there is skipped."""

    def __init__(self, folder):
        self._folder = folder

    def __truediv__(self, name):
        subfolder = self._folder / Path(name).parts[0]
        if not subfolder.is_dir():
            pytest.skip(f"the public data is not at {subfolder}; see docs/data.md, and set COMPAWARE_DATA")
        return self._folder / name


@pytest.fixture(scope="session")
def data():
    return PublicData(Path(os.environ.get("COMPAWARE_DATA", Path(__file__).parents[2] / "shared" / "data")))
