"""Any file of borehole logs, as columns and header items with their units.

It may be a table, a workbook, or the Log ASCII Standard (LAS) in versions 1.2 to 3.0. lasio parses
the lines of a LAS header. The readings are read here, as any table's are, because lasio shifts the
values that follow a short row, and cannot say on which line a fault lies.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError, counted, warn
from aem.formats.tables import sniffing
from aem.formats.tables._tokeniser import Tokeniser, is_null, to_number
from aem.formats.tables.fields import matching, single_columns
from aem.formats.tables.reading import open_table, read_whole, warn_of_faults
from aem.formats.tables.sniffing import SAMPLE_ROWS, any_number
from aem.formats.tables.table import Source, TableOptions
from aem.formats.tables.text_table import TextTable, describe_fault
from aem.formats.text import TOP_OF_FILE, is_workbook, read_sheets, read_text
from aem.formats.units import METRE, declared_unit, parse_unit, split_name

BORE_NAMES = (
    r"(bore(hole)?|well|(drill)?hole)(id|name|no|number|ref)?",
    r"name|uwi|bhid|(site|station)(id|name|no)?",
    r"id",
)
_TOTAL = re.compile(r"(.*[\s_-])?(sub|grand )?(totals?|sum|mean|average|avg|count)\b[\s:]*", re.I)
_GROUND_LEVELS = ("gl", "ground", "groundlevel", "g", "surface", "groundsurface", "ns", "egl")
# The LAS items that may give the elevation of each level from which depths are measured.
_LEVELS = {
    r"r?kb|k|kelly.*": ("ekb", "kb"),
    r"df|rt|(drill|derrick|rig).*floor|rotary.*": ("edf", "df", "ert", "rt"),
    r"toc|.*casing.*": ("etoc", "toc"),
}
_ELEVATIONS = ("egl", "gl", "elev", "eref", "elz", "apd", "epd", *sum(_LEVELS.values(), ()))
_LAS_3_PARTS = {"definition": "c", "parameter": "p", "data": "a"}  # and their letters in LAS 2.0
_LONGEST_STEP = 20  # times the first step of depth; a rule of thumb

_Line = tuple[int, str]  # its number in the file, and its text
_Row = tuple[int, list[str]]  # the number of its first line, and its cells


class Item(NamedTuple):
    """One line of a header."""

    name: str  # in lower case
    units: str
    value: str


@dataclass(frozen=True)
class Sheet:
    """One table of readings. Its columns and items go by lower-case names, without their units."""

    place: str  # the file, and the sheet if it is a workbook's
    title: str  # for a bore that has no name
    columns: dict[str, Floats]
    units: dict[str, str]
    header: dict[str, Item]
    lines: Sequence[int]  # each row's, in the file
    names: Sequence[str] = ()  # of each row's bore, as written
    above_ground: float = 0.0  # m; the level from which depths are measured
    full_names: dict[str, str] = field(default_factory=dict)
    unreadable: dict[str, _Line] = field(default_factory=dict)  # each column's first such word

    def numbers(self, name: str) -> Floats:
        """Return a column that is needed, and so must not be text."""
        if name in self.unreadable:
            line, word = self.unreadable[name]
            raise InputError(
                f"{self.place}, line {line}: {self.full_names[name]} is '{word[:40]}', which is "
                "not a number; keep only numbers in the column, and put its units in its name"
            )
        return self.columns[name]


def read_log_sheets(path: Path) -> list[Sheet]:
    """Return one sheet for a text file, or each of a workbook's that holds a table."""
    if not is_workbook(path):
        top = read_text(path, TOP_OF_FILE)
        if re.search(r"(?im)^[\s\"]*~[VWC]", top):  # not every LAS file has a ~Version
            return [_las_sheet(path)]
        return [_table_sheet(open_table(path, TableOptions()), str(path), path.stem, top)]
    book, sheets = read_sheets(path), []
    for name, lines in book.items():
        try:
            source = TextTable(path, TableOptions(), lines)
        except InputError:
            if len(book) == 1:
                raise
            continue  # a sheet of notes
        title, top = name if len(book) > 1 else path.stem, "".join(lines[:SAMPLE_ROWS])
        sheets.append(_table_sheet(source, f"{path}, sheet {name}", title, top))
    return sheets


def header_length(item: Item) -> float | None:
    """Return an item's value in metres, if it has one. Units may follow it, as in "104 m"."""
    parts = re.fullmatch(r"(.*\d\.?)\s*(\D*)", item.value.strip())
    if parts is None:
        return None
    number = any_number(parts[1])
    unit = declared_unit(item.name, item.units or parts[2], "length") or METRE
    return None if number is None else number * unit.factor


def _table_sheet(source: Source, place: str, title: str, top: str) -> Sheet:
    """Read a table. Its header items are any "key: value" or "key = value" in the text `top`."""
    fields = single_columns(source.schema.fields)
    by_name = {column.name: column for column in fields}
    bore_field = next((by_name[name] for name in matching(by_name, BORE_NAMES)), None)
    table = read_whole(source.with_text(bore_field.column) if bore_field else source)
    lines = (table._records + 1 if table._lines is None else table._lines).tolist()
    columns, units, full_names, unreadable = {}, {}, {}, dict[str, _Line]()
    for column in fields:
        if column is bore_field:
            continue
        name, units_in_name = split_name(column.name.lower(), ("length", "conductivity"))
        if name in columns:
            name = column.name.lower()
        units[name], full_names[name] = column.units or units_in_name, column.name
        columns[name] = table._values[:, column.column]
        if words := table._texts.get(column.column):
            columns[name] = np.array([to_number(word.strip()) for word in words], dtype=float)
            for line, word, value in zip(lines, words, columns[name], strict=True):
                if np.isnan(value) and not is_null(word.strip()):
                    unreadable[name] = (line, word)
                    break
    written = table._texts[bore_field.column] if bore_field else [""] * len(table)
    names = ["" if is_null(name.strip()) else name.strip() for name in written]
    for row in _rows_of_totals(names, list(columns.values())):
        warn(f"{place}, line {lines[row]}: the row holds totals, and is left out")
        names[row] = ""
        for values in columns.values():
            values[row] = np.nan
    items = re.findall(r"(?m)^\W*(\w+(?: ?\([^()\n]*\))?) *[:=][ \t,;]*(.*?)[ \t,;\"]*$", top)
    header = {
        split_name(key)[0].lower(): Item(key, split_name(key)[1], text) for key, text in items
    }
    return Sheet(place, title, columns, units, header, lines, names, 0.0, full_names, unreadable)


def _rows_of_totals(names: Sequence[str], columns: Sequence[Floats]) -> Iterator[int]:
    """Yield rows that are called totals, and a nameless last one that sums or averages the rest."""
    yield from (row for row, name in enumerate(names) if _TOTAL.fullmatch(name))
    if len(names) > 3 and not names[-1]:
        is_total = [
            np.isclose(last, [np.nansum(rest), np.nanmean(rest)], rtol=1e-3).any()
            for rest, last in ((values[:-1], values[-1]) for values in columns)
            if np.isfinite(last) and len(np.unique(rest[np.isfinite(rest)])) > 1
        ]
        if len(is_total) > 1 and all(is_total):
            yield len(names) - 1


def _las_sheet(path: Path) -> Sheet:
    sections = _las_sections(read_text(path))
    version = {item.name: item.value.upper() for item in _las_items(path, sections.get("v", []))}
    well = _las_items(path, sections.get("w", []), version.get("vers", "").startswith("1"))
    items = [*_las_items(path, sections.get("p", [])), *well]
    curves, rows = list(_las_items(path, sections.get("c", []))), sections.get("a", [])
    if not curves or not rows:
        lacks = "readings under ~ASCII" if curves else "~Curve section to name its columns"
        raise InputError(f"{path}: this LAS file has no {lacks}; export it again")
    null = next((any_number(item.value) for item in items if item.name == "null"), None)
    header = {
        item.name: item
        for item in items
        if not is_null(item.value) and (null is None or any_number(item.value) != null)
    }
    readings, lines = _las_readings(path, rows, curves, version)
    readings[readings == null] = np.nan

    of_range = [header[key].units for key in ("strt", "stop", "step") if key in header]
    stated = list(filter(None, [curves[0].units, *of_range]))
    depth_units = stated[0] if stated else ""
    if len({parse_unit(text, "length") for text in stated} - {None}) > 1:
        depth_units = " and ".join(dict.fromkeys(stated))  # which the user must settle
    columns, units = {"depth": readings[:, 0]}, {"depth": depth_units}
    for curve, values in zip(curves[1:], readings.T[1:], strict=True):
        name = curve.name
        while name in columns:
            name += "+"
        columns[name], units[name] = values, curve.units
    for key in header.keys() & _ELEVATIONS:
        header[key] = header[key]._replace(units=header[key].units or depth_units)
    ground, above = _depth_reference(path, header)
    if ground is not None:
        header["elevation"] = Item("elevation", "m", repr(ground))
    return Sheet(str(path), path.stem, columns, units, header, lines, above_ground=above)


def _las_sections(text: str) -> dict[str, list[_Line]]:
    """Return the lines of each section, by its first letter as LAS 2.0 has it."""
    sections: dict[str, list[_Line]] = {}
    current: list[_Line] = []
    for number, line in enumerate(text.split("\n"), 1):
        if title := re.match(r'[\s"]*~\s*(\w+)', line):
            kind, _, part = title[1].lower().partition("_")
            letter = title[1].lower()[0]
            if part in _LAS_3_PARTS:  # LAS 3.0 has sections for other data too, such as ~Core_Data
                letter = _LAS_3_PARTS[part] if kind in ("log", "ascii", "curve") else "o"
            is_second_log = letter in "ac" and letter in sections
            current = [] if is_second_log else sections.setdefault(letter, [])
        elif not sniffing.is_blank(line) and not line.lstrip().startswith("#"):
            current.append((number, line))
    return sections


def _las_items(path: Path, lines: Sequence[_Line], is_old_well: bool = False) -> Iterator[Item]:
    from lasio.reader import read_header_line

    for number, line in lines:
        try:
            parts = read_header_line(re.sub(r"[,;\t]+$", "", line.strip()))
        except (AttributeError, KeyError):
            raise InputError(
                f"{path}, line {number}: '{line.strip()[:60]}' is not a LAS header line; write it "
                "as 'NAME.UNITS value : description'"
            ) from None
        name, value = parts["name"].lower(), parts["value"]
        # LAS 1.2 puts the well's particulars after the colon.
        if (
            is_old_well
            and name not in ("strt", "stop", "step", "null")
            and to_number(value) is None
        ):
            value = parts["descr"] or value
        yield Item(name, parts["unit"], value)


def _las_readings(
    path: Path, lines: Sequence[_Line], curves: Sequence[Item], version: dict[str, str]
) -> tuple[Floats, list[int]]:
    """Return the values, (reading, curve), and the line of the file on which each row starts."""
    if lines[1:] and not sniffing.is_mostly_digits(lines[0][1]):
        lines = lines[1:]  # the names of the curves, again
    sample = [text for _, text in lines[:SAMPLE_ROWS]]
    is_wrapped = version.get("wrap", "").startswith("Y")
    # A wrapped file has depths alone on their lines, and those show no delimiter.
    delimited = [text for text in sample if any_number(text.strip()) is None] if is_wrapped else []
    delimiter = sniffing.find_delimiter(delimited or sample)
    if version.get("dlm") == "COMMA" and any("," in text for text in sample):
        delimiter = ","
    if not delimiter:  # a wide negative value may touch the one before it
        lines = [(number, re.sub(r"(?<=\d)-(?=\d+\.)", " -", text)) for number, text in lines]
    rows = [(number, sniffing.cells(text, delimiter)) for number, text in lines]
    place, first_rows = f"{path}, line {lines[0][0]}", [row for _, row in rows[:SAMPLE_ROWS]]
    decimal = sniffing.find_decimal(place, first_rows, delimiter or ";")
    if is_wrapped:
        rows = list(_unwrapped(path, rows, len(curves)))
    starts, cells = [number for number, _ in rows], [row for _, row in rows]
    for row in cells:
        while len(row) > len(curves) and not row[-1]:
            row.pop()
    count = sniffing.commonest_length(cells)
    if count != len(curves):
        raise InputError(
            f"{place}: the rows have {counted(count, 'column')}, but ~Curve lists "
            f"{counted(len(curves), 'curve')}, so there is no telling which is which; make them "
            "agree, or set WRAP to YES if a depth takes several lines"
        )
    is_text = sniffing.text_columns(cells[:SAMPLE_ROWS], count)
    values, _, faults = Tokeniser(is_text, "\t", decimal)(["\t".join(row) for row in cells])
    messages = []
    for index, column, detail in faults:
        fault = describe_fault(curves[column].name if column >= 0 else None, detail, count)
        messages.append(f"{path}, line {starts[index]}: {fault}")
    warn_of_faults(messages)
    if is_wrapped:
        _require_steady_depths(path, values[:, 0], starts)
    return values, starts


def _unwrapped(path: Path, lines: Sequence[_Row], count: int) -> Iterator[_Row]:
    """Join the lines of each depth. A short row is left so, if the next can be told from it."""
    lines = [(number, [cell for cell in cells if cell]) for number, cells in lines]
    # The standard puts the depth alone on its line, which shows where each row starts.
    lengths = [len(cells) for _, cells in lines]
    marks_starts = lengths[0] == 1 and (1, 1) not in itertools.pairwise(lengths)
    start, values = lines[0][0], list[str]()
    for number, cells in lines:
        if values and (len(values) == count or (marks_starts and len(cells) == 1)):
            yield start, values
            start, values = number, []
        values += cells
        if len(values) > count and not marks_starts:
            raise InputError(
                f"{path}, line {start}: the lines of this depth hold {len(values)} values, but "
                f"~Curve lists {counted(count, 'curve')}; add the value that is missing, or make "
                "them agree"
            )
    yield start, values


def _require_steady_depths(path: Path, depth: Floats, lines: Sequence[int]) -> None:
    """Refuse depths that turn or jump: in a wrapped file, a missing value shifts every curve."""
    rows = np.flatnonzero(np.isfinite(depth))
    steps = np.diff(depth[rows])
    if len(steps) < 2:
        return
    is_wrong = (steps / (steps[0] or 1) < 0) | (np.abs(steps) > _LONGEST_STEP * abs(steps[0]))
    if is_wrong.any():
        before, after = rows[is_wrong.argmax() :][:2]
        raise InputError(
            f"{path}, line {lines[after]}: the depth jumps from {depth[before]:g} to "
            f"{depth[after]:g}, so a value before it is missing or extra; give each depth a "
            "value for every curve"
        )


def _depth_reference(path: Path, header: dict[str, Item]) -> tuple[float | None, float]:
    """Return the ground's elevation, and how far above the ground a LAS file's depths start.

    LMF names the level that the log is measured from, and EREF gives its elevation. PDAT names the
    permanent datum, EPD gives its elevation, and APD the level's height above it.
    """

    def length(*keys: str) -> float | None:
        lengths = (header_length(header[key]) for key in keys if key in header)
        return next((metres for metres in lengths if metres is not None), None)

    def written(*keys: str) -> str:
        return next((header[key].value for key in keys if key in header), "")

    level_name = written("lmf", "dref", "dmf")
    level, datum = (re.sub(r"[\W_]", "", text.lower()) for text in (level_name, written("pdat")))
    if datum in _GROUND_LEVELS:
        ground, above = length("egl", "gl", "epd", "elev"), length("apd")
    else:
        ground, above = length("egl", "gl", "elev"), None
    if level in _GROUND_LEVELS:
        return ground, 0.0
    keys = next((keys for pattern, keys in _LEVELS.items() if re.fullmatch(pattern, level)), ())
    reference = length("eref", "elz", *keys)
    if reference is not None and ground is not None:
        return ground, reference - ground
    if above is not None:
        return (ground if reference is None else reference - above), above
    if level:
        warn(
            f"{path}: depths are measured from {level_name}, and the file does not say how high "
            "above the ground that is, so they are taken as below the ground; add EGL and EREF, "
            "the elevations of the ground and of that level"
        )
    elif length("ekb", "edf") not in (None, ground):
        warn(
            f"{path}: the file gives the elevation of a kelly bushing or drill floor, but not the "
            "depth reference, so depths are taken as below the ground; add LMF, as GL or KB"
        )
    return ground, 0.0
