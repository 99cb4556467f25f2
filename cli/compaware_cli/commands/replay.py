"""`compaware replay`."""

from pathlib import Path
from typing import Annotated

import typer

from compaware_cli import terminal
from compaware_cli.options import ConfigOption, Mass, Out, Overrides, with_shorthands
from compaware_flight.errors import InputError


def replay(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A .csv, .ulg, .bin or .tlog file, or a run's folder.")],
    mass: Mass = None,
    config: ConfigOption = None,
    out: Out = None,
    overrides: Overrides = None,
) -> None:
    """Run the online learner over a recorded flight."""
    from compaware_flight.config import FlightConfig
    from compaware_flight.files import load_config
    from compaware_flight.runs import CONFIG

    if config is None and (log / CONFIG).is_file():
        config = str(log / CONFIG)
    settings = load_config(FlightConfig, config, with_shorthands(overrides, mass=mass))
    if "mass" not in settings.model_fields_set:
        raise InputError("a log does not say what the vehicle weighed; give it with --mass KG")

    with terminal.progress("Replaying") as advance:
        from compaware_flight.replay import replay as run
        from compaware_flight.reports import build_report

        folder, summary = run(log, settings, out, advance)
    for note in summary["notes"]:
        terminal.note(note)
    errors = zip("xyz", summary["rmse"], summary["last_value_rmse"], strict=True)
    terminal.table(["axis", "RMSE (N)", "last label (N)"], [[axis, f"{a:.3g}", f"{b:.3g}"] for axis, a, b in errors])
    terminal.say(f"{summary['labels']} labels, {summary['coverage']:.1%} of them inside their 95 % intervals")
    terminal.say(f"Report: {build_report(folder)}")
