"""Shares blocks of work among threads and MPI ranks, as each comes free.

Rank 0 reads and writes all files, and among few ranks computes too. Another rank sends it a
finished block, or nothing at first, and gets the next block in reply. Rank 0 speaks only when
spoken to, so no two ranks ever wait on each other.
"""

import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

from threadpoolctl import threadpool_info, threadpool_limits

from aem._pool import can_fork, pool
from aem.methods.ranks import Ranks

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_POLL = 0.004  # s. MPI's own waiting would keep a processor busy.
_MANY_THREADS = 4  # from so many, they would queue for Python's lock
_MANY_RANKS = 16  # from so many, they would queue for a rank 0 that computes


def _suits_forks(work: object, threads: int) -> bool:
    """Whether forked processes should stand in for so many threads.

    OpenMP, which PyTorch and PARDISO bring, hangs in a fork of a process that has used it.
    """
    if threads < _MANY_THREADS or isinstance(work, Limited) or not can_fork():
        return False
    return all(library["user_api"] != "openmp" for library in threadpool_info())


def share(
    work: Callable[[Task], Outcome],
    tasks: Iterator[tuple[int, Task]],
    threads: int,
    comm: "Intracomm | None",
) -> Generator[tuple[int, "Outcome | Unfinished"], None, None]:
    """On rank 0: yield each numbered task's outcome as it finishes. Other ranks `serve`.

    On a lone rank, forked processes stand in for many threads.
    """
    slots = _start_ranks(comm, work) if comm else 0
    running: dict[Future[Outcome], int] = {}
    own = _slots(work, threads)
    forks = comm is None and _suits_forks(work, threads)
    if forks:
        own += own // 4  # so that none waits for its next task
    elif comm and comm.size >= _MANY_RANKS and not isinstance(work, Limited):
        own -= 1
    with pool(work, threads, forks) as submit:

        def refill() -> None:
            while len(running) < own and (task := next(tasks, None)):
                running[submit(task[1])] = task[0]

        refill()
        while running or slots:
            done = wait(running, _POLL if slots else 0.5, FIRST_COMPLETED).done
            if not running and comm and not comm.iprobe():
                time.sleep(_POLL / 4)
            finished = _taken(done, running, submit)
            refill()
            while comm and slots and len(finished) < comm.size and comm.iprobe():
                rank, outcome = comm.recv()
                if not _is_unfinished(outcome):
                    following = next(tasks, None)
                    comm.send(following, dest=rank)
                    if following is None:
                        slots -= 1
                if outcome:
                    finished.append(outcome)
            yield from finished


def _start_ranks(comm: "Intracomm", work: object) -> int:
    """Send the work to the other ranks, and return how many threads they have for it."""
    for rank in range(1, comm.size):
        comm.send(work, dest=rank)
    return sum(comm.gather(0) or ())


@dataclass(frozen=True)
class Unfinished:
    """What long work has found so far. The rest of it stays on its own rank."""

    outcome: Any
    rest: Generator[Any, None, Any] | None = None


@dataclass(frozen=True)
class Limited:
    """Long work, of which each rank may do only so much at once, however many threads it has.

    It may be a generator, whose yields are passed on as `Unfinished`.
    """

    work: Callable[[Any], Any]
    at_once: int

    def __call__(self, task: Any) -> Any:
        steps = task.rest if isinstance(task, Unfinished) else self.work(task)
        try:
            return Unfinished(next(steps), steps) if isinstance(steps, Generator) else steps
        except StopIteration as end:
            return end.value


def _taken(
    done: set[Future[Any]], running: dict[Future[Any], int], submit: Callable[[Any], Future[Any]]
) -> list[tuple[int, Any]]:
    """Return the numbers and outcomes of the tasks that are done. Resubmit the unfinished."""
    outcomes = []
    for future in done:
        index, outcome = running.pop(future), future.result()
        if isinstance(outcome, Unfinished):
            running[submit(outcome)] = index
            outcome = Unfinished(outcome.outcome)
        outcomes.append((index, outcome))
    return outcomes


def _is_unfinished(outcome: tuple[int, Any] | None) -> bool:
    return outcome is not None and isinstance(outcome[1], Unfinished)


def _slots(work: object, threads: int) -> int:
    return min(work.at_once, threads) if isinstance(work, Limited) else threads


@dataclass(frozen=True)
class _Together:
    work: Callable[[Ranks, int], object]

    def __call__(self, comm: "Intracomm", threads: int) -> None:
        self.work(Ranks(comm), threads)


def together(
    work: Callable[..., Outcome], threads: int, comm: "Intracomm | None", *own: object
) -> Outcome:
    """On rank 0: have every rank call `work(ranks, threads)`. Only this one adds `own`."""
    for rank in range(1, comm.size) if comm else ():
        comm.send(_Together(work), dest=rank)  # type: ignore[union-attr]
    return work(Ranks(comm), threads, *own)


def dismiss(comm: "Intracomm", message: object) -> None:
    """On rank 0: give every other rank the last word, which `serve` returns. It is not callable."""
    for rank in range(1, comm.size):
        comm.send(message, dest=rank)


def serve(comm: "Intracomm", threads: int) -> Any:
    """On the other ranks: do what rank 0 shares, until it dismisses this rank."""
    while callable(work := _receive(comm)):
        with threadpool_limits(1, "blas"):
            if isinstance(work, _Together):
                work(comm, threads)
            else:
                _serve_tasks(work, comm, threads)
    return work


def _serve_tasks(work: Callable[[Any], Any], comm: "Intracomm", threads: int) -> None:
    slots = _slots(work, threads)
    comm.gather(slots)
    running: dict[Future[Any], int] = {}
    outcomes: list[Any] = [None] * slots
    with pool(work, threads) as submit:
        while outcomes:
            for outcome in outcomes:
                comm.send((comm.rank, outcome), dest=0)
                if not _is_unfinished(outcome) and (task := _receive(comm)):
                    running[submit(task[1])] = task[0]
            done = wait(running, return_when=FIRST_COMPLETED).done
            outcomes = _taken(done, running, submit)


def _receive(comm: "Intracomm") -> Any:
    while not comm.iprobe(source=0):
        time.sleep(_POLL / 4)
    return comm.recv(source=0)
