"""Readies a job's method, which then writes the result."""

from collections.abc import Sequence
from typing import Protocol

from aem.errors import located
from aem.formats.staging import Staging
from aem.inversion.outcome import BlockSolver
from aem.jobs.blocks import BlockRun
from aem.jobs.checks import require_placed
from aem.jobs.layered import LayeredMethod
from aem.jobs.outputs import Outputs
from aem.jobs.prepare import Prepared
from aem.jobs.recipe import Block
from aem.jobs.summary import Summary


class ReadyMethod(Protocol):
    def describe(self) -> list[tuple[str, str]]:
        """Labelled lines for `aem check`."""

    def write(self, run: BlockRun, outputs: Outputs, staging: Staging) -> Summary:
        """Invert, and stage every output but the log."""


class _Singly(LayeredMethod):
    def describe(self) -> list[tuple[str, str]]:
        return [("Method", "sample by sample")]

    def solvers(self, run: BlockRun) -> Sequence[BlockSolver]:
        return [run.prepared.recipe.method] * len(run.blocks)


class _ThreePasses(LayeredMethod):
    def __init__(self, prepared: Prepared, sample: Block) -> None:
        from aem.inversion import three_pass

        self._solvers, self._solved = three_pass.last_pass, sample.problem.parameters.elements
        with located(prepared.places()):
            three_pass.require_fixed_layers(sample.problem.parameters)
            require_placed(prepared, sample)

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
    if prepared.job.method == "3d":
        from aem.jobs.volume import Volume

        return Volume.read(prepared)
    if prepared.job.method == "lpc":
        from aem.jobs.lateral_correlation import ThreeSteps

        return ThreeSteps.read(prepared, sample)
    return _ThreePasses(prepared, sample) if prepared.job.method == "three-pass" else _Singly()
