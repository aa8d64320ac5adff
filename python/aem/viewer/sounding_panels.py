"""One sounding: its decays, and its model, whose layers can be dragged."""

from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource, FixedTicker, Span

from aem._arrays import Flags, Floats
from aem.products.decays import Series, stored_systems
from aem.products.probability import probability_density
from aem.viewer import plots
from aem.viewer.lasso import caught
from aem.viewer.shown import ShownLine


class DecayPanel:
    def __init__(self, series: list[Series]) -> None:
        self.plot = plot = plots.new_plot("decay", x_axis_type="log")
        plot.yaxis.ticker = FixedTicker()
        keys = ("time", "observed", "low", "high", "predicted", "culled", "trial")
        self._sources = [
            ColumnDataSource({key: [] for key in keys}, name=f"decay {i}")
            for i in range(len(series))
        ]
        for index, (one, source) in enumerate(zip(series, self._sources, strict=True)):
            drawn = {
                "source": source,
                "color": plots.SERIES_COLOURS[index % len(plots.SERIES_COLOURS)],
            }
            plot.segment("time", "low", "time", "high", **drawn)
            plot.line("time", "predicted", line_width=1.2, **drawn)
            plot.scatter("time", "observed", size=5, legend_label=one.name, **drawn)
            plot.scatter("time", "culled", source=source, marker="x", size=7, color="#888888")
            plot.line("time", "trial", source=source, color=plots.TRIAL, line_width=2)
        plot.legend[0].update(
            label_text_font_size="10px",
            padding=2,
            spacing=0,
            margin=4,
            location="bottom_left",
            border_line_color=None,
            background_fill_alpha=0.6,
        )
        self._axis, self._times, self._signs = plots.SignedLog(1.0), np.empty(0), np.empty(0)

    def choose_line(self, line: ShownLine) -> None:
        """The axes stay as they are along a line, so that its decays can be compared."""
        decays, systems = line.decays, stored_systems(line.models)
        assert decays is not None
        self._times, self._signs = decays.abscissa.copy(), np.ones(len(decays.times))
        for one in decays.series:
            self._signs[one.columns] = decays.sign(one)
            if systems and not one.is_pairs:
                self._times[one.columns] = 1e3 * systems[one.system]._delays
        shown = self._times[self._times > 0]
        self._times[~(self._times > 0)] = shown.min(initial=1) / 1.5  # within the turn-off
        self._axis = plots.SignedLog.for_data(decays.noise)
        self._axis.apply(self.plot, self._signs * decays.observed)
        flown = decays.flown
        shown = np.concatenate([self._times[one.columns] for one in flown])
        plots.set_range(self.plot.x_range, shown.min() / 1.3, shown.max() * 1.3)
        axes = (
            "Frequency (kHz)" if one.is_pairs else "Time after the turn-off (ms)" for one in flown
        )
        self.plot.xaxis.axis_label = ", or ".join(dict.fromkeys(axes))
        self.plot.yaxis.axis_label = plots.plain(
            "; ".join(dict.fromkeys(map(decays.units_of, flown)))
        )
        for item, one in zip(self.plot.legend[0].items, decays.series, strict=True):
            item.visible = any(one is other for other in flown)

    def show(self, line: ShownLine, index: int, change: Floats | None = None) -> None:
        """`change` is what a dragged model adds to the response."""
        decays = line.decays
        assert decays is not None
        observed, noise, predicted = (
            one[index] for one in (decays.observed, decays.noise, decays.predicted)
        )
        trial = predicted + (np.nan if change is None else change)
        parts = {"observed": observed, "low": observed - noise, "high": observed + noise}
        parts |= {"predicted": predicted, "culled": decays.culled[index], "trial": trial}
        for one, source in zip(decays.series, self._sources, strict=True):
            drawn = {
                key: self._axis(self._signs * values)[one.columns] for key, values in parts.items()
            }
            source.data = {"time": self._times[one.columns], **drawn}
        misfit = line.section.layered.misfit[line.section.rows[index]]
        self.plot.title.text = f"Misfit {misfit:.2f}" if np.isfinite(misfit) else "No misfit"
        if change is not None and np.isfinite(observed).any():
            before, after = (
                np.nanmean(((observed - one) / noise) ** 2) for one in (predicted, trial)
            )
            self.plot.title.text = f"Misfit {before:.2f}; as dragged, {after:,.2f}"

    def inside(self, outline: dict[str, Any], line: ShownLine, index: int) -> Flags:
        """Of all the line's data, (sounding, channel)."""
        assert line.decays is not None
        chosen = np.zeros(line.decays.observed.shape, dtype=bool)
        values = self._signs * np.fmax(line.decays.observed[index], line.decays.culled[index])
        chosen[index] = caught(outline, self._times, self._axis(values), is_x_log=True)
        return chosen


class ModelPanel:
    def __init__(self) -> None:
        self.plot = plot = plots.new_plot("model", "", x_axis_type="log")
        plot.yaxis.axis_label = "Depth (m)"
        keys = ("left", "right", "top", "bottom", "alpha")
        self._density = ColumnDataSource({key: [] for key in keys}, name="posterior")
        plot.quad(
            source=self._density,
            **{key: key for key in keys[:4]},
            fill_alpha="alpha",
            fill_color="#1565c0",
            line_color=None,
        )
        self._curves = {}
        looks: dict[str, dict[str, Any]] = {
            "other": {"color": "#999999", "line_width": 1.5},
            "low": {"color": plots.INK, "line_dash": "dotted"},
            "high": {"color": plots.INK, "line_dash": "dotted"},
            "model": {"color": plots.INK, "line_width": 2},
            "trial": {"color": plots.TRIAL, "line_width": 2},
        }
        for name, look in looks.items():
            self._curves[name] = ColumnDataSource({"x": [], "y": []}, name=f"{name} curve")
            plot.line("x", "y", source=self._curves[name], **look)
        self._doi = Span(dimension="width", location=0, line_dash="dashed", line_color="#666666")
        plot.add_layout(self._doi)

    def choose_line(self, look: plots.Look, depth: float) -> None:
        low, high = sorted(look.colouring.shown(np.array(look.limits)))
        plots.set_range(self.plot.x_range, low / 4, high * 4)
        plots.set_range(self.plot.y_range, depth, 0)
        self.plot.xaxis.axis_label = look.colouring.label

    def draw(self, name: str, model: tuple[Floats, Floats] | None, look: plots.Look) -> None:
        """`model` has the conductivities, and the depths to their edges."""
        values, edges = model or (np.empty(0), np.empty(0))
        depths = np.r_[edges[:-1], edges[-1:] + 1e4]  # the halfspace has no bottom
        self._curves[name].data = {
            "x": np.repeat(look.colouring.shown(values), 2),
            "y": np.repeat(depths, 2)[1:-1],
        }

    def show(self, line: ShownLine, index: int, other: ShownLine | None, look: plots.Look) -> None:
        model, one = line.model(index), line.models.isel(sounding=index)
        self.draw("model", model, look)
        self.draw("trial", None, look)
        self.draw("other", other.model(other.nearest(line.places[index])) if other else None, look)
        doi = line.section.layered.doi[line.section.rows[index]]
        self._doi.update(location=float(np.nan_to_num(doi)), visible=bool(doi > 0))
        for name, key in (("low", "conductivity_p10"), ("high", "conductivity_p90")):
            self.draw(name, (one[key].to_numpy(), model[1]) if key in one else None, look)
        self._density.data = {key: [] for key in self._density.data}
        if "conductivity_percentiles" in one and np.isfinite(model[0]).all():
            values = np.log10(one.conductivity_percentiles.to_numpy())
            edges, density = probability_density(values, one.percentile.to_numpy())
            layer, part = np.nonzero(density > 0.01)
            sides = look.colouring.shown(10**edges)
            most = np.percentile(density.max(axis=1), 70)
            parts = (
                sides[part],
                sides[part + 1],
                model[1][layer],
                model[1][layer + 1],
                0.8 * np.sqrt(np.minimum(density[layer, part] / most, 1)),
            )
            self._density.data = dict(zip(self._density.data, parts, strict=True))
        is_known = np.isfinite(model[0]).all()
        hint = ". Drag its layers." * (line.can_respond and bool(is_known))
        self.plot.title.text = f"Model{hint}" if is_known else "No model"


class Dragging:
    """Each layer that the pointer passes takes the conductivity at which it passes."""

    def __init__(self, line: ShownLine, index: int) -> None:
        self._line, self._index = line, index
        conductivity, self._edges = line.model(index)
        self._conductivity, self._first = conductivity.copy(), line.response(index, conductivity)
        self._last: tuple[int, float] | None = None

    def lift(self) -> None:
        self._last = None

    def move(self, conductivity: float, depth: float) -> tuple[tuple[Floats, Floats], Floats]:
        """The model, and the change in its response."""
        here = (
            int(np.searchsorted(self._edges[1:-1], depth)),
            float(np.clip(conductivity, 1e-6, 100)),
        )
        (first, start), (last, end) = sorted([self._last or here, here])
        self._conductivity[first : last + 1] = np.geomspace(start, end, last - first + 1)
        self._conductivity[here[0]], self._last = here[1], here
        change = self._line.response(self._index, self._conductivity) - self._first
        return (self._conductivity, self._edges), change
