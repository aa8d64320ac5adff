"""Binds a job's values, such as "-EMZ" or "Column 18 + 5", to the columns of a table."""

import functools
import math
import operator
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError, counted, located, warn
from aem.formats.tables._tokeniser import is_null, to_number
from aem.formats.tables.fields import Field, column_number
from aem.formats.tables.table import NO_COLUMN, Bands, Schema, Table
from aem.formats.units import Unit

_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_INVERSES = {"+": operator.sub, "-": operator.add, "*": operator.truediv, "/": operator.mul}
_EXPRESSION = re.compile(
    r"(?P<sign>[-+]?)\s*(?P<name>.+?)(?:\s*(?P<operator>[-+*/])\s*(?P<constant>[-+]?[\d.]+(?:[ed][-+]?\d+)?))?",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class BoundValue:
    """A constant, or columns with a sign and one operation."""

    constant: Floats
    field: Field | None = None
    sign: float = 1.0
    operation: str = "+"
    unit: Unit | None = None  # from which the columns are converted first

    def __call__(self, table: Table) -> Floats:
        """Return the values: (record,), or (record, band). A constant has no record axis."""
        if self.field is None:
            return self.constant
        values = table._values[:, self.field.columns]
        for band, words in _text_bands(table, self.field):
            values[:, band] = [_number_in(word) for word in words]
        if self.unit:
            values = self.unit.convert(values)
        with np.errstate(all="ignore"):
            values = _OPERATORS[self.operation](self.sign * values, self.constant)
        return np.asarray(values if self.constant.ndim else values[:, 0])

    def written(self, values: Floats) -> Floats:
        """Return what the columns would hold to give these values, if they have no unit."""
        return np.asarray(_INVERSES[self.operation](values, self.constant) / self.sign)

    def of_bands(self, bands: slice) -> "BoundValue":
        """Return the value for only those bands. A single band goes on serving for all."""
        if self.field and self.field.bands > 1:
            return replace(
                self, field=replace(self.field, columns=self.field.columns[bands], band_names=())
            )
        return replace(self, constant=self.constant[bands]) if self.constant.size > 1 else self

    @property
    def is_plain(self) -> bool:
        """Whether it is a field just as the table holds it."""
        return (
            self.field is not None
            and self.unit is None
            and self.sign == 1
            and self.operation == "+"
            and not self.constant.any()
        )

    @property
    def has_factor(self) -> bool:
        return self.operation in "*/"

    def converted(self, unit: Unit | None, place: str) -> "BoundValue":
        """Convert from the unit that the field declares, unless the job gives its own factor."""
        if self.field is None or unit is None or unit.is_standard:
            return self
        if not self.has_factor:
            return replace(self, unit=unit)
        factor = _OPERATORS[self.operation](1, self.constant.item())
        if factor != 1 and not (
            unit.power == 1 and math.isclose(abs(factor), unit.factor, rel_tol=0.02)
        ):
            warn(
                f"{place}{self.field.name} is in {unit.name}, and the factor {factor:g} is taken "
                "as its whole conversion; leave the factor out to have the units converted"
            )
        return self


def _text_bands(table: Table, field: Field) -> list[tuple[int, Sequence[str]]]:
    columns = enumerate(field.columns)
    return [(band, table._texts[column]) for band, column in columns if column in table._texts]


def unreadable_text(table: Table, field: Field) -> Iterator[tuple[int, str]]:
    """Yield the row and text of each cell that should hold a number, and does not."""
    for _, words in _text_bands(table, field):
        for row, word in enumerate(words):
            if not is_null(word) and np.isnan(_number_in(word)):
                yield row, word


@functools.lru_cache(maxsize=1024)
def _number_in(word: str) -> float:
    """Read a number from text. Line numbers are often declared as text, or written as L1010."""
    number = to_number(re.sub(r"^[A-Za-z]{1,4}\s*", "", word.strip()))
    return np.nan if number is None else number


def bind(
    schema: Schema,
    value: float | list[float] | list[str] | str,
    place: str,
    bands: Bands | None = None,
) -> BoundValue:
    """Bind a number, a list or an expression to a table's columns. `place` starts any message."""
    with located(place):
        if (
            isinstance(value, str)
            and not schema.find(value.removeprefix("-"))
            and (number := to_number(value)) is not None
        ):
            value = number
        if isinstance(value, str):
            return _bind_field(schema, value, bands)
        if isinstance(value, list) and value and isinstance(value[0], str):
            return _bind_fields(schema, list(map(str, value)), bands)
        constant = np.atleast_1d(value).astype(float)
        if len(constant) != 1 and len(constant) != (bands.count if bands else 1):
            wanted = f"one, or one for each of the {bands.count} {bands.of}s" if bands else "one"
            raise InputError(f"there are {len(constant)} numbers; give {wanted}")
        if np.isnan(constant).any():
            raise InputError("give a number, not nan")
        return BoundValue(np.broadcast_to(constant, bands.count) if bands else constant.reshape(()))


def parse_field(schema: Schema, text: str) -> tuple[Field, BoundValue]:
    """Return the field that an expression names, and the expression. Names may hold any marks."""
    parts = _EXPRESSION.fullmatch(text.strip())
    for sign, name in ((1, text), (-1, text[1:] if text.startswith("-") else "")):
        if name and (field := schema.find(name)):
            return field, BoundValue(np.zeros(()), field, sign)
    if parts is None:
        raise InputError(
            f"'{text}' is not a field; write its name, with an optional sign and constant"
        )
    field = schema.require(parts["name"])
    constant = to_number(parts["constant"] or "0")
    if constant is None or (parts["operator"] == "/" and constant == 0):
        raise InputError(
            f"'{parts['constant']}' cannot be applied to {field.name}; correct the number"
        )
    return field, BoundValue(
        np.array(constant), field, -1 if parts["sign"] == "-" else 1, parts["operator"] or "+"
    )


def _bind_fields(schema: Schema, names: list[str], bands: Bands | None) -> BoundValue:
    fields = list(map(schema.require, names))
    columns = tuple(column for field in fields for column in field.columns)
    if bands is None or len(columns) != bands.count:
        wanted = f"one for each of the {bands.count} {bands.of}s" if bands else "one, and no list"
        raise InputError(f"these fields have {len(columns)} columns; give {wanted}")
    return BoundValue(np.zeros(1), replace(fields[0], columns=columns, band_names=()))


def _bind_field(schema: Schema, text: str, bands: Bands | None) -> BoundValue:
    field, bound = parse_field(schema, text)
    if bands is None:
        if field.bands != 1:
            raise InputError(f"the field {field.name} has {field.bands} bands; give a field of one")
        return bound
    bound = replace(bound, constant=bound.constant.reshape(1))
    starts_run = column_number(_EXPRESSION.fullmatch(text.strip())["name"]) is not None  # type: ignore[index]
    if field.bands == 1 and not starts_run:
        if bands.fills or bands.count == 1:
            return bound
        # The first gate's name stands for it and the gates that follow.
        for array in (array for array in schema.grouped if field.name in array.band_names):
            columns = array.columns[array.band_names.index(field.name) :][: bands.count]
            if len(columns) == bands.count:
                return replace(bound, field=replace(field, columns=columns))
    if starts_run:
        if field.column + bands.count > schema.columns:
            raise InputError(
                f"{bands.count} {bands.of}s from column {field.column + 1} run past the "
                f"{schema.columns} columns of {schema.path}; correct the column"
            )
        columns = range(field.column, field.column + bands.count)
        return replace(bound, field=replace(field, columns=columns))
    if bands.picks and field.bands == bands.picked_from:
        columns = [NO_COLUMN if band < 0 else field.columns[band] for band in bands.picks]
        return replace(bound, field=replace(field, columns=tuple(columns), band_names=()))
    skip = bands.skip if field.bands > bands.count or bands.spare is None else 0
    spare = field.bands - skip - bands.count
    if spare < 0 or (bands.spare is not None and spare > bands.spare):
        owner = "earth" if "layer" in bands.of else "system"
        raise InputError(
            f"the field {field.name} has {counted(field.bands, 'band')} but the {owner} "
            f"needs {bands.count} {bands.of}s; the {bands.of} counts must agree, so check both"
        )
    return replace(
        bound, field=replace(field, columns=field.columns[skip:][: bands.count], band_names=())
    )
