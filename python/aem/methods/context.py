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
from aem.methods.task import Block, Soundings
from aem.survey.result import Variables, block_slices, join

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

T = TypeVar("T")
_SO_FAR = "so-far-"


class BlockSolver(Protocol):
    def solve(self, problem: Problem, reasons: NDArray[Any]) -> Variables:
        """What is found for a block, leaving out the soundings that have a reason."""


class Store:
    """Keeps numbered pieces of work, under the name of their stage, in memory."""

    def __init__(self) -> None:
        self._kept: dict[tuple[int, str], Variables] = {}

    def finished(self, stage: str = "") -> set[int]:
        return set()

    def save(self, index: int, block: Variables, stage: str = "") -> None:
        self._kept[index, stage] = block

    def load(self, index: int, stage: str = "") -> Variables:
        return self._kept[index, stage]

    def release(self, index: int, stage: str) -> None:
        """This run has used that piece, and will not ask for it again."""
        self._kept.pop((index, stage), None)

    def save_state(self, state: Variables) -> None:
        """Keep the latest iteration of a method that iterates on the whole survey."""

    def load_state(self) -> Variables | None:
        return None


def _solve(read: Callable[[Any], Block], task: tuple[Any, BlockSolver]) -> Variables:
    block = read(task[0])
    return block.described(task[1].solve(block.problem, block.reasons))


@dataclass(frozen=True)
class Workers:
    """Shares out any work. A method of several steps keeps each one's under the name of a
    `stage`."""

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
        """`work(task(i))` for each i, in order. `sizes` counts each one's soundings.

        `watch` is given what `Limited` work has found so far, once that has been kept.
        """

        def tasks(skip: Container[int]) -> Iterator[tuple[int, T]]:
            return ((i, task(i)) for i in range(len(sizes)) if i not in skip)

        return self._share(work, tasks, sizes, stage, watch=watch)

    def unfinished(self, stage: str) -> dict[int, Variables]:
        """The last that an earlier run kept of each task on its way."""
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
                    index, found = next(arrivals)
                    if isinstance(found, sharing.Unfinished):
                        self.store.save(index, found.outcome, stage + _SO_FAR)
                        if watch:
                            watch(found.outcome)
                        continue
                    self.store.save(index, block := found, stage)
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
    """Shares out a survey's soundings too."""

    soundings: Soundings
    size: int  # of a block

    @property
    def total(self) -> int:
        return len(self.soundings.records)

    @functools.cached_property
    def blocks(self) -> list[slice]:
        return block_slices(self.total, self.size)

    def soundings_finished(self) -> int:
        """In the last step, by an earlier run."""
        return sum(self.blocks[i].stop - self.blocks[i].start for i in self.store.finished())

    def solve(
        self, solvers: Sequence[BlockSolver], stage: str = ""
    ) -> Generator[Variables, None, None]:
        """Each block's variables in order, as soon as it and those before it are finished."""
        numbers = range(len(self.blocks))
        return self.solve_with(lambda skip: (solvers[i] for i in numbers if i not in skip), stage)

    def solve_with(
        self, solvers: Callable[[Container[int]], Iterator[BlockSolver]], stage: str = ""
    ) -> Generator[Variables, None, None]:
        """Likewise, with solvers that are made in turn, for all but the blocks that it is given."""

        def tasks(skip: Container[int]) -> Iterator[tuple[int, tuple[Any, BlockSolver]]]:
            pairs = zip(self.soundings.parcels(self.size, skip), solvers(skip), strict=True)
            return ((index, (parcel, solver)) for (index, parcel), solver in pairs)

        sizes = [rows.stop - rows.start for rows in self.blocks]
        return self._share(functools.partial(_solve, self.soundings.read), tasks, sizes, stage)

    def gather(
        self, solvers: Sequence[BlockSolver], stage: str, keep: Callable[[Variables], Variables]
    ) -> Variables:
        """What `keep` chooses of each block's variables, for the whole survey."""
        return join([keep(block) for block in self.solve(solvers, stage)])
