"""Figures of a system, of one sounding's fit or posterior, and of the data along a line."""

import math
from typing import Any

import numpy as np
import xarray
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, PowerNorm
from matplotlib.patches import Patch

from aem.errors import InputError
from aem.inversion.posterior import cell_middles
from aem.physics.geometry import ELEMENTS, element_units
from aem.physics.system import System
from aem.products import drawing
from aem.products.decays import Decays, series_along
from aem.products.layered import at_most, percentiles
from aem.products.line_section import Section, edges_between
from aem.products.quantities import CONDUCTIVITY, probability_density, require_posterior
from aem.survey.culling import CAUSES
from aem.survey.plots import Figure
from aem.survey.result import Status

_MOST_WINDOWS = 10  # that are drawn along a line
_MOST_SOUNDINGS = 20_000  # from which the residuals' percentiles come
_BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
_CAUSE_COLOURS = ListedColormap(  # the first is of what was kept
    [(0.96, 0.96, 0.96, 1), *colormaps["tab20"]([0, 2, 4, 8, 10, 6, 12, 18, 16, 1, 14, 15, 5])]
)


def plot_system(system: System) -> Figure:
    """Draw the transmitter's current and the receiver's windows.

    Parameters
    ----------
    system : System
        The system.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with `savefig`.

    Examples
    --------
    >>> import aem
    >>> figure = aem.products.plot_system(aem.builtin_system("helicopter-low"))
    """
    if not isinstance(system, System):
        raise InputError(
            "coil pairs have no waveform or windows to draw; give a time-domain system"
        )
    figure = Figure(figsize=(9, 6), layout="constrained")
    current, windows = figure.subplots(2)
    time, amplitude = np.asarray(system.waveform).T
    opens, closes = 1e3 * np.asarray(system.windows).T
    current.plot(1e3 * time, amplitude, color="black", linewidth=1)
    for index, window in enumerate(zip(opens, closes, strict=True)):
        current.axvspan(*window, color=f"C{index % 2}", alpha=0.3, linewidth=0)
    current.set(xlabel="Time (ms); windows are shaded", ylabel="Current, relative")
    name = system.name or "System"
    drawing.title(current, f"{name}: {system.base_frequency:g} Hz, {system.output}")
    windows.hlines(np.arange(1, len(opens) + 1), opens, closes, linewidth=3)
    windows.set(xlabel="Time (ms)", ylabel="Window", xscale="log" if opens.min() > 0 else "linear")
    windows.yaxis.get_major_locator().set_params(integer=True)
    return figure


def _sounding_at(result: xarray.Dataset, index: int) -> xarray.Dataset:
    if not 0 <= index < result.sizes["sounding"]:
        raise InputError(f"there is no sounding {index}; give 0 to {result.sizes['sounding'] - 1}")
    return result.isel(sounding=index)


def _draw_fit(axes: Axes, below: Axes, row: xarray.Dataset, decays: Decays, is_pairs: bool) -> None:
    """Draw one sounding's windows or its coil pairs, and below them the residuals.

    A total field hardly decays, so the secondary fields are shown.
    """
    shown = [series for series in decays.flown if series.is_pairs == is_pairs]
    colours = {series.name: f"C{index}" for index, series in enumerate(shown)}
    response = row.get("predicted_secondary", row.predicted).to_numpy()
    # Pairs of different orientations lie on no one curve.
    mark: dict[str, Any] = {"ls": "", "marker": "_", "ms": 14} if is_pairs else {"lw": 1}
    for series in shown:
        x, colour = decays.abscissa[series.columns], colours[series.name]
        observed, noise = decays.observed[0, series.columns], decays.noise[0, series.columns]
        look: dict[str, Any] = {"color": colour, "ms": 4, "lw": 0.8, "label": series.name}
        axes.errorbar(x, np.abs(observed), np.abs(noise), fmt="o", **look)
        is_reversed = observed * np.sign(np.nansum(np.sign(observed))) < 0
        axes.plot(x[is_reversed], np.abs(observed[is_reversed]), "wo", ms=2.5, zorder=3)
        axes.plot(x, np.abs(response[series.columns]), color=colour, **mark)
    residuals = ((row.observed - row.predicted) / row.noise).to_numpy()
    abscissa = row.datum_frequency / 1e3 if is_pairs else 1e3 * row.datum_time
    for series in series_along(row, "datum"):
        if series.is_pairs == is_pairs and np.isfinite(residuals[series.columns]).any():
            colour = colours.get(series.name, "black")
            below.plot(abscissa[series.columns], residuals[series.columns], ".-", lw=0.6, c=colour)
    below.sharex(axes)
    axes.set(xscale="linear" if (abscissa <= 0).any() else "log", yscale="log")
    if axes.get_xscale() == "log":
        drawing.plain_log_ticks(axes.xaxis, *axes.get_xlim())
    units = "; ".join(dict.fromkeys(map(decays.units_of, shown)))
    axes.set_ylabel(f"|Secondary field| ({units})", parse_math=False)
    axes.tick_params(labelbottom=False)
    axes.legend(frameon=False)
    below.axhspan(-1, 1, color="0.9", zorder=0)
    below.set(xlabel="Frequency (kHz)" if is_pairs else "Time (ms)", ylabel="Residual / noise")
    if "channel_total_field" in row and not is_pairs:
        fitted = "total fields" if row.channel_total_field.any() else "amplitudes"
        below.set_title(f"Of the {fitted}, which are what is fitted", loc="left", size="medium")


def plot_fit(result: xarray.Dataset, sounding: int) -> Figure:
    """Draw a sounding's data and noise, the model's response, the residuals and the model.

    Data of the opposite sign to most are hollow.

    Parameters
    ----------
    result : xarray.Dataset
        The result of an inversion.
    sounding : int
        Its index in the result, from 0.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with `savefig`.

    Raises
    ------
    InputError
        If there is no such sounding, or the models have no data with them.

    Examples
    --------
    >>> import aem
    >>> figure = aem.products.plot_fit(aem.datasets.demo_result(), 170)
    """
    if "observed" not in result or "datum_time" not in result:
        raise InputError("these models have no data with them; give a result of aem")
    row, decays = _sounding_at(result, sounding), Decays.of(result.isel(sounding=[sounding]))
    kinds = sorted({series.is_pairs for series in decays.flown})  # windows, and then coil pairs
    figure = Figure(figsize=(6 + 4 * len(kinds), 5.5), layout="constrained")
    names: Any = [[*(f"{part}{kind}" for kind in kinds), "model"] for part in ("data", "residuals")]
    panels = figure.subplot_mosaic(names, height_ratios=[3, 1], width_ratios=[2] * len(kinds) + [1])
    for is_pairs in kinds:
        _draw_fit(panels[f"data{is_pairs}"], panels[f"residuals{is_pairs}"], row, decays, is_pairs)
    title = f"Record {row.record.item() + 1}: Φd = {row.misfit.item():.2f}"
    drawing.title(panels[f"data{kinds[0]}"], title)
    conductivity, tops, axes = row.conductivity.values, row.depth_top.values, panels["model"]
    if np.isfinite(conductivity).all():
        doi = row.doi.item()
        bottom = 1.15 * tops[-1] or max(doi, 10)
        drawing.draw_model(axes, conductivity, tops, bottom)
        low, high = axes.set_xlim(conductivity.min() / 2, conductivity.max() * 2)
        drawing.plain_log_ticks(axes.xaxis, low / 30, high, most=4)
        if doi < bottom:
            axes.axhspan(doi, bottom, color="0.9", zorder=0)
            drawing.title(axes, "Grey: below the DOI")
    return figure


def plot_posterior(result: xarray.Dataset, sounding: int) -> Figure:
    """Draw how likely each conductivity is at each depth, and where interfaces may lie.

    Parameters
    ----------
    result : xarray.Dataset
        A posterior, from `aem.MonteCarlo` or `aem.Amortised`.
    sounding : int
        Its index in the result, from 0.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with `savefig`.

    Raises
    ------
    InputError
        If the result is not a posterior, or that sounding has none.

    Examples
    --------
    >>> import aem
    >>> figure = aem.products.plot_posterior(aem.datasets.demo_posterior(), 1)
    """
    require_posterior(result)
    row = _sounding_at(result, sounding)
    if not np.isfinite(np.log10(row.conductivity_percentiles)).all():
        raise InputError(f"sounding {sounding} has no posterior: {row.reason.item()}")
    tops = row.depth_top.to_numpy()
    depths = np.r_[tops, tops[-1] + np.nan_to_num(row.thickness[-1].item(), nan=10)]
    edges, density = probability_density(row)

    figure = Figure(figsize=(7.5, 6), layout="constrained")
    axes, side = figure.subplots(1, 2, sharey=True, width_ratios=[4, 1])
    # The sharpest peaks saturate, so that the broad ones can be seen.
    norm = PowerNorm(0.5, 0, max(np.percentile(density.max(axis=1), 70), 1e-9))
    image = axes.pcolormesh(10**edges, depths, density, cmap="Blues", norm=norm, rasterized=True)
    steps = {"orientation": "horizontal", "baseline": None, "color": "C3"}
    axes.stairs(row.conductivity, depths, label="Median", **steps)
    axes.stairs(row.conductivity_p10, depths, ls=":", label="10th and 90th percentiles", **steps)
    axes.stairs(row.conductivity_p90, depths, ls=":", **steps)
    if row.doi < depths[-2]:
        axes.axhline(row.doi.item(), color="0.2", lw=0.8, ls="--", label="Depth of investigation")
    axes.set(xscale="log", ylim=(depths[-1], 0), xlabel=CONDUCTIVITY, ylabel="Depth (m)")
    drawing.plain_log_ticks(axes.xaxis, *10 ** edges[[0, -1]])
    drawing.title(axes, f"Record {row.record.item() + 1}: {row.reason.item()}"[:70])
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    side.stairs(row.interface_probability, depths, orientation="horizontal", fill=True, color="0.5")
    side.set(xlim=(0, 1), xlabel="Probability of\nan interface")
    figure.colorbar(image, ax=side, extend="max", label="Probability per decade")
    return figure


def network_checks(result: xarray.Dataset) -> Figure:
    """Draw a network's coverage by depth, and its medians and widths against Monte Carlo's."""
    figure, is_compared = Figure(figsize=(11, 3.9), layout="constrained"), "check_sampled" in result
    coverage, *others = figure.subplots(1, 3 if is_compared else 1, squeeze=False)[0]
    inverted = result.isel(sounding=int(np.argmax(result.status.to_numpy() < Status.BAD_INPUT)))
    middles = cell_middles(inverted.thickness.to_numpy()[:-1])
    coverage.plot(100 * result.check_coverage, middles, ".-")
    coverage.axvline(80, color="black", linewidth=0.8)
    coverage.set(xlim=(50, 100), xlabel="Truths within the 80% bars (%)", ylabel="Depth (m)")
    coverage.invert_yaxis()
    drawing.title(coverage, "Fresh draws from the prior")
    if is_compared:
        both = np.log10([result.check_sampled, result.check_network]).reshape(2, -1, 3)
        parts = ("Medians (S/m)", 10 ** both[..., 1]), ("Widths (decades)", np.ptp(both, axis=2))
        for axes, (name, values) in zip(others, parts, strict=True):
            axes.loglog(*values, ".", markersize=4)
            axes.set(xlabel="Monte Carlo", ylabel="Network")
            drawing.one_to_one(axes, name)
    return figure


def _stacked_panels(section: Section, count: int, height: float) -> tuple[Figure, list[Axes]]:
    """Return a figure with panels of so many inches high, which line up with a section's."""
    inches = count * height + 0.75
    figure = Figure(figsize=(12, inches))
    place = {"left": 0.07, "right": 0.9, "top": 1 - 0.3 / inches, "bottom": 0.5 / inches}
    place["hspace"] = 0.6 / height
    panels = list(figure.subplots(count, sharex=True, squeeze=False, gridspec_kw=place)[:, 0])
    panels[-1].set(xlabel="Distance (km)", xlim=section.ends)
    return figure, panels


def profiles(section: Section) -> Figure:
    """Draw some windows along a line. Of a total field, only the secondary part is drawn."""
    decays, x = Decays.of(section.layered.dataset.isel(sounding=section.rows)), section.kilometres
    figure, panels = _stacked_panels(section, len(decays.flown), 2.4)
    grey = ", with what was culled in grey" if np.isfinite(decays.culled).any() else ""
    for axes, series in zip(panels, decays.flown, strict=True):
        spread = np.linspace(0, len(series.columns) - 1, _MOST_WINDOWS).round().astype(int)
        shown, sign = series.columns[np.unique(spread)], decays.sign(series)
        for column, shade in zip(shown, np.linspace(0, 0.85, len(shown)), strict=True):
            colour, label = colormaps["plasma"](shade), f"{decays.abscissa[column]:.3g}"
            axes.plot(x, sign * decays.observed[:, column], ".", ms=2.5, color=colour, alpha=0.6)
            curve = section.broken(sign * decays.predicted[:, column])
            axes.plot(*curve, color=colour, lw=0.8, label=label)
        limits = axes.dataLim.frozen()  # what was culled may be wild, and must not set the scale
        axes.plot(x, sign * decays.culled[:, shown], ".", ms=2.5, color="0.7", zorder=1)
        axes.dataLim.set(limits)
        noise = decays.noise[:, shown][decays.noise[:, shown] > 0]
        knee = 10 ** np.ceil(np.log10(noise.min())) if len(noise) else 1
        axes.set_yscale("symlog", linthresh=knee, linscale=0.5)
        axes.set_ylabel("−Secondary field" if sign < 0 else "Secondary field")
        units = "kHz" if series.is_pairs else "ms"
        axes.legend(title=units, fontsize="x-small", labelspacing=0.2, **_BESIDE)
        drawing.title(axes, f"{series.name}: observed (dots) and predicted (lines){grey}")
    return figure


def solved_geometry(result: xarray.Dataset) -> list[str]:
    return [name for name in ELEMENTS if f"inverted_{name}" in result]


def geometry_profiles(section: Section) -> Figure:
    """Draw each element of the geometry that was solved for, beside its value as given."""
    result = section.layered.dataset
    names = solved_geometry(result)
    figure, panels = _stacked_panels(section, len(names), 1.2)
    for axes, name in zip(panels, names, strict=True):
        for kind, colour, label in (("input", "0.6", "As given"), ("inverted", "C0", "Solved")):
            values = result[f"{kind}_{name}"][section.rows].to_numpy()
            axes.plot(*section.broken(values), color=colour, linewidth=0.8, label=label)
        axes.set_ylabel(element_units(name))
        drawing.title(axes, name)
    panels[0].legend(fontsize="small", **_BESIDE)
    return figure


def culled_gates(section: Section) -> Figure:
    """Draw every gate along a line, coloured by why it was culled."""
    result, colours = section.layered.dataset, _CAUSE_COLOURS
    codes = result.culled[section.rows].to_numpy()
    every_series = series_along(result, str(result.culled.dims[1]))
    figure, panels = _stacked_panels(section, len(every_series), 1.3)
    edges = edges_between(section.kilometres)
    edges[[0, -1]] = section.ends
    for axes, series in zip(panels, every_series, strict=True):
        gates, causes = np.arange(len(series.columns) + 1) + 0.5, codes[:, series.columns].T
        axes.pcolormesh(edges, gates, causes, cmap=colours, vmin=-0.5, vmax=colours.N - 0.5)
        axes.set(ylim=(gates[-1], gates[0]), ylabel="Window")
        drawing.title(axes, f"{series.name}: what was culled")
    keys = [
        Patch(color=colours(int(cause)), label=cause.name.replace("_", "\n").capitalize())
        for cause in CAUSES
        if cause in codes
    ]
    if keys:
        figure.legend(handles=keys, loc="center right", frameon=False, fontsize="small")
    return figure


def residuals_by_window(result: xarray.Dataset) -> Figure:
    """Draw the spread of each window's residuals over the whole survey, as they were fitted."""
    sample = result.isel(sounding=at_most(_MOST_SOUNDINGS, result.sizes["sounding"]))
    residuals = (sample.observed - sample.predicted) / sample.noise * np.sign(sample.predicted)
    every_series = series_along(result, "datum")
    across = min(len(every_series), 3)
    down = math.ceil(len(every_series) / across)
    figure = Figure(figsize=(4 + 2.7 * across, 3.2 * down), layout="constrained")
    for number, series in enumerate(every_series, 1):
        axes, window = figure.add_subplot(down, across, number), result.datum_window[series.columns]
        by_window = residuals.to_numpy().T[series.columns]
        spreads = [percentiles(values, [5, 25, 50, 75, 95]) for values in by_window]
        p5, p25, median, p75, p95 = np.transpose(spreads)
        axes.axhspan(-1, 1, color="0.92", zorder=0)
        axes.axhline(0, color="0.5", linewidth=0.6, zorder=1)
        axes.vlines(window, p5, p95, linewidth=0.8)
        axes.vlines(window, p25, p75, linewidth=5)
        axes.plot(window, median, "o", color="white", markeredgecolor="black", markersize=4)
        axes.set(xlabel="Coil pair" if series.is_pairs else "Window", ylabel="Residual / noise")
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        drawing.title(axes, series.name)
    return figure
