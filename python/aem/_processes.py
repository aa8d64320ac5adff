"""Shares work that holds Python's lock, such as drawing, among copies of this process."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field
from typing import Any, TypeVar

from aem._progress import Progress

T = TypeVar("T")

_LEAST_SHARE = 3  # tasks, for which a process is worth starting
_tasks: Sequence[Callable[[], Any]] = ()  # in a copy, as it inherited them


@dataclass(frozen=True)
class Processes:
    """A copy shares the memory, so only outcomes are sent. Copying is safe only on Linux, and
    while no other thread is running; otherwise this process does all the work."""

    count: int = 1
    progress: Progress = field(default_factory=Progress)

    def run(self, tasks: Sequence[Callable[[], T]], unit: str) -> Iterator[T]:
        """Each one's outcome, in order. `unit` is what the progress calls them."""
        self.progress.unit = unit
        if tasks:
            self.progress.advance(0, len(tasks))
        for done, outcome in enumerate(self._outcomes(tasks), 1):
            self.progress.advance(done, len(tasks))
            yield outcome

    def _outcomes(self, tasks: Sequence[Callable[[], T]]) -> Iterator[T]:
        count = min(self.count, len(tasks) // _LEAST_SHARE)
        is_safe = threading.active_count() == 1 and not multiprocessing.current_process().daemon
        if count < 2 or not is_safe or sys.platform != "linux":
            yield from (task() for task in tasks)
            return
        pool = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _begin, (tasks,))
        try:
            yield from pool.map(_do, range(len(tasks)))
        except BrokenProcessPool:
            raise MemoryError("a worker was killed, as if for memory; use fewer threads") from None
        finally:
            pool.shutdown(cancel_futures=True)


def _begin(tasks: Sequence[Callable[[], Any]]) -> None:
    global _tasks
    _tasks = tasks
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it, and stops the pool
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """Or a copy would outlive a parent that was killed, and keep its locks."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _do(index: int) -> Any:
    return _tasks[index]()


ALONE = Processes()
