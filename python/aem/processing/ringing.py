"""Finds capacitive couplings, which ring: the decay swings up and down from gate to gate."""

import numpy as np

from aem._arrays import Flags, Floats
from aem.processing.along_line import filled, odd, quantile, running_mean, running_median
from aem.processing.stretch import Stretch, columns_by_coil

_SWING = 4.0  # standard deviations of a second difference between gates
_REVERSALS = 3  # A spike makes two. Chargeable ground, whose decay turns negative, makes up to two.
_SHARE = 0.025  # of a datum; no swing below this counts
_SMOOTHED = 0.5  # flying heights
_USUAL = 30.0  # flying heights, over which the noise is taken


def ringing_gates(stretch: Stretch) -> Flags:
    """The gates from the first swing to the last, at each sounding that rings."""
    width = odd(_SMOOTHED * stretch.footprint)
    noise = running_median(filled(stretch.noise), odd(_USUAL * stretch.footprint, 5))
    data = running_mean(filled(stretch.levelled), width)
    noise = np.where(stretch.is_known, noise, np.nan)
    found = np.zeros(data.shape, dtype=bool)
    for columns in columns_by_coil(stretch.problem).values():
        if columns.stop - columns.start > _REVERSALS + 2:
            own, usual = data[:, columns], stretch.background[:, columns]
            # Over a strong conductor, a smooth decay is far from the background and bends with it.
            envelope = np.exp(running_mean(np.log(np.abs(own.T) + 1e-300), 3).T)
            scale = np.maximum(noise[:, columns], _SHARE * np.maximum(envelope, np.abs(usual)))
            found[:, columns] = _swinging((own - usual) / scale)
    return found


def _swinging(departure: Floats) -> Flags:
    bend = np.diff(departure, 2, axis=1) / np.sqrt(6)
    # A gate that is always out of step is badly calibrated, and one that always jumps is noisy.
    bend -= quantile(bend, 0.5, np.isfinite(bend))
    bend /= np.fmax(1.5 * quantile(np.abs(bend), 0.5, np.isfinite(bend)), 1)
    sign = np.where(np.abs(bend) > _SWING, np.sign(bend), 0)
    gates = np.arange(sign.shape[1])
    latest = np.take_along_axis(sign, np.maximum.accumulate(gates * (sign != 0), axis=1), axis=1)
    rings = (latest[:, 1:] * latest[:, :-1] < 0).sum(axis=1, keepdims=True) >= _REVERSALS
    swings = np.pad(sign != 0, ((0, 0), (1, 1))) & rings
    has_begun = np.logical_or.accumulate(swings, axis=1)
    return np.asarray(has_begun & np.logical_or.accumulate(swings[:, ::-1], axis=1)[:, ::-1])
