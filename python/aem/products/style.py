"""What all the figures share."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure

from aem._arrays import Floats


def plain_log_ticks(axis: Axis, low: float, high: float, most: int = 12) -> None:
    """0.01, 0.03, 0.1 and so on, as many as there is room for."""
    decades = np.log10(high / low)
    choices = {1: (1, 2, 3, 5, 7), 2: (1, 2, 5), 3.5: (1, 3)}
    steps = next((steps for most, steps in choices.items() if decades < most), (1,))
    axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=most if len(steps) == 1 else 12))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def colour_bar(figure: Figure, image: ScalarMappable, label: str, **place: object) -> Colorbar:
    is_whole = (image.norm.vmin, image.norm.vmax) == (0, 1)
    bar = figure.colorbar(image, extend="neither" if is_whole else "both", **place)  # type: ignore[arg-type]
    bar.set_label(label, parse_math=False)
    if bar.ax.get_yscale() == "log":
        plain_log_ticks(bar.ax.yaxis, *bar.ax.get_ylim())
    return bar


def title(axes: Axes, text: str) -> None:
    """It may hold a user's words, in which $ is only a character."""
    axes.set_title(text, loc="left", parse_math=False)


def fix_labels(figure: Figure, axes: Axes, left: float, below: float) -> None:
    """So many inches from the axes. Matplotlib would lay out every tick's text to place them."""
    width, height = axes.get_position().size * figure.get_size_inches()
    axes.yaxis.set_label_coords(-left / width, 0.5)
    axes.xaxis.set_label_coords(0.5, -below / height)
    axes.set_title(axes.get_title("left"), loc="left", parse_math=False, y=1)


def one_to_one(axes: Axes, text: str) -> None:
    """Gives a scatter plot equal axes, and the line on which its points should lie."""
    ends = [*axes.get_xlim(), *axes.get_ylim()]
    span = min(ends), max(ends)
    axes.plot(span, span, color="black", linewidth=0.8)
    axes.set(xlim=span, ylim=span, box_aspect=1)
    title(axes, text)


def r_squared(one: Floats, other: Floats) -> float:
    """The squared correlation of the pairs that are whole; NaN if there is none to speak of."""
    pairs = np.array([one, other])[:, np.isfinite(one + other)]
    if pairs.shape[1] < 3 or not np.ptp(pairs, axis=1).all():
        return np.nan
    return float(np.corrcoef(pairs)[0, 1] ** 2)
