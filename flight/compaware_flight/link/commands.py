"""Commands that are retried until the vehicle's reported state confirms them.

An acknowledgement is never taken as success: PX4 accepts every mode change once before it decides. It only explains a
failure.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum

from compaware_flight.link.authority import Authority
from compaware_flight.link.autopilots import Autopilot
from compaware_flight.link.monitor import Monitor
from compaware_flight.link.telemetry import Mode, Release
from compaware_flight.link.wire import Message, mavlink

RETRY = 0.25
"""Time between attempts, in s. It is about the longest round trip that the checks allow."""

SIGNING = "it has MAVLink signing on, and ignores our unsigned messages: switch signing off, or connect by USB"
"""Why an autopilot that signs its own messages does not respond."""

_FINAL = (mavlink.MAV_RESULT_DENIED, mavlink.MAV_RESULT_UNSUPPORTED)
_STILL_OURS = (Release.LINK_LOST, Release.WITHDRAWN, Release.LANDING, Release.MOTORS_STOPPED)  # nobody else flies it
_FINE = (mavlink.MAV_RESULT_ACCEPTED, mavlink.MAV_RESULT_IN_PROGRESS)


class Command(Enum):
    """What can be asked of the autopilot."""

    EXTERNAL = "follow our setpoints"
    ARM = "arm"
    LAND = "land"
    DISARM = "disarm"


class Progress(Enum):
    """How far a request has come."""

    PENDING = "pending"
    CONFIRMED = "confirmed"
    FAILED = "failed"


@dataclass
class Request:
    """A command under way, which the link updates as it is polled.

    Attributes:
        command: What was asked.
        progress: How far it has come.
        reason: Why it failed.
        attempts: How often it has been sent.
        sent: When it last was, in s.
        refusal: The MAV_RESULT with which the autopilot last refused it.
        cancelled: Returns whether the caller has called it off.
    """

    command: Command
    progress: Progress = Progress.PENDING
    reason: str = ""
    attempts: int = 0
    sent: float = -math.inf
    refusal: int | None = None
    cancelled: Callable[[], bool] = field(default=bool, repr=False, compare=False)

    def fail(self, cause: str) -> None:
        """Mark the request as failed, so that it is not sent again.

        Args:
            cause: Why, as a phrase that completes a `reason` such as "could not arm: ...".
        """
        self.progress, self.reason = Progress.FAILED, f"could not {self.command.value}: {cause}"


class Commander:
    """Runs the requests. An acknowledgement names only its MAVLink command, so one of each is in flight at a time.

    Args:
        autopilot: Gives the mode numbers.
        monitor: The vehicle's reports.
        authority: Says whether we may command it.
        send: Sends a MAVLink command with its parameters and the number of earlier attempts.
        timeout: How long to retry, in s. Time spent waiting for a broken link does not count.
    """

    def __init__(
        self, autopilot: Autopilot, monitor: Monitor, authority: Authority, send: Callable[..., None], timeout: float
    ) -> None:
        self._autopilot = autopilot
        self._monitor = monitor
        self._authority = authority
        self._send = send
        self._most_attempts = math.ceil(timeout / RETRY)
        self._requests: dict[int, Request] = {}
        self._texts_before = 0
        self._asked = -math.inf

    def request(self, command: Command, cancelled: Callable[[], bool]) -> Request:
        """Start a command, which `update` sends and retries, and return the request that shows its progress.

        Args:
            command: What to ask for. If it is already pending, that request is returned. A pending one that uses the
                same MAVLink command, as arming and disarming do, fails.
            cancelled: Asked before each attempt. If it returns True, the request fails.
        """
        number = self._encode(command)[0]
        earlier = self._requests.get(number)
        if earlier is not None and earlier.progress is Progress.PENDING:
            if earlier.command is command:
                return earlier
            earlier.fail(f"we asked to {command.value} instead")
        self._requests[number] = Request(command, cancelled=cancelled)
        self._texts_before = len(self._monitor.texts)
        return self._requests[number]

    def acknowledge(self, message: Message) -> None:
        """Record the autopilot's refusal of one of our commands."""
        if message.command in self._requests and message.result not in _FINE:
            self._requests[message.command].refusal = message.result

    def update(self, now: float) -> None:
        """Confirm, fail or resend each pending request."""
        for request in self._requests.values():
            if request.progress is not Progress.PENDING:
                continue
            if self._achieved(request.command):
                request.progress = Progress.CONFIRMED
            elif request.cancelled():
                request.fail("it was called off")
            elif objection := self._objection(request.command, now):
                request.fail(objection)
            elif now - request.sent >= RETRY and self._monitor.mode_is_fresh(now):
                # A pilot may have changed the mode since the last report, so in flight act only on one just read.
                if request.command is not Command.LAND or self._monitor.mode_time == now:
                    self._attempt(request, now)
                else:
                    self._ask_for_heartbeat(now)

    def _ask_for_heartbeat(self, now: float) -> None:
        if now - self._asked > RETRY / 5:
            self._asked = now
            self._send(mavlink.MAV_CMD_REQUEST_MESSAGE, mavlink.MAVLINK_MSG_ID_HEARTBEAT)

    def _attempt(self, request: Request, now: float) -> None:
        if request.attempts >= self._most_attempts or request.refusal in _FINAL:
            request.fail(self._explain(request))
            return
        self._authority.arming |= request.command is Command.ARM
        self._authority.landing |= request.command is Command.LAND
        self._authority.disarming = request.command is Command.DISARM
        self._send(*self._encode(request.command), attempt=request.attempts)
        self._send(mavlink.MAV_CMD_REQUEST_MESSAGE, mavlink.MAVLINK_MSG_ID_HEARTBEAT)  # to see the result at once
        request.attempts, request.sent = request.attempts + 1, now

    def _encode(self, command: Command) -> tuple[int, ...]:
        if command in (Command.ARM, Command.DISARM):
            return mavlink.MAV_CMD_COMPONENT_ARM_DISARM, int(command is Command.ARM)
        return mavlink.MAV_CMD_DO_SET_MODE, *self._autopilot.select_mode(Mode[command.name])

    def _achieved(self, command: Command) -> bool:
        if command in (Command.ARM, Command.EXTERNAL) and self._authority.released:
            return False
        if command in (Command.ARM, Command.DISARM):
            return self._monitor.armed == (command is Command.ARM)
        return self._monitor.mode is Mode[command.name]

    def _objection(self, command: Command, now: float) -> str | None:
        """Return why the command must not be sent, if there is a reason."""
        released, monitor = self._authority.released, self._monitor
        ends_flight = command in (Command.LAND, Command.DISARM)
        stopped = self._authority.motors_stopped or monitor.motors.stopped
        if stopped and command is not Command.DISARM:
            return "the motors have been stopped"
        if released and not (ends_flight and released in _STILL_OURS):
            return f"control was given up ({released.value})"
        if not ends_flight and now - monitor.heard > self._most_attempts * RETRY:
            return "the autopilot is silent"
        if command is Command.EXTERNAL:
            return f"the vehicle is already armed in {monitor.mode_name}" if monitor.armed else None
        if command is Command.DISARM and not monitor.on_ground(now):
            return "the vehicle is in the air"
        allowed = (Mode.EXTERNAL, Mode.LAND) if command is Command.DISARM else (Mode.EXTERNAL,)
        return None if monitor.mode in allowed else f"the vehicle is in {monitor.mode_name}"

    def _explain(self, request: Request) -> str:
        if request.refusal is None:
            cause = f"; {SIGNING}" if self._monitor.signs else ""
            return f"{self._autopilot.name} showed no change after {request.attempts} attempts{cause}"
        texts = dict.fromkeys(self._monitor.texts[self._texts_before :])
        hint = [self._autopilot.arming_hint] if request.command is Command.ARM and not texts else []
        return "; ".join([f"{self._autopilot.name} refused with result {request.refusal}", *texts, *hint])
