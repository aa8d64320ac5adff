"""The part of a result that products are made from, checked once and held as plain arrays."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import xarray
from scipy.spatial import KDTree

from aem._arrays import Floats, Integers
from aem.errors import InputError, warn
from aem.formats.tables.writing import unique_names
from aem.inversion.placement import require_positions
from aem.physics.earth import depth_to_top
from aem.products.colouring import Colouring
from aem.spatial.crs import field_crs, parse_crs
from aem.spatial.lines import FlightLines
from aem.survey.line_names import names_by_number, number_lines, number_text, numbered
from aem.survey.result import Flagged, is_volume
from aem.survey.screening import warn_of_strays, without_strays


@dataclass(frozen=True, eq=False)
class LayeredModels:
    """What the models lack is NaN."""

    lines: FlightLines
    elevation: Floats
    conductivity: Floats
    depth_top: Floats
    doi: Floats
    doi_conservative: Floats
    misfit: Floats
    crs: str
    given_limits: tuple[float, float] | None = None
    line_names: Mapping[float, str] = field(default_factory=dict)  # if they are more than numbers
    colouring: Colouring = field(default_factory=Colouring)

    @classmethod
    def of(
        cls, models: xarray.Dataset, crs: str | None = None, limits: Sequence[float] | None = None
    ) -> "LayeredModels":
        if limits is not None and not (len(limits) == 2 and 0 < limits[0] < limits[1] < np.inf):
            raise InputError("limits must be two positive conductivities, the lower first")
        if is_volume(models):
            raise InputError(
                "this is a 3D result; give aem.read_models(its file), or see plot_volume"
            )
        if not all(
            name in getattr(models, "variables", ()) for name in ("conductivity", "thickness")
        ):
            raise InputError("these are not layered models; give a result, or use aem.read_models")
        models = models if "sounding" in models.dims else models.expand_dims("sounding")

        if not models.sizes["sounding"]:
            raise InputError("there are no soundings")

        def column(name: str) -> Floats:
            known = name in models.variables
            return np.array(
                models[name] if known else np.full(models.sizes["sounding"], np.nan), float
            )

        conductivity = column("conductivity")
        tops = depth_to_top(np.asarray(models["thickness"], float)[:, :-1])
        conductivity[~((conductivity > 0) & np.isfinite(conductivity) & np.isfinite(tops))] = np.nan
        if "conductivity_p10" in models:  # the prior's median is no model of the ground
            conductivity[column("flagged") == Flagged.GIVEN_THE_PRIOR] = np.nan
        x, y, elevation = trusted_places(column("x"), column("y"), column("elevation"))
        line, names = lines_of(models)
        lines = FlightLines(x, y, line)
        misfit = np.nan_to_num(column("misfit"), nan=np.nan, posinf=np.nan)
        if crs:
            parse_crs(crs)
        crs = crs or models.attrs.get("crs") or (field_crs(models.x.attrs) if "x" in models else "")
        ends = None if limits is None else (limits[0], limits[1])
        depths = column("doi"), column("doi_conservative")
        return cls(lines, elevation, conductivity, tops, *depths, misfit, crs, ends, names)

    def coloured(self, resistivity: bool, colour_map: str) -> "LayeredModels":
        return replace(self, colouring=Colouring(resistivity, colour_map))

    def line_name(self, number: float) -> str:
        return self.line_names.get(number) or number_text(number)

    @cached_property
    def file_names(self) -> dict[float, str]:
        """For each line, a name that any file system takes, and that no other line has."""
        numbers = list(self.lines.rows)
        plain = (re.sub(r"[^\w.+-]+", "_", self.line_name(one))[:80] for one in numbers)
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

    @cached_property
    def has_elevation(self) -> bool:
        return bool(np.isfinite(self.elevation).any())

    @property
    def vertical_label(self) -> str:
        return "Elevation (m)" if self.has_elevation else "Level, with the ground at 0 (m)"

    @cached_property
    def ground(self) -> Floats:
        """The elevation with its gaps filled from the soundings before and after; or 0."""
        return filled(self.elevation)

    @cached_property
    def bottom(self) -> Floats:
        """The depth to which a file takes each halfspace: by the thickness of the layer above."""
        tops = self.depth_top
        return np.asarray(2 * tops[:, -1] - tops[:, -2] if tops.shape[1] > 1 else tops[:, 0] + 100)

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The colour scale of all figures: most of what is above the depth of investigation."""
        rows = slice(None, None, len(self.doi) // 20_000 + 1)
        seen = self.conductivity[rows][~(self.depth_top[rows] > self.doi[rows, None])]
        return self.given_limits or colour_limits(seen)

    def nearest(self, x: Floats, y: Floats) -> tuple[Floats, Integers]:
        """The distance to each point's nearest model, and its row."""
        rows = self.mapped
        tree = KDTree(
            np.column_stack([self.lines.x[rows], self.lines.y[rows]]), balanced_tree=False
        )
        distance, index = tree.query(np.column_stack([x, y]))
        return distance, rows[index]

    def known_crs(self, what: str = "the grids have") -> str:
        """Empty, with a warning, if the files name none that can be used."""
        try:
            parse_crs(self.crs)
        except InputError as error:
            why = f": {error}" if self.crs else "; give one with --crs, or with crs in the job"
            warn(f"{what} no CRS{why}")
            return ""
        return self.crs


def lines_of(models: xarray.Dataset) -> tuple[Floats, dict[float, str]]:
    """Each sounding's line number, and the lines' names if they have any."""
    count = models.sizes.get("sounding", 1)
    given = np.broadcast_to(models["line"] if "line" in models.variables else np.nan, count)
    if given.dtype.kind in "OU":
        numbers = number_lines(given.astype(str).tolist())
        return numbered(given.astype(str).tolist(), numbers), names_by_number(numbers)
    line = given.astype(float)
    if "line_name" not in models.variables:
        return line, {}
    known, first = np.unique(line, return_index=True)
    names = models["line_name"].isel(sounding=first, missing_dims="ignore").to_numpy().ravel()
    return line, dict(zip(known.tolist(), map(str, names), strict=True))


def trusted_places(x: Floats, y: Floats, elevation: Floats) -> tuple[Floats, Floats, Floats]:
    """Without positions in degrees, stray positions and impossible elevations."""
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
    known = np.flatnonzero(np.isfinite(values))
    return (
        np.interp(np.arange(len(values)), known, values[known])
        if len(known)
        else np.zeros(len(values))
    )


def colour_limits(conductivity: Floats) -> tuple[float, float]:
    """At least half a decade wide."""
    values = np.log10(conductivity[conductivity > 0])
    low, high = np.percentile(values, [1, 99.5]) if len(values) else (-3, 0)
    spare = max(0.5 - (high - low), 0) / 2
    return float(10 ** (low - spare)), float(10 ** (high + spare))
