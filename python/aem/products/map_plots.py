"""Grids and soundings in plan."""

import re
from collections.abc import Sequence

import numpy as np
import xarray
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from aem._arrays import Floats
from aem.errors import InputError, require_flags
from aem.products import drawing, quantities
from aem.products.areas import Area
from aem.products.layered import LayeredModels, at_most
from aem.products.options import COLOURS, ProductOptions
from aem.products.quantities import MISFIT, ColourScale, axis_label
from aem.survey.plots import Figure

_MOST_POINTS, _MOST_FAILURES, _MOST_PIXELS = 60_000, 5000, 1200  # that a picture can tell apart
_DOTS_AREA = 3e4  # square points, shared among the soundings' dots


def _plan(x: Floats, y: Floats, crs: str) -> tuple[Figure, Axes, Axes]:
    """Return a figure shaped like the survey, its axes in km, and those of its colour bar."""
    width, height = max(float(np.ptp(x)), 1), max(float(np.ptp(y)), 1)
    aspect = float(np.clip(height / width, 0.4, 1.3))
    inches = min(6.5, 6 / aspect)
    # A fixed layout is several times as fast as a fitted one.
    figure = Figure(figsize=(inches + 2.2, inches * aspect + 1.1))
    size = np.tile(figure.get_size_inches(), 2)
    axes = figure.add_axes(tuple([0.95, 0.65, inches, inches * aspect] / size))
    bar = figure.add_axes(tuple([inches + 1.1, 0.65, 0.18, inches * aspect] / size))
    half_width = max(width, height / aspect) * 0.52  # with a margin
    sides = np.array([-1e-3, 1e-3]) * half_width
    axes.set_xlim((x.min() + x.max()) / 2e3 + sides)
    axes.set_ylim((y.min() + y.max()) / 2e3 + sides * aspect)
    units = f"km, {crs}" if re.fullmatch(r"EPSG:\d+", crs) else "km"
    axes.set(xlabel=f"Easting ({units})", ylabel="Northing (km)", aspect="equal")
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
    require_flags(resistivity=resistivity)
    if set(grid.dims) != {"x", "y"}:
        raise InputError(f"this has the dimensions {grid.dims}; give one grid, such as slices[0]")
    ProductOptions(colour_map=colour_map)  # checks it
    values = _thinned(grid).to_numpy()
    name, units = str(grid.attrs.get("long_name", "")), grid.attrs.get("units", "")
    if units == "S/m":
        limits = limits or quantities.colour_limits(values)
        scale = quantities.conductivity_scale(limits, resistivity, colour_map)
    elif resistivity:
        raise InputError("only a grid of conductivity can be shown as resistivity")
    elif name.startswith("probability"):
        scale = quantities.probability_scale(name.partition(" by ")[0])
    elif name.startswith("chargeability"):
        most = limits[1] if limits else float(np.nanmax(values, initial=0.1))
        scale = quantities.chargeability_scale(most)
    else:
        scale = ColourScale(axis_label(name, units), limits, colour_map)
    return grid_map(grid, scale)


def _thinned(grid: xarray.DataArray) -> xarray.DataArray:
    """Return the grid from the south up, with no more cells than a picture has pixels."""
    stride = max(grid.shape) // _MOST_PIXELS + 1
    thinned = grid.sortby("y").transpose("y", "x")[::stride, ::stride]
    return thinned.assign_attrs(cell_size=stride * grid.attrs.get("cell_size", 0))


def grid_map(grid: xarray.DataArray, scale: ColourScale) -> Figure:
    """Draw one grid or slice in the given colours."""
    grid = _thinned(grid)
    values, x, y = grid.to_numpy(), grid.x.to_numpy(), grid.y.to_numpy()
    figure, axes, bar = _plan(x, y, grid.attrs.get("crs", ""))
    half = grid.attrs["cell_size"] / 2
    extent = np.array([x[0] - half, x[-1] + half, y[0] - half, y[-1] + half]) / 1e3
    drawing.show_colours(axes, scale.colours(values), tuple(extent))
    drawing.colour_bar(figure, scale.mappable(values), scale.label, cax=bar)
    name = axis_label(str(grid.attrs.get("long_name", "")))
    drawing.title(axes, slice_name(grid) if "top" in grid.coords else name)
    return figure


def misfit_map(layered: LayeredModels) -> Figure:
    """Draw the flight path, coloured by misfit, with the worst on top and the failures marked."""
    located = layered.lines.located
    figure, axes, bar = _plan(layered.lines.x[located], layered.lines.y[located], layered.crs)
    rows = layered.mapped[at_most(_MOST_POINTS, len(layered.mapped))]
    rows = rows[np.argsort(layered.misfit[rows])]
    (x, y), misfit = layered.places[rows].T / 1e3, layered.misfit[rows]
    size = float(np.clip(_DOTS_AREA / len(rows), 1, 14))
    if np.isfinite(misfit).any():
        norm = LogNorm(0.7, max(float(np.nanpercentile(misfit, 99)), 5))
        dots = axes.scatter(x, y, size, np.maximum(misfit, 0.1), cmap="plasma", norm=norm, lw=0)
        drawing.colour_bar(figure, dots, MISFIT, cax=bar)
    else:
        axes.scatter(x, y, size, "black", lw=0)
        bar.remove()
    failed = located[np.isnan(layered.conductivity[located]).any(axis=1)]
    if len(failed):
        x, y = layered.places[failed[at_most(_MOST_FAILURES, len(failed))]].T / 1e3
        axes.plot(x, y, "kx", markersize=4, label="Not inverted")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    drawing.title(axes, "Flight path")
    return figure


def areas_map(layered: LayeredModels, areas: Sequence[Area]) -> Figure:
    """Draw the flight path, with the areas that look 3D outlined and numbered."""
    flown = layered.places[layered.mapped[at_most(_MOST_POINTS, len(layered.mapped))]]
    x, y = np.vstack([flown, *(area.corners for area in areas)]).T
    figure, axes, bar = _plan(x, y, layered.crs)
    bar.remove()
    size = float(np.clip(np.sqrt(_DOTS_AREA / len(flown)), 0.7, 3))
    axes.plot(*flown.T / 1e3, ".", color="0.7", markersize=size)
    for number, area in enumerate(areas, 1):
        axes.plot(*layered.places[area.rows].T / 1e3, ".C3", markersize=size)
        axes.fill(*area.corners.T / 1e3, fill=False, edgecolor="black", linewidth=0.8)
        axes.annotate(f" {number}", area.corners[area.corners[:, 1].argmax()] / 1e3, va="top")
    drawing.title(axes, "Where the ground looks 3D")
    return figure
