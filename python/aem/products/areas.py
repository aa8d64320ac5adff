"""Where layered models change within the system's footprint, so that the ground looks 3D.

A sounding is compared with the mean of those a footprint before and after it on its line. So a
layer that dips or thickens steadily does not count, and a narrow body or a sharp contact does.
"""

from typing import NamedTuple

import numpy as np
import xarray
from scipy import ndimage, sparse
from scipy.spatial import ConvexHull, KDTree

from aem._arrays import Floats, Integers
from aem.products.layered import LayeredModels
from aem.spatial.profiles import interval_mean

CONTRAST = 1.5  # the factor in conductance from which ground looks 3D
MOST_AREAS = 50
_DEPTHS = (20.0, 40.0, 80.0, 160.0, 320.0, 640.0)  # m, down to which conductances are compared
_FAINT = 1.0  # S, added to each, as the data hardly tell smaller conductances apart
_USUAL_HEIGHT = 50.0  # m
_MARGIN = 250.0  # m, round the soundings that look 3D


class Area(NamedTuple):
    corners: Floats  # (corner, 2)
    rows: Integers  # the soundings in it that look 3D
    contrast: float  # the greatest among those

    def text(self) -> str:
        """As a job's polygon."""
        return "x,y\n" + "".join(f"{x:.0f},{y:.0f}\n" for x, y in [*self.corners, self.corners[0]])


def contrasts(layered: LayeredModels, height: float) -> Floats:
    """For each sounding, the greatest factor by which it differs; 1 where that cannot be told."""
    lines, found = layered.lines, np.zeros(len(layered.doi))
    is_known = np.asarray(np.isfinite(layered.conductivity).all(axis=1))
    conductances = [
        np.log(depth * interval_mean(layered.conductivity, layered.depth_top, 0, depth) + _FAINT)
        for depth in _DEPTHS
    ]
    for line in lines.rows.values():
        if len(rows := line[is_known[line]]) < 3:
            continue
        along = np.r_[0, np.cumsum(np.hypot(np.diff(lines.x[rows]), np.diff(lines.y[rows])))]
        doi = np.nan_to_num(layered.doi[rows], nan=np.inf)
        for depth, conductance in zip(_DEPTHS, conductances, strict=True):
            reach = min(height + depth / 2, along[-1] / 4)
            # A lone sounding that differs is noise or a coupling.
            size = 2 * max(int(reach / 4 / lines.step), 1) + 1
            values = ndimage.median_filter(conductance[rows], size, mode="nearest")
            sides = [
                np.interp(along + one, along, values, np.nan, np.nan) for one in (-reach, reach)
            ]
            change = np.abs(values - (sides[0] + sides[1]) / 2)
            # The depth of investigation is itself erratic over a 3D body.
            is_seen = ndimage.maximum_filter1d(doi, 4 * size - 1) > depth
            found[rows] = np.fmax(found[rows], np.where(is_seen, change, 0))
    return np.exp(found)


def find_areas(layered: LayeredModels, models: xarray.Dataset) -> list[Area]:
    """The strongest first."""
    heights = np.ravel(models.get("input_tx_height", np.nan))
    heights = heights[np.isfinite(heights)]
    contrast = contrasts(layered, float(np.median(heights)) if len(heights) else _USUAL_HEIGHT)
    if not len(rows := np.flatnonzero(contrast > CONTRAST)):
        return []
    points = np.column_stack([layered.lines.x[rows], layered.lines.y[rows]])
    cells, cell = np.unique(np.round(points / (_MARGIN / 2)), axis=0, return_inverse=True)
    pairs = KDTree(cells).query_pairs(2.5, output_type="ndarray").T
    touching = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(cells),) * 2)
    group = sparse.csgraph.connected_components(touching, directed=False)[1][cell.ravel()]
    strength = np.bincount(group, np.log(contrast[rows]))
    angles = np.radians(np.arange(22.5, 360, 45))
    ring = _MARGIN * np.column_stack([np.cos(angles), np.sin(angles)])

    def area(own: Integers) -> Area:
        around = (points[own, None] + ring).reshape(-1, 2)
        corners = around[ConvexHull(around - around[0]).vertices]
        return Area(corners, rows[own], float(contrast[rows[own]].max()))

    strongest = np.argsort(-strength, kind="stable")[:MOST_AREAS]
    return [area(np.flatnonzero(group == one)) for one in strongest]
