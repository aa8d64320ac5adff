"""Where in its file each key of a job was written, so that messages can point there."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

Key = tuple[str | int, ...]


@dataclass(frozen=True)
class Places:
    path: Path
    known: Mapping[Key, tuple[int, str]]  # the line, and the name as written

    def __call__(self, *key: str | int) -> str:
        """The start of a message about that key, or about the nearest section that holds it."""
        for length in range(len(key), 0, -1):
            if key[:length] in self.known:
                line, name = self.known[key[:length]]
                rest = "".join(
                    f".{part}" for part in key[length:] if part != "value" and isinstance(part, str)
                )
                return f"{self.path}, line {line}: {name}{rest}: "
        name = ".".join(part for part in key if isinstance(part, str))
        return f"{self.path}: {name}: " if name else f"{self.path}: "
