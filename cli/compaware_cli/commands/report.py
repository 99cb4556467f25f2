"""`compaware report`."""

from pathlib import Path
from typing import Annotated

import typer

from compaware_cli import terminal


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a flight, replay, sweep or study.")],
) -> None:
    """Rebuild a run's report.html from its files."""
    from compaware_flight.reports import build_report

    terminal.say(f"Report: {build_report(folder)}")
