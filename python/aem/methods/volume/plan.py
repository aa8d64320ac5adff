"""All that is settled, and may be refused, before a 3D inversion starts."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from aem._arrays import Floats, Integers
from aem.errors import InputError, warn
from aem.inversion.options import Solver
from aem.inversion.placement import has_ground, require_positions
from aem.inversion.problem import Problem, usable
from aem.methods.volume import Refinement, mesh
from aem.methods.volume.coils import loop_systems
from aem.methods.volume.grids import SIDE, Columns, Frame, Grid, Meshes, Tile
from aem.methods.volume.maxwell import LEAST_GROUND
from aem.methods.volume.plate import PlateFit, fit_plate
from aem.methods.volume.soundings import Soundings
from aem.methods.volume.stage import Stage
from aem.physics.earth import depth_to_top
from aem.spatial.lines import FlightLines
from aem.survey.result import Variables
from aem.survey.screening import without_strays

if TYPE_CHECKING:
    import xarray

_SIZES = np.array([10, 20, 25, 40, 50, 80, 100])
_LEAST_TURN = 3.0  # degrees, below which lines are taken to run east or north


@dataclass(frozen=True, eq=False)
class Plan:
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
        return range(len(self.meshes.sizes) - bool(self.tiles))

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
        inside = tile.holds(x, y)
        outside = tile.holds(x, y, self.meshes.surround) & ~inside
        return self._stage(
            self.meshes.mixed(tile), np.flatnonzero(inside), np.flatnonzero(outside), index + 1, -1
        )


def make_plan(
    problem: Problem,
    reasons: NDArray[Any],
    places: Variables,
    start: "xarray.Dataset | None",
    options: Refinement,
    solver: Solver,
) -> Plan:
    """`places` has each sounding's record, line, x, y and elevation. It may add to `reasons`."""
    if "conductivity" not in problem.parameters.groups:
        raise InputError("a 3D inversion solves for the conductivity; let the job solve for it")
    if solver.norm != "l2":
        raise InputError('a 3D inversion fits squares; set the norm to "l2"')
    x, y, line, elevation = (places[name].data for name in ("x", "y", "line", "elevation"))
    x, y, elevation = without_strays(x, y, elevation)
    located = require_positions(x, y)
    if not has_ground(elevation):
        elevation = np.zeros(len(x))
    reasons[(reasons == "") & ~(located & np.isfinite(elevation))] = (
        "its position or elevation is null or stray"
    )
    rows = usable(reasons)
    problem = _with_geometry(problem, start, places["record"].data).take(rows)
    frame = _frame(FlightLines(x[rows], y[rows], line[rows]), options.azimuth)
    surface = *frame.from_map(x[rows], y[rows]), elevation[rows]
    soundings = Soundings.of(problem, FlightLines(*surface[:2], line[rows]))
    conductivity, thickness = problem.group("conductivity"), problem.group("thickness")
    columns = (
        Columns(*surface[:2], depth_to_top(thickness), np.log10(conductivity))
        if start is None
        else _columns(start, frame)
    )
    typical = float(10 ** np.median(columns.log_conductivity))

    sizes = options.cell_sizes or _cell_sizes(soundings)
    if plate := _plate(soundings, surface[2], options.plate, start is not None):
        columns, sizes = plate.host, sizes[-1:]  # a coarser mesh would lose it
    if options.smallest_cell and options.smallest_cell < sizes[-1] / SIDE:
        raise InputError(
            f"cells of {sizes[-1]:g} m can be split only down to {sizes[-1] / SIDE:g} m; raise "
            "smallest_cell, or end cell_sizes with a smaller one"
        )
    systems, depth = loop_systems(problem.data), options.depth or 6 * sizes[-1]
    # Data that are noisy to a few percent need less padding than a forward model does.
    padding = 0.6 * mesh.padding_distance(systems, typical)
    meshes = Meshes(surface, sizes, padding, mesh.thinnest(systems, sizes[-1], typical), depth)
    tiles = meshes.tiles(options.tiles)
    tiles = tiles if len(tiles) > 1 else []
    return Plan(soundings, rows, frame, columns, plate, meshes, tiles, typical, options, solver)


def _plate(
    soundings: Soundings, elevation: Floats, wanted: bool | None, has_start: bool
) -> PlateFit | None:
    if wanted and has_start:
        raise InputError("start either from a plate or from previous models; leave one out")
    with threadpool_limits(1, "blas"):
        found = None if wanted is False else fit_plate(soundings, elevation, bool(wanted))
    if wanted and not found:
        raise InputError("there are too few soundings to fit a plate; leave plate out")
    if found and has_start:
        warn(
            "a steep plate explains most of these data, and updates from layered models will not "
            "find it; leave previous out to start from the plate"
        )
    return None if has_start else found


def _frame(lines: FlightLines, azimuth: float | None) -> Frame:
    turn = ((lines.direction if azimuth is None else azimuth) + 45) % 90 - 45
    if azimuth is None:
        turn = round(turn) if abs(turn) >= _LEAST_TURN else 0
    return Frame(turn, float(np.median(lines.x)), float(np.median(lines.y)))


def _cell_sizes(soundings: Soundings) -> tuple[float, ...]:
    finest = float(_SIZES[np.abs(np.log(_SIZES / np.median(soundings.height))).argmin()])
    extent = max(np.ptp(soundings.x), np.ptp(soundings.y))
    return tuple(
        finest * factor for factor in (4, 2, 1) if factor == 1 or extent > 8 * finest * factor
    )


def _columns(start: "xarray.Dataset", frame: Frame) -> Columns:
    needed = ("x", "y", "conductivity", "thickness")
    if missing := [name for name in needed if name not in getattr(start, "variables", ())]:
        raise InputError(f"the starting models have no {missing[0]}; give a layered result")
    with np.errstate(all="ignore"):
        values = np.log10(start.conductivity.to_numpy())
    tops = depth_to_top(start.thickness.to_numpy()[:, :-1])
    found = Columns(*frame.from_map(start.x.to_numpy(), start.y.to_numpy()), tops, values)
    whole = np.isfinite(np.column_stack(found)).all(axis=1)
    if not whole.any():
        raise InputError("none of the starting models has both a position and its layers")
    return Columns(*(one[whole] for one in found))


def _with_geometry(problem: Problem, start: "xarray.Dataset | None", records: Integers) -> Problem:
    """What the job solves for beside the earth is held: as a 1D result found it, if any."""
    parameters, values, held = problem.parameters, problem.values.copy(), []
    for name, index in parameters.nuisances.items():
        column = parameters.value_index[index]
        if (
            start is None
            or f"inverted_{name}" not in start
            or not np.array_equal(start.record, records)
        ):
            held.append(name)
        else:
            found = start[f"inverted_{name}"].to_numpy()
            values[:, column] = np.where(np.isfinite(found), found, values[:, column])
    if held:
        warn(
            f"a 3D inversion does not solve for {', '.join(held)}, so these stay at their "
            "references; to use solved values, start from this job's 1D result"
        )
    return replace(problem, values=values)
