"""Tensor meshes: a fine core, padded until the latest window cannot see the edge.

By a time t, currents have diffused √(2t / μ₀σ) into ground of conductivity σ. The first window so
sets the thinnest cells, and the last the padding. The rates of growth were chosen by trial.

A model on a `Grid` is log10 conductivity as (level, northing, easting). It has values in the air
too, so that it can be carried onto a mesh whose ground differs.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from discretize import TensorMesh
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator
from scipy.spatial import KDTree

from aem._arrays import Flags, Floats, Integers, frozen_floats
from aem.errors import InputError, require_positive
from aem.methods.volume.soundings import delay_range
from aem.physics.earth import MU0
from aem.physics.system import System
from aem.spatial.profiles import interval_mean
from aem.survey.result import core_depth

_REACH, _PADDING_LIMITS = 6.0, (3e3, 5e4)  # of the padding: in diffusion distances, and in metres
_MOST_CELLS = 100_000  # along one axis
# Each cell of padding exceeds the last by a share, times the pace. That share rises from the first
# figure to the second, over so many cells.
_SIDEWAYS, _DOWNWARDS, _UPWARDS = (0.3, 0.55, 6), (0.18, 0.55, 9), (0.5, 0.9, 4)
_FASTEST_PACE = 1.8  # as in an inversion, which can bear errors of a few percent
_CORE_GROWTH = 1.3  # from one level of an inversion's core to the next
_RELIEF_CELLS = 16  # the most levels that span the range of elevations
_NEIGHBOURS = 12  # points from which each column of cells is interpolated
_TILE_CELLS, _LEAST_TILE_CELLS = 24, 4  # across a tile: the most by default, and the least
_SURROUND = 4  # coarser cells beyond a tile and its overlap


def diffusion_distance(time: ArrayLike, conductivity: float) -> Floats:
    return np.asarray(np.sqrt(2 * np.asarray(time, float) / (MU0 * conductivity)))


def padding_distance(systems: list[System], conductivity: float) -> float:
    reach = _REACH * diffusion_distance(delay_range(systems)[1], conductivity)
    return float(np.clip(reach, *_PADDING_LIMITS))


def thinnest(systems: list[System], cell_size: float, conductivity: float) -> float:
    """Return the top cells' thickness: a fifth of the cell size, halved up to three times until it
    is under a third of the first window's diffusion distance."""
    skin = float(diffusion_distance(delay_range(systems)[0], conductivity))
    return float(cell_size / 5 / 2 ** np.clip(np.ceil(np.log2(3 * cell_size / 5 / skin)), 0, 3))


def _growing(width: float, distance: float, pace: float, growth: Sequence[float]) -> Floats:
    """Return the widths of the padding that spans `distance`, beyond a cell of `width`."""
    first, last, ramp = growth
    widths = [width]
    while sum(widths[1:]) < distance:
        share = np.interp(len(widths) - 1, [0, ramp], [first * pace, last * pace])
        widths.append(widths[-1] * (1 + share))
    return np.array(widths[1:])


def padded(core: Floats, distance: float, pace: float) -> Floats:
    """Return horizontal nodes: the core's, and padding that grows outwards at a `pace` near 1."""
    ends = np.diff(core)[[0, -1]]
    before, after = (np.cumsum(_growing(width, distance, pace, _SIDEWAYS)) for width in ends)
    return np.concatenate([core[0] - before[::-1], core, core[-1] + after])


def layered(top: float, widths: Floats, distance: float, pace: float) -> Floats:
    """Return rising nodes: cells of `widths` down from `top`, with padding below and air above."""
    below = np.cumsum([*widths, *_growing(widths[-1], distance, pace, _DOWNWARDS)])
    air = np.cumsum(_growing(widths[0], distance, pace, _UPWARDS))
    return np.concatenate([top - below[::-1], [top], top + air])


def steps(low: float, high: float, size: float) -> Floats:
    """Return the multiples of `size` that just span from `low` to `high`."""
    first, last = math.floor(low / size + 1e-9), math.ceil(high / size - 1e-9)
    if last - first > _MOST_CELLS:
        raise InputError(
            f"cells of {size:g} m are too small to span {high - low:,.0f} m; choose larger ones"
        )
    return size * np.arange(first, max(last, first + 1) + 1, dtype=float)


def middles(nodes: Floats) -> Floats:
    return (nodes[1:] + nodes[:-1]) / 2


def mesh_of(nodes: Sequence[Floats]) -> TensorMesh:
    return TensorMesh([np.diff(axis) for axis in nodes], [axis[0] for axis in nodes])


def design_mesh(
    system: System | Sequence[System],
    *,
    x: ArrayLike,
    y: ArrayLike,
    cell_size: float,
    conductivity: float,
    elevation: ArrayLike = 0.0,
    depth: float | None = None,
) -> TensorMesh:
    """Design a tensor mesh for some soundings, with z up.

    Cells have the given width under the soundings and for two cells round them. They are a fifth as
    thick at the ground, or thinner if the first window needs it, and two fifths as thick further
    down. Beyond, they grow until the latest window cannot see the mesh's edge.

    Parameters
    ----------
    system : System or list of System
        Its windows set the thinnest cells and the padding.
    x, y : array_like
        The soundings' positions, in metres.
    cell_size : float
        The cells' width in metres. It should be no more than the flying height.
    conductivity : float
        A typical one, in S/m. It sets the padding, so err on the low side.
    elevation : array_like, default 0
        The ground's, in metres: one number, or one for each sounding. The thinnest cells span its
        range.
    depth : float, optional
        The fine cells reach so many metres below the lowest ground. By default, four cell sizes.

    Returns
    -------
    discretize.TensorMesh
        The mesh.

    Raises
    ------
    InputError
        If the cells are too small to span the soundings.

    Examples
    --------
    >>> import aem
    >>> system = aem.builtin_system("helicopter-low")
    >>> mesh = aem.volume.design_mesh(system, x=0, y=0, cell_size=100, conductivity=0.01)
    >>> mesh.dim
    3
    """
    systems = [system] if isinstance(system, System) else list(system)
    east, north, ground = map(frozen_floats, ("x", "y", "elevation"), (x, y, elevation))
    if not all(axis.size and np.isfinite(axis).all() for axis in (east, north, ground)):
        raise InputError("x, y and elevation must be finite, and not empty")
    depth = 4 * cell_size if depth is None else depth
    require_positive(cell_size=cell_size, conductivity=conductivity, depth=depth)
    distance, margin = padding_distance(systems, conductivity), 2 * cell_size
    pace = np.clip(np.sqrt(cell_size / 25), 0.6, _FASTEST_PACE)  # finer cells merit finer padding
    cores = (steps(axis.min() - margin, axis.max() + margin, cell_size) for axis in (east, north))
    across = [padded(core, distance, pace) for core in cores]
    thin, thick = thinnest(systems, cell_size, conductivity), 0.4 * cell_size
    widths = [thin] * (len(steps(0, np.ptp(ground) + 2 * thin, thin)) - 1)
    while thin < thick:
        widths += [thin] * 2
        thin *= 2
    widths += [thick] * (len(steps(0, max(np.ptp(ground) + depth - sum(widths), 0), thick)) - 1)
    return mesh_of([*across, layered(ground.max(), np.array(widths), distance, pace)])


class Frame(NamedTuple):
    """The meshes' axes, which are the map's turned about a point."""

    turn: float  # degrees clockwise, from -45 to 45
    x: float
    y: float

    def from_map(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        if not self.turn:
            return x, y
        cos, sin = math.cos(math.radians(self.turn)), math.sin(math.radians(self.turn))
        east, north = x - self.x, y - self.y
        return self.x + cos * east - sin * north, self.y + sin * east + cos * north

    def to_map(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        return self._replace(turn=-self.turn).from_map(x, y)


class Columns(NamedTuple):
    """Layered models from which a 3D one starts."""

    x: Floats
    y: Floats
    depth_top: Floats
    log_conductivity: Floats


@dataclass(frozen=True, eq=False)
class Grid:
    """One mesh of an inversion, whose east and north are those of its `Frame`."""

    nodes: tuple[Floats, Floats, Floats]  # east, north and up
    surface: tuple[Floats, Floats, Floats] = (np.zeros(1),) * 3  # x, y and z of points on it

    @property
    def centres(self) -> list[Floats]:
        return list(map(middles, self.nodes))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) - 1 for axis in reversed(self.nodes))

    @property
    def edges(self) -> int:
        return 3 * math.prod(map(len, self.nodes))

    @cached_property
    def ground(self) -> Floats:
        """(northing, easting): the top of each column's highest cell of ground."""
        index, weight = self._neighbours(*self.surface[:2])
        smooth = np.sum(weight * self.surface[2][index], axis=1).reshape(self.shape[1:])
        return np.asarray(self.nodes[2][np.searchsorted(self.centres[2], smooth)])

    @cached_property
    def is_ground(self) -> Flags:
        return np.asarray(self.centres[2][:, None, None] < self.ground)

    def _neighbours(self, x: Floats, y: Floats) -> tuple[Integers, Floats]:
        """Return each column's nearest points, and their weights by inverse squared distance."""
        centres = np.stack(np.meshgrid(*self.centres[:2]), axis=-1).reshape(-1, 2)
        nearest = list(range(1, min(len(x), _NEIGHBOURS) + 1))
        distance, index = KDTree(np.column_stack([x, y])).query(centres, nearest)
        weight = 1 / (distance**2 + np.diff(self.nodes[0]).min() ** 2 / 4)
        return index, weight / weight.sum(axis=1, keepdims=True)

    def column_of(self, x: Floats, y: Floats) -> tuple[Integers, Integers]:
        return np.searchsorted(self.nodes[1][1:-1], y), np.searchsorted(self.nodes[0][1:-1], x)

    def width_at(self, x: Floats, y: Floats) -> Floats:
        north, east = self.column_of(x, y)
        return np.maximum(np.diff(self.nodes[0])[east], np.diff(self.nodes[1])[north])

    def filled(self, model: Floats) -> Floats:
        """Return the model with each column's air taking the value of its top cell of ground."""
        top = self.is_ground.sum(axis=0, keepdims=True) - 1
        return np.where(self.is_ground, model, np.take_along_axis(model, top, axis=0))

    def model_from(self, columns: Columns) -> Floats:
        """Interpolate layered models, each hung from the ground of the column that it fills."""
        index, weight = self._neighbours(columns.x, columns.y)
        values, tops = columns.log_conductivity[index.ravel()], columns.depth_top[index.ravel()]
        ground = np.repeat(self.ground.ravel(), index.shape[1])
        means = [
            interval_mean(values, tops, ground - top, ground - bottom).reshape(index.shape)
            for bottom, top in itertools.pairwise(self.nodes[2])
        ]
        return np.asarray(np.sum(np.array(means) * weight, axis=2).reshape(self.shape))

    def carried(self, model: Floats, source: "Grid") -> Floats:
        """Bring a model from `source` smoothly onto this grid, keeping the mean of every cell.

        Its integral along each axis is interpolated, and then differenced.
        """
        lift = 20  # decades, which make the values positive and so the integral monotonic
        for axis, old, new in zip((2, 1), source.nodes, self.nodes, strict=False):
            values = np.moveaxis(model, axis, -1) + lift
            # The outermost cells continue as far as needed.
            values = np.concatenate([values[..., :1], values, values[..., -1:]], axis=-1)
            old = np.r_[min(old[0], new[0]) - 1, old, max(old[-1], new[-1]) + 1]
            integral = np.cumsum(np.insert(values * np.diff(old), 0, 0, axis=-1), axis=-1)
            means = np.diff(PchipInterpolator(old, integral, axis=-1)(new)) / np.diff(new)
            model = np.moveaxis(means - lift, -1, axis)
        return model


class Tile(NamedTuple):
    """A rectangle of the survey that is inverted alone. At the survey's edge it has no limit."""

    east: tuple[float, float] = (-math.inf, math.inf)
    north: tuple[float, float] = (-math.inf, math.inf)

    def holds(self, x: Floats, y: Floats, margin: float = 0.0) -> Flags:
        (west, east), (south, north) = np.add(self, [-margin, margin])
        return np.asarray((x >= west) & (x < east) & (y >= south) & (y < north))

    def weight(self, x: Floats, y: Floats, overlap: float) -> Floats:
        """Return its share of the blend, which falls to 0 across the overlap with the next tile."""
        east, north = (
            np.clip(np.minimum(along - low, high - along) / (2 * overlap) + 0.5, 0, 1)
            for along, (low, high) in zip((x, y), self, strict=True)
        )
        return np.asarray(east * north)


@dataclass(frozen=True, eq=False)
class Meshes:
    """The ever finer meshes of an inversion, which all share their levels. Lengths are metres."""

    surface: tuple[Floats, Floats, Floats]  # x, y and z of the ground below the soundings
    sizes: Sequence[float]
    padding: float
    thinnest: float
    depth: float

    @cached_property
    def _levels(self) -> Floats:
        relief, size = float(np.ptp(self.surface[2])), self.sizes[-1]
        widths = [max(self.thinnest, relief / _RELIEF_CELLS)]
        while sum(widths) < relief + self.depth:
            growth = 1 if sum(widths) < relief else _CORE_GROWTH
            widths.append(min(widths[-1] * growth, max(size, widths[-1])))
        return layered(self.surface[2].max(), np.array(widths), self.padding, _FASTEST_PACE)

    @property
    def core_depth(self) -> float:
        return core_depth(self._levels, self.sizes[-1], float(self.surface[2].min()))

    @property
    def overlap(self) -> float:
        return 2 * self.sizes[-1]

    @property
    def surround(self) -> float:
        """How far beyond a tile its mesh models soundings."""
        return self.overlap * (1 + _SURROUND)

    def core(self, axis: int, size: float) -> Floats:
        points, margin = self.surface[axis], self.sizes[-1] / 2
        return steps(points.min() - margin, points.max() + margin, size)

    def padded(self, cores: Sequence[Floats]) -> Grid:
        east, north = (padded(core, self.padding, _FASTEST_PACE) for core in cores)
        return Grid((east, north, self._levels), self.surface)

    def whole(self, level: int) -> Grid:
        return self.padded([self.core(axis, self.sizes[level]) for axis in (0, 1)])

    def tiles(self, counts: tuple[int, int] | None) -> list[Tile]:
        """Cut the last mesh into tiles, and return those that hold soundings."""
        spans = []
        for axis in (0, 1):
            core = self.core(axis, self.sizes[-1])
            cells = len(core) - 1
            count = counts[axis] if counts else math.ceil(cells / _TILE_CELLS)
            if count > 1 and cells // count < _LEAST_TILE_CELLS:
                raise InputError(f"{count} tiles would be under 4 cells wide; choose fewer")
            cuts = [-np.inf, *core[np.arange(1, count) * cells // count], np.inf]
            spans.append(list(itertools.pairwise(cuts)))
        tiles = (Tile(east, north) for north in spans[1] for east in spans[0])
        return [tile for tile in tiles if tile.holds(*self.surface[:2]).any()]

    def of_tile(self, tile: Tile) -> Grid:
        """Return a mesh that is fine in the tile and its overlap, and twice as coarse round it."""
        cores, reach = [], 1.01 * self.overlap  # clear of rounding
        outwards = self.overlap * np.arange(1, _SURROUND + 1)
        for axis, (low, high) in enumerate(tile):
            whole = self.core(axis, self.sizes[-1])
            fine = whole[(whole > low - reach) & (whole < high + reach)]
            before = outwards[outwards - self.overlap < fine[0] - whole[0]]
            after = outwards[outwards - self.overlap < whole[-1] - fine[-1]]
            cores.append(np.concatenate([fine[0] - before[::-1], fine, fine[-1] + after]))
        return self.padded(cores)
