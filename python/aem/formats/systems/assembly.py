"""A system from its parts: a waveform and gate times, each in a file or as numbers."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aem._arrays import Floats, frozen_floats
from aem.errors import InputError
from aem.formats.systems.gate_table import read_windows, windows_around
from aem.formats.systems.waveform_table import read_waveform, waveform_frequency
from aem.physics.system import System
from aem.physics.waveform import end_of_ramp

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
