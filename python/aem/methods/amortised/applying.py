"""Gives soundings their posteriors, and flags those that the network does not know.

A network gives an answer whatever it is shown. Only the forward model can tell that no earth of the
prior explains a sounding, as over a power line or chargeable ground. So an earth that fits is
sought from the network's median. Each search is dearer than the last, and takes only the soundings
that the last left unfitted.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from aem._arrays import Flags, Floats, Integers
from aem.inversion.objective import LambdaRange, Objective
from aem.inversion.options import Regularisation, Solver
from aem.inversion.parameters import Prior
from aem.inversion.posterior import (
    OUTER,
    EarthPrior,
    Earths,
    Posterior,
    cell_middles,
    fit_variables,
    posterior_variables,
    responses,
)
from aem.inversion.problem import Problem
from aem.inversion.regularisation import model_norm
from aem.inversion.search.minimise import minimise
from aem.inversion.variables import with_left_out
from aem.methods.amortised.network import PERCENTILES, Network, respond
from aem.methods.amortised.simulation import (
    conditions_of,
    nuisance_quantiles,
    nuisance_scale,
    without_ground,
)
from aem.methods.monte_carlo import MonteCarlo
from aem.methods.monte_carlo.inversion import Sampler, misfit_by_chance
from aem.physics.earth import depth_to_top, layer_thicknesses
from aem.survey.result import Flagged, Status, Variables, variable

# These were chosen by trial.
_LAYERS, _QUICK_STEPS = 20, 2  # of the first search
_FLOOR = 0.1  # decades, added to the deviations with which its layers are held to the median
_ITERATIONS, _THICKNESS_STD, _AIM = 25, 0.3, 0.8  # of the second; decades; of the allowed misfit
_SAMPLES = 40  # of the third
_PRIOR_DRAWS = 2000  # from which the prior's chance of an interface is counted
_ENDINGS = (
    "the network knows soundings like this",
    "flagged: no earth of the prior fits the stated noise",
    "flagged: the data are unlike those of the training",
    "flagged: the noise is lower than in the training",
    "flagged: the geometry is outside the range of the training",
)


@dataclass(frozen=True, eq=False)
class Applier:
    """Solves a block of soundings with a trained network."""

    network: Network
    prior: EarthPrior
    sampling: MonteCarlo
    norm: Any
    records: Integers | None = None  # of the block, if Monte Carlo takes the flagged soundings
    checks: Variables = field(default_factory=dict)  # of the network, which each result carries

    def solve(self, problem: Problem, reasons: NDArray[Any]) -> Variables:
        good = np.flatnonzero(reasons == "")
        part = problem.take(good)
        posterior, is_unknown = self.posterior(part)
        fit, is_unfitted = self._best_fit(part, posterior)
        why = np.argmax(np.column_stack([np.zeros(len(part)), is_unfitted, is_unknown]), axis=1)
        rows, endings = np.flatnonzero(why), np.array(_ENDINGS, dtype=object)[why]
        flagged = np.full(len(part), Flagged.NO, np.int8)
        if self.records is None:
            instead, flagged[rows] = self._prior_itself(part.take(rows)), Flagged.GIVEN_THE_PRIOR
        else:
            sampler = self._sampler(part.take(rows))
            outcomes = sampler.run(self.records[good][rows])
            instead, flagged[rows] = sampler.posterior(outcomes, PERCENTILES), Flagged.SAMPLED
            for name, sampled in sampler.typical_fit(outcomes).items():
                fit[name].data[rows] = sampled.data
            for row, run in zip(rows, outcomes, strict=True):
                end = "whose chains agree" if run.is_converged else "but its chains did not agree"
                endings[row] += f"; sampled by Monte Carlo, {end}"
        for name in ("conductivity", "interfaces", "nuisances"):
            getattr(posterior, name)[rows] = getattr(instead, name)
        variables = posterior_variables(part, self.prior, posterior) | fit
        meaning = "1 if it is unlike the prior and is given that; 2 if it is sampled instead"
        variables["flagged"] = variable("sounding", flagged, meaning)
        status = np.where(why, Status.STALLED, Status.FITTED)
        return with_left_out(variables, reasons, status, endings) | self.checks

    def posterior(self, problem: Problem) -> tuple[Posterior, Flags]:
        """Return the network's answer, and whether each sounding's data, noise and conditions lie
        outside those of its training, as (sounding, 3)."""
        network, conditions = self.network, conditions_of(problem)
        noise = np.where(problem.inverse_noise > 0, problem.noise, np.nan)
        features = network.encoder(problem.observed - without_ground(problem), noise, conditions)
        cells = self.prior.cells(problem).shape[1] + 1
        with np.errstate(all="ignore"):
            percentiles, odds = map(np.nan_to_num, respond(np, network.layers, features, cells))
        origin, unit = nuisance_scale(problem, conditions)
        outer = percentiles[:, cells:, np.searchsorted(PERCENTILES, OUTER)]
        place = slice(problem.parameters.earth.stop, None)
        bounds = problem.lower[:, place, None], problem.upper[:, place, None]
        conductivity = percentiles[:, :cells].clip(*np.log10(self.prior.conductivity).tolist())
        nuisances = np.clip(origin[..., None] + unit[..., None] * outer, *bounds)
        knows_data = features[:, :2] <= network.feature_limits
        is_known = np.column_stack([knows_data, network.knows_conditions(conditions).all(axis=1)])
        return Posterior(PERCENTILES, conductivity, special.expit(odds), nuisances), ~is_known

    def by_both_methods(self, task: tuple[Problem, Integers]) -> Variables:
        """Return some numbered soundings' bars from Monte Carlo, and from the network."""
        problem, records = task
        sampler = self._sampler(problem)
        sampled = sampler.posterior(sampler.run(records), np.array(OUTER, float))
        return {
            name: variable("sounding layer bar", np.moveaxis(posterior.outer, 0, 2), name)
            for name, posterior in (("sampled", sampled), ("network", self.posterior(problem)[0]))
        }

    def _sampler(self, problem: Problem) -> Sampler:
        return Sampler(problem, self.prior, self.sampling, self.norm)

    def _prior_itself(self, problem: Problem) -> Posterior:
        conditions, interfaces = conditions_of(problem), np.zeros(())
        if len(problem):
            draws = self.prior.draw(np.random.default_rng(0), _PRIOR_DRAWS)
            interfaces = draws.has_interface(self.prior.cells(problem)[0]).mean(axis=0)
        bars = [nuisance_quantiles(problem, conditions, percent / 100) for percent in OUTER]
        conductivity = self.prior.quantiles(PERCENTILES / 100)
        return Posterior(PERCENTILES, conductivity, interfaces, np.stack(bars, axis=-1))

    def _best_fit(self, problem: Problem, posterior: Posterior) -> tuple[Variables, Flags]:
        """Return the response and misfit of the best earth found, and whether it fails to fit."""
        allowed = misfit_by_chance(problem, self.sampling)
        if self.norm == "l1":  # a Gaussian's mean size, from its mean square
            allowed = np.sqrt(allowed * 2 / np.pi)
        solved = self._with_fixed_layers(problem, posterior)
        earths = Earths(depth_to_top(solved.group("thickness")), solved.group("conductivity"))
        fit = fit_variables(solved, lambda moved: responses(moved, earths), self.norm)
        misfit = fit["misfit"].data
        for search in (self._with_free_layers, self._by_sampling):
            rows = np.flatnonzero(~(misfit <= allowed))
            if not len(rows):
                break
            other = search(solved.take(rows), allowed[rows])
            is_better = ~(misfit[rows] <= other["misfit"].data)
            for name, values in other.items():
                fit[name].data[rows[is_better]] = values.data[is_better]
        return fit, ~(misfit <= allowed)

    def _with_fixed_layers(self, problem: Problem, posterior: Posterior) -> Problem:
        """Take two steps from the median, which need not fit, as its cells are of many earths."""
        thickness = layer_thicknesses(_LAYERS, self.prior.depth[1])
        cells = np.eye(posterior.conductivity.shape[1])
        depths = cell_middles(self.prior.cells(problem))[0] if len(problem) else range(len(cells))
        between = np.array([np.interp(cell_middles(thickness), depths, cell) for cell in cells])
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
        """Return an objective in which every parameter counts by its variance alone."""
        sizes: Any = {name: at.stop - at.start for name, at in problem.parameters.groups.items()}
        norm = model_norm(problem, Regularisation(**sizes, smoothness=0, form="unweighted"))
        solver = Solver(norm=self.norm, stop="target", max_iterations=_ITERATIONS)
        return Objective(problem, norm, solver, target)

    def _with_free_layers(self, solved: Problem, allowed: Floats) -> Variables:
        """Move the boundaries too, as a sharp conductor's top may lie between two fixed ones."""
        start = Prior(solved.group("conductivity"), 1, *self.prior.conductivity)
        thickness = Prior(solved.group("thickness"), _THICKNESS_STD)
        free = solved.with_earth(start, thickness, nuisances=True)
        model = minimise(self._objective(free, _AIM * allowed)).model
        return fit_variables(free.at(model), lambda moved: moved.predict(model)[0], self.norm)

    def _by_sampling(self, solved: Problem, _: Floats) -> Variables:
        sampler = self._sampler(solved)
        chains = (sampler.chain(row, [1.0], self.sampling.seed) for row in range(len(solved)))
        drawn = (sampler.advance(chain, _SAMPLES) for chain in chains)
        return sampler.fit_of([samples.take(np.argsort(samples.misfit)[:1]) for samples in drawn])
