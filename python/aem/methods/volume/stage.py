"""One mesh and the soundings on it: how well a model fits them, and how it might fit better."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aem._arrays import Flags, Floats, Integers
from aem.inversion.options import Solver
from aem.methods.ranks import Ranks
from aem.methods.volume import Refinement, gauss_newton
from aem.methods.volume.grids import Columns, Grid, Octree
from aem.methods.volume.maxwell import AIR, Edges
from aem.methods.volume.mesh import diffusion_distance
from aem.methods.volume.simulation import Simulation, at_once
from aem.methods.volume.soundings import Soundings
from aem.survey.result import block_slices

NEAR = 1.5  # times the target; a misfit below that is seldom the mesh's fault
_TOLERANCE = 0.01  # of the fields
_COARSENESS = 0.3  # a mesh's relative error, over (cell size / the field's width)²
_EARLY = 0.25  # of the windows


class Misfits(NamedTuple):
    """Φd, with a coarse mesh's own error added to the noise."""

    whole: float
    early: float


@dataclass(frozen=True, eq=False)
class Stage:
    """Every rank takes the same decisions from the same sums."""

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
    def _roughness(self) -> gauss_newton.Roughness:
        return gauss_newton.Roughness(self.tree, self.options, self.threads)

    @cached_property
    def _groups(self) -> Flags:
        """(2, datum): those of each of the `Misfits`."""
        delays = self.soundings.delays
        return np.array([np.ones(len(delays), dtype=bool), delays <= np.quantile(delays, _EARLY)])

    @property
    def goal(self) -> gauss_newton.Goal:
        return gauss_newton.Goal(self.solver.target_misfit, self._groups[: 1 + self.is_last])

    def random(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.options.seed, self.tile, *purpose])

    def tests(self, level: int) -> Integers:
        return self.soundings.draw(self.inside, self.options.test_soundings, self.random(0, level))

    def model_from(self, columns: Columns) -> Floats:
        """On its grid, and within its bounds."""
        return np.clip(self.grid.model_from(columns), *self.bounds).ravel()

    def simulation(self, model: Floats) -> Simulation:
        cells = np.where(self.tree.is_ground, 10**model, AIR)
        return Simulation(self._edges, cells, self.soundings.coils, np.float32, self.threads)

    def _share(self, rows: Integers) -> Integers:
        return np.array_split(rows, self.ranks.size)[self.ranks.rank]

    def _own(self, rows: Integers) -> Soundings:
        """This rank's share. Coils keep their height above the ground as the mesh has it."""
        own = self.soundings.take(self._share(rows))
        ground = self.grid.ground[self.grid.column_of(own.x, own.y)]
        return replace(own, coils=own.coils.raised(ground))

    def predict(self, simulation: Simulation, rows: Integers) -> Floats:
        own = self._own(rows)
        return self.ranks.joined(own.as_fitted(simulation.respond(own.coils, _TOLERANCE))[0])

    def _noise(self, rows: Integers) -> Floats:
        """With the error of cells that are coarser than the last mesh's; infinite for a null."""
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
        return np.asarray(np.maximum(self._groups @ known, 1.0))

    def estimate(self, simulation: Simulation, rows: Integers) -> Misfits:
        some = self.soundings.take(rows)
        residual = some.problem.observed - self.predict(simulation, rows)
        residual = np.where(some.problem.inverse_noise > 0, residual / self._noise(rows), 0)
        return Misfits(*(self._groups @ np.sum(residual**2, axis=0) / self._counts(rows)).tolist())

    def enough(self, rows: Integers) -> Misfits:
        """The target, plus two standard errors of an estimate from these soundings.

        The early windows are left to the last mesh, as the others cannot model them.
        """
        whole, early = self.solver.target_misfit * (1 + 2 * np.sqrt(2 / self._counts(rows)))
        return Misfits(whole, early if self.is_last else math.inf)

    def linearise(
        self,
        simulation: Simulation,
        rows: Integers,
        model: Floats,
        reference: Floats,
        cooling: gauss_newton.Cooling,
    ) -> gauss_newton.Linearisation:
        own, ground = self._own(rows), self.tree.is_ground
        predicted = np.empty(own.problem.observed.shape)
        jacobian = np.empty((*predicted.shape, int(ground.sum())), np.float32)
        for some in block_slices(len(own), at_once(len(own), self.threads) or 1):
            part = own.take(np.arange(len(own))[some])
            stored = np.empty((len(part), own.coils.rows, jacobian.shape[-1]), np.float32)
            fields = simulation.respond(part.coils, _TOLERANCE, stored)
            predicted[some], jacobian[some] = part.as_fitted(fields, stored)
        noise = self._noise(self._share(rows))
        residual, factor = gauss_newton.compressed(own.problem.observed, predicted, noise)
        jacobian *= factor[..., None].astype(np.float32)
        jacobian *= (np.log(10) * 10 ** model[ground]).astype(np.float32)
        change = (model - reference)[ground]
        return gauss_newton.Linearisation(
            jacobian, residual, change, self._roughness, cooling, self.ranks, self.threads
        )
