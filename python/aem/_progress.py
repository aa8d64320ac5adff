"""How long work says how far it is, and how it is cancelled."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass

_LOG_INTERVAL = 30.0  # s between lines of progress, where there is no terminal

Callback = Callable[[int, int], object]


@dataclass
class Progress:
    """Passes news on to whoever asked for it. Every call is a chance to cancel."""

    on_advance: Callback | None = None
    on_note: Callable[[str], object] | None = None
    cancel: threading.Event | None = None
    is_working: bool = False  # whether a step has begun and not ended

    def advance(self, done: int, total: int) -> None:
        """So many of the current step's soundings are finished."""
        self.is_working = done < total
        if self.on_advance:
            self.on_advance(done, total)
        self._stop_if_cancelled()

    def note(self, news: str) -> None:
        self.is_working = True
        if self.on_note:
            self.on_note(news)
        self._stop_if_cancelled()

    def _stop_if_cancelled(self) -> None:
        if self.cancel and self.cancel.is_set():
            raise CancelledError("the inversion was cancelled")


@contextlib.contextmanager
def progress_for(
    progress: Callback | bool | None, cancel: threading.Event | None
) -> Iterator[Progress]:
    """From the arguments of `aem.invert` and `aem.run`."""
    if progress is True:
        with shown_progress(print) as shown:
            shown.cancel = cancel
            yield shown
    else:
        yield Progress(progress or None, None, cancel)


@contextlib.contextmanager
def shown_progress(say: Callable[[str], object]) -> Iterator[Progress]:
    """A bar on a terminal or in Jupyter; otherwise an occasional line, as suits a cluster's log."""
    if not sys.stderr.isatty() and "ipykernel" not in sys.modules:
        last = time.monotonic()

        def log(done: int, total: int) -> None:
            nonlocal last
            if time.monotonic() - last > _LOG_INTERVAL:
                last = time.monotonic()
                say(f"{done:,} of {total:,} soundings ({done / total:.0%})")

        yield Progress(log, say)
        return

    from rich import progress
    from rich.console import Console

    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn())
    bar = progress.Progress(
        *columns, console=Console(stderr=True), transient=True, refresh_per_second=4
    )

    def draw(done: int, total: int) -> None:
        if not bar.task_ids:
            bar.add_task("", total=total, completed=done)
            bar.start()
        elif done < bar.tasks[0].completed:  # the next step has begun
            bar.reset(bar.task_ids[0])
        bar.update(bar.task_ids[0], completed=done, total=total)

    try:
        yield Progress(draw, say)
    finally:
        bar.stop()
