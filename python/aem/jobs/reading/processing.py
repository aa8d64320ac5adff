"""A job's culling and stacking: done piece by piece and kept, then read beside the table."""

import contextlib
import functools
from collections.abc import Container, Iterator
from dataclasses import dataclass, replace

import numpy as np

from aem._arrays import Integers
from aem.errors import InputError, OptionError
from aem.formats.places import Places
from aem.formats.tables.table import Records, Source, Table, overlapping
from aem.jobs.reading.block_reader import BlockReader
from aem.jobs.reading.load import require_file
from aem.methods.context import Store, Workers
from aem.processing.options import Processing
from aem.processing.plan import Piece, Plan
from aem.processing.processor import Processor
from aem.survey.result import Variables, join, take
from aem.survey.survey import Positions

STAGE = "processing"


@contextlib.contextmanager
def _placed(places: Places) -> Iterator[None]:
    try:
        yield
    except OptionError as error:
        raise InputError(f"{places('processing', error.args[0])}{error}") from None


def _process(reader: BlockReader, processor: Processor, task: tuple[Table, Piece]) -> Variables:
    table, piece = task
    monitor = np.broadcast_to(reader.monitor(table), len(table)) if reader.monitor else None
    return processor(reader.survey(table), monitor, piece)


@dataclass(frozen=True)
class JobProcessing:
    processor: Processor
    plan: Plan
    delivered: Integers  # the records that are processed, before any thinning
    store: Store | None = None  # which holds every piece, once they are done
    stage: str = STAGE  # its name there

    @classmethod
    def of(
        cls,
        options: Processing,
        places: Places,
        source: Source,
        reader: BlockReader,
        records: Records,
        whereabouts: Positions,
        crs: str,
    ) -> "JobProcessing":
        for path in options._files:
            if not path.is_dir():
                require_file(path, places("processing"))
        ((_, some),) = source.blocks(records[:: len(records) // 200 + 1], 200)
        unit = x.unit.factor if (x := reader.positions.get("x")) and x.unit else 1.0
        with _placed(places):
            plan = Plan.of(whereabouts.line, whereabouts.x, whereabouts.y, options)
            processor = Processor.of(options, reader.survey(some), whereabouts, crs, unit)
        return cls(processor, plan, np.asarray(records))

    @functools.cached_property
    def records(self) -> Integers:
        """Those that remain."""
        return self.delivered[self.plan.kept]

    def some(self, count: int) -> "JobProcessing":
        """Of only a few pieces, from all over the survey."""
        pieces = self.plan.pieces
        chosen = np.unique(((np.arange(count) + 0.5) * len(pieces) / count).astype(int))
        return replace(self, plan=Plan([pieces[index] for index in chosen]))

    def done(self, source: Source, reader: BlockReader, workers: Workers) -> "JobProcessing":
        work = functools.partial(_process, reader, self.processor)
        workers.keep(work, functools.partial(self._tasks, source), self.plan.sizes, self.stage)
        return replace(self, store=workers.store)

    def _tasks(
        self, source: Source, skip: Container[int]
    ) -> Iterator[tuple[int, tuple[Table, Piece]]]:
        wanted = [(index, one) for index, one in enumerate(self.plan.pieces) if index not in skip]
        parts = [self.delivered[piece.seen.start : piece.seen.stop] for _, piece in wanted]
        for (index, piece), table in zip(wanted, overlapping(source, parts), strict=True):
            yield index, (table, piece)

    def processed(self, records: Integers) -> Variables | None:
        """The data of those records; None until the processing is done."""
        if self.store is None:
            return None
        rows, starts = np.searchsorted(self.records, records), np.cumsum([0, *self.plan.sizes])
        owners = np.searchsorted(starts, rows, side="right") - 1
        return join(
            [
                take(self.store.load(index, self.stage), rows[owners == index] - starts[index])
                for index in np.unique(owners).tolist()
            ]
        )
