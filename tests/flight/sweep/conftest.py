import pytest

from compaware_flight.config import FlightConfig
from compaware_flight.files import override


@pytest.fixture(scope="session")
def hop():
    """The cheapest whole flight."""
    changes = {"controller.law": "pid", "reference.shape": "hover", "reference.duration": 1, "reference.ramp": 0.5}
    return override(FlightConfig(), changes | {"mission": {"spool_time": 0, "settle_time": 0, "rate": 20}})
