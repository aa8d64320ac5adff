"""Finds the undeclared nulls in the fields that a job uses, and reads them as nulls."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from aem._arrays import Flags, Floats, Integers
from aem.formats.tables.fields import Field
from aem.formats.tables.table import Fault, Table
from aem.survey.screening import looks_null, out_of_sequence

Content = Literal["gates", "length", "angle", "other"]

# The least size of a null. A bird may well be 99 m behind, and a primary field may be 999.
_LEAST_NULL = {"length": 999, "angle": 99, "other": 9999}


class Nulls(NamedTuple):
    """One value that stands for no data in one field."""

    name: str
    value: float
    rows: Integers


def _nulls_in(values: Floats, content: Content) -> Flags:
    if content == "gates":
        return out_of_sequence(values)
    return looks_null(values) & (np.abs(values) >= _LEAST_NULL[content])


def screened(table: Table, fields: Iterable[tuple[Field, Content]]) -> tuple[Table, list[Nulls]]:
    """A null gate is left out of its sounding. Any other null keeps the sounding from being used.

    Each row is judged alone, so the answer does not depend on how the table is cut into blocks.
    """
    values, faults, found = table._values, list(table._faults), []
    for field, content in fields:
        cells = values[:, field.columns]
        if not (is_null := _nulls_in(cells, content)).any():
            continue
        for value in np.unique(cells[is_null]).tolist():
            rows = np.flatnonzero((is_null & (cells == value)).any(axis=1))
            found.append(Nulls(field.name, value, rows))
            why = f"{field.name} is {value:.10g}, which looks like a null"
            for row in rows.tolist() if content != "gates" else ():
                faults.append(Fault(row, field.column, f"{table._place(row)}: {why}"))
        values = values.copy()
        values[:, field.columns] = np.where(is_null, np.nan, cells)
    return replace(table, _values=values, _faults=faults), found
