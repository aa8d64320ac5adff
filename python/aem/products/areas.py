"""Where layered models change within the system's footprint, so that the ground looks 3D.

With S the conductance down to a depth z, and r = height + z / 2 for the footprint, the contrast at
a distance d along a line is exp |ln S(d) − (ln S(d − r) + ln S(d + r)) / 2|. So a layer that dips
or thickens steadily does not count, and a narrow body or a sharp contact does.
"""

from typing import NamedTuple

import numpy as np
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
_CELL, _LINK = _MARGIN / 2, 2.5  # soundings are put in cells, and cells so many apart are joined


class Area(NamedTuple):
    corners: Floats  # (corner, 2)
    rows: Integers  # the soundings in it that look 3D
    contrast: float  # the greatest among those

    def text(self) -> str:
        """Return the outline as a job's polygon file holds it."""
        return "x,y\n" + "".join(f"{x:.0f},{y:.0f}\n" for x, y in [*self.corners, self.corners[0]])


def _contrasts(layered: LayeredModels, height: float) -> Floats:
    """Return each sounding's greatest contrast at any depth; 1 where that cannot be told."""
    lines, greatest = layered.lines, np.zeros(len(layered.doi))
    is_known = np.asarray(np.isfinite(layered.conductivity).all(axis=1))
    log_conductances = [
        np.log(depth * interval_mean(layered.conductivity, layered.depth_top, 0, depth) + _FAINT)
        for depth in _DEPTHS
    ]
    for line in lines.rows.values():
        rows = line[is_known[line]]
        if len(rows) < 3:
            continue
        along = np.r_[0, np.cumsum(np.hypot(np.diff(lines.x[rows]), np.diff(lines.y[rows])))]
        doi = np.nan_to_num(layered.doi[rows], nan=np.inf)
        for depth, log_conductance in zip(_DEPTHS, log_conductances, strict=True):
            reach = min(height + depth / 2, along[-1] / 4)
            # A lone sounding that differs is noise or a coupling.
            size = 2 * max(int(reach / 4 / lines.step), 1) + 1
            values = ndimage.median_filter(log_conductance[rows], size, mode="nearest")
            before, after = np.interp([along - reach, along + reach], along, values, np.nan, np.nan)
            change = np.abs(values - (before + after) / 2)
            # The depth of investigation is itself erratic over a 3D body.
            is_seen = ndimage.maximum_filter1d(doi, 4 * size - 1) > depth
            greatest[rows] = np.fmax(greatest[rows], np.where(is_seen, change, 0))
    return np.exp(greatest)


def find_areas(layered: LayeredModels) -> list[Area]:
    """Group the soundings that look 3D, and outline the groups, the strongest first."""
    heights = np.ravel(layered.dataset.get("input_tx_height", np.nan))
    heights = heights[np.isfinite(heights)]
    contrast = _contrasts(layered, float(np.median(heights)) if len(heights) else _USUAL_HEIGHT)
    rows = np.flatnonzero(contrast > CONTRAST)
    if not len(rows):
        return []
    cells, cell = np.unique(np.round(layered.places[rows] / _CELL), axis=0, return_inverse=True)
    pairs = KDTree(cells).query_pairs(_LINK, output_type="ndarray").T
    touching = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(cells),) * 2)
    group = sparse.csgraph.connected_components(touching, directed=False)[1][cell.ravel()]
    strength = np.bincount(group, np.log(contrast[rows]))
    angles = np.radians(np.arange(22.5, 360, 45))
    octagon = _MARGIN * np.column_stack([np.cos(angles), np.sin(angles)])

    def outlined(members: Integers) -> Area:
        around = (layered.places[members, None] + octagon).reshape(-1, 2)
        corners = around[ConvexHull(around - around[0]).vertices]
        return Area(corners, members, float(contrast[members].max()))

    strongest = np.argsort(-strength, kind="stable")[:MOST_AREAS]
    return [outlined(rows[group == number]) for number in strongest]
