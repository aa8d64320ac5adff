"""A transmitter's waveform as a contractor delivers it: a table of time and current."""

import re
from pathlib import Path

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError
from aem.formats.tables import sniffing
from aem.formats.tables.fields import Field
from aem.formats.tables.reading import read_table
from aem.formats.tables.table import Table
from aem.formats.tables.workbook import is_workbook
from aem.formats.text import read_text

_RESIDUE = 1e-4  # of the peak current
_TIME_FACTORS = (1, 1e-3, 1e-6)
_FREQUENCIES = (2.0, 2000.0)  # Hz, of systems; in only one of those units does a waveform fit


def is_waveform_table(path: Path) -> bool:
    """Whether the file has a header. ga-aem's own waveform files are bare rows of numbers."""
    if is_workbook(path):
        return True
    lines = (line.split("//")[0] for line in read_text(path, 1 << 16).split("\n"))
    first = next((line for line in lines if not sniffing.is_blank(line)), "0")
    return not sniffing.is_mostly_digits(first)


def read_waveform(path: Path, base_frequency: float, is_current: bool = True) -> Floats:
    """Rows of time in seconds and of current as a fraction of its peak.

    Times without units take the unit in which they span half a period to a few periods. A
    received waveform, which is not a current, keeps its size.
    """
    rows, time = _rows(path, is_current)
    periods = np.ptp(rows[:, 0]) * base_frequency
    factors = [factor for factor in _TIME_FACTORS if 0.01 < periods * factor < 8]
    unit = time.unit("time")
    if unit is None and not factors:
        raise InputError(
            f"{path}: {time.name} spans {np.ptp(rows[:, 0]):g}, which fits {base_frequency:g} Hz "
            "in none of s, ms and us; name its units, as in 'Time (ms)', or correct the base "
            "frequency"
        )
    rows[:, 0] *= unit.factor if unit else factors[0]
    if is_current and (peak := np.abs(rows[:, 1]).max()):
        rows[:, 1] = _without_residue(rows[:, 1] / peak)
    return rows


def waveform_frequency(path: Path) -> float:
    """The base frequency in Hz: from the spacing of the pulses, or the length of the table."""
    rows, field = _rows(path, is_current=True)
    time, current = rows[:, 0], rows[:, 1] / max(np.abs(rows[:, 1]).max(), 1e-300)
    on = np.flatnonzero(np.abs(current) > 0.5)
    starts = on[np.r_[True, np.diff(np.sign(current[on])) != 0]] if len(on) else on
    is_on = np.interp(np.linspace(time[0], time[-1], 200), time, np.abs(current)) > 0.05
    if len(starts) > 1:
        ends = on[np.r_[np.diff(np.sign(current[on])) != 0, True]]
        half = float(
            time[ends[1]] - time[ends[0]] if starts[0] == 0 else time[starts[1]] - time[starts[0]]
        )
    else:
        half = float(np.ptp(time)) * (is_on.mean() < 0.9)  # a pulse alone says nothing
    unit = field.unit("time")
    for factor in [unit.factor] if unit else _TIME_FACTORS:
        if half > 0 and _FREQUENCIES[0] <= (frequency := 0.5 / (half * factor)) < _FREQUENCIES[1]:
            rounded = round(frequency * 4) / 4
            return rounded if abs(rounded / frequency - 1) < 0.003 else round(frequency, 2)
    raise InputError(
        f"{path}: the base frequency cannot be told from this waveform; give base_frequency, or a "
        "waveform that covers the off-time too"
    )


def _rows(path: Path, is_current: bool) -> tuple[Floats, Field]:
    """The time and the level as they are written, and the time's field."""
    table = read_table(path)
    fields = [one.band(i) for one in table._schema.fields for i in range(one.bands)]
    fields = [one for one in fields if not one.is_text]
    time = _column(table, fields, "time", r"time|^t$|^t[\W_](?!x)|sec")
    others = [one for one in fields if one is not time]
    level = _column(
        table, others, "current", "curr|amp|^i$|^i[\\W_]" if is_current else "rx|db|volt"
    )
    rows = np.column_stack([table._read(time), table._read(level)])
    if (is_null := np.isnan(rows).any(axis=1)).any():
        raise InputError(
            f"{table._place(int(is_null.argmax()))}: the time or the current is not a number; mend "
            "or remove the row"
        )
    return rows, time


def _without_residue(current: Floats) -> Floats:
    """Zero in the off-time, where the monitor's drift would outweigh the late gates' signal."""
    is_on = np.abs(current) > _RESIDUE
    stretch = np.cumsum(is_on)  # the samples of one quiet stretch share a number
    is_long = np.bincount(stretch)[stretch] > max(10, len(current) / 20)
    # The turn-off's tail stays for as long as it falls: cutting it short would be a second step.
    before = np.roll(current, 1)
    pauses = np.cumsum((current * before <= 0) | (np.abs(current) >= np.abs(before)))
    is_tail = pauses == np.maximum.accumulate(np.where(is_on, pauses, 0))
    return np.where(is_long & ~is_tail, 0.0, current)


def _column(table: Table, fields: list[Field], part: str, pattern: str) -> Field:
    named = [one for one in fields if re.search(pattern, one.name, re.IGNORECASE)]
    if len(named) == 1:
        return named[0]
    if len(fields) == (2 if part == "time" else 1):
        return fields[0]
    raise InputError(
        f"{table._schema.path}: it is not clear which of {', '.join(table)} is the {part}; keep "
        "two columns, such as 'Time (ms)' and 'Current (A)'"
    )
