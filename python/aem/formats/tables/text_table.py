"""Streams the records of a text table: ASEG-GDF2, `.hdr`, CSV, Geosoft XYZ, Aarhus XYZ or bare."""

import copy
import itertools
import re
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aem._progress import report
from aem.errors import InputError, counted, require_choice, warn
from aem.formats.tables import sniffing
from aem.formats.tables._tokeniser import Tokeniser, to_number
from aem.formats.tables.fields import Field, group_bands, single, unnamed
from aem.formats.tables.headers import Header, find_header, read_header
from aem.formats.tables.sniffing import SAMPLE_ROWS, flight_line, is_blank, is_comment
from aem.formats.tables.table import (
    MAX_COLUMNS,
    Fault,
    Records,
    Schema,
    Source,
    Table,
    TableOptions,
)
from aem.formats.tables.workbench_header import read_metadata, with_units
from aem.formats.text import is_legacy, open_text, tidy
from aem.spatial.crs import crs_code
from aem.survey.line_names import named, names_by_number, number_lines, numbered

_LONGEST_LINE = 1 << 24  # characters
_MOST_PREAMBLE = 5000  # lines
_TYPICAL_ROWS = 40  # that show the delimiter and the count of columns
_COUNTED_AT_ONCE = 20_000  # rows between reports of progress


class Row(NamedTuple):
    number: int  # the line in the file, from 1
    text: str
    flight_line: str  # from the last Geosoft Line record; empty if there was none


@dataclass(frozen=True)
class RowReader:
    """Reads a file afresh each time: its raw lines, those that are not blank, or its records."""

    path: Path
    encoding: str | None
    header: Header | None
    first_line: int  # from 1
    text: Sequence[str] | None = None  # the lines, if they do not come straight from the file

    def raw_lines(self) -> Iterator[tuple[int, str]]:
        if self.text is not None:
            yield from enumerate(self.text[self.first_line - 1 :], self.first_line)
            return
        with open_text(self.path, self.encoding) as file:
            try:
                for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1):
                    if len(line) == _LONGEST_LINE:
                        raise InputError(
                            f"{self.path}, line {number}: the line is over {_LONGEST_LINE} "
                            "characters long; give one record a line"
                        )
                    if number >= self.first_line:
                        yield number, line
            except UnicodeError as error:
                raise InputError(
                    f"{self.path}: cannot be decoded ({error}); save it as UTF-8"
                ) from None

    def lines(self) -> Iterator[tuple[int, str]]:
        for number, raw in self.raw_lines():
            line = raw if raw.isascii() and "\x1a" not in raw[-2:] else tidy(raw)
            if not is_blank(line):
                yield number, line

    def rows(self) -> Iterator[Row]:
        header, current = self.header, ""
        for number, line in self.lines():
            if line.lstrip()[0] not in "-+.0123456789":
                if name := flight_line(line):
                    current = name
                    continue
                if is_comment(line) or (header and _is_other_record(header, line)):
                    continue
            yield Row(number, _without_prefix(header, line) if header else line, current)


def _is_other_record(header: Header, line: str) -> bool:
    if not line.lstrip().upper().startswith(header.other_records):
        return False
    if header.prefix_width or not header.fields[0].is_text:
        return True
    # The first field is text, which may only happen to start like a comment.
    is_text = [field.is_text for field in header.fields for _ in range(field.bands)]
    return bool(Tokeniser(is_text, widths=header.widths)([line])[2])


def _without_prefix(header: Header, line: str) -> str:
    """Return an ASEG-GDF2 record without its type, such as DATA, or the blanks in its place."""
    if not header.prefix or (header.fields[0].is_text and not header.prefix_width):
        return line
    width = max(header.prefix_width, len(header.prefix))
    start = line[:width].upper().rstrip()
    if start == header.prefix:
        rest = line[width:]
        return rest[1:] if rest.startswith((",", ";", "\t")) else rest
    if header.prefix_width and not start and len(line.rstrip()) == width + sum(header.widths or ()):
        return line[width:]
    return line


@dataclass(frozen=True)
class TextLayout:
    reader: RowReader  # which starts at the first record
    schema: Schema
    delimiter: str
    decimal: str
    is_text: list[bool]  # for each column
    has_names: bool  # of its own
    sample: list[Row]

    def tokeniser(self) -> Tokeniser:
        header = self.reader.header
        widths = header.widths if header and not self.delimiter else None
        return Tokeniser(self.is_text, self.delimiter, self.decimal, widths)


def find_layout(reader: RowReader, decimal: str | None) -> TextLayout:
    """Judge from the top of a file its delimiter, where its records start, and its fields."""
    path, header = reader.path, reader.header
    sample, delimiter, count = _first_records(reader)
    cells = [sniffing.cells(row.text, delimiter) for row in sample]
    if not header and cells[1:] and sniffing.names_gates_by_time(cells[0], cells[1:]):
        has_units = len(cells) > 2 and not any(map(str.isdigit, sample[1].text))
        heading = 2 if has_units else 1
        sample, cells = sample[heading:], cells[heading:]
    first_record, place = sample[0].number, f"{path}, line {sample[0].number}"
    above = list(itertools.takewhile(lambda line: line[0] < first_record, reader.lines()))
    preamble = [line for _, line in above]

    # Cells that are always empty at the end of a row come from a closing delimiter, unless named.
    filled = max((i + 1 for row in cells for i, cell in enumerate(row[:count]) if cell), default=1)
    names = None if header else sniffing.find_names(preamble, delimiter, filled, count)
    names_index, named_fields = names or (len(above), [])
    count = len(named_fields) or min(count, max(filled, header.columns if header else 0))

    # After the names, even a row too damaged to recognise is a record.
    starts = [number for number, line in above[names_index + 1 :] if _is_damaged(line, delimiter)]
    starts += [number for number, line in above if flight_line(line)]

    metadata = read_metadata(preamble)
    fields = _fields(header, named_fields, cells, count, metadata.get("DUMMY"))
    fields = with_units(path, fields, metadata)
    is_text = [False] * (1 + max(max(field.columns) for field in fields))
    for field in fields:
        for column in field.columns:
            is_text[column] = field.is_text
    crs = metadata.get("COORDINATE SYSTEM") or (header.crs if header else "")

    layout = TextLayout(
        replace(reader, first_line=min(starts, default=first_record)),
        Schema(path, tuple(fields), len(is_text), crs_code(crs) or crs, metadata),
        delimiter,
        decimal or sniffing.find_decimal(place, cells, delimiter),
        is_text,
        names is not None,
        sample,
    )
    faults = layout.tokeniser()([row.text for row in sample])[2]
    if header and sum(column < 0 for _, column, _ in faults) == len(sample):
        raise InputError(
            f"{place}: the rows have {count} columns, but {header.path} describes "
            f"{header.columns}; use the header that belongs to this file, or correct it"
        )
    return layout


def _first_records(reader: RowReader) -> tuple[list[Row], str, int]:
    """Return the first rows below any titles and names, their delimiter and count of columns."""
    rows, numeric = [], 0  # counted from the first row that is mostly digits
    for row in itertools.islice(reader.rows(), _MOST_PREAMBLE):
        rows.append(row)
        if numeric or sniffing.is_mostly_digits(row.text):
            numeric += 1
        if numeric == SAMPLE_ROWS:
            break
    lines = [row.text for row in rows]
    typical = list(filter(sniffing.is_mostly_digits, lines)) or lines[1:]
    typical = typical[len(typical) // 4 :][:_TYPICAL_ROWS]  # past any titles full of numbers
    if not typical:
        why = "there are no rows of numbers; check the file and the lines to skip"
        raise InputError(f"{reader.path}: {why}")
    delimiter = sniffing.find_delimiter(typical)
    cells = [sniffing.cells(line, delimiter) for line in typical]
    count = sniffing.commonest_length(cells)
    if count > MAX_COLUMNS:
        raise InputError(f"{reader.path}: rows have {count} columns; the limit is {MAX_COLUMNS}")
    share = float(np.median([sniffing.numeric_share(row) for row in cells]))
    for index, line in enumerate(lines):
        if _is_record(line, delimiter, count, share, reader.header):
            return rows[index:], delimiter, count
    return rows, delimiter, count


def _is_record(line: str, delimiter: str, count: int, share: float, header: Header | None) -> bool:
    """Whether a line near the top is a record, even a damaged one, rather than a title or names.

    `share` is how much of a typical record is numbers.
    """
    row = sniffing.cells(line, delimiter)
    filled = [cell for cell in row if cell.strip("-")]
    numeric = sniffing.numeric_share(filled)
    if not any(map(str.isdigit, line)):
        return False
    if len(row) >= count and 2 * len(filled) >= count and numeric > share / 2:
        return True
    widths = header.widths if header else None
    if widths and len(line) > sum(widths) / 2 and sniffing.is_mostly_digits(line):
        return True  # its fields may touch
    return numeric == 1 and (len(filled) > 1 or (header is not None and len(row) == 1))


def _is_damaged(line: str, delimiter: str) -> bool:
    """Whether a line below the names holds numbers, and so is no row of units or remarks."""
    row = sniffing.cells(line, delimiter)
    half = len(row) == 2 and sniffing.numeric_share(row) == 0.5 and not line.startswith("/")
    return half or sniffing.is_mostly_digits(line)


def _fields(
    header: Header | None, named: list[Field], cells: list[list[str]], count: int, null: str | None
) -> list[Field]:
    """Return the fields of the header, or else those `named`, with any columns that they omit."""
    if header and header.complete:
        return list(header.fields)
    count = max(count, header.columns if header else 0)
    fields = list(header.fields if header else named)
    covered = {column for field in fields for column in field.columns}
    fields += [unnamed(column) for column in range(count) if column not in covered]
    is_text = sniffing.text_columns(cells, count)
    for field in fields:  # the names of the first lines may look like numbers
        is_text[field.column] |= bool(re.fullmatch(r"(?i)\w*line\w*_name", field.name))
    fields = [
        replace(field, is_text=all(is_text[column] for column in field.columns), null=null)
        for field in fields
    ]
    return group_bands(fields) if named else fields


def describe_fault(name: str | None, detail: str, columns: int) -> str:
    """Put the tokeniser's fault into words: of the field `name`, or if that is None of the row."""
    if name is None:
        return f"the row has {counted(int(detail), 'value')}, not {columns}"
    if to_number(detail) is not None:
        return f"{name} is '{detail[:40]}', whose point may or may not group thousands"
    return f"{name} is '{detail[:40]}', which is not a number"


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


class TextTable(Source):
    """A text file as a table; or the lines `text`, such as a workbook's sheet, if given."""

    def __init__(
        self, path: Path, options: TableOptions, text: Sequence[str] | None = None
    ) -> None:
        self._layout, self._null = _layout(path, options, text), options.null
        self._tokeniser = self._layout.tokeniser()
        self.schema, header = self._layout.schema, self._layout.reader.header
        self.files: tuple[Path, ...] = (path, header.path) if header else (path,)
        self._nulls = np.full(len(self._layout.is_text), np.nan)
        for field in self.schema.fields:
            value = to_number(field.null.replace(",", ".")) if field.null else None
            if value is not None:
                self._nulls[list(field.columns)] = value
        self._line_numbers: dict[str, float] = {}
        self._line_names: dict[float, str] = {}
        if self._layout.sample[-1].flight_line:
            self._add_line_records()
        if text is None and not options.encoding:
            self._warn_of_code_page()

    def _add_line_records(self) -> None:
        """Make Geosoft's Line and Tie records a field of numbers, and if need be one of names."""
        schema, rows = self.schema, self._layout.reader.rows()
        self._line_numbers = number_lines((row.flight_line for row in rows), f"{schema.path}: ")
        self._line_names = names_by_number(self._line_numbers)
        name = "Line_record" if schema.find("Line") else "Line"
        added = [single(name, schema.columns)]
        if self._line_names:
            added.append(replace(single(f"{name}_name", schema.columns + 1), is_text=True))
        columns = schema.columns + len(added)
        self.schema = replace(schema, fields=(*schema.fields, *added), columns=columns)

    def _warn_of_code_page(self) -> None:
        """Warn that the encoding is a guess, but only if that shows in a name or in a cell."""
        path, sample = self.files[0], self._layout.sample
        shown = [field.name for field in self.schema.fields] + [row.text for row in sample]
        if all(map(str.isascii, shown)):
            return
        top = itertools.islice(RowReader(path, None, None, 1).raw_lines(), sample[-1].number)
        if number := next((number for number, line in top if is_legacy(line)), None):
            warn(
                f"{path}, line {number}: the text is not UTF-8, and is read as Windows-1252; if it "
                "looks wrong, set the encoding"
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
            block = list(itertools.islice(rows, size))
            if not block:
                return
            if index not in skip:
                yield index, self._parse(block, records[index * size :][: len(block)])

    def _without_nulls(self, column: int, words: list[str]) -> list[str]:
        nulls = set(words) & {self.schema.field_at(column).null}
        numbers = [value for value in (self._nulls[column], self._null) if value is not None]
        nulls |= {word for word in set(words) if to_number(word, self._layout.decimal) in numbers}
        return ["" if word in nulls else word for word in words] if nulls else words

    def _parse(self, rows: list[Row], records: Records) -> Table:
        values, texts, unread = self._tokeniser([row.text for row in rows])
        columns = values.shape[1]
        values[values == self._nulls] = np.nan
        if self._null is not None:
            values[values == self._null] = np.nan
        texts = {column: self._without_nulls(column, words) for column, words in texts.items()}
        if self._line_numbers:
            line = numbered((row.flight_line for row in rows), self._line_numbers)
            values = np.column_stack([values, *[line] * (self.schema.columns - columns)])
            names = named(line, self._line_names)
            if names is not None:
                texts[columns + 1] = names.tolist()
        faults = []
        for row, column, detail in unread:
            name = self.schema.field_at(column).name if column >= 0 else None
            fault = describe_fault(name, detail, columns)
            message = f"{self.schema.path.name}, line {rows[row].number}: {fault}"
            faults.append(Fault(row, column if column >= 0 else None, message))
        lines = np.array([row.number for row in rows])
        return Table(self.schema, values, texts, np.array(records), lines, faults)
