"""Streams a table to ASEG-GDF2 with its headers, or to CSV."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem.errors import InputError
from aem.formats.staging import Staging
from aem.formats.tables._record_writer import print_numbers
from aem.formats.tables.fields import POSITION, Field, matching
from aem.formats.tables.table import Table
from aem.spatial.crs import header_attributes
from aem.survey.result import block_slices

HEADER_KINDS = ("dfn", "hdr", "csv", "i3")

# It has more digits than the short E format, so no value is ever printed like it.
_EXPONENTIAL_NULL = "-999999999.9"
_MOST_FIXED_DIGITS = 15


@dataclass(frozen=True)
class Column:
    """A field to write. Unless `computed`, every digit of its values is kept."""

    name: str
    bands: int = 1
    units: str = ""
    description: str = ""
    attributes: Mapping[str, str] = field(default_factory=dict)
    computed: bool = False  # seven significant digits will do
    decimals: int | None = None  # or so many decimals, where the values' size allows


# Called with the positions of some columns; yields their values for each run of records.
Chunks = Callable[[Sequence[int]], Iterable[Sequence[NDArray[Any]]]]


@dataclass(frozen=True)
class _Format:
    letter: str
    width: int
    decimals: int = 0
    null: str = ""

    def __str__(self) -> str:
        return f"{self.letter}{self.width}" + (f".{self.decimals}" if self.letter in "EF" else "")


class _Extent:
    """What a column's values need of its format."""

    def __init__(self, column: Column) -> None:
        self.column = column
        self.text_width: int | None = None
        self.largest, self.has_null = 0.0, False
        self.decimals, self.digits = column.decimals or 0, 7

    def add(self, values: NDArray[Any]) -> None:
        if values.dtype.kind in "OU":
            self.text_width = max(self.text_width or 1, *map(len, map(word, set(values.flat))))
            return
        finite = values[np.isfinite(values)].astype(float)
        self.has_null |= finite.size < values.size
        self.largest = max(self.largest, float(np.abs(finite).max(initial=0)))
        if self.column.decimals is not None:
            return
        with np.errstate(all="ignore"):
            while (
                self.decimals <= _MOST_FIXED_DIGITS
                and (np.round(finite, self.decimals) != finite).any()
            ):
                self.decimals += 1
        if (
            self.digits == 7
            and not self._is_fixed()
            and any(float(f"{v:.6e}") != v for v in finite.tolist())
        ):
            self.digits = 17

    def _whole_digits(self) -> int:
        return len(f"{self.largest + 0.5:.0f}")

    def _is_fixed(self) -> bool:
        return self.decimals <= 10 and self._whole_digits() + self.decimals <= _MOST_FIXED_DIGITS

    def format(self) -> _Format:
        if self.text_width is not None:
            return _Format("A", self.text_width + 1, null="-")
        if not self._is_fixed():
            # Earlier runs of a mixed column were checked only as fixed-point numbers.
            exact = self.column.decimals is None and (self.digits > 7 or self._whole_digits() > 1)
            return _exponential(17 if exact else 7)
        # Other readers cannot hold a null in an integer.
        decimals = max(self.decimals, int(self.has_null))
        null = (
            "-"
            + "9" * max(self._whole_digits() + 1, 4)
            + ("." + "9" * decimals if decimals else "")
        )
        return _Format("F" if decimals else "I", len(null) + 1, decimals, null)


def _exponential(digits: int) -> _Format:
    return _Format("E", digits + 8, digits - 1, _EXPONENTIAL_NULL)


def _ascii(text: str) -> str:
    """One byte a character and nothing that ends a line, so that widths hold for every reader."""
    plain = unicodedata.normalize("NFKD", text.replace("µ", "u"))
    return re.sub(
        r"[^ -~]",
        "?",
        re.sub(r"\s", " ", "".join(c for c in plain if not unicodedata.combining(c))),
    )


def word(text: str) -> str:
    """Most readers split records at spaces."""
    return _ascii(text.strip()).replace(" ", "_").replace('"', "'") or "-"


def _phrase(text: str) -> str:
    """Without the marks that end an attribute or a definition in a header."""
    return " ".join(re.sub(r"[;:,=]", " ", _ascii(text)).split())


def spreadsheet_text(text: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def unique_names(names: Iterable[str]) -> Iterator[str]:
    seen: set[str] = set()
    for name in names:
        chosen, copy = name, 1
        while chosen.lower() in seen:
            copy += 1
            chosen = f"{name}_{copy}"
        seen.add(chosen.lower())
        yield chosen


def table_paths(path: Path, headers: Iterable[str]) -> list[Path]:
    """All the files that `write_table` writes."""
    return [path] if _is_csv(path) else [path, *(path.with_suffix(f".{kind}") for kind in headers)]


def _is_csv(path: Path) -> bool:
    return path.suffix.lower() == ".csv"


def write_arrays(
    staging: Staging,
    path: Path,
    fields: Sequence[tuple[Column, NDArray[Any]]],
    headers: Sequence[str] = ("dfn",),
) -> None:
    """As `write_table`, of values that are in memory. They give each column its bands."""
    columns = [replace(column, bands=np.size(values[0])) for column, values in fields]
    parts = block_slices(len(fields[0][1]), 8192)
    write_table(
        staging,
        path,
        columns,
        lambda wanted: ([fields[i][1][rows] for i in wanted] for rows in parts),
        headers,
    )


def write_table(
    staging: Staging, path: Path, columns: Sequence[Column], chunks: Chunks, headers: Sequence[str]
) -> None:
    """CSV if the name ends in .csv; otherwise fixed-width records, and those `HEADER_KINDS`."""
    if _is_csv(path):
        return _write_csv(staging.path_for(path), columns, chunks)
    names = unique_names(
        re.sub(r"[^A-Za-z0-9_.]+", "_", _ascii(one.name)) or "_" for one in columns
    )
    columns = [replace(one, name=name) for one, name in zip(columns, names, strict=True)]
    extents = {i: _Extent(one) for i, one in enumerate(columns) if not one.computed}
    for chunk in chunks(list(extents)):
        for extent, values in zip(extents.values(), chunk, strict=True):
            extent.add(values)
    formats = [
        extents[i].format() if i in extents else _exponential(7) for i in range(len(columns))
    ]

    with staging.path_for(path).open("wb") as file:
        for chunk in chunks(range(len(columns))):
            file.write(_records(columns, formats, chunk).data)
    for kind in headers:
        text = _HEADERS[kind](list(zip(columns, formats, strict=True)))
        staging.write_text(path.with_suffix(f".{kind}"), text)
    return None


def _records(
    columns: Sequence[Column], formats: Sequence[_Format], chunk: Sequence[NDArray[Any]]
) -> NDArray[np.uint8]:
    widths = [column.bands * form.width for column, form in zip(columns, formats, strict=True)]
    out = np.full((len(chunk[0]), sum(widths) + 1), ord(" "), dtype=np.uint8)
    out[:, -1] = ord("\n")
    start = 0
    for width, form, values in zip(widths, formats, chunk, strict=True):
        cells, start = out[:, start : start + width], start + width
        if form.letter == "A":
            words = {text: word(text).rjust(form.width) for text in set(values.flat)}
            printed = "".join([words[text] for text in values.flat]).encode()
            cells[:] = np.frombuffer(printed, np.uint8).reshape(cells.shape)
        else:
            numbers = np.asarray(values, dtype=float).reshape(len(out), -1)
            print_numbers(
                cells, numbers, form.width, form.decimals, form.letter == "E", form.null.encode()
            )
    return out


_Described = Sequence[tuple[Column, _Format]]


def _attributes(column: Column, form: _Format) -> dict[str, str]:
    described = {"UNIT": column.units} | {k.upper(): v for k, v in column.attributes.items()}
    found = {"NULL": form.null} | {key: _phrase(text) for key, text in described.items()}
    return {
        key: text for key, text in (found | {"NAME": _phrase(column.description)}).items() if text
    }


def _dfn(described: _Described) -> str:
    lines = ["DEFN   ST=RECD,RT=COMM;RT:A4;COMMENTS:A76"]
    for number, (column, form) in enumerate(described, 1):
        attributes = ",".join(f"{key}={text}" for key, text in _attributes(column, form).items())
        repeat = column.bands if column.bands > 1 else ""
        lines.append(f"DEFN {number} ST=RECD,RT=;{column.name}:{repeat}{form}:{attributes}")
    return "\n".join([*lines, f"DEFN {len(described) + 1} ST=RECD,RT=;END DEFN\n"])


def _hdr(described: _Described) -> str:
    lines, first = [], 1
    for column, _ in described:
        last = first + column.bands - 1
        lines.append(f"{first}{f'-{last}' if last > first else ''}\t{column.name}\n")
        first = last + 1
    return "".join(lines)


def _csv_header(described: _Described) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["Name", "Bands", "Format", "NULL", "UNITS", "DATUM", "PROJECTION", "DESC"])
    for column, form in described:
        found = _attributes(column, form)
        words = [
            spreadsheet_text(found.get(key, "")) for key in ("UNIT", "DATUM", "PROJECTION", "NAME")
        ]
        writer.writerow([column.name, column.bands, form, form.null, *words])
    return text.getvalue()


def _i3(described: _Described) -> str:
    """An import template for Geosoft Oasis montaj."""
    lines, start = ["[IMPORT ARCHIVE]", "FILEHEADER\t0", "RECORDFORM\tFIXED"], 0
    for column, form in described:
        place = f"{start}, {form.width}, NORMAL, 1, 0, {form.null}, "
        if column.name.lower() == "line" and form.letter != "A":
            lines.append(f"LINENUMBER\t{place}")
        kind = {"A": f"-{form.width}", "I": "LONG" if form.width < 12 else "DOUBLE"}.get(
            form.letter, "DOUBLE"
        )
        name = column.name + (f"{{{column.bands}}}" if column.bands > 1 else "")
        style = "EXP" if form.letter == "E" else "NORMAL"
        units = f"Units={_phrase(column.units)};" if column.units else ""
        lines.append(f"DATA\t{place}")
        lines.append(
            f"CHAN\t{name}, {kind}, {style}, {form.width}, {form.decimals}, "
            f"Label={column.name};{units}"
        )
        start += form.width * column.bands
    return "\n".join(lines) + "\n"


_HEADERS = dict(zip(HEADER_KINDS, (_dfn, _hdr, _csv_header, _i3), strict=True))


def _write_csv(path: Path, columns: Sequence[Column], chunks: Chunks) -> None:
    def cells(values: NDArray[Any]) -> list[list[str]]:
        by_band = values.reshape(len(values), -1).T.tolist()
        if values.dtype.kind in "OU":
            return [
                [spreadsheet_text(" ".join(text.splitlines())) for text in band] for band in by_band
            ]
        return [["" if v != v else repr(v).removesuffix(".0") for v in band] for band in by_band]

    names = unique_names(" ".join(one.name.split()) for one in columns)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(
            spreadsheet_text(f"{name}[{band}]" if one.bands > 1 else name)
            for one, name in zip(columns, names, strict=True)
            for band in range(one.bands)
        )
        for chunk in chunks(range(len(columns))):
            writer.writerows(
                zip(*(band for values in chunk for band in cells(values)), strict=True)
            )


TABLE_SUFFIXES = (".dat", ".asc", ".csv", ".nc")


def require_table_name(target: Path) -> None:
    if target.suffix.lower() not in TABLE_SUFFIXES:
        raise InputError(
            f"{target}: a table converts to {', '.join(TABLE_SUFFIXES)}; change the name's ending"
        )


def copy_table(
    staging: Staging,
    target: Path,
    fields: Sequence[Field],
    tables: Callable[[], Iterator[Table]],
    count: int,
    crs: str,
) -> None:
    """`tables` gives the `count` records, and may be asked for them twice."""

    def chunks(wanted: Sequence[int]) -> Iterator[list[NDArray[Any]]]:
        return ([table._read(fields[i]) for i in wanted] for table in tables())

    if target.suffix.lower() == ".nc":
        from aem.formats.result_file import field_variables, write_netcdf

        blocks = (field_variables(table, fields) for table in tables())
        write_netcdf(staging.path_for(target), count, blocks, {"crs": crs} if crs else {})
        return
    names = [one.name for one in fields]
    positions = [name for one in POSITION.values() for name in matching(names, one)[:1]]
    columns = [
        Column(
            one.name,
            one.bands,
            one.units,
            one.description,
            one.attributes or (header_attributes(crs) if one.name in positions else {}),
        )
        for one in fields
    ]
    write_table(staging, target, columns, chunks, ["dfn"])
