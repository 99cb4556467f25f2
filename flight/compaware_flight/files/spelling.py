"""Matching what a user typed to the keys and choices of a config model."""

import difflib
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel

from compaware_flight.errors import InputError
from compaware_flight.files.text import fold


def respell(value: Any, annotation: Any, folder: Path) -> Any:
    """Return `value` with its keys and choices spelled as the model spells them, and its paths made absolute.

    Args:
        value: Plain values, as read from YAML.
        annotation: The type that they are meant to have.
        folder: What relative paths are relative to.

    Raises:
        InputError: If a key is unknown or is given in two spellings.
    """
    return _Speller(annotation, folder).respell(value, _alternatives([annotation]), "")


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return "; did you mean ...?" with the nearest known name, or nothing if none is near.

    Args:
        name: What the user wrote.
        known: The names that exist.
    """
    spellings = {fold(candidate): candidate for candidate in known}
    nearest = difflib.get_close_matches(fold(name), spellings, n=1)
    return f"; did you mean {spellings[nearest[0]]!r}?" if nearest else ""


def sections_at(model: type[BaseModel], keys: Sequence[str | int]) -> list[type[BaseModel]]:
    """Return the sections that may stand at a place in a config, given the keys and list indices that lead there."""
    types: list[Any] = [model]
    for key in keys:
        types = _fields(types).get(str(key)) or _item_types(types)
    return _subclasses(types, BaseModel)


def tag_of(section: type[BaseModel], key: str) -> str | None:
    """Return the one word that a section allows for a key, as a wall does for `shape`."""
    choices = _choices(_fields([section]).get(key, []))
    return str(choices[0]) if len(choices) == 1 else None


class _Speller:
    def __init__(self, root: Any, folder: Path) -> None:
        self._root = root
        self._folder = folder

    def respell(self, value: Any, types: list[Any], where: str) -> Any:
        if isinstance(value, dict) and _fields(types):
            return self._section(value, _fields(types), where)
        if isinstance(value, dict):
            return {key: self.respell(item, _item_types(types), f"{where}{key}.") for key, item in value.items()}
        if isinstance(value, list):
            return [self.respell(item, _item_types(types), f"{where}{i}.") for i, item in enumerate(value)]
        if isinstance(value, str):
            return self._word(value, types, where)
        if isinstance(value, bool) and bool not in types and (int in types or float in types):
            raise InputError(f"{where[:-1]}: should be a number, not {str(value).lower()}")
        if value is None and type(None) not in types:  # a heading whose keys or entries are all commented out
            if _fields(types) or (types and all(get_origin(kind) is dict for kind in types)):
                return {}
            if types and all(get_origin(kind) is list or ... in get_args(kind) for kind in types):
                return []
        return value

    def _section(self, given: dict[Any, Any], fields: dict[str, list[Any]], where: str) -> dict[str, Any]:
        names = {fold(name): name for name in fields}
        section = {}
        for key, value in given.items():
            name = names.get(fold(str(key)))
            if name is None:
                raise InputError(f"unknown key {where + str(key)!r}{self._hint(str(key), list(fields), where)}")
            if name in section:
                raise InputError(f"the key {where + name!r} is set twice")
            section[name] = self.respell(value, fields[name], f"{where}{name}.")
        return section

    def _word(self, word: str, types: list[Any], where: str) -> str:
        for choice in _choices(types):
            if isinstance(choice, str) and fold(choice) == fold(word):
                return choice
        try:
            return str((self._folder / Path(word).expanduser()).resolve()) if Path in types else word
        except (OSError, RuntimeError, ValueError) as error:  # a zero byte, an unknown ~user, a loop of links
            raise InputError(f"{where[:-1]}: {word[:60]!r} is not a usable path: {error}") from error

    def _hint(self, key: str, siblings: list[str], where: str) -> str:
        elsewhere = [name for name in _dotted_keys([self._root]) if name.endswith(f".{fold(key)}") or name == fold(key)]
        if "." in key and elsewhere:
            return "; in a file, write each part of a dotted key on its own line, indented under the last"
        if elsewhere:
            return f"; did you mean {' or '.join(map(repr, elsewhere))}?"
        near = suggestion(key, siblings).replace("mean '", f"mean '{where}")
        return near or f"; the keys here are {', '.join(siblings)}"


def _alternatives(annotations: Sequence[Any]) -> list[Any]:
    """Flatten unions and drop constraints."""
    types = []
    for annotation in annotations:
        if get_origin(annotation) is Annotated:
            types += _alternatives(get_args(annotation)[:1])
        elif get_origin(annotation) in (Union, UnionType):
            types += _alternatives(get_args(annotation))
        else:
            types.append(annotation)
    return types


def _item_types(types: list[Any]) -> list[Any]:
    return _alternatives([item for kind in types if get_origin(kind) is not Literal for item in get_args(kind)])


def _subclasses(types: list[Any], base: type) -> list[Any]:
    return [kind for kind in types if get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, base)]


def _fields(types: list[Any]) -> dict[str, list[Any]]:
    fields: dict[str, list[Any]] = {}
    for model in _subclasses(types, BaseModel):
        for name, field in model.model_fields.items():
            fields.setdefault(name, []).extend(_alternatives([field.annotation]))
    return fields


def _choices(types: list[Any]) -> list[Any]:
    literals = [choice for kind in types if get_origin(kind) is Literal for choice in get_args(kind)]
    return literals + [member.value for kind in _subclasses(types, Enum) for member in kind]


def _dotted_keys(types: list[Any]) -> Iterator[str]:
    for name, inner in _fields(types).items():
        yield name
        yield from (f"{name}.{key}" for key in _dotted_keys(inner))
