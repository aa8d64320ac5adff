"""What the commands print: messages, errors and progress."""

import contextlib
import errno
import re
import sys
import time
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from aem.errors import AemWarning, InputError

if TYPE_CHECKING:
    from aem.jobs.blocks import Progress

BAD_INPUT, FAILURE, INTERRUPTED = 2, 1, 130
_LOG_INTERVAL = 30.0  # s between lines of progress, where there is no terminal


def say(text: object, error: bool = False) -> None:
    """Text from users' files must not steer the terminal, nor fail in its encoding."""
    stream = sys.stderr if error else sys.stdout
    plain = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", str(text))
    encoding = stream.encoding or "utf-8"
    print(plain.encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def explain(error: BaseException, resumable: bool) -> int | None:
    """Print an expected failure without a traceback, and return the exit status; else None."""
    resume = " Finished work is kept: run the same command to resume." if resumable else ""
    if isinstance(error, InputError):
        say(f"Error: {error}", error=True)
        return BAD_INPUT
    if isinstance(error, KeyboardInterrupt):
        say(f"Stopped.{resume}", error=True)
        return INTERRUPTED
    if isinstance(error, OSError) and error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
        mend = "choose an output that can be written"
        say(f"Error: {error.filename}: {error.strerror}; {mend}", error=True)
        return BAD_INPUT
    if isinstance(error, OSError | MemoryError) and not isinstance(error, BrokenPipeError):
        say(f"Error: {str(error) or 'out of memory'}.{resume}", error=True)
        return FAILURE
    return None


@contextlib.contextmanager
def plain_messages(resumable: bool = False) -> Iterator[None]:
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"Warning: {message}", error=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", AemWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            if (status := explain(error, resumable)) is None:
                raise
            sys.exit(status)


@contextlib.contextmanager
def progress_display() -> Iterator["Progress"]:
    """A bar on a terminal; otherwise an occasional line, as suits a cluster's log."""
    if not sys.stderr.isatty():
        last = time.monotonic()

        def log(done: int, total: int, note: str = "") -> None:
            nonlocal last
            if note:
                last = time.monotonic()
                say(note, error=True)
            elif time.monotonic() - last > _LOG_INTERVAL:
                last = time.monotonic()
                say(f"{done:,} of {total:,} soundings ({done / total:.0%})", error=True)

        yield log
        return

    from rich import progress
    from rich.console import Console

    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn())
    bar = progress.Progress(
        "{task.description}",
        *columns,
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
    )

    def draw(done: int, total: int, note: str = "") -> None:
        if note:
            say(note, error=True)
            return
        if not bar.task_ids:
            bar.add_task("", total=total, completed=done)
            bar.start()
        bar.update(
            bar.task_ids[0], completed=done, description="Inverting" if done < total else "Writing"
        )

    try:
        yield draw
    finally:
        bar.stop()
