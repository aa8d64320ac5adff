"""Plans a 3D inversion, runs it and describes it."""

from collections.abc import Generator

import numpy as np
from threadpoolctl import threadpool_limits

from aem._progress import duration
from aem.errors import warn
from aem.methods.context import Context
from aem.methods.contract import Inversion
from aem.methods.task import Task
from aem.methods.volume import cholesky, cost
from aem.methods.volume.coils import loop_systems
from aem.methods.volume.plan import make_plan
from aem.methods.volume.refinement import HEADING, Row, row_line
from aem.methods.volume.result import plate_variables, plate_words, volume_variables
from aem.methods.volume.splitting import most_fineness
from aem.methods.volume.workflow import Workflow
from aem.survey.result import Variables


class Volume(Inversion):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        loop_systems(task.sample.problem.data)
        problem, self._reasons, self._given = task.read_whole(lambda block: block.described({}))
        self._plan = make_plan(
            problem, self._reasons, self._given, task.previous, task.options, task.solver.solver
        )
        cost.require_room(self._plan)

    def describe(self) -> list[tuple[str, str]]:
        plan = self._plan
        sizes = ", ".join(f"{size:g}" for size in plan.meshes.sizes)
        cells = " x ".join(map(str, plan.meshes.whole(-1).shape[::-1]))
        tiles = f", the last in {len(plan.tiles)} tiles" if plan.tiles else ""
        last, turn, library = plan.meshes.sizes[-1], plan.frame.turn, cholesky.library()
        smallest = last / most_fineness(plan.options, last)
        memory = max(cost.whole_memory(plan), cost.tile_memory(plan)) / 1e9
        plain, split = map(duration, cost.seconds_needed(plan))
        return [
            ("Meshes", f"in cells of {sizes} m{tiles}; {cells} cells at the end"),
            *[("", f"turned by {turn:g} degrees from east and north")] * bool(turn),
            *[("", f"split down to {smallest:g} m where need be")] * (smallest < last),
            *([("Start", plate_words(plate_variables(plan)))] if plan.plate else []),
            (
                "Time",
                f"about {plain} of one processor, if each mesh takes {cost.UPDATES} updates"
                + f"; {split} if cells are split" * (smallest < last),
            ),
            ("Memory", f"about {memory:.1f} GB" + f", with {library}" * bool(library)),
        ]

    def run(self, context: Context) -> Generator[Variables, None, None]:
        with threadpool_limits(1, "blas"):
            outcome = Workflow(self._plan, context).run()
        result = volume_variables(self._plan, outcome, self._given, self._reasons)
        fit, misfit = self._plan.plate, float(result["overall_misfit"].data)
        if fit and misfit > 2 * max(fit.misfit, self._plan.solver.target_misfit):
            warn(
                f"the plate fits to PhiD {fit.misfit:.3g}, but the model in cells only to "
                f"{misfit:.3g}; the conductor is probably thinner than those, so go by the plate"
            )
        yield result

    def summarise(self, result: Variables) -> list[str]:
        history = zip(*(result[f"history_{name}"].data for name in Row._fields), strict=True)
        checked = np.isfinite(result["misfit"].data)
        is_fresh = not result["used"].data[checked].any()
        return [
            *([f"It started from {plate_words(result)}"] if "plate_dip" in result else []),
            HEADING,
            *(row_line(number, Row(*row)) for number, row in enumerate(history, 1)),
            f"Misfit PhiD {result['overall_misfit'].data:.2f}, estimated from {checked.sum()} "
            f"soundings{' that the last updates did not use' * is_fresh}",
        ]
