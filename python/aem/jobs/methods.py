"""What a job's method must do before its blocks are described one by one."""

from collections.abc import Sequence
from typing import Protocol

from aem.errors import InputError
from aem.inversion.outcome import BlockSolver
from aem.jobs.blocks import BlockRun
from aem.jobs.checks import require_placed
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
        return [run.prepared.recipe.method] * len(run.blocks)


class _ThreePasses:
    def __init__(self, prepared: Prepared, sample: Block) -> None:
        from aem.inversion import three_pass

        self._solvers, self._solved = three_pass.last_pass, sample.problem.parameters.elements
        try:
            three_pass.require_fixed_layers(sample.problem.parameters)
            require_placed(prepared, sample)
        except InputError as error:
            raise InputError(f"{prepared.places()}{error}") from None

    def describe(self) -> list[tuple[str, str]]:
        geometry = f"line means of {', '.join(self._solved)}" if self._solved else "fixed geometry"
        return [("Method", f"three passes, with {geometry}")]

    def solvers(self, run: BlockRun) -> Sequence[BlockSolver]:
        return self._solvers(run, run.prepared.recipe.method, run.prepared.job.three_pass)


def ready_method(prepared: Prepared, sample: Block, ranks: int) -> ReadyMethod:
    """Raises InputError if the method cannot be carried out."""
    if prepared.job.method == "aao":
        from aem.jobs.all_at_once import WholeSurvey

        return WholeSurvey.read(prepared, sample.problem, ranks)
    if prepared.job.method == "lpc":
        from aem.jobs.lateral_correlation import ThreeSteps

        return ThreeSteps.read(prepared, sample)
    return _ThreePasses(prepared, sample) if prepared.job.method == "three-pass" else _Singly()
