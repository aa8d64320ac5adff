"""The controls that every view has: the line, the map's slice, the colours, and the keys."""

from collections.abc import Callable
from typing import Any

import numpy as np
from bokeh import events, layouts, models

from aem.products.quantities import conductivity_scale
from aem.viewer.map_panel import DEPTH, ELEVATION, SLICES
from aem.viewer.shown import Look, Shown, ShownLine

_COLOUR_MAPS = ["viridis", "turbo", "cividis", "magma", "Spectral_r", "RdYlBu_r", "gray"]
_HELP = "Click to choose.   ← → sounding (Shift for ten)   ↑ ↓ line   Page Up, Page Down slice"
_KEYS = """
let count = 0
document.addEventListener("keydown", (event) => {
  const target = event.composedPath()[0]
  const is_undo = event.key == "z" && (event.ctrlKey || event.metaKey)
  const is_taken = /INPUT|SELECT|TEXTAREA/.test(target.tagName) || target.role == "slider"
  if (!is_taken && (is_undo || /^(Arrow|Page)/.test(event.key))) {
    event.preventDefault()
    key.value = `${event.key} ${event.shiftKey} ${count++}`
  }
})
"""


def _text(name: str, **options: Any) -> Any:
    """Return a place for text, in which neither HTML nor TeX is read."""
    return models.Div(name=name, render_as_text=True, disable_math=True, **options)


def _menu(name: str, title: str, options: list[Any], first: str, width: int) -> Any:
    return models.Select(name=name, title=title, options=options, value=first, width=width)


def _number(name: str, **options: Any) -> Any:
    return models.NumericInput(name=name, mode="float", **options)


class Controls:
    """The rows above and below the plots. Each `on_` function is called when that changes."""

    def __init__(
        self,
        shown: Shown,
        line_names: list[str],
        on_line: Callable[[int], None],
        on_slice: Callable[[], None],
        on_look: Callable[[], None],
        on_depth: Callable[[], None],
        on_key: Callable[[str, bool], None],
    ) -> None:
        self._on_slice, self._on_look, self._on_key = on_slice, on_look, on_key
        self._layered, self._is_setting = shown.layered, False
        conductivity, *self._others = shown.per_layer.values()
        low, high = conductivity.colour_scale.span(conductivity.values)
        self._limits = float(f"{low:.2g}"), float(f"{high:.2g}")  # S/m

        lines = [(str(index), name) for index, name in enumerate(line_names)]
        kinds = [*(SLICES if shown.layered.has_elevation else [DEPTH]), *shown.per_sounding]
        labels = ["Conductivity", "Resistivity", *(other.title for other in self._others)]
        self._line = _menu("line", "Line", lines, "0", 130)
        self._kind = _menu("kind", "Map", kinds, DEPTH, 170)
        self._level: Any = models.Slider(
            name="level", width=220, start=0, end=1, value=0, format="0"
        )
        self._quantity: Any = models.RadioButtonGroup(name="quantity", labels=labels, active=0)
        self._colours = _menu("colours", "Colours", _COLOUR_MAPS, _COLOUR_MAPS[0], 110)
        self._ends = [_number(name, low=1e-9, width=95) for name in ("from", "to")]
        self._depth = _number("depth", low=1, high=1e4, width=115, placeholder="automatic")
        self._depth.title = "Section's depth (m)"
        self._key: Any = models.TextInput(visible=False)
        self._sounding = _text("sounding", sizing_mode="stretch_width")
        self._status = _text("status", styles={"font-weight": "600", "max-width": "55vw"})
        self._set_levels()
        self._set_ends()

        self._line.on_change("value", lambda attr, old, new: on_line(int(new)))
        self._kind.on_change("value", lambda attr, old, new: self._change_kind())
        self._level.on_change("value_throttled", lambda attr, old, new: on_slice())
        self._quantity.on_change("active", lambda attr, old, new: self._change_colours())
        self._colours.on_change("value", lambda attr, old, new: self._change_colours())
        for end in self._ends:
            end.on_change("value", lambda attr, old, new: self._change_limits())
        self._depth.on_change("value", lambda attr, old, new: on_depth())
        self._key.on_change("value", lambda attr, old, new: self._press(*new.split()[:2]))

        left = [self._line, self._quantity, self._colours, *self._ends, self._depth]
        right = [self._kind, self._level] if shown.is_placed else []
        widgets = [*left, models.Spacer(sizing_mode="stretch_width"), *right, self._key]
        for widget in widgets:
            widget.align = "end"
        self.layout = layouts.row(widgets, sizing_mode="stretch_width")
        hint = _text("help", text=_HELP, styles={"color": "#777777", "white-space": "pre"})
        self.footer = layouts.row([self._sounding, self._status, hint], sizing_mode="stretch_width")
        self.footer.styles = {"background": "#f3f5f8"}

    @property
    def look(self) -> Look:
        button = self._quantity.active  # conductivity, resistivity, and then the others
        scale = conductivity_scale(self._limits, button == 1, self._colours.value)
        if button < 2:
            return Look(scale, "conductivity", scale)
        return Look(scale, self._others[button - 2].name, self._others[button - 2].colour_scale)

    @property
    def slice(self) -> tuple[str, float]:
        """The kind of map, and its depth or elevation."""
        return self._kind.value, 0.0 if self._level.disabled else float(self._level.value)

    @property
    def depth(self) -> float | None:
        """The depth to which sections are drawn, if that is not left to each line."""
        return float(self._depth.value) if self._depth.value else None

    def listen_to_keys(self, document: Any) -> None:
        document.js_on_event(
            events.DocumentReady, models.CustomJS(args={"key": self._key}, code=_KEYS)
        )

    def choose_line(self, index: int) -> None:
        self._line.value = str(index)

    def say(self, news: str) -> None:
        self._status.text = news

    def describe(self, line: ShownLine, index: int, name: str) -> None:
        """Say in the footer which sounding is chosen."""
        sounding, (x, y) = line.models.isel(sounding=index), line.places[index]
        facts = [f"Line {name}, sounding {index + 1} of {len(line)}"]
        if "fiducial" in sounding and np.isfinite(sounding.fiducial):
            facts.append(f"fiducial {sounding.fiducial.item():.10g}")
        if "x" in sounding.variables and np.isfinite(sounding.x):
            facts.append(f"{x:.0f} E, {y:.0f} N")
        if "reason" in sounding and sounding.reason.item():
            facts.append(str(sounding.reason.item())[:120])
        self._sounding.text = "; ".join(facts)

    def _set_levels(self) -> None:
        """Give the slider round steps, down to what most soundings see."""
        layered, kind, slider = self._layered, self._kind.value, self._level
        seen = layered.doi[layered.doi > 0]
        deepest = float(np.percentile(seen, 90) if len(seen) else np.nanmedian(layered.bottom))
        step = 1 if deepest < 80 else 2 if deepest < 200 else 5
        deepest = step * max(round(deepest / step), 2)
        usual = step * round(min(deepest / 4, 50) / step)
        slider.disabled = kind not in SLICES
        if kind == DEPTH:
            slider.update(title="Depth (m)", start=0, end=deepest, value=usual, step=step)
        elif kind == ELEVATION:
            ground = np.percentile(layered.ground, [0, 50, 100]).tolist()
            low, middle, high = (step * round(level / step) for level in ground)
            start, value = low - deepest, middle - usual
            slider.update(title="Elevation (m)", start=start, end=high, value=value, step=step)

    def _change_kind(self) -> None:
        self._set_levels()
        self._on_slice()

    def _set_ends(self) -> None:
        scale = self.look.conductivity
        units = "Ω·m" if scale.is_reciprocal else "S/m"
        self._is_setting = True
        for end, value in zip(self._ends, sorted(scale.shown(np.array(self._limits))), strict=True):
            end.update(value=float(f"{value:.3g}"), title=f"{end.name.capitalize()} ({units})")
        self._is_setting = False

    def _change_colours(self) -> None:
        for widget in (self._colours, *self._ends):
            widget.disabled = self.look.name != "conductivity"
        self._set_ends()
        self._on_look()

    def _change_limits(self) -> None:
        low, high = (end.value for end in self._ends)
        if self._is_setting:
            return
        if not (low and high and 0 < low < high):
            self.say("The colours' limits must be positive, with the lower first.")
            return
        limits = self.look.conductivity.shown(np.array([low, high], dtype=float))
        self._limits = float(limits.min()), float(limits.max())
        self.say("")
        self._on_look()

    def _press(self, key: str, shift: str) -> None:
        slider = self._level
        if not key.startswith("Page"):
            self._on_key(key, shift == "true")
        elif not slider.disabled:
            is_increase = (key == "PageDown") == (self._kind.value == DEPTH)
            level = slider.value + (slider.step if is_increase else -slider.step)
            slider.value = float(np.clip(level, slider.start, slider.end))
            self._on_slice()
