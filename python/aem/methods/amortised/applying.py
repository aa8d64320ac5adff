"""Gives soundings their posteriors, finds those that the network does not know, and checks it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

from aem._arrays import Flags, Floats, Integers
from aem.inversion.objective import LambdaRange, Objective
from aem.inversion.options import Regularisation, Solver
from aem.inversion.parameters import Prior
from aem.inversion.posterior import (
    OUTER,
    Posterior,
    depths_of_investigation,
    fit_variables,
    posterior_variables,
)
from aem.inversion.posterior.prior import EarthPrior, Earths, cell_middles, responses
from aem.inversion.problem import Problem
from aem.inversion.regularisation import model_norm
from aem.inversion.search.minimise import minimise
from aem.inversion.variables import with_left_out
from aem.methods.amortised.network import PERCENTILES, Network, respond
from aem.methods.amortised.simulation import (
    NoiseModel,
    Simulator,
    conditions_of,
    nuisance_priors,
    nuisance_quantiles,
    nuisance_scale,
    under_conditions,
    without_ground,
)
from aem.methods.monte_carlo import MonteCarlo
from aem.methods.monte_carlo.chains import Sampler, Samples
from aem.methods.monte_carlo.inversion import BlockSampler, posterior_of, typical_fit
from aem.physics.earth import depth_to_top, layer_thicknesses
from aem.survey.result import Flagged, Status, Variables, variable

# Looks for an earth that fits each sounding, from the network's median.
#
# A network gives an answer whatever it is shown. Only the forward model can tell that no earth of
# the prior explains a sounding, as over a power line or chargeable ground. Each search here is
# dearer than the last, and takes only the soundings that the last left unfitted.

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


_ENDINGS = (
    "the network knows soundings like this",
    "flagged: no earth of the prior fits the stated noise",
    "flagged: the data are unlike those of the training",
    "flagged: the noise is lower than in the training",
    "flagged: the geometry is outside the range of the training",
)


@dataclass(frozen=True, eq=False)
class Applier:
    network: Network
    prior: EarthPrior
    sampling: MonteCarlo
    norm: str
    hands_over: bool = False
    records: Integers | None = None

    def solve(self, problem: Problem, reasons: NDArray[Any]) -> Variables:
        good = np.flatnonzero(reasons == "")
        part = problem.take(good)
        posterior, unknown = self.posterior(part)
        fitter = Fitter(self.prior, self.sampling, self.norm)
        fit = fitter.fit(part, posterior)
        is_unfitted = ~(fit["misfit"].data <= fitter.misfit_by_chance(part))
        why = np.argmax(np.column_stack([np.zeros(len(part)), is_unfitted, unknown]), axis=1)
        rows, endings = np.flatnonzero(why), np.array(_ENDINGS, dtype=object)[why]
        flagged = np.where(why, Flagged.GIVEN_THE_PRIOR, Flagged.NO)
        if self.hands_over and self.records is not None:
            odd, flagged[rows] = part.take(rows), Flagged.SAMPLED
            outcomes = BlockSampler(
                self.prior, self.sampling, self.norm, self.records[good][rows]
            ).outcomes(odd)
            instead = posterior_of(odd, self.prior, outcomes, PERCENTILES)
            for name, one in typical_fit(odd, self.prior, outcomes, self.norm).items():
                fit[name].data[rows] = one.data
            agreement = ("but its chains did not agree", "whose chains agree")
            for row, outcome in zip(rows, outcomes, strict=True):
                endings[row] += f"; sampled by Monte Carlo, {agreement[outcome.is_converged]}"
        else:
            instead = self._prior_itself(part.take(rows))
        for name in ("conductivity", "interfaces", "nuisances"):
            getattr(posterior, name)[rows] = getattr(instead, name)
        found = posterior_variables(part, self.prior, posterior) | fit
        meaning = "1 if it is unlike the prior and is given that; 2 if it is sampled instead"
        found["flagged"] = variable("sounding", flagged.astype(np.int8), meaning)
        return with_left_out(found, reasons, np.where(why, Status.STALLED, Status.FITTED), endings)

    def posterior(self, problem: Problem) -> tuple[Posterior, Flags]:
        """And whether each sounding's data, noise and conditions lie outside the training's."""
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
        posterior = Posterior(
            PERCENTILES,
            percentiles[:, :cells].clip(*np.log10(self.prior.conductivity).tolist()),
            special.expit(odds),
            np.clip(origin[..., None] + unit[..., None] * outer, *bounds),
        )
        is_known = (
            features[:, :2] <= network.feature_limits,
            network.knows_conditions(conditions).all(axis=1),
        )
        return posterior, ~np.column_stack(is_known)

    def _prior_itself(self, problem: Problem) -> Posterior:
        conditions, cells = conditions_of(problem), self.prior.cells(problem)
        draws = self.prior.draw(np.random.default_rng(0), 2000 if len(problem) else 1)
        shares = (np.array(one / 100) for one in OUTER)
        return Posterior(
            PERCENTILES,
            self.prior.quantiles(PERCENTILES / 100),
            draws.has_interface(cells[0]).mean(axis=0) if len(problem) else np.zeros(()),
            np.stack([nuisance_quantiles(problem, conditions, one) for one in shares], axis=-1),
        )


_DRAWS = 2000


def on_fresh_draws(applier: Applier, simulator: Simulator, noise: NoiseModel) -> Variables:
    """How often the bars hold the truth, and how often a sound sounding is flagged."""
    random, examples = np.random.default_rng([applier.sampling.seed, 3]), simulator.examples
    drawn = simulator.simulate(random, applier.prior.draw(random, _DRAWS))
    problem = under_conditions(examples, drawn["conditions"])
    factor = applier.sampling.noise_factor
    errors, stated = noise.draw(random, drawn["secondary"], applier.norm, factor, is_varied=False)
    reference, std, below, above = nuisance_priors(examples, drawn["conditions"])
    place = slice(problem.parameters.earth.stop, None)
    problem.reference[:, place], problem.std[:, place] = reference, std
    problem.lower[:, place], problem.upper[:, place] = reference - below, reference + above
    observed = without_ground(problem) + drawn["departure"] + errors
    problem = replace(problem, observed=observed, noise=stated)

    found = applier.solve(
        problem, np.where(problem.inverse_noise.any(axis=1), "", "null").astype(object)
    )
    low, median, high = (np.log10(found[f"conductivity{one}"].data) for one in ("_p10", "", "_p90"))
    truth = drawn["truth"][:, : median.shape[1]]
    return {
        "check_coverage": variable(
            "layer",
            np.mean((low <= truth) & (truth <= high), axis=0),
            "share of fresh draws that lie between the 10th and 90th percentiles",
        ),
        "check_error": variable(
            "layer",
            np.nanmean(np.abs(median - truth), axis=0),
            "the median's error on those",
            "decades",
        ),
        "check_flagged": variable(
            "", np.array(np.mean(found["flagged"].data > 0)), "the share of those that are flagged"
        ),
    }


@dataclass(frozen=True, eq=False)
class Comparer:
    applier: Applier

    def __call__(self, task: tuple[Problem, int]) -> Variables:
        """One sounding by both methods."""
        (problem, record), applier = task, self.applier
        sampler = BlockSampler(applier.prior, applier.sampling, applier.norm, np.array([record]))
        sampled = posterior_of(
            problem, applier.prior, sampler.outcomes(problem), np.array(OUTER, float)
        )
        found = {"sampled": sampled.outer, "network": applier.posterior(problem)[0].outer}
        return {
            name: variable("sounding layer bar", np.moveaxis(one, 0, 2), name)
            for name, one in found.items()
        }


def against_monte_carlo(
    applier: Applier, checked: Problem, records: Integers, both: Variables
) -> Variables:
    """`both` is what `Comparer` gave for the checked soundings."""
    sampled, network = both["sampled"].data, both["network"].data
    cells, width = applier.prior.cells(checked), np.ptp(sampled, axis=2)
    doi = depths_of_investigation(applier.prior, cells, width)["doi"]
    is_seen = np.pad(cells.cumsum(axis=1), ((0, 0), (1, 0))) <= doi[:, None]
    difference = np.median(np.abs(network - sampled)[is_seen, 1])
    ratio = np.median((np.ptp(network, axis=2) / np.maximum(width, 1e-9))[is_seen])
    dims, bars = "checked layer bar", "10th, 50th and 90th percentiles"
    return {
        "check_record": variable("checked", records, "the soundings that were also sampled"),
        "check_sampled": variable(dims, 10**sampled, f"{bars} by Monte Carlo", "S/m"),
        "check_network": variable(
            dims, 10.0 ** network.astype(float), f"{bars} by the network", "S/m"
        ),
        "check_difference": variable(
            "",
            np.array(difference, float),
            "median difference of their medians, above the doi",
            "decades",
        ),
        "check_width_ratio": variable(
            "",
            np.array(ratio, float),
            "median ratio of the network's bars to Monte Carlo's, above the doi",
        ),
    }
