"""The fields of a table: the arrays that numbered columns form, and the usual names."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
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
    attributes: Mapping[str, str] = field(default_factory=dict)  # such as datum and projection
    band_names: tuple[str, ...] = ()  # where each column has a name of its own

    @property
    def column(self) -> int:
        """The first band's."""
        return self.columns[0]

    @property
    def bands(self) -> int:
        return len(self.columns)

    def band(self, index: int) -> "Field":
        """One column, with what this field says of it."""
        name = self.name if self.bands == 1 else f"{self.name}[{index + 1}]"
        name = self.band_names[index] if self.band_names else name
        return replace(self, name=name, columns=self.columns[index : index + 1], band_names=())

    def unit(self, dimension: Dimension) -> Unit | None:
        """As the header or the name declares it."""
        return declared_unit(self.name, self.units, dimension)


def single(name: str, column: int, units: str = "") -> Field:
    return Field(name, range(column, column + 1), units=units)


def unnamed(column: int) -> Field:
    return single(f"Column {column + 1}", column)


def column_number(name: str) -> int | None:
    """The 18 of "Column 18"."""
    match = re.fullmatch(r"\s*column\s*(\d{1,9})\s*", name, re.IGNORECASE)
    return int(match[1]) if match else None


class _Band(NamedTuple):
    """A column's name, taken apart."""

    stem: str
    number: float  # a count, or a gate's time
    is_time: bool
    units: str


def _as_band(name: str) -> _Band | None:
    if (number := to_number(name)) is not None:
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
            return _Band(
                timed[1] or UNNAMED_ARRAY, number * (unit.factor if unit else 1), True, units
            )
    if (match := _NUMBERED.fullmatch(bare)) and match[1].strip():
        number = float(match[2] or match[3] or match[4])
        return _Band(match[1].strip() + (match[5] or ""), number, False, units)
    return None


def _numbered(fields: Sequence[Field]) -> dict[str, list[tuple[_Band, Field]]]:
    """The columns that share each stem, in the order of their numbers."""
    found = defaultdict(list)
    for one in fields:
        is_plain = one.bands == 1 and not one.is_text and column_number(one.name) is None
        if is_plain and (band := _as_band(one.name)):
            found[band.stem.lower()].append((band, one))
    return {stem: sorted(run, key=lambda pair: pair[0].number) for stem, run in found.items()}


def _why_no_array(run: Sequence[tuple[_Band, Field]]) -> str:
    """Empty if the columns do form one."""
    steps = [b[0].number - a[0].number for a, b in itertools.pairwise(run)]
    if 0 in steps:
        return f"{run[steps.index(0)][1].name} is there twice"
    if len({band.units or one.units for band, one in run} - {""}) > 1:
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
    taken = Counter(one.name.lower() for one in fields)
    arrays: dict[tuple[str, int], Field] = {}
    for stem, run in _numbered(fields).items():
        if len(run) >= least and not taken[stem] and not _why_no_array(run):
            (band, first), members = run[0], [one for _, one in run]
            array = replace(
                first,
                name=band.stem,
                columns=tuple(one.column for one in members),
                units=first.units or band.units,
                band_names=tuple(one.name for one in members),
            )
            arrays |= {(one.name, one.column): array for one in members}
    grouped = (arrays.get((one.name, one.column), one) for one in fields)
    return list({id(one): one for one in grouped}.values())


def why_no_array(fields: Sequence[Field], name: str) -> str:
    """Why the numbered columns with this stem are not an array; empty if there are none."""
    run = _numbered(fields).get(name.strip().lower(), [])
    return _why_no_array(run) if len(run) > 1 else ""


# Patterns, best first.
POSITION = {
    "x": ("easting", "x|east|utmx|xcoord", r"\w*easting\w*|mgae(ast)?|en\d\d\w*|eutm\w*"),
    "y": ("northing", "y|north|utmy|ycoord", r"\w*northing\w*|mgan(orth)?|nn\d\d\w*|nutm\w*"),
}
LINE = (r"line(no|number)?", r"(flight)?line(name|id)?")


def matching(names: Iterable[str], patterns: Iterable[str]) -> list[str]:
    """The names that fit a pattern, best first. Case, marks and units are ignored."""
    forms = {
        name: [re.sub(r"\(.*\)|[\W_]", "", one.lower()) for one in (name, split_name(name)[0])]
        for name in names
    }
    fits = (
        name
        for pattern in patterns
        for name in forms
        if any(re.fullmatch(pattern, form) for form in forms[name])
    )
    return list(dict.fromkeys(fits))
