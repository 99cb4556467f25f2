"""From a run's folder to its `report.html`."""

import base64
import hashlib
import warnings
from pathlib import Path
from typing import Any

import jinja2

from compaware_flight import runs
from compaware_flight.errors import InputError
from compaware_flight.files import read_text
from compaware_flight.reports.flight import flight_page
from compaware_flight.reports.page import Chart
from compaware_flight.reports.plot import Plot, encode
from compaware_flight.reports.replay import replay_page
from compaware_flight.reports.study import study_page
from compaware_flight.reports.sweep import sweep_page

_PAGES = {"flight": flight_page, "replay": replay_page, "sweep": sweep_page}
_PAGES |= dict.fromkeys(("scalar", "pendulum", "quadrotor", "wall"), study_page)
_LONGEST_CONFIG = 200_000  # bytes; a config with many waypoints is not worth showing


def build_report(folder: Path) -> Path:
    """Write the report of a run, even one that was killed, and return its path.

    The page needs no other file and no network. Its policy lets no script run but the one that draws its plots.

    Args:
        folder: The folder of a flight, a replay, a sweep or a study.

    Returns:
        The path of `report.html` in that folder.

    Raises:
        InputError: If the folder holds no such run, or its files are damaged or of a newer format.
    """
    summary = _summary(folder)
    kind = summary.get("kind")
    if not isinstance(kind, str) or kind not in _PAGES:
        raise InputError(f"{folder} holds a run of the kind {kind!r}; the known kinds are {', '.join(_PAGES)}")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser draws the text, in its own fonts
            page = _PAGES[kind](folder, summary)
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{folder} has a damaged file, so no report can be built: {error!r}") from error
    config = folder / runs.CONFIG
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.tests["chart"] = lambda block: isinstance(block, Chart)
    environment.tests["plot"] = lambda block: isinstance(block, Plot)
    plots = [block for block in page.blocks if isinstance(block, Plot)]
    script = Path(__file__).with_name("plot.js").read_text("utf-8")
    html = environment.get_template("report.html.jinja").render(
        kind=kind,
        name=folder.resolve().name,
        outcome=summary.get("outcome"),
        detail=summary.get("detail"),
        page=page,
        plots=encode(plots) if plots else None,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        config=read_text(config) if config.is_file() and config.stat().st_size <= _LONGEST_CONFIG else None,
    )
    runs.write_atomically(folder / runs.REPORT, html.encode(errors="replace"))
    return folder / runs.REPORT


def _summary(folder: Path) -> dict[str, Any]:
    if not (folder / runs.SUMMARY).exists():
        for kind, name in (("flight", runs.FLIGHT), ("replay", runs.PREDICTIONS)):
            if (folder / name).is_file():
                return {"kind": kind, "outcome": "unfinished"}
    return runs.read_summary(folder)
