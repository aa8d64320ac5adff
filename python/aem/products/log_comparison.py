"""Models against borehole logs (Billabong Creek report, section 6.1)."""

import math
from collections.abc import Sequence

import numpy as np
import xarray
from matplotlib.figure import Figure

from aem.errors import InputError, warn
from aem.products import style
from aem.products.data_plots import draw_model
from aem.products.layered import LayeredModels
from aem.spatial.profiles import interval_mean
from aem.survey.logs import BoreholeLog, checked_logs, covered


def compare_logs(
    models: xarray.Dataset,
    logs: Sequence[BoreholeLog],
    *,
    interval: float = 5.0,
    max_distance: float = 250.0,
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


def compared(
    layered: LayeredModels,
    logs: Sequence[BoreholeLog],
    interval: float = 5.0,
    max_distance: float = 250.0,
) -> xarray.Dataset:
    if not 0 < interval < math.inf or not logs:
        raise InputError("give at least one log, and a positive interval")
    distances, nearest = layered.nearest(*np.array([(log.x, log.y) for log in logs], float).T)
    rows, left_out = [], []
    for index, (log, distance, row) in enumerate(zip(logs, distances, nearest, strict=True)):
        name, depth = log.name or f"log {index + 1}", np.asarray(log.depth)
        if distance > max_distance or not len(depth):
            left_out.append(f"{name} ({distance:,.0f} m)")
            continue
        tops = depth // interval * interval
        first, counts, top, bottom = covered(log, tops, tops + interval)
        own = np.full(len(first), row)
        modelled = interval_mean(layered.conductivity[own], layered.depth_top[own], top, bottom)
        logged = np.add.reduceat(np.asarray(log.conductivity), first) / counts
        rows += [
            (name, row, distance, *one) for one in zip(tops[first], logged, modelled, strict=True)
        ]
    if not rows:
        raise InputError(
            f"no log is within {max_distance:g} m of a sounding: {', '.join(left_out)}"
        )
    if left_out:
        warn(
            f"these logs are empty, or over {max_distance:g} m from a sounding: "
            f"{', '.join(left_out)}"
        )
    units = {"log": "", "sounding": "", "distance": "m", "top": "m"}
    units |= {"logged": "S/m", "modelled": "S/m"}
    found = xarray.Dataset(
        {
            name: ("interval", np.array(values), {"units": unit})
            for (name, unit), values in zip(units.items(), zip(*rows, strict=True), strict=True)
        }
    )
    logged, modelled = (np.log10(found[name].to_numpy()) for name in ("logged", "modelled"))
    return found.assign(
        r_squared=style.r_squared(logged, modelled), rms=np.sqrt(np.mean((logged - modelled) ** 2))
    )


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
    figures = f"R² = {comparison.r_squared.item():.2f}; RMS {comparison.rms.item():.2f} decades"
    style.one_to_one(axes, f"{comparison.sizes['interval']} intervals; {figures}")
    for axis in (axes.xaxis, axes.yaxis):
        style.plain_log_ticks(axis, *axes.get_xlim())
    figure.colorbar(points, label="Depth (m)").ax.invert_yaxis()
    return figure


def log_figure(layered: LayeredModels, log: BoreholeLog, row: int, distance: float) -> Figure:
    """One log beside its nearest model."""
    figure = Figure(figsize=(4.5, 6), layout="constrained")
    axes = figure.subplots()
    axes.plot(log.conductivity, log.depth, color="black", linewidth=0.7, label="Log")
    draw_model(axes, layered.conductivity[row], layered.depth_top[row], 1.2 * np.max(log.depth) + 1)
    low, high = axes.get_xlim()
    style.plain_log_ticks(axes.xaxis, low / 10, high)
    style.title(axes, f"{log.name[:24] or 'Log'}, {distance:.0f} m away")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
