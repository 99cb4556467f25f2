"""`compaware report`."""

from pathlib import Path
from typing import Annotated

import typer

from compaware_cli import terminal
from compaware_flight.errors import InputError


def report(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="The folder of a flight, replay, sweep or study.")
    ],
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="For a comparison; by default in the last folder.")
    ] = None,
) -> None:
    """Rebuild a run's report.html from its files, or compare several flights or replays with the first."""
    from compaware_flight.reports import build_comparison, build_report
    from compaware_flight.reports.page import Listing

    if len(folders) == 1:
        if out is not None:
            raise InputError("--out is for a comparison of several runs; one run's report stays in its folder")
        terminal.say(f"Report: {build_report(folders[0])}")
        return
    path, page = build_comparison(folders, out)
    for block in page.blocks:
        if isinstance(block, Listing) and block.rows:
            terminal.table(block.header, block.rows, block.title)
    for sentence in page.findings:
        terminal.say(sentence)
    terminal.say(f"Report: {path}")
