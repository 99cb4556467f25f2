"""The arguments that several commands share.

Commands import the library inside their functions, so that `--help` and a usage error need not wait for it.
"""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from compaware_cli import terminal
from compaware_flight.errors import InputError

if TYPE_CHECKING:
    from compaware_flight.config import FlightConfig

_CONFIG_HELP = "A YAML file or the name of a preset."

CONNECT = typer.Option(
    "--connect",
    metavar="ADDRESS",
    help="The autopilot: udp:HOST:PORT to listen, udpout:HOST:PORT, tcp:HOST:PORT, or /dev/DEVICE:BAUD.",
)

Config = Annotated[str | None, typer.Argument(metavar="CONFIG", help=_CONFIG_HELP, show_default=False)]

ConfigOption = Annotated[str | None, typer.Option("--config", "-c", metavar="CONFIG", help=_CONFIG_HELP)]

Mass = Annotated[
    float | None, typer.Option("--mass", metavar="KG", help="The vehicle's mass, unless the config gives it.")
]
Out = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="Where to write; by default a new folder under runs/."),
]

Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a config key, as in learner.window=500. Repeatable."),
]

Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead of local processes."),
]

Workers = Annotated[
    int | None,
    typer.Option("--workers", metavar="N", min=1, help="How many local processes; by default one for each core."),
]


def load_settings(
    argument: str | None,
    option: str | None,
    overrides: list[str] | None,
    *,
    fallback: Path | None = None,
    **keys: object,
) -> "FlightConfig":
    """Return the config of `fly`, `check` or `replay`, which all take it in the same ways.

    Args:
        argument: The value of CONFIG.
        option: The value of `--config`.
        overrides: The values of `--set`.
        fallback: The file to read if neither is given, and it exists.
        **keys: The config keys that options such as `--mass` are short for. `None` sets nothing.

    Raises:
        InputError: If two configs are given, or the config cannot be used.
    """
    from compaware_flight.config import FlightConfig
    from compaware_flight.files import load_config

    given: list[str | Path] = [source for source in (argument, option) if source is not None]
    if len(given) > 1:
        raise InputError(f"two configs are given, {argument} and --config {option}; give the config once")
    source = given[0] if given else fallback if fallback and fallback.is_file() else None
    shorthands = [f"{key}={value}" for key, value in keys.items() if value is not None]
    return load_config(FlightConfig, source, [*(overrides or ()), *shorthands])


@contextmanager
def many_flights(
    kind: str, out: Path | None, scheduler: str | None, workers: int | None
) -> Iterator[tuple[Path, Executor, terminal.Advance]]:
    """Set up a sweep or a study, which may be going on from an earlier call, and say how to resume it after Ctrl-C.

    Args:
        kind: The first word of a new folder's name.
        out: The value of `--out`.
        scheduler: The value of `--scheduler`.
        workers: The value of `--workers`.

    Yields:
        The run's folder, where to fly, and the function that moves the progress bar.
    """
    from compaware_flight.runs import new_folder
    from compaware_flight.sweep import open_executor

    with open_executor(scheduler, workers) as executor:
        folder = out or new_folder(None, kind)
        try:
            with terminal.progress("Flying") as advance:
                yield folder, executor, advance
        except KeyboardInterrupt:
            terminal.note(f"Interrupted. To resume, run the same command with --out {folder}")
            raise
