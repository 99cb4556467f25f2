"""One flight: everything that is set up around the control loop, and what is left on disk afterwards."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from compaware_flight import runs
from compaware_flight.clock import Clock, RealClock
from compaware_flight.config import FlightConfig
from compaware_flight.errors import FlightError, InputError
from compaware_flight.files import dump_config, override
from compaware_flight.link import Link, Severity, preflight
from compaware_flight.mission.loop import Loop
from compaware_flight.mission.metrics import Metrics
from compaware_flight.mission.plan import make_plan
from compaware_flight.mission.process import periodically, realtime_priority, stop_signals
from compaware_flight.mission.recorder import Recorder
from compaware_flight.mission.status import Status
from compaware_flight.mocap import open_mocap
from compaware_flight.simulator import simulate
from compaware_flight.tracking import Law, Tracker
from compaware_flight.tracking.choice import choice_notes, resolve_law
from compaware_flight.tracking.references import with_waypoints_read

if TYPE_CHECKING:
    from gpytorch.kernels import Kernel

_FILES_BEFORE_ARMING = {runs.CONFIG, runs.SUMMARY, runs.FLIGHT, runs.EVENTS, runs.TLOG, runs.REPORT, runs.CHECKPOINT}


def fly(
    config: FlightConfig,
    folder: Path | str,
    *,
    address: str | None = None,
    arm: bool = False,
    progress: Callable[[str, float], None] | None = None,
    status: Callable[[Status | None], None] | None = None,
    law: Law | None = None,
    kernel: Kernel | None = None,
) -> dict[str, Any]:
    """Check, arm, take off, track while learning, land and disarm.

    Args:
        config: The flight.
        folder: A new or empty folder for the run's files, or that of a flight which never got as far as arming.
        address: The vehicle's MAVLink address. Without one the embedded simulator flies.
        arm: Whether a connected vehicle may be armed. Otherwise it is only checked.
        progress: Called from another thread with the phase and the share of the route flown.
        status: Likewise, with the present error and margin, or with `None` while the tracker does not fly.
        law: Your own control law, as for `Tracker`. The run's config cannot hold it, and its notes say so.
        kernel: Your own GPyTorch kernel, likewise.

    Returns:
        The contents of `summary.json`. Its `outcome` is `"completed"`, or why the flight was refused or cut short.

    Raises:
        InputError: If the config, folder or checkpoint cannot be used. The vehicle has not been armed.
        FlightError: If the vehicle cannot be reached.
    """
    notes, config = choice_notes(config), resolve(config)
    plan = make_plan(config)
    folder, may_arm = Path(folder), arm or address is None
    lockstep = address is None and config.simulator.lockstep
    tracker = Tracker(config, law=law, kernel=kernel, lockstep=lockstep, checkpoint_path=folder / runs.CHECKPOINT)
    tracker.notes[:] = notes  # The resolved config no longer shows why its law was chosen.
    for name, own in {"law": law, "kernel": kernel}.items():
        if own is not None:
            tracker.notes.append(f"flown with the {name} {type(own).__name__}, which config.yaml does not hold")
    flight_folder(folder)
    runs.write_atomically(folder / runs.CONFIG, dump_config(config))
    summary = runs.write_summary(folder, "flight", _unfinished(config))
    with ExitStack() as until_stored:
        try:
            with Recorder(folder) as recorder, ExitStack() as stack:
                link = _connect(stack, config, address, recorder)
                tracker.body_rates = link.takes_body_rates
                if config.controller.learns and may_arm:
                    # The learner takes seconds to start, during which the autopilot must go on hearing from us.
                    with nullcontext() if link.clock.lockstep else periodically(link.poll, period=0.01):
                        stack.enter_context(tracker)
                summary |= {"autopilot": f"{link.autopilot.name} {link.version}", "simulated": address is None}
                summary |= _check(link, recorder, may_arm)
                summary["notes"] += plan.notes
                if summary["outcome"] != "refused":
                    loop = Loop(config, plan, link, tracker, recorder, until_stored.enter_context(stop_signals()))
                    if progress:
                        stack.enter_context(periodically(lambda: progress(*loop.progress())))
                    if status:
                        stack.enter_context(periodically(lambda: status(loop.status())))
                    with nullcontext() if link.clock.lockstep else realtime_priority() as granted:
                        summary |= loop.run() | {"realtime_priority": granted}
                    summary["notes"] += loop.notes
                else:
                    link.stay_while_needed()
        except (FlightError, InputError, KeyboardInterrupt) as error:
            _finish(folder, summary | {"outcome": "not started", "detail": str(error) or "interrupted"})
            raise
        notes = summary["notes"] + tracker.notes
        return _finish(folder, summary | {"notes": notes, "files_complete": recorder.complete})


def flight_folder(out: Path | None) -> Path:
    """Return an empty folder for a flight. A flight that never tried to arm does not use its folder up.

    Args:
        out: The folder to use, or `None` for a new one under `runs/`.

    Raises:
        InputError: If `out` holds anything else, or cannot be made.
    """
    with suppress(InputError, OSError):  # `new_folder` says what is wrong with it.
        if out is not None and (summary := runs.read_summary(out)).get("kind") == "flight":
            files = list(out.iterdir())
            unflown = summary.get("outcome") in ("not started", "refused") and summary.get("duration") is None
            if unflown and {file.name for file in files} <= _FILES_BEFORE_ARMING:
                for file in files:
                    file.unlink()
    return runs.new_folder(out, "flight")


def resolve(config: FlightConfig) -> FlightConfig:
    """Return the config as it is flown and stored: waypoints read in, and the keys that follow from others set.

    Args:
        config: As it was loaded.
    """
    config = resolve_law(config.model_copy(update={"reference": with_waypoints_read(config.reference)}))
    return override(config, {"link.rate": max(config.link.rate, config.mission.rate)})


def _connect(stack: ExitStack, config: FlightConfig, address: str | None, recorder: Recorder) -> Link:
    clock: Clock = RealClock()
    mocap_address = None
    if address is None:
        mocap = config.mocap.source == "simulator"
        simulation = stack.enter_context(simulate(config.simulator, mass=config.mass, seed=config.seed, mocap=mocap))
        address, clock, mocap_address = simulation.address, simulation.clock, simulation.mocap_address
    feed = stack.enter_context(open_mocap(config.mocap, mocap_address))
    return stack.enter_context(Link.connect(address, clock, config.link, mocap=feed, tlog=recorder.tlog))


def _check(link: Link, recorder: Recorder, may_arm: bool) -> dict[str, Any]:
    """Run the preflight checks, and return their warnings and any refusal."""
    texts: dict[Severity, list[str]] = {severity: [] for severity in Severity}
    for finding in preflight(link):
        if finding.severity is not Severity.OK:
            texts[finding.severity].append(text := f"{finding.check}: {finding.message}. Fix: {finding.fix}")
            recorder.event(link.clock.now(), f"{finding.severity.value}: {text}")
    dangers = texts[Severity.DANGER] or ([] if may_arm else ["the checks pass; add --arm to let the vehicle fly"])
    refusal = {"outcome": "refused", "detail": "\n".join(dangers)} if dangers else {}
    return {"notes": texts[Severity.WARNING], **refusal}


def _unfinished(config: FlightConfig) -> dict[str, Any]:
    """Return the summary that stands if the process is killed: every key, and no figures."""
    known = {"outcome": "unfinished", "detail": "", "notes": [], "law": config.controller.law, "seed": config.seed}
    unknown = (
        *("autopilot", "simulated", "armed", "duration", "hover_throttle", "learning_time", "learner_failure"),
        *("tuning", "barriers", *Metrics(0.0).summary(), "realtime_priority", "files_complete"),
    )
    return known | dict.fromkeys(unknown)


def _finish(folder: Path, summary: dict[str, Any]) -> dict[str, Any]:
    try:
        return runs.write_summary(folder, "flight", summary)
    except OSError:  # The disk is full. The caller still learns how the flight went.
        return summary | {"files_complete": False}
