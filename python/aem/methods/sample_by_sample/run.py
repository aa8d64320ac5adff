"""The search itself is `aem.inversion.minimise`, which the other methods use too."""

from aem.methods.context import BlockSolver, Context
from aem.methods.contract import BlockwiseInversion


class EachAlone(BlockwiseInversion):
    def solvers(self, context: Context) -> list[BlockSolver]:
        return [self.task.solver] * len(context.blocks)
