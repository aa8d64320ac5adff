"""The whole survey on ever finer meshes, then its tiles, then a last check of the fit."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aem._arrays import Floats, Integers
from aem._memory import available_memory
from aem.methods.context import Workers
from aem.methods.ranks import Ranks
from aem.methods.sharing import Limited
from aem.methods.volume.grids import Grid
from aem.methods.volume.plan import Plan
from aem.methods.volume.refinement import HEADING, Row, Stage, State, row_line
from aem.survey.result import Variables, restored, state_variables, variable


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
        model = np.clip(plan.meshes.whole(0).model_from(plan.columns), *plan.whole_stage(0).bounds)
        state = State(0, model, model, plan.options.soundings, np.zeros(0, np.int64))
    for level in plan.whole_levels[state.level :]:
        stage = replace(plan.whole_stage(level), ranks=ranks, threads=threads)
        if level > state.level:
            model = _carried(stage, state.model, plan.meshes.whole(state.level))
            state = State(level, model, model, state.soundings, state.used, state.history)
            keep(state)
        state = stage.descend(state, keep)
    return state


def _carried(stage: Stage, model: Floats, source: Grid) -> Floats:
    return np.clip(stage.grid.carried(model, source), *stage.bounds)


def _invert_tile(threads: int, task: tuple[Stage, Floats]) -> Variables:
    stage, model = task
    state = State(0, model, model, stage.options.tile_soundings, np.zeros(0, np.int64))
    return state_variables(replace(stage, threads=threads).descend(state, lambda state: None))


def _predict(threads: int, task: tuple[Stage, Floats, Integers]) -> Variables:
    stage, model, rows = task
    stage = replace(stage, threads=threads)
    with contextlib.closing(stage.simulation(model)) as simulation:
        return {"predicted": variable("sounding datum", stage.predict(simulation, rows), "")}


@dataclass(frozen=True, eq=False)
class Outcome:
    grid: Grid
    model: Floats
    history: list[Row]
    used: Integers  # by the last updates
    checked: Integers
    predicted: Floats  # of those


def invert_plan(plan: Plan, workers: Workers) -> Outcome:
    shown = 0

    def report(rows: Sequence[Row]) -> None:
        nonlocal shown
        for row in rows:
            workers.progress.note(row_line(shown := shown + 1, row))

    def keep(state: State) -> None:
        workers.store.save_state(state_variables(state))
        report(state.history[shown:])

    def each(
        work: Callable[[int, Any], Variables], tasks: Sequence[Any], stage: str
    ) -> Iterable[Variables]:
        limited = Limited(functools.partial(work, workers.threads // at_once), at_once)
        return workers.map(limited, tasks.__getitem__, [len(one[0].inside) for one in tasks], stage)

    resumed = restored(State, Row, kept) if (kept := workers.store.load_state()) else None
    if resumed:
        workers.progress.note(f"Resuming after iteration {len(resumed.history)}")
    workers.progress.note(HEADING)
    report(resumed.history if resumed else ())
    state = workers.together(whole_survey, plan, resumed, keep)
    last = plan.whole_stage(-1)
    model, history, used = state.model, list(state.history), state.used
    stages = [plan.tile_stage(index) for index in range(len(plan.tiles))] or [last]
    room = available_memory(plan.options.memory_limit, others=1) // max(plan.tile_memory, 1)
    at_once = int(max(min(workers.threads, len(stages), room), 1))
    if plan.tiles:
        coarse = plan.meshes.whole(state.level)
        tasks = [(one, _carried(one, model, coarse)) for one in stages]
        model, lasts = last.grid.carried(model, coarse), []
        outcomes = each(_invert_tile, tasks, "tile-")
        for kept, tile, stage in zip(outcomes, plan.tiles, stages, strict=True):
            found = restored(State, Row, kept)
            change = last.grid.carried(found.model - found.reference, stage.grid)
            model = model + change * tile.weight(last.grid, plan.meshes.overlap)
            history += found.history
            lasts.append(found.used if len(found.used) else np.intersect1d(used, stage.inside))
            report(found.history)
        model, used = np.clip(model, *last.bounds), np.unique(np.concatenate(lasts))

    # Fresh soundings, as the test soundings chose which updates to keep.
    checks = []
    for stage in stages:
        unused = np.setdiff1d(stage.inside, used)
        fresh = np.setdiff1d(unused, stage.tests(0 if plan.tiles else state.level))
        pool = next(one for one in (fresh, unused, stage.inside) if len(one))
        count = max(2 * plan.options.test_soundings * len(stage.inside) // len(plan.soundings), 4)
        rows = plan.soundings.draw(pool, count, stage.random(2))
        checks.append((stage, _carried(stage, model, last.grid), rows))
    outcomes = each(_predict, checks, "check-")
    predicted = np.concatenate([one["predicted"].data for one in outcomes])
    return Outcome(
        last.grid, model, history, used, np.concatenate([one[2] for one in checks]), predicted
    )
