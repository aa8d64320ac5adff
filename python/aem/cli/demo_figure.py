"""The picture of `aem demo`: a map, and one line's section beside the truth."""

from dataclasses import replace

import numpy as np
import xarray
from matplotlib.colors import LogNorm

from aem.datasets import BORE_LINE, true_ground
from aem.physics.earth import depth_to_top
from aem.products import depth_slices, drawing, quantities
from aem.products.layered import LayeredModels
from aem.products.line_section import Section
from aem.products.options import COLOURS, ProductOptions
from aem.products.sections import draw_logs, draw_section
from aem.survey.logs import BoreholeLog
from aem.survey.plots import Figure

_LIMITS = (0.003, 0.4)  # S/m, of the colours
_DEPTH = 150.0  # m
_SLICE = (50, 70)  # m


def demo_figure(result: xarray.Dataset, bore: BoreholeLog) -> Figure:
    inverted = LayeredModels.of(result)
    lines, earth = inverted.lines, true_ground(inverted.lines.x, inverted.lines.y)[1]
    tops, unknown = depth_to_top(earth.thickness), np.full(len(lines.x), np.nan)
    true = replace(inverted, depth_top=tops, doi=unknown, doi_conservative=unknown)
    true = replace(true, conductivity=np.broadcast_to(earth.conductivity, tops.shape))
    figure = Figure(figsize=(13, 5), layout="constrained")
    panels = figure.subplot_mosaic("mt;mi", width_ratios=[1, 1.15])
    plan, upper, lower = panels["m"], panels["t"], panels["i"]

    grid, (west, south) = depth_slices(result, _SLICE)[0], inverted.places.min(axis=0)
    x, y = (lines.x - west) / 1e3, (lines.y - south) / 1e3
    cells = (grid.x - west) / 1e3, (grid.y - south) / 1e3
    plan.pcolormesh(*cells, grid, cmap=COLOURS, norm=LogNorm(*_LIMITS))
    for line, rows in lines.rows.items():
        width, alpha = (1.6, 1.0) if line == BORE_LINE else (0.5, 0.5)
        plan.plot(x[rows], y[rows], "w", lw=width, alpha=alpha)
    plan.plot((bore.x - west) / 1e3, (bore.y - south) / 1e3, "o", color="crimson", mec="white")
    plan.set(aspect="equal", xlabel="East (km)", ylabel="North (km)")
    plan.set(xlim=(0, x.max()), ylim=(-0.05, y.max() + 0.05))
    drawing.title(plan, f"The inverted survey, from {_SLICE[0]} to {_SLICE[1]} m down")

    for axes, models, title in (
        (upper, true, f"Line {BORE_LINE}: the true earth"),
        (lower, inverted, "Inverted, with the bore's log"),
    ):
        section = Section.of(models, lines.rows[BORE_LINE])
        conductivity = quantities.conductivity(models, ProductOptions(limits=_LIMITS))
        draw_section(axes, section, conductivity, _DEPTH, median=1)
        drawing.title(axes, title)
    draw_logs(lower, section, conductivity, [bore])
    upper.tick_params(labelbottom=False)
    lower.set_xlabel("Distance (km)")
    scale = conductivity.colour_scale
    drawing.colour_bar(figure, scale.mappable(conductivity.values), scale.label, ax=[upper, lower])
    return figure
