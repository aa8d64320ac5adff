"""What a job's method must do before its blocks are described one by one."""

from collections.abc import Sequence
from typing import Protocol

from aem.inversion.outcome import BlockSolver
from aem.inversion.problem import Problem
from aem.jobs.blocks import BlockRun
from aem.jobs.prepare import Prepared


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


def ready_method(prepared: Prepared, sample: Problem, ranks: int) -> ReadyMethod:
    """Raises InputError if the method cannot be carried out."""
    if prepared.job.method == "aao":
        from aem.jobs.all_at_once import WholeSurvey

        return WholeSurvey.read(prepared, sample, ranks)
    return _Singly()
