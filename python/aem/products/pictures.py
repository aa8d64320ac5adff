"""Figures as pixels, without the work that Matplotlib would repeat for each of a survey's many."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from numpy.typing import NDArray
from PIL import Image


class Sheet(Figure):
    """A figure that is drawn on again and again. All but its `changing` parts are drawn once."""

    changing: tuple[Artist, ...] = ()
    backdrop: Any = None  # set it to None when another part changes


def rendered(figure: Figure, dpi: float) -> Image.Image:
    canvas: Any = (
        figure.canvas if type(figure.canvas) is FigureCanvasAgg else FigureCanvasAgg(figure)
    )
    figure.set_dpi(dpi)
    if not isinstance(figure, Sheet):
        canvas.draw()
    else:
        if figure.backdrop is None:
            for one in figure.changing:
                one.set_visible(False)
            canvas.draw()
            figure.backdrop = canvas.copy_from_bbox(figure.bbox)
        canvas.restore_region(figure.backdrop)
        for one in figure.changing:
            one.set_visible(True)
            figure.draw_artist(one)
    pixels = Image.fromarray(np.asarray(canvas.buffer_rgba()))
    return pixels.convert("RGB")


class _Pixels(AxesImage):
    """Matplotlib would resample its colours as floating-point numbers."""

    def make_image(self, renderer: Any, magnification: float = 1.0, unsampled: bool = False) -> Any:
        box, colours = self.get_window_extent(renderer), np.asarray(self.get_array())
        left, bottom, right, top = np.rint(box.extents).astype(int).tolist()
        is_plain = isinstance(renderer, RendererAgg) and magnification == 1 and not unsampled
        is_whole = is_plain and (
            0 <= left < right <= renderer.width and 0 <= bottom < top <= renderer.height
        )
        if not (is_whole and colours.dtype == np.uint8):
            return super().make_image(renderer, magnification, unsampled)
        resized = Image.fromarray(colours).resize(
            (right - left, top - bottom), Image.Resampling.NEAREST
        )
        return np.array(resized), left, bottom, None


def show_colours(axes: Axes, colours: NDArray[np.uint8], extent: tuple[float, ...]) -> None:
    """As `imshow`, for (row, column, RGBA) from the bottom up. It leaves the limits alone."""
    left, right, bottom, top = extent
    image = _Pixels(
        axes, origin="lower", interpolation="nearest", extent=(left, right, bottom, top)
    )
    image.set_data(colours)
    image.set_clip_path(axes.patch)
    axes.add_image(image)
