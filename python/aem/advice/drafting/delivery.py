"""A delivered table: some of its records, and its fields by their usual names."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError
from aem.formats.tables.fields import Field, column_number, matching
from aem.formats.tables.reading import open_survey_table
from aem.formats.tables.table import Source, Table, TableOptions
from aem.formats.units import Dimension
from aem.survey.screening import looks_null

_RUNS, _RUN = 12, 250  # of consecutive records, from all over the survey
_LEAST_NULL = 999


@dataclass(frozen=True)
class Delivery:
    source: Source
    options: TableOptions
    sample: Table

    @classmethod
    def of(cls, path: Path, options: TableOptions) -> "Delivery":
        source = open_survey_table(path, options)
        if all(column_number(one.name) for one in source.schema.fields):
            raise InputError(
                f"{path}: its columns have no names, so they cannot be told apart; give its header "
                "with --header, or add a row of names"
            )
        if not (count := source.count()):
            raise InputError(f"{path}: there are no records")
        starts = np.linspace(0, max(count - _RUN, 0), _RUNS).astype(np.int64)
        records = np.unique(np.minimum(starts[:, None] + np.arange(_RUN), count - 1))
        found = cls(source, options, source.read(records))
        is_plain = options.null is None and not source.systems
        if is_plain and (null := found._undeclared_null()) is not None:
            return cls.of(path, replace(options, null=null))
        return found

    def _undeclared_null(self) -> float | None:
        """The commonest value, such as -9999, that can be no measurement."""
        values = self.sample._values
        suspects = values[looks_null(values) & (np.abs(values) >= _LEAST_NULL)]
        found, counts = np.unique(suspects, return_counts=True)
        is_common = (
            counts.max(initial=0) > (2 if found[counts.argmax()] < 0 else 20)
            if len(found)
            else False
        )
        return float(found[counts.argmax()]) if is_common else None

    @property
    def path(self) -> Path:
        return self.source.schema.path

    @cached_property
    def singles(self) -> dict[str, Field]:
        found: dict[str, Field] = {}
        for one in self.source.schema.grouped:
            # Two columns such as X_NAD27 and X_NAD83 may look like an array.
            for part in map(one.band, range(one.bands)) if one.bands < 4 else ():
                found.setdefault(part.name, part)
        return found

    def values(self, field: Field) -> Floats:
        """(record, band)."""
        return self.sample._values[:, field.columns]

    def typical(self, name: str, dimension: Dimension | None = None) -> float:
        """The median, in our units; NaN if the field is mostly null."""
        field = self.singles[name]
        values = self.values(field)[:, 0]
        unit = field.unit(dimension) if dimension else None
        known = values[np.isfinite(values)]
        is_filled = len(known) > 0.3 * len(values)
        return float(np.median(known)) * (unit.factor if unit else 1) if is_filled else np.nan

    def named(self, patterns: Iterable[str], described: str = "", never: str = "") -> list[str]:
        """The fields whose names fit, best first; then those whose descriptions do."""
        found = matching(self.singles, patterns)
        if described:
            fits = re.compile(described, re.IGNORECASE).search
            found += [name for name, one in self.singles.items() if fits(one.description)]
        return [
            name
            for name in dict.fromkeys(found)
            if not (never and re.search(never, name, re.IGNORECASE))
            and (self.singles[name].is_text or np.isfinite(self.typical(name)))
        ]
