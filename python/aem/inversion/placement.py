"""Where soundings lie, for the methods that tie them together."""

from dataclasses import dataclass

import numpy as np

from aem import _core
from aem._arrays import Flags, Floats, Integers
from aem.errors import InputError, warn
from aem.survey.screening import without_strays

_CLOSEST = 0.1  # a median spacing below this is of degrees, and not of metres


@dataclass(frozen=True, eq=False)
class Placement:
    """Soundings in an order that keeps neighbours together. Those without a position come last."""

    order: Integers  # each one's row as given
    x: Floats  # of those with a position, in this order
    y: Floats
    elevation: Floats  # of all; 0 where it is not known
    has_elevation: bool

    def __len__(self) -> int:
        return len(self.order)

    def tree(self) -> _core.PointTree:
        """Return a k-d tree of the soundings that have a position, in this same order."""
        return _core.PointTree(self.x, self.y)


def require_positions(x: Floats, y: Floats) -> Flags:
    """Return which soundings have a position. Raise InputError if none has, or for degrees."""
    located: Flags = np.isfinite(x) & np.isfinite(y)
    if not located.any():
        raise InputError("this needs each sounding's position; give the survey's x and y")
    x, y = x[located], y[located]
    spacing = np.hypot(np.diff(x), np.diff(y))
    moved = spacing[spacing > 0]
    smaller, larger = sorted([np.abs(x).max(), np.abs(y).max()])
    if len(moved) and smaller <= 90 and larger <= 360 and np.median(moved) < _CLOSEST:
        raise InputError(
            f"x and y look like degrees of longitude and latitude ({x[0]:g}, {y[0]:g}); "
            "give projected coordinates in metres"
        )
    return located


def has_ground(elevation: Floats) -> bool:
    """Return whether any elevation is known, and warn if none is."""
    is_known = bool(np.isfinite(elevation).any())
    if not is_known:
        warn("the ground's elevation is not given, so it is taken to be flat")
    return is_known


def place(x: Floats, y: Floats, elevation: Floats) -> Placement:
    """Put the soundings in the order of a k-d tree."""
    is_null = np.isnan(x + y) | (np.isnan(elevation) & np.isfinite(elevation).any())
    x, y, elevation = without_strays(x, y, elevation)  # which have been named already
    located = require_positions(x, y)
    has_elevation = has_ground(elevation[located])
    if has_elevation:
        located &= np.isfinite(elevation)
    if is_null.any():
        warn(
            f"{np.count_nonzero(is_null)} soundings have a null position or elevation, and get no "
            "neighbours"
        )
    rows = np.flatnonzero(located)
    rows = rows[_core.PointTree(x[rows], y[rows]).order]
    order = np.r_[rows, np.flatnonzero(~located)]
    ground = np.nan_to_num(elevation[order], posinf=0, neginf=0)
    return Placement(order, x[rows], y[rows], ground, has_elevation)
