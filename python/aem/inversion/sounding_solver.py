"""From a block of soundings to its result, with each sounding alone."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats
from aem.inversion.appraisal import Pull
from aem.inversion.objective import Objective
from aem.inversion.options import Regularisation, Solver
from aem.inversion.problem import Problem
from aem.inversion.regularisation import model_norm
from aem.inversion.search.chargeable import minimise_chargeable
from aem.inversion.search.minimise import minimise
from aem.inversion.search.sharpening import is_sharpened, sharpen
from aem.inversion.variables import Solution, outcome_variables
from aem.survey.result import Status, Variables


def search_alone(
    problem: Problem, regularisation: Regularisation, solver: Solver
) -> tuple[Objective, Solution]:
    """Minimise each sounding's own objective. Return that objective, and the solution."""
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
        """Return enough soundings to hide Python's share, and few enough to take about a second.

        The `count` soundings make a whole number of blocks for each worker. Finer blocks would let
        the workers finish closer together, but cost more than that saves.
        """
        layers, size = problem.parameters.layers, problem.parameters.size
        # A sounding's time, as measured beside that of 30 layers and up to 100 data.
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


class TrialFit:
    """A smooth fit of a few sound soundings, each alone, on which some decision will rest.

    Every such trial is made here: for the depth, for a starting model, and to draft or check a job.
    """

    def __init__(
        self, problem: Problem, solver: Solver, regularisation: Regularisation | None = None
    ) -> None:
        smooth = replace(regularisation or Regularisation(), norm="l2")
        self._objective, self.solution = search_alone(problem, smooth, solver)

    @property
    def misfits(self) -> Floats:
        """Each sounding's misfit, which is infinite if its search failed."""
        misfit = self.solution.misfit
        return np.where(np.isnan(misfit) | (self.solution.status == Status.FAILED), np.inf, misfit)

    @property
    def median_misfit(self) -> float:
        return float(np.median(self.misfits))

    @cached_property
    def variables(self) -> Variables:
        """The fit as a result, with the appraisal that the other members do without."""
        reasons = np.full(len(self.solution.misfit), "", dtype=object)
        return outcome_variables(self._objective, self.solution, reasons, covariance=False)
