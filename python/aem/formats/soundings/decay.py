"""One decay of one ground sounding, whatever file it came from."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError
from aem.physics.system import LowPassFilter, System

_POINT = 0.01  # of its time: the half-width of a gate that has only a time
_FORGOTTEN = 6.0  # times the span of a pulse and its gates, after which the ground has forgotten it


@dataclass(frozen=True)
class Setup:
    """Decays that have the same setup share a system. Its parts are tuples, to compare them."""

    name: str
    waveform: tuple[tuple[float, float], ...]  # one pulse, or a few
    windows: tuple[tuple[float, float], ...]
    vertices: tuple[tuple[float, float], ...]
    base_frequency: float | None = None  # None if the pulse is not repeated
    filters: tuple[LowPassFilter, ...] = ()
    receiver: tuple[float, float, float] = (0.0, 0.0, 0.0)
    height: float = 0.0
    coincident: bool = False

    def system(self, gates: slice) -> System:
        windows, pulse = np.array(self.windows[gates]), np.array(self.waveform)
        span = max(windows.max(), pulse[-1, 0]) - pulse[0, 0]
        frequency = self.base_frequency or float(f"{0.5 / (_FORGOTTEN * span):.3g}")
        if np.ptp(pulse[:, 0]) < 0.5 / frequency:
            pulse = np.vstack([pulse, [pulse[0, 0] + 0.5 / frequency, 0]])
        return System(
            frequency,
            pulse,
            windows,
            name=self.name,
            filters=self.filters,
            receiver_position=self.receiver,
            loop_vertices=self.vertices,
            coincident=self.coincident,
        )


@dataclass(frozen=True, eq=False)
class Decay:
    place: str  # its file and line, for messages
    sounding: tuple[Any, ...]  # the same for the decays of one sounding
    name: str
    position: tuple[float, float, float]  # x, y and elevation
    setup: Setup
    data: Floats  # V/(A m^4), positive over ordinary ground; NaN where a gate is not used
    error: Floats  # standard deviations; 0 if none is given
    line: float = 1.0
    crs: str = ""


def as_rows(values: Floats) -> tuple[tuple[float, float], ...]:
    return tuple((first, second) for first, second in np.reshape(values, (-1, 2)).tolist())


def point_gates(times: Floats) -> Floats:
    return np.asarray(times[:, None] + _POINT * np.abs(times)[:, None] * [-1, 1])


def numbers(text: str, place: str, count: int | None = None, comma: str = " ") -> list[float]:
    """`comma` is what a comma stands for: a gap, or a decimal point."""
    words = re.split(r"[\s;]+", text.replace(",", comma).strip(" \t;"))
    try:
        found = [float(word.lower().replace("d", "e")) for word in words if word]
    except ValueError:
        found = [np.nan]
    if not np.isfinite(found).all() or len(found) != (count or max(len(found), 1)):
        wanted = "numbers" if count is None else f"{count} number{'s' * (count > 1)}"
        raise InputError(f"{place}'{text.strip()[:60]}' should be {wanted}; correct it")
    return found
