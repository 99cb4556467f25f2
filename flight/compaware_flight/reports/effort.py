"""How hard a flight worked: its throttle and tilt against their limits, and whether it oscillated."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from compaware_flight.logs.timeline import true_runs
from compaware_flight.reports.page import Card, card
from compaware_flight.reports.plot import BLUE, GREEN, INK, ORANGE, Panel, Plot, Series, Timeline
from compaware_flight.runs.columns import vector
from compaware_flight.runs.diagnosis.causes import LIMITS
from compaware_flight.runs.diagnosis.flight import FlightData, tilt_of
from compaware_flight.runs.diagnosis.oscillation import Oscillation

WANTED, SENT_TILT = vector("wanted_"), "sent_tilt"


def saturated_share(flight: FlightData) -> float | None:
    """Return the share of the tracking phase in which a limit cut the command, if the run can tell."""
    is_known = flight.tracking.any() and (flight.safety is not None or "limit" in flight.table)
    return float(np.mean(flight.limits[flight.tracking] != "")) if is_known else None


def saturation_card(flight: FlightData) -> list[Card]:
    """Return the card of `saturated_share`."""
    return card("Saturated", saturated_share(flight), "{:.1%}", "of the tracking phase")


def command_plot(flight: FlightData, timeline: Timeline) -> Plot | None:
    """Return the throttle and the tilt over time, with their limits, and the saturated stretches in red."""
    if not np.isfinite(flight.throttle).any():
        return None
    time, table, wanted = flight.time, flight.table, flight.columns(WANTED)
    # Once the vehicle is released, the column only repeats our last throttle.
    sent = np.where(np.isin(flight.words("phase"), ("released", "stopped")), np.nan, flight.throttle)
    throttle = [Series("commanded", BLUE, time, sent)]
    tilt = [
        Series("measured", GREEN, time, tilt_of(flight.axis)),
        Series("commanded", BLUE, time, np.degrees(table[SENT_TILT]) if SENT_TILT in table else tilt_of(flight.force)),
    ]
    if np.isin(flight.limits, ("max_tilt", "max_throttle")).any() and np.isfinite(wanted).any():
        tilt.append(Series("before the limits", ORANGE, time, np.minimum(tilt_of(wanted), 90)))
    if safety := flight.safety:
        throttle += [_level(time, safety.min_throttle), _level(time, safety.max_throttle)]
        tilt.append(_level(time, safety.max_tilt))
    counts, period = Counter(key for key in flight.limits.tolist() if key), np.median(np.diff(time))
    alerts = [
        (float(time[first]), float(time[last - 1]), LIMITS.get(key, key))
        for key in counts
        for first, last in true_runs(flight.limits == key)
    ]
    spans = [f"{LIMITS.get(key, key)} for {count * period:.2f} s" for key, count in counts.most_common()]
    caption = f"In red, {'; '.join(spans)}." if spans else "No limit cut a command." * (safety is not None)
    panels = [
        Panel(name, each, from_zero=True, whole=True) for name, each in (("throttle", throttle), ("tilt (°)", tilt))
    ]
    return Plot("Throttle and tilt", caption, panels, replace(timeline, alerts=alerts), 340, 2)


def oscillation_plot(flight: FlightData, timeline: Timeline, found: Sequence[Oscillation]) -> Plot | None:
    """Return the acceleration that the reference did not ask for, with the oscillations `found` in red."""
    if not np.isfinite(unplanned := flight.acceleration - flight.planned).any():
        return None
    axes = zip("xyz", (BLUE, ORANGE, GREEN), unplanned.T, strict=True)
    panel = Panel("m/s²", [Series(name, colour, flight.time, values) for name, colour, values in axes])
    alerts = [(each.start, each.end, f"{each.frequency:.1f} Hz along {'xyz'[each.axis]}") for each in found]
    caption = "The acceleration less the reference's. "
    if found:
        most = max(found, key=lambda each: each.amplitude)
        caption += f"In red it swung regularly, by up to {most.amplitude:.1f} m/s² at {most.frequency:.1f} Hz."
    else:
        caption += "It never swung regularly."
    if len(back_offs := flight.back_offs):
        caption += f" The law first softened its gains at {back_offs[0]:.1f} s, and did so {len(back_offs)} × in all."
    return Plot("Oscillation", caption, [panel], replace(timeline, alerts=alerts), columns=2)


def _level(time: np.ndarray, value: float) -> Series:
    return Series("limit", INK, time, np.full(len(time), value), "dashed")
