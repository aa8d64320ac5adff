"""Conductivity sections (Billabong Creek report, section 6.4)."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import xarray
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from aem._arrays import Floats
from aem.errors import InputError, some_of
from aem.products import style
from aem.products.chargeability import as_chargeability
from aem.products.colouring import COLOURS, MISFIT
from aem.products.layered import LayeredModels
from aem.products.line_section import Section, logs_beside, section_image, with_positions
from aem.products.pictures import Sheet, show_colours
from aem.products.probability import as_probability
from aem.survey.logs import BoreholeLog, checked_logs

_HALO = [patheffects.withStroke(linewidth=2.4, foreground="white")]


def draw_section(
    axes: Axes, section: Section, limits: tuple[float, float], depth: float, median: int
) -> ScalarMappable:
    layered, scale = section.layered, section.layered.colouring.scale(limits)
    colours, doi = section_image(section, scale, depth, median)
    ground, (left, right) = layered.ground[section.rows], section.ends
    low, high = ground.min() - depth, ground.max()
    extent = (left, right, low, high)
    show_colours(axes, colours, extent)
    axes.plot(*section.broken(ground), color="black", linewidth=0.8)
    if (doi < depth).any():
        level = section.broken(np.where(doi < depth, ground - doi, np.nan))
        axes.plot(*level, color="0.25", linewidth=0.7, label="Depth of investigation (pale below)")
    axes.set(xlim=(left, right), ylim=(low, high + 0.1 * (high - low)))
    axes.set_ylabel(layered.vertical_label)
    return scale


def draw_logs(
    axes: Axes, section: Section, logs: Sequence[BoreholeLog], scale: ScalarMappable
) -> None:
    (left, right), high, labelled = axes.get_xlim(), axes.get_ylim()[1], -np.inf
    half = (right - left) / 170
    for log, at, edges in logs_beside(section, logs):
        sides = at + half * np.array([-1, 1])
        readings, colouring = np.reshape(log.conductivity, (-1, 1)), section.layered.colouring
        readings = (
            colouring.shown(readings) if colouring.exceeds is None else readings > colouring.exceeds
        )
        axes.pcolormesh(sides, edges, scale.to_rgba(1.0 * readings), zorder=3)
        outline = sides[[0, 1, 1, 0, 0]], edges[[0, 0, -1, -1, 0]]
        axes.plot(*outline, color="black", linewidth=0.6, zorder=4)
        name = log.name[:20]
        room = (right - left) * len(name) / 300  # half its width
        if at - room > labelled:
            place = min(max(at, left + room), right - room)
            axes.annotate(
                name,
                (place, high),
                (0, -3),
                textcoords="offset points",
                ha="center",
                va="top",
                size="small",
                parse_math=False,
            )
            labelled = place + room


class Sections:
    """Draws one section after another on the same figure, which is twice as fast as making each."""

    def __init__(self, layered: LayeredModels) -> None:
        self._layered, self._labels = layered, list[str]()

    @cached_property
    def _frame(self) -> tuple[Sheet, Axes, Axes]:
        # A fixed layout is several times as fast as a fitted one.
        figure, colouring = Sheet(figsize=(12, 5)), self._layered.colouring
        axes = figure.add_axes((0.07, 0.17, 0.83, 0.58))
        fit = figure.add_axes((0.07, 0.78, 0.83, 0.15), sharex=axes)
        bar = figure.add_axes((0.915, 0.17, 0.013, 0.58))
        style.colour_bar(figure, colouring.scale(self._layered.limits), colouring.label, cax=bar)
        fit.set(yscale="log", ylabel=MISFIT)
        fit.tick_params(labelbottom=False)
        figure.changing = axes, fit
        return figure, axes, fit

    def figure(
        self,
        line: float,
        basement: Floats | None = None,
        logs: Sequence[BoreholeLog] = (),
        depth: float | None = None,
        median: int = 5,
        part: Section | None = None,
        threshold: float | None = None,
    ) -> Figure:
        """Of the whole line, or of one of its panels. It lasts until the next is asked for."""
        (figure, axes, fit), layered = self._frame, self._layered
        for old in (*axes.images, *axes.lines, *axes.collections, *axes.texts, *fit.lines):
            old.remove()
        placed = with_positions(layered)
        section = part or Section.of(placed, placed.lines.rows[line])
        scale = draw_section(axes, section, layered.limits, depth or section.depth(), median)
        if basement is not None and (basement[section.rows] > 0).any():
            level = section.broken(placed.ground[section.rows] - basement[section.rows])
            label = "Basement" + (f", at {threshold:.3g} S/m" if threshold else "")
            axes.plot(*level, color="crimson", linewidth=1, path_effects=_HALO, label=label)
        if placed is layered and not layered.colouring.most_chargeability:
            draw_logs(axes, section, logs, scale)
        if (labels := axes.get_legend_handles_labels()[1]) != self._labels:
            self._labels, figure.legends, figure.backdrop = labels, [], None
            if labels:
                figure.legend(loc="lower left", bbox_to_anchor=(0.06, 0), ncols=2, frameon=False)

        _draw_misfit(fit, section)
        style.title(fit, f"Line {layered.line_name(line)}".replace("Line Tie ", "Tie "))
        if placed is layered:
            (x, y), bearing = section.start, np.degrees(np.arctan2(*section.along)) % 360
            axes.set_xlabel(f"Distance (km) from {x:.0f} E, {y:.0f} N, towards {bearing:03.0f}°")
        else:
            axes.set_xlabel("Soundings (thousands)")
        for one in (axes, fit):
            style.fix_labels(figure, one, 0.56, 0.3)
        return figure


def _draw_misfit(axes: Axes, section: Section) -> None:
    misfit = section.layered.misfit[section.rows]
    known = misfit[misfit > 0]
    span = min(known.min(initial=1), 1) / 1.5, max(known.max(initial=1), 2) * 1.5
    axes.plot(*section.broken(np.where(misfit > 0, misfit, np.nan)), color="black", linewidth=0.6)
    axes.axhline(1, color="0.6", linewidth=0.6, zorder=0)
    axes.set_ylim(span)
    style.plain_log_ticks(axes.yaxis, span[0] / 30, span[1] * 30 if span[1] > 10 else span[1])


def plot_section(
    models: xarray.Dataset,
    line: float | str | None = None,
    *,
    logs: Sequence[BoreholeLog] = (),
    limits: tuple[float, float] | None = None,
    depth: float | None = None,
    median_soundings: int = 5,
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
    layered = LayeredModels.of(models, limits=limits).coloured(resistivity, colour_map)
    layered = as_probability(layered, models, exceeds)
    layered = as_chargeability(layered, models) if chargeability else layered
    numbers = list(with_positions(layered).lines.rows)
    by_name = {layered.line_name(number): number for number in numbers}
    number = numbers[0] if line is None else by_name.get(line) if isinstance(line, str) else line
    if number is None or number not in numbers:
        raise InputError(f"there is no line {line!r}; the lines are {some_of([*by_name], most=30)}")
    if median_soundings < 1 or (depth is not None and not depth > 0):
        raise InputError("median_soundings and depth must be positive")
    basement = models.basement_depth.to_numpy() if "basement_depth" in models else None
    return Sections(layered).figure(number, basement, checked_logs(logs), depth, median_soundings)
