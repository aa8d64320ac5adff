"""A table of the soundings and gates that a person has switched off or on."""

import csv
import io
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from aem.errors import InputError, suggestion
from aem.formats.tables._tokeniser import to_number
from aem.formats.tables.writing import spreadsheet_text
from aem.formats.text import text_lines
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
    """What a row leaves empty stands for all."""

    is_on: bool
    line: str = ""
    fiducials: tuple[float, float] = (-math.inf, math.inf)
    system: int | None = None  # from 1
    component: str = ""
    gates: tuple[float, float] = (-math.inf, math.inf)  # from 1
    place: str = field(default="", repr=False)  # that starts a message
    note: str = field(default="", repr=False)


def read_edits(path: Path) -> list[Edit]:
    """Most cells are words or empty, so the row of names is found by its words alone."""
    lines = [one.rstrip("\r\n\x1a") for one in text_lines(path)]
    start = next((i for i, one in enumerate(lines) if _HEADING.search(one)), None)
    if start is None:
        raise InputError(f"{path}: there is no column 'use'; add it, with on or off in each row")
    mark = max(",;\t| ", key=lambda one: (one != " " and lines[start].count(one), one == " "))
    rows = csv.reader(lines[start:], delimiter=mark, skipinitialspace=True)
    found = []
    try:
        names = [re.sub(r"[\W_]+", "_", one.strip().lower()).strip("_") for one in next(rows)]
        for name in (one for one in names if one and one not in (*COLUMNS, *_REMARKS)):
            mend = suggestion(name, (*COLUMNS, "note"))
            raise InputError(f"{path}: an edit has no '{name}'; {mend}")
        for row in rows:
            place = f"{path.name}, line {start + rows.line_num}: "
            if any(
                word.strip()
                for name, word in itertools.zip_longest(names, row, fillvalue="")
                if not name
            ):
                raise InputError(f"{place}a value stands under no name; put quotes round any comma")
            cells = {
                name: word.strip() for name, word in zip(names, row, strict=False) if word.strip()
            }
            if cells.keys() & set(COLUMNS) and not row[0].lstrip().startswith("#"):
                found.append(_edit(cells, place))
    except csv.Error as error:
        raise InputError(f"{path}, line {start + rows.line_num}: {error}; mend the row") from None
    return found


def edits_text(edits: Sequence[Edit]) -> str:
    """As CSV."""

    def span(ends: tuple[float, float]) -> list[str]:
        first, last = (
            repr(float(one)).removesuffix(".0") if math.isfinite(one) else "" for one in ends
        )
        return [first, "" if first == last else last]

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*COLUMNS, "note"])
    for one in edits:
        line, note = map(spreadsheet_text, (one.line, one.note))
        where = [*span(one.fiducials), one.system or "", one.component, *span(one.gates)]
        writer.writerow([line, *where, "on" if one.is_on else "off", note])
    return text.getvalue()


def _edit(cells: dict[str, str], place: str) -> Edit:
    def number(name: str) -> float | None:
        if name not in cells:
            return None
        value = to_number(cells[name])
        value = to_number(cells[name], ",") if value is None else value
        is_count = "fiducial" not in name
        if value is None or not math.isfinite(value) or (is_count and (value < 1 or value % 1)):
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
