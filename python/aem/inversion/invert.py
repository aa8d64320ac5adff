"""Inverts a survey held in memory, a block of soundings at a time."""

import json
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aem.errors import InputError, warn
from aem.inversion.options import (
    METHOD_NAMES,
    AllAtOnce,
    LateralCorrelation,
    Regularisation,
    Solver,
    ThreePass,
)
from aem.inversion.outcome import BlockSolver
from aem.inversion.placement import require_positions
from aem.inversion.problem import Problem, build_problem, input_problems
from aem.inversion.sample_by_sample import SampleBySample
from aem.inversion.unknowns import Prior, Unknowns
from aem.inversion.variables import data_variables, survey_variables
from aem.physics.engine import thread_count
from aem.survey.dataset import to_dataset
from aem.survey.logs import BoreholeLog, checked_logs
from aem.survey.result import Status, Variables, block_slices, join, result_attributes
from aem.survey.strays import warn_of_strays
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
    method: AllAtOnce | LateralCorrelation | ThreePass | None = None,
    logs: Sequence[BoreholeLog] = (),
    models: Sequence["xarray.Dataset"] = (),
    previous: "xarray.Dataset | None" = None,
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
        other. `AllAtOnce` and `LateralCorrelation` tie them together, and need the survey's x, y
        and elevation. `ThreePass` gives each a reference made from the whole survey.
    logs
        Boreholes for `AllAtOnce` or `LateralCorrelation` to honour.
    models, previous
        For `LateralCorrelation`: other models to correlate with; and the result of its first or
        second step, from which to go on.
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
    if method is not None:
        # Only a grid is misled by a stray position. Elsewhere it just has no neighbours.
        x = np.where(isinstance(method, ThreePass), survey.x, np.nan)
        warn_of_strays(x, np.asarray(survey.y), np.asarray(survey.elevation))

    size = singly.block_size(problem, len(survey), workers)
    work = _Work(survey, problem, reasons, singly, size, workers)
    name, table = METHOD_NAMES.get(type(method), ("sbs", ""))
    if not isinstance(method, AllAtOnce | LateralCorrelation | ThreePass | None):
        raise InputError(
            f"method cannot be {method!r}; give an AllAtOnce, a LateralCorrelation, a ThreePass "
            "or None"
        )
    logs = checked_logs(logs)
    if logs and name not in ("aao", "lpc"):
        raise InputError("logs serve only AllAtOnce and LateralCorrelation; give one as the method")
    if (models or previous is not None) and name != "lpc":
        raise InputError("models and previous serve only method=aem.LateralCorrelation()")
    if isinstance(method, AllAtOnce):
        solvers = work.all_at_once(method, logs)
    elif isinstance(method, LateralCorrelation):
        solvers = work.lateral_correlation(method, logs, models, previous)
    elif isinstance(method, ThreePass):
        solvers = work.three_pass(method)
    else:
        solvers = [singly] * len(work.blocks)

    variables = work.gather(solvers) | data_variables(survey, problem)
    if len(bad := np.flatnonzero(variables["status"].data >= Status.BAD_INPUT)):
        why = variables["reason"].data[bad[0]]
        warn(f"{len(bad)} of {len(survey)} soundings were not inverted; sounding {bad[0]}: {why}")
    options = asdict(singly) | ({table: asdict(method)} if method else {})
    return to_dataset(variables, result_attributes(name, json.dumps(options, default=float)))


@dataclass(frozen=True, eq=False)
class _Work:
    """Each method does what needs the whole survey, and returns what finishes each block."""

    survey: Survey
    problem: Problem
    reasons: NDArray[Any]
    singly: SampleBySample
    size: int  # of a block
    threads: int

    @property
    def blocks(self) -> list[slice]:
        return block_slices(len(self.survey), self.size)

    def note(self, news: str) -> None:
        pass

    def gather(
        self,
        solvers: Sequence[BlockSolver],
        stage: str = "",
        keep: Callable[[Variables], Variables] = dict,
    ) -> Variables:
        def block(rows: slice, solver: BlockSolver) -> Variables:
            return solver.solve(self.problem.take(rows), self.reasons[rows])

        with ThreadPoolExecutor(self.threads) as pool:
            solved = list(pool.map(block, self.blocks, solvers))
        return keep(survey_variables(self.survey) | join(solved))

    def three_pass(self, method: ThreePass) -> Sequence[BlockSolver]:
        from aem.inversion.three_pass import last_pass, require_fixed_layers

        require_fixed_layers(self.problem.parameters)
        require_positions(np.asarray(self.survey.x), np.asarray(self.survey.y))
        return last_pass(self, self.singly, method)

    def all_at_once(self, method: AllAtOnce, logs: Sequence[BoreholeLog]) -> Sequence[BlockSolver]:
        from aem.inversion.all_at_once.fit import checked_plan, fit_survey
        from aem.inversion.ranks import Ranks

        survey, singly = self.survey, self.singly
        positions = [np.asarray(one) for one in (survey.x, survey.y, survey.elevation)]
        plan = checked_plan(self.problem, self.reasons, positions, logs, method, singly, ranks=1)
        fit = fit_survey(Ranks(), self.threads, plan)
        assert fit is not None
        return replace(fit, covariance=singly.covariance).blocks(self.reasons, self.size)

    def lateral_correlation(
        self,
        method: LateralCorrelation,
        logs: Sequence[BoreholeLog],
        models: Sequence["xarray.Dataset"],
        previous: "xarray.Dataset | None",
    ) -> Sequence[BlockSolver]:
        from aem.inversion.lateral_correlation import in_memory, steps

        steps.require_correlatable(self.problem.parameters, method, bool(logs or models))
        require_positions(np.asarray(self.survey.x), np.asarray(self.survey.y))
        others, found = in_memory.checked_models(models, method), None
        if previous is not None:
            found = steps.previous_step(previous, self.problem, self.survey.record, method)

        def correlate(single: Variables) -> Variables:
            return in_memory.second_step(single, logs, others, method, self.threads)

        return steps.last_step(self, self.singly, method, found, correlate)
