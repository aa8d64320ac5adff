"""The search itself is `aem.inversion.search.minimise`, which the other methods use too."""

from aem.methods.context import BlockSolver, Context
from aem.methods.contract import BlockwiseInversion
from aem.methods.task import memory_by_blocks, time_needed


class EachAlone(BlockwiseInversion):
    def describe(self) -> list[tuple[str, str]]:
        return time_needed(self.task) + memory_by_blocks(self.task)

    def solvers(self, context: Context) -> list[BlockSolver]:
        return [self.task.solver] * len(context.blocks)
