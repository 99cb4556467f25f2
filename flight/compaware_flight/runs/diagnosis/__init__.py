"""What a flight's files say of how it went: the error of each lap, and the cause of a bad flight.

`flight` reads the rows and the limits, `laps` and `oscillation` look for those, and `causes` weighs the evidence. Only
the columns of the first release are needed, so any stored flight can be explained.
"""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from compaware_flight.errors import InputError
from compaware_flight.runs.diagnosis.causes import find_cause
from compaware_flight.runs.diagnosis.flight import read_flight
from compaware_flight.runs.diagnosis.laps import find_laps


def explain(folder: Path, summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `cause` and the `lap_rmse` of a flight's summary. Files that cannot be read leave them `None`.

    Args:
        folder: The flight's, with its files closed.
        summary: Its other fields.
    """
    flight = None
    with suppress(InputError, OSError):
        flight = read_flight(folder)
    laps = [round(lap.rmse, 6) for lap in find_laps(flight) if lap.is_whole] if flight else None
    return {"cause": find_cause(flight, summary), "lap_rmse": laps or None}
