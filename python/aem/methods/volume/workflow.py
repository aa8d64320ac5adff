"""The whole survey on ever finer meshes, then its tiles, then a last check of the fit."""

import functools
import math
import time
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from aem._arrays import Floats, Integers
from aem._memory import available_memory, require_memory
from aem.methods.context import Workers
from aem.methods.ranks import Ranks
from aem.methods.sharing import Limited
from aem.methods.volume import cholesky
from aem.methods.volume.gauss_newton import Cooling
from aem.methods.volume.grids import Grid, Gridded, Octree, Stitched, Tile, map_grid, on_grid
from aem.methods.volume.mesh import MU0
from aem.methods.volume.plan import Plan
from aem.methods.volume.plate import Plate, PlateFit
from aem.methods.volume.refinement import (
    HEADING,
    MOST_SPLIT,
    Row,
    State,
    descend,
    most_fineness,
    row_line,
)
from aem.methods.volume.simulation import SMALLER, at_once, memory_needed
from aem.methods.volume.stage import Stage
from aem.survey.result import Variables, restored, state_variables, variable

UPDATES = 4  # on a mesh, as a rule
_CLOSING_UPDATES = 2
_TRIAL_CELLS, _TRIAL_SOUNDINGS = 4, 16  # across the survey; and in its update


def _growth(plan: Plan) -> float:
    """Of the last mesh's cells, if as many are split as may be."""
    return float(1 + 8 * MOST_SPLIT * np.log2(most_fineness(plan.options, plan.meshes.sizes[-1])))


def _memory(plan: Plan, grid: Grid, soundings: int, is_last: bool) -> float:
    """Bytes for one stage: two factorisations, and sensitivities after four additions."""
    coils, options, edges = plan.soundings.coils, plan.options, float(grid.edges)
    count = soundings + 4.0 * options.added_soundings
    if is_last:
        count, edges = max(count, _closing_soundings(plan)), edges * _growth(plan)
    count = min(count, len(plan.soundings))
    jacobian = 4 * (1.4 * count + 2 * at_once(int(count), 1)) * coils.rows * 0.75 * edges / 3
    fields = memory_needed(edges, coils, at_once(int(count), 1), True, np.float32)
    return float(fields + cholesky.factor_bytes(edges, np.float32) + jacobian)


def _closing_soundings(plan: Plan) -> int:
    return plan.options.closing_soundings * (3 if plan.tiles else 2) // 2


def _tile_soundings(plan: Plan) -> int:
    return 3 * plan.options.tile_soundings // 2


def tile_memory(plan: Plan) -> float:
    grids = map(plan.meshes.mixed, plan.tiles)
    return max((_memory(plan, one, _tile_soundings(plan), True) for one in grids), default=0)


def whole_memory(plan: Plan) -> float:
    """For the whole survey's meshes, or for the result."""
    stages = map(plan.whole_stage, plan.whole_levels)
    needs = [_memory(plan, one.grid, plan.options.soundings, one.is_last) for one in stages]
    cells = np.prod(map_grid(plan.meshes, plan.frame, 1, 1).shape, dtype=float)
    return max([8 * 12 * float(cells), *needs])


def require_room(plan: Plan) -> None:
    x, y, limit = plan.soundings.x, plan.soundings.y, plan.options.memory_limit
    sizes = ", ".join(f"{one:g}" for one in plan.meshes.sizes)
    what = f"inverting {np.ptp(x):,.0f} by {np.ptp(y):,.0f} m in cells of {sizes} m"
    require_memory(whole_memory(plan), what, SMALLER, limit, others=1)
    require_memory(tile_memory(plan), f"a tile, in {what},", SMALLER, limit, others=1)


def seconds_needed(plan: Plan) -> tuple[float, float]:
    """Of one processor, without and with split cells, by a trial on a mesh of a few cells."""
    size = max(np.ptp(plan.soundings.x), np.ptp(plan.soundings.y), 1) / _TRIAL_CELLS
    grid = replace(
        plan.meshes, sizes=[max(size, plan.meshes.sizes[0]), plan.meshes.sizes[-1]]
    ).whole(0)
    stage, model = replace(plan.whole_stage(0), grid=grid), np.log10(plan.typical)
    rows = stage.inside[np.linspace(0, len(stage.inside) - 1, _TRIAL_SOUNDINGS).astype(int)]
    cells, marks = np.full(len(stage.tree), model), [time.perf_counter()]
    with threadpool_limits(1, "blas"):
        simulation = stage.simulation(cells)
        marks.append(time.perf_counter())
        stage.linearise(simulation, rows, cells, cells, Cooling(np.nan, 1, 0, False))
        marks.append(time.perf_counter())
    factorising, solving = np.diff(marks) / [1, len(rows)]

    def on(edges: float, soundings: int, updates: int = UPDATES + 1) -> float:
        count = min(soundings, len(plan.soundings))
        count += min(plan.options.test_soundings, len(plan.soundings)) // 2  # which cost less
        ratio, updates = edges / grid.edges, min(updates, plan.solver.max_iterations + 1)
        return float(updates * (factorising * ratio**1.5 + solving * count * ratio**1.1))

    meshes = [(plan.meshes.whole(one).edges, plan.options.soundings) for one in plan.whole_levels]
    meshes += [(plan.meshes.mixed(one).edges, _tile_soundings(plan)) for one in plan.tiles]
    last = meshes[-max(len(plan.tiles), 1) :]
    plain = sum(on(*one) for one in meshes)
    plain += sum(on(edges, _closing_soundings(plan), _CLOSING_UPDATES) for edges, _ in last)
    growths = np.arange(1, _growth(plan) + 0.1, 8 * MOST_SPLIT)[1:]
    return plain, plain + sum(on(g * edges, count) for edges, count in last for g in growths)


_BLUR = 2.0  # cells: as thick as they make a thin plate
_THINNER = 0.7  # of that, below which the updates cannot make up for it


def _points(plate: Plate, cell: float) -> Floats:
    """Evenly through so much of its thickness that cells of that width blur it to the whole."""
    spread = math.sqrt(max(plate.thickness**2 - (_BLUR * cell) ** 2, 0))
    counts = (max(math.ceil(4 * one / cell), 1) for one in (plate.length, plate.extent, spread))
    along, down, across = ((np.arange(count) + 0.5) / count for count in counts)
    offsets = np.outer(across - 0.5, spread * plate.normal)
    return np.reshape(plate.points(along, down)[:, None] + offsets, (-1, 3))


def with_plate(stage: Stage, model: Floats, plate: Plate) -> tuple[Octree, Floats]:
    """The stage's cells, split round the plate; and a model on its grid, with the plate added."""
    tree, fineness = stage.tree, most_fineness(stage.options, stage.cell_size)
    while tree.fineness < fineness:
        within = tree.find_at(_points(plate, stage.cell_size / tree.fineness / 2))
        rows = np.unique(tree.around(np.unique(within)))
        rows = rows[tree.is_smallest[rows]]
        if not 0 < len(rows) <= MOST_SPLIT * np.prod(stage.grid.shape):
            break
        tree = tree.split(rows)
    points = _points(plate, stage.cell_size / tree.fineness)
    area = np.bincount(tree.find_at(points), minlength=len(tree)) * plate.length * plate.extent
    added = plate.conductance * area / len(points) / tree.widths.prod(axis=1)
    return tree, np.clip(np.log10(10 ** tree.inherited(model) + added), *stage.bounds)


def allowing_for_thickness(stage: Stage, fit: PlateFit | None) -> Stage:
    """The stage, with the error of cells that make the plate far thicker than the data show it.

    They fill the trough above it in the early windows, and updates would drain its top instead.
    """
    if fit is None:
        return stage
    tree, model = with_plate(stage, stage.model_from(fit.host), fit.plate)
    thickness = _BLUR * stage.cell_size / tree.fineness
    if fit.plate.thickness > _THINNER * thickness:
        return stage
    split, rows = replace(stage, cells=tree.cells), np.union1d(stage.inside, stage.outside)
    error = np.zeros(fit.predicted.shape)
    error[rows] = split.predict(split.simulation(model), rows) - fit.predicted[rows]
    is_early = stage.soundings.delays < MU0 * fit.plate.conductance * thickness
    return replace(stage, plate_error=error * is_early)


_TILES = "tile-"
_CHECKED = 8  # times the test soundings


def _restored(kept: Variables) -> State:
    """A checkpoint of format 1 holds its models in the shape of their grid."""
    state = restored(State, Row, kept)
    return replace(state, model=state.model.ravel(), reference=state.reference.ravel())


def _carried(stage: Stage, model: Floats, source: Grid) -> Floats:
    model = on_grid(Octree.of(source), model)
    return np.clip(stage.grid.carried(model, source), *stage.bounds).ravel()


def _first_state(plan: Plan, stage: Stage, model: Floats, soundings: int) -> State:
    """From a model on the stage's grid. Any plate goes in where that is the last to be inverted."""
    if plan.plate is None or (plan.tiles and not stage.tile):
        return State(0, model, model, soundings)
    tree, model = with_plate(stage, model, plan.plate.plate)
    return State(0, model, model, soundings, cells=tree.cells)


def whole_survey(
    ranks: Ranks,
    threads: int,
    plan: Plan | None = None,
    state: State | None = None,
    keep: Callable[[State], None] = lambda state: None,
) -> State:
    """Every rank calls this, and takes a share of the transmitters. Only rank 0 gives the rest."""
    given = (plan, state)
    plan, state = ranks.deal((lambda _: given) if plan else None)
    assert plan is not None
    if state is None:
        first = plan.whole_stage(0)
        state = _first_state(plan, first, first.model_from(plan.columns), plan.options.soundings)
    for level in plan.whole_levels[state.level :]:
        stage = replace(plan.whole_stage(level), ranks=ranks, threads=threads)
        if level > state.level:
            model = _carried(stage, state.model, plan.meshes.whole(state.level))
            keep(state := State(level, model, model, state.soundings, state.used, state.history))
        for later in descend(allowing_for_thickness(stage, plan.plate), state):
            keep(state := later)
    return state


def _invert_tile(
    threads: int, task: tuple[Stage, State, PlateFit | None]
) -> Generator[Variables, None, Variables]:
    stage, state, plate = task
    for later in descend(allowing_for_thickness(replace(stage, threads=threads), plate), state):
        yield state_variables(state := later)
    return state_variables(state)


def _predict(threads: int, task: tuple[Stage, Floats, Integers]) -> Variables:
    stage, model, rows = task
    stage = replace(stage, threads=threads)
    predicted = stage.predict(stage.simulation(model), rows)
    return {"predicted": variable("sounding datum", predicted, "")}


@dataclass(frozen=True, eq=False)
class Outcome:
    gridded: Gridded
    history: list[Row]
    used: Integers  # by the last updates
    checked: Integers
    predicted: Floats  # of those


class _Table:
    """Shows each iteration once, as it ends."""

    def __init__(self, workers: Workers) -> None:
        self._note, self._shown = workers.progress.note, dict[float, int]()
        self._note(HEADING)

    def show(self, history: Sequence[Row]) -> None:
        for row in history[self._shown.get(history[0].tile, 0) :] if history else ():
            self._shown[row.tile] = self._shown.get(row.tile, 0) + 1
            self._note(row_line(sum(self._shown.values()), row))


class Workflow:
    def __init__(self, plan: Plan, workers: Workers) -> None:
        self._plan, self._workers = plan, workers
        kept = workers.store.load_state()
        self._resumed = _restored(kept) if kept else None
        if self._resumed:
            workers.progress.note(f"Resuming after iteration {len(self._resumed.history)}")
        self._table = _Table(workers)

    def run(self) -> Outcome:
        plan, last = self._plan, self._plan.whole_stage(-1)
        self._table.show(self._resumed.history if self._resumed else ())
        whole = self._workers.together(whole_survey, plan, self._resumed, self._keep)
        if plan.tiles:
            coarse, tiles = plan.meshes.whole(whole.level), plan.tiles
            stages = [plan.tile_stage(index) for index in range(len(tiles))]
            start = _carried(last, whole.model, coarse).reshape(last.grid.shape)
            befores = [_carried(one, whole.model, coarse) for one in stages]
            states = self._tiles(stages, befores)
        else:
            tiles, stages, states = [Tile()], [last], [whole]
            start = on_grid(Octree.of(last.grid, whole.cells), whole.reference)
            befores = [start]

        stages = [replace(one, cells=end.cells) for one, end in zip(stages, states, strict=True)]
        model, lasts = Stitched(plan.meshes, last.grid, start), []
        for tile, stage, state, before in zip(tiles, stages, states, befores, strict=True):
            model = model.changed(tile, stage.tree, state.model - stage.tree.inherited(before))
            lasts.append(
                state.used if len(state.used) else np.intersect1d(whole.used, stage.inside)
            )
        used = np.unique(np.concatenate(lasts))
        history = [row for one in (whole, *states[: len(plan.tiles)]) for row in one.history]
        gridded = model.on_the_map(plan.frame)
        gridded = gridded._replace(model=np.clip(gridded.model, *last.bounds))
        return Outcome(gridded, history, used, *self._check(model, stages, states, used))

    def _keep(self, state: State) -> None:
        self._workers.store.save_state(state_variables(state))
        self._table.show(state.history)
        size, count = self._plan.meshes.sizes[state.level], len(self._plan.soundings)
        updates = sum(row.cell_size <= size for row in state.history)
        meshes = state.level + updates / max(UPDATES, updates + 1)
        self._workers.progress.advance(int(count * meshes / len(self._plan.whole_levels)), count)

    def _each(
        self,
        work: Callable[[int, Any], Any],
        tasks: Sequence[Any],
        stage: str,
        watch: Callable[[Variables], object] | None = None,
    ) -> Iterable[Variables]:
        plan, threads = self._plan, self._workers.threads
        room = available_memory(plan.options.memory_limit, others=1) // max(tile_memory(plan), 1)
        at_once = int(max(min(threads, len(tasks), room), 1))
        limited = Limited(functools.partial(work, threads // at_once), at_once)
        sizes = [len(one[0].inside) for one in tasks]
        return self._workers.map(limited, tasks.__getitem__, sizes, stage, watch)

    def _tiles(self, stages: Sequence[Stage], starts: Sequence[Floats]) -> list[State]:
        def show(kept: Variables) -> State:
            self._table.show((state := _restored(kept)).history)
            return state

        begun, tasks = self._workers.unfinished(_TILES), []
        for index, (stage, start) in enumerate(zip(stages, starts, strict=True)):
            if index in begun:
                state = show(begun[index])
            else:
                state = _first_state(self._plan, stage, start, stage.options.tile_soundings)
            tasks.append((stage, state, self._plan.plate))
        return list(map(show, self._each(_invert_tile, tasks, _TILES, show)))

    def _check(
        self, model: Stitched, stages: Sequence[Stage], states: Sequence[State], used: Integers
    ) -> tuple[Integers, Floats]:
        """On fresh soundings, as the test soundings chose which updates to keep."""
        soundings, tasks = self._plan.soundings, []
        for stage, state in zip(stages, states, strict=True):
            unused = np.setdiff1d(stage.inside, used)
            fresh = np.setdiff1d(unused, stage.tests(state.level))
            least = min(stage.options.test_soundings, len(stage.inside) / 4)
            pool = next(one for one in (fresh, unused, stage.inside) if len(one) >= least)
            count = max(
                _CHECKED * stage.options.test_soundings * len(stage.inside) // len(soundings), 4
            )
            rows = soundings.draw(pool, count, stage.random(2))
            tasks.append((stage, np.clip(model.on(stage.tree), *stage.bounds), rows))
        predicted = [one["predicted"].data for one in self._each(_predict, tasks, "checked-")]
        return np.concatenate([one[2] for one in tasks]), np.concatenate(predicted)
