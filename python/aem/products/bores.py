"""Models against bores: their logs, and their depths to basement.

These are sections 6.1 and 6.5 of the Billabong Creek report.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray
from numpy.typing import ArrayLike

from aem._arrays import Floats, Integers, frozen_floats
from aem.errors import InputError, warn
from aem.products import basement_depth, drawing
from aem.products.layered import LayeredModels
from aem.products.line_section import BORE_DISTANCE
from aem.products.options import ProductOptions
from aem.spatial.profiles import MEAN_LENGTH, MEDIAN_LENGTH, interval_mean
from aem.survey.logs import BoreholeLog, checked_logs, covered
from aem.survey.plots import Figure

_TRIALS = np.geomspace(1e-3, 1, 31).tolist()  # S/m: ten thresholds to a decade
_INTERVAL = 5.0  # m
_COLUMNS = ("log", "sounding", "distance", "top", "logged", "modelled")  # of a comparison
_UNITS = ("", "", "m", "m", "S/m", "S/m")


def _r_squared(first: Floats, second: Floats) -> float:
    """Return the squared correlation of the finite pairs; NaN if they are too few, or constant."""
    pairs = np.array([first, second])[:, np.isfinite(first + second)]
    if pairs.shape[1] < 3 or not np.ptp(pairs, axis=1).all():
        return np.nan
    return float(np.corrcoef(pairs)[0, 1] ** 2)


def compare_logs(
    models: xarray.Dataset,
    logs: Sequence[BoreholeLog],
    *,
    interval: float = _INTERVAL,
    max_distance: float = BORE_DISTANCE,
) -> xarray.Dataset:
    """Compare each log with its nearest model, by intervals (Billabong Creek report, 6.1).

    The model is averaged only over the depths that the log covers.

    Parameters
    ----------
    models : xarray.Dataset
        A layered result, or what `aem.read_models` returns.
    logs : list of BoreholeLog
        The bores.
    interval : float, default 5
        Metres of depth over which the conductivity is averaged.
    max_distance : float, default 250
        Logs count if they are within so many metres of a sounding.

    Returns
    -------
    xarray.Dataset
        Along `interval`: the `log`'s name, the `sounding` and its `distance`, the interval's `top`,
        and the `logged` and `modelled` conductivities in S/m. Of their logarithms, `r_squared` is
        the squared correlation and `rms` the difference in decades.

    Raises
    ------
    InputError
        If no log is near a sounding.

    Examples
    --------
    >>> import aem
    >>> logs = aem.read_logs(aem.datasets.demo_folder() / "bore.csv")
    >>> comparison = aem.products.compare_logs(aem.datasets.demo_result(), logs)
    >>> comparison.r_squared.item() > 0.5
    True
    """
    return compared(LayeredModels.of(models), checked_logs(logs), interval, max_distance)


def nearest_models(layered: LayeredModels, logs: Sequence[BoreholeLog]) -> tuple[Floats, Integers]:
    """Return the distance from each log to its nearest model, and that model's row."""
    return layered.nearest(np.array([(log.x, log.y) for log in logs], float))


def compared(
    layered: LayeredModels,
    logs: Sequence[BoreholeLog],
    interval: float = _INTERVAL,
    max_distance: float = BORE_DISTANCE,
) -> xarray.Dataset:
    """Do the work of `compare_logs`, on models and logs that have been checked."""
    if not 0 < interval < math.inf or not logs:
        raise InputError("give at least one log, and a positive interval")
    distances, rows = nearest_models(layered, logs)
    records, left_out = [], []
    for number, (log, distance, row) in enumerate(zip(logs, distances, rows, strict=True), 1):
        name, depth = log.name or f"log {number}", np.asarray(log.depth)
        if distance > max_distance or not len(depth):
            left_out.append(f"{name} ({distance:,.0f} m)")
            continue
        tops = depth // interval * interval
        first, counts, top, bottom = covered(log, tops, tops + interval)
        same = np.full(len(first), row)
        modelled = interval_mean(layered.conductivity[same], layered.depth_top[same], top, bottom)
        logged = np.add.reduceat(np.asarray(log.conductivity), first) / counts
        intervals = zip(tops[first], logged, modelled, strict=True)
        records += [(name, row, distance, *values) for values in intervals]
    too_far = f"{max_distance:g} m"
    if not records:
        raise InputError(f"no log is within {too_far} of a sounding: {', '.join(left_out)}")
    if left_out:
        warn(f"these logs are empty, or over {too_far} from a sounding: {', '.join(left_out)}")
    table = xarray.Dataset()
    for name, units, values in zip(_COLUMNS, _UNITS, zip(*records, strict=True), strict=True):
        table[name] = "interval", np.array(values), {"units": units}
    logged, modelled = np.log10([table.logged, table.modelled])
    rms = np.sqrt(np.mean((logged - modelled) ** 2))
    return table.assign(r_squared=_r_squared(logged, modelled), rms=rms)


def plot_log_comparison(comparison: xarray.Dataset) -> Figure:
    """Plot modelled against logged conductivity, with the 1:1 line and R².

    Parameters
    ----------
    comparison : xarray.Dataset
        What `compare_logs` returns.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with `savefig`.

    Examples
    --------
    >>> import aem
    >>> logs = aem.read_logs(aem.datasets.demo_folder() / "bore.csv")
    >>> comparison = aem.products.compare_logs(aem.datasets.demo_result(), logs)
    >>> figure = aem.products.plot_log_comparison(comparison)
    """
    figure = Figure(figsize=(6.6, 5.4), layout="constrained")
    axes = figure.subplots()
    points = axes.scatter(
        comparison.logged, comparison.modelled, 18, comparison.top, cmap="cividis_r"
    )
    axes.set(xscale="log", yscale="log")
    axes.set(xlabel="Logged conductivity (S/m)", ylabel="Modelled conductivity (S/m)")
    scores = f"R² = {comparison.r_squared.item():.2f}; RMS {comparison.rms.item():.2f} decades"
    drawing.one_to_one(axes, f"{comparison.sizes['interval']} intervals; {scores}")
    for axis in (axes.xaxis, axes.yaxis):
        drawing.plain_log_ticks(axis, *axes.get_xlim())
    figure.colorbar(points, label="Depth (m)").ax.invert_yaxis()
    return figure


def plot_log(layered: LayeredModels, log: BoreholeLog, row: int, distance: float) -> Figure:
    """Draw one log beside the model in that row."""
    figure = Figure(figsize=(4.5, 6), layout="constrained")
    axes, bottom = figure.subplots(), 1.2 * np.max(log.depth) + 1
    axes.plot(log.conductivity, log.depth, color="black", linewidth=0.7, label="Log")
    drawing.draw_model(axes, layered.conductivity[row], layered.depth_top[row], bottom)
    low, high = axes.get_xlim()
    drawing.plain_log_ticks(axes.xaxis, low / 10, high)
    drawing.title(axes, f"{log.name[:24] or 'Log'}, {distance:.0f} m away")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def calibrate_basement(
    models: xarray.Dataset,
    picks: ArrayLike,
    thresholds: Sequence[float] = _TRIALS,
    *,
    median_length: float = MEDIAN_LENGTH,
    mean_length: float = MEAN_LENGTH,
    max_distance: float = BORE_DISTANCE,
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
    >>> calibration = aem.products.calibrate_basement(models, [[501_640, 6_400_800, 85]])
    >>> calibration.picked.values.tolist()
    [85.0]
    """
    options = ProductOptions(picks=picks, median_length=median_length, mean_length=mean_length)
    return calibrated(LayeredModels.of(models), options, thresholds, max_distance)


def calibrated(
    layered: LayeredModels,
    options: ProductOptions,
    thresholds: Sequence[float] = _TRIALS,
    max_distance: float = BORE_DISTANCE,
) -> xarray.Dataset:
    """Do the work of `calibrate_basement`, with the picks and filters in `options`."""
    picks = frozen_floats("picks", options.picks)  # type: ignore[arg-type]
    if picks.shape[1:] != (3,) or not np.isfinite(picks).all() or (picks[:, 2] < 0).any():
        raise InputError(
            "picks must be rows of x, y and a depth that is not negative, with no nulls"
        )
    distance, rows = layered.nearest(picks[:, :2])
    is_near, reach = distance <= max_distance, f"{max_distance:g} m"
    if not is_near.any():
        raise InputError(f"no pick is within {reach} of a sounding; check their coordinates")
    if not is_near.all():
        far = f"{np.sum(~is_near)} of {len(picks)}"
        warn(f"{far} picks are over {reach} from a sounding, and do not count")
    picked, rows = picks[is_near, 2], rows[is_near]
    trials = (replace(options, threshold=threshold) for threshold in thresholds)
    depths = np.array([basement_depth.depths(layered, trial)[rows] for trial in trials])
    # Finding no basement is as wrong as the pick is deep, or as far as can be seen below it.
    deepest_seen = np.fmin(layered.doi[rows], layered.depth_top[rows, -1])
    error = np.where(np.isnan(depths), np.maximum(picked, deepest_seen - picked), depths - picked)
    rms = np.sqrt(np.mean(error**2, axis=1))
    tied = np.flatnonzero(rms <= rms.min() + 1e-9)
    best = tied[len(tied) // 2]
    return xarray.Dataset(
        {
            "best_threshold": ((), thresholds[best], {"units": "S/m"}),
            "r_squared": _r_squared(picked, depths[best]),
            "rms": ("threshold", rms, {"units": "m"}),
            "picked": ("bore", picked, {"units": "m"}),
            "found": ("bore", depths[best], {"units": "m"}),
        },
        {"threshold": list(thresholds)},
    )


def plot_calibration(calibration: xarray.Dataset) -> Figure:
    """Draw the error of each threshold, and the best one's depths against the bores'."""
    best = calibration.best_threshold.item()
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    trials, axes = figure.subplots(1, 2)
    trials.semilogx(calibration.threshold, calibration.rms, "k.-")
    trials.axvline(best, linestyle="--")
    trials.set(xlabel="Threshold (S/m)", ylabel="RMS difference from the bores (m)")
    axes.plot(calibration.picked, calibration.found, "o")
    drawing.one_to_one(axes, f"Threshold {best:.3g} S/m; R² = {calibration.r_squared.item():.2f}")
    axes.set(xlabel="Basement depth in the bore (m)", ylabel="Basement depth from the models (m)")
    return figure
