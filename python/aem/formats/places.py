"""A job's keys: where in its file each was written, and values that are chosen for them."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aem.errors import located
from aem.formats.text import first_bytes

Key = tuple[str | int, ...]  # such as ("system", 0, "z", "data")
Document = dict[str, Any]  # a job's tables, as a TOML file gives them


@dataclass(frozen=True)
class Places:
    """Lets a message point to the line of a job that is at fault."""

    path: Path
    known: Mapping[Key, tuple[int, str]]  # the line, and the name as written

    def __call__(self, *key: str | int) -> str:
        """Return the start of a message about that key, or the nearest table that holds it."""
        for length in range(len(key), 0, -1):
            if key[:length] in self.known:
                line, name = self.known[key[:length]]
                rest = "".join(
                    f".{part}" for part in key[length:] if part != "value" and isinstance(part, str)
                )
                return f"{self.path}, line {line}: {name}{rest}: "
        name = ".".join(part for part in key if isinstance(part, str))
        return f"{self.path}: {name}: " if name else f"{self.path}: "


def require_file(path: Path, place: str) -> None:
    """Raise InputError unless the file can be read. `place` is where the job names it."""
    with located(place):
        first_bytes(path, 0)


@dataclass(frozen=True)
class Choice:
    """A value that is chosen for the user, and the reason for it."""

    value: Any  # None for a key that is left out, with a remark
    why: str = ""
    is_guess: bool = False

    def also(self, remark: str, is_guess: bool = True) -> "Choice":
        """Return the choice with one more reason."""
        return Choice(self.value, f"{self.why} {remark}".strip(), self.is_guess or is_guess)


def as_document(values: Mapping[Key, Any]) -> Document:
    """Nest values in their tables. A key whose value is None is left out."""
    tables: dict[Any, Any] = {}
    for key, value in values.items():
        if value is not None:
            table = tables
            for part in key[:-1]:
                table = table.setdefault(part, {})
            table[key[-1]] = value
    return tables | {"system": [keys for _, keys in sorted(tables.get("system", {}).items())]}


def rounded(value: float, digits: int = 2) -> float:
    """Round to so many significant digits, as suits a value that a person will read."""
    return float(f"{value:.{digits}g}")
