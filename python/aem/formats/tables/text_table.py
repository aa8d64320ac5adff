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
from aem.formats.tables.sniffing import flight_line, is_blank, is_comment
from aem.formats.tables.table import MAX_COLUMNS, Fault, Records, Schema, Table, TableOptions
from aem.formats.tables.workbench import read_metadata, with_units
from aem.formats.text import is_legacy, open_text, tidy
from aem.spatial.crs import crs_code
from aem.survey.line_names import named, names_by_number, number_lines, numbered

_LONGEST_LINE = 1 << 24


class Row(NamedTuple):
    number: int  # the line in the file, from 1
    text: str
    flight_line: str  # from the last Geosoft Line record; empty if there was none


@dataclass(frozen=True)
class RowReader:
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
                if (named := flight_line(line)) is not None:
                    current = named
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
    is_text = [one.is_text for one in header.fields for _ in range(one.bands)]
    return bool(Tokeniser(is_text, widths=header.widths)([line])[2])


def _without_prefix(header: Header, line: str) -> str:
    if not header.prefix or (header.fields[0].is_text and not header.prefix_width):
        return line
    width = max(header.prefix_width, len(header.prefix))
    start = line[:width].upper().rstrip()
    if start == header.prefix:
        return line[width + line[width:].startswith((",", ";", "\t")) :]
    padded = (
        not start and header.prefix_width and len(line.rstrip()) == width + sum(header.widths or ())
    )
    return line[width:] if padded else line


_SAMPLE_ROWS = 200
_MOST_PREAMBLE = 5000  # lines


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
    path, header = reader.path, reader.header
    rows = _top_rows(reader)
    typical = [row.text for row in rows if sniffing.is_mostly_digits(row.text)] or [
        row.text for row in rows[1:]
    ]
    typical = typical[len(typical) // 4 :][:40]
    if not typical:
        raise InputError(
            f"{path}: there are no rows of numbers; check the file and the lines to skip"
        )
    delimiter = sniffing.find_delimiter(typical)
    typical_cells = [sniffing.cells(line, delimiter) for line in typical]
    count = sniffing.commonest_length(typical_cells)
    if count > MAX_COLUMNS:
        raise InputError(f"{path}: rows have {count} columns; the limit is {MAX_COLUMNS}")

    share = float(np.median([sniffing.numeric_share(row) for row in typical_cells]))
    records = itertools.dropwhile(
        lambda row: not _is_record(row.text, delimiter, count, share, header), rows
    )
    sample = list(records) or rows
    cells = [sniffing.cells(row.text, delimiter) for row in sample]
    if not header and cells[1:] and sniffing.names_gates_by_time(cells[0], cells[1:]):
        heading = 1 + (len(cells) > 2 and not any(map(str.isdigit, sample[1].text)))  # and units
        sample, cells = sample[heading:], cells[heading:]
    above = dict(itertools.takewhile(lambda line: line[0] < sample[0].number, reader.lines()))
    preamble = list(above.values())

    # Cells that are always empty at the end of a row come from a closing delimiter, unless named.
    filled = max((i + 1 for row in cells for i, cell in enumerate(row[:count]) if cell), default=1)
    names = None if header else sniffing.find_names(preamble, delimiter, filled, count)
    count = len(names[1]) if names else min(count, max(filled, header.columns if header else 0))

    # After the names, even a row too damaged to recognise is a record.
    damaged = (
        (n for n in list(above)[names[0] + 1 :] if _is_damaged(above[n], delimiter))
        if names
        else ()
    )
    line_records = (
        number for number, line in above.items() if sniffing.flight_line(line) is not None
    )
    first_line = min(itertools.chain(damaged, line_records, [sample[0].number]))

    metadata = read_metadata(preamble)
    fields = _fields(header, names[1] if names else None, cells, count, metadata.get("DUMMY"))
    fields = with_units(path, fields, metadata)
    is_text = [False] * (1 + max(max(one.columns) for one in fields))
    for one in fields:
        for column in one.columns:
            is_text[column] = one.is_text
    crs = metadata.get("COORDINATE SYSTEM") or (header.crs if header else "")

    layout = TextLayout(
        replace(reader, first_line=first_line),
        Schema(path, tuple(fields), len(is_text), crs_code(crs) or crs, metadata),
        delimiter,
        decimal or sniffing.find_decimal(f"{path}, line {sample[0].number}", cells, delimiter),
        is_text,
        names is not None,
        sample,
    )
    faults = layout.tokeniser()([row.text for row in sample])[2]
    if header and sum(column < 0 for _, column, _ in faults) == len(sample):
        raise InputError(
            f"{path}, line {sample[0].number}: the rows have {count} columns, but {header.path} "
            f"describes {header.columns}; use the header that belongs to this file, or correct it"
        )
    return layout


def _top_rows(reader: RowReader) -> list[Row]:
    """Any titles and names, and the first rows of numbers."""
    rows, numeric = [], 0
    for row in itertools.islice(reader.rows(), _MOST_PREAMBLE):
        rows.append(row)
        numeric += bool(numeric) or sniffing.is_mostly_digits(row.text)
        if numeric == _SAMPLE_ROWS:
            break
    return rows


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
    if (
        header
        and header.widths
        and len(line) > sum(header.widths) / 2
        and sniffing.is_mostly_digits(line)
    ):
        return True  # its fields may touch
    return numeric == 1 and (len(filled) > 1 or (header is not None and len(row) == 1))


def _is_damaged(line: str, delimiter: str) -> bool:
    """Whether a line below the names holds numbers, and so is no row of units or remarks."""
    row = sniffing.cells(line, delimiter)
    half = len(row) == 2 and sniffing.numeric_share(row) == 0.5 and not line.startswith("/")
    return half or sniffing.is_mostly_digits(line)


def _fields(
    header: Header | None,
    named: list[Field] | None,
    cells: list[list[str]],
    count: int,
    null: str | None,
) -> list[Field]:
    if header and header.complete:
        return list(header.fields)
    count = max(count, header.columns if header else 0)
    fields = list(header.fields) if header else named or []
    covered = {column for one in fields for column in one.columns}
    fields += [unnamed(column) for column in range(count) if column not in covered]
    is_text = sniffing.text_columns(cells, count)
    for one in fields:  # the names of the first lines may look like numbers
        is_text[one.column] |= bool(re.fullmatch(r"(?i)\w*line\w*_name", one.name))
    fields = [
        replace(one, is_text=all(is_text[column] for column in one.columns), null=null)
        for one in fields
    ]
    return group_bands(fields) if named else fields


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
