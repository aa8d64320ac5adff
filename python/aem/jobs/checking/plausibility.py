"""Tells whether data could come from any earth, or have a wrong sign or a wrong power of ten."""

from dataclasses import replace

import numpy as np

from aem._arrays import Floats
from aem.inversion.data_layout import Coil
from aem.inversion.objective import Objective
from aem.inversion.options import Regularisation, Solver
from aem.inversion.parameters import Prior
from aem.inversion.problem import Problem
from aem.inversion.regularisation import model_norm
from aem.inversion.search.minimise import minimise
from aem.physics.earth import layer_thicknesses

_HALFSPACES = np.geomspace(1e-4, 10, 26)  # S/m
_LAYERS, _DEPTH = 16, 400.0
_NOISE = 0.05  # the job's own noise may be in the wrong units too
_UNFITTED = 3.0  # a median misfit above this calls for an explanation,
_BETTER = 4.0  # and a factor gives one if it fits this many times better
FOOT = 0.3048  # m
TOWED = 30.0  # m; a receiver further behind hangs in a bird of its own
_HIGHEST_LOOP, _HIGHEST_AIRCRAFT = 100.0, 250.0  # m


def is_too_high(height: float, txrx_dx: float) -> bool:
    """Whether a typical height is more than such a system is flown at, as if it were in feet."""
    return height > (_HIGHEST_AIRCRAFT if abs(txrx_dx) > TOWED else _HIGHEST_LOOP)


def likely_factor(problem: Problem, coil: Coil, secondary: Floats) -> float:
    """What one coil's data, (sounding, window), seem to have been multiplied by: 1 or ±10^k.

    Halfspaces suggest a few factors, and quick layered inversions decide among them.
    """
    size = np.abs(np.nan_to_num(secondary))
    # The strongest windows are the least noisy.
    used = (size > 0) & (size >= np.quantile(size, 0.35, axis=1, keepdims=True))
    rows = used.sum(axis=1) >= 3
    if not rows.any():
        return 1.0
    data = problem.data.as_measured()
    start = sum(data.windows(one) for one in data.coils[: data.coils.index(coil)])
    observed = np.full((len(secondary), len(data.given_order)), np.nan)
    observed[:, start : start + data.windows(coil)] = np.where(used, secondary, np.nan)
    alone = replace(problem, data=data, observed=observed, noise=observed).take(
        np.flatnonzero(rows)
    )

    def misfit(factor: float, conductivity: Floats) -> float:
        return _layered_misfit(replace(alone, observed=alone.observed / factor), conductivity)

    ranked = _rank_factors(alone)
    factors = list(ranked)
    if factors[0] == 1 or (as_given := misfit(1.0, ranked[1.0])) < _UNFITTED:
        return 1.0
    trials = {factor: misfit(factor, ranked[factor]) for factor in factors[:3] if factor != 1}
    best = min(trials, key=lambda factor: max(trials[factor], 1.2))
    return best if trials[best] * _BETTER < as_given else 1.0


def _rank_factors(problem: Problem) -> dict[float, Floats]:
    """Each factor with every sounding's best halfspace, the best-fitting factor first."""
    trials = problem.take(np.repeat(np.arange(len(problem)), len(_HALFSPACES)))
    trials = trials.with_earth(Prior(np.tile(_HALFSPACES, len(problem))[:, None]), np.empty(0))
    with np.errstate(all="ignore"):
        ratio = trials.observed / trials.predict(trials.reference)[0]
        ratio = ratio.reshape(len(problem), len(_HALFSPACES), -1)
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


def _layered_misfit(problem: Problem, conductivity: Floats) -> float:
    floor = 0.1 * np.nanmedian(np.abs(problem.observed), axis=1, keepdims=True)
    problem = replace(problem, noise=_NOISE * np.hypot(problem.observed, floor)).with_earth(
        Prior(conductivity[:, None], min=1e-5, max=10), layer_thicknesses(_LAYERS, _DEPTH)
    )
    objective = Objective(
        problem,
        model_norm(problem, Regularisation()),
        Solver(stop="target", min_improvement=3, max_iterations=40),
    )
    return float(np.median(minimise(objective).misfit))
