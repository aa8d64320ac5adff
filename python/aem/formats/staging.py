"""Writes files so that a partial one never looks whole, and two runs never share one."""

import contextlib
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from aem.errors import InputError, require_flags

OVERWRITE = "--overwrite (in Python, overwrite=True)"
PARTIAL = ".partial"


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


class Staging:
    """Gives each file a temporary name until all of them are complete."""

    def __init__(self) -> None:
        self.pending: dict[Path, Path] = {}
        self.latest: Path | None = None  # the file that is being written

    def path_for(self, final: Path, folder: Path | None = None) -> Path:
        """Return where to write `final` meanwhile: beside it, or in a `folder` on the same disk."""
        final.parent.mkdir(parents=True, exist_ok=True)
        self.latest = final
        return self.pending.setdefault(final, (folder or final.parent) / f"{final.name}{PARTIAL}")

    def write_text(self, final: Path, text: str) -> None:
        self.path_for(final).write_text(text, encoding="utf-8", newline="\n")

    def publish(self) -> None:
        """Give the files their final names. The first one staged gets its name last."""
        for final, partial in self.pending.items():
            self.latest = final
            with partial.open("r+b") as file:
                os.fsync(file.fileno())
        for final in reversed(list(self.pending)):
            self.pending[final].replace(final)
            del self.pending[final]


@contextlib.contextmanager
def staged() -> Iterator[Staging]:
    """Give a Staging whose files are published on success, and removed otherwise."""
    staging = Staging()
    try:
        yield staging
        staging.publish()
    except OSError as error:
        # A full disk's error does not say which file met it.
        if error.errno and not error.filename and staging.latest:
            error.filename = str(staging.latest)
        raise
    finally:
        for partial in staging.pending.values():
            with contextlib.suppress(OSError):
                partial.unlink()


@contextlib.contextmanager
def claimed(outputs: Sequence[Path], inputs: Sequence[Path], overwrite: bool) -> Iterator[None]:
    """Keep every other run from these outputs, which `guard_outputs` must allow."""
    guard_outputs(outputs, inputs, overwrite)
    with contextlib.ExitStack() as locks:
        for path in outputs:
            locks.enter_context(locked(path.with_name(f".{path.name}.lock"), path))
        guard_outputs(outputs, inputs, overwrite)  # another run may just have finished
        yield


def guard_outputs(outputs: Iterable[Path], inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuse to replace an input at all, or anything else without `overwrite`."""
    require_flags(overwrite=overwrite)
    sources, seen = {path.resolve() for path in inputs}, set()
    for path in outputs:
        if path.resolve() in sources:
            raise InputError(
                f"{path} is an input, and would be written over; choose another output name or "
                "folder"
            )
        if path.resolve() in seen:
            raise InputError(f"two outputs are both called {path}; give them different names")
        seen.add(path.resolve())
        if path.is_dir():
            raise InputError(f"{path} is a folder; give the output a file's name")
        if blocker := next((parent for parent in path.parents if parent.is_file()), None):
            raise InputError(f"{blocker} is a file, so it cannot hold the output; choose a folder")
        if path.exists() and not overwrite:
            raise InputError(
                f"{path} already exists; use {OVERWRITE} to replace it, or write elsewhere"
            )
