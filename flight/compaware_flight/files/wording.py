"""Phrases that messages and tables share."""

import math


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
