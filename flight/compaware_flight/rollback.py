"""Undoing a control step that fails half way.

The stages of a tick keep state, and the user's code runs after some of them. To make a step all or nothing, each stage
follows one rule: it binds new values to its attributes, and never changes a list or an array in place. A shallow copy
of its attributes is then its whole state. Copying them all takes about 70 µs from cold caches.
"""

from collections.abc import Iterable, Iterator
from typing import Any


class Stateful:
    """Marks an object that follows the module's rule, and makes all of its `Stateful` parts in its constructor."""


class Rollback:
    """A reusable `with` block that puts some objects back as they were if it ends with an exception.

    Args:
        root: The outermost object. Its `Stateful` attributes, alone or in tuples, are covered too, and so are theirs.
    """

    def __init__(self, root: Stateful) -> None:
        self._attributes = [vars(part) for part in _parts([root], set())]
        self._saved: list[dict[str, Any]] = []

    def __enter__(self) -> None:
        self._saved = list(map(dict.copy, self._attributes))

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error:
            for attributes, saved in zip(self._attributes, self._saved, strict=True):
                attributes.update(saved)
                for name in attributes.keys() - saved.keys():
                    del attributes[name]


def _parts(values: Iterable[object], seen: set[int]) -> Iterator[Stateful]:
    for value in values:
        if isinstance(value, tuple):
            yield from _parts(value, seen)
        elif isinstance(value, Stateful) and id(value) not in seen:
            seen.add(id(value))
            yield value
            yield from _parts(vars(value).values(), seen)
