"""Grids, microlevelling and slices (Billabong Creek report, sections 6.2 and 6.3)."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
import xarray
from numpy.typing import ArrayLike

from aem._arrays import Floats, frozen_floats
from aem._pool import ALONE, Processes
from aem.errors import InputError, require_flags, require_positive
from aem.formats.gis import write_geotiff
from aem.formats.staging import claimed, staged
from aem.formats.text import PathLike
from aem.inversion.placement import require_positions
from aem.products import quantities
from aem.products.layered import LayeredModels, filled, lines_of
from aem.products.options import DEPTHS, ProductOptions
from aem.products.quantities import Quantity
from aem.spatial.crs import field_crs
from aem.spatial.gridding import Microlevelling as Microlevelling, minimum_curvature, stripes
from aem.spatial.lines import FlightLines
from aem.spatial.profiles import interval_mean
from aem.survey.screening import warn_of_strays, without_strays

_HALF_DIAGONAL = 0.71  # of a cell, in sides
_MOST_DECADES = 30  # from 1, so that a grid fits in single precision


@dataclass(frozen=True)
class Gridder:
    """Grids quantities by minimum curvature. Lengths that are None are chosen from the lines."""

    lines: FlightLines
    crs: str
    cell_size: float | None = None
    blank_distance: float | None = None
    processes: Processes = ALONE

    def __post_init__(self) -> None:
        require_positions(self.lines.x, self.lines.y)
        require_positive(cell_size=self.cell_size, blank_distance=self.blank_distance)
        if self.blank_distance and self.blank_distance < _HALF_DIAGONAL * self.cell:
            raise InputError(
                f"blanking at {self.blank_distance:g} m would empty cells of {self.cell:g} m that "
                "hold data; give a greater distance"
            )

    @property
    def cell(self) -> float:
        return self.cell_size or self.lines.cell_size

    def __call__(self, *wanted: Quantity) -> list[xarray.DataArray]:
        """Grid each as (band, y, x), in one solve. A sounding counts only if it has every value."""
        lines = self.lines
        values = np.column_stack([quantity.linearised for quantity in wanted])
        rows = lines.located[np.asarray(np.isfinite(values).all(axis=1))[lines.located]]
        if not len(rows):
            raise InputError("there is nothing to grid: no sounding has a position and a value")
        x, y, values = lines.x[rows], lines.y[rows], values[rows]
        blank_distance = self.blank_distance or lines.blank_distance(self.cell)
        lattice, surfaces, is_near = minimum_curvature(
            x, y, values, self.cell, blank_distance, lines.is_lone, self.processes
        )
        surfaces[:, ~is_near] = np.nan
        coordinates = {"y": ("y", lattice.y, {"units": "m"}), "x": ("x", lattice.x, {"units": "m"})}
        shared = {"cell_size": self.cell} | ({"crs": self.crs} if self.crs else {})
        grids, ends = [], np.cumsum([quantity.values[0].size for quantity in wanted])
        for quantity, bands in zip(wanted, np.split(surfaces, ends[:-1]), strict=True):
            if quantity.is_log:
                np.clip(bands, -_MOST_DECADES, _MOST_DECADES, out=bands)
                np.power(10, bands, out=bands)
            if quantity.bounds:
                np.clip(bands, *quantity.bounds, out=bands)
            attrs = shared | {"long_name": quantity.long_name, "units": quantity.units}
            grids.append(xarray.DataArray(bands, coordinates, ("band", "y", "x"), attrs=attrs))
        return grids


def grid(
    models: xarray.Dataset,
    values: str | ArrayLike = "conductivity",
    *,
    log: bool | None = None,
    cell_size: float | None = None,
    blank_distance: float | None = None,
) -> xarray.DataArray:
    """Grid any of the soundings' values by minimum curvature (Briggs 1974).

    Parameters
    ----------
    models : xarray.Dataset
        Any dataset with `x` and `y`, and if possible `line`, along `sounding`.
    values : str or array_like, default "conductivity"
        A variable's name, or an array (sounding,) or (sounding, layer).
    log : bool, optional
        Grid the logarithms, and turn them back. By default this is done if the units are S/m.
    cell_size : float, optional
        Metres. By default, a fifth of the line spacing.
    blank_distance : float, optional
        Cells further than this many metres from a sounding are NaN. By default, one line spacing.

    Returns
    -------
    xarray.DataArray
        Of dimensions (y, x) or (layer, y, x), with NaN far from the data.

    Raises
    ------
    InputError
        If no sounding has both a position and a value.

    Examples
    --------
    >>> import aem
    >>> models = aem.datasets.demo_result()
    >>> aem.products.grid(models, "misfit").dims
    ('y', 'x')
    """
    require_flags(log=log)
    for name in ("x", "y", values) if isinstance(values, str) else ("x", "y"):
        if name not in models.variables:
            raise InputError(
                f"the models have no {name}; they have {', '.join(map(str, models.variables))}"
            )
    given = models[values] if isinstance(values, str) else values
    attrs, array = getattr(given, "attrs", {}), frozen_floats("values", given)
    x, y = (frozen_floats(name, models[name]) for name in "xy")
    if x.ndim != 1:
        raise InputError("x and y must lie along sounding; to choose one, give a list")
    if array.ndim not in (1, 2) or len(array) != len(x):
        raise InputError(
            f"values has the shape {array.shape}; give one row for each of {len(x)} soundings"
        )
    no_elevation = np.full(len(x), np.nan)
    warn_of_strays(x, y, no_elevation)
    x, y, _ = without_strays(x, y, no_elevation)
    crs = models.attrs.get("crs") or field_crs(models.x.attrs)
    gridder = Gridder(FlightLines(x, y, lines_of(models)[0]), crs, cell_size, blank_distance)
    units = attrs.get("units", "")
    is_log = units == "S/m" if log is None else log
    (bands,) = gridder(Quantity("", array, attrs.get("long_name", ""), units, is_log=is_log))
    return bands[0] if array.ndim == 1 else bands.rename(band="layer")


def write_grid(grid: xarray.DataArray, path: PathLike) -> None:
    """Write one grid as a GeoTIFF, with its units, coordinate system and no-data value.

    Parameters
    ----------
    grid : xarray.DataArray
        A (y, x) grid or slice of this module's, with its attributes.
    path : path
        The file to write. One that exists is replaced.

    Raises
    ------
    InputError
        If this is not one grid.

    Examples
    --------
    >>> import aem
    >>> slices = aem.products.depth_slices(aem.datasets.demo_result(), [40, 60])
    >>> aem.products.write_grid(slices[0], aem.datasets.demo_folder() / "slice.tif")
    """
    if set(grid.dims) != {"x", "y"} or "cell_size" not in grid.attrs:
        raise InputError("give one grid or slice, such as slices[0], with its attributes")
    with claimed([Path(path)], [], overwrite=True), staged() as staging:
        write_geotiff(staging.path_for(Path(path)), grid)


def levelled(
    layered: LayeredModels, options: Microlevelling, processes: Processes = ALONE
) -> LayeredModels:
    """Return the models with the stripes taken out of their conductivity."""
    require_positions(layered.lines.x, layered.lines.y)
    correction = stripes(layered.lines, np.log10(layered.conductivity), options, processes)
    return replace(layered, conductivity=layered.conductivity / 10**correction)


def microlevel(models: xarray.Dataset, options: Microlevelling | None = None) -> xarray.Dataset:
    """Take stripes along the flight lines out of each layer's conductivity (Minty 1991).

    The corrections are found on a grid and applied back to the soundings. Tie lines are left as
    they are.

    Parameters
    ----------
    models : xarray.Dataset
        A layered result, or what `aem.read_models` returns.
    options : Microlevelling, optional
        The size and strength of the stripes.

    Returns
    -------
    xarray.Dataset
        The models, with the corrected `conductivity`.

    Raises
    ------
    InputError
        If there are not three or more lines side by side.

    Examples
    --------
    >>> import aem
    >>> models = aem.datasets.demo_result()
    >>> aem.products.microlevel(models).conductivity.shape
    (416, 30)
    """
    conductivity = levelled(LayeredModels.of(models), options or Microlevelling()).conductivity
    return models.assign(conductivity=models.conductivity.copy(data=conductivity))


@dataclass(frozen=True)
class Slicing:
    """Slices of a quantity that each layer has: its mean between each edge and the next.

    Every sounding counts in every slice, so that one solve serves all. Cells are masked afterwards.
    """

    layered: LayeredModels
    quantity: Quantity
    edges: Sequence[float]
    kind: Literal["depth", "elevation"]
    mask_doi: bool

    def __post_init__(self) -> None:
        if len(set(self.edges)) < max(len(self.edges), 2) or not np.isfinite(self.edges).all():
            raise InputError(f"give two or more different {self.kind}s, between which to slice")
        if self.kind == "depth" and min(self.edges) < 0:
            raise InputError(
                f"the depth {min(self.edges):g} is above the ground; depths are positive"
            )
        if self.kind == "elevation" and not self.layered.has_elevation:
            raise InputError("elevation slices need the ground's elevation; name its field")
        if self.mask_doi and not self.layered.has_doi:
            raise InputError(
                "these models have no depth of investigation to mask by; name its field"
            )

    @property
    def _intervals(self) -> Floats:
        """Each slice's top and bottom, as (slice, 2)."""
        levels = sorted(self.edges, reverse=self.kind == "elevation")
        return np.array(list(itertools.pairwise(levels)), dtype=float)

    @cached_property
    def to_grid(self) -> tuple[Quantity, Quantity]:
        """The slices' means; and the ground and the DOI, whose grids mask them."""
        layered, quantity, means = self.layered, self.quantity, []
        for interval in self._intervals:
            top, bottom = interval if self.kind == "depth" else layered.ground - interval[:, None]
            means.append(interval_mean(quantity.values, layered.depth_top, top, bottom))
        long_name = f"{quantity.long_name} by {self.kind}"
        masks = Quantity("", np.column_stack([layered.ground, filled(layered.doi)]), "", "m")
        return replace(quantity, values=np.column_stack(means), long_name=long_name), masks

    def masked(self, means: xarray.DataArray, masks: xarray.DataArray) -> xarray.DataArray:
        """Return the slices, from the grids of `to_grid`."""
        (ground, doi), (top, bottom) = masks.to_numpy(), self._intervals.T
        for image, middle in zip(means.to_numpy(), (top + bottom) / 2, strict=True):
            depth = middle if self.kind == "depth" else ground - middle
            image[(depth < 0) | (self.mask_doi & (depth > doi))] = np.nan
        slices = means.rename(band="slice")
        return slices.assign_coords(top=("slice", top), bottom=("slice", bottom))

    def gridded(self, gridder: Gridder) -> xarray.DataArray:
        return self.masked(*gridder(*self.to_grid))


def overview_slices(
    layered: LayeredModels, quantity: Quantity, cell_size: float, processes: Processes = ALONE
) -> xarray.DataArray:
    """Return the usual depth slices, blank below any depth of investigation."""
    gridder = Gridder(layered.lines, layered.crs, cell_size, None, processes)
    return Slicing(layered, quantity, DEPTHS, "depth", layered.has_doi).gridded(gridder)


def depth_slices(
    models: xarray.Dataset,
    depths: Sequence[float] = DEPTHS,
    *,
    mask_doi: bool = False,
    cell_size: float | None = None,
    blank_distance: float | None = None,
    exceeds: float | None = None,
    chargeability: bool = False,
) -> xarray.DataArray:
    """Grid the mean conductivity between each depth and the next (Billabong Creek report, 6.3).

    Parameters
    ----------
    models : xarray.Dataset
        A layered result, or what `aem.read_models` returns.
    depths : list of float, default 0 to 200 m in 11 slices
        The slices' edges, in metres below the ground.
    mask_doi : bool, default False
        Make a cell NaN where the slice's middle is below the depth of investigation.
    cell_size : float, optional
        Metres. By default, a fifth of the line spacing.
    blank_distance : float, optional
        Cells further than this many metres from a sounding are NaN. By default, one line spacing.
    exceeds : float, optional
        For a posterior: grid the mean probability that the conductivity is over so many S/m.
    chargeability : bool, default False
        Grid the mean chargeability, of an inversion that solved for it.

    Returns
    -------
    xarray.DataArray
        S/m, of dimensions (slice, y, x). The coordinates `top` and `bottom` give each slice's
        edges.

    Raises
    ------
    InputError
        If there are not two different depths, or the models have no positions.

    Examples
    --------
    >>> import aem
    >>> models = aem.datasets.demo_result()
    >>> aem.products.depth_slices(models, [0, 20, 60]).top.values.tolist()
    [0.0, 20.0]
    """
    require_flags(mask_doi=mask_doi, chargeability=chargeability)
    layered = LayeredModels.of(models)
    quantity = quantities.asked_for(layered, ProductOptions(exceeds=exceeds), chargeability)
    slicing = Slicing(layered, quantity, depths, "depth", mask_doi)
    return slicing.gridded(Gridder(layered.lines, layered.crs, cell_size, blank_distance))


def elevation_slices(
    models: xarray.Dataset,
    elevations: Sequence[float],
    *,
    mask_doi: bool = False,
    cell_size: float | None = None,
    blank_distance: float | None = None,
) -> xarray.DataArray:
    """Grid the mean conductivity between each elevation and the next.

    Parameters
    ----------
    models : xarray.Dataset
        A layered result, or what `aem.read_models` returns.
    elevations : list of float
        The slices' edges, in metres.
    mask_doi : bool, default False
        Make a cell NaN where the slice's middle is below the depth of investigation.
    cell_size : float, optional
        Metres. By default, a fifth of the line spacing.
    blank_distance : float, optional
        Cells further than this many metres from a sounding are NaN. By default, one line spacing.

    Returns
    -------
    xarray.DataArray
        As from `depth_slices`, from the highest down. A cell is NaN where its middle is in the air.

    Raises
    ------
    InputError
        If there are not two different elevations, or the models have none.

    Examples
    --------
    >>> import aem
    >>> models = aem.datasets.demo_result()
    >>> aem.products.elevation_slices(models, [20, 40, 60]).top.values.tolist()
    [60.0, 40.0]
    """
    require_flags(mask_doi=mask_doi)
    layered = LayeredModels.of(models)
    quantity = quantities.conductivity(layered, ProductOptions())
    slicing = Slicing(layered, quantity, elevations, "elevation", mask_doi)
    return slicing.gridded(Gridder(layered.lines, layered.crs, cell_size, blank_distance))
