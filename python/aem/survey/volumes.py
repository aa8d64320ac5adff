"""What the rest of the package needs to know of a 3D result."""

from typing import TYPE_CHECKING

import numpy as np

from aem._arrays import Floats
from aem.survey.result import earth_variables

if TYPE_CHECKING:
    import xarray

VOLUME_SUFFIXES = (".vts", ".msh", ".mod", ".png")


def is_volume(result: "xarray.Dataset") -> bool:
    return "level_edge" in getattr(result, "variables", ())


def core_depth(levels: Floats, width: float, ground: float) -> float:
    """From the lowest ground down to where cells get thicker than the last mesh's are wide."""
    fine = np.flatnonzero(np.diff(levels) <= 1.01 * max(width, np.diff(levels).min()))
    return float(max(ground - levels[fine[0]], width))


def core_depth_of(result: "xarray.Dataset") -> float:
    """Release 1.0 did not store it."""
    if "core_depth" in result.variables:
        return float(result["core_depth"])
    width = np.diff(result.easting_edge).min()
    return core_depth(result.level_edge.to_numpy(), width, result.ground.min().item())


def slices_at(result: "xarray.Dataset", elevation: Floats) -> Floats:
    """The conductivity at those elevations, (slice, northing, easting); NaN in the air."""
    levels = result.level_edge.to_numpy()
    index = np.searchsorted(levels, elevation) - 1
    found = np.take_along_axis(
        result.conductivity.to_numpy(), index.clip(0, len(levels) - 2), axis=0
    )
    return np.where(elevation > levels[-1], np.nan, found)


def under_soundings(result: "xarray.Dataset") -> "xarray.Dataset":
    """The column of cells below each sounding, as layered models."""
    levels = result.level_edge.to_numpy()
    north, east = (
        np.searchsorted(result[f"{axis}_edge"][1:-1], result[name].to_numpy())
        for axis, name in (("northing", "y"), ("easting", "x"))
    )
    top = np.searchsorted(levels, result.ground.to_numpy()[north, east]) - 1
    lowest = np.searchsorted(levels, result.ground.min().item() - core_depth_of(result)) - 2
    cells = np.maximum(top[:, None] - np.arange(top.max() - lowest + 1), 0)
    conductivity = result.conductivity.to_numpy()[cells, north[:, None], east[:, None]]
    conductivity[result.reason.to_numpy() != ""] = np.nan
    earth = earth_variables(conductivity, np.diff(levels)[cells][:, :-1])
    grid = [dim for dim in result.dims if str(dim).startswith(("level", "northing", "easting"))]
    layers = {name: tuple(one) for name, one in earth.items()}
    return result.drop_dims(grid).assign(layers | {"doi": ("sounding", np.full(len(top), np.nan))})
