"""The meshes of an inversion, their split cells, and how a model passes between them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.spatial import KDTree

from aem._arrays import Flags, Floats, Integers
from aem.errors import InputError
from aem.methods.volume import mesh as design
from aem.spatial.profiles import interval_mean
from aem.survey.result import core_depth

# The meshes of an inversion, and how a model passes between them.
#
# A model is log10 conductivity as (level, northing, easting), with values in the air too, so that
# it can be carried onto a mesh whose ground differs. All meshes share their levels. East and north
# are those of the meshes' own `Frame`.

_LEVEL = (np.zeros(1),) * 3
_PACE = 1.8  # of the padding; an inversion can bear errors of a few percent
_SURROUND = 4  # coarser cells beyond a tile and its overlap
_RELIEF_CELLS = 16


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


def _neighbours(x: Floats, y: Floats, grid: "Grid") -> tuple[Integers, Floats]:
    """For each column of cells, its nearest points and their weights."""
    centres = np.column_stack([one.ravel() for one in np.meshgrid(*grid.centres[:2])])
    distance, index = KDTree(np.column_stack([x, y])).query(
        centres, list(range(1, min(len(x), 12) + 1))
    )
    weight = 1 / (distance**2 + np.diff(grid.nodes[0]).min() ** 2 / 4)
    return index, weight / weight.sum(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Grid:
    nodes: tuple[Floats, Floats, Floats]  # east, north and up
    surface: tuple[Floats, Floats, Floats] = _LEVEL  # x, y and z of points on the ground

    @property
    def centres(self) -> list[Floats]:
        return [(one[1:] + one[:-1]) / 2 for one in self.nodes]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(one) - 1 for one in reversed(self.nodes))

    @property
    def edges(self) -> int:
        return 3 * math.prod(map(len, self.nodes))

    @cached_property
    def ground(self) -> Floats:
        """(northing, easting): the top of each column's highest cell of ground."""
        index, weight = _neighbours(*self.surface[:2], self)
        smooth = np.sum(weight * self.surface[2][index], axis=1).reshape(self.shape[1:])
        return np.asarray(self.nodes[2][np.searchsorted(self.centres[2], smooth)])

    @cached_property
    def is_ground(self) -> Flags:
        return np.asarray(self.centres[2][:, None, None] < self.ground)

    def column_of(self, x: Floats, y: Floats) -> tuple[Integers, Integers]:
        north, east = (np.searchsorted(self.nodes[i][1:-1], one) for i, one in ((1, y), (0, x)))
        return north, east

    def width_at(self, x: Floats, y: Floats) -> Floats:
        north, east = self.column_of(x, y)
        return np.maximum(np.diff(self.nodes[0])[east], np.diff(self.nodes[1])[north])

    def filled(self, model: Floats) -> Floats:
        """With each column's air taking the value of its top cell of ground."""
        top = self.is_ground.sum(axis=0, keepdims=True) - 1
        return np.where(self.is_ground, model, np.take_along_axis(model, top, axis=0))

    def model_from(self, columns: Columns) -> Floats:
        index, weight = _neighbours(columns.x, columns.y, self)
        values, tops = columns.log_conductivity[index.ravel()], columns.depth_top[index.ravel()]
        ground, levels = np.repeat(self.ground.ravel(), index.shape[1]), self.nodes[2]
        means = [
            interval_mean(values, tops, ground - top, ground - bottom).reshape(index.shape)
            for bottom, top in itertools.pairwise(levels)
        ]
        return np.asarray(np.sum(np.array(means) * weight, axis=2).reshape(self.shape))

    def carried(self, model: Floats, source: "Grid") -> Floats:
        """A model on `source`, made smooth on this grid without changing the mean of any cell."""
        for axis, old, new in (
            (2, source.nodes[0], self.nodes[0]),
            (1, source.nodes[1], self.nodes[1]),
        ):
            values = np.moveaxis(model, axis, -1) + 20  # positive, so that the sum rises
            # The outermost cells continue as far as needed.
            values = np.concatenate([values[..., :1], values, values[..., -1:]], axis=-1)
            old = np.r_[min(old[0], new[0]) - 1, old, max(old[-1], new[-1]) + 1]
            total = np.cumsum(np.insert(values * np.diff(old), 0, 0, axis=-1), axis=-1)
            means = np.diff(PchipInterpolator(old, total, axis=-1)(new)) / np.diff(new)
            model = np.moveaxis(means - 20, -1, axis)
        return model


class Tile(NamedTuple):
    """Its limits east and north. At the survey's edge they are infinite."""

    east: tuple[float, float] = (-math.inf, math.inf)
    north: tuple[float, float] = (-math.inf, math.inf)

    def holds(self, x: Floats, y: Floats, margin: float = 0.0) -> Flags:
        inside = [
            (one >= low - margin) & (one < high + margin)
            for one, (low, high) in zip((x, y), self, strict=True)
        ]
        return np.asarray(inside[0] & inside[1])

    def weight(self, x: Floats, y: Floats, overlap: float) -> Floats:
        """It falls to 0 across the overlap as the next tile's rises."""
        east, north = (
            np.clip(np.minimum(one - low, high - one) / (2 * overlap) + 0.5, 0, 1)
            for one, (low, high) in zip((x, y), self, strict=True)
        )
        return np.asarray(east * north)


@dataclass(frozen=True, eq=False)
class Meshes:
    surface: tuple[Floats, Floats, Floats]
    sizes: Sequence[float]
    padding: float
    thinnest: float
    depth: float

    @cached_property
    def _levels(self) -> Floats:
        relief, size = float(np.ptp(self.surface[2])), self.sizes[-1]
        widths = [max(self.thinnest, relief / _RELIEF_CELLS)]
        while sum(widths) < relief + self.depth:
            widths.append(
                min(widths[-1] * (1 if sum(widths) < relief else 1.3), max(size, widths[-1]))
            )
        return design.layered(self.surface[2].max(), np.array(widths), self.padding, _PACE)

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
        return design.steps(points.min() - margin, points.max() + margin, size)

    def padded(self, cores: Sequence[Floats]) -> Grid:
        east, north = (design.padded(core, self.padding, _PACE) for core in cores)
        return Grid((east, north, self._levels), self.surface)

    def whole(self, level: int) -> Grid:
        return self.padded([self.core(axis, self.sizes[level]) for axis in (0, 1)])

    def tiles(self, counts: tuple[int, int] | None) -> list[Tile]:
        """Those that hold soundings. Each is at least twice as wide as the overlap."""
        spans = []
        for axis in (0, 1):
            core = self.core(axis, self.sizes[-1])
            count = counts[axis] if counts else math.ceil((len(core) - 1) / 24)
            if count > 1 and (len(core) - 1) // count < 4:
                raise InputError(f"{count} tiles would be under 4 cells wide; choose fewer")
            cuts = [-np.inf, *core[np.arange(1, count) * (len(core) - 1) // count], np.inf]
            spans.append(list(itertools.pairwise(cuts)))
        every = (Tile(east, north) for north in spans[1] for east in spans[0])
        return [one for one in every if one.holds(*self.surface[:2]).any()]

    def mixed(self, tile: Tile) -> Grid:
        """Fine in the tile and its overlap, and twice as coarse over the soundings round it."""
        cores = []
        for axis, (low, high) in enumerate(tile):
            whole = self.core(axis, self.sizes[-1])
            fine = whole[(whole > low - 1.01 * self.overlap) & (whole < high + 1.01 * self.overlap)]
            out = self.overlap * np.arange(1, _SURROUND + 1)
            before, after = (
                out[out - self.overlap < gap] for gap in (fine[0] - whole[0], whole[-1] - fine[-1])
            )
            cores.append(np.concatenate([fine[0] - before[::-1], fine, fine[-1] + after]))
        return self.padded(cores)


SIDE = 16  # of a cell of the grid, in steps of the lattice on which all cells lie


@dataclass(frozen=True, eq=False)
class Octree:
    """Cells that touch differ in size by one halving at most. Before any is split, they are in the
    grid's own order. A part of a cell is ground if the whole is."""

    grid: Grid
    cells: Integers  # (cell, 4): on the lattice, its lowest corner east, north and up; and its size

    @classmethod
    def of(cls, grid: Grid, cells: Integers | None = None) -> "Octree":
        if cells is None or not len(cells):
            corners = np.indices(grid.shape).reshape(3, -1)[::-1].T
            cells = SIDE * np.column_stack([corners, np.ones(len(corners), np.int64)])
        return cls(grid, cells)

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def corners(self) -> Integers:
        return self.cells[:, :3]

    @property
    def sizes(self) -> Integers:
        return self.cells[:, 3]

    @property
    def fineness(self) -> int:
        """How many of its smallest cells span one of the grid."""
        return int(SIDE // self.sizes.min())

    @property
    def is_smallest(self) -> Flags:
        return np.asarray(self.sizes == self.sizes.min())

    @property
    def _extent(self) -> Integers:
        return np.array([SIDE * count for count in self.grid.shape[::-1]])

    def key(self, points: Integers) -> Integers:
        """A number for each point of the lattice, rising east, then north, then up."""
        east, north, _ = self._extent + 1
        return np.asarray((points[:, 2] * north + points[:, 1]) * east + points[:, 0])

    @cached_property
    def _keys(self) -> Integers:
        return self.key(self.corners)

    def metres(self, points: Integers | Floats) -> Floats:
        """Of points on the lattice."""
        along = zip(points.T, self.grid.nodes, strict=True)
        return np.column_stack(
            [np.interp(one / SIDE, np.arange(len(nodes)), nodes) for one, nodes in along]
        )

    @cached_property
    def centres(self) -> Floats:
        return self.metres(self.corners + self.sizes[:, None] / 2)

    @cached_property
    def widths(self) -> Floats:
        return 2 * (self.centres - self.metres(self.corners))

    @cached_property
    def parents(self) -> Integers:
        """Each one's cell of the grid."""
        return np.asarray(
            np.ravel_multi_index(tuple(self.corners.T[::-1] // SIDE), self.grid.shape)
        )

    @cached_property
    def is_ground(self) -> Flags:
        return self.inherited(self.grid.is_ground) > 0

    def inherited(self, values: Floats | Flags) -> Floats:
        """From the grid's cells."""
        return values.ravel()[self.parents].astype(float)

    def averaged(self, values: Floats) -> Floats:
        """Over the grid's cells."""
        means = np.bincount(self.parents, values * (self.sizes / SIDE) ** 3)
        return means.reshape(self.grid.shape).astype(float)

    def find(self, points: Integers) -> Integers:
        """The cell that holds each point of the lattice, or that is nearest to it."""
        points, found = points.clip(0, self._extent - 1), np.zeros(len(points), np.int64)
        for size in np.unique(self.sizes):
            keys = self.key(points // size * size)
            index = np.searchsorted(self._keys, keys).clip(max=len(self) - 1)
            found = np.where(
                (self._keys[index] == keys) & (self.sizes[index] == size), index, found
            )
        return found

    def find_at(self, points: Floats) -> Integers:
        """Likewise, in metres."""
        along = zip(points.T, self.grid.nodes, strict=True)
        steps = [np.interp(one, nodes, SIDE * np.arange(len(nodes))) for one, nodes in along]
        return self.find(np.column_stack(steps).astype(np.int64))

    def beside(self, rows: Integers, direction: Integers) -> Integers:
        """The cell that touches each of these in a direction of -1, 0 or 1 along each axis. Of
        several smaller ones it is the first, and at the mesh's side it is not beyond that."""
        step = np.where(direction > 0, self.sizes[rows, None], direction)
        return self.find(self.corners[rows] + step)

    def around(self, rows: Integers) -> Integers:
        """(direction, row): the cells themselves, and those that touch them."""
        directions = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
        return np.array([self.beside(rows, one) for one in directions])

    def split(self, rows: Integers) -> "Octree":
        """With these cells halved, and as many others as must be."""
        chosen, rows = np.zeros(len(self), dtype=bool), rows[self.sizes[rows] > 1]
        while len(rows):
            chosen[rows], near = True, self.around(rows)
            rows = np.unique(near[(self.sizes[near] > self.sizes[rows]) & ~chosen[near]])
        half = self.sizes[chosen, None] // 2
        parts = [
            np.hstack([self.corners[chosen] + half * np.array(corner), half])
            for corner in itertools.product((0, 1), repeat=3)
        ]
        cells = np.vstack([self.cells[~chosen], *parts])
        return Octree(self.grid, cells[np.argsort(self.key(cells))])


_MOST_CELLS = 5e6  # in a result, unless it needs more even in cells of the last mesh's size


class _Detail(NamedTuple):
    tile: Tile
    tree: Octree
    values: Floats  # each cell's difference from the mean over its cell of the grid


class Gridded(NamedTuple):
    nodes: tuple[Floats, ...]
    ground: Floats
    model: Floats


def on_grid(tree: Octree, model: Floats) -> Floats:
    return tree.grid.filled(tree.averaged(model))


@dataclass(frozen=True, eq=False)
class Stitched:
    """A model on the last mesh, and what split cells add to it."""

    meshes: Meshes
    grid: Grid
    model: Floats
    details: tuple[_Detail, ...] = ()

    def changed(self, tile: Tile, tree: Octree, change: Floats) -> "Stitched":
        """By a tile's change, which fades across the overlap."""
        east, north, _ = self.grid.centres
        weight = tile.weight(east, north[:, None], self.meshes.overlap)
        model = self.model + weight * self.grid.carried(on_grid(tree, change), tree.grid)
        detail = _Detail(tile, tree, change - tree.inherited(tree.averaged(change)))
        return replace(self, model=model, details=self.details + (detail,) * (tree.fineness > 1))

    def _detail_at(self, points: Floats) -> Floats:
        found = np.zeros(len(points))
        for tile, tree, values in self.details:
            weight = tile.weight(points[:, 0], points[:, 1], self.meshes.overlap)
            rows = np.flatnonzero(weight)
            found[rows] += weight[rows] * values[tree.find_at(points[rows])]
        return found

    def on(self, tree: Octree) -> Floats:
        model, is_split = (
            tree.inherited(tree.grid.carried(self.model, self.grid)),
            tree.sizes < SIDE,
        )
        model[is_split] += self._detail_at(tree.centres[is_split])
        return model

    def on_the_map(self, frame: Frame) -> Gridded:
        """Each cell takes the mean conductivity across it, so that a thin body is not lost."""
        if not frame.turn and not self.details:
            return Gridded(self.grid.nodes, self.grid.ground, self.model)
        levels = self._levels()
        fineness = max((one.tree.fineness for one in self.details), default=2)
        grid = map_grid(self.meshes, frame, fineness, len(levels))
        width = np.diff(grid.nodes[0]).min()
        count = round(width * fineness / self.meshes.sizes[-1]) * (2 if frame.turn else 1)
        offsets = width * ((np.arange(count) + 0.5) / count - 0.5)
        x, y = np.meshgrid(*grid.centres[:2])
        total = sum(
            10 ** self._columns(*frame.from_map(x + east, y + north), levels)
            for east, north in itertools.product(offsets, repeat=2)
        )
        ground = self.grid.ground[self.grid.column_of(*frame.from_map(x, y))]
        return Gridded((*grid.nodes[:2], levels), ground, np.log10(total / count**2))

    def _columns(self, east: Floats, north: Floats, levels: Floats) -> Floats:
        columns, middles = self.grid.column_of(east, north), (levels[1:] + levels[:-1]) / 2
        model = self.model[:, *columns][np.searchsorted(self.grid.nodes[2], middles) - 1]
        for values, middle in zip(model, middles, strict=True):
            points = np.column_stack([east.ravel(), north.ravel(), np.full(east.size, middle)])
            values += self._detail_at(points).reshape(east.shape)
        return np.asarray(model)

    def _levels(self) -> Floats:
        nodes = self.grid.nodes[2]
        steps = [SIDE * np.arange(len(nodes))]
        steps += [one.tree.corners[one.tree.is_ground, 2] for one in self.details]
        return np.interp(np.unique(np.concatenate(steps)), steps[0], nodes)


def map_grid(meshes: Meshes, frame: Frame, fineness: int, levels: int) -> Grid:
    """Its core holds the last mesh's, in cells that are up to `fineness` times as small."""
    size = meshes.sizes[-1]
    corners = frame.to_map(*np.meshgrid(*(meshes.core(axis, size)[[0, -1]] for axis in (0, 1))))
    cells = levels * math.prod(np.ptp(one) / size for one in corners)
    while fineness > 1 and cells * fineness**2 > _MOST_CELLS:
        fineness //= 2
    return meshes.padded([design.steps(one.min(), one.max(), size / fineness) for one in corners])
