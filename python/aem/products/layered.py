"""The part of a result that products are made from, checked once and held as plain arrays."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray
from scipy.spatial import KDTree

from aem._arrays import Floats, Integers
from aem.errors import InputError, warn
from aem.formats.tables.writing import unique_names
from aem.inversion.placement import require_positions
from aem.physics.earth import depth_to_top
from aem.spatial.crs import field_crs, parse_crs
from aem.spatial.lines import FlightLines
from aem.survey.line_names import names_by_number, number_lines, number_text, numbered
from aem.survey.result import Flagged, is_volume
from aem.survey.screening import warn_of_strays, without_strays

_LONE_HALFSPACE = 100.0  # m, the thickness given in files to a halfspace with no layer above it


@dataclass(frozen=True, eq=False)
class LayeredModels:
    """Layered models, in metres and S/m. What they lack, or what cannot be trusted, is NaN."""

    dataset: xarray.Dataset  # that they came from, for its other variables
    lines: FlightLines
    line_names: Mapping[float, str]  # empty if the lines have only numbers
    crs: str
    elevation: Floats
    conductivity: Floats  # (sounding, layer)
    depth_top: Floats  # (sounding, layer)
    doi: Floats
    doi_conservative: Floats
    misfit: Floats

    @classmethod
    def of(cls, models: xarray.Dataset, crs: str | None = None) -> "LayeredModels":
        """Check a result or a table of models. `crs` takes the place of their own."""
        if is_volume(models):
            raise InputError(
                "this is a 3D result; give aem.read_models(its file), or see plot_volume"
            )
        if not {"conductivity", "thickness"} <= set(getattr(models, "variables", ())):
            raise InputError("these are not layered models; give a result, or use aem.read_models")
        models = models if "sounding" in models.dims else models.expand_dims("sounding")
        if not models.sizes["sounding"]:
            raise InputError("there are no soundings")

        def column(name: str) -> Floats:
            if name in models.variables:
                return np.array(models[name], float)
            return np.full(models.sizes["sounding"], np.nan)

        conductivity = column("conductivity")
        tops = depth_to_top(np.asarray(models["thickness"], float)[:, :-1])
        conductivity[~((conductivity > 0) & np.isfinite(conductivity) & np.isfinite(tops))] = np.nan
        if "conductivity_p10" in models:  # the prior's median is no model of the ground
            conductivity[column("flagged") == Flagged.GIVEN_THE_PRIOR] = np.nan
        x, y, elevation = _trusted_places(column("x"), column("y"), column("elevation"))
        numbers, names = lines_of(models)
        if crs:
            parse_crs(crs)
        crs = crs or models.attrs.get("crs") or (field_crs(models.x.attrs) if "x" in models else "")
        misfit = np.nan_to_num(column("misfit"), nan=np.nan, posinf=np.nan)
        lines, dois = FlightLines(x, y, numbers), (column("doi"), column("doi_conservative"))
        return cls(models, lines, names, crs, elevation, conductivity, tops, *dois, misfit)

    def line_name(self, number: float) -> str:
        return self.line_names.get(number) or number_text(number)

    @cached_property
    def file_names(self) -> dict[float, str]:
        """For each line, a name that any file system takes, and that no other line has."""
        numbers = list(self.lines.rows)
        plain = (re.sub(r"[^\w.+-]+", "_", self.line_name(number))[:80] for number in numbers)
        return dict(zip(numbers, unique_names(plain), strict=True))

    @cached_property
    def mapped(self) -> Integers:
        """The soundings that have a position and a model. Raises InputError if there are none."""
        located = require_positions(self.lines.x, self.lines.y)
        rows = np.flatnonzero(located & np.isfinite(self.conductivity).all(axis=1))
        if not len(rows):
            raise InputError(
                "no sounding has both a position and a whole model, so none can be mapped"
            )
        return rows

    def require_mappable(self) -> None:
        _ = self.mapped

    @cached_property
    def places(self) -> Floats:
        """The soundings' x and y, as (sounding, 2)."""
        return np.column_stack([self.lines.x, self.lines.y])

    def with_positions(self) -> "LayeredModels":
        """Return these models, placed 1 m apart in their order if none has a position."""
        if len(self.lines.located):
            return self
        order = np.arange(len(self.doi), dtype=float)
        return replace(self, lines=FlightLines(order, np.zeros(len(order)), self.lines.number))

    @cached_property
    def has_elevation(self) -> bool:
        return bool(np.isfinite(self.elevation).any())

    @cached_property
    def has_doi(self) -> bool:
        return bool((self.doi > 0).any())

    @property
    def vertical_label(self) -> str:
        return "Elevation (m)" if self.has_elevation else "Level, with the ground at 0 (m)"

    @cached_property
    def ground(self) -> Floats:
        """The elevation with its gaps filled; or 0, if there is none."""
        return filled(self.elevation)

    @cached_property
    def bottom(self) -> Floats:
        """The depth at which a file ends each halfspace: it is as thick as the layer above."""
        tops = self.depth_top
        if tops.shape[1] == 1:
            return tops[:, 0] + _LONE_HALFSPACE
        return np.asarray(2 * tops[:, -1] - tops[:, -2])

    def cell_size(self, most_cells: int) -> float:
        """Return the usual size of a grid's cells, or a larger if a side would have too many."""
        extent = np.ptp(self.places[self.lines.located], axis=0).max()
        return float(max(self.lines.cell_size, extent / most_cells))

    def nearest(self, points: Floats) -> tuple[Floats, Integers]:
        """Return the distance from each of (point, 2) to its nearest model, and the model's row."""
        distance, index = KDTree(self.places[self.mapped], balanced_tree=False).query(points)
        return distance, self.mapped[index]

    def known_crs(self, what: str = "the grids have") -> str:
        """Return the CRS; or warn that `what` has none that can be used, and return ""."""
        try:
            parse_crs(self.crs)
        except InputError as error:
            why = f": {error}" if self.crs else "; give one with --crs, or with crs in the job"
            warn(f"{what} no CRS{why}")
            return ""
        return self.crs


def lines_of(models: xarray.Dataset) -> tuple[Floats, dict[float, str]]:
    """Return each sounding's line number, and the lines' names if they have any."""
    count = models.sizes.get("sounding", 1)
    given = np.broadcast_to(models["line"] if "line" in models.variables else np.nan, count)
    if given.dtype.kind in "OU":
        words = given.astype(str).tolist()
        numbers = number_lines(words)
        return numbered(words, numbers), names_by_number(numbers)
    line = given.astype(float)
    if "line_name" not in models.variables:
        return line, {}
    known, first = np.unique(line, return_index=True)
    names = models["line_name"].isel(sounding=first, missing_dims="ignore").to_numpy().ravel()
    return line, dict(zip(known.tolist(), map(str, names), strict=True))


def _trusted_places(x: Floats, y: Floats, elevation: Floats) -> tuple[Floats, Floats, Floats]:
    """Return them with NaN for positions in degrees, stray positions and impossible elevations."""
    warn_of_strays(x, y, elevation)
    x, y, elevation = without_strays(x, y, elevation)
    try:
        if np.isfinite(x + y).any():
            require_positions(x, y)
    except InputError as error:
        warn(f"positions are not used: {error}")
        return x * np.nan, y * np.nan, elevation
    return x, y, elevation


def filled(values: Floats) -> Floats:
    """Interpolate each gap from the soundings before and after it. With no values, return zeros."""
    known = np.flatnonzero(np.isfinite(values))
    if not len(known):
        return np.zeros(len(values))
    return np.interp(np.arange(len(values)), known, values[known])


def percentiles(values: Floats, levels: Any) -> Any:
    """Return percentiles of the finite values, or NaN if there are none."""
    known = values[np.isfinite(values)]
    return np.percentile(known, levels) if len(known) else np.multiply(levels, np.nan)


def at_most(count: int, total: int) -> slice:
    """Return a slice that takes an even sample of no more than `count` from `total`."""
    return slice(None, None, total // count + 1)
