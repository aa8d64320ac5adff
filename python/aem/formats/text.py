"""Finds and decodes text files as people save them, and reads a workbook's sheets as text."""

import codecs
import csv
import io
import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TextIO

from aem import _core
from aem.errors import InputError

PathLike = str | os.PathLike[str]
TOP_OF_FILE = 1 << 16  # characters: enough to tell a file's kind, and to hold its header

# UTF-32 comes first, as its mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UNDECODED = re.compile("[\udc80-\udcff]+")
# What word processors put in place of spaces and minus signs, and DOS's end-of-file mark.
_LOOKALIKES = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u2212": "-", "\u200b": None, "\ufeff": None, "\x1a": None}
)


def first_bytes(path: Path, count: int) -> bytes:
    """Return the start of a file, or raise an InputError that says why it cannot be read."""
    try:
        with path.open("rb") as file:
            return file.read(count)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file{_similar_file(path)}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def _similar_file(path: Path) -> str:
    try:
        nearest = _core.nearest_name(path.name, [file.name for file in path.parent.iterdir()])
    except (OSError, TypeError):
        nearest = ""
    same_kind = Path(nearest).suffix.lower() == path.suffix.lower()
    return f"; did you mean {nearest}?" if nearest and same_kind else "; check the path"


def _detect_encoding(path: Path) -> str | None:
    """Return the encoding that a byte-order mark or the pattern of zero bytes shows, if any."""
    start = first_bytes(path, 4096)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" not in start:
        return None
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > 0.4 * len(start) and min(even, odd) < 0.02 * len(start):
        return "utf-16-le" if odd > even else "utf-16-be"
    is_packed = start.startswith((b"PK\3\4", b"\x1f\x8b", b"\xd0\xcf"))  # zip, gzip or old Office
    if is_packed or even + odd > 0.02 * len(start) > 2:
        raise InputError(f"{path}: this is not a text file; unpack it, or export it as text or CSV")
    return None


def open_text(path: Path, encoding: str | None = None) -> TextIO:
    """Open a file with any line ends. What the file marks itself overrides `encoding`.

    Pass lines that are not ASCII through `tidy`.
    """
    chosen = _detect_encoding(path) or encoding or "utf-8"
    try:
        is_utf8 = codecs.lookup(chosen).name.startswith("utf-8")
        return path.open(encoding=chosen, errors="surrogateescape" if is_utf8 else "replace")
    except LookupError:
        raise InputError(
            f"{path}: the encoding '{encoding}' is not known; try 'cp1252' or 'utf-8'"
        ) from None


def is_legacy(text: str) -> bool:
    """Whether text from `open_text` holds bytes that are not UTF-8."""
    return _UNDECODED.search(text) is not None


def tidy(text: str) -> str:
    """Read any bytes that are not UTF-8 as Windows-1252, and replace look-alike characters."""
    decoded = _UNDECODED.sub(
        lambda run: run[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"), text
    )
    return decoded.translate(_LOOKALIKES)


def read_text(path: Path, most: int = -1) -> str:
    """Return the whole file, or at `most` so many characters of it."""
    with open_text(path) as file:
        try:
            return tidy(file.read(most))
        except UnicodeError as error:
            raise InputError(f"{path}: cannot be decoded ({error}); save it as UTF-8") from None


def read_blocks(path: Path) -> _core.Block:
    """Parse a ga-aem control or system file."""
    return _core.parse_blocks(read_text(path), tidy(str(path)))


def native_path(name: str) -> Path:
    """Return the path for a name that may have been written on Windows."""
    return Path(name.strip().strip('"').replace("\\", "/")).expanduser()


def locate(name: str, folder: Path) -> Path:
    """Find the file that another file in `folder` names: beside it, or in the working folder.

    Letter case may differ, as it does in files that come from Windows. If there is no such file,
    this is where it should have been.
    """
    path = native_path(name)
    located = existing(folder / path) or existing(path) or folder / path
    plain = Path(os.path.normpath(located))
    return plain if plain.resolve() == located.resolve() else located


def relative_path(path: Path, folder: Path) -> Path:
    """Return the path as seen from `folder`; or absolute, if it is on another drive."""
    try:
        return Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve()))
    except ValueError:
        return path.resolve()


def existing(path: Path) -> Path | None:
    """Return `path` if it exists, or else the one path that differs from it only in letter case."""
    try:
        if path.exists():
            return path
        parent = existing(path.parent) if path.parent != path else None
        if parent is None or path.name == "..":
            return parent and parent / ".."
        matches = [file for file in parent.iterdir() if file.name.lower() == path.name.lower()]
    except (OSError, ValueError):
        return None
    return matches[0] if len(matches) == 1 else None


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() in (".xlsx", ".xlsm") and first_bytes(path, 4) == b"PK\3\4"


def read_sheets(path: Path) -> dict[str, list[str]]:
    """Return each sheet that holds anything, by name, as the lines of its CSV export."""
    import openpyxl

    try:
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it drops
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {sheet.title: _sheet_lines(sheet) for sheet in book.worksheets}
    except Exception as error:  # the zip and XML readers raise many kinds
        raise InputError(
            f"{path}: this cannot be read as a workbook ({str(error)[:200]}); save it again, or "
            "export it as CSV"
        ) from None
    sheets = {name: lines for name, lines in sheets.items() if "".join(lines).strip(',"\n')}
    if not sheets:
        raise InputError(f"{path}: the workbook is empty")
    return sheets


def _sheet_lines(sheet: Any) -> list[str]:
    sheet.reset_dimensions()  # some programs record a wrong size
    rows = [[_cell_text(cell) for cell in row] for row in sheet.iter_rows()]
    width = max(map(len, rows), default=0)
    return csv_text(row + [""] * (width - len(row)) for row in rows).splitlines(keepends=True)


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        # A name such as 0042 or 36510.10 may be stored as a number with a format.
        if padded := re.fullmatch(r"(0+)(?:\.(0+))?", cell.number_format or ""):
            shown = f"{value:0{len(padded[0])}.{len(padded[2] or '')}f}"
            if float(shown) == value:
                return shown
        return repr(value)
    return "" if value is None else " ".join(str(value).split())


def text_lines(path: Path) -> list[str]:
    """Return the lines of a small text file, or of all of a workbook's sheets in turn."""
    if is_workbook(path):
        return [line for lines in read_sheets(path).values() for line in [*lines, ""]]
    return read_text(path, 1 << 26).split("\n")
