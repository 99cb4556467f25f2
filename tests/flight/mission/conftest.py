import json
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import pytest

from compaware_flight import runs
from compaware_flight.clock import LockstepClock
from compaware_flight.config import FlightConfig
from compaware_flight.files import override, read_table
from compaware_flight.mission import flight
from compaware_flight.runs.columns import FLIGHT_COLUMNS
from compaware_flight.simulator import simulate
from compaware_flight.simulator.truth import Truth

SHORT = {
    "controller.law": "observer",
    "reference.shape": "hover",
    "reference.altitude": 0.8,
    "reference.duration": 3.0,
    "mission.spool_time": 0.5,
    "mission.settle_time": 0.5,
    "mission.landing_timeout": 12.0,
}


@dataclass
class Flown:
    summary: dict
    truth: Truth
    folder: Path

    @property
    def outcome(self):
        return self.summary["outcome"]

    @property
    def table(self):
        text = ["phase", "source", "barrier", "limit"]
        return read_table(self.folder / runs.FLIGHT, [name for name in FLIGHT_COLUMNS if name not in text], text=text)

    @property
    def events(self):
        return [json.loads(line)["event"] for line in (self.folder / runs.EVENTS).read_text().splitlines()]

    def assert_landed_gently(self):
        assert not self.truth.armed
        assert not self.truth.airborne
        assert not self.truth.disarmed_in_air
        assert self.truth.impact_speed < 1.2


@pytest.fixture
def fly_short(tmp_path_factory, monkeypatch):
    """Fly a few seconds in lockstep, and see what the simulated vehicle really did.

    `watch` gets its truth at every tick, and it goes on for `after` seconds once the flight has exited.
    """

    def run(changes=(), watch=lambda truth: None, after=0.0, **arguments):
        truths = []

        @contextmanager
        def watched(*args, **kwargs):
            with simulate(*args, **kwargs) as simulation:

                def advance(time):
                    simulation.clock.sleep_until(time)
                    watch(simulation.truth())

                yield replace(simulation, clock=LockstepClock(advance))
                simulation.clock.sleep_until(simulation.clock.now() + after)
                truths.append(simulation.truth())

        monkeypatch.setattr(flight, "simulate", watched)
        folder = tmp_path_factory.mktemp("flight")
        summary = flight.fly(override(FlightConfig(), SHORT | dict(changes)), folder, **arguments)
        return Flown(summary, truths[0], folder)

    return run
