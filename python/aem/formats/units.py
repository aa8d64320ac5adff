"""The units that files declare, and their conversion to metres, S/m, seconds, degrees and percent.

Every reader asks here. What a spelling means depends on the quantity: "ms" is a time, and "mS/m" a
conductivity.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from aem._arrays import Floats

Dimension = Literal["length", "conductivity", "time", "angle", "ratio", "current"]
BEYOND_ANY_DEPTH = 9000.0  # m; a 999 may be a real depth, but a 9999 is a null


@dataclass(frozen=True)
class Unit:
    """A value in this unit is `factor` x value^`power` in the package's own unit."""

    name: str
    factor: float = 1.0
    power: int = 1

    @property
    def is_standard(self) -> bool:
        return self.factor == 1 and self.power == 1

    def convert(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self.factor * (values if self.power == 1 else 1 / values))


METRE, FOOT = Unit("m"), Unit("ft", 0.3048)
SIEMENS_PER_METRE, OHM_METRE = Unit("S/m"), Unit("ohm-m", power=-1)

_METRE = r"(m|met(re|er)s?)"
_SIEMENS, _PER = r"(s|mhos?|siemens)", r"(/|per)?"
# What may follow a length's unit: the level from which it is measured.
_LEVEL = (
    r"(ahd|a?msl|asl|agl|bgl|bgs|bns|rl|e|n|a?od|[ab]?toc|b?kb|navd\d*|ngvd\d*|egm\d*|wgs\d*"
    r"|(above|below)\w*)?"
)
_SPELLINGS: dict[Dimension, dict[str, Unit]] = {
    "length": {
        _METRE + _LEVEL: METRE,
        r"(us(survey)?(ft|feet|foot)|(ft|feet|foot)us|survey(ft|feet|foot))": Unit(
            "US survey ft", 1200 / 3937
        ),
        r"f|(international|intl?)?(ft|feet|foot)" + _LEVEL: FOOT,
        r"km|kilomet(re|er)s?": Unit("km", 1e3),
        r"dm|decimet(re|er)s?": Unit("dm", 0.1),
        r"cm|centimet(re|er)s?": Unit("cm", 1e-2),
        r"mm|millimet(re|er)s?": Unit("mm", 1e-3),
    },
    "conductivity": {
        _SIEMENS + _PER + _METRE: SIEMENS_PER_METRE,
        rf"m(illi)?{_SIEMENS}{_PER}{_METRE}|mmhos?": Unit("mS/m", 1e-3),
        rf"m(illi)?{_SIEMENS}{_PER}cm|ds/m": Unit("mS/cm", 0.1),
        rf"(u|micro){_SIEMENS}{_PER}cm": Unit("uS/cm", 1e-4),
        rf"(u|micro){_SIEMENS}{_PER}{_METRE}": Unit("uS/m", 1e-6),
        rf"{_SIEMENS}{_PER}cm": Unit("S/cm", 100.0),
        rf"ohms?(/?{_METRE}|m2/m)": OHM_METRE,
        r"ohms?(ft|feet|foot)": Unit("ohm-ft", 1 / 0.3048, -1),
        r"ohms?cm": Unit("ohm-cm", 100.0, -1),
    },
    "time": {
        r"s|sec(ond)?s?": Unit("s"),
        r"(m|milli)(s|sec(ond)?s?)": Unit("ms", 1e-3),
        r"(u|micro)(s|sec(ond)?s?)": Unit("us", 1e-6),
        r"(n|nano)(s|sec(ond)?s?)": Unit("ns", 1e-9),
    },
    "angle": {
        r"°|deg(ree)?s?": Unit("degrees"),
        r"rad(ian)?s?": Unit("radians", 180 / math.pi),
    },
    "ratio": {r"%|percent|pct": Unit("%"), r"frac(tion)?|relative": Unit("fraction", 100.0)},
    "current": {r"a|amp(ere)?s?": Unit("A")},
}
_BRACKETS = re.compile(r"(.*?)[\s_]*[(\[{（［]([^()\[\]{}（［]*)[)\]}）］]\s*")


def unit_names(dimension: Dimension) -> str:
    """Return the units of a dimension, for a message that lists the choices."""
    return ", ".join(unit.name for unit in _SPELLINGS[dimension].values())


def parse_unit(text: str, dimension: Dimension) -> Unit | None:
    """Return the unit that `text` spells, if it is one of this dimension.

    >>> parse_unit("Feet (NAVD88)", "length").factor, parse_unit("mS m-1", "conductivity").factor
    (0.3048, 0.001)
    """
    plain = re.sub("[µμ]", "u", text.lower().replace("ω", "ohm"))
    plain = re.sub(r"[\s.*·]*(c?m)(\^|\*\*)?(-1|⁻¹)$", r"/\1", plain)
    # Words in brackets after a unit only say what it is measured from.
    for spelling in (plain, re.sub(r"(?<=\w)\s*\(.*\)\s*$", "", plain)):
        compact = re.sub(r"[\s._*·,()\[\]-]", "", spelling)
        for pattern, unit in _SPELLINGS[dimension].items():
            if re.fullmatch(pattern, compact):
                return unit
    return None


def is_unit(text: str) -> bool:
    return any(parse_unit(text, dimension) for dimension in _SPELLINGS)


def split_name(name: str, dimensions: Iterable[Dimension] = _SPELLINGS) -> tuple[str, str]:
    """Return a column's name without the units that end it, and those units.

    >>> split_name("Depth (ft)"), split_name("Cond_mS_m"), split_name("Depth_to")
    (('Depth', 'ft'), ('Cond', 'mS_m'), ('Depth_to', ''))
    """
    match = _BRACKETS.fullmatch(name)
    if match and match[1]:
        return match[1], match[2].strip()
    for mark in re.finditer(r"(?<=\w)[_ .]+", name):
        ending = name[mark.end() :]
        # A lone f or a is more often a label than feet or amperes.
        if ending.lower() not in ("f", "a") and any(parse_unit(ending, d) for d in dimensions):
            return name[: mark.start()], ending
    if match := re.fullmatch(r"(.*[a-z])(Ft|Feet)", name):
        return match[1], match[2]
    return name, ""


def coordinate_unit(declared: Unit | None, of_crs: float | None) -> Unit:
    """Return the unit of x or y. `of_crs`, the CRS's unit in metres, says which foot is meant."""
    if declared and not (of_crs and math.isclose(declared.factor, of_crs, rel_tol=1e-4)):
        return declared
    return Unit("the unit of the CRS", of_crs) if of_crs else METRE


def declared_unit(name: str, units: str, dimension: Dimension) -> Unit | None:
    """Return the unit of this dimension that a field's header, or else its name, declares."""
    if unit := parse_unit(units, dimension):
        return unit
    stem, ending = split_name(name, [dimension])
    # As in "Elevation_ft (NAVD88)" or "Elevation_ft_lidar".
    inner = re.search(r"(?i)[_ ](ft|feet)(?=[_ ])", name) if dimension == "length" else None
    return (
        parse_unit(ending, dimension)
        or parse_unit(split_name(stem, [dimension])[1], dimension)
        or (FOOT if inner else None)
    )
