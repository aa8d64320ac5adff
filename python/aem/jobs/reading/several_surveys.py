"""The surveys of several jobs as one, a block of soundings at a time."""

from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from aem._arrays import Integers
from aem.formats.tables.table import ROWS_AT_ONCE, Records, Source, Table, overlapping
from aem.inversion.parameters import join_unknowns
from aem.inversion.problem import build_problem
from aem.jobs.reading.block_reader import BlockReader, Parcel, TableBlock
from aem.jobs.reading.spec import InversionJob
from aem.methods.task import Block
from aem.spatial.crs import to_crs
from aem.survey.joining import Renaming, join_surveys, lines_apart
from aem.survey.result import Variables, block_slices, take
from aem.survey.survey import Positions, take_soundings

Parcels = list[Parcel | None]  # of each survey, if the block has any of it
_SAMPLE = 200  # records in all


class Part(Protocol):
    """One survey's open job."""

    @property
    def job(self) -> InversionJob: ...
    @property
    def source(self) -> Source: ...
    @property
    def reader(self) -> BlockReader: ...
    @property
    def records(self) -> Records: ...
    @property
    def crs(self) -> str: ...
    @property
    def whereabouts(self) -> Positions: ...
    @property
    def watch(self) -> Callable[[], None]: ...
    def parcel(self, table: Table) -> Parcel: ...


@dataclass(frozen=True)
class _JoinedBlock(Block):
    kept: Variables  # the fields that pass through

    def described(self, found: Variables) -> Variables:
        found = super().described(found)
        return found | {f"input_{k}" if k in found else k: one for k, one in self.kept.items()}


def _kept_fields(blocks: Sequence[TableBlock], counts: Sequence[int]) -> Variables:
    """Those under `keep`, with nulls for the other surveys. Like fields of one name are joined."""
    found: Variables = {}
    ends = np.cumsum([0, *map(len, (one.survey for one in blocks))]).tolist()
    for index, (block, count) in enumerate(zip(blocks, counts, strict=True)):
        reader = replace(block.reader, ancillary=block.reader.ancillary[:count], positions={})
        for name, one in reader.with_fields(block.table, {}).items():
            shape, kind = (ends[-1], *one.data.shape[1:]), one.data.dtype
            if name in found and (found[name].data.shape, found[name].data.dtype) != (shape, kind):
                name = f"{name}_{index + 1}"
                one = one._replace(
                    dims=("sounding", f"{name}_band")[: len(shape)],
                    attrs=one.attrs | {"field": name},
                )
            null = np.full(shape, np.nan if kind.kind == "f" else "", kind)
            found.setdefault(name, one._replace(data=null)).data[ends[index] : ends[index + 1]] = (
                one.data
            )
    return found


@dataclass(frozen=True)
class _Reader:
    """It holds no open file, so it can be sent to other ranks."""

    readers: list[BlockReader]
    examples: list[Parcel]  # a record of each survey, which gives its shape to a block without it
    crs: list[str]
    kept: list[int]  # how many of each reader's ancillary fields
    renamings: list[Renaming] | None

    def __call__(self, parcels: Parcels) -> Block:
        blocks = [
            reader.read_parcel(parcel or example)
            for reader, parcel, example in zip(self.readers, parcels, self.examples, strict=True)
        ]
        surveys = []
        for block, crs in zip(blocks, self.crs, strict=True):
            x, y = to_crs(np.array(block.survey.x), np.array(block.survey.y), crs, self.crs[0])
            surveys.append(replace(block.survey, x=x, y=y))
        survey, counts = join_surveys(surveys, self.renamings), list(map(len, surveys))
        unknowns = join_unknowns(
            [one.reader.unknowns(one.table) for one in blocks],
            counts,
            [len(one.observations) for one in surveys],
            [one.geometry for one in surveys],
        )
        rows = np.flatnonzero(np.repeat([one is not None for one in parcels], counts))
        return _JoinedBlock(
            take_soundings(survey, rows),
            build_problem(survey, unknowns).take(rows),
            np.concatenate([one.reasons for one in blocks])[rows],
            take(_kept_fields(blocks, self.kept), rows),
        )


def _lines(places: Positions) -> dict[float, str]:
    numbers = np.unique(places.line[np.isfinite(places.line)]).tolist()
    return {number: places.line_names.get(number, "") for number in numbers}


@dataclass(frozen=True)
class SeveralSurveys:
    parts: Sequence[Part]

    @cached_property
    def records(self) -> Integers:
        """Each sounding's row in its own survey's table."""
        return np.concatenate([np.asarray(one.records) for one in self.parts])

    @cached_property
    def read(self) -> _Reader:
        return _Reader(
            [one.reader for one in self.parts],
            [_some(one, slice(1)) for one in self.parts],
            [one.crs for one in self.parts],
            [len(dict.fromkeys(one.job.input.keep)) for one in self.parts],
            lines_apart([one.whereabouts for one in self.parts]),
        )

    def sample(self) -> Block:
        """Records from all over every survey."""
        steps = (-(-len(one.records) * len(self.parts) // _SAMPLE) for one in self.parts)
        return self.read(
            [
                _some(one, slice(None, None, step))
                for one, step in zip(self.parts, steps, strict=True)
            ]
        )

    def parcels(self, size: int, skip: Container[int] = ()) -> Iterator[tuple[int, Parcels]]:
        blocks = {
            i: one for i, one in enumerate(block_slices(len(self.records), size)) if i not in skip
        }
        wanted, start = [], 0
        for part in self.parts:
            own = np.asarray(part.records)
            wanted.append(
                [
                    own[max(one.start - start, 0) : max(one.stop - start, 0)]
                    for one in blocks.values()
                ]
            )
            start += len(own)
        tables = [
            overlapping(part.source, list(filter(len, rows)))
            for part, rows in zip(self.parts, wanted, strict=True)
        ]
        for index, *rows in zip(blocks, *wanted, strict=True):
            found = [
                part.parcel(next(table)) if len(own) else None
                for part, table, own in zip(self.parts, tables, rows, strict=True)
            ]
            for part in self.parts:
                part.watch()
            yield index, found

    def neighbourhoods(
        self, size: int, offsets: Integers, skip: Container[int]
    ) -> Iterator[tuple[Parcels, Integers]]:
        raise NotImplementedError("no method that takes several surveys needs these")


def _some(part: Part, rows: slice) -> Parcel:
    ((_, table),) = part.source.blocks(part.records[rows], ROWS_AT_ONCE)
    return part.parcel(table)
