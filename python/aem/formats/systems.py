"""Systems from any file that describes one, or from a waveform and a table of gate times."""

import itertools
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aem import _core
from aem._arrays import Floats, frozen_floats
from aem.errors import InputError, located, warn
from aem.formats.gex import read_gex
from aem.formats.soundings.source import GroundSoundings, holds_soundings
from aem.formats.tables import sniffing
from aem.formats.tables._tokeniser import to_number
from aem.formats.tables.fields import Field
from aem.formats.tables.reading import read_table
from aem.formats.tables.table import Table
from aem.formats.text import PathLike, is_workbook, locate, read_blocks, read_text, text_lines, tidy
from aem.formats.units import parse_unit
from aem.physics.frequency_system import FrequencySystem, Orientation, pairs_from_core
from aem.physics.system import AnySystem, System, end_of_ramp, from_core


def is_pair_table(path: Path) -> bool:
    start = read_text(path, 4096)
    return all(re.search(rf"(?i)\b{name}\b", start) for name in ("freq", "tor", "ror"))


def read_pair_table(path: Path) -> FrequencySystem:
    """The moments are not needed: the data are a ratio, and are signed as they are delivered."""
    table = read_table(path)
    if table._faults:
        raise InputError(f"{table._faults[0].message}; mend the file")
    columns = [[table[f"{coil}{one}"] for one in ("x", "y", "zoff")] for coil in "tr"]
    try:
        places = np.array(columns, float)
    except ValueError as error:
        raise InputError(f"{path}: the coils' positions must be numbers ({error})") from None
    frequencies, axes = table["freq"], zip(table["tor"], table["ror"], strict=True)
    offsets, orientations = (places[1] - places[0]).T, list[Orientation]()
    for row, (offset, (sends, receives)) in enumerate(zip(offsets, axes, strict=True)):
        axis = str(sends).strip().lower()
        if axis != str(receives).strip().lower() or axis not in ("x", "y", "z"):
            raise InputError(
                f"{table._place(row)}: tor and ror must both be x, y or z; correct them"
            )
        if places[:, 2, row].any() or (axis != "z" and offset[:2].all()):
            raise InputError(
                f"{table._place(row)}: the coils must lie along one axis of the bird, at its "
                "height; correct their offsets"
            )
        is_coaxial = offset["xyz".index(axis)] != 0
        orientations.append(
            "coaxial" if is_coaxial else "coplanar" if axis == "z" else "vertical-coplanar"
        )
    with located(f"{path}: "):
        return FrequencySystem(frequencies, np.hypot(*offsets.T[:2]), orientations, name=path.stem)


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
    if is_pair_table(path):
        return read_pair_table(path)

    file = read_blocks(path)

    def load(block: _core.Block, entry: _core.Entry) -> _core.Block:
        found = locate(entry.value, path.parent)
        if not found.is_file():
            raise InputError(
                f"{block.place(entry.line)}the waveform file {found} does not exist; check the path"
            )
        if not is_waveform_table(found):
            return read_blocks(found)
        transmitter = file.require_block("System").require_block("Transmitter")
        frequency = transmitter.number(transmitter.require("BaseFrequency"))
        rows = read_waveform(found, frequency, block.name.lower() == "waveformcurrent")
        text = "".join(f"{time!r} {level!r}\n" for time, level in rows.tolist())
        return _core.parse_blocks(text, tidy(str(found)))

    native = _core.read_stm(file, load, warn)
    return pairs_from_core(native) if native.pairs else from_core(native)


def is_system_file(path: Path) -> bool:
    return path.suffix.lower() in (".stm", ".gex")


def is_gex(path: Path) -> bool:
    return path.suffix.lower() == ".gex"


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


_TOLERANCE, _FEW = 3e-5, 100  # of the current; and rows


def assembled_system(
    waveform: Path | ArrayLike,
    windows: Path | ArrayLike,
    base_frequency: float | None = None,
    time_zero: float | None = None,
    **others: Any,
) -> System:
    """`time_zero` is on the waveform's clock, and `others` are arguments of `System`."""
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
    """Without the samples that lie on a straight line, as each costs time (Douglas and Peucker).

    The end of the turn-off matters most, so the tolerance falls with the current.
    """
    time, level = rows.T
    tolerance = _TOLERANCE * (np.abs(level) + 0.01 * np.abs(level).max())
    is_kept = np.isin(np.arange(len(rows)), [0, len(rows) - 1]) | (len(rows) < _FEW)
    spans = [(0, len(rows) - 1)] if (np.diff(time) > 0).all() else []
    while spans:
        first, last = spans.pop()
        inner = slice(first, last + 1)
        chord = np.interp(time[inner], time[[first, last]], level[[first, last]])
        error = np.abs(level[inner] - chord) / np.maximum(tolerance[inner], 1e-300)
        if error.max() > 1:
            is_kept[worst := first + int(error.argmax())] = True
            spans += [(first, worst), (worst, last)]
    return rows[is_kept] if (np.diff(time) > 0).all() else rows


def found_time_zero(waveform: Floats, windows: Floats) -> float:
    """0 if both are on one clock already; otherwise the gates count from the end of the ramp."""
    end = end_of_ramp(waveform)
    is_shared = waveform[0, 0] < -0.01 * np.ptp(waveform[:, 0]) or (
        np.median(windows) > end > 0 and np.mean(windows < end) < 0.3
    )
    return 0.0 if is_shared else float(f"{end:.4g}")
