"""The paper's loop (Yang and Oldenburg, Fig. 1): more soundings, and then smaller cells."""

import math
import time
from collections.abc import Generator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from aem._arrays import Floats, Integers
from aem.methods.volume.simulation import Simulation
from aem.methods.volume.splitting import cells_to_split
from aem.methods.volume.stage import Misfits, Stage

HEADING = (
    "Iteration   Tile  Cell (m)  Soundings  PhiD before     after     early       beta  Time (s)"
)


class Row(NamedTuple):
    """One iteration. The misfits are those of the test soundings."""

    tile: float  # from 1; 0 for the whole survey
    cell_size: float
    soundings: float
    misfit_before: float
    misfit_after: float
    early_misfit: float  # after, in the first quarter of the windows
    trade_off: float
    step_length: float  # 0 if the update was not kept
    solver_iterations: float
    seconds: float


@dataclass(frozen=True, eq=False)
class State:
    """All that the next iteration depends on."""

    level: int
    model: Floats  # in each cell of the octree
    reference: Floats
    soundings: int
    used: Integers = field(default_factory=lambda: np.zeros(0, np.int64))  # by the last update kept
    history: tuple[Row, ...] = ()
    trade_off: float = math.nan  # not yet chosen for this mesh
    strikes: int = 0  # updates in a row that gained too little
    cells: Integers = field(default_factory=lambda: np.zeros((0, 4), np.int64))  # once any is split


def descend(stage: Stage, state: State) -> Generator[State, None, State]:
    """Until the data are fitted, or neither more soundings nor smaller cells help.

    It yields every new state, and can go on from any of them.
    """
    while len(state.history) < stage.solver.max_iterations and (stage.is_last or state.strikes < 2):
        stage = replace(stage, cells=state.cells)
        tests = stage.tests(state.level)
        enough = stage.enough(tests)
        state, reached = yield from _on_one_mesh(stage, state, tests, enough)
        if not stage.is_last or _fits(reached, enough) or state.strikes < 2:
            break
        rows = cells_to_split(stage, state.model, reached.early > enough.early)
        if not len(rows) or len(state.history) == stage.solver.max_iterations:
            break
        finer = stage.tree.split(rows)
        older = stage.tree.find(finer.corners)
        model, reference = state.model[older], state.reference[older]
        yield (
            state := replace(state, model=model, reference=reference, cells=finer.cells, strikes=0)
        )
    return state


def _fits(misfits: Misfits, enough: Misfits) -> bool:
    return misfits.whole <= enough.whole and misfits.early <= enough.early


def _share_left(before: Misfits, after: Misfits, enough: Misfits) -> float:
    """Of the whole misfit; or of the early one, where only that is too high."""
    if max(before.whole, after.whole) <= enough.whole and before.early > enough.early:
        return after.early / before.early
    return after.whole / before.whole


def _on_one_mesh(
    stage: Stage, state: State, tests: Integers, enough: Misfits
) -> Generator[State, None, tuple[State, Misfits]]:
    options, draw, started = stage.options, stage.soundings.draw, time.perf_counter()
    untested = np.setdiff1d(stage.inside, tests)
    current = stage.simulation(state.model)
    before = stage.estimate(current, tests)
    while (
        not _fits(before, enough)
        and state.strikes < 2
        and len(state.history) < stage.solver.max_iterations
    ):
        random, count = stage.random(1, len(state.history)), state.soundings
        pool = untested if len(untested) >= 2 * count else stage.inside
        rows = np.r_[draw(pool, count, random), draw(stage.outside, count // 2, random)]
        # β is held after a step that was too long.
        coolings = 3 if math.isnan(state.trade_off) else int(state.history[-1].step_length == 1)
        update = stage.propose(
            current, rows, state.model, state.reference, state.trade_off, coolings
        )
        after, length, kept = _judge(stage, state.model, update.step, tests, before, enough)
        gained = _share_left(before, after, enough) < 1 - options.min_improvement / 100
        row = Row(
            tile=stage.tile,
            cell_size=stage.cell_size / stage.tree.fineness,
            soundings=len(rows),
            misfit_before=before.whole,
            misfit_after=after.whole,
            early_misfit=after.early,
            trade_off=update.trade_off,
            step_length=length,
            solver_iterations=update.solves,
            seconds=time.perf_counter() - started,
        )
        if kept:
            (model, current), before = kept, after
            state = replace(state, model=model, used=rows)
        state = replace(
            state,
            history=(*state.history, row),
            trade_off=update.trade_off,
            soundings=count + options.added_soundings * (not gained),
            strikes=0 if gained else state.strikes + 1,
        )
        yield state
        started = time.perf_counter()
    return state, before


def _judge(
    stage: Stage, model: Floats, step: Floats, tests: Integers, before: Misfits, enough: Misfits
) -> tuple[Misfits, float, tuple[Floats, Simulation] | None]:
    """The step, or a shorter one, if it lowers the estimate: its length, model and fields."""
    for length in (1.0, 0.4):
        trial = model.copy()
        trial[stage.tree.is_ground] += length * step
        trial = np.clip(trial, *stage.bounds)
        simulation = stage.simulation(trial)
        if _share_left(before, after := stage.estimate(simulation, tests), enough) < 1:
            return after, length, (trial, simulation)
        del simulation
    return after, 0.0, None


def row_line(number: int, row: Row) -> str:
    """Under `HEADING`, like the paper's Tables 1 and 2."""
    note = {1.0: "", 0.0: "  not kept"}.get(row.step_length, "  shortened")
    return (
        f"{number:9d} {f'{row.tile:g}' if row.tile else 'all':>6} {row.cell_size:9g} "
        f"{row.soundings:10g} "
        f"{row.misfit_before:12.2f} {row.misfit_after:9.2f} {row.early_misfit:9.2f} "
        f"{row.trade_off:10.3g} {row.seconds:9.0f}{note}"
    )
