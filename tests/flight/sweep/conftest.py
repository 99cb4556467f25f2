import pytest

from compaware_flight.config import FlightConfig
from compaware_flight.files import override


@pytest.fixture(scope="session")
def hop():
    """The cheapest whole flight."""
    changes = {"controller.law": "pid", "reference.shape": "hover", "reference.duration": 1, "reference.ramp": 0.5}
    mission = {"spool_time": 0, "throttle_ramp": 0.4, "settle_time": 0, "rate": 20}
    return override(FlightConfig(), changes | {"reference.altitude": 0.6, "mission": mission, "link.rate": 20})
