"""What a report says, apart from how it looks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from compaware_flight.reports.plot import Plot


@dataclass(frozen=True)
class Card:
    """A headline figure: its `value` as text, under a `label` and above a `caption`."""

    label: str
    value: str
    caption: str


@dataclass(frozen=True)
class Chart:
    """A still picture as data URIs: `narrow` fills a phone or a third of the page, `wide` is for larger screens."""

    title: str
    caption: str
    narrow: str
    wide: str | None = None
    columns: int = 1


@dataclass(frozen=True)
class Listing:
    """A table of text, which fills `columns` of the page's three."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    columns: int = 3


Block = Chart | Plot | Listing


@dataclass(frozen=True)
class Page:
    """One report.

    Attributes:
        subtitle: What was run.
        cards: The headline figures.
        blocks: They flow through a grid of three columns.
        notes: What was skipped or assumed.
        findings: Sentences to open with.
        clock: What the times of the page count from.
        cause: Why the run went badly, if it did.
    """

    subtitle: str
    cards: Sequence[Card]
    blocks: Sequence[Block]
    notes: Sequence[str] = ()
    findings: Sequence[str] = ()
    clock: str = ""
    cause: str = ""


def card(label: str, value: ArrayLike | None, pattern: str, caption: str, scale: float = 1.0) -> list[Card]:
    """Return a card for a number or a vector, or none if the run has no such figure.

    Args:
        label: The heading.
        value: The figure.
        pattern: Formats its components.
        caption: What stands under it.
        scale: Multiplies it first.
    """
    values = scale * np.atleast_1d(np.array(value, dtype=np.float64))
    return [Card(label, pattern.format(*values), caption)] if np.isfinite(values).all() else []
