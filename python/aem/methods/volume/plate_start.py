"""Puts a fitted plate on a mesh, and allows for the thickness that cells give it."""

import math
from dataclasses import replace

import numpy as np

from aem._arrays import Floats
from aem.methods.volume.mesh import MU0
from aem.methods.volume.octree import Octree
from aem.methods.volume.plate import Plate
from aem.methods.volume.plate_search import PlateFit
from aem.methods.volume.splitting import MOST_SPLIT, most_fineness
from aem.methods.volume.stage import Stage

_BLUR = 2.0  # cells: as thick as they make a thin plate
_THINNER = 0.7  # of that, below which the updates cannot make up for it


def _points(plate: Plate, cell: float) -> Floats:
    """Evenly through so much of its thickness that cells of that width blur it to the whole."""
    spread = math.sqrt(max(plate.thickness**2 - (_BLUR * cell) ** 2, 0))
    counts = (max(math.ceil(4 * one / cell), 1) for one in (plate.length, plate.extent, spread))
    along, down, across = ((np.arange(count) + 0.5) / count for count in counts)
    offsets = np.outer(across - 0.5, spread * plate.normal)
    return np.reshape(plate.points(along, down)[:, None] + offsets, (-1, 3))


def with_plate(stage: Stage, model: Floats, plate: Plate) -> tuple[Octree, Floats]:
    """The stage's cells, split round the plate; and a model on its grid, with the plate added."""
    tree, fineness = stage.tree, most_fineness(stage.options, stage.cell_size)
    while tree.fineness < fineness:
        within = tree.find_at(_points(plate, stage.cell_size / tree.fineness / 2))
        rows = np.unique(tree.around(np.unique(within)))
        rows = rows[tree.is_smallest[rows]]
        if not 0 < len(rows) <= MOST_SPLIT * np.prod(stage.grid.shape):
            break
        tree = tree.split(rows)
    points = _points(plate, stage.cell_size / tree.fineness)
    area = np.bincount(tree.find_at(points), minlength=len(tree)) * plate.length * plate.extent
    added = plate.conductance * area / len(points) / tree.widths.prod(axis=1)
    return tree, np.clip(np.log10(10 ** tree.inherited(model) + added), *stage.bounds)


def allowing_for_thickness(stage: Stage, fit: PlateFit | None) -> Stage:
    """The stage, with the error of cells that make the plate far thicker than the data show it.

    They fill the trough above it in the early windows, and updates would drain its top instead.
    """
    if fit is None:
        return stage
    tree, model = with_plate(stage, stage.model_from(fit.host), fit.plate)
    thickness = _BLUR * stage.cell_size / tree.fineness
    if fit.plate.thickness > _THINNER * thickness:
        return stage
    split, rows = replace(stage, cells=tree.cells), np.union1d(stage.inside, stage.outside)
    error = np.zeros(fit.predicted.shape)
    error[rows] = split.predict(split.simulation(model), rows) - fit.predicted[rows]
    is_early = stage.soundings.delays < MU0 * fit.plate.conductance * thickness
    return replace(stage, plate_error=error * is_early)
