"""The one pool of workers: threads for work in the core, and forked processes for Python's."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field
from typing import Any, TypeVar

from aem._progress import Progress

T = TypeVar("T")
Task = TypeVar("Task")

_LEAST_SHARE = 3  # tasks, for which a process is worth starting
_inherited_work: Callable[[Any], Any]  # set only in a forked worker


def can_fork() -> bool:
    """Forking is safe only on Linux, and while no other thread is running. JAX has its own."""
    is_alone = threading.active_count() == 1 and not multiprocessing.current_process().daemon
    return is_alone and sys.platform == "linux" and "jax" not in sys.modules


@contextlib.contextmanager
def pool(
    work: Callable[[Task], T], count: int, forks: bool = False
) -> Iterator[Callable[[Task], Future[T]]]:
    """Start `count` workers, and yield a function that submits one task to them.

    They are threads, unless `forks`. A forked worker inherits `work`, so only tasks are pickled.
    """
    executor: Executor
    run: Callable[[Task], T] = _do_inherited_work if forks else work
    if forks:
        executor = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _begin, (work,))
    else:
        executor = ThreadPoolExecutor(count)
    try:
        yield lambda task: executor.submit(run, task)
    except BrokenProcessPool:
        raise MemoryError("a worker was killed, as if for memory; use fewer threads") from None
    finally:
        executor.shutdown(cancel_futures=True)


def in_parallel(
    work: Callable[[Task], T], tasks: Iterable[Task], count: int, forks: bool = False
) -> Iterator[T]:
    """Yield each task's outcome in order, from a `pool` of that many workers."""
    with pool(work, count, forks) as submit:
        waiting = [submit(task) for task in tasks][::-1]
        while waiting:
            yield waiting.pop().result()


@dataclass(frozen=True)
class Processes:
    """Shares work that holds Python's lock, such as drawing, and shows its progress.

    Where this process cannot be forked, it does all the work itself.
    """

    count: int = 1
    progress: Progress = field(default_factory=Progress)

    def run(self, tasks: Sequence[Callable[[], T]], unit: str) -> Iterator[T]:
        """Yield each task's outcome in order. `unit` is what the progress calls them."""
        self.progress.unit = unit
        if tasks:
            self.progress.advance(0, len(tasks))
        count = min(self.count, len(tasks) // _LEAST_SHARE)
        if count > 1 and can_fork():
            outcomes = in_parallel(lambda i: tasks[i](), range(len(tasks)), count, forks=True)
        else:
            outcomes = (task() for task in tasks)
        for done, outcome in enumerate(outcomes, 1):
            self.progress.advance(done, len(tasks))
            yield outcome


def _begin(work: Callable[[Any], Any]) -> None:
    global _inherited_work
    _inherited_work = work
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it, and stops the pool
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """End a worker whose parent was killed, which would otherwise keep the parent's locks."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _do_inherited_work(task: Any) -> Any:
    return _inherited_work(task)


ALONE = Processes()
