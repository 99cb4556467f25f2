"""One flight: everything that is set up around the control loop, and what is left on disk afterwards."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, nullcontext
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
from compaware_flight.mission.process import periodically, precedence, stop_signals
from compaware_flight.mission.recorder import Recorder
from compaware_flight.mocap import open_mocap
from compaware_flight.simulator import simulate
from compaware_flight.tracking.references import with_waypoints_read

if TYPE_CHECKING:
    from compaware_flight.learning.online import OnlineLearner


def fly(
    config: FlightConfig,
    folder: Path | str,
    *,
    address: str | None = None,
    arm: bool = False,
    progress: Callable[[str, float], None] | None = None,
) -> dict[str, Any]:
    """Check, arm, take off, track while learning, land and disarm.

    Args:
        config: The flight.
        folder: A new or empty folder for the run's files.
        address: The vehicle's MAVLink address. Without one the embedded simulator flies.
        arm: Whether a connected vehicle may be armed. Otherwise it is only checked.
        progress: Called from another thread with the phase and the share of the route flown.

    Returns:
        The contents of `summary.json`. Its `outcome` is `"completed"`, or why the flight was refused or cut short.

    Raises:
        InputError: If the config, folder or checkpoint cannot be used. The vehicle has not been armed.
        FlightError: If the vehicle cannot be reached.
    """
    config = resolve(config)
    plan = make_plan(config)
    folder, may_arm = Path(folder), arm or address is None
    learner = _make_learner(config, folder, lockstep=address is None and config.simulator.lockstep)
    runs.new_folder(folder, "flight")
    runs.write_atomically(folder / runs.CONFIG, dump_config(config))
    summary = runs.write_summary(folder, "flight", _unfinished(config))
    with ExitStack() as until_stored:
        try:
            with Recorder(folder) as recorder, ExitStack() as stack:
                link = _connect(stack, config, address, recorder)
                if learner and may_arm:
                    # It takes seconds to start, during which the autopilot must go on hearing from us.
                    with nullcontext() if link.clock.lockstep else periodically(link.poll, period=0.01):
                        stack.enter_context(learner)
                summary |= {"autopilot": f"{link.autopilot.name} {link.version}", "simulated": address is None}
                summary |= _check(link, recorder, may_arm)
                if config.learner.checkpoint and not learner:
                    summary["notes"].append(
                        f"learner.checkpoint was not used: the {config.controller.law} law does not learn"
                    )
                if summary["outcome"] != "refused":
                    loop = Loop(config, plan, link, learner, recorder)
                    if progress:
                        stack.enter_context(periodically(lambda: progress(*loop.progress())))
                    with nullcontext() if link.clock.lockstep else precedence() as granted:
                        summary |= loop.run(until_stored.enter_context(stop_signals())) | {"realtime_priority": granted}
        except (FlightError, InputError, KeyboardInterrupt) as error:
            _finish(folder, summary | {"outcome": "not started", "detail": str(error) or "interrupted"})
            raise
        return _finish(folder, summary | {"files_complete": recorder.complete})


def resolve(config: FlightConfig) -> FlightConfig:
    """Return the config as it is flown and stored: waypoints read in, and the keys that follow from others set."""
    config = config.model_copy(update={"reference": with_waypoints_read(config.reference)})
    if config.controller.learns and config.learner.rate > config.mission.rate:
        raise InputError(f"learner.rate, {config.learner.rate:g}, cannot exceed mission.rate, {config.mission.rate:g}")
    return override(
        config,
        {
            "link.rate": max(config.link.rate, config.mission.rate),
            "learner.thrust_gain": config.learner.thrust_gain or config.controller.law == "socp",
        },
    )


def _make_learner(config: FlightConfig, folder: Path, lockstep: bool) -> OnlineLearner | None:
    if not config.controller.learns:
        return None
    from compaware_flight.learning.online import OnlineLearner  # Loads torch, which the baselines do without.

    return OnlineLearner(config.learner, config.mass, lockstep, folder / runs.CHECKPOINT)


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
        *(*Metrics(0.0).summary(), "realtime_priority", "files_complete"),
    )
    return known | dict.fromkeys(unknown)


def _finish(folder: Path, summary: dict[str, Any]) -> dict[str, Any]:
    try:
        return runs.write_summary(folder, "flight", summary)
    except OSError:  # The disk is full. The caller still learns how the flight went.
        return summary | {"files_complete": False}
