"""The broadband von Kármán covariance, as stacked exponentials (Christensen 2016, Eq. 5)."""

import numpy as np

from aem._arrays import Floats

_ORDER, _FACTOR, _LONGEST = 0.1, 0.1, 1e7  # ν, k and L_N (m)
AMPLITUDES = _FACTOR ** (_ORDER * np.arange(10.0))
LENGTHS = 0.65 * _LONGEST * _FACTOR ** np.arange(10.0)  # 6,500 km down to 6.5 mm


def layer_covariance(thickness: Floats) -> Floats:
    """For σ = 1, between the averages over layers: (..., layer, layer) from (..., layer)."""
    bottom = np.cumsum(thickness, axis=-1)
    gap = np.maximum((bottom - thickness)[..., None, :] - bottom[..., None], 0)
    gap += np.swapaxes(gap, -1, -2)
    total, own = np.zeros(gap.shape), np.zeros(thickness.shape)
    for amplitude, length in zip(AMPLITUDES, LENGTHS, strict=True):
        ratio = thickness / length
        mean = -np.expm1(-ratio) / ratio
        total += amplitude * mean[..., None] * mean[..., None, :] * np.exp(-gap / length)
        own += amplitude * np.where(ratio < 1e-5, 1 - ratio / 3, 2 * (1 - mean) / ratio)
    diagonal = np.arange(thickness.shape[-1])
    total[..., diagonal, diagonal] = own
    return total


def whitening_rows(thickness: Floats) -> Floats:
    """R such that R'R is the inverse of the covariance about a free mean, so that R 1 = 0.

    `thickness` is (sounding, layer). If all are alike, one matrix serves.
    """
    if (thickness == thickness[:1]).all():
        thickness = thickness[:1]
    rows = np.linalg.inv(np.linalg.cholesky(layer_covariance(thickness)))
    ones = rows.sum(axis=-1, keepdims=True)
    ones /= np.linalg.norm(ones, axis=-2, keepdims=True)
    return np.asarray(rows - ones @ (np.swapaxes(ones, -1, -2) @ rows))
