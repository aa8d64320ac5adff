"""The Log ASCII Standard (LAS), versions 1.2 to 3.0.

lasio parses the header's lines. The readings are read here, as any table's are, because lasio
shifts the values that follow a short row, and cannot say on which line a fault lies.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError, counted
from aem.formats.tables import sniffing
from aem.formats.tables._tokeniser import Tokeniser, is_null, to_number
from aem.formats.tables.reading import warn_of_faults
from aem.formats.text import read_text

_Line = tuple[int, str]  # its number in the file, and its text
_ALWAYS_VALUES = ("strt", "stop", "step", "null")


class Item(NamedTuple):
    """One line of a header."""

    name: str  # in lower case
    units: str
    value: str


@dataclass(frozen=True)
class Las:
    header: dict[str, Item]  # of the well and the parameters, without empty or null items
    curves: list[Item]
    values: Floats  # (reading, curve)
    lines: list[int]  # each reading's, in the file
    null: float | None


def is_las(top: str) -> bool:
    """Whether a file that starts with this text is LAS. Not all of them have a ~Version."""
    return bool(re.search(r"(?im)^[\s\"]*~[VWC]", top))


def _sections(text: str) -> dict[str, list[_Line]]:
    """The lines of each section, by its first letter as LAS 2.0 has it."""
    found: dict[str, list[_Line]] = {}
    current: list[_Line] = []
    for number, line in enumerate(text.split("\n"), 1):
        if title := re.match(r'[\s"]*~\s*(\w+)', line):
            name = title[1].lower()
            # LAS 3.0 has sections for other data too, such as ~Core_Data.
            kind, _, part = name.partition("_")
            letter = name[0]
            if part in ("definition", "parameter", "data"):
                letters = {"definition": "c", "parameter": "p", "data": "a"}
                letter = letters[part] if kind in ("log", "ascii", "curve") else "o"
            current = [] if letter in "ac" and letter in found else found.setdefault(letter, [])
        elif not sniffing.is_blank(line) and not line.lstrip().startswith("#"):
            current.append((number, line))
    return found


def _items(path: Path, lines: Sequence[_Line], is_old_well: bool = False) -> Iterator[Item]:
    from lasio.reader import read_header_line

    for number, line in lines:
        try:
            parts = read_header_line(re.sub(r"[,;\t]+$", "", line.strip()))
        except (AttributeError, KeyError):
            raise InputError(
                f"{path}, line {number}: '{line.strip()[:60]}' is not a LAS header line; write it "
                "as 'NAME.UNITS value : description'"
            ) from None
        name = parts["name"].lower()
        # LAS 1.2 puts the well's particulars after the colon.
        is_after = is_old_well and name not in _ALWAYS_VALUES and parts["descr"]
        is_after = is_after and to_number(parts["value"]) is None
        yield Item(name, parts["unit"], parts["descr" if is_after else "value"])


def read_las(path: Path) -> Las:
    sections = _sections(read_text(path))
    version = {one.name: one.value.upper() for one in _items(path, sections.get("v", []))}
    well = _items(path, sections.get("w", []), version.get("vers", "").startswith("1"))
    items = [*_items(path, sections.get("p", [])), *well]
    curves, rows = list(_items(path, sections.get("c", []))), sections.get("a", [])
    if not curves or not rows:
        lacks = "readings under ~ASCII" if curves else "~Curve section to name its columns"
        raise InputError(f"{path}: this LAS file has no {lacks}; export it again")
    null = next((_number(one.value) for one in items if one.name == "null"), None)
    header = {
        one.name: one
        for one in items
        if not is_null(one.value) and (null is None or _number(one.value) != null)
    }
    values, lines = _readings(path, rows, curves, version)
    values[values == null] = np.nan
    return Las(header, curves, values, lines, null)


def _number(word: str) -> float | None:
    return to_number(word) or to_number(word, ",")


def _readings(
    path: Path, rows: Sequence[_Line], curves: Sequence[Item], version: dict[str, str]
) -> tuple[Floats, list[int]]:
    # The names of the curves are sometimes repeated on a line of their own.
    rows = rows[1:] if rows[1:] and not sniffing.is_mostly_digits(rows[0][1]) else rows
    sample = [text for _, text in rows[:200]]
    is_wrapped = version.get("wrap", "").startswith("Y")
    # A wrapped file has depths alone on their lines, and those show no delimiter.
    several = [text for text in sample if _number(text.strip()) is None] if is_wrapped else []
    delimiter = sniffing.find_delimiter(several or sample)
    if version.get("dlm") == "COMMA" and any("," in text for text in sample):
        delimiter = ","
    if not delimiter:  # a wide negative value may touch the one before it
        rows = [(number, re.sub(r"(?<=\d)-(?=\d+\.)", " -", text)) for number, text in rows]
    cells = [(number, sniffing.cells(text, delimiter)) for number, text in rows]
    decimal = sniffing.find_decimal(
        f"{path}, line {rows[0][0]}", [row for _, row in cells[:200]], delimiter or ";"
    )
    if is_wrapped:
        cells = list(_unwrapped(path, cells, len(curves)))
    for _, row in cells:
        while len(row) > len(curves) and not row[-1]:
            row.pop()
    count = sniffing.commonest_length([row for _, row in cells])
    if count != len(curves):
        raise InputError(
            f"{path}, line {cells[0][0]}: the rows have {counted(count, 'column')}, but ~Curve "
            f"lists {counted(len(curves), 'curve')}, so there is no telling which is which; make "
            "them agree, or set WRAP to YES if a depth takes several lines"
        )
    is_text = sniffing.text_columns([row for _, row in cells[:200]], count)
    values, _, faults = Tokeniser(is_text, "\t", decimal)(["\t".join(row) for _, row in cells])
    lines = [number for number, _ in cells]
    warn_of_faults(
        [
            f"{path}, line {lines[row]}: "
            + (
                f"the row has {counted(int(detail), 'value')}, not {count}"
                if column < 0
                else f"{curves[column].name} is '{detail[:40]}', which is not a number"
            )
            for row, column, detail in faults
        ]
    )
    if is_wrapped:
        _require_one_direction(path, values[:, 0], lines)
    return values, lines


def _unwrapped(
    path: Path, cells: Sequence[tuple[int, list[str]]], count: int
) -> Iterator[tuple[int, list[str]]]:
    """A row for each depth. One that is short is left so, if the next can be told from it."""
    rows = [(number, [cell for cell in row if cell]) for number, row in cells]
    # The standard puts the depth alone on its line, which shows where each row starts.
    lengths = [len(row) for _, row in rows]
    marks_starts = lengths[0] == 1 and not any(a == b == 1 for a, b in itertools.pairwise(lengths))
    start, values = rows[0][0], list[str]()
    for number, row in rows:
        if values and (len(values) == count or (marks_starts and len(row) == 1)):
            yield start, values
            start, values = number, []
        values = values + row
        if len(values) > count and not marks_starts:
            raise InputError(
                f"{path}, line {start}: the lines of this depth hold {len(values)} values, but "
                f"~Curve lists {counted(count, 'curve')}; add the value that is missing, or make "
                "them agree"
            )
    yield start, values


def _require_one_direction(path: Path, depth: Floats, lines: Sequence[int]) -> None:
    """In a wrapped file, one missing value makes another curve the depth from there on."""
    rows = np.flatnonzero(np.isfinite(depth))
    steps = np.diff(depth[rows])
    if len(steps) > 1:
        wrong = np.flatnonzero((steps / (steps[0] or 1) < 0) | (np.abs(steps) > 20 * abs(steps[0])))
        if len(wrong):
            row = rows[wrong[0] + 1]
            raise InputError(
                f"{path}, line {lines[row]}: the depth jumps from {depth[rows[wrong[0]]]:g} to "
                f"{depth[row]:g}, so a value before it is missing or extra; give each depth a "
                "value for every curve"
            )
