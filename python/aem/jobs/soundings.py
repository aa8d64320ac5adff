"""A job's soundings: those of its table, with their processing; or those of several surveys."""

import functools
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from aem._arrays import Integers, evenly
from aem.formats.places import Places
from aem.formats.tables.table import ROWS_AT_ONCE, Records, Source, Table, join_tables, overlapping
from aem.inversion.parameters import Unknowns, join_unknowns
from aem.inversion.problem import build_problem
from aem.jobs.binding import Binder
from aem.jobs.reader import BlockReader, TableBlock
from aem.jobs.spec import InversionJob
from aem.methods.context import Store, Workers
from aem.methods.task import SAMPLE_SIZE, Block, Chunk, Soundings, neighbour_rows
from aem.physics.frequency_system import CALIBRATION
from aem.processing.plan import Partition, Piece
from aem.processing.processor import Processor
from aem.survey.joining import Renaming, join_surveys, lines_apart
from aem.survey.line_names import line_variables, named
from aem.survey.result import Variables, block_slices, join, take
from aem.survey.survey import Positions, Survey, take_soundings

TableChunk = Callable[[], TableBlock]


@dataclass(frozen=True)
class JobProcessing:
    """A job's culling and stacking: done piece by piece and kept, then read beside the table."""

    processor: Processor
    plan: Partition
    delivered: Integers  # the records that are processed, before any thinning
    stage: str = "processing"  # its name in the store
    store: Store | None = None  # which holds every piece, once they are done

    @functools.cached_property
    def records(self) -> Integers:
        """The records that remain after thinning."""
        return self.delivered[self.plan.kept]

    def some(self, count: int) -> Self:
        """Return the processing of only so many pieces, from all over the survey."""
        pieces = self.plan.pieces
        chosen = np.unique(((np.arange(count) + 0.5) * len(pieces) / count).astype(int))
        return replace(self, plan=Partition([pieces[index] for index in chosen]))

    def done(self, source: Source, reader: BlockReader, workers: Workers) -> Self:
        """Process every piece that the workers' store does not yet hold."""

        def tasks(skip: Container[int]) -> Iterator[tuple[int, tuple[Table, Piece]]]:
            wanted = {i: piece for i, piece in enumerate(self.plan.pieces) if i not in skip}
            parts = [
                self.delivered[piece.seen.start : piece.seen.stop] for piece in wanted.values()
            ]
            for index, table in zip(wanted, overlapping(source, parts), strict=True):
                yield index, (table, wanted[index])

        work = functools.partial(_process, reader, self.processor)
        workers.keep(work, tasks, self.plan.sizes, self.stage)
        return replace(self, store=workers.store)

    def data_of(self, records: Integers) -> Variables | None:
        """Return the processed data of those records; None until the processing is done."""
        if self.store is None:
            return None
        rows, starts = np.searchsorted(self.records, records), np.cumsum([0, *self.plan.sizes])
        owners = np.searchsorted(starts, rows, side="right") - 1
        pieces = [
            take(self.store.load(index, self.stage), rows[owners == index] - starts[index])
            for index in np.unique(owners).tolist()
        ]
        return join(pieces)


def _process(reader: BlockReader, processor: Processor, task: tuple[Table, Piece]) -> Variables:
    table, piece = task
    monitor = np.broadcast_to(reader.monitor(table), len(table)) if reader.monitor else None
    return processor(reader.survey(table), monitor, piece)


@dataclass(frozen=True)
class TableSoundings(Soundings):
    """The soundings that one job chooses from its table.

    Whatever is found for the whole survey is written into `job`, so that the result and the
    checkpoint record it.
    """

    job: InversionJob
    places: Places
    source: Source
    reader: BlockReader
    chosen: Records  # before any thinning
    positions: Positions  # of those
    processing: JobProcessing | None = None
    watch: Callable[[], None] = lambda: None  # called whenever a part of the table has been read

    @property
    def records(self) -> Records:
        return self.processing.records if self.processing else self.chosen

    @property
    def surveys(self) -> list["TableSoundings"]:
        return [self]

    def _processed(self, table: Table) -> Variables | None:
        return self.processing.data_of(table._records) if self.processing else None

    def chunk(self, table: Table) -> TableChunk:
        return functools.partial(self.reader.read, table, self._processed(table))

    def chunks(self, size: int, skip: Container[int] = ()) -> Iterator[tuple[int, TableChunk]]:
        for index, table in self.source.blocks(self.records, size, skip):
            self.watch()
            yield index, self.chunk(table)
        self.watch()

    def neighbourhoods(
        self, size: int, offsets: Integers, skip: Container[int]
    ) -> Iterator[tuple[Chunk, Integers]]:
        """Neighbours are among all the file's records, as in ga-aem; or among those processed."""
        pool = np.asarray(self.records) if self.processing else np.arange(self.source.count())
        own = np.searchsorted(pool, self.records)
        wanted = list(neighbour_rows(own, len(pool), size, offsets, skip))
        tables = overlapping(self.source, [pool[rows] for rows, _ in wanted])
        return ((self.chunk(table), near) for table, (_, near) in zip(tables, wanted, strict=True))

    def sample(self) -> TableBlock:
        return self.chunk(self.source.read(self.records[evenly(len(self.records), SAMPLE_SIZE)]))()

    def read_whole(self) -> tuple[Survey, list[str]]:
        """Return every sounding, with its line's name; and what could not be read."""
        table = join_tables([part for _, part in self.source.blocks(self.records, ROWS_AT_ONCE)])
        survey = self.reader.survey(table, self._processed(table))
        names = named(np.asarray(survey.line), self.positions.line_names)
        return replace(survey, line_name=names), [fault.message for fault in table._faults]

    def unknowns(self) -> Unknowns:
        return self.reader.unknowns(self.source.read(self.records[:1]))

    def calibrated(self) -> Self:
        if not (systems := self.calibrated_systems(self.job.calibration)):
            return self
        specs, bound = list(self.job.system), list(self.reader.systems)
        for index, system in enumerate(systems):
            values: dict[str, Any] = {
                name: tuple(getattr(system, name).tolist())
                for name in CALIBRATION
                if hasattr(system, name)
            }
            specs[index] = replace(specs[index], **values)
            bound[index] = replace(bound[index], system=system)
        job = replace(self.job, system=tuple(specs), calibration=None)
        return replace(self, job=job, reader=replace(self.reader, systems=bound))

    def with_depth(self, depth: float) -> Self:
        earth = self.job.earth
        depth = max(depth, (earth.first_thickness or 0) * (self.reader.layers - 1))
        job = replace(self.job, earth=replace(earth, depth=depth))
        thickness = Binder(job, self.places, self.source).thickness()
        return replace(self, job=job, reader=replace(self.reader, thickness=thickness))

    def processed(self, workers: Workers, pieces: int | None = None) -> Self:
        """Cull and stack the data, if the job says so; or only so many pieces of them."""
        if self.processing is None:
            return self
        wanted = self.processing.some(pieces) if pieces else self.processing
        done = wanted.done(self.source, self.reader, workers)
        self.watch()
        return replace(self, processing=done)

    def place(self, *key: str | int) -> str:
        return self.places(*key)

    def mend(self, in_job: str, in_python: str) -> str:
        return in_job

    def with_line_names(self, variables: Variables) -> Variables:
        """They are added as the result is written, so that a checkpoint need not hold them."""
        line = variables["line"].data
        names = line_variables(line, named(line, self.positions.line_names))
        return variables | {name: names[name] for name in names if name != "line"}


@dataclass(frozen=True)
class SeveralSurveys(Soundings):
    """The soundings of several jobs, end to end. The first job is the one that lists the others."""

    parts: list[TableSoundings]

    @functools.cached_property
    def records(self) -> Integers:
        """Each sounding's row in its own survey's table."""
        return np.concatenate([np.asarray(survey.records) for survey in self.parts])

    @property
    def surveys(self) -> list[TableSoundings]:
        return self.parts

    @functools.cached_property
    def renamings(self) -> list[Renaming] | None:
        return lines_apart([survey.positions for survey in self.parts])

    @functools.cached_property
    def _examples(self) -> list[TableChunk]:
        """A record of each survey, which gives its shape to a block that has none of it."""
        return [survey.chunk(survey.source.read(survey.records[:1])) for survey in self.parts]

    def _joined(self, chunks: Sequence[TableChunk | None]) -> Chunk:
        filled = [own or example for own, example in zip(chunks, self._examples, strict=True)]
        is_wanted = [chunk is not None for chunk in chunks]
        kept = [len(dict.fromkeys(survey.job.input.keep)) for survey in self.parts]
        return functools.partial(_read_joined, filled, is_wanted, kept, self.renamings)

    def chunks(self, size: int, skip: Container[int] = ()) -> Iterator[tuple[int, Chunk]]:
        slices = enumerate(block_slices(len(self.records), size))
        blocks = {index: rows for index, rows in slices if index not in skip}
        streams, start = [], 0
        for survey in self.parts:
            streams.append(_shares(survey, start, list(blocks.values())))
            start += len(survey.records)
        for index, *chunks in zip(blocks, *streams, strict=True):
            self.parts[0].watch()
            yield index, self._joined(chunks)

    def sample(self) -> Block:
        chunks = []
        for survey in self.parts:
            rows = evenly(len(survey.records) * len(self.parts), SAMPLE_SIZE)
            chunks.append(survey.chunk(survey.source.read(survey.records[rows])))
        return self._joined(chunks)()

    def unknowns(self) -> Unknowns:
        return self.parts[0].unknowns()

    def calibrated(self) -> Self:
        return replace(self, parts=[survey.calibrated() for survey in self.parts])

    def with_depth(self, depth: float) -> Self:
        return replace(self, parts=[survey.with_depth(depth) for survey in self.parts])

    def place(self, *key: str | int) -> str:
        return self.parts[0].place(*key)

    def mend(self, in_job: str, in_python: str) -> str:
        return in_job


def joined(surveys: Sequence[TableSoundings]) -> TableSoundings | SeveralSurveys:
    return SeveralSurveys(list(surveys)) if len(surveys) > 1 else surveys[0]


def _shares(survey: TableSoundings, start: int, blocks: list[slice]) -> Iterator[TableChunk | None]:
    """Yield a survey's share of each block, if it has one. Its first sounding is row `start`."""
    records = np.asarray(survey.records)
    shares = [records[max(rows.start - start, 0) : max(rows.stop - start, 0)] for rows in blocks]
    tables = overlapping(survey.source, list(filter(len, shares)))
    return (survey.chunk(next(tables)) if len(share) else None for share in shares)


@dataclass(frozen=True)
class _JoinedBlock(Block):
    kept: Variables  # the fields that pass through

    def described(self, outcome: Variables) -> Variables:
        variables = super().described(outcome)
        return variables | {f"input_{k}" if k in variables else k: v for k, v in self.kept.items()}


def _read_joined(
    chunks: list[TableChunk],
    is_wanted: list[bool],
    kept: list[int],
    renamings: list[Renaming] | None,
) -> Block:
    """Read a chunk of every survey as one block, and drop those that were only examples."""
    blocks = [read() for read in chunks]
    surveys = [block.survey for block in blocks]
    survey, counts = join_surveys(surveys, renamings), list(map(len, surveys))
    unknowns = join_unknowns(
        [block.reader.unknowns(block.table) for block in blocks],
        counts,
        [len(part.observations) for part in surveys],
        [part.geometry for part in surveys],
    )
    rows = np.flatnonzero(np.repeat(is_wanted, counts))
    return _JoinedBlock(
        take_soundings(survey, rows),
        build_problem(survey, unknowns).take(rows),
        np.concatenate([block.reasons for block in blocks])[rows],
        take(_kept_fields(blocks, kept), rows),
    )


def _kept_fields(blocks: Sequence[TableBlock], counts: Sequence[int]) -> Variables:
    """Return so many fields of each block's `keep`, with nulls for the other surveys.

    Fields of one name are joined if they are alike.
    """
    kept: Variables = {}
    ends = np.cumsum([0, *(len(block.survey) for block in blocks)]).tolist()
    for index, (block, count) in enumerate(zip(blocks, counts, strict=True)):
        reader = replace(block.reader, ancillary=block.reader.ancillary[:count], positions={})
        for name, field in reader.with_fields(block.table, {}).items():
            shape, kind = (ends[-1], *field.data.shape[1:]), field.data.dtype
            if name in kept and (kept[name].data.shape, kept[name].data.dtype) != (shape, kind):
                name = f"{name}_{index + 1}"
                dims = ("sounding", f"{name}_band")[: len(shape)]
                field = field._replace(dims=dims, attrs=field.attrs | {"field": name})
            nulls = np.full(shape, np.nan if kind.kind == "f" else "", kind)
            kept.setdefault(name, field._replace(data=nulls))
            kept[name].data[ends[index] : ends[index + 1]] = field.data
    return kept
