"""Tells whether data could come from any earth, or have a wrong sign or a wrong power of ten."""

import numpy as np

from aem._arrays import Floats
from aem.inversion.layout import Coil, DataLayout, ParameterLayout
from aem.inversion.objective import Objective
from aem.inversion.options import Regularisation, Solver
from aem.inversion.problem import Problem
from aem.inversion.regularisation import model_norm
from aem.inversion.sample_by_sample import minimise
from aem.physics.earth import layer_thicknesses

_HALFSPACES = np.geomspace(1e-4, 10, 26)  # S/m
_LAYERS, _DEPTH = 16, 400.0
_NOISE = 0.05  # the job's own noise may be in the wrong units too
_UNFITTED = 3.0  # a median misfit above this calls for an explanation,
_BETTER = 4.0  # and a factor gives one if it fits this many times better


def likely_factor(problem: Problem, coil: Coil, secondary: Floats) -> float:
    """What one coil's data, (sounding, window), seem to have been multiplied by: 1 or ±10^k.

    Halfspaces suggest a few factors, and quick layered inversions decide among them.
    """
    _, _, *others = problem.parameters.split(problem.settings)
    size = np.abs(np.nan_to_num(secondary))
    # The strongest windows are the least noisy.
    used = (size > 0) & (size >= np.quantile(size, 0.35, axis=1, keepdims=True))
    rows = used.sum(axis=1) >= 3
    if not rows.any():
        return 1.0
    observed, fixed = np.where(used, secondary, np.nan)[rows], np.hstack(others)[rows]
    data = problem.data.as_measured()
    start = sum(data.windows(one) for one in data.coils[: data.coils.index(coil)])
    windows = slice(start, start + data.windows(coil))

    def misfit(factor: float, conductivity: Floats) -> float:
        return _layered_misfit(data, windows, observed / factor, fixed, conductivity)

    ranked = _rank_factors(data, windows, observed, fixed)
    factors = list(ranked)
    if factors[0] == 1 or (as_given := misfit(1.0, ranked[1.0])) < _UNFITTED:
        return 1.0
    trials = {factor: misfit(factor, ranked[factor]) for factor in factors[:3] if factor != 1}
    best = min(trials, key=lambda factor: max(trials[factor], 1.2))
    return best if trials[best] * _BETTER < as_given else 1.0


def _rank_factors(
    data: DataLayout, windows: slice, observed: Floats, fixed: Floats
) -> dict[float, Floats]:
    """Each factor with every sounding's best halfspace, the best-fitting factor first."""
    conductivity = np.tile(_HALFSPACES, len(fixed))[:, None]
    settings = np.hstack([conductivity, np.repeat(fixed, len(_HALFSPACES), axis=0)])
    predicted = data.predictor(ParameterLayout(1, True)).run(
        np.log10(conductivity), settings, False, 1
    )[0]
    with np.errstate(all="ignore"):
        ratio = observed[:, None] / predicted[:, windows].reshape(len(fixed), len(_HALFSPACES), -1)
        decades = np.clip(np.log10(np.abs(ratio)), -99, 99)
    typical = round(float(np.nanmedian(decades[:, len(_HALFSPACES) // 2])))
    scores = {}
    for power in {0, *range(typical - 4, typical + 5)}:
        for sign in (1, -1):
            distance = np.nanmean(np.abs(decades - power) + (sign * ratio < 0), axis=2)
            scores[sign * 10.0**power] = (
                np.median(distance.min(axis=1)),
                _HALFSPACES[distance.argmin(axis=1)],
            )
    return {factor: scores[factor][1] for factor in sorted(scores, key=lambda one: scores[one][0])}


def _layered_misfit(
    data: DataLayout, windows: slice, observed: Floats, fixed: Floats, conductivity: Floats
) -> float:
    count = len(observed)
    everything = np.full((count, len(data.given_order)), np.nan)
    everything[:, windows] = observed
    floor = 0.1 * np.nanmedian(np.abs(observed), axis=1, keepdims=True)
    layers = np.repeat(conductivity[:, None], _LAYERS, axis=1)
    ones = np.ones(layers.shape)
    problem = Problem(
        data,
        ParameterLayout(_LAYERS, True),
        everything,
        _NOISE * np.hypot(everything, floor),
        np.hstack([layers, np.tile(layer_thicknesses(_LAYERS, _DEPTH), (count, 1)), fixed]),
        np.log10(layers),
        ones,
        -5 * ones,
        ones,
    )
    objective = Objective(
        problem, model_norm(problem, Regularisation()), Solver(min_improvement=3, max_iterations=40)
    )
    return float(np.median(minimise(objective).misfit))
