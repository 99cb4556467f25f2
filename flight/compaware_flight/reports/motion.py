"""Where a flight went and how far that was from its reference: the path, the height, the heading and the laps."""

from collections.abc import Sequence

import numpy as np

from compaware_flight.reports.page import Listing
from compaware_flight.reports.plot import BLUE, GREEN, GREY, ORANGE, Panel, Plot, Series, Timeline
from compaware_flight.runs.columns import tracking_errors, vector
from compaware_flight.runs.diagnosis.flight import FlightData
from compaware_flight.runs.diagnosis.laps import Lap

GOAL, HEADINGS = vector("goal_p"), ("yaw", "ref_yaw")

_MOST_LAPS = 10  # rows, as many as fit beside a plot
_LEAST_TURN = 5.0  # degrees, of the reference or of the vehicle from it, for the heading to be worth a plot


def path_plot(flight: FlightData, outlines: Sequence[Series]) -> Plot:
    """Return the map of a flight, with any `outlines` of its barriers."""
    table, goal = flight.table, flight.columns(GOAL)
    series = [
        Series("flown", BLUE, table["px"], table["py"]),
        Series("reference", ORANGE, table["ref_px"], table["ref_py"], "dashed"),
        *[Series("asked for", GREY, goal[:, 0], goal[:, 1], "dots")] * bool(np.isfinite(goal).any()),
    ]
    return Plot("Path", "Seen from above.", [Panel("y (m)", [*series, *outlines])], "x (m)", 320, 1, is_map=True)


def height_plot(flight: FlightData, timeline: Timeline) -> Plot:
    """Return the height over time."""
    time, table = flight.time, flight.table
    series = [Series("flown", BLUE, time, table["pz"]), Series("reference", ORANGE, time, table["ref_pz"], "dashed")]
    return Plot("Height", "In the frame of the states.", [Panel("z (m)", series, from_zero=True)], timeline, columns=1)


def error_plot(flight: FlightData, timeline: Timeline) -> Plot:
    """Return the tracking error along each axis over time."""
    errors = zip("xyz", (BLUE, ORANGE, GREEN), 1e3 * tracking_errors(flight.table).T, strict=True)
    panel = Panel("error (mm)", [Series(name, colour, flight.time, each) for name, colour, each in errors], whole=True)
    caption = "Position less reference. Take-off and landing are grey, and are not in the RMSE."
    return Plot("Tracking error", caption, [panel], timeline, 320, columns=2)


def heading_plot(flight: FlightData, timeline: Timeline) -> Plot | None:
    """Return the yaw over time, unless it was held throughout."""
    if not (rows := np.isfinite(flight.columns(HEADINGS)).all(axis=1)).any():
        return None
    flown, wanted = np.degrees(np.unwrap(flight.columns(HEADINGS)[rows], axis=0)).T
    flown = flown - 360 * round((flown[0] - wanted[0]) / 360)
    if max(np.ptp(wanted), np.abs(flown - wanted).max()) < _LEAST_TURN:
        return None
    time = flight.time[rows]
    series = [Series("flown", BLUE, time, flown), Series("reference", ORANGE, time, wanted, "dashed")]
    caption = "Tilt comes first, so the heading may lag in a hard turn."
    return Plot("Heading", caption, [Panel("yaw (°)", series, whole=True)], timeline)


def shown_laps(count: int, worst: int = 0) -> list[int]:
    """Return the indices of the laps to list: all of a few, and of many the first, the last and the `worst`."""
    return sorted({*range(min(count, _MOST_LAPS - 3)), *range(max(count - 3, 0), count), worst})


def lap_listing(flight: FlightData, laps: Sequence[Lap]) -> Listing | None:
    """Return the table of each lap's error, if there are laps."""
    if not laps:
        return None
    rows = []
    for index in shown_laps(len(laps), worst=int(np.argmax([lap.rmse for lap in laps]))):
        lap = laps[index]
        name = str(index + 1) + f" ({lap.share:.0%})" * (not lap.is_whole)
        rows.append([name, f"{1e3 * lap.rmse:.1f}", f"{1e3 * flight.error[lap.rows].max():.0f}"])
    caption = "The distance from the reference. The first and last laps hold the path's slow start and stop."
    caption += f" Of {len(laps)} laps, the first, the last and the worst are shown." * (len(rows) < len(laps))
    return Listing("Laps", ["lap", "RMSE (mm)", "largest (mm)"], rows, caption, columns=1)
