"""Options that are declared once: with their default, range, units, meaning and ga-aem key.

A class of `Options` is a table of a TOML job and a class in Python. Its validation, its docstring
and the manual's table of keys all come from the declarations:

    class Smoothing(Options):
        radius: float = option(100.0, units="m", above=0, ga_aem="Radius")
        "What the option does, as the docstring that follows it."
"""

import ast
import dataclasses
import inspect
import itertools
import math
import operator
import textwrap
from collections.abc import Iterator
from typing import Any, ClassVar, Literal, dataclass_transform, get_args, get_origin

from aem.errors import OptionError, require_choice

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
    """`unset` says in words what a default of None stands for.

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
        for one in dataclasses.fields(owner):
            kind = " or ".join(map(repr, choices(one.type))) or _type_name(one.type)
            default = "" if one.default is dataclasses.MISSING else f", default {one.default!r}"
            text = meanings(owner)[one.name]
            text += f" In {units}." if (units := one.metadata.get("units")) else ""
            text += f" By default, {unset}." if (unset := one.metadata.get("unset")) else ""
            text += f" It must be {span}." if (span := allowed_range(one)) else ""
            lines += [f"{one.name} : {kind}{default}", textwrap.indent(textwrap.fill(text), "    ")]
        lines += ["", "Raises", "------", "InputError", "    If an option is out of its range.", ""]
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
        for one in dataclasses.fields(self):
            value, limits = getattr(self, one.name), one.metadata.get("limits", {})
            if words := choices(one.type) if _is_choice(one.type) else ():
                require_choice(one.name, value, [*words, *[None] * (one.default is None)])
            if value is None or isinstance(value, str) or not limits:
                continue
            for number in value if isinstance(value, tuple | list) else [value]:
                is_within = all(_LIMITS[kind][0](number, limit) for kind, limit in limits.items())
                if not is_within or (abs(number) == math.inf and limits.get("most") != math.inf):
                    raise OptionError(
                        one.name, f"{one.name} is {value}; it must be {allowed_range(one)}"
                    )


def _parts(kind: Any) -> Iterator[Any]:
    yield kind
    for inner in get_args(kind) if get_origin(kind) is not Literal else ():
        yield from _parts(inner)


def choices(kind: Any) -> list[Any]:
    """The values of every Literal within a type."""
    return [word for one in _parts(kind) if get_origin(one) is Literal for word in get_args(one)]


def _is_choice(kind: Any) -> bool:
    kinds = {kind} if get_origin(kind) in (Literal, list, tuple) else set(get_args(kind))
    return all(get_origin(one) is Literal or one is type(None) for one in kinds)


def tables_within(kind: Any) -> list[type[Options]]:
    """The classes of options that a field of this type may hold."""
    return [one for one in _parts(kind) if isinstance(one, type) and issubclass(one, Options)]


def _type_name(kind: Any) -> str:
    return str(kind.__name__ if isinstance(kind, type) else kind).replace("collections.abc.", "")


def allowed_range(field: dataclasses.Field[Any], short: bool = False) -> str:
    limits = field.metadata.get("limits", {}).items()
    return " and ".join(f"{_LIMITS[kind][1 + short]} {one:g}" for kind, one in limits if one < 1e18)


def meanings(kind: type[Options]) -> dict[str, str]:
    """Each option's docstring, as one line."""
    found = {}
    for owner in reversed(kind.__mro__[:-2]):
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(owner))).body
        for field, text in itertools.pairwise(getattr(definition, "body", ())):
            if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr):
                found[ast.unparse(field.target)] = " ".join(ast.literal_eval(text.value).split())
    return {one.name: found.get(one.name, "") for one in dataclasses.fields(kind)}


def changed(options: Options) -> dict[str, Any]:
    """The options that differ from their defaults."""
    values = ((one, getattr(options, one.name)) for one in dataclasses.fields(options))
    return {one.name: value for one, value in values if value != one.default}
