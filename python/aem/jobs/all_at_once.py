"""The part of a job that inverts all soundings together, and keeps each iteration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem.errors import InputError
from aem.inversion.all_at_once.fit import checked_plan, fit_survey
from aem.inversion.all_at_once.iteration import Record, State
from aem.inversion.all_at_once.plan import Plan, links_per_sounding, memory_needed, require_memory
from aem.inversion.outcome import BlockSolver
from aem.inversion.problem import Problem
from aem.jobs import cluster
from aem.jobs.blocks import BlockRun
from aem.jobs.layered import LayeredMethod
from aem.jobs.prepare import Prepared
from aem.survey.result import Variable, Variables

_ROWS_AT_ONCE = 2048


@dataclass(frozen=True, eq=False)
class WholeSurvey(LayeredMethod):
    plan: Plan
    reasons: NDArray[Any]
    covariance: bool

    @classmethod
    def read(cls, prepared: Prepared, sample: Problem, ranks: int) -> "WholeSurvey":
        """Raises InputError if the inversion cannot be carried out."""
        job, recipe = prepared.job, prepared.recipe
        require_memory(sample, len(prepared.records), 0, job.all_at_once, ranks)
        problems, reasons, positions = [], [], []
        for _, table in prepared.source.blocks(prepared.records, _ROWS_AT_ONCE):
            block = recipe.read(table)
            problems.append(block.problem)
            reasons.append(block.reasons)
            positions.append(np.array([block.survey.x, block.survey.y, block.survey.elevation]))
        why = np.concatenate(reasons)
        try:
            plan = checked_plan(
                Problem.join(problems),
                why,
                list(np.hstack(positions)),
                prepared.logs,
                job.all_at_once,
                recipe.method,
                ranks,
            )
        except InputError as error:
            raise InputError(f"{prepared.places()}{error}") from None
        return cls(plan, why, job.output.covariance)

    def describe(self) -> list[tuple[str, str]]:
        plan = self.plan
        memory = memory_needed(plan.problem, len(plan.problem), links_per_sounding(plan), 1)
        within = f"within {plan.options.radius:g} m, with {len(plan.log_names)} logs"
        return [
            ("Method", f"all at once {within}"),
            ("Memory", f"about {memory / 1e9:.1f} GB on one rank"),
        ]

    def solvers(self, run: BlockRun) -> Sequence[BlockSolver]:
        checkpoint, note = run.checkpoint, run.note

        def keep(state: State) -> None:
            checkpoint.save_state(_to_variables(state))
            last = state.history[-1]
            note(
                f"Iteration {len(state.history) - 1}: PhiD {last.misfit:.4g}, lambda "
                f"{last.trade_off:.3g}, step {last.step_length:.2f}"
            )

        kept = checkpoint.load_state()
        resumed = _to_state(kept) if kept else None
        note(
            f"Resuming after iteration {len(resumed.history) - 1}"
            if resumed
            else f"Inverting {len(self.plan.placement):,} soundings at once"
        )
        fit = cluster.together(fit_survey, run.threads, run.comm, self.plan, resumed, keep)
        assert fit is not None
        return replace(fit, covariance=self.covariance).blocks(self.reasons, run.size)


def _to_variables(state: State) -> Variables:
    return {name: Variable((), np.asarray(one), {}) for name, one in vars(state).items()}


def _to_state(kept: Variables) -> State:
    history = tuple(Record(*row) for row in kept["history"].data.tolist())
    return State(kept["model"].data, kept["damping"].data, history, int(kept["evaluations"].data))
