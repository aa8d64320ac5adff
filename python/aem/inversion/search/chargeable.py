"""The search when the ground may be chargeable.

Chargeability can always improve a fit a little, so a sounding gets it only if its data need it:
if no ordinary earth fits them, and a chargeable one fits significantly better.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from aem._arrays import Flags, Floats, Integers
from aem.inversion.objective import Objective
from aem.inversion.options import Regularisation, Solver
from aem.inversion.parameters import CHARGEABLE, GROUPS
from aem.inversion.problem import Problem
from aem.inversion.regularisation import model_norm
from aem.inversion.search.minimise import minimise
from aem.inversion.variables import Solution
from aem.physics.earth import depth_to_top
from aem.survey.result import Status

_SIGNIFICANT = 16.0  # the fall in χ², at the noise that the residuals show
_DECISIVE = (
    0.6  # an earth that still does not fit must at least bring the misfit down to this share
)
# The conductivity, time constant and exponent of the starts that are chargeable.
_COVERS = ((0.003, 3e-5, 0.8), (0.02, 1e-4, 0.8))
_COVER, _COVER_PHASE = 30.0, 300.0  # m, mrad


def minimise_chargeable(
    problem: Problem, regularisation: Regularisation, solver: Solver
) -> tuple[Objective, Solution]:
    """In the objective, the phase is held at zero for the soundings that do not need it."""

    def search(part: Problem, first: Floats | None = None) -> Solution:
        return minimise(Objective(part, model_norm(part, regularisation), solver), first)

    ordinary, columns = problem.without_polarisation()
    found = search(ordinary)
    model = np.clip(problem.reference, problem.lower, problem.upper)
    model[:, columns] = found.model
    found, ordinary_misfit = replace(found, model=model), found.misfit.copy()
    count = np.count_nonzero(problem.inverse_noise, axis=1)
    is_needed = np.zeros(len(problem), dtype=bool)
    rows = np.flatnonzero((found.status != Status.FITTED) & np.isfinite(found.misfit))
    rows = rows[count[rows] * (found.misfit[rows] - 0.8 * solver.target_misfit) > _SIGNIFICANT]
    for start in _starts(problem):
        if not len(rows):
            break
        part = problem.take(rows)
        other = search(part, start if start is None else start[rows])
        fall = count[rows] * (ordinary_misfit[rows] - other.misfit) / np.maximum(other.misfit, 1)
        is_better = (fall > _SIGNIFICANT) & (other.misfit < found.misfit[rows])
        is_better &= (other.status == Status.FITTED) | (
            other.misfit < _DECISIVE * ordinary_misfit[rows]
        )
        _adopt(found, rows, other, is_better)
        is_needed[rows] |= is_better
        rows = rows[other.status != Status.FITTED]
    held = without_phase(problem, ~is_needed)
    return Objective(held, model_norm(held, regularisation), solver), found


def _starts(problem: Problem) -> Iterator[Floats | None]:
    """Soundings that are not yet fitted try each in turn: the reference, and a chargeable cover.

    Among a few thick layers the phase cannot creep from one to the next, so more are tried.
    """
    yield None
    for cover in _COVERS:
        yield _started(problem, depth_to_top(problem.group("thickness")) < _COVER, *cover)
    if "thickness" in problem.parameters.groups:
        for chosen in ([0], [1], [0, 1]):
            yield _started(problem, np.isin(range(problem.parameters.layers), chosen), *_COVERS[0])


def _started(
    problem: Problem, is_cover: Flags, conductivity: float, time_constant: float, exponent: float
) -> Floats:
    model, groups = problem.reference.copy(), problem.parameters.groups
    values = (conductivity, _COVER_PHASE * is_cover, time_constant, exponent)
    for name, value in zip(("conductivity", *CHARGEABLE), values, strict=True):
        if name in groups:
            model[:, groups[name]] = GROUPS[name].to_parameter(np.asarray(value))
    return model


def _adopt(solution: Solution, rows: Integers, other: Solution, is_better: Flags) -> None:
    solution.evaluations[rows] += other.evaluations
    for name in vars(other).keys() - {"evaluations"}:
        getattr(solution, name)[rows[is_better]] = getattr(other, name)[is_better]


def without_phase(problem: Problem, where: Flags) -> Problem:
    upper = problem.upper.copy()
    upper[where, problem.parameters.groups["phase"]] = 0
    return replace(problem, upper=upper)


def needs_polarisation(
    problem: Problem, regularisation: Regularisation, solver: Solver
) -> tuple[Flags, Floats]:
    """Whether each sounding does, and its misfit."""
    objective, found = minimise_chargeable(problem, regularisation, solver)
    return objective.problem.upper[:, problem.parameters.groups["phase"].start] > 0, found.misfit
