"""A flight in closed form, whose disturbance is known exactly."""

import numpy as np
from scipy.spatial.transform import Rotation

from compaware_flight.state import State

TILT = Rotation.from_euler("xyz", [0.2, -0.1, 0.7])
THRUST = 10.5  # m/s²
OFFSET, AMPLITUDE, OMEGA = np.array([0.3, -0.2, -1.0]), np.array([0.5, 0.4, 0.2]), np.array([7.0, 5.0, 3.0])


def impulse(t):
    """The integral of the disturbance OFFSET + AMPLITUDE · cos(OMEGA t), in m/s."""
    return OFFSET * t + AMPLITUDE * np.sin(OMEGA * t) / OMEGA


def samples(seconds, mass=1.0, rate=50, start=0.0, noise=0.0):
    """Yield states and thrusts at a fixed attitude and thrust."""
    rng, push = np.random.default_rng(0), TILT.apply([0, 0, THRUST]) - [0, 0, 9.81]
    for t in start + np.arange(round(seconds * rate) + 1) / rate:
        velocity = push * t + impulse(t) + noise * rng.standard_normal(3)
        yield State(t, np.sin([t, 2 * t, 0]), velocity, np.roll(TILT.as_quat(), 1)), THRUST * mass
