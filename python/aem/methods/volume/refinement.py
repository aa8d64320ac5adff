"""Updates on one mesh (Yang and Oldenburg, Fig. 1): more soundings, and then smaller cells.

Each update is a Gauss-Newton step from a few random soundings, and is kept if it lowers the misfit
of the test soundings. One that gains too little brings more soundings. Two in a row end the mesh,
or on the last mesh split its cells. A mesh whose cells are w wide, where the last one's are w₀, has
its error added to the noise: a share (w² - w₀²) / (height + diffusion distance)² of the field.
"""

import math
import time
from collections.abc import Generator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from aem._arrays import Flags, Floats, Integers
from aem.inversion.options import Solver
from aem.methods.ranks import Ranks
from aem.methods.volume import Refinement
from aem.methods.volume.gauss_newton import Cooling, Linearisation, Roughness, compressed
from aem.methods.volume.maxwell import AIR, Edges
from aem.methods.volume.mesh import Columns, Grid, diffusion_distance
from aem.methods.volume.octree import SIDE, Octree
from aem.methods.volume.simulation import BLOCK, Simulation
from aem.methods.volume.soundings import Soundings
from aem.survey.result import block_slices

# These were chosen by trial.
MOST_SPLIT = 0.1  # of the grid's cells, at each halving
_NEAR = 1.5  # times the target; a misfit below that is seldom the mesh's fault
_TOLERANCE = 0.01  # of the fields
_COARSENESS = 0.3  # the factor on a coarse mesh's error
_EARLY = 0.25  # of the windows
_CONTRAST = 0.5  # decades above the usual at its level, from which a cell is a conductor's
_LONGEST_SIDE = 1.7  # times the smallest cells' width; a longer cell is padding
_STRIKES, _FIRST_COOLINGS = 2, 3  # poor updates that end a mesh; and the most that begin one
_SHORTER = 0.4  # of a step that did not lower the misfit
_REACH = {1.0: 3.0, _SHORTER: 1.0, 0.0: 0.3}  # decades, by the length of the last step
TESTING, UPDATING, CHECKING, CLOSING = range(4)  # each draws from random numbers of its own


class Misfits(NamedTuple):
    """Φd, with a coarse mesh's own error added to the noise."""

    whole: float
    early: float


def most_fineness(options: Refinement, cell_size: float) -> int:
    """Return how many of the smallest cells may span one of the last mesh."""
    ratio = cell_size / (options.smallest_cell or cell_size / 2)
    return int(2 ** np.floor(np.log2(max(1.001 * ratio, 1))))


@dataclass(frozen=True, eq=False)
class Stage:
    """One mesh and the soundings on it. Every rank takes the same decisions from the same sums."""

    grid: Grid
    soundings: Soundings
    inside: Integers  # those whose misfit counts
    outside: Integers  # those round a tile, which steady its edges
    tile: int
    cell_size: float
    finest: float  # the last mesh's cell size
    typical: float  # S/m
    bounds: tuple[float, float]  # of log conductivity
    options: Refinement
    solver: Solver
    cells: Integers | None = None  # of its octree, if the grid's have been split
    plate_error: Floats | None = None  # (sounding, datum), from the thickness of a plate's cells
    ranks: Ranks = Ranks()  # noqa: RUF009
    threads: int = 1

    @property
    def is_last(self) -> bool:
        return self.cell_size == self.finest

    @property
    def closing(self) -> int:
        """The number of soundings with which it ends; 0 if a finer mesh follows."""
        return min(self.options.closing_soundings, len(self.inside)) if self.is_last else 0

    @cached_property
    def tree(self) -> Octree:
        return Octree.of(self.grid, self.cells)

    @cached_property
    def _edges(self) -> Edges:
        return Edges.of(self.tree)

    @cached_property
    def _roughness(self) -> Roughness:
        return Roughness(self.tree, self.options, self.threads)

    @cached_property
    def groups(self) -> Flags:
        """(2, datum): the data of each of the `Misfits`."""
        delays = self.soundings.delays
        return np.array([np.ones(len(delays), dtype=bool), delays <= np.quantile(delays, _EARLY)])

    def random(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.options.seed, self.tile, *purpose])

    def test_soundings(self, level: int) -> Integers:
        count = self.options.test_soundings
        return self.soundings.draw(self.inside, count, self.random(TESTING, level))

    def model_from(self, columns: Columns) -> Floats:
        return np.clip(self.grid.model_from(columns), *self.bounds).ravel()

    def simulation(self, model: Floats) -> Simulation:
        cells = np.where(self.tree.is_ground, 10**model, AIR)
        return Simulation(self._edges, cells, self.soundings.coils, np.float32, self.threads)

    def _own(self, rows: Integers) -> tuple[Integers, Soundings]:
        """Return this rank's share. Coils keep their height above the ground as the mesh has it."""
        rows = np.array_split(rows, self.ranks.size)[self.ranks.rank]
        own = self.soundings.take(rows)
        ground = self.grid.ground[self.grid.column_of(own.x, own.y)]
        return rows, replace(own, coils=own.coils.raised(ground))

    def predict(self, simulation: Simulation, rows: Integers) -> Floats:
        _, own = self._own(rows)
        return self.ranks.joined(own.as_fitted(simulation.respond(own.coils, _TOLERANCE))[0])

    def _noise(self, rows: Integers) -> Floats:
        """Return the noise together with the mesh's own error; it is infinite for a null."""
        some = self.soundings.take(rows)
        width = some.height[:, None] + diffusion_distance(some.delays, self.typical)
        excess = np.maximum(self.grid.width_at(some.x, some.y) ** 2 - self.finest**2, 0)[:, None]
        error = _COARSENESS * excess / width**2 * (some.problem.observed - some.without_ground)
        if self.plate_error is not None:
            error = np.hypot(error, self.plate_error[rows])
        with np.errstate(divide="ignore"):
            return np.asarray(np.hypot(1 / some.problem.inverse_noise, error))

    def _counts(self, rows: Integers) -> Floats:
        known = np.count_nonzero(self.soundings.problem.take(rows).inverse_noise, axis=0)
        return np.asarray(np.maximum(self.groups @ known, 1.0))

    def estimate(self, simulation: Simulation, rows: Integers) -> Misfits:
        problem = self.soundings.problem.take(rows)
        residual = problem.observed - self.predict(simulation, rows)
        residual = np.where(problem.inverse_noise > 0, residual / self._noise(rows), 0)
        return Misfits(*(self.groups @ np.sum(residual**2, axis=0) / self._counts(rows)).tolist())

    def enough(self, rows: Integers) -> Misfits:
        """Return the target, plus two standard errors of an estimate from these soundings. The
        early windows are left to the last mesh, as the others cannot model them."""
        whole, early = self.solver.target_misfit * (1 + 2 * np.sqrt(2 / self._counts(rows)))
        return Misfits(whole, early if self.is_last else math.inf)

    def linearise(
        self, simulation: Simulation, rows: Integers, state: "State", cooling: Cooling
    ) -> Linearisation:
        (rows, own), ground = self._own(rows), self.tree.is_ground
        predicted = np.empty(own.problem.observed.shape)
        jacobian = np.empty((*predicted.shape, int(ground.sum())), np.float32)
        for block in block_slices(len(own), self.threads * BLOCK):
            part = own.take(block)
            slopes = np.empty((len(part), own.coils.rows, jacobian.shape[-1]), np.float32)
            windows = simulation.respond(part.coils, _TOLERANCE, slopes)
            predicted[block], jacobian[block] = part.as_fitted(windows, slopes)
        residual, factor = compressed(own.problem.observed, predicted, self._noise(rows))
        jacobian *= factor[..., None].astype(np.float32)
        jacobian *= (np.log(10) * 10 ** state.model[ground]).astype(np.float32)
        change = (state.model - state.reference)[ground]
        return Linearisation(
            jacobian, residual, change, self._roughness, cooling, self.ranks, self.threads
        )


class Iteration(NamedTuple):
    """A row of the table of iterations. The misfits are those of the test soundings."""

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
    """All that the next iteration depends on. A checkpoint holds its fields by name."""

    level: int
    model: Floats  # in each cell of the octree
    reference: Floats
    soundings: int
    used: Integers = field(default_factory=lambda: np.zeros(0, np.int64))  # by the last update kept
    history: tuple[Iteration, ...] = ()
    trade_off: float = math.nan  # not yet chosen for this mesh
    strikes: int = 0  # updates in a row that gained too little
    cells: Integers = field(default_factory=lambda: np.zeros((0, 4), np.int64))  # once any is split

    def split(self, tree: Octree, rows: Integers) -> "State":
        """Halve those cells. The reference and β stay, so that the objective is the same."""
        finer = tree.split(rows)
        older = tree.find(finer.corners)
        model, reference = self.model[older], self.reference[older]
        return replace(self, model=model, reference=reference, cells=finer.cells, strikes=0)


def descend(stage: Stage, state: State) -> Generator[State, None, None]:
    """Yield each new state, until the data are fitted or neither more soundings nor smaller cells
    help. It can go on from any state that it has yielded."""
    updates: _Updates | None = None
    while len(state.history) < stage.solver.max_iterations:
        is_stalled = state.strikes >= _STRIKES
        if is_stalled and not stage.is_last:
            return
        updates = updates or _Updates(replace(stage, cells=state.cells), state)
        is_done = is_stalled or updates.is_fitted
        if state.soundings < stage.closing and (is_done or updates.is_near):
            state = updates.advance(replace(state, soundings=stage.closing))
            state = replace(state, strikes=_STRIKES - 1)
        elif not is_done:
            state = updates.advance(state)
        else:
            rows = _cells_to_split(updates.stage, state.model, updates.reached)
            if not len(rows):
                return
            state, updates = state.split(updates.stage.tree, rows), None
        yield state


class _Updates:
    """Updates on one set of cells. It holds the latest model's factorisation and misfits."""

    def __init__(self, stage: Stage, state: State) -> None:
        self.stage, self._started = stage, time.perf_counter()
        self._tests = stage.test_soundings(state.level)
        self._simulation = stage.simulation(state.model)
        self._enough = stage.enough(self._tests)
        self.reached = stage.estimate(self._simulation, self._tests)

    @property
    def is_fitted(self) -> bool:
        return self.reached.whole <= self._enough.whole and self.reached.early <= self._enough.early

    @property
    def is_near(self) -> bool:
        """Whether an update from a few soundings would now fit little but their noise."""
        return self.reached.whole <= _NEAR * self.stage.solver.target_misfit

    def advance(self, state: State) -> State:
        stage, options, before = self.stage, self.stage.options, self.reached
        is_closing = 0 < stage.closing <= state.soundings and self.is_near
        rows = self._draw(state, is_closing)
        linear = stage.linearise(self._simulation, rows, state, self._cooling(state, is_closing))
        groups = stage.groups if stage.is_last else stage.groups[:1]
        trade_off = linear.trade_off(stage.solver.target_misfit, groups)
        last_length = 1.0 if math.isnan(state.trade_off) else state.history[-1].step_length
        step = linear.step(trade_off, _REACH[last_length])
        solves = linear.solves
        del linear  # to make room for the next factorisation
        after, length, model = self._try(state.model, step)
        gained = self._share_left(before, after) < 1 - options.min_improvement / 100
        now, width = time.perf_counter(), stage.cell_size / stage.tree.fineness
        seconds, self._started = now - self._started, now
        row = stage.tile, width, len(rows), before.whole, *after, trade_off, length, solves, seconds
        return replace(
            state,
            model=model,
            used=rows if length else state.used,
            history=(*state.history, Iteration(*row)),
            trade_off=trade_off,
            soundings=state.soundings if gained else state.soundings + options.added_soundings,
            strikes=0 if gained else state.strikes + 1,
        )

    def _cooling(self, state: State, is_closing: bool) -> Cooling:
        factor = self.stage.options.cooling
        if math.isnan(state.trade_off):
            return Cooling(math.nan, factor, _FIRST_COOLINGS, is_closing)
        times = 1 if state.history[-1].step_length == 1 else 0  # β is held after too long a step
        if is_closing:  # then it may also rise
            return Cooling(state.trade_off * factor, factor, times + 1, True)
        return Cooling(state.trade_off, factor, times, False)

    def _draw(self, state: State, is_closing: bool) -> Integers:
        stage, draw = self.stage, self.stage.soundings.draw
        # The closing updates keep their soundings, so that they converge.
        random = stage.random(CLOSING) if is_closing else stage.random(UPDATING, len(state.history))
        around = draw(stage.outside, state.soundings // 2, random)
        untested = np.setdiff1d(stage.inside, self._tests)
        pool = untested if len(untested) >= 2 * state.soundings else stage.inside
        return np.append(draw(pool, state.soundings, random), around)

    def _share_left(self, before: Misfits, after: Misfits) -> float:
        """Return the share left of the whole misfit, or of the early one if only that is high."""
        enough = self._enough
        if max(before.whole, after.whole) <= enough.whole and before.early > enough.early:
            return after.early / before.early
        return after.whole / max(before.whole, 1e-300)

    def _try(self, model: Floats, step: Floats) -> tuple[Misfits, float, Floats]:
        """Take the step or a shorter one, if either helps. Return the misfits, length and model."""
        for length in (1.0, _SHORTER):
            trial = model.copy()
            trial[self.stage.tree.is_ground] += length * step
            trial = np.clip(trial, *self.stage.bounds)
            simulation = self.stage.simulation(trial)
            after = self.stage.estimate(simulation, self._tests)
            if self._share_left(self.reached, after) < 1:
                self._simulation, self.reached = simulation, after
                return after, length, trial
            del simulation
        return after, 0.0, model


def _cells_to_split(stage: Stage, model: Floats, reached: Misfits) -> Integers:
    """Choose among the last mesh's smallest cells those in and round conductors; and those at the
    surface below the soundings, if the early windows are poorly fitted."""
    tree, poor = stage.tree, _NEAR * stage.solver.target_misfit
    may_split = stage.is_last and tree.fineness < most_fineness(stage.options, stage.cell_size)
    if max(reached) <= poor or not may_split:
        return np.zeros(0, np.int64)
    own, most = stage.soundings.take(stage.inside), int(MOST_SPLIT * np.prod(stage.grid.shape))
    width, height = stage.cell_size / tree.fineness, float(np.median(own.height))
    distance = KDTree(np.column_stack([own.x, own.y])).query(tree.centres[:, :2])[0]
    depth = stage.grid.ground[stage.grid.column_of(*tree.centres.T[:2])] - tree.centres[:, 2]
    is_seen = tree.is_ground & (distance < height + depth + stage.cell_size)
    is_core = tree.is_smallest & (tree.widths.max(axis=1) < _LONGEST_SIDE * width)
    chosen = _round_conductors(tree, model, is_seen, is_core)[:most]
    if reached.early > poor and width > height / 2:
        # The air's cells are split too, or the edges on the ground would hang on them.
        cells_down = depth / tree.widths[:, 2]
        is_top = (cells_down > -1) & (cells_down < 2) & (distance < height + width)
        rows, chosen = np.flatnonzero(is_top & tree.is_smallest), chosen[: most // 2]
        nearest = rows[np.argsort(distance[rows], kind="stable")]
        chosen = np.union1d(chosen, nearest[: most - len(chosen)])
    return chosen


def _round_conductors(tree: Octree, model: Floats, is_seen: Flags, is_core: Flags) -> Integers:
    """Return cells of over half the greatest contrast, and their neighbours, strongest first."""
    contrast = np.zeros(len(model))
    means, seen = tree.averaged(model), tree.averaged(is_seen.astype(float)) > 0
    for level in np.flatnonzero(seen.any(axis=(1, 2))):
        rows = is_seen & is_core & (tree.corners[:, 2] // SIDE == level)
        contrast[rows] = model[rows] - np.median(means[level][seen[level]])
    rows = np.flatnonzero(contrast > max(_CONTRAST, contrast.max() / 2))
    near = tree.around(rows[np.argsort(-contrast[rows], kind="stable")]).T.ravel()
    near = near[np.sort(np.unique(near, return_index=True)[1])]
    return np.asarray(near[tree.is_smallest[near]])
