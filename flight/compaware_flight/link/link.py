"""The link that the flight loop holds."""

import math
from collections.abc import Callable, Iterable
from contextlib import ExitStack

from compaware_flight.clock import Clock
from compaware_flight.errors import FlightError
from compaware_flight.link import setpoints
from compaware_flight.link.authority import Authority, Presence
from compaware_flight.link.autopilots import detect
from compaware_flight.link.commands import RETRY, SIGNING, Command, Commander, Request
from compaware_flight.link.config import LinkConfig
from compaware_flight.link.jumps import ContinuousFrame, JumpDetector
from compaware_flight.link.monitor import Monitor
from compaware_flight.link.port import Port
from compaware_flight.link.streams import Streams
from compaware_flight.link.telemetry import Telemetry
from compaware_flight.link.timesync import TimeSync
from compaware_flight.link.vision import Forwarder
from compaware_flight.link.wire import Message, mavlink
from compaware_flight.mocap import Feed
from compaware_flight.runtime.transport import open_transport
from compaware_flight.state import Setpoint, State

_MARGIN = 0.8  # share of the autopilot's timeout at which we stop, so that we stop before it does
_LONGEST_SLEEP = 0.02  # s, so that poses can be forwarded at their highest rate of 50 Hz
_QUIET_ROUNDS = 12  # of requests without any reply, after which a parameter is taken not to exist
_BATCH = 8  # parameter requests at once; ArduCopter queues 20


class Link:
    """A connection to one PX4 or ArduCopter multirotor. Use it from one thread, and open it with `connect`.

    `poll`, `send` and `request` never block. All retrying and forwarding happens inside `poll` and `wait_until`.

    From the first setpoint on, states and setpoints are in a frame without the estimator's jumps: see
    `Telemetry.shift`. Once someone has stopped the motors, the link itself holds the throttle at zero.

    Args:
        port: Has found the vehicle.
        heartbeat: The vehicle's, which names its firmware.
        clock: The flight's clock.
        config: Ids, rates and timeouts.
        mocap: Poses to forward to the autopilot, if any.

    Examples:
        >>> from compaware_flight.simulator import simulate
        >>> with simulate() as simulation, Link.connect(simulation.address, simulation.clock) as link:
        ...     link.autopilot.name, link.poll().armed
        ('PX4', False)

    Attributes:
        autopilot: The firmware's profile.
        loss_timeout: An interruption longer than this, in s, ends our control for good.
    """

    def __init__(self, port: Port, heartbeat: Message, clock: Clock, config: LinkConfig, mocap: Feed | None) -> None:
        self.autopilot = detect(heartbeat)
        self.port, self.clock, self.config, self.mocap = port, clock, config, mocap
        self.sync = TimeSync(clock)
        self.monitor = Monitor(self.autopilot, self.sync, config)
        self.monitor.receive(heartbeat, clock.now())
        self._fastest_rate, self.loss_timeout = 0.0, _MARGIN
        self._authority = Authority()
        self._commander = Commander(self.autopilot, self.monitor, self._authority, port.command, config.command_timeout)
        self._presence = Presence(self.autopilot, self.monitor, self._authority, relays_poses=mocap is not None)
        self._streams = Streams(self.autopilot, config, port.command)
        self._forwarder = Forwarder(mocap, port, self.sync) if mocap else None
        self._detector, self._frame = JumpDetector(), ContinuousFrame()
        self._estimate: State | None = None
        self._state: State | None = None
        self._last_setpoint: float | None = None

    @classmethod
    def connect(
        cls,
        address: str,
        clock: Clock,
        config: LinkConfig | None = None,
        *,
        mocap: Feed | None = None,
        tlog: Callable[[bytes], None] | None = None,
    ) -> "Link":
        """Find the vehicle, request its telemetry and synchronise the clocks. No parameter is changed.

        Args:
            address: See `open_transport`.
            clock: The flight's clock.
            config: Ids, rates and timeouts.
            mocap: Poses to forward to the autopilot.
            tlog: Takes a .tlog record of every message. It must neither block nor raise.

        Returns:
            The link, which closes at the end of a `with` block.

        Raises:
            InputError: The address is malformed.
            FlightError: No heartbeat came, or the vehicle is unsupported or does not answer.
        """
        config = config or LinkConfig()
        try:
            transport = open_transport(address, config.heartbeat_timeout)
        except OSError as error:
            raise FlightError(f"no heartbeat came from {address}, which could not be opened: {error}") from error
        with ExitStack() as on_failure:
            on_failure.callback(transport.close)
            port = Port(transport, clock, config, tlog)
            link = cls(port, port.find_vehicle(address), clock, config, mocap)
            link._introduce()
            on_failure.pop_all()
        return link

    def __enter__(self) -> "Link":
        return self

    def __exit__(self, *_: object) -> None:
        self.port.transport.close()

    @property
    def version(self) -> str:
        """The firmware's version."""
        return self.monitor.version or "unknown"

    @property
    def texts(self) -> list[str]:
        """The autopilot's status texts so far."""
        return self.monitor.texts

    @property
    def takes_body_rates(self) -> bool:
        """Whether `Setpoint.body_rates` reach the vehicle. Otherwise they are left out."""
        return self._fastest_rate > 0

    @property
    def fastest_rate(self) -> float:
        """The size to which body rates are cut, in rad/s, so that they cannot turn an abandoned vehicle over."""
        return self._fastest_rate

    @property
    def misdirects_poses(self) -> bool:
        """Whether another vehicle may get our poses, and fuse them as its own."""
        return self.mocap is not None and bool(self.port.neighbours) and not self.config.filtered_route

    def poll(self) -> Telemetry:
        """Read everything that has arrived, send what is due, and return the newest reports.

        Returns:
            The reports, whose `state` is None until both a position and an attitude have come.
        """
        now, monitor, mocap, estimate = self._pump(), self.monitor, self.mocap, self._estimate
        return Telemetry(
            time=now,
            state=self._state,
            state_age=monitor.state_age(now),
            mocap_age=mocap.age(now) if mocap else None,
            mocap_stale=mocap is not None and mocap.is_stale(now),
            armed=monitor.armed,
            in_air=not monitor.on_ground(now),
            mode=monitor.mode,
            mode_name=monitor.mode_name,
            failsafe=monitor.failsafe,
            battery=monitor.battery.charge,
            estimator_ok=monitor.estimator_ok(now),
            can_arm=monitor.can_arm,
            released=self._authority.released,
            motors_stopped=self._authority.motors_stopped or (monitor.motors.stopped and not self._authority.released),
            receiver=monitor.receiver,
            shift=self._frame.shift,
            mocap_error=math.dist(estimate.position, mocap.pose.position) if estimate and mocap and mocap.pose else 0.0,
            silence=now - monitor.heard,
        )

    def send(self, setpoint: Setpoint) -> None:
        """Send an attitude, a throttle and, if `takes_body_rates`, any body rates, unless control has been given up.

        Args:
            setpoint: In the frame of the states. The quaternion is normalised, and the throttle held to 0 to 1.

        Raises:
            ValueError: The setpoint is not finite, which would stop the motors. Nothing is sent.
        """
        setpoints.require_finite(setpoint)
        now = self.clock.now()
        self._update_authority(now)
        if self._authority.released is None:
            self._send(self._frame.to_autopilot(setpoint), now)

    def request(self, command: Command, cancelled: Callable[[], bool] = lambda: False) -> Request:
        """Start a command. Keep polling, and sending setpoints, while it is pending.

        Args:
            command: What to ask for.
            cancelled: Called before each attempt. Once it returns True, no more are made and the request fails.

        Returns:
            The request, whose `progress` follows the vehicle's reports.
        """
        request = self._commander.request(command, cancelled)
        self._commander.update(self.clock.now())
        return request

    def withdraw(self) -> None:
        """Stop the setpoints for good, so that the autopilot's own failsafe takes the vehicle."""
        self._authority.withdraw()

    def try_to_leave(self) -> bool:
        """Wind down, and return whether the link can now be closed. Go on polling until it can.

        It cannot while an armed vehicle flies on our poses, or while the end of our heartbeats would change its mode.

        Returns:
            True once closing the link would change nothing for the vehicle.
        """
        self._presence.leaving = True
        return not self._presence.is_needed(self.clock.now())

    def stay_while_needed(self) -> None:
        """Serve the link until `try_to_leave` allows closing it, or the autopilot has fallen silent."""
        while not self.try_to_leave() and self.poll().silence < self.config.heartbeat_timeout:
            self.wait_until(self.clock.now() + _LONGEST_SLEEP)

    def wait_until(self, deadline: float, done: Callable[[], bool] = lambda: False) -> None:
        """Sleep, serving the link meanwhile however slow the caller's loop is.

        Args:
            deadline: When to return, in s on the link's clock.
            done: Ends the sleep early by returning True.
        """
        period = min(1 / self.config.rate, _LONGEST_SLEEP)
        while deadline - self.clock.now() > 1.5 * period:
            self.clock.sleep_until(self.clock.now() + period)
            self._pump()
            if done():
                return
        self.clock.sleep_until(deadline)

    def read_parameters(self, names: Iterable[str]) -> dict[str, float]:
        """Wait for parameters and return them by name. An unknown name gets no reply, and is left out.

        Args:
            names: As the firmware spells them.

        Returns:
            The values that came. Waiting for an unknown name takes 3 s.
        """
        names, known = list(names), self.monitor.parameters
        attempts = dict.fromkeys(names, 0)
        while batch := [name for name in attempts if name not in known and attempts[name] < _QUIET_ROUNDS][:_BATCH]:
            for name in batch:
                attempts[name] += 1
                self.port.send(mavlink.MAVLink_param_request_read_message(*self.port.target, name.encode(), -1))
            self.wait_until(self.clock.now() + RETRY, lambda: all(name in known for name in batch))
        return {name: known[name] for name in names if name in known}

    def drop_accelerometer(self) -> None:
        """Stop the accelerometer's stream. From now on `State.specific_force` is None."""
        self.monitor.accelerometer.enabled = False
        self._streams.stop(self.autopilot.accelerometer_stream)
        self.wait_until(self.clock.now() + self.config.heartbeat_timeout, lambda: self._streams.settled)

    def _introduce(self) -> None:
        timeout, autopilot, monitor = self.config.heartbeat_timeout, self.autopilot, self.monitor
        self.wait_until(self.clock.now() + timeout, lambda: self.sync.answered > -math.inf)
        if self.sync.answered == -math.inf:
            unknown = "check the wire or route from this computer to it, and that MAVLink signing is off"
            cause = SIGNING if monitor.signs else unknown
            raise FlightError(f"{autopilot.name} is heard but gave no answer within {timeout:g} s: {cause}")
        self.wait_until(self.clock.now() + timeout, lambda: self._streams.settled)
        for _ in range(_QUIET_ROUNDS):
            if monitor.version is None:
                self.port.command(mavlink.MAV_CMD_REQUEST_MESSAGE, mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION)
                self.wait_until(self.clock.now() + RETRY, lambda: monitor.version is not None)
        values = self.read_parameters([autopilot.timeout_parameter, *autopilot.link_parameters])
        monitor.motors.channels, monitor.motors.stopped_output = autopilot.motor_outputs(values)
        monitor.battery.known_cells = self.config.battery_cells or autopilot.battery_cells(values)
        setpoint_timeout = max(values.get(autopilot.timeout_parameter, 1.0), 0.1)
        if autopilot.takes_body_rates(self.version):
            self._fastest_rate = setpoints.MOST_COASTING / setpoint_timeout
        # Where the timeout only levels the vehicle, a short one is no reason to end the flight on a hiccup.
        self.loss_timeout = _MARGIN * max(setpoint_timeout, 0.0 if autopilot.timeout_is_failsafe else 1.0)
        self.sync.period = min(self.sync.period, self.loss_timeout / 8)

    def _send(self, setpoint: Setpoint, now: float) -> None:
        self._last_setpoint = now
        self.monitor.motors.drive(setpoint.throttle, now)
        self.port.send(setpoints.encode(setpoint, self.autopilot, self.port.target, now, self._fastest_rate))

    def _pump(self) -> float:
        now, reboots = self.clock.now(), self.monitor.reboots
        self._update_authority(now)  # before reading too, so that a fresh answer cannot hide an interruption
        for message in self.port.receive():
            self._dispatch(message, now)
        self._follow_estimate()
        if self._authority.must_idle() and self._estimate and self.monitor.mode_is_fresh(now):
            # Its own attitude, so that motors which restart do not try to right a vehicle that lies on its side.
            self._send(Setpoint(self._estimate.attitude, 0.0), now)
        if self.monitor.reboots > reboots:
            self._streams.restart()
        if self._presence.heartbeat_is_due(now):
            self.port.send_heartbeat()
        if question := self.sync.question():
            self.port.send(question)
        self._streams.update(now, flying=self._last_setpoint is not None)
        self._commander.update(now)
        self._forward_mocap(now)
        return now

    def _dispatch(self, message: Message, now: float) -> None:
        kind = message.get_msgId()
        if kind == mavlink.MAVLINK_MSG_ID_TIMESYNC and (answer := self.sync.receive(message)):
            self.port.send(answer)
        elif kind == mavlink.MAVLINK_MSG_ID_COMMAND_ACK and message.target_component in (0, self.config.component):
            if message.command == mavlink.MAV_CMD_SET_MESSAGE_INTERVAL:
                self._streams.acknowledge()
            self._commander.acknowledge(message)
        self.monitor.receive(message, now)
        self._update_authority(now)

    def _update_authority(self, now: float) -> None:
        last = self._last_setpoint
        interrupted = last is not None and now - min(last, self.sync.answered) > self.loss_timeout
        self._authority.update(self.monitor, streaming=last is not None, interrupted=interrupted)
        if self._authority.released:
            self.monitor.motors.drive(0.0, now)

    def _follow_estimate(self) -> None:
        estimate, monitor = self.monitor.state(), self.monitor
        if estimate is None or estimate is self._estimate:
            return
        jump = self._detector.update(estimate, *monitor.rotation, monitor.resets)
        if jump and self._last_setpoint is not None:  # Until then the vehicle may be carried about.
            self._frame.absorb(jump)
        self._estimate, self._state = estimate, self._frame.from_autopilot(estimate)

    def _forward_mocap(self, now: float) -> None:
        if self.mocap is None or self._forwarder is None:
            return
        estimate, armed = self._estimate, self.monitor.armed
        attitude = estimate.attitude if estimate else None
        self.mocap.update(now, estimate.velocity if estimate and armed else None, attitude)
        # Once our vehicle is armed its need comes first, and the supervisor lands it.
        if self._presence.guest or (self.misdirects_poses and not armed):
            return
        self._forwarder.forward(now)
        if self.autopilot.needs_origin and not armed:
            self._forwarder.offer_origin(now)
