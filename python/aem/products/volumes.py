"""A 3D result as VTK and UBC files, and as a picture of its depth slices."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray
from matplotlib.colors import LogNorm

from aem._arrays import Floats
from aem.errors import InputError
from aem.formats.gis import write_structured_grid
from aem.formats.staging import Staging, claimed, staged
from aem.formats.text import PathLike
from aem.products import drawing
from aem.products.options import COLOURS
from aem.products.quantities import CONDUCTIVITY, colour_limits
from aem.survey.plots import Figure
from aem.survey.result import VOLUME_SUFFIXES, core_depth_of, is_volume, slices_at

_UBC_AIR = 1e-8  # S/m
_USUAL_SLICES = np.array([0.05, 0.15, 0.3, 0.45, 0.65, 0.9])  # of the depth of the fine cells


def _nodes(result: xarray.Dataset) -> list[Floats]:
    if not is_volume(result):
        raise InputError("this is not the result of a 3D inversion")
    return [result[f"{name}_edge"].to_numpy() for name in ("easting", "northing", "level")]


def _flown_span(places: xarray.DataArray, nodes: Floats) -> tuple[float, float]:
    """Return the soundings' range along one axis, with a margin of two fine cells."""
    margin = 2 * np.diff(nodes).min()
    return places.min().item() - margin, places.max().item() + margin


def plot_volume(result: xarray.Dataset, depths: Sequence[float] | None = None) -> Figure:
    """Draw depth slices of a 3D result.

    Parameters
    ----------
    result : xarray.Dataset
        The result of a 3D inversion.
    depths : list of float, optional
        Metres below the ground. By default there are six, through the fine cells.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with `savefig`.

    Raises
    ------
    InputError
        If the result is not 3D.

    Examples
    --------
    >>> import aem
    >>> system, geometry = aem.builtin_system("tempest"), aem.Geometry(120, txrx_dx=-110)
    >>> z = aem.forward(system, aem.Earth([[0.02], [0.02]]), geometry).secondary[:, 2]
    >>> data = aem.Observations(system, {"z": z}, {"z": aem.noise_model(z, 0.01, 10)})
    >>> survey = aem.Survey([data], geometry, x=[0, 100], y=0, elevation=0)
    >>> options, solver = aem.volume.Refinement(cell_sizes=[200]), aem.Solver(max_iterations=0)
    >>> result = aem.volume.invert(survey, refinement=options, solver=solver)
    >>> figure = aem.products.plot_volume(result, depths=[50, 100])
    """
    x, y, _ = _nodes(result)
    usual = np.round(core_depth_of(result) * _USUAL_SLICES)
    chosen = usual if depths is None else np.array(depths, float)
    if not (chosen.size and (chosen >= 0).all()):
        raise InputError("give one or more depths, none negative")
    images = slices_at(result, result.ground.to_numpy() - chosen[:, None, None])
    inverted = result.isel(sounding=result.reason.to_numpy() == "")
    (west, east), (south, north) = _flown_span(inverted.x, x), _flown_span(inverted.y, y)
    in_view = images[:, (y[1:] > south) & (y[:-1] < north)][..., (x[1:] > west) & (x[:-1] < east)]
    norm = LogNorm(*colour_limits(in_view))
    across = min(len(chosen), 3)
    down = math.ceil(len(chosen) / across)
    aspect = float(np.clip((north - south) / (east - west), 0.3, 1.5))
    size = 3.6 * across + 1.5, (3.4 * aspect + 0.5) * down + 0.5
    figure = Figure(figsize=size, layout="compressed")
    panels = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, image, depth in zip(panels, images, chosen, strict=False):
        mesh = axes.pcolormesh(x / 1e3, y / 1e3, image, cmap=COLOURS, norm=norm)
        axes.set(xlim=(west / 1e3, east / 1e3), ylim=(south / 1e3, north / 1e3), aspect="equal")
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.locator_params(nbins=4)
        drawing.title(axes, f"Depth {depth:g} m")
    is_used = result.used.to_numpy() > 0
    panels[0].plot(result.x[is_used] / 1e3, result.y[is_used] / 1e3, "w.", markersize=2)
    for axes in panels[len(chosen) :]:
        axes.set_visible(False)
    figure.supxlabel("Easting (km); dots are the soundings of the last updates", fontsize="medium")
    figure.supylabel("Northing (km)", fontsize="medium")
    drawing.colour_bar(figure, mesh, CONDUCTIVITY, ax=list(panels))
    return figure


def stage_volume(staging: Staging, result: xarray.Dataset, stem: Path) -> None:
    """Write the files of `write_volume`, which take their names when `staging` ends."""
    x, y, z = _nodes(result)
    vtk, mesh, model, picture = (
        staging.path_for(stem.with_name(stem.name + suffix)) for suffix in VOLUME_SUFFIXES
    )
    conductivity = result.conductivity.to_numpy()
    points = np.stack(np.meshgrid(z, y, x, indexing="ij")[::-1], axis=-1)
    cells = {"log10_conductivity": np.log10(conductivity), "conductivity": conductivity}
    write_structured_grid(vtk, points, cells)
    # UBC meshes start at the top south-west corner. Models run down, then east, then north.
    rows = conductivity.shape[::-1], (x[0], y[0], z[-1]), np.diff(x), np.diff(y), np.diff(z)[::-1]
    mesh.write_text("".join(" ".join(f"{value:.12g}" for value in row) + "\n" for row in rows))
    with_air = np.nan_to_num(conductivity, nan=_UBC_AIR)
    np.savetxt(model, with_air[::-1].transpose(1, 2, 0).ravel(), "%.6e")
    plot_volume(result).savefig(picture, format="png", dpi=120)


def write_volume(result: xarray.Dataset, stem: PathLike) -> None:
    """Write a 3D result for other programs, and as a picture.

    Parameters
    ----------
    result : xarray.Dataset
        The result of a 3D inversion.
    stem : path
        The files' name, to which are added .vts (VTK), .msh and .mod (UBC), and .png (depth
        slices). Files that exist are replaced.

    Raises
    ------
    InputError
        If the result is not 3D.

    Examples
    --------
    >>> import aem
    >>> system, geometry = aem.builtin_system("tempest"), aem.Geometry(120, txrx_dx=-110)
    >>> z = aem.forward(system, aem.Earth([[0.02], [0.02]]), geometry).secondary[:, 2]
    >>> data = aem.Observations(system, {"z": z}, {"z": aem.noise_model(z, 0.01, 10)})
    >>> survey = aem.Survey([data], geometry, x=[0, 100], y=0, elevation=0)
    >>> options, solver = aem.volume.Refinement(cell_sizes=[200]), aem.Solver(max_iterations=0)
    >>> result = aem.volume.invert(survey, refinement=options, solver=solver)
    >>> aem.products.write_volume(result, aem.datasets.demo_folder() / "model")
    """
    paths = [Path(f"{stem}{suffix}") for suffix in VOLUME_SUFFIXES]
    with claimed(paths, [], overwrite=True), staged() as staging:
        stage_volume(staging, result, Path(stem))
