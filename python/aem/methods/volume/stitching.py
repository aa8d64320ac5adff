"""The tiles' models as one, and that model on a grid that runs east and north."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from aem._arrays import Floats
from aem.methods.volume import mesh as design
from aem.methods.volume.grids import Frame, Grid, Meshes, Tile
from aem.methods.volume.octree import SIDE, Octree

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
