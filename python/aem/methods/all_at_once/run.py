"""Plans an all-at-once inversion, runs it, and keeps each iteration."""

import math
from collections.abc import Sequence

import numpy as np

from aem.errors import counted
from aem.inversion.problem import usable
from aem.inversion.variables import survey_variables
from aem.methods.all_at_once.fit import fit_survey
from aem.methods.all_at_once.iteration import Record, State
from aem.methods.all_at_once.krylov import uses_petsc
from aem.methods.all_at_once.plan import links_per_sounding, make_plan, memory_needed, require_room
from aem.methods.context import BlockSolver, Context
from aem.methods.contract import BlockwiseInversion
from aem.methods.cost import time_needed
from aem.methods.task import Task
from aem.survey.result import Variables, restored, state_variables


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
