"""What the form of a reference costs: one path, given in each way, flown on RotorPy in calm air by the default law.

Calm air hides nothing. The states are noisy and a tick late, and the error is the true position's from the exact path.
A second table has the Hummingbird turn, or hold its heading, on a lap that leaves its rotors little to spare.
"""

import argparse
import importlib
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import parse_options, print_table
from benchmarks.rotorpy_plant import HOVER, NOISE, PERIOD, VEHICLES, RotorPy, waves
from compaware_flight import geometry
from compaware_flight.config import FlightConfig
from compaware_flight.state import GRAVITY, Array, State
from compaware_flight.tracking import LiveReference, Target, Tracker
from compaware_flight.tracking.config import ReferenceConfig
from compaware_flight.tracking.references import reference
from compaware_flight.tracking.trajectory import Chain, Curve, Eased

PATH = Chain([Eased(waves([1.5, 0.75, 0.2], [1.8, 3.6, 1]), length=11.0, ramp=3.0)]).at
"""A figure-eight in 5 s, at up to 2.7 m/s and 27° of tilt."""
LAP = Chain([Eased(waves([4, 4, 0], [1, 1, 0], (0, math.pi / 2, 0), lap=3.7), length=11.0, ramp=3.0)]).at
"""A circle at 6.8 m/s and 50° of tilt."""
SECONDS, SETTLED = 14.0, 4.0

Given = tuple[Any, Callable[[float], None]]
"""A tracker's trajectory, and what to call before each tick."""


def rows(target: Target) -> Array:
    return np.array([target.position, target.velocity, target.acceleration])


def table(rate: int, decimals: int, orders: int = 1) -> Given:
    times = np.arange(SECONDS * rate + 1) / rate
    cells = np.array([[time, *rows(PATH(time))[:orders].ravel()] for time in times])
    header = ",".join(["t", "x", "y", "z", "vx", "vy", "vz", "ax", "ay", "az"][: cells.shape[1]])
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(file := Path(folder, "path.csv"), cells, f"%.{decimals}f", ",", header=header, comments="")
        return Chain([reference(ReferenceConfig(file=file, ramp=0))]).at, lambda _: None


def live(rate: int, orders: int = 3, jitter: float = 0.0) -> Given:
    """Each setpoint is for the time at which it is due, and comes up to `jitter` s after that."""
    planner, due = LiveReference(), np.arange(SECONDS * rate) / rate
    waiting = list(zip(due + np.random.default_rng(0).uniform(0, jitter, len(due)), due, strict=True))

    def publish(now: float) -> None:
        while waiting and waiting[0][0] <= now + 1e-9:
            time = waiting.pop(0)[1]
            planner.update(time, *rows(PATH(time))[:orders])

    return planner, publish


def held(time: float) -> Array:
    return np.vstack([rows(PATH(math.floor(10 * time + 1e-6) / 10)), np.zeros(3)])


FORMS: dict[str, Callable[[], Given]] = {
    "the exact function": lambda: (PATH, lambda _: None),
    "table, 50 Hz, whole mm": lambda: table(50, 3),
    "table, 10 Hz, whole mm": lambda: table(10, 3),
    "table, 50 Hz, whole cm": lambda: table(50, 2),
    "table, 50 Hz, whole cm, with v and a": lambda: table(50, 2, orders=3),
    "live, 10 Hz, with v and a": lambda: live(10),
    "the same, up to 80 ms late": lambda: live(10, jitter=0.08),
    "the same, held by a function": lambda: (held, lambda _: None),
    "live, 5 Hz, with v and a": lambda: live(5),
    "live, 10 Hz, with v": lambda: live(10, orders=2),
    "live, 10 Hz, bare positions": lambda: live(10, orders=1),
}


def fly(vehicle: str, given: Given, law: str, seed: int, path: Curve = PATH, yaw: str = "hold") -> Array:
    """Return the RMS and the greatest error after the start, in m, and the greatest tilt and heading error, in °."""
    parameters = importlib.import_module(f"rotorpy.vehicles.{vehicle}_params").quad_params
    safety = {"max_tilt": 40} if path is PATH else {"max_tilt": 60, "upset_tilt": 80}
    config = FlightConfig(mass=parameters["mass"], controller={"law": law}, safety=safety, reference={"yaw": yaw})
    position, velocity, attitude, acceleration = path(0).position, np.zeros(3), geometry.IDENTITY, np.zeros(3)
    body, random, late, errors, angles = RotorPy(parameters, position), np.random.default_rng(seed), None, [], []
    with Tracker(config, HOVER, given[0], heading=0.0) as tracker:
        for time in np.arange(0, SECONDS, PERIOD).tolist():
            noise = NOISE * random.normal(size=(4, 3))
            felt = (acceleration + np.array([0, 0, GRAVITY])) @ geometry.rotation_matrix(attitude) + noise[3]
            state = State(time, position + noise[0], velocity + noise[1], attitude, felt)
            given[1](time)
            setpoint, late = tracker.step(late or state), state
            errors += [math.dist(position, path(time).position)] * (time >= SETTLED)
            astray = math.remainder(geometry.heading(attitude) - tracker.heading, math.tau) * (time >= SETTLED)
            angles.append((geometry.tilt(attitude), abs(astray)))
            thrust = setpoint.throttle / HOVER * config.mass * GRAVITY
            position, velocity, attitude, acceleration = body.step(setpoint.attitude, thrust, np.zeros(3))
    return np.array([math.sqrt(np.mean(np.square(errors))), max(errors), *np.degrees(np.max(angles, axis=0))])


def lap_row(yaw: str, law: str, seeds: int) -> list[str]:
    flights = [fly("hummingbird", (LAP, lambda _: None), law, seed, LAP, yaw) for seed in range(seeds)]
    _, error, tilt, heading = np.max(flights, axis=0)
    return [yaw, f"{1e3 * error:.0f} mm", f"{tilt:.0f}°", f"{heading:.0f}°"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--law", default="predictive")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--lap-seeds", type=int, default=8)
    options = parse_options(parser)

    def cell(vehicle: str, form: str) -> str:
        flights = [fly(vehicle, FORMS[form](), options.law, seed) for seed in range(options.seeds)]
        error, _, tilt, _ = np.mean(flights, axis=0)
        return f"{1e3 * error:.1f} mm, {tilt:.0f}°"

    print_table(["given as", *VEHICLES], ([form, *(cell(vehicle, form) for vehicle in VEHICLES)] for form in FORMS))
    header = ["reference.yaw on a fast lap", "greatest error", "tilt", "heading error"]
    print_table(header, (lap_row(yaw, options.law, options.lap_seeds) for yaw in ("hold", "travel")))


if __name__ == "__main__":
    main()
