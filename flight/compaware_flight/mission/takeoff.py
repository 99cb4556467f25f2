"""Leaving the ground: the throttle ramp, recognising lift-off, and the hover throttle that follows from it.

On the ground an estimate of height or of climb rate drifts by enough to look like a climb. What drift cannot fake is
acceleration. With u the throttle and h the hover throttle, the vehicle accelerates upward at

    a = g · max(u / h − 1, 0)

so lift-off is a gain of vertical speed within half a second which the accelerometer feels too. Without a quiet
accelerometer the gain must be several times what an estimate drifts in that time, and the height must rise with it.
Solving the same equation for h gives the first hover throttle, which `HoverEstimator` refines during the climb.
"""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from compaware_flight import geometry
from compaware_flight.config import FlightConfig
from compaware_flight.link import Link
from compaware_flight.mission.hover import HoverEstimator
from compaware_flight.safety.hazards import Ending
from compaware_flight.state import GRAVITY, Array, State
from compaware_flight.tracking.lag import low_pass

IDLE = 0.03
"""The throttle while the motors spool up. It lifts no vehicle, and ArduCopter spools up only on a positive one."""


@dataclass(frozen=True)
class _Evidence:
    """One way to show a lift-off. All four must hold."""

    window: float  # s
    gain: float  # m/s gained by the estimate in the window
    rise: float  # m risen in it
    sigmas: float  # standard deviations by which the accelerometer must agree; with 0 it must only not disagree


_EVIDENCE = (
    _Evidence(0.5, 0.1, -math.inf, 4.0),  # a quiet accelerometer
    _Evidence(0.5, 0.35, 0.04, 2.5),  # a noisy one
    _Evidence(0.5, 0.6, 0.08, 0.0),  # none
    _Evidence(1.5, 0.6, 0.3, 0.0),  # none, on a vehicle with little thrust to spare
)
_FELT_GAIN = 0.2  # the least m/s that count as felt by the accelerometer
_MEMORY = 2.5  # s of history, of which the part before the window shows the vehicle at rest
_HEADROOM = 1.2  # the hover throttle over the least throttle, under which the vehicle could hardly descend
_PLAUSIBLE = 0.25  # the share by which the hover throttle may differ from the autopilot's own
_SPOOL_TIMEOUT = 8.0  # s, over three times the 2.4 s for which ArduCopter ignores the throttle
_FULL_THROTTLE_TIME = 1.5  # s at the greatest throttle before giving up: the longest window of evidence


@dataclass(frozen=True)
class ThrottleSettings:
    """What the autopilot's parameters say about the throttle.

    Attributes:
        hover: Its own hover throttle, which may be no more than the factory's guess.
        hover_name: The parameter that holds it.
        least: The throttles that a vehicle must hover above for the autopilot to land it, by parameter.
    """

    hover: float | None = None
    hover_name: str = ""
    least: dict[str, float] = field(default_factory=dict)

    @classmethod
    def read(cls, link: Link) -> "ThrottleSettings":
        """Wait for the autopilot's parameters, and return them. One that cannot be read is left out."""
        name = link.autopilot.hover_parameter
        hover = link.read_parameters([name]).get(name) if name else None
        return cls(hover, name, link.read_parameters(link.autopilot.least_throttle_parameters))


class Takeoff:
    """Call `ramp` for each state until `hover_throttle` is known, `climb` for each of the climb, and then `confirm`.

    Args:
        config: Gives the ramp and the throttle's limits.
        autopilot: The autopilot's own values, to check ours against.

    Attributes:
        hover_throttle: As measured so far, or `None` before lift-off.
        spooled: Clear it while the autopilot says that its motors do not yet follow the throttle.
        ending: Set when the flight must not start or go on.
        thrust_throttle: The throttle that the rotors have reached.
        speed: The rate of climb at lift-off, in m/s.
        notes: Advice for the summary.
    """

    def __init__(self, config: FlightConfig, autopilot: ThrottleSettings) -> None:
        self.hover_throttle: float | None = None
        self.spooled = True
        self.notes: list[str] = []
        self._pace, self._limits, self._autopilot = config.mission, config.safety, autopilot
        self._lag = config.controller.thrust_lag
        self._history: deque[tuple[float, float, float, float, float]] = deque()
        self._armed_at = self._ramp_from = math.inf
        self.thrust_throttle = self.speed = self._ground = 0.0
        self._hover: HoverEstimator | None = None
        self.ending = self._too_light(autopilot.hover) if autopilot.hover else None

    def apply(self, throttle: float) -> None:
        """Move `thrust_throttle` towards the throttle sent, with the time constant `controller.thrust_lag`.

        Args:
            throttle: From 0 to 1, after the supervisor's limits. Call this once a tick.
        """
        self.thrust_throttle = low_pass(self.thrust_throttle, throttle, 1 / self._pace.rate, self._lag)

    def ramp(self, state: State) -> float:
        """Return the throttle for a new state on the ground: idle while the motors spool up, then steadily more.

        Args:
            state: The armed vehicle. If it shows a lift-off, `hover_throttle` and `speed` are set.
        """
        now, pace, most = state.time, self._pace, self._limits.max_throttle
        self._armed_at = min(self._armed_at, now)
        if self.spooled and now >= self._armed_at + pace.spool_time:
            self._ramp_from = min(self._ramp_from, now)
        throttle = IDLE + pace.throttle_ramp * max(now - self._ramp_from, 0.0)
        self._remember(state)
        if now > self._ramp_from and (hover := self._lift_off()):
            self._hover, self._ground = HoverEstimator(hover, state), state.position[2]
            self.hover_throttle = self._hover.throttle
        elif throttle > most + pace.throttle_ramp * _FULL_THROTTLE_TIME:
            detail = f"still on the ground at safety.max_throttle, {most:g}; is the vehicle too heavy?"
            self.ending = Ending("no lift-off", detail)
        elif self._ramp_from > now > self._armed_at + _SPOOL_TIMEOUT:
            self.ending = Ending("no lift-off", "the autopilot did not spool the motors up")
        return min(throttle, most)

    def climb(self, state: State) -> None:
        """Refine the hover throttle, and set `ending` if it is so low that the vehicle could hardly descend.

        Args:
            state: The next state of the climb, after `ramp` has found the lift-off.
        """
        assert self._hover is not None, "the climb follows lift-off"
        self._hover.update(state, self.thrust_throttle)
        self.hover_throttle = self._hover.throttle
        self.ending = self.ending or self._too_light(self.hover_throttle)

    def confirm(self, state: State, height: float) -> None:
        """Check the final hover throttle against the autopilot's. If they differ, the climb must bear ours out.

        Args:
            state: The vehicle at the end of the climb.
            height: By how much it should have risen, in m.
        """
        ours, theirs, name = self.hover_throttle or 0.0, self._autopilot.hover, self._autopilot.hover_name
        if theirs is None or abs(ours - theirs) <= _PLAUSIBLE * theirs:
            return
        difference = f"the hover throttle was measured as {ours:.2f}, but {name} is {theirs:.2f}"
        if (risen := state.position[2] - self._ground) < 0.3 * height:
            self.ending = Ending("no lift-off", f"{difference}, and the vehicle rose only {risen:.2f} of {height:g} m")
        else:
            self.notes.append(f"{difference}. Fix: set {name} to {ours:.2f}, as the autopilot's landing depends on it")

    def _remember(self, state: State) -> None:
        force = state.specific_force
        felt = math.nan if force is None else float(geometry.rotation_matrix(state.attitude)[2] @ force)
        self._history.append((state.time, state.position[2], state.velocity[2], felt, self.thrust_throttle))
        while self._history[0][0] < state.time - _MEMORY:
            self._history.popleft()

    def _lift_off(self) -> float | None:
        """Return the hover throttle if the history shows a lift-off."""
        times, heights, speeds, felt, throttles = np.array(self._history).T
        # Far under the autopilot's own hover throttle, a lift-off needs more evidence.
        caution = 1.5 if throttles[-1] < (1 - 2 * _PLAUSIBLE) * (self._autopilot.hover or 0.0) else 1.0
        for needed in _EVIDENCE:
            start = max(int(np.searchsorted(times, times[-1] - needed.window, side="right")) - 1, 0)
            gain, rise = speeds[-1] - speeds[start], heights[-1] - heights[start]
            if gain < caution * needed.gain or rise < needed.rise:
                continue
            felt_gain, noise = _felt_gain(felt[: start + 1], felt[start + 1 :], times[-1] - times[start])
            least = caution * max(_FELT_GAIN, needed.sigmas * noise) if needed.sigmas else gain / 2 - 3 * noise
            if felt_gain > least:
                self.speed = felt_gain if noise < 0.05 else gain
                return _hover_throttle(throttles[start + 1 :], np.diff(times[start:]), self.speed)
        return None

    def _too_light(self, hover: float) -> Ending | None:
        least = {"safety.min_throttle": self._limits.min_throttle, **self._autopilot.least}
        names = [name for name, value in least.items() if hover < _HEADROOM * value]
        if not names:
            return None
        fix = f"set {' and '.join(names)} to {hover / 3:.2f} or add ballast"
        detail = f"the vehicle hovers at a throttle of {hover:.2f}, and could hardly descend; {fix}"
        return Ending("too light", detail, by_autopilot=self._autopilot.least.keys().isdisjoint(names))


def _felt_gain(before: Array, during: Array, duration: float) -> tuple[float, float]:
    """Return the vertical speed that the accelerometer's readings add up to, and its standard deviation, in m/s.

    The readings before are the zero, which takes out the bias. Without enough readings the deviation is infinite.
    """
    before, during = before[np.isfinite(before)], during[np.isfinite(during)]
    if min(len(before), len(during)) < 3:
        return 0.0, math.inf
    # Differences between neighbours show the vibration, whatever the trend. It grows with the throttle.
    variance = max(np.mean(np.diff(readings) ** 2) / 2 for readings in (before, during))
    return (during.mean() - before.mean()) * duration, duration * math.sqrt(
        variance / len(before) + variance / len(during)
    )


def _hover_throttle(throttles: Array, intervals: Array, gain: float) -> float:
    """Return the hover throttle at which these throttles, each held for its interval in s, give a gain in m/s."""
    candidates = np.linspace(throttles.max(), 0.2 * throttles.max(), 100)
    gains = GRAVITY * np.maximum(throttles / candidates[:, None] - 1, 0) @ intervals
    return float(np.interp(gain, gains, candidates))
