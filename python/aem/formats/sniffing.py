"""Works out from its first lines how a text table is laid out."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from aem.errors import InputError
from aem.formats._tokeniser import is_null, to_number
from aem.formats.table import Field

COMMENT_MARKS = ("/", "#")

# Geosoft XYZ starts each flight line with a record such as "Line 1010" or "Tie T90.1".
LINE_RECORD = re.compile(
    r"(?:line|tie|base|test|trend|special|random)\s+[a-z]{0,2}(\d+(?:\.\d+)?)\S*\s*$", re.IGNORECASE
)
_COMMA_NUMBER = re.compile(r"[-+]?\d*,\d+([ed][-+]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_UNIT = re.compile(
    r"[\[(].*[\])]|m|s|ms|us|deg(rees?)?|met(re|er)s?|[fpn]?T(/s)?|ppm|%|m?S/m|p?V/.*|ohm.?m|-",
    re.I,
)
_BAND = re.compile(r"(.+?)(?:\[(\d+)\]|\((\d+)\)|_?(\d+))")


def is_comment(line: str) -> bool:
    text = line.lstrip()
    return text.startswith(COMMENT_MARKS) and not text.upper().startswith("#N/A")


def is_blank(line: str) -> bool:
    return not line.strip(' \t\n\v\f,;"')


def cells(line: str, delimiter: str) -> list[str]:
    text = line.rstrip("\n") if delimiter else " ".join(line.split())
    try:
        row = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True), [])
    except csv.Error:
        row = text.split(delimiter or None)
    return [cell.strip() for cell in row]


def _is_number(cell: str) -> bool:
    return to_number(cell) is not None or to_number(cell, ",") is not None


def numeric_share(row: Sequence[str]) -> float:
    """Of the cells that are not null; 1 if all are."""
    filled = [cell for cell in row if not is_null(cell)]
    return sum(map(_is_number, filled)) / len(filled) if filled else 1.0


def commonest_length(rows: Sequence[Sequence[str]]) -> int:
    """In a tie the longer wins: rows are more often cut short than lengthened."""
    counts = Counter(map(len, rows))
    return max(counts, key=lambda length: (counts[length], length))


def find_delimiter(lines: Sequence[str]) -> str:
    """Empty for spaces. `lines` are rows of data."""

    def usual(mark: str) -> bool:
        return 2 * sum(mark in re.sub(r'"[^"]*"', "", line) for line in lines) > len(lines)

    def numbers(delimiter: str) -> int:
        return sum(_is_number(cell) for line in lines for cell in cells(line, delimiter))

    for mark in ";|":
        if usual(mark) and numbers(mark) >= numbers(""):
            return mark
    if usual(","):
        # "1,5 2,5" holds decimal commas; "1.5, 2.5" and "1,5" do not.
        words = [word for line in lines for word in line.split()]
        with_comma = [word for word in words if "," in word]
        decimal = sum(bool(_COMMA_NUMBER.fullmatch(word)) for word in with_comma)
        spaced = len(words) >= 2 * len(lines) and 2 * decimal > len(with_comma)
        if not spaced and numbers(",") >= numbers(""):
            return ","
    if usual("\t"):
        # Tabs keep empty cells, and text with spaces; but some files use them only as padding.
        tabbed, spaced_rows = ([cells(line, mark) for line in lines] for mark in ("\t", ""))
        if numbers("\t") >= numbers("") or _steadiness(tabbed) > _steadiness(spaced_rows):
            return "\t" if _steadiness(tabbed) >= _steadiness(spaced_rows) else ""
    return ""


def _steadiness(rows: Sequence[Sequence[str]]) -> int:
    return Counter(map(len, rows))[commonest_length(rows)]


def find_decimal(place: str, rows: Sequence[Sequence[str]], delimiter: str) -> str:
    words = [cell for row in rows for cell in row]
    commas = [word for word in words if _COMMA_NUMBER.fullmatch(word)]
    points = sum("." in word and to_number(word) is not None for word in words)
    if len(commas) <= points:
        return "."
    if delimiter != ";" and all(_THOUSANDS.fullmatch(word) for word in commas):
        raise InputError(
            f"{place}: the comma in '{commas[0]}' may be a decimal mark or may group thousands; "
            'set decimal = "," if it is a decimal mark, or save the numbers without grouping'
        )
    return ","


def text_columns(rows: Sequence[Sequence[str]], count: int) -> list[bool]:
    whole = [row for row in rows if len(row) >= count]
    return [numeric_share([row[column] for row in whole]) < 0.5 for column in range(count)]


def find_names(
    preamble: Sequence[str], delimiter: str, count: int
) -> tuple[int, list[Field]] | None:
    """The last line before the data that names every column: its index, and the fields."""
    units: list[str] = []
    for index in reversed(range(len(preamble))):
        line = preamble[index]
        text = line.lstrip().lstrip("/#") if is_comment(line) else line
        # Aarhus and Geosoft files may space their names even where the data have delimiters.
        row = next((r for r in (cells(text, delimiter), cells(text, "")) if _fits(r, count)), None)
        if row is None:
            continue
        row = (row + [""] * count)[:count]
        named = [cell for cell in row if cell]
        if all(_UNIT.fullmatch(cell) for cell in named) or (index and _mostly_units(named)):
            units = [cell.strip("[]()") for cell in row]
        elif 2 * len(named) > count and any(c.isalpha() for c in text) and numeric_share(row) < 1:
            names = [name or f"Column {i + 1}" for i, name in enumerate(row)]
            return index, [
                Field(name, i, units=units[i] if units else "") for i, name in enumerate(names)
            ]
    return None


def _fits(row: Sequence[str], count: int) -> bool:
    return len(row) >= count and not any(row[count:]) and any(row)


def _mostly_units(named: Sequence[str]) -> bool:
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in named) > len(named)


def group_bands(fields: Sequence[Field]) -> list[Field]:
    """Join neighbouring columns such as EMZ[0], EMZ[1] or LM_0, LM_1 into one field each."""
    runs: list[tuple[str, int, list[Field]]] = []
    for one in fields:
        match = None if one.is_text or one.name.startswith("Column ") else _BAND.fullmatch(one.name)
        stem, number = (
            (match[1].strip(), int(match[2] or match[3] or match[4])) if match else ("", 0)
        )
        if stem and runs and runs[-1][0] == stem and runs[-1][1] + len(runs[-1][2]) == number:
            runs[-1][2].append(one)
        else:
            runs.append((stem, number, [one]))
    taken = Counter(stem.lower() if len(run) > 1 else run[0].name.lower() for stem, _, run in runs)
    grouped = []
    for stem, _, run in runs:
        if len(run) > 1 and taken[stem.lower()] == 1:
            names = tuple(one.name for one in run)
            grouped.append(replace(run[0], name=stem, bands=len(run), band_names=names))
        else:
            grouped += run
    return grouped


def aarhus_metadata(preamble: Sequence[str]) -> dict[str, str]:
    """Aarhus XYZ puts "/KEY" on one line and "/value" on the next."""
    words = [
        line.strip().lstrip("/").strip(" ,;\t")
        for line in preamble
        if line.lstrip().startswith("/")
    ]
    return {key.upper(): value for key, value in zip(words, words[1:], strict=False)}
