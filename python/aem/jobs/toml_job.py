"""Jobs as TOML: reading one, and writing one that a person can read."""

import dataclasses
import json
import re
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

from aem.errors import InputError
from aem.formats.text import locate, native_path, read_text, relative_path
from aem.jobs.spec import METHOD_TABLES, ForwardJob, InversionJob, Key, Places, Quantity, Section

_INPUT_PATHS = ("file", "header", "models", "polygon", "previous")
_REPEATED = ("system", "log", "model")
_KEYWORDS = (
    "method",
    "norm",
    "search",
    "factorisation",
    "form",
    "backend",
    "vertical",
    "direction",
    "extent",
    "uncertainty_units",
    "builtin",
    "headers",
    "fields",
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

    sections = [document.get("input"), document.get("forward")]
    for key in _REPEATED:
        if isinstance(document.get(key), dict):
            document[key] = [document[key]]
        sections += document[key] if isinstance(document.get(key), list) else []
    for section in sections:
        for key, name in section.items() if isinstance(section, dict) else ():
            if key in _INPUT_PATHS and isinstance(name, str):
                is_output = key == "header" and "models" in section
                section[key] = native_path(name) if is_output else locate(name, path.parent)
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
            key.lower(): _lower_case(one, path, key.lower() in _KEYWORDS)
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


def to_toml(job: InversionJob | ForwardJob, folder: Path) -> str:
    """The job, with its input paths relative to `folder`."""
    return "\n".join(_section_lines(job, "", folder)).strip() + "\n"


def _section_lines(section: Any, name: str, folder: Path) -> list[str]:
    if dataclasses.is_dataclass(section):
        values = dataclasses.asdict(section)  # type: ignore[arg-type]
        return [f"{key} = {_spell(one)}" for key, one in values.items() if one is not None]
    lines, inner = [], []
    for key, field in type(section).model_fields.items():
        value, path = getattr(section, key), f"{name}.{key}".lstrip(".")
        if value is None or (value == field.default and name):
            continue
        is_idle = key in METHOD_TABLES.values() and key != METHOD_TABLES.get(section.method)
        if is_idle and value == field.default:
            continue
        if path in _REPEATED:
            for one in value:
                inner += ["", f"[[{key}]]", *_section_lines(one, path, folder)]
        elif dataclasses.is_dataclass(value) or (
            isinstance(value, Section) and not isinstance(value, Quantity)
        ):
            inner += ["", f"[{path}]", *_section_lines(value, path, folder)]
        else:
            if isinstance(value, Path) and key in _INPUT_PATHS and path != "forward.header":
                value = relative_path(value, folder)
            line = f"{key} = {_spell(value)}"
            lines.append(f"{line}  # {field.description}" if field.description else line)
    return lines + inner


def _spell(value: Any) -> str:
    if isinstance(value, Quantity):
        given = {key: one for key, one in value if one is not None}
        if list(given) == ["value"]:
            return _spell(value.value)
        value = given
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_spell(one)}" for key, one in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_spell, value)) + "]"
    if isinstance(value, float):
        return repr(value)
    text = json.dumps(value.as_posix() if isinstance(value, Path) else value, ensure_ascii=False)
    return text.replace("\x7f", "\\u007f")
