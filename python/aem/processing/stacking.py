"""Averages each gate along the line, and carries its errors through."""

import numpy as np
import scipy  # which loads ndimage only when it is used

from aem._arrays import Flags, Floats
from aem.processing.along_line import filled, median_of_known, odd, quantile, running_median
from aem.processing.stretch import Stretch, columns_by_coil

_SPIKE = 4.5  # standard deviations from the running median
_SPIKE_WINDOW = 9  # soundings
_NOISY = 2.0  # times the usual noise, beyond which a datum loses weight
_SIGNIFICANT = 3.0  # standard errors
_SCATTER_ERROR = 3.0  # times 1 / sqrt(soundings): the relative error of the scatter's variance


def stacked(stretch: Stretch, widths: Floats) -> tuple[Floats, Floats]:
    """The data and their noise, (sounding, datum), for each datum's width in metres.

    Each datum is the middle of a straight line through its neighbours, so that a gap or the line's
    end causes no bias. The neighbours are first corrected to that sounding's own geometry.
    """
    data, stated, is_known = stretch.levelled, stretch.noise, stretch.is_known
    usual_noise = running_median(filled(stated), odd(10 * _SPIKE_WINDOW))
    random, lasting = _split_noise(stretch, usual_noise)
    departure = np.abs(data - median_of_known(data, _SPIKE_WINDOW))
    is_used = is_known & (departure <= _SPIKE * np.maximum(usual_noise, random))
    with np.errstate(all="ignore"):
        weight = np.where(is_used, np.minimum(_NOISY * usual_noise / stated, 1) ** 2, 0)
    found, variance = data.copy(), stated**2
    counts = np.array([odd(width / stretch.step) for width in widths])
    for count in np.unique(counts[counts > 1]).tolist():
        parts = (np.nan_to_num(one[:, counts == count]) for one in (data, random, weight))
        middle, spread, is_fitted = _local_line(count, *parts)
        chosen = np.zeros(data.shape, dtype=bool)
        chosen[:, counts == count] = is_fitted & is_known[:, counts == count]
        found[chosen] = middle[chosen[:, counts == count]]
        variance[chosen] = spread[chosen[:, counts == count]] + lasting[chosen] ** 2
    return found * stretch.gain, np.sqrt(variance) * stretch.gain


def _local_line(
    count: int, data: Floats, noise: Floats, weight: Floats
) -> tuple[Floats, Floats, Flags]:
    """Its value at each sounding, the variance of that, and whether it has any data."""
    place = np.arange(count) - count // 2

    def moments(values: Floats, highest: int) -> list[Floats]:
        kernels = (place.astype(float) ** power for power in range(highest + 1))
        return [scipy.ndimage.correlate1d(values, one, axis=0, mode="constant") for one in kernels]

    total, first, second = moments(weight, 2)
    determinant = total * second - first**2
    # Too few neighbours fix no slope, and then the mean serves.
    has_slope = (total > 2.5) & (determinant > 0.1 * total * second)
    with np.errstate(all="ignore"):
        level = np.where(has_slope, second / determinant, 1 / total)
        slope = np.where(has_slope, -first / determinant, 0)
        sums, squares = moments(weight * data, 1), moments((weight * noise) ** 2, 2)
        variance = level**2 * squares[0] + 2 * level * slope * squares[1] + slope**2 * squares[2]
        return level * sums[0] + slope * sums[1], variance, total > 1e-9


def _split_noise(stretch: Stretch, usual: Floats) -> tuple[Floats, Floats]:
    """The part of the noise that differs from one sounding to the next, and the part that does not.

    Only the first averages away. It shows in the data's second differences along the line. The rest
    of the stated noise is calibration, or has been smoothed by the contractor already.
    """
    data, stated = stretch.levelled, stretch.noise
    with np.errstate(all="ignore"):
        bend = np.diff(data, 2, axis=0) / (np.sqrt(6) * usual[1:-1])
        is_known = np.isfinite(bend)
        if not is_known.any():
            return np.zeros(data.shape), stated
        share = np.nan_to_num((quantile(np.abs(bend), 0.5, is_known) / 0.6745) ** 2)
        error = _SCATTER_ERROR / np.sqrt(is_known.sum(axis=0))
        size = np.abs(running_median(filled(data), _SPIKE_WINDOW))
        strength = np.nan_to_num(quantile(size / usual, 0.5, np.isfinite(data))) ** 2
    # A gate's own scatter is too uncertain to show a small lasting share. Those of a whole decay
    # are not, if that share is one percentage of the data.
    lasting = np.where(1 - share > _SIGNIFICANT * np.minimum(error, 0.2), 1 - share, 0)
    for columns in columns_by_coil(stretch.problem).values():
        lever = strength[columns] / error[columns]
        deficit = np.sum(lever * (1 - share[columns]) / error[columns])
        if deficit > _SIGNIFICANT * np.linalg.norm(lever):
            shared = np.minimum(strength[columns] * deficit / (lever @ lever), 1)
            lasting[columns] = np.maximum(lasting[columns], shared)
    random = np.where(share > 1 + _SIGNIFICANT * error, share, 1 - lasting)
    own = np.where(stated > _NOISY * usual, stated, usual)
    return own * np.sqrt(random), usual * np.sqrt(lasting)
