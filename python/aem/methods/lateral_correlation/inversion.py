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
from aem.inversion.search.minimise import minimise
from aem.inversion.search.sharpening import is_sharpened, sharpen
from aem.inversion.search.stopping import NoiseFloor
from aem.inversion.sounding_solver import SoundingSolver
from aem.inversion.variables import Solution, outcome_variables
from aem.methods.context import BlockSolver, Context, Store, Workers
from aem.methods.contract import BlockwiseInversion
from aem.methods.lateral_correlation import LateralCorrelation
from aem.methods.lateral_correlation.correlation import Tiling, correlate_tile
from aem.methods.lateral_correlation.models import (
    Models,
    correlated_names,
    models_of,
    packed_uncertainty,
    side_by_side,
    solves_thickness,
)
from aem.methods.task import Task, memory_by_blocks, time_needed
from aem.physics.engine import thread_count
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


class ThreeSteps(BlockwiseInversion):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        options, problem = task.options, task.sample.problem
        require_correlatable(problem.parameters, options, bool(task.logs or task.models))
        task.require_positions()
        if options.extent == "line" and np.isnan(task.sample.survey.line).all():
            raise InputError('extent = "line" needs the line numbers; give them, or use "plane"')
        self._others, self._previous = other_models(task.models, options), None
        if task.previous is not None:
            records = task.soundings.records
            self._previous = previous_step(task.previous, problem, records, options)

    def describe(self) -> list[tuple[str, str]]:
        task, options = self.task, self.task.options
        is_along = (
            options.direction == "layers" or "thickness" in task.sample.problem.parameters.groups
        )
        first = 1 if self._previous is None else 2 + is_correlated(self._previous)
        return [
            ("Steps", f"{first} to {options.last_step}"),
            (
                "Correlation",
                f"{'along layers' if is_along else 'horizontal'}, over the {options.extent} within "
                f"{options.max_distance:g} m, with {counted(len(task.logs), 'log')} and "
                f"{counted(len(task.models), 'other set')} of models",
            ),
            *time_needed(task, 0.8 * (options.last_step - first + 1)),
            *memory_by_blocks(task, 10 * task.sample.problem.parameters.size**2),
        ]

    def solvers(self, context: Context) -> Sequence[BlockSolver]:
        each, options, found = self.task.solver, self.task.options, self._previous
        if options.last_step == 1:
            return [replace(each, covariance=True)] * len(context.blocks)
        if found is None:
            context.progress.note("Step 1 of 3: inverting each sounding alone")
            first = [FirstStep(each, options)] * len(context.blocks)
            found = context.gather(first, "single-", needed)
        if not is_correlated(found):
            context.progress.note("Step 2 of 3: correlating")
            found = found | second_step(found, self._others, self.task.logs, options, context)
        if options.last_step == 3:
            context.progress.note("Step 3 of 3: inverting again")
        found = {name: one for name, one in found.items() if name != "packed_uncertainty"}
        return [LastStep(take(found, rows), each, options) for rows in context.blocks]

    def summarise(self, result: Variables) -> list[str]:
        if "single_misfit" not in result or np.isnan(result["single_misfit"].data).all():
            return []
        single, correlated = (
            np.nanmedian(result[f"{k}_misfit"].data) for k in ("single", "correlated")
        )
        return [f"Median PhiD of the single models {single:.2f}, and correlated {correlated:.2f}"]


_SLACK = 1.05  # on the single misfit, where that missed the target
_ROWS_AT_ONCE = 512
_KEPT = (
    *("record", "x", "y", "elevation", "line", "conductivity", "thickness", "misfit"),
    *("conductivity_uncertainty", "thickness_uncertainty", "packed_uncertainty", "trade_off"),
)


def needed(found: Variables) -> Variables:
    """Only what the later steps use, as the whole survey's is held in memory."""
    return {
        name: one
        for name, one in found.items()
        if name in _KEPT or name.startswith(("single_", "correlated_", "inverted_"))
    }


def _condensed(found: Variables, options: LateralCorrelation) -> Variables:
    packed = packed_uncertainty(found, options.vertical_std)
    return needed(found) | {"packed_uncertainty": variable("sounding packed", packed, "Eq. 3")}


@dataclass(frozen=True)
class FirstStep:
    each_alone: SoundingSolver
    options: LateralCorrelation

    def solve(self, problem: Problem, reasons: NDArray[Any]) -> Variables:
        found = replace(self.each_alone, covariance=True, with_depths=False).solve(problem, reasons)
        return _condensed(found, self.options)


def as_single(models: "xarray.Dataset", name: str, options: LateralCorrelation) -> Variables:
    """What `FirstStep` would have given, from a result or from other models."""
    wanted = ["x", "y", "conductivity", "thickness"]
    wanted += ["conductivity_uncertainty"] * ("thickness_uncertainty" not in models)
    if missing := [one for one in wanted if one not in getattr(models, "variables", ())]:
        raise InputError(
            f"{name} has no {', '.join(missing)}; give a layered result, or name those fields"
        )
    if not (count := models.sizes.get("sounding", 0)):
        raise InputError(f"{name} has no soundings")
    used = [*needed(from_dataset(models.isel(sounding=slice(1)))), "covariance"]
    models = models[[one for one in used if one in models]]
    blocks = block_slices(count, _ROWS_AT_ONCE)
    return join([_condensed(from_dataset(models.isel(sounding=one)), options) for one in blocks])


def other_models(
    models: Mapping[str, "xarray.Dataset"], options: LateralCorrelation
) -> dict[str, Models]:
    """Their boundaries are taken as fixed, whether or not they were solved for."""
    fixed = {
        name: one.drop_vars(["thickness_uncertainty", "covariance"], errors="ignore")
        if "thickness_uncertainty" in one
        else one
        for name, one in models.items()
    }
    return {name: models_of(as_single(one, name, options)) for name, one in fixed.items()}


def require_correlatable(
    parameters: ParameterLayout, options: LateralCorrelation, has_others: bool
) -> None:
    if not parameters.earth.stop:
        raise InputError("there is nothing to correlate; solve for conductivity or thickness")
    if has_others and options.last_step == 1:
        warn("logs and other models have no effect until the second step")
    _require_fixed_layers("thickness" in parameters.groups, options, has_others)


def _require_fixed_layers(solved: bool, options: LateralCorrelation, has_others: bool) -> None:
    if solved and (has_others or options.direction == "horizontal"):
        raise InputError(
            "thicknesses that are solved for are correlated layer by layer, and without logs or "
            "other models; fix the thicknesses, or leave those and the direction out"
        )


def previous_step(
    previous: "xarray.Dataset", problem: Problem, records: Any, options: LateralCorrelation
) -> Variables:
    """An earlier result, checked against the job. `problem` may be a sample of its soundings."""
    name, parameters = "the previous result", problem.parameters
    done = 1 + is_correlated(previous)
    if options.last_step <= done:
        raise InputError(f"{name} has done step {options.last_step} already; raise last_step")
    if done == 1 and "covariance" not in previous:
        raise InputError(
            f"{name} has no covariance; make it with last_step = 1, or with covariance = true "
            "under [output]"
        )
    found = as_single(previous, name, options)
    solved = [one.name for one in parameters.unknowns if one.is_earth]
    others = {f"inverted_{one}_uncertainty" for one in parameters.nuisances}
    if (
        "record" not in found
        or not np.array_equal(found["record"].data, records)
        or found["conductivity"].data.shape[1] != parameters.layers
        or not ("thickness" in solved or _is_layered_alike(found, problem))
        or correlated_names(found) != solved
        or others != set(fnmatch.filter(found, "inverted_*_uncertainty"))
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
    return found


def _is_layered_alike(found: Variables, problem: Problem) -> bool:
    """Whether the problem's first layering is among those found."""
    wanted = problem.group("thickness")
    wanted = wanted[input_problems(problem) == ""][:1]
    return not len(wanted) or bool(
        np.isclose(found["thickness"].data[:, :-1], wanted).all(axis=1).any()
    )


def is_correlated(found: Container[Any]) -> bool:
    return "single_misfit" in found


def second_step(
    single: Variables,
    others: Mapping[str, Models],
    logs: Sequence[BoreholeLog],
    options: LateralCorrelation,
    workers: Workers,
) -> Variables:
    _require_fixed_layers(solves_thickness(single), options, bool(others or logs))
    if solves_thickness(single):
        options = replace(options, direction="layers")
    tiling = Tiling(models_of(single), others, logs, options)
    outcomes = workers.map(correlate_tile, tiling.tile, list(map(len, tiling.tiles)), "correlated-")
    return correlated_variables(single, *tiling.gather(outcomes))


def correlated_variables(single: Variables, value: Floats, deviation: Floats) -> Variables:
    """The first two steps' models, under the names that they have in a result."""
    found = {}
    layers = single["conductivity"].data.shape[1]
    for index, name in enumerate(correlated_names(single)):
        # The halfspace repeats the thickness above it.
        columns = np.minimum(index * layers + np.arange(layers), value.shape[1] - 1)
        units = "m" if name == "thickness" else "S/m"
        for key, values, meaning, unit in (
            (f"single_{name}", single[name].data, f"{name} before the correlation", units),
            (f"correlated_{name}", 10 ** value[:, columns], f"correlated {name}", units),
            (f"correlated_{name}_std", deviation[:, columns], "its deviation", "decades"),
        ):
            found[key] = variable("sounding layer", values, meaning, unit)
    if "misfit" in single:
        meaning = "PhiD before the correlation"
        found["single_misfit"] = variable("sounding", single["misfit"].data, meaning)
    if "trade_off" in single:
        meaning = "lambda before the correlation"
        found["single_trade_off"] = variable("sounding", single["trade_off"].data, meaning)
    return found


def _mark_missed(objective: Objective, solution: Solution) -> None:
    """A sounding that met its own, raised target has not met the job's, unless by chance."""
    solver = objective.solver
    rows = np.flatnonzero(
        (solution.status == Status.FITTED) & (solution.misfit > solver.target_misfit)
    )
    if solver.stop == "statistical" and len(rows):
        floor = NoiseFloor.at(objective, objective.evaluate(rows, solution.model[rows]))
        rows = rows[~floor.is_by_chance(solver.target_misfit)]
    solution.status[rows] = Status.STALLED


@dataclass(frozen=True, eq=False)
class LastStep:
    """Inverts a block again, from its correlated models and with them as the prior."""

    earlier: Variables
    each_alone: SoundingSolver
    options: LateralCorrelation

    def solve(self, problem: Problem, reasons: NDArray[Any]) -> Variables:
        good = np.flatnonzero(reasons == "")
        part, solver = self._with_prior(problem).take(good), self.each_alone.solver
        solver = replace(solver, hold_geometry=0)
        if self.options.last_step == 2:
            solver = replace(solver, max_iterations=0)
        # Where the target is out of reach, striving for it would undo the correlation.
        single = self.earlier["single_misfit"].data[good]
        target = np.where(single > solver.target_misfit, _SLACK * single, solver.target_misfit)
        objective = Objective(part, model_norm(part, self._regularisation(part)), solver, target)
        start = objective.evaluate(
            np.arange(len(part)), np.clip(part.reference, part.lower, part.upper), jacobian=False
        )
        solution = minimise(objective)
        if self.options.last_step == 3:
            self._undo_false_minima(objective, solution, good)
            if is_sharpened(part.parameters, own := self.each_alone.regularisation):
                steps = replace(self._regularisation(part), norm=own.norm, flatness=own.flatness)
                objective = sharpen(objective, solution, steps)
        _mark_missed(objective, solution)
        misfit = np.full(len(reasons), np.nan)
        misfit[good] = start.misfit
        # The job's own reference acted in the first step, and no later.
        first = self.earlier.get("single_trade_off")
        trade_off = first.data if first else np.full(len(reasons), np.nan)
        pull = Pull(model_norm(problem.take(good), self.each_alone.regularisation), trade_off[good])
        found = outcome_variables(
            objective, solution, reasons, self.each_alone.covariance, pull=pull
        )
        found |= {k: v for k, v in self.earlier.items() if k.startswith(("single_", "correlated_"))}
        found["correlated_misfit"] = variable("sounding", misfit, "PhiD of the correlated model")
        return found

    def _undo_false_minima(self, objective: Objective, solution: Solution, good: Integers) -> None:
        """A sounding that a poor prior led into a false minimum gets its single model back."""
        single = self._parameters(objective.problem.parameters, "single_{}")[good]
        rows = np.flatnonzero(
            ~(solution.misfit <= FALSE_MINIMUM * objective.target) & np.isfinite(single).all(axis=1)
        )
        at = objective.evaluate(rows, single[rows], jacobian=False)
        at = at.take(~(solution.misfit[rows] <= at.misfit))
        rows = at.soundings
        solution.model[rows], solution.predicted[rows] = at.model, at.predicted
        solution.misfit[rows], solution.status[rows] = at.misfit, Status.FITTED

    def _parameters(self, parameters: ParameterLayout, pattern: str) -> Floats:
        """Geometry and scale factors are not correlated, and keep their single values."""
        return np.column_stack(
            [
                np.log10(side_by_side(self.earlier, pattern)),
                *(self.earlier[f"inverted_{name}"].data for name in parameters.nuisances),
            ]
        )

    def _with_prior(self, problem: Problem) -> Problem:
        parameters, earlier = problem.parameters, self.earlier
        reference = self._parameters(parameters, "correlated_{}")
        std = problem.std.copy()
        std[:, parameters.earth] = side_by_side(earlier, "correlated_{}_std")
        return problem.with_prior(reference, std)

    def _regularisation(self, problem: Problem) -> Regularisation:
        """Every parameter counts by its variance alone, as in Eq. 1."""
        parameters = problem.parameters
        shares: dict[str, Any] = {
            name: (group.stop - group.start) / parameters.layers
            for name, group in parameters.groups.items()
        }
        return Regularisation(
            **shares,
            smoothness=0 if "thickness" in parameters.groups else self.options.vertical_std**-2,
            vertical="von-karman",
            form="unweighted",
        )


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
    found = as_single(single, "the dataset", options)
    own = models_of(found)
    warn_of_strays(own.x, own.y, own.elevation)
    others = other_models({f"models[{i}]": one for i, one in enumerate(models)}, options)
    workers = Workers(thread_count(threads), Store(), Progress())
    found |= second_step(found, others, checked_logs(logs), options, workers)
    del found["packed_uncertainty"]
    for name in correlated_names(found):
        found[name] = found[f"correlated_{name}"]
        found[f"{name}_uncertainty"] = found[f"correlated_{name}_std"]
    found |= earth_variables(found["conductivity"].data, found["thickness"].data[:, :-1])
    found.pop("misfit", None)
    job = json.dumps({"lateral_correlation": asdict(options)})
    kept = [name for name in ("doi", "doi_conservative", "fiducial", "line_name") if name in single]
    found |= {name: one for name, one in from_dataset(single[kept]).items() if name in kept}
    crs = {"crs": single.attrs["crs"]} if "crs" in single.attrs else {}
    return to_dataset(found, result_attributes("lpc", job) | crs)
