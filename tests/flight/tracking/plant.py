"""A point mass with a lagging thrust vector: the plant that the tracker's tests fly, written apart from the product."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from compaware_flight import geometry
from compaware_flight.config import FlightConfig
from compaware_flight.files import override
from compaware_flight.state import State

PERIOD, SUBSTEPS, HOVER = 0.02, 4, 0.5
UP = np.array([0.0, 0.0, 9.81])


def configured(law, **keys):
    learner = {"adapt": False} | keys.pop("learner", {})
    return override(FlightConfig(), {"controller": {"law": law, **keys}, "learner": learner})


def still(time):
    return np.zeros((4, 3))


def eight(time):
    """A figure-eight that starts at the origin, at up to 2.1 m/s."""
    size, frequency = np.array([1.5, 0.7, 0.15]), np.array([1.0, 2.0, 3.0])
    return np.array([size * frequency**n * np.sin(frequency * time + n * math.pi / 2) for n in range(4)])


def gentle(time):
    """The same at 0.7 of its speed, which is well within a tilt of 30°."""
    return eight(0.7 * time) * 0.7 ** np.arange(4)[:, None]


@dataclass
class Plant:
    attitude_lag: float = 0.1
    thrust_lag: float = 0.03
    delay_ticks: int = 1
    thrust_gain: float = 1.0
    push: object = lambda time, position, velocity: 0.0
    position_error: object = lambda time: 0.0
    velocity_bias: object = 0.0
    accelerometer_bias: object = 0.0
    accelerometer: bool = True
    noise: float = 0.0

    def fly(self, tracker, seconds, each_tick=None):
        """Return the `ticks × 3` true position errors. The commands arrive `delay_ticks` late."""
        random, step = np.random.default_rng(0), PERIOD / SUBSTEPS
        position, velocity = np.array(tracker.trajectory(0.0), dtype=float)[:2]
        axis, thrust, felt, errors = UP / 9.81, 9.81, UP, []
        waiting = deque([(axis, HOVER, 0.0)] * self.delay_ticks)
        for tick in range(round(seconds / PERIOD)):
            time, attitude = tick * PERIOD, geometry.from_thrust_direction(axis, 0.0)
            reading = felt @ geometry.rotation_matrix(attitude) + self.accelerometer_bias
            noise = self.noise * random.normal(size=(3, 3)) * [[0.001], [0.005], [0.1]]
            measured = (
                position + self.position_error(time) + noise[0],
                velocity + self.velocity_bias + noise[1],
                attitude,
            )
            setpoint = tracker.step(State(time, *measured, reading + noise[2] if self.accelerometer else None))
            errors.append(position - tracker.trajectory(time)[0])
            if each_tick:
                each_tick(time)
            rotation, rates = geometry.rotation_matrix(setpoint.attitude), setpoint.body_rates
            turning = 0.0 if rates is None else np.cross(rotation @ rates, rotation[:, 2])
            waiting.append((rotation[:, 2], setpoint.throttle, turning))
            wanted, throttle, turning = waiting.popleft()
            for _ in range(SUBSTEPS):
                axis = axis - math.expm1(-step / self.attitude_lag) * (wanted + self.attitude_lag * turning - axis)
                axis = axis / math.sqrt(axis @ axis)
                thrust -= math.expm1(-step / self.thrust_lag) * (self.thrust_gain * 9.81 * throttle / HOVER - thrust)
                felt = thrust * axis + self.push(time, position, velocity)
                position = position + step * velocity + step**2 / 2 * (felt - UP)
                velocity = velocity + step * (felt - UP)
        return np.array(errors)


def rms(errors):
    return math.sqrt(np.mean(np.sum(errors**2, axis=1)))
