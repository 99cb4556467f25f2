"""`compaware reproduce`: the paper's studies."""

from typing import Annotated

import typer

from compaware_cli import terminal
from compaware_cli.options import Out

app = typer.Typer(no_args_is_help=True, help="Repeat one of the paper's studies.")

Seed = Annotated[int, typer.Option(min=0, max=2**63 - 1, metavar="N", help="Seeds the systems and the noise.")]


@app.command()
def scalar(
    out: Out = None,
    seed: Seed = 0,
    draws: Annotated[int, typer.Option(min=1, metavar="N", help="How many random systems.")] = 50,
) -> None:
    """Learn, certify and control random scalar systems."""
    from compaware_control.studies.scalar import run
    from compaware_flight.runs import new_folder, write_summary

    folder = new_folder(out, "scalar")
    with terminal.progress("Exploring and certifying") as advance:
        summary = write_summary(folder, "scalar", run(folder, seed=seed, draws=draws, progress=advance))
    terminal.table(
        ["data", "method", "beta", "iterations", "median", "mean", "too large", "paper"],
        [
            [
                *(row[name] for name in ("data", "method", "bound", "iterations")),
                *(f"{row[name]:.1%}" for name in ("median", "mean")),
                row["too_large"],
                "" if row["paper"] is None else f"{row['paper']:.1%}",
            ]
            for row in summary["shares"]
        ],
        title=f"Share of the true radius that is certified, over {draws} draws",
    )
    terminal.table(
        list(summary["controllers"][0]),
        [list(row.values()) for row in summary["controllers"]],
        title="Explored draws in which a controller makes the true V fall on all of [-1, 1] outside the safe set",
    )
    terminal.say(f"Figure: {folder / 'scalar.png'}")


@app.command()
def pendulum(out: Out = None, seed: Seed = 0) -> None:
    """Certify an inverted pendulum's region of attraction at a range of budgets."""
    from compaware_control.studies.pendulum import run
    from compaware_flight.runs import new_folder, write_summary

    folder = new_folder(out, "pendulum")
    with terminal.progress("Exploring and certifying") as advance:
        summary = write_summary(folder, "pendulum", run(folder, seed=seed, progress=advance))
    true_level = summary["true_level"]
    rows: dict[int, list[object]] = {}
    for each in summary["runs"]:
        share = f"{each['level'] / true_level:.0%}" + (", too large" if each["level"] > true_level else "")
        rows.setdefault(each["iterations"], [each["iterations"]]).append(f"{each['level']:.4f} ({share})")
    title = f"Level certified with a fixed beta (true {true_level:.5f}, nominal model {summary['prior_level']:.4f})"
    terminal.table(["iterations", "aware", "agnostic"], rows.values(), title=title)
    terminal.say(f"Figure: {folder / 'pendulum.png'}")
