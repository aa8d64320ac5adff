"""Where soundings lie, for the methods that tie them together."""

from dataclasses import dataclass

import numpy as np

from aem import _core
from aem._arrays import Flags, Floats, Integers
from aem.errors import InputError, warn
from aem.survey.screening import without_strays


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
        """Its order is this one."""
        return _core.PointTree(self.x, self.y)


def require_positions(x: Floats, y: Floats) -> Flags:
    """Returns which soundings have one."""
    located: Flags = np.isfinite(x) & np.isfinite(y)
    if not located.any():
        raise InputError("this needs each sounding's position; give the survey's x and y")
    _refuse_degrees(x[located], y[located])
    return located


def has_ground(elevation: Floats) -> bool:
    if not (is_known := bool(np.isfinite(elevation).any())):
        warn("the ground's elevation is not given, so it is taken to be flat")
    return is_known


def place(x: Floats, y: Floats, elevation: Floats) -> Placement:
    is_null = np.isnan(x + y) | (np.isnan(elevation) & np.isfinite(elevation).any())
    x, y, elevation = without_strays(x, y, elevation)  # which have been named already
    located = require_positions(x, y)
    if has_elevation := has_ground(elevation[located]):
        located &= np.isfinite(elevation)
    if is_null.any():
        warn(
            f"{np.count_nonzero(is_null)} soundings have a null position or elevation, and get no "
            "neighbours"
        )
    rows = np.flatnonzero(located)
    rows = rows[_core.PointTree(x[rows], y[rows]).order]
    order = np.r_[rows, np.flatnonzero(~located)]
    return Placement(
        order, x[rows], y[rows], np.nan_to_num(elevation[order], posinf=0, neginf=0), has_elevation
    )


def _refuse_degrees(x: Floats, y: Floats) -> None:
    """In metres, soundings are never a few centimetres apart."""
    spacing = np.hypot(np.diff(x), np.diff(y))
    moved = spacing[spacing > 0]
    sizes = sorted(float(np.abs(one).max()) for one in (x, y))
    if len(moved) and sizes[0] <= 90 and sizes[1] <= 360 and np.median(moved) < 0.1:
        raise InputError(
            f"x and y look like degrees of longitude and latitude ({x[0]:g}, {y[0]:g}); "
            "give projected coordinates in metres"
        )
