"""The three steps in turn: each sounding alone, the correlation, and each sounding again."""

import fnmatch
import json
from collections.abc import Container, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats, Integers
from aem._progress import Progress
from aem.errors import InputError, counted, warn
from aem.inversion.appraisal import Pull
from aem.inversion.objective import FALSE_MINIMUM, Objective
from aem.inversion.options import Regularisation
from aem.inversion.parameters import ParameterLayout
from aem.inversion.problem import Problem, input_problems
from aem.inversion.regularisation import model_norm
from aem.inversion.search.minimise import NoiseFloor, minimise
from aem.inversion.search.sharpening import is_sharpened, sharpen
from aem.inversion.sounding_solver import SoundingSolver
from aem.inversion.variables import Solution, outcome_variables
from aem.methods.context import BlockSolver, Context, Store, Workers
from aem.methods.contract import BlockwiseInversion
from aem.methods.lateral_correlation import LateralCorrelation
from aem.methods.lateral_correlation.correlation import (
    Models,
    Tiling,
    correlate_tile,
    correlated_names,
    models_of,
    packed_uncertainty,
    side_by_side,
    solves_thickness,
)
from aem.methods.task import Task, memory_by_blocks, time_needed
from aem.physics.forward import thread_count
from aem.survey.logs import BoreholeLog, checked_logs
from aem.survey.result import (
    Status,
    Variables,
    block_slices,
    earth_variables,
    from_dataset,
    join,
    result_attributes,
    take,
    to_dataset,
    variable,
)
from aem.survey.screening import warn_of_strays

if TYPE_CHECKING:
    import xarray

_SLACK = 1.05  # on the single misfit, where that missed the target; chosen by trial
_EFFORT = 0.8  # of a step, beside one inversion of each sounding alone
_ROWS_AT_ONCE = 512
_KEPT = (
    *("record", "x", "y", "elevation", "line", "conductivity", "thickness", "misfit"),
    *("conductivity_uncertainty", "thickness_uncertainty", "packed_uncertainty", "trade_off"),
)


class ThreeSteps(BlockwiseInversion):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        options, problem = task.options, task.sample.problem
        has_others = bool(task.logs or task.models)
        if not problem.parameters.earth.stop:
            raise InputError("there is nothing to correlate; solve for conductivity or thickness")
        if has_others and options.last_step == 1:
            warn("logs and other models have no effect until the second step")
        _require_fixed_layers("thickness" in problem.parameters.groups, options, has_others)
        task.require_positions()
        if options.extent == "line" and np.isnan(task.sample.survey.line).all():
            raise InputError('extent = "line" needs the line numbers; give them, or use "plane"')
        self._others, self._previous = other_models(task.models, options), None
        if task.previous is not None:
            records = task.soundings.records
            self._previous = previous_step(task.previous, problem, records, options)

    def describe(self) -> list[tuple[str, str]]:
        task, options, parameters = (
            self.task,
            self.task.options,
            self.task.sample.problem.parameters,
        )
        is_along = options.direction == "layers" or "thickness" in parameters.groups
        first = 1 if self._previous is None else _steps_done(self._previous) + 1
        return [
            ("Steps", f"{first} to {options.last_step}"),
            (
                "Correlation",
                f"{'along layers' if is_along else 'horizontal'}, over the {options.extent} within "
                f"{options.max_distance:g} m, with {counted(len(task.logs), 'log')} and "
                f"{counted(len(task.models), 'other set')} of models",
            ),
            *time_needed(task, _EFFORT * (options.last_step - first + 1)),
            *memory_by_blocks(task, 10 * parameters.size**2),
        ]

    def solvers(self, context: Context) -> Sequence[BlockSolver]:
        alone, options, result = self.task.solver, self.task.options, self._previous
        if options.last_step == 1:
            return [replace(alone, covariance=True)] * len(context.blocks)
        if result is None:
            context.progress.note("Step 1 of 3: inverting each sounding alone")
            first = [FirstStep(alone, options)] * len(context.blocks)
            result = context.gather(first, "single-", needed)
        if _steps_done(result) == 1:
            context.progress.note("Step 2 of 3: correlating")
            result = result | second_step(result, self._others, self.task.logs, options, context)
        if options.last_step == 3:
            context.progress.note("Step 3 of 3: inverting again")
        result = {name: part for name, part in result.items() if name != "packed_uncertainty"}
        return [LastStep(take(result, rows), alone, options) for rows in context.blocks]

    def summarise(self, result: Variables) -> list[str]:
        if "single_misfit" not in result or np.isnan(result["single_misfit"].data).all():
            return []
        single = np.nanmedian(result["single_misfit"].data)
        correlated = np.nanmedian(result["correlated_misfit"].data)
        return [f"Median PhiD of the single models {single:.2f}, and correlated {correlated:.2f}"]


def needed(result: Variables) -> Variables:
    """Return only what the later steps use, as the whole survey's is held in memory."""
    prefixes = "single_", "correlated_", "inverted_"
    return {k: v for k, v in result.items() if k in _KEPT or k.startswith(prefixes)}


def _condensed(result: Variables, options: LateralCorrelation) -> Variables:
    packed = packed_uncertainty(result, options.vertical_std)
    return needed(result) | {"packed_uncertainty": variable("sounding packed", packed, "Eq. 3")}


@dataclass(frozen=True)
class FirstStep:
    """Inverts each sounding of a block alone, and keeps what the correlation needs."""

    alone: SoundingSolver
    options: LateralCorrelation

    def solve(self, problem: Problem, reasons: NDArray[Any]) -> Variables:
        result = replace(self.alone, covariance=True, with_depths=False).solve(problem, reasons)
        return _condensed(result, self.options)


def as_single(models: "xarray.Dataset", name: str, options: LateralCorrelation) -> Variables:
    """Return what `FirstStep` would have given, from a result or from other models."""
    wanted = ["x", "y", "conductivity", "thickness"]
    if "thickness_uncertainty" not in models:
        wanted.append("conductivity_uncertainty")
    if missing := [key for key in wanted if key not in getattr(models, "variables", ())]:
        raise InputError(
            f"{name} has no {', '.join(missing)}; give a layered result, or name those fields"
        )
    if not models.sizes.get("sounding", 0):
        raise InputError(f"{name} has no soundings")
    used = [*needed(from_dataset(models.isel(sounding=slice(1)))), "covariance"]
    models = models[[key for key in used if key in models]]
    blocks = block_slices(models.sizes["sounding"], _ROWS_AT_ONCE)
    return join([_condensed(from_dataset(models.isel(sounding=rows)), options) for rows in blocks])


def other_models(
    datasets: Mapping[str, "xarray.Dataset"], options: LateralCorrelation
) -> dict[str, Models]:
    """Return each dataset's models, with fixed boundaries even if those were solved for."""
    models = {}
    for name, dataset in datasets.items():
        if "thickness_uncertainty" in dataset:
            dataset = dataset.drop_vars(["thickness_uncertainty", "covariance"], errors="ignore")
        models[name] = models_of(as_single(dataset, name, options))
    return models


def _require_fixed_layers(solved: bool, options: LateralCorrelation, has_others: bool) -> None:
    if solved and (has_others or options.direction == "horizontal"):
        raise InputError(
            "thicknesses that are solved for are correlated layer by layer, and without logs or "
            "other models; fix the thicknesses, or leave those and the direction out"
        )


def previous_step(
    previous: "xarray.Dataset", problem: Problem, records: Any, options: LateralCorrelation
) -> Variables:
    """Return an earlier result, checked against the job, of which `problem` may be a sample."""
    name, parameters, done = "the previous result", problem.parameters, _steps_done(previous)
    if options.last_step <= done:
        raise InputError(f"{name} has done step {options.last_step} already; raise last_step")
    if done == 1 and "covariance" not in previous:
        raise InputError(
            f"{name} has no covariance; make it with last_step = 1, or with covariance = true "
            "under [output]"
        )
    result = as_single(previous, name, options)
    solved = [unknown.name for unknown in parameters.unknowns if unknown.is_earth]
    others = {f"inverted_{nuisance}_uncertainty" for nuisance in parameters.nuisances}
    if (
        "record" not in result
        or not np.array_equal(result["record"].data, records)
        or result["conductivity"].data.shape[1] != parameters.layers
        or not ("thickness" in solved or _is_layered_alike(result, problem))
        or correlated_names(result) != solved
        or others != set(fnmatch.filter(result, "inverted_*_uncertainty"))
    ):
        raise InputError(
            f"{name} has other soundings, layers or unknowns than this job; run the job's first "
            "step again"
        )
    if done == 2 and options != LateralCorrelation(vertical_std=options.vertical_std):
        warn(
            f"{name} is correlated already, so of the options only vertical_std has any effect; "
            "to tune the others, go on from a result of last_step = 1"
        )
    return result


def _is_layered_alike(result: Variables, problem: Problem) -> bool:
    """Return whether the result has the layering of the problem's first sound sounding."""
    first = problem.group("thickness")[input_problems(problem) == ""][:1]
    given = result["thickness"].data[:, :-1]
    return not len(first) or bool(np.isclose(given, first).all(axis=1).any())


def _steps_done(result: Container[Any]) -> int:
    return 2 if "single_misfit" in result else 1


def second_step(
    single: Variables,
    others: Mapping[str, Models],
    logs: Sequence[BoreholeLog],
    options: LateralCorrelation,
    workers: Workers,
) -> Variables:
    """Correlate the single models, and return both under the names that they have in a result."""
    _require_fixed_layers(solves_thickness(single), options, bool(others or logs))
    if solves_thickness(single):
        options = replace(options, direction="layers")
    tiling = Tiling(models_of(single), others, logs, options)
    outcomes = workers.map(correlate_tile, tiling.tile, list(map(len, tiling.tiles)), "correlated-")
    value, deviation = tiling.gather(outcomes)
    result, layers = {}, single["conductivity"].data.shape[1]
    for index, name in enumerate(correlated_names(single)):
        # The halfspace repeats the thickness above it.
        columns = np.minimum(index * layers + np.arange(layers), value.shape[1] - 1)
        units = "m" if name == "thickness" else "S/m"
        for key, values, meaning, unit in (
            (f"single_{name}", single[name].data, f"{name} before the correlation", units),
            (f"correlated_{name}", 10 ** value[:, columns], f"correlated {name}", units),
            (f"correlated_{name}_std", deviation[:, columns], "its deviation", "decades"),
        ):
            result[key] = variable("sounding layer", values, meaning, unit)
    for name, symbol in (("misfit", "PhiD"), ("trade_off", "lambda")):
        if name in single:
            meaning = f"{symbol} before the correlation"
            result[f"single_{name}"] = variable("sounding", single[name].data, meaning)
    return result


def _mark_missed(objective: Objective, solution: Solution) -> None:
    """Mark as stalled what met its own, raised target but missed the job's, unless by chance."""
    target = objective.solver.target_misfit
    rows = np.flatnonzero((solution.status == Status.FITTED) & (solution.misfit > target))
    if objective.solver.stop == "statistical" and len(rows):
        floor = NoiseFloor.at(objective, objective.evaluate(rows, solution.model[rows]))
        rows = rows[~floor.is_by_chance(target)]
    solution.status[rows] = Status.STALLED


@dataclass(frozen=True, eq=False)
class LastStep:
    """Inverts a block again, from its correlated models and with them as the prior."""

    earlier: Variables
    alone: SoundingSolver
    options: LateralCorrelation

    def solve(self, problem: Problem, reasons: NDArray[Any]) -> Variables:
        good, parameters = np.flatnonzero(reasons == ""), problem.parameters
        std, own = problem.std.copy(), self.alone.regularisation
        std[:, parameters.earth] = side_by_side(self.earlier, "correlated_{}_std")
        part = problem.with_prior(self._parameters(parameters, "correlated_{}"), std).take(good)
        solver = replace(self.alone.solver, hold_geometry=0)
        if self.options.last_step == 2:
            solver = replace(solver, max_iterations=0)
        # Where the target is out of reach, striving for it would undo the correlation.
        single = self.earlier["single_misfit"].data[good]
        target = np.where(single > solver.target_misfit, _SLACK * single, solver.target_misfit)
        regularisation, misfit = self._regularisation(parameters), np.full(len(reasons), np.nan)
        objective = Objective(part, model_norm(part, regularisation), solver, target)
        misfit[good] = objective.evaluate(np.arange(len(part)), part.start, jacobian=False).misfit
        solution = minimise(objective)
        if self.options.last_step == 3:
            self._undo_false_minima(objective, solution, good)
            if is_sharpened(parameters, own):
                steps = replace(regularisation, norm=own.norm, flatness=own.flatness)
                objective = sharpen(objective, solution, steps)
        _mark_missed(objective, solution)
        # The job's own reference acted in the first step, and no later.
        first = self.earlier.get("single_trade_off")
        trade_off = first.data if first else np.full(len(reasons), np.nan)
        pull = Pull(model_norm(problem.take(good), own), trade_off[good])
        result = outcome_variables(objective, solution, reasons, self.alone.covariance, pull=pull)
        result |= {
            k: v for k, v in self.earlier.items() if k.startswith(("single_", "correlated_"))
        }
        result["correlated_misfit"] = variable("sounding", misfit, "PhiD of the correlated model")
        return result

    def _undo_false_minima(self, objective: Objective, solution: Solution, good: Integers) -> None:
        """Give a sounding its single model back, if a poor prior led it into a false minimum."""
        single = self._parameters(objective.problem.parameters, "single_{}")[good]
        is_false = ~(solution.misfit <= FALSE_MINIMUM * objective.target)
        rows = np.flatnonzero(is_false & np.isfinite(single).all(axis=1))
        at = objective.evaluate(rows, single[rows], jacobian=False)
        at = at.take(~(solution.misfit[rows] <= at.misfit))
        solution.put(at, solution.trade_off[at.soundings])
        solution.status[at.soundings] = Status.FITTED

    def _parameters(self, parameters: ParameterLayout, pattern: str) -> Floats:
        """Return one step's models. Nuisances are not correlated, and keep their single values."""
        nuisances = [self.earlier[f"inverted_{name}"].data for name in parameters.nuisances]
        return np.column_stack([np.log10(side_by_side(self.earlier, pattern)), *nuisances])

    def _regularisation(self, parameters: ParameterLayout) -> Regularisation:
        """Return the weights with which every parameter counts by its variance alone (Eq. 1)."""
        shares: dict[str, Any] = {
            name: (group.stop - group.start) / parameters.layers
            for name, group in parameters.groups.items()
        }
        weight = 0 if "thickness" in parameters.groups else self.options.vertical_std**-2
        return Regularisation(**shares, smoothness=weight, vertical="von-karman", form="unweighted")


def correlate(
    single: "xarray.Dataset",
    method: LateralCorrelation | None = None,
    *,
    logs: Sequence[BoreholeLog] = (),
    models: Sequence["xarray.Dataset"] = (),
    threads: int | None = None,
) -> "xarray.Dataset":
    """Smooth layered models laterally, without their data: the second step of Christensen (2016).

    Each layer is drawn towards the other models over the same elevations, and the well-determined
    ones move least (Eq. 7 and 8).

    Parameters
    ----------
    single : xarray.Dataset
        A result, or what `read_models` returns. It needs `x`, `y`, `elevation`, `conductivity`,
        `thickness`, and `conductivity_uncertainty` in decades. Any `covariance` is used too.
    method : LateralCorrelation, optional
        The strength, direction and reach of the correlation.
    logs : list of BoreholeLog, optional
        Boreholes that take part, and are not changed.
    models : list of xarray.Dataset, optional
        Other models of any layering, likewise.
    threads : int, optional
        By default all processors.

    Returns
    -------
    xarray.Dataset
        The same soundings, with the correlated models as `conductivity` and
        `conductivity_uncertainty`, and the given ones as `single_conductivity`. If those came from
        `invert` with `covariance=True`, give this to it as `previous` for the third step.

    Raises
    ------
    InputError
        If the models lack a position, a layering or an uncertainty.

    Examples
    --------
    >>> import aem
    >>> single = aem.datasets.demo_result()
    >>> smooth = aem.correlate(single, aem.LateralCorrelation(lateral_std=0.05))
    >>> smooth.conductivity.shape == smooth.single_conductivity.shape
    True
    """
    options = method or LateralCorrelation()
    if options.last_step == 1:
        raise InputError("last_step = 1 leaves the correlation out; leave last_step out")
    result = as_single(single, "the dataset", options)
    own = models_of(result)
    warn_of_strays(own.x, own.y, own.elevation)
    others = other_models({f"models[{i}]": other for i, other in enumerate(models)}, options)
    workers = Workers(thread_count(threads), Store(), Progress())
    result |= second_step(result, others, checked_logs(logs), options, workers)
    del result["packed_uncertainty"]
    for name in correlated_names(result):
        result[name] = result[f"correlated_{name}"]
        result[f"{name}_uncertainty"] = result[f"correlated_{name}_std"]
    result |= earth_variables(result["conductivity"].data, result["thickness"].data[:, :-1])
    result.pop("misfit", None)
    job = json.dumps({"lateral_correlation": asdict(options)})
    kept = [name for name in ("doi", "doi_conservative", "fiducial", "line_name") if name in single]
    result |= {name: part for name, part in from_dataset(single[kept]).items() if name in kept}
    crs = {"crs": single.attrs["crs"]} if "crs" in single.attrs else {}
    return to_dataset(result, result_attributes("lpc", job) | crs)
