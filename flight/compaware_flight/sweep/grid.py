"""A sweep's config, and the flights that it stands for."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, NonNegativeInt, field_validator

from compaware_flight.config import FlightConfig
from compaware_flight.errors import InputError
from compaware_flight.files import load_config, override
from compaware_flight.files.config import parse_override
from compaware_flight.files.presets import find_config
from compaware_flight.files.section import Section
from compaware_flight.files.text import fold
from compaware_flight.mission.flight import resolve

MAX_FLIGHTS = 10_000  # Every config is validated and held in memory first, and each flight stores megabytes.


class SweepConfig(Section):
    """Every case is flown at every point of the grid with every seed. Keys are a flight config's, joined by dots."""

    base: str | None = None
    """The flight config to start from: a preset, or a file relative to this one."""
    set: dict[str, Any] = Field(default_factory=dict)
    """Changes to it for every flight."""
    cases: dict[str, dict[str, Any] | None] = Field(default_factory=dict)
    """Named groups of changes, for keys that vary together."""
    grid: dict[str, Any] = Field(default_factory=dict)
    """For each key, the list of values to try."""
    seeds: Annotated[int, Field(ge=1, le=MAX_FLIGHTS)] | tuple[NonNegativeInt, ...] = 1
    """How many seeds, counted from 0, or a list of them."""

    @field_validator("grid")
    @classmethod
    def _lists_values(cls, grid: dict[str, Any]) -> dict[str, Any]:
        grid = dict(_flatten(grid))
        for key, values in grid.items():
            if not isinstance(values, list) or not values:
                raise ValueError(f"{key} should be a list of values to try")
        return grid


@dataclass(frozen=True)
class Point:
    """One setting of a sweep.

    Attributes:
        values: What sets it apart: its case, and the value of each key of the grid.
        flights: Its config at each seed, by name.
    """

    values: Mapping[str, Any]
    flights: Mapping[str, FlightConfig]


@dataclass(frozen=True)
class Sweep:
    """A sweep ready to fly.

    Attributes:
        config: Its config, with the base written out under `set`.
        points: Its settings.
    """

    config: SweepConfig
    points: tuple[Point, ...]


def load_sweep(source: str | Path, overrides: Sequence[str] | None = None) -> Sweep:
    """Read a sweep's config and check every flight in it, before any is flown.

    Args:
        source: A YAML file or the name of a preset.
        overrides: Texts like `seeds=3`. One whose key is not the sweep's own changes every flight.

    Returns:
        The sweep, with the config of every flight.

    Raises:
        InputError: If the file or any flight in it cannot be used.
    """
    own = [text for text in overrides or () if fold(text.split("=")[0].split(".")[0]) in SweepConfig.model_fields]
    config, folder = load_config(SweepConfig, source, own), find_config(source).parent
    beside = config.base is not None and (folder / config.base).is_file()
    base = load_config(FlightConfig, folder / str(config.base) if beside else config.base)
    base = override(base, config.set, folder)
    base = override(base, dict(parse_override(text) for text in overrides or () if text not in own))
    resolved = config.model_copy(update={"base": None, "set": base.model_dump(mode="json")})
    return Sweep(resolved, tuple(_points(config, base, folder)))


def describe(value: Any) -> str:
    """Return a value of the grid as one would write it."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)


def _points(config: SweepConfig, base: FlightConfig, folder: Path) -> Iterator[Point]:
    seeds = range(config.seeds) if isinstance(config.seeds, int) else config.seeds
    cases = config.cases or {"": None}
    total = len(seeds) * len(cases) * math.prod(map(len, config.grid.values()))
    if not 0 < total <= MAX_FLIGHTS:
        raise InputError(f"this sweep has {total:,} flights; it may have from 1 to {MAX_FLIGHTS:,}")
    for key, values in {"seeds": list(seeds), **config.grid}.items():
        if len({describe(value) for value in values}) < len(values):
            raise InputError(f"{key} lists a value twice")
    if any(fold(key) == "seed" for key in [*config.grid, *itertools.chain(*filter(None, cases.values()))]):
        raise InputError("give a sweep's seeds under seeds, not in its grid or cases")
    for case, *chosen in itertools.product(cases, *config.grid.values()):
        changes = dict(zip(config.grid, chosen, strict=True))
        values = ({"case": case} if config.cases else {}) | changes
        words = [case] * bool(config.cases) + [f"{key}={describe(value)}" for key, value in changes.items()]
        try:
            setting = resolve(override(base, (cases[case] or {}) | changes, folder))
        except InputError as error:
            raise InputError(f"at {', '.join(words)}: {error}") from None
        yield Point(values, {",".join([*words, f"seed={s}"]): setting.model_copy(update={"seed": s}) for s in seeds})


def _flatten(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
