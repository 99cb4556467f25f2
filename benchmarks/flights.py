"""How well the default learner forecasts the disturbance on real flights, against three simple forecasts.

With --held-out, the prior of the GP's linear weights is fitted anew without each vehicle, and scored on that vehicle.
"""

import argparse
import statistics
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.harness import DATA, parse_options, print_table
from compaware_flight.config import FlightConfig
from compaware_flight.files import load_config
from compaware_flight.learning.online import OnlineLearner
from compaware_flight.logs import read_log
from compaware_flight.replay import replay
from compaware_flight.replay.forecasters import Steps, autoregression, moving_average, regression
from compaware_flight.replay.run import forecasts

MASSES = {
    "payload_182": 0.032,
    "payload_201": 0.032,
    "payload_202": 0.032,
    "payload_204": 0.032,
    "nano_circle": 0.027,
    "nano_figure8": 0.027,
    "x8_20240621": 1.92,
}
# A log of throttles gives the same ratios at any mass.
ONBOARD = ["quiver_77.bin", "quiver_87.bin", "quiver_90.bin", "px4_ekf_failure.ulg", "px4_gps_interference.ulg"]
GROUPS = {
    "on-board logs": {DATA / "onboard" / name: 25.0 if "quiver" in name else 1.5 for name in ONBOARD},
    "converted flights": {DATA / "flights" / f"{name}.csv": mass for name, mass in MASSES.items()},
    "old firmware": {DATA / "logs" / "log171.bin": 1.5},
}


def configured(mass: float, overrides: list[str]) -> FlightConfig:
    return load_config(FlightConfig, None, [f"mass={mass}", *overrides])


def geometric_means(rows: Sequence[Sequence[float]]) -> list[str]:
    return [f"**{statistics.geometric_mean(column):.3f}**" for column in zip(*rows, strict=True)]


def replays(overrides: list[str]) -> Iterator[list[object]]:
    for group, logs in GROUPS.items():
        ratios = []
        for path, mass in logs.items():
            with tempfile.TemporaryDirectory() as folder:
                _, summary = replay(path, configured(mass, overrides), Path(folder))
            to_last = np.linalg.norm(summary["rmse"]) / np.linalg.norm(summary["last_value_rmse"])
            ratios.append([to_last, *(horizon["ratio"] for horizon in summary["horizons"])])
            yield [path.stem, summary["labels"], *(f"{r:.2f}" for r in ratios[-1]), f"{summary['coverage']:.1%}"]
        if len(logs) > 1:
            yield [f"**{group}**", "", *geometric_means(ratios), ""]


def vehicle(path: Path) -> str:
    return path.stem if path.stem.startswith("px4") else path.stem.split("_")[0]


def fit_prior(flights: dict[Path, Steps]) -> tuple[np.ndarray, np.ndarray]:
    """Return the `signals × 3` means and deviations of the weights that maximise the flights' marginal likelihood.

    Each 30 s of each axis has weights and noise of its own, and no vehicle counts for more than 40 s.
    """
    labels = {vehicle(path): 0 for path in flights}
    for path, steps in flights.items():
        labels[vehicle(path)] += len(steps.label)
    fits = []
    for axes in ([0, 1], [2]):
        tasks = []
        for path, steps in flights.items():
            targets, weight = (
                ((steps.label - steps.last) / steps.scale).clip(-6, 6),
                min(1, 400 / labels[vehicle(path)]),
            )
            for rows in np.array_split(np.arange(len(targets)), max(1, len(targets) // 300)):
                pairs = ((steps.history[rows, :, axis], targets[rows, axis]) for axis in axes)
                tasks += [(x.T @ x, x.T @ y, y @ y, len(y), weight) for x, y in pairs]
        fits.append(empirical_bayes(*map(np.array, zip(*tasks, strict=True))))
    means, deviations = np.array(fits)[[0, 0, 1]].transpose(1, 2, 0)
    return means, deviations


def empirical_bayes(
    gram: np.ndarray, moment: np.ndarray, power: np.ndarray, count: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the Gaussian prior that linear regressions share, by MacKay's fixed-point updates."""
    size, shrinkage = moment.shape[1], 50.0  # the precision of the means' own prior
    mean, variance, noise = np.zeros(size), np.full(size, 0.04), np.full(len(count), 0.5)
    for _ in range(40):
        covariance = np.linalg.inv(gram / noise[:, None, None] + np.diag(1 / variance))
        fitted = np.einsum("kij,kj->ki", covariance, moment / noise[:, None] + mean / variance)
        second_moment = covariance + fitted[:, :, None] * fitted[:, None]
        noise = np.maximum((power - 2 * (fitted * moment).sum(1) + (gram * second_moment).sum((1, 2))) / count, 0.1)
        determined = 1 - np.einsum("kii->ki", covariance) / variance
        curvature = np.einsum("k,kij->ij", weight, np.diag(1 / variance) - covariance / np.outer(variance, variance))
        slope = weight @ (fitted - mean) / variance - shrinkage * mean
        mean = mean + np.linalg.solve(curvature + shrinkage * np.eye(size), slope)
        variance = np.clip((weight @ (fitted - mean) ** 2 + 1e-4) / (weight @ determined + 0.02), 1e-6, 1)
    return mean, np.sqrt(variance)


def held_out(overrides: list[str]) -> Iterator[list[object]]:
    flights = {}
    for logs in GROUPS.values():
        for path, mass in logs.items():
            config = configured(mass, [*overrides, "learner.adapt=false", "learner.window=50"])  # only the rows matter
            with OnlineLearner(config.learner, mass, lockstep=True, filter_jolts=True) as learner:
                flights[path] = Steps.of(
                    [each for each, _ in forecasts(learner, read_log(path, config.log, mass))], mass
                )
    shipped = learner.features.weights, learner.features.deviations
    for group, logs in GROUPS.items():
        ratios = []
        for path in logs:
            steps = flights[path]
            others = fit_prior({other: each for other, each in flights.items() if vehicle(other) != vehicle(path)})
            best = min(np.linalg.norm(steps.label - simple(steps, 1)) for simple in (moving_average, autoregression))
            ratios.append(
                [np.linalg.norm(steps.label - linear_gp(steps, *prior)) / best for prior in (shipped, others)]
            )
            yield [path.stem, *(f"{ratio:.2f}" for ratio in ratios[-1])]
        if len(logs) > 1:
            yield [f"**{group}**", *geometric_means(ratios)]


def linear_gp(steps: Steps, means: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    return regression(steps, 1, steps.last + steps.scale * (means * steps.history).sum(1), steps.history, deviations)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--held-out", action="store_true")
    options = parse_options(parser)
    placement = [f"learner.device={options.device}", f"learner.dtype={str(options.dtype).removeprefix('torch.')}"]
    if options.held_out:
        print_table(
            ["log", "shipped prior", "prior fitted to the other vehicles"], held_out([*placement, *options.set])
        )
    else:
        header = ["log", "labels", "to the last label", "to the better filter, 0.1 s", "0.3 s", "1 s", "95 % coverage"]
        print_table(header, replays([*placement, *options.set]))


if __name__ == "__main__":
    main()
