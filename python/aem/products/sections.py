"""Figures of sections (Billabong Creek report, section 6.4)."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray
from matplotlib import patheffects
from matplotlib.axes import Axes

from aem._arrays import Floats
from aem.errors import InputError, require_flags, some_of
from aem.products import drawing, quantities
from aem.products.layered import LayeredModels
from aem.products.line_section import MEDIAN_SOUNDINGS, Section
from aem.products.options import COLOURS, ProductOptions
from aem.products.quantities import MISFIT, Quantity
from aem.survey.logs import BoreholeLog, checked_logs
from aem.survey.plots import Figure

_HALO = [patheffects.withStroke(linewidth=2.4, foreground="white")]
_LOGS_ACROSS, _LETTERS_ACROSS = 85, 150  # that would fill a section's width
_LOG_NAME: dict[str, Any] = {"ha": "center", "va": "top", "size": "small", "parse_math": False}


def draw_section(
    axes: Axes, section: Section, quantity: Quantity, depth: float, median: int
) -> None:
    """Draw the quantity down to `depth`, with the ground and the depth of investigation."""
    image = section.image(quantity, depth, median)
    drawing.show_colours(axes, image.colours, image.extent)
    axes.plot(*section.broken(section.ground), color="black", linewidth=0.8)
    if np.isfinite(image.doi_level).any():
        label = "Depth of investigation (pale below)"
        axes.plot(*section.broken(image.doi_level), color="0.25", linewidth=0.7, label=label)
    left, right, low, high = image.extent
    axes.set(xlim=(left, right), ylim=(low, high + 0.1 * (high - low)))
    axes.set_ylabel(section.layered.vertical_label)


def draw_logs(
    axes: Axes, section: Section, quantity: Quantity, logs: Sequence[BoreholeLog]
) -> None:
    """Draw the logs near the line in the section's colours, named where there is room."""
    if quantity.from_conductivity is None:
        return
    (left, right), high, labelled_to = axes.get_xlim(), axes.get_ylim()[1], -np.inf
    scale = quantity.colour_scale
    for log, at, edges in section.logs_beside(logs):
        sides = at + (right - left) / (2 * _LOGS_ACROSS) * np.array([-1, 1])
        readings = quantity.from_conductivity(np.array(log.conductivity, float)[:, None])
        colours = scale.mappable(readings).to_rgba(scale.shown(readings))
        axes.pcolormesh(sides, edges, colours, zorder=3)
        outline = sides[[0, 1, 1, 0, 0]], edges[[0, 0, -1, -1, 0]]
        axes.plot(*outline, color="black", linewidth=0.6, zorder=4)
        name = log.name[:20]
        half_width = (right - left) * len(name) / (2 * _LETTERS_ACROSS)
        if at - half_width > labelled_to:
            middle = min(max(at, left + half_width), right - half_width)
            axes.annotate(name, (middle, high), (0, -3), textcoords="offset points", **_LOG_NAME)
            labelled_to = middle + half_width


class Sections:
    """Draws one section after another on the same figure, which is twice as fast as making each."""

    def __init__(
        self,
        layered: LayeredModels,
        quantity: Quantity,
        logs: Sequence[BoreholeLog] = (),
        basement: Floats | None = None,
        basement_label: str = "Basement",
    ) -> None:
        self._layered, self._quantity = layered.with_positions(), quantity
        self._is_placed = self._layered is layered
        self._logs, self._basement, self._basement_label = logs, basement, basement_label
        self._legend: list[str] = []

    @cached_property
    def _frame(self) -> tuple[drawing.Sheet, Axes, Axes]:
        # A fixed layout is several times as fast as a fitted one.
        figure, scale = drawing.Sheet(figsize=(12, 5)), self._quantity.colour_scale
        axes = figure.add_axes((0.07, 0.17, 0.83, 0.58))
        fit = figure.add_axes((0.07, 0.78, 0.83, 0.15), sharex=axes)
        bar = figure.add_axes((0.915, 0.17, 0.013, 0.58))
        drawing.colour_bar(figure, scale.mappable(self._quantity.values), scale.label, cax=bar)
        fit.set(yscale="log", ylabel=MISFIT)
        fit.tick_params(labelbottom=False)
        figure.changing = axes, fit
        return figure, axes, fit

    def figure(
        self,
        line: float,
        depth: float | None = None,
        median: int = MEDIAN_SOUNDINGS,
        panel: Section | None = None,
    ) -> Figure:
        """Draw a whole line, or one panel of it. The figure lasts until the next is asked for."""
        (figure, axes, fit), layered = self._frame, self._layered
        for old in (*axes.images, *axes.lines, *axes.collections, *axes.texts, *fit.lines):
            old.remove()
        section = panel or Section.of(layered, layered.lines.rows[line])
        draw_section(axes, section, self._quantity, depth or section.depth(), median)
        if self._basement is not None and (self._basement[section.rows] > 0).any():
            level = section.broken(section.ground - self._basement[section.rows])
            axes.plot(*level, color="crimson", lw=1, path_effects=_HALO, label=self._basement_label)
        if self._is_placed:
            draw_logs(axes, section, self._quantity, self._logs)
            (x, y), bearing = section.start, np.degrees(np.arctan2(*section.along)) % 360
            axes.set_xlabel(f"Distance (km) from {x:.0f} E, {y:.0f} N, towards {bearing:03.0f}°")
        else:
            axes.set_xlabel("Soundings (thousands)")
        labels = axes.get_legend_handles_labels()[1]
        if labels != self._legend:
            self._legend, figure.legends, figure.backdrop = labels, [], None
            if labels:
                figure.legend(loc="lower left", bbox_to_anchor=(0.06, 0), ncols=2, frameon=False)
        _draw_misfit(fit, section)
        _place_labels(figure, axes, "")
        _place_labels(figure, fit, f"Line {layered.line_name(line)}".replace("Line Tie ", "Tie "))
        return figure


def _place_labels(figure: Figure, axes: Axes, title: str) -> None:
    """Fix the labels' places, to find which Matplotlib would lay out every tick's text."""
    width, height = axes.get_position().size * figure.get_size_inches()
    axes.yaxis.set_label_coords(-0.56 / width, 0.5)
    axes.xaxis.set_label_coords(0.5, -0.3 / height)
    axes.set_title(title, loc="left", parse_math=False, y=1)


def _draw_misfit(axes: Axes, section: Section) -> None:
    misfit = section.misfit
    low, high = np.nanmin(misfit, initial=1) / 1.5, np.nanmax(misfit, initial=2) * 1.5
    axes.plot(*section.broken(misfit), color="black", linewidth=0.6)
    axes.axhline(1, color="0.6", linewidth=0.6, zorder=0)
    axes.set_ylim(low, high)
    # The panel is low, so it takes the sparser ticks of a wider span.
    drawing.plain_log_ticks(axes.yaxis, low / 30, high * 30 if high > 10 else high)


def plot_section(
    models: xarray.Dataset,
    line: float | str | None = None,
    *,
    logs: Sequence[BoreholeLog] = (),
    limits: tuple[float, float] | None = None,
    depth: float | None = None,
    median_soundings: int = MEDIAN_SOUNDINGS,
    exceeds: float | None = None,
    chargeability: bool = False,
    resistivity: bool = False,
    colour_map: str = COLOURS,
) -> Figure:
    """Draw one line's section, with its misfit and depth of investigation.

    It follows the line of best fit. Basement is drawn if `basement` has added it to the models.

    Parameters
    ----------
    models : xarray.Dataset
        A layered result, or what `aem.read_models` returns.
    line : float or str, optional
        The line's number or name. By default, the first.
    logs : list of BoreholeLog, optional
        Those within 250 m of the line are drawn in the same colours.
    limits : (float, float), optional
        The ends of the colour scale, in S/m. By default they span most of the models.
    depth : float, optional
        Metres to show below the ground. By default, a little below the depth of investigation.
    median_soundings : int, default 5
        The number of soundings in a median filter along the line; 1 is no filter.
    exceeds : float, optional
        For a posterior: show the probability that the conductivity is over so many S/m.
    chargeability : bool, default False
        Show the chargeability, of an inversion that solved for it.
    resistivity : bool, default False
        Show resistivity in place of conductivity. The limits are still conductivities.
    colour_map : str, default "viridis"
        The name of one of Matplotlib's, such as "turbo" or "cividis_r".

    Returns
    -------
    matplotlib.figure.Figure
        Save it with `savefig`.

    Raises
    ------
    InputError
        If there is no such line.

    Examples
    --------
    >>> import aem
    >>> figure = aem.products.plot_section(aem.datasets.demo_result(), line=1005)
    """
    require_flags(chargeability=chargeability, resistivity=resistivity)
    options = ProductOptions(
        limits=limits, resistivity=resistivity, colour_map=colour_map, exceeds=exceeds
    )
    layered = LayeredModels.of(models)
    quantity = quantities.asked_for(layered, options, chargeability)
    numbers = list(layered.with_positions().lines.rows)
    by_name = {layered.line_name(number): number for number in numbers}
    chosen = numbers[0] if line is None else line
    number = by_name.get(chosen) if isinstance(chosen, str) else chosen
    if number is None or number not in numbers:
        raise InputError(f"there is no line {line!r}; the lines are {some_of([*by_name], most=30)}")
    if median_soundings < 1 or (depth is not None and not depth > 0):
        raise InputError("median_soundings and depth must be positive")
    basement = models.basement_depth.to_numpy() if "basement_depth" in models else None
    sections = Sections(layered, quantity, checked_logs(logs), basement)
    return sections.figure(number, depth, median_soundings)
