"""Grids and soundings in plan."""

from collections.abc import Sequence

import numpy as np
import xarray
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from aem._arrays import Floats
from aem.errors import InputError
from aem.products import style
from aem.products.areas import Area
from aem.products.colouring import COLOURS, MISFIT, Colouring
from aem.products.layered import LayeredModels, colour_limits
from aem.products.pictures import show_colours

_MOST_POINTS = 60_000
_MOST_PIXELS = 1200


def _plan(x: Floats, y: Floats, crs: str) -> tuple[Figure, Axes, Axes]:
    """A figure shaped like the survey, its axes and those of its colour bar."""
    width, height = max(float(np.ptp(x)), 1), max(float(np.ptp(y)), 1)
    shape = float(np.clip(height / width, 0.4, 1.3))
    across = max(width, height / shape) * 0.52
    inches = min(6.5, 6 / shape)
    # A fixed layout is several times as fast as a fitted one.
    figure = Figure(figsize=(inches + 2.2, inches * shape + 1.1))
    scale = np.tile(figure.get_size_inches(), 2)
    axes = figure.add_axes(tuple([0.95, 0.65, inches, inches * shape] / scale))
    bar = figure.add_axes(tuple([inches + 1.1, 0.65, 0.18, inches * shape] / scale))
    middle = [(one.min() + one.max()) / 2e3 for one in (x, y)]
    axes.set(
        xlim=middle[0] + np.array([-1e-3, 1e-3]) * across,
        ylim=middle[1] + np.array([-1e-3, 1e-3]) * across * shape,
        xlabel=f"Easting (km{', ' + crs if crs.startswith('EPSG:') and crs[5:].isdigit() else ''})",
        ylabel="Northing (km)",
        aspect="equal",
    )
    axes.ticklabel_format(useOffset=False, style="plain")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    return figure, axes, bar


def slice_name(grid: xarray.DataArray) -> str:
    kind = grid.attrs["long_name"].split()[-1]
    return f"{kind.capitalize()} {grid.top.item():g} to {grid.bottom.item():g} m"


def plot_map(
    grid: xarray.DataArray,
    *,
    limits: tuple[float, float] | None = None,
    resistivity: bool = False,
    colour_map: str = COLOURS,
) -> Figure:
    """Draw one grid or slice. Conductivity has a logarithmic colour scale.

    Parameters
    ----------
    grid : xarray.DataArray
        Of dimensions (y, x).
    limits : (float, float), optional
        The ends of the colour scale, in the grid's units. By default they span most of its values.
    resistivity : bool, default False
        Show resistivity in place of conductivity. The limits are still conductivities.
    colour_map : str, default "viridis"
        The name of one of Matplotlib's, such as "turbo" or "cividis_r".

    Returns
    -------
    matplotlib.figure.Figure
        Save it with `savefig`.

    Raises
    ------
    InputError
        If this is not one grid.

    Examples
    --------
    >>> import aem
    >>> slices = aem.products.depth_slices(aem.datasets.demo_result(), [40, 60])
    >>> figure = aem.products.plot_map(slices[0], limits=(0.003, 0.3))
    """
    if set(grid.dims) != {"x", "y"}:
        raise InputError(f"this has the dimensions {grid.dims}; give one grid, such as slices[0]")
    stride = max(grid.shape) // _MOST_PIXELS + 1
    shown = grid.sortby("y").transpose("y", "x")[::stride, ::stride]
    values, x, y = shown.to_numpy(), shown.x.to_numpy(), shown.y.to_numpy()
    name, units = str(grid.attrs.get("long_name", "")), grid.attrs.get("units", "")
    figure, axes, bar = _plan(x, y, grid.attrs.get("crs", ""))
    colouring = Colouring(resistivity, colour_map)
    if units == "S/m":
        scale, label = colouring.scale(limits or colour_limits(values)), colouring.label
        values = colouring.shown(values)
    elif resistivity:
        raise InputError("only a grid of conductivity can be shown as resistivity")
    elif name.startswith("probability"):
        scale = Colouring(exceeds=1).scale((0, 1))
        label = "P" + name[1:].partition(" by ")[0]
    elif name.startswith("chargeability"):
        colouring = Colouring(
            most_chargeability=limits[1] if limits else float(np.nanmax(values, initial=0.1))
        )
        scale, label = colouring.scale((0, 1)), colouring.label
    else:
        known = values[np.isfinite(values)]
        norm = Normalize(*(limits or (np.percentile(known, [0.5, 99.5]) if len(known) else (0, 1))))
        scale = ScalarMappable(norm, colour_map)
        label = name[:1].upper() + name[1:] + (f" ({units})" if units else "")
    half = stride * grid.attrs.get("cell_size", 0) / 2
    extent = np.array([x[0] - half, x[-1] + half, y[0] - half, y[-1] + half]) / 1e3
    show_colours(axes, np.asarray(scale.to_rgba(values, bytes=True)), tuple(extent))
    style.colour_bar(figure, scale, label, cax=bar)
    style.title(axes, slice_name(grid) if "top" in grid.coords else name[:1].upper() + name[1:])
    return figure


def survey_map(layered: LayeredModels, grid: xarray.DataArray) -> Figure:
    """In the colours that all of a survey's figures share."""
    if grid.attrs["units"] != "S/m":
        most = layered.colouring.most_chargeability
        return plot_map(grid, limits=(0, most) if most else None)
    shown = layered.colouring
    return plot_map(
        grid, limits=layered.limits, resistivity=shown.resistivity, colour_map=shown.colour_map
    )


def misfit_map(layered: LayeredModels) -> Figure:
    """The flight path, coloured by misfit, with the worst on top and the failures marked."""
    lines, misfit = layered.lines, layered.misfit
    figure, axes, bar = _plan(lines.x[lines.located], lines.y[lines.located], layered.crs)
    failed = lines.located[np.isnan(layered.conductivity[lines.located]).any(axis=1)]
    rows = layered.mapped[:: len(layered.mapped) // _MOST_POINTS + 1]
    rows = rows[np.argsort(misfit[rows])]
    x, y, size = lines.x[rows] / 1e3, lines.y[rows] / 1e3, float(np.clip(3e4 / len(rows), 1, 14))
    if np.isfinite(misfit[rows]).any():
        norm = LogNorm(0.7, max(float(np.nanpercentile(misfit[rows], 99)), 5))
        points = axes.scatter(
            x, y, size, np.maximum(misfit[rows], 0.1), cmap="plasma", norm=norm, linewidths=0
        )
        style.colour_bar(figure, points, MISFIT, cax=bar)
    else:
        axes.scatter(x, y, size, "black", linewidths=0)
        bar.remove()
    if len(failed := failed[:: len(failed) // 5000 + 1]):
        axes.plot(
            lines.x[failed] / 1e3, lines.y[failed] / 1e3, "kx", markersize=4, label="Not inverted"
        )
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    style.title(axes, "Flight path")
    return figure


def areas_map(layered: LayeredModels, areas: Sequence[Area]) -> Figure:
    lines, rows = layered.lines, layered.mapped[:: len(layered.mapped) // _MOST_POINTS + 1]
    flown = np.column_stack([lines.x[rows], lines.y[rows]])
    x, y = np.vstack([flown, *(one.corners for one in areas)]).T
    figure, axes, bar = _plan(x, y, layered.crs)
    bar.remove()
    size = float(np.clip(np.sqrt(3e4 / len(rows)), 0.7, 3))
    axes.plot(*flown.T / 1e3, ".", color="0.7", markersize=size)
    for number, area in enumerate(areas, 1):
        axes.plot(lines.x[area.rows] / 1e3, lines.y[area.rows] / 1e3, ".C3", markersize=size)
        axes.fill(*area.corners.T / 1e3, fill=False, edgecolor="black", linewidth=0.8)
        axes.annotate(f" {number}", area.corners[area.corners[:, 1].argmax()] / 1e3, va="top")
    style.title(axes, "Where the ground looks 3D")
    return figure
