"""Minimum-curvature gridding (Briggs 1974) with tension (Smith and Wessel 1990), and
microlevelling by decorrugation (Minty 1991)."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage, sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from aem._arrays import Flags, Floats, Integers
from aem._options import Options, option
from aem._pool import ALONE, Processes
from aem.errors import InputError
from aem.spatial.lines import FlightLines

# Minimum-curvature gridding (Briggs 1974), with a little tension (Smith and Wessel 1990).
#
# The surface is solved for directly, in overlapping tiles, for many quantities at once.

Surfaces = NDArray[np.float32]  # (quantity, row, column); rows run north

# The cells of a tile that are kept, and that lie round them. Its cost grows with the square of its
# width, and only in step with its height.
_ROWS, _COLUMNS, _MARGIN = 200, 50, 20
_DATA_WEIGHT = 100.0  # more would make the surface overshoot at a sharp step
_TENSION = 0.02
_LONE_TENSION = 2.0  # beside a lone line, nothing else keeps the surface from running away
_NEAREST = 0.45  # cells, between the points through which the surface passes
_DECAY = 5e-4  # far from data it returns to the trend, so that tiles agree there
_WIDEST_GAP = 8  # cells; wider gaps are bridged on a coarser grid first
_MOST_VALUES = 5e8


@dataclass(frozen=True)
class Lattice:
    """Cells whose edges lie at multiples of their size."""

    west: float  # the first cell's centre
    south: float
    cell_size: float
    rows: int
    columns: int

    @classmethod
    def around(cls, x: Floats, y: Floats, cell_size: float, margin: float) -> "Lattice":
        first = [math.floor((one.min() - margin) / cell_size) - 1 for one in (x, y)]
        last = [math.floor((one.max() + margin) / cell_size) + 1 for one in (x, y)]
        west, south = ((one + 0.5) * cell_size for one in first)
        return cls(west, south, cell_size, last[1] - first[1] + 1, last[0] - first[0] + 1)

    @property
    def x(self) -> Floats:
        return self.west + self.cell_size * np.arange(self.columns, dtype=float)

    @property
    def y(self) -> Floats:
        return self.south + self.cell_size * np.arange(self.rows, dtype=float)

    def index(self, x: Floats, y: Floats) -> Floats:
        """Fractional (row, column), as (2, point)."""
        return np.array([y - self.south, x - self.west]) / self.cell_size

    def sample(self, surfaces: NDArray[np.floating], x: Floats, y: Floats) -> Floats:
        """Bilinear, as (point, quantity)."""
        index = np.clip(self.index(x, y), 0, [[self.rows - 1], [self.columns - 1]])
        rows = _bilinear(index, self.rows, self.columns)
        return np.column_stack([rows @ one.ravel() for one in surfaces])

    def near(self, x: Floats, y: Floats, distance: float) -> Flags:
        """The cells whose centres are within `distance` of a point."""
        centres = np.stack(np.meshgrid(self.x, self.y), axis=-1)
        tree = KDTree(np.column_stack([x, y]), 32, compact_nodes=False, balanced_tree=False)
        found = tree.query(centres, distance_upper_bound=distance)[0]
        return np.asarray(np.isfinite(found))


def _bilinear(index: Floats, rows: int, columns: int) -> sparse.csr_array:
    corner = np.clip(index.astype(np.int64), 0, [[rows - 2], [columns - 2]])
    up, right = index - corner
    nodes = (corner[0] * columns + corner[1])[:, None] + [0, 1, columns, columns + 1]
    weights = np.column_stack(
        [(1 - up) * (1 - right), (1 - up) * right, up * (1 - right), up * right]
    )
    starts = np.arange(0, weights.size + 1, 4)
    return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (len(up), rows * columns))


def plane(x: Floats, y: Floats, values: Floats, least_width: float) -> Floats:
    """(3, quantity): the least-squares plane's value at the origin, and its slopes.

    It is level in a direction in which the points spread less than `least_width`.
    """
    centre = np.array([x.mean(), y.mean()])
    offsets = np.column_stack([x, y]) - centre
    spread, axes = np.linalg.eigh(offsets.T @ offsets / len(x))
    wide = spread > least_width**2
    slopes = (axes[:, wide] / spread[wide]) @ axes[:, wide].T @ (offsets.T @ values) / len(x)
    return np.vstack([values.mean(axis=0) - centre @ slopes, slopes])


def minimum_curvature(
    x: Floats,
    y: Floats,
    values: Floats,
    cell_size: float,
    reach: float,
    is_lone: bool,
    processes: Processes = ALONE,
) -> tuple[Lattice, Surfaces, Flags]:
    """Grid finite `values`, (point, quantity). Returns also which cells are within `reach`.

    The surfaces are finite everywhere, but mean nothing far from the data. `is_lone` says that no
    lines lie side by side.
    """
    lattice = Lattice.around(x, y, cell_size, reach)
    if lattice.rows * lattice.columns * (values.shape[1] + 8) > _MOST_VALUES:
        raise InputError(
            f"cells of {cell_size:g} m make {values.shape[1]} grids of {lattice.columns:,} by "
            f"{lattice.rows:,}, which is too large; choose larger cells, or look for a stray "
            f"position (x is {x.min():,.0f} to {x.max():,.0f}, y {y.min():,.0f} to {y.max():,.0f})"
        )
    x0, y0, values = _cell_means(lattice, x, y, values)
    surfaces = _trend(lattice, x0, y0, values, reach, is_lone)
    residual, index = values - lattice.sample(surfaces, x0, y0), lattice.index(x0, y0)
    near, tension = lattice.near(x, y, reach), _LONE_TENSION if is_lone else _TENSION
    spans = itertools.product(_spans(lattice.rows, _ROWS), _spans(lattice.columns, _COLUMNS))
    tiles = [(rows, columns) for rows, columns in spans if near[rows[0], columns[0]].any()]
    tasks = [functools.partial(_tile, *one, index, residual, tension) for one in tiles]
    # BLAS's threads gain nothing on these solves, and on a busy machine slow them many times over.
    with threadpool_limits(1, "blas"):
        for found, (rows, columns) in zip(processes.run(tasks, "tiles"), tiles, strict=True):
            surfaces[:, rows[0], columns[0]] += found
    return lattice, surfaces, near


def _cell_means(
    lattice: Lattice, x: Floats, y: Floats, values: Floats
) -> tuple[Floats, Floats, Floats]:
    """Two means on either side of a cell's edge are merged, or the surface would leap between."""
    row, column = np.rint(lattice.index(x, y)).astype(np.int64)
    cell = np.unique(row * lattice.columns + column, return_inverse=True)[1]
    centres = _averaging(cell) @ np.column_stack([x, y])
    pairs = KDTree(centres).query_pairs(_NEAREST * lattice.cell_size, output_type="ndarray")
    links = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(centres),) * 2)
    mean = _averaging(csgraph.connected_components(links, directed=False)[1][cell])
    return mean @ x, mean @ y, mean @ values


def _averaging(group: Integers) -> sparse.csr_array:
    return sparse.csr_array((1 / np.bincount(group)[group], (group, np.arange(len(group)))))


def _trend(
    lattice: Lattice, x: Floats, y: Floats, values: Floats, reach: float, is_lone: bool
) -> Surfaces:
    surfaces = np.empty((values.shape[1], lattice.rows, lattice.columns), np.float32)
    # A lone line's bends say nothing of the slope across it.
    bends = 0.2 * math.hypot(x.std(), y.std()) if is_lone else 0
    fitted = plane(x, y, values, max(lattice.cell_size, bends))
    for surface, (level, east, north) in zip(surfaces, fitted.T, strict=True):
        surface[:] = level + east * lattice.x + north * lattice.y[:, None]
    if reach > _WIDEST_GAP * lattice.cell_size:
        rest = values - lattice.sample(surfaces, x, y)
        coarse, rough, _ = minimum_curvature(x, y, rest, 3 * lattice.cell_size, reach, is_lone)
        index = coarse.index(*np.meshgrid(lattice.x, lattice.y))
        for surface, one in zip(surfaces, rough, strict=True):
            surface += ndimage.map_coordinates(one, index, mode="nearest")
    return surfaces


def _spans(size: int, core: int) -> list[tuple[slice, slice]]:
    """Each tile's kept cells, and all its cells."""
    count = max(math.ceil((size - 2 * _MARGIN) / core), 1)
    cuts = [0, *(_MARGIN + (size - 2 * _MARGIN) * i // count for i in range(1, count)), size]
    return [
        (slice(first, end), slice(max(first - _MARGIN, 0), min(end + _MARGIN, size)))
        for first, end in itertools.pairwise(cuts)
    ]


@functools.lru_cache(maxsize=9)
def _stiffness(rows: int, columns: int, tension: float) -> sparse.csr_array:
    """Of u_xx² + 2 u_xy² + u_yy², the tension's u_x² + u_y², and u²."""

    def square(size: int, order: int) -> sparse.csr_array:
        difference = np.diff(np.eye(size), order, axis=0)
        return sparse.csr_array(difference.T @ difference)

    terms = ((0, 2, 1), (1, 1, 2), (2, 0, 1), (0, 1, tension), (1, 0, tension), (0, 0, _DECAY))
    return sparse.csr_array(
        sum(
            weight * sparse.kron(square(rows, up), square(columns, along), "csr")
            for up, along, weight in terms
        )
    )


def _tile(
    rows: tuple[slice, slice],
    columns: tuple[slice, slice],
    index: Floats,
    residual: Floats,
    tension: float,
) -> Surfaces:
    first = np.array([[rows[1].start], [columns[1].start]])
    height, width = (one[1].stop - one[1].start for one in (rows, columns))
    inside = ((index >= first) & (index - first <= [[height - 1], [width - 1]])).all(axis=0)
    if not inside.any():
        return np.zeros((1, 1, 1), np.float32)
    data = _bilinear(index[:, inside] - first, height, width)
    lower = sparse.tril(
        _stiffness(height, width, tension) + _DATA_WEIGHT * data.T @ data, format="coo"
    )
    size, whole = height * width, -(-height // 2) * 2 * width
    bands, pull = np.zeros((2 * width + 1, whole), order="F"), np.zeros((whole, residual.shape[1]))
    bands[lower.row - lower.col, lower.col], bands[0, size:] = lower.data, 1
    pull[:size] = _DATA_WEIGHT * (data.T @ residual[inside])
    tile = _solve_banded(bands, pull)[:size]
    kept = (
        slice(one[0].start - one[1].start, one[0].stop - one[1].start) for one in (rows, columns)
    )
    return np.ascontiguousarray(tile.T.reshape(-1, height, width)[:, *kept], np.float32)


def _solve_banded(bands: Floats, sides: Floats) -> Floats:
    """Both are overwritten. The size must be a whole number of bandwidths.

    LAPACK reads the whole factor again for each right-hand side. Here its memory is seen as a chain
    of triangles, and each of those serves all the sides at once.
    """
    factor = linalg.cholesky_banded(bands, overwrite_ab=True, lower=True, check_finite=False)
    flat, width = factor.ravel("F"), len(bands) - 1
    parts = [one.T for one in sides.reshape(-1, width, sides.shape[1])]

    def triangle(row: int, column: int) -> Floats:
        start = (row + column * width) * width
        return np.reshape(flat[start : start + width**2], (width, width)).T

    for order, is_down in ((range(len(parts)), True), (range(len(parts))[::-1], False)):
        for i in order:
            if i != order[0]:
                link, before = (
                    (triangle(i, i - 1), i - 1) if is_down else (triangle(i + 1, i), i + 1)
                )
                parts[i] -= linalg.blas.dtrmm(1, link, parts[before], side=1, trans_a=is_down)
            parts[i][:] = linalg.blas.dtrsm(
                1, triangle(i, i), parts[i], side=1, lower=1, trans_a=is_down
            )
    return sides


def moving_average(surfaces: Surfaces, near: Flags, cells: int) -> Surfaces:
    """Over a square of so many cells, counting only those that are near data."""
    share = np.maximum(ndimage.uniform_filter(near.astype(float), cells, mode="constant"), 1e-9)
    sums = [ndimage.uniform_filter(one * near, cells, float, "constant") for one in surfaces]
    return np.asarray(sums / share, dtype=np.float32)


_ORDER = 6  # of the Butterworth filters
_LEAST_SHARE = 0.25  # of a filter's weight that lies on data


class Microlevelling(Options):
    """A filter that removes stripes along the flight lines (Minty 1991).

    A stripe is long, narrow and weak. The filters cut at twice its length and width.

    Examples
    --------
    >>> import aem
    >>> aem.products.Microlevelling(width=400).tolerance
    1.0
    """

    length: float | None = option(None, units="metres", above=0, unset="6 line spacings")
    """A stripe is longer than this."""
    width: float | None = option(None, units="metres", above=0, unset="2 line spacings")
    """A stripe is narrower than this."""
    tolerance: float = option(1.0, units="decades", above=0)
    """The greatest correction."""
    direction: float | None = option(
        None, units="degrees", least=-720, most=720, unset="found from the lines"
    )
    """The lines' bearing, clockwise from north."""


def stripes(
    lines: FlightLines, values: Floats, options: Microlevelling, processes: Processes = ALONE
) -> Floats:
    """What to subtract from `values`, (sounding, quantity). Tie lines and nulls get 0."""
    direction = lines.direction if options.direction is None else options.direction
    traverses = lines.traverses(direction)
    if len(traverses) < 3 or lines.spacing is None:
        raise InputError(
            f"microlevelling needs three or more lines side by side that run at {direction:.0f}°; "
            "give their direction, or leave it out"
        )
    rows = np.concatenate(traverses)
    rows = rows[np.isfinite(values[rows]).all(axis=1)]
    found = np.zeros(values.shape)
    if not len(rows):
        return found
    # The grid is turned to lie along the lines, and squeezed that way, as no detail is needed.
    length, width = options.length or 6 * lines.spacing, options.width or 2 * lines.spacing
    cell, (sine, cosine) = (
        lines.spacing / 4,
        (f(math.radians(direction)) for f in (math.sin, math.cos)),
    )
    squeeze = max(length / 10 / cell, 1)
    across = lines.x[rows] * cosine - lines.y[rows] * sine
    along = (lines.x[rows] * sine + lines.y[rows] * cosine) / squeeze
    fitted = plane(across, along, values[rows], cell)
    level = values[rows] - np.column_stack([np.ones(len(rows)), across, along]) @ fitted
    lattice, surfaces, _ = minimum_curvature(
        across, along, level, cell, lines.spacing, lines.is_lone, processes
    )
    near = lattice.near(across, along, max(0.55 * lines.spacing, 0.75 * lines.step / squeeze))

    smooth_across = _LowPass(near.astype(float), 1, 2 * width / cell)
    smooth_along = _LowPass(near.astype(float), 0, 2 * length / squeeze / cell)
    for surface in surfaces:
        narrow = np.clip(surface - smooth_across(surface), -options.tolerance, options.tolerance)
        surface[:] = smooth_along(narrow)
    found[rows] = lattice.sample(surfaces, across, along)
    return np.clip(found, -options.tolerance, options.tolerance)


class _LowPass:
    """Along one axis, over only the cells that have data. The wavelength is in cells."""

    def __init__(self, near: Floats, axis: int, wavelength: float) -> None:
        import pyfftw

        size = near.shape[axis]
        padded = pyfftw.next_fast_len(size + min(math.ceil(3 * wavelength), 3 * size))
        self._forward = pyfftw.builders.rfft(near, padded, axis, planner_effort="FFTW_ESTIMATE")
        self._back = pyfftw.builders.irfft(
            self._forward.output_array, padded, axis, planner_effort="FFTW_ESTIMATE"
        )
        gain = 1 / (1 + (np.fft.rfftfreq(padded) * wavelength) ** _ORDER)
        self._gain, self._near = np.expand_dims(gain, 1 - axis), near
        self._share = np.maximum(self._filter(near), _LEAST_SHARE)

    def _filter(self, values: Floats) -> Floats:
        rows, columns = values.shape
        return np.array(self._back(self._forward(values) * self._gain)[:rows, :columns])

    def __call__(self, values: Floats) -> Floats:
        return self._filter(values * self._near) / self._share
