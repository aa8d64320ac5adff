"""Each line as a vertical curtain of cells, for ParaView."""

from pathlib import Path

import numpy as np

from aem._arrays import Floats, Integers
from aem.formats.gis import write_structured_grid
from aem.products.layered import LayeredModels


def _sides(values: Floats) -> Floats:
    """Halfway between the soundings, and at the two ends."""
    return np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])


def write_curtain(path: Path, layered: LayeredModels, rows: Integers) -> None:
    """It follows the flight path. The halfspace is drawn a fifth as thick as all above it."""
    tops, conductivity = layered.depth_top[rows], layered.conductivity[rows]
    known = np.isfinite(tops).all(axis=1, keepdims=True)
    tops = np.where(known, tops, tops[known.argmax()])
    depths = np.nan_to_num(np.c_[tops, np.maximum(1.2 * tops[:, -1], tops[:, -1] + 10)])
    level = _sides(layered.ground[rows, None] - depths)
    x, y = (_sides(one[rows, None]) for one in (layered.lines.x, layered.lines.y))
    cells = {
        "log10_conductivity": np.log10(conductivity),
        "conductivity": conductivity,
        "below_doi": tops > layered.doi[rows, None],
    }
    write_structured_grid(path, np.stack(np.broadcast_arrays(x, y, level), axis=-1)[None], cells)
