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
from aem.errors import InputError, require_positive
from aem.formats.staging import claimed, staged
from aem.formats.text import PathLike
from aem.inversion.placement import require_positions
from aem.products.layered import Layered, filled, lines_of
from aem.spatial.crs import field_crs
from aem.spatial.gridding import minimum_curvature
from aem.spatial.levelling import Microlevelling, stripes
from aem.spatial.lines import FlightLines
from aem.spatial.profiles import interval_mean
from aem.survey.strays import warn_of_strays, without_strays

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

    @classmethod
    def of(
        cls, lines: FlightLines, cell_size: float | None, blank_distance: float | None, crs: str
    ) -> "Gridder":
        require_positions(lines.x, lines.y)
        require_positive(cell_size=cell_size, blank_distance=blank_distance)
        cell_size = cell_size or lines.cell_size
        if blank_distance is not None and blank_distance < 0.71 * cell_size:
            raise InputError(
                f"blanking at {blank_distance:g} m would empty cells of {cell_size:g} m that hold "
                "data; give a greater distance"
            )
        return cls(lines, cell_size, blank_distance or lines.blank_distance(cell_size), crs)

    def __call__(self, *wanted: Bands) -> list[xarray.DataArray]:
        """Each as (band, y, x), from one solve. A sounding counts only if it has every band."""
        with np.errstate(all="ignore"):
            values = np.column_stack(
                [np.log10(one.values) if one.log else one.values for one in wanted]
            )
        rows = np.intersect1d(self.lines.located, np.flatnonzero(np.isfinite(values).all(axis=1)))
        if not len(rows):
            raise InputError("there is nothing to grid: no sounding has a position and a value")
        x, y, values = self.lines.x[rows], self.lines.y[rows], values[rows]
        lattice, surfaces, near = minimum_curvature(
            x, y, values, self.cell_size, self.blank_distance, self.lines.is_lone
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
    """Grid by minimum curvature. Returns (y, x), or (layer, y, x), with NaN far from the data.

    Parameters
    ----------
    models
        Any dataset with `x` and `y`, and if possible `line`, along `sounding`.
    values
        A variable's name, or an array (sounding,) or (sounding, layer).
    log
        Grid the logarithms, and turn them back. By default, if the units are S/m.
    cell_size, blank_distance
        Metres. By default a fifth of the line spacing; and cells further than one line spacing
        from a sounding are blank.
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
    """Write one (y, x) grid of this module's as GeoTIFF, with its units, CRS and no-data value."""
    from aem.formats.geotiff import write_geotiff

    if set(grid.dims) != {"x", "y"} or "cell_size" not in grid.attrs:
        raise InputError("give one grid or slice, such as slices[0], with its attributes")
    with claimed([Path(path)], [], overwrite=True), staged() as staging:
        write_geotiff(staging.path_for(Path(path)), grid)


def levelled(layered: Layered, options: Microlevelling) -> Layered:
    require_positions(layered.lines.x, layered.lines.y)
    correction = stripes(layered.lines, np.log10(layered.conductivity), options)
    return replace(layered, conductivity=layered.conductivity / 10**correction)


def microlevel(models: xarray.Dataset, options: Microlevelling | None = None) -> xarray.Dataset:
    """The models, with stripes along the flight lines taken out of each layer's conductivity.

    The corrections are found on a grid (Minty 1991) and applied back to the soundings. Tie lines
    are left as they are.
    """
    conductivity = levelled(Layered.of(models), options or Microlevelling()).conductivity
    return models.assign(conductivity=models.conductivity.copy(data=conductivity))


@dataclass(frozen=True)
class Slicing:
    """Every sounding counts in every slice, so that one solve serves all. Masks come after."""

    layered: Layered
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
        return [
            Bands(np.column_stack(means), True, f"conductivity by {self.kind}", "S/m"),
            Bands(masks, False, "", "m"),
        ]

    def finish(self, slices: xarray.DataArray, masks: xarray.DataArray) -> xarray.DataArray:
        (ground, doi), (top, bottom) = masks.to_numpy(), self._limits.T
        for image, middle in zip(slices.to_numpy(), (top + bottom) / 2, strict=True):
            depth = middle if self.kind == "depth" else ground - middle
            image[(depth < 0) | (self.mask_doi & (depth > doi))] = np.nan
        return slices.rename(band="slice").assign_coords(
            top=("slice", top), bottom=("slice", bottom)
        )

    def gridded(self, cell_size: float | None, blank_distance: float | None) -> xarray.DataArray:
        gridder = Gridder.of(self.layered.lines, cell_size, blank_distance, self.layered.crs)
        return self.finish(*gridder(*self.bands()))


def depth_slices(
    models: xarray.Dataset,
    depths: Sequence[float] = DEPTHS,
    *,
    mask_doi: bool = False,
    cell_size: float | None = None,
    blank_distance: float | None = None,
) -> xarray.DataArray:
    """Grids of the mean conductivity between each depth and the next: (slice, y, x), in S/m.

    The coordinates `top` and `bottom` give each slice's limits. With `mask_doi`, a cell is NaN
    where the slice's middle is below the depth of investigation. See `grid` for the rest.
    """
    return Slicing(Layered.of(models), depths, "depth", mask_doi).gridded(cell_size, blank_distance)


def elevation_slices(
    models: xarray.Dataset,
    elevations: Sequence[float],
    *,
    mask_doi: bool = False,
    cell_size: float | None = None,
    blank_distance: float | None = None,
) -> xarray.DataArray:
    """As `depth_slices`, from the highest down. Cells are NaN where the middle is in air."""
    return Slicing(Layered.of(models), elevations, "elevation", mask_doi).gridded(
        cell_size, blank_distance
    )
