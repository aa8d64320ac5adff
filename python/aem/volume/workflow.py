"""The whole survey on ever finer meshes, then its tiles, then a last check of the fit."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aem._arrays import Floats, Integers
from aem._memory import available_memory
from aem.inversion.ranks import Ranks
from aem.survey.result import Variables, restored, state_variables, variable
from aem.volume.grids import Grid
from aem.volume.plan import Plan
from aem.volume.refinement import Row, Stage, State


class Runner:
    """Runs everything in this process, and keeps nothing. A job's runner does more."""

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def whole(self, plan: Plan) -> State:
        return whole_survey(Ranks(), self.threads, plan, None, lambda state: None)

    def each(
        self, work: Callable[[Any], Variables], tasks: Sequence[Any], stage: str, at_once: int
    ) -> Iterable[Variables]:
        with ThreadPoolExecutor(at_once) as pool:
            return list(pool.map(work, tasks))

    def report(self, history: Sequence[Row]) -> None:
        """Told of a tile's iterations when it is finished."""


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


def invert_plan(plan: Plan, runner: Runner) -> Outcome:
    state = runner.whole(plan)
    last = plan.whole_stage(-1)
    model, history, used = state.model, list(state.history), state.used
    stages = [plan.tile_stage(index) for index in range(len(plan.tiles))] or [last]
    room = available_memory(plan.options.memory_limit, others=1) // max(plan.tile_memory, 1)
    at_once = int(max(min(runner.threads, len(stages), room), 1))
    threads = runner.threads // at_once
    if plan.tiles:
        coarse = plan.meshes.whole(state.level)
        tasks = [(one, _carried(one, model, coarse)) for one in stages]
        model, lasts = last.grid.carried(model, coarse), []
        outcomes = runner.each(functools.partial(_invert_tile, threads), tasks, "tile-", at_once)
        for kept, tile, stage in zip(outcomes, plan.tiles, stages, strict=True):
            found = restored(State, Row, kept)
            change = last.grid.carried(found.model - found.reference, stage.grid)
            model = model + change * tile.weight(last.grid, plan.meshes.overlap)
            history += found.history
            lasts.append(found.used if len(found.used) else np.intersect1d(used, stage.inside))
            runner.report(found.history)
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
    outcomes = runner.each(functools.partial(_predict, threads), checks, "check-", at_once)
    predicted = np.concatenate([one["predicted"].data for one in outcomes])
    return Outcome(
        last.grid, model, history, used, np.concatenate([one[2] for one in checks]), predicted
    )
