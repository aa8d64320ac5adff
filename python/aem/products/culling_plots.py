"""What processing culled: along a line, and over the survey."""

import numpy as np
import xarray
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from aem.products import style
from aem.products.decays import series_along
from aem.products.line_section import Section
from aem.products.profile_plots import stacked_panels
from aem.survey.culling import CAUSES

_PALETTE = np.array(colormaps["tab20"].colors)[[0, 2, 4, 8, 10, 6, 12, 18, 16, 1, 14, 15, 5]]  # type: ignore[attr-defined]
COLOURS = ListedColormap(np.vstack([[0.96, 0.96, 0.96], _PALETTE]))


def culled_gates(result: xarray.Dataset, section: Section) -> Figure:
    """Every gate along a line, coloured by why it was culled."""
    codes, every = (
        result.culled[section.rows].to_numpy(),
        series_along(result, str(result.culled.dims[1])),
    )
    figure, panels = stacked_panels(len(every), 1.3)
    distance = section.distance / 1e3
    edges = np.r_[section.ends[0], (distance[1:] + distance[:-1]) / 2, section.ends[1]]
    for axes, one in zip(panels, every, strict=True):
        name, columns = one.name, one.columns
        gates = np.arange(len(columns) + 1) + 0.5
        axes.pcolormesh(
            edges, gates, codes[:, columns].T, cmap=COLOURS, vmin=-0.5, vmax=COLOURS.N - 0.5
        )
        axes.set(ylim=(gates[-1], gates[0]), ylabel="Window")
        style.title(axes, f"{name}: what was culled")
    keys = [
        Patch(color=COLOURS(int(one)), label=one.name.replace("_", "\n").capitalize())
        for one in CAUSES
        if one in codes
    ]
    if keys:
        figure.legend(handles=keys, loc="center right", frameon=False, fontsize="small")
    panels[-1].set_xlim(section.ends)
    return figure
