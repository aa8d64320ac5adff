"""A table of survey data, whatever file it came from."""

from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats, Integers
from aem.errors import InputError, suggestion
from aem.formats.tables.fields import Field, column_number, group_bands, unnamed, why_no_array

MAX_COLUMNS = 100_000
ROWS_AT_ONCE = 2048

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
        """The fields, with numbered columns as arrays even where a header declares them
        singly."""
        return group_bands(self.fields)

    @cached_property
    def _by_name(self) -> dict[str, Field]:
        found: dict[str, Field] = {}
        for one in self.fields:
            found.setdefault(one.name.lower(), one)
        for one in self.grouped:
            found.setdefault(one.name.lower(), one)
            for band, name in enumerate(one.band_names):
                found.setdefault(name.lower(), one.band(band))
        return found

    def field_at(self, column: int) -> Field:
        """The single column, with what the field that holds it says of it."""
        for one in self.fields:
            if column in one.columns:
                return one.band(one.columns.index(column))
        return unnamed(column)

    def find(self, name: str) -> Field | None:
        """By name in any letter case, or as "Column 18", from 1."""
        found = self._by_name.get(name.strip().lower())
        if found is None and (number := column_number(name)) and number <= self.columns:
            return self.field_at(number - 1)
        return found

    def require(self, name: str) -> Field:
        if found := self.find(name):
            return found
        if column_number(name) is not None:
            raise InputError(f"{self.path} has columns 1 to {self.columns}, and no {name}")
        if all(column_number(one.name) for one in self.fields):
            raise InputError(
                f"{self.path} has no header to give the field '{name}'; name a header file, "
                "or write 'Column N'"
            )
        if why := why_no_array(self.fields, name):
            raise InputError(
                f"{self.path}: the columns of '{name}' form no array, as {why}; correct the columns"
            )
        names = [one.name for one in self.fields]
        raise InputError(
            f"{self.path} has no field '{name}'; {suggestion(name, names)}"
            + f". {self.elsewhere}" * bool(self.elsewhere)
        )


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
        return (one.name for one in self._schema.fields)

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

    def _read(self, one: Field) -> NDArray[Any]:
        values: NDArray[Any] = self._values[:, one.columns]
        if one.is_text:
            values = np.array([self._texts[column] for column in one.columns], dtype=object).T
        return np.ascontiguousarray(values[:, 0] if one.bands == 1 else values)

    def _place(self, row: int) -> str:
        """Where a row is in its file, for a message."""
        place = (
            f"record {self._records[row] + 1}"
            if self._lines is None
            else f"line {self._lines[row]}"
        )
        return f"{self._schema.path.name}, {place}"


def join_tables(blocks: Sequence[Table]) -> Table:
    """Blocks of one table, end to end."""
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
    """Those rows, none of which is given twice."""
    places = {row: place for place, row in enumerate(rows.tolist())}
    return Table(
        table._schema,
        table._values[rows],
        {column: [words[row] for row in places] for column, words in table._texts.items()},
        table._records[rows],
        None if table._lines is None else table._lines[rows],
        [one._replace(row=places[one.row]) for one in table._faults if one.row in places],
    )


class Source(Protocol):
    """A table that is read a block at a time."""

    schema: Schema
    files: tuple[Path, ...]  # all that it reads

    def count(self) -> int:
        """The number of records."""

    def with_text(self, column: int) -> "Source":
        """The same table, with one column as it was written: 0042 is not 42, nor 1.10 1.1."""

    def blocks(
        self, records: Records, size: int, skip: Container[int] = ()
    ) -> Iterator[tuple[int, Table]]:
        """Those records, `size` at a time, numbered from 0; but not the blocks in `skip`."""


def overlapping(source: Source, parts: Sequence[Integers]) -> Iterator[Table]:
    """A table for each set of rising records. They may overlap, and the source is read once."""
    if not len(parts):
        return
    blocks = source.blocks(np.unique(np.concatenate(parts)), ROWS_AT_ONCE)
    earliest = np.minimum.accumulate([one[0] for one in parts[::-1]])[::-1]  # that is yet needed
    held: list[Table] = []
    for records, first in zip(parts, earliest, strict=True):
        held = [one for one in held if one._records[-1] >= first]
        while not held or held[-1]._records[-1] < records[-1]:
            held.append(next(blocks)[1])
        table = join_tables(held)
        yield take_rows(table, np.searchsorted(table._records, records))
