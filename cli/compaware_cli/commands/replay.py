"""`compaware replay`."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from compaware_cli import terminal
from compaware_cli.options import Config, ConfigOption, Mass, Out, Overrides, with_shorthands
from compaware_flight.errors import InputError

_LOG_HELP = "A table, a PX4 or ArduPilot log, a .tlog, a ROS bag, or the folder of a run or of ulog2csv."
_FORECASTERS = ("learner", "autoregression", "moving_average", "last_value")


def replay(
    log: Annotated[Path, typer.Argument(metavar="LOG", help=_LOG_HELP)],
    config_argument: Config = None,
    mass: Mass = None,
    config: ConfigOption = None,
    out: Out = None,
    overrides: Overrides = None,
) -> None:
    """Run the online learner over a recorded flight."""
    from compaware_flight.config import FlightConfig
    from compaware_flight.files import load_config
    from compaware_flight.runs import CONFIG

    if config_argument is not None and config is not None:
        raise InputError(f"two configs are given, {config_argument} and --config {config}; give one")
    config = config or config_argument
    if config is None and (log / CONFIG).is_file():
        config = str(log / CONFIG)
    settings = load_config(FlightConfig, config, with_shorthands(overrides, mass=mass))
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
    reasons = [f"{seconds:.1f} s {reason}" for reason, seconds in summary["left_out"].items() if seconds >= 0.05]
    left_out = f" Left out: {', '.join(reasons)}." * bool(reasons)
    terminal.say(f"Labelled {summary['labelled']:.1f} s of {summary['duration']:.1f} s.{left_out}")
    rows = [
        [f"{each['seconds']:g}", *(f"{math.hypot(*each[name]):.3g}" for name in _FORECASTERS)]
        for each in summary["horizons"]
    ]
    terminal.table(["ahead (s)", "learner", "autoregression", "moving average", "last label"], rows, "RMSE (N)")
    terminal.say(f"{summary['labels']} labels, {summary['coverage']:.1%} of them inside their 95 % intervals")
