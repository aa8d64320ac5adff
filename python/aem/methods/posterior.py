"""What the methods that give a posterior check, and say of themselves, before they start."""

import itertools

from aem._options import changed
from aem.errors import warn
from aem.inversion.posterior import EarthPrior
from aem.inversion.problem import usable
from aem.methods.contract import BlockwiseInversion
from aem.methods.task import Task


class PosteriorInversion(BlockwiseInversion):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        blocks = itertools.chain([task.sample], task.blocks())
        block = next((block for block in blocks if len(block.sound_rows)), task.sample)
        self.sample = block.problem.take(usable(block.reasons))  # sound soundings
        self.prior = EarthPrior.of(self.sample, task.options)
        self.norm = task.solver.solver.norm
        if idle := sorted(changed(task.solver.solver).keys() - {"norm", "stop"}):
            warn(f"a posterior takes only the solver's norm, so {', '.join(idle)} has no effect")

    def describe(self) -> list[tuple[str, str]]:
        return [("Prior", str(self.prior))]
