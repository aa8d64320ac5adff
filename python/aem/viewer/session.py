"""One browser tab: its panels, and how they follow each other."""

import contextlib
import functools
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from bokeh import events, layouts, models

from aem._arrays import Flags, Floats
from aem.errors import InputError
from aem.survey.logs import BoreholeLog
from aem.viewer import plots
from aem.viewer.controls import Controls
from aem.viewer.lasso import edits_for
from aem.viewer.line_panels import MisfitPanel, ProfilePanel, SectionPanel, soundings_inside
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


class Session:
    def __init__(self, content: Content, document: Any) -> None:
        self._content, self._document = content, document
        self._shown = [one.shown for one in content.mappers]
        first, workshop = self._shown[0], content.workshop
        self._numbers = list(workshop.lines if workshop else first.lines.rows)
        self._number = next(one for one in self._numbers if one in first.lines.rows)
        self._line = first.line(self._number)
        assert self._line is not None
        self._other: ShownLine | None = None
        self._index, self._depth, self._cancel = len(self._line) // 2, 100.0, threading.Event()
        self._dragging: Dragging | None = None
        self._zoom = 0.0, 0.0

        names = [first.line_name(one) for one in self._numbers]
        self._controls = Controls(
            first,
            names,
            self._choose_line_at,
            self._show_maps,
            self._recolour,
            lambda: self._show_line(is_new=True),
            self._press,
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

    def _make_panels(self) -> None:
        logs, distance = self._content.logs, models.Range1d(0, 1)
        self._maps: list[MapPanel] = []
        for mapper, name in zip(self._content.mappers, ("map", "other map"), strict=False):
            if mapper.shown.is_placed:
                self._maps.append(
                    MapPanel(mapper, name, logs, self._maps[0].plot if self._maps else None)
                )
        names = ["section", "other section"][: len(self._shown)]
        self._sections = [SectionPanel(name, distance, logs) for name in names]
        self._misfit, self._model = MisfitPanel(distance), ModelPanel()
        series = self._line.decays.series if self._line and self._line.decays else []
        own = self._line.series[:_MOST_PROFILES] if self._line else []
        self._profiles = [ProfilePanel(one, place, distance) for place, one in enumerate(own)]
        self._decay = DecayPanel(series) if series else None
        self._along = [self._misfit, *self._sections, *self._profiles]
        self._along[-1].plot.xaxis[0].update(visible=True, axis_label="Distance (km)")

    def _link_panels(self) -> None:
        for panel in self._maps:
            panel.plot.on_event(events.Tap, self._tapped_map)
        for along in self._along:
            along.plot.on_event(events.Tap, self._tapped_line)
            along.plot.on_event(events.RangesUpdate, self._zoomed)
        for kind in (events.PanStart, events.Pan):
            self._model.plot.on_event(kind, self._dragged)
        self._model.plot.on_event(events.DoubleTap, lambda event: self._choose(self._index))
        editable: list[Any] = [*self._along, self._decay] if self._job and self._decay else []
        for one in editable:
            # It selects nothing in the browser; only its outline matters.
            lasso = models.LassoSelectTool(renderers=[one.plot.scatter([], [])], continuous=False)
            one.plot.add_tools(lasso)
            one.plot.toolbar.active_drag = lasso
            one.plot.on_event(events.SelectionGeometry, functools.partial(self._lassoed, one))

    def _layout(self) -> Any:
        def sized(part: Any, share: float) -> Any:
            part.styles = {"flex": f"{share} 1 0", "min-height": "0", "min-width": "0"}
            return part

        def joined(join: Any, parts: list[Any], share: float) -> Any:
            return sized(join(parts, sizing_mode="stretch_both"), share)

        along = [self._misfit.plot, *(sized(one.plot, 3) for one in self._sections)]
        along += [sized(one.plot, 2.4 if one is self._along[-1] else 2) for one in self._profiles]
        sounding = [sized(one.plot, 1) for one in (self._decay, self._model) if one]
        side = [joined(layouts.row, [sized(one.plot, 1) for one in self._maps], 1)] * bool(
            self._maps
        )
        side.append(joined(layouts.row, sounding, 1))
        body = joined(
            layouts.row, [joined(layouts.column, along, 3), joined(layouts.column, side, 2.2)], 1
        )
        top = [self._controls.layout, *([self._job.layout] if self._job else [])]
        return layouts.column([*top, body, self._controls.footer], sizing_mode="stretch_both")

    def _show_maps(self) -> None:
        for panel in self._maps:
            panel.show(*self._controls.slice, self._controls.look)

    def _recolour(self) -> None:
        self._show_maps()
        self._show_line(is_new=False)

    def _choose_line_at(self, index: int) -> None:
        if self._numbers[index] != self._number:
            self._choose_line(self._numbers[index], self._place)

    @property
    def _place(self) -> Floats | None:
        return self._line.places[self._index] if self._line else None

    def _choose_line(self, number: float, near: Floats | None) -> None:
        self._number = number
        self._controls.choose_line(self._numbers.index(number))
        if self._job:
            self._invert(near, is_new=True)
        else:
            with self._drawn_once():
                self._take(self._shown[0].line(number), near, is_new=True)

    @contextlib.contextmanager
    def _drawn_once(self) -> Iterator[None]:
        """Each change goes to the browser alone, and would otherwise be drawn alone."""
        heavy = [one.plot for one in (*self._sections, *self._profiles)]
        for plot in heavy:
            plot.hold_render = True
        try:
            yield
        finally:
            for plot in heavy:
                plot.hold_render = False

    def _take(self, line: ShownLine | None, near: Floats | None, is_new: bool) -> None:
        assert line is not None
        self._line, self._index = line, len(line) // 2 if near is None else line.nearest(near)
        other = self._shown[1].line(self._number) if self._shown[1:] else None
        self._other = other and other.aligned_with(line)
        if is_new:
            plots.set_range(self._misfit.plot.x_range, *line.section.ends)
        for panel in self._maps:
            panel.choose_line(line)
        self._misfit.show(line, self._other)
        for profile in self._profiles:
            profile.show(line, is_new)
        if self._decay:
            self._decay.choose_line(line)
        self._show_line(is_new)

    def _show_line(self, is_new: bool) -> None:
        if is_new and self._line:
            self._depth = self._controls.depth or self._line.section.depth()
        for panel, line in zip(self._sections, (self._line, self._other), strict=False):
            panel.show(line, self._controls.look, self._depth, is_new)
        if is_new and self._sections[1:]:
            first, second = (one.plot.y_range for one in self._sections)
            plots.set_range(second, first.start, first.end)
        self._model.choose_line(self._controls.look, self._depth)
        self._choose(self._index)

    def _choose(self, index: int) -> None:
        line = self._line
        assert line is not None
        self._index, self._dragging = int(np.clip(index, 0, len(line) - 1)), None
        for along in self._along:
            along.cursor.location = float(line.kilometres[self._index])
        for panel in self._maps:
            panel.choose_place(line.places[self._index])
        if self._decay:
            self._decay.show(line, self._index)
        self._model.show(line, self._index, self._other, self._controls.look)
        self._controls.describe(line, self._index, self._shown[0].line_name(line.number))

    def _tapped_map(self, event: Any) -> None:
        lines, place = self._shown[0].lines, np.array([event.x, event.y])
        gaps = {
            n: np.hypot(lines.x[r] - place[0], lines.y[r] - place[1]).min()
            for n, r in lines.rows.items()
            if n in self._numbers
        }
        number = min(gaps, key=gaps.__getitem__)
        if number != self._number:
            self._choose_line(number, place)
        elif self._line:
            self._choose(self._line.nearest(place))

    def _zoomed(self, event: Any) -> None:
        for profile in self._profiles if (event.x0, event.x1) != self._zoom else ():
            profile.draw(event.x0, event.x1)
        self._zoom = event.x0, event.x1

    def _tapped_line(self, event: Any) -> None:
        if self._line:
            self._choose(int(np.abs(self._line.kilometres - event.x).argmin()))

    def _press(self, key: str, is_fast: bool) -> None:
        if step := {"ArrowLeft": -1, "ArrowRight": 1}.get(key):
            self._choose(self._index + step * (10 if is_fast else 1))
        elif step := {"ArrowDown": -1, "ArrowUp": 1}.get(key):
            self._choose_line_at(
                int(np.clip(self._numbers.index(self._number) + step, 0, len(self._numbers) - 1))
            )
        elif key == "z" and self._job:
            self._job.undo()

    def _dragged(self, event: Any) -> None:
        line, look = self._line, self._controls.look
        if not (
            line
            and self._decay
            and line.can_respond
            and np.isfinite(line.model(self._index)[0]).all()
        ):
            return
        self._dragging = self._dragging or Dragging(line, self._index)
        if isinstance(event, events.PanStart):
            self._dragging.lift()
        model, change = self._dragging.move(float(look.colouring.shown(np.array(event.x))), event.y)
        self._model.draw("trial", model, look)
        self._decay.show(line, self._index, change)

    def _lassoed(self, panel: Any, event: Any) -> None:
        line, workshop, outline = self._line, self._content.workshop, event.geometry
        if not (
            event.final
            and outline["type"] == "poly"
            and line
            and line.decays
            and workshop
            and self._job
        ):
            return
        if self._number != line.number:
            return  # the next line is still being inverted
        shape = line.decays.observed.shape
        chosen: Flags
        if isinstance(panel, DecayPanel):
            chosen = panel.inside(outline, line, self._index)
        elif isinstance(panel, ProfilePanel):
            chosen = panel.inside(outline, shape)
        else:
            chosen = soundings_inside(outline, line.kilometres, shape)
        self._job.add_edits(
            edits_for(line, workshop.line_name(self._number), chosen, self._job.switches_on)
        )

    def _invert(self, near: Floats | None = None, is_new: bool = False) -> None:
        """A newer request cancels this one, and inherits its need for a new view."""
        assert self._job is not None
        self._cancel.set()
        self._cancel = threading.Event()
        is_new = is_new or not self._line or self._number != self._line.number
        near = self._place if near is None else near
        self._controls.say("Inverting…")
        self._content.worker.submit(
            self._work, self._number, self._job.settings, self._cancel, near, is_new
        )

    def _work(
        self,
        number: float,
        settings: "Settings",
        cancel: threading.Event,
        near: Floats | None,
        is_new: bool,
    ) -> None:
        """In the worker's thread, which may not touch the page."""
        workshop, started, line = self._content.workshop, time.perf_counter(), None
        assert workshop is not None
        try:
            if cancel.is_set():
                return
            result = workshop.invert(number, settings, cancel)
            line = Shown.of(result, "Inverted now").line(number)
            seconds, misfit = time.perf_counter() - started, result.misfit.median().item()
            news = f"Inverted {result.sizes['sounding']:,} soundings in {seconds:.1f} s."
            news += f" The median misfit is {misfit:.2f}."
        except CancelledError:
            return
        except Exception as error:  # it would otherwise be lost with its thread
            news = (
                f"Not inverted: {error}" if isinstance(error, InputError) else f"Failed: {error!r}"
            )

        def finish() -> None:
            if not cancel.is_set():
                if line:
                    with self._drawn_once():
                        self._take(line, near, is_new)
                self._controls.say(news)

        self._document.add_next_tick_callback(finish)
