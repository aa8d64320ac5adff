"""Works through a job's soundings a block at a time, keeping each finished block."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Protocol, TypeVar

from aem.formats.table import Table
from aem.inversion.outcome import BlockSolver
from aem.jobs import cluster
from aem.jobs.checkpoint import Checkpoint
from aem.jobs.fingerprint import Fingerprint
from aem.jobs.prepare import Prepared
from aem.survey.result import Variables, block_slices, join

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

Task = TypeVar("Task")


class Progress(Protocol):
    def __call__(self, done: int, total: int, note: str = "") -> None:
        """Told how many soundings are finished, how many there are, and any news."""


@dataclass(frozen=True)
class BlockRun:
    """A method of several steps keeps each one's blocks under the name of a `stage`."""

    prepared: Prepared
    checkpoint: Checkpoint
    fingerprint: Fingerprint
    size: int  # of a block
    threads: int
    comm: "Intracomm | None"
    tell: Progress

    @property
    def total(self) -> int:
        return len(self.prepared.records)

    @cached_property
    def blocks(self) -> list[slice]:
        return block_slices(self.total, self.size)

    def soundings_in(self, blocks: set[int]) -> int:
        return sum(self.blocks[index].stop - self.blocks[index].start for index in blocks)

    def note(self, news: str) -> None:
        self.tell(0, self.total, news)

    def gather(
        self, solvers: Sequence[BlockSolver], stage: str, keep: Callable[[Variables], Variables]
    ) -> Variables:
        return join([keep(block) for block in self.invert(solvers, stage)])

    def invert(
        self, solvers: Sequence[BlockSolver], stage: str = ""
    ) -> Generator[Variables, None, None]:
        """Each block's variables in order, as soon as it and those before it are finished."""

        def tasks(finished: set[int]) -> Iterator[tuple[int, tuple[Table, BlockSolver]]]:
            tables = self.prepared.source.blocks(self.prepared.records, self.size, finished)
            for index, table in tables:
                self.fingerprint.require_unchanged()
                yield index, (table, solvers[index])
            self.fingerprint.require_unchanged()

        sizes = [rows.stop - rows.start for rows in self.blocks]
        return self.share(self.prepared.recipe.invert, tasks, sizes, stage)

    def share(
        self,
        work: Callable[[Task], Variables],
        tasks: Callable[[set[int]], Iterator[tuple[int, Task]]],
        sizes: Sequence[int],
        stage: str,
    ) -> Generator[Variables, None, None]:
        """`tasks` gives all but the finished ones, and `sizes` how many soundings each holds."""
        finished = self.checkpoint.finished(stage)
        done, total = sum(sizes[index] for index in finished), sum(sizes)
        self.tell(done, total)
        arrivals = cluster.share(work, tasks(set(finished)), self.threads, self.comm)
        try:
            for wanted in range(len(sizes)):
                block = None
                while wanted not in finished:
                    index, block = next(arrivals)
                    self.checkpoint.save(index, block, stage)
                    finished.add(index)
                    done += sizes[index]
                    self.tell(done, total)
                yield block or self.checkpoint.load(wanted, stage)
            next(arrivals, None)  # releases the other ranks
        finally:
            arrivals.close()
