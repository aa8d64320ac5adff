"""Grids, microlevelling and slices (Billabong Creek report, sections 6.2 and 6.3)."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import xarray
from numpy.typing import ArrayLike

from aem._arrays import Floats, frozen_floats
from aem._pool import ALONE, Processes
from aem.errors import InputError, require_positive
from aem.formats.staging import claimed, staged
from aem.formats.text import PathLike
from aem.inversion.placement import require_positions
from aem.products.chargeability import as_chargeability
from aem.products.layered import LayeredModels, filled, lines_of
from aem.products.probability import as_probability
from aem.spatial.crs import field_crs
from aem.spatial.gridding import Microlevelling as Microlevelling, minimum_curvature, stripes
from aem.spatial.lines import FlightLines
from aem.spatial.profiles import interval_mean
from aem.survey.screening import warn_of_strays, without_strays

FRACTION = "1"  # its units
DEPTHS = (0.0, 5.0, 10.0, 15.0, 20.0, 30.0, 40.0, 60.0, 80.0, 100.0, 150.0, 200.0)


class Bands(NamedTuple):
    values: Floats  # (sounding,) or (sounding, band)
    log: bool
    meaning: str
    units: str


@dataclass(frozen=True)
class Gridder:
    lines: FlightLines
    cell_size: float
    blank_distance: float
    crs: str
    processes: Processes = ALONE

    @classmethod
    def of(
        cls,
        lines: FlightLines,
        cell_size: float | None,
        blank_distance: float | None,
        crs: str,
        processes: Processes = ALONE,
    ) -> "Gridder":
        require_positions(lines.x, lines.y)
        require_positive(cell_size=cell_size, blank_distance=blank_distance)
        cell_size = cell_size or lines.cell_size
        if blank_distance is not None and blank_distance < 0.71 * cell_size:
            raise InputError(
                f"blanking at {blank_distance:g} m would empty cells of {cell_size:g} m that hold "
                "data; give a greater distance"
            )
        return cls(
            lines, cell_size, blank_distance or lines.blank_distance(cell_size), crs, processes
        )

    def __call__(self, *wanted: Bands) -> list[xarray.DataArray]:
        """Each as (band, y, x), from one solve. A sounding counts only if it has every band."""
        with np.errstate(all="ignore"):
            values = np.column_stack(
                [np.log10(one.values) if one.log else one.values for one in wanted]
            )
        rows = self.lines.located[np.asarray(np.isfinite(values).all(axis=1))[self.lines.located]]
        if not len(rows):
            raise InputError("there is nothing to grid: no sounding has a position and a value")
        x, y, values = self.lines.x[rows], self.lines.y[rows], values[rows]
        lattice, surfaces, near = minimum_curvature(
            x, y, values, self.cell_size, self.blank_distance, self.lines.is_lone, self.processes
        )
        surfaces[:, ~near] = np.nan
        coordinates = {"y": ("y", lattice.y, {"units": "m"}), "x": ("x", lattice.x, {"units": "m"})}
        shared = {"cell_size": self.cell_size} | ({"crs": self.crs} if self.crs else {})
        grids, ends = [], np.cumsum([one.values[0].size for one in wanted])
        for one, part in zip(wanted, np.split(surfaces, ends[:-1]), strict=True):
            if one.log:
                np.power(10, np.clip(part, -30, 30, out=part), out=part)
            attrs = shared | {"long_name": one.meaning, "units": one.units}
            grids.append(xarray.DataArray(part, coordinates, ("band", "y", "x"), attrs=attrs))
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
    for name in ("x", "y", *([values] if isinstance(values, str) else [])):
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
    warn_of_strays(x, y, x * np.nan)
    lines = FlightLines(*without_strays(x, y, x * np.nan)[:2], lines_of(models)[0])
    gridder = Gridder.of(
        lines, cell_size, blank_distance, models.attrs.get("crs") or field_crs(models.x.attrs)
    )
    units = attrs.get("units", "")
    (found,) = gridder(
        Bands(array, units == "S/m" if log is None else log, attrs.get("long_name", ""), units)
    )
    return found[0] if array.ndim == 1 else found.rename(band="layer")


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
    from aem.formats.gis import write_geotiff

    if set(grid.dims) != {"x", "y"} or "cell_size" not in grid.attrs:
        raise InputError("give one grid or slice, such as slices[0], with its attributes")
    with claimed([Path(path)], [], overwrite=True), staged() as staging:
        write_geotiff(staging.path_for(Path(path)), grid)


def levelled(
    layered: LayeredModels, options: Microlevelling, processes: Processes = ALONE
) -> LayeredModels:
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
    """Every sounding counts in every slice, so that one solve serves all. Masks come after."""

    layered: LayeredModels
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
        if self.mask_doi and not (self.layered.doi > 0).any():
            raise InputError(
                "these models have no depth of investigation to mask by; name its field"
            )

    @property
    def _limits(self) -> Floats:
        """(slice, 2): top and bottom."""
        levels = sorted(self.edges, reverse=self.kind == "elevation")
        return np.array(list(itertools.pairwise(levels)), dtype=float)

    def bands(self) -> list[Bands]:
        """What to grid for `finish`."""
        layered, means = self.layered, []
        for limits in self._limits:
            depths = limits if self.kind == "depth" else layered.ground - limits[:, None]
            means.append(interval_mean(layered.conductivity, layered.depth_top, *depths))
        masks = np.column_stack([layered.ground, filled(layered.doi)])
        fraction = layered.colouring.fraction
        name = f"{fraction or 'conductivity'} by {self.kind}"
        return [
            Bands(np.column_stack(means), not fraction, name, FRACTION if fraction else "S/m"),
            Bands(masks, False, "", "m"),
        ]

    def finish(self, slices: xarray.DataArray, masks: xarray.DataArray) -> xarray.DataArray:
        (ground, doi), (top, bottom) = masks.to_numpy(), self._limits.T
        for image, middle in zip(slices.to_numpy(), (top + bottom) / 2, strict=True):
            depth = middle if self.kind == "depth" else ground - middle
            image[(depth < 0) | (self.mask_doi & (depth > doi))] = np.nan
        if self.layered.colouring.fraction:
            slices = slices.clip(0, 1, keep_attrs=True)
        return slices.rename(band="slice").assign_coords(
            top=("slice", top), bottom=("slice", bottom)
        )

    def gridded(
        self, cell_size: float | None, blank_distance: float | None, processes: Processes = ALONE
    ) -> xarray.DataArray:
        gridder = Gridder.of(
            self.layered.lines, cell_size, blank_distance, self.layered.crs, processes
        )
        return self.finish(*gridder(*self.bands()))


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
    layered = as_probability(LayeredModels.of(models), models, exceeds)
    layered = as_chargeability(layered, models) if chargeability else layered
    return Slicing(layered, depths, "depth", mask_doi).gridded(cell_size, blank_distance)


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
    return Slicing(LayeredModels.of(models), elevations, "elevation", mask_doi).gridded(
        cell_size, blank_distance
    )
