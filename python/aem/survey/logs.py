"""Borehole conductivity logs."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from aem._arrays import Floats, Integers, frozen_floats
from aem.errors import InputError


@dataclass(frozen=True, eq=False)
class BoreholeLog:
    """Conductivity down one vertical borehole.

    Readings that are null or not positive are dropped.

    Parameters
    ----------
    x, y : float
        The collar's position in metres, in the survey's coordinates.
    depth : array_like
        Metres below the collar, (reading,).
    conductivity : array_like
        S/m, (reading,).
    elevation : float, optional
        The collar's, in metres. By default, the ground's at the nearest sounding.
    name : str, default ""
        What messages and plots call the bore.

    Raises
    ------
    InputError
        If the position is not finite, or depths and conductivities differ in number.

    Examples
    --------
    >>> import aem
    >>> aem.BoreholeLog(0, 0, depth=[1, 2, 3], conductivity=[0.1, -999.25, 0.2]).depth.tolist()
    [1.0, 3.0]
    """

    x: float
    y: float
    depth: ArrayLike
    conductivity: ArrayLike
    _: KW_ONLY
    elevation: float | None = None
    name: str = ""

    def __post_init__(self) -> None:
        depth = frozen_floats("depth", self.depth)
        conductivity = frozen_floats("conductivity", self.conductivity)
        if depth.ndim != 1 or depth.shape != conductivity.shape:
            raise InputError(f"the log {self.name} needs one conductivity for each depth")
        if not all(map(math.isfinite, (self.x, self.y, self.elevation or 0))):
            raise InputError(f"the position of the log {self.name} is not finite; correct it")
        good = np.flatnonzero((depth >= 0) & (conductivity > 0) & np.isfinite(depth + conductivity))
        good = good[np.argsort(depth[good], kind="stable")]
        vars(self)["depth"] = depth[good]
        vars(self)["conductivity"] = conductivity[good]


def checked_logs(logs: Sequence[BoreholeLog] | BoreholeLog) -> list[BoreholeLog]:
    given = list(logs) if isinstance(logs, Iterable) else [logs]
    if not all(isinstance(log, BoreholeLog) for log in given):
        raise InputError("logs must be of aem.BoreholeLog; aem.read_logs gives those from a path")
    return given


def log_deviation(percent: float) -> float:
    """Convert a percentage error to decades."""
    return 0.5 * math.log10((100 + percent) / (100 - percent))


def covered(
    log: BoreholeLog, tops: Floats, bottoms: Floats
) -> tuple[Integers, Integers, Floats, Floats]:
    """Return the first reading in each interval that has any, their count, and the depths covered.

    `tops` and `bottoms` are those of each reading's interval. A reading stands for half the usual
    spacing on either side of it.
    """
    depth = np.asarray(log.depth)
    _, first, counts = np.unique(tops, return_index=True, return_counts=True)
    margin = max(np.median(np.diff(depth)) / 2, 1e-3) if len(depth) > 1 else np.inf
    top = np.maximum(depth[first] - margin, tops[first])
    return first, counts, top, np.minimum(depth[first + counts - 1] + margin, bottoms[first])


def segments(log: BoreholeLog, depth_top: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the log's top, bottom and mean log10 conductivity in each layer that it reaches."""
    depth = np.asarray(log.depth)
    layer = np.searchsorted(depth_top, depth, side="right") - 1
    bottoms = np.r_[depth_top[1:], 2 * max(depth_top[-1], depth.max(initial=0)) + 1]
    first, counts, top, bottom = covered(log, depth_top[layer], bottoms[layer])
    return top, bottom, np.add.reduceat(np.log10(log.conductivity), first) / counts
