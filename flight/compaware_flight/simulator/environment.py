"""The wind and the battery."""

import math
import random

from compaware_flight.simulator.config import BatteryConfig, Vector, WindConfig

_CELLS = 4
_FULL, _EMPTY = 4.2, 3.5  # V of a LiPo cell at rest


class OrnsteinUhlenbeck:
    """Three independent Ornstein-Uhlenbeck processes.

    Args:
        spread: Their standard deviation.
        memory: Their correlation time, in s.
        noise: The source of randomness.
    """

    def __init__(self, spread: float, memory: float, noise: random.Random) -> None:
        self._spread, self._memory, self._noise = spread, memory, noise
        self._values = [noise.gauss(0, spread) for _ in range(3)]

    def step(self, interval: float) -> list[float]:
        """Advance the three processes exactly by an interval in s, and return their new values."""
        kept = math.exp(-interval / self._memory)
        spread = self._spread * math.sqrt(1 - kept**2)
        self._values = [kept * value + self._noise.gauss(0, spread) for value in self._values]
        return self._values


class Wind:
    """A steady flow, gusts, and a Taylor-Green grid of eddies that is the same for every seed."""

    def __init__(self, config: WindConfig, noise: random.Random) -> None:
        self._config = config
        self._gusts = OrnsteinUhlenbeck(config.gust, config.gust_time, noise)

    def blow(self, x: float, y: float, interval: float) -> Vector:
        """Advance the gusts, and return the air's `3` velocity above a point, world frame, in m/s.

        Args:
            x: How far north of the origin the point is, in m.
            y: How far west, in m.
            interval: The time since the last call, in s.
        """
        config, gust = self._config, self._gusts.step(interval)
        along, across = (2 * math.pi / config.wavelength * distance for distance in (x, y))
        return (
            config.velocity[0] + gust[0] + config.field * math.sin(along) * math.cos(across),
            config.velocity[1] + gust[1] - config.field * math.cos(along) * math.sin(across),
            config.velocity[2] + gust[2] / 2,
        )


class BatteryPack:
    """A pack whose voltage falls with its charge and with the power drawn.

    Attributes:
        charge: From 0 to 1.
        voltage: In V.
        thrust_scale: Thrust now over thrust on a full pack at hover load.
    """

    def __init__(self, config: BatteryConfig) -> None:
        self._config = config
        self.charge = config.charge
        self.drain(0.0, 0.0)

    def drain(self, lift: float, interval: float) -> None:
        """Draw power for a while, and update `charge`, `voltage` and `thrust_scale`.

        Args:
            lift: The rotors' thrust over the airframe's weight. Power goes with its 3/2 power, as in momentum theory.
            interval: For how long, in s.
        """
        power = lift**1.5
        self.charge = max(self.charge - power * interval / self._config.endurance, 0.0)
        cell = _EMPTY + (_FULL - _EMPTY) * self.charge - self._config.sag * power
        self.voltage = _CELLS * max(cell, 0.0)
        self.thrust_scale = (cell / (_FULL - self._config.sag)) ** 2 if self.charge else 0.0
