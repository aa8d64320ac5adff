"""Files that describe a table's columns: ASEG-GDF2 `.dfn`, and ga-aem's `.hdr` and `.csv`."""

import csv
import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from aem.errors import InputError, warn
from aem.formats.tables.fields import Field
from aem.formats.tables.table import MAX_COLUMNS
from aem.formats.text import existing, open_text, read_text, tidy

_FORMAT = re.compile(r"\s*(\d{0,9})\s*([AIFEDGL])S?\s*(\d{1,6})(?:\.\d*)?\s*", re.IGNORECASE)
_CSV_HEADING = re.compile(r"\W*name\W+bands\b", re.IGNORECASE)
_NOT_DATA = ("COMM", "PROJ", "TRNS")  # the standard's own types of record
_ATTRIBUTE = re.compile(r"\b(NULL|UNITS?|NAME|DESC|COMMENT|DATUM|PROJECTION)\s*[=:]", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    path: Path
    fields: tuple[Field, ...]
    complete: bool = True  # a .hdr may name only some of the columns
    prefix: str = ""  # the record type that may start a row of data
    prefix_width: int = 0  # if the header declares a field for it
    other_records: tuple[str, ...] = ()  # record types that are not data
    crs: str = ""

    @property
    def columns(self) -> int:
        return max(field.columns[-1] + 1 for field in self.fields)

    @cached_property
    def widths(self) -> list[int] | None:
        """The width of each column, if the header declares them."""
        if not self.complete:
            return None
        return [field.width or 1 for field in self.fields for _ in field.columns]


def find_header(data: Path) -> Path | None:
    """Return the header file that has the data file's name, if there is one."""
    for suffix in (".dfn", ".hdr", ".csv"):
        for candidate in (data.with_suffix(suffix), data.with_name(data.name + suffix)):
            header = existing(candidate)
            if header and header != data and (suffix != ".csv" or _is_csv_header(header)):
                return header
    return None


def _is_csv_header(path: Path) -> bool:
    with open_text(path) as file:
        return bool(_CSV_HEADING.match(file.readline(200)))


def read_header(path: Path) -> Header:
    lines = read_text(path).split("\n")
    if any(re.match(r"\s*DEFN\b", line, re.IGNORECASE) for line in lines):
        header = _read_dfn(path, lines)
    elif path.suffix.lower() == ".csv":
        header = _read_csv_header(path, lines)
    else:
        header = _read_hdr(path, lines)
    if not header.fields:
        raise InputError(
            f"{path}: no fields are defined; a header is an ASEG-GDF2 .dfn, a .hdr with lines such "
            "as '26-42 name', or a .csv that starts 'Name,Bands,Format'"
        )
    if header.columns > MAX_COLUMNS:
        raise InputError(
            f"{path}: {header.columns} columns are defined; the limit is {MAX_COLUMNS}"
        )
    return header


def _in_sequence(fields: list[Field]) -> tuple[Field, ...]:
    """Return the fields with their columns numbered one after another."""
    placed, column = [], 0
    for field in fields:
        placed.append(replace(field, columns=range(column, column + field.bands)))
        column += field.bands
    return tuple(placed)


def _field(place: str, name: str, code: str, attributes: dict[str, str]) -> Field:
    match = _FORMAT.fullmatch(code)
    if not match or not name or int(match[3]) == 0 or int(match[1] or 1) == 0:
        raise InputError(
            f"{place}: the field '{name}' has the format '{code.strip()}'; "
            "give a name and a Fortran format such as I10, F12.2, 15E15.6 or A8"
        )
    words = (attributes.get(key, "") for key in ("desc", "comment", "name"))
    return Field(
        name,
        range(int(match[1] or 1)),
        is_text=match[2].upper() in "AL",
        width=int(match[3]),
        null=attributes.get("null") or None,
        units=attributes.get("unit") or attributes.get("units", ""),
        description=next(filter(None, words), ""),
        attributes={key: attributes[key] for key in ("datum", "projection") if attributes.get(key)},
    )


def _dfn_attributes(text: str) -> dict[str, str]:
    """Parse a field's attributes. Files part them with commas or colons, and add bare words."""
    bare, *pairs = _ATTRIBUTE.split(text)
    attributes = {}
    for key, value in zip(pairs[::2], pairs[1::2], strict=True):
        if key.lower() not in ("name", "desc", "comment"):
            value, *rest = re.split("[,:]", value, maxsplit=1)
            bare += "".join(rest)
        attributes[key.lower()] = value.strip(" \t,:")
    return {"comment": bare.strip(" \t,:")} | attributes


def _read_dfn(path: Path, lines: list[str]) -> Header:
    records: dict[str, list[tuple[str, str]]] = {}  # each type's definitions, with their places
    crs, names_data = "", False
    for number, line in enumerate(lines, 1):
        opening, *definitions = line.strip().split(";")
        if opening.upper().startswith("PROJ"):
            crs = crs or re.split(r"\s{2,}", opening[4:].strip())[0]
        if not opening.upper().startswith("DEFN"):
            continue
        match = re.search(r"\bRT\s*=\s*(\w*)", opening.upper())
        kind = match[1] if match else ""
        names_data |= kind == "DATA"
        listed = records.setdefault("" if kind == "DATA" else kind, [])
        for index, text in enumerate(definitions):
            # A semicolon in a description starts no new field.
            is_field = index == 0 or re.match(rf"(?i)[^:=]+:{_FORMAT.pattern}([:,]|$)", text)
            if is_field and not re.match(r"(?i)\s*(END\s+DEFN|$)", text):
                listed.append((f"{path}, line {number}", text))

    own_types = [kind for kind in records if kind not in ("", *_NOT_DATA)]
    data_type = own_types.pop(0) if own_types and not records.get("") else ""
    if own_types:
        warn(f"{path}: records of the types {', '.join(own_types)} are not read")
    fields = []
    for place, definition in records.get(data_type, []):
        name, _, rest = definition.partition(":")
        code, *attributes = re.split("[:,]", rest, maxsplit=1)
        fields.append(_field(place, name.strip(), code, _dfn_attributes("".join(attributes))))
    prefix_width = fields.pop(0).width if fields and fields[0].name.upper() == "RT" else 0
    return Header(
        path,
        _in_sequence(fields),
        prefix=data_type or ("DATA" if names_data or prefix_width else ""),
        prefix_width=prefix_width or 0,
        other_records=(*_NOT_DATA, *own_types),
        crs=crs,
    )


def _read_hdr(path: Path, lines: list[str]) -> Header:
    fields = []
    for number, line in enumerate(lines, 1):
        if not re.match(r'\s*"?\d', line):
            continue  # a title or a comment
        match = re.fullmatch(
            r"(\d{1,9})(?:\s*-\s*(\d{1,9}))?[\s,;]+(\S.*?)[\s,;]*", line.replace('"', "").strip()
        )
        if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]):
            raise InputError(
                f"{path}, line {number}: '{line.strip()[:60]}' does not define a field; "
                "write '18 name', or '26-42 name' for several columns, counting from 1"
            )
        name, *description = re.split(r"\s+", match[3], maxsplit=1)
        first, last = int(match[1]), int(match[2] or match[1])
        fields.append(Field(name, range(first - 1, last), description="".join(description)))
    return Header(path, tuple(fields), complete=False)


def _read_csv_header(path: Path, lines: list[str]) -> Header:
    start = next((i for i, line in enumerate(lines) if _CSV_HEADING.match(line)), None)
    if start is None:
        return Header(path, ())
    reader = csv.reader(lines[start:], delimiter=max(",;\t", key=lines[start].count))
    keys = [key.strip().lower() for key in next(reader)]
    fields = []
    for cells in reader:
        row = {key: tidy(cell).strip() for key, cell in zip(keys, cells, strict=False)}
        if any(row.values()):
            code = row.get("bands", "") + row.get("format", "").lstrip("0123456789")
            fields.append(_field(f"{path}, line {start + reader.line_num}", row["name"], code, row))
    return Header(path, _in_sequence(fields))
