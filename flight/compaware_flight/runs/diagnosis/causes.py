"""The sentence that says why a flight was bad.

One fault brings on others: a ringing loop saturates, and a saturated one lags. So each test below looks at the few
seconds in which the error grew, and of those that find something, the one that began first is named as the cause.
"""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from compaware_flight.runs.columns import POSITION, REFERENCE
from compaware_flight.runs.diagnosis.flight import FlightData, tilt_of
from compaware_flight.runs.diagnosis.oscillation import Oscillation, find_oscillations
from compaware_flight.state import GRAVITY, HOVER

LIMITS = {
    "max_throttle": "the throttle was saturated at its upper limit",
    "min_throttle": "the throttle was saturated at its lower limit",
    "max_tilt": "the tilt was saturated at its limit",
    "attitude_slew": "the attitude could not turn fast enough",
    "throttle_slew": "the throttle could not change fast enough",
    "applied": "the program's own loop sent something else than the tracker's setpoint",
}
"""The words for each value of the `limit` column."""

_LARGE_ERROR = 0.1  # m, twice the worst error of a healthy flight through strong eddies
_STRAYED = "off course", "geofence", "upset"  # the outcomes that are effects, and say nothing of their cause
_NOT_CUT_SHORT = None, "completed", "unfinished", "refused", "not started"
_SLOWER = {"function": "slow the trajectory", "live": "slow the setpoints"}  # time_scale acts on neither
_LONGEST_GROWTH, _LEAD = 3.0, 0.5  # s: a few times the loop's response, and what an acceleration takes to show as error
_BRIEF = 0.2  # s, one attitude lag; a shorter limit or gap costs a centimetre or two
_SLOWEST_ATTITUDE = 0.4  # s, the longest lag of an attitude loop that can be flown
_ASTRAY = 15.0  # degrees between the thrust and every recent command; a sound attitude loop overshoots by a third of it
_RINGING = 1.0  # m/s². Crossing eddies swings a sound vehicle by 0.6, so less counts only if the law backed off too.
_SUDDEN = 0.15 * GRAVITY  # m/s² within a third of a second; drag changes by half of this on a 6 m/s lap


class _Finding(NamedTuple):
    """What went wrong, since when in s, and what to do about it."""

    since: float
    problem: str
    fix: str = ""


@np.errstate(all="ignore")  # The rows of a flight that ended on garbage may hold any number.
def find_cause(flight: FlightData | None, summary: Mapping[str, Any]) -> str | None:
    """Return why a flight was cut short, strayed by over 10 cm or oscillated, or `None` if it did none of these.

    Args:
        flight: Its rows, if it has any.
        summary: Gives the `outcome`, its `detail`, and where the `reference` came from.
    """
    outcome = summary.get("outcome")
    slower = _SLOWER.get(str(summary.get("reference")), "slow the path with reference.time_scale")
    motion = _explain_motion(flight, outcome in _STRAYED, slower) if flight else None
    if outcome in _NOT_CUT_SHORT or (motion and outcome in _STRAYED):
        return motion
    ending = ": ".join(filter(None, (outcome, summary.get("detail"))))
    return " ".join(filter(None, (f"The flight was cut short ({ending}).", motion)))


def _explain_motion(flight: FlightData, has_strayed: bool, slower: str) -> str | None:
    time, error, flown = flight.time, flight.error, np.flatnonzero(np.isfinite(flight.error))
    if not len(counted := flown[-1:] if has_strayed else np.flatnonzero(flight.tracking)):
        return None
    worst, back_offs = counted[error[counted].argmax()], flight.back_offs
    oscillations = [
        each
        for each in find_oscillations(flight)
        if each.amplitude > _RINGING or ((each.start < back_offs) & (back_offs < each.end)).any()
    ]
    # The error began to grow when it was last a quarter of its worst.
    calm = flown[(flown < worst) & (error[flown] < error[worst] / 4)].max(initial=flown[0])
    rows = flown[(flown <= worst) & (time[flown] >= max(time[calm], time[worst] - _LONGEST_GROWTH) - _LEAD)]
    rang = _ringing([each for each in oscillations if time[counted[0]] < (each.start + each.end) / 2])
    if error[worst] > _LARGE_ERROR:
        findings = [test(flight, rows) for test in (_held_back, _estimate, _gap, _leap)]
        findings += _saturation(flight, rows, slower), _attitude(flight, rows), _jolt(flight, rows)
        near = _ringing(
            [each for each in oscillations if each.start < time[worst] and each.end > time[rows[0]] - _LEAD]
        )
        found = min(filter(None, [*findings, near]), key=lambda each: each.since, default=None)
        found = found or _unexplained(flight, rows)
        also = None if found is near else rang
    elif has_strayed:  # An upset comes before its error does.
        near = _ringing([each for each in oscillations if each.end > time[rows[0]]])
        found, also = _attitude(flight, rows) or near, None
    else:
        found, also = rang, None
    if found is None:
        return None
    size = f"{error[worst]:.2f} m" if error[worst] > _LARGE_ERROR else f"{1e3 * error[worst]:.0f} mm"
    first = _sentence(f"{found.problem}, and the error reached {size} at {time[worst]:.1f} s", found.fix)
    return f"{first} {_sentence(f'besides, {also.problem}', also.fix)}" if also else first


def _sentence(problem: str, fix: str) -> str:
    return f"{problem[0].upper()}{problem[1:]}{'; ' * bool(fix)}{fix}."


def _held_back(flight: FlightData, rows: np.ndarray) -> _Finding | None:
    status = flight.words("barrier")[rows]
    by_barrier = np.isin(status, ("active", "infeasible"))
    if np.mean(by_barrier | (flight.columns(["filtered"])[rows, 0] > 0)) < 1 / 4:
        return None
    # A filter brakes hard, so whatever else shows at the same time is its doing.
    problem = f"a {'barrier' if by_barrier.any() else 'safety filter'} kept the vehicle from its reference"
    return _Finding(-math.inf, problem, "at times no force was safe" * bool((status == "infeasible").any()))


def _estimate(flight: FlightData, rows: np.ndarray) -> _Finding | None:
    time, position, velocity = flight.time[rows], flight.table.stack(POSITION)[rows], flight.velocity[rows]
    steps = np.diff(position, axis=0) - np.diff(time)[:, None] * (velocity[1:] + velocity[:-1]) / 2
    slips = np.cumsum(np.vstack([np.zeros(3), steps]), axis=0)
    if not (slip := math.hypot(*np.ptp(slips, axis=0))) > flight.error[rows[-1]] / 2:
        return None
    problem = f"the estimate of the position moved by {slip:.2f} m that its velocity does not explain"
    return _Finding(-math.inf, problem, "check the autopilot's estimator, its GPS or motion capture, and the clock")


def _gap(flight: FlightData, rows: np.ndarray) -> _Finding | None:
    steps = np.diff(flight.time[rows])
    if steps.max(initial=0) < _BRIEF + np.median(np.diff(flight.time)):
        return None
    problem = f"no state came for {steps.max():.2f} s"
    return _Finding(flight.time[rows[steps.argmax()]], problem, "check the link, and the load on the computer")


def _leap(flight: FlightData, rows: np.ndarray) -> _Finding | None:
    time, reference = flight.time[rows], flight.table.stack(REFERENCE)[rows]
    apart = reference - flight.table.stack(POSITION)[rows]
    is_first = not np.isfinite(flight.error[: rows[0]]).any()
    leaps = np.linalg.norm(np.diff(apart, axis=0, prepend=apart[:1] * (not is_first)), axis=1)
    if leaps.max() >= flight.error[rows[-1]] / 2:
        problem = f"the reference {'jumped' if leaps.argmax() else 'began'} {leaps.max():.2f} m away from the vehicle"
        return _Finding(time[leaps.argmax()] - _LEAD, problem, "a LiveReference reaches such a point smoothly")
    if not is_first or len(rows) < 2:
        return None
    speed = math.dist((reference[1] - reference[0]) / (time[1] - time[0]), flight.velocity[rows[0]])
    if not speed * (time[-1] - time[0]) > flight.error[rows[-1]]:  # If it is, that alone would have made the error.
        return None
    problem = f"the reference began with a velocity {speed:.1f} m/s from the vehicle's"
    return _Finding(time[0] - _LEAD, problem, "ease the path in, or give it through a LiveReference")


def _saturation(flight: FlightData, rows: np.ndarray, slower: str) -> _Finding | None:
    # One limit leads to another, so they are followed back to before these rows, across any brief pause.
    limited, period = (
        np.flatnonzero(np.isin(flight.limits[: rows[-1] + 1], list(LIMITS))),
        np.median(np.diff(flight.time)),
    )
    pauses = np.diff(flight.time[limited], append=flight.time[rows[0]]) > _BRIEF
    limited = limited[np.flatnonzero(pauses & (limited < rows[0])).max(initial=-1) + 1 :]
    limits = flight.limits[limited]
    if not (lasting := [key for key, count in Counter(limits.tolist()).items() if count * period >= _BRIEF]):
        return None
    key = min(lasting, key=lambda each: np.quantile(limited[limits == each], 0.25))
    cut = limited[limits == key]
    value = f" (safety.{key} is {getattr(flight.safety, key):g})" if hasattr(flight.safety, key) else ""
    problem = f"{LIMITS[key]}{value} for {len(cut) * period:.1f} s from {flight.time[cut[0]]:.1f} s on"
    return _Finding(flight.time[cut[0]], problem, _relief(flight, key, cut, f"{slower}, or raise the limit"))


def _relief(flight: FlightData, key: str, rows: np.ndarray, slower: str) -> str:
    """Say what asked for more than a limit allows, and what would help."""
    if key == "max_tilt" and flight.safety:
        needed = np.nan_to_num(tilt_of(flight.planned[rows] + HOVER)).max()
        if needed < flight.safety.max_tilt / 2:
            return f"the path needs only {needed:.0f}°, so wind or a load took the rest: raise the limit"
        return f"the path alone needs {needed:.0f}°: {slower}"
    if key == "max_throttle" and flight.safety:
        lift = flight.throttle * flight.axis[:, 2] * GRAVITY / np.maximum(GRAVITY + flight.acceleration[:, 2], 1.0)
        # With less than a fifth to spare, the default 30° of tilt and any climb cannot both be had.
        if (hover := np.median(lift[rows])) > flight.safety.max_throttle / 1.2:
            return f"hovering alone took {hover:.2f}, so the vehicle is too heavy or its battery too low"
    return slower * (key != "applied")


def _attitude(flight: FlightData, rows: np.ndarray) -> _Finding | None:
    wanted = flight.force / np.maximum(np.linalg.norm(flight.force, axis=1, keepdims=True), 1e-9)
    firsts = np.searchsorted(flight.time, flight.time[rows] - _SLOWEST_ATTITUDE)
    cosines = [(wanted[first : row + 1] @ flight.axis[row]).max() for first, row in zip(firsts, rows, strict=True)]
    if not (astray := (misses := np.degrees(np.arccos(np.clip(cosines, -1, 1)))) > _ASTRAY).any():
        return None
    problem = f"the vehicle's attitude was up to {misses[astray].max():.0f}° from the one that it was sent"
    since = flight.time[rows[astray.argmax()]]
    return _Finding(since, problem, "look for saturated motors, damage, a collision or a mistuned attitude loop")


def _jolt(flight: FlightData, rows: np.ndarray) -> _Finding | None:
    before, after = flight.window(span := 1 / 3)
    changes = flight.disturbance[after[rows]] - flight.disturbance[before[rows]]
    if (sizes := np.nan_to_num(np.linalg.norm(changes, axis=1))).max() < _SUDDEN:
        return None
    x, y, z = changes[sizes.argmax()]
    direction = "sideways" if math.hypot(x, y) > abs(z) else "up" if z > 0 else "down"
    problem = f"a force of {100 * sizes.max() / GRAVITY:.0f} % of the weight suddenly pushed the vehicle {direction}"
    # A vehicle that is already astray meets a smaller one in any rough air, so any other finding comes before that.
    since = flight.time[rows[sizes.argmax()]] - span / 2 if sizes.max() > 2 * _SUDDEN else math.inf
    return _Finding(since, problem + ", as a load, a gust or a touch would")


def _ringing(oscillations: list[Oscillation]) -> _Finding | None:
    if not oscillations:
        return None
    most = max(oscillations, key=lambda each: each.amplitude * (each.end - each.start))
    problem = (
        f"the vehicle oscillated along {'xyz'[most.axis]} at {most.frequency:.1f} Hz, by {most.amplitude:.1f} m/s², "
        f"from {most.start:.1f} to {most.end:.1f} s"
    )
    fix = (
        "unless a load swings at that rate, the gains are too high for the lag: raise controller.caution, or lower any"
    )
    return _Finding(oscillations[0].start, problem, fix + " gain that you set")


def _unexplained(flight: FlightData, rows: np.ndarray) -> _Finding:
    problem = "no limit, oscillation or fault showed"
    if (sizes := np.linalg.norm(flight.disturbance[rows], axis=1)).size and np.isfinite(sizes).any():
        problem += f": the law fell behind the path or a disturbance of {100 * np.nanmedian(sizes) / GRAVITY:.0f} % of"
        problem += " the weight"
    return _Finding(math.inf, problem, "a slower path or a stiffer law would lessen it")
