"""`compaware sweep`."""

from typing import Annotated

import typer

from compaware_cli import terminal
from compaware_cli.options import Out, Overrides, Scheduler, Workers, many_flights


def sweep(
    config: Annotated[str, typer.Argument(metavar="CONFIG", help="A sweep's YAML file, or a preset: sweeps/laws.")],
    out: Out = None,
    overrides: Overrides = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Fly a grid of configs and seeds in the simulator.

    To resume an interrupted sweep, give the same config and --out again.
    """
    from compaware_flight.reports import build_report
    from compaware_flight.sweep import load_sweep, run_sweep
    from compaware_flight.sweep.results import tabulate

    plan = load_sweep(config, overrides)
    with many_flights("sweep", out, scheduler, workers) as (folder, executor, advance):
        settings = run_sweep(plan, folder, executor=executor, progress=advance)
    terminal.table(*tabulate(settings))
    failed = [result for setting in settings for result in setting.results if result.outcome != "completed"]
    for result in failed[:5]:
        terminal.note(f"{result.name}: {result.outcome}. {result.summary.get('detail') or ''}")
    if len(failed) > 5:
        terminal.note(f"{len(failed) - 5} more flights did not complete.")
    terminal.say(f"Report: {build_report(folder)}")
