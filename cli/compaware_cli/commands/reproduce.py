"""`compaware reproduce`: the paper's studies, and ours of barriers in flight."""

import enum
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from compaware_cli import terminal
from compaware_cli.options import Out, Overrides, Scheduler, Workers, many_flights

app = typer.Typer(no_args_is_help=True, help="Repeat a study: the paper's three, or ours of a wall.")

Seed = Annotated[int, typer.Option(min=0, max=2**63 - 1, metavar="N", help="Seeds the systems and the noise.")]


class Part(str, enum.Enum):
    """The parts of the study."""

    PAPER = "paper"
    WEAK = "weak"
    MAP = "map"
    BASELINES = "baselines"


@app.command()
def scalar(
    out: Out = None,
    seed: Seed = 0,
    draws: Annotated[int, typer.Option(min=1, metavar="N", help="How many random systems.")] = 50,
) -> None:
    """Learn, certify and control random scalar systems."""
    from compaware_studies.scalar import run

    _certify("scalar", partial(run, seed=seed, draws=draws), out)


@app.command()
def pendulum(out: Out = None, seed: Seed = 0) -> None:
    """Certify an inverted pendulum's region of attraction at a range of budgets."""
    from compaware_studies.pendulum import run

    _certify("pendulum", partial(run, seed=seed), out)


@app.command()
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
    from compaware_studies.quadrotor import run
    from compaware_studies.quadrotor.contenders import REPORTED_FLIGHT

    usual = [f"{key}={value}" for key, value in REPORTED_FLIGHT.items()]
    base = load_config(FlightConfig, None, [*usual, *(overrides or ())])
    parts = [each.value for each in Part if not part or each in part]
    with many_flights("quadrotor", out, scheduler, workers) as (folder, executor, advance):
        run(base, folder, seeds=seeds, parts=parts, trials=tune, executor=executor, progress=advance)
    _show(folder)


@app.command()
def wall(
    out: Out = None,
    seeds: Annotated[int, typer.Option(min=1, max=1000, metavar="N", help="Seeds for each row.")] = 20,
    overrides: Overrides = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Fly a path through a wall with the wind behind it, at a range of budgets.

    This is several hundred flights. To resume an interrupted study, give the same options and --out again.
    """
    from compaware_flight.config import FlightConfig
    from compaware_flight.files import load_config
    from compaware_studies.wall import run

    base = load_config(FlightConfig, None, overrides)
    with many_flights("wall", out, scheduler, workers) as (folder, executor, advance):
        run(base, folder, seeds=seeds, executor=executor, progress=advance)
    _show(folder)


def _certify(kind: str, run: Callable[..., object], out: Path | None) -> None:
    from compaware_flight.runs import new_folder

    folder = new_folder(out, kind)
    with terminal.progress("Exploring and certifying") as advance:
        run(folder, progress=advance)
    _show(folder)


def _show(folder: Path) -> None:
    from compaware_flight.reports import build_report
    from compaware_flight.runs import read_summary

    summary = read_summary(folder)
    for table in summary["tables"]:
        terminal.table(**table)
        terminal.say("")
    for name in summary["figures"]:
        terminal.say(f"Figure: {folder / name}")
    terminal.say(f"Report: {build_report(folder)}")
