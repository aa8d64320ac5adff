"""A delivered table: a sample of its records, and what its fields seem to hold."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from aem._arrays import Floats
from aem.advice import thresholds
from aem.errors import InputError
from aem.formats.tables.fields import Field, column_number, matching
from aem.formats.tables.reading import open_survey_table
from aem.formats.tables.table import Source, Table, TableOptions
from aem.formats.units import Dimension
from aem.processing.segments import quantile
from aem.survey.screening import looks_null

_RUNS, _RUN_LENGTH = 12, 250  # the sample: runs of consecutive records, from all over the survey

_ERROR_NAME = r"std|sdev|dev|err|unc|sigma|variance|(?<!plus.)(?<!with.)(?<!plus)noise"
_ERROR_DESCRIPTION = r"(?i)uncertaint|standard.deviation|relative error"
_NOT_DATA = (
    r"in.?use|flag|mask|culled|conductiv|resistiv|^(rho|cond|res)|thick|^thk|depth|^dep|vlf|tau"
)
_NOT_AN_AXIS = (  # words whose x, y or z names no component
    r"hz|xyz|index|ma?x\b|aux|flux|decay|array|secondary|primary|delay|quality|noisy|ized?"
    r"|[tr]x(?=[\W_]|$)"
)
_RAWNESS = {r"filt": 1, r"comp(?!onent)": 2, r"raw": 3, r"(?<!non)(?<!non.)hprg|on.?time": 4}
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}


@dataclass(frozen=True, eq=False)
class Array:
    """A field of many bands, which may hold decays or their errors."""

    field: Field
    values: Floats  # (record, band), of the delivery's sample

    @property
    def name(self) -> str:
        return self.field.name

    @property
    def is_error(self) -> bool:
        is_described = re.search(_ERROR_DESCRIPTION, self.field.description)
        return bool(is_described or re.search(_ERROR_NAME, self.name.lower()))

    @property
    def component(self) -> str:
        """The axis "x", "y" or "z" that its name or description gives; empty if neither does."""
        letters = set(re.findall("[xyz]", re.sub(_NOT_AN_AXIS, "", self.name.lower())))
        if len(letters) == 1:
            return str(letters.pop())
        described = re.search(r"\b([XYZ])[ -](?:comp|dB/dt|B.field|coil)", self.field.description)
        return described[1].lower() if described else ""

    @property
    def moment(self) -> str:
        return moment_in(self.name)

    @property
    def measures(self) -> str:
        """The quantity, "B" or "dB/dt", that its name or units give; empty if neither does."""
        name, units = self.name.lower(), self.field.units.lower()
        if re.search(r"db|^sf", name) or re.search(r"t/s|^.?v(?![.* ]*ms)", units):
            return "dB/dt"
        if re.search(r"^b[f_]?[xyz]|bfield|(^|_)bf", name) or re.search(r"^.?t\b|ms", units):
            return "B"
        return ""

    @property
    def unit(self) -> float | None:
        """Its stated unit, in T or T/s; None if it states none."""
        match = re.match(r"\(?([munpfµ]?)[VT]\b([.* ]*ms)?", self.field.units.strip())
        return _PREFIXES[match[1]] * (1e-3 if match[2] else 1) if match else None

    @property
    def rawness(self) -> int:
        """How ill its name says that it suits an inversion: 0 for final data, and 4 at worst."""
        name = self.name.lower()
        if re.search(r"(plus|with).?noise|noisy", name):
            return -1  # of a synthetic survey, these stand for the measured data
        return max((rank for words, rank in _RAWNESS.items() if re.search(words, name)), default=0)

    @property
    def is_standardised(self) -> bool:
        """Whether it is corrected to a standard height, pitch, roll and geometry (HPRG)."""
        return self.rawness == max(_RAWNESS.values()) and "hprg" in self.name.lower()

    @cached_property
    def typical(self) -> Floats:
        """Each band's median size; NaN if it has no values."""
        return quantile(np.abs(self.values), 0.5, np.isfinite(self.values))

    @property
    def decays(self) -> bool:
        early, late = np.split(self.typical[self.typical > 0], [np.sum(self.typical > 0) // 2])
        return len(late) > 1 and bool(early.max() > thresholds.LEAST_DECAY * late.min())


def moment_in(name: str) -> str:
    """Return the transmitter moment, "low" or "high", that a name gives; or an empty string."""
    words = " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Za-z][a-z]*", name)).lower()
    match = re.search(r"\b(?:(?P<low>s?lm[xyz]?|low)|(?P<high>hm[xyz]?|high))\b", words)
    return str(match.lastgroup) if match else ""


@dataclass(frozen=True)
class Delivery:
    """A survey's table, with a sample of its records on which every choice is based."""

    source: Source
    options: TableOptions
    sample: Table

    @classmethod
    def open(cls, path: Path, options: TableOptions) -> "Delivery":
        """Sample a table. A common value that can be no measurement is read as its null."""
        source = open_survey_table(path, options)
        if all(column_number(field.name) for field in source.schema.fields):
            raise InputError(
                f"{path}: its columns have no names, so they cannot be told apart; give its header "
                "with --header, or add a row of names"
            )
        if not (count := source.count()):
            raise InputError(f"{path}: there are no records")
        starts = np.linspace(0, max(count - _RUN_LENGTH, 0), _RUNS).astype(np.int64)
        records = np.unique(np.minimum(starts[:, None] + np.arange(_RUN_LENGTH), count - 1))
        sample = source.read(records)
        if options.null is None and not source.systems and (null := _undeclared_null(sample)):
            return cls.open(path, replace(options, null=null))
        return cls(source, options, sample)

    @property
    def path(self) -> Path:
        return self.source.schema.path

    @cached_property
    def arrays(self) -> list[Array]:
        """The fields that may hold decays or their errors."""
        return [
            Array(field, self.sample._values[:, field.columns])
            for field in self.source.schema.grouped
            if field.bands >= thresholds.LEAST_BANDS
            and not (field.is_text or re.search(_NOT_DATA, field.name.lower()))
        ]

    @cached_property
    def scalars(self) -> dict[str, Field]:
        """The fields of one column, by name."""
        scalars: dict[str, Field] = {}
        for field in self.source.schema.grouped:
            if field.bands < thresholds.LEAST_BANDS:
                for band in map(field.band, range(field.bands)):
                    scalars.setdefault(band.name, band)
        return scalars

    def column(self, name: str) -> Floats:
        return self.sample._values[:, self.scalars[name].columns][:, 0]

    def typical(self, name: str, dimension: Dimension | None = None) -> float:
        """Return a field's median, in our unit of `dimension`; NaN if it is mostly null."""
        values = self.column(name)
        unit = self.scalars[name].unit(dimension) if dimension else None
        known = values[np.isfinite(values)]
        if len(known) <= thresholds.LEAST_FILLED * len(values):
            return np.nan
        return float(np.median(known)) * (unit.factor if unit else 1)

    def metres(self, name: str) -> float:
        return self.typical(name, "length")

    def named(self, patterns: Iterable[str], described: str = "", never: str = "") -> list[str]:
        """Return the filled fields whose names fit, best first; then those `described` so."""
        names = matching(self.scalars, patterns)
        if described:
            fits = re.compile(described, re.IGNORECASE).search
            names += [name for name, field in self.scalars.items() if fits(field.description)]
        return [
            name
            for name in dict.fromkeys(names)
            if not (never and re.search(never, name, re.IGNORECASE))
            and (self.scalars[name].is_text or np.isfinite(self.typical(name)))
        ]


def _undeclared_null(sample: Table) -> float | None:
    """Return the commonest value, such as -9999, that can be no measurement."""
    is_suspect = looks_null(sample._values) & (np.abs(sample._values) >= thresholds.LEAST_NULL)
    if not is_suspect.any():
        return None
    suspects, counts = np.unique(sample._values[is_suspect], return_counts=True)
    null = float(suspects[counts.argmax()])
    by_chance = thresholds.NEGATIVE_NULLS if null < 0 else thresholds.POSITIVE_NULLS
    return null if counts.max() > by_chance else None
