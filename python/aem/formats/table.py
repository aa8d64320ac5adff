"""A table of survey data, whatever file it came from."""

import re
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats, Integers
from aem.errors import InputError, suggestion

MAX_COLUMNS = 100_000

Records = range | Integers  # from 0, rising


@dataclass(frozen=True)
class Field:
    """One or more neighbouring columns under one name."""

    name: str
    column: int = 0  # the first, from 0
    bands: int = 1
    is_text: bool = False
    width: int | None = None  # of one band, if the header declares it
    null: str | None = None
    units: str = ""
    description: str = ""
    attributes: Mapping[str, str] = field(default_factory=dict)  # such as datum and projection
    band_names: tuple[str, ...] = ()  # where each column has a name of its own

    @property
    def columns(self) -> slice:
        return slice(self.column, self.column + self.bands)


@dataclass(frozen=True)
class Schema:
    """The fields of a table, and how to find one by name."""

    path: Path
    fields: tuple[Field, ...]
    columns: int
    crs: str = ""

    @cached_property
    def _by_name(self) -> dict[str, Field]:
        found: dict[str, Field] = {}
        for one in self.fields:
            found.setdefault(one.name.lower(), one)
        for one in self.fields:
            for band, name in enumerate(one.band_names):
                single = replace(one, name=name, column=one.column + band, bands=1, band_names=())
                found.setdefault(name.lower(), single)
        return found

    def field_at(self, column: int) -> Field:
        """The single column, with what the field that holds it says of it."""
        for one in self.fields:
            if one.column <= column < one.column + one.bands:
                name = one.name if one.bands == 1 else f"{one.name}[{column - one.column + 1}]"
                name = one.band_names[column - one.column] if one.band_names else name
                return replace(one, name=name, column=column, bands=1, band_names=())
        return Field(f"Column {column + 1}", column)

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
        names = [one.name for one in self.fields]
        raise InputError(f"{self.path} has no field '{name}'; {suggestion(name, names)}")


def column_number(name: str) -> int | None:
    match = re.fullmatch(r"\s*column\s*(\d{1,9})\s*", name, re.IGNORECASE)
    return int(match[1]) if match else None


def unnamed_fields(columns: range) -> list[Field]:
    return [Field(f"Column {column + 1}", column) for column in columns]


class Fault(NamedTuple):
    """A row, or one cell of it, that could not be read."""

    row: int
    column: int | None
    message: str  # names the line


class MissingFieldError(InputError, KeyError):
    __str__ = InputError.__str__  # KeyError's would put the message in quotes


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Fields by name, in any letter case: `table["EMZ"]`, or `table["Column 18"]`.

    A field is an array (record,) or (record, band), of floats with NaN for nulls, or of text.
    `len(table)` counts the records; iterating gives the fields' names.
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
            columns = range(one.column, one.column + one.bands)
            values = np.array([self._texts[column] for column in columns], dtype=object).T
        return values[:, 0].copy() if one.bands == 1 else values.copy()


class Source(Protocol):
    """A table that is read a block at a time."""

    schema: Schema
    files: tuple[Path, ...]  # all that it reads

    def count(self) -> int:
        """The number of records."""

    def blocks(
        self, records: Records, size: int, skip: Container[int] = ()
    ) -> Iterator[tuple[int, Table]]:
        """Those records, `size` at a time, numbered from 0; but not the blocks in `skip`."""
