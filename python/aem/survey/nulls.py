"""Values that stand for "no data" although the file does not say so."""

import numpy as np

from aem._arrays import Flags, Floats

_NINES = [
    float(f"{'9' * digits}.{fraction}")
    for digits in range(2, 11)
    for fraction in ("0", "25", *("9" * count for count in range(1, 7)))
]
_USUAL = np.array(
    [
        *(-one for one in _NINES),
        *(one for one in _NINES if one >= 999),
        -8888,
        -32768,
        -32767,
        32767,
    ]
)
# A value may have been stored in single precision, unless that would have made it a round one.
_USUAL = np.r_[_USUAL, [one for one in _USUAL.astype(np.float32) if one % 10]]
_HUGE = 1e30  # Geosoft's dummy is -1e32, and NetCDF's default 9.97e36


def looks_null(values: Floats) -> Flags:
    """Which values are among those that people use for nulls, such as -9999, 999.25 or 1e32."""
    size = np.abs(values)
    found: Flags = size >= _HUGE
    large = (size >= 99) & ~found
    found[large] = np.isin(values[large], _USUAL)
    return found


def out_of_sequence(values: Floats) -> Flags:
    """The null-like values that do not continue those beside them, along the last axis.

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
