"""Printing. Results go to stdout and all else to stderr; no text is ever read as markup or as a terminal escape."""

import errno
import logging
import os
import re
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import IO, Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_UNWRAPPED = 10_000  # columns, more than any table needs
_SLOW_START = 2.0  # s of silence, after which a command seems to hang


class _Stream:
    """Standard output or error. Once its terminal or pipe has closed, text is dropped and the command goes on."""

    def __init__(self, file: IO[str]) -> None:
        self._file = file

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def write(self, text: str) -> None:
        try:
            self._file.write(text)
            self._file.flush()
        except OSError as failure:
            if failure.errno not in (errno.EIO, errno.EPIPE):
                raise
            with open(os.devnull, "w") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), self._file.fileno())


class _Console(Console):
    @property  # type: ignore[misc]
    def file(self) -> Any:
        return _Stream(super().file)


_stdout = _Console()
_stderr = _Console(stderr=True)


def say(text: str, style: str = "") -> None:
    """Print a result on one unbroken line, so that a path in it can be copied. `style` is one of rich's."""
    _stdout.print(_plain(text, style), soft_wrap=True)


def note(text: str) -> None:
    """Tell the user what was skipped or assumed."""
    _stderr.print(Text("note:", "yellow"), _plain(text), soft_wrap=True)


@contextmanager
def notes_from(name: str) -> Iterator[None]:
    """Print as notes what the logger of this name reports during the block, such as that it is compiling."""
    logger, handler = logging.getLogger(name), _Notes()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


def error(text: str) -> None:
    """Tell the user why the command stops."""
    _stderr.print(Text("error:", "bold red"), _plain(text), soft_wrap=True)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None) -> None:
    """Print a table. Cells wrap to fit a terminal, and stay on one line in a pipe or file."""
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in header:
        grid.add_column(_plain(name), overflow="fold")
    for row in rows:
        grid.add_row(*(_plain(str(cell)) for cell in row))
    if title:
        say(title, "bold")
    (_stdout if _stdout.is_terminal else _Console(width=_UNWRAPPED)).print(grid)


class Advance:
    """Moves a progress bar. Where there is no terminal to draw in, it prints a line at each quarter instead."""

    def __init__(self, bar: Progress, caption: str) -> None:
        self._bar = bar
        self._caption = caption
        self._task = bar.add_task(_plain(caption).plain, total=None, remark="")
        self._quarters, self._remark = 0, ""

    def announce(self) -> None:
        """Say that the work is starting, unless it has already shown some progress."""
        if not self._quarters:
            _stderr.print(_plain(f"{self._caption}: starting"), soft_wrap=True)

    def remark(self, text: str) -> None:
        """Show some words after the bar, in place of the last."""
        self._remark = text
        self._bar.update(self._task, remark=_plain(text).plain)

    def __call__(self, done: float, total: float, caption: str | None = None) -> None:
        """Show that `done` of `total` is done, in any unit. A `caption` renames the work from here on."""
        self._caption = caption or self._caption
        self._bar.update(self._task, completed=done, total=total, description=_plain(self._caption).plain)
        before, self._quarters = self._quarters, min(int(4 * done / total), 4) if total > 0 else 0
        if self._bar.disable and self._quarters > before:
            line = f"{self._caption}: {min(done / total, 1):.0%}" + f", {self._remark}" * bool(self._remark)
            _stderr.print(_plain(line), soft_wrap=True)


@contextmanager
def progress(caption: str) -> Iterator[Advance]:
    """Show a progress bar for the length of the block, and yield the function that moves it."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    bar = Progress(
        *columns,
        TextColumn("{task.fields[remark]}", markup=False),
        console=_stderr,
        transient=True,
        refresh_per_second=4,
        redirect_stdout=_stdout.is_terminal,
        disable=not _stderr.is_terminal,
    )
    with nullcontext() if bar.disable else bar:  # an older rich ends even a disabled bar with an empty line
        # Loading torch and compiling take seconds, in which a log without a bar would show no sign of life.
        advance = Advance(bar, caption)
        starting = threading.Timer(_SLOW_START, advance.announce)
        if bar.disable:
            starting.start()
        try:
            yield advance
        finally:
            starting.cancel()


def _plain(text: str, style: str = "") -> Text:
    return Text(_CONTROL_CHARACTERS.sub(lambda match: ascii(match[0])[1:-1], text), style)
