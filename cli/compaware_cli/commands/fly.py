"""`compaware fly`."""

import signal
import threading
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Annotated, Any

import typer

from compaware_cli import terminal
from compaware_cli.options import CONNECT, Config, ConfigOption, Mass, Out, Overrides, load_settings
from compaware_flight.errors import FlightError, InputError

if TYPE_CHECKING:
    from compaware_flight.mission.status import FlightStatus


def fly(
    config: Config = None,
    address: Annotated[str | None, CONNECT] = None,
    arm: Annotated[bool, typer.Option("--arm", help="Let the connected vehicle be armed, and take off.")] = False,
    mass: Mass = None,
    seed: Annotated[int | None, typer.Option("--seed", metavar="N", help="The simulator's seed.")] = None,
    out: Out = None,
    overrides: Overrides = None,
    config_option: ConfigOption = None,
) -> None:
    """Fly once, in the embedded simulator unless connected.

    A connected vehicle is checked first, and is never armed without --arm. Ctrl-C lands.
    """
    from compaware_flight import mission
    from compaware_flight.mission.flight import flight_folder

    settings = load_settings(config, config_option, overrides, mass=mass, seed=seed)
    if address is not None and arm and "mass" not in settings.model_fields_set:
        raise InputError("give the vehicle's mass, with --mass KG or in the config")

    folder = flight_folder(out)
    with _Watcher() as watcher:
        try:
            with terminal.progress("Checking") as watcher.advance:
                summary = mission.fly(
                    settings, folder, address=address, arm=arm, progress=watcher.show, status=watcher.show_status
                )
        except InputError:
            if out is None:
                with suppress(OSError):  # It stays if anything was written.
                    folder.rmdir()
                    folder.parent.rmdir()
            raise
        _describe(summary)

        from compaware_flight.reports import build_report

        if summary["files_complete"]:
            terminal.say(f"Report: {build_report(folder)}")
        else:
            terminal.note(f"The disk could not take all of {folder}. Make room, then run: compaware report {folder}")
    if summary["outcome"] != "completed":
        raise FlightError(f"{summary['outcome']}: {summary['detail']}")


class _Watcher(ExitStack):
    """Shows the flight's progress. A terminal that closes before the flight stops it, and after it costs no report."""

    advance: terminal.Advance

    def __init__(self) -> None:
        super().__init__()
        self._phase: str | None = None
        hangup = getattr(signal, "SIGHUP", None) if threading.current_thread() is threading.main_thread() else None
        if hangup and signal.getsignal(hangup) is signal.SIG_DFL:
            self.callback(signal.signal, hangup, signal.signal(hangup, self._hang_up))

    def show(self, phase: str, share: float) -> None:
        from compaware_flight.mission.loop import STAYING

        before, self._phase = self._phase, phase
        if phase == STAYING != before:
            terminal.note("The vehicle is still armed and depends on this computer. Staying until it is safe to exit.")
        self.advance(share, 1.0, phase.capitalize())

    def show_status(self, status: "FlightStatus | None") -> None:
        text = "error {:3.0f} mm, margin {:.2f} m to the {}"
        self.advance.remark(text.format(1e3 * status.error, status.margin, status.nearest) if status else "")

    def _hang_up(self, *_: object) -> None:
        if self._phase is None:
            raise KeyboardInterrupt


def _describe(summary: Mapping[str, Any]) -> None:
    for note in summary["notes"]:
        terminal.note(note)
    if summary["learner_failure"]:
        terminal.note(f"The flight went on without the learner: {summary['learner_failure']}")
    if summary["armed"]:
        terminal.note("The vehicle was still ARMED when it was last heard.")
    if summary["outcome"] == "completed":
        where = f"simulated {summary['autopilot']}" if summary["simulated"] else summary["autopilot"]
        terminal.say(f"Completed in {summary['duration']:.0f} s of flight on {where}.", "bold")
    if summary["cause"] and not summary["cause"].endswith(f"{summary['detail']})."):  # or the error will say it all
        terminal.say(f"Cause: {summary['cause']}", "bold")
    if summary["rmse"]:
        errors = ", ".join(f"{axis} {error:.3f}" for axis, error in zip("xyz", summary["rmse"], strict=True))
        terminal.say(f"Tracking RMSE (m): {errors}")
    if len(laps := [f"{error:.3f}" for error in summary["lap_rmse"] or ()]) > 1:
        terminal.say(f"By lap (m): {', '.join(laps if len(laps) <= 10 else [*laps[:6], '...', *laps[-3:]])}")
    if summary["coverage"] is not None:
        terminal.say(f"Disturbance inside its band: {summary['coverage']:.1%}")
