"""Inverts a survey held in memory, a block of soundings at a time."""

import json
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aem.errors import InputError, warn
from aem.inversion.options import AllAtOnce, Regularisation, Solver
from aem.inversion.outcome import BlockSolver
from aem.inversion.problem import Problem, build_problem, input_problems
from aem.inversion.sample_by_sample import SampleBySample
from aem.inversion.unknowns import Prior, Unknowns
from aem.inversion.variables import data_variables, survey_variables
from aem.physics.engine import thread_count
from aem.survey.logs import BoreholeLog
from aem.survey.result import Status, join, result_attributes, to_dataset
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
    method: AllAtOnce | None = None,
    logs: Sequence[BoreholeLog] = (),
    covariance: bool = False,
    threads: int | None = None,
) -> "xarray.Dataset":
    """Invert each sounding for a layered earth.

    A `Prior` is solved for; plain values are held fixed. A sounding that cannot be inverted keeps
    its row, with NaN for its model and the cause in `reason`.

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
    method
        By default sample by sample (Brodie 2015), in which a sounding's answer depends on no
        other. `AllAtOnce` ties them together, and needs the survey's x, y and elevation.
    logs
        Boreholes for `AllAtOnce` to honour.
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
    singly = SampleBySample(regularisation or Regularisation(), solver or Solver(), covariance)
    problem, workers = build_problem(survey, unknowns), thread_count(threads)
    reasons = input_problems(problem)

    size = singly.block_size(problem, len(survey), workers)
    blocks = [slice(first, first + size) for first in range(0, len(survey), size)]
    solvers: Sequence[BlockSolver] = [singly] * len(blocks)
    if method is not None:
        solvers = _all_at_once(survey, problem, reasons, method, logs, singly, workers, size)
    elif logs:
        raise InputError("logs serve only method=aem.AllAtOnce(); give it, or leave them out")
    with ThreadPoolExecutor(workers) as pool:
        solved = list(
            pool.map(
                lambda one, rows: one.solve(problem.take(rows), reasons[rows]), solvers, blocks
            )
        )

    variables = survey_variables(survey) | join(solved) | data_variables(survey, problem)
    if len(bad := np.flatnonzero(variables["status"].data >= Status.BAD_INPUT)):
        why = variables["reason"].data[bad[0]]
        warn(f"{len(bad)} of {len(survey)} soundings were not inverted; sounding {bad[0]}: {why}")
    options = asdict(singly) | ({"all_at_once": asdict(method)} if method else {})
    return to_dataset(
        variables, result_attributes("aao" if method else "sbs", json.dumps(options, default=float))
    )


def _all_at_once(
    survey: Survey,
    problem: Problem,
    reasons: NDArray[Any],
    method: AllAtOnce,
    logs: Sequence[BoreholeLog],
    singly: SampleBySample,
    threads: int,
    size: int,
) -> Sequence[BlockSolver]:
    from aem.inversion.all_at_once.fit import checked_plan, fit_survey
    from aem.inversion.ranks import Ranks

    if not isinstance(method, AllAtOnce):
        raise InputError(f"method cannot be {method!r}; give aem.AllAtOnce(), or None")
    positions = [np.asarray(one) for one in (survey.x, survey.y, survey.elevation)]
    plan = checked_plan(problem, reasons, positions, logs, method, singly, ranks=1)
    fit = fit_survey(Ranks(), threads, plan)
    assert fit is not None
    return replace(fit, covariance=singly.covariance).blocks(reasons, size)
