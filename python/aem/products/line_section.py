"""One line's models in order along it, and their pixels, for figures and for the viewer."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from aem._arrays import Floats, Integers
from aem.products.layered import LayeredModels
from aem.products.quantities import Quantity
from aem.spatial.lines import best_fit
from aem.survey.logs import BoreholeLog

BORE_DISTANCE = 250.0  # m from a line, within which a bore counts
MEDIAN_SOUNDINGS = 5  # in the median filter along a line
_COLUMNS, _ROWS = 1300, 340  # of the image
_PANEL, _LEAST_PANEL = 700, 8000.0  # the soundings, and metres, beyond which a line is split
_FADED = (0.25, 0.7)  # opacity below the depth of investigation, and below the conservative one
_LEAST_DEPTH, _UNKNOWN_DEPTH = 30.0, 100.0  # m, to which a section is drawn


class SectionImage(NamedTuple):
    colours: NDArray[np.uint8]  # (row, column, RGBA), from the bottom up
    extent: tuple[float, float, float, float]  # left and right in km, and bottom and top in m
    doi_level: Floats  # each sounding's, as an elevation; NaN where it is below the picture


@dataclass(frozen=True, eq=False)
class Section:
    """One line's soundings, in order along its line of best fit."""

    layered: LayeredModels
    rows: Integers
    distance: Floats  # m
    start: Floats  # the point at distance 0
    along: Floats  # a unit vector

    @classmethod
    def of(cls, layered: LayeredModels, rows: Integers) -> "Section":
        centre, along = best_fit(layered.lines.x[rows], layered.lines.y[rows])
        distance = (layered.places[rows] - centre) @ along
        order = np.argsort(distance, kind="stable")
        first = distance.min()
        return cls(layered, rows[order], distance[order] - first, centre + first * along, along)

    def __getitem__(self, chosen: slice | NDArray[np.bool_]) -> "Section":
        return replace(self, rows=self.rows[chosen], distance=self.distance[chosen])

    @property
    def kilometres(self) -> Floats:
        return self.distance / 1e3

    @property
    def ground(self) -> Floats:
        return self.layered.ground[self.rows]

    @property
    def misfit(self) -> Floats:
        """The misfits that a logarithmic axis can show; the others are NaN."""
        misfit = self.layered.misfit[self.rows]
        return np.where(misfit > 0, misfit, np.nan)

    @property
    def reach(self) -> float:
        """The metres to either side that a sounding is drawn, if it has no neighbour there."""
        steps = np.diff(self.distance)
        return 2.5 * float(np.median(steps[steps > 0])) if steps.any() else 1.0

    @property
    def ends(self) -> tuple[float, float]:
        """The picture's ends in kilometres, which are half a step beyond the soundings."""
        first, last = self.distance[[0, -1]]
        return (first - self.reach / 5) / 1e3, (last + self.reach / 5) / 1e3

    def panels(self, most: int) -> list["Section"]:
        """Split it into at most so many equal parts, to give each sounding a few pixels."""
        by_length = int(np.ptp(self.distance) // _LEAST_PANEL) + 1
        count = min(math.ceil(len(self.rows) / _PANEL), by_length, most)
        panel = np.searchsorted(np.linspace(0, self.distance[-1], count + 1)[1:-1], self.distance)
        return [self[panel == number] for number in np.unique(panel)]

    def depth(self) -> float:
        """Return a depth to draw to: into the halfspace, but not far below the DOI."""
        tops, doi = self.layered.depth_top[self.rows, -1], self.layered.doi[self.rows]
        modelled = 1.15 * np.median(tops[tops > 0]) if (tops > 0).any() else np.inf
        seen = 1.2 * np.percentile(doi[doi > 0], 90) if (doi > 0).any() else np.inf
        deepest = max(min(modelled, seen), _LEAST_DEPTH)
        return float(deepest) if np.isfinite(deepest) else _UNKNOWN_DEPTH

    def broken(self, values: Floats) -> tuple[Floats, Floats]:
        """Return kilometres and values to plot, with a break at each gap in the line."""
        gaps = np.flatnonzero(np.diff(self.distance) > 2 * self.reach) + 1
        return np.insert(self.kilometres, gaps, np.nan), np.insert(values, gaps, np.nan)

    def image(
        self, quantity: Quantity, depth: float, median: int, columns: int = _COLUMNS
    ) -> SectionImage:
        """Colour each column of pixels as its nearest sounding, and paler below the DOI.

        `median` is the number of soundings in a filter along the line.
        """
        layered, distance, ground = self.layered, self.distance, self.ground
        low, high = float(ground.min() - depth), float(ground.max())
        left, right = 1e3 * np.array(self.ends)
        across = left + (right - left) * (np.arange(columns) + 0.5) / columns
        levels = low + (high - low) * (np.arange(_ROWS) + 0.5) / _ROWS
        nearest = np.searchsorted((distance[1:] + distance[:-1]) / 2, across)
        # Each column is a run of each layer, from the deepest up. Colouring each layer once is
        # much faster than colouring each pixel.
        tops = ground[nearest, None] - layered.depth_top[self.rows[nearest], :0:-1]
        run_ends = np.searchsorted(levels, np.where(np.isnan(tops), -np.inf, tops), side="right")
        runs = np.diff(np.maximum.accumulate(run_ends, axis=1), prepend=0, append=_ROWS)
        values = _median_filtered(quantity.values[self.rows], median)[nearest, ::-1]
        by_layer = np.ascontiguousarray(quantity.colour_scale.colours(values)).view(np.uint32)
        pixels = np.repeat(by_layer.ravel(), runs.ravel()).reshape(columns, _ROWS).T.copy()

        below = ground[nearest] - levels[:, None]
        is_gap = np.abs(distance[nearest] - across) > self.reach
        pixels[(below < 0) | (below > depth) | is_gap] = 0
        colours = pixels[..., None].view(np.uint8)
        opacity = colours[..., 3]
        doi, conservative = (
            _median_filtered(depths[self.rows, None], median)[:, 0]
            for depths in (layered.doi, layered.doi_conservative)
        )
        for faded, limit in zip(_FADED, (doi, conservative), strict=True):
            np.minimum(opacity, int(255 * faded), out=opacity, where=below > limit[nearest])
        doi_level = np.where(doi < depth, ground - doi, np.nan)
        return SectionImage(colours, (*self.ends, low, high), doi_level)

    def logs_beside(
        self, logs: Sequence[BoreholeLog]
    ) -> Iterator[tuple[BoreholeLog, float, Floats]]:
        """Yield each log near the line, in order, with its kilometres and its readings' edges."""
        (left, right), across = self.ends, np.array([-self.along[1], self.along[0]])
        for log in sorted(logs, key=lambda log: float(np.dot([log.x, log.y], self.along))):
            offset = np.array([log.x, log.y]) - self.start
            at, depth = float(offset @ self.along) / 1e3, np.asarray(log.depth)
            if abs(offset @ across) > BORE_DISTANCE or not left <= at <= right or len(depth) < 2:
                continue
            collar = float(np.interp(1e3 * at, self.distance, self.ground))
            if self.layered.has_elevation and log.elevation is not None:
                collar = log.elevation
            yield log, at, collar - edges_between(depth)


def edges_between(values: Floats) -> Floats:
    """Return the first value, those halfway between each and the next, and the last."""
    return np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])


def _median_filtered(values: Floats, count: int) -> Floats:
    """Filter (sounding, layer) along the soundings, passing over those that have nulls."""
    is_whole, smooth = np.isfinite(values).all(axis=1), values.copy()
    if is_whole.sum() >= count > 1:
        smooth[is_whole] = ndimage.median_filter(values[is_whole], (count, 1), mode="nearest")
    return smooth
