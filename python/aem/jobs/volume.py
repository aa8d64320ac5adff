"""A job inverted in 3D. It keeps each iteration of the whole survey, and each finished tile."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem.errors import InputError, located, warn
from aem.formats.models import read_models
from aem.formats.result_file import write_result
from aem.formats.staging import Staging
from aem.formats.table_writer import Column, write_table
from aem.inversion.options import Regularisation
from aem.inversion.variables import data_variables
from aem.jobs import cluster
from aem.jobs.blocks import BlockRun
from aem.jobs.outputs import Outputs, attributes
from aem.jobs.prepare import Prepared
from aem.jobs.summary import Summary
from aem.products.volumes import stage_volume
from aem.spatial.crs import header_attributes
from aem.survey.dataset import to_dataset
from aem.survey.result import Status, Variables, restored, state_variables
from aem.survey.volumes import under_soundings
from aem.volume import cholesky
from aem.volume.plan import Plan, make_plan
from aem.volume.refinement import HEADING, Row, State, row_line
from aem.volume.result import volume_variables
from aem.volume.workflow import Runner, invert_plan, whole_survey

_PLACES = ("record", "line", "line_name", "x", "y", "elevation")
_MODELS = ("conductivity", "thickness", "depth_top", "misfit")


class _JobRunner(Runner):
    def __init__(self, run: BlockRun) -> None:
        super().__init__(run.threads)
        self._run, self._shown = run, 0

    def report(self, history: Sequence[Row]) -> None:
        for row in history:
            self._shown += 1
            self._run.note(row_line(self._shown, row))

    def whole(self, plan: Plan) -> State:
        run = self._run
        kept = run.checkpoint.load_state()
        state = restored(State, Row, kept) if kept else None

        def keep(state: State) -> None:
            run.checkpoint.save_state(state_variables(state))
            self.report(state.history[self._shown :])

        if state:
            run.note(f"Resuming after iteration {len(state.history)}")
        run.note(HEADING)
        self.report(state.history if state else ())
        return cluster.together(whole_survey, run.threads, run.comm, plan, state, keep)

    def each(
        self, work: Callable[[Any], Variables], tasks: Sequence[Any], stage: str, at_once: int
    ) -> Iterable[Variables]:
        def unfinished(finished: set[int]) -> Iterator[tuple[int, Any]]:
            return (one for one in enumerate(tasks) if one[0] not in finished)

        sizes = [len(task[0].inside) for task in tasks]
        return self._run.share(cluster.Limited(work, at_once), unfinished, sizes, stage)


@dataclass
class _VolumeSummary(Summary):
    def __str__(self) -> str:
        total = self.statuses.total()
        lines = [
            f"Inverted {total - self.failed:,} of {total:,} soundings in 3D in "
            f"{self.seconds:.0f} s."
        ]
        return "\n".join([*lines, *self.failure_lines(), *self.whole, f"Result: {self.result}"])


@dataclass(frozen=True, eq=False)
class Volume:
    plan: Plan
    given: Variables
    reasons: NDArray[Any]

    @classmethod
    def read(cls, prepared: Prepared) -> "Volume":
        """Raises InputError if the inversion cannot be carried out."""
        job, recipe, places = prepared.job, prepared.recipe, prepared.places
        if job.regularisation != Regularisation():
            warn(f"{places()}the regularisation of layers has no effect in 3D; see [refinement]")
        if job.output.table and "fields" in job.output.model_fields_set:
            warn(f"{places('output')}the table of a 3D result has only the models and their misfit")
        if job.output.covariance:
            raise InputError(f"{places('output', 'covariance')}a 3D result has none; leave it out")
        problem, why, known = prepared.read_whole(
            lambda table, block: recipe.described(
                table, block, data_variables(block.survey, block.problem)
            )
        )
        known = recipe.with_line_names(known)
        with located(places()):
            start = read_models(job.input.previous) if job.input.previous else None
            plan = make_plan(problem, why, known, start, job.refinement, job.solver)
        return cls(plan, known, why)

    def describe(self) -> list[tuple[str, str]]:
        plan = self.plan
        sizes = ", ".join(f"{size:g}" for size in plan.meshes.sizes)
        cells = " x ".join(map(str, plan.meshes.whole(-1).shape[::-1]))
        tiles = f", the last in {len(plan.tiles)} tiles" if plan.tiles else ""
        memory = max(plan.whole_memory, plan.tile_memory) / 1e9
        return [
            ("Method", f"3D in cells of {sizes} m{tiles}; {cells} cells at the end"),
            ("Memory", f"about {memory:.1f} GB at least, with {cholesky.solver_name()}"),
        ]

    def write(self, run: BlockRun, outputs: Outputs, staging: Staging) -> Summary:
        outcome = invert_plan(self.plan, _JobRunner(run))
        found, attrs = (
            volume_variables(self.plan, outcome, self.given, self.reasons),
            attributes(run.prepared),
        )
        write_result(staging.path_for(outputs.result), run.total, [found], attrs)
        result = to_dataset(found, attrs)
        stage_volume(staging, result, outputs.result.with_suffix(""))
        if outputs.table:
            layered = under_soundings(result)
            names = [name for name in (*_PLACES, *_MODELS) if name in layered.variables]
            arrays = [layered[name].to_numpy() for name in names]
            crs = header_attributes(run.prepared.crs)
            columns = [
                Column(
                    name,
                    np.size(one[0]),
                    layered[name].attrs.get("units", ""),
                    attributes=crs if name in ("x", "y") else {},
                    computed=name in _MODELS,
                )
                for name, one in zip(names, arrays, strict=True)
            ]
            write_table(
                staging,
                outputs.table,
                columns,
                lambda wanted: [[arrays[i] for i in wanted]],
                outputs.headers,
            )

        summary, bad = _VolumeSummary(outputs.result, 0), self.reasons[self.reasons != ""]
        summary.statuses.update({Status.FITTED: run.total - len(bad), Status.BAD_INPUT: len(bad)})
        summary.failures = bad[:5].tolist()
        fresh = not np.isin(outcome.checked, outcome.used).any()
        summary.whole = [
            HEADING,
            *(row_line(number, row) for number, row in enumerate(outcome.history, 1)),
            f"Misfit PhiD {result.overall_misfit.item():.2f}, estimated from "
            f"{len(outcome.checked)} "
            f"soundings{' that the last updates did not use' * fresh}",
        ]
        return summary
