"""A grid, some of whose cells are halved each way, once or more."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aem._arrays import Flags, Floats, Integers
from aem.methods.volume.grids import Grid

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
