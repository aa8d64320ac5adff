"""Jobs as TOML: reading one, and writing one that a person can read."""

import dataclasses
import json
import re
import textwrap
import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from aem import methods
from aem._options import Options, changed, choices, meanings, tables_within
from aem.errors import InputError
from aem.formats.places import Document, Key, Places
from aem.formats.text import locate, native_path, read_text, relative_path
from aem.jobs.spec import ForwardJob, InversionJob, Quantity
from aem.processing.options import Processing

_INPUT_PATHS = (
    *("file", "header", "models", "polygon", "previous", "network"),
    *("infrastructure", "protect", "edits", "waveform", "windows", "more_files", "job"),
)
_WIDTH = 98  # characters
_REPEATED = ("system", "log", "model", "survey")
# Keys whose values are words of ours, in any case, beside those that declare their choices.
_KEYWORDS = ("method", "uncertainty_units", "builtin", "fields", "orientations")


def _keywords(kind: type[Options]) -> set[str]:
    keys = set(_KEYWORDS)
    for field in dataclasses.fields(kind):
        if choices(field.type):
            keys.add(field.name)
        keys.update(*map(_keywords, tables_within(field.type)))
    return keys


_ALL_KEYWORDS = _keywords(InversionJob).union(
    *(_keywords(method.options) for method in methods.BUILT_IN if method.options)
)


def read_toml(path: Path) -> tuple[Document, Places]:
    """Read a job's tables, with their paths found from its folder, and where each key stands."""
    text = read_text(path)
    _refuse_long_numbers(text, path)
    try:
        document = _lower_case(tomllib.loads(text), path)
    except tomllib.TOMLDecodeError as error:
        line = re.search(r"line (\d+)", str(error))
        written = text.split("\n")[int(line[1]) - 1].strip() if line else ""
        hint = (
            "write paths with / or in 'single quotes'"
            if "\\" in written
            else 'text goes in "quotes"'
        )
        raise InputError(
            f"{path}: this is not valid TOML: {error}: {written[:80]}; {hint}"
        ) from None
    except RecursionError:
        raise InputError(f"{path}: tables or lists are nested too deeply; flatten them") from None

    sections = [document.get("input"), document.get("forward"), document.get("processing")]
    sections += [document.get(method.table) for method in methods.BUILT_IN]
    for key in _REPEATED:
        if isinstance(document.get(key), dict):
            document[key] = [document[key]]
        sections += document[key] if isinstance(document.get(key), list) else []
    for section in sections:
        for key, name in section.items() if isinstance(section, dict) else ():
            if key in _INPUT_PATHS and isinstance(name, str):
                is_output = key == "header" and "models" in section
                section[key] = native_path(name) if is_output else locate(name, path.parent)
            elif key in _INPUT_PATHS and isinstance(name, list):
                section[key] = [locate(n, path.parent) if isinstance(n, str) else n for n in name]
    output = document.get("output")
    if isinstance(output, dict) and isinstance(output.get("folder"), str):
        output["folder"] = native_path(output["folder"])
    return document, Places(path, _key_lines(text))


def _refuse_long_numbers(text: str, path: Path) -> None:
    """Refuse a number of very many digits, which Python would neither read nor print."""
    for number, line in enumerate(text.split("\n"), 1):
        if re.search(r"(?<![\w.])(0[xob][\da-fA-F_]{100}|\d[\d_]{100})", line.split(" #")[0]):
            raise InputError(f"{path}, line {number}: a number has over 100 digits; correct it")


def _lower_case(value: Any, path: Path, keyword: bool = False) -> Any:
    if isinstance(value, dict):
        table = {
            key.lower(): _lower_case(item, path, key.lower() in _ALL_KEYWORDS)
            for key, item in value.items()
        }
        if len(table) < len(value):
            raise InputError(f"{path}: two of the keys {list(value)} differ only in case; keep one")
        return table
    if isinstance(value, list):
        return [_lower_case(item, path, keyword) for item in value]
    return value.lower() if keyword and isinstance(value, str) else value


def _key_lines(text: str) -> dict[Key, tuple[int, str]]:
    """Find the line of each heading and key, as tomllib keeps no positions."""
    lines: dict[Key, tuple[int, str]] = {}
    section: Key = ()
    seen: Counter[str] = Counter()
    for number, line in enumerate(text.lower().split("\n"), 1):
        if heading := re.match(r"\s*(\[\[?)\s*([a-z][\w.]*)\s*\]", line):
            first, *rest = heading[2].split(".")
            if heading[1] == "[[":
                seen[first] += 1
            key = section = (
                (first, max(seen[first] - 1, 0), *rest) if first in _REPEATED else (first, *rest)
            )
        elif assignment := re.match(r"\s*([\w.]+)\s*=", line):
            key = (*section, *assignment[1].split("."))
        else:
            continue
        lines.setdefault(key, (number, ".".join(part for part in key if isinstance(part, str))))
    return lines


class Entry(NamedTuple):
    """One key of a job that is being written. Without a value, it is only its comment."""

    key: Key
    value: Any = None
    above: str = ""  # a comment
    beside: str = ""  # and one at the end of the line


def toml_text(entries: Iterable[Entry], heading: str = "") -> str:
    """Write entries in their order, and a table's name wherever a new table starts."""
    lines = _comment(heading)
    table: Key = ()
    for key, value, above, beside in entries:
        if key[:-1] != table:
            table = key[:-1]
            name = ".".join(part for part in table if isinstance(part, str))
            lines += ["", f"[[{name}]]" if isinstance(table[-1], int) else f"[{name}]"]
        lines += _comment(above)
        if value is not None:
            lines += _assignment(str(key[-1]), value)
            if beside:
                lines[-1] += f"  # {beside}"
    return "\n".join(lines).strip() + "\n"


def _comment(text: str) -> list[str]:
    """Wrap a comment. Names from a user's file stay within it, whatever they hold."""
    plain = "".join(letter if letter.isprintable() else " " for letter in text)
    return textwrap.wrap(
        plain, _WIDTH, initial_indent="# ", subsequent_indent="# ", break_on_hyphens=False
    )


def _assignment(key: str, value: Any) -> list[str]:
    text = spell(value)
    if len(text) < _WIDTH - len(key) or not isinstance(value, list | tuple):
        return [f"{key} = {text}"]
    if '"' in text:
        rows = [f"{spell(item)}," for item in value]
    else:
        rows = textwrap.wrap(text[1:-1], _WIDTH - 4, break_on_hyphens=False)
    return [f"{key} = [", *(f"    {row}" for row in rows), "]"]


def spell(value: Any) -> str:
    """Write one value as TOML."""
    if isinstance(value, Quantity):
        given = changed(value)
        value = value.value if list(given) == ["value"] else given
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {spell(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(spell, value)) + "]"
    if isinstance(value, float):
        return repr(float(value))
    text = json.dumps(value.as_posix() if isinstance(value, Path) else value, ensure_ascii=False)
    return text.replace("\x7f", "\\u007f")


def seen_from(folder: Path, value: Any) -> Any:
    """Make the paths in a value relative to that folder."""
    if isinstance(value, list | tuple):
        return [seen_from(folder, item) for item in value]
    return relative_path(value, folder) if isinstance(value, Path) else value


def to_toml(job: InversionJob | ForwardJob, folder: Path, comments: bool = False) -> str:
    """Write a job as if it lay in `folder`; with `comments`, each key has its meaning beside it."""
    return toml_text(_entries(job, (), folder, comments))


def _entries(table: Options, start: Key, folder: Path, comments: bool) -> Iterator[Entry]:
    """Tables that steer the inversion are written whole, and the others without their defaults."""
    is_brief = type(table).__module__ == Quantity.__module__ or isinstance(table, Processing)
    values = changed(table) if start and is_brief else dict(vars(table))
    if isinstance(table, InversionJob):
        own = {methods.find_method(table.method).table: table.options}
        values |= (values.pop("tables") or {}) | own
    notes = meanings(type(table)) if comments else {}
    inner: dict[Key, Options] = {}
    yield Entry((*start, ""))  # so that an empty table is written too
    for name, value in values.items():
        key = (*start, name)
        if not start and name in _REPEATED:
            inner |= {(name, index): repeated for index, repeated in enumerate(value)}
        elif isinstance(value, Options) and not isinstance(value, Quantity):
            inner[key] = value
        else:
            is_input = name in _INPUT_PATHS and key != ("forward", "header")
            meaning = re.split(r"\.(?: (?!\d)|$)", notes.get(name, ""))[0]  # its first sentence
            yield Entry(key, seen_from(folder, value) if is_input else value, beside=meaning)
    for key, value in inner.items():
        yield from _entries(value, key, folder, comments)
