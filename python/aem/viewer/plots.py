"""What the viewer's plots share."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from bokeh import models
from bokeh.plotting import figure
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from aem._arrays import Flags, Floats
from aem.formats.gis import is_inside
from aem.products.quantities import ColourScale

Outline = dict[str, Any]  # of a lasso, as Bokeh sends it

ACCENT, TRIAL, INK, FAINT = "#d81b60", "#ef6c00", "#222222", "#b5b5b5"
SERIES_COLOURS = ("#1565c0", "#2e7d32", "#6a1b9a", "#00838f", "#9e9d24", "#4e342e")
_BORDERS = {"min_border_left": 62, "min_border_right": 14}
_PLAIN_NUMBERS = (
    "const size = Math.abs(tick), short = Number(tick.toPrecision(3));"
    "return size && (size < 1e-4 || size > 1e5) ? short.toExponential() : String(short)"
)


def plain(text: str) -> str:
    """Put a joiner of no width after each of TeX's marks, so that Bokeh typesets nothing."""
    return re.sub(r"([$\\])", "\\1\u2060", text)


def new_plot(name: str, tools: str = "pan,wheel_zoom,box_zoom,reset,save", **options: Any) -> Any:
    ranges = {"x_range": models.Range1d(0.1, 1), "y_range": models.Range1d(0.1, 1)}
    plot: Any = figure(
        name=name, tools=tools, sizing_mode="stretch_both", title="", **_BORDERS | ranges | options
    )
    plot.toolbar.update(logo=None, autohide=True)
    plot.toolbar.active_scroll = plot.select_one(models.WheelZoomTool) if "zoom" in tools else None
    plot.update(toolbar_inner=True, toolbar_location="above" if tools else None)
    plot.title.update(text_font_size="12px", text_font_style="normal", text_color=INK, standoff=4)
    plot.stylesheets = ["* { outline: none !important }"]
    plot.outline_line_color, plot.grid.grid_line_color = "#d0d0d0", "#f0f0f0"
    for axis in plot.axis:
        axis.update(axis_label_text_font_style="normal", axis_label_text_font_size="11px")
        axis.update(axis_line_color=None, minor_tick_line_color=None, major_tick_line_color=FAINT)
        if isinstance(axis, models.LogAxis):
            axis.formatter = models.CustomJSTickFormatter(code=_PLAIN_NUMBERS)
    return plot


def new_source(columns: str, name: str | None = None) -> Any:
    """Return an empty source of data, whose columns are the words given."""
    return models.ColumnDataSource({column: [] for column in columns.split()}, name=name)


def fill(source: Any, *columns: Any) -> None:
    """Replace a source's columns, in their order. With none, empty it."""
    source.data = dict(zip(source.data, columns or [[] for _ in source.data], strict=True))


def set_range(span: Any, start: float, end: float) -> None:
    """Set an axis's range, and make the reset tool go back to it."""
    start, end = float(start), float(end if end != start else start + 1)
    if np.isfinite(start + end):
        span.update(start=start, end=end, reset_start=start, reset_end=end)


def palette(name: str, count: int = 128, last: float = 1.0) -> list[str]:
    return [to_hex(colour) for colour in colormaps[name](np.linspace(0, last, count))]


def caught(outline: Outline, x: Floats, y: Floats, is_x_log: bool = False) -> Flags:
    """Return which points lie inside a lasso. `x` and `y` broadcast."""
    x, y = np.broadcast_arrays(x, y)
    polygon = np.array([outline["x"], outline["y"]], dtype=float).T.copy()
    if len(polygon) < 3:
        return np.zeros(x.shape, dtype=bool)
    if is_x_log:
        x, polygon[:, 0] = np.log(x), np.log(polygon[:, 0])
    return is_inside(x.ravel(), y.ravel(), [polygon]).reshape(x.shape)


class ColouredImage:
    """An image on a plot, with its colour bar."""

    def __init__(self, plot: Any) -> None:
        self.source = new_source("image x y dw dh", f"{plot.name} image")
        plot.image_rgba(source=self.source, image="image", x="x", y="y", dw="dw", dh="dh")
        self._bar: Any = models.ColorBar(
            color_mapper=models.LogColorMapper(palette=["white"], low=1, high=10),
            ticker=models.FixedTicker(),
            formatter=models.CustomJSTickFormatter(code=_PLAIN_NUMBERS),
        )
        self._bar.update(padding=4, width=10)
        self._bar.update(title_text_font_style="normal", title_text_font_size="11px")
        plot.add_layout(self._bar, "right")

    def show(self, colours: NDArray[np.uint8], extent: tuple[float, float, float, float]) -> None:
        """Show (row, column, RGBA) from the bottom up, between left, right, bottom and top."""
        left, right, bottom, top = extent
        pixels = np.ascontiguousarray(colours).view(np.uint32)[..., 0]
        fill(self.source, [pixels], [left], [bottom], [right - left], [top - bottom])

    def set_scale(self, scale: ColourScale, values: Floats) -> None:
        low, high = np.array(scale.mappable(values).get_clim(), dtype=float).tolist()
        bar, mapper = self._bar, models.LogColorMapper if scale.is_log else models.LinearColorMapper
        if not isinstance(bar.color_mapper, mapper):
            bar.color_mapper = mapper(palette=["white"], low=1, high=10)
        bar.color_mapper.update(palette=palette(scale.colour_map), low=low, high=high)
        if scale.is_log:
            ticks = np.outer(10.0 ** np.arange(-8, 9), [1, 3] if high < 3e3 * low else [1]).ravel()
        else:
            ticks = np.round(MaxNLocator(10, steps=[1, 2, 5, 10]).tick_values(low, high), 12)
        bar.title, bar.ticker.ticks = scale.label, ticks[(low <= ticks) & (ticks <= high)].tolist()


@dataclass(frozen=True)
class SignedLog:
    """An axis of asinh(datum / knee): logarithmic above the noise, and linear through zero."""

    knee: float

    @classmethod
    def for_data(cls, noise: Floats) -> "SignedLog":
        """Put the knee at the power of ten nearest to twice the least noise."""
        known = noise[noise > 0]
        return cls(10.0 ** round(np.log10(2 * np.percentile(known, 2))) if len(known) else 1.0)

    def __call__(self, values: Floats) -> Floats:
        return np.asarray(np.arcsinh(values / self.knee), dtype=np.float32)

    def apply(self, plot: Any, values: Floats) -> None:
        """Give a plot this vertical axis, with a range that holds nearly all the values."""
        known = self(values[np.isfinite(values)])
        low, high = (np.percentile(known, 0.3), known.max()) if len(known) else (0.0, 1.0)
        set_range(plot.y_range, float(low) - 0.8, float(high) + 0.4)
        decades = self.knee * 10.0 ** np.arange(1, 14)
        ticks = np.r_[-decades, 0, decades]
        places = self(ticks).astype(float).round(4).tolist()
        labels = [f"{tick:g}" if 1e-4 < abs(tick) < 1e5 else f"{tick:.0g}" for tick in ticks]
        plot.yaxis[0].ticker.ticks = places
        plot.yaxis.major_label_overrides = dict(zip(places, labels, strict=True))
