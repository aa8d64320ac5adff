"""Conductivity sections."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm

from aem._arrays import Floats


def draw_section(
    axes: Axes,
    distance: Floats,
    elevation: Floats,
    depth_top: Floats,
    conductivity: Floats,
    limits: tuple[float, float],
    depth: float,
) -> QuadMesh:
    """Draw each sounding as a column of layers, down to `depth` metres below the ground.

    `distance` and `elevation` are (sounding,); `depth_top` and `conductivity` are
    (sounding, layer). `limits` are the ends of the colour scale, in S/m.
    """
    middles = (distance[1:] + distance[:-1]) / 2
    sides = np.column_stack([np.r_[distance[0], middles], np.r_[middles, distance[-1]]]).ravel()
    depths = np.minimum(np.column_stack([depth_top, np.full(len(distance), depth)]), depth)
    levels = np.repeat(elevation[:, None] - depths, 2, axis=0)
    # Between the columns lie cells of no width, so that each keeps its own layering.
    values = np.repeat(conductivity, 2, axis=0)[:-1]
    across = np.broadcast_to(sides[:, None], levels.shape)
    mesh = axes.pcolormesh(
        across, levels, values, norm=LogNorm(*limits), cmap="viridis", rasterized=True
    )
    axes.plot(distance, elevation, color="black", linewidth=0.8)
    axes.set_ylabel("Elevation (m)")
    return mesh
