"""Minimises the objective of each sounding alone (Brodie 2015), a block of them in step."""

import numpy as np

from aem._arrays import Floats, Integers
from aem.inversion.objective import (
    MISFIT_RATIO,
    Move,
    Objective,
    Points,
    has_stalled,
    improved,
    misfit_goal,
)
from aem.inversion.search.steps import linearised_search, nested_search
from aem.inversion.search.stopping import Path
from aem.inversion.variables import Solution
from aem.survey.result import Status

# Where each sounding's search starts: at its reference, unless that is far too conductive.
#
# From ground that is far too conductive, the quickest way to weaken the late windows is to make the
# deepest layers more conductive still. The search then ends with a false conductor there.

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


_LONGEST_STRIDE = 3  # iterations spanned by one step,
_STRIDE_REACH = 0.3  # which should change no layer by more than this many decades


def minimise(objective: Objective, first: Floats | None = None) -> Solution:
    """Lower each sounding's misfit by 0.7 an iteration until a rule of section 6.3 stops it.

    It starts from the reference, or from the models `first`. A rough forward model steers it, but
    a sounding ends only if the exact one agrees.
    """
    problem, solver = objective.problem, objective.solver
    count = len(problem)
    objective.is_rough[:] = objective.may_be_rough()
    start, trade_off = starting_points(objective, first)
    objective.make_exact(start, start.misfit <= objective.target)
    is_best_rough = objective.is_rough.copy()
    solution = Solution(
        start.model.copy(),
        start.predicted.copy(),
        start.misfit.copy(),
        np.full(count, np.nan),
        np.zeros(count, dtype=np.int64),
        objective.evaluations,
        np.full(count, Status.ITERATION_LIMIT),
    )
    solution.status[start.misfit <= objective.target] = Status.FITTED
    solution.status[~np.isfinite(start.misfit)] = Status.FAILED
    going = solution.status == Status.ITERATION_LIMIT
    move = Move(start, trade_off, np.zeros(count), np.zeros(count, dtype=bool)).take(going)
    slow, stride = np.zeros(count, dtype=np.int64), np.ones(count, dtype=np.int64)
    path = Path(objective, start, trade_off)
    hold = solver.hold_geometry if "geometry" in problem.parameters.groups else 0

    while len(move.to) and solver.max_iterations:
        before, rows = move.to, move.to.soundings
        held = solution.iterations[rows] < hold
        # No stride passes the end of the hold or of the iterations.
        end = np.where(held, min(hold, solver.max_iterations), solver.max_iterations)
        steps = np.minimum(np.where(slow[rows], 1, stride[rows]), end - solution.iterations[rows])
        target = misfit_goal(objective.target[rows], before.misfit, steps)
        if solver.search == "nested":
            move = nested_search(objective, move, target, held)
        else:
            move = linearised_search(objective, move, target, held, steps)
            stride[rows] = _next_stride(objective, before, move, target, steps)
        now = move.to
        solution.iterations[rows] += steps

        slow[rows] = np.where(improved(solver, before.misfit, now.misfit) | held, 0, slow[rows] + 1)
        is_last = solution.iterations[rows] >= solver.max_iterations
        is_last |= has_stalled(slow[rows], solution.iterations[rows])
        misled = rows[objective.make_exact(now, is_last | (now.misfit <= objective.target[rows]))]
        slow[misled], solution.misfit[misled] = 0, np.inf

        # λ may rise, and the misfit with it, so the best fit need not be the last.
        better = now.misfit < solution.misfit[rows]
        better |= is_best_rough[rows] & (now.misfit <= objective.target[rows])
        solution.put(now.take(better), move.trade_off[better])
        is_best_rough[rows[better]] = objective.is_rough[rows[better]]

        fitted = now.misfit <= objective.target[rows]
        stalled = has_stalled(slow[rows], solution.iterations[rows])
        solution.status[rows[stalled]] = Status.STALLED
        solution.status[rows[fitted]] = Status.FITTED
        going = ~(fitted | stalled) & (solution.iterations[rows] < solver.max_iterations)
        path.add(move, fitted | stalled)
        if not going.all():
            move = move.take(going)
    objective.is_rough[:], rows = False, np.flatnonzero(is_best_rough)
    solution.put(objective.evaluate(rows, solution.model[rows], False), solution.trade_off[rows])
    path.retrace(solution)
    return solution


def _next_stride(
    objective: Objective, before: Points, move: Move, target: Floats, steps: Integers
) -> Integers:
    """How many iterations of the schedule the next step may span.

    While the problem is nearly linear, several short steps end where one long one does, so the
    forward models between them can be spared. The last iterations are always taken singly.
    """
    change = (move.to.model - before.model)[:, objective.problem.parameters.earth]
    pace = np.abs(change).max(axis=1, initial=1e-9) / steps
    on_schedule = (move.to.misfit < 1.2 * target) & ~move.troubled & (move.damping == 0)
    with np.errstate(all="ignore"):
        to_go = np.log(objective.target[before.soundings] / move.to.misfit) / np.log(MISFIT_RATIO)
    allowed = np.fmin(np.minimum(_STRIDE_REACH / pace, steps + 1), to_go - 1)
    return np.where(on_schedule, np.clip(allowed, 1, _LONGEST_STRIDE), 1).astype(np.int64)
