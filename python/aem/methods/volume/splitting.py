"""Which cells to halve, when the last mesh cannot fit the data."""

import numpy as np
from scipy.spatial import KDTree

from aem._arrays import Flags, Floats, Integers
from aem.methods.volume.octree import SIDE
from aem.methods.volume.options import Refinement
from aem.methods.volume.stage import NEAR, Misfits, Stage

MOST_SPLIT = 0.1  # of the grid's cells, at each halving
_CONTRAST = 0.5  # decades above the usual at its level, from which a cell is a conductor's


def most_fineness(options: Refinement, cell_size: float) -> int:
    """How many of the smallest cells may span one of the last mesh."""
    ratio = cell_size / (options.smallest_cell or cell_size / 2)
    return int(2 ** np.floor(np.log2(max(1.001 * ratio, 1))))


def cells_to_split(stage: Stage, model: Floats, reached: Misfits) -> Integers:
    """Of its smallest cells, those in and round conductors; and those at the surface below the
    soundings, if the early windows are poorly fitted."""
    tree, own = stage.tree, stage.soundings.take(stage.inside)
    poor = NEAR * stage.solver.target_misfit
    if max(reached) <= poor or tree.fineness >= most_fineness(stage.options, stage.cell_size):
        return np.zeros(0, np.int64)
    width, height = stage.cell_size / tree.fineness, float(np.median(own.height))
    distance = KDTree(np.column_stack([own.x, own.y])).query(tree.centres[:, :2])[0]
    is_open = tree.is_smallest & (tree.widths.max(axis=1) < 1.7 * width)
    most = int(MOST_SPLIT * np.prod(stage.grid.shape))

    depth = stage.grid.ground[stage.grid.column_of(*tree.centres.T[:2])] - tree.centres[:, 2]
    is_seen = tree.is_ground & (distance < height + depth + stage.cell_size)
    chosen = _round_conductors(stage, model, is_seen, is_open, most)
    if reached.early > poor and width > height / 2:
        # The air's cells are split too, or the edges on the ground would hang on them.
        cells_down = depth / tree.widths[:, 2]
        is_top = (cells_down > -1) & (cells_down < 2) & (distance < height + width)
        rows = np.flatnonzero(is_top & tree.is_smallest)
        nearest = rows[np.argsort(distance[rows], kind="stable")]
        chosen = np.union1d(chosen[: most // 2], nearest[: most - min(len(chosen), most // 2)])
    return chosen


def _round_conductors(
    stage: Stage, model: Floats, is_seen: Flags, is_open: Flags, most: int
) -> Integers:
    """Those with at least half of the greatest contrast, and their neighbours; strongest first."""
    tree, contrast = stage.tree, np.zeros(len(model))
    means, seen = tree.averaged(model), tree.averaged(is_seen.astype(float)) > 0
    for level in np.flatnonzero(seen.any(axis=(1, 2))):
        rows = is_seen & is_open & (tree.corners[:, 2] // SIDE == level)
        contrast[rows] = model[rows] - np.median(means[level][seen[level]])
    rows = np.flatnonzero(contrast > max(_CONTRAST, contrast.max() / 2))
    near = tree.around(rows[np.argsort(-contrast[rows], kind="stable")]).T.ravel()
    near = near[np.sort(np.unique(near, return_index=True)[1])]
    return np.asarray(near[tree.is_smallest[near]][:most])
