"""One decay of one ground sounding, whatever file it came from, and what its readers share."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aem._arrays import Floats
from aem.errors import InputError, counted
from aem.physics.system import LowPassFilter, System

_POINT = 0.01  # of its time: the half-width of a gate that has only a time
_FORGOTTEN = 6.0  # times the span of a pulse and its gates, after which the ground has forgotten it
_CRITICAL_FROM = 0.85  # a coil's damping: halfway from Butterworth's 0.71 to the critical 1


@dataclass(frozen=True)
class Setup:
    """The loop, waveform and gates of a decay. They are tuples, so that setups can be compared."""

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
        """Return the system for those gates. A lone pulse is repeated too slowly to matter."""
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
    """Return the starts and ends of narrow gates, for a file that gives only their times."""
    return np.asarray(times[:, None] + _POINT * np.abs(times)[:, None] * [-1, 1])


def last_half_period(waveform: Floats, half_period: float) -> Floats:
    """Return the rows of the last pulse. A margin drops the rounded end of the one before."""
    return np.asarray(waveform[waveform[:, 0] > waveform[-1, 0] - 0.99 * half_period])


def aarhus_to_own_axes(points: ArrayLike) -> Floats:
    """Convert x and y, or x, y and z, from Aarhus axes, which have y to the right and z down."""
    signs = np.array([1, -1, -1])[: np.shape(points)[-1]]
    return np.asarray(np.multiply(points, signs) + 0.0)  # which turns -0 into 0


def coil_filter(damping: float, cutoff: float) -> LowPassFilter:
    """Return a receiver coil as the nearer of the two second-order filters that are modelled."""
    return LowPassFilter(cutoff, 2, butterworth=damping < _CRITICAL_FROM)


def numbers(text: str, place: str, count: int | None = None, comma: str = " ") -> list[float]:
    """Return the numbers in `text`, `count` of them if given. A comma is read as `comma`."""
    words = re.split(r"[\s;]+", text.replace(",", comma).strip(" \t;"))
    try:
        values = [float(word.lower().replace("d", "e")) for word in words if word]
    except ValueError:
        values = []
    if not values or not np.isfinite(values).all() or count not in (None, len(values)):
        wanted = "numbers" if count is None else counted(count, "number")
        raise InputError(f"{place}'{text.strip()[:60]}' should be {wanted}; correct it")
    return values
