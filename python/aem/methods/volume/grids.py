"""The meshes of an inversion, and how a model passes between them.

A model is log10 conductivity as (level, northing, easting), with values in the air too, so that it
can be carried onto a mesh whose ground differs. All meshes share their levels. East and north are
those of the meshes' own `Frame`.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.spatial import KDTree

from aem._arrays import Flags, Floats, Integers
from aem.errors import InputError
from aem.methods.volume import mesh as design
from aem.spatial.profiles import interval_mean
from aem.survey.volumes import core_depth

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
