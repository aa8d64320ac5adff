"""Plans a 3D inversion, runs it and describes its result."""

import threading
from collections.abc import Generator
from typing import Any

import numpy as np
import xarray
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import threadpool_limits

from aem._progress import Callback, duration
from aem.errors import warn
from aem.inversion.options import Solver
from aem.inversion.parameters import Prior
from aem.methods.context import Context
from aem.methods.contract import Inversion
from aem.methods.invert import invert as invert_by
from aem.methods.task import Task
from aem.methods.volume import Refinement, cholesky
from aem.methods.volume.coils import loop_systems
from aem.methods.volume.plan import Plan, make_plan
from aem.methods.volume.refinement import HEADING, Row, most_fineness, row_line
from aem.methods.volume.workflow import (
    UPDATES,
    Outcome,
    Workflow,
    require_room,
    seconds_needed,
    tile_memory,
    whole_memory,
)
from aem.survey.result import Variables, variable
from aem.survey.survey import Survey

_HISTORY = {
    "tile": ("from 1; 0 for the whole survey", ""),
    "cell_size": ("of the mesh's smallest cells", "m"),
    "soundings": ("in the update", ""),
    "misfit_before": ("PhiD of the test soundings", ""),
    "misfit_after": ("the same, after the update", ""),
    "early_misfit": ("the same, in the first quarter of the windows", ""),
    "trade_off": ("beta", ""),
    "step_length": ("0 if the update was not kept", ""),
    "solver_iterations": ("linear solves, one for each beta or damping that was tried", ""),
    "seconds": ("by the clock", "s"),
}


_PLATE = {
    "x": ("easting of the middle of its top edge", "m"),
    "y": ("northing of that", "m"),
    "top": ("elevation of that", "m"),
    "direction": ("towards which it dips, clockwise from north", "degrees"),
    "dip": ("from the horizontal", "degrees"),
    "length": ("along the strike", "m"),
    "extent": ("down the dip", "m"),
    "conductance": ("conductivity times thickness", "S"),
    "thickness": ("or less, if the first windows are too late to tell", "m"),
    "misfit": ("PhiD of the plate and its host", ""),
}


def plate_variables(plan: Plan) -> Variables:
    """Of the plate from which it starts, if any, on the map."""
    if plan.plate is None:
        return {}
    plate = plan.plate.plate
    x, y = plan.frame.to_map(np.array(plate.x), np.array(plate.y))
    plate = plate._replace(
        x=float(x), y=float(y), direction=(plate.direction + plan.frame.turn) % 360
    )
    values = plate._asdict() | {"misfit": plan.plate.misfit}
    return {f"plate_{k}": variable("", np.array(one), *_PLATE[k]) for k, one in values.items()}


def plate_words(found: Variables) -> str:
    return (
        "a plate of {conductance:.3g} S, {length:.0f} m long and {thickness:.0f} m thick, "
        "whose top is at ({x:.0f}, {y:.0f}, {top:.0f}); it dips {dip:.0f} degrees towards "
        "{direction:03.0f} for {extent:.0f} m, and fits to PhiD {misfit:.3g}"
    ).format(**{name: float(found[f"plate_{name}"].data) for name in _PLATE})


def volume_variables(
    plan: Plan, outcome: Outcome, given: Variables, reasons: NDArray[Any]
) -> Variables:
    """`given` has the whole survey's positions and data."""
    (edges, ground, model), problem = outcome.gridded, plan.soundings.problem.take(outcome.checked)
    middles = [(one[1:] + one[:-1]) / 2 for one in edges]
    conductivity = np.where(middles[2][:, None, None] < ground, 10**model, np.nan)
    found = {
        "conductivity": variable(
            "level northing easting", conductivity, "conductivity; NaN in the air", "S/m"
        )
    }
    for name, centres, nodes in zip(("easting", "northing", "level"), middles, edges, strict=True):
        found[name] = variable(name, centres, "of the cells' centres", "m")
        found[f"{name}_edge"] = variable(f"{name}_edge", nodes, "of the cells' faces", "m")
    found["ground"] = variable("northing easting", ground, "elevation of the mesh's ground", "m")
    for name, value, meaning, units in (
        ("mesh_azimuth", plan.frame.turn, "of the axis that was nearest to north", "degrees"),
        ("core_depth", plan.meshes.core_depth, "of the fine cells, below the lowest ground", "m"),
    ):
        found[name] = variable("", np.array(float(value)), meaning, units)

    weight, checked = problem.inverse_noise, plan.rows[outcome.checked]
    squares = np.where(weight > 0, (problem.observed - outcome.predicted) * weight, 0) ** 2
    predicted, misfit = np.full(given["observed"].data.shape, np.nan), np.full(len(reasons), np.nan)
    predicted[checked] = outcome.predicted[:, problem.data.given_order]
    misfit[checked] = squares.sum(axis=1) / np.count_nonzero(weight, axis=1)
    overall = squares.sum() / np.count_nonzero(weight)
    used = np.isin(np.arange(len(reasons)), plan.rows[outcome.used])
    found |= {
        "predicted": given["observed"]._replace(
            data=predicted,
            attrs=given["observed"].attrs
            | {"long_name": "the model's response, where it was checked"},
        ),
        "misfit": variable("sounding", misfit, "PhiD, where the model was checked"),
        "overall_misfit": variable("", np.array(overall), "PhiD of those soundings"),
        "used": variable("sounding", used.astype(np.int8), "1 if in a last update"),
        "reason": variable("sounding", reasons, "why it was left out; empty if it was not"),
    }
    history = np.reshape(outcome.history, (-1, len(Row._fields)))
    for name, column in zip(Row._fields, history.T, strict=True):
        found[f"history_{name}"] = variable("iteration", column, *_HISTORY[name])
    return given | found | plate_variables(plan)


class Volume(Inversion):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        loop_systems(task.sample.problem.data)
        problem, self._reasons, self._given = task.read_whole(lambda block: block.described({}))
        self._plan = make_plan(
            problem, self._reasons, self._given, task.previous, task.options, task.solver.solver
        )
        require_room(self._plan)

    def describe(self) -> list[tuple[str, str]]:
        plan = self._plan
        sizes = ", ".join(f"{size:g}" for size in plan.meshes.sizes)
        cells = " x ".join(map(str, plan.meshes.whole(-1).shape[::-1]))
        tiles = f", the last in {len(plan.tiles)} tiles" if plan.tiles else ""
        last, turn, library = plan.meshes.sizes[-1], plan.frame.turn, cholesky.library()
        smallest = last / most_fineness(plan.options, last)
        memory = max(whole_memory(plan), tile_memory(plan)) / 1e9
        plain, split = map(duration, seconds_needed(plan))
        return [
            ("Meshes", f"in cells of {sizes} m{tiles}; {cells} cells at the end"),
            *[("", f"turned by {turn:g} degrees from east and north")] * bool(turn),
            *[("", f"split down to {smallest:g} m where need be")] * (smallest < last),
            *([("Start", plate_words(plate_variables(plan)))] if plan.plate else []),
            (
                "Time",
                f"about {plain} of one processor, if each mesh takes {UPDATES} updates"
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


def invert(
    survey: Survey,
    *,
    conductivity: Prior | ArrayLike = 0.01,
    previous: xarray.Dataset | None = None,
    refinement: Refinement | None = None,
    solver: Solver | None = None,
    threads: int | None = None,
    progress: Callback | bool = False,
    cancel: threading.Event | None = None,
) -> xarray.Dataset:
    """Invert a survey for a 3D earth, by the adaptive workflow of Yang and Oldenburg.

    Parameters
    ----------
    survey : Survey
        It needs x and y. Its heading is found from the order of the soundings on each line.
    conductivity : Prior or float, default 0.01
        The halfspace to start from, in S/m. A `Prior` also gives bounds.
    previous : xarray.Dataset, optional
        Layered models to start from instead, such as the result of a layered inversion.
    refinement : Refinement, optional
        The meshes, tiles and numbers of soundings.
    solver : Solver, optional
        Its `target_misfit` counts, and its `max_iterations` for the whole survey and for each tile.
    threads : int, optional
        By default all processors.
    progress : bool or callable, default False
        As for `aem.invert`.
    cancel : threading.Event, optional
        Set it to stop after the iterations that are under way.

    Returns
    -------
    xarray.Dataset
        `conductivity` (level, northing, easting) in S/m, with the fit and the table of iterations.

    Raises
    ------
    InputError
        If the soundings have no positions, or the meshes need more memory than there is.

    Examples
    --------
    >>> import aem
    >>> system, geometry = aem.builtin_system("tempest"), aem.Geometry(120, txrx_dx=-110)
    >>> z = aem.forward(system, aem.Earth([[0.02], [0.02]]), geometry).secondary[:, 2]
    >>> data = aem.Observations(system, {"z": z}, {"z": aem.noise_model(z, 0.01, 10)})
    >>> survey = aem.Survey([data], geometry, x=[0, 100], y=0, elevation=0)
    >>> options, solver = aem.volume.Refinement(cell_sizes=[200]), aem.Solver(max_iterations=0)
    >>> aem.volume.invert(survey, refinement=options, solver=solver).conductivity.dims
    ('level', 'northing', 'easting')
    """
    return invert_by(
        survey,
        conductivity=conductivity if isinstance(conductivity, Prior) else Prior(conductivity),
        solver=solver,
        method=refinement or Refinement(),
        previous=previous,
        threads=threads,
        progress=progress,
        cancel=cancel,
    )
