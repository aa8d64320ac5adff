"""The controls of a job or a survey: its settings, the lasso's sense, undo and save."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from bokeh import layouts, models

from aem.errors import InputError
from aem.formats.tables.edits import Edit
from aem.methods import DEFAULT
from aem.viewer.workshop import Settings, Workshop, quick_methods

_SMOOTHNESS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)
_NOISE = (0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 5.0)
_NORMS = [("l2", "smooth"), ("l1", "blocky"), ("sharp", "sharp")]


def _factors(name: str, title: str, values: tuple[float, ...]) -> Any:
    names = [f"× {value:g}" for value in values]
    return models.CategoricalSlider(
        name=name, title=title, categories=names, value="× 1", width=130
    )


class JobPanel:
    """A row of controls. It calls `on_change` when the settings are new, and `say` with news."""

    def __init__(
        self,
        workshop: Workshop,
        line: Callable[[], float],
        on_change: Callable[[], None],
        say: Callable[[str], None],
    ) -> None:
        self._workshop, self._line, self._on_change, self._say = workshop, line, on_change, say
        self._history, self._is_restoring, self._asked = [workshop.first], False, list[Any]()
        methods = [(method.name, method.title) for method in quick_methods()]
        self._widgets: dict[str, Any] = {
            "method": models.Select(name="method", title="Method", options=methods, width=170),
            "norm": models.Select(name="norm", title="Model", options=_NORMS, width=90),
            "smoothness": _factors("smoothness", "Smoothness", _SMOOTHNESS),
            "noise": _factors("noise", "Noise", _NOISE),
            "reference": models.NumericInput(
                name="reference",
                title="Reference (S/m)",
                mode="float",
                low=1e-6,
                high=10,
                width=110,
                placeholder=f"{workshop.reference:.3g}",
            ),
        }
        self._sense = models.RadioButtonGroup(
            name="sense", labels=["Lasso culls", "Lasso restores"], active=0
        )
        self._undo = models.Button(name="undo", label="Undo")
        self._name = models.TextInput(
            name="file name", title="Save as", value=workshop.save_name, width=190
        )
        self._only = models.Checkbox(name="only", label="Only this line", margin=(5, 5, 10, 5))
        self._save = models.Button(name="save", label="Save", button_type="primary")
        self._restore()
        for key, widget in self._widgets.items():
            is_slider = key in ("smoothness", "noise")
            widget.on_change(
                "value_throttled" if is_slider else "value",
                lambda attr, old, new, key=key: self._set(key, new),
            )
        self._undo.on_click(self.undo)
        self._save.on_click(self._saved)
        parts = [
            *self._widgets.values(),
            self._sense,
            self._undo,
            models.Spacer(sizing_mode="stretch_width"),
            self._name,
            self._only,
            self._save,
        ]
        for part in parts:
            part.align = "end"
        self.layout = layouts.row(
            parts, sizing_mode="stretch_width", styles={"background": "#f3f5f8"}
        )

    @property
    def settings(self) -> Settings:
        return self._history[-1]

    @property
    def switches_on(self) -> bool:
        return bool(self._sense.active)

    def _set(self, key: str, value: Any) -> None:
        if not self._is_restoring:
            value = float(value[2:]) if key in ("smoothness", "noise") else value
            self._push(replace(self.settings, **{key: value}))

    def add_edits(self, edits: list[Edit]) -> None:
        self._push(replace(self.settings, edits=(*self.settings.edits, *edits)))

    def _push(self, settings: Settings) -> None:
        if settings != self.settings:
            self._history.append(settings)
            self._restore()
            self._on_change()

    def undo(self) -> None:
        if len(self._history) > 1:
            self._history.pop()
            self._restore()
            self._on_change()

    def _restore(self) -> None:
        self._is_restoring = True
        for key, widget in self._widgets.items():
            value = getattr(self.settings, key)
            widget.value = f"× {value:g}" if key in ("smoothness", "noise") else value
        self._is_restoring, self._undo.disabled = False, len(self._history) == 1
        if [state.method for state in self._history[-2:]] != [self.settings.method] * 2:
            # The other methods tie a line to its neighbours, which are not on the screen.
            self._only.active = self.settings.method != DEFAULT.name
        self._ask([])

    def _ask(self, paths: list[Any]) -> None:
        self._asked = paths
        self._save.update(
            label="Replace" if paths else "Save", button_type="danger" if paths else "primary"
        )

    def _saved(self) -> None:
        name, settings = self._name.value, self.settings
        try:
            there = [path for path in self._workshop.targets(name, settings) if path.exists()]
            if there and there != self._asked and not {*there} & {*self._workshop.inputs}:
                self._ask(there)
                self._say(f"{there[0].name} exists. Press Replace, or give another name.")
                return
            news = self._workshop.save(
                name, settings, self._line() if self._only.active else None, there == self._asked
            )
        except (InputError, OSError) as error:
            self._say(f"Not saved: {error}")
            return
        self._ask([])
        self._say(news)
