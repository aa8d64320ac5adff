"""The search when the ground may be chargeable.

Chargeability can always improve a fit a little, so a sounding gets it only if its data need it:
if no ordinary earth fits them, and a chargeable one fits significantly better.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from aem._arrays import Flags, Floats
from aem.inversion.objective import Objective
from aem.inversion.options import Regularisation, Solver
from aem.inversion.parameters import CHARGEABLE, GROUPS
from aem.inversion.problem import Problem
from aem.inversion.search.minimise import minimise
from aem.inversion.variables import Solution
from aem.physics.earth import depth_to_top
from aem.survey.result import Status

# All were chosen by trial.
_SIGNIFICANT = 16.0  # the fall in χ², at the noise that the residuals show
_BEST_FIT = 0.8  # of the target: about the least misfit that a chargeable earth would reach
_DECISIVE = 0.6  # an earth that still does not fit must bring the misfit down to this share
# The conductivity (S/m), time constant (s) and exponent of the starts that have a chargeable cover.
_COVERS = ((0.003, 3e-5, 0.8), (0.02, 1e-4, 0.8))
_COVER_DEPTH, _COVER_PHASE = 30.0, 300.0  # m, mrad


def minimise_chargeable(
    problem: Problem, regularisation: Regularisation, solver: Solver
) -> tuple[Objective, Solution]:
    """Return the objective, with the phase held at zero where it is not needed, and its minimum."""
    ordinary, columns = problem.without_polarisation()
    best, model = minimise(Objective.of(ordinary, regularisation, solver)), problem.start
    model[:, columns] = best.model
    best, ordinary_misfit, count = (
        replace(best, model=model),
        best.misfit.copy(),
        problem.data_count,
    )
    is_needed = np.zeros(len(problem), dtype=bool)
    rows = np.flatnonzero((best.status != Status.FITTED) & np.isfinite(best.misfit))
    rows = rows[count[rows] * (best.misfit[rows] - _BEST_FIT * solver.target_misfit) > _SIGNIFICANT]
    for start in _starts(problem):
        if not len(rows):
            break
        objective = Objective.of(problem.take(rows), regularisation, solver)
        trial = minimise(objective, None if start is None else start[rows])
        fall = count[rows] * (ordinary_misfit[rows] - trial.misfit) / np.maximum(trial.misfit, 1)
        is_fitted = trial.status == Status.FITTED
        is_better = (fall > _SIGNIFICANT) & (trial.misfit < best.misfit[rows])
        is_better &= is_fitted | (trial.misfit < _DECISIVE * ordinary_misfit[rows])
        best.evaluations[rows] += trial.evaluations
        for name in vars(trial).keys() - {"evaluations"}:
            getattr(best, name)[rows[is_better]] = getattr(trial, name)[is_better]
        is_needed[rows] |= is_better
        rows = rows[~is_fitted]
    return Objective.of(problem.without_phase(~is_needed), regularisation, solver), best


def _starts(problem: Problem) -> Iterator[Floats | None]:
    """Yield the models to start from: None for the reference, and then chargeable covers.

    Among a few thick layers the phase cannot creep from one to the next, so more are tried.
    """
    yield None
    for cover in _COVERS:
        yield _covered(problem, depth_to_top(problem.group("thickness")) < _COVER_DEPTH, *cover)
    if "thickness" in problem.parameters.groups:
        for chosen in ([0], [1], [0, 1]):
            yield _covered(problem, np.isin(range(problem.parameters.layers), chosen), *_COVERS[0])


def _covered(
    problem: Problem, is_cover: Flags, conductivity: float, time_constant: float, exponent: float
) -> Floats:
    model, groups = problem.reference.copy(), problem.parameters.groups
    values = (conductivity, _COVER_PHASE * is_cover, time_constant, exponent)
    for name, value in zip(("conductivity", *CHARGEABLE), values, strict=True):
        if name in groups:
            model[:, groups[name]] = GROUPS[name].to_parameter(np.asarray(value))
    return model


def needs_polarisation(
    problem: Problem, regularisation: Regularisation, solver: Solver
) -> tuple[Flags, Floats]:
    """Return whether each sounding needs chargeable ground, and the misfit that it reaches."""
    objective, solution = minimise_chargeable(problem, regularisation, solver)
    return objective.problem.upper[:, problem.phases.start] > 0, solution.misfit
