"""What all the figures share, and how they become pixels quickly, as a survey has hundreds."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from matplotlib.cm import ScalarMappable
from matplotlib.image import AxesImage
from numpy.typing import NDArray
from PIL import Image

from aem._arrays import Floats
from aem.products.quantities import CONDUCTIVITY
from aem.survey.plots import Figure

_TICKS = {1: (1, 2, 3, 5, 7), 2: (1, 2, 5), 3.5: (1, 3)}  # in each decade, of fewer than so many


def plain_log_ticks(axis: Axis, low: float, high: float, most: int = 12) -> None:
    """Mark an axis 0.01, 0.03, 0.1 and so on, the more closely the less it spans."""
    decades = np.log10(high / low)
    steps = next((steps for limit, steps in _TICKS.items() if decades < limit), (1,))
    axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=most if len(steps) == 1 else 12))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def colour_bar(figure: Figure, image: ScalarMappable, label: str, **place: Any) -> None:
    """Add a colour bar. Its ends are pointed, unless it runs from 0 to 1 and so holds all."""
    is_whole = (image.norm.vmin, image.norm.vmax) == (0, 1)
    bar = figure.colorbar(image, extend="neither" if is_whole else "both", **place)
    bar.set_label(label, parse_math=False)
    if bar.ax.get_yscale() == "log":
        plain_log_ticks(bar.ax.yaxis, *bar.ax.get_ylim())


def title(axes: Axes, text: str) -> None:
    """Set a title. It may hold a user's words, in which $ is only a character."""
    axes.set_title(text, loc="left", parse_math=False)


def one_to_one(axes: Axes, text: str) -> None:
    """Give a scatter plot equal axes, a title, and the line on which its points should lie."""
    ends = [*axes.get_xlim(), *axes.get_ylim()]
    span = min(ends), max(ends)
    axes.plot(span, span, color="black", linewidth=0.8)
    axes.set(xlim=span, ylim=span, box_aspect=1)
    title(axes, text)


def draw_model(axes: Axes, conductivity: Floats, depth_top: Floats, bottom: float) -> None:
    """Draw one layered model as steps, down to `bottom` metres."""
    edges = np.r_[depth_top, max(bottom, 1.01 * depth_top[-1])]
    axes.stairs(conductivity, edges, orientation="horizontal", baseline=None, lw=1.5, label="Model")
    axes.set(xscale="log", ylim=(bottom, 0), xlabel=CONDUCTIVITY, ylabel="Depth (m)")


class Sheet(Figure):
    """A figure that is drawn on again and again. All but its `changing` parts are drawn once."""

    changing: tuple[Artist, ...] = ()
    backdrop: Any = None  # set it to None when another part changes


def rendered(figure: Figure, dpi: float) -> Image.Image:
    """Draw a figure, and return its pixels."""
    canvas: Any = figure.canvas
    if type(canvas) is not FigureCanvasAgg:
        canvas = FigureCanvasAgg(figure)
    figure.set_dpi(dpi)
    if isinstance(figure, Sheet):
        if figure.backdrop is None:
            for artist in figure.changing:
                artist.set_visible(False)
            canvas.draw()
            figure.backdrop = canvas.copy_from_bbox(figure.bbox)
        canvas.restore_region(figure.backdrop)
        for artist in figure.changing:
            artist.set_visible(True)
            figure.draw_artist(artist)
    else:
        canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


class _Pixels(AxesImage):
    """An image that is resized as bytes, where Matplotlib would use floating-point numbers."""

    def make_image(self, renderer: Any, magnification: float = 1.0, unsampled: bool = False) -> Any:
        box, colours = self.get_window_extent(renderer), np.asarray(self.get_array())
        left, bottom, right, top = np.rint(box.extents).astype(int).tolist()
        is_plain = isinstance(renderer, RendererAgg) and magnification == 1 and not unsampled
        is_whole = is_plain and (
            0 <= left < right <= renderer.width and 0 <= bottom < top <= renderer.height
        )
        if not (is_whole and colours.dtype == np.uint8):
            return super().make_image(renderer, magnification, unsampled)
        size = right - left, top - bottom
        resized = Image.fromarray(colours).resize(size, Image.Resampling.NEAREST)
        return np.array(resized), left, bottom, None


def show_colours(axes: Axes, colours: NDArray[np.uint8], extent: Any) -> None:
    """Show (row, column, RGBA) from the bottom up, as `imshow` would, but keep the axes' limits."""
    image = _Pixels(axes, origin="lower", interpolation="nearest", extent=extent)
    image.set_data(colours)
    image.set_clip_path(axes.patch)
    axes.add_image(image)
