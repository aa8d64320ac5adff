"""Binds a job's values, such as "-EMZ" or "Column 18 + 5", to the columns of a table."""

import operator
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError, located
from aem.formats._tokeniser import is_null, to_number
from aem.formats.sniffing import group_bands
from aem.formats.table import Field, Schema, Table, column_number

_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_EXPRESSION = re.compile(
    r"(?P<sign>[-+]?)\s*(?P<name>.+?)(?:\s*(?P<operator>[-+*/])\s*(?P<constant>[-+]?[\d.]+(?:[ed][-+]?\d+)?))?",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Bound:
    """A constant, or columns with a sign and one operation."""

    constant: Floats
    field: Field | None = None
    sign: float = 1.0
    operation: str = "+"

    def __call__(self, table: Table) -> Floats:
        """Shape (record,), or (record, band) for an array; a constant has no record axis."""
        if self.field is None:
            return self.constant
        values = table._values[:, self.field.columns]
        for band, words in _text_bands(table, self.field):
            values = values.copy()
            values[:, band] = [_number_in(word) for word in words]
        with np.errstate(all="ignore"):
            values = _OPERATORS[self.operation](self.sign * values, self.constant)
        return np.asarray(values if self.constant.ndim else values[:, 0])

    @property
    def is_plain(self) -> bool:
        return (
            self.field is not None
            and self.sign == 1
            and self.operation == "+"
            and not self.constant.any()
        )


def _text_bands(table: Table, field: Field) -> list[tuple[int, Sequence[str]]]:
    columns = enumerate(range(field.column, field.column + field.bands))
    return [(band, table._texts[column]) for band, column in columns if column in table._texts]


def unreadable_text(table: Table, field: Field) -> Iterator[tuple[int, str]]:
    """The rows and cells of a field that is used as numbers, but holds other text."""
    for _, words in _text_bands(table, field):
        for row, word in enumerate(words):
            if not is_null(word) and np.isnan(_number_in(word)):
                yield row, word


def _number_in(word: str) -> float:
    """Line numbers are often declared as text, or written as L1010."""
    number = to_number(re.sub(r"^[A-Za-z]{1,4}\s*", "", word.strip()))
    return np.nan if number is None else number


@dataclass(frozen=True)
class Bands:
    """How many values an array needs, and what else a field may hold."""

    count: int
    of: str  # "window" or "layer"
    skip: int = 0  # bands to pass over at the start of a field that has more than `count`
    spare: int | None = 0  # and at its end; None for any number
    fills: bool = False  # whether a field of one band serves for all


def bind(
    schema: Schema, value: float | list[float] | str, place: str, bands: Bands | None = None
) -> Bound:
    """`place` starts any message."""
    with located(place):
        if (
            isinstance(value, str)
            and not schema.find(value)
            and (number := to_number(value)) is not None
        ):
            value = number
        if isinstance(value, str):
            return _bind_field(schema, value, bands)
        constant = np.atleast_1d(value).astype(float)
        if len(constant) != 1 and len(constant) != (bands.count if bands else 1):
            wanted = f"one, or one for each of the {bands.count} {bands.of}s" if bands else "one"
            raise InputError(f"there are {len(constant)} numbers; give {wanted}")
        if np.isnan(constant).any():
            raise InputError("give a number, not nan")
        return Bound(np.broadcast_to(constant, bands.count) if bands else constant.reshape(()))


def parse_field(schema: Schema, text: str) -> tuple[Field, Bound]:
    """The field that an expression names, and what is done to it. Names may hold any marks."""
    parts = _EXPRESSION.fullmatch(text.strip())
    grouped = replace(schema, fields=tuple(group_bands(schema.fields)))
    for sign, name in ((1, text), (-1, text[1:] if text.startswith("-") else "")):
        if name and (field := schema.find(name) or grouped.find(name)):
            return field, Bound(np.zeros(()), field, sign)
    if parts is None:
        raise InputError(
            f"'{text}' is not a field; write its name, with an optional sign and constant"
        )
    field = (
        schema.find(parts["name"]) or grouped.find(parts["name"]) or schema.require(parts["name"])
    )
    constant = to_number(parts["constant"] or "0")
    if constant is None or (parts["operator"] == "/" and constant == 0):
        raise InputError(
            f"'{parts['constant']}' cannot be applied to {field.name}; correct the number"
        )
    return field, Bound(
        np.array(constant), field, -1 if parts["sign"] == "-" else 1, parts["operator"] or "+"
    )


def _bind_field(schema: Schema, text: str, bands: Bands | None) -> Bound:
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
        group = next((f for f in group_bands(schema.fields) if field.name in f.band_names), None)
        starts_run = group is not None and field.column + bands.count <= group.column + group.bands
    if starts_run:
        if field.column + bands.count > schema.columns:
            raise InputError(
                f"{bands.count} {bands.of}s from column {field.column + 1} run past the "
                f"{schema.columns} columns of {schema.path}; correct the column"
            )
        return replace(bound, field=replace(field, bands=bands.count))
    skip = bands.skip if field.bands > bands.count or bands.spare is None else 0
    spare = field.bands - skip - bands.count
    if spare < 0 or (bands.spare is not None and spare > bands.spare):
        owner = "system" if bands.of == "window" else "earth"
        raise InputError(
            f"the field {field.name} has {field.bands} band{'s' * (field.bands > 1)} but the "
            f"{owner} "
            f"needs {bands.count} {bands.of}s; the {bands.of} counts must agree, so check both"
        )
    return replace(bound, field=replace(field, column=field.column + skip, bands=bands.count))
