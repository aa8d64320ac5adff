"""The network checks itself: on fresh draws from the prior, and against Monte Carlo."""

from dataclasses import dataclass, replace

import numpy as np

from aem._arrays import Integers
from aem.inversion.posterior.variables import OUTER, depths_of_investigation
from aem.inversion.problem import Problem
from aem.methods.amortised.applying import Applier
from aem.methods.amortised.conditions import (
    NoiseModel,
    nuisance_priors,
    under_conditions,
    without_ground,
)
from aem.methods.amortised.simulation import Simulator
from aem.methods.monte_carlo.run import BlockSampler, posterior_of
from aem.survey.result import Variables, variable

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
