"""A job in the making, in which every value has its reason."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from aem.formats.places import Choice, Document, Key, as_document
from aem.jobs.toml_files import Entry, seen_from, spell, toml_text

_ORDER = ("input", "system", "geometry", "processing", "calibration", "polarisation", "earth")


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

    def document(self) -> Document:
        """Return the job as it would be read from its file."""
        return as_document({key: choice.value for key, choice in self.choices.items()})

    def _in_order(self) -> list[tuple[Key, Choice]]:
        return sorted(
            self.choices.items(), key=lambda one: (_ORDER.index(str(one[0][0])), one[0][1:-1])
        )

    def toml(self, folder: Path, heading: str) -> str:
        """Write the job as if it lay in `folder`, with each reason above its key."""
        entries = (
            Entry(key, seen_from(folder, choice.value), above=marked_reason(choice))
            for key, choice in self._in_order()
        )
        return toml_text(entries, heading)

    def account(self) -> Iterator[tuple[str, Choice]]:
        """Each choice that has a reason, under a label such as "system 1 z data"."""
        for key, one in self._in_order():
            if one.why:
                parts = key if key[0] == "system" else key[1:]
                yield " ".join(one if isinstance(one, str) else str(one + 1) for one in parts), one


def marked_reason(choice: Choice) -> str:
    return f"GUESS: {choice.why}" if choice.is_guess else choice.why


def brief_value(choice: Choice) -> str:
    """Write a choice's value in few enough characters for one column of an account."""
    if choice.value is None:
        return ""
    text = spell(choice.value.name if isinstance(choice.value, Path) else choice.value)
    return text if len(text) < 50 else f"{text[:24]} ... {text[-14:]}"


def expression(name: str, factor: float) -> str:
    """A field times a factor, as a job spells it."""
    return (
        ("-" if factor < 0 else "") + name + (f" * {abs(factor):.9g}" if abs(factor) != 1 else "")
    )
