"""Sample-by-sample inversion (Brodie 2015): each sounding alone, a block of them in step."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats, Integers
from aem.inversion.linearised_search import linearised_search
from aem.inversion.nested_search import nested_search
from aem.inversion.objective import Move, Objective
from aem.survey.result import Status

MISFIT_RATIO = 0.7  # Eq. 39
_UNDERSHOOT = 0.99  # the last step aims just below the target misfit, so as to cross it
_GRACE_ITERATIONS = 10  # before which a small improvement does not stop a sounding


@dataclass(frozen=True, eq=False)
class Solution:
    model: Floats
    predicted: Floats
    misfit: Floats
    trade_off: Floats
    iterations: Integers
    status: NDArray[Any]


def minimise(objective: Objective) -> Solution:
    """Lower each sounding's misfit by 0.7 an iteration until a rule of section 6.3 stops it."""
    problem, solver = objective.problem, objective.solver
    search = nested_search if solver.search == "nested" else linearised_search
    count = len(problem)
    start = objective.evaluate(
        np.arange(count), np.clip(problem.reference, problem.lower, problem.upper)
    )
    solution = Solution(
        start.model.copy(),
        start.predicted.copy(),
        start.misfit.copy(),
        np.full(count, np.nan),
        np.zeros(count, dtype=np.int64),
        np.full(count, Status.ITERATION_LIMIT),
    )
    solution.status[start.misfit <= solver.target_misfit] = Status.FITTED
    solution.status[~np.isfinite(start.misfit)] = Status.FAILED
    going = solution.status == Status.ITERATION_LIMIT
    # At first, λ makes a model one standard deviation from the reference cost as much as the misfit.
    move = Move(start, start.misfit, np.zeros(count), np.zeros(count, dtype=bool)).take(going)
    slow = np.zeros(count, dtype=np.int64)

    for iteration in range(1, solver.max_iterations + 1):
        if not len(move.to):
            break
        before = move.to.misfit
        target = np.maximum(MISFIT_RATIO * before, _UNDERSHOOT * solver.target_misfit)
        held = iteration <= solver.hold_geometry and bool(problem.parameters.elements)
        move = search(objective, move, target, held)
        now, rows = move.to, move.to.soundings

        # λ may rise, and the misfit with it, so the best fit need not be the last.
        better = now.misfit < solution.misfit[rows]
        kept = rows[better]
        solution.model[kept], solution.predicted[kept] = now.model[better], now.predicted[better]
        solution.misfit[kept], solution.trade_off[kept] = now.misfit[better], move.trade_off[better]
        solution.iterations[rows] = iteration

        improved = now.misfit < before * (1 - solver.min_improvement / 100)
        slow[rows] = np.where(improved | held, 0, slow[rows] + 1)
        fitted = now.misfit <= solver.target_misfit
        stalled = (slow[rows] >= 2) & (iteration > _GRACE_ITERATIONS)
        solution.status[rows[stalled]] = Status.STALLED
        solution.status[rows[fitted]] = Status.FITTED
        if not (going := ~(fitted | stalled)).all():
            move = move.take(going)
    return solution
