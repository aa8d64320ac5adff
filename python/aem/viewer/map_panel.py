"""The map: a slice, the misfit or the depth of investigation, with the chosen line on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from bokeh.models import ColumnDataSource, DataRange1d, NumeralTickFormatter
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm

from aem._arrays import Floats
from aem.errors import InputError
from aem.products import maps
from aem.products.colouring import MISFIT as MISFIT_LABEL
from aem.survey.logs import BoreholeLog
from aem.survey.result import slices_at
from aem.viewer import plots
from aem.viewer.shown import Shown, ShownLine

DEPTH, ELEVATION, MISFIT, DOI = KINDS = (
    "Depth slice",
    "Elevation slice",
    "Misfit",
    "Depth of investigation",
)
_MOST_CELLS = 200  # along the longer side
_THICKNESS = 0.1  # of a slice, as a share of its depth; and at least 2 m


class Picture(NamedTuple):
    values: Floats  # (y, x), from the south-west
    corner: tuple[float, float]
    size: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Mapper:
    """Grids one result, and keeps the latest maps."""

    shown: Shown

    @cached_property
    def _cell(self) -> float:
        lines = self.shown.layered.lines
        extent = max(np.ptp(lines.x[lines.located]), np.ptp(lines.y[lines.located]))
        return float(max(lines.cell_size, extent / _MOST_CELLS))

    @cached_property
    def _gridder(self) -> maps.Gridder:
        return maps.Gridder.of(self.shown.layered.lines, self._cell, None, "")

    @lru_cache(maxsize=32)  # noqa: B019 (it lives as long as the viewer)
    def picture(self, kind: str, level: float, chargeability: bool) -> Picture | None:
        """None if there is nothing to show."""
        if self.shown.volume is not None and kind in (DEPTH, ELEVATION):
            return self._of_volume(kind, level)
        layered = (
            self.shown.chargeable
            if chargeability and kind in (DEPTH, ELEVATION)
            else self.shown.layered
        )
        if layered is None:
            return None
        try:
            if kind in (MISFIT, DOI):
                values = layered.misfit if kind == MISFIT else np.maximum(layered.doi, 1)
                (grid,) = self._gridder(maps.Bands(values, True, "", ""))
            else:
                half = max(_THICKNESS * level * (kind == DEPTH), 2) / 2
                edges = [max(level - half, 0) if kind == DEPTH else level - half, level + half]
                slicing = maps.Slicing(
                    layered,
                    edges,
                    "depth" if kind == DEPTH else "elevation",
                    bool((layered.doi > 0).any()),
                )
                grid = slicing.finish(*self._gridder(*slicing.bands()))
        except InputError:
            return None
        grid = grid[0].sortby("y")
        corner = (grid.x[0].item() - self._cell / 2, grid.y[0].item() - self._cell / 2)
        return Picture(
            grid.to_numpy(), corner, (self._cell * len(grid.x), self._cell * len(grid.y))
        )

    def _of_volume(self, kind: str, level: float) -> Picture:
        """Its own cells, over the area that was flown."""
        volume, lines = self.shown.volume, self.shown.layered.lines
        assert volume is not None
        ground = volume.ground.to_numpy()
        values = slices_at(
            volume, (ground - level - 1e-6 if kind == DEPTH else 0 * ground + level)[None]
        )[0]
        ends, cells = [], []
        for name, places in (("easting_edge", lines.x), ("northing_edge", lines.y)):
            edges = volume[name].to_numpy()
            margin = 2 * np.diff(edges).min()
            ends.append((np.nanmin(places) - margin, np.nanmax(places) + margin))
            cells.append(np.searchsorted(edges[1:-1], np.linspace(*ends[-1], 2 * _MOST_CELLS)))
        (west, east), (south, north) = ends
        return Picture(
            values[np.ix_(cells[1], cells[0])], (west, south), (east - west, north - south)
        )


class MapPanel:
    def __init__(
        self, mapper: Mapper, name: str, logs: Sequence[BoreholeLog], like: Any = None
    ) -> None:
        self._mapper = mapper
        ranges = {
            key: getattr(like, key) if like else DataRange1d(range_padding=0.03)
            for key in ("x_range", "y_range")
        }
        self.plot = plot = plots.new_plot(name, match_aspect=True, **ranges)
        plot.axis.formatter = NumeralTickFormatter(format="0")
        for axis in plot.axis:
            axis.ticker.desired_num_ticks = 3
        self._image = ColumnDataSource(
            {key: [] for key in ("image", "x", "y", "dw", "dh")}, name=f"{name} image"
        )
        plot.image_rgba(source=self._image, image="image", x="x", y="y", dw="dw", dh="dh")
        lines = mapper.shown.layered.lines
        paths = [
            rows[np.linspace(0, len(rows) - 1, min(len(rows), 40)).astype(int)]
            for rows in lines.rows.values()
        ]
        faint = min(0.35, 8 / len(paths))
        plot.line(
            *(
                np.concatenate([[*one[rows], np.nan] for rows in paths])
                for one in (lines.x, lines.y)
            ),
            color="black",
            alpha=faint,
            line_width=0.6,
        )
        plot.scatter(
            [one.x for one in logs],
            [one.y for one in logs],
            marker="triangle",
            size=9,
            fill_color="white",
            line_color="black",
        )
        self._line, self._point = (ColumnDataSource({"x": [], "y": []}) for _ in range(2))
        for colour, width in (("white", 3.5), (plots.ACCENT, 1.6)):
            plot.line("x", "y", source=self._line, color=colour, line_width=width)
        plot.scatter(
            "x",
            "y",
            source=self._point,
            size=10,
            fill_color=plots.ACCENT,
            line_color="white",
            line_width=2,
        )
        self._bar = plots.add_colour_bar(plot)

    def show(self, kind: str, level: float, look: plots.Look) -> None:
        picture = self._mapper.picture(kind, level, bool(look.chargeable))
        look, title = look.of_ground, self._mapper.shown.title
        what = {DEPTH: f"{level:g} m down", ELEVATION: f"at an elevation of {level:g} m"}.get(
            kind, kind.lower()
        )
        is_empty = picture is None or not np.isfinite(picture.values).any()
        self.plot.title.text = plots.plain(f"{title}: {'nothing is known ' * is_empty}{what}")
        if picture is None or is_empty:
            self._image.data = {key: [] for key in self._image.data}
            return
        scale, label, values = (
            look.scale,
            look.colouring.label,
            look.colouring.shown(picture.values),
        )
        if kind == MISFIT:
            scale, label, values = (
                ScalarMappable(LogNorm(0.1, 10), "RdBu_r"),
                MISFIT_LABEL,
                picture.values,
            )
        elif kind == DOI:
            values, (low, high) = picture.values, np.nanpercentile(picture.values, [1, 99])
            scale, label = ScalarMappable(LogNorm(low / 1.1, high * 1.1), "cividis_r"), f"{DOI} (m)"
        plots.set_colour_bar(self._bar, scale, label)
        image = plots.pixels(np.asarray(scale.to_rgba(values, bytes=True)))
        parts = (image, *picture.corner, *picture.size)
        self._image.data = {key: [one] for key, one in zip(self._image.data, parts, strict=True)}

    def choose_line(self, line: ShownLine) -> None:
        self._line.data = dict(
            zip("xy", line.places[:: len(line) // 500 + 1].T.copy(), strict=True)
        )

    def choose_place(self, place: Floats) -> None:
        self._point.data = {"x": [place[0]], "y": [place[1]]}
