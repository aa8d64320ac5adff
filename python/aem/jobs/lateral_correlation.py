"""The part of a job that inverts singly and correlates, keeping every block of both steps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from aem.errors import InputError, counted, located
from aem.formats.result_file import open_result
from aem.inversion.lateral_correlation import steps
from aem.inversion.lateral_correlation.models import Models
from aem.inversion.lateral_correlation.tiles import Tile, correlate_tile
from aem.inversion.outcome import BlockSolver
from aem.jobs.blocks import BlockRun
from aem.jobs.checks import require_placed
from aem.jobs.layered import LayeredMethod
from aem.jobs.prepare import Prepared
from aem.jobs.recipe import Block
from aem.survey.result import Variables


@dataclass(frozen=True, eq=False)
class ThreeSteps(LayeredMethod):
    prepared: Prepared
    others: dict[str, Models]
    previous: Variables | None

    @classmethod
    def read(cls, prepared: Prepared, sample: Block) -> "ThreeSteps":
        """Raises InputError, before the first step, for what would stop a later one."""
        job, options, previous = prepared.job, prepared.job.lateral_correlation, None
        with located(prepared.places()):
            steps.require_correlatable(
                sample.problem.parameters, options, bool(job.log or job.model)
            )
            require_placed(prepared, sample)
            if options.extent == "line" and np.isnan(sample.survey.line).all():
                raise InputError(
                    'extent = "line" needs the line numbers; give them, or use "plane"'
                )
            others = steps.other_models(prepared.models, options)
            if job.input.previous:
                with open_result(job.input.previous) as result:
                    previous = steps.previous_step(
                        result, sample.problem, prepared.records, options
                    )
        return cls(prepared, others, previous)

    def describe(self) -> list[tuple[str, str]]:
        job, options = self.prepared.job, self.prepared.job.lateral_correlation
        is_along = options.direction == "layers" or self.prepared.recipe.thickness.prior
        first = 1 if self.previous is None else 2 + steps.is_correlated(self.previous)
        return [
            ("Method", f"lateral correlation, steps {first} to {options.last_step}"),
            (
                "Correlation",
                f"{'along layers' if is_along else 'horizontal'}, over the {options.extent} within "
                f"{options.max_distance:g} m, with {counted(len(self.prepared.logs), 'log')} and "
                f"{counted(len(job.model), 'other set')} of models",
            ),
        ]

    def solvers(self, run: BlockRun) -> Sequence[BlockSolver]:
        singly, options = self.prepared.recipe.method, self.prepared.job.lateral_correlation
        return steps.last_step(
            run, singly, options, self.previous, lambda single: self._correlate(single, run)
        )

    def _correlate(self, single: Variables, run: BlockRun) -> Variables:
        prepared = self.prepared
        tiling = steps.tiling_of(
            single, self.others, prepared.logs, prepared.job.lateral_correlation
        )

        def tasks(finished: set[int]) -> Iterator[tuple[int, Tile]]:
            return ((i, tiling.tile(i)) for i in range(len(tiling.tiles)) if i not in finished)

        outcomes = run.share(correlate_tile, tasks, list(map(len, tiling.tiles)), "correlated-")
        return steps.correlated_variables(single, *tiling.gather(outcomes))
