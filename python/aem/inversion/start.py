"""Where each sounding's search starts: at its reference, unless that is far too conductive.

From ground that is far too conductive, the quickest way to weaken the late windows is to make the
deepest layers more conductive still. The search then ends with a false conductor there.
"""

import numpy as np

from aem._arrays import Floats
from aem.inversion.objective import Objective, Points
from aem.inversion.schedule import MISFIT_RATIO

_FAR = 2000.0  # Φd; with 3% noise, a response that is too weak gives at most half of this
_SHIFT, _SHIFTS = 0.5, 6  # decades, and how often


def starting_points(objective: Objective, given: Floats | None = None) -> tuple[Points, Floats]:
    """The models, and the first λ.

    That λ makes a model one standard deviation from the reference cost as much as the misfit.
    """
    problem, solver = objective.problem, objective.solver
    model = np.clip(problem.reference if given is None else given, problem.lower, problem.upper)
    start = objective.evaluate(np.arange(len(problem)), model)
    trade_off = start.misfit.copy()
    if given is not None:
        return start, trade_off / np.maximum(start.norm, 1)
    if solver.search == "nested" or not problem.parameters.has_many_layers:
        return start, trade_off
    # A search that is cut short on purpose keeps to the paper's schedule.
    rows = np.flatnonzero(start.misfit * MISFIT_RATIO**solver.max_iterations < 10)
    layers = problem.parameters.groups["conductivity"]
    for _ in range(_SHIFTS):
        if not len(rows := rows[start.misfit[rows] > _FAR]):
            break
        model = start.model[rows]
        model[:, layers] = np.maximum(model[:, layers] - _SHIFT, problem.lower[rows, layers])
        shifted = objective.evaluate(rows, model)
        better = shifted.misfit < start.misfit[rows] / 2
        start.put(rows := rows[better], shifted.take(better))
        trade_off[rows] = start.misfit[rows] / np.maximum(start.norm[rows], 1)
    return start, trade_off
