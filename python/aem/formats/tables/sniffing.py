"""Works out from its first lines how a text table is laid out, mostly by majority votes."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

from aem.errors import InputError
from aem.formats.tables._tokeniser import is_null, to_number
from aem.formats.tables.fields import Field, single, unnamed
from aem.formats.units import is_unit

SAMPLE_ROWS = 200  # from which a table's layout is judged
# The ways in which a bare row of numbers may be written, to be tried in this order.
SEPARATORS_AND_DECIMALS = ((r"[\s;]+", "."), (r"[\s;]+", ","), (r"[\s,]+", "."))

_SPREADSHEET_ERROR = re.compile(
    r"#(N/A|VALUE!|DIV/0!|REF!|NUM!|NAME\?|NULL!|#{3})[^#]", re.IGNORECASE
)

# Geosoft XYZ starts each flight line with a record such as "Line 1010" or "Tie T90.1".
_LINE_RECORD = re.compile(
    r"(line|tie|base|test|trend|special|random)\s+([a-z]{0,2}\d[^\s,;]*)[\s,;]*",
    re.IGNORECASE,
)
_COMMA_NUMBER = re.compile(r"[-+]?(\d*|\d{1,3}([. ]\d{3})+),\d+([ed][-+]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_UNIT = re.compile(
    r"[\[(].*[\])]|m|s|ms|us|deg(rees?)?|met(re|er)s?|[fpn]?T(/s)?|ppm|%|m?S/m|p?V/.*|ohm.?m|-",
    re.I,
)


def is_comment(line: str) -> bool:
    text = line.lstrip()
    if error := _SPREADSHEET_ERROR.match(text):
        return not (is_mostly_digits(text) or is_mostly_digits(text[error.end() :]))
    return text.startswith(("/", "#", "```"))


def flight_line(line: str) -> str | None:
    """Return a Geosoft record's name: "1010" for "Line 1010", but "Tie 90" whole; or None."""
    match = _LINE_RECORD.fullmatch(line.lstrip())
    if match is None:
        return None
    return match[2] if match[1].lower() == "line" else f"{match[1]} {match[2]}"


def is_mostly_digits(line: str) -> bool:
    words = re.sub(r"(?<=[\d.])[eEdD](?=[-+\d])|(?i:nan|n/a|null)", "", line[:2000])
    return sum(map(str.isdigit, words)) > sum(map(str.isalpha, words))


def is_blank(line: str) -> bool:
    return not line.strip(' \t\n\v\f,;"')


def cells(line: str, delimiter: str) -> list[str]:
    text = line.rstrip("\n") if delimiter else " ".join(line.split())
    try:
        row = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True), [])
    except csv.Error:
        row = text.split(delimiter or None)
    return [cell.strip().strip("\0") for cell in row]


def any_number(word: str) -> float | None:
    """Return the number that a word spells with a decimal point, or else with a comma; or None."""
    number = to_number(word)
    return to_number(word, ",") if number is None else number


def _is_number(cell: str) -> bool:
    return any_number(cell) is not None


def numeric_share(row: Sequence[str]) -> float:
    """Return the share of numbers among the cells that are not null; 1 if all are null."""
    filled = [cell for cell in row if not is_null(cell)]
    return sum(map(_is_number, filled)) / len(filled) if filled else 1.0


def commonest_length(rows: Sequence[Sequence[str]]) -> int:
    """Return the usual count of cells. The longer wins a tie, as rows are more often cut short."""
    counts = Counter(map(len, rows))
    return max(counts, key=lambda length: (counts[length], length))


def find_delimiter(lines: Sequence[str]) -> str:
    """Return the mark between the cells of these rows of data; empty for spaces."""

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
    """Return how many rows have the usual count of cells."""
    return Counter(map(len, rows))[commonest_length(rows)]


def find_decimal(place: str, rows: Sequence[Sequence[str]], delimiter: str) -> str:
    """Return the decimal mark of these rows, or raise InputError if their commas are ambiguous."""
    words = [cell for row in rows for cell in row]
    commas = [word for word in words if "," in word and _COMMA_NUMBER.fullmatch(word)]
    dotted = [word for word in words if "." in word and re.fullmatch(r"[-+\d.eEdD]+", word)]
    # Two points in a number can only group thousands, and then so may one.
    if any(_GROUPED.fullmatch(word) and word.count(".") > 1 for word in dotted):
        grouped = [word for word in dotted if _GROUPED.fullmatch(word)]
        if delimiter != "," and 4 * len(grouped) > 3 * len(dotted):
            return ","
    if len(commas) <= sum(to_number(word) is not None for word in dotted):
        return "."
    if delimiter != ";" and all(_THOUSANDS.fullmatch(word) for word in commas):
        raise InputError(
            f"{place}: the comma in '{commas[0]}' may be a decimal mark or may group thousands; "
            'set decimal = "," if it is a decimal mark, or save the numbers without grouping'
        )
    return ","


def text_columns(rows: Sequence[Sequence[str]], count: int) -> list[bool]:
    """Whether each of `count` columns holds more words than numbers."""
    whole = [row for row in rows if len(row) >= count]
    return [numeric_share([row[column] for row in whole]) < 0.5 for column in range(count)]


def find_names(
    preamble: Sequence[str], delimiter: str, least: int, most: int
) -> tuple[int, list[Field]] | None:
    """Return the index and fields of the last line above the data with `least` to `most` names."""
    units: list[str] = []
    for index, line in reversed(list(enumerate(preamble))):
        text = line.lstrip().lstrip("/#") if is_comment(line) else line
        # Aarhus and Geosoft files may space their names even where the data have delimiters.
        rows = (cells(text, delimiter), cells(text, "") if is_comment(line) else [])
        row = next((row for row in rows if len(row) >= least and not any(row[most:])), [])
        while len(row) > least and not row[-1]:
            row.pop()
        named = [cell for cell in row if cell]
        if _are_units(named):
            units = [cell.strip("[]()-") for cell in row]
        elif len(row) == 2 and numeric_share(row) == 0.5 and index:
            continue  # a damaged record
        elif 2 * len(named) > len(row) and any(map(str.isalpha, text)) and numeric_share(row) < 1:
            units += [""] * len(row)
            return index, [
                single(name, i, units[i]) if name else unnamed(i) for i, name in enumerate(row)
            ]
    return None


def _are_units(named: Sequence[str]) -> bool:
    return 2 * sum(bool(_UNIT.fullmatch(cell)) or is_unit(cell) for cell in named) > len(named)


def names_gates_by_time(first: Sequence[str], others: Sequence[Sequence[str]]) -> bool:
    """Whether a row of mostly numbers is the row of names, with a gate's time above each gate.

    It has words where the `others` have numbers, and its own numbers rise.
    """
    is_text = text_columns(others, len(first))
    words = [i for i, cell in enumerate(first) if not is_null(cell) and not _is_number(cell)]
    times = [to_number(cell.replace(",", ".")) for cell in first]
    known = [time for time in times if time is not None]
    return (
        any(not is_text[i] for i in words)
        and len(known) > 2
        and min(known) >= 0
        and known in (sorted(set(known)), sorted(set(known), reverse=True))
        and (known[0] < known[-1] or len(words) > 1)
    )
