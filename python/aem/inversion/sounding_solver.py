"""From a block of soundings to its result, with each sounding alone."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem.inversion.appraisal import Pull
from aem.inversion.chargeable import minimise_chargeable
from aem.inversion.minimise import minimise
from aem.inversion.objective import Objective
from aem.inversion.options import Regularisation, Solver
from aem.inversion.outcome import Solution, outcome_variables
from aem.inversion.problem import Problem
from aem.inversion.regularisation import model_norm
from aem.inversion.sharpening import is_sharpened, sharpen
from aem.survey.result import Variables


def search_alone(
    problem: Problem, regularisation: Regularisation, solver: Solver
) -> tuple[Objective, Solution]:
    if problem.parameters.is_chargeable:
        return minimise_chargeable(problem, regularisation, solver)
    objective = Objective(problem, model_norm(problem, regularisation), solver)
    return objective, minimise(objective)


@dataclass(frozen=True)
class SoundingSolver:
    """Inverts each sounding alone. Most methods use it for some of their steps."""

    regularisation: Regularisation
    solver: Solver
    covariance: bool = False
    with_depths: bool = True  # of investigation, which only a last step needs

    def block_size(self, problem: Problem, count: int, workers: int) -> int:
        """Enough soundings to hide Python's share, and few enough to take about a second.

        The `count` soundings make a whole number of blocks for each worker. Finer blocks would let
        the workers finish closer together, but cost more than that saves.
        """
        layers, size = problem.parameters.layers, problem.parameters.size
        cost = max(1, layers / 30, (size / 50) ** 3, problem.observed.shape[1] / 100)
        cost *= 3 if problem.parameters.is_chargeable else 1
        cost *= 20 if self.solver.search == "nested" else 1
        cost *= 8 if self.solver.factorisation == "svd" else 1
        longest = int(np.clip(512 / cost, 1, 512))
        return math.ceil(count / workers / math.ceil(count / workers / longest))

    def solve(self, problem: Problem, reasons: NDArray[Any]) -> Variables:
        part = problem.take(np.flatnonzero(reasons == ""))
        objective, solution = search_alone(part, self.regularisation, self.solver)
        pull = Pull(objective.norm, solution.trade_off.copy())
        if is_sharpened(part.parameters, self.regularisation):
            objective = sharpen(objective, solution, self.regularisation)
        return outcome_variables(
            objective, solution, reasons, self.covariance, pull=pull, with_depths=self.with_depths
        )
