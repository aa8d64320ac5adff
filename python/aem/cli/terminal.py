"""What the commands print: messages, errors and progress."""

import contextlib
import ctypes
import errno
import gc
import re
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from aem._progress import Progress, shown_progress
from aem.errors import AemWarning, InputError

BAD_INPUT, FAILURE, INTERRUPTED = 2, 1, 130


def say(text: object, error: bool = False) -> None:
    """Print text, which may be from users' files, without control codes or encoding errors."""
    stream = sys.stderr if error else sys.stdout
    plain = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", str(text))
    encoding = stream.encoding or "utf-8"
    print(plain.encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def shown() -> contextlib.AbstractContextManager[Progress]:
    return shown_progress(lambda text: say(text, error=True))


@contextlib.contextmanager
def lasting_objects() -> Iterator[None]:
    """Keep what is imported inside it from the garbage collector, as modules last anyway."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def keep_freed_memory() -> None:
    """Stop glibc from returning each block's arrays to the system, only to ask for them again.

    That takes a tenth of an inversion's time, and threads must queue for it.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mmap_threshold, trim_threshold = -3, -1
        mallopt(mmap_threshold, 32 << 20)
        mallopt(trim_threshold, 64 << 20)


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
    """Print each warning once, and turn an expected failure into a message and an exit status."""
    said: set[str] = set()

    def show(message: Warning | str, *_: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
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
