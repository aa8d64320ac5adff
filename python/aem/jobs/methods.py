"""What a job's method must do before its blocks are described one by one."""

from collections.abc import Sequence
from typing import Protocol

from aem.inversion.outcome import BlockSolver
from aem.jobs.blocks import BlockRun
from aem.jobs.prepare import Prepared
from aem.jobs.recipe import Block


class ReadyMethod(Protocol):
    def describe(self) -> list[tuple[str, str]]:
        """Labelled lines for `aem check`."""

    def solvers(self, run: BlockRun) -> Sequence[BlockSolver]:
        """Do whatever needs the whole survey, and return what finishes each block."""


class _Singly:
    def describe(self) -> list[tuple[str, str]]:
        return [("Method", "sample by sample")]

    def solvers(self, run: BlockRun) -> Sequence[BlockSolver]:
        return [run.prepared.recipe.method] * run.count


def ready_method(prepared: Prepared, sample: Block, ranks: int) -> ReadyMethod:
    """Raises InputError if the method cannot be carried out."""
    if prepared.job.method == "aao":
        from aem.jobs.all_at_once import WholeSurvey

        return WholeSurvey.read(prepared, sample.problem, ranks)
    if prepared.job.method == "lpc":
        from aem.jobs.lateral_correlation import ThreeSteps

        return ThreeSteps.read(prepared, sample)
    return _Singly()
