"""Systems from any file that describes one, or from a waveform and a table of gate times.

Contractors' tables seldom say what they hold, so their columns and units are told by their values.
The limits that this uses are rules of thumb, chosen by trial.
"""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aem import _core
from aem._arrays import Floats, frozen_floats
from aem.errors import InputError, located, warn
from aem.formats.gex import is_gex, read_gex
from aem.formats.soundings.source import GroundSoundings, holds_soundings
from aem.formats.tables import sniffing
from aem.formats.tables._tokeniser import to_number
from aem.formats.tables.fields import Field, single_columns
from aem.formats.tables.reading import read_table
from aem.formats.tables.sniffing import SEPARATORS_AND_DECIMALS
from aem.formats.tables.table import Table
from aem.formats.text import (
    TOP_OF_FILE,
    PathLike,
    is_workbook,
    locate,
    read_blocks,
    read_text,
    text_lines,
    tidy,
)
from aem.formats.units import parse_unit
from aem.physics.frequency_system import FrequencySystem, Orientation, pairs_from_core
from aem.physics.system import AnySystem, System, end_of_ramp, from_core

_LEAST_GATES, _MOST_GATES = 3, 300
_TIME_FACTORS = (1, 1e-3, 1e-6)  # of s, ms and µs
_FREQUENCIES = (2.0, 2000.0)  # Hz, of systems; in only one of those units does a waveform fit
_RESIDUE = 1e-4  # of the peak: a current below this is off
_TOLERANCE = 3e-5  # of the current: by how much a simplified waveform may differ
_FEW_SAMPLES = 100  # a shorter waveform is not simplified


def read_system(
    path: PathLike,
    channel: int | None = None,
    *,
    windows: PathLike | None = None,
    base_frequency: float | None = None,
) -> AnySystem:
    """Read a ga-aem `.stm` file, one channel of an Aarhus `.gex` file, or a contractor's waveform.

    It also reads ga-aem's and GeoBIPy's frequency-domain systems, and the systems in USF, TEM-FAST
    and AarhusInv files of ground soundings.

    Parameters
    ----------
    path : path
        The file.
    channel : int, optional
        For a `.gex` file, the number in a `[ChannelN]` heading; for ground soundings, that of the
        field `ChannelN` in their table. By default, the first.
    windows : path, optional
        A table of gate times, or a readme that holds one. `path` is then a table of time and
        current, and the gates count from the end of its turn-off.
    base_frequency : float, optional
        Hz, for such a waveform. By default it is found from the waveform's length.

    Returns
    -------
    System or FrequencySystem
        A `.gex` channel gives dB/dt in V/(A m^4), with our sign. So does a waveform, for a dipole;
        set its `loop_radius`, `scale` and `filters` with `dataclasses.replace`.

    Raises
    ------
    InputError
        If the file lacks something, or describes a system that cannot be modelled.

    Examples
    --------
    >>> import aem
    >>> file = aem.datasets.demo_folder() / "system.gex"
    >>> _ = file.write_text('''[General]
    ... WaveformPoint01=-4e-3 0
    ... WaveformPoint02=0 1
    ... WaveformPoint03=4e-5 0
    ... GateTime01=3e-4 2e-4 4e-4
    ... [Channel1]
    ... RepFreq=25''')
    >>> aem.read_system(file).base_frequency
    25.0
    """
    path = Path(path)
    if is_system_file(path) and (windows or base_frequency):
        raise InputError(f"{path} has its own windows and base frequency; leave those out")
    if base_frequency and not windows:
        raise InputError(f"{path}: a waveform needs its windows too; give their file")
    if is_gex(path):
        return read_gex(path, channel).system
    if not windows and holds_soundings(path):
        return GroundSoundings([path]).system(channel)
    if channel is not None:
        raise InputError(f"{path}: only .gex files have channels; leave out the channel")
    if windows:
        return assembled_system(path, Path(windows), base_frequency, name=path.stem)
    top = read_text(path, 4096)
    if all(re.search(rf"(?i)\b{name}\b", top) for name in ("freq", "tor", "ror")):
        return _read_coil_pairs(path)
    return _read_stm(path)


def _read_coil_pairs(path: Path) -> FrequencySystem:
    """Read GeoBIPy's table of coils. Its moments are not needed, since the data are a ratio."""
    table = read_table(path)
    if table._faults:
        raise InputError(f"{table._faults[0].message}; mend the file")
    columns = [[table[f"{coil}{axis}"] for axis in ("x", "y", "zoff")] for coil in "tr"]
    try:
        transmitters, receivers = np.array(columns, float).transpose(0, 2, 1)
    except ValueError as error:
        raise InputError(f"{path}: the coils' positions must be numbers ({error})") from None
    frequencies, axes = table["freq"], zip(table["tor"], table["ror"], strict=True)
    offsets, orientations = receivers - transmitters, list[Orientation]()
    for row, (offset, (sends, receives)) in enumerate(zip(offsets, axes, strict=True)):
        axis, place = str(sends).strip().lower(), table._place(row)
        if axis != str(receives).strip().lower() or axis not in ("x", "y", "z"):
            raise InputError(f"{place}: tor and ror must both be x, y or z; correct them")
        if transmitters[row, 2] or receivers[row, 2] or (axis != "z" and offset[:2].all()):
            why = "the coils must lie along one axis of the bird, at its height"
            raise InputError(f"{place}: {why}; correct their offsets")
        if offset["xyz".index(axis)]:
            orientations.append("coaxial")
        else:
            orientations.append("coplanar" if axis == "z" else "vertical-coplanar")
    with located(f"{path}: "):
        return FrequencySystem(frequencies, np.hypot(*offsets.T[:2]), orientations, name=path.stem)


def _read_stm(path: Path) -> AnySystem:
    """Read ga-aem's system file. The core parses it, and asks here for a waveform's own file."""
    file = read_blocks(path)

    def load(block: _core.Block, entry: _core.Entry) -> _core.Block:
        named = locate(entry.value, path.parent)
        if not named.is_file():
            raise InputError(
                f"{block.place(entry.line)}the waveform file {named} does not exist; check the path"
            )
        if not is_waveform_table(named):
            return read_blocks(named)
        transmitter = file.require_block("System").require_block("Transmitter")
        frequency = transmitter.number(transmitter.require("BaseFrequency"))
        rows = read_waveform(named, frequency, block.name.lower() == "waveformcurrent")
        text = "".join(f"{time!r} {level!r}\n" for time, level in rows.tolist())
        return _core.parse_blocks(text, tidy(str(named)))

    native = _core.read_stm(file, load, warn)
    return pairs_from_core(native) if native.pairs else from_core(native)


def is_system_file(path: Path) -> bool:
    return path.suffix.lower() in (".stm", ".gex")


class _Run(NamedTuple):
    """Consecutive lines of a file that each hold as many numbers: perhaps a table of gates."""

    rows: Floats
    heading: str
    beside: list[str]  # the lines just before and after it

    def nearly_holds(self, line: str) -> bool:
        """Whether the line has a row's numbers, but for one that is missing or spoilt."""
        is_number = [to_number(word) is not None for word in re.findall(r"[^\s,;]+", line)]
        width = self.rows.shape[1]
        most_words = width + 1 if is_number[0] else width
        return width > 2 and sum(is_number) in (width - 1, width) and len(is_number) <= most_words


def read_windows(path: Path, base_frequency: float) -> Floats:
    """Return rows of start and end in seconds, from starts and ends, or centres and any widths.

    Times without units take the unit in which the last gate ends within a period.
    """
    lines = text_lines(path)
    candidates = [(_windows(run), run) for run in _runs(lines)]
    tables = [(windows, run) for windows, run in candidates if windows is not None]
    if not tables:
        raise InputError(
            f"{path}: no table of gate times is found in it; give a row for each gate, with its "
            "start and end, or its centre"
        )
    windows, run = max(tables, key=lambda table: len(table[0]))
    for line in filter(run.nearly_holds, run.beside):
        warn(
            f"{path}, line {lines.index(line) + 1}: it looks like a gate with a faulty cell, so "
            f"only the {len(windows)} gates to one side of it are read; mend or remove it"
        )
    units = (parse_unit(word, "time") for word in re.findall(r"[^\W\d_]+", run.heading))
    stated = {unit.factor for unit in units if unit}
    end = windows[-1, 1]
    factors = [factor for factor in _TIME_FACTORS if 1e-3 < end * factor * base_frequency <= 1]
    if len(stated) == 1 or stated.intersection(factors):
        factors = [factor for factor in factors if factor in stated]
    if not factors:
        raise InputError(
            f"{path}: the last gate ends at {end:g}, which does not suit {base_frequency:g} Hz; "
            "correct the units in the heading, or the base frequency"
        )
    return np.asarray(windows * factors[0])


def _numbers(line: str) -> list[float]:
    """Return a row's numbers, if it has nothing else but a label such as "Ch1" or a remark."""
    for separators, decimal in SEPARATORS_AND_DECIMALS:
        if decimal == "," and not re.search(r"\d[\s;]+[-\d]", line):
            continue
        words = [word.strip("\"'") for word in re.split(separators, line.strip(" \t\r,;\x1a"))]
        if "," not in words[0] and to_number(words[0], decimal) is None:
            del words[0]  # a label
        numbers = []
        for word in words:
            number = to_number(word, decimal)
            if number is None or ("," in word and decimal != ","):
                break
            numbers.append(number)
        if numbers and not re.search(r"\d", "".join(words[len(numbers) :])):
            return numbers
    return []


def _runs(lines: list[str]) -> Iterator[_Run]:
    def count_and_label(line: str) -> tuple[int, str]:
        return len(_numbers(line)), re.split(r"[\d.]", line, maxsplit=1)[0].strip(" \t-+\"'")

    lines, start = [line for line in lines if line.strip(" \t\r,;")], 0
    for (count, _), run in itertools.groupby(lines, count_and_label):
        rows = list(map(_numbers, run))
        above, end = lines[max(start - 2, 0) : start], start + len(rows)
        if count and _LEAST_GATES <= len(rows) <= _MOST_GATES:
            yield _Run(np.array(rows), " ".join(above), above[-1:] + lines[end : end + 1])
        start = end


def _windows(run: _Run) -> Floats | None:
    """Return the starts and ends that the run's columns give, in its own units; or None."""
    columns, steps = run.rows.T, np.diff(run.rows.T)
    is_even = (columns % 1 == 0).all(axis=1) & (np.ptp(steps, axis=1) == 0)
    is_count = is_even | (steps == 1).all(axis=1)
    times = columns[(steps > 0).all(axis=1) & np.isfinite(columns).all(axis=1) & ~is_count]
    if not len(times):
        return None
    is_centred = len(times) < 3 and re.search(r"(?i)cent|mid", run.heading)
    # Starts and ends: gates may overlap by a little of their width. The widest pair wins.
    pairs = [
        np.column_stack([start, end])
        for start, end in itertools.permutations(times, 2)
        if (start < end).all() and np.median((start[1:] - end[:-1]) / (end - start)[1:]) > -0.3
    ]
    if pairs and not is_centred:
        return max(pairs, key=lambda windows: float(np.sum(np.diff(windows))))
    centres = max(times, key=lambda column: column[-1])
    for width in columns[~is_count]:  # a gate's width is near the spacing of the centres
        if (width > 0).all() and 0.3 < np.median(width / np.gradient(centres)) < 1.2:
            return np.column_stack([centres - width / 2, centres + width / 2])
    return windows_around(centres) if centres[0] > 0 else None


def windows_around(centres: Floats) -> Floats:
    """Return gates with these centres, as wide as if they met halfway on a logarithmic scale."""
    if len(centres) < 2 or centres[0] <= 0 or (np.diff(centres) <= 0).any():
        raise InputError("the gates' centres must be two or more times that are positive and rise")
    inner = np.sqrt(centres[1:] * centres[:-1])
    edges = np.r_[centres[0] ** 2 / inner[0], inner, centres[-1] ** 2 / inner[-1]]
    return np.asarray(centres[:, None] + np.outer(np.diff(edges), [-0.5, 0.5]))


def is_waveform_table(path: Path) -> bool:
    """Whether the file has a header. ga-aem's own waveform files are bare rows of numbers."""
    if is_workbook(path):
        return True
    lines = (line.split("//")[0] for line in read_text(path, TOP_OF_FILE).split("\n"))
    first = next((line for line in lines if not sniffing.is_blank(line)), "0")
    return not sniffing.is_mostly_digits(first)


def read_waveform(path: Path, base_frequency: float, is_current: bool = True) -> Floats:
    """Return rows of time in seconds and of current as a fraction of its peak.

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
    if is_current and rows[:, 1].any():
        rows[:, 1] = _without_residue(rows[:, 1] / np.abs(rows[:, 1]).max())
    return rows


def waveform_frequency(path: Path) -> float:
    """Return the base frequency in Hz, from the spacing of the pulses or the table's length."""
    rows, field = _rows(path, is_current=True)
    time, current = rows[:, 0], rows[:, 1] / max(np.abs(rows[:, 1]).max(), 1e-300)
    on = np.flatnonzero(np.abs(current) > 0.5)
    reversals = np.flatnonzero(np.diff(np.sign(current[on])))
    if len(reversals):
        starts, ends = on[np.r_[0, reversals + 1]], on[np.r_[reversals, -1]]
        edges = ends if starts[0] == 0 else starts  # the table may begin within a pulse
        half = float(time[edges[1]] - time[edges[0]])
    else:
        is_on = np.interp(np.linspace(time[0], time[-1], 200), time, np.abs(current)) > 0.05
        half = float(np.ptp(time)) if is_on.mean() < 0.9 else 0.0  # a pulse alone says nothing
    unit = field.unit("time")
    for factor in [unit.factor] if unit else _TIME_FACTORS:
        frequency = 0.5 / (half * factor) if half > 0 else 0.0
        if _FREQUENCIES[0] <= frequency < _FREQUENCIES[1]:
            quarters = round(frequency * 4) / 4  # most systems run at a multiple of 0.25 Hz
            return quarters if abs(quarters / frequency - 1) < 0.003 else round(frequency, 2)
    raise InputError(
        f"{path}: the base frequency cannot be told from this waveform; give base_frequency, or a "
        "waveform that covers the off-time too"
    )


def _rows(path: Path, is_current: bool) -> tuple[Floats, Field]:
    """Return rows of time and level as they are written, and the time's field."""
    table = read_table(path)
    fields = [field for field in single_columns(table._schema.fields) if not field.is_text]
    time = _column(table, fields, "time", r"time|^t$|^t[\W_](?!x)|sec")
    fields.remove(time)
    level = _column(
        table, fields, "current", r"curr|amp|^i$|^i[\W_]" if is_current else "rx|db|volt"
    )
    rows = np.column_stack([table._read(time), table._read(level)])
    if np.isnan(rows).any():
        place = table._place(int(np.isnan(rows).any(axis=1).argmax()))
        raise InputError(
            f"{place}: the time or the current is not a number; mend or remove the row"
        )
    return rows, time


def _without_residue(current: Floats) -> Floats:
    """Zero the current in the off-time, where the monitor's drift would outweigh the late gates."""
    is_on = np.abs(current) > _RESIDUE
    interval = np.cumsum(is_on)  # the samples of one quiet interval share a number
    is_long = np.bincount(interval)[interval] > max(10, len(current) / 20)
    # The turn-off's tail stays for as long as it falls: cutting it short would be a second step.
    before = np.roll(current, 1)
    pauses = np.cumsum((current * before <= 0) | (np.abs(current) >= np.abs(before)))
    is_tail = pauses == np.maximum.accumulate(np.where(is_on, pauses, 0))
    return np.where(is_long & ~is_tail, 0.0, current)


def _column(table: Table, fields: list[Field], part: str, pattern: str) -> Field:
    named = [field for field in fields if re.search(pattern, field.name, re.IGNORECASE)]
    if len(named) == 1:
        return named[0]
    if len(fields) == (2 if part == "time" else 1):
        return fields[0]
    raise InputError(
        f"{table._schema.path}: it is not clear which of {', '.join(table)} is the {part}; keep "
        "two columns, such as 'Time (ms)' and 'Current (A)'"
    )


def assembled_system(
    waveform: Path | ArrayLike,
    windows: Path | ArrayLike,
    base_frequency: float | None = None,
    time_zero: float | None = None,
    **others: Any,
) -> System:
    """Make a system from a waveform and gate times, each in a file or as numbers.

    `time_zero` is on the waveform's clock, and `others` are arguments of `System`.
    """
    is_current = not others.get("waveform_is_derivative")
    if isinstance(waveform, Path):
        base_frequency = base_frequency or waveform_frequency(waveform)
        rows = _simplified(read_waveform(waveform, base_frequency, is_current))
    elif base_frequency is None:
        raise InputError("a waveform that is written out needs its base_frequency; add it")
    else:
        rows = frozen_floats("waveform", waveform).copy()
    if rows.ndim != 2 or rows.shape[1] != 2 or not rows[:, 1].any():
        raise InputError("the waveform needs rows of time and current, and some current")
    if is_current:
        rows[:, 1] /= np.abs(rows[:, 1]).max()
    half = 0.5 / base_frequency
    if np.ptp(rows[:, 0]) < half and not rows[-1, 1] and abs(rows[0, 1]) < 0.01:
        rows = np.vstack([rows, [rows[0, 0] + half, 0]])  # the off-time need not be listed
    if isinstance(windows, Path):
        gates = read_windows(windows, base_frequency)
    else:
        gates = frozen_floats("windows", windows)
        gates = windows_around(gates) if gates.ndim == 1 else gates
    if time_zero is None:
        time_zero = found_time_zero(rows, gates) if is_current else 0.0
    # The waveform moves, so that the gates keep the times by which people know them.
    return System(base_frequency, rows - [time_zero, 0], gates, **others)


def _simplified(rows: Floats) -> Floats:
    """Drop the samples that lie on a straight line, as each costs time (Douglas and Peucker).

    The end of the turn-off matters most, so the tolerance falls with the current.
    """
    time, level = rows.T
    if len(rows) < _FEW_SAMPLES or not (np.diff(time) > 0).all():
        return rows
    tolerance = _TOLERANCE * (np.abs(level) + 0.01 * np.abs(level).max())
    kept, spans = {0, len(rows) - 1}, [(0, len(rows) - 1)]
    while spans:
        first, last = spans.pop()
        inner = slice(first, last + 1)
        chord = np.interp(time[inner], time[[first, last]], level[[first, last]])
        error = np.abs(level[inner] - chord) / np.maximum(tolerance[inner], 1e-300)
        if error.max() > 1:
            worst = first + int(error.argmax())
            kept.add(worst)
            spans += [(first, worst), (worst, last)]
    return rows[sorted(kept)]


def found_time_zero(waveform: Floats, windows: Floats) -> float:
    """Return the time on the waveform's clock from which the gates count: 0, or the ramp's end."""
    end = end_of_ramp(waveform)
    starts_before_zero = waveform[0, 0] < -0.01 * np.ptp(waveform[:, 0])
    gates_follow_ramp = np.median(windows) > end > 0 and np.mean(windows < end) < 0.3
    return 0.0 if starts_before_zero or gates_follow_ramp else float(f"{end:.4g}")
