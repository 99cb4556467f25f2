"""The online learner over a recorded flight, one sample at a time and without looking ahead."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np

from compaware_flight import runs
from compaware_flight.config import FlightConfig
from compaware_flight.errors import FlightError, InputError
from compaware_flight.files import dump_config
from compaware_flight.learning.forecast import Scored
from compaware_flight.learning.labels import LONGEST_STEP, Labeller
from compaware_flight.learning.online import OnlineLearner
from compaware_flight.logs import Log, read_log
from compaware_flight.logs.selection import Exclusion
from compaware_flight.logs.sources import Progress
from compaware_flight.logs.tracks import LoggedTrack
from compaware_flight.replay.forecasters import Steps
from compaware_flight.replay.identification import identify
from compaware_flight.replay.scores import rms, score
from compaware_flight.runs.columns import CONTEXT_COLUMNS, PREDICTION_COLUMNS, Z_95
from compaware_flight.state import Array, State


def replay(
    path: Path,
    config: FlightConfig,
    out: Path | None = None,
    progress: Progress | None = None,
    reading: Progress | None = None,
) -> tuple[Path, dict[str, Any]]:
    """Forecast each label of a log from what came before it, and write the results to a new folder.

    Time and memory are linear in the length of the log.

    Args:
        path: The log.
        config: Its `mass`, `learner` and `log` are used.
        out: The folder, or None for a new one under `runs/`. It is not made if the log is refused.
        progress: Is given the samples done and their total.
        reading: Is given, before that, how much of the log has been read and the total.

    Returns:
        The folder and the summary.

    Raises:
        InputError: If the log cannot be read or holds nothing to label.
        FlightError: If the learner fails.
    """
    path, mass = Path(path), config.mass
    log = read_log(path, config.log, mass, reading)
    _require_labels(path, log, config.learner.rate)
    folder = runs.new_folder(out, "replay")
    with OnlineLearner(config.learner, mass, True, folder / runs.CHECKPOINT, filter_jolts=True) as learner:
        runs.write_atomically(folder / runs.CONFIG, dump_config(config))
        scored, positions = zip(*forecasts(learner, log, progress), strict=True)

    times = np.array([[each.label.start, each.label.end] for each in scored])
    label, mean = np.array([each.label.force for each in scored]), np.array([each.mean for each in scored])
    # A calibrated β is folded into the deviation, so that its usual interval has the coverage that was asked for.
    z = NormalDist().inv_cdf((1 + config.learner.coverage) / 2)
    std = np.array([each.label_std * (1 if config.learner.beta else each.beta / z) for each in scored])
    _write_table(folder / runs.PREDICTIONS, PREDICTION_COLUMNS, [times, label, mean, std])
    steps = Steps.of(scored, mass)
    horizons, baselines = score(steps, config.learner.rate, learner.features.deviations, mass)
    _write_table(folder / runs.CONTEXT, CONTEXT_COLUMNS, [times[:, 1:], np.array(positions), *baselines])
    results = {
        "log": path.name,
        "format": log.format,
        "mass": mass,
        "labels": len(label),
        "rmse": rms(label - mean),
        "last_value_rmse": rms(label - [each.last for each in scored]),
        "coverage": np.mean(np.abs(label - mean) <= Z_95 * std),
        "bound": "fixed" if config.learner.beta else "calibrated",
        "learning_time": learner.learning_time,
        "horizons": horizons,
        "accelerometer": any(track.specific_force is not None for track in log.tracks),
        "identified": identify(log, mass),
        **_account(log, times),
        "notes": log.notes,
    }
    return folder, runs.write_summary(folder, "replay", results)


def _samples(track: LoggedTrack) -> Iterator[tuple[State, float, float, Array | None]]:
    """Yield the arguments of `OnlineLearner.observe` for each sample."""
    thrusts, readings, means = track.thrust.tolist(), track.specific_force, track.mean_specific_force
    for i, time in enumerate(track.time.tolist()):
        reading = None if readings is None else readings[i]
        state = State(time, track.position[i], track.velocity[i], track.attitude[i], reading)
        yield state, thrusts[max(i - 1, 0)], thrusts[i], None if means is None else means[i]


def forecasts(learner: OnlineLearner, log: Log, progress: Progress | None = None) -> Iterator[tuple[Scored, Array]]:
    """Run a learner over a log.

    Args:
        learner: Already entered.
        log: The flight.
        progress: Is given the samples done and their total.

    Yields:
        Each label that follows another, with its forecast, and the `3` position at its end in m.

    Raises:
        FlightError: If the learner fails.
    """
    done, total = 0, sum(len(track.time) for track in log.tracks)
    for track in log.tracks:
        learner.interrupt()
        for sample in _samples(track):
            scored, done = learner.observe(*sample), done + 1
            if learner.failure:
                raise FlightError(f"the learner failed: {learner.failure}")
            if scored is not None:
                yield scored, sample[0].position
            if progress is not None and (scored is not None or done == total):
                progress(done, total)


def _require_labels(path: Path, log: Log, rate: float) -> None:
    if log.rate * LONGEST_STEP < rate * 1.2:
        raise InputError(
            f"{path} has {log.rate:.3g} samples a second, which is too slow for labels at {rate:g} Hz; "
            f"try --set learner.rate={max(int(log.rate), 0.5):g}"
        )
    labeller = Labeller(1.0, rate)
    for track in log.tracks:
        labeller.interrupt()
        if any(labeller.observe(*sample[:2]) and labeller.count > 1 for sample in _samples(track)):
            return
    raise InputError(f"{path} is too short: it is never in the air for two labels, {2 / rate:g} s, without a gap")


def _account(log: Log, times: Array) -> dict[str, Any]:
    """Return the summary's account of where the log's time went, given the `n × 2` starts and ends of the labels."""
    excluded, (origin, end) = list(log.excluded), log.span
    for track in log.tracks:
        first, last = times[:, 0].searchsorted([track.time[0], track.time[-1]])
        edges = np.concatenate([track.time[:1], times[first:last].ravel(), track.time[-1:]]).reshape(-1, 2)
        for i in np.flatnonzero(edges[:, 1] > edges[:, 0]):
            reason = "gap in the data" if 0 < i < len(edges) - 1 else "start or end of a stretch"
            excluded.append(Exclusion(edges[i, 0], edges[i, 1], reason))
    left_out = defaultdict[str, float](float)
    for start, stop, reason in excluded:
        left_out[reason] += stop - start
    return {
        "origin": origin,
        "duration": end - origin,
        "labelled": (times[:, 1] - times[:, 0]).sum(),
        "left_out": dict(sorted(left_out.items(), key=lambda item: -item[1])),
        "excluded": [each._asdict() for each in sorted(excluded)],
        "modes": [each._asdict() for each in log.modes],
    }


def _write_table(path: Path, header: Sequence[str], columns: Sequence[Array]) -> None:
    lines = [",".join(header), *(",".join(map(repr, row)) for row in np.hstack(columns).tolist())]
    runs.write_atomically(path, "\n".join(lines) + "\n")
