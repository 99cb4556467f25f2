"""The link that the flight loop holds."""

import math
from collections.abc import Callable, Iterable
from contextlib import ExitStack

from compaware_flight.clock import Clock
from compaware_flight.errors import FlightError
from compaware_flight.geometry import normalise
from compaware_flight.link.authority import Authority
from compaware_flight.link.autopilots import detect
from compaware_flight.link.commands import RETRY, Command, Commander, Request
from compaware_flight.link.config import LinkConfig
from compaware_flight.link.frames import flip_attitude, flip_vector
from compaware_flight.link.monitor import Monitor
from compaware_flight.link.port import Port
from compaware_flight.link.streams import Streams
from compaware_flight.link.telemetry import Telemetry
from compaware_flight.link.timesync import TimeSync
from compaware_flight.link.vision import Forwarder
from compaware_flight.link.wire import Message, mavlink
from compaware_flight.mocap import Feed
from compaware_flight.state import Array, Setpoint
from compaware_flight.transport import open_transport

_IGNORE_RATES = 7  # the only mask that means attitude and thrust on both autopilots
_MOST_COASTING = math.radians(20)  # by which body rates may turn the vehicle after our last setpoint
_MARGIN = 0.8  # share of the autopilot's timeout at which we stop, so that we stop before it does
_LONGEST_SLEEP = 0.02  # s
_QUIET_ROUNDS = 12  # of requests without any reply, after which a parameter is taken not to exist
_BATCH = 8  # parameter requests at once; ArduCopter queues 20


class Link:
    """A connection to one PX4 or ArduCopter multirotor. Use it from one thread.

    `poll`, `send` and `request` never block. All retrying and forwarding happens inside `poll` and `wait_until`.

    Example:
        >>> with Link.connect("udp:127.0.0.1:14540", RealClock()) as link:
        ...     findings = preflight(link)
        ...     position = link.poll().state.position

    Attributes:
        autopilot: The firmware's profile.
        loss_timeout: An interruption longer than this, in s, ends our control for good.
    """

    def __init__(self, port: Port, heartbeat: Message, clock: Clock, config: LinkConfig, mocap: Feed | None) -> None:
        self.autopilot = detect(heartbeat)
        self.port, self.clock, self.config, self.mocap = port, clock, config, mocap
        self.sync = TimeSync(clock)
        self.monitor = Monitor(self.autopilot, self.sync)
        self.monitor.accelerometer.enabled = config.accelerometer
        self.monitor.receive(heartbeat, clock.now())
        self._setpoint_timeout, self.loss_timeout = 1.0, _MARGIN
        self._authority = Authority()
        self._commander = Commander(self.autopilot, self.monitor, self._authority, port.command, config.command_timeout)
        self._streams = Streams(self.autopilot, config, port.command)
        self._forwarder = Forwarder(mocap, port, self.sync) if mocap else None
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
        return self.autopilot.takes_body_rates(self.version)

    def drop_accelerometer(self) -> None:
        """Stop the accelerometer's stream. From now on `State.specific_force` is None."""
        self.monitor.accelerometer.enabled = False
        self._streams.stop(self.autopilot.accelerometer_stream)
        self.wait_until(self.clock.now() + self.config.heartbeat_timeout, lambda: self._streams.settled)

    def poll(self) -> Telemetry:
        """Read everything that has arrived, send what is due, and return the newest reports."""
        now, monitor, mocap = self._pump(), self.monitor, self.mocap
        return Telemetry(
            time=now,
            state=monitor.state(),
            state_age=monitor.state_age(now),
            mocap_age=mocap.age(now) if mocap else None,
            mocap_stale=mocap is not None and mocap.is_stale(now),
            armed=monitor.armed,
            in_air=not monitor.on_ground(now),
            mode=monitor.mode,
            mode_name=monitor.mode_name,
            failsafe=monitor.failsafe,
            battery=monitor.battery,
            estimator_ok=monitor.estimator_ok(now),
            can_arm=monitor.can_arm,
            released=self._authority.released,
        )

    def send(self, setpoint: Setpoint) -> None:
        """Send an attitude, a throttle and, if `takes_body_rates`, any body rates, unless control has been given up.

        Raises:
            ValueError: The setpoint is not finite, which would stop the motors. Nothing is sent.
        """
        if not (0 < math.hypot(*setpoint.attitude) < math.inf and math.isfinite(setpoint.throttle)):
            raise ValueError(f"a setpoint needs a finite throttle and a finite, non-zero attitude; got {setpoint}")
        if setpoint.body_rates is not None and not math.isfinite(sum(setpoint.body_rates)):
            raise ValueError(f"a setpoint needs finite body rates, or none; got {setpoint}")
        now = self.clock.now()
        self._update_authority(now)
        if self._authority.released is None:
            self._last_setpoint = now
            attitude = flip_attitude(normalise(setpoint.attitude))
            throttle = min(max(setpoint.throttle, 0.0), 1.0)
            mask, rates = self._rate_fields(attitude, setpoint.body_rates)
            fields = round(now * 1000) % 2**32, *self.port.target, mask, attitude.tolist(), *rates, throttle
            self.port.send(mavlink.MAVLink_set_attitude_target_message(*fields))

    def request(self, command: Command) -> Request:
        """Start a command. Keep polling, and sending setpoints, while it is pending."""
        request = self._commander.request(command)
        self._commander.update(self.clock.now())
        return request

    def wait_until(self, deadline: float, done: Callable[[], bool] = lambda: False) -> None:
        """Sleep until a time or until `done()`, serving the link meanwhile however slow the caller's loop is."""
        period = min(1 / self.config.rate, _LONGEST_SLEEP)
        while deadline - self.clock.now() > 1.5 * period:
            self.clock.sleep_until(self.clock.now() + period)
            self._pump()
            if done():
                return
        self.clock.sleep_until(deadline)

    def read_parameters(self, names: Iterable[str]) -> dict[str, float]:
        """Wait for parameters and return them. An unknown name gets no reply, and is left out."""
        names, known = list(names), self.monitor.parameters
        attempts = dict.fromkeys(names, 0)
        while batch := [name for name in attempts if name not in known and attempts[name] < _QUIET_ROUNDS][:_BATCH]:
            for name in batch:
                attempts[name] += 1
                self.port.send(mavlink.MAVLink_param_request_read_message(*self.port.target, name.encode(), -1))
            self.wait_until(self.clock.now() + RETRY, lambda: all(name in known for name in batch))
        return {name: known[name] for name in names if name in known}

    def _rate_fields(self, attitude: Array, rates: Array | None) -> tuple[int, list[float]]:
        """Return the type mask and the three rates of a setpoint, given its attitude in NED."""
        if rates is None or not self.takes_body_rates:
            return _IGNORE_RATES, [0.0, 0.0, 0.0]
        # If this process dies, the autopilot goes on turning the last attitude at the last rates until its timeout.
        fastest = _MOST_COASTING / self._setpoint_timeout
        rates = flip_vector(rates) * (fastest / max(math.hypot(*rates), fastest))
        return 0, self.autopilot.encode_body_rates(attitude, rates).tolist()

    def _introduce(self) -> None:
        timeout = self.config.heartbeat_timeout
        self.wait_until(self.clock.now() + timeout, lambda: self.sync.answered > -math.inf)
        if self.sync.answered == -math.inf:
            raise FlightError(
                f"{self.autopilot.name} is heard but gave no answer within {timeout:g} s: "
                "check the wire or route from this computer to it"
            )
        self.wait_until(self.clock.now() + timeout, lambda: self._streams.settled)
        for _ in range(_QUIET_ROUNDS):
            if self.monitor.version is None:
                self.port.command(mavlink.MAV_CMD_REQUEST_MESSAGE, mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION)
                self.wait_until(self.clock.now() + RETRY, lambda: self.monitor.version is not None)
        values = self.read_parameters([self.autopilot.timeout_parameter])
        self._setpoint_timeout = max(values.get(self.autopilot.timeout_parameter, 1.0), 0.1)
        # Where the timeout only levels the vehicle, a short one is no reason to end the flight on a hiccup.
        self.loss_timeout = _MARGIN * max(self._setpoint_timeout, 0.0 if self.autopilot.timeout_is_failsafe else 1.0)
        self.sync.period = min(self.sync.period, self.loss_timeout / 8)

    def _pump(self) -> float:
        now, reboots = self.clock.now(), self.monitor.reboots
        self._update_authority(now)  # before reading too, so that a fresh answer cannot hide an interruption
        for message in self.port.receive():
            self._dispatch(message, now)
        if self.monitor.reboots > reboots:
            self._streams.restart()
        if question := self.sync.question():
            self.port.send(question)
        self._streams.update(now)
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

    def _forward_mocap(self, now: float) -> None:
        if self.mocap is None or self._forwarder is None:
            return
        state = self.monitor.state()
        self.mocap.update(now, state.velocity if state and self.monitor.armed else None)
        self._forwarder.forward(now)
        if self.autopilot.needs_origin and not self.monitor.armed:
            self._forwarder.offer_origin(now)
