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

_WORSE = 10.0  # times the thin plate's misfit


def with_plate(stage: Stage, model: Floats, plate: Plate) -> tuple[Octree, Floats]:
    """The stage's cells, split round the plate; and a model on its grid, with the plate added."""
    tree, fineness = stage.tree, most_fineness(stage.options, stage.cell_size)
    counts = (
        math.ceil(4 * fineness * one / stage.cell_size) for one in (plate.length, plate.extent)
    )
    points = plate.points(*((np.arange(count) + 0.5) / count for count in counts))
    while tree.fineness < fineness:
        rows = np.unique(tree.around(np.unique(tree.find_at(points))))
        rows = rows[tree.is_smallest[rows]]
        if not 0 < len(rows) <= MOST_SPLIT * np.prod(stage.grid.shape):
            break
        tree = tree.split(rows)
    area = np.bincount(tree.find_at(points), minlength=len(tree)) * plate.length * plate.extent
    added = plate.conductance * area / len(points) / tree.widths.prod(axis=1)
    return tree, np.clip(np.log10(10 ** tree.inherited(model) + added), *stage.bounds)


def allowing_for_thickness(stage: Stage, fit: PlateFit | None) -> Stage:
    """The stage, with the error of the plate's cells, if the data show it to be thinner than those.

    They make it some two cells thick. For a time of μ₀ times that times its conductance, currents
    then circle across it and fill the trough above it. Updates would drain its top to fight them.
    """
    if fit is None:
        return stage
    host = np.clip(stage.grid.model_from(fit.host), *stage.bounds).ravel()
    tree, model = with_plate(stage, host, fit.plate)
    split, rows = replace(stage, cells=tree.cells), np.union1d(stage.inside, stage.outside)
    thickness = 2 * stage.cell_size / tree.fineness
    is_early = stage.soundings.delays < MU0 * fit.plate.conductance * thickness
    thick, thin = split.predict(split.simulation(model), rows), fit.predicted[rows]
    problem = stage.soundings.problem.take(rows)
    as_thick, as_thin = (
        np.nansum(((one - problem.observed) * problem.inverse_noise * is_early) ** 2)
        for one in (thick, thin)
    )
    if as_thick <= _WORSE * as_thin:
        return stage
    error = np.zeros(fit.predicted.shape)
    error[rows] = (thick - thin) * is_early
    return replace(stage, plate_error=error)
