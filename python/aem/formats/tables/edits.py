"""A table of the soundings and gates that a person has switched off or on."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from aem.errors import InputError, suggestion
from aem.formats.tables._tokeniser import is_null, to_number
from aem.formats.tables.reading import open_table, read_whole
from aem.formats.tables.table import TableOptions
from aem.formats.tables.workbook import is_workbook
from aem.formats.text import read_text

COLUMNS = ("line", "fiducial", "to_fiducial", "system", "component", "gate", "to_gate", "use")
_REMARKS = ("note", "notes", "comment", "comments", "reason", "why")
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
    place: str = ""  # that starts a message


def read_edits(path: Path) -> list[Edit]:
    if not is_workbook(path) and not re.search(r"\n.*\w", read_text(path, 1 << 16).strip()):
        return []  # only the row of names
    source = open_table(path, TableOptions())
    fields = {re.sub(r"\W+", "_", one.name.lower().strip()): one for one in source.schema.fields}
    for name in fields.keys() - {*COLUMNS, *_REMARKS}:
        raise InputError(f"{path}: an edit has no '{name}'; {suggestion(name, (*COLUMNS, 'note'))}")
    if "use" not in fields:
        raise InputError(f"{path}: there is no column 'use'; add it, with on or off in each row")
    for name in fields.keys() & set(COLUMNS):
        source = source.with_text(fields[name].column)
    table = read_whole(source)
    cells = {name: table._texts[fields[name].column] for name in COLUMNS if name in fields}
    rows = (
        {name: word for name, words in cells.items() if not is_null(word := words[row].strip())}
        for row in range(len(table))
    )
    return [_edit(one, f"{table._place(row)}: ") for row, one in enumerate(rows) if one]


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
        if first is None:
            return -math.inf, math.inf if last is None else last
        return (first, first) if last is None else (min(first, last), max(first, last))

    use, component = cells.get("use", "").lower(), cells.get("component", "").lower()
    if use not in _SWITCHES:
        raise InputError(f"{place}use is '{use[:40]}'; give on or off")
    if component not in ("", "x", "y", "z"):
        raise InputError(f"{place}component is '{component[:40]}'; give x, y or z")
    system = number("system")
    return Edit(
        _SWITCHES[use],
        cells.get("line", ""),
        span("fiducial"),
        None if system is None else int(system),
        component,
        span("gate"),
        place,
    )
