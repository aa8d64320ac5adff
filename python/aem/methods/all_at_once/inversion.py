"""Runs an all-at-once inversion over the ranks, keeps each iteration, and describes the result."""

import itertools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats
from aem.errors import counted, warn
from aem.inversion.appraisal import Pull
from aem.inversion.objective import Objective
from aem.inversion.problem import Problem, usable
from aem.inversion.regularisation import model_norm, step_norm
from aem.inversion.search.chargeable import without_phase
from aem.inversion.search.sharpening import is_sharpened, sharpened_norm
from aem.inversion.sounding_solver import SoundingSolver
from aem.inversion.variables import Solution, outcome_variables, survey_variables
from aem.methods.all_at_once.iteration import Iteration, Record, State, iterate, sharpen_survey
from aem.methods.all_at_once.krylov import uses_petsc
from aem.methods.all_at_once.plan import (
    Part,
    Plan,
    links_per_sounding,
    make_plan,
    memory_needed,
    require_room,
)
from aem.methods.context import BlockSolver, Context
from aem.methods.contract import BlockwiseInversion
from aem.methods.ranks import Ranks
from aem.methods.task import Task, time_needed
from aem.survey.result import Status, Variables, restored, state_variables, variable


@dataclass(frozen=True, eq=False)
class SurveyFit:
    """A finished inversion. It stands in for a method, and describes a block of its soundings."""

    state: State  # in the order given
    lateral: Floats  # each sounding's lateral term
    status: Status
    constants: Variables
    lateral_weight: float
    each: SoundingSolver

    def blocks(self, reasons: NDArray[Any], size: int) -> list["SurveyFit"]:
        """The fit's part in each block of the survey, some of whose soundings were left out."""
        ends = np.r_[0, np.cumsum(reasons == "")][
            np.minimum(np.arange(0, len(reasons) + size, size), len(reasons))
        ]
        spans = [slice(*pair) for pair in itertools.pairwise(ends.tolist())]
        return [
            replace(self, state=self.state.take(rows), lateral=self.lateral[rows]) for rows in spans
        ]

    def solve(self, problem: Problem, reasons: NDArray[Any]) -> Variables:
        """This fit must hold just the block's soundings that have no reason."""
        part, state = problem.take(np.flatnonzero(reasons == "")), self.state
        if part.parameters.is_chargeable:
            phase = state.model[:, part.parameters.groups["phase"]]
            part = without_phase(part, ~np.any(phase > 0, axis=1))
        objective = Objective(part, model_norm(part, self.each.regularisation), self.each.solver)
        pull = Pull(objective.norm, np.full(len(part), state.smooth.history[-1].trade_off))
        if is_sharpened(part.parameters, options := self.each.regularisation):
            steps = step_norm(part, options)
            norm = sharpened_norm(steps, options.norm, state.model, state.passes)
            objective = objective.with_norm(norm)
        at = objective.evaluate(np.arange(len(part)), state.model, jacobian=False)
        shared = state.history[-1].trade_off, len(state.history) - 1, state.evaluations, self.status
        each = (np.full(len(part), one) for one in shared)
        solution = Solution(state.model, at.predicted, at.misfit, *each)
        lateral = {"lateral": (np.full(len(part), self.lateral_weight), self.lateral)}
        found = outcome_variables(objective, solution, reasons, self.each.covariance, lateral, pull)
        return found | self.constants


def fit_survey(
    ranks: Ranks,
    threads: int,
    plan: Plan | None = None,
    resumed: State | None = None,
    keep: Callable[[State], None] | None = None,
) -> SurveyFit | None:
    """Every rank calls this. Only rank 0 gives the other arguments, and gets the fit.

    `resumed` and the states given to `keep` are in the order of the plan's placement.
    """

    def part(rank: int) -> tuple[Part, State | None]:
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
        if (gathered := whole(state)) and keep:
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
        if is_sharpened(own.problem.parameters, own.each.regularisation):
            state = sharpen_survey(iteration, state, keep_whole)
        constants = _survey_variables(iteration, state)
        lateral, final = ranks.collected(iteration.norm.lateral_term(state.model)), whole(state)
    if plan is None or final is None or lateral is None:
        return None
    back = np.argsort(plan.placement.order)
    weight = plan.options.lateral_weight or 0.0
    return SurveyFit(final.take(back), lateral[back], status, constants, weight, plan.each)


def _survey_variables(iteration: Iteration, state: State) -> Variables:
    plan = iteration.plan
    history = dict(zip(Record._fields, np.array(state.history).T, strict=True))
    overall = iteration.overall(iteration.exact_misfits(state.model), with_outliers=True)
    found = {"overall_misfit": variable("", np.array(overall), "PhiD of the whole survey")}
    for name, meaning in (
        ("misfit", "PhiD after each iteration, from 0, as it steered the schedule"),
        ("trade_off", "lambda"),
        ("step_length", "fraction of the Gauss-Newton step"),
        ("solver_iterations", "conjugate-gradient iterations"),
    ):
        found[f"history_{name}"] = variable("iteration", history[name], meaning)
    if not plan.log_names:
        return found
    logs, count = plan.logs, len(plan.log_names)
    squares = np.bincount(
        logs.owner, (iteration.norm.log_residual(state.model) / logs.coverage) ** 2, count
    )
    used = np.bincount(logs.owner, minlength=count)
    difference = np.sqrt(np.divide(squares, used, out=np.full(count, np.nan), where=used > 0))
    return found | {
        "log_name": variable("log", np.array(plan.log_names, dtype=object), "borehole"),
        "log_distance": variable("log", logs.distance, "to the nearest sounding", "m"),
        "log_segments": variable("log", used, "segments that counted; 0 if the log did not"),
        "log_difference": variable("log", difference, "RMS from the soundings' average", "decades"),
    }


class WholeSurvey(BlockwiseInversion):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        options = task.options
        require_room(task, len(task.soundings.records), 0)
        uses_petsc(options, task.ranks)
        problem, self._reasons, places = task.read_whole(lambda one: survey_variables(one.survey))
        rows = usable(self._reasons)
        positions = [places[name].data[rows] for name in ("x", "y", "elevation")]
        self._plan = plan = make_plan(
            problem.take(rows), positions, task.logs, options, task.solver
        )
        self._links = links_per_sounding(plan)
        require_room(task, len(rows), self._links)

    def describe(self) -> list[tuple[str, str]]:
        plan = self._plan
        norm = plan.each.regularisation.norm
        memory = memory_needed(plan.problem, norm, len(plan.problem), self._links, 1)[0]
        return [
            (
                "Neighbours",
                f"within {plan.options.radius:g} m, with {counted(len(plan.log_names), 'log')}",
            ),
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
        context.progress.note(
            f"Resuming after iteration {len(resumed.history) - 1}"
            if resumed
            else f"Inverting {len(self._plan.placement):,} soundings at once"
        )
        fit = context.together(fit_survey, self._plan, resumed, keep)
        assert fit is not None
        return fit.blocks(self._reasons, context.size)

    def _share_done(self, state: State) -> float:
        """The misfit falls by a constant factor each iteration, on its way to the target."""
        first, last = state.history[0].misfit, state.history[-1].misfit
        target = max(self._plan.each.solver.target_misfit, 1e-3)
        if not target < last < first < math.inf:
            return 0.99 * (last <= target)
        return min(math.log(first / last) / math.log(first / target), 0.99)

    def summarise(self, result: Variables) -> list[str]:
        history, overall = result["history_misfit"].data, float(result["overall_misfit"].data)
        robust = (
            ""
            if np.isclose(overall, history[-1], rtol=5e-3)
            else f" ({history[-1]:.2f} without outliers)"
        )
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
