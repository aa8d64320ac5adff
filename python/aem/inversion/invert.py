"""Inverts a survey held in memory, a block of soundings at a time."""

import json
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aem.errors import InputError, warn
from aem.inversion.appraisal import appraise
from aem.inversion.objective import Objective
from aem.inversion.options import Regularisation, Solver
from aem.inversion.problem import Problem, build_problem, input_problems
from aem.inversion.regularisation import model_norm
from aem.inversion.sample_by_sample import minimise
from aem.inversion.unknowns import Prior, Unknowns
from aem.inversion.variables import (
    data_variables,
    model_variables,
    predicted_variables,
    status_variables,
    survey_variables,
)
from aem.physics.engine import thread_count
from aem.survey.result import (
    REASONS,
    Status,
    Variables,
    join,
    result_attributes,
    to_dataset,
    variable,
)
from aem.survey.survey import Survey

if TYPE_CHECKING:
    import xarray


def invert(
    survey: Survey,
    *,
    conductivity: Prior | ArrayLike,
    thickness: Prior | ArrayLike = (),
    geometry: Mapping[str, Prior] | None = None,
    scale_factors: Mapping[tuple[int, str], Prior | ArrayLike] | None = None,
    regularisation: Regularisation | None = None,
    solver: Solver | None = None,
    covariance: bool = False,
    threads: int | None = None,
) -> "xarray.Dataset":
    """Invert each sounding for a layered earth (Brodie 2015).

    A `Prior` is solved for; plain values are held fixed. A sounding's answer does not depend on
    the other soundings or on the threads. One that cannot be inverted keeps its row, with NaN for
    its model and the cause in `reason`.

    Parameters
    ----------
    conductivity
        S/m; broadcasts to (sounding, layer).
    thickness
        Metres, (layer - 1,) or (sounding, layer - 1). It sets the number of layers.
    geometry
        The elements to solve for, by name. The others are the survey's.
    scale_factors
        Factors on the predicted data, by (index into the survey's observations, component).
    covariance
        Also keep each sounding's full posterior covariance.
    threads
        By default all processors.

    Examples
    --------
    >>> import aem
    >>> system, geometry = aem.builtin_system("central-loop"), aem.Geometry(tx_height=40)
    >>> z = aem.forward(system, aem.Earth(0.05), geometry).secondary[2]
    >>> data = aem.Observations(system, {"z": z}, noise={"z": aem.noise_model(z, 1e-4, 2)})
    >>> result = aem.invert(aem.Survey([data], geometry), conductivity=aem.Prior(0.01))
    >>> round(result.conductivity.item(), 2)
    0.05
    """
    if not len(survey):
        raise InputError("the survey has no soundings")
    unknowns = Unknowns(conductivity, thickness, geometry or {}, scale_factors or {})
    method = SampleBySample(regularisation or Regularisation(), solver or Solver(), covariance)
    problem = build_problem(survey, unknowns)
    reasons = input_problems(problem)

    # Small surveys are cut finer, so that every thread has work.
    workers = thread_count(threads)
    size = min(method.block_size(problem), -(-len(survey) // workers))
    blocks = [slice(first, first + size) for first in range(0, len(survey), size)]
    with ThreadPoolExecutor(workers) as pool:
        solved = list(
            pool.map(lambda rows: method.solve(problem.take(rows), reasons[rows]), blocks)
        )
    variables = survey_variables(survey) | join(solved) | data_variables(survey, problem)
    if len(bad := np.flatnonzero(variables["status"].data >= Status.BAD_INPUT)):
        why = variables["reason"].data[bad[0]]
        warn(f"{len(bad)} of {len(survey)} soundings were not inverted; sounding {bad[0]}: {why}")
    return to_dataset(
        variables, result_attributes("sbs", json.dumps(asdict(method), default=float))
    )


@dataclass(frozen=True)
class SampleBySample:
    regularisation: Regularisation
    solver: Solver
    covariance: bool = False

    def block_size(self, problem: Problem) -> int:
        """Enough soundings to hide Python's share, and few enough to take about a second."""
        size = problem.parameters.size
        cost = max(
            1, problem.parameters.layers / 30, (size / 50) ** 3, problem.observed.shape[1] / 100
        )
        cost *= 20 if self.solver.search == "nested" else 1
        cost *= 8 if self.solver.factorisation == "svd" else 1
        return int(np.clip(512 / cost, 1, 512))

    def solve(self, problem: Problem, reasons: NDArray[Any]) -> Variables:
        """What the inversion finds for a block, leaving out the soundings that have a reason."""
        good = np.flatnonzero(reasons == "")
        part = problem.take(good)
        norm = model_norm(part, self.regularisation)
        objective = Objective(part, norm, self.solver)
        solution = minimise(objective)

        found = model_variables(
            part, solution.model, appraise(part, solution.model), self.covariance
        )
        found |= predicted_variables(part, solution.model, solution.predicted)
        terms = norm.terms(solution.model)
        for name, values, meaning in (
            ("misfit", solution.misfit, "data misfit, PhiD"),
            ("model_norm", sum(terms.values()), "model norm, PhiM"),
            ("trade_off", solution.trade_off, "lambda, the weight on the model norm"),
            ("iterations", solution.iterations, "iterations"),
            ("evaluations", objective.evaluations, "forward models computed in the search"),
            *((f"model_norm_{n}", v, f"the {n} term of PhiM") for n, v in terms.items()),
            *(
                (f"alpha_{n}", v[norm.kind], f"weight on the {n} term")
                for n, v in norm.weights.items()
            ),
        ):
            found[name] = variable("sounding", np.asarray(values), meaning)

        status = np.full(len(problem), Status.BAD_INPUT)
        status[good] = solution.status
        reasons = reasons.copy()
        reasons[good] = [REASONS[one] for one in solution.status.tolist()]
        solved = solution.status != Status.FAILED
        for name, one in found.items():
            if one.by_sounding and not (status < Status.BAD_INPUT).all():
                filler = np.nan if one.data.dtype.kind == "f" else 0
                whole = np.full((len(problem), *one.data.shape[1:]), filler, one.data.dtype)
                whole[good[solved]] = one.data[solved]
                found[name] = one._replace(data=whole)
        return found | status_variables(status, reasons)
