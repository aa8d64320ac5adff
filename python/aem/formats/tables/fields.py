"""The fields of a table: the arrays that numbered columns form, and the usual names."""

import dataclasses
import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from aem.formats.tables._tokeniser import to_number
from aem.formats.units import Dimension, Unit, declared_unit, is_unit, parse_unit, split_name

UNNAMED_ARRAY = "gates"  # of columns whose names are bare numbers

_NUMBERED = re.compile(r"(.*?)(?:\[(\d{1,9})\]|\((\d{1,9})\)|_?(\d{1,9}))([_ ][^\d]+)?")
_TIMED = re.compile(
    r"(.*?)[\s_@(\[]*(\d{1,9}(?:[.,p]\d{1,20})?(?:e[-+]?\d{1,3})?)[\s_]*([^\W\d_]*)[)\]]?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Field:
    """One column, or several that form an array, under one name."""

    name: str
    columns: Sequence[int] = range(1)  # from 0, in the order of the bands
    is_text: bool = False
    width: int | None = None  # of one band, if the header declares it
    null: str | None = None
    units: str = ""
    description: str = ""
    attributes: Mapping[str, str] = dataclasses.field(default_factory=dict)  # datum, projection
    band_names: tuple[str, ...] = ()  # where each column has a name of its own

    @property
    def column(self) -> int:
        """The column of the first band."""
        return self.columns[0]

    @property
    def bands(self) -> int:
        return len(self.columns)

    def band(self, index: int) -> "Field":
        """Return one band as a field of its own, with this field's units and description."""
        name = self.name if self.bands == 1 else f"{self.name}[{index + 1}]"
        name = self.band_names[index] if self.band_names else name
        return replace(self, name=name, columns=self.columns[index : index + 1], band_names=())

    def unit(self, dimension: Dimension) -> Unit | None:
        """Return the unit of this dimension that the header or the name declares, if any."""
        return declared_unit(self.name, self.units, dimension)


def single(name: str, column: int, units: str = "") -> Field:
    return Field(name, range(column, column + 1), units=units)


def unnamed(column: int) -> Field:
    return single(f"Column {column + 1}", column)


def single_columns(fields: Iterable[Field]) -> list[Field]:
    """Return every band of these fields as a field of its own."""
    return [field.band(index) for field in fields for index in range(field.bands)]


def column_number(name: str) -> int | None:
    """Return the 18 of "Column 18", or None for any other name."""
    match = re.fullmatch(r"\s*column\s*(\d{1,9})\s*", name, re.IGNORECASE)
    return int(match[1]) if match else None


class _Band(NamedTuple):
    """A column's name, taken apart."""

    stem: str
    number: float  # a count, or a gate's time
    is_time: bool
    units: str


def _as_band(name: str) -> _Band | None:
    """Take apart a name such as EMZ[3], Z_17us or 0.25; None if it is not that of a band."""
    number = to_number(name)
    if number is not None:
        return _Band(UNNAMED_ARRAY, number, not number.is_integer(), "")
    bare, units = split_name(name, ())
    if not (is_unit(units) or (re.match(r"[^\d]", units) and bare[-1].isdigit())):
        bare, units = name, ""
    if timed := _TIMED.fullmatch(bare):
        number = to_number(re.sub("[,pP]", ".", timed[2]))
        unit = parse_unit(timed[3] or units, "time")
        is_fraction = not timed[3] and not timed[2].isdigit()
        if number is not None and (unit or is_fraction):
            units = "" if unit and not timed[3] else units
            time = number * unit.factor if unit else number
            return _Band(timed[1] or UNNAMED_ARRAY, time, True, units)
    match = _NUMBERED.fullmatch(bare)
    if match and match[1].strip():
        number = float(match[2] or match[3] or match[4])
        return _Band(match[1].strip() + (match[5] or ""), number, False, units)
    return None


def _numbered(fields: Sequence[Field]) -> dict[str, list[tuple[_Band, Field]]]:
    """Return the columns that share each stem, in the order of their numbers."""
    runs = defaultdict(list)
    for field in fields:
        is_plain = field.bands == 1 and not field.is_text and column_number(field.name) is None
        band = _as_band(field.name) if is_plain else None
        if band:
            runs[band.stem.lower()].append((band, field))
    return {stem: sorted(run, key=lambda pair: pair[0].number) for stem, run in runs.items()}


def _why_no_array(run: Sequence[tuple[_Band, Field]]) -> str:
    """Return why these numbered columns form no array; empty if they do."""
    steps = [b[0].number - a[0].number for a, b in itertools.pairwise(run)]
    if 0 in steps:
        return f"{run[steps.index(0)][1].name} is there twice"
    if len({band.units or field.units for band, field in run} - {""}) > 1:
        return "their units differ"
    if any(band.is_time for band, _ in run) or all(step == 1 for step in steps):
        return ""
    # Whole numbers with wide steps are times. A count that skips has lost a column.
    if len(steps) > 1 and 2 * steps.count(1) < len(steps):
        return ""
    gap = next(i for i, step in enumerate(steps) if step != 1)
    return f"a column is missing between {run[gap][1].name} and {run[gap + 1][1].name}"


def group_bands(fields: Sequence[Field], least: int = 2) -> list[Field]:
    """Join columns such as EMZ[0], EMZ[1] or Z_17us, Z_21us into arrays, wherever they stand.

    An array has at least `least` bands, and takes the place of its leftmost column.
    """
    taken = {field.name.lower() for field in fields}
    arrays: dict[tuple[str, int], Field] = {}
    for stem, run in _numbered(fields).items():
        if len(run) >= least and stem not in taken and not _why_no_array(run):
            band, first = run[0]
            names, columns = zip(*((field.name, field.column) for _, field in run), strict=True)
            units = first.units or band.units
            array = replace(first, name=band.stem, columns=columns, units=units, band_names=names)
            arrays |= dict.fromkeys(zip(names, columns, strict=True), array)
    grouped = (arrays.get((field.name, field.column), field) for field in fields)
    return list({id(field): field for field in grouped}.values())


def why_no_array(fields: Sequence[Field], name: str) -> str:
    """Return why the numbered columns with this stem form no array; empty if there are none."""
    run = _numbered(fields).get(name.strip().lower(), [])
    return _why_no_array(run) if len(run) > 1 else ""


# The patterns of the usual names of the position and the flight line, best first.
POSITION = {
    "x": ("easting", "x|east|utmx|xcoord", r"\w*easting\w*|mgae(ast)?|en\d\d\w*|eutm\w*"),
    "y": ("northing", "y|north|utmy|ycoord", r"\w*northing\w*|mgan(orth)?|nn\d\d\w*|nutm\w*"),
}
LINE = (r"line(no|number)?", r"(flight)?line(name|id)?")


def matching(names: Iterable[str], patterns: Iterable[str]) -> list[str]:
    """Return the names that fit a pattern, best first. Case, marks and units are ignored."""
    forms = [
        (name, re.sub(r"\(.*\)|[\W_]", "", spelling.lower()))
        for name in names
        for spelling in (name, split_name(name)[0])
    ]
    fits = (name for pattern in patterns for name, form in forms if re.fullmatch(pattern, form))
    return list(dict.fromkeys(fits))
