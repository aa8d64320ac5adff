"""Jobs as TOML: reading one, and writing one that a person can read."""

import dataclasses
import json
import re
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

from aem import methods
from aem._options import Options, changed, choices, meanings, tables_within
from aem.errors import InputError
from aem.formats.places import Key, Places
from aem.formats.text import locate, native_path, read_text, relative_path
from aem.jobs.reading.spec import ForwardJob, InversionJob, Quantity
from aem.processing.options import Processing

_INPUT_PATHS = (
    *("file", "header", "models", "polygon", "previous", "network"),
    *("infrastructure", "protect", "edits", "waveform", "windows", "more_files", "job"),
)
_REPEATED = ("system", "log", "model", "survey")
# Keys whose values are words of ours, in any case, beside those that declare their choices.
_KEYWORDS = ("method", "uncertainty_units", "builtin", "fields", "orientations")


def _keywords(kind: type[Options]) -> set[str]:
    found = set(_KEYWORDS)
    for one in dataclasses.fields(kind):
        found |= {one.name} if choices(one.type) else set()
        found.update(*map(_keywords, tables_within(one.type)))
    return found


_ALL_KEYWORDS = _keywords(InversionJob).union(
    *(_keywords(one.options) for one in methods.BUILT_IN if one.options)
)


def read_toml(path: Path) -> tuple[dict[str, Any], Places]:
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
    sections += [document.get(one.table) for one in methods.BUILT_IN]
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
    """Python will neither read nor print an integer of thousands of digits."""
    for number, line in enumerate(text.split("\n"), 1):
        if re.search(r"(?<![\w.])(0[xob][\da-fA-F_]{100}|\d[\d_]{100})", line.split(" #")[0]):
            raise InputError(f"{path}, line {number}: a number has over 100 digits; correct it")


def _lower_case(value: Any, path: Path, keyword: bool = False) -> Any:
    if isinstance(value, dict):
        found = {
            key.lower(): _lower_case(one, path, key.lower() in _ALL_KEYWORDS)
            for key, one in value.items()
        }
        if len(found) < len(value):
            raise InputError(f"{path}: two of the keys {list(value)} differ only in case; keep one")
        return found
    if isinstance(value, list):
        return [_lower_case(one, path, keyword) for one in value]
    return value.lower() if keyword and isinstance(value, str) else value


def _key_lines(text: str) -> dict[Key, tuple[int, str]]:
    """tomllib keeps no positions, so headings and keys are found again here."""
    found: dict[Key, tuple[int, str]] = {}
    section: Key = ()
    seen: Counter[str] = Counter()
    for number, line in enumerate(text.lower().split("\n"), 1):
        if heading := re.match(r"\s*(\[\[?)\s*([a-z][\w.]*)\s*\]", line):
            first, *rest = heading[2].split(".")
            seen[first] += heading[1] == "[["
            key = section = (
                (first, max(seen[first] - 1, 0), *rest) if first in _REPEATED else (first, *rest)
            )
        elif assignment := re.match(r"\s*([\w.]+)\s*=", line):
            key = (*section, *assignment[1].split("."))
        else:
            continue
        found.setdefault(key, (number, ".".join(part for part in key if isinstance(part, str))))
    return found


def to_toml(job: InversionJob | ForwardJob, folder: Path, comments: bool = False) -> str:
    """The job, with its input paths relative to `folder`."""
    return "\n".join(_table_lines(job, "", folder, comments)).strip() + "\n"


def _table_lines(table: Options, name: str, folder: Path, comments: bool) -> list[str]:
    """Tables that steer the inversion are written whole, and the others without their defaults."""
    values = (
        changed(table)
        if name and (type(table).__module__ == Quantity.__module__ or isinstance(table, Processing))
        else dict(vars(table))
    )
    if isinstance(table, InversionJob):
        own = {methods.find_method(table.method).table: table.options}
        values |= (values.pop("tables") or {}) | own
    lines, inner, notes = [], [], meanings(type(table)) if comments else {}
    for key, value in values.items():
        path = f"{name}.{key}".lstrip(".")
        if path in _REPEATED:
            for one in value:
                inner += ["", f"[[{key}]]", *_table_lines(one, path, folder, comments)]
        elif isinstance(value, Options) and not isinstance(value, Quantity):
            inner += ["", f"[{path}]", *_table_lines(value, path, folder, comments)]
        elif value is not None:
            if isinstance(value, Path) and key in _INPUT_PATHS and path != "forward.header":
                value = relative_path(value, folder)
            elif key in _INPUT_PATHS and isinstance(value, tuple):
                value = [relative_path(v, folder) if isinstance(v, Path) else v for v in value]
            meaning = re.split(r"\.(?: (?!\d)|$)", notes.get(key, ""))[0]
            lines.append(f"{key} = {spell(value)}" + f"  # {meaning}" * bool(meaning))
    return lines + inner


def spell(value: Any) -> str:
    if isinstance(value, Quantity):
        given = changed(value)
        if list(given) == ["value"]:
            return spell(value.value)
        value = given
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {spell(one)}" for key, one in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(spell, value)) + "]"
    if isinstance(value, float):
        return repr(value)
    text = json.dumps(value.as_posix() if isinstance(value, Path) else value, ensure_ascii=False)
    return text.replace("\x7f", "\\u007f")
