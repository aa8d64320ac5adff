"""Copies the entries of a ga-aem control file into a job, and notes what it passed over."""

import dataclasses
import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from aem import _core
from aem._options import Options, choices
from aem.errors import InputError, warn
from aem.formats.places import Key, Places
from aem.formats.text import locate


def is_unavailable(entry: _core.Entry) -> bool:
    """ga-aem's word for a field that the data do not have. It is as if the key were left out."""
    return entry.value.lower().startswith("unavailable")


class Translation:
    """The job as it is built up, in the shape of a TOML document."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.document: dict[str, Any] = {}
        self.lines: dict[Key, tuple[int, str]] = {}
        self.readers: list[Reader] = []

    @property
    def places(self) -> Places:
        return Places(self.path, self.lines)

    def section(self, key: Key) -> dict[str, Any]:
        found: Any = self.document
        for part, following in zip(key, (*key[1:], ""), strict=False):
            if isinstance(part, int):
                found.extend({} for _ in range(part + 1 - len(found)))
                found = found[part]
            else:
                found = found.setdefault(part, [] if isinstance(following, int) else {})
        return found  # type: ignore[no-any-return]

    def set(self, key: Key, value: Any) -> None:
        self.section(key[:-1])[str(key[-1])] = value

    def warn_of_unknown_keys(self) -> None:
        for reader in self.readers:
            for message in reader.block.unknown(reader.known):
                warn(message)
            for row in [] if reader.rows_read else reader.rows():
                warn(
                    f"{reader.block.place(row.line)}'{row.value[:60]}' has no effect; write "
                    "'Key = value', or start a comment with //"
                )


class Reader:
    """One block. Every name that is asked for becomes known, whether or not it is there."""

    def __init__(self, block: _core.Block, job: Translation, known: str = "") -> None:
        self.block, self.job = block, job
        self.known = known.split()
        self.rows_read = False
        job.readers.append(self)

    def find(self, *names: str) -> _core.Entry | None:
        """The entry under the first of these synonyms that has one."""
        self.known += names
        found = filter(None, map(self.block.find, names))
        return next((entry for entry in found if not is_unavailable(entry)), None)

    def require(self, name: str) -> _core.Entry:
        self.known.append(name)
        if is_unavailable(entry := self.block.require(name)):
            raise self.refuse(entry, f"{entry.key} is Unavailable, but it is needed; give it")
        return entry

    def inner(self, name: str, known: str = "") -> "Reader | None":
        self.known.append(name)
        return self.require_inner(name, known) if self.block.find_block(name) else None

    def require_inner(self, name: str, known: str = "") -> "Reader":
        self.known.append(name)
        for again in [one for one in self.block.blocks if one.name.lower() == name.lower()][1:]:
            warn(
                f"{self.block.place(again.line)}only the first {name} block counts; merge this "
                "one into it"
            )
        return Reader(self.block.require_block(name), self.job, known)

    def rows(self) -> list[_core.Entry]:
        self.rows_read = True
        return [entry for entry in self.block.entries if not entry.key]

    def flag(self, *names: str, default: bool = False) -> bool:
        entry = self.find(*names)
        return default if entry is None else self.block.flag(entry)

    def refuse(self, entry: _core.Entry, why: str) -> InputError:
        return InputError(self.block.place(entry.line) + why)

    def mark(self, key: Key) -> None:
        """Point messages about the section `key` to this block."""
        self.job.section(key)
        self.job.lines[key] = (self.block.line, self.block.name)

    def copy(
        self, key: Key, read: Callable[[_core.Entry], Any], *names: str, required: bool = False
    ) -> bool:
        """Set `key` from the entry, if there is one."""
        entry = self.find(*names) or (self.require(names[0]) if required else None)
        if entry is not None:
            self.job.set(key, read(entry))
            self.job.lines[key] = (entry.line, entry.key)
        return entry is not None

    def copy_options(self, table: str, kind: type[Options], *names: str) -> None:
        """Copy those options, or all, from the ga-aem keys that they declare."""
        for one in dataclasses.fields(kind):
            if (name := one.metadata.get("ga_aem")) and (one.name in names or not names):
                read: Callable[[_core.Entry], Any] = (
                    self.whole if one.type is int else self.block.number
                )
                if words := choices(one.type):
                    read = functools.partial(self._word, words)
                self.copy((table, one.name), read, name)

    def _word(self, words: list[str], entry: _core.Entry) -> str:
        return sorted(words)[self.block.choice(entry, [one.upper() for one in sorted(words)])]

    # Ways to read an entry, for `copy`.

    def value(self, entry: _core.Entry) -> float | list[float] | str:
        if not re.match(r"[-+]?\.?\d[\d.]*([ed][-+]?\d+)?([\s,;]|$)", entry.value, re.IGNORECASE):
            return " ".join(entry.value.split())
        numbers = self.block.numbers(entry)
        return numbers[0] if len(numbers) == 1 else numbers

    def whole(self, entry: _core.Entry) -> int:
        number = self.block.number(entry)
        if abs(number) > 1e18 or number != int(number):
            raise self.refuse(entry, f"{entry.key} is {entry.value}; give a whole number")
        return int(number)

    def path(self, entry: _core.Entry) -> Path:
        return locate(entry.value, self.job.path.parent)
