"""The statistical stopping rule: a search ends before it begins to fit the noise."""

from dataclasses import dataclass

import numpy as np

from aem import _core
from aem._arrays import Flags, Floats
from aem.inversion.objective import Move, Objective, Points
from aem.inversion.variables import Solution
from aem.physics.engine import instruction_set
from aem.survey.result import Status

# How well a sounding can be fitted without fitting its noise.
#
# With exactly the right noise, the true earth's Φd scatters by √(2/N) about 1 for N data. So a
# fixed target of 1 is out of reach for some soundings, and they would lower λ until they had fitted
# their noise. Instead, find the least misfit that any plausible model has, which is the floor, and
# how many parameters p the data determine. The true earth lies about p/N above that floor, and so
# does a model that is just as good.

_PLAUSIBLE_CHANGE = 1.0  # decades, of any layer
_DEVIATIONS = 0.5  # of a χ² of p degrees of freedom, by which a model as good may lie higher still
_BY_CHANCE = 3.0  # standard deviations of χ², within which the floor agrees with the stated noise


@dataclass(frozen=True, eq=False)
class NoiseFloor:
    """For some soundings."""

    least: Floats  # Φd
    determined: Floats  # p
    data: Floats  # N
    growth: Floats  # the power of the noise's variance in Φd: 1 for squares, 1/2 for sizes

    @classmethod
    def at(cls, objective: Objective, points: Points) -> "NoiseFloor":
        """By linearising at models that already fit about as well as they can."""
        if (together := objective.problem.parameters.soundings) > 1:
            parts = vars(cls.at(*objective.each_alone(points))).values()
            least, determined, data, growth = (one.reshape(-1, together) for one in parts)
            least = np.average(least, axis=1, weights=data)
            return cls(least, determined.sum(axis=1), data.sum(axis=1), growth.mean(axis=1))
        problem, rows = objective.problem, points.soundings
        residual, weight = objective.weighted_residual(points)
        count = np.count_nonzero(weight, axis=1).astype(float)
        weight = weight * np.sqrt(count)[:, None]
        prior = problem.std[rows] ** -2.0
        prior[:, problem.parameters.earth] = _PLAUSIBLE_CHANGE**-2
        jacobian, size = points.jacobians[points.jacobian_index], prior.shape[1]
        precision = prior[:, :, None] * np.eye(size)
        covariance = _core.covariances(
            jacobian, weight, precision, np.arange(len(rows)), instruction_set()
        )
        descent = np.matmul((weight**2 * residual)[:, None, :], jacobian)[:, 0]
        step = np.matmul(covariance, descent[..., None])[..., 0]
        squares = np.maximum(np.sum((weight * residual) ** 2, axis=1), 1e-300)
        left = np.clip(1 - np.sum(step * (descent + prior * step), axis=1) / squares, 0, 1)
        growth = np.clip(squares / count / np.maximum(points.misfit, 1e-300), 0.5, 1)
        determined = size - np.sum(prior * np.diagonal(covariance, axis1=1, axis2=2), axis=1)
        return cls(points.misfit * left**growth, np.maximum(determined, 0), count, growth)

    @property
    def _spare(self) -> Floats:
        """The degrees of freedom that are left in the residuals."""
        return np.maximum(self.data - self.determined, self.data / 3)

    @property
    def variance(self) -> Floats:
        """The square of the factor by which the residuals show the noise to be understated."""
        return np.asarray(self.least * self.data / self._spare)

    def acceptable_misfit(self, target: float) -> Floats:
        """A model with this misfit is statistically as good as the best.

        If the floor is too high for the stated noise, the noise is taken to be that much larger.
        """
        excess = self.determined + _DEVIATIONS * np.sqrt(2 * self.determined)
        excess = np.minimum(excess, self._spare) * np.maximum(target, self.variance)
        return np.asarray(self.least + self.growth * excess / self.data)

    def is_by_chance(self, target: float) -> Flags:
        """Whether the stated noise explains the floor."""
        most = self._spare + _BY_CHANCE * np.sqrt(2 * self._spare)
        return np.asarray(self.least <= target * most / self.data)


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
