"""The controls that every view has: the line, the map's slice, the colours, and the keys."""

from collections.abc import Callable
from typing import Any

import numpy as np
from bokeh import events, layouts, models

from aem.products.colouring import Colouring
from aem.viewer import map_panel
from aem.viewer.plots import Look
from aem.viewer.shown import Shown, ShownLine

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
    """Whatever it is given stays text."""
    return models.Div(name=name, render_as_text=True, disable_math=True, **options)


def _round(value: float) -> float:
    return float(f"{value:.2g}")


class Controls:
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
        self._layered, self._on_slice, self._on_look, self._on_key = (
            shown.layered,
            on_slice,
            on_look,
            on_key,
        )
        layered, self._is_setting = shown.layered, False
        self._chargeable = shown.chargeable.colouring if shown.chargeable else None
        self.look = Look(Colouring(), (_round(layered.limits[0]), _round(layered.limits[1])))
        options = [(str(index), name) for index, name in enumerate(line_names)]
        self._line: Any = models.Select(
            name="line", title="Line", options=options, value="0", width=130
        )
        kinds = [
            one
            for one, has in zip(
                map_panel.KINDS,
                (
                    True,
                    layered.has_elevation,
                    np.isfinite(layered.misfit).any(),
                    (layered.doi > 0).any(),
                ),
                strict=True,
            )
            if has
        ]
        self._kind: Any = models.Select(
            name="kind", title="Map", options=kinds, value=kinds[0], width=170
        )
        self._level: Any = models.Slider(
            name="level", width=220, start=0, end=1, value=0, format="0"
        )
        self._quantity: Any = models.RadioButtonGroup(
            name="quantity",
            labels=["Conductivity", "Resistivity", *["Chargeability"] * bool(shown.chargeable)],
            active=0,
        )
        self._colours: Any = models.Select(
            name="colours", title="Colours", options=_COLOUR_MAPS, value=_COLOUR_MAPS[0], width=110
        )
        self._ends: list[Any] = [
            models.NumericInput(name=name, mode="float", low=1e-9, width=95)
            for name in ("from", "to")
        ]
        self._depth: Any = models.NumericInput(
            name="depth",
            title="Section's depth (m)",
            mode="float",
            low=1,
            high=1e4,
            width=115,
            placeholder="automatic",
        )
        self._key: Any = models.TextInput(visible=False)
        self._sounding, self._status = (
            _text("sounding", sizing_mode="stretch_width"),
            _text("status", styles={"font-weight": "600"}),
        )
        self._set_levels()
        self._set_ends()

        self._line.on_change("value", lambda attr, old, new: on_line(int(new)))
        self._kind.on_change("value", lambda attr, old, new: self._change_kind())
        self._level.on_change("value_throttled", lambda attr, old, new: on_slice())
        self._quantity.on_change("active", lambda attr, old, new: self._change_colouring())
        self._colours.on_change("value", lambda attr, old, new: self._change_colouring())
        for one in self._ends:
            one.on_change("value", lambda attr, old, new: self._change_limits())
        self._depth.on_change("value", lambda attr, old, new: on_depth())
        self._key.on_change("value", lambda attr, old, new: self._press(*new.split()[:2]))

        mapped = [self._kind, self._level] * shown.is_placed
        parts = [
            self._line,
            self._quantity,
            self._colours,
            *self._ends,
            self._depth,
            models.Spacer(sizing_mode="stretch_width"),
            *mapped,
            self._key,
        ]
        for one in parts:
            one.align = "end"
        self.layout = layouts.row(parts, sizing_mode="stretch_width")
        hint = _text("help", text=_HELP, styles={"color": "#777777", "white-space": "pre"})
        self.footer = layouts.row(
            [self._sounding, self._status, hint],
            sizing_mode="stretch_width",
            styles={"background": "#f3f5f8"},
        )

    @property
    def slice(self) -> tuple[str, float]:
        """The kind of map, and its depth or elevation."""
        return self._kind.value, 0.0 if self._level.disabled else float(self._level.value)

    @property
    def depth(self) -> float | None:
        """To which sections are drawn, if that is not left to each line."""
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
        one, (x, y) = line.models.isel(sounding=index), line.places[index]
        parts = [f"Line {name}, sounding {index + 1} of {len(line)}"]
        if "fiducial" in one and np.isfinite(one.fiducial):
            parts.append(f"fiducial {one.fiducial.item():.10g}")
        if "x" in one.variables and np.isfinite(one.x):
            parts.append(f"{x:.0f} E, {y:.0f} N")
        if "reason" in one and one.reason.item():
            parts.append(str(one.reason.item())[:120])
        self._sounding.text = "; ".join(parts)

    def _set_levels(self) -> None:
        layered, kind = self._layered, self._kind.value
        seen = layered.doi[layered.doi > 0]
        deepest = float(np.percentile(seen, 90) if len(seen) else np.nanmedian(layered.bottom))
        step = 1 if deepest < 80 else 2 if deepest < 200 else 5
        deepest = step * max(round(deepest / step), 2)
        self._level.disabled = kind not in (map_panel.DEPTH, map_panel.ELEVATION)
        usual = step * round(min(deepest / 4, 50) / step)
        if kind == map_panel.ELEVATION:
            low, middle, high = (
                step * round(one / step)
                for one in np.percentile(layered.ground, [0, 50, 100]).tolist()
            )
            self._level.update(
                title="Elevation (m)",
                start=low - deepest,
                end=high,
                value=middle - usual,
                step=step,
            )
        elif kind == map_panel.DEPTH:
            self._level.update(title="Depth (m)", start=0, end=deepest, value=usual, step=step)

    def _change_kind(self) -> None:
        self._set_levels()
        self._on_slice()

    def _set_ends(self) -> None:
        self._is_setting, colouring = True, self.look.colouring
        ends, unit = (
            sorted(colouring.shown(np.array(self.look.limits))),
            "Ω·m" if colouring.resistivity else "S/m",
        )
        for widget, value in zip(self._ends, ends, strict=True):
            widget.update(value=float(f"{value:.3g}"), title=f"{widget.name.capitalize()} ({unit})")
        self._is_setting = False

    def _change_colouring(self) -> None:
        quantity = self._quantity.active
        colouring = Colouring(quantity == 1, self._colours.value)
        self.look = Look(colouring, self.look.limits, self._chargeable if quantity == 2 else None)
        for one in (self._colours, *self._ends):
            one.disabled = quantity == 2
        self._set_ends()
        self._on_look()

    def _change_limits(self) -> None:
        low, high = (one.value for one in self._ends)
        if self._is_setting:
            return
        if not (low and high and 0 < low < high):
            self.say("The colours' limits must be positive, with the lower first.")
            return
        least, most = sorted(self.look.colouring.shown(np.array([low, high], dtype=float)).tolist())
        self.look = Look(self.look.colouring, (least, most))
        self.say("")
        self._on_look()

    def _press(self, key: str, shift: str) -> None:
        if not key.startswith("Page"):
            self._on_key(key, shift == "true")
        elif not self._level.disabled:
            level, is_down = (
                self._level,
                (key == "PageDown") == (self._kind.value == map_panel.DEPTH),
            )
            level.value = float(
                np.clip(level.value + level.step * (1 if is_down else -1), level.start, level.end)
            )
            self._on_slice()
