"""Streams a table to ASEG-GDF2 with its headers, or to CSV; and copies one to those or NetCDF."""

import csv
import dataclasses
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem.errors import InputError
from aem.formats.staging import Staging
from aem.formats.tables._record_writer import print_numbers
from aem.formats.tables.fields import POSITION, Field, matching
from aem.formats.tables.table import Table
from aem.formats.text import csv_text
from aem.spatial.crs import header_attributes
from aem.survey.result import block_slices

TABLE_SUFFIXES = (".dat", ".asc", ".csv", ".nc")
HEADER_KINDS = ("dfn", "hdr", "csv", "i3")

# It has more digits than the short E format, so no value is ever printed like it.
_EXPONENTIAL_NULL = "-999999999.9"
_MOST_FIXED_DIGITS, _MOST_DECIMALS = 15, 10  # beyond these, numbers are written with exponents
_SHORT, _EXACT = 7, 17  # significant digits: of a computed value, and to give back any double


@dataclass(frozen=True)
class Column:
    """A field to write. Unless `computed`, every digit of its values is kept."""

    name: str
    bands: int = 1
    units: str = ""
    description: str = ""
    attributes: Mapping[str, str] = dataclasses.field(default_factory=dict)
    computed: bool = False  # seven significant digits will do
    decimals: int | None = None  # or so many decimals, where the values' size allows


# Called with the positions of some columns; yields their values for each run of records.
Chunks = Callable[[Sequence[int]], Iterable[Sequence[NDArray[Any]]]]


@dataclass(frozen=True)
class _Format:
    """A Fortran format such as F12.2, and the word that stands for a null in it."""

    letter: str
    width: int
    decimals: int = 0
    null: str = ""

    def __str__(self) -> str:
        return f"{self.letter}{self.width}" + (f".{self.decimals}" if self.letter in "EF" else "")


class _Extent:
    """Measures a column's values, a block at a time, to choose a format that keeps them."""

    def __init__(self, column: Column) -> None:
        self.keeps_all_digits = column.decimals is None
        self.text_width: int | None = None
        self.largest, self.has_null = 0.0, False
        self.decimals, self.digits = column.decimals or 0, _SHORT

    def add(self, values: NDArray[Any]) -> None:
        if values.dtype.kind in "OU":
            self.text_width = max(self.text_width or 1, *map(len, map(word, set(values.flat))))
            return
        finite = values[np.isfinite(values)].astype(float)
        self.has_null |= finite.size < values.size
        self.largest = max(self.largest, float(np.abs(finite).max(initial=0)))
        if not self.keeps_all_digits:
            return
        with np.errstate(all="ignore"):
            while self.decimals <= _MOST_DECIMALS and (finite.round(self.decimals) != finite).any():
                self.decimals += 1
        is_short = self.digits == _SHORT and not self._is_fixed()
        if is_short and any(float(f"{value:.6e}") != value for value in finite.tolist()):
            self.digits = _EXACT

    def _whole_digits(self) -> int:
        return len(f"{self.largest + 0.5:.0f}")

    def _is_fixed(self) -> bool:
        return self.decimals <= min(_MOST_DECIMALS, _MOST_FIXED_DIGITS - self._whole_digits())

    def format(self) -> _Format:
        if self.text_width is not None:
            return _Format("A", self.text_width + 1, null="-")
        if not self._is_fixed():
            # Earlier blocks of a mixed column were checked only as fixed-point numbers.
            is_unchecked = self.keeps_all_digits and self._whole_digits() > 1
            return _exponential(_EXACT if is_unchecked else self.digits)
        # Other readers cannot hold a null in an integer.
        decimals = max(self.decimals, 1) if self.has_null else self.decimals
        null = f"-{'9' * max(self._whole_digits() + 1, 4)}.{'9' * decimals}".rstrip(".")
        return _Format("F" if decimals else "I", len(null) + 1, decimals, null)


def _exponential(digits: int) -> _Format:
    return _Format("E", digits + 8, digits - 1, _EXPONENTIAL_NULL)


def _ascii(text: str) -> str:
    """Return one line with a byte for each character, so that widths hold for every reader."""
    decomposed = unicodedata.normalize("NFKD", text.replace("µ", "u"))
    unaccented = "".join(char for char in decomposed if not unicodedata.combining(char))
    return re.sub(r"[^ -~]", "?", re.sub(r"\s", " ", unaccented))


def word(text: str) -> str:
    """Return text as one ASCII word, since most readers split records at spaces."""
    return _ascii(text.strip()).replace(" ", "_").replace('"', "'") or "-"


def _phrase(text: str) -> str:
    """Return text without the marks that end an attribute or a definition in a header."""
    return " ".join(re.sub(r"[;:,=]", " ", _ascii(text)).split())


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def unique_names(names: Iterable[str]) -> Iterator[str]:
    """Yield the names, with _2, _3 and so on after those that repeat in any letter case."""
    seen: set[str] = set()
    for name in names:
        chosen, copy = name, 1
        while chosen.lower() in seen:
            copy += 1
            chosen = f"{name}_{copy}"
        seen.add(chosen.lower())
        yield chosen


def table_paths(path: Path, headers: Iterable[str]) -> list[Path]:
    """Return all the files that `write_table` writes."""
    if path.suffix.lower() == ".csv":
        return [path]
    return [path, *(path.with_suffix(f".{kind}") for kind in headers)]


def write_arrays(
    staging: Staging,
    path: Path,
    fields: Sequence[tuple[Column, NDArray[Any]]],
    headers: Sequence[str] = ("dfn",),
) -> None:
    """Write a table whose values are in memory. They give each column its count of bands."""

    def chunks(wanted: Sequence[int]) -> Iterator[list[NDArray[Any]]]:
        for rows in block_slices(len(fields[0][1]), 8192):
            yield [fields[i][1][rows] for i in wanted]

    columns = [replace(column, bands=np.size(values[0])) for column, values in fields]
    write_table(staging, path, columns, chunks, headers)


def write_table(
    staging: Staging, path: Path, columns: Sequence[Column], chunks: Chunks, headers: Sequence[str]
) -> None:
    """Write CSV if the name ends in .csv, or else fixed-width records and those `HEADER_KINDS`.

    For fixed widths the `chunks` are read twice: to measure the values, and then to print them.
    """
    if path.suffix.lower() == ".csv":
        _write_csv(staging.path_for(path), columns, chunks)
        return
    plain = (re.sub(r"[^A-Za-z0-9_.]+", "_", _ascii(column.name)) or "_" for column in columns)
    named = zip(columns, unique_names(plain), strict=True)
    columns = [replace(column, name=name) for column, name in named]
    extents = {i: _Extent(column) for i, column in enumerate(columns) if not column.computed}
    for chunk in chunks(list(extents)):
        for extent, values in zip(extents.values(), chunk, strict=True):
            extent.add(values)
    described = [
        (column, extents[i].format() if i in extents else _exponential(_SHORT))
        for i, column in enumerate(columns)
    ]
    with staging.path_for(path).open("wb") as file:
        for chunk in chunks(range(len(columns))):
            file.write(_records(described, chunk).data)
    for kind in headers:
        staging.write_text(path.with_suffix(f".{kind}"), _HEADERS[kind](described))


_Described = Sequence[tuple[Column, _Format]]


def _records(described: _Described, chunk: Sequence[NDArray[Any]]) -> NDArray[np.uint8]:
    """Return the printed records, as (record, character)."""
    edges = np.cumsum([0, *(column.bands * form.width for column, form in described)])
    out = np.full((len(chunk[0]), edges[-1] + 1), ord(" "), dtype=np.uint8)
    out[:, -1] = ord("\n")
    for (_, form), values, start, end in zip(described, chunk, edges[:-1], edges[1:], strict=True):
        cells = out[:, start:end]
        if form.letter == "A":
            words = {text: word(text).rjust(form.width) for text in set(values.flat)}
            printed = "".join([words[text] for text in values.flat]).encode()
            cells[:] = np.frombuffer(printed, np.uint8).reshape(cells.shape)
        else:
            numbers = np.asarray(values, dtype=float).reshape(len(out), -1)
            has_exponent, null = form.letter == "E", form.null.encode()
            print_numbers(cells, numbers, form.width, form.decimals, has_exponent, null)
    return out


def _attributes(column: Column, form: _Format) -> dict[str, str]:
    texts = {"UNIT": column.units, **column.attributes, "NAME": column.description}
    attributes = {"NULL": form.null} | {key.upper(): _phrase(text) for key, text in texts.items()}
    return {key: text for key, text in attributes.items() if text}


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
    rows: list[list[object]] = []
    for column, form in described:
        attributes = _attributes(column, form)
        texts = (attributes.get(key, "") for key in ("UNIT", "DATUM", "PROJECTION", "NAME"))
        rows.append([column.name, column.bands, form, form.null, *map(spreadsheet_text, texts)])
    return "Name,Bands,Format,NULL,UNITS,DATUM,PROJECTION,DESC\n" + csv_text(rows)


def _i3(described: _Described) -> str:
    """Return an import template for Geosoft Oasis montaj."""
    lines, start = ["[IMPORT ARCHIVE]", "FILEHEADER\t0", "RECORDFORM\tFIXED"], 0
    for column, form in described:
        place = f"{start}, {form.width}, NORMAL, 1, 0, {form.null}, "
        if column.name.lower() == "line" and form.letter != "A":
            lines.append(f"LINENUMBER\t{place}")
        number_kind = "LONG" if form.letter == "I" and form.width < 12 else "DOUBLE"
        kind = f"-{form.width}" if form.letter == "A" else number_kind
        name = column.name + (f"{{{column.bands}}}" if column.bands > 1 else "")
        style = "EXP" if form.letter == "E" else "NORMAL"
        units = f"Units={_phrase(column.units)};" if column.units else ""
        lines.append(f"DATA\t{place}")
        channel = f"{name}, {kind}, {style}, {form.width}, {form.decimals}"
        lines.append(f"CHAN\t{channel}, Label={column.name};{units}")
        start += form.width * column.bands
    return "\n".join(lines) + "\n"


_HEADERS = dict(zip(HEADER_KINDS, (_dfn, _hdr, _csv_header, _i3), strict=True))


def _write_csv(path: Path, columns: Sequence[Column], chunks: Chunks) -> None:
    def cells(values: NDArray[Any]) -> list[list[str]]:
        bands = values.reshape(len(values), -1).T.tolist()
        if values.dtype.kind in "OU":
            return [[spreadsheet_text(" ".join(v.splitlines())) for v in band] for band in bands]
        return [["" if v != v else repr(v).removesuffix(".0") for v in band] for band in bands]

    names = unique_names(" ".join(column.name.split()) for column in columns)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(
            spreadsheet_text(f"{name}[{band}]" if column.bands > 1 else name)
            for column, name in zip(columns, names, strict=True)
            for band in range(column.bands)
        )
        for chunk in chunks(range(len(columns))):
            bands = [band for values in chunk for band in cells(values)]
            writer.writerows(zip(*bands, strict=True))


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
    """Write fields in the format of `target`. `tables` gives the `count` records, perhaps twice."""

    def chunks(wanted: Sequence[int]) -> Iterator[list[NDArray[Any]]]:
        return ([table._read(fields[i]) for i in wanted] for table in tables())

    if target.suffix.lower() == ".nc":
        from aem.formats.result_file import field_variables, write_netcdf

        blocks = (field_variables(table, fields) for table in tables())
        write_netcdf(staging.path_for(target), count, blocks, {"crs": crs} if crs else {})
        return
    names = [field.name for field in fields]
    positions = [name for patterns in POSITION.values() for name in matching(names, patterns)[:1]]
    columns = []
    for field in fields:
        attributes = field.attributes or (header_attributes(crs) if field.name in positions else {})
        columns.append(Column(field.name, field.bands, field.units, field.description, attributes))
    write_table(staging, target, columns, chunks, ["dfn"])
