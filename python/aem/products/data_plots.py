"""A sounding's fit, and a system's waveform and windows."""

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aem._arrays import Floats
from aem.errors import InputError
from aem.physics.system import System
from aem.products import style
from aem.products.colouring import CONDUCTIVITY


def draw_model(axes: Axes, conductivity: Floats, depth_top: Floats, bottom: float) -> None:
    edges = np.r_[depth_top, max(bottom, 1.01 * depth_top[-1])]
    axes.stairs(
        conductivity, edges, orientation="horizontal", baseline=None, linewidth=1.5, label="Model"
    )
    axes.set(xscale="log", ylim=(bottom, 0), xlabel=CONDUCTIVITY, ylabel="Depth (m)")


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
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    panels = figure.subplot_mosaic("dm;rm", height_ratios=[3, 1], width_ratios=[2, 1])
    decay, residual, model = panels["d"], panels["r"], panels["m"]
    residual.sharex(decay)
    systems, components = one.datum_system.to_numpy(), one.datum_component.to_numpy()
    # A total field hardly decays, so the secondary fields are shown, where they were kept.
    parts = ("observed_secondary", "noise_secondary", "predicted_secondary")
    dim, names = (
        ("channel", parts) if parts[0] in one else ("datum", ("observed", "noise", "predicted"))
    )
    keys = list(
        zip(one[f"{dim}_system"].to_numpy(), one[f"{dim}_component"].to_numpy(), strict=True)
    )
    colours = {key: f"C{index}" for index, key in enumerate(dict.fromkeys(keys))}
    for key, colour in colours.items():
        chosen = np.array([other == key for other in keys])
        time = 1e3 * one[f"{dim}_time"].to_numpy()[chosen]
        observed, noise, predicted = (one[name].to_numpy()[chosen] for name in names)
        label = f"System {key[0]}, {key[1].upper()}"
        decay.errorbar(
            time, np.abs(observed), np.abs(noise), fmt="o", color=colour, ms=4, lw=0.8, label=label
        )
        odd = observed * np.sign(np.nansum(np.sign(observed))) < 0
        decay.plot(time[odd], np.abs(observed[odd]), "o", color="white", ms=2.5, zorder=3)
        decay.plot(time, np.abs(predicted), color=colour, linewidth=1)
    scaled = ((one.observed - one.predicted) / one.noise).to_numpy()
    for key in dict.fromkeys(zip(systems, components, strict=True)):
        chosen = (systems == key[0]) & (components == key[1])
        residual.plot(
            1e3 * one.datum_time[chosen],
            scaled[chosen],
            ".-",
            lw=0.6,
            color=colours.get(key, "black"),
        )
    is_after = bool((one.datum_time > 0).all())
    decay.set(xscale="log" if is_after else "linear", yscale="log")
    decay.set_ylabel(f"|Secondary field| ({one.observed.attrs.get('units', '')})", parse_math=False)
    decay.tick_params(labelbottom=False)
    decay.legend(frameon=False)
    residual.axhspan(-1, 1, color="0.9", zorder=0)
    residual.set(xlabel="Time (ms)", ylabel="Residual / noise")
    if dim == "channel":
        fitted = "total fields" if one.channel_total_field.any() else "amplitudes"
        residual.set_title(f"Of the {fitted}, which are what is fitted", loc="left", size="medium")
    style.title(decay, f"Record {one.record.item() + 1}: Φd = {one.misfit.item():.2f}")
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
