"""Filters along a flight line, for arrays of shape (sounding, datum) that may hold nulls."""

import numpy as np
import scipy  # which loads ndimage only when it is used

from aem._arrays import Flags, Floats


def odd(width: float, least: int = 1) -> int:
    """The odd number of soundings that is nearest to that width."""
    return max(2 * int(width // 2) + 1, least)


def filled(values: Floats) -> Floats:
    """With nulls interpolated along the line. A datum that is null throughout becomes 0."""
    found, rows = values.copy(), np.arange(len(values))
    is_known = np.isfinite(values)
    for column in np.flatnonzero(~is_known.all(axis=0)):
        known = rows[is_known[:, column]]
        found[:, column] = np.interp(rows, known, values[known, column]) if len(known) else 0
    return found


def running_median(values: Floats, width: int) -> Floats:
    """Of values without nulls. It keeps a step or a slope as it is, and removes a narrow bump."""
    half = width // 2
    padded = np.pad(values.T, ((0, 0), (half, half)), mode="edge")
    # SciPy's median of a flat array is many times faster than that along an axis.
    flat = scipy.ndimage.median_filter(padded.ravel(), 2 * half + 1)
    return np.asarray(flat.reshape(padded.shape)[:, half : half + len(values)].T)


def median_of_known(values: Floats, width: int) -> Floats:
    """A running median that passes over nulls, so that a spike beside a gap is not repeated."""
    found = values.copy()
    for column, is_known in zip(found.T, np.isfinite(values.T), strict=True):
        if is_known.any():
            column[is_known] = scipy.ndimage.median_filter(column[is_known], width, mode="mirror")
    return found


def running_mean(values: Floats, width: int) -> Floats:
    return np.asarray(scipy.ndimage.uniform_filter1d(values, width, axis=0, mode="mirror"))


def quantile(values: Floats, share: float, where: Flags) -> Floats:
    """Of each datum's values that are chosen, without interpolation; NaN if none is."""
    ordered = np.sort(np.where(where, values, np.nan), axis=0)
    place = (share * (np.isfinite(ordered).sum(axis=0) - 1)).round().astype(np.int64)
    return np.asarray(np.take_along_axis(ordered, place[None].clip(0), axis=0)[0])


def runs(flags: Flags) -> list[slice]:
    """Each unbroken run of true values."""
    edges = np.flatnonzero(np.diff(np.r_[0, flags, 0])).tolist()
    return list(map(slice, edges[::2], edges[1::2]))
