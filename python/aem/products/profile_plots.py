"""How a survey's data were fitted: along a line, and window by window."""

import numpy as np
import xarray
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aem._arrays import Floats
from aem.physics.geometry import ELEMENTS, element_units
from aem.products import style
from aem.products.decays import Decays, series_along
from aem.products.line_section import Section

_MOST_WINDOWS = 10  # that are drawn along a line
_MOST_SOUNDINGS = 20_000  # from which the residuals' percentiles come
_WIDTH = 12  # inches, as of a section


def stacked_panels(count: int, height: float) -> tuple[Figure, list[Axes]]:
    """Panels that line up with a section's."""
    inches = count * height + 0.75
    figure = Figure(figsize=(_WIDTH, inches))
    place = {
        "left": 0.07,
        "right": 0.9,
        "top": 1 - 0.3 / inches,
        "bottom": 0.5 / inches,
        "hspace": 0.6 / height,
    }
    panels = list(figure.subplots(count, sharex=True, squeeze=False, gridspec_kw=place)[:, 0])
    panels[-1].set_xlabel("Distance (km)")
    return figure, panels


def profiles(result: xarray.Dataset, section: Section) -> Figure:
    """Some windows along a line. A total field hardly decays, so its secondary part is drawn."""
    decays = Decays.of(result.isel(sounding=section.rows))
    observed, noise, predicted, culled = (
        decays.observed,
        decays.noise,
        decays.predicted,
        decays.culled,
    )
    every, times = decays.flown, decays.abscissa
    figure, panels = stacked_panels(len(every), 2.4)
    for axes, one in zip(panels, every, strict=True):
        name, columns, sign = one.name, one.columns, decays.sign(one)
        shown = columns[
            np.unique(np.linspace(0, len(columns) - 1, _MOST_WINDOWS).round().astype(int))
        ]
        for column, shade in zip(shown, np.linspace(0, 0.85, len(shown)), strict=True):
            colour = colormaps["plasma"](shade)
            axes.plot(
                section.distance / 1e3,
                sign * observed[:, column],
                ".",
                ms=2.5,
                color=colour,
                alpha=0.6,
            )
            axes.plot(
                *section.broken(sign * predicted[:, column]),
                color=colour,
                lw=0.8,
                label=f"{times[column]:.3g}",
            )
        limits = axes.dataLim.frozen()
        axes.plot(
            section.distance / 1e3, sign * culled[:, shown], ".", ms=2.5, color="0.7", zorder=1
        )
        axes.dataLim.set(limits)
        known = noise[:, shown][noise[:, shown] > 0]
        axes.set_yscale(
            "symlog",
            linthresh=10 ** np.ceil(np.log10(known.min())) if len(known) else 1,
            linscale=0.5,
        )
        axes.set_ylabel("−" * (sign < 0) + "Secondary field")
        axes.legend(
            title=one.units,
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            frameon=False,
            fontsize="x-small",
            labelspacing=0.2,
        )
        grey = ", with what was culled in grey" * bool(np.isfinite(culled).any())
        style.title(axes, f"{name}: observed (dots) and predicted (lines){grey}")
    panels[-1].set_xlim(section.ends)
    return figure


def solved_geometry(result: xarray.Dataset) -> list[str]:
    return [name for name in ELEMENTS if f"inverted_{name}" in result]


def geometry_profiles(result: xarray.Dataset, section: Section) -> Figure:
    """Each element that was solved for, beside its value as given."""
    names = solved_geometry(result)
    figure, panels = stacked_panels(len(names), 1.2)
    for axes, name in zip(panels, names, strict=True):
        for kind, colour, label in (("input", "0.6", "As given"), ("inverted", "C0", "Solved")):
            values = result[f"{kind}_{name}"][section.rows].to_numpy()
            axes.plot(*section.broken(values), color=colour, linewidth=0.8, label=label)
        axes.set_ylabel(element_units(name))
        style.title(axes, name)
    panels[0].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
    panels[-1].set_xlim(section.ends)
    return figure


def _percentiles(values: Floats) -> Floats:
    known = values[np.isfinite(values)]
    return np.percentile(known, [5, 25, 50, 75, 95]) if len(known) else np.full(5, np.nan)


def residuals_by_window(result: xarray.Dataset) -> Figure:
    """Of the data as they were fitted, over the whole survey."""
    some = result.isel(sounding=slice(None, None, result.sizes["sounding"] // _MOST_SOUNDINGS + 1))
    scaled = ((some.observed - some.predicted) / some.noise * np.sign(some.predicted)).to_numpy()
    every = series_along(result, "datum")
    across = min(len(every), 3)
    figure = Figure(
        figsize=(4 + 2.7 * across, 3.2 * -(-len(every) // across)), layout="constrained"
    )
    for index, (name, columns) in enumerate(((one.name, one.columns) for one in every), 1):
        axes = figure.add_subplot(-(-len(every) // across), across, index)
        window, parts = (
            result.datum_window[columns],
            np.array([_percentiles(scaled[:, one]) for one in columns]).T,
        )
        axes.axhspan(-1, 1, color="0.92", zorder=0)
        axes.axhline(0, color="0.5", linewidth=0.6, zorder=1)
        axes.vlines(window, parts[0], parts[4], linewidth=0.8)
        axes.vlines(window, parts[1], parts[3], linewidth=5)
        axes.plot(window, parts[2], "o", color="white", markeredgecolor="black", markersize=4)
        axes.set(
            xlabel="Coil pair" if every[index - 1].is_pairs else "Window", ylabel="Residual / noise"
        )
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        style.title(axes, name)
    return figure
