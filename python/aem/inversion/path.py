"""The statistical stopping rule: go back along the search to before it began to fit the noise."""

import numpy as np

from aem._arrays import Flags, Floats
from aem.inversion.noise_floor import NoiseFloor
from aem.inversion.objective import Move, Objective, Points
from aem.inversion.outcome import Solution
from aem.survey.result import Status

_OVERSHOOT = 1.05  # between two models in a curved valley, the misfit may be higher than either's


class Path:
    """The models on the way, each a little rougher than the last, and the noise floor at its
    end."""

    def __init__(self, objective: Objective, start: Points, trade_off: Floats) -> None:
        self._objective, self._is_used = objective, objective.solver.stop == "statistical"
        self._stops = [(start.soundings, start.model.copy(), start.misfit.copy(), trade_off)]
        self._floor = NoiseFloor(*np.full((4, len(start)), np.nan))

    def add(self, move: Move, has_ended: Flags) -> None:
        to = move.to
        if self._is_used:
            self._stops.append((to.soundings, to.model.copy(), to.misfit.copy(), move.trade_off))
        if self._is_used and has_ended.any():
            for name, values in vars(NoiseFloor.at(self._objective, to.take(has_ended))).items():
                getattr(self._floor, name)[to.soundings[has_ended]] = values

    def retrace(self, solution: Solution) -> None:
        """Go back to where each sounding's fit first became statistically as good as can be had."""
        objective, floor = self._objective, self._floor
        target, parameters = objective.solver.target_misfit, objective.problem.parameters
        # Where the search has stalled, the linearisation promises more than there is.
        is_stalled = solution.status == Status.STALLED
        floor.least[is_stalled] = solution.misfit[is_stalled]
        solution.status[is_stalled & floor.is_by_chance(target)] = Status.FITTED
        if not self._is_used or not parameters.has_many_layers:
            return
        enough = floor.acceptable_misfit(target)
        wanted = enough > np.maximum(solution.misfit, objective.target)
        model, misfit, trade_off = (one.copy() for one in self._stops[0][1:])
        going, reached = wanted & (misfit > enough), model.copy()
        for rows, next_model, next_misfit, next_trade_off in self._stops[1:]:
            own, rows = going[rows], rows[going[rows]]
            fall = np.maximum(misfit[rows] - next_misfit[own], 1e-300)
            share = np.where(
                next_misfit[own] <= enough[rows], (misfit[rows] - enough[rows]) / fall, 1
            )
            model[rows] += share[:, None] * (next_model[own] - model[rows])
            reached[rows] = next_model[own]
            trade_off[rows] *= (next_trade_off[own] / trade_off[rows]) ** share
            misfit[rows], going[rows] = next_misfit[own], next_misfit[own] > enough[rows]
        rows = np.flatnonzero(wanted & ~going)
        for models in (model, reached):
            at = objective.evaluate(rows, models[rows], jacobian=False)
            fits = at.misfit <= _OVERSHOOT * enough[rows]
            solution.put(at.take(fits), trade_off[rows[fits]])
            rows = rows[~fits]
