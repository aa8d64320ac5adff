"""One browser tab: its panels, and how they follow each other."""

import functools
import threading
import time
from collections.abc import Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from bokeh import events, layouts, models

from aem._arrays import Floats
from aem.errors import InputError
from aem.survey.logs import BoreholeLog
from aem.viewer import plots
from aem.viewer.controls import Controls
from aem.viewer.line_panels import AlongLine, MisfitPanel, ProfilePanel, SectionPanel
from aem.viewer.map_panel import MapPanel, Mapper
from aem.viewer.shown import Shown, ShownLine
from aem.viewer.sounding_panels import DecayPanel, Dragging, ModelPanel

if TYPE_CHECKING:
    from aem.viewer.job_panel import JobPanel
    from aem.viewer.workshop import Settings, Workshop

_MOST_PROFILES = 4


@dataclass(frozen=True)
class Content:
    """What all tabs share."""

    mappers: Sequence[Mapper]  # of the result, and of any second one
    logs: Sequence[BoreholeLog]
    workshop: "Workshop | None"
    worker: ThreadPoolExecutor  # that inverts, while the server stays free


def _sized(part: Any, share: float) -> Any:
    """Give a plot or a layout its share of its row or column."""
    part.styles = {"flex": f"{share} 1 0", "min-height": "0", "min-width": "0"}
    return part


def _joined(join: Any, parts: list[Any], share: float) -> Any:
    return _sized(join(parts, sizing_mode="stretch_both"), share)


class Session:
    """Builds the page in `document`, and answers its events."""

    def __init__(self, content: Content, document: Any) -> None:
        self._content, self._document = content, document
        self._shown = [mapper.shown for mapper in content.mappers]
        first, workshop = self._shown[0], content.workshop
        self._numbers = list(workshop.lines if workshop else first.lines.rows)
        self._number = next(number for number in self._numbers if number in first.lines.rows)
        self._line = self._stored_line(self._number)
        self._other: ShownLine | None = None
        self._index, self._depth, self._zoom = len(self._line) // 2, 100.0, (0.0, 0.0)
        self._dragging: Dragging | None = None
        self._cancel = threading.Event()

        self._controls = Controls(
            first,
            [first.line_name(number) for number in self._numbers],
            on_line=self._choose_line_at,
            on_slice=self._show_maps,
            on_look=self._recolour,
            on_depth=lambda: self._show_sections(is_new=True),
            on_key=self._press,
        )
        self._job: JobPanel | None = None
        if workshop:
            from aem.viewer import job_panel  # it is slow to import, and a result needs none

            self._job = job_panel.JobPanel(
                workshop, lambda: self._number, self._invert, self._controls.say
            )
        self._make_panels()
        self._link_panels()
        document.add_root(self._layout())
        self._controls.listen_to_keys(document)
        self._show_maps()
        self._choose_line(self._number, None)

    def _stored_line(self, number: float) -> ShownLine:
        line = self._shown[0].line(number)
        assert line is not None
        return line

    def _make_panels(self) -> None:
        logs, line, distance = self._content.logs, self._line, models.Range1d(0, 1)
        self._maps: list[MapPanel] = []
        for mapper, name in zip(self._content.mappers, ("map", "other map"), strict=False):
            if mapper.shown.is_placed:
                like = self._maps[0].plot if self._maps else None
                self._maps.append(MapPanel(mapper, name, logs, like))
        names = ["section", "other section"][: len(self._shown)]
        self._sections = [SectionPanel(name, distance, logs) for name in names]
        self._misfit, self._model = MisfitPanel(distance), ModelPanel()
        profiled = enumerate(line.series[:_MOST_PROFILES])
        self._profiles = [ProfilePanel(series, place, distance) for place, series in profiled]
        self._decay = DecayPanel(line.decays.series) if line.decays else None
        self._along = [self._misfit, *self._sections, *self._profiles]
        self._along[-1].plot.xaxis[0].update(visible=True, axis_label="Distance (km)")

    def _link_panels(self) -> None:
        for plan in self._maps:
            plan.plot.on_event(events.Tap, self._tapped_map)
        for along in self._along:
            along.plot.on_event(events.Tap, self._tapped_line)
            along.plot.on_event(events.RangesUpdate, self._zoomed)
        for kind in (events.PanStart, events.Pan):
            self._model.plot.on_event(kind, self._dragged)
        self._model.plot.on_event(events.DoubleTap, lambda event: self._choose(self._index))
        if self._job and self._decay:
            editable: list[AlongLine | DecayPanel] = [*self._along, self._decay]
            for panel in editable:
                plot = panel.plot
                # It selects nothing in the browser; only its outline matters.
                lasso = models.LassoSelectTool(renderers=[plot.scatter([], [])], continuous=False)
                plot.add_tools(lasso)
                plot.toolbar.active_drag = lasso
                plot.on_event(events.SelectionGeometry, functools.partial(self._lassoed, panel))

    def _layout(self) -> Any:
        left = [self._misfit.plot, *(_sized(panel.plot, 3) for panel in self._sections)]
        for panel in self._profiles:  # the last also holds the axis
            left.append(_sized(panel.plot, 2.4 if panel is self._along[-1] else 2))
        right = [
            _joined(layouts.row, [_sized(panel.plot, 1) for panel in row if panel], 1)
            for row in (self._maps, (self._decay, self._model))
            if row
        ]
        columns = [_joined(layouts.column, left, 3), _joined(layouts.column, right, 2.2)]
        top = [self._controls.layout, *([self._job.layout] if self._job else [])]
        rows = [*top, _joined(layouts.row, columns, 1), self._controls.footer]
        return layouts.column(rows, sizing_mode="stretch_both")

    def _show_maps(self) -> None:
        for panel in self._maps:
            panel.show(*self._controls.slice, self._controls.look)

    def _recolour(self) -> None:
        self._show_maps()
        self._show_sections(is_new=False)

    def _choose_line_at(self, index: int) -> None:
        if self._numbers[index] != self._number:
            self._choose_line(self._numbers[index], self._line.places[self._index])

    def _choose_line(self, number: float, near: Floats | None) -> None:
        """Go to a line, and to its sounding nearest to a place, or else its middle one."""
        self._number = number
        self._controls.choose_line(self._numbers.index(number))
        if self._job:
            self._invert(near, is_new=True)
        else:
            self._show_line(self._stored_line(number), near, is_new=True)

    def _show_line(self, line: ShownLine, near: Floats | None, is_new: bool) -> None:
        """Draw a line in every panel. Unless it `is_new`, they keep their zoom."""
        self._line, self._index = line, len(line) // 2 if near is None else line.nearest(near)
        other = self._shown[1].line(self._number) if self._shown[1:] else None
        self._other = other and other.aligned_with(line)
        # Each change goes to the browser alone, and would otherwise be drawn alone.
        heavy = [panel.plot for panel in (*self._sections, *self._profiles)]
        for plot in heavy:
            plot.hold_render = True
        try:
            if is_new:
                plots.set_range(self._misfit.plot.x_range, *line.section.ends)
            for plan in self._maps:
                plan.choose_line(line)
            self._misfit.show(line, self._other)
            for profile in self._profiles:
                profile.show(line, is_new)
            if self._decay:
                self._decay.choose_line(line)
            self._show_sections(is_new)
        finally:
            for plot in heavy:
                plot.hold_render = False

    def _show_sections(self, is_new: bool) -> None:
        look = self._controls.look
        if is_new:
            self._depth = self._controls.depth or self._line.section.depth()
        for panel, line in zip(self._sections, (self._line, self._other), strict=False):
            panel.show(line, look, self._depth, is_new)
        if is_new and self._sections[1:]:
            first, second = (panel.plot.y_range for panel in self._sections)
            plots.set_range(second, first.start, first.end)
        self._model.set_axes(look.conductivity, self._depth)
        self._choose(self._index)

    def _choose(self, index: int) -> None:
        """Go to one of the line's soundings."""
        line, self._dragging = self._line, None
        self._index = index = int(np.clip(index, 0, len(line) - 1))
        for along in self._along:
            along.cursor.location = float(line.section.kilometres[index])
        for plan in self._maps:
            plan.choose_place(line.places[index])
        if self._decay:
            self._decay.show(line, index)
        self._model.show(line, index, self._other)
        self._controls.describe(line, index, self._shown[0].line_name(line.number))

    def _tapped_map(self, event: Any) -> None:
        lines, place = self._shown[0].lines, np.array([event.x, event.y])
        distance = np.hypot(lines.x - event.x, lines.y - event.y)
        offered = (number for number in lines.rows if number in self._numbers)
        nearest = min(offered, key=lambda number: distance[lines.rows[number]].min())
        if nearest == self._number:
            self._choose(self._line.nearest(place))
        else:
            self._choose_line(nearest, place)

    def _tapped_line(self, event: Any) -> None:
        self._choose(int(np.abs(self._line.section.kilometres - event.x).argmin()))

    def _zoomed(self, event: Any) -> None:
        if (event.x0, event.x1) != self._zoom:
            self._zoom = event.x0, event.x1
            for profile in self._profiles:
                profile.draw(*self._zoom)

    def _press(self, key: str, is_fast: bool) -> None:
        if step := {"ArrowLeft": -1, "ArrowRight": 1}.get(key):
            self._choose(self._index + step * (10 if is_fast else 1))
        elif step := {"ArrowDown": -1, "ArrowUp": 1}.get(key):
            index = self._numbers.index(self._number) + step
            if 0 <= index < len(self._numbers):
                self._choose_line_at(index)
        elif key == "z" and self._job:
            self._job.undo()

    def _dragged(self, event: Any) -> None:
        line, index = self._line, self._index
        if not (self._decay and line.can_respond and np.isfinite(line.model(index)[0]).all()):
            return
        self._dragging = self._dragging or Dragging(line, index)
        if isinstance(event, events.PanStart):
            self._dragging.lift()
        conductivity = float(self._controls.look.conductivity.shown(np.array(event.x)))
        model, change = self._dragging.move(conductivity, event.y)
        self._model.draw("trial", model)
        self._decay.show(line, index, change)

    def _lassoed(self, panel: AlongLine | DecayPanel, event: Any) -> None:
        line, workshop, job = self._line, self._content.workshop, self._job
        is_current = self._number == line.number  # or else the next is still being inverted
        if event.final and event.geometry["type"] == "poly" and is_current and workshop and job:
            chosen = panel.inside(event.geometry, line, self._index)
            job.add_edits(line.edits(workshop.line_name(line.number), chosen, job.switches_on))

    def _invert(self, near: Floats | None = None, is_new: bool = False) -> None:
        """Have the chosen line inverted, and cancel any earlier request."""
        assert self._job is not None
        self._cancel.set()
        self._cancel = threading.Event()
        is_new = is_new or self._number != self._line.number
        near = self._line.places[self._index] if near is None else near
        self._controls.say("Inverting…")
        self._content.worker.submit(
            self._work, self._number, self._job.settings, self._cancel, near, is_new
        )

    def _work(
        self,
        number: float,
        settings: "Settings",
        cancel: threading.Event,
        near: Floats,
        is_new: bool,
    ) -> None:
        """Invert a line. This runs in the worker's thread, which may not touch the page."""
        workshop, started, line = self._content.workshop, time.perf_counter(), None
        assert workshop is not None
        if cancel.is_set():
            return
        try:
            result = workshop.invert(number, settings, cancel)
            line = Shown.of(result, "Inverted now").line(number)
            seconds, misfit = time.perf_counter() - started, result.misfit.median().item()
            news = f"Inverted {result.sizes['sounding']:,} soundings in {seconds:.1f} s."
            news += f" The median misfit is {misfit:.2f}."
        except CancelledError:
            return
        except InputError as error:
            news = f"Not inverted: {error}"
        except Exception as error:  # it would otherwise be lost with its thread
            news = f"Failed: {error!r}"

        def finish() -> None:
            if not cancel.is_set():
                if line:
                    self._show_line(line, near, is_new)
                self._controls.say(news)

        self._document.add_next_tick_callback(finish)
