"""The picture of `aem demo`: a map, and one line's section beside the truth."""

from dataclasses import replace

import numpy as np
import xarray
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from aem.datasets import BORE_LINE, true_ground
from aem.physics.earth import depth_to_top
from aem.products import depth_slices, style
from aem.products.colouring import COLOURS, CONDUCTIVITY
from aem.products.layered import LayeredModels
from aem.products.line_section import Section
from aem.products.sections import draw_logs, draw_section
from aem.survey.logs import BoreholeLog

_COLOURS = (0.003, 0.4)  # S/m
_DEPTH = 150.0  # m
_SLICE = (50, 70)  # m


def demo_figure(result: xarray.Dataset, bore: BoreholeLog) -> Figure:
    inverted = LayeredModels.of(result)
    lines, earth = inverted.lines, true_ground(inverted.lines.x, inverted.lines.y)[1]
    tops = depth_to_top(earth.thickness)
    values = np.broadcast_to(earth.conductivity, tops.shape)
    unknown = inverted.doi * np.nan
    true = replace(
        inverted, conductivity=values, depth_top=tops, doi=unknown, doi_conservative=unknown
    )
    figure = Figure(figsize=(13, 5), layout="constrained")
    panels = figure.subplot_mosaic("mt;mi", width_ratios=[1, 1.15])

    plan, grid, rows = panels["m"], depth_slices(result, _SLICE)[0], lines.rows[BORE_LINE]
    west, south = lines.x.min(), lines.y.min()
    plan.pcolormesh(
        (grid.x - west) / 1e3,
        (grid.y - south) / 1e3,
        grid,
        cmap=COLOURS,
        norm=LogNorm(*_COLOURS),
    )
    for number, own in lines.rows.items():
        look = (1.6, 1.0) if number == BORE_LINE else (0.5, 0.5)
        plan.plot(
            (lines.x[own] - west) / 1e3,
            (lines.y[own] - south) / 1e3,
            "w",
            lw=look[0],
            alpha=look[1],
        )
    plan.plot((bore.x - west) / 1e3, (bore.y - south) / 1e3, "o", color="crimson", mec="white")
    plan.set(aspect="equal", xlabel="East (km)", ylabel="North (km)")
    plan.set(xlim=(0, np.ptp(lines.x) / 1e3), ylim=(-0.05, np.ptp(lines.y) / 1e3 + 0.05))
    style.title(plan, f"The inverted survey, from {_SLICE[0]} to {_SLICE[1]} m down")

    for key, models, title in (
        ("t", true, f"Line {BORE_LINE}: the true earth"),
        ("i", inverted, "Inverted, with the bore's log"),
    ):
        section = Section.of(models, rows)
        image = draw_section(panels[key], section, _COLOURS, _DEPTH, median=1)
        style.title(panels[key], title)
    draw_logs(panels["i"], section, [bore], image)
    panels["t"].tick_params(labelbottom=False)
    panels["i"].set_xlabel("Distance (km)")
    style.colour_bar(figure, image, CONDUCTIVITY, ax=[panels["t"], panels["i"]])
    return figure
