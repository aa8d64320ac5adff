"""What the layered methods share: each ends by describing the survey block by block."""

import abc
import contextlib
from collections.abc import Sequence

from aem.formats.netcdf_table import open_netcdf
from aem.formats.result_file import write_result
from aem.formats.result_table import write_result_table
from aem.formats.staging import Staging
from aem.inversion.outcome import BlockSolver
from aem.jobs.blocks import BlockRun
from aem.jobs.outputs import Outputs, attributes
from aem.jobs.summary import Summary


class LayeredMethod(abc.ABC):
    @abc.abstractmethod
    def solvers(self, run: BlockRun) -> Sequence[BlockSolver]:
        """Do whatever needs the whole survey, and return what finishes each block."""

    def write(self, run: BlockRun, outputs: Outputs, staging: Staging) -> Summary:
        """The result is written while later blocks are still being inverted."""
        job, resumed = run.prepared.job, run.soundings_in(run.checkpoint.finished())
        summary = Summary(outputs.result, job.solver.target_misfit, outputs.table, resumed)
        solvers = self.solvers(run) if resumed < run.total else []
        partial = staging.path_for(outputs.result, run.checkpoint.folder)
        with contextlib.closing(run.invert(solvers)) as blocks:
            named = map(run.prepared.recipe.with_line_names, blocks)
            write_result(partial, run.total, map(summary.add, named), attributes(run.prepared))
        if outputs.table:
            with open_netcdf(partial) as file:
                write_result_table(staging, outputs.table, file, job.output.fields, outputs.headers)
        return summary
