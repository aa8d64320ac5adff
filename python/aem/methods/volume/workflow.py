"""The whole survey on ever finer meshes, then its tiles, then a last check of the fit."""

import functools
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aem._arrays import Floats, Integers
from aem._memory import available_memory
from aem.methods.context import Workers
from aem.methods.ranks import Ranks
from aem.methods.sharing import Limited
from aem.methods.volume.cost import UPDATES, tile_memory
from aem.methods.volume.grids import Grid, Tile
from aem.methods.volume.octree import Octree
from aem.methods.volume.plan import Plan
from aem.methods.volume.plate_search import PlateFit
from aem.methods.volume.plate_start import allowing_for_thickness, with_plate
from aem.methods.volume.refinement import HEADING, Row, State, descend, row_line
from aem.methods.volume.stage import Stage
from aem.methods.volume.stitching import Gridded, Stitched, on_grid
from aem.survey.result import Variables, restored, state_variables, variable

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
