"""Looks for an earth that fits each sounding, from the network's median.

A network gives an answer whatever it is shown. Only the forward model can tell that no earth of the
prior explains a sounding, as over a power line or chargeable ground. Each search here is dearer
than the last, and takes only the soundings that the last left unfitted.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from aem._arrays import Floats
from aem.inversion.minimise import minimise
from aem.inversion.objective import LambdaRange, Objective
from aem.inversion.options import Regularisation, Solver
from aem.inversion.parameters import Prior
from aem.inversion.posterior.prior import EarthPrior, Earths, cell_middles, responses
from aem.inversion.posterior.variables import Posterior, fit_variables
from aem.inversion.problem import Problem
from aem.inversion.regularisation import model_norm
from aem.methods.monte_carlo.chains import Sampler, Samples
from aem.methods.monte_carlo.options import MonteCarlo
from aem.physics.earth import depth_to_top, layer_thicknesses
from aem.survey.result import Variables

_LAYERS, _QUICK_STEPS, _ITERATIONS, _SAMPLES = 20, 2, 25, 40
_BY_CHANCE = 1e-4  # that the noise alone makes a sounding's misfit so high
_FLOOR = 0.1  # decades, added to the deviations with which the layers are held to the median
_THICKNESS_STD = 0.3  # decades


@dataclass(frozen=True, eq=False)
class Fitter:
    prior: EarthPrior
    sampling: MonteCarlo
    norm: Any

    def misfit_by_chance(self, problem: Problem) -> Floats:
        count = np.count_nonzero(problem.inverse_noise, axis=1)
        squares = stats.chi2.isf(_BY_CHANCE, np.arange(1, problem.observed.shape[1] + 1))[count - 1]
        squares *= max(self.sampling.noise_factor or [1]) ** 2 / count
        return np.asarray(np.sqrt(squares * 2 / np.pi) if self.norm == "l1" else squares)

    def fit(self, problem: Problem, posterior: Posterior) -> Variables:
        """The response and misfit of the best earth that is found."""
        enough, solved = self.misfit_by_chance(problem), self._with_fixed_layers(problem, posterior)
        earths = Earths(depth_to_top(solved.group("thickness")), solved.group("conductivity"))
        found = fit_variables(solved, lambda one: responses(one, earths), self.norm)
        for search in (self._with_free_layers, self._by_sampling):
            if not len(rows := np.flatnonzero(~(found["misfit"].data <= enough))):
                break
            other = search(solved.take(rows), enough[rows])
            better = ~(found["misfit"].data[rows] <= other["misfit"].data)
            for name, one in other.items():
                found[name].data[rows[better]] = one.data[better]
        return found

    def _with_fixed_layers(self, problem: Problem, posterior: Posterior) -> Problem:
        """The median need not fit, as its cells come from different earths. Two steps mend that."""
        thickness = layer_thicknesses(_LAYERS, self.prior.depth[1])
        cells = np.eye(posterior.conductivity.shape[1])
        known = (
            cell_middles(self.prior.cells(problem))[0] if len(problem) else np.arange(len(cells))
        )
        between = np.array([np.interp(cell_middles(thickness), known, one) for one in cells])
        low, median, high = posterior.outer @ between
        start = Prior(10**median, (high - low) / 2 + _FLOOR, *self.prior.conductivity)
        near = problem.with_earth(start, thickness, nuisances=True)
        objective, rows = self._objective(near), np.arange(len(near))
        model = np.hstack([median, posterior.nuisances[..., 1]]).clip(near.lower, near.upper)
        trade_off = LambdaRange.only(1 / np.count_nonzero(near.inverse_noise, axis=1))
        for _ in range(_QUICK_STEPS):
            at, zero = objective.evaluate(rows, model), np.zeros(len(rows))
            step = np.nan_to_num(objective.step(at, zero, trade_off, zero, zero > 0)[0])
            model = model + objective.safe_length(step)[:, None] * step
        return near.at(model)

    def _objective(self, problem: Problem, target: Floats | None = None) -> Objective:
        """Every parameter counts by its variance alone."""
        sizes: Any = {name: one.stop - one.start for name, one in problem.parameters.groups.items()}
        norm = model_norm(problem, Regularisation(**sizes, smoothness=0, form="unweighted"))
        solver = Solver(norm=self.norm, stop="target", max_iterations=_ITERATIONS)
        return Objective(problem, norm, solver, target)

    def _with_free_layers(self, solved: Problem, enough: Floats) -> Variables:
        """No fixed layers fit a sharp conductor whose top lies between two of their boundaries."""
        start = Prior(solved.group("conductivity"), 1, *self.prior.conductivity)
        thickness = Prior(solved.group("thickness"), _THICKNESS_STD)
        free = solved.with_earth(start, thickness, nuisances=True)
        model = minimise(self._objective(free, 0.8 * enough)).model
        return fit_variables(free.at(model), lambda one: one.predict(model)[0], self.norm)

    def _by_sampling(self, solved: Problem, _: Floats) -> Variables:
        sampler = Sampler(solved, self.prior, self.sampling, self.norm)
        chains = (sampler.chain(row, [1.0], self.sampling.seed) for row in range(len(solved)))
        drawn = (sampler.advance(one, _SAMPLES) for one in chains)
        best = Samples.join([one.take(np.argsort(one.misfit)[:1]) for one in drawn])
        moved = solved.with_nuisances(best.nuisances)
        return fit_variables(moved, lambda one: responses(one, best.earths), self.norm)
