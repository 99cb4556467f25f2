"""Saying what is wrong with a config in the words of YAML and of the manual, and never in pydantic's."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel, ValidationError

from compaware_flight.files.spelling import sections_at, suggestion, tag_of
from compaware_flight.files.wording import brief, count, either

_Problem = Mapping[str, Any]
_Keys = tuple[str | int, ...]

_MOST_PROBLEMS = 5
_LIST = "a list, in square brackets or with each entry after a dash"
_MAPPING = "a group of settings, each as 'key: value'"
# What a value should be, by a pattern for pydantic's type of error. The braces are filled from the error's context.
_EXPECTED = {
    "greater_than": "greater than {gt}",
    "greater_than_equal": "at least {ge}",
    "less_than": "less than {lt}",
    "less_than_equal": "at most {le}",
    "multiple_of": "a multiple of {multiple_of}",
    "finite_number": "a finite number",
    "int_.*": "a whole number",
    "(float|decimal)_.*": "a number",
    "bool_.*": "true or false",
    "none_required": "null",
    "literal_error|enum": "{expected}",
    "string_too_short": "text of at least {min_length} characters",
    "string_too_long": "text of at most {max_length} characters",
    "string_(type|unicode|sub_type)": "text, in quotes if it looks like anything else",
    "path_type": "the name of a file or folder",
    "(list|tuple|set|frozen_set|iterable)_type|sequence_str": _LIST,
    "(dict|mapping|model|model_attributes|dataclass)_type": _MAPPING,
}


def describe(error: ValidationError, model: type[BaseModel], values: Any) -> str:
    """Return the first few things that are wrong, each after its dotted key.

    Args:
        error: What pydantic found.
        model: What the values were to become.
        values: Plain values, as read from YAML.
    """
    places = defaultdict[_Keys, list[_Problem]](list)
    for problem in error.errors():
        places[_keys(problem, values)].append(problem)
    texts = []
    for keys, problems in places.items():
        # A list loses its faulty entries and is then too short, and a union fails once more for each other member.
        if any(len(other) > len(keys) and other[: len(keys)] == keys for other in places):
            continue
        text = _complaint(problems, model, keys)
        texts.append(f"{'.'.join(map(str, keys))}: {text}" if keys else text)
        if len(texts) == _MOST_PROBLEMS:
            break
    return "; ".join(texts)


def _keys(problem: _Problem, values: Any) -> _Keys:
    """Return where a problem lies in the user's values, without the names that pydantic gives a union's members."""
    keys = []
    for part in problem["loc"]:
        if (isinstance(values, dict) and part in values) or (isinstance(values, list) and part in range(len(values))):
            keys.append(part)
            values = values[part]
    lacking = problem["type"] == "missing" and isinstance(problem["loc"][-1], str)
    return (*keys, problem["loc"][-1]) if lacking else tuple(keys)


def _complaint(problems: Sequence[_Problem], model: type[BaseModel], keys: _Keys) -> str:
    """Return one clause for all the problems of one value."""
    given, kinds = problems[0]["input"], {problem["type"]: problem for problem in problems}
    if problem := kinds.get("value_error") or kinds.get("assertion_error"):
        return str(problem["ctx"]["error"])  # the words of one of our own validators
    if problem := kinds.get("union_tag_not_found") or kinds.get("union_tag_invalid"):
        key = problem["ctx"]["discriminator"].strip("'")
        tags = [tag for section in sections_at(model, keys) if (tag := tag_of(section, key))]
        if (tag := given.get(key) if isinstance(given, dict) else None) is None:
            return f"needs a {key}: {either(tags)}"
        return f"the {key} should be {either(tags)} (got {brief(tag)}){suggestion(str(tag), tags)}"
    if problem := kinds.get("extra_forbidden"):
        return _stray_key(problem, sections_at(model, keys[:-1]))
    if problem := kinds.get("missing"):
        last = problem["loc"][-1]
        return "is missing" if isinstance(last, str) else f"should list {count(last + 1, 'value')} (got {brief(given)})"
    if problem := kinds.get("too_short"):
        return f"should list at least {count(problem['ctx']['min_length'], 'value')} (got {len(given)})"
    if problem := kinds.get("too_long"):
        return f"should list at most {count(problem['ctx']['max_length'], 'value')} (got {len(given)})"
    if problems[0]["loc"][-1:] == ("[key]",):
        return "is a name, so it should be in quotes"
    if kinds.keys() & {"float_parsing", "int_parsing"} and re.fullmatch(r"[-+]?\d+,\d+", str(given)):
        return f"{given!r} is not a number; write it with a decimal point and no thousands separator"
    got = "but has no value" if given is None else f"(got {brief(given)})"
    if expected := list(dict.fromkeys(filter(None, map(_expected, problems)))):
        choices = re.split(", | or ", expected[-1]) if "literal_error" in kinds and isinstance(given, str) else []
        return f"should be {', or '.join(expected)} {got}{suggestion(str(given), choices)}"
    fields = [each.model_fields.get(str(keys[-1])) for each in sections_at(model, keys[:-1])] if keys else []
    meaning = next((f". {field.description}" for field in fields if field and field.description), "")
    return f"cannot be {brief(given)}{meaning.replace('`', '').rstrip('.')}"


def _expected(problem: _Problem) -> str | None:
    context = {
        key: f"{value:.12g}" if isinstance(value, float) else str(value).replace("'", "")
        for key, value in problem.get("ctx", {}).items()
    }
    return next(
        (text.format(**context) for kind, text in _EXPECTED.items() if re.fullmatch(kind, problem["type"])), None
    )


def _stray_key(problem: _Problem, sections: Sequence[type[BaseModel]]) -> str:
    """Describe a key that only another member of a union has, such as a wall's radius."""
    for section in sections:
        for name in section.model_fields:
            if (tag := tag_of(section, name)) and (tag,) == problem["loc"][-2:-1]:
                return f"is no key of a {tag}, which has {', '.join(section.model_fields)}"
    return "is no key here"
