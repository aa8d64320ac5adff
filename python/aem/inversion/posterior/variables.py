"""Names, units and meanings of the variables of a posterior."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aem._arrays import Floats
from aem.inversion.objective import penalty
from aem.inversion.posterior.prior import EarthPrior, cell_middles
from aem.inversion.problem import Problem
from aem.inversion.variables import predicted_variables
from aem.survey.result import Variables, earth_variables, variable

OUTER = (10, 50, 90)  # percentiles
_DEVIATIONS = 2.563  # of a Gaussian, from its 10th percentile to its 90th
# Of the prior's distance between those percentiles.
_DEPTHS = {
    "doi": ("depth of investigation", 2 / 3),
    "doi_conservative": ("conservative depth of investigation", 1 / 3),
}


@dataclass(frozen=True, eq=False)
class Posterior:
    """Of some soundings."""

    percentiles: Floats  # (percentile,), among which are those of OUTER
    conductivity: Floats  # (sounding, cell, percentile), as log10
    interfaces: Floats  # (sounding, cell): the probability that one lies in the cell
    nuisances: Floats  # (sounding, nuisance, 3): the percentiles of OUTER

    @property
    def outer(self) -> Floats:
        """(3, sounding, cell), as log10."""
        return np.moveaxis(self.conductivity[..., np.searchsorted(self.percentiles, OUTER)], 2, 0)


def posterior_variables(problem: Problem, prior: EarthPrior, posterior: Posterior) -> Variables:
    low, median, high = posterior.outer.astype(float)
    thickness, dims = prior.cells(problem), "sounding layer"
    found = earth_variables(10**median, thickness)
    found["conductivity"].attrs["long_name"] = "median conductivity"
    for level, values in ((10, low), (90, high)):
        meaning = f"{level}th percentile of conductivity"
        found[f"conductivity_p{level}"] = variable(dims, 10**values, meaning, "S/m")
    found |= {
        "conductivity_uncertainty": variable(
            dims, (high - low) / _DEVIATIONS, "standard deviation, by the percentiles", "decades"
        ),
        "percentile": variable("percentile", posterior.percentiles, "percentile", "percent"),
        "conductivity_percentiles": variable(
            f"{dims} percentile",
            10 ** posterior.conductivity.astype(np.float32),
            "posterior distribution of conductivity",
            "S/m",
        ),
        "interface_probability": variable(
            dims, posterior.interfaces, "probability of an interface within the layer"
        ),
    }
    for name, depth in depths_of_investigation(prior, thickness, high - low).items():
        found[name] = variable("sounding", depth, _DEPTHS[name][0], "m")
    nuisances = [one for one in problem.parameters.unknowns if not one.is_earth]
    for one, values in zip(nuisances, np.moveaxis(posterior.nuisances, 0, 2), strict=True):
        low, median, high = values.astype(float)
        for suffix, part, meaning in (
            ("", median, "median"),
            ("_p10", low, "10th percentile"),
            ("_p90", high, "90th percentile"),
            ("_uncertainty", (high - low) / _DEVIATIONS, "standard deviation"),
        ):
            name = f"inverted_{one.name}{suffix}"
            found[name] = variable("sounding", part, f"{meaning} of {one.name}", one.units)
    return found


def fit_variables(solved: Problem, predict: Callable[[Problem], Floats], norm: str) -> Variables:
    """The response and misfit of one model for each sounding; see `predicted_variables`."""
    predicted, weight = predict(solved), solved.inverse_noise
    sizes = np.where(weight > 0, np.abs(solved.observed - predicted) * weight, 0)
    misfit = penalty(norm, sizes).sum(axis=1) / np.count_nonzero(weight, axis=1)
    found = predicted_variables(solved, predicted, predict)
    return found | {"misfit": variable("sounding", misfit, "data misfit, PhiD")}


def depths_of_investigation(
    prior: EarthPrior, thickness: Floats, width: Floats
) -> dict[str, Floats]:
    """Where the posterior's width, (sounding, cell), last rises through a share of the prior's.

    A thin conductor may leave a cell wide above others that are narrow, so the first rise would not
    serve. Widths are first averaged over three cells, for a lone narrow one may be chance.
    """
    padded = np.pad(width, ((0, 0), (1, 1)), "edge") / np.ptp(prior.quantiles(np.array([0.1, 0.9])))
    share = (padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]) / 3
    middles, rows, found = cell_middles(thickness), np.arange(len(width)), {}
    for name, (_, limit) in _DEPTHS.items():
        last = share.shape[1] - 1 - np.argmax(share[:, ::-1] < limit, axis=1)
        below = np.minimum(last + 1, share.shape[1] - 1)
        part = (limit - share[rows, last]) / np.maximum(
            share[rows, below] - share[rows, last], 1e-9
        )
        depth = middles[rows, last] + part * (middles[rows, below] - middles[rows, last])
        found[name] = np.where((share < limit).any(axis=1), depth, 0.0)
    return found
