"""Phrases that messages share."""


def count(number: int, noun: str) -> str:
    """Return "1 gap" or "3 gaps"."""
    return f"{number:,} {noun}{'s' * (int(number) != 1)}"
