"""Conductivity sections (Billabong Creek report, section 6.4)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from scipy import ndimage

from aem._arrays import Floats, Integers
from aem.errors import InputError, some_of
from aem.products import style
from aem.products.layered import LayeredModels
from aem.products.probability import as_probability
from aem.spatial.lines import FlightLines, best_fit
from aem.survey.logs import BoreholeLog, checked_logs

LOG_DISTANCE = 250.0  # m from the line
_COLUMNS, _ROWS = 1300, 340  # of the image
_PANEL, _LEAST_PANEL = 700, 8000.0  # the soundings, and metres, beyond which a line is split
_HALO = [patheffects.withStroke(linewidth=2.4, foreground="white")]

_FADED = (0.25, 0.7)  # opacity below the depth of investigation, and below the conservative one


@dataclass(frozen=True, eq=False)
class Section:
    """One line's soundings, in order along its line of best fit."""

    layered: LayeredModels
    rows: Integers
    distance: Floats
    start: Floats  # the point at distance 0
    along: Floats

    @classmethod
    def of(cls, layered: LayeredModels, rows: Integers) -> "Section":
        x, y = layered.lines.x[rows], layered.lines.y[rows]
        centre, along = best_fit(x, y)
        distance = (np.column_stack([x, y]) - centre) @ along
        order = np.argsort(distance, kind="stable")
        first = distance.min()
        return cls(layered, rows[order], distance[order] - first, centre + first * along, along)

    @property
    def reach(self) -> float:
        """How far to either side a sounding is drawn."""
        steps = np.diff(self.distance)
        return 2.5 * float(np.median(steps[steps > 0])) if steps.any() else 1.0

    @property
    def ends(self) -> tuple[float, float]:
        """Of its picture, in kilometres."""
        first, last = self.distance[[0, -1]]
        return (first - self.reach / 5) / 1e3, (last + self.reach / 5) / 1e3

    def panels(self, most: int) -> list["Section"]:
        """Parts of equal length, in which each sounding is a few pixels wide if `most` allow."""
        count = min(
            -(-len(self.rows) // _PANEL), most, int(np.ptp(self.distance) // _LEAST_PANEL) + 1
        )
        part = np.searchsorted(np.linspace(0, self.distance[-1], count + 1)[1:-1], self.distance)
        return [
            replace(self, rows=self.rows[part == one], distance=self.distance[part == one])
            for one in np.unique(part)
        ]

    def depth(self) -> float:
        """Into the halfspace, but not far below the depth of investigation."""
        tops, doi = self.layered.depth_top[self.rows, -1], self.layered.doi[self.rows]
        modelled = 1.15 * np.median(tops[tops > 0]) if (tops > 0).any() else np.inf
        seen = 1.2 * np.percentile(doi[doi > 0], 90) if (doi > 0).any() else np.inf
        deepest = min(max(modelled, 30.0), max(seen, 30.0))
        return float(deepest) if np.isfinite(deepest) else 100.0

    def broken(self, values: Floats) -> tuple[Floats, Floats]:
        """Kilometres and values to plot, with a break at each gap."""
        gaps = np.flatnonzero(np.diff(self.distance) > 2 * self.reach) + 1
        return np.insert(self.distance / 1e3, gaps, np.nan), np.insert(values, gaps, np.nan)


def _median_filtered(conductivity: Floats, points: int) -> Floats:
    whole, smooth = np.isfinite(conductivity).all(axis=1), conductivity.copy()
    if whole.sum() >= points > 1:
        smooth[whole] = ndimage.median_filter(conductivity[whole], (points, 1), mode="nearest")
    return smooth


def draw_section(
    axes: Axes, section: Section, limits: tuple[float, float], depth: float, median: int
) -> ScalarMappable:
    """Each column of pixels shows its nearest sounding, paler below the depth of investigation."""
    layered, distance = section.layered, section.distance
    ground = layered.ground[section.rows]
    low, high = ground.min() - depth, ground.max()
    left, right = 1e3 * np.array(section.ends)
    across = left + (right - left) * (np.arange(_COLUMNS) + 0.5) / _COLUMNS
    levels = low + (high - low) * (np.arange(_ROWS) + 0.5) / _ROWS
    nearest = np.searchsorted((distance[1:] + distance[:-1]) / 2, across)
    below = ground[nearest] - levels[:, None]
    layer = np.zeros(below.shape, dtype=np.int16)
    for tops in layered.depth_top[section.rows[nearest], 1:].T:
        layer += below >= tops
    doi, sure = (
        _median_filtered(one[section.rows, None], median)[:, 0]
        for one in (layered.doi, layered.doi_conservative)
    )
    scale = layered.colouring.scale(limits)
    # Colouring each layer once is much faster than colouring each pixel.
    shown = layered.colouring.shown(_median_filtered(layered.conductivity[section.rows], median))
    colours = np.asarray(scale.to_rgba(shown, bytes=True))[nearest, layer]
    opacity = np.select([below > doi[nearest], below > sure[nearest]], _FADED, 1.0)
    colours[..., 3] = colours[..., 3] * opacity
    is_gap = np.abs(distance[nearest] - across) > section.reach
    colours[(below < 0) | (below > depth) | is_gap] = 0
    extent = (left / 1e3, right / 1e3, low, high)
    axes.imshow(colours, aspect="auto", interpolation="nearest", origin="lower", extent=extent)
    axes.plot(*section.broken(ground), color="black", linewidth=0.8)
    if (doi < depth).any():
        level = section.broken(np.where(doi < depth, ground - doi, np.nan))
        axes.plot(*level, color="0.25", linewidth=0.7, label="Depth of investigation")
    axes.set(xlim=(left / 1e3, right / 1e3), ylim=(low, high + 0.1 * (high - low)))
    axes.set_ylabel("Elevation (m)" if layered.has_elevation else "Height above ground (m)")
    return scale


def draw_logs(
    axes: Axes, section: Section, logs: Sequence[BoreholeLog], scale: ScalarMappable
) -> None:
    (left, right), high, labelled = axes.get_xlim(), axes.get_ylim()[1], -np.inf
    half, across = (right - left) / 170, np.array([-section.along[1], section.along[0]])
    for log in sorted(logs, key=lambda one: float(np.dot([one.x, one.y], section.along))):
        offset = np.array([log.x, log.y]) - section.start
        at, depth = float(offset @ section.along) / 1e3, np.asarray(log.depth)
        if abs(offset @ across) > LOG_DISTANCE or not left <= at <= right or len(depth) < 2:
            continue
        collar = float(np.interp(1e3 * at, section.distance, section.layered.ground[section.rows]))
        if section.layered.has_elevation and log.elevation is not None:
            collar = log.elevation
        edges = collar - np.r_[depth[0], (depth[1:] + depth[:-1]) / 2, depth[-1]]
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


def with_positions(layered: LayeredModels) -> LayeredModels:
    """Models without positions are drawn 1 m apart, in their order."""
    if len(layered.lines.located):
        return layered
    order = np.arange(len(layered.doi), dtype=float)
    return replace(layered, lines=FlightLines(order, 0 * order, layered.lines.number))


def section_figure(
    layered: LayeredModels,
    line: float,
    basement: Floats | None = None,
    logs: Sequence[BoreholeLog] = (),
    depth: float | None = None,
    median: int = 5,
    part: Section | None = None,
) -> Figure:
    """Of the whole line, or of one of its panels."""
    placed = with_positions(layered)
    section = part or Section.of(placed, placed.lines.rows[line])
    # A fixed layout is several times as fast as a fitted one, and a survey has many lines.
    figure = Figure(figsize=(12, 5))
    axes = figure.add_axes((0.07, 0.17, 0.83, 0.58))
    fit = figure.add_axes((0.07, 0.78, 0.83, 0.15), sharex=axes)
    limits = layered.limits
    image = draw_section(axes, section, limits, depth or section.depth(), median)
    style.colour_bar(
        figure, image, layered.colouring.label, cax=figure.add_axes((0.915, 0.17, 0.013, 0.58))
    )
    if basement is not None and (basement[section.rows] > 0).any():
        level = section.broken((placed.ground - basement)[section.rows])
        axes.plot(*level, color="crimson", linewidth=1, path_effects=_HALO, label="Basement")
    draw_logs(axes, section, logs if placed is layered else (), image)
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="lower left", bbox_to_anchor=(0.06, 0), ncols=2, frameon=False)

    misfit = layered.misfit[section.rows]
    known = misfit[misfit > 0]
    span = min(known.min(initial=1), 1) / 1.5, max(known.max(initial=1), 2) * 1.5
    fit.plot(*section.broken(np.where(misfit > 0, misfit, np.nan)), color="black", linewidth=0.6)
    fit.axhline(1, color="0.6", linewidth=0.6, zorder=0)
    fit.set(yscale="log", ylim=span, ylabel=style.MISFIT)
    style.plain_log_ticks(fit.yaxis, span[0] / 30, span[1] * 30 if span[1] > 10 else span[1])
    fit.tick_params(labelbottom=False)
    style.title(fit, f"Line {layered.line_name(line)}".replace("Line Tie ", "Tie "))
    if placed is layered:
        (x, y), bearing = section.start, np.degrees(np.arctan2(*section.along)) % 360
        axes.set_xlabel(f"Distance (km) from {x:.0f} E, {y:.0f} N, towards {bearing:03.0f}°")
    else:
        axes.set_xlabel("Soundings (thousands)")
    return figure


def plot_section(
    models: xarray.Dataset,
    line: float | str | None = None,
    *,
    logs: Sequence[BoreholeLog] = (),
    limits: tuple[float, float] | None = None,
    depth: float | None = None,
    median_soundings: int = 5,
    exceeds: float | None = None,
    resistivity: bool = False,
    colour_map: str = style.COLOURS,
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
    numbers = list(with_positions(layered).lines.rows)
    by_name = {layered.line_name(number): number for number in numbers}
    number = numbers[0] if line is None else by_name.get(line) if isinstance(line, str) else line
    if number is None or number not in numbers:
        raise InputError(f"there is no line {line!r}; the lines are {some_of([*by_name], most=30)}")
    if median_soundings < 1 or (depth is not None and not depth > 0):
        raise InputError("median_soundings and depth must be positive")
    basement = models.basement_depth.to_numpy() if "basement_depth" in models else None
    return section_figure(layered, number, basement, checked_logs(logs), depth, median_soundings)
