"""The map: a slice, or a per-sounding product such as the misfit, with the chosen line on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray
from bokeh.models import DataRange1d, NumeralTickFormatter

from aem._arrays import Floats
from aem.errors import InputError
from aem.products.maps import Gridder, Slicing
from aem.products.quantities import Quantity
from aem.survey.logs import BoreholeLog
from aem.survey.result import slices_at
from aem.viewer import plots
from aem.viewer.shown import Look, Shown, ShownLine

DEPTH, ELEVATION = SLICES = "Depth slice", "Elevation slice"
_MOST_CELLS = 200  # along the longer side
_THICKNESS, _LEAST_THICKNESS = 0.1, 2.0  # of a slice: as a share of its depth, and in metres
_MOST_CORNERS, _MOST_CHOSEN_CORNERS = 40, 500  # of each line's path, and of the chosen line's


class Picture(NamedTuple):
    values: Floats  # (y, x), from the south-west
    extent: tuple[float, float, float, float]  # west, east, south and north


@dataclass(frozen=True, eq=False)
class Mapper:
    """Grids one result, and keeps the latest maps."""

    shown: Shown

    @cached_property
    def _gridder(self) -> Gridder:
        return Gridder(self.shown.layered.lines, "", self.shown.layered.cell_size(_MOST_CELLS))

    @lru_cache(maxsize=32)  # noqa: B019 (it lives as long as the viewer)
    def picture(self, kind: str, level: float, sliced: str) -> Picture | None:
        """Grid a slice of the quantity named `sliced`, or the product whose title is `kind`.

        Return None if this result has nothing of the sort.
        """
        shown = self.shown
        if shown.volume is not None and kind in SLICES:
            return self._of_volume(shown.volume, kind, level)
        quantity = shown.per_layer.get(sliced) if kind in SLICES else shown.per_sounding.get(kind)
        if quantity is None:
            return None
        try:
            if kind in SLICES:
                grid = self._slicing(quantity, kind, level).gridded(self._gridder)
            else:
                values = np.clip(quantity.values, *(quantity.bounds or (-np.inf, np.inf)))
                (grid,) = self._gridder(replace(quantity, values=values))
        except InputError:
            return None
        grid, half = grid[0].sortby("y"), self._gridder.cell / 2
        x, y = grid.x.values.tolist(), grid.y.values.tolist()
        return Picture(grid.to_numpy(), (x[0] - half, x[-1] + half, y[0] - half, y[-1] + half))

    def _slicing(self, quantity: Quantity, kind: str, level: float) -> Slicing:
        layered, half = self.shown.layered, _LEAST_THICKNESS / 2
        if kind == ELEVATION:
            edges = [level - half, level + half]
            return Slicing(layered, quantity, edges, "elevation", layered.has_doi)
        half = max(half, _THICKNESS * level / 2)
        edges = [max(level - half, 0), level + half]
        return Slicing(layered, quantity, edges, "depth", layered.has_doi)

    def _of_volume(self, volume: xarray.Dataset, kind: str, level: float) -> Picture:
        """Slice a 3D result's own cells, over the area that was flown."""
        ground, lines = volume.ground.to_numpy(), self.shown.layered.lines
        levels = ground - level - 1e-6 if kind == DEPTH else np.full_like(ground, level)
        ends, cells = [], []
        for name, places in (("easting_edge", lines.x), ("northing_edge", lines.y)):
            edges = volume[name].to_numpy()
            margin = 2 * np.diff(edges).min()
            ends.append((np.nanmin(places) - margin, np.nanmax(places) + margin))
            cells.append(np.searchsorted(edges[1:-1], np.linspace(*ends[-1], 2 * _MOST_CELLS)))
        values = slices_at(volume, levels[None])[0]
        return Picture(values[np.ix_(cells[1], cells[0])], (*ends[0], *ends[1]))


class MapPanel:
    """One result's map. It pans and zooms with the plot `like`, if that is given."""

    def __init__(
        self, mapper: Mapper, name: str, logs: Sequence[BoreholeLog], like: Any = None
    ) -> None:
        ranges = {
            key: getattr(like, key) if like else DataRange1d(range_padding=0.03)
            for key in ("x_range", "y_range")
        }
        self.plot = plot = plots.new_plot(name, match_aspect=True, **ranges)
        plot.axis.formatter = NumeralTickFormatter(format="0")
        for axis in plot.axis:
            axis.ticker.desired_num_ticks = 3
        self._mapper, self._image = mapper, plots.ColouredImage(plot)
        layered, paths = mapper.shown.layered, []
        for rows in layered.lines.rows.values():
            corners = np.linspace(0, len(rows) - 1, min(len(rows), _MOST_CORNERS)).astype(int)
            paths.append(np.vstack([layered.places[rows[corners]], [np.nan, np.nan]]))
        x, y = np.vstack(paths).T.copy()
        plot.line(x, y, color="black", alpha=min(0.35, 8 / len(paths)), line_width=0.6)
        bores = [log.x for log in logs], [log.y for log in logs]
        plot.scatter(*bores, marker="triangle", size=9, fill_color="white", line_color="black")
        self._line, self._point = plots.new_source("x y"), plots.new_source("x y")
        for colour, width in (("white", 3.5), (plots.ACCENT, 1.6)):
            plot.line("x", "y", source=self._line, color=colour, line_width=width)
        dot = {"size": 10, "fill_color": plots.ACCENT, "line_color": "white", "line_width": 2}
        plot.scatter("x", "y", source=self._point, **dot)

    def show(self, kind: str, level: float, look: Look) -> None:
        shown, picture = self._mapper.shown, self._mapper.picture(kind, level, look.name)
        levels = {DEPTH: f"{level:g} m down", ELEVATION: f"at an elevation of {level:g} m"}
        what = levels.get(kind, kind[:1].lower() + kind[1:])
        if picture is None or not np.isfinite(picture.values).any():
            self.plot.title.text = plots.plain(f"{shown.title}: nothing is known {what}")
            plots.fill(self._image.source)
            return
        self.plot.title.text = plots.plain(f"{shown.title}: {what}")
        scale = look.scale if kind in SLICES else shown.per_sounding[kind].colour_scale
        self._image.set_scale(scale, picture.values)
        self._image.show(scale.colours(picture.values), picture.extent)

    def choose_line(self, line: ShownLine) -> None:
        plots.fill(self._line, *line.places[:: len(line) // _MOST_CHOSEN_CORNERS + 1].T.copy())

    def choose_place(self, place: Floats) -> None:
        plots.fill(self._point, [place[0]], [place[1]])
