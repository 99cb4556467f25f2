"""The one state machine through which a flight commands the vehicle.

    ARMING ──armed──▶ FLYING ──done, or a hazard──▶ LANDING ──disarmed──▶ STOPPED
      │                 │                             │                     ▲
      │                 └──pilot, failsafe, kill──────┴──▶ RELEASED ────────┤
      └──refused, or a hazard───────────────────────────────────────────────┘

No arrow points back, so a flight that has given up control never takes it again.
"""

import enum
import math
from collections.abc import Callable
from dataclasses import replace

from compaware_flight.link import Command, Link, Mode, Progress, Release, Request, Telemetry
from compaware_flight.safety.config import SafetyConfig
from compaware_flight.safety.descent import Descent
from compaware_flight.safety.hazards import COMPLETED, MOTORS_STOPPED, Ending, find_blindness, find_fault, find_stray
from compaware_flight.safety.limits import limit
from compaware_flight.state import Setpoint, State, Vector

PRESTREAM = 0.3
"""Seconds of idle setpoints before external control is asked for; PX4 wants to see a stream first."""

GROUNDED = 2.0
"""Seconds for which the autopilot must report the ground, after a landing, before it is asked to disarm."""

PATIENCE = 0.4
"""Seconds for which a vehicle without a usable state is held level while the autopilot is asked to land."""

ARMING_ECHO = 1.0
"""Seconds after the last command to arm in which it may still take effect."""

_REBOOT = Ending("reboot", "the autopilot restarted")
_LOST_CONTROL = (Release.TAKEOVER, Release.FAILSAFE, Release.DISARMED)


class Stage(enum.Enum):
    """Who has the vehicle."""

    ARMING = "arming"
    """On the ground, asking for external control and then to arm."""
    FLYING = "flying"
    """The controller has it, within limits."""
    LANDING = "landing"
    """The autopilot has been asked to land. Until it does, the supervisor flies the vehicle down."""
    RELEASED = "released"
    """The pilot or a failsafe has it, or its motors were stopped."""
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
        interrupted: Returns whether the user has asked to stop. It is asked just before each command to arm.

    Attributes:
        stage: The present state of the machine.
        ending: Why the flight ends, once it does. The first hazard is kept, unless something graver follows.
        sent: The latest setpoint that went to the link.
        hover_throttle: Set it once the vehicle has lifted off. Until then `min_throttle` does not apply.
    """

    def __init__(
        self, config: SafetyConfig, link: Link, home: State, period: float, interrupted: Callable[[], bool] = bool
    ) -> None:
        self.stage = Stage.ARMING
        self.ending: Ending | None = None
        self.sent = Setpoint(home.attitude, 0.0)
        self.hover_throttle: float | None = None
        self._config, self._link, self._home, self._period = config, link, home, period
        self._ground_limits = config.model_copy(update={"min_throttle": 0.0})
        self._interrupted = interrupted
        self._requests: dict[Command, Request] = {}
        self._state, self._blind, self._descent = home, False, Descent(home, 0.0)
        self._began = self._ended = math.inf
        self._last_in_air = -math.inf
        self._had_pilot = False

    def review(self, telemetry: Telemetry, expected: Vector | None = None, floor: bool = False) -> None:
        """Move to the stage that the telemetry calls for.

        Args:
            telemetry: This tick's.
            expected: `3`, where the vehicle should be, in m; `None` until it has climbed.
            floor: Whether the take-off is over, so that `safety.floor` applies.
        """
        self._began, self._state = min(self._began, telemetry.time), telemetry.state or self._state
        self._had_pilot |= telemetry.receiver and self._link.config.require_pilot
        if telemetry.in_air or self.stage is Stage.FLYING:
            self._last_in_air = telemetry.time
        if self.stage is Stage.STOPPED:
            return
        if telemetry.released is Release.REBOOT:
            self._overrule(_REBOOT)
        elif telemetry.motors_stopped and self.stage is not Stage.ARMING:
            self._overrule(MOTORS_STOPPED)
        elif self.stage is not Stage.RELEASED and telemetry.released in _LOST_CONTROL:
            self._lose_control(telemetry)
        if self.stage is Stage.ARMING:
            self._review_arming(telemetry)
        elif self.stage is Stage.FLYING:
            self._review_flying(telemetry, expected, floor)
        elif not telemetry.armed:
            self.stage = Stage.STOPPED
        elif self.stage is Stage.LANDING:
            self._review_landing(telemetry)
        elif telemetry.motors_stopped and telemetry.mode is not Mode.OTHER and not telemetry.in_air:
            self._disarm()

    def command(self, wanted: Setpoint) -> None:
        """Send as much of the controller's setpoint as the limits allow. Outside `Stage.FLYING` it is not used.

        Args:
            wanted: In the frame of the states. One that is not finite ends the flight.
        """
        if self.stage is Stage.FLYING and not _is_finite(wanted):
            self.end(Ending("non-finite", "the controller gave a setpoint that is not a finite attitude and throttle"))
        if self.stage is Stage.FLYING:
            limits = self._ground_limits if self.hover_throttle is None else self._config
            self.sent = limit(wanted, self.sent, limits, self._period)
        elif self.stage is Stage.LANDING:
            wanted = self._descent.level() if self._blind else self._descent.step(self._state)
            self.sent = limit(wanted, self.sent, self._ground_limits, self._period)
        elif self.stage is not Stage.ARMING:
            return
        self._link.send(self.sent)

    def end(self, ending: Ending) -> None:
        """Start to land, or stop arming. Once the flight is ending, this does nothing."""
        if self.stage is Stage.ARMING:
            self.ending = self.ending or ending
        elif self.stage is Stage.FLYING:
            self.stage, self.ending, self._ended = Stage.LANDING, ending, self._link.clock.now()
            self._descent = Descent(self._state, self.hover_throttle or self.sent.throttle)
            if ending.by_autopilot:
                self._ask(Command.LAND)

    def _review_arming(self, telemetry: Telemetry) -> None:
        if fault := self._find_fault(telemetry):
            self.end(fault)
        if telemetry.armed and Command.ARM not in self._requests:
            self.end(Ending("refused", "the vehicle is already armed; disarm it first"))
        if self.ending is None and telemetry.time >= self._began + PRESTREAM:
            request = self._ask(Command.EXTERNAL)
            if request.progress is Progress.CONFIRMED:
                request = self._ask(Command.ARM)
                if request.progress is Progress.CONFIRMED:
                    self.stage = Stage.FLYING
            if request.progress is Progress.FAILED and not self._interrupted():
                self.end(Ending("refused", request.reason))
        if self.ending is None:
            return
        # A command to arm that is already on its way cannot be called back, only undone.
        sent = self._requests[Command.ARM].sent if Command.ARM in self._requests else -math.inf
        if telemetry.armed and sent > -math.inf:
            self.stage, self._last_in_air = Stage.LANDING, -math.inf
        elif telemetry.time > sent + ARMING_ECHO:
            self.stage = Stage.STOPPED

    def _review_flying(self, telemetry: Telemetry, expected: Vector | None, floor: bool) -> None:
        hazard = self._find_fault(telemetry)
        if hazard is None and telemetry.released is Release.LINK_LOST:
            hazard = Ending("link lost", "messages stopped for longer than the link allows")
        if hazard := hazard or find_stray(self._config, self._state, self._home.position, expected, floor=floor):
            self.end(hazard)
            self._review_landing(telemetry)

    def _review_landing(self, telemetry: Telemetry) -> None:
        self._blind = find_blindness(self._config, telemetry) is not None
        if self._blind or telemetry.released:
            self._ask(Command.LAND)
        landing = self._requests.get(Command.LAND)
        refused = landing is not None and landing.refusal is not None
        handed_over = landing is not None and landing.progress is Progress.CONFIRMED
        if telemetry.mode is Mode.EXTERNAL and not handed_over:
            if landing and landing.progress is Progress.FAILED:
                self._add(Ending("landing failed", landing.reason))
            if self._blind and (refused or telemetry.time > self._ended + PATIENCE):
                # The last setpoint stays in force until the failsafe starts, so it is level at once.
                self._link.send(self._descent.level())
                self._link.withdraw()
        elif telemetry.in_air and (telemetry.failsafe or telemetry.mode is not Mode.LAND):
            self._lose_control(telemetry, Stage.LANDING if telemetry.mode is Mode.LAND else Stage.RELEASED)
        if self.stage is Stage.LANDING and telemetry.time > self._last_in_air + GROUNDED:
            self._disarm()

    def _find_fault(self, telemetry: Telemetry) -> Ending | None:
        if fault := find_fault(self._config, telemetry):
            return fault
        if self._had_pilot and not telemetry.receiver:
            return Ending("radio lost", "the autopilot no longer hears the pilot's transmitter")
        if self._link.misdirects_poses:
            return Ending("other vehicle", f"vehicles {sorted(self._link.port.neighbours)} may be getting our poses")
        return None

    def _lose_control(self, telemetry: Telemetry, stage: Stage = Stage.RELEASED) -> None:
        """Say who has the vehicle now."""
        self.stage = stage
        if telemetry.released is Release.DISARMED:
            self._add(Ending("disarmed", "the vehicle was disarmed from elsewhere"))
        elif not (telemetry.failsafe or telemetry.released is Release.FAILSAFE):
            self._add(Ending("takeover", f"the mode was changed to {telemetry.mode_name}"))
        else:
            self._add(Ending("failsafe", f"the autopilot's failsafe took over in {telemetry.mode_name}"))
            # The state also stops when the autopilot has given it up, so its failsafe says more than our timeout.
            if self.ending and self.ending.outcome == "telemetry lost":
                self.ending = replace(self.ending, outcome="failsafe")

    def _add(self, ending: Ending) -> None:
        """Make this the ending of a flight that had gone well, or else tell it after the first."""
        if self.ending is None or self.ending is COMPLETED:
            self.ending = ending
        elif ending.detail not in self.ending.detail:
            self.ending = replace(self.ending, detail=f"{self.ending.detail}; then {ending.detail}")

    def _overrule(self, ending: Ending) -> None:
        """Make this the ending, whatever came before."""
        self.stage, earlier = Stage.RELEASED, self.ending
        if earlier is None or earlier is COMPLETED:
            self.ending = ending
        elif earlier.outcome != ending.outcome:
            self.ending = replace(ending, detail=f"{ending.detail}, after {earlier.outcome}: {earlier.detail}")

    def _disarm(self) -> None:
        """Ask to disarm, again if need be: a vehicle that has just come down may bounce."""
        self._link.request(Command.DISARM)

    def _ask(self, command: Command) -> Request:
        def cancelled() -> bool:
            return command is not Command.LAND and (self.ending is not None or self._interrupted())

        if command not in self._requests:
            self._requests[command] = self._link.request(command, cancelled)
        return self._requests[command]


def _is_finite(setpoint: Setpoint) -> bool:
    rates = 0.0 if setpoint.body_rates is None else sum(setpoint.body_rates.tolist())
    return math.isfinite(setpoint.throttle + rates) and abs(math.hypot(*setpoint.attitude.tolist()) - 1) < 1e-3
