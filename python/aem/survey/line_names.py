"""Flight lines that have names, such as 1010A or T1010, and the numbers that stand for them."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Flags, Floats
from aem.errors import InputError, warn
from aem.survey.result import Variables, variable

_NUMBER = re.compile(r"[-+]?(\d{1,30}\.?\d*|\.\d+)([eE][-+]\d\d)?")
_RANGE = re.compile(r"(\d+(?:\.\d*)?)(?::(\d+(?:\.\d*)?))?")  # 1010, or 1010:1200


def number_text(number: float) -> str:
    """Write a line's number with all its digits and no more: 1010, or 100101.01."""
    return f"{number:.15g}"


def number_in(name: str) -> float:
    """Return the 1010 of "1010", "L1010" or "1010A". NaN if the name has no digits."""
    if _NUMBER.fullmatch(name):
        return float(name)
    digits = re.search(r"\d{1,15}(\.\d+)?", name)
    return float(digits[0]) if digits else math.nan


def _identities(names: Iterable[str]) -> dict[str, str]:
    """Return each spelling's line. 10 and 10.0 are one line, but 10.1 and 10.10 are two."""
    names = [name for name in dict.fromkeys(names) if name]
    numeric = [name for name in names if _NUMBER.fullmatch(name)]
    spellings = Counter(float(name) for name in numeric)
    lines = {name: name for name in names}
    for name in numeric:
        if spellings[float(name)] == 1 or float(name).is_integer() or "e" in name.lower():
            lines[name] = number_text(float(name))
    return lines


def are_numbers(names: Iterable[str]) -> bool:
    """Whether nothing is lost if these names are read as numbers."""
    return all(line == number_text(number_in(line)) for line in _identities(names).values())


def number_lines(names: Iterable[str], place: str = "") -> dict[str, float]:
    """Give each line a number of its own, by its name. An empty name gets none.

    A line has the number in its name. If that is taken, it has the next free hundredth, and a
    warning that starts with `place` says so. Lines without digits are numbered on from the last.
    """
    identities = _identities(names)
    lines = list(dict.fromkeys(identities.values()))
    own = {line: number_in(line) for line in lines}
    # A line whose name is just its number has the first claim to it.
    claims = sorted(lines, key=lambda line: line != number_text(own[line]))
    owners: dict[float, str] = {}
    for line in claims:
        if math.isfinite(own[line]):
            owners.setdefault(own[line], line)
    numbers = {line: number for number, line in owners.items()}
    moved, spare = [], math.floor(max(owners, default=0))
    for line in (line for line in lines if line not in numbers):
        number, step = (own[line], 0.01) if math.isfinite(own[line]) else (float(spare), 1)
        while number in owners or number == (own[line] if step < 1 else spare):
            number = max(round(number + step, 10), math.nextafter(number, math.inf))
        owners[number], numbers[line] = line, number
        if step < 1:
            moved.append(line)
        else:
            spare = int(number)
    if moved:
        others = f", and likewise {len(moved) - 1} more" if moved[1:] else ""
        warn(
            f"{place}line {moved[0]} shares its number with {owners[own[moved[0]]]}; it keeps its "
            f"name, and is {number_text(numbers[moved[0]])} where a number is needed{others}"
        )
    return {name: numbers[line] for name, line in identities.items()}


def names_by_number(numbers: Mapping[str, float]) -> dict[float, str]:
    """Return what to call each line; nothing if every line is called by its number."""
    names = {numbers[name]: line for name, line in _identities(numbers).items()}
    return names if any(name != number_text(number) for number, name in names.items()) else {}


def numbered(names: Iterable[str], numbers: Mapping[str, float]) -> Floats:
    return np.array([numbers.get(name, np.nan) for name in names], dtype=float)


def line_variables(line: Floats, names: NDArray[Any] | None) -> Variables:
    variables = {"line": variable("sounding", line, "line number")}
    if names is not None:
        variables["line_name"] = variable("sounding", names, "the line's name, as it was written")
    return variables


def named(line: Floats, names: Mapping[float, str]) -> NDArray[Any] | None:
    """Return the name of each sounding's line; None if the lines have only numbers."""
    if not names:
        return None
    return np.array([names.get(number, "") for number in line.tolist()], dtype=object)


def on_lines(
    line: Floats, names: Mapping[float, str], wanted: Iterable[float | str], place: str = ""
) -> Flags:
    """Return which soundings lie on the lines that are wanted, by number, name or "first:last".

    A number also chooses the lines that have it in their names, such as L1010 and T1010.
    """
    chosen, absent = np.zeros(len(line), dtype=bool), []
    for label in wanted:
        if hasattr(label, "item"):  # one of NumPy's or xarray's values
            label = label.item()
        is_name = not isinstance(label, int | float)
        text = re.sub(r"\s", "", str(label)) if is_name else number_text(float(label))
        numbers = [
            n for n, name in names.items() if re.sub(r"\s", "", name).lower() == text.lower()
        ]
        span = _RANGE.fullmatch(text)
        if span and not (numbers and is_name):
            first, last = float(span[1]), float(span[2] or span[1])
            numbers = [n for n, name in names.items() if first <= number_in(name) <= last]
            is_on = np.isin(line, numbers) if names else (line >= first) & (line <= last)
        elif names:
            is_on = np.isin(line, numbers)
        elif not is_name:
            is_on = line == label
        else:
            raise InputError(f"{place}'{text}' is not a line; give a number, or first:last")
        if not is_on.any():
            absent.append(text)
        chosen |= is_on
    if absent and chosen.any():
        warn(f"{place}there is no sounding on line {', '.join(absent)}")
    return chosen
