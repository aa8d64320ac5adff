"""Blocky and sharp models, by reweighting the squared changes between layers at a constant misfit.

For a change g, the blocky norm is the sum of |g|. The sharp norm is the minimum gradient support of
Portniaguine and Zhdanov (1999), with the weights 1 / (g² + ε²) of Vignoli et al. (2015). It is not
convex, so ε starts large and shrinks.
"""

from dataclasses import replace

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError
from aem.inversion.objective import Move, Objective
from aem.inversion.options import Regularisation
from aem.inversion.parameters import ParameterLayout
from aem.inversion.regularisation import ModelNorm, step_norm
from aem.inversion.search.steps import linearised_search
from aem.inversion.variables import Solution

PASSES = 12
SLACK = 1.02  # times the smooth model's misfit, or the target if that is higher
_FIRST, _LAST, _SHRINKING = 0.3, 0.01, 0.7  # ε in decades, and its factor from pass to pass
_USUAL_STEP = 0.2  # decades; a change this large has the weight that it has in a smooth model


def is_sharpened(parameters: ParameterLayout, options: Regularisation) -> bool:
    groups = parameters.groups
    has_steps = "conductivity" in groups and "thickness" not in groups and parameters.layers > 2
    return options.norm != "l2" and has_steps


def require_sharpenable(parameters: ParameterLayout, options: Regularisation) -> None:
    if options.norm != "l2" and not is_sharpened(parameters, options):
        raise InputError(
            f'norm = "{options.norm}" serves only the conductivities of three or more fixed '
            "layers; fix the thicknesses, or leave the norm out"
        )


def relative_weights(norm: str, changes: Floats, least: float) -> Floats:
    """On the squares of changes. They are 1 for changes that are much smaller than `least`, ε."""
    return np.asarray((1 + (changes / least) ** 2) ** (-0.5 if norm == "l1" else -1.0))


def sharpened_norm(steps: ModelNorm, norm: str, model: Floats, number: int) -> ModelNorm:
    """The sum of squares that stands for the norm at these models, in the pass `number` from 0."""
    least = max(_FIRST * _SHRINKING**number, _LAST)
    weights = relative_weights(norm, np.diff(model[:, steps.groups["conductivity"]]), least)
    return steps.reweighted(
        "flatness", weights / relative_weights(norm, np.array(_USUAL_STEP), least)
    )


def sharpen(objective: Objective, solution: Solution, options: Regularisation) -> Objective:
    """Changes the smooth solution in place, and returns the objective of the last pass.

    Each sounding keeps its latest model that fits as well as the smooth one had to.
    """
    problem, solver = objective.problem, objective.solver
    steps, rows = step_norm(problem, options), np.flatnonzero(np.isfinite(solution.misfit))
    goal = np.maximum(solution.misfit, objective.target)[rows]
    at, model = objective.evaluate(rows, solution.model[rows]), solution.model.copy()
    no = np.zeros(len(rows), dtype=bool)
    trade_off = np.where(solution.trade_off[rows] > 0, solution.trade_off[rows], 1.0)
    move = Move(at, trade_off, np.zeros(len(rows)), no)
    held = no | (
        solver.hold_geometry >= solver.max_iterations and "geometry" in problem.parameters.groups
    )
    for number in range(PASSES if solver.max_iterations else 1):
        model[rows] = move.to.model
        objective = objective.with_norm(sharpened_norm(steps, options.norm, model, number))
        if not solver.max_iterations:
            break
        norm, gradient = objective.norm(move.to.model, rows)
        move = replace(move, to=replace(move.to, norm=norm, gradient=gradient))
        move = linearised_search(objective, move, 0.99 * goal, held, np.full(len(rows), 2))
        fits = move.to.misfit <= SLACK * goal
        solution.put(move.to.take(fits), move.trade_off[fits])
        solution.iterations[rows] += 1
    return objective
