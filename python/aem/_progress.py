"""How long work says how far it is, and how it is cancelled."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

from aem.errors import counted, require_flags

# Where there is no terminal, the first line of progress comes after so many seconds. The wait then
# doubles, up to the second figure.
_FIRST_LINE, _LONGEST_WAIT = 2.0, 30.0
_REDRAW = 0.2  # s

T = TypeVar("T")
Callback = Callable[[int, int], object]


@dataclass
class Progress:
    """Passes news on to whoever asked for it. Every call is a chance to cancel."""

    on_advance: Callback | None = None
    on_note: Callable[[str], object] | None = None
    cancel: threading.Event | None = None
    is_working: bool = False  # whether a step has begun and not ended
    unit: str = "soundings"  # of the current step

    def advance(self, done: int, total: int) -> None:
        """Say that so many of the current step's units are finished."""
        self.is_working = done < total
        if self.on_advance:
            self.on_advance(done, total)
        self._stop_if_cancelled()

    __call__ = advance  # so that it is a `Callback` too

    def note(self, news: str) -> None:
        self.is_working = True
        if self.on_note:
            self.on_note(news)
        self._stop_if_cancelled()

    def _stop_if_cancelled(self) -> None:
        if self.cancel and self.cancel.is_set():
            raise CancelledError("the inversion was cancelled")


_shown: ContextVar[Progress | None] = ContextVar("shown", default=None)


def report(done: int, total: int, unit: str) -> None:
    """Show how far some lesser work is, such as a pass through a file, if progress is being shown.

    A program's own callback hears only of the work that it asked for.
    """
    progress = _shown.get()
    if progress and progress.on_advance:
        kept, progress.unit = progress.unit, unit
        progress.on_advance(min(done, total), total)
        progress.unit = kept


def tracked(parts: Iterable[T], total: int, unit: str, size: int = 1) -> Iterator[T]:
    """Yield each part, of `size` units, and report it when finished; unless there is only one."""
    if total <= size:
        yield from parts
        return
    report(0, total, unit)
    for count, part in enumerate(parts, 1):
        yield part
        report(count * size, total, unit)


@contextlib.contextmanager
def progress_for(
    progress: Callback | bool | None, cancel: threading.Event | None = None
) -> Iterator[Progress]:
    """Make a `Progress` from the arguments of `aem.invert` and its like."""
    require_flags(progress=progress)
    if isinstance(progress, Progress):
        yield progress
    elif progress is True:
        with shown_progress(print) as shown:
            shown.cancel = cancel
            yield shown
    else:
        yield Progress(progress or None, None, cancel)


@contextlib.contextmanager
def shown_progress(say: Callable[[str], object]) -> Iterator[Progress]:
    """Show a bar on a terminal or in Jupyter; otherwise an occasional line, as suits a log."""
    shown, has_bar = Progress(on_note=say), sys.stderr.isatty() or "ipykernel" in sys.modules
    display = _bar(shown) if has_bar else contextlib.nullcontext(_Lines(say, shown))
    token = _shown.set(shown)
    try:
        with display as on_advance:
            shown.on_advance = on_advance
            yield shown
    finally:
        _shown.reset(token)


@contextlib.contextmanager
def _bar(shown: Progress) -> Iterator[Callback]:
    from rich import progress
    from rich.console import Console

    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), "{task.description}")
    left, console = progress.TimeRemainingColumn(), Console(stderr=True)
    # It has no thread of its own, which would keep the process from being forked.
    bar = progress.Progress(*columns, left, console=console, transient=True, auto_refresh=False)
    drawn = 0.0

    def draw(done: int, total: int) -> None:
        nonlocal drawn
        if not bar.task_ids:
            bar.add_task("", total=total, completed=done)
            bar.start()
        elif done < bar.tasks[0].completed:  # the next step has begun
            bar.reset(bar.task_ids[0])
        bar.update(bar.task_ids[0], completed=done, total=total, description=shown.unit)
        if time.monotonic() - drawn > _REDRAW or done in (0, total):
            drawn = time.monotonic()
            bar.refresh()

    try:
        yield draw
    finally:
        bar.stop()


class _Lines:
    """Prints progress as lines, ever less often, with the time that is left."""

    def __init__(self, say: Callable[[str], object], progress: Progress) -> None:
        self._say, self._progress = say, progress
        self._wait, self._said = _FIRST_LINE, time.monotonic()
        self._done, self._start = sys.maxsize, (0, 0.0)  # so many of this step were done, then

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        if done < self._done:
            self._start = done, now
        self._done = done
        before, began = self._start
        if now - self._said > self._wait and before + 1 < done < total:
            self._wait, self._said = min(2 * self._wait, _LONGEST_WAIT), now
            left = duration((now - began) * (total - done) / (done - before))
            count = f"{done:,} of {total:,} {self._progress.unit}"
            self._say(f"{count} ({done / total:.0%}); about {left} left")


def duration(seconds: float) -> str:
    """Return a time in words and round figures, such as "3 hours"."""
    for unit, size in (("day", 86400), ("hour", 3600), ("minute", 60)):
        if seconds >= 1.5 * size:
            return counted(round(seconds / size), unit)
    return counted(max(round(seconds), 1), "second")
