"""The report of a study, whose summary holds its tables and names its figures."""

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from compaware_flight.files.text import MEGABYTE, read_head
from compaware_flight.reports.page import Chart, Listing, Page

_LARGEST_FIGURE = 20 * MEGABYTE


def study_page(folder: Path, summary: Mapping[str, Any]) -> Page:
    """Return the page of a study, with its figures and tables."""
    subtitle = " · ".join(f"{option} {summary[option]}" for option in ("seed", "seeds", "draws") if option in summary)
    charts = [_chart(folder / Path(name).name, title) for name, title in dict(summary.get("figures", {})).items()]
    listings = [Listing(table["title"], table["header"], table["rows"]) for table in summary.get("tables", ())]
    notes = [] if listings else ["This study is not finished. Run the same command again to resume."]
    return Page(subtitle, [], [*charts, *listings], notes)


def _chart(path: Path, title: str) -> Chart:
    read_head(path, _LARGEST_FIGURE)  # refuses a file that is missing or too large, by name
    return Chart(title, "", f"data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}", columns=3)
