"""A job in the making, in which every value has its reason."""

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from aem.formats.places import Key
from aem.formats.text import relative_path
from aem.jobs.reading.toml_job import spell

_ORDER = ("input", "system", "geometry", "processing", "calibration", "polarisation", "earth")
_WIDTH = 98


@dataclass(frozen=True)
class Choice:
    value: Any  # None for a key that is left out, with a remark
    why: str = ""
    is_guess: bool = False

    def also(self, remark: str, is_guess: bool = True) -> "Choice":
        return Choice(self.value, f"{self.why} {remark}".strip(), self.is_guess or is_guess)


@dataclass(frozen=True)
class Draft:
    choices: Mapping[Key, Choice] = field(default_factory=dict)

    def __or__(self, changes: Mapping[Key, Choice]) -> "Draft":
        return Draft({**self.choices, **changes})

    def __getitem__(self, key: Key) -> Any:
        return self.choices[key].value if key in self.choices else None

    def without(self, *start: str | int) -> "Draft":
        return Draft({k: one for k, one in self.choices.items() if k[: len(start)] != start})

    def changed(self, key: Key, value: Any) -> "Draft":
        """With another value, for the same reason."""
        return self | {key: replace(self.choices.get(key, Choice(None)), value=value)}

    @property
    def coils(self) -> list[tuple[str | int, ...]]:
        """The key of each component that has data."""
        return [key[:-1] for key in self.choices if key[-1] == "data" and self[key] is not None]

    def document(self) -> dict[str, Any]:
        """As it would be read from its file."""
        found: dict[Any, Any] = {}
        for key, one in self.choices.items():
            if one.value is not None:
                table = found
                for part in key[:-1]:
                    table = table.setdefault(part, {})
                table[key[-1]] = one.value
        return found | {"system": [one for _, one in sorted(found.get("system", {}).items())]}

    def _in_order(self) -> list[tuple[Key, Choice]]:
        return sorted(
            self.choices.items(), key=lambda one: (_ORDER.index(str(one[0][0])), one[0][1:-1])
        )

    def toml(self, folder: Path, heading: str) -> str:
        lines, table = [*_comment(heading)], None
        for key, one in self._in_order():
            if key[:-1] != table:
                table = key[:-1]
                name = ".".join(part for part in table if isinstance(part, str))
                lines += ["", f"[[{name}]]" if name == "system" else f"[{name}]"]
            lines += _comment("GUESS: " * one.is_guess + one.why)
            if one.value is not None:
                lines += _assignment(str(key[-1]), _from(folder, one.value))
        return "\n".join(lines) + "\n"

    def account(self) -> Iterator[tuple[str, Choice]]:
        """Each choice that has a reason, under a label such as "system 1 z data"."""
        for key, one in self._in_order():
            if one.why:
                parts = key if key[0] == "system" else key[1:]
                yield " ".join(one if isinstance(one, str) else str(one + 1) for one in parts), one


def _from(folder: Path, value: Any) -> Any:
    if isinstance(value, list):
        return [_from(folder, one) for one in value]
    return relative_path(value, folder) if isinstance(value, Path) else value


def _comment(text: str) -> list[str]:
    """Names from a user's file stay within the comment, whatever they hold."""
    plain = "".join(one if one.isprintable() else " " for one in text)
    return textwrap.wrap(
        plain, _WIDTH, initial_indent="# ", subsequent_indent="# ", break_on_hyphens=False
    )


def _assignment(key: str, value: Any) -> list[str]:
    text = spell(value)
    if len(text) < _WIDTH - len(key) or not isinstance(value, list):
        return [f"{key} = {text}"]
    rows = textwrap.wrap(text[1:-1], _WIDTH - 4, break_on_hyphens=False)
    rows = [f"{spell(one)}," for one in value] if '"' in text else rows
    return [f"{key} = [", *(f"    {row}" for row in rows), "]"]


def rounded(value: float, digits: int = 2) -> float:
    return float(f"{value:.{digits}g}")


def expression(name: str, factor: float) -> str:
    """A field times a factor, as a job spells it."""
    return (
        ("-" if factor < 0 else "") + name + (f" * {abs(factor):.9g}" if abs(factor) != 1 else "")
    )
