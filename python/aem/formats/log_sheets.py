"""What any file of borehole logs holds, as columns and header items with their units."""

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
from aem.formats.tables.fields import matching
from aem.formats.tables.reading import open_table, read_whole, warn_of_faults
from aem.formats.tables.table import Source, TableOptions
from aem.formats.tables.text_table import TextTable
from aem.formats.text import is_workbook, read_sheets, read_text
from aem.formats.units import declared_unit, parse_unit, split_name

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


BORE_NAMES = (
    r"(bore(hole)?|well|(drill)?hole)(id|name|no|number|ref)?",
    r"name|uwi|bhid|(site|station)(id|name|no)?",
    r"id",
)
_TOTAL = re.compile(r"(.*[\s_-])?(sub|grand )?(totals?|sum|mean|average|avg|count)\b[\s:]*", re.I)
_GROUND_LEVELS = ("gl", "ground", "groundlevel", "g", "surface", "groundsurface", "ns", "egl")
# The items that may give the elevation of each level from which depths are measured.
_LEVELS = {
    r"r?kb|k|kelly.*": ("ekb", "kb"),
    r"df|rt|(drill|derrick|rig).*floor|rotary.*": ("edf", "df", "ert", "rt"),
    r"toc|.*casing.*": ("etoc", "toc"),
}


@dataclass(frozen=True)
class Sheet:
    """Columns and header items go by their names in lower case, without their units."""

    place: str  # the file, and the sheet if it is a workbook's
    title: str  # for a bore that has no name
    columns: dict[str, Floats]
    units: dict[str, str]
    header: dict[str, Item]
    lines: Sequence[int]  # each row's, in the file
    names: Sequence[str] = ()  # of each row's bore, as written
    above_ground: float = 0.0  # m; the level from which depths are measured
    full_names: dict[str, str] = field(default_factory=dict)
    unreadable: dict[str, tuple[int, str]] = field(default_factory=dict)  # a line and its word

    def numbers(self, name: str) -> Floats:
        """A column that is needed, and so must not be text."""
        if name in self.unreadable:
            line, word = self.unreadable[name]
            raise InputError(
                f"{self.place}, line {line}: {self.full_names[name]} is '{word[:40]}', which is "
                "not a number; keep only numbers in the column, and put its units in its name"
            )
        return self.columns[name]


def read_log_sheets(path: Path) -> list[Sheet]:
    """One for a text file; for a workbook, one for each sheet that holds a table."""
    if not is_workbook(path):
        top = read_text(path, 1 << 16)
        if is_las(top):
            return [_las_sheet(path)]
        return [_table_sheet(open_table(path, TableOptions()), str(path), path.stem, top)]
    sheets = read_sheets(path)
    found = []
    for name, lines in sheets.items():
        try:
            source = TextTable(path, TableOptions(), lines)
        except InputError:
            if len(sheets) == 1:
                raise
            continue  # a sheet of notes
        title = name if len(sheets) > 1 else path.stem
        found.append(_table_sheet(source, f"{path}, sheet {name}", title, "".join(lines[:200])))
    return found


def header_length(item: Item | None, unit: str = "") -> float | None:
    """In metres. Units may follow the value, as in "104 m"; `unit` serves if there are none."""
    if item is None or not (parts := re.fullmatch(r"(.*\d\.?)\s*(\D*)", item.value.strip())):
        return None
    number = to_number(parts[1])
    number = to_number(parts[1], ",") if number is None else number
    found = declared_unit(item.name, item.units or parts[2] or unit, "length")
    return number and number * (found.factor if found else 1)


def _las_sheet(path: Path) -> Sheet:
    las = read_las(path)
    index, *others = las.curves
    stated = [las.header[key].units for key in ("strt", "stop", "step") if key in las.header]
    stated = list(filter(None, [index.units, *stated]))
    if len({parse_unit(one, "length") for one in stated} - {None}) > 1:
        stated = [" and ".join(dict.fromkeys(stated))]  # which depth_units must settle
    units = {"depth": stated[0] if stated else ""}
    columns = {"depth": las.values[:, 0]}
    for curve, values in zip(others, las.values.T[1:], strict=True):
        name = curve.name
        while name in columns:
            name += "+"
        columns[name], units[name] = values, curve.units
    # An elevation with no units of its own has those of the depths.
    header = {
        key: one._replace(units=one.units or units["depth"])
        if key not in "xy" and _is_level(key)
        else one
        for key, one in las.header.items()
    }
    header, above = _depth_reference(path, header)
    return Sheet(str(path), path.stem, columns, units, header, las.lines, above_ground=above)


def _is_level(key: str) -> bool:
    return key in ("egl", "gl", "elev", "eref", "elz", "apd", "epd", *sum(_LEVELS.values(), ()))


def _depth_reference(path: Path, header: dict[str, Item]) -> tuple[dict[str, Item], float]:
    """The header with the ground's elevation, and how far above the ground the depths start."""

    def first(keys: Sequence[str]) -> float | None:
        return next(
            (one for key in keys if (one := header_length(header.get(key))) is not None), None
        )

    def plain(*keys: str) -> str:
        written = next((header[key].value for key in keys if key in header), "")
        return re.sub(r"[\W_]", "", written.lower())

    level, is_datum_ground = plain("lmf", "dref", "dmf"), plain("pdat") in _GROUND_LEVELS
    ground = first(["egl", "gl", *["epd"] * is_datum_ground, "elev"])
    if ground is not None:
        header = header | {"elevation": Item("elevation", "m", repr(ground))}
    if level in _GROUND_LEVELS:
        return header, 0.0
    keys = next((keys for pattern, keys in _LEVELS.items() if re.fullmatch(pattern, level)), ())
    reference = first(["eref", "elz", *keys])
    above = first(["apd"] * is_datum_ground)
    if reference is not None and ground is not None:
        return header, reference - ground
    if above is not None:
        if reference is not None:
            header = header | {"elevation": Item("elevation", "m", repr(reference - above))}
        return header, above
    if level:
        written = next(header[key].value for key in ("lmf", "dref", "dmf") if key in header)
        warn(
            f"{path}: depths are measured from {written}, and the file does not say how high above "
            "the ground that is, so they are taken as below the ground; add EGL and EREF, the "
            "elevations of the ground and of that level"
        )
    elif (kelly := first(["ekb", "edf"])) is not None and kelly != ground:
        warn(
            f"{path}: the file gives the elevation of a kelly bushing or drill floor, but not the "
            "depth reference, so depths are taken as below the ground; add LMF, as GL or KB"
        )
    return header, 0.0


def _table_sheet(source: Source, place: str, title: str, top: str) -> Sheet:
    singles = [one.band(i) for one in source.schema.fields for i in range(one.bands)]
    by_name = {one.name: one for one in singles}
    name_field = next((by_name[one] for one in matching(by_name, BORE_NAMES)), None)
    table = read_whole(source.with_text(name_field.column) if name_field else source)
    lines = (table._records + 1 if table._lines is None else table._lines).tolist()
    columns, units, full_names, unreadable = {}, {}, {}, {}
    for one in singles:
        if one is not name_field:
            name, written = split_name(one.name.lower(), ("length", "conductivity"))
            name = one.name.lower() if name in columns else name
            columns[name] = table._values[:, one.column]
            if (words := table._texts.get(one.column)) is not None:
                columns[name] = np.array([to_number(word.strip()) for word in words], dtype=float)
                wrong = (
                    (line, word)
                    for line, word, value in zip(lines, words, columns[name], strict=True)
                    if np.isnan(value) and not is_null(word.strip())
                )
                if first := next(wrong, None):
                    unreadable[name] = first
            units[name], full_names[name] = one.units or written, one.name
    written_names = table._texts[name_field.column] if name_field else [""] * len(table)
    names = ["" if is_null(name.strip()) else name.strip() for name in written_names]
    for row in _totals(names, list(columns.values())):
        warn(f"{place}, line {lines[row]}: the row holds totals, and is left out")
        names[row] = ""
        for values in columns.values():
            values[row] = np.nan
    header = {
        split_name(key)[0].lower(): Item(key, split_name(key)[1], value)
        for key, value in re.findall(
            r"(?m)^\W*(\w+(?: ?\([^()\n]*\))?) *[:=][ \t,;]*(.*?)[ \t,;\"]*$", top
        )
    }
    return Sheet(place, title, columns, units, header, lines, names, 0.0, full_names, unreadable)


def _totals(names: Sequence[str], columns: Sequence[Floats]) -> Iterator[int]:
    """Rows that are called totals; and a last one without a name that sums or averages the rest."""
    yield from (row for row, name in enumerate(names) if _TOTAL.fullmatch(name))
    if len(names) > 3 and not names[-1]:
        sums = [
            np.isclose(one[-1], [np.nansum(one[:-1]), np.nanmean(one[:-1])], rtol=1e-3).any()
            for one in columns
            if np.isfinite(one[-1]) and len(np.unique(one[:-1][np.isfinite(one[:-1])])) > 1
        ]
        if len(sums) > 1 and all(sums):
            yield len(names) - 1
