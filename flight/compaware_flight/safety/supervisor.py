"""The one state machine through which a flight commands the vehicle.

    ARMING ──armed──▶ FLYING ──done, or a hazard──▶ LANDING ──disarmed──▶ STOPPED
      │                 │                             │                     ▲
      │                 └──pilot, failsafe, reboot────┴──▶ RELEASED ────────┤
      └──refused, or a hazard───────────────────────────────────────────────┘

No arrow points back, so a flight that has given up control never takes it again.
"""

import enum
import math

from compaware_flight.link import Command, Link, Mode, Progress, Release, Request, Telemetry
from compaware_flight.safety.config import SafetyConfig
from compaware_flight.safety.hazards import COMPLETED, Ending, find_fault, find_stray
from compaware_flight.safety.limits import limit
from compaware_flight.state import Array, Setpoint, State

PRESTREAM = 0.3
"""Seconds of idle setpoints before external control is asked for; PX4 wants to see a stream first."""

GROUNDED = 2.0
"""Seconds for which the autopilot must report the ground, after a landing, before it is asked to disarm."""

_FINAL = {
    Release.TAKEOVER: Ending("takeover", "the pilot changed the mode"),
    Release.FAILSAFE: Ending("failsafe", "the autopilot started a failsafe"),
    Release.REBOOT: Ending("reboot", "the autopilot restarted"),
    Release.DISARMED: Ending("disarmed", "the vehicle was disarmed from elsewhere"),
}


class Stage(enum.Enum):
    """Who has the vehicle."""

    ARMING = "arming"
    """On the ground, asking for external control and then to arm."""
    FLYING = "flying"
    """The controller has it, within limits."""
    LANDING = "landing"
    """The autopilot has been asked to land."""
    RELEASED = "released"
    """The pilot or a failsafe has it, and no command is sent."""
    STOPPED = "stopped"
    """Disarmed."""


class Supervisor:
    """Arms the vehicle, limits each setpoint, and ends the flight on the first hazard.

    Each tick, call `review` and then `command`.

    Args:
        config: The limits.
        link: A link that has passed its preflight checks.
        home: The vehicle on the ground.
        period: The time between ticks, in s.

    Attributes:
        stage: The present state of the machine.
        ending: Why the flight ends, once it does. The first hazard is kept, unless a reboot later explains it.
        sent: The latest setpoint that went to the link.
    """

    def __init__(self, config: SafetyConfig, link: Link, home: State, period: float) -> None:
        self.stage = Stage.ARMING
        self.ending: Ending | None = None
        self.sent = Setpoint(home.attitude, 0.0)
        self._config, self._link, self._home, self._period = config, link, home, period
        self._requests: dict[Command, Request] = {}
        self._began = math.inf
        self._last_in_air = -math.inf

    def review(self, telemetry: Telemetry, expected: Array | None = None) -> None:
        """Move to the stage that the telemetry calls for.

        Args:
            telemetry: This tick's.
            expected: `3`, where the vehicle should be, in m; `None` until it has climbed.
        """
        self._began = min(self._began, telemetry.time)
        if telemetry.in_air or self.stage is Stage.FLYING:
            self._last_in_air = telemetry.time
        if self.stage is Stage.ARMING:
            self._review_arming(telemetry)
        elif self.stage is not Stage.RELEASED and telemetry.released in _FINAL:
            self._enter(Stage.RELEASED, _FINAL[telemetry.released])
        elif self.stage is Stage.FLYING:
            self._review_flying(telemetry, expected)
        elif not telemetry.armed:
            self._enter(Stage.STOPPED)
        elif self.stage is Stage.LANDING:
            self._review_landing(telemetry)

    def command(self, wanted: Setpoint) -> None:
        """Send as much of a setpoint as the stage and the limits allow."""
        if self.stage not in (Stage.ARMING, Stage.FLYING, Stage.LANDING):
            return
        rates = 0.0 if wanted.body_rates is None else sum(wanted.body_rates.tolist())
        if not (math.isfinite(wanted.throttle + rates) and abs(math.hypot(*wanted.attitude) - 1) < 1e-3):
            self.end(Ending("non-finite", "the controller gave a setpoint that is not a finite attitude and throttle"))
            self.sent = Setpoint(self.sent.attitude, self.sent.throttle)
        elif self.stage is not Stage.ARMING:
            self.sent = limit(wanted, self.sent, self._config, self._period)
        self._link.send(self.sent)

    def end(self, ending: Ending) -> None:
        """Land, or stay on the ground. An arming request under way must be answered first: call again next tick."""
        if self.stage is Stage.FLYING:
            self._ask(Command.LAND)
            self._enter(Stage.LANDING, ending)
        elif self.stage is Stage.ARMING and Command.ARM not in self._requests:
            self._enter(Stage.STOPPED, ending)

    def _review_arming(self, telemetry: Telemetry) -> None:
        if Command.ARM not in self._requests:
            if fault := find_fault(self._config, telemetry):
                return self.end(fault)
            if telemetry.armed:
                return self.end(Ending("refused", "the vehicle is already armed; disarm it first"))
        if telemetry.time < self._began + PRESTREAM:
            return None
        for command in (Command.EXTERNAL, Command.ARM):
            request = self._ask(command)
            if request.progress is Progress.FAILED:
                return self._enter(Stage.STOPPED, Ending("refused", request.reason))
            if request.progress is Progress.PENDING:
                return None
        return self._enter(Stage.FLYING)

    def _review_flying(self, telemetry: Telemetry, expected: Array | None) -> None:
        hazard = find_fault(self._config, telemetry)
        if hazard is None and telemetry.released is Release.LINK_LOST:
            hazard = Ending("link lost", "messages stopped for longer than the link allows")
        if hazard is None and telemetry.state is not None:
            hazard = find_stray(self._config, telemetry.state, self._home.position, expected)
        if hazard:
            self.end(hazard)

    def _review_landing(self, telemetry: Telemetry) -> None:
        landing = self._requests[Command.LAND]
        if landing.progress is Progress.FAILED:
            # Once the setpoints stop, the autopilot's own failsafe is what brings the vehicle down.
            self._enter(Stage.RELEASED, Ending("landing failed", landing.reason))
        elif landing.progress is Progress.PENDING:
            return
        elif telemetry.time > self._last_in_air + GROUNDED:
            self._ask(Command.DISARM)
        elif telemetry.in_air and telemetry.mode is not Mode.LAND:
            self._enter(Stage.RELEASED, _FINAL[Release.TAKEOVER])

    def _ask(self, command: Command) -> Request:
        if command not in self._requests:
            self._requests[command] = self._link.request(command)
        return self._requests[command]

    def _enter(self, stage: Stage, ending: Ending | None = None) -> None:
        self.stage = stage
        if ending and (self.ending in (None, COMPLETED) or ending is _FINAL[Release.REBOOT]):
            self.ending = ending
