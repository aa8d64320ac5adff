"""What the methods that give a posterior distribution share: its variables here, and `prior`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aem._arrays import Floats
from aem.inversion.appraisal import last_rise
from aem.inversion.objective import penalty
from aem.inversion.posterior.prior import EarthPrior, cell_middles
from aem.inversion.problem import Problem
from aem.inversion.variables import predicted_variables
from aem.survey.result import Variables, earth_variables, variable

OUTER = (10, 50, 90)  # percentiles
_DEVIATIONS = 2.563  # of a Gaussian, from its 10th percentile to its 90th
# Each depth's meaning, and the share of the prior's width that the posterior has there.
_DEPTHS = {
    "doi": ("depth of investigation", 2 / 3),
    "doi_conservative": ("conservative depth of investigation", 1 / 3),
}


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior distributions of some soundings."""

    percentiles: Floats  # (percentile,), among which are those of OUTER
    conductivity: Floats  # (sounding, cell, percentile), as log10
    interfaces: Floats  # (sounding, cell): the probability that one lies in the cell
    nuisances: Floats  # (sounding, nuisance, 3): the percentiles of OUTER

    @property
    def outer(self) -> Floats:
        """The conductivity at the percentiles of OUTER: (3, sounding, cell), as log10."""
        return np.moveaxis(self.conductivity[..., np.searchsorted(self.percentiles, OUTER)], 2, 0)


def posterior_variables(problem: Problem, prior: EarthPrior, posterior: Posterior) -> Variables:
    low, median, high = posterior.outer.astype(float)
    thickness, dims = prior.cells(problem), "sounding layer"
    variables = earth_variables(10**median, thickness)
    variables["conductivity"].attrs["long_name"] = "median conductivity"
    for level, values in ((10, low), (90, high)):
        meaning = f"{level}th percentile of conductivity"
        variables[f"conductivity_p{level}"] = variable(dims, 10**values, meaning, "S/m")
    distribution = 10 ** posterior.conductivity.astype(np.float32)
    variables |= {
        "conductivity_uncertainty": variable(
            dims, (high - low) / _DEVIATIONS, "standard deviation, by the percentiles", "decades"
        ),
        "percentile": variable("percentile", posterior.percentiles, "percentile", "percent"),
        "conductivity_percentiles": variable(
            f"{dims} percentile", distribution, "posterior distribution of conductivity", "S/m"
        ),
        "interface_probability": variable(
            dims, posterior.interfaces, "probability of an interface within the layer"
        ),
    }
    for name, depth in depths_of_investigation(prior, thickness, high - low).items():
        variables[name] = variable("sounding", depth, _DEPTHS[name][0], "m")
    nuisances = [unknown for unknown in problem.parameters.unknowns if not unknown.is_earth]
    for nuisance, values in zip(nuisances, np.moveaxis(posterior.nuisances, 0, 2), strict=True):
        name, units, (low, median, high) = nuisance.name, nuisance.units, values.astype(float)
        for suffix, part, what in (
            ("", median, "median"),
            ("_p10", low, "10th percentile"),
            ("_p90", high, "90th percentile"),
            ("_uncertainty", (high - low) / _DEVIATIONS, "standard deviation"),
        ):
            meaning = f"{what} of {name}"
            variables[f"inverted_{name}{suffix}"] = variable("sounding", part, meaning, units)
    return variables


def fit_variables(solved: Problem, predict: Callable[[Problem], Floats], norm: str) -> Variables:
    """Return the response and misfit of one model for each sounding; see `predicted_variables`."""
    predicted, weight = predict(solved), solved.inverse_noise
    sizes = np.where(weight > 0, np.abs(solved.observed - predicted) * weight, 0)
    misfit = penalty(norm, sizes).sum(axis=1) / solved.data_count
    response = predicted_variables(solved, predicted, predict)
    return response | {"misfit": variable("sounding", misfit, "data misfit, PhiD")}


def depths_of_investigation(
    prior: EarthPrior, thickness: Floats, width: Floats
) -> dict[str, Floats]:
    """Return where the posterior's width in each cell last rises through a share of the prior's.

    A thin conductor may leave a cell wide above others that are narrow, so the first rise would not
    serve. Widths are first averaged over three cells, for a lone narrow one may be chance.
    """
    padded = np.pad(width, ((0, 0), (1, 1)), "edge") / np.ptp(prior.quantiles(np.array([0.1, 0.9])))
    share, middles = (padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]) / 3, cell_middles(thickness)
    return {
        name: last_rise(middles, share, limit, share < limit)
        for name, (_, limit) in _DEPTHS.items()
    }
