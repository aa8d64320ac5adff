"""The `.tem` files of the TEM-FAST 48, whose one square loop both sends and receives."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from aem.errors import InputError
from aem.formats.soundings.decay import Decay, Setup, as_rows, numbers, point_gates
from aem.physics.system import rectangle

SIGNATURE = re.compile(r"(?im)^\s*TEM-FAST 48")

# For each time range at 50 Hz, in ms. The current flows for three quarters of it.
_PERIODS = (0.3125, 0.625, 1.25, 2.5, 5, 10, 30, 50, 90)
# s. The 48 gates start 1 µs wide, and double in width after every four.
_EDGES = 3.6e-6 + 1e-6 * np.r_[0, np.cumsum(np.repeat(2.0 ** np.arange(12), 4))]
_RISE = 3e-6  # s
# The file does not give the turn-off. Aigner et al. (2024) measured 0.06 to 0.1 µs a metre of side.
_TURN_OFF = 0.09e-6


def read_tem_fast(path: Path, text: str) -> Iterator[Decay]:
    starts = [match.end() for match in SIGNATURE.finditer(text)]
    for start, end in zip(starts, [*starts[1:], None], strict=True):
        yield _decay(path, text.count("\n", 0, start) + 1, text[start:end])


def _decay(path: Path, first_line: int, text: str) -> Decay:
    place = f"{path}, line {first_line}: "

    def stated(label: str, pattern: str, default: float | None = None) -> float:
        if match := re.search(rf"(?i){pattern}[ \t]*([-+]?[\d.,]+)", text):
            return numbers(match[1], place, 1, comma=".")[0]
        if default is None:
            raise InputError(f"{place}this sounding has no {label}; restore its header")
        return default

    side, receiver = stated("T-LOOP", r"T-LOOP \(m\)"), stated("R-LOOP", r"R-LOOP \(m\)")
    turns, time_range = stated("TURN", "TURN=", 1), stated("Time-Range", "Time-Range")
    if time_range not in range(1, 10) or min(side, receiver, turns) <= 0:
        raise InputError(f"{place}Time-Range must be 1 to 9, and the loops and turns positive")
    if receiver != side and receiver > side / 3:
        raise InputError(
            f"{place}a receiver loop of {receiver:g} m with a transmitter of {side:g} m cannot be "
            "modelled; it must be the same loop, or a small one at its centre"
        )
    rows = [
        numbers(" ".join(line.split()[:4]), f"{path}, line {number}: ", 4, comma=".")
        for number, line in enumerate(text.split("\n"), first_line)
        if number > first_line and re.match(r"\s*\d+\s", line)
    ]
    if not rows:
        raise InputError(f"{place}this sounding has no gates; remove it")
    gate, times, voltage, error = np.array(rows).T
    index = np.clip(gate.astype(int), 1, len(_EDGES) - 1)
    windows = np.column_stack([_EDGES[index - 1], _EDGES[index]])
    if not np.all(np.abs(1e-6 * times - windows.mean(axis=1)) < np.ptp(windows, axis=1) / 2):
        windows = point_gates(1e-6 * times)

    on_time = 0.75e-3 * _PERIODS[int(time_range) - 1] * 50 / (stated("FILTR", "FILTR=", 50) or 50)
    turn_off = _TURN_OFF * side * turns
    setup = Setup(
        f"TEM-FAST, {side:g} m",
        ((-on_time, 0), (_RISE - on_time, 1), (0, 1), (turn_off, 0)),
        as_rows(windows),
        as_rows(rectangle(side, side)),
        coincident=receiver == side,
    )
    # While the current falls, the loop sees itself. A gate that overloaded is written as zero.
    voltage = np.where((windows[:, 0] > turn_off) & (voltage != 0), voltage, np.nan)
    title, areas = re.search(r"(?m)^#Set(.*)", text), (turns * side * receiver) ** 2
    name = title[1].strip() if title else ""
    x, y, z = (stated(axis, rf"(?<![a-z]){axis}=", np.nan) for axis in "xyz")
    return Decay(place, (place,), name, (x, y, z), setup, voltage / areas, np.abs(error) / areas)
