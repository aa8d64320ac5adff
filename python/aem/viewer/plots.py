"""What the viewer's plots share."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from bokeh import models
from bokeh.plotting import figure
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_hex
from numpy.typing import NDArray

from aem._arrays import Floats
from aem.products.colouring import Colouring

ACCENT, TRIAL, INK, FAINT = "#d81b60", "#ef6c00", "#222222", "#b5b5b5"
SERIES_COLOURS = ("#1565c0", "#2e7d32", "#6a1b9a", "#00838f", "#9e9d24", "#4e342e")
_BORDERS = {"min_border_left": 62, "min_border_right": 14}


@dataclass(frozen=True)
class Look:
    colouring: Colouring
    limits: tuple[float, float]  # S/m
    chargeable: Colouring | None = None  # for the sections and the slices, in place of the first

    @property
    def of_ground(self) -> "Look":
        return Look(self.chargeable or self.colouring, self.limits)

    @property
    def scale(self) -> ScalarMappable:
        return self.colouring.scale(self.limits)

    def colours(self, conductivity: Floats) -> NDArray[np.uint8]:
        return np.asarray(self.scale.to_rgba(self.colouring.shown(conductivity), bytes=True))


def plain(text: str) -> str:
    """Bokeh would typeset what stands between TeX's marks. A joiner of no width parts those."""
    return re.sub(r"([$\\])", "\\1\u2060", text)


def new_plot(name: str, tools: str = "pan,wheel_zoom,box_zoom,reset,save", **options: Any) -> Any:
    ranges = {"x_range": models.Range1d(0.1, 1), "y_range": models.Range1d(0.1, 1)}
    plot: Any = figure(
        name=name, tools=tools, sizing_mode="stretch_both", title="", **_BORDERS | ranges | options
    )
    plot.toolbar.update(logo=None, autohide=True)
    plot.toolbar.active_scroll = plot.select_one(models.WheelZoomTool) if "zoom" in tools else None
    plot.update(
        toolbar_inner=True,
        toolbar_location="above" if tools else None,
        outline_line_color="#d0d0d0",
    )
    plot.title.update(text_font_size="12px", text_font_style="normal", text_color=INK, standoff=4)
    plot.stylesheets = ["* { outline: none !important }"]
    plot.grid.grid_line_color = "#f0f0f0"
    for axis in plot.axis:
        axis.update(axis_label_text_font_style="normal", axis_label_text_font_size="11px")
        axis.update(axis_line_color=None, minor_tick_line_color=None, major_tick_line_color=FAINT)
    for axis in (one for one in plot.axis if isinstance(one, models.LogAxis)):
        axis.formatter = plain_numbers()
    return plot


def plain_numbers() -> Any:
    code = "const size = Math.abs(tick), short = Number(tick.toPrecision(3));"
    code += "return size && (size < 1e-4 || size > 1e5) ? short.toExponential() : String(short)"
    return models.CustomJSTickFormatter(code=code)


def set_range(span: Any, start: float, end: float) -> None:
    """Also where the reset tool goes back to."""
    start, end = float(start), float(end if end != start else start + 1)
    if np.isfinite(start + end):
        span.update(start=start, end=end, reset_start=start, reset_end=end)


def pixels(colours: NDArray[np.uint8]) -> NDArray[np.uint32]:
    """(row, column, RGBA) as Bokeh's images take it."""
    return np.ascontiguousarray(colours).view(np.uint32)[..., 0]


def palette(name: str, count: int = 128, last: float = 1.0) -> list[str]:
    return [to_hex(one) for one in colormaps[name](np.linspace(0, last, count))]


def add_colour_bar(plot: Any) -> Any:
    mapper = models.LogColorMapper(palette=["white"], low=1, high=10)
    bar: Any = models.ColorBar(
        color_mapper=mapper, ticker=models.FixedTicker(), padding=4, width=10
    )
    bar.update(
        title_text_font_style="normal", title_text_font_size="11px", formatter=plain_numbers()
    )
    plot.add_layout(bar, "right")
    return bar


def set_colour_bar(bar: Any, scale: ScalarMappable, label: str) -> None:
    low, high = np.array(scale.get_clim(), dtype=float).tolist()
    kind = models.LogColorMapper if low else models.LinearColorMapper
    if not isinstance(bar.color_mapper, kind):
        bar.color_mapper = kind(palette=["white"], low=1, high=10)
    bar.color_mapper.update(palette=palette(scale.get_cmap().name), low=low, high=high)
    bar.title = label
    ticks = np.outer(10.0 ** np.arange(-8, 9), [1, 3] if high < 3e3 * low else [1]).ravel()
    ticks = ticks if low else np.arange(11) / 10
    bar.ticker.ticks = ticks[(low <= ticks) & (ticks <= high)].tolist()


@dataclass(frozen=True)
class SignedLog:
    """An axis that is logarithmic above the noise, and passes through zero to negative data."""

    knee: float

    @classmethod
    def for_data(cls, noise: Floats) -> "SignedLog":
        known = noise[noise > 0]
        return cls(10.0 ** round(np.log10(2 * np.percentile(known, 2))) if len(known) else 1.0)

    def __call__(self, values: Floats) -> Floats:
        return np.asarray(np.arcsinh(values / self.knee), dtype=np.float32)

    def apply(self, plot: Any, values: Floats) -> None:
        known = self(values[np.isfinite(values)])
        low, high = (
            (float(np.percentile(known, 0.3)), float(known.max())) if len(known) else (0.0, 1.0)
        )
        set_range(plot.y_range, low - 0.8, high + 0.4)
        decades = self.knee * 10.0 ** np.arange(1, 14)
        ticks = np.r_[-decades, 0, decades]
        places = self(ticks).astype(float).round(4).tolist()
        plot.yaxis[0].ticker.ticks = places
        plot.yaxis.major_label_overrides = {
            at: f"{one:.0g}" if not 1e-4 < abs(one) < 1e5 else f"{one:g}"
            for at, one in zip(places, ticks, strict=True)
        }
