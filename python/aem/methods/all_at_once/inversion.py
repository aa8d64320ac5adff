"""Plans an all-at-once inversion, runs it over the ranks, and describes the result."""

import itertools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from aem._arrays import Floats, Integers
from aem._memory import require_memory
from aem.errors import InputError, counted, warn
from aem.inversion.appraisal import Pull
from aem.inversion.objective import Objective, takes_short_cuts
from aem.inversion.options import Regularisation
from aem.inversion.placement import Placement, place
from aem.inversion.problem import Problem, usable
from aem.inversion.regularisation import model_norm, step_norm, weighting_thickness
from aem.inversion.search.sharpening import is_sharpened, sharpened_norm
from aem.inversion.sounding_solver import SoundingSolver
from aem.inversion.variables import Solution, outcome_variables
from aem.methods.all_at_once import AllAtOnce, constraints
from aem.methods.all_at_once.constraints import LogRows, Neighbourhood, RankPlan
from aem.methods.all_at_once.iteration import Iteration, Record, State, iterate, sharpen_survey
from aem.methods.all_at_once.krylov import uses_petsc
from aem.methods.context import BlockSolver, Context
from aem.methods.contract import BlockwiseInversion
from aem.methods.ranks import Ranks
from aem.methods.task import Task, time_needed
from aem.physics.earth import depth_to_top
from aem.survey.logs import BoreholeLog, log_deviation
from aem.survey.result import Status, Variables, restored, state_variables, variable
from aem.survey.survey import survey_variables

# All were chosen by trial.
_LATERAL = 20.0  # its default weight, over a typical layer's in the reference and vertical terms
_SEGMENT = 5.0  # the default weight of a log's segment of 10% error, over a lateral row's
_SAMPLE = 200  # soundings from which a typical one is judged
_LARGE = 5000  # soundings; fewer take only seconds, and need no short cuts
_LOOSE, _WIDEST = 0.05, 2.0  # from this tolerance up, the linear solve may use this grouping


@dataclass(frozen=True, eq=False)
class Plan:
    """The whole survey's problem, which only rank 0 holds."""

    problem: Problem
    placement: Placement
    edges: Floats  # (sounding, compared parameter + 1), for the lateral term
    logs: LogRows
    options: AllAtOnce  # with its weights filled in
    alone: SoundingSolver  # each sounding's own terms, and when to stop

    @cached_property
    def _hats(self) -> sparse.csr_array:
        return constraints.hat_functions(self.placement, self.options.radius)

    def part(self, rows: slice) -> RankPlan:
        problem, options, size = self.problem, self.options, self.problem.parameters.size

        def near(grouping: float) -> Neighbourhood:
            chosen = replace(options, grouping=grouping)
            return Neighbourhood.of(self.placement, self.edges, self._hats, rows, chosen)

        strides = takes_short_cuts(self.alone.solver) and options.trade_off is None
        strides = strides and len(problem) >= _LARGE and not problem.parameters.is_chargeable
        is_sketched = strides and options.tolerance >= _LOOSE and 0 < options.grouping < _WIDEST
        exact, sketch = near(options.grouping), near(_WIDEST) if is_sketched else None
        logs = replace(self.logs, matrix=self.logs.matrix[:, rows.start * size : rows.stop * size])
        return RankPlan(problem.take(rows), exact, sketch, logs, options, self.alone, strides)


def make_plan(
    problem: Problem,
    positions: Sequence[Floats],
    logs: Sequence[BoreholeLog],
    options: AllAtOnce,
    alone: SoundingSolver,
) -> Plan:
    """Order the soundings by their x, y and elevation, and settle the terms that tie them."""
    parameters, regularisation, solver = problem.parameters, alone.regularisation, alone.solver
    if logs and not parameters.has_fixed_layers:
        raise InputError(
            "logs constrain only conductivities in fixed layers; solve for conductivity alone, "
            "or leave the logs out"
        )
    if solver.search != "linearised" or solver.factorisation != "cholesky":
        warn("the solver's search and factorisation have no effect on an all-at-once inversion")
    placement = place(*positions)
    problem = problem.take(placement.order)
    # With few steps, an unweighted reference would let the last unit run on to any depth.
    usual: Any = "unweighted" if regularisation.norm == "l2" else "weighted"
    alone = replace(
        alone, regularisation=replace(regularisation, form=regularisation.form or usual)
    )
    thickness = problem.group("thickness")
    if parameters.layers == 1 or not parameters.has_fixed_layers:
        # Boundaries that move have no fixed elevation, so parameters are compared one for one.
        edges = np.tile(-np.arange(max(parameters.earth.stop, 1) + 1.0), (len(problem), 1))
    else:
        edges = placement.elevation[:, None] - depth_to_top(weighting_thickness(thickness))

    rows = constraints.log_rows(logs, placement, depth_to_top(thickness), parameters.size, options)
    lateral, segments = _LATERAL * _typical_weight(problem, alone.regularisation), len(rows.owner)
    if options.lateral_weight is None:
        options = replace(options, lateral_weight=lateral)
    log_weight = options.log_weight
    if log_weight is None:
        # Eq. 9 averages over segments, so one α_b would make logs ever stiffer as the survey grows.
        share = segments / (len(problem) * parameters.layers)
        log_weight = _SEGMENT * lateral * share * log_deviation(10) ** 2
    weight = log_weight * len(problem) / max(segments, 1) / log_deviation(options.log_error) ** 2
    gaps = zip(rows.names, rows.distance, strict=True)
    if far := [f"{name} ({gap:,.0f} m)" for name, gap in gaps if gap > options.log_radius]:
        warn(
            f"these logs are too far away to count, at over {options.log_radius:g} m from every "
            f"sounding: {', '.join(far)}"
        )
    return Plan(problem, placement, edges, replace(rows, weight=weight), options, alone)


def _sample(count: int) -> Integers:
    return np.unique(np.linspace(0, count - 1, _SAMPLE).astype(np.int64))


def _typical_weight(problem: Problem, regularisation: Regularisation) -> float:
    """Return a typical layer's weight in the reference and vertical terms."""
    sample, _ = problem.take(_sample(len(problem))).without_polarisation()
    earth, hessians = sample.parameters.earth, model_norm(sample, regularisation).hessians
    stiffness = np.diagonal(hessians, axis1=1, axis2=2)[:, earth] * earth.stop
    return float(np.median(stiffness)) if earth.stop else 0.0


def _memory_needed(
    sample: Problem, norm: str, count: int, links: float, ranks: int
) -> tuple[float, float]:
    """Return the most bytes that rank 0 will hold, which has the whole survey too; and each other.

    The factors are estimates of the bytes of a link, and of the arrays of each shape held at once.
    """
    size, data, layers = sample.parameters.size, sample.observed.shape[1], sample.parameters.layers
    varied = np.ptp(sample.group("thickness"), axis=0).any() or np.ptp(sample.std, axis=0).any()
    squares = 6.5 if norm != "l2" else 5.5 if varied else 0.5
    own = 55 * links + 8 * (squares * size**2 + 38 * size + 3 * data)
    survey = 8 * (3 * (2 * data + sample.values.shape[1] + 4 * size) + layers)
    other = float(3e8 + count * own / ranks)
    return other + count * survey, other


def _require_room(task: Task, count: int, links: float) -> None:
    """Raise InputError unless `count` soundings, each with so many `links`, fit in memory."""
    norm, options = task.solver.regularisation.norm, task.options
    first, other = _memory_needed(task.sample.problem, norm, count, links, task.ranks)
    require_memory(
        first,
        f"inverting {count:,} soundings at once",
        "choose fewer lines, subsample, use fewer layers, or spread it over several machines with "
        "mpiexec",
        options.memory_limit,
        others=other / first,
    )


@dataclass(frozen=True, eq=False)
class SurveyFit:
    """A finished inversion. It stands in for a method, and describes a block of its soundings."""

    state: State  # in the order given
    lateral: Floats  # each sounding's lateral term
    status: Status
    constants: Variables
    lateral_weight: float
    alone: SoundingSolver

    def blocks(self, reasons: NDArray[Any], size: int) -> list["SurveyFit"]:
        """Return the fit's part in each block of the survey, of which some were left out."""
        bounds = np.minimum(np.arange(0, len(reasons) + size, size), len(reasons))
        ends = np.r_[0, np.cumsum(reasons == "")][bounds].tolist()
        spans = itertools.starmap(slice, itertools.pairwise(ends))
        return [
            replace(self, state=self.state.take(rows), lateral=self.lateral[rows]) for rows in spans
        ]

    def solve(self, problem: Problem, reasons: NDArray[Any]) -> Variables:
        """Describe a block. This fit must hold just those of its soundings that have no reason."""
        part, state, alone = problem.take(np.flatnonzero(reasons == "")), self.state, self.alone
        part = part.without_phase(~np.any(state.model[:, part.phases] > 0, axis=1))
        objective = Objective.of(part, alone.regularisation, alone.solver)
        pull = Pull(objective.norm, np.full(len(part), state.smooth.history[-1].trade_off))
        if is_sharpened(part.parameters, alone.regularisation):
            steps = step_norm(part, alone.regularisation)
            norm = sharpened_norm(steps, alone.regularisation.norm, state.model, state.passes)
            objective = objective.with_norm(norm)
        at = objective.evaluate(np.arange(len(part)), state.model, jacobian=False)
        shared = state.history[-1].trade_off, len(state.history) - 1, state.evaluations, self.status
        repeated = (np.full(len(part), value) for value in shared)
        solution = Solution(state.model, at.predicted, at.misfit, *repeated)
        lateral = {"lateral": (np.full(len(part), self.lateral_weight), self.lateral)}
        variables = outcome_variables(objective, solution, reasons, alone.covariance, lateral, pull)
        return variables | self.constants


def fit_survey(
    ranks: Ranks,
    threads: int,
    plan: Plan | None = None,
    resumed: State | None = None,
    keep: Callable[[State], None] | None = None,
) -> SurveyFit | None:
    """Invert the survey. Every rank calls this; only rank 0 gives the rest, and gets the fit.

    `resumed` and the states given to `keep` are in the order of the plan's placement.
    """

    def part(rank: int) -> tuple[RankPlan, State | None]:
        assert plan is not None
        rows = slice(*ranks.bounds(len(plan.placement))[rank : rank + 2].tolist())
        return plan.part(rows), resumed and resumed.take(rows)

    own, state = ranks.deal(part if plan else None)

    def whole(state: State) -> State | None:
        model, damping = ranks.collected(state.model), ranks.collected(state.damping)
        if model is None or damping is None:
            return None
        return replace(state, model=model, damping=damping)

    def keep_whole(state: State) -> None:
        gathered = whole(state)
        if gathered and keep:
            keep(gathered)

    with ThreadPoolExecutor(threads) as pool:
        iteration = Iteration(own, ranks, pool, threads)
        isolated = ranks.total(iteration.norm.lateral.isolated)
        if plan and 2 * isolated > len(plan.placement) > 1:
            warn(
                f"{isolated:,} of {len(plan.placement):,} soundings have no neighbour within "
                f"{plan.options.radius:g} m; raise the radius to tie them"
            )
        state, status = iterate(iteration, state, keep_whole)
        if is_sharpened(own.problem.parameters, own.alone.regularisation):
            state = sharpen_survey(iteration, state, keep_whole)
        constants = _whole_variables(iteration, state)
        lateral, final = ranks.collected(iteration.norm.lateral_term(state.model)), whole(state)
    if plan is None or final is None or lateral is None:
        return None
    back = np.argsort(plan.placement.order)
    weight = plan.options.lateral_weight or 0.0
    return SurveyFit(final.take(back), lateral[back], status, constants, weight, plan.alone)


def _whole_variables(iteration: Iteration, state: State) -> Variables:
    """Return the variables of the whole survey: its misfit, its history and its logs."""
    history = dict(zip(Record._fields, np.array(state.history).T, strict=True))
    overall = iteration.overall(iteration.exact_misfits(state.model), with_outliers=True)
    variables = {"overall_misfit": variable("", np.array(overall), "PhiD of the whole survey")}
    for name, meaning in (
        ("misfit", "PhiD after each iteration, from 0, as it steered the schedule"),
        ("trade_off", "lambda"),
        ("step_length", "fraction of the Gauss-Newton step"),
        ("solver_iterations", "conjugate-gradient iterations"),
    ):
        variables[f"history_{name}"] = variable("iteration", history[name], meaning)
    logs, count = iteration.plan.logs, len(iteration.plan.logs.names)
    if not count:
        return variables
    residual = iteration.norm.log_residual(state.model) / logs.coverage
    squares = np.bincount(logs.owner, residual**2, count)
    used = np.bincount(logs.owner, minlength=count)
    difference = np.sqrt(np.divide(squares, used, out=np.full(count, np.nan), where=used > 0))
    return variables | {
        "log_name": variable("log", np.array(logs.names, dtype=object), "borehole"),
        "log_distance": variable("log", logs.distance, "to the nearest sounding", "m"),
        "log_segments": variable("log", used, "segments that counted; 0 if the log did not"),
        "log_difference": variable("log", difference, "RMS from the soundings' average", "decades"),
    }


class WholeSurvey(BlockwiseInversion):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        _require_room(task, len(task.soundings.records), 0)
        uses_petsc(task.options, task.ranks)
        whole, self._reasons, places = task.read_whole(lambda block: survey_variables(block.survey))
        rows = usable(self._reasons)
        positions = [places[name].data[rows] for name in ("x", "y", "elevation")]
        self._plan = make_plan(whole.take(rows), positions, task.logs, task.options, task.solver)
        starts = constraints.find_links(self._plan.placement, _sample(len(rows)), task.options)[0]
        self._links = float(starts[-1] / (len(starts) - 1))  # of a typical sounding
        _require_room(task, len(rows), self._links)

    def describe(self) -> list[tuple[str, str]]:
        plan, norm = self._plan, self._plan.alone.regularisation.norm
        memory, _ = _memory_needed(plan.problem, norm, len(plan.problem), self._links, 1)
        logs = counted(len(plan.logs.names), "log")
        return [
            ("Neighbours", f"within {plan.options.radius:g} m, with {logs}"),
            *time_needed(self.task, 2),
            ("Memory", f"about {memory / 1e9:.1f} GB on one rank"),
        ]

    def solvers(self, context: Context) -> Sequence[BlockSolver]:
        def keep(state: State) -> None:
            context.store.save_state(state_variables(state))
            last = state.history[-1]
            context.progress.note(
                f"Iteration {len(state.history) - 1}: PhiD {last.misfit:.4g}, lambda "
                f"{last.trade_off:.3g}, step {last.step_length:.2f}"
            )
            context.progress.advance(int(self._share_done(state) * context.total), context.total)

        kept = context.store.load_state()
        resumed = restored(State, Record, kept) if kept else None
        if resumed:
            context.progress.note(f"Resuming after iteration {len(resumed.history) - 1}")
        else:
            context.progress.note(f"Inverting {len(self._plan.placement):,} soundings at once")
        fit = context.together(fit_survey, self._plan, resumed, keep)
        assert fit is not None
        return fit.blocks(self._reasons, context.size)

    def _share_done(self, state: State) -> float:
        """Estimate the progress, as each iteration lowers the misfit by the same factor."""
        first, last = state.history[0].misfit, state.history[-1].misfit
        target = max(self._plan.alone.solver.target_misfit, 1e-3)
        if not target < last < first < math.inf:
            return 0.99 if last <= target else 0.0
        return min(math.log(first / last) / math.log(first / target), 0.99)

    def summarise(self, result: Variables) -> list[str]:
        history, overall = result["history_misfit"].data, float(result["overall_misfit"].data)
        robust = ""
        if not np.isclose(overall, history[-1], rtol=5e-3):
            robust = f" ({history[-1]:.2f} without outliers)"
        lines = [f"Whole survey: PhiD {overall:.2f}{robust} after {len(history) - 1} iterations"]
        if "log_name" in result:
            counts = result["log_segments"].data > 0
            lines.append(f"Logs: {np.count_nonzero(counts)} of {len(counts)} count")
            if counts.any():
                median = np.median(result["log_difference"].data[counts])
                lines[-1] += f"; median RMS difference {median:.2f} decades"
            if not counts.all():
                lines[-1] += f"; left out: {', '.join(result['log_name'].data[~counts])}"
        return lines
