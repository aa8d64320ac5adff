"""One sounding: its decays, and its model, whose layers can be dragged."""

from typing import Any

import numpy as np
import xarray
from bokeh.models import FixedTicker, Span

from aem._arrays import Flags, Floats
from aem.products.decays import Series, stored_systems
from aem.products.quantities import ColourScale, probability_density
from aem.viewer import plots
from aem.viewer.shown import ShownLine

_DRAGGED_LIMITS = 1e-6, 100.0  # S/m
_DECAY_COLUMNS = "time observed low high predicted culled trial"
_CURVES: dict[str, dict[str, Any]] = {
    "other": {"color": "#999999", "line_width": 1.5},
    "low": {"color": plots.INK, "line_dash": "dotted"},
    "high": {"color": plots.INK, "line_dash": "dotted"},
    "model": {"color": plots.INK, "line_width": 2},
    "trial": {"color": plots.TRIAL, "line_width": 2},
}


class DecayPanel:
    def __init__(self, every_series: list[Series]) -> None:
        self.plot = plot = plots.new_plot("decay", x_axis_type="log")
        plot.yaxis.ticker, self._sources = FixedTicker(), []
        for index, series in enumerate(every_series):
            source = plots.new_source(_DECAY_COLUMNS, f"decay {index}")
            colour = plots.SERIES_COLOURS[index % len(plots.SERIES_COLOURS)]
            drawn = {"source": source, "color": colour}
            plot.segment("time", "low", "time", "high", **drawn)
            plot.line("time", "predicted", line_width=1.2, **drawn)
            plot.scatter("time", "observed", size=5, legend_label=series.name, **drawn)
            plot.scatter("time", "culled", source=source, marker="x", size=7, color="#888888")
            plot.line("time", "trial", source=source, color=plots.TRIAL, line_width=2)
            self._sources.append(source)
        legend = plot.legend[0]
        legend.update(location="bottom_left", padding=2, spacing=0, margin=4)
        legend.update(
            label_text_font_size="10px", border_line_color=None, background_fill_alpha=0.6
        )

    def choose_line(self, line: ShownLine) -> None:
        """Set the axes, which stay as they are along a line so that its decays can be compared."""
        decays, systems, plot = line.decays, stored_systems(line.models), self.plot
        assert decays is not None
        times, signs = decays.abscissa.copy(), np.ones(len(decays.times))
        for series in decays.series:
            signs[series.columns] = decays.sign(series)
            if systems and not series.is_pairs:
                times[series.columns] = 1e3 * systems[series.system]._delays
        is_after = times > 0
        times[~is_after] = times[is_after].min(initial=1) / 1.5  # gates within the turn-off
        self._times, self._signs, self._axis = times, signs, plots.SignedLog.for_data(decays.noise)
        self._axis.apply(plot, signs * decays.observed)
        flown = decays.flown
        shown = np.concatenate([times[series.columns] for series in flown])
        plots.set_range(plot.x_range, shown.min() / 1.3, shown.max() * 1.3)
        labels = {True: "Frequency (kHz)", False: "Time after the turn-off (ms)"}
        needed = dict.fromkeys(labels[series.is_pairs] for series in flown)
        plot.xaxis.axis_label = ", or ".join(needed)
        plot.yaxis.axis_label = plots.plain("; ".join(dict.fromkeys(map(decays.units_of, flown))))
        for item, series in zip(plot.legend[0].items, decays.series, strict=True):
            item.visible = any(series is other for other in flown)

    def show(self, line: ShownLine, index: int, change: Floats | None = None) -> None:
        """Draw one sounding. `change` is what a dragged model adds to the response."""
        decays = line.decays
        assert decays is not None
        observed, noise = decays.observed[index], decays.noise[index]
        predicted, culled = decays.predicted[index], decays.culled[index]
        trial = predicted + (np.nan if change is None else change)
        curves = observed, observed - noise, observed + noise, predicted, culled, trial
        drawn = self._axis(self._signs * np.array(curves))
        for series, source in zip(decays.series, self._sources, strict=True):
            plots.fill(source, self._times[series.columns], *drawn.take(series.columns, axis=1))
        misfit = line.section.layered.misfit[line.section.rows[index]]
        if change is not None and np.isfinite(observed).any():
            before, after = np.nanmean(((observed - [predicted, trial]) / noise) ** 2, axis=1)
            self.plot.title.text = f"Misfit {before:.2f}; as dragged, {after:,.2f}"
        else:
            self.plot.title.text = f"Misfit {misfit:.2f}" if np.isfinite(misfit) else "No misfit"

    def inside(self, outline: plots.Outline, line: ShownLine, index: int) -> Flags:
        """Return which of the line's data lie inside a lasso, as (sounding, channel)."""
        assert line.decays is not None
        chosen = np.zeros(line.decays.observed.shape, dtype=bool)
        heights = self._axis(self._signs * line.decays.measured[index])
        chosen[index] = plots.caught(outline, self._times, heights, is_x_log=True)
        return chosen


class ModelPanel:
    """A sounding's model, with any posterior, a second result's model and a dragged one."""

    def __init__(self) -> None:
        self.plot = plot = plots.new_plot("model", "", x_axis_type="log")
        plot.yaxis.axis_label = "Depth (m)"
        self._density = plots.new_source("left right top bottom alpha", "posterior")
        shading = {"fill_alpha": "alpha", "fill_color": "#1565c0", "line_color": None}
        plot.quad("left", "right", "top", "bottom", source=self._density, **shading)
        self._curves = {name: plots.new_source("x y", f"{name} curve") for name in _CURVES}
        for name, pen in _CURVES.items():
            plot.line("x", "y", source=self._curves[name], **pen)
        self._doi = Span(dimension="width", location=0, line_dash="dashed", line_color="#666666")
        plot.add_layout(self._doi)

    def set_axes(self, scale: ColourScale, depth: float) -> None:
        """Show conductivity or resistivity as that scale does, over a somewhat wider range."""
        self._scale = scale
        low, high = sorted(scale.shown(np.array(scale.limits)))
        plots.set_range(self.plot.x_range, low / 4, high * 4)
        plots.set_range(self.plot.y_range, depth, 0)
        self.plot.xaxis.axis_label = scale.label

    def draw(self, name: str, model: tuple[Floats, Floats] | None) -> None:
        """Draw one of the curves, from conductivities and the depths to their edges; or hide it."""
        conductivity, edges = model or (np.empty(0), np.empty(0))
        depths = np.r_[edges[:-1], edges[-1:] + 1e4]  # the halfspace has no bottom
        x = np.repeat(self._scale.shown(conductivity), 2)
        plots.fill(self._curves[name], x, np.repeat(depths, 2)[1:-1])

    def show(self, line: ShownLine, index: int, other: ShownLine | None) -> None:
        (conductivity, edges), sounding = line.model(index), line.models.isel(sounding=index)
        self.draw("model", (conductivity, edges))
        self.draw("trial", None)
        self.draw("other", other.model(other.nearest(line.places[index])) if other else None)
        for name, bound in (("low", "conductivity_p10"), ("high", "conductivity_p90")):
            self.draw(name, (sounding[bound].to_numpy(), edges) if bound in sounding else None)
        doi = line.section.layered.doi[line.section.rows[index]]
        self._doi.update(location=float(np.nan_to_num(doi)), visible=bool(doi > 0))
        has_model = np.isfinite(conductivity).all()
        if has_model and "conductivity_percentiles" in sounding:
            self._show_density(sounding, edges)
        else:
            plots.fill(self._density)
        title = "Model. Drag its layers." if line.can_respond else "Model"
        self.plot.title.text = title if has_model else "No model"

    def _show_density(self, sounding: xarray.Dataset, depths: Floats) -> None:
        edges, density = probability_density(sounding)
        layer, column = np.nonzero(density > 0.01)
        x, saturated = self._scale.shown(10**edges), np.percentile(density.max(axis=1), 70)
        alpha = 0.8 * np.sqrt(np.minimum(density[layer, column] / saturated, 1))
        plots.fill(self._density, x[column], x[column + 1], depths[layer], depths[layer + 1], alpha)


class Dragging:
    """Gives each layer that the pointer passes the conductivity at which it passes."""

    def __init__(self, line: ShownLine, index: int) -> None:
        self._line, self._index = line, index
        conductivity, self._edges = line.model(index)
        self._conductivity, self._first = conductivity.copy(), line.response(index, conductivity)
        self._last: tuple[int, float] | None = None

    def lift(self) -> None:
        self._last = None

    def move(self, conductivity: float, depth: float) -> tuple[tuple[Floats, Floats], Floats]:
        """Move the pointer, and return the model and the change in its response."""
        layer = int(np.searchsorted(self._edges[1:-1], depth))
        here = layer, float(np.clip(conductivity, *_DRAGGED_LIMITS))
        (first, start), (last, end) = sorted([self._last or here, here])
        self._conductivity[first : last + 1] = np.geomspace(start, end, last - first + 1)
        self._conductivity[layer], self._last = here[1], here
        change = self._line.response(self._index, self._conductivity) - self._first
        return (self._conductivity, self._edges), change
