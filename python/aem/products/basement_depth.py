"""Depth to basement by a conductivity threshold (Billabong Creek report, section 6.5)."""

import math
from collections.abc import Sequence

import numpy as np
import xarray
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from aem._arrays import Floats, frozen_floats
from aem.errors import InputError, warn
from aem.products.layered import LayeredModels
from aem.products.style import one_to_one, r_squared
from aem.spatial.profiles import MEAN_LENGTH, MEDIAN_LENGTH, basement_depth, threshold_depth

THRESHOLD = 0.1  # S/m
_PICK_DISTANCE = 250.0  # m from a sounding
_TRIALS = np.geomspace(1e-3, 1, 31).tolist()


def depths(
    layered: LayeredModels, threshold: float, median_length: float, mean_length: float
) -> Floats:
    if not 0 < threshold < math.inf:
        raise InputError(f"the basement's threshold is {threshold}; give a positive one, in S/m")
    if not (0 <= median_length < 1e6 and 0 <= mean_length < 1e6):
        raise InputError(
            f"the basement's filters are {median_length} and {mean_length} long; give 0 or more "
            "metres"
        )
    depth = threshold_depth(layered.conductivity, layered.depth_top, layered.doi, threshold)
    return basement_depth(layered.lines, layered.ground, depth, median_length, mean_length)


def basement(
    models: xarray.Dataset,
    threshold: float = THRESHOLD,
    *,
    median_length: float = MEDIAN_LENGTH,
    mean_length: float = MEAN_LENGTH,
) -> xarray.Dataset:
    """Find the depth to basement by a threshold (Billabong Creek report, section 6.5).

    Basement starts where the conductivity falls below the threshold for the last time above the
    depth of investigation.

    Parameters
    ----------
    models : xarray.Dataset
        A layered result, or what `aem.read_models` returns.
    threshold : float, default 0.1
        S/m.
    median_length, mean_length : float, default 625 and 1225
        The lengths in metres of a median filter and then a mean, which smooth the basement's
        elevation along the lines.

    Returns
    -------
    xarray.Dataset
        The models, with `basement_depth` and `basement_elevation` in metres. They are NaN where the
        conductivity never falls so.

    Raises
    ------
    InputError
        If the threshold is not positive.

    Examples
    --------
    >>> import aem
    >>> models = aem.datasets.demo_result()
    >>> aem.products.basement(models, threshold=0.05).basement_depth.units
    'm'
    """
    layered = LayeredModels.of(models)
    depth = depths(layered, threshold, median_length, mean_length)
    return models.assign(
        {
            f"basement_{name}": ("sounding", one, {"long_name": f"basement {name}", "units": "m"})
            for name, one in (("depth", depth), ("elevation", layered.elevation - depth))
        }
    )


def calibrate_basement(
    models: xarray.Dataset,
    picks: ArrayLike,
    thresholds: Sequence[float] = _TRIALS,
    *,
    median_length: float = MEDIAN_LENGTH,
    mean_length: float = MEAN_LENGTH,
    max_distance: float = _PICK_DISTANCE,
) -> xarray.Dataset:
    """Find the threshold that best gives the basement that bores have met.

    Parameters
    ----------
    models : xarray.Dataset
        A layered result, or what `aem.read_models` returns.
    picks : array_like
        A row of x, y and the depth to basement for each bore, in metres.
    thresholds : list of float, default 31 values from 0.001 to 1
        Those to try, in S/m.
    median_length, mean_length : float, default 625 and 1225
        The lengths in metres of a median filter and then a mean, which smooth the basement's
        elevation along the lines.
    max_distance : float, default 250
        Bores count if they are within so many metres of a sounding.

    Returns
    -------
    xarray.Dataset
        `best_threshold`, whose depths differ least from the bores'; `rms` for each `threshold`; and
        for the best, each bore's `picked` and `found` depth, and their `r_squared`.

    Raises
    ------
    InputError
        If no bore is near a sounding.

    Examples
    --------
    >>> import aem
    >>> models = aem.datasets.demo_result()
    >>> found = aem.products.calibrate_basement(models, [[501_640, 6_400_800, 85]])
    >>> found.picked.values.tolist()
    [85.0]
    """
    return calibrated(
        LayeredModels.of(models), picks, (median_length, mean_length), thresholds, max_distance
    )


def calibrated(
    layered: LayeredModels,
    picks: ArrayLike,
    filters: tuple[float, float],
    thresholds: Sequence[float] = _TRIALS,
    max_distance: float = _PICK_DISTANCE,
) -> xarray.Dataset:
    bores = frozen_floats("picks", picks)
    if (
        bores.ndim != 2
        or bores.shape[1] != 3
        or not np.isfinite(bores).all()
        or (bores[:, 2] < 0).any()
    ):
        raise InputError(
            "picks must be rows of x, y and a depth that is not negative, with no nulls"
        )
    distance, rows = layered.nearest(bores[:, 0], bores[:, 1])
    near = distance <= max_distance
    if not near.any():
        raise InputError(
            f"no pick is within {max_distance:g} m of a sounding; check their coordinates"
        )
    if not near.all():
        warn(
            f"{np.sum(~near)} of {len(near)} picks are over {max_distance:g} m from a sounding, "
            "and do not count"
        )
    picked, rows = bores[near, 2], rows[near]
    found = np.array([depths(layered, one, *filters)[rows] for one in thresholds])
    # Finding none is as wrong as the pick is deep, or as can be seen below it.
    unseen = np.fmin(layered.doi[rows], layered.depth_top[rows, -1])
    error = np.where(np.isnan(found), np.maximum(picked, unseen - picked), found - picked)
    rms = np.sqrt(np.mean(error**2, axis=1))
    tied = np.flatnonzero(rms <= rms.min() + 1e-9)
    best = tied[len(tied) // 2]
    return xarray.Dataset(
        {
            "best_threshold": ((), thresholds[best], {"units": "S/m"}),
            "r_squared": r_squared(picked, found[best]),
            "rms": ("threshold", rms, {"units": "m"}),
            "picked": ("bore", picked, {"units": "m"}),
            "found": ("bore", found[best], {"units": "m"}),
        },
        {"threshold": list(thresholds)},
    )


def plot_calibration(calibration: xarray.Dataset) -> Figure:
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    trials, axes = figure.subplots(1, 2)
    trials.semilogx(calibration.threshold, calibration.rms, "k.-")
    trials.axvline(best := calibration.best_threshold.item(), linestyle="--")
    trials.set(xlabel="Threshold (S/m)", ylabel="RMS difference from the bores (m)")
    axes.plot(calibration.picked, calibration.found, "o")
    one_to_one(axes, f"Threshold {best:.3g} S/m; R² = {calibration.r_squared.item():.2f}")
    axes.set(xlabel="Basement depth in the bore (m)", ylabel="Basement depth from the models (m)")
    return figure
