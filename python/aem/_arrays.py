"""Array types, and the conversion that checks arrays at the door."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aem.errors import InputError

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]


def frozen_floats(name: str, values: ArrayLike) -> Floats:
    """Return a read-only copy in double precision, with NaN for whatever was masked."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers in a regular array: {error}") from None
    array.flags.writeable = False
    return array


def evenly(count: int, most: int) -> slice:
    """Return the slice that takes up to `most` of `count` items, from all over them."""
    return slice(None, None, max(-(-count // most), 1))


def spread(name: str, values: ArrayLike, shape: tuple[int, ...], meaning: str) -> Floats:
    """Return `values` broadcast to `shape`, whose axes `meaning` describes."""
    array = frozen_floats(name, values)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(
            f"{name} has the shape {array.shape}, which does not fit {shape} ({meaning})"
        ) from None
