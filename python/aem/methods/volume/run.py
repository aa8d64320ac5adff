"""Plans a 3D inversion, runs it and describes it."""

from collections.abc import Generator

import numpy as np

from aem.methods.context import Context
from aem.methods.contract import Inversion
from aem.methods.task import Task
from aem.methods.volume import cholesky
from aem.methods.volume.coils import loop_systems
from aem.methods.volume.plan import make_plan
from aem.methods.volume.refinement import HEADING, Row, row_line
from aem.methods.volume.result import volume_variables
from aem.methods.volume.workflow import invert_plan
from aem.survey.result import Variables


class Volume(Inversion):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        loop_systems(task.sample.problem.data)
        problem, self._reasons, self._given = task.read_whole(lambda block: block.described({}))
        self._plan = make_plan(
            problem, self._reasons, self._given, task.previous, task.options, task.solver.solver
        )

    def describe(self) -> list[tuple[str, str]]:
        plan = self._plan
        sizes = ", ".join(f"{size:g}" for size in plan.meshes.sizes)
        cells = " x ".join(map(str, plan.meshes.whole(-1).shape[::-1]))
        tiles = f", the last in {len(plan.tiles)} tiles" if plan.tiles else ""
        memory = max(plan.whole_memory, plan.tile_memory) / 1e9
        return [
            ("Meshes", f"in cells of {sizes} m{tiles}; {cells} cells at the end"),
            ("Memory", f"about {memory:.1f} GB at least, with {cholesky.solver_name()}"),
        ]

    def run(self, context: Context) -> Generator[Variables, None, None]:
        outcome = invert_plan(self._plan, context)
        yield volume_variables(self._plan, outcome, self._given, self._reasons)

    def summarise(self, result: Variables) -> list[str]:
        history = zip(*(result[f"history_{name}"].data for name in Row._fields), strict=True)
        checked = np.isfinite(result["misfit"].data)
        is_fresh = not result["used"].data[checked].any()
        return [
            HEADING,
            *(row_line(number, Row(*row)) for number, row in enumerate(history, 1)),
            f"Misfit PhiD {result['overall_misfit'].data:.2f}, estimated from {checked.sum()} "
            f"soundings{' that the last updates did not use' * is_fresh}",
        ]
