"""Which of MAVLink's throttles were flown, in telemetry and in the topics of MAVROS alike.

An autopilot reports its own attitude target, and its throttle in whole per cent for a pilot's display. Setpoints that
were sent to it count only in a mode that flies by them, and PX4 demands that they flow before that mode begins.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from compaware_flight.logs.airborne import IDLE
from compaware_flight.logs.sources import ThrustSource
from compaware_flight.logs.timeline import Stream, increasing, true_runs

IGNORE_THRUST = 64
"""The bit of an attitude target's `type_mask` under which its thrust means nothing."""

NO_MODE = "the log does not show the flight mode, and an autopilot ignores setpoints outside OFFBOARD or GUIDED"

_HEARTBEAT = 1.0  # s; a change of mode is reported up to this late
_LONGEST_HOLD = 2.0  # s; a controller in the loop never repeats its thrust exactly for so long
_CLIMB_RATE = "ArduCopter reads it as a climb rate unless bit 3 of GUID_OPTIONS is set"


def sent(name: str, throttle: Stream, obeys: Stream | None) -> ThrustSource:
    """Return a throttle that was sent to the autopilot.

    Args:
        name: Its topic or message.
        throttle: `m × 1`.
        obeys: `k × 1`, which is 1 in each report of a mode that flies by setpoints, 0 in any other, or NaN.
    """
    if obeys is None or not (known := increasing(obeys.time) & np.isfinite(obeys.values[:, 0])).any():
        return ThrustSource(name, throttle, ignored=_placeholders(throttle), unproven=NO_MODE)
    time, ignored = obeys.time[known], 1.0 - obeys.values[known]
    # The mode may have ended at any time since the report before.
    earliest = np.maximum(np.nextafter(np.append(-np.inf, time[:-1]), np.inf), time - _HEARTBEAT)
    time = np.where(ignored[:, 0] == 1, earliest, time)
    time[0] = min(time[0], np.nanmin(throttle.time, initial=np.inf)) - _HEARTBEAT
    return ThrustSource(name, throttle, ignored=Stream(time, ignored))


def _placeholders(throttle: Stream) -> Stream | None:
    """Return `m × 1` flags on the fixed throttle that a program sends while it waits for its mode, if it also flies."""
    known = increasing(throttle.time) & np.isfinite(throttle.values[:, 0])
    time, values = throttle.time[known], throttle.values[known, 0]
    held = np.zeros(len(time), dtype=bool)
    for first, last in true_runs(np.diff(values) == 0):
        held[first : last + 1] = time[last] - time[first] > _LONGEST_HOLD
    if np.diff(time)[~held[1:]].sum() < _LONGEST_HOLD:
        return None
    # An idle throttle stays, since it shows where the ground is.
    return Stream(time, (held & (values > IDLE * np.median(values[~held])))[:, None].astype(float))


def throttles(
    targets: list[ThrustSource],
    setpoints: list[ThrustSource],
    outputs: list[ThrustSource],
    ardupilot: bool | None,
    parameters: Mapping[str, float],
) -> list[ThrustSource]:
    """Return the readings of a vehicle's throttles, the most trusted first.

    Args:
        targets: The attitude targets that the autopilot reported.
        setpoints: Those that it was `sent`.
        outputs: The throttles that it reported from after its attitude controller, as in VFR_HUD.
        ardupilot: Whether it is ArduCopter, or None if the log does not tell.
        parameters: Those of its parameters that the log shows.
    """
    boosts = {True: (True, False), None: (False, True), False: (False,)}[ardupilot]
    if ardupilot and "ATC_ANGLE_BOOST" in parameters:
        boosts = (bool(parameters["ATC_ANGLE_BOOST"]),)
    if ardupilot and "GUID_OPTIONS" not in parameters:
        setpoints = [replace(each, unproven=_CLIMB_RATE) for each in setpoints]
    elif ardupilot and not parameters["GUID_OPTIONS"] % 16 >= 8:
        setpoints = []
    commands = [
        replace(each, name=each.name + " with ArduCopter's angle boost" * boosted, boosted=boosted)
        for each in (*targets, *setpoints)
        for boosted in boosts
    ]
    return [*commands, *outputs]
