"""The learner's error at several horizons, beside that of three simple forecasts."""

from typing import Any

import numpy as np

from compaware_flight.replay.forecasters import Steps, autoregression, look_ahead, moving_average
from compaware_flight.runs.columns import FILTERS
from compaware_flight.state import Array

HORIZONS = (0.1, 0.3, 1.0)
"""In s, from the forecast to the end of its label. Each is rounded to a whole number of labels."""


def score(steps: Steps, rate: float, deviations: Array, mass: float) -> tuple[list[dict[str, Any]], list[Array]]:
    """Score every forecaster at each horizon that the log is long enough for.

    Args:
        steps: The replay.
        rate: Labels a second.
        deviations: `signals × 3`, the prior standard deviations of the GP's linear weights.
        mass: In kg.

    Returns:
        For each horizon its `seconds`, its number of `labels`, the `3` RMSE in N of the `learner`, the `last_value`
        and each of `FILTERS`, and the `ratio` of the learner's to the better filter's over all axes. Then each filter's
        `n × 3` forecasts of the next label, in N.
    """
    horizons, next_label = [], list[Array]()
    for lead in sorted({1, *(max(1, round(seconds * rate)) for seconds in HORIZONS)}):
        if not len(made := steps.pairs(lead)):
            break
        filters = [moving_average(steps, lead), autoregression(steps, lead)]
        learner = steps.mean if lead == 1 else look_ahead(steps, lead, deviations, filters[0])
        forecasts = {"learner": learner, "last_value": steps.last, **dict(zip(FILTERS, filters, strict=True))}
        errors = {name: mass * rms(steps.label[made + lead - 1] - each[made]) for name, each in forecasts.items()}
        best = min(np.linalg.norm(errors[name]) for name in FILTERS)
        ratio = np.linalg.norm(errors["learner"]) / best if best > 0 else None
        horizons.append({"seconds": lead / rate, "labels": len(made), **errors, "ratio": ratio})
        next_label = next_label or [mass * each for each in filters]
    return horizons, next_label


def rms(errors: Array) -> Array:
    """Return the `3` root mean squares, one for each axis.

    Args:
        errors: `n × 3`, in any unit.
    """
    return np.sqrt(np.mean(errors**2, axis=0))
