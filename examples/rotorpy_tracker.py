"""Fly RotorPy's Hummingbird past a fan with a `Tracker`: your own loop, no link and nothing tuned.

It needs the extra: pip install ".[rotorpy]"
"""

import matplotlib.pyplot as plt
import numpy as np
from rotorpy.vehicles.hummingbird_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor
from scipy.spatial.transform import Rotation

from compaware_flight.config import FlightConfig
from compaware_flight.state import State
from compaware_flight.tracking import Tracker

MASS, HOVER, PERIOD = quad_params["mass"], 0.5, 0.02


def shuttle(time):
    """Return the position, velocity, acceleration and jerk of a run to and fro along x, which starts at rest."""
    along = [-(1.8**order) * np.cos(1.8 * time + order * np.pi / 2) for order in range(4)]
    return np.outer(along, [1, 0, 0])


speeds = np.full(4, np.sqrt(MASS * 9.81 / 4 / quad_params["k_eta"]))
body = {"x": shuttle(0)[0], "v": np.zeros(3), "q": np.array([0.0, 0, 0, 1]), "w": np.zeros(3), "rotor_speeds": speeds}
vehicle = Multirotor(quad_params, control_abstraction="cmd_ctatt", integrator_kwargs={"method": "RK23"})
times, errors, felt = np.arange(0, 7, PERIOD), [], np.array([0, 0, 9.81])

with Tracker(FlightConfig(mass=MASS), hover_throttle=HOVER, trajectory=shuttle) as tracker:
    for time in times:
        # RotorPy's quaternions are x, y, z, w, and ours are w, x, y, z.
        setpoint = tracker.step(State(time, body["x"], body["v"], np.roll(body["q"], 1), specific_force=felt))
        errors.append(body["x"] - shuttle(time)[0])
        control = {"cmd_q": np.roll(setpoint.attitude, -1), "cmd_thrust": setpoint.throttle / HOVER * MASS * 9.81}
        fan = np.array([0, 4 * np.exp(-2 * body["x"][0] ** 2), 0])
        body = vehicle.step(body | {"wind": fan}, control, PERIOD)
        acceleration = vehicle.statedot(body, control, PERIOD)["vdot"]
        felt = Rotation.from_quat(body["q"]).inv().apply(acceleration + np.array([0, 0, 9.81]))

print(f"attitude lag found in flight: {1e3 * tracker.tuning.attitude.total:.0f} ms")
figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
axes.plot(times, 1e3 * np.array(errors), label=["x, along the path", "y, along the fan's jet", "z"])
axes.set(xlabel="time (s)", ylabel="error (mm)")
axes.legend()
figure.savefig("rotorpy_tracker.png", dpi=130)
print("The plot is in rotorpy_tracker.png")
