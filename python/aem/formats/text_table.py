"""Streams the records of a text table: ASEG-GDF2, `.hdr`, CSV, Geosoft XYZ, Aarhus XYZ or bare."""

import itertools
from collections.abc import Container, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aem.errors import require_choice, warn
from aem.formats._tokeniser import to_number
from aem.formats.headers import find_header, read_header
from aem.formats.table import Fault, Records, Table
from aem.formats.text import is_legacy
from aem.formats.text_layout import TextLayout, find_layout
from aem.formats.text_rows import Row, RowReader


@dataclass(frozen=True)
class TextOptions:
    header: Path | None = None
    skip_lines: int = 0
    null: float | None = None
    decimal: str | None = None
    encoding: str | None = None


def _layout(path: Path, options: TextOptions) -> TextLayout:
    def with_header(header: Path | None) -> TextLayout:
        reader = RowReader(
            path, options.encoding, read_header(header) if header else None, options.skip_lines + 1
        )
        return find_layout(reader, options.decimal)

    if options.decimal is not None:
        require_choice("decimal", options.decimal, ".,")
    header = options.header or find_header(path)
    # A spreadsheet's own names come before a header file that only happens to lie beside it.
    if header and not options.header and path.suffix.lower() in (".csv", ".xyz"):
        layout = with_header(None)
        return layout if layout.has_names else with_header(header)
    return with_header(header)


class TextTable:
    def __init__(self, path: Path, options: TextOptions) -> None:
        self._layout, self._null = _layout(path, options), options.null
        self._tokeniser = self._layout.tokeniser()
        self.schema, header = self._layout.schema, self._layout.reader.header
        self.files: tuple[Path, ...] = (path, header.path) if header else (path,)
        self._nulls = np.full(len(self._layout.is_text), np.nan)
        for one in self.schema.fields:
            if one.null and (value := to_number(one.null.replace(",", "."))) is not None:
                self._nulls[one.columns] = value
        self._warn_of_code_page(options)

    def _warn_of_code_page(self, options: TextOptions) -> None:
        """Only if the guess shows in a name or in a cell: elsewhere it does no harm."""
        shown = [
            *(one.name for one in self.schema.fields),
            *(row.text for row in self._layout.sample),
        ]
        if options.encoding or all(map(str.isascii, shown)):
            return
        top = itertools.islice(
            RowReader(self.files[0], None, None, 1).raw_lines(), self._layout.sample[-1].number
        )
        if number := next((number for number, line in top if is_legacy(line)), None):
            warn(
                f"{self.files[0]}, line {number}: the text is not UTF-8, and is read as "
                "Windows-1252; if it looks wrong, set the encoding"
            )

    def count(self) -> int:
        return sum(1 for _ in self._layout.reader.rows())

    def blocks(
        self, records: Records, size: int, skip: Container[int] = ()
    ) -> Iterator[tuple[int, Table]]:
        rows: Iterator[Row] = self._layout.reader.rows()
        if isinstance(records, range):
            rows = itertools.islice(rows, records.start, records.stop, records.step)
        else:
            rows = itertools.compress(rows, np.bincount(records))
        for index in itertools.count():
            if not (block := list(itertools.islice(rows, size))):
                return
            if index not in skip:
                yield index, self._parse(block, records[index * size :][: len(block)])

    def _parse(self, rows: list[Row], records: Records) -> Table:
        values, texts, found = self._tokeniser([row.text for row in rows])
        columns = values.shape[1]
        values[values == self._nulls] = np.nan
        if self._null is not None:
            values[values == self._null] = np.nan
        for column, words in texts.items():
            null = self.schema.field_at(column).null
            texts[column] = ["" if word == null else word for word in words]
        if self.schema.columns > columns:
            values = np.column_stack([values, [row.flight_line for row in rows]])
        faults = []
        for row, column, detail in found:
            if column >= 0:
                fault = (
                    f"{self.schema.field_at(column).name} is '{detail[:40]}', which is not a number"
                )
            else:
                fault = f"the row has {detail} value{'s' * (detail != '1')}, not {columns}"
            message = f"{self.schema.path.name}, line {rows[row].number}: {fault}"
            faults.append(Fault(row, column if column >= 0 else None, message))
        lines = np.array([row.number for row in rows])
        return Table(self.schema, values, texts, np.array(records), lines, faults)
