"""Running a named list of flights, and picking it up where it stopped.

A flight's folder appears by one rename, so it is either whole or absent. `plan.json` holds a digest of every config,
which is how a folder is known to belong to the same sweep. The digest leaves out the keys that have their default,
so that a release that adds a key can resume an older sweep.
"""

import hashlib
import json
import re
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import CancelledError, Executor, Future, as_completed
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from compaware_flight import runs
from compaware_flight.config import FlightConfig
from compaware_flight.errors import FlightError, InputError
from compaware_flight.files import FORMAT_VERSION, check_version, override
from compaware_flight.files.wording import count
from compaware_flight.learning.config import FIRST_INPUTS, LearnerConfig
from compaware_flight.mission.flight import resolve
from compaware_flight.sweep.executors import open_executor
from compaware_flight.sweep.worker import fly_and_pack, record_failure
from compaware_flight.tracking.config import ControllerConfig

FLIGHTS = "flights"
PLAN = "plan.json"
NOT_FLOWN = "not flown"
WORKER_DIED = "worker died"

_FLOWN_AGAIN = {NOT_FLOWN, WORKER_DIED, "interrupted"}  # outcomes that say nothing about the config


@dataclass(frozen=True)
class Result:
    """One flight of a sweep.

    Attributes:
        name: As it was given.
        folder: Its run folder.
        summary: Its `summary.json`. A flight that crashed or was never flown has an outcome but no figures.
    """

    name: str
    folder: Path
    summary: Mapping[str, Any]

    @property
    def outcome(self) -> str:
        """Either "completed" or the reason why not."""
        return self.summary["outcome"]

    @property
    def is_kept(self) -> bool:
        """Whether resuming keeps it. One that its worker or its disk cut short is flown again."""
        return self.outcome not in _FLOWN_AGAIN and self.summary.get("files_complete") is not False


def run_flights(
    flights: Mapping[str, FlightConfig],
    folder: Path,
    *,
    executor: Executor | None = None,
    progress: Callable[[float, float], object] | None = None,
) -> list[Result]:
    """Fly each config in the simulator, into `folder/flights/<name>`, and collect the results.

    Flights that an earlier call finished are kept. A flight that raises, or whose worker dies, is a result like any
    other.

    Args:
        flights: The configs by name.
        folder: New, empty, or left by a call with some or all of these flights.
        executor: Where to fly; by default one local process for each core.
        progress: Called with the number of flights done and the total.

    Returns:
        The results, in the order of `flights`.

    Raises:
        InputError: If the folder holds a different run. It is left as it was.
        FlightError: If the cluster is lost or the disk is full. The message says how many flights are kept.
    """
    flights = {name: resolve(config) for name, config in flights.items()}  # workers may not see a waypoint file
    with resumable(folder, flights):
        claim(folder, flights)
    waiting = [name for name in flights if not read_result(folder, name).is_kept]
    report = progress or (lambda done, total: None)
    report(len(flights) - len(waiting), len(flights))
    with resumable(folder, flights), nullcontext(executor) if executor else open_executor() as pool:
        futures = {pool.submit(fly_and_pack, flights[name]): name for name in waiting}
        try:
            for future in as_completed(futures):
                name = futures.pop(future)
                _store(future, flights[name], _flight_folder(folder, name))
                report(len(flights) - len(futures), len(flights))
        finally:
            for future in futures:
                future.cancel()
    return [read_result(folder, name) for name in flights]


@contextmanager
def resumable(folder: Path, names: Collection[str]) -> Iterator[None]:
    """Turn a full disk or a lost cluster into a `FlightError` that says what the folder keeps, and how to go on."""
    try:
        yield
    except (OSError, CancelledError) as error:
        if isinstance(error, CancelledError):
            cause, remedy = "the cluster was lost, or cancelled the flights", "run"
        elif runs.is_disk_full(error):
            cause, remedy = f"the disk is full at {error.filename or folder}", "make room, and run"
        else:
            raise
        kept = sum(read_result(folder, name).is_kept for name in names)
        raise FlightError(
            f"{cause}. {folder} keeps {kept} of {count(len(names), 'flight')}; "
            f"{remedy} the same sweep into the same folder to resume"
        ) from error


def read_result(folder: Path, name: str) -> Result:
    """Return what a sweep's folder holds for one flight."""
    own = _flight_folder(folder, name)
    return Result(name, own, runs.read_summary(own) if own.exists() else {"outcome": NOT_FLOWN})


def claim(folder: Path, flights: Mapping[str, FlightConfig]) -> None:
    """Make `folder` the home of these flights, unless it holds anything but an earlier start on them.

    Raises:
        InputError: If the folder holds anything else.
    """
    digests = {name: _digest(_differences(resolve(config))) for name, config in flights.items()}
    if (folder / PLAN).exists():
        for name, digest in read_plan(folder / PLAN).items():
            if digests.get(name) != digest:
                change = "had other settings" if name in digests else "is not in this one"
                raise InputError(
                    f"{folder} holds a different sweep (its flight {name} {change}); choose another folder"
                )
    else:
        runs.new_folder(folder, "sweep")
    runs.write_atomically(folder / PLAN, json.dumps({"version": FORMAT_VERSION, "flights": digests}, indent=2))


def _differences(config: FlightConfig) -> str:
    """Return as JSON the keys in which a resolved config differs from the `explicit` law at its defaults."""
    controller, usual = config.controller, {"law": "explicit", **ControllerConfig().with_fixed_gains().given_gains()}
    same = set() if controller.tunes_itself else {key for key in usual if getattr(controller, key) == usual[key]}
    left_out: dict[str, Any] = {"controller": True if same == set(usual) else same}
    if config.learner.inputs == FIRST_INPUTS:  # the default when the first sweeps were planned
        config = override(config, {"learner.inputs": list(LearnerConfig().inputs)})
    return config.model_dump_json(exclude_defaults=True, exclude=left_out)


def read_plan(path: Path) -> dict[str, str]:
    """Return the digest of each flight's config, by name.

    Raises:
        InputError: If it is damaged or of a newer format.
    """
    try:
        plan = json.loads(path.read_bytes())
        check_version(plan["version"], path)
        return dict(plan["flights"])
    except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, so this sweep cannot be resumed") from error


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _flight_folder(folder: Path, name: str) -> Path:
    """Use the name itself where every file system allows it."""
    safe = re.sub(r"[^\w.=,+-]+|^\.", "_", name, flags=re.ASCII)[:100]
    return folder / FLIGHTS / (name if name and safe == name else f"{safe}-{_digest(name)[:8]}")


def _store(future: Future[dict[str, bytes]], config: FlightConfig, target: Path) -> None:
    partial = target.with_name(".partial")
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir(parents=True)
    try:
        error = future.exception()  # Each kind of executor has errors of its own.
        if error is None:
            for name, content in future.result().items():
                runs.write_atomically(partial / name, content)
        elif isinstance(error, CancelledError) or not isinstance(error, Exception) or runs.is_disk_full(error):
            raise error
        else:
            record_failure(partial, config, WORKER_DIED, f"{type(error).__name__}: {error}")
        if target.exists():
            target.rename(stale := partial / ".stale")
            shutil.rmtree(stale)
        partial.rename(target)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
