"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

_CONFIG_HELP = "A YAML file or the name of a preset."

Config = Annotated[str | None, typer.Argument(metavar="CONFIG", help=_CONFIG_HELP, show_default=False)]

ConfigOption = Annotated[str | None, typer.Option("--config", "-c", metavar="CONFIG", help=_CONFIG_HELP)]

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
