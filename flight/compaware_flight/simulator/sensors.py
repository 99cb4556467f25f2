"""The simulated estimator and the cameras that can feed it."""

import math
import random
from collections import deque
from collections.abc import Sequence

from compaware_flight.geometry import ZERO, from_euler, hamilton_product, multiply, to_body
from compaware_flight.mocap.pose import pack_frame
from compaware_flight.simulator.airframe import Airframe
from compaware_flight.simulator.config import EstimatorJump, SensorConfig
from compaware_flight.simulator.environment import OrnsteinUhlenbeck
from compaware_flight.simulator.faults import Schedule
from compaware_flight.simulator.model import STEP
from compaware_flight.state import GRAVITY

_START_GAP, _STOP_GAP = 0.2, 0.4  # s between poses under which fusion starts, and over which it stops
_FUSION_GAIN = 0.3  # share of a pose's disagreement taken over
_BIAS = 0.05  # m/s² of accelerometer error, which only shows without poses
_VELOCITY_MEMORY, _POSITION_MEMORY = 2.0, 10.0  # s for which their slow errors last
_ACCELEROMETER_NOISE = 0.02  # m/s², with the rotors at rest
_CAMERA_NOISE = 0.0005  # m, and rad


class SimulatedEstimator:
    """The true state, late and noisy. On motion capture it follows the poses it is sent, and drifts without them.

    Args:
        config: Noise and latency.
        airframe: The truth.
        noise: The source of randomness.
        mocap: Whether it depends on poses.

    Attributes:
        fused: When it last fused a pose, in s.
        failed: Whether it calls its position invalid.
        resets: How many jumps it has announced.
        yaw_error: Its heading less the true one, in rad.
    """

    def __init__(self, config: SensorConfig, airframe: Airframe, noise: random.Random, mocap: bool) -> None:
        self._config = config
        self._airframe = airframe
        self._noise = noise
        self._mocap = mocap
        self._lag = round(config.latency / STEP)
        self._history = deque([(airframe.pose, airframe.twist)] * (self._lag + 75), maxlen=self._lag + 75)
        self._bias = [noise.gauss(0, _BIAS) for _ in range(3)]
        self._error = [0.0, 0.0, 0.0]
        self._velocity_error: Sequence[float] = (0.0, 0.0, 0.0)
        self.failed, self.resets, self.yaw_error = False, 0, 0.0
        self._drifts = [
            OrnsteinUhlenbeck(spread, memory, noise) if spread else None
            for spread, memory in ((config.velocity_drift, _VELOCITY_MEMORY), (config.position_drift, _POSITION_MEMORY))
        ]
        self._reported = 0.0
        self._last_pose = self.fused = -math.inf

    def record(self) -> None:
        """Remember the true state at this step."""
        self._history.append((self._airframe.pose, self._airframe.twist))

    def jump(self, jump: EstimatorJump) -> None:
        """Step the estimate, as a reset of an EKF does. Poses pull the position back; otherwise the errors stay.

        Args:
            jump: Its position, in m, is added to the present error. Its velocity, in m/s, and its yaw, in degrees,
                replace theirs. If it is `announced`, `resets` counts it.
        """
        self._error = [error + step for error, step in zip(self._error, jump.position, strict=True)]
        self._velocity_error, self.yaw_error = jump.velocity, math.radians(jump.yaw)
        self.resets += jump.announced

    def unaided(self, now: float) -> float:
        """Return how long it has been dead reckoning, in s.

        Returns:
            Zero while poses come, or if it needs none. Infinity if it needs them and has never fused one.
        """
        return max(now - self.fused - _STOP_GAP, 0.0) if self._mocap else 0.0

    def fuse(self, position: Sequence[float], now: float) -> None:
        """Move the estimate towards a motion capture pose.

        The pose's delay is taken as known: it is compared with the nearest point of the recent true path.

        Args:
            position: `3`, world frame with z up, in m.
            now: When it arrived, in s. After an outage, fusion starts again only with two poses under 0.2 s apart.
        """
        gap, self._last_pose = now - self._last_pose, now
        if self._mocap and (gap < _START_GAP or not self.unaided(now)):
            truth = min((pose[:3] for pose, _ in list(self._history)[::-2]), key=lambda p: math.dist(p, position))
            self._error = [e + _FUSION_GAIN * (p - t - e) for e, p, t in zip(self._error, position, truth, strict=True)]
            self.fused = now

    def motion(self, now: float) -> tuple[list[float], list[float]]:
        """Return the estimated `3` position in m and `3` velocity in m/s, world frame, with new noise at each call."""
        pose, twist = self._history[-1 - self._lag]
        gauss, config, drift = self._noise.gauss, self._config, min(self.unaided(now), 20.0)
        speed_error, place_error = (each.step(now - self._reported) if each else ZERO for each in self._drifts)
        self._reported = now
        position = [pose[i] + self._error[i] + place_error[i] + self._bias[i] * drift**2 / 2 for i in range(3)]
        velocity = [twist[i] + self._velocity_error[i] + speed_error[i] + self._bias[i] * drift for i in range(3)]
        return (
            [gauss(value, config.position_noise) for value in position],
            [gauss(value, config.velocity_noise) for value in velocity],
        )

    def rotation(self) -> tuple[list[float], list[float]]:
        """Return the estimated attitude and body rates."""
        pose, twist = self._history[-1 - self._lag]
        attitude = turn(pose[3:], self.yaw_error)
        return _disturb(attitude, self._config.attitude_noise, self._noise), twist[3:]


class SimulatedAccelerometer:
    """The true specific force, late, with a constant bias and the rotors' vibration.

    The rotors turn far faster than the stream is sampled, so their vibration is aliased into white noise.

    Attributes:
        streamed: Whether the autopilot can send it.
    """

    def __init__(self, config: SensorConfig, airframe: Airframe, noise: random.Random) -> None:
        self.streamed = config.accelerometer
        self._vibration, self._airframe, self._noise = config.vibration, airframe, noise
        self._bias = [noise.gauss(0, config.accelerometer_bias) for _ in range(3)]
        length = round(config.accelerometer_delay / STEP) + 1
        self._history = deque([(airframe.pose, airframe.acceleration)], maxlen=length)

    def record(self) -> None:
        """Remember the true motion at this step."""
        self._history.append((self._airframe.pose, self._airframe.acceleration))

    def read(self) -> list[float]:
        """Return a reading, body frame, in m/s²."""
        pose, (x, y, z) = self._history[0]
        force = to_body(pose[3:], (x, y, z + GRAVITY))
        spread = math.hypot(_ACCELEROMETER_NOISE, self._vibration * self._airframe.lift)
        return [self._noise.gauss(value + bias, spread) for value, bias in zip(force, self._bias, strict=True)]


class Cameras:
    """A motion capture system, with its faults."""

    def __init__(self, airframe: Airframe, schedule: Schedule, noise: random.Random) -> None:
        self._airframe = airframe
        self._schedule = schedule
        self._noise = noise
        self._pose = airframe.pose

    def frame(self, now: float) -> bytes:
        """Return the datagram of a frame, in the layout of `mocap.pose.FRAME`, with noise and any fault under way."""
        faults, pose = self._schedule.faults, self._airframe.pose
        if self._schedule.lasts(faults.mocap_dropout, now):
            return pack_frame(now, "the body is occluded")
        if not self._schedule.lasts(faults.mocap_freeze, now):
            position = [self._noise.gauss(value, _CAMERA_NOISE) for value in pose[:3]]
            position[0] += self._schedule.lasts(faults.mocap_jump, now)
            self._pose = position + _disturb(pose[3:], _CAMERA_NOISE, self._noise)
        return pack_frame(now, self._pose)


def turn(attitude: list[float], yaw: float) -> list[float]:
    """Return an attitude turned about the world's vertical.

    Args:
        attitude: `4`, a quaternion w, x, y, z.
        yaw: The angle in rad, anticlockwise when seen from above.
    """
    return multiply(from_euler(0.0, 0.0, yaw), attitude).tolist() if yaw else attitude


def _disturb(attitude: Sequence[float], angle: float, noise: random.Random) -> list[float]:
    x, y, z = noise.gauss(0, angle / 2), noise.gauss(0, angle / 2), noise.gauss(0, angle / 2)
    return list(hamilton_product(attitude, (math.sqrt(1 - x * x - y * y - z * z), x, y, z)))
