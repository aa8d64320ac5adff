"""Streams the records of a text table: ASEG-GDF2, `.hdr`, CSV, Geosoft XYZ, Aarhus XYZ or bare."""

import copy
import itertools
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from aem._progress import report
from aem.errors import counted, require_choice, warn
from aem.formats.tables._tokeniser import to_number
from aem.formats.tables.fields import single
from aem.formats.tables.headers import find_header, read_header
from aem.formats.tables.table import Fault, Records, Table, TableOptions
from aem.formats.tables.text_layout import TextLayout, find_layout
from aem.formats.tables.text_rows import Row, RowReader
from aem.formats.text import is_legacy
from aem.survey.line_names import named, names_by_number, number_lines, numbered

_COUNTED_AT_ONCE = 20_000  # rows


def _layout(path: Path, options: TableOptions, text: Sequence[str] | None) -> TextLayout:
    def with_header(header: Path | None) -> TextLayout:
        described = read_header(header) if header else None
        reader = RowReader(path, options.encoding, described, options.skip_lines + 1, text)
        return find_layout(reader, options.decimal)

    if options.decimal is not None:
        require_choice("decimal", options.decimal, ".,")
    header = options.header or (find_header(path) if text is None else None)
    # A spreadsheet's own names come before a header file that only happens to lie beside it.
    if header and not options.header and path.suffix.lower() in (".csv", ".xyz"):
        layout = with_header(None)
        return layout if layout.has_names else with_header(header)
    return with_header(header)


class TextTable:
    """`text` gives the lines of a file that is not itself text, such as a workbook's sheet."""

    def __init__(
        self, path: Path, options: TableOptions, text: Sequence[str] | None = None
    ) -> None:
        self._layout, self._null = _layout(path, options, text), options.null
        self._tokeniser = self._layout.tokeniser()
        self.schema, header = self._layout.schema, self._layout.reader.header
        self.files: tuple[Path, ...] = (path, header.path) if header else (path,)
        self._nulls = np.full(len(self._layout.is_text), np.nan)
        for one in self.schema.fields:
            if one.null and (value := to_number(one.null.replace(",", "."))) is not None:
                self._nulls[list(one.columns)] = value
        self._line_numbers: dict[str, float] = {}
        self._line_names: dict[float, str] = {}
        if self._layout.sample[-1].flight_line:
            self._add_line_records()
        if text is None:
            self._warn_of_code_page(options)

    def _add_line_records(self) -> None:
        """Geosoft's Line and Tie records become a field of numbers, and if need be one of names."""
        schema, rows = self.schema, self._layout.reader.rows()
        self._line_numbers = number_lines((row.flight_line for row in rows), f"{schema.path}: ")
        self._line_names = names_by_number(self._line_numbers)
        name = "Line_record" if schema.find("Line") else "Line"
        added = [single(name, schema.columns)]
        if self._line_names:
            added.append(replace(single(f"{name}_name", schema.columns + 1), is_text=True))
        self.schema = replace(
            schema, fields=(*schema.fields, *added), columns=schema.columns + len(added)
        )

    def _warn_of_code_page(self, options: TableOptions) -> None:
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
        reader, count, read = self._layout.reader, 0, 0
        for count, row in enumerate(reader.rows(), 1):
            if count % _COUNTED_AT_ONCE == 0 and reader.text is None:
                read += len(row.text) * _COUNTED_AT_ONCE
                report(read // 10**6, reader.path.stat().st_size // 10**6, "MB counted")
        return count

    def with_text(self, column: int) -> "TextTable":
        other, is_text = copy.copy(self), self._layout.is_text
        is_text = [text or index == column for index, text in enumerate(is_text)]
        other._layout = replace(self._layout, is_text=is_text)
        other._tokeniser = other._layout.tokeniser()
        return other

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

    def _without_nulls(self, column: int, words: list[str]) -> list[str]:
        nulls = set(words) & {self.schema.field_at(column).null}
        numbers = [value for value in (self._nulls[column], self._null) if value is not None]
        nulls |= {word for word in set(words) if to_number(word, self._layout.decimal) in numbers}
        return ["" if word in nulls else word for word in words] if nulls else words

    def _parse(self, rows: list[Row], records: Records) -> Table:
        values, texts, found = self._tokeniser([row.text for row in rows])
        columns = values.shape[1]
        values[values == self._nulls] = np.nan
        if self._null is not None:
            values[values == self._null] = np.nan
        texts = {column: self._without_nulls(column, words) for column, words in texts.items()}
        if self._line_numbers:
            line = numbered((row.flight_line for row in rows), self._line_numbers)
            values = np.column_stack([values, *[line] * (self.schema.columns - columns)])
            if (names := named(line, self._line_names)) is not None:
                texts[columns + 1] = names.tolist()
        faults = []
        for row, column, detail in found:
            if column >= 0:
                fault = f"{self.schema.field_at(column).name} is '{detail[:40]}', " + (
                    "whose point may or may not group thousands"
                    if to_number(detail) is not None
                    else "which is not a number"
                )
            else:
                fault = f"the row has {counted(int(detail), 'value')}, not {columns}"
            message = f"{self.schema.path.name}, line {rows[row].number}: {fault}"
            faults.append(Fault(row, column if column >= 0 else None, message))
        lines = np.array([row.number for row in rows])
        return Table(self.schema, values, texts, np.array(records), lines, faults)
