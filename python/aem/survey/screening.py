"""Values that cannot be right: undeclared nulls, and positions such as a lost GPS fix leaves."""

from collections.abc import Callable, Iterator

import numpy as np

from aem._arrays import Flags, Floats
from aem.errors import counted, some_of, warn

_NINES = [
    float(f"{'9' * digits}.{fraction}")
    for digits in range(2, 11)
    for fraction in ("0", "25", *("9" * count for count in range(1, 7)))
]
_USUAL = np.array(
    [
        *(-null for null in _NINES),
        *(null for null in _NINES if null >= 999),
        -8888,
        -32768,
        -32767,
        32767,
    ]
)
# A value may have been stored in single precision, unless that would have made it a round one.
_USUAL = np.r_[_USUAL, [null for null in _USUAL.astype(np.float32) if null % 10]]
_HUGE = 1e30  # Geosoft's dummy is -1e32, and NetCDF's default 9.97e36


def looks_null(values: Floats) -> Flags:
    """Return which values are those that people use for nulls, such as -9999, 999.25 or 1e32."""
    size = np.abs(values)
    is_null: Flags = size >= _HUGE
    large = (size >= 99) & ~is_null
    is_null[large] = np.isin(values[large], _USUAL)
    return is_null


def out_of_sequence(values: Floats) -> Flags:
    """Return which null-like values do not continue those beside them, along the last axis.

    A decay or a log may pass through 999 on its way, and such a reading is kept.
    """
    suspect = looks_null(values)
    if not suspect.any() or values.shape[-1] < 3:
        return suspect
    rows = suspect.any(axis=-1)
    own = values[rows]
    edge = [(0, 0)] * (own.ndim - 1) + [(2, 2)]
    others = np.pad(np.where(suspect[rows], np.nan, own), edge, constant_values=np.nan)
    far_before, before, after, far_after = (
        others[..., i : i + own.shape[-1]] for i in (0, 1, 3, 4)
    )
    with np.errstate(all="ignore"):
        # At an end, or beside a gap, the trend on the other side is continued.
        left = np.where(np.isnan(before), after * after / far_after, before) / own
        right = np.where(np.isnan(after), before * before / far_before, after) / own
        low, high = np.minimum(left, right), np.maximum(left, right)
        # Noisy data often pass through -99 by chance, and from either side of zero.
        continues = np.where(
            np.abs(own) < 999,
            np.fmax(np.abs(left), np.abs(right)) > 0.1,
            (low > 0) & (low < 1.5) & (high > 1 / 1.5),
        )
    repeated = np.pad((np.diff(own) == 0) & (own[..., 1:] != -99), [*edge[:-1], (1, 1)])
    suspect[rows] &= ~continues | repeated[..., 1:] | repeated[..., :-1]
    return suspect


# Positions and elevations that cannot be right, such as a lost GPS fix leaves.
#
# A result keeps them as they were given. Whatever ties soundings together, or maps them, asks here
# first, so that they steer no other sounding's model and no map's extent.

_LOWEST_GROUND, _HIGHEST_GROUND = -450.0, 8900.0  # m
_CLIFF = 100.0  # m from the ground on either side, beyond which 0 or 999 is no elevation
_LEAST_GAP, _GAP_STEPS = 2000.0, 20  # a piece of a survey ends at a gap of so many m and steps
_FEW = 10  # a piece with no more positions than this is not an area of its own,
_FARTHEST = 1e6  # and nor is a small one that lies so many metres away
_AROUND = [complex(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)]


def stray_positions(x: Floats, y: Floats) -> Flags:
    """Return which soundings lie apart from the survey, and are not a survey area of their own."""
    stray = np.zeros(len(x), dtype=bool)
    rows = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    points = np.clip(np.column_stack([x[rows], y[rows]]), -1e15, 1e15)
    steps = np.hypot(*np.diff(points, axis=0).T)
    null_like = (looks_null(points) | (points == 0)).any(axis=1)
    flown = steps[(steps > 0) & ~null_like[1:] & ~null_like[:-1]]
    if not len(flown):
        return stray
    gap = max(_LEAST_GAP, _GAP_STEPS * float(np.quantile(flown, 0.5, method="lower")))
    if steps.max() < gap:
        return stray

    piece = _pieces(points, gap)
    if not piece.any():
        return stray
    has_moved = np.r_[True, steps > 0] & ~null_like
    sizes = np.bincount(piece[has_moved], minlength=piece.max() + 1)
    main = points[(piece == sizes.argmax()) & ~null_like]
    is_minor = sizes < 0.25 * sizes.max()
    is_remote = np.hypot(*(points - np.median(main, axis=0)).T) > _FARTHEST
    doubtful = is_minor[piece] & (is_remote | (sizes <= max(_FEW, len(rows) / 1000))[piece])
    # Scattered soundings are a survey too, if they are most of it or lie within it.
    low, high = points[~doubtful].min(axis=0), points[~doubtful].max(axis=0)
    margin = gap + (high - low).max() / 2
    outside = ((points < low - margin) | (points > high + margin)).any(axis=1)
    stray[rows] = doubtful & outside
    return stray if np.sum(stray[rows] & has_moved) < sizes.sum() / 2 else np.zeros_like(stray)


def _pieces(points: Floats, gap: float) -> np.ndarray:
    """Label the groups of points that no gap of about this width divides."""
    squares = np.floor(points / gap) @ [1, 1j]
    is_new = np.r_[True, squares[1:] != squares[:-1]]
    cells, cell = np.unique(squares[is_new], return_inverse=True)
    # SciPy would take longer to import than a small survey takes to invert.
    labels, left = (
        np.zeros(len(cells), np.int64),
        {square: i for i, square in enumerate(cells.tolist())},
    )
    while left:
        start, index = left.popitem()
        labels[index], edge = index, [start]
        for square in edge:
            for other in {square + step for step in _AROUND} & left.keys():
                labels[left.pop(other)] = labels[index]
                edge.append(other)
    return np.asarray(np.unique(labels, return_inverse=True)[1][cell][np.cumsum(is_new) - 1])


def stray_elevations(elevation: Floats) -> Flags:
    """Return which are beyond any ground on Earth, or null-like and far from their neighbours."""
    stray: Flags = (elevation < _LOWEST_GROUND) | (elevation > _HIGHEST_GROUND)
    doubtful = (looks_null(elevation) | (elevation == 0)) & ~stray
    known = np.flatnonzero(np.isfinite(elevation) & ~stray & ~doubtful)
    if doubtful.any() and len(known) > np.count_nonzero(elevation == 0):
        rows = np.flatnonzero(doubtful)
        sides = known[np.clip(np.searchsorted(known, rows) - [[1], [0]], 0, len(known) - 1)]
        stray[rows] = np.abs(elevation[sides] - elevation[rows]).min(axis=0) > _CLIFF
    return stray


def without_strays(x: Floats, y: Floats, elevation: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the positions and elevations, with NaN for those that cannot be right."""
    apart = stray_positions(x, y)
    return (
        np.where(apart, np.nan, x),
        np.where(apart, np.nan, y),
        np.where(stray_elevations(elevation), np.nan, elevation),
    )


def _findings(
    x: Floats, y: Floats, elevation: Floats, place: Callable[[int], str]
) -> Iterator[str]:
    if len(rows := np.flatnonzero(stray_positions(x, y))):
        listed = _listed(rows, lambda row: f"{place(row)} ({x[row]:.10g}, {y[row]:.10g})")
        listed = listed.replace("; ", ", and then come ", 1)
        yield (
            f"{counted(len(rows), 'sounding')} {'lies' if len(rows) == 1 else 'lie'} far from all "
            f"the rest, and will be left off maps and tied to no neighbour; the first is "
            f"{listed}; correct the position, or make it null"
        )
    if len(rows := np.flatnonzero(stray_elevations(elevation))):
        listed = _listed(rows, lambda row: f"{place(row)} ({elevation[row]:.10g})")
        yield (
            f"the ground's elevation looks like an undeclared null at "
            f"{counted(len(rows), 'sounding')}, and is not used there: {listed}; correct it, or "
            f"set null = {elevation[rows[0]]:.10g}"
        )


def _listed(rows: np.ndarray, describe: Callable[[int], str]) -> str:
    return some_of([describe(row) if i < 5 else "" for i, row in enumerate(rows.tolist())], "; ")


def warn_of_strays(
    x: Floats,
    y: Floats,
    elevation: Floats,
    place: Callable[[int], str] = lambda row: f"number {row + 1}",
) -> None:
    """Warn of stray positions and elevations. `place` says where a sounding is in its file."""
    for message in _findings(x, y, elevation, place):
        warn(message)
