"""From a run's folder to its `report.html`, and from several to their comparison."""

import base64
import hashlib
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jinja2

from compaware_flight import runs
from compaware_flight.errors import InputError
from compaware_flight.files import read_text
from compaware_flight.reports.comparison import comparison_page
from compaware_flight.reports.flight import flight_page
from compaware_flight.reports.page import Chart, Page
from compaware_flight.reports.plot import Plot, encode
from compaware_flight.reports.replay import replay_page
from compaware_flight.reports.study import study_page
from compaware_flight.reports.sweep import sweep_page

COMPARISON = "comparison.html"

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
    with _reading(folder):
        page = _PAGES[kind](folder, summary)
    stored = folder / runs.CONFIG
    config = read_text(stored) if stored.is_file() and stored.stat().st_size <= _LONGEST_CONFIG else None
    heading = {key: summary.get(key) for key in ("kind", "outcome", "detail")}
    return _write(folder / runs.REPORT, page, name=folder.resolve().name, config=config, **heading)


def build_comparison(folders: Sequence[Path], out: Path | None = None) -> tuple[Path, Page]:
    """Write one page that sets flights, or replays, side by side. Their own reports are left as they are.

    Args:
        folders: Two to six runs. The others are measured against the first.
        out: The page's file, ending in `.html`. By default it is `comparison.html` in the last run's folder.

    Returns:
        The file, and what the page says.

    Raises:
        InputError: If a folder holds no such run or is damaged, or `out` is not the place for a page.
    """
    if out is not None and (out.suffix.lower() not in (".html", ".htm") or not out.parent.is_dir()):
        raise InputError(f"the comparison needs a file that ends in .html, in a folder that exists, not {out}")
    summaries = [_summary(folder) for folder in folders]
    with _reading(" or ".join(map(str, folders))):
        page = comparison_page(folders, summaries)
    return _write(out or folders[-1] / COMPARISON, page, kind="comparison", name=f"of {len(folders)} runs"), page


@contextmanager
def _reading(folder: Path | str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser draws the text, in its own fonts
            yield
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{folder} has a damaged file, so no report can be built: {error!r}") from error


def _write(path: Path, page: Page, **heading: Any) -> Path:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.tests["chart"] = lambda block: isinstance(block, Chart)
    environment.tests["plot"] = lambda block: isinstance(block, Plot)
    plots = [block for block in page.blocks if isinstance(block, Plot)]
    script = Path(__file__).with_name("plot.js").read_text("utf-8")
    html = environment.get_template("report.html.jinja").render(
        **heading,
        page=page,
        plots=encode(plots) if plots else None,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    runs.write_atomically(path, html.encode(errors="replace"))
    return path


def _summary(folder: Path) -> dict[str, Any]:
    if not (folder / runs.SUMMARY).exists():
        for kind, name in (("flight", runs.FLIGHT), ("replay", runs.PREDICTIONS)):
            if (folder / name).is_file():
                return {"kind": kind, "outcome": "unfinished"}
    return runs.read_summary(folder)
