"""A table of survey data, whatever file it came from."""

import abc
import copy
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats, Integers
from aem.errors import InputError, suggestion
from aem.formats.gex import Channel
from aem.formats.places import Choice, Document, Key, Places, as_document
from aem.formats.tables.fields import Field, column_number, group_bands, unnamed, why_no_array
from aem.physics.system import AnySystem
from aem.survey.line_names import number_text

MAX_COLUMNS = 100_000
ROWS_AT_ONCE = 2048
NO_COLUMN = -1  # null in every record: for a gate that a table lacks

Records = range | Integers  # from 0, rising


@dataclass(frozen=True)
class TableOptions:
    """How to read a table, where the file does not say. See `aem.read_table`."""

    header: Path | None = None
    skip_lines: int = 0
    null: float | None = None
    decimal: str | None = None
    encoding: str | None = None
    group: str | None = None
    more_files: tuple[Path, ...] = ()  # of ground soundings


@dataclass(frozen=True)
class Schema:
    """The fields of a table, and how to find one by name."""

    path: Path
    fields: tuple[Field, ...]
    columns: int
    crs: str = ""
    metadata: Mapping[str, str] = field(default_factory=dict)  # a Workbench export's header
    elsewhere: str = ""  # for a message: the file's other groups or sheets

    @cached_property
    def grouped(self) -> list[Field]:
        """The fields, with numbered columns as arrays even if a header declares them singly."""
        return group_bands(self.fields)

    @cached_property
    def _by_name(self) -> dict[str, Field]:
        by_name: dict[str, Field] = {}
        for declared in self.fields:
            by_name.setdefault(declared.name.lower(), declared)
        for array in self.grouped:
            by_name.setdefault(array.name.lower(), array)
            for band, name in enumerate(array.band_names):
                by_name.setdefault(name.lower(), array.band(band))
        return by_name

    def field_at(self, column: int) -> Field:
        """Return the single column, with what the field that holds it says of it."""
        for holder in self.fields:
            if column in holder.columns:
                return holder.band(holder.columns.index(column))
        return unnamed(column)

    def find(self, name: str) -> Field | None:
        """Find a field by its name in any letter case, or as "Column 18", counting from 1."""
        match = self._by_name.get(name.strip().lower())
        if match is None and (number := column_number(name)) and number <= self.columns:
            return self.field_at(number - 1)
        return match

    def require(self, name: str) -> Field:
        """Find a field, or raise InputError with the likeliest cause."""
        if match := self.find(name):
            return match
        names = [declared.name for declared in self.fields]
        if column_number(name) is not None:
            raise InputError(f"{self.path} has columns 1 to {self.columns}, and no {name}")
        if all(map(column_number, names)):
            raise InputError(
                f"{self.path} has no header to give the field '{name}'; name a header file, "
                "or write 'Column N'"
            )
        if why := why_no_array(self.fields, name):
            raise InputError(
                f"{self.path}: the columns of '{name}' form no array, as {why}; correct the columns"
            )
        message = f"{self.path} has no field '{name}'; {suggestion(name, names)}"
        raise InputError(f"{message}. {self.elsewhere}" if self.elsewhere else message)


class Fault(NamedTuple):
    """A row, or one cell of it, that could not be read."""

    row: int
    column: int | None
    message: str  # names the line


class MissingFieldError(InputError, KeyError):
    __str__ = InputError.__str__  # KeyError's would put the message in quotes


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A table's fields by name, in any letter case, as `read_table` returns them.

    `table["EMZ"]` or `table["Column 18"]` is an array (record,) or (record, band), of floats with
    NaN for nulls, or of text. `len(table)` counts the records, and iterating gives the fields'
    names.

    Examples
    --------
    >>> import aem
    >>> table = aem.read_table(aem.datasets.demo_folder() / "survey.dat")
    >>> table.keys()[:3], table.units("easting")
    (['Line', 'Easting', 'Northing'], 'm')
    """

    _schema: Schema
    _values: Floats  # (record, column)
    _texts: Mapping[int, Sequence[str]]  # by column
    _records: Integers  # from 0
    _lines: Integers | None  # in the file, from 1
    _faults: Sequence[Fault] = ()

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[str]:
        return (declared.name for declared in self._schema.fields)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self._schema.find(name) is not None

    def __getitem__(self, name: str) -> NDArray[Any]:
        try:
            return self._read(self._schema.require(name))
        except InputError as error:
            raise MissingFieldError(str(error)) from None

    def __repr__(self) -> str:
        names = (f.name + (f"[{f.bands}]" if f.bands > 1 else "") for f in self._schema.fields)
        return f"<Table of {len(self)} records: {', '.join(names)}>"

    def keys(self) -> list[str]:
        """The fields' names."""
        return list(self)

    def units(self, name: str) -> str:
        """A field's units as the file gives them; empty if it does not."""
        return self._schema.require(name).units

    def _read(self, wanted: Field) -> NDArray[Any]:
        values: NDArray[Any] = self._values[:, wanted.columns]
        if wanted.is_text:
            values = np.array([self._texts[column] for column in wanted.columns], dtype=object).T
        return np.ascontiguousarray(values[:, 0] if wanted.bands == 1 else values)

    def _place(self, row: int) -> str:
        """Say where a row is in its file, for a message."""
        place = (
            f"record {self._records[row] + 1}"
            if self._lines is None
            else f"line {self._lines[row]}"
        )
        return f"{self._schema.path.name}, {place}"


def join_tables(blocks: Sequence[Table]) -> Table:
    """Put blocks of one table end to end."""
    starts = np.cumsum([0, *map(len, blocks)]).tolist()
    lines = [block._lines for block in blocks if block._lines is not None]
    return Table(
        blocks[0]._schema,
        np.concatenate([block._values for block in blocks]),
        {c: [word for block in blocks for word in block._texts[c]] for c in blocks[0]._texts},
        np.concatenate([block._records for block in blocks]),
        np.concatenate(lines) if lines else None,
        [
            fault._replace(row=start + fault.row)
            for start, block in zip(starts, blocks, strict=False)
            for fault in block._faults
        ],
    )


def take_rows(table: Table, rows: Integers) -> Table:
    """Return those rows, none of which may be given twice."""
    places = {row: place for place, row in enumerate(rows.tolist())}
    return Table(
        table._schema,
        table._values[rows],
        {column: [words[row] for row in places] for column, words in table._texts.items()},
        table._records[rows],
        None if table._lines is None else table._lines[rows],
        [fault._replace(row=places[fault.row]) for fault in table._faults if fault.row in places],
    )


@dataclass(frozen=True)
class Bands:
    """How many values an array needs, and what else a field may hold."""

    count: int
    of: str  # such as "window" or "layer"
    skip: int = 0  # bands to pass over at the start of a field that has more than `count`
    spare: int | None = 0  # and at its end; None for any number
    fills: bool = False  # whether a field of one band serves for all
    picks: Sequence[int] = ()  # in place of `skip`, the band for each value; -1 if there is none
    picked_from: int = 0  # the bands of the fields for which those hold


class Source(abc.ABC):
    """A survey's file, as a table that is read a block at a time.

    A plain table has only the first three methods. A file that says more than its columns, such as
    its systems or how its gates are laid out, answers through the others.
    """

    schema: Schema
    files: tuple[Path, ...]  # all that it reads
    systems: Sequence[AnySystem] = ()  # that it describes; a job names one by its `channel`
    moments: Sequence[int] = ()  # their numbers, if each has its own rows, which a record joins
    has_gate_factor = False  # whether a `.gex` file's GateFactor is already in its data

    @abc.abstractmethod
    def count(self) -> int:
        """Return the number of records."""

    @abc.abstractmethod
    def with_text(self, column: int) -> "Source":
        """Return the table with one column as it was written: 0042 is not 42, nor 1.10 1.1."""

    @abc.abstractmethod
    def blocks(
        self, records: Records, size: int, skip: Container[int] = ()
    ) -> Iterator[tuple[int, Table]]:
        """Yield those records, `size` at a time, numbered from 0; but not the blocks in `skip`."""

    def read(self, records: Records) -> Table:
        """Return those records, of which there must be some, as one table."""
        ((_, table),) = self.blocks(records, len(records))
        return table

    def system(self, channel: int | None) -> AnySystem:
        """Return one of `systems`, counting from 1; by default the first."""
        number = 1 if channel is None else channel
        if not 1 <= number <= len(self.systems):
            raise InputError(
                f"{self.schema.path}: there is no channel {number}; choose 1 to {len(self.systems)}"
            )
        return self.systems[number - 1]

    def defaults(self) -> dict[Key, Choice]:
        """Return the keys of a job that reads it, if it describes its own systems."""
        return {}

    def completed(self, job: Document, places: Places) -> tuple[Document, Places]:
        """Fill in what a job's `input`, `system` and `geometry` leave to the file.

        A job that has no system takes the `defaults`, except where it gives a key of its own.
        """
        if job["system"]:
            return job, places
        defaults = as_document({key: choice.value for key, choice in self.defaults().items()})
        tables = {name: defaults.get(name, {}) | job[name] for name in ("input", "geometry")}
        return tables | {"system": defaults["system"]}, places

    def gate_bands(self, data: Field, channel: Channel, windows: Bands) -> Bands:
        """Return which bands of `data` hold the windows of that channel of a `.gex` file."""
        return windows

    def moment_of(self, data: Field, channel: int | None) -> int | None:
        """Return the one of `moments` whose rows hold the data. `channel` is the job's, if any."""
        return None

    def in_moment(self, shared: Field, moment: int) -> Field:
        """Return the same field, as that moment's own row has it."""
        return shared

    @property
    def shared_fields(self) -> list[Field]:
        """The fields that belong to a whole record, and so can be copied as they stand."""
        return list(self.schema.fields)


class TableInMemory(Source):
    """A source that has been read whole, or some of the records of one."""

    def __init__(self, table: Table, files: Sequence[Path]) -> None:
        self._table, self.schema, self.files = table, table._schema, tuple(files)

    def count(self) -> int:
        return len(self._table)

    def with_text(self, column: int) -> "TableInMemory":
        other, table = copy.copy(self), self._table
        words = table._texts.get(column) or list(map(number_text, table._values[:, column]))
        other._table = replace(table, _texts={**table._texts, column: words})
        return other

    def blocks(
        self, records: Records, size: int, skip: Container[int] = ()
    ) -> Iterator[tuple[int, Table]]:
        held = self._table._records
        rows = np.flatnonzero(np.isin(held, records[: held[-1] + 1]))
        for index, first in enumerate(range(0, len(rows), size)):
            if index not in skip:
                yield index, take_rows(self._table, rows[first : first + size])


def table_of(
    path: Path, columns: Mapping[str, NDArray[Any]], units: Mapping[str, str], crs: str = ""
) -> Table:
    """Make a table of arrays, each (record,) or (record, band). An array of text has one band."""
    fields, numbers, texts, start = [], [], {}, 0
    for name, values in columns.items():
        end, is_text = start + np.size(values[0]), values.dtype.kind in "OU"
        fields.append(Field(name, range(start, end), is_text, units=units.get(name, "")))
        if is_text:
            texts[start] = values.tolist()
        numbers.append(np.full(len(values), np.nan) if is_text else values)
        start = end
    joined = np.column_stack(numbers).astype(float)
    schema = Schema(path, tuple(fields), start, crs)
    return Table(schema, joined, texts, np.arange(len(joined)), None)


def overlapping(source: Source, parts: Sequence[Integers]) -> Iterator[Table]:
    """Yield a table for each set of rising records. They may overlap; the source is read once."""
    if not len(parts):
        return
    blocks = source.blocks(np.unique(np.concatenate(parts)), ROWS_AT_ONCE)
    firsts = [records[0] for records in parts]
    still_needed = np.minimum.accumulate(firsts[::-1])[::-1]  # the earliest, from each part on
    held: list[Table] = []
    for records, earliest in zip(parts, still_needed, strict=True):
        held = [table for table in held if table._records[-1] >= earliest]
        while not held or held[-1]._records[-1] < records[-1]:
            held.append(next(blocks)[1])
        table = join_tables(held)
        yield take_rows(table, np.searchsorted(table._records, records))
