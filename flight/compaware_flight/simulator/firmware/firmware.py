"""What the imitated autopilots have in common: arming, land detection and the attitude loop."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

from compaware_flight.link.frames import flip_attitude
from compaware_flight.link.wire import Message, mavlink
from compaware_flight.simulator.airframe import Airframe
from compaware_flight.simulator.loops import NO_RATES, AttitudeLoop, VelocityLoop
from compaware_flight.simulator.sensors import Accelerometer, Estimator

_IDLE_DISARM = 10.0
_LANDING_DETECTION = 1.0


class Firmware(ABC):
    """An autopilot from boot to power-off. Times are in s on the simulation's clock.

    Attributes:
        mav_autopilot: The `autopilot` field of its heartbeat.
        version: The release it imitates.
        defaults: Its parameters, set as the checks want them. The type of each value is that of the parameter.
        for_mocap: The changes that make it fuse motion capture.
        streams: What it can send, by message name, with the rate in Hz at which it does so unasked.
        modes: Its modes, by name, with their `custom_mode`.
        refusal: Its result for a command that it will not carry out now.
        outbox: Messages that it sends of its own accord.
    """

    mav_autopilot: ClassVar[int]
    version: ClassVar[tuple[int, int, int]]
    defaults: ClassVar[dict[str, float]]
    for_mocap: ClassVar[dict[str, float]]
    streams: ClassVar[dict[str, float]]
    modes: ClassVar[dict[str, int]]
    refusal: ClassVar[int]

    def __init__(
        self,
        parameters: Mapping[str, float],
        airframe: Airframe,
        estimator: Estimator,
        accelerometer: Accelerometer,
        now: float,
    ) -> None:
        self.parameters = {**self.defaults, **parameters}
        self.airframe = airframe
        self.estimator = estimator
        self.accelerometer = accelerometer
        self.booted = self.now = now
        self.mode = self.intended_mode = next(iter(self.modes))
        self.armed, self.landed, self.failsafe, self.has_flown = False, True, False, False
        self.outbox: list[Message] = []
        self._attitude, self._throttle = airframe.pose[3:], 0.0
        self._setpoint: tuple[list[float], float] = self._attitude, 0.0
        self._setpoint_time = -math.inf
        self._rates = NO_RATES
        self._armed_time = self._last_flying = now
        self._velocity_loop = VelocityLoop(airframe)
        self._attitude_loop = AttitudeLoop(airframe.frame, *self._gains())

    def signals(self) -> list[float]:
        """Return the motor signals for one step."""
        throttle = self._throttle if self.armed else 0.0
        return self._attitude_loop.signals(self.airframe, self._attitude, throttle, self._rates)

    def supervise(self) -> None:
        """Run the slow loop: failsafes, guidance, land detection and automatic disarming."""
        self._watch()
        if not self.armed:
            return
        self.steer()
        if not self.airframe.touching or self._throttle > self._ground_throttle():
            self.landed, self.has_flown, self._last_flying = False, True, self.now
        elif self.now - self._last_flying > _LANDING_DETECTION:
            self.landed = True
        idle = self.now - self._last_flying
        if idle > (_LANDING_DETECTION + self._disarm_delay() if self.has_flown else _IDLE_DISARM):
            self.armed = False

    def steer(self) -> None:
        """Work out the attitude and throttle that the mode asks for."""
        loop, landing = self._velocity_loop, self.mode in ("LAND", "RTL")
        self._rates = NO_RATES
        target = self._follow() or (loop.attitude(), loop.throttle(-self._landing_speed() if landing else 0.0))
        self._attitude, self._throttle = target

    def set_armed(self, arm: bool, force: bool) -> int:
        """Arm or disarm on command, and return the result."""
        if arm == self.armed:
            return mavlink.MAV_RESULT_ACCEPTED
        if not (self._permits_arming(force) if arm else self.landed or force):
            return self.refusal
        self.armed, self.has_flown = arm, False
        self._armed_time = self._last_flying = self.now
        return mavlink.MAV_RESULT_ACCEPTED

    def pilot_switch(self) -> None:
        """The pilot selects the position hold, which is the last of `modes`."""
        self.intended_mode = list(self.modes)[-1]
        self._enter(self.intended_mode)

    def _enter(self, mode: str) -> None:
        if mode != self.mode:
            self.mode = mode
            self._velocity_loop.hold_here()

    def _accept(self, attitude: list[float], throttle: float) -> None:
        self._setpoint = flip_attitude(attitude).tolist(), min(throttle, 1.0) if throttle > 0 else 0.0
        self._setpoint_time = self.now

    @abstractmethod
    def receive(self, message: Message) -> None:
        """Take in a setpoint, or any other message that only this firmware cares about."""

    @abstractmethod
    def set_mode(self, main: int, sub: int) -> list[int]:
        """Change mode on command, and return the result of each acknowledgement."""

    @abstractmethod
    def allows_rate(self, name: str, rate: float) -> int:
        """Return the result of a request for a stream."""

    @abstractmethod
    def parameter_message(self, name: str) -> Message:
        """Return the PARAM_VALUE of a parameter."""

    @abstractmethod
    def arming_problem(self) -> str | None:
        """Return why it would refuse to arm."""

    @abstractmethod
    def position_valid(self) -> bool:
        """Return whether it trusts its position."""

    @abstractmethod
    def reports_position(self) -> bool:
        """Return whether it sends LOCAL_POSITION_NED."""

    @abstractmethod
    def _permits_arming(self, force: bool) -> bool: ...

    @abstractmethod
    def _watch(self) -> None:
        """Start and end failsafes."""

    @abstractmethod
    def _follow(self) -> tuple[list[float], float] | None:
        """Return the attitude and throttle in the external mode, and None in any other."""

    @abstractmethod
    def _gains(self) -> tuple[float, float]:
        """Return the attitude and rate gains that give its measured step response."""

    @abstractmethod
    def _ground_throttle(self) -> float:
        """Return the throttle above which it never believes it has landed."""

    @abstractmethod
    def _landing_speed(self) -> float: ...

    @abstractmethod
    def _disarm_delay(self) -> float:
        """Return how long it stays armed after a landing."""
