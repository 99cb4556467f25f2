"""Phrases that messages share."""


def count(number: int, noun: str) -> str:
    """Return a number with its noun, such as "1 gap" or "1,200 gaps".

    Args:
        number: How many there are.
        noun: The singular, whose plural must be formed by adding an s.
    """
    return f"{number:,} {noun}{'s' * (int(number) != 1)}"
