"""Turns the models that a method found for a block of soundings into a result's variables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aem._arrays import Floats, Integers
from aem.inversion.appraisal import Pull, appraise
from aem.inversion.objective import Objective, Points
from aem.inversion.variables import model_variables, predicted_variables, status_variables
from aem.survey.result import REASONS, WITHIN_NOISE, Status, Variables, variable


@dataclass(frozen=True, eq=False)
class Solution:
    model: Floats
    predicted: Floats
    misfit: Floats
    trade_off: Floats
    iterations: Integers
    evaluations: Integers
    status: NDArray[Any]

    def put(self, at: Points, trade_off: Floats) -> None:
        rows = at.soundings
        self.model[rows], self.predicted[rows] = at.model, at.predicted
        self.misfit[rows], self.trade_off[rows] = at.misfit, trade_off


def outcome_variables(
    objective: Objective,
    solution: Solution,
    reasons: NDArray[Any],
    covariance: bool,
    other_terms: Mapping[str, tuple[Floats, Floats]] | None = None,
    pull: Pull | None = None,
    with_depths: bool = True,
) -> Variables:
    """`objective` and `solution` hold the soundings without a reason; the others get NaN.

    `other_terms` of the model norm are each a weight and a value, for every sounding. `pull` is
    needed if the objective's norm is not the one through which the job's reference acted.
    """
    problem, norm = objective.problem, objective.norm
    pull = pull or Pull(norm, solution.trade_off)
    appraisal = appraise(problem, solution.model, solution.misfit, pull if with_depths else None)
    found = model_variables(problem, solution.model, appraisal, covariance, with_depths)
    found |= predicted_variables(
        problem.at(solution.model), solution.predicted, lambda one: one.predict(solution.model)[0]
    )
    terms = {
        name: (norm.weights[name][norm.kind], one)
        for name, one in norm.terms(solution.model).items()
    }
    terms |= other_terms or {}
    for name, values, meaning in (
        ("misfit", solution.misfit, "data misfit, PhiD"),
        ("model_norm", sum(value for _, value in terms.values()), "model norm, PhiM"),
        ("trade_off", solution.trade_off, "lambda, the weight on the model norm"),
        ("iterations", solution.iterations, "iterations"),
        ("evaluations", solution.evaluations, "forward models computed in the search"),
    ):
        found[name] = variable("sounding", np.asarray(values), meaning)
    for name, (weight, value) in terms.items():
        found[f"model_norm_{name}"] = variable("sounding", value, f"the {name} term of PhiM")
        found[f"alpha_{name}"] = variable("sounding", weight, f"weight on the {name} term")

    endings = np.array([REASONS[one] for one in solution.status.tolist()], dtype=object)
    if objective.solver.stop == "statistical" and not other_terms:
        is_above = solution.misfit > objective.solver.target_misfit
        endings[is_above & (solution.status == Status.FITTED)] = WITHIN_NOISE
    return with_left_out(found, reasons, solution.status, endings)


def with_left_out(
    found: Variables, reasons: NDArray[Any], status: NDArray[Any], endings: ArrayLike
) -> Variables:
    """Gives the soundings that have a reason their rows back, with NaN, and adds every status.

    The other arguments hold only the soundings without one. `endings` is their status in words.
    """
    good, solved = np.flatnonzero(reasons == ""), status != Status.FAILED
    every, reasons = np.full(len(reasons), Status.BAD_INPUT), reasons.copy()
    every[good], reasons[good] = status, endings
    for name, one in found.items():
        if one.by_sounding and not (every < Status.BAD_INPUT).all():
            filler = np.nan if one.data.dtype.kind == "f" else 0
            whole = np.full((len(every), *one.data.shape[1:]), filler, one.data.dtype)
            whole[good[solved]] = one.data[solved]
            found[name] = one._replace(data=whole)
    return found | status_variables(every, reasons)
