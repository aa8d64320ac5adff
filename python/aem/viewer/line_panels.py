"""The plots along a line: its section, its misfit, and its observed and predicted profiles."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from bokeh.models import FixedTicker, Span

from aem._arrays import Flags
from aem.products.decays import Series
from aem.products.line_section import Section
from aem.products.quantities import MISFIT, Quantity
from aem.survey.logs import BoreholeLog
from aem.viewer import plots
from aem.viewer.shown import Look, ShownLine

_TOOLS = "xpan,xwheel_zoom,box_zoom,reset,save"
_RIGHT = 92  # pixels beside each, so that they line up with the section and its colour bar
_COLUMNS = 1000, 2000  # the least and the most, of a section's pixels
_MOST_DRAWN = 400  # soundings in a profile, or readings in a log


class AlongLine:
    """A plot whose x range is `distance`, with a cursor at the chosen sounding."""

    def __init__(self, name: str, distance: Any, **options: Any) -> None:
        self.plot = plots.new_plot(
            name, _TOOLS, x_range=distance, min_border_right=_RIGHT, **options
        )
        self.plot.xaxis.visible = False
        self.cursor = Span(location=0, dimension="height", line_color=plots.ACCENT, line_width=1.2)
        self.plot.add_layout(self.cursor)

    def inside(self, outline: plots.Outline, line: ShownLine, index: int) -> Flags:
        """Return which data a lasso chooses, as (sounding, channel): all of those that it spans."""
        assert line.decays is not None
        x, across = line.section.kilometres[:, None], np.asarray(outline["x"], dtype=float)
        return np.broadcast_to((x >= min(across)) & (x <= max(across)), line.decays.observed.shape)


class SectionPanel(AlongLine):
    def __init__(self, name: str, distance: Any, logs: Sequence[BoreholeLog]) -> None:
        super().__init__(name, distance)
        plot, self._logs = self.plot, logs
        self._image, self._curves = plots.ColouredImage(plot), plots.new_source("x ground doi")
        self._readings = plots.new_source("x top bottom colour")
        self._bores = plots.new_source("x top bottom name", f"{name} bores")
        plot.line("x", "ground", source=self._curves, color="black", line_width=1.2)
        plot.line("x", "doi", source=self._curves, color="#444444", line_width=0.8)
        for source, colour, width in ((self._bores, "black", 13), (self._readings, "colour", 10)):
            pen = {"color": colour, "line_width": width, "line_cap": "butt"}
            plot.segment("x", "top", "x", "bottom", source=source, **pen)
        lettering = {"text_align": "center", "text_font_size": "11px", "y_offset": -3}
        plot.text("x", "top", text="name", source=self._bores, **lettering)

    def show(self, line: ShownLine | None, look: Look, depth: float, is_new: bool) -> None:
        """Draw a line down to `depth`. If it `is_new`, any zoom is undone."""
        if line is None:
            self.plot.title.text = "The other result does not have this line."
            for source in (self._image.source, self._curves, self._readings, self._bores):
                plots.fill(source)
            return
        section, quantity = line.section, line.quantity(look)
        image = section.image(quantity, depth, 1, int(np.clip(len(line), *_COLUMNS)))
        self._image.show(image.colours, image.extent)
        self._image.set_scale(look.scale, quantity.values)
        x, ground = section.broken(section.ground)
        plots.fill(self._curves, x, ground, section.broken(image.doi_level)[1])
        self._show_logs(section, quantity)
        pale = ". It is pale below the depth of investigation." if section.layered.has_doi else ""
        self.plot.title.text = plots.plain(line.title + pale)
        self.plot.yaxis.axis_label = section.layered.vertical_label
        if is_new:
            low, high = image.extent[2:]
            plots.set_range(self.plot.y_range, low, high + 0.08 * (high - low))

    def _show_logs(self, section: Section, quantity: Quantity) -> None:
        readings, bores = [], []
        if quantity.from_conductivity:
            for log, at, edges in section.logs_beside(self._logs):
                step = len(edges) // _MOST_DRAWN + 1
                values = quantity.from_conductivity(np.asarray(log.conductivity)[::step])
                colours = quantity.colour_scale.colours(values)
                # Each is drawn to the bottom and then covered, or thin ones would blur.
                for top, colour in zip(edges[:-1:step], colours, strict=True):
                    readings.append((at, top, edges[-1], f"#{bytes(colour).hex()}"))
                bores.append((at, edges[0], edges[-1], log.name[:24]))
        plots.fill(self._readings, *map(list, zip(*readings, strict=True)))
        plots.fill(self._bores, *map(list, zip(*bores, strict=True)))


class MisfitPanel(AlongLine):
    def __init__(self, distance: Any) -> None:
        super().__init__("misfit", distance, y_axis_type="log")
        self.plot.update(title=None, height=78, sizing_mode="stretch_width")
        self.plot.yaxis[0].update(axis_label=MISFIT, ticker=[0.1, 1, 10, 100, 1000])
        self._own, self._other = plots.new_source("x y", "misfit values"), plots.new_source("x y")
        self.plot.line("x", "y", source=self._other, color=plots.FAINT)
        self.plot.line("x", "y", source=self._own, color=plots.INK)

    def show(self, line: ShownLine, other: ShownLine | None) -> None:
        for source, shown in ((self._own, line), (self._other, other)):
            plots.fill(source, *(shown.section.broken(shown.section.misfit) if shown else ()))
        both = np.r_[1, self._own.data["y"], self._other.data["y"]]
        plots.set_range(self.plot.y_range, np.nanmin(both) / 2, max(np.nanmax(both) * 1.5, 3))


class ProfilePanel(AlongLine):
    """The data of a line's `place`-th series. Among several surveys, that changes with the line."""

    def __init__(self, series: Series, place: int, distance: Any) -> None:
        super().__init__(f"profile {series.system + 1} {series.component}", distance)
        plot, self._series, self._place, self._axis = self.plot, series, place, plots.SignedLog(1.0)
        plot.yaxis.ticker = FixedTicker()
        self._dots, self._curves = plots.new_source("x y colour"), plots.new_source("x y colour")
        self._culled = plots.new_source("x y", f"{plot.name} culled")
        plot.scatter("x", "y", source=self._culled, size=3, color=plots.FAINT, line_color=None)
        # A gate's dots are the short parts of one line, which is far quicker to draw than markers.
        plot.multi_line(
            "x", "y", source=self._dots, color="colour", line_width=2, line_cap="square"
        )
        plot.multi_line("x", "y", source=self._curves, color="colour", line_width=0.8)

    def show(self, line: ShownLine, is_new: bool) -> None:
        decays, plot = line.decays, self.plot
        assert decays is not None
        self._series = series = line.series[min(self._place, len(line.series) - 1)]
        sign, axis = decays.sign(series), plots.SignedLog.for_data(decays.noise[:, series.columns])
        observed, predicted, culled = (
            sign * values[:, series.columns]
            for values in (decays.observed, decays.predicted, decays.culled)
        )
        x, measured = line.section.kilometres.astype(np.float32), np.fmax(observed, culled)
        self._points: tuple[Any, Any] = x[:, None], axis(measured)
        self._drawn = line.section, axis(observed), axis(predicted)
        self.draw(*(line.section.ends if is_new else (plot.x_range.start, plot.x_range.end)))
        rows, gates = np.nonzero(np.isfinite(culled))
        plots.fill(self._culled, x[rows], axis(culled[rows, gates]))
        grey = ", and what is switched off (grey)" if len(rows) else ""
        plot.title.text = f"{series.name}: observed (dots) and predicted (lines){grey}"
        plot.yaxis.axis_label = plots.plain(("−" if sign < 0 else "") + decays.units_of(series))
        if is_new or axis != self._axis:
            axis.apply(plot, measured)
        self._axis = axis

    def draw(self, left: float, right: float) -> None:
        """Draw between those kilometres, with no more soundings than the screen can tell apart."""
        section, observed, predicted = self._drawn
        first, last = np.searchsorted(section.kilometres, [left, right]).tolist()
        rows = slice(max(first - 1, 0), last + 1, (last - first) // _MOST_DRAWN + 1)
        part, gates = section[rows], observed.shape[1]
        colours = plots.palette("plasma", gates, last=0.85)
        dot = np.array([0, 1e-4 * (right - left), np.nan], np.float32)
        x = (part.kilometres.astype(np.float32)[:, None] + dot).ravel()
        plots.fill(self._dots, [x] * gates, list(np.repeat(observed[rows].T, 3, axis=1)), colours)
        xs, ys = zip(*map(part.broken, predicted[rows].T), strict=True)
        plots.fill(self._curves, [xs[0].astype(np.float32)] * gates, list(ys), colours)

    def inside(self, outline: plots.Outline, line: ShownLine, index: int) -> Flags:
        """Return which of the line's data lie inside a lasso, as (sounding, channel)."""
        assert line.decays is not None
        chosen = np.zeros(line.decays.observed.shape, dtype=bool)
        chosen[:, self._series.columns] = plots.caught(outline, *self._points)
        return chosen
