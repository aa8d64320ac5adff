"""The lines of a text table that may be records: not blank, comments or other kinds of record."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from aem.errors import InputError
from aem.formats.tables._tokeniser import Tokeniser
from aem.formats.tables.headers import Header
from aem.formats.tables.sniffing import flight_line, is_blank, is_comment
from aem.formats.text import open_text, tidy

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
