from types import SimpleNamespace

import numpy as np
import pytest

from compaware_flight.mission.status import status_at
from compaware_flight.safety.config import SafetyConfig


@pytest.mark.parametrize(
    ("offset", "barrier", "floor", "margin", "nearest"),
    [
        ([1.5, 2, 1], None, True, 0.5, "fence"),
        ([0, 0, 2.3], 0.4, True, 0.2, "fence"),
        ([0, 0, 0.3], 0.4, True, 0.1, "fence"),
        ([0, 0, 0.3], 0.4, False, 0.4, "barrier"),
    ],
)
def test_the_margin_is_to_the_nearest_barrier_or_side_of_the_fence(offset, barrier, floor, margin, nearest):
    home = np.array([10.0, -20, 5])
    target = SimpleNamespace(position=home + offset + [0.03, 0, 0.04])
    tick = SimpleNamespace(target=target, barrier=barrier and SimpleNamespace(distance=barrier))
    found = status_at(tick, home + offset, home, SafetyConfig(), floor)
    assert found == (pytest.approx(0.05), pytest.approx(margin), nearest)
