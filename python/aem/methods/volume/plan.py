"""All that is settled before a 3D inversion starts: its meshes, its start and its cost."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from aem._arrays import Floats, Integers
from aem.errors import InputError, warn
from aem.inversion.options import Solver
from aem.inversion.placement import has_ground, require_positions
from aem.inversion.problem import Problem, usable
from aem.methods.volume import Refinement, mesh
from aem.methods.volume.cholesky import factor_bytes
from aem.methods.volume.gauss_newton import Cooling
from aem.methods.volume.maxwell import LEAST_GROUND
from aem.methods.volume.mesh import Columns, Frame, Grid, Meshes, Tile
from aem.methods.volume.octree import SIDE, Octree, map_grid
from aem.methods.volume.plate import Plate, PlateFit, fit_plate
from aem.methods.volume.refinement import MOST_SPLIT, Stage, State, most_fineness
from aem.methods.volume.simulation import BLOCK, memory_needed
from aem.methods.volume.soundings import Soundings, loop_systems
from aem.physics.earth import MU0, depth_to_top
from aem.spatial.lines import FlightLines
from aem.survey.result import Variables
from aem.survey.screening import without_strays

# These were chosen by trial.
_ROUND_SIZES = np.array([10, 20, 25, 40, 50, 80, 100])  # m, for cells about as wide as the height
_FEWEST_CELLS, _DEPTH_CELLS = 8, 6  # across a coarse mesh; and down through the core, by default
_LEAST_TURN = 3.0  # degrees, below which lines are taken to run east or north
_PADDING = 0.6  # of a forward model's, as the data are noisy to a few percent
_BLUR = 2.0  # cells: as thick as they make a thin plate
_THINNER = 0.7  # of that, below which the updates cannot make up for it

# Rules of thumb for the cost.
UPDATES, _CLOSING_UPDATES, _ADDITIONS = 4, 2, 4.0  # on a mesh; the last are of soundings
_PATTERN_COPIES, _GROUND_SHARE = 1.4, 0.75  # of the Jacobian, with its patterns; and of the cells
_RESULT_BYTES = 96  # for each cell of the result, while it is resampled
_TRIAL_CELLS, _TRIAL_SOUNDINGS = 4, 16  # across the survey; and in its update
_FACTORISING_POWER, _SOLVING_POWER = 1.5, 1.1  # of the number of edges, as which the times grow


@dataclass(frozen=True, eq=False)
class VolumePlan:
    """The soundings, meshes and start of a 3D inversion, from which each `Stage` is made."""

    soundings: Soundings
    rows: Integers  # of those in the survey
    frame: Frame  # in which all else is placed
    columns: Columns
    plate: PlateFit | None  # if the inversion starts from it
    meshes: Meshes
    tiles: list[Tile]  # none if the last mesh is inverted whole
    typical: float  # S/m
    options: Refinement
    solver: Solver

    @property
    def whole_levels(self) -> range:
        """The meshes on which the whole survey is inverted at once."""
        return range(len(self.meshes.sizes) - (1 if self.tiles else 0))

    def _stage(
        self, grid: Grid, inside: Integers, outside: Integers, tile: int, level: int
    ) -> Stage:
        problem, sizes = self.soundings.problem, self.meshes.sizes
        layers = problem.parameters.groups["conductivity"]
        bounds = (
            max(problem.lower[:, layers].min(), np.log10(2 * LEAST_GROUND)),
            problem.upper[:, layers].max(),
        )
        shared = sizes[-1], self.typical, bounds, self.options, self.solver
        return Stage(grid, self.soundings, inside, outside, tile, sizes[level], *shared)

    def whole_stage(self, level: int) -> Stage:
        everyone = np.arange(len(self.soundings))
        return self._stage(self.meshes.whole(level), everyone, everyone[:0], 0, level)

    def tile_stage(self, index: int) -> Stage:
        tile, x, y = self.tiles[index], self.soundings.x, self.soundings.y
        inside = np.flatnonzero(tile.holds(x, y))
        outside = np.setdiff1d(np.flatnonzero(tile.holds(x, y, self.meshes.surround)), inside)
        return self._stage(self.meshes.of_tile(tile), inside, outside, index + 1, -1)

    def first_state(self, stage: Stage, model: Floats, soundings: int) -> State:
        """Start from a model on the stage's grid. Any plate goes into the last mesh."""
        if self.plate is None or (self.tiles and not stage.tile):
            return State(0, model, model, soundings)
        tree, model = _with_plate(stage, model, self.plate.plate)
        return State(0, model, model, soundings, cells=tree.cells)

    @property
    def _split_growth(self) -> float:
        """The factor on the number of the last mesh's cells, if as many are split as may be."""
        halvings = np.log2(most_fineness(self.options, self.meshes.sizes[-1]))
        return float(1 + 8 * MOST_SPLIT * halvings)

    def _with_surround(self, soundings: int) -> int:
        return 3 * soundings // 2 if self.tiles else soundings

    def _memory(self, grid: Grid, soundings: int, is_last: bool) -> float:
        """Estimate a stage's bytes: two factorisations, the fields and the sensitivities."""
        coils, edges = self.soundings.coils, float(grid.edges)
        count = soundings + _ADDITIONS * self.options.added_soundings
        if is_last:
            count = max(count, self._with_surround(self.options.closing_soundings))
            edges *= self._split_growth
        count = min(count, len(self.soundings))
        held, cells = min(int(count), BLOCK), _GROUND_SHARE * edges / 3
        jacobian = 4 * (_PATTERN_COPIES * count + 2 * held) * coils.rows * cells
        fields = memory_needed(edges, coils, held, True, np.float32)
        return float(fields + factor_bytes(edges, np.float32) + jacobian)

    def tile_memory(self) -> float:
        """Estimate the bytes for the largest tile."""
        count = self._with_surround(self.options.tile_soundings)
        grids = map(self.meshes.of_tile, self.tiles)
        return max((self._memory(grid, count, True) for grid in grids), default=0)

    def whole_memory(self) -> float:
        """Estimate the bytes for the whole survey's meshes, or for the result if it needs more."""
        stages, count = map(self.whole_stage, self.whole_levels), self.options.soundings
        needs = [self._memory(stage.grid, count, stage.is_last) for stage in stages]
        cells = math.prod(map_grid(self.meshes, self.frame, 1, 1).shape)
        return max([_RESULT_BYTES * cells, *needs])

    def seconds_needed(self) -> tuple[float, float]:
        """Estimate one processor's time without and with split cells, by timing a tiny mesh."""
        meshes, options, soundings = self.meshes, self.options, self.soundings
        size = max(np.ptp(soundings.x), np.ptp(soundings.y), 1) / _TRIAL_CELLS
        grid = replace(meshes, sizes=[max(size, meshes.sizes[0]), meshes.sizes[-1]]).whole(0)
        stage = replace(self.whole_stage(0), grid=grid)
        rows = np.linspace(0, len(soundings) - 1, _TRIAL_SOUNDINGS).astype(int)
        model, marks = np.full(len(stage.tree), np.log10(self.typical)), [time.perf_counter()]
        with threadpool_limits(1, "blas"):
            simulation = stage.simulation(model)
            marks.append(time.perf_counter())
            stage.linearise(
                simulation, rows, State(0, model, model, 0), Cooling(np.nan, 1, 0, False)
            )
            marks.append(time.perf_counter())
        factorising, solving = np.diff(marks) / [1, len(rows)]

        def seconds(edges: float, count: int, updates: int = UPDATES + 1) -> float:
            tests = min(options.test_soundings, len(soundings)) // 2  # which cost half as much
            count, ratio = min(count, len(soundings)) + tests, edges / grid.edges
            each = factorising * ratio**_FACTORISING_POWER + solving * count * ratio**_SOLVING_POWER
            return float(min(updates, self.solver.max_iterations + 1) * each)

        in_tile, closing = map(
            self._with_surround, (options.tile_soundings, options.closing_soundings)
        )
        stages = [(meshes.whole(level).edges, options.soundings) for level in self.whole_levels]
        stages += [(meshes.of_tile(tile).edges, in_tile) for tile in self.tiles]
        last = stages[-max(len(self.tiles), 1) :]
        plain = sum(seconds(edges, count) for edges, count in stages)
        plain += sum(seconds(edges, closing, _CLOSING_UPDATES) for edges, _ in last)
        growths = np.arange(1, self._split_growth + 0.1, 8 * MOST_SPLIT)[1:]
        split = sum(seconds(growth * edges, count) for edges, count in last for growth in growths)
        return plain, plain + split


def make_plan(
    problem: Problem,
    reasons: NDArray[Any],
    places: Variables,
    start: xarray.Dataset | None,
    options: Refinement,
    solver: Solver,
) -> VolumePlan:
    """Plan an inversion or refuse it. Soundings that have no position are added to `reasons`."""
    if "conductivity" not in problem.parameters.groups:
        raise InputError("a 3D inversion solves for the conductivity; let the job solve for it")
    if solver.norm != "l2":
        raise InputError('a 3D inversion fits squares; set the norm to "l2"')
    x, y, line, elevation = (places[name].data for name in ("x", "y", "line", "elevation"))
    x, y, elevation = without_strays(x, y, elevation)
    located = require_positions(x, y)
    if not has_ground(elevation):
        elevation = np.zeros(len(x))
    is_lost = (reasons == "") & ~(located & np.isfinite(elevation))
    reasons[is_lost] = "its position or elevation is null or stray"
    rows = usable(reasons)
    problem = _with_geometry(problem, start, places["record"].data).take(rows)
    frame = _frame(FlightLines(x[rows], y[rows], line[rows]), options.azimuth)
    surface = *frame.from_map(x[rows], y[rows]), elevation[rows]
    soundings = Soundings.of(problem, FlightLines(*surface[:2], line[rows]))
    if start is None:
        tops = depth_to_top(problem.group("thickness"))
        columns = Columns(*surface[:2], tops, np.log10(problem.group("conductivity")))
    else:
        columns = _columns(start, frame)
    typical = float(10 ** np.median(columns.log_conductivity))

    sizes = options.cell_sizes or _cell_sizes(soundings)
    plate = _starting_plate(soundings, surface[2], options.plate, start is not None)
    if plate:
        columns, sizes = plate.host, sizes[-1:]  # a coarser mesh would lose it
    if options.smallest_cell and options.smallest_cell < sizes[-1] / SIDE:
        raise InputError(
            f"cells of {sizes[-1]:g} m can be split only down to {sizes[-1] / SIDE:g} m; raise "
            "smallest_cell, or end cell_sizes with a smaller one"
        )
    systems, depth = loop_systems(problem.data), options.depth or _DEPTH_CELLS * sizes[-1]
    padding = _PADDING * mesh.padding_distance(systems, typical)
    meshes = Meshes(surface, sizes, padding, mesh.thinnest(systems, sizes[-1], typical), depth)
    tiles = meshes.tiles(options.tiles)
    if len(tiles) == 1:
        tiles = []
    return VolumePlan(
        soundings, rows, frame, columns, plate, meshes, tiles, typical, options, solver
    )


def _frame(lines: FlightLines, azimuth: float | None) -> Frame:
    turn = ((lines.direction if azimuth is None else azimuth) + 45) % 90 - 45
    if azimuth is None:
        turn = round(turn) if abs(turn) >= _LEAST_TURN else 0
    return Frame(turn, float(np.median(lines.x)), float(np.median(lines.y)))


def _cell_sizes(soundings: Soundings) -> tuple[float, ...]:
    height = np.median(soundings.height)
    finest = float(_ROUND_SIZES[np.abs(np.log(_ROUND_SIZES / height)).argmin()])
    extent = max(np.ptp(soundings.x), np.ptp(soundings.y))
    return *(size for size in (4 * finest, 2 * finest) if extent > _FEWEST_CELLS * size), finest


def _columns(start: xarray.Dataset, frame: Frame) -> Columns:
    for name in ("x", "y", "conductivity", "thickness"):
        if name not in getattr(start, "variables", ()):
            raise InputError(f"the starting models have no {name}; give a layered result")
    with np.errstate(all="ignore"):
        values = np.log10(start.conductivity.to_numpy())
    tops = depth_to_top(start.thickness.to_numpy()[:, :-1])
    columns = Columns(*frame.from_map(start.x.to_numpy(), start.y.to_numpy()), tops, values)
    is_whole = np.isfinite(np.column_stack(columns)).all(axis=1)
    if not is_whole.any():
        raise InputError("none of the starting models has both a position and its layers")
    return Columns(*(part[is_whole] for part in columns))


def _with_geometry(problem: Problem, start: xarray.Dataset | None, records: Integers) -> Problem:
    """Hold what the job solves for beside the earth: as its 1D result has it, if that is given."""
    parameters, values, held = problem.parameters, problem.values.copy(), []
    for name, index in parameters.nuisances.items():
        key, column = f"inverted_{name}", parameters.value_index[index]
        if start is not None and key in start and np.array_equal(start.record, records):
            solved = start[key].to_numpy()
            values[:, column] = np.where(np.isfinite(solved), solved, values[:, column])
        else:
            held.append(name)
    if held:
        warn(
            f"a 3D inversion does not solve for {', '.join(held)}, so these stay at their "
            "references; to use solved values, start from this job's 1D result"
        )
    return replace(problem, values=values)


def _starting_plate(
    soundings: Soundings, elevation: Floats, wanted: bool | None, has_start: bool
) -> PlateFit | None:
    if wanted and has_start:
        raise InputError("start either from a plate or from previous models; leave one out")
    with threadpool_limits(1, "blas"):
        fit = None if wanted is False else fit_plate(soundings, elevation, bool(wanted))
    if wanted and not fit:
        raise InputError("there are too few soundings to fit a plate; leave plate out")
    if fit and has_start:
        warn(
            "a steep plate explains most of these data, and updates from layered models will not "
            "find it; leave previous out to start from the plate"
        )
    return None if has_start else fit


def _plate_points(plate: Plate, cell: float) -> Floats:
    """Return points, four to a cell, that cells will blur to the plate's whole thickness."""
    spread = math.sqrt(max(plate.thickness**2 - (_BLUR * cell) ** 2, 0))
    counts = (max(math.ceil(4 * side / cell), 1) for side in (plate.length, plate.extent, spread))
    along, down, across = ((np.arange(count) + 0.5) / count for count in counts)
    offsets = np.outer(across - 0.5, spread * plate.normal)
    return np.reshape(plate.points(along, down)[:, None] + offsets, (-1, 3))


def _with_plate(stage: Stage, model: Floats, plate: Plate) -> tuple[Octree, Floats]:
    """Split the stage's cells round the plate, and add its conductance to a model on the grid."""
    tree, fineness = stage.tree, most_fineness(stage.options, stage.cell_size)
    while tree.fineness < fineness:
        within = tree.find_at(_plate_points(plate, stage.cell_size / tree.fineness / 2))
        rows = np.unique(tree.around(np.unique(within)))
        rows = rows[tree.is_smallest[rows]]
        if not 0 < len(rows) <= MOST_SPLIT * np.prod(stage.grid.shape):
            break
        tree = tree.split(rows)
    points = _plate_points(plate, stage.cell_size / tree.fineness)
    area = np.bincount(tree.find_at(points), minlength=len(tree)) * plate.length * plate.extent
    added = plate.conductance * area / len(points) / tree.widths.prod(axis=1)
    return tree, np.clip(np.log10(10 ** tree.inherited(model) + added), *stage.bounds)


def with_plate_error(stage: Stage, fit: PlateFit | None) -> Stage:
    """Add to the noise the error of cells that make a plate far thicker than the data show it.

    They fill the trough above it in the early windows, and updates would drain its top instead.
    """
    if fit is None:
        return stage
    tree, model = _with_plate(stage, stage.model_from(fit.host), fit.plate)
    thickness = _BLUR * stage.cell_size / tree.fineness
    if fit.plate.thickness > _THINNER * thickness:
        return stage
    split, rows = replace(stage, cells=tree.cells), np.union1d(stage.inside, stage.outside)
    error = np.zeros(fit.predicted.shape)
    error[rows] = split.predict(split.simulation(model), rows) - fit.predicted[rows]
    is_early = stage.soundings.delays < MU0 * fit.plate.conductance * thickness
    return replace(stage, plate_error=error * is_early)
