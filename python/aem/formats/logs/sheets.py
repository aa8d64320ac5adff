"""What any file of borehole logs holds, as columns and header items with their units."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError, warn
from aem.formats.logs.las import Item, is_las, read_las
from aem.formats.tables._tokeniser import is_null, to_number
from aem.formats.tables.fields import matching
from aem.formats.tables.reading import open_table, read_whole
from aem.formats.tables.table import Source, TableOptions
from aem.formats.tables.text_table import TextTable
from aem.formats.tables.workbook import is_workbook, read_sheets
from aem.formats.text import read_text
from aem.formats.units import declared_unit, parse_unit, split_name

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
