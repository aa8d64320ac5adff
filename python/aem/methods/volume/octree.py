"""Meshes whose cells are split, and the joining of the tiles' models into one on the map."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aem._arrays import Flags, Floats, Integers
from aem.methods.volume.mesh import Frame, Grid, Meshes, Tile, middles, steps

SIDE = 16  # of a cell of the grid, in steps of the lattice on which all cells lie
_MOST_CELLS = 5e6  # in a result, unless it needs more even in cells of the last mesh's size


@dataclass(frozen=True, eq=False)
class Octree:
    """A grid of which some cells are halved, so that those that touch differ by one halving at
    most. Before any is split, they are in the grid's order. A part is ground if the whole is."""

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
        return SIDE * np.array(self.grid.shape[::-1], np.int64)

    def key(self, points: Integers) -> Integers:
        """Number the points of the lattice, rising east, then north, then up."""
        east, north, _ = self._extent + 1
        return np.asarray((points[:, 2] * north + points[:, 1]) * east + points[:, 0])

    @cached_property
    def _keys(self) -> Integers:
        return self.key(self.corners)

    def metres(self, points: Integers | Floats) -> Floats:
        """Turn points of the lattice into coordinates."""
        axes = zip(points.T / SIDE, self.grid.nodes, strict=True)
        return np.column_stack([np.interp(at, np.arange(len(nodes)), nodes) for at, nodes in axes])

    @cached_property
    def centres(self) -> Floats:
        return self.metres(self.corners + self.sizes[:, None] / 2)

    @cached_property
    def widths(self) -> Floats:
        return 2 * (self.centres - self.metres(self.corners))

    @cached_property
    def _parents(self) -> Integers:
        indices = tuple(self.corners.T[::-1] // SIDE)
        return np.asarray(np.ravel_multi_index(indices, self.grid.shape))

    @cached_property
    def is_ground(self) -> Flags:
        return self.inherited(self.grid.is_ground) > 0

    def inherited(self, values: Floats | Flags) -> Floats:
        """Give each cell the value of the grid's cell in which it lies."""
        return values.ravel()[self._parents].astype(float)

    def averaged(self, values: Floats) -> Floats:
        """Return the mean over each of the grid's cells."""
        means = np.bincount(self._parents, values * (self.sizes / SIDE) ** 3)
        return means.reshape(self.grid.shape).astype(float)

    def on_grid(self, model: Floats) -> Floats:
        return self.grid.filled(self.averaged(model))

    def find(self, points: Integers) -> Integers:
        """Return the cell that holds each point of the lattice, or that is nearest to it."""
        points, cells = points.clip(0, self._extent - 1), np.zeros(len(points), np.int64)
        for size in np.unique(self.sizes):
            keys = self.key(points // size * size)
            index = np.searchsorted(self._keys, keys).clip(max=len(self) - 1)
            is_match = (self._keys[index] == keys) & (self.sizes[index] == size)
            cells = np.where(is_match, index, cells)
        return cells

    def find_at(self, points: Floats) -> Integers:
        """Return the cell that holds each point in metres, or that is nearest to it."""
        axes = zip(points.T, self.grid.nodes, strict=True)
        on_lattice = [np.interp(at, nodes, SIDE * np.arange(len(nodes))) for at, nodes in axes]
        return self.find(np.column_stack(on_lattice).astype(np.int64))

    def beside(self, rows: Integers, direction: Integers) -> Integers:
        """Return the cell that touches each of these, in a direction of -1, 0 or 1 along each axis.
        Of several smaller ones it is the first, and at the mesh's side it is not beyond that."""
        step = np.where(direction > 0, self.sizes[rows, None], direction)
        return self.find(self.corners[rows] + step)

    def around(self, rows: Integers) -> Integers:
        """Return these cells and all that touch them, as (direction, row)."""
        directions = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
        return np.array([self.beside(rows, direction) for direction in directions])

    def split(self, rows: Integers) -> "Octree":
        """Return the tree with these cells halved, and as many others as keep it balanced."""
        chosen, rows = np.zeros(len(self), dtype=bool), rows[self.sizes[rows] > 1]
        while len(rows):
            chosen[rows] = True
            near = self.around(rows)
            rows = np.unique(near[(self.sizes[near] > self.sizes[rows]) & ~chosen[near]])
        half = self.sizes[chosen, None] // 2
        octants = itertools.product((0, 1), repeat=3)
        parts = [np.hstack([self.corners[chosen] + half * octant, half]) for octant in octants]
        cells = np.vstack([self.cells[~chosen], *parts])
        return Octree(self.grid, cells[np.argsort(self.key(cells))])


class _Detail(NamedTuple):
    tile: Tile
    tree: Octree
    values: Floats  # each cell's difference from the mean over its cell of the grid


class Gridded(NamedTuple):
    nodes: tuple[Floats, ...]
    ground: Floats
    model: Floats


@dataclass(frozen=True, eq=False)
class Stitched:
    """A model on the last mesh, and what the tiles' split cells add to it."""

    meshes: Meshes
    grid: Grid
    model: Floats
    details: tuple[_Detail, ...] = ()

    def changed(self, tile: Tile, tree: Octree, change: Floats) -> "Stitched":
        """Add a tile's change, which fades across the overlap."""
        east, north, _ = self.grid.centres
        weight = tile.weight(east, north[:, None], self.meshes.overlap)
        model = self.model + weight * self.grid.carried(tree.on_grid(change), tree.grid)
        if tree.fineness == 1:
            return replace(self, model=model)
        detail = _Detail(tile, tree, change - tree.inherited(tree.averaged(change)))
        return replace(self, model=model, details=(*self.details, detail))

    def _detail_at(self, points: Floats) -> Floats:
        total = np.zeros(len(points))
        for tile, tree, values in self.details:
            weight = tile.weight(points[:, 0], points[:, 1], self.meshes.overlap)
            rows = np.flatnonzero(weight)
            total[rows] += weight[rows] * values[tree.find_at(points[rows])]
        return total

    def on(self, tree: Octree) -> Floats:
        model = tree.inherited(tree.grid.carried(self.model, self.grid))
        is_split = tree.sizes < SIDE
        model[is_split] += self._detail_at(tree.centres[is_split])
        return model

    def on_the_map(self, frame: Frame) -> Gridded:
        """Resample it east and north. Cells average conductivity, so that no thin body is lost."""
        if not frame.turn and not self.details:
            return Gridded(self.grid.nodes, self.grid.ground, self.model)
        levels = self._levels()
        fineness = max((detail.tree.fineness for detail in self.details), default=2)
        grid = map_grid(self.meshes, frame, fineness, len(levels))
        width = np.diff(grid.nodes[0]).min()
        count = round(width * fineness / self.meshes.sizes[-1]) * (2 if frame.turn else 1)
        offsets = width * ((np.arange(count) + 0.5) / count - 0.5)
        x, y = np.meshgrid(*grid.centres[:2])
        total = sum(
            10 ** self._columns(*frame.from_map(x + east, y + north), middles(levels))
            for east, north in itertools.product(offsets, repeat=2)
        )
        ground = self.grid.ground[self.grid.column_of(*frame.from_map(x, y))]
        return Gridded((*grid.nodes[:2], levels), ground, np.log10(total / count**2))

    def _columns(self, east: Floats, north: Floats, elevations: Floats) -> Floats:
        levels = np.searchsorted(self.grid.nodes[2], elevations) - 1
        model = self.model[:, *self.grid.column_of(east, north)][levels]
        for values, elevation in zip(model, elevations, strict=True):
            points = np.column_stack([east.ravel(), north.ravel(), np.full(east.size, elevation)])
            values += self._detail_at(points).reshape(east.shape)
        return np.asarray(model)

    def _levels(self) -> Floats:
        """Return the elevations of the grid's faces, and of those of split cells of ground."""
        nodes = self.grid.nodes[2]
        faces = SIDE * np.arange(len(nodes))
        split = [tree.corners[tree.is_ground, 2] for _, tree, _ in self.details]
        return np.asarray(np.interp(np.unique(np.concatenate([faces, *split])), faces, nodes))


def map_grid(meshes: Meshes, frame: Frame, fineness: int, levels: int) -> Grid:
    """Return a grid on the map that covers the last mesh, in cells up to `fineness` times finer."""
    size = meshes.sizes[-1]
    corners = frame.to_map(*np.meshgrid(*(meshes.core(axis, size)[[0, -1]] for axis in (0, 1))))
    cells = levels * math.prod(np.ptp(axis) / size for axis in corners)
    while fineness > 1 and cells * fineness**2 > _MOST_CELLS:
        fineness //= 2
    return meshes.padded([steps(axis.min(), axis.max(), size / fineness) for axis in corners])
