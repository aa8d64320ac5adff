"""Shares work that holds Python's lock, such as drawing, among copies of this process."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field
from typing import Any, TypeVar

from aem._progress import Progress

T = TypeVar("T")
Task = TypeVar("Task")

_LEAST_SHARE = 3  # tasks, for which a process is worth starting
_work: Callable[[Any], Any]  # in a copy, as it inherited it


def can_copy() -> bool:
    """Copying is safe only on Linux, and while no other thread is running. JAX has its own."""
    is_alone = threading.active_count() == 1 and not multiprocessing.current_process().daemon
    return is_alone and sys.platform == "linux" and "jax" not in sys.modules


@contextlib.contextmanager
def copies(work: Callable[[Task], T], count: int) -> Iterator[Callable[[Task], Future[T]]]:
    """Yields a function that submits a task. A copy shares the memory, so `work` is not sent."""
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _begin, (work,))
    try:
        yield lambda task: pool.submit(_do, task)
    except BrokenProcessPool:
        raise MemoryError("a worker was killed, as if for memory; use fewer threads") from None
    finally:
        pool.shutdown(cancel_futures=True)


@dataclass(frozen=True)
class Processes:
    """Where it cannot be copied, this process does all the work."""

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
        if count < 2 or not can_copy():
            yield from (task() for task in tasks)
            return

        def do(index: int) -> T:
            return tasks[index]()

        with copies(do, count) as submit:
            waiting = [submit(index) for index in range(len(tasks))][::-1]
            while waiting:
                yield waiting.pop().result()


def _begin(work: Callable[[Any], Any]) -> None:
    global _work
    _work = work
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it, and stops the pool
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """Or a copy would outlive a parent that was killed, and keep its locks."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _do(task: Any) -> Any:
    return _work(task)


ALONE = Processes()
