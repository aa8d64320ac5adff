"""Averages and boundaries within layered models, (sounding, layer)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from aem._arrays import Floats
from aem.spatial.lines import FlightLines

MEDIAN_LENGTH, MEAN_LENGTH = 625.0, 1225.0  # m, of the Billabong Creek report's basement filters

_FLANK = 2.0  # times the depth of investigation, to which a falling conductivity is followed


def interval_mean(
    conductivity: Floats, depth_top: Floats, top: ArrayLike, bottom: ArrayLike
) -> Floats:
    """Return the thickness-weighted mean between two depths (Billabong Creek report, section 6.3).

    What lies above the ground is left out; an interval that is all air gets the top layer's value.
    """
    top = np.maximum(top, 0.0).reshape(-1, 1)
    bottom = np.maximum(np.reshape(bottom, (-1, 1)), top + 1e-6)
    if top.size == bottom.size == 1 and (depth_top == depth_top[:1]).all():
        depth_top = depth_top[:1]
    last = np.broadcast_to(bottom, (len(depth_top), 1))
    overlap = np.diff(np.clip(depth_top, top, bottom), append=last)
    return np.asarray(np.einsum("sl,sl->s", overlap, conductivity) / (bottom - top)[:, 0])


def threshold_depth(
    conductivity: Floats, depth_top: Floats, doi: Floats, threshold: float
) -> Floats:
    """Return the depth below which the conductivity stays under the threshold (section 6.5).

    Layers below the depth of investigation are not heeded, except on a flank that is already
    falling there: the data show that a conductor ends better than they show the value beneath it.
    It is 0 if no layer reaches the threshold, and NaN if the last that is seen still does.
    """
    layers, rows = conductivity.shape[1], np.arange(len(conductivity))
    seen = np.maximum(np.sum(~(depth_top >= doi[:, None]), axis=1), 1)
    falls = np.diff(conductivity, prepend=0) < 0
    is_under_conductor = np.roll(conductivity, 1, 1) >= threshold
    is_flank = falls & is_under_conductor & (depth_top < _FLANK * doi[:, None])
    is_going_on = np.logical_and.accumulate(is_flank | (np.arange(layers) < seen[:, None]), axis=1)
    seen = np.where(falls[rows, seen - 1], is_going_on.sum(axis=1), seen)
    conductive = (conductivity >= threshold) & (np.arange(layers) < seen[:, None])
    below = np.max(conductive * np.arange(1, layers + 1), axis=1)  # the first layer of basement
    depth = depth_top[rows, np.minimum(below, layers - 1)]
    return np.where((below < seen) & np.isfinite(conductivity).all(axis=1), depth, np.nan)


def smooth_along_lines(lines: FlightLines, values: Floats, median: float, mean: float) -> Floats:
    """Apply a median filter and then a mean, each so many metres long. Nulls stay null."""
    smooth = values.copy()
    sizes = [2 * round(length / lines.step / 2) + 1 for length in (median, mean)]
    for rows in lines.rows.values():
        rows, half = rows[np.isfinite(values[rows])], sizes[1] // 2
        if len(rows):
            medians = ndimage.median_filter(values[rows], min(sizes[0], len(rows)), mode="mirror")
            # Each end is continued at its own slope, or the mean would flatten it.
            padded = np.pad(medians, half, "reflect", reflect_type="odd")
            smooth[rows] = ndimage.uniform_filter1d(padded, sizes[1])[half : half + len(rows)]
    return smooth


def basement_depth(
    lines: FlightLines, ground: Floats, depth: Floats, median: float, mean: float
) -> Floats:
    """Smooth a `threshold_depth` along the lines, as an elevation."""
    return np.maximum(ground - smooth_along_lines(lines, ground - depth, median, mean), 0)
