"""Gridding by minimum curvature (Briggs 1974), and microlevelling by decorrugation (Minty 1991).

The surface u is what is left after a trend. With a little tension T (Smith and Wessel 1990), and
with lengths in cells, it minimises

    Σ (u_xx² + 2 u_xy² + u_yy²) + T Σ (u_x² + u_y²) + ε Σ u² + w Σ (u - d)²,

where the last sum is over the data d. It is solved for directly, by a banded Cholesky factor, in
overlapping tiles and for many quantities at once. The weights were chosen by trial.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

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

Surfaces = NDArray[np.float32]  # (quantity, row, column); rows run north

# The cells of a tile that are kept, and that lie round them. Its cost grows with the square of its
# width, and only in step with its height.
_ROWS, _COLUMNS, _MARGIN = 200, 50, 20
_DATA_WEIGHT = 100.0  # w; more would make the surface overshoot at a sharp step
_TENSION, _LONE_TENSION = 0.02, 2.0  # T; beside a lone line, nothing else holds the surface
_DECAY = 5e-4  # ε; far from data the surface returns to the trend, so that tiles agree there
_NEAREST = 0.45  # cells, between the points through which the surface passes
_BENDS = 0.2  # of a lone line's spread; its bends say nothing of the slope across it
_WIDEST_GAP, _COARSER = 8, 3  # cells; wider gaps are first bridged by cells so many times as large
_MOST_VALUES = 5e8
_ORDER = 6  # of microlevelling's Butterworth filters
_LEAST_SHARE = 0.25  # of a filter's weight that lies on data
_CELLS_ACROSS, _CELLS_ALONG = 4, 10  # in its grid: between two lines, and in a stripe's length
_TO_LINE, _TO_SOUNDING = 0.55, 0.75  # of their spacings, within which a cell of that has data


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
        first = [math.floor((axis.min() - margin) / cell_size) - 1 for axis in (x, y)]
        last = [math.floor((axis.max() + margin) / cell_size) + 1 for axis in (x, y)]
        west, south = ((cell + 0.5) * cell_size for cell in first)
        return cls(west, south, cell_size, last[1] - first[1] + 1, last[0] - first[0] + 1)

    @property
    def x(self) -> Floats:
        return self.west + self.cell_size * np.arange(self.columns, dtype=float)

    @property
    def y(self) -> Floats:
        return self.south + self.cell_size * np.arange(self.rows, dtype=float)

    def index(self, x: Floats, y: Floats) -> Floats:
        """Return each point's fractional row and column, as (2, point)."""
        return np.array([y - self.south, x - self.west]) / self.cell_size

    def sample(self, surfaces: NDArray[np.floating], x: Floats, y: Floats) -> Floats:
        """Interpolate the surfaces bilinearly, as (point, quantity)."""
        index = np.clip(self.index(x, y), 0, [[self.rows - 1], [self.columns - 1]])
        weights = _bilinear(index, self.rows, self.columns)
        return np.column_stack([weights @ surface.ravel() for surface in surfaces])

    def near(self, x: Floats, y: Floats, distance: float) -> Flags:
        """Return the cells whose centres are within `distance` of a point."""
        centres = np.stack(np.meshgrid(self.x, self.y), axis=-1)
        tree = KDTree(np.column_stack([x, y]), 32, compact_nodes=False, balanced_tree=False)
        return np.asarray(np.isfinite(tree.query(centres, distance_upper_bound=distance)[0]))


def _bilinear(index: Floats, rows: int, columns: int) -> sparse.csr_array:
    corner = np.clip(index.astype(np.int64), 0, [[rows - 2], [columns - 2]])
    up, right = index - corner
    down, left = 1 - up, 1 - right
    nodes = (corner[0] * columns + corner[1])[:, None] + [0, 1, columns, columns + 1]
    weights = np.column_stack([down * left, down * right, up * left, up * right])
    starts = np.arange(0, weights.size + 1, 4)
    return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (len(up), rows * columns))


def _plane(x: Floats, y: Floats, values: Floats, least_width: float) -> Floats:
    """Return the least-squares plane's value at the origin and its slopes, as (3, quantity). It is
    level in a direction in which the points spread less than `least_width`."""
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
    """Grid finite `values`, (point, quantity). Return also which cells are within `reach`.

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
    tiles = [(rows, columns) for rows, columns in spans if near[rows.kept, columns.kept].any()]
    tasks = [functools.partial(_solve_tile, *tile, index, residual, tension) for tile in tiles]
    # BLAS's threads gain nothing on these solves, and on a busy machine slow them many times over.
    with threadpool_limits(1, "blas"):
        for solved, (rows, columns) in zip(processes.run(tasks, "tiles"), tiles, strict=True):
            surfaces[:, rows.kept, columns.kept] += solved
    return lattice, surfaces, near


def _cell_means(
    lattice: Lattice, x: Floats, y: Floats, values: Floats
) -> tuple[Floats, Floats, Floats]:
    """Average the points in each cell. Close means merge, or the surface would leap between."""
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
    """Return a plane through the data, plus a coarser surface if there are wide gaps to bridge."""
    surfaces = np.empty((values.shape[1], lattice.rows, lattice.columns), np.float32)
    bends = _BENDS * math.hypot(x.std(), y.std()) if is_lone else 0
    planes = _plane(x, y, values, max(lattice.cell_size, bends))
    for surface, (level, east, north) in zip(surfaces, planes.T, strict=True):
        surface[:] = level + east * lattice.x + north * lattice.y[:, None]
    if reach > _WIDEST_GAP * lattice.cell_size:
        rest, size = values - lattice.sample(surfaces, x, y), _COARSER * lattice.cell_size
        coarse, bridges, _ = minimum_curvature(x, y, rest, size, reach, is_lone)
        index = coarse.index(*np.meshgrid(lattice.x, lattice.y))
        for surface, bridge in zip(surfaces, bridges, strict=True):
            surface += ndimage.map_coordinates(bridge, index, mode="nearest")
    return surfaces


class _Span(NamedTuple):
    """A tile's cells along one axis. It is solved from `start` to `stop`, margins included."""

    kept: slice
    start: int
    stop: int


def _spans(size: int, core: int) -> list[_Span]:
    count = max(math.ceil((size - 2 * _MARGIN) / core), 1)
    cuts = [0, *(_MARGIN + (size - 2 * _MARGIN) * i // count for i in range(1, count)), size]
    ends = itertools.pairwise(cuts)
    return [_Span(slice(a, b), max(a - _MARGIN, 0), min(b + _MARGIN, size)) for a, b in ends]


@functools.lru_cache(maxsize=9)
def _stiffness(rows: int, columns: int, tension: float) -> sparse.csr_array:
    """Return the matrix of the sums that do not depend on the data."""

    def square(size: int, order: int) -> sparse.csr_array:
        difference = np.diff(np.eye(size), order, axis=0)
        return sparse.csr_array(difference.T @ difference)

    # Each term's orders of difference in y and in x, and its weight.
    terms = ((0, 2, 1), (1, 1, 2), (2, 0, 1), (0, 1, tension), (1, 0, tension), (0, 0, _DECAY))
    parts = (w * sparse.kron(square(rows, y), square(columns, x), "csr") for y, x, w in terms)
    return sparse.csr_array(sum(parts))


def _solve_tile(
    rows: _Span, columns: _Span, index: Floats, residual: Floats, tension: float
) -> Surfaces:
    first = np.array([[rows.start], [columns.start]])
    height, width = rows.stop - rows.start, columns.stop - columns.start
    inside = ((index >= first) & (index - first <= [[height - 1], [width - 1]])).all(axis=0)
    if not inside.any():
        return np.zeros((1, 1, 1), np.float32)
    data = _bilinear(index[:, inside] - first, height, width)
    matrix = _stiffness(height, width, tension) + _DATA_WEIGHT * data.T @ data
    lower = sparse.tril(matrix, format="coo")
    size, whole = height * width, math.ceil(height / 2) * 2 * width  # a whole number of bandwidths
    bands, pull = np.zeros((2 * width + 1, whole), order="F"), np.zeros((whole, residual.shape[1]))
    bands[lower.row - lower.col, lower.col], bands[0, size:] = lower.data, 1
    pull[:size] = _DATA_WEIGHT * (data.T @ residual[inside])
    tile = _solve_banded(bands, pull)[:size].T.reshape(-1, height, width)
    kept = (slice(cells.start - start, cells.stop - start) for cells, start, _ in (rows, columns))
    return np.ascontiguousarray(tile[:, *kept], np.float32)


def _solve_banded(bands: Floats, sides: Floats) -> Floats:
    """Solve in place a positive definite system whose size is a whole number of bandwidths.

    LAPACK reads the whole factor again for each right-hand side. Here its memory is seen as a chain
    of triangles, and each of those serves all the sides at once.
    """
    factor = linalg.cholesky_banded(bands, overwrite_ab=True, lower=True, check_finite=False)
    flat, width, blas = factor.ravel("F"), len(bands) - 1, linalg.blas
    parts = [block.T for block in sides.reshape(-1, width, sides.shape[1])]

    def triangle(row: int, column: int) -> Floats:
        start = (row + column * width) * width
        return np.reshape(flat[start : start + width**2], (width, width)).T

    for i, part in enumerate(parts):  # forward substitution
        if i > 0:
            part -= blas.dtrmm(1, triangle(i, i - 1), parts[i - 1], side=1, trans_a=1)
        part[:] = blas.dtrsm(1, triangle(i, i), part, side=1, lower=1, trans_a=1)
    for i, part in reversed(list(enumerate(parts))):  # and back
        if i + 1 < len(parts):
            part -= blas.dtrmm(1, triangle(i + 1, i), parts[i + 1], side=1)
        part[:] = blas.dtrsm(1, triangle(i, i), part, side=1, lower=1)
    return sides


def moving_average(surfaces: Surfaces, near: Flags, cells: int) -> Surfaces:
    """Average over a square of so many cells, counting only those that are near data."""
    share = np.maximum(ndimage.uniform_filter(near.astype(float), cells, mode="constant"), 1e-9)
    sums = [ndimage.uniform_filter(grid * near, cells, float, "constant") for grid in surfaces]
    return np.asarray(sums / share, dtype=np.float32)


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
    """Return the stripes to subtract from `values`, (sounding, quantity): the part that is narrow
    across the lines and long along them. Tie lines and nulls get 0."""
    direction = lines.direction if options.direction is None else options.direction
    traverses = lines.traverses(direction)
    if len(traverses) < 3 or lines.spacing is None:
        raise InputError(
            f"microlevelling needs three or more lines side by side that run at {direction:.0f}°; "
            "give their direction, or leave it out"
        )
    rows = np.concatenate(traverses)
    rows = rows[np.isfinite(values[rows]).all(axis=1)]
    correction, spacing = np.zeros(values.shape), lines.spacing
    if not len(rows):
        return correction
    # The grid is turned to lie along the lines, and squeezed that way, as no detail is needed.
    length, width = options.length or 6 * spacing, options.width or 2 * spacing
    sine, cosine = math.sin(math.radians(direction)), math.cos(math.radians(direction))
    cell = spacing / _CELLS_ACROSS
    squeeze = max(length / _CELLS_ALONG / cell, 1)
    across = lines.x[rows] * cosine - lines.y[rows] * sine
    along = (lines.x[rows] * sine + lines.y[rows] * cosine) / squeeze
    planes = _plane(across, along, values[rows], cell)
    level = values[rows] - np.column_stack([np.ones(len(rows)), across, along]) @ planes
    lattice, grids, _ = minimum_curvature(across, along, level, cell, spacing, False, processes)
    near = lattice.near(across, along, max(_TO_LINE * spacing, _TO_SOUNDING * lines.step / squeeze))

    smooth_across = _LowPass(near.astype(float), 1, 2 * width / cell)
    smooth_along = _LowPass(near.astype(float), 0, 2 * length / squeeze / cell)
    for grid in grids:
        narrow = np.clip(grid - smooth_across(grid), -options.tolerance, options.tolerance)
        grid[:] = smooth_along(narrow)
    correction[rows] = lattice.sample(grids, across, along)
    return np.clip(correction, -options.tolerance, options.tolerance)


class _LowPass:
    """Filters along one axis, over only the cells that have data. The wavelength is in cells."""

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
