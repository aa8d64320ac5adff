"""The sheets of an Excel workbook, as the lines of text that a CSV export of them would hold."""

import csv
import io
import re
import warnings
from pathlib import Path
from typing import Any

from aem.errors import InputError
from aem.formats.text import first_bytes, read_text

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() in WORKBOOK_SUFFIXES and first_bytes(path, 4) == b"PK\3\4"


def read_sheets(path: Path) -> dict[str, list[str]]:
    """Each sheet that holds anything, by name: a line for each of its rows."""
    import openpyxl

    try:
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it drops
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {sheet.title: _lines(sheet) for sheet in book.worksheets}
    except Exception as error:  # the zip and XML readers raise many kinds
        raise InputError(
            f"{path}: this cannot be read as a workbook ({str(error)[:200]}); save it again, or "
            "export it as CSV"
        ) from None
    found = {name: lines for name, lines in sheets.items() if "".join(lines).strip(',"\n')}
    if not found:
        raise InputError(f"{path}: the workbook is empty")
    return found


def _lines(sheet: Any) -> list[str]:
    sheet.reset_dimensions()  # some programs record a wrong size
    rows = [[_cell_text(cell) for cell in row] for row in sheet.iter_rows()]
    width = max(map(len, rows), default=0)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue().splitlines(keepends=True)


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
    """Of a small text file, or of all of a workbook's sheets with an empty line after each."""
    if is_workbook(path):
        return [line for lines in read_sheets(path).values() for line in [*lines, ""]]
    return read_text(path, 1 << 26).split("\n")
