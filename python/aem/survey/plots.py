"""Draws a survey's data as stacked profiles and decays."""

import io

import matplotlib.figure
import numpy as np
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from aem._arrays import Floats, Integers, evenly
from aem.errors import InputError
from aem.physics.system import component_title
from aem.survey.line_names import number_text
from aem.survey.survey import Observations, Survey

_MOST_DRAWN = 5000  # soundings; a page shows no more
_DECAYS = 12  # that are drawn, from all along the profiles
_NAMED_LINES = 16  # if there are more, their names would overlap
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

    if len(survey) == 1:
        figure = Figure(figsize=(1 + 3.6 * len(coils), 4.2), layout="constrained")
        decay_axes = figure.subplots(1, len(coils), squeeze=False)[0]
    else:
        figure = Figure(figsize=(13, 1.8 + 2.7 * len(coils)), layout="constrained")
        heights = [*[3] * len(coils), 1]
        grid = figure.subplots(len(heights), 2, width_ratios=[3.4, 1], height_ratios=heights)
        decay_axes, profile_axes, height_axes = grid[:-1, 1], grid[:-1, 0], grid[-1, 0]
        grid[-1, 1].remove()
        along, label, starts = _abscissa(shown, thinning.step)
        for axes, (number, data, component) in zip(profile_axes, coils, strict=True):
            axes.sharex(height_axes)
            _draw_profiles(axes, along, starts, data, component)
            axes.set_title(_coil_name(number, data, component), loc="left", parse_math=False)
        height = np.broadcast_to(shown.geometry.tx_height, len(shown))
        height_axes.plot(*_broken(along, height, starts), color="black", linewidth=0.8)
        height_axes.set(xlabel=label, ylabel="Height (m)", xmargin=0)
        _name_lines(height_axes, shown, along, starts)
    for axes, (number, data, component) in zip(decay_axes, coils, strict=True):
        _draw_decays(axes, data, component)
        if len(survey) == 1:
            axes.set_title(_coil_name(number, data, component), loc="left", parse_math=False)
    figure.suptitle(title, parse_math=False)
    return figure


def _title(survey: Survey) -> str:
    lines = survey._line_labels
    what = f"Record {np.asarray(survey.record)[0]}" if len(survey) == 1 else survey._size
    if len(lines) > 1:
        return f"{what} on {len(lines):,} lines"
    return f"{what} on line {lines[0]}" if lines else what


def _coil_name(number: int, data: Observations, component: str) -> str:
    return f"{data.system.name or f'System {number}'}, {component_title(component)}"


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
    if 0 < len(starts) < _NAMED_LINES:
        firsts, names = np.r_[0, starts], survey._line_names
        numbers = np.asarray(survey.line)[firsts].tolist()
        labels = [names.get(number) or number_text(number) for number in numbers]
        top = axes.secondary_xaxis("top")
        top.set_xticks(along[firsts], labels, ha="left", size="small", parse_math=False)


def _usual_sign(values: Floats) -> float:
    return float(np.sign(np.nansum(np.sign(values)))) or 1.0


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
    minus = "−" if sign < 0 else ""
    axes.set_ylabel(f"{minus}{component_title(component)} ({data.system.units})", parse_math=False)
    axes.tick_params(labelbottom=False)
    bar = axes.figure.colorbar(
        palette, ax=axes, pad=0.01, ticks=sorted({1, (count + 1) // 2, count})
    )
    bar.set_label(data.system._window_noun.capitalize())


def _draw_decays(axes: Axes, data: Observations, component: str) -> None:
    """Draw the sizes of some decays, and their noise. Data of the unusual sign are hollow."""
    place, label = data.system._window_axis
    order = np.argsort(place)
    delivered = (data.delivered or data.secondary)[component]
    rows = np.flatnonzero(~np.isnan(delivered).all(axis=1))
    rows = rows[evenly(len(rows), _DECAYS)]
    values, place = data.secondary[component][rows][:, order], place[order]
    if data.delivered:
        axes.plot(place, np.abs(delivered[rows][:, order]).T, ".-", color=_CULLED, lw=0.6, ms=3)
    if len(data) == 1:
        noise = np.abs(data.noise[component][0, order])
        axes.errorbar(place, np.abs(values[0]), noise, fmt="o-", ms=4, linewidth=0.8)
    else:
        axes.plot(place, np.abs(values).T, ".-", color="C0", linewidth=0.6, ms=3, alpha=0.7)
        noise = _noise_level(data, component)[order]
        axes.plot(place, noise, "--", color="black", linewidth=1, label="Median noise")
    is_reversed = values * _usual_sign(delivered) < 0
    if is_reversed.any():
        where = np.broadcast_to(place, values.shape)[is_reversed]
        size = np.abs(values[is_reversed])
        axes.plot(where, size, "o", color="C3", mfc="white", ms=4, zorder=3, label="Reversed sign")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize="small")
    axes.set(xscale="log", yscale="log", xlabel=label)
    axes.set_ylabel(f"|{component_title(component)}| ({data.system.units})", parse_math=False)
