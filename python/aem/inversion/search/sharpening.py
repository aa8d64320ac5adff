"""Blocky and sharp models, by reweighting the squared changes between layers at a constant misfit.

For a change g, the blocky norm is the sum of |g|. The sharp norm is the minimum gradient support of
Portniaguine and Zhdanov (1999), with the weights 1 / (g² + ε²) of Vignoli et al. (2015). It is not
convex, so ε starts large and shrinks.
"""

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError
from aem.inversion.objective import UNDERSHOOT, Objective
from aem.inversion.options import Regularisation
from aem.inversion.parameters import ParameterLayout
from aem.inversion.regularisation import ModelNorm, step_norm
from aem.inversion.search.minimise import Move, linearised_search
from aem.inversion.variables import Solution

# All were chosen by trial.
PASSES = 12  # of reweighting
SLACK = 1.02  # times the smooth model's misfit, or the target if that is higher
_FIRST, _LAST, _SHRINKING = 0.3, 0.01, 0.7  # ε in decades, and its factor from pass to pass
_USUAL_STEP = 0.2  # decades; a change this large has the weight that it has in a smooth model


def is_sharpened(parameters: ParameterLayout, options: Regularisation) -> bool:
    return options.norm != "l2" and parameters.has_fixed_layers and parameters.layers > 2


def require_sharpenable(parameters: ParameterLayout, options: Regularisation) -> None:
    if options.norm != "l2" and not is_sharpened(parameters, options):
        raise InputError(
            f'norm = "{options.norm}" serves only the conductivities of three or more fixed '
            "layers; fix the thicknesses, or leave the norm out"
        )


def relative_weights(norm: str, changes: Floats, least: float) -> Floats:
    """Return weights on the squares of changes: 1 for those much smaller than `least`, ε."""
    return np.asarray((1 + (changes / least) ** 2) ** (-0.5 if norm == "l1" else -1.0))


def sharpened_norm(steps: ModelNorm, norm: str, model: Floats, number: int) -> ModelNorm:
    """Return the sum of squares that stands for the norm at these models, in that pass from 0."""
    least = max(_FIRST * _SHRINKING**number, _LAST)
    weights = relative_weights(norm, np.diff(model[:, steps.groups["conductivity"]]), least)
    usual = relative_weights(norm, np.array(_USUAL_STEP), least)
    return steps.reweighted("flatness", weights / usual)


def sharpen(objective: Objective, solution: Solution, options: Regularisation) -> Objective:
    """Change the smooth solution in place, and return the objective of the last pass.

    Each sounding keeps its latest model that fits as well as the smooth one had to.
    """
    problem, solver = objective.problem, objective.solver
    steps, rows = step_norm(problem, options), np.flatnonzero(np.isfinite(solution.misfit))
    goal = np.maximum(solution.misfit, objective.target)[rows]
    at, model = objective.evaluate(rows, solution.model[rows]), solution.model.copy()
    if not solver.max_iterations:
        return objective.with_norm(sharpened_norm(steps, options.norm, model, 0))
    move = Move.first(at, np.where(solution.trade_off[rows] > 0, solution.trade_off[rows], 1.0))
    is_held = solver.hold_geometry >= solver.max_iterations
    held = np.full(len(rows), is_held and "geometry" in problem.parameters.groups)
    stride = np.full(len(rows), 2)  # lets λ fall as far as in two iterations
    for number in range(PASSES):
        model[rows] = move.to.model
        objective = objective.with_norm(sharpened_norm(steps, options.norm, model, number))
        move.to.norm, move.to.gradient = objective.norm(move.to.model, rows)
        move = linearised_search(objective, move, UNDERSHOOT * goal, held, stride)
        fits = move.to.misfit <= SLACK * goal
        solution.put(move.to.take(fits), move.trade_off[fits])
        solution.iterations[rows] += 1
    return objective
