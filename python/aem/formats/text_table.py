"""Streams the records of a text table: ASEG-GDF2, `.hdr`, CSV, Geosoft XYZ, Aarhus XYZ or bare."""

import itertools
import math
import re
from collections.abc import Container, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aem.errors import InputError, require_choice, warn
from aem.formats import sniffing
from aem.formats._tokeniser import Tokeniser, to_number
from aem.formats.headers import Header, find_header, read_header
from aem.formats.table import MAX_COLUMNS, Fault, Field, Schema, Table, unnamed_fields
from aem.formats.text import is_legacy, open_text, tidy

_SAMPLE_ROWS = 200
_MOST_PREAMBLE = 5000
_LONGEST_LINE = 1 << 24


@dataclass(frozen=True)
class TextOptions:
    header: Path | None = None
    skip_lines: int = 0
    null: float | None = None
    decimal: str | None = None
    encoding: str | None = None


class _Row(NamedTuple):
    number: int  # the line in the file, from 1
    text: str
    flight_line: float  # from the last Geosoft Line record


class TextTable:
    def __init__(self, path: Path, options: TextOptions) -> None:
        self._path, self._options = path, options
        self._header: Header | None = None
        self._first_line = options.skip_lines + 1
        self._warned_of_encoding = False
        if options.decimal is not None:
            require_choice("decimal", options.decimal, ".,")

        beside = options.header or find_header(path)
        # A spreadsheet's own names come before a header file that only happens to lie beside it.
        if beside and not options.header and path.suffix.lower() in (".csv", ".xyz"):
            self._inspect()
            beside = None if self._named else beside
            self._first_line = self._first_line if self._named else options.skip_lines + 1
        elif not beside:
            self._inspect()
        if beside:
            self._header = read_header(beside)
            self._inspect()
        self.files = (path, beside) if beside else (path,)

    def count(self) -> int:
        return sum(1 for _ in self._rows())

    def blocks(
        self, records: range, size: int, skip: Container[int] = ()
    ) -> Iterator[tuple[int, Table]]:
        rows = itertools.islice(self._rows(), records.start, records.stop, records.step)
        for index in itertools.count():
            if not (block := list(itertools.islice(rows, size))):
                return
            if index not in skip:
                yield index, self._parse(block, records[index * size :][: len(block)])

    def _lines(self) -> Iterator[tuple[int, str]]:
        with open_text(self._path, self._options.encoding) as file:
            try:
                for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1):
                    if len(line) == _LONGEST_LINE:
                        raise InputError(
                            f"{self._path}, line {number}: the line is over {_LONGEST_LINE} "
                            "characters long; give one record a line"
                        )
                    if not line.isascii() or "\x1a" in line[-2:]:
                        line = self._decode(line, number)
                    if number >= self._first_line and not sniffing.is_blank(line):
                        yield number, line
            except UnicodeError as error:
                raise InputError(
                    f"{self._path}: cannot be decoded ({error}); save it as UTF-8"
                ) from None

    def _decode(self, line: str, number: int) -> str:
        if is_legacy(line) and not self._warned_of_encoding and not sniffing.is_comment(line):
            self._warned_of_encoding = True
            warn(
                f"{self._path}, line {number}: the text is not UTF-8, and is read as Windows-1252; "
                "if names look wrong, set the encoding"
            )
        return tidy(line)

    def _rows(self) -> Iterator[_Row]:
        header, flight_line = self._header, math.nan
        for number, line in self._lines():
            if (start := line.lstrip()[0]) not in "-+.0123456789":
                if start in sniffing.COMMENT_MARKS and sniffing.is_comment(line):
                    continue
                if record := sniffing.LINE_RECORD.match(line.lstrip().rstrip(",;\n")):
                    flight_line = float(record[1])
                    continue
                if header and self._is_other_record(header, line):
                    continue
            yield _Row(number, self._without_prefix(header, line) if header else line, flight_line)

    def _is_other_record(self, header: Header, line: str) -> bool:
        if not line.lstrip().upper().startswith(header.other_records):
            return False
        if header.prefix_width or not header.fields[0].is_text:
            return True
        # The first field is text, which may only happen to start like a comment.
        is_text = [one.is_text for one in header.fields for _ in range(one.bands)]
        return bool(Tokeniser(is_text, widths=_widths(header))([line])[2])

    @staticmethod
    def _without_prefix(header: Header, line: str) -> str:
        if not header.prefix or (header.fields[0].is_text and not header.prefix_width):
            return line
        width = max(header.prefix_width, len(header.prefix))
        start = line[:width].upper().rstrip()
        if start == header.prefix:
            return line[width + line[width:].startswith((",", ";", "\t")) :]
        if (
            not start
            and header.prefix_width
            and len(line.rstrip()) == width + sum(_widths(header) or ())
        ):
            return line[width:]
        return line

    def _inspect(self) -> None:
        """Find the delimiter, the first row of data and the fields."""
        path, header = self._path, self._header
        rows = list(itertools.islice(self._rows(), _MOST_PREAMBLE))
        numeric = (i for i, row in enumerate(rows) if _mostly_digits(row.text))
        rows = rows[: next(numeric, 0) + _SAMPLE_ROWS]
        late = [row.text for row in rows if _mostly_digits(row.text)] or [
            row.text for row in rows[1:]
        ]
        late = late[len(late) // 4 :][:40]
        if not late:
            raise InputError(
                f"{path}: there are no rows of numbers; check the file and the lines to skip"
            )
        delimiter = sniffing.find_delimiter(late)
        split = [sniffing.cells(row.text, delimiter) for row in rows]
        count = sniffing.commonest_length([sniffing.cells(line, delimiter) for line in late])
        if count > MAX_COLUMNS:
            raise InputError(f"{path}: rows have {count} columns; the limit is {MAX_COLUMNS}")
        share = float(
            np.median([sniffing.numeric_share(sniffing.cells(line, delimiter)) for line in late])
        )
        start = next(
            (i for i, row in enumerate(split) if _is_data(rows[i].text, row, count, share, header)),
            0,
        )
        before = itertools.takewhile(lambda line: line[0] < rows[start].number, self._lines())
        preamble = list(before)
        split, sample = split[start:], rows[start:]
        while (
            delimiter
            and count > 1
            and not any(row[count - 1 : count] not in ([""], []) for row in split)
        ):
            # A delimiter ends each row, unless a name shows that the last column is merely empty.
            names = sniffing.find_names([text for _, text in preamble], delimiter, count)
            if (header and header.columns >= count) or (
                names and not names[1][-1].name.startswith("Column ")
            ):
                break
            count -= 1
        decimal = self._options.decimal or sniffing.find_decimal(
            f"{path}, line {sample[0].number}", split, delimiter
        )

        metadata = sniffing.aarhus_metadata([text for _, text in preamble])
        names = (
            None
            if header
            else sniffing.find_names([text for _, text in preamble], delimiter, count)
        )
        self._named = names is not None
        self._first_line = preamble[names[0]][0] + 1 if names else sample[0].number
        if names:
            self._first_line = max(
                [
                    self._first_line,
                    *(row.number + 1 for row in rows[:start] if not _mostly_digits(row.text)),
                ]
            )
        self._first_line = min(
            [
                self._first_line,
                *(n for n, text in preamble if sniffing.LINE_RECORD.match(text.strip(" \t,;\n"))),
            ]
        )
        self._describe(sample, split, count, names[1] if names else None, metadata)
        self._tokeniser = Tokeniser(
            self._is_text, delimiter, decimal, None if delimiter else _widths(header)
        )
        self._check_header(sample, count)

    def _describe(
        self,
        sample: list[_Row],
        split: list[list[str]],
        count: int,
        named: list[Field] | None,
        metadata: dict[str, str],
    ) -> None:
        header = self._header
        if header and header.complete:
            fields, count = list(header.fields), header.columns
        else:
            count = max(count, header.columns) if header else count
            is_text = sniffing.text_columns(split, count)
            fields = list(header.fields) if header else named or unnamed_fields(range(count))
            covered = {
                column for one in fields for column in range(one.column, one.column + one.bands)
            }
            fields += [one for one in unnamed_fields(range(count)) if one.column not in covered]
            null = metadata.get("DUMMY")
            fields = [replace(one, is_text=all(is_text[one.columns]), null=null) for one in fields]
            fields = sniffing.group_bands(fields) if named else fields

        self._is_text, self._nulls = [False] * count, np.full(count, np.nan)
        for one in fields:
            self._is_text[one.columns] = [one.is_text] * one.bands
            if one.null and (null_value := to_number(one.null.replace(",", "."))) is not None:
                self._nulls[one.columns] = null_value
        self._has_line_records = not math.isnan(sample[-1].flight_line)
        if self._has_line_records:
            taken = any(one.name.lower() == "line" for one in fields)
            fields.append(Field("Line_record" if taken else "Line", count))
        code = re.search(r"epsg:\s*(\d+)", metadata.get("COORDINATE SYSTEM", ""), re.IGNORECASE)
        crs = f"EPSG:{code[1]}" if code else header.crs if header else ""
        self.schema = Schema(self._path, tuple(fields), count + self._has_line_records, crs)

    def _check_header(self, sample: list[_Row], count: int) -> None:
        faults = self._tokeniser([row.text for row in sample])[2]
        if self._header and all((row, -1) in {f[:2] for f in faults} for row in range(len(sample))):
            raise InputError(
                f"{self._path}, line {sample[0].number}: the rows have {count} columns, but "
                f"{self._header.path} describes {self._header.columns}; use the header that "
                "belongs to this file, or correct it"
            )

    def _parse(self, rows: list[_Row], records: range) -> Table:
        values, texts, found = self._tokeniser([row.text for row in rows])
        values[values == self._nulls] = np.nan
        if self._options.null is not None:
            values[values == self._options.null] = np.nan
        for column, words in texts.items():
            null = self.schema.field_at(column).null
            texts[column] = ["" if word == null else word for word in words]
        if self._has_line_records:
            values = np.column_stack([values, [row.flight_line for row in rows]])
        faults = []
        for row, column, detail in found:
            if column < 0:
                problem = f"the row has {detail} of {len(self._is_text)} values"
                problem = (
                    problem
                    if int(detail) < len(self._is_text)
                    else f"the row has {detail} values, not {len(self._is_text)}"
                )
            else:
                problem = (
                    f"{self.schema.field_at(column).name} is '{detail[:40]}', which is not a number"
                )
            message = f"{self._path.name}, line {rows[row].number}: {problem}"
            faults.append(Fault(row, None if column < 0 else column, message))
        lines = np.array([row.number for row in rows])
        return Table(self.schema, values, texts, np.array(records), lines, faults)


def _widths(header: Header | None) -> list[int] | None:
    if header is None or not header.complete:
        return None
    return [one.width or 1 for one in header.fields for _ in range(one.bands)]


def _mostly_digits(line: str) -> bool:
    words = re.sub(r"(?<=[\d.])[eEdD](?=[-+\d])|(?i:nan|#?n/a|null)", "", line[:2000])
    return sum(map(str.isdigit, words)) > sum(map(str.isalpha, words))


def _is_data(line: str, row: list[str], count: int, share: float, header: Header | None) -> bool:
    """Whether a line near the top is a record, even a damaged one, rather than a title or names."""
    own = sniffing.numeric_share(row)
    filled = sum(bool(cell) for cell in row)
    if len(row) >= count and 2 * filled >= count and own > share / 2:
        return True
    if header and _mostly_digits(line) and len(line) > sum(_widths(header) or [math.inf]) / 2:
        return True  # its fields may touch
    return own == 1 and filled > 1
