"""What the imitated autopilots have in common: arming, land detection and the attitude loop."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

from compaware_flight.link.frames import flip_attitude
from compaware_flight.link.wire import Message, mavlink
from compaware_flight.simulator.airframe import Airframe
from compaware_flight.simulator.config import Takeover
from compaware_flight.simulator.loops import NO_RATES, AttitudeLoop, VelocityLoop
from compaware_flight.simulator.sensors import SimulatedAccelerometer, SimulatedEstimator, turn

_IDLE_DISARM = 10.0  # s; the default of COM_DISARM_PRFLT and of DISARM_DELAY
_LANDING_DETECTION = 1.0  # s on the floor; the default of both land detectors
_KILL_DISARM = 5.0  # s under the kill switch after which both disarm


class Firmware(ABC):
    """An autopilot from boot to power-off. Times are in s on the simulation's clock.

    Args:
        parameters: Changes to `defaults`.
        airframe: What it flies.
        estimator: Gives the state that it reports.
        accelerometer: Gives the specific force that it reports.
        now: When it boots.

    Attributes:
        mav_autopilot: The `autopilot` field of its heartbeat.
        version: The release it imitates.
        defaults: Its parameters, set as the checks want them. The type of each value is that of the parameter.
        for_mocap: The changes that make it fuse motion capture.
        streams: What it can send, by message name, with the rate in Hz at which it does so unasked.
        modes: Its modes, by name, with their `custom_mode`.
        refusal: Its result for a command that it will not carry out now.
        outbox: Messages that it sends of its own accord.
        receiver: Whether it hears the pilot's transmitter.
        refuses_landing: Whether it turns down a command to land.
        arming_delay: How long it refuses to arm after it is first asked.
        stopped_since: When the kill switch was engaged; infinite while it is not.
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
        estimator: SimulatedEstimator,
        accelerometer: SimulatedAccelerometer,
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
        self.receiver, self.refuses_landing, self.arming_delay = True, False, 0.0
        self.initial_charge = airframe.battery.charge
        self.stopped_since = self._first_asked = self._pilot_lands = math.inf
        self._attitude, self.throttle = airframe.pose[3:], 0.0
        self._setpoint: tuple[list[float], float] = self._attitude, 0.0
        self._setpoint_time = -math.inf
        self._rates = NO_RATES
        self._pilot_mode = ""
        self._armed_time = self._last_flying = now
        self._velocity_loop = VelocityLoop(airframe)
        self._attitude_loop = AttitudeLoop(airframe.frame, *self._gains())

    @classmethod
    def for_airframe(cls, airframe: Airframe) -> dict[str, float]:
        """Return the parameters that its owner would have had to change for this airframe."""
        return {}

    @property
    def motors_stopped(self) -> bool:
        """Whether the kill switch is engaged."""
        return self.stopped_since < math.inf

    def set_kill_switch(self, engaged: bool) -> None:
        """Stop the motors, or let them restart. The mode, the setpoint and being armed stay as they are."""
        self.stopped_since = min(self.stopped_since, self.now) if engaged else math.inf

    def status(self) -> int:
        """Return the MAV_STATE of its heartbeat."""
        if self.motors_stopped:
            return mavlink.MAV_STATE_FLIGHT_TERMINATION
        if self.failsafe:
            return mavlink.MAV_STATE_CRITICAL
        return mavlink.MAV_STATE_ACTIVE if self.armed else mavlink.MAV_STATE_STANDBY

    def battery_percent(self) -> int:
        """Return the charge that it reports."""
        return round(100 * self.airframe.battery.charge)

    def motor_output(self) -> int:
        """Return the motors' mean pulse width, in µs."""
        return round(1000 + 1000 * self.throttle * (self.armed and not self.motors_stopped))

    def signals(self) -> list[float]:
        """Return the motor signals for one step."""
        throttle = self.throttle if self.armed and not self.motors_stopped else 0.0
        attitude, rates = self._target(throttle)
        return self._attitude_loop.signals(self.airframe, attitude, throttle, rates)

    def supervise(self) -> None:
        """Run the slow loop: failsafes, guidance, land detection and automatic disarming."""
        self._watch()
        if not self.armed:
            return
        self.steer()
        if not self.airframe.touching or self.throttle > self._ground_throttle():
            self.landed, self.has_flown, self._last_flying = False, True, self.now
        elif self.now - self._last_flying > _LANDING_DETECTION:
            self.landed = True
        idle = self.now - self._last_flying
        if idle > (_LANDING_DETECTION + self._disarm_delay() if self.has_flown else _IDLE_DISARM):
            self.armed = False
        if self.now - self.stopped_since > _KILL_DISARM:
            self.armed, self.landed = False, True

    def steer(self) -> None:
        """Work out the attitude and throttle that the mode asks for."""
        loop, landing = self._velocity_loop, self.mode in ("LAND", "RTL")
        if self.mode == self._pilot_mode:
            landing = self.now >= self._pilot_lands
        self._rates = NO_RATES
        if target := self._follow():
            # It steers its estimate onto the setpoint, so an error of its heading turns the vehicle the other way.
            self._attitude, self.throttle = turn(target[0], -self.estimator.yaw_error), target[1]
        else:
            self._attitude, self.throttle = loop.attitude(), loop.throttle(-self._landing_speed() if landing else 0.0)
            if not self.airframe.touching:
                self.throttle = max(self.throttle, self.parameters.get("MPC_THR_MIN", 0.0))

    def set_armed(self, arm: bool, force: bool) -> int:
        """Arm or disarm on command, and return the MAV_RESULT.

        Args:
            arm: True to arm, and False to disarm.
            force: Whether the command carries the force code. It allows disarming in the air, and on ArduCopter skips
                the arming checks.
        """
        if arm == self.armed:
            return mavlink.MAV_RESULT_ACCEPTED
        self._first_asked = min(self._first_asked, self.now)
        if arm and (self.motors_stopped or self.now < self._first_asked + self.arming_delay):
            return self.refusal
        if not (self._permits_arming(force) if arm else self.landed or force):
            return self.refusal
        self.armed, self.has_flown = arm, False
        self._armed_time = self._last_flying = self.now
        return mavlink.MAV_RESULT_ACCEPTED

    def pilot_switch(self, takeover: Takeover) -> None:
        """Change mode as a pilot's switch does: to a return to launch, or to position hold, the last of `modes`."""
        self.intended_mode = self._pilot_mode = "RTL" if takeover.mode == "return" else list(self.modes)[-1]
        self._pilot_lands = self.now + takeover.duration
        self._enter(self.intended_mode)

    def _enter(self, mode: str) -> None:
        if mode != self.mode:
            self.mode = mode
            self._velocity_loop.hold_here()

    def _target(self, throttle: float) -> tuple[Sequence[float], Sequence[float]]:
        """Return the attitude and body rates that the attitude loop follows in this step."""
        return self._attitude, self._rates

    def _accept(self, attitude: list[float], throttle: float) -> None:
        self._setpoint = flip_attitude(attitude).tolist(), min(throttle, 1.0) if throttle > 0 else 0.0
        self._setpoint_time = self.now

    @abstractmethod
    def receive(self, message: Message) -> None:
        """Take in a setpoint, or any other message that only this firmware cares about."""

    @abstractmethod
    def set_mode(self, main: int, sub: int) -> list[int]:
        """Change mode on command, and return the result of each acknowledgement.

        Args:
            main: The second parameter of MAV_CMD_DO_SET_MODE.
            sub: The third.
        """

    @abstractmethod
    def allows_rate(self, name: str, rate: float) -> int:
        """Return the MAV_RESULT of a request for a stream, by MAV_CMD_SET_MESSAGE_INTERVAL.

        Args:
            name: The message's name, such as "HEARTBEAT". It is empty if the id is unknown.
            rate: The rate asked for, in Hz. Zero or less stops the stream.
        """

    @abstractmethod
    def parameter_message(self, name: str) -> Message:
        """Return the PARAM_VALUE of a parameter, encoded as this firmware does it."""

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
