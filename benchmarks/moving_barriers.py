"""A sphere that comes at 2 m/s to where RotorPy's vehicle should be, from a random side. Distances are the true ones.

The vehicles take turns, and hover or fly a figure-eight in a gusty wind. The sphere is reported at 25 Hz, 40 ms late.
"""

import argparse
import importlib
import math
from collections import deque
from typing import Any

import numpy as np

from benchmarks.harness import print_table
from benchmarks.rotorpy_plant import GUST, GUST_TIME, HOVER, NOISE, PATHS, PERIOD, VEHICLES, RotorPy, Surrogate
from compaware_flight import geometry
from compaware_flight.config import FlightConfig
from compaware_flight.files import override
from compaware_flight.safety.limits import limit
from compaware_flight.state import GRAVITY, Setpoint, State
from compaware_flight.tracking import Tracker
from compaware_flight.tracking.trajectory import Chain, Eased

RADIUS, SPEED, MEETING, END = 0.3, 2.0, 4.0, 5.5  # m, m/s, s and s
LATENCY, REPORT_NOISE = 0.04, np.array([[0.02], [0.1]])  # s; m and m/s
CASES: dict[str, dict[str, Any]] = {
    "position and velocity": {},
    "position only": {"gives_velocity": False},
    "turning at 2 m/s²": {"turn": 1.0},
    "silent for the last 0.6 s": {"silence": 0.6},
}


def encounter(
    seed: int,
    keys: dict[str, Any],
    plant: type[RotorPy | Surrogate] = RotorPy,
    gives_velocity: bool = True,
    turn: float = 1e-6,
    silence: float = -math.inf,
) -> tuple[float, float]:
    """Return the least distance from the sphere and the greatest from the reference, in m.

    The sphere turns at `turn` rad/s, and its reports stop `silence` s before the meeting.
    """
    random = np.random.default_rng(seed)
    parameters = importlib.import_module(f"rotorpy.vehicles.{VEHICLES[seed % 2]}_params").quad_params
    path = Chain([Eased(PATHS["eight"], 100.0, 1.5)]).placed(END if seed % 6 < 2 else 0.0, np.zeros(3))
    aim = path(MEETING).position + random.normal(0, 0.05, 3)
    bearing, climb = np.exp(1j * random.uniform(0, math.tau)), random.uniform(-0.3, 0.3)

    def sphere(time: float) -> np.ndarray:
        since, level = time - MEETING, SPEED * math.cos(climb) * bearing
        way, speed = level * np.expm1(1j * turn * since) / (1j * turn), level * np.exp(1j * turn * since)
        rise = SPEED * math.sin(climb)
        return np.array([aim + np.array([way.real, way.imag, rise * since]), [speed.real, speed.imag, rise]])

    ball = {"shape": "sphere", "name": "other", "centre": sphere(0.0)[0].tolist(), "radius": RADIUS}
    config = override(FlightConfig(), {"mass": parameters["mass"], "barriers": [ball], "safety.max_tilt": 40} | keys)
    position, velocity, attitude, acceleration = path(0.0).position, np.zeros(3), geometry.IDENTITY, np.zeros(3)
    body, setpoint, on_the_way = plant(parameters, position), Setpoint(attitude, HOVER), deque[State](maxlen=2)
    wind, gust, kept = np.append(random.normal(0, 1, 2), 0), GUST * random.normal(size=3), math.exp(-PERIOD / GUST_TIME)
    closest, furthest = math.inf, 0.0
    with Tracker(config, HOVER, path) as tracker:
        for tick in range(round(END / PERIOD)):
            time, noise = tick * PERIOD, NOISE * random.normal(size=(4, 3))
            if tick % 2 == 0 and time < MEETING - silence:
                where, speed = sphere(time - LATENCY) + REPORT_NOISE * random.normal(size=(2, 3))
                tracker.move_barrier("other", time - LATENCY, where, speed if gives_velocity else None)
            felt = (acceleration + np.array([0, 0, GRAVITY])) @ geometry.rotation_matrix(attitude) + noise[3]
            on_the_way.append(State(time, position + noise[0], velocity + noise[1], attitude, felt))
            tracker.applied(setpoint := limit(tracker.step(on_the_way[0]), setpoint, config.safety, PERIOD))
            closest = min(closest, math.dist(position, sphere(time)[0]) - RADIUS)
            furthest = max(furthest, math.dist(position, path(time).position))
            gust = kept * gust + GUST * math.sqrt(1 - kept**2) * random.normal(size=3)
            thrust = setpoint.throttle / HOVER * config.mass * GRAVITY
            position, velocity, attitude, acceleration = body.step(setpoint.attitude, thrust, wind + gust)
    return closest, furthest


def row(name: str, seeds: int, keys: dict[str, Any], plant: type[RotorPy | Surrogate] = RotorPy) -> list[str]:
    closest, furthest = np.array([encounter(seed, keys, plant, **CASES[name]) for seed in range(seeds)]).T
    distances = ", ".join(f"{value:.2f}" for value in np.quantile(closest, [0, 0.5, 1]))
    return [name, f"{(closest < 0).sum()} of {seeds}", distances, f"{np.median(furthest):.2f}, {furthest.max():.2f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50, help="of the first case; the others get a fifth as many")
    seeds = parser.parse_args().seeds
    header = "reports", "entered", "closest: least, median, most (m)", "detour: median, most (m)"
    print_table(header, (row(name, max(seeds // 5, 1) if CASES[name] else seeds, {}) for name in CASES))
