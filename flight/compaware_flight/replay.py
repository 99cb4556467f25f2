"""The online learner over a recorded flight, one sample at a time and without looking ahead."""

from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np

from compaware_flight.config import FlightConfig
from compaware_flight.errors import FlightError, InputError
from compaware_flight.files import dump_config
from compaware_flight.learning.labels import LONGEST_STEP, Labeller
from compaware_flight.learning.online import OnlineLearner
from compaware_flight.logs import Log, read_log
from compaware_flight.runs import CHECKPOINT, CONFIG, PREDICTIONS, new_folder, write_atomically, write_summary
from compaware_flight.runs.columns import PREDICTION_COLUMNS, Z_95
from compaware_flight.state import Array, State


def replay(
    path: Path, config: FlightConfig, out: Path | None = None, progress: Callable[[float, float], None] | None = None
) -> tuple[Path, dict[str, Any]]:
    """Forecast each label of a log from what came before it, and write the results to a new folder.

    Args:
        path: The log.
        config: Its `mass`, `learner` and `log` are used.
        out: The folder, or None for a new one under `runs/`. It is not made if the log is refused.
        progress: Is given the samples done and their total.

    Returns:
        The folder and the summary.

    Raises:
        InputError: If the log cannot be read or holds nothing to label.
        FlightError: If the learner fails.
    """
    log = read_log(path, config.log, config.mass)
    _require_labels(path, log, config.learner.rate)
    folder = new_folder(out, "replay")
    with OnlineLearner(config.learner, config.mass, lockstep=True, checkpoint_path=folder / CHECKPOINT) as learner:
        write_atomically(folder / CONFIG, dump_config(config))
        rows = np.array(list(_forecasts(learner, log, config, progress)))

    predictions, (label, mean, std, last) = rows[:, : len(PREDICTION_COLUMNS)], np.split(rows[:, 2:], 4, axis=1)
    lines = [",".join(PREDICTION_COLUMNS), *(",".join(map(repr, row)) for row in predictions.tolist())]
    write_atomically(folder / PREDICTIONS, "\n".join(lines) + "\n")
    results = {
        "log": path.name,
        "format": log.format,
        "mass": config.mass,
        "labels": len(rows),
        "rmse": _rms(label - mean),
        "last_value_rmse": _rms(label - last),
        "coverage": np.mean(np.abs(label - mean) <= Z_95 * std),
        "bound": "fixed" if config.learner.beta else "calibrated",
        "learning_time": learner.learning_time,
        "notes": log.notes,
    }
    return folder, write_summary(folder, "replay", results)


def _samples(log: Log) -> Iterator[tuple[State, float]]:
    """Yield each state with the thrust that was commanded before it."""
    for track in log.tracks:
        for i, time in enumerate(track.time.tolist()):
            yield State(time, track.position[i], track.velocity[i], track.attitude[i]), track.thrust[max(i - 1, 0)]


def _forecasts(
    learner: OnlineLearner, log: Log, config: FlightConfig, progress: Callable[[float, float], None] | None
) -> Iterator[Array]:
    """Yield the columns of the predictions and then the last label, for each label that follows another."""
    total = sum(len(track.time) for track in log.tracks)
    z = NormalDist().inv_cdf((1 + config.learner.coverage) / 2)
    for done, sample in enumerate(_samples(log), start=1):
        scored = learner.observe(*sample)
        if learner.failure:
            raise FlightError(f"the learner failed: {learner.failure}")
        if scored is not None:
            label, std = scored.label, scored.label_std * (1 if config.learner.beta else scored.beta / z)
            yield np.concatenate([[label.start, label.end], label.force, scored.mean, std, scored.last])
        if progress is not None and (scored is not None or done == total):
            progress(done, total)


def _require_labels(path: Path, log: Log, rate: float) -> None:
    if log.rate * LONGEST_STEP < rate * 1.2:
        raise InputError(
            f"{path} has {log.rate:.3g} samples a second, which is too slow for labels at {rate:g} Hz; "
            f"try --set learner.rate={max(int(log.rate), 0.5):g}"
        )
    labeller = Labeller(1.0, rate)
    if not any(labeller.observe(*sample) and labeller.count > 1 for sample in _samples(log)):
        raise InputError(f"{path} is too short: it is never in the air for two labels, {2 / rate:g} s, without a gap")


def _rms(errors: Array) -> Array:
    return np.sqrt(np.mean(errors**2, axis=0))
