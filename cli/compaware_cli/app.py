"""The entry point: the list of commands, and what each kind of failure exits with."""

from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

from compaware_cli import terminal
from compaware_cli.commands import reproduce
from compaware_cli.commands.check import check
from compaware_cli.commands.fly import fly
from compaware_cli.commands.replay import replay
from compaware_cli.commands.report import report
from compaware_cli.commands.sweep import sweep
from compaware_flight.errors import FlightError, InputError

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
app.command()(fly)
app.command()(check)
app.command()(replay)
app.add_typer(reproduce.app, name="reproduce")
app.command()(sweep)
app.command()(report)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        terminal.say(f"compaware {version('gpytorch-compaware')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Fly, replay and study quadrotors that learn with computation-aware Gaussian processes.

    Exit codes: 0 done, 1 the flight or check failed, 2 bad input.
    """


def main(args: Sequence[str] | None = None) -> None:
    """Run a command, and exit with its code.

    Args:
        args: The words after `compaware`; by default the process's own.
    """
    try:
        with terminal.notes_from("gpytorch_compaware"):
            app(args, prog_name="compaware")
    except InputError as error:
        _fail(error, code=2)
    except (FlightError, OSError) as error:
        _fail(error, code=1)


def _fail(error: Exception, code: int) -> NoReturn:
    terminal.error(str(error))
    raise SystemExit(code)
