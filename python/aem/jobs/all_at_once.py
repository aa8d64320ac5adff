"""The part of a job that inverts all soundings together, and keeps each iteration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import NDArray

from aem.errors import counted, located
from aem.inversion.all_at_once.fit import checked_plan, fit_survey
from aem.inversion.all_at_once.iteration import Record, State
from aem.inversion.all_at_once.plan import Plan, links_per_sounding, memory_needed, require_room
from aem.inversion.outcome import BlockSolver
from aem.inversion.problem import Problem
from aem.inversion.variables import survey_variables
from aem.jobs import cluster
from aem.jobs.blocks import BlockRun
from aem.jobs.layered import LayeredMethod
from aem.jobs.prepare import Prepared
from aem.survey.result import restored, state_variables


@dataclass(frozen=True, eq=False)
class WholeSurvey(LayeredMethod):
    plan: Plan
    reasons: NDArray[Any]
    covariance: bool

    @classmethod
    def read(cls, prepared: Prepared, sample: Problem, ranks: int) -> "WholeSurvey":
        """Raises InputError if the inversion cannot be carried out."""
        job, recipe = prepared.job, prepared.recipe
        require_room(sample, len(prepared.records), 0, job.all_at_once, ranks)
        problem, why, places = prepared.read_whole(lambda _, block: survey_variables(block.survey))
        positions = [places[name].data for name in ("x", "y", "elevation")]
        with located(prepared.places()):
            plan = checked_plan(
                problem, why, positions, prepared.logs, job.all_at_once, recipe.method, ranks
            )
        return cls(plan, why, job.output.covariance)

    def describe(self) -> list[tuple[str, str]]:
        plan = self.plan
        memory = memory_needed(plan.problem, len(plan.problem), links_per_sounding(plan), 1)[0]
        within = f"within {plan.options.radius:g} m, with {counted(len(plan.log_names), 'log')}"
        return [
            ("Method", f"all at once {within}"),
            ("Memory", f"about {memory / 1e9:.1f} GB on one rank"),
        ]

    def solvers(self, run: BlockRun) -> Sequence[BlockSolver]:
        checkpoint, note = run.checkpoint, run.note

        def keep(state: State) -> None:
            checkpoint.save_state(state_variables(state))
            last = state.history[-1]
            note(
                f"Iteration {len(state.history) - 1}: PhiD {last.misfit:.4g}, lambda "
                f"{last.trade_off:.3g}, step {last.step_length:.2f}"
            )

        kept = checkpoint.load_state()
        resumed = restored(State, Record, kept) if kept else None
        note(
            f"Resuming after iteration {len(resumed.history) - 1}"
            if resumed
            else f"Inverting {len(self.plan.placement):,} soundings at once"
        )
        fit = cluster.together(fit_survey, run.threads, run.comm, self.plan, resumed, keep)
        assert fit is not None
        return replace(fit, covariance=self.covariance).blocks(self.reasons, run.size)
