"""Whether any safety check ends a healthy flight, over noisy simulated vehicles that differ with the seed."""

import argparse
import random
import statistics
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

from benchmarks.harness import print_table
from compaware_flight.clock import LockstepClock
from compaware_flight.config import FlightConfig
from compaware_flight.files import load_config, override
from compaware_flight.link import Link, Severity, preflight
from compaware_flight.mission.flight import resolve
from compaware_flight.mission.loop import Loop
from compaware_flight.mission.plan import make_plan
from compaware_flight.mocap import open_mocap
from compaware_flight.simulator import simulate
from compaware_flight.tracking import Tracker
from compaware_flight.tracking.recorder import Recorder


def draw(seed: int) -> dict[str, Any]:
    """Return the config keys of one healthy but noisy flight."""
    chance = random.Random(seed)
    uniform, mocap = chance.uniform, chance.random() < 0.3
    return {
        "seed": seed,
        "mocap.source": "simulator" if mocap else None,
        "simulator.firmware": chance.choice(["px4", "arducopter"]),
        "simulator.px4_version": chance.choice(["1.14", "1.15", "1.16"]),
        "simulator.vehicle.thrust_to_weight": uniform(1.8, 6.0),
        "simulator.battery.charge": uniform(0.6, 1.0),
        "simulator.wind.gust": uniform(0.2, 1.0),
        "simulator.faults": {"packet_loss": uniform(0, 0.05), "delay": uniform(0, 0.02)},
        "simulator.sensors": {
            "position_noise": uniform(0.002, 0.01),
            "position_drift": 0.0 if mocap else uniform(0, 0.15),
            "velocity_noise": uniform(0.005, 0.03),
            "velocity_drift": uniform(0.05, 0.15),
            "attitude_noise": uniform(0.002, 0.005),
            "accelerometer": chance.random() < 0.75,
            "vibration": uniform(0.2, 2.0),
            "accelerometer_bias": uniform(0, 0.2),
        },
    }


def fly(config: FlightConfig, folder: Path) -> dict[str, Any]:
    """Fly as `compaware fly` does, and return the summary's figures beside what the vehicle really did."""
    seen: dict[str, Any] = {}
    loops: list[Loop] = []
    on_mocap = config.mocap.source is not None
    with simulate(config.simulator, mass=config.mass, seed=config.seed, mocap=on_mocap) as simulation:

        def advance(time: float) -> None:
            simulation.clock.sleep_until(time)
            phase, share = loops[0].progress() if loops else ("", 0.0)
            if share > 0 and "airborne" not in seen:
                seen["airborne"] = simulation.truth().airborne
            if phase == "tracking" and "true_hover" not in seen:
                seen["true_hover"] = simulation.truth().hover_throttle

        with (
            open_mocap(config.mocap, simulation.mocap_address) as feed,
            Link.connect(simulation.address, LockstepClock(advance), config.link, mocap=feed) as link,
            Tracker(config) as tracker,
            Recorder(folder) as recorder,
        ):
            if dangers := [finding.message for finding in preflight(link) if finding.severity is Severity.DANGER]:
                return {"outcome": "refused", "detail": "; ".join(dangers)}
            tracker.body_rates, tracker.fastest_rate = link.takes_body_rates, link.fastest_rate
            loops.append(Loop(config, make_plan(config), link, tracker, recorder, signals=[]))
            summary = loops[0].run()
    return summary | seen | {"jumped": any("jumped" in note for note in loops[0].notes)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 100), metavar=("FIRST", "END"))
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options, _ = parser.parse_known_args()
    base = load_config(FlightConfig, None, ["controller.law=observer", "reference.duration=8", *options.set])
    flights = []
    for seed in range(*options.seeds):
        with tempfile.TemporaryDirectory() as folder:
            flights.append(flight := fly(resolve(override(base, draw(seed))), Path(folder)))
        if flight["outcome"] != "completed":
            print(f"seed {seed}: {flight['outcome']}: {flight['detail']}")
    errors = [abs(each["hover_throttle"] / each["true_hover"] - 1) for each in flights if "true_hover" in each]
    rows = [
        *([f"outcome: {name}", count] for name, count in Counter(each["outcome"] for each in flights).items()),
        ["false lift-offs", sum(each.get("airborne") is False for each in flights)],
        ["false jumps of the estimate", sum(each.get("jumped", False) for each in flights)],
        ["error of the hover throttle: median", f"{statistics.median(errors):.1%}"],
        ["error of the hover throttle: worst", f"{max(errors):.1%}"],
    ]
    print_table(["", f"{len(flights)} flights"], rows)


if __name__ == "__main__":
    main()
