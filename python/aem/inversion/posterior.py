"""What the methods that give a posterior share: its prior over earths, and its variables."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aem import _core
from aem._arrays import Flags, Floats, Integers
from aem.errors import InputError, warn
from aem.inversion.appraisal import last_rise
from aem.inversion.layering import DEFAULT_DEPTH, DEFAULT_LAYERS
from aem.inversion.objective import penalty
from aem.inversion.options import PosteriorOptions
from aem.inversion.parameters import GROUPS, ParameterLayout
from aem.inversion.problem import Problem
from aem.inversion.variables import predicted_variables
from aem.physics.earth import depth_to_top, layer_thicknesses
from aem.survey.result import Variables, earth_variables, variable

_USUAL_RANGE = (1e-3, 10.0)  # S/m, where the job gives no bound and its reference is well within
_GUARDS = 1.001e6  # the ratio of bounds that state no belief


class Earths(NamedTuple):
    """Earths of differing numbers of layers. The layers that one lacks have an infinite top."""

    tops: Floats  # (earth, layer), m
    conductivity: Floats  # (earth, layer), S/m

    @property
    def layers(self) -> Integers:
        return np.asarray(np.isfinite(self.tops).sum(axis=1))

    def take(self, rows: slice | Integers) -> "Earths":
        return Earths(self.tops[rows], self.conductivity[rows])

    def _layer_at(self, depths: Floats) -> Integers:
        layer = np.zeros((len(self.tops), len(depths)), np.int8)
        for tops in self.tops.T[1:]:
            layer += tops[:, None] <= depths
        return np.asarray(layer)

    def in_cells(self, thickness: Floats) -> Floats:
        """Return log10 of the conductivity at the middle of each cell: (earth, cell)."""
        layer = self._layer_at(cell_middles(thickness))
        return np.take_along_axis(np.log10(self.conductivity), layer, axis=1)

    def has_interface(self, thickness: Floats) -> Flags:
        """Return whether an interface lies in each cell, of which the last has no bottom."""
        return np.asarray(np.diff(self._layer_at(np.r_[depth_to_top(thickness), 1e9])) > 0)


def cell_middles(thickness: Floats) -> Floats:
    """Return the depth of each cell's middle. The halfspace counts as thick as the cell above."""
    last = thickness[..., -1:] if thickness.shape[-1] else np.zeros((*thickness.shape[:-1], 1))
    return np.asarray(depth_to_top(thickness) + np.concatenate([thickness, last], axis=-1) / 2)


@dataclass(frozen=True)
class EarthPrior:
    """The ranges, for the whole survey, within which every earth is equally likely beforehand."""

    layers: tuple[int, int]
    depth: tuple[float, float]  # of an interface, m
    log_depth: bool  # whether it is the logarithm that is uniform
    conductivity: tuple[float, float]  # S/m
    log_conductivity: bool

    @classmethod
    def of(cls, sample: Problem, options: PosteriorOptions) -> "EarthPrior":
        """Return the prior for these sound soundings. Raise InputError if they allow none."""
        groups = sample.parameters.groups
        if "conductivity" not in groups:
            raise InputError("a posterior is of the conductivity; solve for that")
        is_fixed = "thickness" not in groups and sample.parameters.layers > 1
        deepest = sample.group("thickness").sum(axis=1).max() if is_fixed else DEFAULT_DEPTH
        log_depth = options.depth_scale == "log10"
        low, high = options.conductivity_range or _conductivity_range(sample)
        if not low < high:
            raise InputError("the bounds on conductivity leave no range to sample; widen them")
        return cls(
            (options.min_layers, options.max_layers),
            (1.0 if log_depth else 0.0, options.max_depth or max(round(float(deepest), 6), 2.0)),
            log_depth,
            (float(low), float(high)),
            options.conductivity_scale == "log10",
        )

    def __str__(self) -> str:
        (fewest, most), (low, high) = self.layers, self.conductivity
        return f"{fewest} to {most} layers of {low:g} to {high:g} S/m, to {self.depth[1]:g} m"

    def cells(self, problem: Problem) -> Floats:
        """Return the thicknesses of the cells that hold the posterior: (sounding, cell - 1)."""
        if "thickness" not in problem.parameters.groups:
            return problem.group("thickness")
        return np.tile(layer_thicknesses(DEFAULT_LAYERS, self.depth[1]), (len(problem), 1))

    def quantiles(self, shares: Floats) -> Floats:
        """Return quantiles of log10 conductivity, which hold at any depth."""
        return np.log10(_between(self.conductivity, shares, self.log_conductivity))

    def draw(self, random: np.random.Generator, count: int) -> Earths:
        fewest, most = self.layers
        tops = _between(self.depth, random.random((count, most)), self.log_depth)
        tops[np.arange(most) >= random.integers(fewest, most + 1, (count, 1))] = np.inf
        tops[:, 0] = 0
        return Earths(np.sort(tops, axis=1), 10 ** self.quantiles(random.random((count, most))))


def _between(ends: tuple[float, float], shares: Floats, is_logarithmic: bool) -> Floats:
    low, high = ends
    if is_logarithmic:
        return np.asarray(low * (high / low) ** shares)
    return low + (high - low) * shares


def _conductivity_range(sample: Problem) -> tuple[float, float]:
    """Return the job's bounds where they state a belief, and otherwise the usual range."""
    place, widest = sample.parameters.groups["conductivity"], GROUPS["conductivity"].widest
    lower, upper = sample.lower[:, place], sample.upper[:, place]
    low, high = (float(f"{10**bound:.9g}") for bound in (lower.min(), upper.max()))
    reference = 10 ** round(float(np.median(sample.reference[:, place])))
    # The range reaches a decade beyond the reference, and two from the other bound.
    least = max(low, min(_USUAL_RANGE[0], reference / 10, high / 100))
    most = min(high, max(_USUAL_RANGE[1], reference * 10, low * 100))
    is_given = low != widest[0], high != widest[1]
    ends = low if is_given[0] else least, high if is_given[1] else most
    if ends[1] / ends[0] > _GUARDS and any(is_given):
        why, ends = "are too wide to be a belief", (least, most)
    elif np.ptp(lower) or np.ptp(upper):
        why = "vary, but a posterior has one prior for all layers and soundings"
    else:
        return ends
    warn(
        f"the bounds on conductivity {why}, so the prior is {ends[0]:g} to {ends[1]:g} S/m; "
        "give conductivity_range to choose it"
    )
    return ends


def other_values(problem: Problem) -> Floats:
    """Return all values but the earth's: the geometry and what follows it, (sounding, value)."""
    return problem.values[:, problem.parameters.value_groups["geometry"].start :]


def predictor(problem: Problem, layers: int, with_thickness: bool = True) -> _core.Predictor:
    """Return the forward function of so many layers, with the problem's own nuisances."""
    earth = ["conductivity", "thickness"] if with_thickness else ["conductivity"]
    solved = frozenset([*earth, *problem.parameters.nuisances])
    return problem.data.predictor(ParameterLayout(layers, problem.parameters.coils, solved))


def responses(problem: Problem, earths: Earths) -> Floats:
    """Return the data over one earth for each of the problem's soundings, in its own geometry."""
    data, counts = np.empty((len(problem), len(problem.data.given_order))), earths.layers
    parameters, others = problem.parameters, other_values(problem)
    nuisances = problem.values[:, parameters.value_index[parameters.earth.stop :]]
    for layers in np.unique(counts).tolist():
        rows = np.flatnonzero(counts == layers)
        earth = np.hstack([earths.conductivity[rows, :layers], np.diff(earths.tops[rows, :layers])])
        model = np.hstack([np.log10(np.maximum(earth, 1e-30)), nuisances[rows]])
        data[rows] = predictor(problem, layers).run(model, np.hstack([earth, others[rows]]))[0]
    return data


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
