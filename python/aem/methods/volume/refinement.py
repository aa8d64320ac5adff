"""The paper's loop on one mesh (Yang and Oldenburg, Fig. 1)."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from aem._arrays import Floats, Integers
from aem.inversion.options import Solver
from aem.methods.ranks import Ranks
from aem.methods.volume import gauss_newton
from aem.methods.volume.grids import Grid
from aem.methods.volume.mesh import diffusion_distance
from aem.methods.volume.options import Refinement
from aem.methods.volume.simulation import Simulation
from aem.methods.volume.soundings import Soundings

_TOLERANCE = 0.01  # of the fields
_COARSENESS = 0.3  # a mesh's relative error, over (cell size / the field's width)²
_EARLY = 0.25  # of the windows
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
    model: Floats
    reference: Floats
    soundings: int
    used: Integers  # by the last update that was kept
    history: tuple[Row, ...] = ()
    trade_off: float = math.nan  # not yet chosen for this mesh
    strikes: int = 0  # updates in a row that gained too little


class _Estimate(NamedTuple):
    """With a coarse mesh's own error added to the noise."""

    misfit: float
    early: float


@dataclass(frozen=True, eq=False)
class Stage:
    """One mesh and the soundings on it. Every rank takes the same decisions from the same sums."""

    grid: Grid
    soundings: Soundings
    inside: Integers  # those whose misfit counts
    outside: Integers  # those round a tile, which steady its edges
    tile: int
    cell_size: float
    finest: float
    typical: float  # S/m
    bounds: tuple[float, float]  # of log conductivity
    options: Refinement
    solver: Solver
    ranks: Ranks = Ranks()  # noqa: RUF009
    threads: int = 1

    def random(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.options.seed, self.tile, *purpose])

    def tests(self, level: int) -> Integers:
        return self.soundings.draw(self.inside, self.options.test_soundings, self.random(0, level))

    def simulation(self, model: Floats) -> Simulation:
        cells = self.grid.conductivity(model)
        return Simulation(self.grid.mesh(), cells, self.soundings.coils, self.threads)

    def _own(self, rows: Integers) -> Soundings:
        """This rank's share. Coils keep their height above the ground as the mesh has it."""
        own = self.soundings.take(np.array_split(rows, self.ranks.size)[self.ranks.rank])
        return replace(
            own, coils=own.coils.raised(self.grid.ground[self.grid.column_of(own.x, own.y)])
        )

    def predict(self, simulation: Simulation, rows: Integers) -> Floats:
        own = self._own(rows)
        return self.ranks.joined(own.as_fitted(simulation.respond(own.coils, _TOLERANCE))[0])

    def _noise(self, some: Soundings, height: Floats) -> Floats:
        """With the error of cells that are coarser than the last mesh's; infinite for a null."""
        width = height[:, None] + diffusion_distance(some.delays, self.typical)
        excess = np.maximum(self.grid.width_at(some.x, some.y) ** 2 - self.finest**2, 0)[:, None]
        secondary = (
            some.problem.observed - some.as_fitted(np.zeros((len(some), some.coils.rows)))[0]
        )
        with np.errstate(divide="ignore"):
            stated = 1 / some.problem.inverse_noise
        return np.asarray(np.hypot(stated, _COARSENESS * excess / width**2 * secondary))

    def _estimate(self, simulation: Simulation, rows: Integers) -> _Estimate:
        some = self.soundings.take(rows)
        known = some.problem.inverse_noise > 0
        residual = (some.problem.observed - self.predict(simulation, rows)) / self._noise(
            some, some.height
        )
        early = known & (some.delays <= np.quantile(some.delays, _EARLY))
        return _Estimate(
            *(np.sum(residual[one] ** 2) / max(one.sum(), 1) for one in (known, early))
        )

    def _propose(self, simulation: Simulation, state: State, rows: Integers) -> gauss_newton.Update:
        own, ground = self._own(rows), self.grid.is_ground
        stored = np.empty((len(own), own.coils.rows, int(ground.sum())), np.float32)
        predicted, jacobian = own.as_fitted(
            simulation.respond(own.coils, _TOLERANCE, stored), stored
        )
        assert jacobian is not None
        del stored
        height = own.height - self.grid.ground[self.grid.column_of(own.x, own.y)]
        residual, factor = gauss_newton.compressed(
            own.problem.observed, predicted, self._noise(own, height)
        )
        jacobian *= factor[..., None].astype(np.float32)
        jacobian *= (np.log(10) * 10 ** state.model[ground]).astype(np.float32)
        # β is held after a step that was too long.
        coolings = 3 if math.isnan(state.trade_off) else int(state.history[-1].step_length == 1)
        return gauss_newton.update(
            jacobian.reshape(-1, jacobian.shape[-1]),
            residual.ravel(),
            (state.model - state.reference)[ground],
            gauss_newton.roughness(ground, self.options),
            gauss_newton.Cooling(
                state.trade_off, self.options.cooling, coolings, self.solver.target_misfit
            ),
            self.ranks,
        )

    def _judge(
        self, model: Floats, step: Floats, tests: Integers, before: _Estimate
    ) -> tuple[_Estimate, float, Floats, Simulation | None]:
        """The step, or a shorter one, if it lowers the estimate: its length, model and fields."""
        for length in (1.0, 0.4):
            trial = model.copy()
            trial[self.grid.is_ground] += length * step
            trial = self.grid.filled(np.clip(trial, *self.bounds))
            simulation = self.simulation(trial)
            if (after := self._estimate(simulation, tests)).misfit < before.misfit:
                return after, length, trial, simulation
            simulation.close()
        return after, 0.0, model, None

    def _may_go_on(self, state: State) -> bool:
        return state.strikes < 2 and len(state.history) < self.solver.max_iterations

    def descend(self, state: State, keep: Callable[[State], None]) -> State:
        """Until this mesh fits the data, or more soundings no longer help."""
        if not self._may_go_on(state):
            return state
        options, draw, started = self.options, self.soundings.draw, time.perf_counter()
        tests = self.tests(state.level)
        untested = np.setdiff1d(self.inside, tests)
        # The estimate is itself uncertain, by this much.
        data = np.count_nonzero(self.soundings.problem.take(tests).inverse_noise)
        enough = self.solver.target_misfit * (1 + 2 * math.sqrt(2 / data))

        current = self.simulation(state.model)
        try:
            before = self._estimate(current, tests)
            while before.misfit > enough and self._may_go_on(state):
                random, count = self.random(1, len(state.history)), state.soundings
                pool = untested if len(untested) >= 2 * count else self.inside
                rows = np.r_[draw(pool, count, random), draw(self.outside, count // 2, random)]
                step, trade_off, iterations = self._propose(current, state, rows)
                after, length, model, moved = self._judge(state.model, step, tests, before)
                gained = after.misfit < before.misfit * (1 - options.min_improvement / 100)
                row = Row(
                    tile=self.tile,
                    cell_size=self.cell_size,
                    soundings=len(rows),
                    misfit_before=before.misfit,
                    misfit_after=after.misfit,
                    early_misfit=after.early,
                    trade_off=trade_off,
                    step_length=length,
                    solver_iterations=iterations,
                    seconds=time.perf_counter() - started,
                )
                if moved:
                    current.close()
                    current, before = moved, after
                state = replace(
                    state,
                    model=model,
                    used=rows if moved else state.used,
                    history=(*state.history, row),
                    trade_off=trade_off,
                    soundings=count + options.added_soundings * (not gained),
                    strikes=0 if gained else state.strikes + 1,
                )
                keep(state)
                started = time.perf_counter()
        finally:
            current.close()
        return state


def row_line(number: int, row: Row) -> str:
    """Under `HEADING`, like the paper's Tables 1 and 2."""
    note = {1.0: "", 0.0: "  not kept"}.get(row.step_length, "  shortened")
    return (
        f"{number:9d} {f'{row.tile:g}' if row.tile else 'all':>6} {row.cell_size:9g} "
        f"{row.soundings:10g} "
        f"{row.misfit_before:12.2f} {row.misfit_after:9.2f} {row.early_misfit:9.2f} "
        f"{row.trade_off:10.3g} {row.seconds:9.0f}{note}"
    )
