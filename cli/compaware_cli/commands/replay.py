"""`compaware replay`."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from compaware_cli import terminal
from compaware_cli.options import Config, ConfigOption, Mass, Out, Overrides, load_settings
from compaware_flight.errors import InputError

_LOG_HELP = "A table, a PX4 or ArduPilot log, a .tlog, a ROS bag, or the folder of a run or of ulog2csv."


def replay(
    log: Annotated[Path, typer.Argument(metavar="LOG", help=_LOG_HELP)],
    config: Config = None,
    mass: Mass = None,
    config_option: ConfigOption = None,
    out: Out = None,
    overrides: Overrides = None,
) -> None:
    """Run the online learner over a recorded flight."""
    from compaware_flight.runs import CONFIG

    settings = load_settings(config, config_option, overrides, fallback=log / CONFIG, mass=mass)
    if "mass" not in settings.model_fields_set:
        raise InputError("a log does not say what the vehicle weighed; give it with --mass KG")

    with terminal.progress("Reading") as advance:
        from compaware_flight.replay import replay as run
        from compaware_flight.reports import build_report

        folder, summary = run(log, settings, out, lambda done, total: advance(done, total, "Replaying"), advance)
    for note in summary["notes"]:
        terminal.note(note)
    _print_results(summary)
    terminal.say(f"Report: {build_report(folder)}")


def _print_results(summary: Mapping[str, Any]) -> None:
    from compaware_flight.runs.columns import FORECASTERS

    reasons = [f"{seconds:.1f} s {reason}" for reason, seconds in summary["left_out"].items() if seconds >= 0.05]
    left_out = f" Left out: {', '.join(reasons)}." * bool(reasons)
    terminal.say(f"Labelled {summary['labelled']:.1f} s of {summary['duration']:.1f} s.{left_out}")
    rows = [
        [f"{each['seconds']:g}", *(f"{math.hypot(*each[name]):.3g}" for name in FORECASTERS)]
        for each in summary["horizons"]
    ]
    terminal.table(["ahead (s)", *FORECASTERS.values()], rows, "RMSE (N)")
    terminal.say(f"{summary['labels']} labels, {summary['coverage']:.1%} of them inside their 95 % intervals")
