"""Phrases that messages and tables share."""

import math
from collections.abc import Sequence


def count(number: int, noun: str) -> str:
    """Return a number with its noun, such as "1 gap" or "1,200 gaps".

    Args:
        number: How many there are.
        noun: The singular, whose plural must be formed by adding an s.
    """
    return f"{number:,} {noun}{'s' * (int(number) != 1)}"


def figure(value: float, pattern: str) -> str:
    """Return a number for a table, or a dash if it is not finite.

    Args:
        value: The number.
        pattern: A format specification, such as ".1%".
    """
    return format(value, pattern) if math.isfinite(value) else "–"


def either(choices: Sequence[str]) -> str:
    """Return "a", "a or b", "a, b or c" and so on."""
    return " or ".join(filter(None, [", ".join(choices[:-1]), *choices[-1:]]))


def brief(value: object) -> str:
    """Return a user's value as YAML would spell it, cut to fit in a message."""
    text = str(value).lower() if isinstance(value, bool) else "null" if value is None else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
