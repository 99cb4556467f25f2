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
from compaware_flight.files import override
from compaware_flight.link import Link, Severity, preflight
from compaware_flight.mission.loop import Loop
from compaware_flight.mission.plan import make_plan
from compaware_flight.mission.planner import Callback, Planner
from compaware_flight.mission.process import periodically, realtime_priority, stop_signals
from compaware_flight.mission.status import FlightStatus
from compaware_flight.mocap import open_mocap
from compaware_flight.simulator import simulate
from compaware_flight.tracking import Law, LiveReference, Tracker
from compaware_flight.tracking.choice import choice_notes, resolve_law
from compaware_flight.tracking.inputs import Path as Trajectory
from compaware_flight.tracking.recorder import Recorder, begin, finish, unstored
from compaware_flight.tracking.references import with_waypoints_read
from compaware_flight.tracking.tracker import reference_source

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
    law: Law | None = None,
    kernel: Kernel | None = None,
    trajectory: Trajectory | LiveReference | None = None,
    callback: Callback | None = None,
    status: Callable[[FlightStatus | None], None] | None = None,
) -> dict[str, Any]:
    """Check, arm, take off, track while learning, land and disarm.

    Args:
        config: The flight.
        folder: A new or empty folder for the run's files, or that of a flight which never got as far as arming.
        address: The vehicle's MAVLink address. Without one the embedded simulator flies.
        arm: Whether a connected vehicle may be armed. Otherwise it is only checked.
        progress: Called from another thread with the phase and the share of the route flown.
        law: Your own control law, as for `Tracker`. The run's config cannot hold it, and its notes say so.
        kernel: Your own GPyTorch kernel, likewise.
        trajectory: A `LiveReference` or a function, as for `Tracker`, in place of the config's path. It starts from a
            hover at `reference.altitude`, and lasts `reference.duration` at most. Its times count from the start of
            the tracking phase, and its positions from the take-off point.
        callback: Called during the tracking phase with the time and the `State`, both counted likewise, and with the
            `Flight` if it takes a third argument. In real time it has its own thread, and skips states if it is slow.
        status: Called like `progress`, with the present error and margin, or `None` while the tracker does not fly.

    Returns:
        The contents of `summary.json`. Its `outcome` is `"completed"`, or why the flight was refused or cut short.

    Raises:
        InputError: If the config, folder or checkpoint cannot be used. The vehicle has not been armed.
        FlightError: If the vehicle cannot be reached.
    """
    notes, config = choice_notes(config), resolve(config)
    source = reference_source(trajectory)
    plan = make_plan(config, live=trajectory is not None)
    folder, may_arm = Path(folder), arm or address is None
    lockstep = address is None and config.simulator.lockstep
    planner = None if callback is None else Planner(callback, lockstep)
    checkpoint = folder / runs.CHECKPOINT
    tracker = Tracker(
        config, trajectory=trajectory, law=law, kernel=kernel, lockstep=lockstep, checkpoint_path=checkpoint
    )
    # The resolved config no longer shows why its law was chosen.
    tracker.notes[:] = notes + unstored(law=law, kernel=kernel, trajectory=trajectory, callback=callback)
    summary = begin(flight_folder(folder), config, source)
    with ExitStack() as until_stored:
        try:
            with Recorder(folder) as recorder, ExitStack() as stack:
                link = _connect(stack, config, address, recorder)
                tracker.body_rates = link.takes_body_rates
                tracker.fastest_rate = min(tracker.fastest_rate, link.fastest_rate)
                if config.controller.learns and may_arm:
                    # The learner takes seconds to start, during which the autopilot must go on hearing from us.
                    with nullcontext() if link.clock.lockstep else periodically(link.poll, period=0.01):
                        stack.enter_context(tracker)
                summary |= {"autopilot": f"{link.autopilot.name} {link.version}", "simulated": address is None}
                summary |= _check(link, recorder, may_arm)
                summary["notes"] += plan.notes
                if summary["outcome"] != "refused":
                    signals = until_stored.enter_context(stop_signals())
                    loop = Loop(
                        config, plan, link, tracker, recorder, signals, planner and stack.enter_context(planner)
                    )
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
            finish(folder, summary | {"outcome": "not started", "detail": str(error) or "interrupted"})
            raise
        notes = summary["notes"] + tracker.notes
        return finish(folder, summary | {"notes": notes, "files_complete": recorder.complete})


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
