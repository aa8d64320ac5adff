"""Keeps two runs from writing to one place."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from aem.errors import InputError


@contextlib.contextmanager
def locked(lock: Path, what: Path) -> Iterator[None]:
    """Hold the file `lock` while writing `what`, or raise InputError and touch nothing.

    The lock dies with its process, so a file that a killed run left behind stops nobody. Only the
    holder removes the file, and the folders that were made for it if they are still empty.
    """
    made = [folder for folder in lock.parents if not folder.exists()]
    descriptor = _acquire(lock, what)
    try:
        yield
    finally:
        if sys.platform == "win32":  # where an open file cannot be removed
            os.close(descriptor)
        with contextlib.suppress(OSError):
            lock.unlink()
            for folder in made:
                folder.rmdir()
        if sys.platform != "win32":
            os.close(descriptor)


def _acquire(lock: Path, what: Path) -> int:
    while True:
        lock.parent.mkdir(parents=True, exist_ok=True)
        # A run that is just ending may remove the folder, or the file that is locked here.
        with contextlib.suppress(FileNotFoundError), contextlib.ExitStack() as unless_held:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
            unless_held.callback(os.close, descriptor)
            if not _try_lock(descriptor):
                raise InputError(
                    f"another run is writing to {what}; wait for it, or choose another output"
                )
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                unless_held.pop_all()
                return descriptor
        if lock.is_symlink():
            lock.unlink()


def _try_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:
        pass  # some cluster file systems have no locks
    return True
