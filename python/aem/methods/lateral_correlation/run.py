"""Takes the three steps in turn, keeping every block of each."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aem.errors import InputError, counted
from aem.methods.context import BlockSolver, Context
from aem.methods.contract import BlockwiseInversion
from aem.methods.cost import memory_by_blocks, time_needed
from aem.methods.lateral_correlation import steps
from aem.methods.task import Task
from aem.survey.result import Variables, take


class ThreeSteps(BlockwiseInversion):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        options, problem = task.options, task.sample.problem
        steps.require_correlatable(problem.parameters, options, bool(task.logs or task.models))
        task.require_positions()
        if options.extent == "line" and np.isnan(task.sample.survey.line).all():
            raise InputError('extent = "line" needs the line numbers; give them, or use "plane"')
        self._others, self._previous = steps.other_models(task.models, options), None
        if task.previous is not None:
            records = task.soundings.records
            self._previous = steps.previous_step(task.previous, problem, records, options)

    def describe(self) -> list[tuple[str, str]]:
        task, options = self.task, self.task.options
        is_along = (
            options.direction == "layers" or "thickness" in task.sample.problem.parameters.groups
        )
        first = 1 if self._previous is None else 2 + steps.is_correlated(self._previous)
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
            first = [steps.FirstStep(each, options)] * len(context.blocks)
            found = context.gather(first, "single-", steps.needed)
        if not steps.is_correlated(found):
            context.progress.note("Step 2 of 3: correlating")
            found = found | steps.second_step(found, self._others, self.task.logs, options, context)
        if options.last_step == 3:
            context.progress.note("Step 3 of 3: inverting again")
        found = {name: one for name, one in found.items() if name != "packed_uncertainty"}
        return [steps.LastStep(take(found, rows), each, options) for rows in context.blocks]

    def summarise(self, result: Variables) -> list[str]:
        if "single_misfit" not in result or np.isnan(result["single_misfit"].data).all():
            return []
        single, correlated = (
            np.nanmedian(result[f"{k}_misfit"].data) for k in ("single", "correlated")
        )
        return [f"Median PhiD of the single models {single:.2f}, and correlated {correlated:.2f}"]
