"""One search, with one budget of flights, for the gains of every contender."""

import json
import math
import operator
import statistics
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from pathlib import Path

from compaware_flight.config import FlightConfig
from compaware_flight.errors import InputError
from compaware_flight.files import check_version, override
from compaware_flight.sweep import Result, run_flights
from compaware_flight.tracking.choice import resolve_law
from compaware_studies.quadrotor.contenders import TUNING_FLIGHTS, Contender

Gains = dict[str, float]

BUDGET = 30
"""Trials for each contender."""

_FIRST_FACTOR = 1.6
_LEAST_IMPROVEMENT = 0.005


def stored_gains() -> dict[str, Gains]:
    """Return what `tune` found for each contender with the default config."""
    path = Path(__file__).with_name("gains.json")
    stored = json.loads(path.read_bytes())
    check_version(stored["version"], path)
    return stored["gains"]


def tune(
    contenders: Mapping[str, Contender],
    base: FlightConfig,
    folder: Path,
    *,
    budget: int = BUDGET,
    executor: Executor | None = None,
    progress: Callable[[float, float], object] | None = None,
) -> dict[str, Gains]:
    """Return the gains with the least error on the tuning flights. A folder left by an earlier call is resumed.

    The error is the geometric mean of the RMSE over the flights and the three axes. The searches advance together, one
    trial each a round, so that they run in parallel.

    Args:
        contenders: By name. Those with no tunable keys are left out.
        base: What every flight starts from.
        folder: Takes the flights of each round.
        budget: Trials for each contender.
        executor: Where to fly.
        progress: Called with the rounds done and their total.
    """
    tuners = {name: _Tuner(each, base) for name, each in contenders.items() if each.tunable}
    for number in range(budget):
        trials = {name: tuner.propose() for name, tuner in tuners.items()}
        flights = {
            f"{name}-{case}": override(trials[name], keys) for name in trials for case, keys in TUNING_FLIGHTS.items()
        }
        results = {each.name: each for each in run_flights(flights, folder / f"round-{number:02}", executor=executor)}
        for name, tuner in tuners.items():
            tuner.tell(_error([results[f"{name}-{case}"] for case in TUNING_FLIGHTS]))
        if progress:
            progress(number + 1, budget)
    return {name: tuner.best for name, tuner in tuners.items()}


def coordinate_search(start: Gains) -> Generator[Gains, float, None]:
    """Yield points to try, and take the cost of each.

    One value at a time is multiplied by a factor, or else divided by it, for as long as the cost falls. After
    each pass over the values the factor shrinks to its square root.

    Args:
        start: The first point to try. A value of zero stays zero.

    Yields:
        Points whose changed values have three significant digits. Answer each with `send(cost)`. It never ends.
    """
    best, least = start, (yield start)
    factor = _FIRST_FACTOR
    while True:
        for key in start:
            before = best
            for step in (factor, 1 / factor):
                trial = best | {key: float(f"{best[key] * step:.3g}")}
                while (cost := (yield trial)) < least * (1 - _LEAST_IMPROVEMENT):
                    best, least = trial, cost
                    trial = best | {key: float(f"{best[key] * step:.3g}")}
                if best is not before:
                    break
        factor = math.sqrt(factor)


class _Tuner:
    def __init__(self, contender: Contender, base: FlightConfig) -> None:
        config = resolve_law(override(base, contender.settings))
        self.best: Gains = {key: operator.attrgetter(key)(config) for key in contender.tunable}
        self._trial = self.best
        self._config, self._least = config, math.inf
        self._search = coordinate_search(self.best)
        next(self._search)

    def propose(self) -> FlightConfig:
        """Return the next trial. Gains that the config refuses cost none."""
        while True:
            with suppress(InputError):
                return override(self._config, self._trial)
            self.tell(math.inf)

    def tell(self, error: float) -> None:
        if error < self._least:
            self.best, self._least = self._trial, error
        self._trial = self._search.send(error)


def _error(results: Sequence[Result]) -> float:
    if any(result.outcome != "completed" for result in results):
        return math.inf
    return statistics.geometric_mean(error for result in results for error in result.summary["rmse"])
