"""`compaware reproduce quadrotor`."""

import enum
from typing import Annotated

import typer

from compaware_cli import terminal
from compaware_cli.options import Out, Overrides, Scheduler, Workers


class Part(str, enum.Enum):
    """The parts of the study."""

    PAPER = "paper"
    WEAK = "weak"
    BASELINES = "baselines"


def quadrotor(
    out: Out = None,
    seeds: Annotated[int, typer.Option(min=1, max=1000, metavar="N", help="Seeds for each row.")] = 10,
    part: Annotated[
        list[Part] | None, typer.Option(case_sensitive=False, help="Fly only this part. Repeatable.")
    ] = None,
    tune: Annotated[
        int, typer.Option(min=0, metavar="N", help="Tune every controller afresh with N trials; 30 gave our gains.")
    ] = 0,
    overrides: Overrides = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Fly the paper's experiment in the simulator, and compare with tuned baselines.

    This is several hundred flights. To resume an interrupted study, give the same options and --out again.
    """
    from compaware_flight.config import FlightConfig
    from compaware_flight.files import load_config
    from compaware_flight.runs import new_folder
    from compaware_flight.studies.contenders import REPORTED_FLIGHT
    from compaware_flight.studies.quadrotor import TABLES, run
    from compaware_flight.sweep import open_executor

    usual = [f"{key}={value}" for key, value in REPORTED_FLIGHT.items()]
    base = load_config(FlightConfig, None, [*usual, *(overrides or ())])
    parts = [each.value for each in Part if not part or each in part]
    with open_executor(scheduler, workers) as executor:
        folder = out or new_folder(None, "quadrotor")
        try:
            with terminal.progress("Flying") as advance:
                tables = run(base, folder, seeds=seeds, parts=parts, trials=tune, executor=executor, progress=advance)
        except KeyboardInterrupt:
            terminal.note(f"Interrupted. To resume, run the same command with --out {folder}")
            raise
    for table in tables:
        terminal.table(table.header, table.rows, table.title)
        terminal.say("")
    terminal.say(f"Tables: {folder / TABLES}")
    terminal.say(f"Figures: {', '.join(str(folder / f'{name}.png') for name in parts)}")
