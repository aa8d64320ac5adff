"""The plots along a line: its section, its misfit, and its observed and predicted profiles."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource, FixedTicker, Span

from aem._arrays import Flags, Floats
from aem.products.colouring import MISFIT
from aem.products.decays import Series
from aem.products.line_section import logs_beside, section_image
from aem.survey.logs import BoreholeLog
from aem.viewer import plots
from aem.viewer.lasso import caught, corners
from aem.viewer.shown import ShownLine

_TOOLS = "xpan,xwheel_zoom,box_zoom,reset,save"
_RIGHT = 92  # pixels beside each, so that they line up with the section and its colour bar
_MOST_COLUMNS, _MOST_DRAWN = 2000, 400  # of a section's pixels; and of the soundings in a profile


def _source(keys: str, name: str | None = None) -> Any:
    return ColumnDataSource({key: [] for key in keys.split()}, name=name)


class _AlongLine:
    def __init__(self, name: str, distance: Any, **options: Any) -> None:
        self.plot = plots.new_plot(
            name, _TOOLS, x_range=distance, min_border_right=_RIGHT, **options
        )
        self.plot.xaxis.visible = False
        self.cursor = Span(location=0, dimension="height", line_color=plots.ACCENT, line_width=1.2)
        self.plot.add_layout(self.cursor)


class SectionPanel(_AlongLine):
    def __init__(self, name: str, distance: Any, logs: Sequence[BoreholeLog]) -> None:
        super().__init__(name, distance)
        plot, self._logs = self.plot, logs
        self._image, self._curves = (
            _source("image x y dw dh", f"{name} image"),
            _source("x ground doi"),
        )
        self._readings, self._bores = (
            _source("x top bottom colour"),
            _source("x top bottom name", f"{name} bores"),
        )
        plot.image_rgba(source=self._image, image="image", x="x", y="y", dw="dw", dh="dh")
        plot.line("x", "ground", source=self._curves, color="black", line_width=1.2)
        plot.line("x", "doi", source=self._curves, color="#444444", line_width=0.8)
        for source, colour, width in ((self._bores, "black", 13), (self._readings, "colour", 10)):
            plot.segment(
                "x",
                "top",
                "x",
                "bottom",
                source=source,
                color=colour,
                line_width=width,
                line_cap="butt",
            )
        plot.text(
            "x",
            "top",
            text="name",
            source=self._bores,
            text_align="center",
            text_font_size="11px",
            y_offset=-3,
        )
        self._bar = plots.add_colour_bar(plot)

    def show(self, line: ShownLine | None, look: plots.Look, depth: float, is_new: bool) -> None:
        """`is_new` sets the view afresh."""
        if line is None:
            self.plot.title.text = "The other result does not have this line."
            for source in (self._image, self._curves, self._readings, self._bores):
                source.data = {key: [] for key in source.data}
            return
        look = look.of_ground
        section = line.coloured(look.colouring)
        columns = int(np.clip(len(line), 1000, _MOST_COLUMNS))
        colours, doi = section_image(section, look.scale, depth, 1, columns)
        ground, (left, right) = section.layered.ground[section.rows], section.ends
        low, high = float(ground.min() - depth), float(ground.max())
        parts = (plots.pixels(colours), left, low, right - left, high - low)
        self._image.data = {key: [one] for key, one in zip(self._image.data, parts, strict=True)}
        x, top = section.broken(ground)
        self._curves.data = {
            "x": x,
            "ground": top,
            "doi": section.broken(np.where(doi < depth, ground - doi, np.nan))[1],
        }
        self._show_logs(line, look)
        plots.set_colour_bar(self._bar, look.scale, look.colouring.label)
        self.plot.title.text = plots.plain(
            f"{line.title}. It is pale below the depth of investigation."
            if (doi > 0).any()
            else line.title
        )
        self.plot.yaxis.axis_label = section.layered.vertical_label
        if is_new:
            plots.set_range(self.plot.y_range, low, high + 0.08 * (high - low))

    def _show_logs(self, line: ShownLine, look: plots.Look) -> None:
        readings: list[tuple[float, float, float, str]] = []
        bores = []
        for log, at, edges in logs_beside(
            line.section, () if look.colouring.fraction else self._logs
        ):
            step = len(edges) // 400 + 1
            colours = [
                f"#{bytes(one).hex()}" for one in look.colours(np.asarray(log.conductivity)[::step])
            ]
            # Each is drawn to the bottom and then covered, as thin ones would blur into the
            # outline.
            readings += [
                (at, top, edges[-1], one) for top, one in zip(edges[:-1:step], colours, strict=True)
            ]
            bores.append((at, edges[0], edges[-1], log.name[:24]))
        for source, rows in ((self._readings, readings), (self._bores, bores)):
            source.data = {
                key: [one[index] for one in rows] for index, key in enumerate(source.data)
            }


class MisfitPanel(_AlongLine):
    def __init__(self, distance: Any) -> None:
        super().__init__("misfit", distance, y_axis_type="log")
        self.plot.update(title=None, height=78, sizing_mode="stretch_width")
        self.plot.yaxis[0].update(axis_label=MISFIT, ticker=[0.1, 1, 10, 100, 1000])
        self._own, self._other = _source("x y", "misfit values"), _source("x y")
        self.plot.line("x", "y", source=self._other, color=plots.FAINT)
        self.plot.line("x", "y", source=self._own, color=plots.INK)

    def show(self, line: ShownLine, other: ShownLine | None) -> None:
        known = [np.ones(1)]
        for source, one in ((self._own, line), (self._other, other)):
            misfit = one.section.layered.misfit[one.section.rows] if one else np.empty(0)
            known.append(misfit[misfit > 0])
            curve = one.section.broken(np.where(misfit > 0, misfit, np.nan)) if one else ([], [])
            source.data = dict(zip("xy", curve, strict=True))
        every = np.concatenate(known)
        plots.set_range(self.plot.y_range, every.min() / 2, max(every.max() * 1.5, 3))


class ProfilePanel(_AlongLine):
    """Of one system and component. Among several surveys, that changes with the line."""

    def __init__(self, series: Series, place: int, distance: Any) -> None:
        super().__init__(f"profile {series.system + 1} {series.component}", distance)
        self._series, self._place, self._axis = series, place, plots.SignedLog(1.0)
        self._points: tuple[Any, Any] = np.empty(0), np.empty(0)
        self._dots, self.plot.yaxis.ticker = _source("x y colour"), FixedTicker()
        self._curves, self._culled = (
            _source("x y colour"),
            _source("x y", f"{self.plot.name} culled"),
        )
        self.plot.scatter("x", "y", source=self._culled, size=3, color=plots.FAINT, line_color=None)
        # A gate's dots are the short parts of one line, which is far quicker to draw than markers.
        self.plot.multi_line(
            "x", "y", source=self._dots, color="colour", line_width=2, line_cap="square"
        )
        self.plot.multi_line("x", "y", source=self._curves, color="colour", line_width=0.8)

    def show(self, line: ShownLine, is_new: bool) -> None:
        decays = line.decays
        assert decays is not None
        self._series = line.series[: self._place + 1][-1]
        columns = self._series.columns
        self._colours = plots.palette("plasma", len(columns), last=0.85)
        sign, axis = decays.sign(self._series), plots.SignedLog.for_data(decays.noise[:, columns])
        observed, predicted, culled = (
            sign * one[:, columns] for one in (decays.observed, decays.predicted, decays.culled)
        )
        x = line.kilometres.astype(np.float32)
        self._points = x[:, None], axis(np.fmax(observed, culled))
        self._drawn = line, axis(observed), axis(predicted)
        self.draw(
            *(line.section.ends if is_new else (self.plot.x_range.start, self.plot.x_range.end))
        )
        rows, gates = np.nonzero(np.isfinite(culled))
        self._culled.data = {"x": x[rows], "y": axis(culled[rows, gates])}
        grey = ", and what is switched off (grey)" * bool(len(rows))
        self.plot.title.text = f"{self._series.name}: observed (dots) and predicted (lines){grey}"
        self.plot.yaxis.axis_label = plots.plain("−" * (sign < 0) + decays.units_of(self._series))
        if is_new or axis != self._axis:
            axis.apply(self.plot, np.fmax(observed, culled))
        self._axis = axis

    def draw(self, left: float, right: float) -> None:
        """Between those kilometres, with no more soundings than the screen can tell apart."""
        line, observed, predicted = self._drawn
        first, last = np.searchsorted(line.kilometres, [left, right]).tolist()
        rows = slice(max(first - 1, 0), last + 1, (last - first) // _MOST_DRAWN + 1)
        x = line.kilometres[rows].astype(np.float32)
        dots = (x[:, None] + np.array([0, 1e-4 * (right - left), np.nan], np.float32)).ravel()
        self._dots.data = {
            "x": [dots] * len(self._colours),
            "y": list(np.repeat(observed[rows].T, 3, axis=1)),
            "colour": self._colours,
        }
        part = replace(
            line.section, rows=line.section.rows[rows], distance=line.section.distance[rows]
        )
        curves = [part.broken(one) for one in predicted[rows].T]
        self._curves.data = {
            "x": [curves[0][0].astype(np.float32)] * len(curves),
            "y": [one for _, one in curves],
            "colour": self._colours,
        }

    def inside(self, outline: dict[str, Any], shape: tuple[int, ...]) -> Flags:
        """Of all the line's data, (sounding, channel)."""
        chosen = np.zeros(shape, dtype=bool)
        chosen[:, self._series.columns] = caught(outline, *self._points)
        return chosen


def soundings_inside(outline: dict[str, Any], kilometres: Floats, shape: tuple[int, ...]) -> Flags:
    """All the data of the soundings that the outline spans."""
    across = corners(outline)[:, 0]
    return np.broadcast_to(
        ((kilometres >= min(across)) & (kilometres <= max(across)))[:, None], shape
    )
