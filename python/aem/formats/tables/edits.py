"""A table of the soundings and gates that a person has switched off or on."""

import csv
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from aem.errors import InputError, suggestion
from aem.formats.tables.sniffing import any_number
from aem.formats.tables.writing import spreadsheet_text
from aem.formats.text import csv_text, text_lines
from aem.physics.frequency_system import PARTS
from aem.physics.geometry import COMPONENTS

COLUMNS = ("line", "fiducial", "to_fiducial", "system", "component", "gate", "to_gate", "use")
_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "reason", "why")
_HEADING = re.compile(
    r"(?i)(^|[,;\t|]|(line|fiducial|gate|component|system) )[\s\"]*use[\s\"]*($|[,;\t|]|note)"
)
_SWITCHES = dict.fromkeys(("on", "yes", "true", "1"), True)
_SWITCHES |= dict.fromkeys(("off", "no", "false", "0"), False)


@dataclass(frozen=True)
class Edit:
    """One row of the table. What it leaves empty stands for all lines, systems or gates."""

    is_on: bool
    line: str = ""
    fiducials: tuple[float, float] = (-math.inf, math.inf)
    system: int | None = None  # from 1
    component: str = ""
    gates: tuple[float, float] = (-math.inf, math.inf)  # from 1
    place: str = field(default="", repr=False)  # that starts a message
    note: str = field(default="", repr=False)


def read_edits(path: Path) -> list[Edit]:
    """Read a table of edits. Most cells are words or empty, so the usual sniffers cannot serve."""
    lines = [line.rstrip("\r\n\x1a") for line in text_lines(path)]
    start = next((i for i, line in enumerate(lines) if _HEADING.search(line)), None)
    if start is None:
        raise InputError(f"{path}: there is no column 'use'; add it, with on or off in each row")
    mark = max(",;\t|", key=lines[start].count)
    mark = mark if mark in lines[start] else " "
    rows = csv.reader(lines[start:], delimiter=mark, skipinitialspace=True)
    edits = []
    try:
        names = [re.sub(r"[\W_]+", "_", cell.lower()).strip("_") for cell in next(rows)]
        for name in names:
            if name not in ("", *COLUMNS, *_REMARKS):
                cure = suggestion(name, (*COLUMNS, "note"))
                raise InputError(f"{path}: an edit has no '{name}'; {cure}")
        for row in rows:
            place = f"{path.name}, line {start + rows.line_num}: "
            pairs = itertools.zip_longest(names, map(str.strip, row), fillvalue="")
            cells = {name: word for name, word in pairs if word}
            if "" in cells:
                raise InputError(f"{place}a value stands under no name; put quotes round any comma")
            if cells.keys() & COLUMNS and not row[0].lstrip().startswith("#"):
                edits.append(_edit(cells, place))
    except csv.Error as error:
        raise InputError(f"{path}, line {start + rows.line_num}: {error}; mend the row") from None
    return edits


def edits_text(edits: Sequence[Edit]) -> str:
    """Return the table as CSV."""

    def span(ends: tuple[float, float]) -> list[str]:
        first, last = (repr(float(n)).removesuffix(".0") if math.isfinite(n) else "" for n in ends)
        return [first, "" if first == last else last]

    rows: list[Sequence[object]] = [(*COLUMNS, "note")]
    for edit in edits:
        line, note = map(spreadsheet_text, (edit.line, edit.note))
        where = [*span(edit.fiducials), edit.system or "", edit.component, *span(edit.gates)]
        rows.append([line, *where, "on" if edit.is_on else "off", note])
    return csv_text(rows)


def _edit(cells: dict[str, str], place: str) -> Edit:
    def number(name: str) -> float | None:
        if name not in cells:
            return None
        value, is_count = any_number(cells[name]), "fiducial" not in name
        if value is None or (is_count and (value < 1 or value % 1)):
            wanted = "a whole number from 1" if is_count else "a number"
            raise InputError(f"{place}{name} is '{cells[name][:40]}'; give {wanted}")
        return value

    def span(name: str) -> tuple[float, float]:
        first, last = number(name), number(f"to_{name}")
        if {".", ","} <= set(cells.get(name, "") + cells.get(f"to_{name}", "")):
            raise InputError(
                f"{place}{name} and to_{name} mix points and commas; write them without marks "
                "between the thousands"
            )
        if first is None:
            return -math.inf, math.inf if last is None else last
        return (first, first) if last is None else (min(first, last), max(first, last))

    use, component = cells.get("use", "").lower(), cells.get("component", "").lower()
    if use not in _SWITCHES:
        raise InputError(f"{place}use is '{use[:40]}'; give on or off")
    if component not in ("", *COMPONENTS, *PARTS):
        raise InputError(
            f"{place}component is '{component[:40]}'; give x, y, z, in_phase or quadrature"
        )
    system = number("system")
    return Edit(
        _SWITCHES[use],
        cells.get("line", "").removeprefix("'"),
        span("fiducial"),
        None if system is None else int(system),
        component,
        span("gate"),
        place,
        "; ".join(cells[name] for name in _REMARKS if name in cells),
    )
