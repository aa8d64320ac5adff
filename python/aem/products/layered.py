"""The part of a result that products are made from, checked once and held as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray
from scipy.spatial import KDTree

from aem._arrays import Floats, Integers
from aem.errors import InputError, warn
from aem.formats.crs import field_crs, parse_crs
from aem.inversion.placement import require_positions
from aem.physics.earth import depth_to_top
from aem.spatial.lines import FlightLines
from aem.survey.volumes import is_volume

_STRAY = 30.0  # times the survey's radius


@dataclass(frozen=True, eq=False)
class Layered:
    """What the models lack is NaN."""

    lines: FlightLines
    elevation: Floats
    conductivity: Floats
    depth_top: Floats
    doi: Floats
    misfit: Floats
    crs: str
    given_limits: tuple[float, float] | None = None

    @classmethod
    def of(
        cls, models: xarray.Dataset, crs: str | None = None, limits: Sequence[float] | None = None
    ) -> "Layered":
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

        conductivity, tops = column("conductivity"), depth_to_top(column("thickness")[:, :-1])
        with np.errstate(all="ignore"):
            conductivity[~np.isfinite(np.log(conductivity) + tops)] = np.nan
        lines = FlightLines(*_trusted(column("x"), column("y")), column("line"))
        misfit = np.nan_to_num(column("misfit"), nan=np.nan, posinf=np.nan)
        if crs:
            parse_crs(crs)
        crs = crs or models.attrs.get("crs") or (field_crs(models.x.attrs) if "x" in models else "")
        ends = None if limits is None else (limits[0], limits[1])
        return cls(lines, column("elevation"), conductivity, tops, column("doi"), misfit, crs, ends)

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

    @cached_property
    def ground(self) -> Floats:
        """The elevation with its gaps filled from the soundings before and after; or 0."""
        return filled(self.elevation)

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

    def known_crs(self) -> str:
        """Empty, with a warning, if the files name none that can be used."""
        try:
            parse_crs(self.crs)
        except InputError as error:
            why = f": {error}" if self.crs else "; give one with --crs, or with crs in the job"
            warn(f"the grids have no CRS{why}")
            return ""
        return self.crs


def _trusted(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Without positions in degrees, or the odd one that lies far from all the rest."""
    if not (located := np.isfinite(x + y)).any():
        return x, y
    try:
        require_positions(x, y)
    except InputError as error:
        warn(f"positions are not used: {error}")
        return x * np.nan, y * np.nan
    distance = np.hypot(x - np.median(x[located]), y - np.median(y[located]))
    stray = distance > _STRAY * (np.percentile(distance[located], 80) + 1e3)
    if 0 < stray.sum() <= 1 + len(x) / 1000:
        first = stray.argmax()
        warn(
            f"{stray.sum()} soundings lie far from all the rest, and are left off; the first is "
            f"number {first + 1}, at {x[first]:g}, {y[first]:g}"
        )
        x = np.where(stray, np.nan, x)
    return x, y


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


def line_name(number: float) -> str:
    return f"{number:.12g}"
