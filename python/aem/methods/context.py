"""What a method runs against: blocks, workers, progress, and a store for finished work.

A job's store is its checkpoint, and its workers may be MPI ranks. In memory, all else is the same.
"""

import functools
from collections.abc import Callable, Container, Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from numpy.typing import NDArray

from aem._progress import Progress
from aem.inversion.problem import Problem
from aem.methods import sharing
from aem.methods.task import Chunk, Soundings
from aem.survey.result import Variables, block_slices, join

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

T = TypeVar("T")
_SO_FAR = "so-far-"


class BlockSolver(Protocol):
    def solve(self, problem: Problem, reasons: NDArray[Any]) -> Variables:
        """Invert a block, leaving out the soundings that have a reason against them."""


class Store:
    """Keeps numbered pieces of work, under the name of their stage, in memory."""

    def __init__(self) -> None:
        self._kept: dict[tuple[int, str], Variables] = {}

    def finished(self, stage: str = "") -> set[int]:
        """Return the numbers of the pieces that an earlier run left."""
        return set()

    def save(self, index: int, block: Variables, stage: str = "") -> None:
        self._kept[index, stage] = block

    def load(self, index: int, stage: str = "") -> Variables:
        return self._kept[index, stage]

    def release(self, index: int, stage: str) -> None:
        """Let go of a piece that this run has used, and will not ask for again."""
        self._kept.pop((index, stage), None)

    def save_state(self, state: Variables) -> None:
        """Keep the latest iteration of a method that iterates on the whole survey."""

    def load_state(self) -> Variables | None:
        return None


def _solve(task: tuple[Chunk, BlockSolver]) -> Variables:
    read, solver = task
    block = read()
    return block.described(solver.solve(block.problem, block.reasons))


@dataclass(frozen=True)
class Workers:
    """Shares out any work, and keeps what each step finds under the name of its `stage`."""

    threads: int
    store: Store
    progress: Progress
    comm: "Intracomm | None" = None

    def map(
        self,
        work: Callable[[T], Variables],
        task: Callable[[int], T],
        sizes: Sequence[int],
        stage: str,
        watch: Callable[[Variables], object] | None = None,
    ) -> Iterator[Variables]:
        """Yield `work(task(i))` for each i, in order. `sizes` counts each task's soundings.

        `watch` is given what `Limited` work has found so far, once that has been kept.
        """

        def tasks(skip: Container[int]) -> Iterator[tuple[int, T]]:
            return ((i, task(i)) for i in range(len(sizes)) if i not in skip)

        return self._share(work, tasks, sizes, stage, watch=watch)

    def unfinished(self, stage: str) -> dict[int, Variables]:
        """Return the last outcome that an earlier run kept of each task that was under way."""
        stage += _SO_FAR
        return {index: self.store.load(index, stage) for index in self.store.finished(stage)}

    def keep(
        self,
        work: Callable[[T], Variables],
        tasks: Callable[[set[int]], Iterator[tuple[int, T]]],
        sizes: Sequence[int],
        stage: str,
    ) -> None:
        """Leave every outcome in the store. `tasks` is given the numbers of those to skip."""
        for _ in self._share(work, tasks, sizes, stage, is_released=False):
            pass

    def together(self, work: Callable[..., T], *own: object) -> T:
        """Have every rank call `work(ranks, threads)`. Only this one adds `own`."""
        return sharing.together(work, self.threads, self.comm, *own)

    def _share(
        self,
        work: Callable[[T], Variables],
        tasks: Callable[[set[int]], Iterator[tuple[int, T]]],
        sizes: Sequence[int],
        stage: str,
        is_released: bool = True,
        watch: Callable[[Variables], object] | None = None,
    ) -> Generator[Variables, None, None]:
        finished = self.store.finished(stage)
        done, total = sum(sizes[index] for index in finished), sum(sizes)
        self.progress.advance(done, total)
        threads = self.threads if self.comm else min(self.threads, max(len(sizes), 1))
        arrivals = sharing.share(work, tasks(set(finished)), threads, self.comm)
        try:
            for wanted in range(len(sizes)):
                block = None
                while wanted not in finished:
                    index, arrival = next(arrivals)
                    if isinstance(arrival, sharing.Unfinished):
                        self.store.save(index, arrival.outcome, stage + _SO_FAR)
                        if watch:
                            watch(arrival.outcome)
                        continue
                    block = arrival
                    self.store.save(index, block, stage)
                    finished.add(index)
                    done += sizes[index]
                    self.progress.advance(done, total)
                yield block or self.store.load(wanted, stage)
                if is_released:
                    self.store.release(wanted, stage)
            next(arrivals, None)  # releases the other ranks
        finally:
            arrivals.close()


@dataclass(frozen=True, kw_only=True)
class Context(Workers):
    """Workers that also know the survey, and share out its soundings in blocks."""

    soundings: Soundings
    size: int  # of a block

    @property
    def total(self) -> int:
        return len(self.soundings.records)

    @functools.cached_property
    def blocks(self) -> list[slice]:
        return block_slices(self.total, self.size)

    def soundings_finished(self) -> int:
        """Count the soundings whose last step an earlier run finished."""
        return sum(self.blocks[i].stop - self.blocks[i].start for i in self.store.finished())

    def solve(
        self, solvers: Sequence[BlockSolver], stage: str = ""
    ) -> Generator[Variables, None, None]:
        """Yield each block's variables in order, as soon as it and those before it are finished."""
        numbers = range(len(self.blocks))
        return self.solve_with(lambda skip: (solvers[i] for i in numbers if i not in skip), stage)

    def solve_with(
        self, solvers: Callable[[Container[int]], Iterator[BlockSolver]], stage: str = ""
    ) -> Generator[Variables, None, None]:
        """Do as `solve`, with solvers that are made in turn. `solvers` is told which to skip."""

        def tasks(skip: Container[int]) -> Iterator[tuple[int, tuple[Chunk, BlockSolver]]]:
            pairs = zip(self.soundings.chunks(self.size, skip), solvers(skip), strict=True)
            return ((index, (chunk, solver)) for (index, chunk), solver in pairs)

        sizes = [rows.stop - rows.start for rows in self.blocks]
        return self._share(_solve, tasks, sizes, stage)

    def gather(
        self, solvers: Sequence[BlockSolver], stage: str, keep: Callable[[Variables], Variables]
    ) -> Variables:
        """Return what `keep` chooses of each block's variables, for the whole survey."""
        return join([keep(block) for block in self.solve(solvers, stage)])
