"""Loading, changing and saving configs."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from compaware_flight.errors import InputError
from compaware_flight.files.presets import find_config
from compaware_flight.files.problems import describe
from compaware_flight.files.section import Section
from compaware_flight.files.spelling import respell
from compaware_flight.files.text import fold
from compaware_flight.files.versions import FORMAT_VERSION, VERSION_KEY, check_version
from compaware_flight.files.wording import brief
from compaware_flight.files.yaml import format_yaml, parse_yaml, read_yaml

Model = TypeVar("Model", bound=Section)

_MAX_KEY_PARTS = 20


def load_config(model: type[Model], source: str | Path | None, overrides: Sequence[str] | None = None) -> Model:
    """Read and validate a config.

    Keys and choices may be in any letter case. A relative path is relative to the file that holds it, or to the
    current folder in an override.

    Args:
        model: The section to build.
        source: A YAML file, the name of a preset, or None for the defaults.
        overrides: Texts like `learner.window=500`, applied in order; each value is YAML.

    Returns:
        The validated config.

    Raises:
        InputError: Naming the file, line or key at fault, and the nearest key to an unknown one.

    Examples:
        >>> from compaware_flight.config import FlightConfig
        >>> load_config(FlightConfig, "hover", ["learner.window=500"]).learner.window
        500
    """
    values = {} if source is None else _read_values(model, find_config(source))
    for text in overrides or ():
        values = _assign(model, values, *parse_override(text), Path.cwd())
    return _validate(model, values)


def parse_override(text: str) -> tuple[str, Any]:
    """Return the dotted key and the value of one `--set` argument.

    Args:
        text: Like `learner.window=500`. What follows the first `=` is read as YAML.

    Raises:
        InputError: If the key or the `=` is missing, or the value is not valid YAML.
    """
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set takes KEY=VALUE, as in learner.window=500, not {text!r}")
    return key, parse_yaml(value, f"--set {key}")


def override(config: Model, changes: Mapping[str, Any], folder: Path | None = None) -> Model:
    """Return a copy of a config with some settings changed.

    Args:
        config: The config to start from.
        changes: The new value of each dotted key, such as `learner.window`.
        folder: What relative paths are relative to; by default the current folder.

    Raises:
        InputError: If a key is unknown or a value is not allowed.
    """
    values = config.model_dump(mode="json")
    for key, value in changes.items():
        values = _assign(type(config), values, key, value, folder or Path.cwd())
    return _validate(type(config), values)


def dump_config(config: Section) -> str:
    """Return every setting of `config` as YAML that `load_config` reads back to an equal value.

    Args:
        config: A whole config. Its defaults are written out too, after the format's version.
    """
    return format_yaml({VERSION_KEY: FORMAT_VERSION} | config.model_dump(mode="json"))


def _read_values(model: type[Section], path: Path) -> dict[str, Any]:
    values = read_yaml(path)
    if values is None:
        return {}
    if not isinstance(values, dict):
        hint = "; waypoints go in with --set reference.file=FILE" * (path.suffix.lower() == ".csv")
        raise InputError(f"{path} should hold lines of the form 'key: value', not {brief(values)}{hint}")
    for key in [key for key in values if fold(str(key)) == VERSION_KEY]:
        check_version(values.pop(key), path)
    try:
        return respell(values, model, path.parent)
    except InputError as error:
        hints = (model.key_hints.get(fold(str(key))) for key in values)
        raise InputError(f"{path}: {error}" + next((f" ({hint})" for hint in hints if hint), "")) from None


def _assign(model: type[Section], values: dict[str, Any], key: str, value: Any, folder: Path) -> dict[str, Any]:
    if key.count(".") > _MAX_KEY_PARTS:
        raise InputError(f"unknown key {brief(key)}")
    for part in reversed(key.split(".")):
        value = {part: value}
    return _merge(values, respell(value, model, folder))


def _merge(old: Any, new: Any) -> Any:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    return old | {key: _merge(old.get(key), value) for key, value in new.items()}


def _validate(model: type[Model], values: dict[str, Any]) -> Model:
    try:
        return model.model_validate(values)
    except ValidationError as error:
        raise InputError(describe(error, model, values)) from None
