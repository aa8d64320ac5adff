"""Draws one line of the Caber survey: its data, its layered models, and any 3D models.

Name the folders of their results, such as: python sections.py layers plate smooth
"""

import sys

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import aem

LINE, GATES = 3, slice(-20, -4, 2)
COLOURS = {"norm": "log", "vmin": 1e-4, "vmax": 3, "cmap": "viridis"}
DEPTH = np.arange(2.5, 600, 5)


def draw_layers(axes: Axes, line: xarray.Dataset, along: np.ndarray) -> None:
    """Draw the layered models, with their depth of investigation dashed."""
    layer = (line.depth_top.values[:, :, None] <= DEPTH).sum(axis=1) - 1
    section = np.take_along_axis(line.conductivity.values, layer, axis=1).T
    axes.pcolormesh(along, DEPTH, section, **COLOURS)
    axes.plot(along, line.doi, "w--", linewidth=1)
    axes.set_title(f"Layers; median misfit {line.misfit.median():.1f}", loc="left")


def draw_volume(
    axes: Axes, volume: xarray.Dataset, line: xarray.Dataset, along: np.ndarray
) -> None:
    """Draw the cells below the line. The ground is flat, at an elevation of 0."""
    places = np.linspace(0, along[-1], 200)
    x, y = (np.interp(places, along, line[name]) for name in "xy")
    level = np.searchsorted(volume.level_edge, -DEPTH[:, None]) - 1
    row = np.searchsorted(volume.northing_edge, y) - 1
    column = np.searchsorted(volume.easting_edge, x) - 1
    axes.pcolormesh(places, DEPTH, volume.conductivity.values[level, row, column], **COLOURS)
    start = "a plate" if "plate_dip" in volume else "a halfspace"
    axes.set_title(f"3D from {start}; misfit {volume.overall_misfit:.1f}", loc="left")


def draw(layers: xarray.Dataset, volumes: list[xarray.Dataset]) -> Figure:
    """Return a column for each result, with its fit above its section."""
    rows = np.flatnonzero(layers.line == LINE)
    rows = rows[np.argsort(layers.x.values[rows])]
    line = layers.isel(sounding=rows)
    along = np.hypot(line.x - line.x[0], line.y - line.y[0]).values
    figure = Figure(figsize=(4 * (1 + len(volumes)), 7), layout="constrained")
    panels = figure.subplots(
        2, 1 + len(volumes), sharex=True, sharey="row", height_ratios=[1, 2], squeeze=False
    )
    draw_layers(panels[1, 0], line, along)
    for axes, volume in zip(panels[1, 1:], volumes, strict=True):
        draw_volume(axes, volume, line, along)
    for (data, section), result in zip(panels.T, [layers, *volumes], strict=True):
        data.semilogy(along, np.abs(line.observed[:, GATES]), "k.", markersize=3)
        data.semilogy(along, np.abs(result.predicted[rows, GATES]), "C3", linewidth=1)
        section.set(xlabel="Metres from the south-west", xlim=(0, along[-1]), ylim=(DEPTH[-1], 0))
    panels[0, 0].set_ylabel("dBz/dt in pV/(A m⁴)")
    panels[0, 0].set_title("Gates from 0.7 to 5 ms, and their fit", loc="left")
    panels[1, 0].set_ylabel("Depth (m)")
    figure.colorbar(panels[1, 0].collections[0], ax=panels[1], label="Conductivity (S/m)")
    return figure


if __name__ == "__main__":
    first, *others = map(aem.open_result, sys.argv[1:])
    draw(first, others).savefig("caber.png", dpi=90)
