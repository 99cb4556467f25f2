"""What release 0.2 stored gives the results that it gave. The fixtures stand for users' files: never remake them."""

from pathlib import Path

import pytest
import torch

from tests.stored import OBJECTS


@pytest.mark.parametrize("name", OBJECTS)
def test_a_saved_state_gives_what_it_gave(name):
    build, ask = OBJECTS[name]
    stored = torch.load(Path(__file__).parent / f"fixtures/release_0_2/{name}.pt", weights_only=True)
    other = build(seed=1)
    assert not torch.allclose(ask(other), stored["result"], atol=1e-4)
    other.load_state_dict(stored["state_dict"])
    torch.testing.assert_close(ask(other), stored["result"], atol=1e-6, rtol=1e-5)
