"""Draws a survey's data as stacked profiles and decays."""

import io

import matplotlib.figure
import numpy as np
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from aem._arrays import Floats, Integers, evenly
from aem.errors import InputError
from aem.physics.system import component_title
from aem.survey.line_names import number_text
from aem.survey.observations import Observations
from aem.survey.survey import Survey

_MOST_DRAWN = 5000  # soundings; a page shows no more
_DECAYS = 12  # that are drawn, from all along the profiles
_NAMED_LINES = 12  # more names than this would overlap
_NAMED_WINDOWS = 7
_CULLED = "0.78"  # a grey


class Figure(matplotlib.figure.Figure):
    """A figure that a notebook shows even if pyplot has not been imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def plot_survey(survey: Survey) -> Figure:
    """Draw a row for each component, as `Survey.plot` describes."""
    if not len(survey):
        raise InputError("the survey has no soundings")
    title, thinning = _title(survey), evenly(len(survey), _MOST_DRAWN)
    if thinning.step > 1:
        title += f", of which one in {thinning.step} is drawn"
    shown = survey[thinning]
    coils = [
        (number, data, component)
        for number, data in enumerate(shown.observations, 1)
        for component in data.secondary
        if not np.isnan((data.delivered or data.secondary)[component]).all()
    ]
    if not coils:
        raise InputError("all of the survey's data are null, so there is nothing to draw")

    names = [_coil_name(shown, number, component) for number, _, component in coils]
    if len(survey) == 1:
        figure = Figure(figsize=(1 + 3.6 * len(coils), 4.2), layout="constrained")
        decay_axes = titled = figure.subplots(1, len(coils), squeeze=False)[0]
    else:
        height = np.broadcast_to(shown.geometry.tx_height, len(shown))
        rows = [3] * len(coils) if (height == height[0]).all() else [*[3] * len(coils), 1]
        figure = Figure(figsize=(13, 0.9 + 0.9 * sum(rows)), layout="constrained")
        grid = figure.subplots(
            len(rows), 2, squeeze=False, width_ratios=[3.4, 1], height_ratios=rows
        )
        (titled, decay_axes), bottom = grid[: len(coils)].T, grid[-1, 0]
        along, label, starts = _abscissa(shown, thinning.step)
        for axes, (_, data, component) in zip(titled, coils, strict=True):
            _draw_profiles(axes, along, starts, data, component)
        if len(rows) > len(coils):
            grid[-1, 1].remove()
            bottom.plot(*_broken(along, height, starts), color="black", linewidth=0.8)
            bottom.set_ylabel("Height (m)")
        for axes in grid[:-1, 0]:
            axes.sharex(bottom)
            axes.tick_params(labelbottom=False)
        bottom.set(xlabel=label, xlim=along[[0, -1]])
        bottom.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        _name_lines(grid[0, 0], shown, along, starts)
    for axes, name in zip(titled, names, strict=True):
        axes.set_title(name, loc="left", parse_math=False)
    for axes, (_, data, component) in zip(decay_axes, coils, strict=True):
        _draw_decays(axes, data, component)
    figure.suptitle(title, parse_math=False)
    return figure


def _title(survey: Survey) -> str:
    lines = survey._line_labels
    what = f"Record {np.asarray(survey.record)[0]}" if len(survey) == 1 else survey._size
    if len(lines) > 1:
        return f"{what} on {len(lines):,} lines"
    return f"{what} on line {lines[0]}" if lines else what


def _coil_name(survey: Survey, number: int, component: str) -> str:
    names = [data.system.name for data in survey.observations]
    name = names[number - 1]
    if not name or names.count(name) > 1:
        name = f"System {number}: {name}".removesuffix(": ")
    return f"{name}, {component_title(component)}"


def _abscissa(survey: Survey, step: int) -> tuple[Floats, str, Integers]:
    """Return where to draw each sounding, that axis's label, and the rows at which lines start."""
    starts = np.flatnonzero(np.diff(np.nan_to_num(survey.line, nan=-1))) + 1
    steps = np.hypot(np.diff(survey.x), np.diff(survey.y))
    if len(starts) or not (np.isfinite(steps).all() and steps.any()):
        return step * np.arange(len(survey), dtype=float), "Sounding", starts
    return np.r_[0, np.cumsum(steps)], "Distance along the line (m)", starts


def _broken(along: Floats, values: Floats, starts: Integers) -> tuple[Floats, Floats]:
    """Put a null before each line's start, so that no curve joins two lines."""
    return np.insert(along, starts, np.nan), np.insert(values, starts, np.nan, axis=0)


def _name_lines(axes: Axes, survey: Survey, along: Floats, starts: Integers) -> None:
    if len(starts):
        firsts, names = np.r_[0, starts][evenly(len(starts) + 1, _NAMED_LINES)], survey._line_names
        numbers = np.asarray(survey.line)[firsts].tolist()
        labels = [names.get(number) or number_text(number) for number in numbers]
        top = axes.secondary_xaxis("top")
        top.set_xticks(along[firsts], labels, ha="left", size="small", parse_math=False)


def _plain_numbers(axes: Axes) -> None:
    """Write 200 and not 2 × 10² on a logarithmic axis that is short enough to label such ticks."""
    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and high < 30 * low:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high > 3 * low else "all"))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(ticker.NullFormatter())


def _usual_sign(values: Floats) -> float:
    """Return the sign that most soundings have where their signal is strongest."""
    strongest = np.nan_to_num(values)[
        np.arange(len(values)), np.nan_to_num(np.abs(values)).argmax(axis=1)
    ]
    return float(np.sign(np.sign(strongest).sum())) or 1.0


def _noise_level(data: Observations, component: str) -> Floats:
    """Return each window's median noise; NaN if it has none."""
    columns = (column[column > 0] for column in data.noise[component].T)
    return np.array([np.median(column) if len(column) else np.nan for column in columns])


def _draw_profiles(
    axes: Axes, along: Floats, starts: Integers, data: Observations, component: str
) -> None:
    """Draw a curve for each window, on a scale that is logarithmic above the noise."""
    values, delivered = data.secondary[component], (data.delivered or data.secondary)[component]
    sign, count = _usual_sign(delivered), values.shape[1]
    if data.delivered:
        axes.plot(*_broken(along, sign * delivered, starts), color=_CULLED, linewidth=0.7)
    palette = ScalarMappable(
        colors.Normalize(0.5, count + 0.5), colormaps["turbo"].resampled(count)
    )
    axes.set_prop_cycle(color=palette.to_rgba(np.arange(1, count + 1)))
    axes.plot(*_broken(along, sign * values, starts), linewidth=0.8)

    weakest = np.nanmin(np.r_[np.abs(delivered[delivered != 0]), np.inf])
    quietest = np.nanmin(np.r_[_noise_level(data, component), np.inf])
    if np.nanmin(sign * delivered) > 0:
        axes.set_yscale("log")
    elif np.isfinite(linear := min(quietest, 1e6 * weakest)):
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(linear)))
    _plain_numbers(axes)
    minus = "−" if sign < 0 else ""
    axes.set_ylabel(f"{minus}{component_title(component)} ({data.system.units})", parse_math=False)
    bar = axes.figure.colorbar(palette, ax=axes, pad=0.01)
    place, label = data.system._window_axis
    shown = np.flatnonzero(np.isfinite(place))
    shown = shown[evenly(len(shown), _NAMED_WINDOWS)]
    bar.set_ticks(
        (shown + 1).tolist(), labels=[f"{float(f'{value:.3g}'):g}" for value in place[shown]]
    )
    bar.set_label(label)


def _draw_decays(axes: Axes, data: Observations, component: str) -> None:
    """Draw the sizes of some decays, and their noise. Data of the unusual sign are hollow."""
    place, label = data.system._window_axis
    order = np.argsort(place)
    delivered = (data.delivered or data.secondary)[component]
    rows = np.flatnonzero(~np.isnan(delivered).all(axis=1))
    rows = rows[evenly(len(rows), _DECAYS)]
    values, place = data.secondary[component][rows][:, order], place[order]
    line = "-" if data.system._has_decays else ""  # pairs that lie differently are on no one curve
    if data.delivered:
        axes.plot(
            place, np.abs(delivered[rows][:, order]).T, f".{line}", color=_CULLED, lw=0.6, ms=3
        )
        axes.plot([], [], color=_CULLED, label="As delivered")
    if len(data) == 1:
        noise = np.abs(data.noise[component][0, order])
        axes.errorbar(place, np.abs(values[0]), noise, fmt=f"o{line}", ms=4, linewidth=0.8)
    else:
        axes.plot(place, np.abs(values).T, f".{line}", color="C0", linewidth=0.6, ms=3, alpha=0.7)
        noise = _noise_level(data, component)[order]
        axes.plot(
            place, noise, "--" if line else "_", color="black", linewidth=1, label="Median noise"
        )
    is_reversed = values * _usual_sign(delivered) < 0
    if is_reversed.any():
        where = np.broadcast_to(place, values.shape)[is_reversed]
        size = np.abs(values[is_reversed])
        axes.plot(where, size, "o", color="C3", mfc="white", ms=4, zorder=3, label="Reversed sign")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize="small")
    axes.set(xscale="log", yscale="log", xlabel=label)
    _plain_numbers(axes)
    axes.set_ylabel(f"|{component_title(component)}| ({data.system.units})", parse_math=False)
