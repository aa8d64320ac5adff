"""The paper's loop (Yang and Oldenburg, Fig. 1): more soundings, and then smaller cells."""

import math
import time
from collections.abc import Generator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from aem._arrays import Flags, Floats, Integers
from aem.methods.volume import Refinement
from aem.methods.volume.gauss_newton import Cooling
from aem.methods.volume.grids import SIDE, Octree
from aem.methods.volume.stage import NEAR, Misfits, Stage

MOST_SPLIT = 0.1  # of the grid's cells, at each halving
_CONTRAST = 0.5  # decades above the usual at its level, from which a cell is a conductor's


def most_fineness(options: Refinement, cell_size: float) -> int:
    """How many of the smallest cells may span one of the last mesh."""
    ratio = cell_size / (options.smallest_cell or cell_size / 2)
    return int(2 ** np.floor(np.log2(max(1.001 * ratio, 1))))


def cells_to_split(stage: Stage, model: Floats, reached: Misfits) -> Integers:
    """Of its smallest cells, those in and round conductors; and those at the surface below the
    soundings, if the early windows are poorly fitted."""
    tree, own = stage.tree, stage.soundings.take(stage.inside)
    poor = NEAR * stage.solver.target_misfit
    if max(reached) <= poor or tree.fineness >= most_fineness(stage.options, stage.cell_size):
        return np.zeros(0, np.int64)
    width, height = stage.cell_size / tree.fineness, float(np.median(own.height))
    distance = KDTree(np.column_stack([own.x, own.y])).query(tree.centres[:, :2])[0]
    is_open = tree.is_smallest & (tree.widths.max(axis=1) < 1.7 * width)
    most = int(MOST_SPLIT * np.prod(stage.grid.shape))

    depth = stage.grid.ground[stage.grid.column_of(*tree.centres.T[:2])] - tree.centres[:, 2]
    is_seen = tree.is_ground & (distance < height + depth + stage.cell_size)
    chosen = _round_conductors(stage, model, is_seen, is_open, most)
    if reached.early > poor and width > height / 2:
        # The air's cells are split too, or the edges on the ground would hang on them.
        cells_down = depth / tree.widths[:, 2]
        is_top = (cells_down > -1) & (cells_down < 2) & (distance < height + width)
        rows = np.flatnonzero(is_top & tree.is_smallest)
        nearest = rows[np.argsort(distance[rows], kind="stable")]
        chosen = np.union1d(chosen[: most // 2], nearest[: most - min(len(chosen), most // 2)])
    return chosen


def _round_conductors(
    stage: Stage, model: Floats, is_seen: Flags, is_open: Flags, most: int
) -> Integers:
    """Those with at least half of the greatest contrast, and their neighbours; strongest first."""
    tree, contrast = stage.tree, np.zeros(len(model))
    means, seen = tree.averaged(model), tree.averaged(is_seen.astype(float)) > 0
    for level in np.flatnonzero(seen.any(axis=(1, 2))):
        rows = is_seen & is_open & (tree.corners[:, 2] // SIDE == level)
        contrast[rows] = model[rows] - np.median(means[level][seen[level]])
    rows = np.flatnonzero(contrast > max(_CONTRAST, contrast.max() / 2))
    near = tree.around(rows[np.argsort(-contrast[rows], kind="stable")]).T.ravel()
    near = near[np.sort(np.unique(near, return_index=True)[1])]
    return np.asarray(near[tree.is_smallest[near]][:most])


_SHORTER = 0.4
_REACH = {1.0: 3.0, _SHORTER: 1.0, 0.0: 0.3}  # decades, by the length of the last step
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
    loop: _Loop | None = None
    while len(state.history) < stage.solver.max_iterations and (stage.is_last or state.strikes < 2):
        loop = loop or _Loop(replace(stage, cells=state.cells), state)
        goes_on = not _fits(loop.reached, loop.enough) and state.strikes < 2
        if state.soundings < stage.closing and (not goes_on or loop.is_near):
            state = replace(loop.advance(replace(state, soundings=stage.closing)), strikes=1)
        elif goes_on:
            state = loop.advance(state)
        elif stage.is_last and len(rows := cells_to_split(loop.stage, state.model, loop.reached)):
            state, loop = _split(loop.stage.tree, state, rows), None
        else:
            break
        yield state
    return state


def _split(tree: Octree, state: State, rows: Integers) -> State:
    """The reference and β stay, so that the objective is the same on smaller cells."""
    finer = tree.split(rows)
    older = tree.find(finer.corners)
    model, reference = state.model[older], state.reference[older]
    return replace(state, model=model, reference=reference, cells=finer.cells, strikes=0)


def _fits(misfits: Misfits, enough: Misfits) -> bool:
    return misfits.whole <= enough.whole and misfits.early <= enough.early


class _Loop:
    """Updates on one mesh. It holds the latest model's factorisation and misfits."""

    def __init__(self, stage: Stage, state: State) -> None:
        self.stage, self._started = stage, time.perf_counter()
        self._tests = stage.tests(state.level)
        self._simulation = stage.simulation(state.model)
        self.enough = stage.enough(self._tests)
        self.reached = stage.estimate(self._simulation, self._tests)

    @property
    def is_near(self) -> bool:
        """Whether an update from a few soundings would now fit little but their noise."""
        return self.reached.whole <= NEAR * self.stage.solver.target_misfit

    def advance(self, state: State) -> State:
        stage, options, before = self.stage, self.stage.options, self.reached
        rows = self._draw(state)
        models = state.model, state.reference
        linear = stage.linearise(self._simulation, rows, *models, self._cooling(state))
        last = 1.0 if math.isnan(state.trade_off) else state.history[-1].step_length
        step = linear.step(trade_off := linear.trade_off(stage.goal), _REACH[last])
        solves = linear.solves
        del linear
        after, length, model = self._try(state.model, step)
        gained = self._share_left(before, after) < 1 - options.min_improvement / 100
        now = time.perf_counter()
        row = Row(
            tile=stage.tile,
            cell_size=stage.cell_size / stage.tree.fineness,
            soundings=len(rows),
            misfit_before=before.whole,
            misfit_after=after.whole,
            early_misfit=after.early,
            trade_off=trade_off,
            step_length=length,
            solver_iterations=solves,
            seconds=now - self._started,
        )
        self._started = now
        return replace(
            state,
            model=model,
            used=rows if length else state.used,
            history=(*state.history, row),
            trade_off=trade_off,
            soundings=state.soundings + options.added_soundings * (not gained),
            strikes=0 if gained else state.strikes + 1,
        )

    def _is_closing(self, state: State) -> bool:
        return 0 < self.stage.closing <= state.soundings and self.is_near

    def _cooling(self, state: State) -> Cooling:
        factor, is_closing = self.stage.options.cooling, self._is_closing(state)
        if math.isnan(state.trade_off):
            return Cooling(math.nan, factor, 3, is_closing)
        # β is held after a step that was too long. Near the end it may also rise.
        times = int(state.history[-1].step_length == 1) + is_closing
        return Cooling(state.trade_off * factor**is_closing, factor, times, is_closing)

    def _draw(self, state: State) -> Integers:
        stage, draw = self.stage, self.stage.soundings.draw
        # The closing updates keep their soundings, so that they converge.
        random = stage.random(3) if self._is_closing(state) else stage.random(1, len(state.history))
        around = draw(stage.outside, state.soundings // 2, random)
        untested = np.setdiff1d(stage.inside, self._tests)
        pool = untested if len(untested) >= 2 * state.soundings else stage.inside
        return np.append(draw(pool, state.soundings, random), around)

    def _share_left(self, before: Misfits, after: Misfits) -> float:
        """Of the whole misfit; or of the early one, where only that is too high."""
        if max(before.whole, after.whole) <= self.enough.whole and before.early > self.enough.early:
            return after.early / before.early
        return after.whole / max(before.whole, 1e-300)

    def _try(self, model: Floats, step: Floats) -> tuple[Misfits, float, Floats]:
        """Takes the step, or a shorter one, if it lowers the estimate. Returns its length too."""
        for length in (1.0, _SHORTER):
            trial = model.copy()
            trial[self.stage.tree.is_ground] += length * step
            simulation = self.stage.simulation(trial := np.clip(trial, *self.stage.bounds))
            after = self.stage.estimate(simulation, self._tests)
            if self._share_left(self.reached, after) < 1:
                self._simulation, self.reached = simulation, after
                return after, length, trial
            del simulation
        return after, 0.0, model


def row_line(number: int, row: Row) -> str:
    """Under `HEADING`, like the paper's Tables 1 and 2."""
    note = {1.0: "", 0.0: "  not kept"}.get(row.step_length, "  shortened")
    return (
        f"{number:9d} {f'{row.tile:g}' if row.tile else 'all':>6} {row.cell_size:9g} "
        f"{row.soundings:10g} "
        f"{row.misfit_before:12.2f} {row.misfit_after:9.2f} {row.early_misfit:9.2f} "
        f"{row.trade_off:10.3g} {row.seconds:9.0f}{note}"
    )
