"""The sentences that open the report of a replay, and the table of what the flight identifies."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from compaware_flight.files.wording import count
from compaware_flight.logs.recording import NEW_ESTIMATOR, RESET
from compaware_flight.reports.disturbance import force_unit, rounded
from compaware_flight.reports.page import Listing
from compaware_flight.state import Array

_CLEAR_GAIN = 0.03  # the relative standard error of an RMSE over 600 labels, or a minute
# The name, the factor and the unit of each figure, and what it means.
_FIGURES = {
    "drag": ("Drag", 1, "1/s", "Deceleration in the rotors' plane for each m/s of airspeed."),
    "wind": ("Wind, x and y", 1, "m/s", "The air's mean velocity, on the axes of the path."),
    "hover_throttle": ("Hover throttle", 100, "%", "At rest in the air, at mid-flight."),
    "hover_thrust": ("Hover thrust", 1, "N", "The command that holds the vehicle at rest, at mid-flight."),
    "hover_drift": ("Its drift", 100, "% a minute", "A rise is what a sagging battery gives."),
    "thrust_lag": ("Thrust lag", 1e3, "ms", "From the logged command to the acceleration."),
    "attitude_lag": ("Attitude lag", 1e3, "ms", "From the logged setpoint to the tilt."),
}
_HOVERS = ("hover_throttle", "hover_thrust")
_NEEDS = {
    "drag": "changes of speed",
    "wind": "drag, and turns or a strong wind",
    "thrust_lag": "brisk changes of thrust",
    "attitude_lag": "a logged setpoint and brisk changes of tilt",
}


def findings(summary: Mapping[str, Any], time: Array, label: Array) -> list[str]:
    """Return a few sentences on a replay.

    Args:
        summary: The content of its `summary.json`.
        time: `n`, the end of each label on the page's clock, in s.
        label: `n × 3`, in N.
    """
    factor, unit = force_unit(summary.get("mass"))
    sizes = factor * np.linalg.norm(label, axis=1)
    sentences = [
        f"The disturbance was typically {rounded(np.median(sizes))} {unit}, "
        f"and at most {rounded(sizes.max())} {unit}, at {time[sizes.argmax()]:.1f} s."
    ]
    return [*_account(summary), *sentences, *_physics(summary.get("identified") or {}), *_skill(summary)]


def identified_listing(figures: Mapping[str, Any]) -> Listing:
    """Return the table of a summary's `identified` figures, which says what the missing ones would need."""
    rows = [[_FIGURES[key][0], _with_error(key, figures[key]), _FIGURES[key][3]] for key in _FIGURES if key in figures]
    missing = ["hover thrust (needs some seconds of calm flight)"] * figures.keys().isdisjoint(_HOVERS) + [
        f"{_FIGURES[key][0].split(',')[0].lower()} (needs {needs})"
        for key, needs in _NEEDS.items()
        if key not in figures
    ]
    caption = "Fitted to the whole flight, with 95 % intervals."
    caption += f" Not determined by this flight: {'; '.join(missing)}." * bool(missing)
    return Listing("The vehicle and the air", ["quantity", "value", "meaning"], rows, caption)


def _with_error(key: str, figure: Mapping[str, Any]) -> str:
    """Return a figure rounded to the two leading digits of its error."""
    _, factor, unit, _ = _FIGURES[key]
    values, errors = (factor * np.atleast_1d(figure[part]) for part in ("value", "error"))
    digits = int(np.clip(1 - np.floor(np.log10(max(errors.max(), 1e-6))), 0, 6))
    return ", ".join(f"{v:.{digits}f} ± {e:.{digits}f}" for v, e in zip(values, errors, strict=True)) + f" {unit}"


def _account(summary: Mapping[str, Any]) -> Iterator[str]:
    if "duration" not in summary:
        return
    sentence = f"Of the log's {summary['duration']:.1f} s, {summary['labelled']:.1f} s are labelled free flight."
    if jumps := sum(each["reason"] in (RESET, NEW_ESTIMATOR) for each in summary["excluded"]):
        sentence += f" The estimator was reset or changed {count(jumps, 'time')} in the air; no label spans that."
    yield sentence


def _physics(figures: Mapping[str, Any]) -> Iterator[str]:
    if "drag" in figures:
        sentence = f"Drag is {_with_error('drag', figures['drag'])}"
        if "wind" in figures:
            speed, error = np.linalg.norm(figures["wind"]["value"]), max(figures["wind"]["error"])
            calm = f", and the wind was under {speed + error:.1f} m/s"
            sentence += f", and the wind was {speed:.1f} ± {error:.1f} m/s" if speed > error else calm
        yield sentence + "."
    for key in _HOVERS:
        if key in figures:
            drift = figures.get("hover_drift", {}).get("value")
            trend = (
                f", {'rising' if drift > 0 else 'falling'} by {100 * abs(drift):.1f} % of that a minute"
                if drift
                else ""
            )
            yield f"Hovering takes a {key.removeprefix('hover_')} of {_with_error(key, figures[key])}{trend}."


def _skill(summary: Mapping[str, Any]) -> Iterator[str]:
    horizons = [each for each in summary.get("horizons") or () if each["ratio"] is not None]
    if horizons:
        first, last = horizons[0], horizons[-1]
        sentence = f"Forecasting {first['seconds']:g} s ahead, the learner's error is {_compared(first['ratio'])}"
        sentence += " that of the better of two simple filters"
        yield sentence + (
            f"; {last['seconds']:g} s ahead, {_compared(last['ratio'])} it." if last is not first else "."
        )


def _compared(ratio: float) -> str:
    if abs(ratio - 1) < _CLEAR_GAIN:
        return "about the same as"
    return f"{100 * abs(ratio - 1):.0f} % {'below' if ratio < 1 else 'above'}"
