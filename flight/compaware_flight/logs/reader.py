"""Reading a log of any format, and choosing between its sources by how well each obeys physics.

The most trusted source stands unless another is clearly better, so that noise never decides.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from compaware_flight.errors import InputError
from compaware_flight.logs.attitude import attitude_objections
from compaware_flight.logs.config import LogConfig
from compaware_flight.logs.formats import RUN_FOLDER, read_sources
from compaware_flight.logs.physics import ODD_VELOCITY, Objection, ThrustFit, VelocityFit, fit_thrust, fit_velocity
from compaware_flight.logs.recording import Recording
from compaware_flight.logs.setpoints import NO_MODE
from compaware_flight.logs.sources import Progress, Sources, StateSource, ThrustSource
from compaware_flight.logs.timeline import Mask, increasing, period, raised
from compaware_flight.logs.tracks import Log, NoFlightError, find_flights
from compaware_flight.state import GRAVITY

_AMPLE_RATE = 20.0  # Hz, twice the default rate of labels; a source gains nothing by being faster
_CLEARLY = 1.5  # the ratio by which one source must beat a more trusted one
_LEAST_SHARE = 0.2  # of another source's samples, below which no fit makes up for them
_VELOCITY_NOISE, _FORCE_NOISE = 0.02, 0.003  # of the speed and of the weight: misfits that differ by less are equal


@dataclass(frozen=True)
class _State:
    """A source of the state, with how it fares."""

    sources: Sources
    source: StateSource
    fit: VelocityFit
    samples: float
    aloft: Mask
    misreadings: tuple[Objection, ...] = ()

    def beats(self, other: "_State") -> bool:
        if not _LEAST_SHARE * other.samples <= self.samples <= other.samples / _LEAST_SHARE:
            return self.samples > other.samples
        alike = self.source.name == other.source.name  # other messages have other noise, so small misfits say nothing
        return _clearly_less(
            (_fails(self.fit.objections), _fails(other.fit.objections), 0),
            (other.samples, self.samples, 0),
            (self.fit.misfit, other.fit.misfit, _VELOCITY_NOISE if alike else ODD_VELOCITY),
        )


@dataclass(frozen=True)
class _Attempt:
    """The flights that one source of thrust gives, with how they fare."""

    log: Log
    fit: ThrustFit
    objections: tuple[Objection, ...]
    samples: float

    def beats(self, other: "_Attempt") -> bool:
        if (fatal := _fails(self.objections)) != _fails(other.objections):
            return not fatal
        if not _LEAST_SHARE * other.samples <= self.samples <= other.samples / _LEAST_SHARE:
            return self.samples > other.samples
        shared, ours, theirs = np.intersect1d(self.fit.windows, other.fit.windows, return_indices=True)
        misfits = np.abs([self.fit.residuals[ours], other.fit.residuals[theirs]]).sum(axis=1) / max(len(shared), 1)
        return _clearly_less(
            (misfits[0], misfits[1], _FORCE_NOISE),
            (self.fit.offset, other.fit.offset, 10 * _FORCE_NOISE),
            (other.samples, self.samples, 0),
        )


def read_log(path: Path, config: LogConfig, mass: float, progress: Progress | None = None) -> Log:
    """Read a table, a log of PX4 or ArduPilot, MAVLink telemetry, a ROS bag or a run folder.

    Time and memory are linear in the log's length. The topics, frames and clocks, and the samples to leave out, are
    chosen with hindsight, but no sample's value depends on a later sample.

    Unless `config.physics` is `warn`, these are refused:

    - A velocity that misses the position's slope by over half the speed, systematically or by over 1 m/s.
    - Mirrored motion, or changes of the thrust by over 15 % of the weight that have no effect.
    - A lean that shows an inverted or reordered quaternion, swapped axes or wrong units.
    - A hover thrust under 0.3 or over 3.3 times the weight.
    - A hover throttle under 0.05, or under 0.2 with no sign of flight.

    Args:
        path: The file or folder. A file other than a bag may have at most 1 GB.
        config: The vehicle and the part to use, and the layout of a table or the topics of a bag.
        mass: The vehicle's mass, in kg.
        progress: Is given how much has been read and the total, in any one unit.

    Returns:
        The stretches in free flight, and an account of the rest.

    Raises:
        InputError: With the reason why the log holds no usable flight, or the test of physics that it fails.
    """
    if not 0 < mass < np.inf:
        raise InputError(f"the mass should be a positive number of kilograms, not {mass}")
    with np.errstate(all="ignore"):  # corrupt values become NaN, and are counted
        kind, readings = read_sources(Path(path), config, mass, progress or (lambda done, total: None))
        state, *others = (_judged(sources, source) for sources in readings for source in sources.states)
        for other in others:
            state = other if other.beats(state) else state
        state = _with_attitude_tested(state)
        best, refusals = _best_attempt(state, kind, config, mass)
    if best is None and (fatal := [each.text for each in state.fit.objections + state.misreadings if each.fatal]):
        refusals = {"": f"fails a test of physics: {fatal[0]}"} if config.physics == "refuse" else refusals
    # A run's own record has no frames or topics to mistake, whatever befell the flight.
    if best and (not _fails(best.objections) or config.physics == "warn" or kind == RUN_FOLDER):
        notes = [f"{each.text[0].upper()}{each.text[1:]}." for each in best.objections]
        return replace(best.log, notes=(*best.log.notes, *notes))
    first_names = {reason: name for name, reason in reversed(refusals.items())}
    reasons = [f"{reason} (thrust: {name})" if name else reason for reason, name in reversed(first_names.items())]
    raise InputError(
        f"{path} " + ".\nIt also ".join(reasons) + ".\nTo use it anyway, set log.physics to warn." * bool(best)
    )


def _judged(sources: Sources, source: StateSource) -> _State:
    time, values = source.state.time, source.state.values
    valid = increasing(time) & np.isfinite(np.hstack([values, source.attitude.fresh(time)])).all(axis=1)
    aloft = valid & ~raised(sources.grounded, time)
    fit = fit_velocity([(time[aloft], values[aloft, :3], values[aloft, 3:])])
    return _State(sources, source, fit, aloft.sum() * min(1.0, _AMPLE_RATE * period(time[valid])), aloft)


def _with_attitude_tested(state: _State) -> _State:
    time, velocity = state.source.state.time[state.aloft], state.source.state.values[state.aloft, 3:]
    return replace(state, misreadings=attitude_objections(time, velocity, state.source.attitude.fresh(time)))


def _best_attempt(state: _State, kind: str, config: LogConfig, mass: float) -> tuple[_Attempt | None, dict[str, str]]:
    """Return the best that any source of thrust gives, and by their names what is wrong with those that fail."""
    best = None
    refusals: dict[str, str] = {}
    thrusts = sorted(state.sources.thrusts, key=lambda thrust: bool(thrust.unproven))
    witnessed = any(not thrust.unproven and (thrust.stream.values > 0).any() for thrust in thrusts)
    for thrust in thrusts:
        try:
            attempt = _attempt(state, thrust, kind, config, mass)
        except NoFlightError as error:
            refusals.setdefault(thrust.name, str(error))
            continue
        if thrust.unproven and witnessed and not attempt.fit.follows:
            continue  # it may not overrule the autopilot's own word, as by hovering while that says idle
        if fatal := [each.text for each in attempt.objections if each.fatal]:
            refusals.setdefault(thrust.name, f"fails a test of physics: {'; and '.join(fatal)}")
        best = attempt if best is None or attempt.beats(best) else best
    return best, refusals


def _attempt(state: _State, thrust: ThrustSource, kind: str, config: LogConfig, mass: float) -> _Attempt:
    log, flights = find_flights(Recording.of(state.sources, state.source, thrust), kind, config, mass)
    weight = mass * GRAVITY if thrust.hover_guess is None else config.hover_throttle
    fit = fit_thrust(flights, weight, thrust.unproven)
    objections = fit_velocity([(each.time, each.position, each.velocity) for each in flights]).objections
    if not _fails(objections):  # a wrong velocity makes any thrust look wrong
        objections += state.misreadings + fit.objections
    rate, notes = 1 / period(thrust.stream.time), list(log.notes)
    if thrust.unproven and not fit.follows:
        notes.append(f"The motion does not confirm this thrust, and {thrust.unproven}.")
    elif thrust.unproven == NO_MODE:
        notes.append(f"Some of this thrust may not have been flown, as {NO_MODE}.")
    if rate < min(log.rate, _AMPLE_RATE / 2) / _CLEARLY:
        notes.append(f"Thrust is logged at only {rate:.2g} Hz, so its quicker changes will appear as a disturbance.")
    return _Attempt(replace(log, notes=tuple(notes)), fit, objections, len(fit.windows) * min(rate, _AMPLE_RATE / 2))


def _fails(objections: Sequence[Objection]) -> bool:
    return any(each.fatal for each in objections)


def _clearly_less(*criteria: tuple[float, float, float]) -> bool:
    """Compare ours with theirs by the first criterion in which they clearly differ, given its noise."""
    for ours, theirs, noise in criteria:
        if max(ours, theirs) > _CLEARLY * min(ours, theirs) + noise:
            return ours < theirs
    return False
