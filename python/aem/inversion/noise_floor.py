"""How well a sounding can be fitted without fitting its noise.

With exactly the right noise, the true earth's Φd scatters by √(2/N) about 1 for N data. So a fixed
target of 1 is out of reach for some soundings, and they would lower λ until they had fitted their
noise. Instead, find the least misfit that any plausible model has, which is the floor, and how many
parameters p the data determine. The true earth lies about p/N above that floor, and so does a model
that is just as good.
"""

from dataclasses import dataclass

import numpy as np

from aem import _core
from aem._arrays import Flags, Floats
from aem.inversion.objective import Objective, Points
from aem.physics.engine import instruction_set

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
