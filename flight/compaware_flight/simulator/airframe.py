"""The physical vehicle. Its state is kept in plain floats, because it is read 250 times a second."""

import math
import random
from collections.abc import Sequence

import mujoco

from compaware_flight.simulator.config import SimulatorConfig
from compaware_flight.simulator.environment import BatteryPack, Wind
from compaware_flight.simulator.model import STEP, Frame, build_model
from compaware_flight.state import GRAVITY


class Airframe:
    """A frame with its rotors, payload and battery, in the wind.

    Args:
        config: What to simulate.
        nominal_mass: In kg; the frame's unless the config gives one.
        noise: Draws the gusts.

    Attributes:
        pose: Position and quaternion.
        twist: World velocity and body rates.
        acceleration: Over the last step, world frame, in m/s².
        lift: The rotors' thrust over the weight without the payload.
        touching: Whether it is on the floor.
        impact_speed: The fastest descent at which it has met the floor, in m/s.
    """

    def __init__(self, config: SimulatorConfig, nominal_mass: float, noise: random.Random) -> None:
        self._config = config.vehicle
        self.frame = Frame.of(config.vehicle, nominal_mass)
        self.battery = BatteryPack(config.battery)
        self._wind = Wind(config.wind, noise)
        self.pose, self.twist = [0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0], [0.0] * 6
        self.acceleration, self.lift = [0.0, 0.0, 0.0], 0.0
        self.touching, self.impact_speed = True, 0.0
        self._load(build_model(self.frame, config.vehicle.motor_lag, config.payload))

    @property
    def hover_throttle(self) -> float:
        """The throttle that would hold it up now."""
        curve, full = self._config.thrust_curvature, 4 * self.frame.rotor_thrust * self.battery.thrust_scale
        share = min(self._weight / full, 1.0) if full else 1.0
        return 2 * share / (1 - curve + math.sqrt((1 - curve) ** 2 + 4 * curve * share))

    def drop_payload(self) -> None:
        """Go on without the bottle."""
        thrusts = self._data.act.copy()
        self._load(build_model(self.frame, self._config.motor_lag, None))
        self._data.act[:] = thrusts

    def step(self, signals: Sequence[float]) -> None:
        """Advance the physics by one `STEP`.

        Args:
            signals: Four motor signals from 0 to 1, in the order of `ROTORS`. The thrust curve and the battery turn
                each into a rotor's commanded thrust.
        """
        curve, full = self._config.thrust_curvature, self.frame.rotor_thrust * self.battery.thrust_scale
        self._controls[:] = [full * signal * (1 - curve + curve * signal) for signal in signals]
        mujoco.mj_step(self._model, self._data)
        was_touching, self.touching = self.touching, self._data.ncon > 0
        if self.touching and not was_touching:
            self.impact_speed = max(self.impact_speed, -self.twist[2])
        before, self.pose, self.twist = self.twist, self._pose.tolist(), self._twist.tolist()
        self.acceleration = [(self.twist[axis] - before[axis]) / STEP for axis in range(3)]

    def update_surroundings(self, steps: int) -> None:
        """Drain the battery, advance the wind, and set the drag that acts until the next call. All change slowly."""
        self.lift = lift = sum(self._data.act.tolist()) / (self.frame.mass * GRAVITY)
        self.battery.drain(lift, steps * STEP)
        north, west, _, w, x, y, z = self.pose
        air = [wind - own for wind, own in zip(self._wind.blow(north, west, steps * STEP), self.twist, strict=False)]
        up = 2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)
        through = air[0] * up[0] + air[1] * up[1] + air[2] * up[2]
        rotors, body = self._config.rotor_drag * math.sqrt(lift), self._config.body_drag * math.hypot(*air)
        self._data.qfrc_applied[:3] = [
            self.frame.mass * (rotors * (flow - through * axis) + body * flow)
            for flow, axis in zip(air, up, strict=True)
        ]

    def _load(self, model: mujoco.MjModel) -> None:
        self._model, self._data = model, mujoco.MjData(model)
        self._controls, self._pose, self._twist = self._data.ctrl, self._data.qpos[:7], self._data.qvel[:6]
        self._pose[:], self._twist[:] = self.pose, self.twist
        self._weight = float(model.body_mass.sum()) * GRAVITY
