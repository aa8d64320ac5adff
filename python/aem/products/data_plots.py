"""A sounding's fit, and a system's waveform and windows."""

from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aem._arrays import Floats
from aem.errors import InputError
from aem.physics.system import System
from aem.products import style
from aem.products.colouring import CONDUCTIVITY
from aem.products.decays import Decays, series_along


def draw_model(axes: Axes, conductivity: Floats, depth_top: Floats, bottom: float) -> None:
    edges = np.r_[depth_top, max(bottom, 1.01 * depth_top[-1])]
    axes.stairs(
        conductivity, edges, orientation="horizontal", baseline=None, linewidth=1.5, label="Model"
    )
    axes.set(xscale="log", ylim=(bottom, 0), xlabel=CONDUCTIVITY, ylabel="Depth (m)")


def _draw_fit(axes: Axes, below: Axes, one: xarray.Dataset, decays: Decays, is_pairs: bool) -> None:
    """One sounding's windows, or its coil pairs. A total field hardly decays, so the secondary
    fields are shown."""
    shown = [series for series in decays.flown if series.is_pairs == is_pairs]
    colours = {series[:2]: f"C{index}" for index, series in enumerate(shown)}
    response = one.get("predicted_secondary", one.predicted).to_numpy()
    for series in shown:
        place, colour = decays.abscissa[series.columns], colours[series[:2]]
        observed, noise = (values[0, series.columns] for values in (decays.observed, decays.noise))
        look: dict[str, Any] = {"color": colour, "ms": 4, "lw": 0.8, "label": series.name}
        axes.errorbar(place, np.abs(observed), np.abs(noise), fmt="o", **look)
        odd = observed * np.sign(np.nansum(np.sign(observed))) < 0
        axes.plot(place[odd], np.abs(observed[odd]), "o", color="white", ms=2.5, zorder=3)
        # Pairs of different orientations lie on no one curve.
        mark: dict[str, Any] = {"ls": "", "marker": "_", "ms": 14} if is_pairs else {"lw": 1}
        axes.plot(place, np.abs(response[series.columns]), color=colour, **mark)
    scaled = ((one.observed - one.predicted) / one.noise).to_numpy()
    places = one.datum_frequency / 1e3 if is_pairs else 1e3 * one.datum_time
    for series in series_along(one, "datum"):
        if series.is_pairs == is_pairs and np.isfinite(own := scaled[series.columns]).any():
            colour = colours.get(series[:2], "black")
            below.plot(places[series.columns], own, ".-", lw=0.6, color=colour)
    below.sharex(axes)
    axes.set(xscale="linear" if (places <= 0).any() else "log", yscale="log")
    if axes.get_xscale() == "log":
        style.plain_log_ticks(axes.xaxis, *axes.get_xlim())
    units = "; ".join(dict.fromkeys(map(decays.units_of, shown)))
    axes.set_ylabel(f"|Secondary field| ({units})", parse_math=False)
    axes.tick_params(labelbottom=False)
    axes.legend(frameon=False)
    below.axhspan(-1, 1, color="0.9", zorder=0)
    below.set(xlabel="Frequency (kHz)" if is_pairs else "Time (ms)", ylabel="Residual / noise")
    if "channel_total_field" in one and not is_pairs:
        fitted = "total fields" if one.channel_total_field.any() else "amplitudes"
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
    if not 0 <= sounding < result.sizes["sounding"]:
        raise InputError(
            f"there is no sounding {sounding}; give 0 to {result.sizes['sounding'] - 1}"
        )
    one = result.isel(sounding=sounding)
    decays = Decays.of(result.isel(sounding=[sounding]))
    kinds = sorted({series.is_pairs for series in decays.flown})
    figure = Figure(figsize=(6 + 4 * len(kinds), 5.5), layout="constrained")
    rows = [[*(f"{row}{kind}" for kind in kinds), "model"] for row in ("data", "residuals")]
    panels = figure.subplot_mosaic(rows, height_ratios=[3, 1], width_ratios=[2] * len(kinds) + [1])  # type: ignore[arg-type]
    for kind in kinds:
        _draw_fit(panels[f"data{kind}"], panels[f"residuals{kind}"], one, decays, kind)
    title, model = f"Record {one.record.item() + 1}: Φd = {one.misfit.item():.2f}", panels["model"]
    style.title(panels[f"data{kinds[0]}"], title)
    if np.isfinite(conductivity := one.conductivity.to_numpy()).all():
        tops, doi = one.depth_top.to_numpy(), one.doi.item()
        draw_model(model, conductivity, tops, bottom := 1.15 * tops[-1] or max(doi, 10))
        model.set_xlim(span := (conductivity.min() / 2, conductivity.max() * 2))
        style.plain_log_ticks(model.xaxis, span[0] / 30, span[1], most=4)
        if doi < bottom:
            model.axhspan(doi, bottom, color="0.9", zorder=0)
            style.title(model, "Grey: below the DOI")
    return figure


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
    style.title(
        current, f"{system.name or 'System'}: {system.base_frequency:g} Hz, {system.output}"
    )
    windows.hlines(np.arange(1, len(opens) + 1), opens, closes, linewidth=3)
    windows.set(xlabel="Time (ms)", ylabel="Window", xscale="log" if opens.min() > 0 else "linear")
    windows.yaxis.get_major_locator().set_params(integer=True)
    return figure
