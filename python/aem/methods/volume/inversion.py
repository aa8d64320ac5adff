"""A 3D inversion: the whole survey on ever finer meshes, its tiles, and a last check of the fit."""

import functools
import threading
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from aem._arrays import Floats, Integers
from aem._memory import available_memory, require_memory
from aem._progress import Callback, duration
from aem.errors import warn
from aem.inversion.options import Solver
from aem.inversion.parameters import Prior
from aem.methods.context import Context, Workers
from aem.methods.contract import Inversion
from aem.methods.invert import invert as invert_by
from aem.methods.ranks import Ranks
from aem.methods.sharing import Limited
from aem.methods.task import Task
from aem.methods.volume import Refinement, cholesky
from aem.methods.volume.mesh import Grid, Tile, middles
from aem.methods.volume.octree import Gridded, Octree, Stitched
from aem.methods.volume.plan import UPDATES, VolumePlan, make_plan, with_plate_error
from aem.methods.volume.plate import PlateFit
from aem.methods.volume.refinement import CHECKING, Iteration, Stage, State, descend, most_fineness
from aem.methods.volume.simulation import SMALLER
from aem.methods.volume.soundings import loop_systems
from aem.survey.result import Variables, restored, state_variables, variable
from aem.survey.survey import Survey

_TILES = "tile-"  # their name in a checkpoint
_CHECKED, _FEWEST_CHECKED = 8, 4  # times the test soundings, in all; and soundings of a tile
_HEADING = (
    "Iteration   Tile  Cell (m)  Soundings  PhiD before     after     early       beta  Time (s)"
)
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


def _table_line(number: int, row: Iteration) -> str:
    """Write an iteration under `_HEADING`, like the paper's Tables 1 and 2."""
    tile = f"{row.tile:g}" if row.tile else "all"
    note = {1.0: "", 0.0: "  not kept"}.get(row.step_length, "  shortened")
    return (
        f"{number:9d} {tile:>6} {row.cell_size:9g} {row.soundings:10g} "
        f"{row.misfit_before:12.2f} {row.misfit_after:9.2f} {row.early_misfit:9.2f} "
        f"{row.trade_off:10.3g} {row.seconds:9.0f}{note}"
    )


def _restored(kept: Variables) -> State:
    """Read a state from a checkpoint. One of format 1 holds its models in their grid's shape."""
    state = restored(State, Iteration, kept)
    return replace(state, model=state.model.ravel(), reference=state.reference.ravel())


def _carried(stage: Stage, model: Floats, source: Grid) -> Floats:
    model = Octree.of(source).on_grid(model)
    return np.clip(stage.grid.carried(model, source), *stage.bounds).ravel()


def _invert_whole(
    ranks: Ranks,
    threads: int,
    plan: VolumePlan | None = None,
    state: State | None = None,
    keep: Callable[[State], None] = lambda state: None,
) -> State:
    """Invert the whole survey, with ranks sharing the transmitters. Only rank 0 has the plan."""
    given = (plan, state)
    plan, state = ranks.deal((lambda _: given) if plan else None)
    assert plan is not None
    if state is None:
        first = plan.whole_stage(0)
        state = plan.first_state(first, first.model_from(plan.columns), plan.options.soundings)
    for level in plan.whole_levels[state.level :]:
        stage = replace(plan.whole_stage(level), ranks=ranks, threads=threads)
        if level > state.level:
            model = _carried(stage, state.model, plan.meshes.whole(state.level))
            state = State(level, model, model, state.soundings, state.used, state.history)
            keep(state)
        states = descend(with_plate_error(stage, plan.plate), state)
        for state in states:
            keep(state)
    return state


def _invert_tile(
    threads: int, task: tuple[Stage, State, PlateFit | None]
) -> Generator[Variables, None, Variables]:
    stage, state, plate = task
    states = descend(with_plate_error(replace(stage, threads=threads), plate), state)
    for state in states:
        yield state_variables(state)
    return state_variables(state)


def _predict(threads: int, task: tuple[Stage, Floats, Integers]) -> Variables:
    stage, model, rows = task
    stage = replace(stage, threads=threads)
    predicted = stage.predict(stage.simulation(model), rows)
    return {"predicted": variable("sounding datum", predicted, "")}


class _Outcome(NamedTuple):
    gridded: Gridded
    history: list[Iteration]
    used: Integers  # by the last updates
    checked: Integers
    predicted: Floats  # of those


class _Workflow:
    """Carries out a plan. It keeps each state in the checkpoint, and shows each iteration once."""

    def __init__(self, plan: VolumePlan, workers: Workers) -> None:
        self._plan, self._workers = plan, workers
        self._shown: dict[float, int] = {}  # the number of iterations, by tile

    def run(self) -> _Outcome:
        plan, last, note = self._plan, self._plan.whole_stage(-1), self._workers.progress.note
        kept = self._workers.store.load_state()
        if kept:
            note(f"Resuming after iteration {len(kept['history'].data)}")
        note(_HEADING)
        resumed = self._show(kept) if kept else None
        whole = self._workers.together(_invert_whole, plan, resumed, self._keep)
        if plan.tiles:
            coarse, tiles = plan.meshes.whole(whole.level), plan.tiles
            stages = [plan.tile_stage(index) for index in range(len(tiles))]
            start = _carried(last, whole.model, coarse).reshape(last.grid.shape)
            starts = [_carried(stage, whole.model, coarse) for stage in stages]
            states = self._invert_tiles(stages, starts)
        else:
            start = Octree.of(last.grid, whole.cells).on_grid(whole.reference)
            tiles, stages, starts, states = [Tile()], [last], [start], [whole]

        stages = [
            replace(stage, cells=end.cells) for stage, end in zip(stages, states, strict=True)
        ]
        model, used = Stitched(plan.meshes, last.grid, start), np.zeros(0, np.int64)
        for tile, stage, end, before in zip(tiles, stages, states, starts, strict=True):
            model = model.changed(tile, stage.tree, end.model - stage.tree.inherited(before))
            latest = end.used if len(end.used) else np.intersect1d(whole.used, stage.inside)
            used = np.union1d(used, latest)
        history = [row for state in (whole, *states[: len(plan.tiles)]) for row in state.history]
        gridded = model.on_the_map(plan.frame)
        gridded = gridded._replace(model=np.clip(gridded.model, *last.bounds))
        return _Outcome(gridded, history, used, *self._check(model, stages, states, used))

    def _show(self, kept: Variables) -> State:
        """Print the new iterations of a state from the checkpoint, and return it."""
        state = _restored(kept)
        for count, row in enumerate(state.history, 1):
            if count > self._shown.get(row.tile, 0):
                self._shown[row.tile] = count
                self._workers.progress.note(_table_line(sum(self._shown.values()), row))
        return state

    def _keep(self, state: State) -> None:
        kept = state_variables(state)
        self._workers.store.save_state(kept)
        self._show(kept)
        size, count = self._plan.meshes.sizes[state.level], len(self._plan.soundings)
        updates = sum(row.cell_size <= size for row in state.history)
        meshes = state.level + updates / max(UPDATES, updates + 1)
        self._workers.progress.advance(int(count * meshes / len(self._plan.whole_levels)), count)

    def _for_each_tile(
        self,
        work: Callable[[int, Any], Any],
        tasks: Sequence[Any],
        name: str,
        watch: Callable[[Variables], object] | None = None,
    ) -> Iterable[Variables]:
        """Do as many tasks at once as fit in memory. Each is a tuple that begins with its stage."""
        plan, threads = self._plan, self._workers.threads
        room = available_memory(plan.options.memory_limit, others=1) // max(plan.tile_memory(), 1)
        at_once = int(max(min(threads, len(tasks), room), 1))
        limited = Limited(functools.partial(work, threads // at_once), at_once)
        sizes = [len(stage.inside) for stage, *_ in tasks]
        return self._workers.map(limited, tasks.__getitem__, sizes, name, watch)

    def _invert_tiles(self, stages: Sequence[Stage], starts: Sequence[Floats]) -> list[State]:
        begun, tasks = self._workers.unfinished(_TILES), []
        for index, (stage, start) in enumerate(zip(stages, starts, strict=True)):
            if index in begun:
                state = self._show(begun[index])
            else:
                state = self._plan.first_state(stage, start, stage.options.tile_soundings)
            tasks.append((stage, state, self._plan.plate))
        return list(map(self._show, self._for_each_tile(_invert_tile, tasks, _TILES, self._show)))

    def _check(
        self, model: Stitched, stages: Sequence[Stage], states: Sequence[State], used: Integers
    ) -> tuple[Integers, Floats]:
        """Return fresh soundings and their response, as the test soundings chose the updates."""
        soundings, tests, tasks = self._plan.soundings, self._plan.options.test_soundings, []
        for stage, state in zip(stages, states, strict=True):
            unused = np.setdiff1d(stage.inside, used)
            fresh = np.setdiff1d(unused, stage.test_soundings(state.level))
            least = min(tests, len(stage.inside) / 4)
            pool = next(rows for rows in (fresh, unused, stage.inside) if len(rows) >= least)
            count = max(_CHECKED * tests * len(stage.inside) // len(soundings), _FEWEST_CHECKED)
            rows = soundings.draw(pool, count, stage.random(CHECKING))
            tasks.append((stage, np.clip(model.on(stage.tree), *stage.bounds), rows))
        blocks = self._for_each_tile(_predict, tasks, "checked-")
        predicted = np.concatenate([block["predicted"].data for block in blocks])
        return np.concatenate([rows for *_, rows in tasks]), predicted


def _model_variables(plan: VolumePlan, gridded: Gridded) -> Variables:
    edges, ground, model = gridded
    conductivity = np.where(middles(edges[2])[:, None, None] < ground, 10**model, np.nan)
    meaning = "conductivity; NaN in the air"
    variables = {"conductivity": variable("level northing easting", conductivity, meaning, "S/m")}
    for name, nodes in zip(("easting", "northing", "level"), edges, strict=True):
        variables[name] = variable(name, middles(nodes), "of the cells' centres", "m")
        variables[f"{name}_edge"] = variable(f"{name}_edge", nodes, "of the cells' faces", "m")
    turn, depth = np.array(float(plan.frame.turn)), np.array(float(plan.meshes.core_depth))
    return variables | {
        "ground": variable("northing easting", ground, "elevation of the mesh's ground", "m"),
        "mesh_azimuth": variable("", turn, "of the axis that was nearest to north", "degrees"),
        "core_depth": variable("", depth, "of the fine cells, below the lowest ground", "m"),
    }


def _plate_variables(plan: VolumePlan) -> Variables:
    """Describe, on the map, any plate from which the inversion starts."""
    if plan.plate is None:
        return {}
    plate = plan.plate.plate
    x, y = plan.frame.to_map(np.array(plate.x), np.array(plate.y))
    direction = (plate.direction + plan.frame.turn) % 360
    values = plate._asdict() | {"x": x, "y": y, "direction": direction, "misfit": plan.plate.misfit}
    return {f"plate_{name}": variable("", np.array(values[name]), *_PLATE[name]) for name in _PLATE}


def _plate_words(variables: Variables) -> str:
    return (
        "a plate of {conductance:.3g} S, {length:.0f} m long and {thickness:.0f} m thick, "
        "whose top is at ({x:.0f}, {y:.0f}, {top:.0f}); it dips {dip:.0f} degrees towards "
        "{direction:03.0f} for {extent:.0f} m, and fits to PhiD {misfit:.3g}"
    ).format(**{name: float(variables[f"plate_{name}"].data) for name in _PLATE})


class Volume(Inversion):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        loop_systems(task.sample.problem.data)
        problem, self._reasons, self._given = task.read_whole(lambda block: block.described({}))
        self._plan = plan = make_plan(
            problem, self._reasons, self._given, task.previous, task.options, task.solver.solver
        )
        x, y, limit = plan.soundings.x, plan.soundings.y, plan.options.memory_limit
        self._sizes = ", ".join(f"{size:g}" for size in plan.meshes.sizes)
        what = f"inverting {np.ptp(x):,.0f} by {np.ptp(y):,.0f} m in cells of {self._sizes} m"
        require_memory(plan.whole_memory(), what, SMALLER, limit, others=1)
        require_memory(plan.tile_memory(), f"a tile, in {what},", SMALLER, limit, others=1)

    def describe(self) -> list[tuple[str, str]]:
        plan, last = self._plan, self._plan.meshes.sizes[-1]
        cells = " x ".join(map(str, plan.meshes.whole(-1).shape[::-1]))
        tiles = f", the last in {len(plan.tiles)} tiles" if plan.tiles else ""
        lines = [("Meshes", f"in cells of {self._sizes} m{tiles}; {cells} cells at the end")]
        plain, split = map(duration, plan.seconds_needed())
        time = f"about {plain} of one processor, if each mesh takes {UPDATES} updates"
        memory = f"about {max(plan.whole_memory(), plan.tile_memory()) / 1e9:.1f} GB"
        smallest = last / most_fineness(plan.options, last)
        if plan.frame.turn:
            lines.append(("", f"turned by {plan.frame.turn:g} degrees from east and north"))
        if smallest < last:
            lines.append(("", f"split down to {smallest:g} m where need be"))
            time += f"; {split} if cells are split"
        if plan.plate:
            lines.append(("Start", _plate_words(_plate_variables(plan))))
        if cholesky.library():
            memory += f", with {cholesky.library()}"
        return [*lines, ("Time", time), ("Memory", memory)]

    def run(self, context: Context) -> Generator[Variables, None, None]:
        plan = self._plan
        with threadpool_limits(1, "blas"):
            outcome = _Workflow(plan, context).run()
        fit = self._fit_variables(outcome)
        misfit = float(fit["overall_misfit"].data)
        if plan.plate and misfit > 2 * max(plan.plate.misfit, plan.solver.target_misfit):
            warn(
                f"the plate fits to PhiD {plan.plate.misfit:.3g}, but the model in cells only to "
                f"{misfit:.3g}; the conductor is probably thinner than those, so go by the plate"
            )
        yield self._given | _model_variables(plan, outcome.gridded) | fit | _plate_variables(plan)

    def _fit_variables(self, outcome: _Outcome) -> Variables:
        plan, observed, count = self._plan, self._given["observed"], len(self._reasons)
        problem, checked = plan.soundings.problem.take(outcome.checked), plan.rows[outcome.checked]
        weight = problem.inverse_noise
        squares = np.where(weight > 0, (problem.observed - outcome.predicted) * weight, 0) ** 2
        predicted, misfit = np.full(observed.data.shape, np.nan), np.full(count, np.nan)
        predicted[checked] = outcome.predicted[:, problem.data.given_order]
        misfit[checked] = squares.sum(axis=1) / np.count_nonzero(weight, axis=1)
        overall = squares.sum() / np.count_nonzero(weight)
        used = np.isin(np.arange(count), plan.rows[outcome.used])
        attrs = observed.attrs | {"long_name": "the model's response, where it was checked"}
        variables = {
            "predicted": observed._replace(data=predicted, attrs=attrs),
            "misfit": variable("sounding", misfit, "PhiD, where the model was checked"),
            "overall_misfit": variable("", np.array(overall), "PhiD of those soundings"),
            "used": variable("sounding", used.astype(np.int8), "1 if in a last update"),
            "reason": variable(
                "sounding", self._reasons, "why it was left out; empty if it was not"
            ),
        }
        history = np.reshape(outcome.history, (-1, len(Iteration._fields)))
        for name, column in zip(Iteration._fields, history.T, strict=True):
            variables[f"history_{name}"] = variable("iteration", column, *_HISTORY[name])
        return variables

    def summarise(self, result: Variables) -> list[str]:
        history = zip(*(result[f"history_{name}"].data for name in Iteration._fields), strict=True)
        checked = np.isfinite(result["misfit"].data)
        fresh = "" if result["used"].data[checked].any() else " that the last updates did not use"
        start = [f"It started from {_plate_words(result)}"] if "plate_dip" in result else []
        return [
            *start,
            _HEADING,
            *(_table_line(number, Iteration(*row)) for number, row in enumerate(history, 1)),
            f"Misfit PhiD {result['overall_misfit'].data:.2f}, estimated from {checked.sum()} "
            f"soundings{fresh}",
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
