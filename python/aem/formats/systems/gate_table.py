"""Gate times as a contractor delivers them: a table, by itself or within a readme."""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError, warn
from aem.formats.tables._tokeniser import to_number
from aem.formats.tables.workbook import text_lines
from aem.formats.units import parse_unit

_LEAST_GATES, _MOST_GATES = 3, 300


class _Run(NamedTuple):
    rows: Floats
    above: str  # the words of its heading
    beside: list[str]  # the lines just before and after it

    def nearly_holds(self, line: str) -> bool:
        """Whether that has a row's numbers, but for one that is missing or spoilt."""
        is_number = [to_number(one, ".") is not None for one in re.findall(r"[^\s,;]+", line)]
        width = self.rows.shape[1]
        is_short = len(is_number) <= width + is_number[0]
        return width > 2 and sum(is_number) in (width - 1, width) and is_short


def read_windows(path: Path, base_frequency: float) -> Floats:
    """Rows of start and end in seconds, from starts and ends, or centres with or without widths.

    The columns are told by their values. Times without units take the unit in which the last gate
    ends within half a period.
    """
    lines = text_lines(path)
    tables = [
        (windows, run)
        for run in _tables(lines)
        if (windows := _windows(run.rows, run.above)) is not None
    ]
    if not tables:
        raise InputError(
            f"{path}: no table of gate times is found in it; give a row for each gate, with its "
            "start and end, or its centre"
        )
    windows, run = max(tables, key=lambda one: len(one[0]))
    for line in filter(run.nearly_holds, run.beside):
        warn(
            f"{path}, line {lines.index(line) + 1}: it looks like a gate with a faulty cell, so "
            f"only the {len(windows)} gates to one side of it are read; mend or remove it"
        )
    words = re.findall(r"[^\W\d_]+", run.above)
    stated = {unit.factor for word in words if (unit := parse_unit(word, "time"))}
    fitting = [f for f in (1, 1e-3, 1e-6) if 2e-3 < windows[-1, 1] * f * 2 * base_frequency <= 2]
    factors = [one for one in fitting if one in stated] or (
        list(stated) if len(stated) == 1 else fitting
    )
    if not factors or (stated and factors[0] not in fitting):
        raise InputError(
            f"{path}: the last gate ends at {windows[-1, 1]:g}, which does not suit "
            f"{base_frequency:g} Hz; correct the units in the heading, or the base frequency"
        )
    return np.asarray(windows * factors[0])


def _numbers(line: str) -> list[float]:
    """Of a row that holds nothing else, apart from a label such as "Ch1" or a remark at its end."""
    for separators, decimal in ((r"[\s;]+", "."), (r"[\s;]+", ","), (r"[\s,]+", ".")):
        if decimal == "," and not re.search(r"\d[\s;]+[-\d]", line):
            continue
        words = [word.strip("\"'") for word in re.split(separators, line.strip(" \t\r,;\x1a"))]
        values = [
            to_number(word, decimal) if "," not in word or decimal == "," else None
            for word in words
        ]
        values = values[values[0] is None and "," not in words[0] :]
        known = list(itertools.takewhile(lambda one: one is not None, values))
        if known and not re.search(r"\d", "".join(words[len(words) - len(values) + len(known) :])):
            return [one for one in known if one is not None]
    return []


def _tables(lines: list[str]) -> list[_Run]:
    """Each run of rows with as many numbers and the same label."""
    lines, found, start = [line for line in lines if line.strip(" \t\r,;")], [], 0

    def form(line: str) -> tuple[int, str]:
        return len(_numbers(line)), re.split(r"[\d.]", line, maxsplit=1)[0].strip(" \t-+\"'")

    for (count, _), run in itertools.groupby(lines, form):
        rows = list(map(_numbers, run))
        if count and _LEAST_GATES <= len(rows) <= _MOST_GATES:
            above, end = lines[max(start - 2, 0) : start], start + len(rows)
            found.append(_Run(np.array(rows), " ".join(above), above[-1:] + lines[end : end + 1]))
        start += len(rows)
    return found


def _windows(rows: Floats, heading: str) -> Floats | None:
    steps = np.diff(rows, axis=0)
    is_count = (steps == 1).all(axis=0) | ((rows % 1 == 0) & (np.ptp(steps, axis=0) == 0)).all(
        axis=0
    )
    times = [one for one in rows.T[(steps > 0).all(axis=0) & ~is_count] if np.isfinite(one).all()]
    if not times:
        return None
    is_centred = len(times) < 3 and re.search(r"(?i)cent|mid", heading)
    pairs = [
        np.column_stack([start, end])
        for start, end in itertools.permutations(times, 2)
        if (start < end).all() and np.median((start[1:] - end[:-1]) / (end - start)[1:]) > -0.3
    ]
    if pairs and not is_centred:
        return max(pairs, key=lambda one: float(np.sum(np.diff(one))))
    centres = max(times, key=lambda one: one[-1])
    for width in rows.T[~is_count]:
        if (width > 0).all() and 0.3 < np.median(width / np.gradient(centres)) < 1.2:
            return np.column_stack([centres - width / 2, centres + width / 2])
    return windows_around(centres) if centres[0] > 0 else None


def windows_around(centres: Floats) -> Floats:
    """Gates that meet halfway between those times, on a logarithmic scale."""
    if len(centres) < 2 or centres[0] <= 0 or (np.diff(centres) <= 0).any():
        raise InputError("the gates' centres must be two or more times that are positive and rise")
    inner = np.sqrt(centres[1:] * centres[:-1])
    edges = np.r_[centres[0] ** 2 / inner[0], inner, centres[-1] ** 2 / inner[-1]]
    # Each keeps its stated centre.
    return np.asarray(centres[:, None] + np.outer(np.diff(edges), [-0.5, 0.5]))
