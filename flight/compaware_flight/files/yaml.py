"""YAML as people expect it: `1e-2` is a number, `010` is ten, `off` and `12:30` are text, and no key appears twice."""

import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from compaware_flight.errors import InputError
from compaware_flight.files.text import MEGABYTE, UNDECODABLE, open_text, read_text
from compaware_flight.files.versions import VERSION_KEY

_LIMIT = MEGABYTE
_STORED_LIMIT = 16 * MEGABYTE  # a run writes every waypoint into its config, and a sweep does so for each case
_MAX_VALUES = 100_000
_MAX_DEPTH = 50
_TAG = "tag:yaml.org,2002:"
_SCALARS = {
    "null": r"~|null|",
    "bool": r"true|false",
    "int": r"[-+]?[0-9]{1,100}",
    "float": r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)(e[-+]?[0-9]+)?|[-+]?\.inf|\.nan",
    "merge": r"<<",
}
_PLAIN_TAGS = {_TAG + kind for kind in (*_SCALARS, "str", "seq", "map")}
_HINTS = {
    "'\\t'": "indent with spaces, not tabs",
    "mapping values are not allowed": "check the indentation, and that a title above begins with #",
    "a flow": "inside brackets, put a comma between entries and close each bracket",
    "a block": "check that the entries of a group are indented alike",
    "quoted scalar": "close the quotation marks, and use single ones around a backslash",
    "a simple key": "write each setting as 'key: value', with a space after the colon",
}
# What word processors and web pages put in place of the characters that YAML gives a meaning to.
_TYPOGRAPHY = str.maketrans({"\u00a0": " ", "\u2212": "-", "\u200b": None, "\ufeff": None, "\x1a": None})


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]


class _Dumper(yaml.SafeDumper):
    """Writes vectors on one line."""


def _represent_list(dumper: yaml.SafeDumper, items: list[Any]) -> yaml.Node:
    flat = not any(isinstance(item, dict | list) for item in items)
    return dumper.represent_sequence(_TAG + "seq", items, flow_style=flat)


for _kind, _pattern in _SCALARS.items():
    for _side in (_Loader, _Dumper):
        _side.add_implicit_resolver(_TAG + _kind, re.compile(f"(?:{_pattern})$", re.IGNORECASE), None)
_Dumper.add_representer(list, _represent_list)
_Loader.add_constructor(_TAG + "int", lambda _, node: int(node.value))


def read_yaml(path: Path) -> Any:
    """Return the plain values of a YAML file.

    Args:
        path: A file of at most 1 MB, or 16 MB if it begins with `format_version` as those that runs write do.

    Raises:
        InputError: Naming the file, and the line at fault if there is one.
    """
    with open_text(path, _STORED_LIMIT) as file:
        stored = file.read(len(VERSION_KEY)) == VERSION_KEY
    text = read_text(path, _STORED_LIMIT if stored else _LIMIT)
    if not text.strip():
        raise InputError(f"{path} is empty")
    return parse_yaml(text, str(path))


def parse_yaml(text: str, origin: str) -> Any:
    """Return the plain values of a YAML text.

    Args:
        text: One YAML document.
        origin: The file or option that it came from, for messages.

    Raises:
        InputError: If the text is not YAML, repeats a key, or holds anything but plain values.
    """
    text = "\n".join(line.rstrip() for line in text.translate(_TYPOGRAPHY).split("\n"))
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        if root is None:
            return None
        _check_nodes(root, max(_MAX_VALUES, len(text)))
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        problem = ", ".join(filter(None, [error.context, error.problem]))
        hint = next((f"; {hint}" for sign, hint in _HINTS.items() if sign in problem), "")
        raise InputError(f"{origin}{line}: {problem}{hint}") from error
    except yaml.YAMLError as error:
        raise InputError(f"{origin} is not a YAML text: {str(error).splitlines()[0]}") from error
    except (RecursionError, ValueError, OverflowError) as error:  # endless nesting, or an escape beyond Unicode
        raise InputError(f"{origin} cannot be read as YAML: {error}") from error


def format_yaml(values: Any) -> str:
    """Return plain values as a text that `parse_yaml` reads back unchanged.

    Args:
        values: Nested dicts and lists of text, numbers, booleans and `None`. Keys keep their order.
    """
    text = yaml.dump(values, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=120)
    if text == text.translate(_TYPOGRAPHY):
        return text
    # Reading would replace these characters, but leaves their escapes alone.
    return yaml.dump(values, Dumper=_Dumper, sort_keys=False, width=120)


def _check_nodes(root: yaml.Node, most: int) -> None:
    """Refuse repeated keys, values that are not plain, and aliases that expand to more than `most` values."""
    waiting, seen = [(root, 0)], 1
    while waiting:
        node, depth = waiting.pop()
        if node.tag not in _PLAIN_TAGS:
            raise _problem(f"the tag {node.tag.replace(_TAG, '!!')} is not supported; give a plain value", node)
        if isinstance(node, yaml.ScalarNode):
            _check_scalar(node)
            continue
        if node.tag not in (_TAG + "seq", _TAG + "map"):
            raise _problem(f"a list or mapping is not a valid {node.tag.replace(_TAG, '!!')}", node)
        if depth > _MAX_DEPTH:
            raise _problem(f"values are nested beyond the limit of {_MAX_DEPTH} levels", node)
        children = node.value
        if isinstance(node, yaml.MappingNode):
            _check_keys([key for key, _ in node.value if isinstance(key, yaml.ScalarNode)])
            children = [child for pair in node.value for child in pair]
        waiting += [(child, depth + 1) for child in children]
        seen += len(children)
        if seen > most:
            raise _problem(f"more than the limit of {most} values", node)


def _check_scalar(node: yaml.ScalarNode) -> None:
    if UNDECODABLE in node.value:
        raise _problem(f"{node.value!r} is in an unknown encoding; save the file as UTF-8", node)
    kind = node.tag.removeprefix(_TAG)
    # An explicit tag skips the patterns, and PyYAML then fails with errors of many types that name no line.
    pattern = _SCALARS.get(kind, "") + "|yes|no|on|off" * (kind == "bool")
    if kind in _SCALARS and not re.fullmatch(pattern, node.value, re.IGNORECASE):
        raise _problem(f"{node.value[:40]!r} is not a valid !!{kind}", node)


def _check_keys(keys: list[yaml.ScalarNode]) -> None:
    first: dict[str, yaml.ScalarNode] = {}
    for key in keys:
        if first.setdefault(key.value, key) is not key:
            raise _problem(f"the key {key.value!r} is already set on line {first[key.value].start_mark.line + 1}", key)


def _problem(text: str, node: yaml.Node) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=text, problem_mark=node.start_mark)
