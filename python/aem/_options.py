"""Options that are declared once: with their default, range, units, meaning and ga-aem key.

A class of `Options` is a table of a TOML job and a class in Python. Its validation, its docstring
and the manual's table of keys all come from the declarations:

    class Smoothing(Options):
        radius: float = option(100.0, units="m", above=0, ga_aem="Radius")
        "What the option does, as the docstring that follows it."
"""

import ast
import contextlib
import dataclasses
import inspect
import itertools
import math
import numbers
import operator
import os
import textwrap
import types
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import (
    Annotated,
    Any,
    ClassVar,
    Literal,
    Union,
    dataclass_transform,
    get_args,
    get_origin,
)

from aem.errors import OptionError, require_choice

_TYPES_IN_WORDS = {
    bool: "True or False",
    int: "a whole number",
    float: "a number",
    str: "text",
    Path: "a path",
    types.NoneType: "None",
}
_LIMITS = {
    "least": (operator.ge, "greater than or equal to", "≥"),
    "above": (operator.gt, "above", ">"),
    "most": (operator.le, "at most", "≤"),
    "below": (operator.lt, "below", "<"),
}


def option(
    default: Any = dataclasses.MISSING,
    *,
    units: str = "",
    unset: str = "",
    ga_aem: str = "",
    changes_result: bool = True,
    **limits: float,
) -> Any:
    """Declare an option. `unset` says in words what a default of None stands for.

    The `limits` are any of least, above, most and below. A limited option must also be finite,
    unless `most` is infinite. A run may be resumed after a change to an option that does not
    change its result.
    """
    about = {"units": units, "unset": unset, "ga_aem": ga_aem, "changes_result": changes_result}
    return dataclasses.field(default=default, metadata=about | {"limits": limits})


class _Docstring:
    """Adds the options to a class's docstring only when it is read, as that parses the source."""

    def __init__(self, written: str | None) -> None:
        self._written = inspect.cleandoc(written or "")

    def __get__(self, instance: object, owner: Any) -> str:
        lines = ["Parameters", "----------"]
        texts = meanings(owner)
        for field in dataclasses.fields(owner):
            heading = " or ".join(map(repr, choices(field.type))) or _type_name(field.type)
            if field.default is not dataclasses.MISSING:
                heading += f", default {field.default!r}"
            text = texts[field.name]
            if units := field.metadata.get("units"):
                text += f" In {units}."
            if unset := field.metadata.get("unset"):
                text += f" By default, {unset}."
            if span := allowed_range(field):
                text += f" It must be {span}."
            lines += [f"{field.name} : {heading}", textwrap.indent(textwrap.fill(text), "    ")]
        lines += ["", "Raises", "------", "InputError"]
        lines += ["    If an option has the wrong type, or is out of its range.", ""]
        head, mark, tail = self._written.partition("Examples\n")
        return "\n".join([head.rstrip(), "", *lines, mark + tail])


@dataclass_transform(kw_only_default=True, frozen_default=True)
class Options:
    """Each subclass is a frozen dataclass, whose fields are given by name and are checked."""

    __pydantic_config__: ClassVar[dict[str, str]] = {"extra": "forbid"}
    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def __init_subclass__(cls) -> None:
        written = cls.__doc__
        cls.__doc__ = written or cls.__name__
        dataclasses.dataclass(frozen=True, kw_only=True)(cls)
        cls.__doc__ = _Docstring(written)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            vars(self)[field.name] = _checked(field, getattr(self, field.name))


def _checked(field: dataclasses.Field[Any], given: Any) -> Any:
    """Return an option's value in plain Python, or raise InputError if it is not allowed."""
    if _is_choice(field.type) and isinstance(given, str):
        require_choice(field.name, given, choices(field.type))
    try:
        value = _as_type(given, field.type)
    except TypeError:
        message = f"{field.name} is {given!r:.60}; give {_in_words(field.type)}"
        raise OptionError(field.name, message) from None
    limits = field.metadata.get("limits")
    if limits and value is not None and not isinstance(value, str):
        for number in value if isinstance(value, tuple | list) else [value]:
            is_within = all(_LIMITS[kind][0](number, limit) for kind, limit in limits.items())
            if not is_within or (abs(number) == math.inf and limits.get("most") != math.inf):
                message = f"{field.name} is {value}; it must be {allowed_range(field)}"
                raise OptionError(field.name, message)
    return value


def _as_type(value: Any, kind: Any) -> Any:
    """Return the value, with NumPy's numbers and arrays as Python's. Raise TypeError unless it
    has that type."""
    origin, members = get_origin(kind), get_args(kind)
    if kind is Any or origin is Annotated:  # a job's own validator has checked the latter
        return value
    if hasattr(value, "__array__"):
        value = value.__array__().tolist()
    if origin in (Union, types.UnionType):
        for member in members:
            with contextlib.suppress(TypeError):
                return _as_type(value, member)
    elif origin is Literal:
        if value in members and not isinstance(value, bool):
            return members[members.index(value)]
    elif origin in (tuple, Sequence):
        if isinstance(value, tuple | list | range):
            kinds = members[:1] * len(value) if _is_of_any_length(kind) else members
            if len(kinds) == len(value):
                items = list(map(_as_type, value, kinds))
                return items if isinstance(value, list) else tuple(items)
    elif kind is bool:
        if isinstance(value, int) and value in (0, 1):
            return bool(value)
    elif kind in (int, float):
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            if kind is float:
                return value if isinstance(value, int) else float(value)
            if value % 1 == 0:
                return math.floor(value)
    elif isinstance(value, str | os.PathLike if kind is Path else origin or kind):
        return value
    raise TypeError(kind)


def _is_of_any_length(kind: Any) -> bool:
    return get_origin(kind) is Sequence or get_args(kind)[-1] is ...


def _in_words(kind: Any) -> str:
    """Say what a type takes, as in "a number, or None"."""
    origin, members = get_origin(kind), get_args(kind)
    if origin in (Union, types.UnionType):
        return ", or ".join(dict.fromkeys(map(_in_words, members)))
    if origin is Literal:
        return " or ".join(map(repr, members))
    if origin in (tuple, Sequence):
        length = "" if _is_of_any_length(kind) else f" of {len(members)}"
        return f"a list{length} in which each is {_in_words(members[0])}"
    return _TYPES_IN_WORDS.get(kind) or _type_name(kind)


def _types_within(kind: Any) -> Iterator[Any]:
    yield kind
    if get_origin(kind) is not Literal:
        for member in get_args(kind):
            yield from _types_within(member)


def choices(kind: Any) -> list[Any]:
    """Return the values of every Literal within a type."""
    literals = (part for part in _types_within(kind) if get_origin(part) is Literal)
    return [word for literal in literals for word in get_args(literal)]


def _is_choice(kind: Any) -> bool:
    """Whether the type takes only listed values, and perhaps None."""
    members = get_args(kind) if get_origin(kind) is Union else [kind]
    return all(get_origin(member) is Literal or member is types.NoneType for member in members)


def tables_within(kind: Any) -> list[type[Options]]:
    """Return the classes of options that a field of this type may hold."""
    classes = (part for part in _types_within(kind) if isinstance(part, type))
    return [part for part in classes if issubclass(part, Options)]


def _type_name(kind: Any) -> str:
    return str(kind.__name__ if isinstance(kind, type) else kind).replace("collections.abc.", "")


def allowed_range(field: dataclasses.Field[Any], short: bool = False) -> str:
    """Say what an option's limits are, in words or, if `short`, in signs."""
    limits = field.metadata.get("limits", {}).items()
    # A greater limit only keeps a number within 64 bits.
    said = (f"{_LIMITS[kind][1 + short]} {limit:g}" for kind, limit in limits if limit < 1e18)
    return " and ".join(said)


def meanings(kind: type[Options]) -> dict[str, str]:
    """Return each option's docstring, as one line."""
    texts = {}
    for owner in reversed(kind.__mro__[:-2]):
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(owner))).body
        for field, text in itertools.pairwise(getattr(definition, "body", ())):
            if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr):
                texts[ast.unparse(field.target)] = " ".join(ast.literal_eval(text.value).split())
    return {field.name: texts.get(field.name, "") for field in dataclasses.fields(kind)}


def changed(options: Options) -> dict[str, Any]:
    """Return the options that differ from their defaults."""
    values = ((field, getattr(options, field.name)) for field in dataclasses.fields(options))
    return {field.name: value for field, value in values if value != field.default}
