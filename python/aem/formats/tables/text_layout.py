"""Decides from the top of a text table what its columns are and where its records start."""

import itertools
import re
from dataclasses import dataclass, replace

import numpy as np

from aem.errors import InputError
from aem.formats.tables import sniffing, workbench_header
from aem.formats.tables._tokeniser import Tokeniser
from aem.formats.tables.fields import Field, group_bands, unnamed
from aem.formats.tables.headers import Header
from aem.formats.tables.table import MAX_COLUMNS, Schema
from aem.formats.tables.text_rows import Row, RowReader
from aem.spatial.crs import crs_code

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

    metadata = workbench_header.read_metadata(preamble)
    fields = _fields(header, names[1] if names else None, cells, count, metadata.get("DUMMY"))
    fields = workbench_header.with_units(path, fields, metadata)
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
