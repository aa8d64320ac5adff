"""One line's models in order along it, and their picture."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.cm import ScalarMappable
from numpy.typing import NDArray
from scipy import ndimage

from aem._arrays import Floats, Integers
from aem.products.layered import LayeredModels
from aem.spatial.lines import FlightLines, best_fit
from aem.survey.logs import BoreholeLog

LOG_DISTANCE = 250.0  # m from the line
_COLUMNS, _ROWS = 1300, 340  # of the image
_PANEL, _LEAST_PANEL = 700, 8000.0  # the soundings, and metres, beyond which a line is split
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


def section_image(
    section: Section, scale: ScalarMappable, depth: float, median: int, columns: int = _COLUMNS
) -> tuple[NDArray[np.uint8], Floats]:
    """Colours (row, column, RGBA) from the bottom up; and the depth of investigation as it is
    shown.

    Each column of pixels shows its nearest sounding, paler below the depth of investigation.
    """
    layered, distance = section.layered, section.distance
    ground = layered.ground[section.rows]
    low, high = ground.min() - depth, ground.max()
    left, right = 1e3 * np.array(section.ends)
    across = left + (right - left) * (np.arange(columns) + 0.5) / columns
    levels = low + (high - low) * (np.arange(_ROWS) + 0.5) / _ROWS
    nearest = np.searchsorted((distance[1:] + distance[:-1]) / 2, across)
    below = ground[nearest] - levels[:, None]
    # Each column is a run of each layer, from the deepest up.
    tops = ground[nearest, None] - layered.depth_top[section.rows[nearest], :0:-1]
    ends = np.searchsorted(levels, np.where(np.isnan(tops), -np.inf, tops), side="right")
    runs = np.diff(np.maximum.accumulate(ends, axis=1), prepend=0, append=_ROWS)
    doi, sure = (
        _median_filtered(one[section.rows, None], median)[:, 0]
        for one in (layered.doi, layered.doi_conservative)
    )
    # Colouring each layer once is much faster than colouring each pixel.
    shown = layered.colouring.shown(_median_filtered(layered.conductivity[section.rows], median))
    by_layer = np.ascontiguousarray(scale.to_rgba(shown[nearest, ::-1], bytes=True)).view(np.uint32)
    pixels = np.repeat(by_layer.ravel(), runs.ravel()).reshape(columns, _ROWS).T.copy()
    is_gap = np.abs(distance[nearest] - across) > section.reach
    pixels[(below < 0) | (below > depth) | is_gap] = 0
    colours = pixels[..., None].view(np.uint8)
    opacity = colours[..., 3]
    for faded, limit in zip(_FADED, (doi, sure), strict=True):
        np.minimum(opacity, int(255 * faded), out=opacity, where=below > limit[nearest])
    return colours, doi


def logs_beside(
    section: Section, logs: Sequence[BoreholeLog]
) -> Iterator[tuple[BoreholeLog, float, Floats]]:
    """Each that is near the line, in order: its kilometres along it, and its readings' edges."""
    (left, right), across = section.ends, np.array([-section.along[1], section.along[0]])
    for log in sorted(logs, key=lambda one: float(np.dot([one.x, one.y], section.along))):
        offset = np.array([log.x, log.y]) - section.start
        at, depth = float(offset @ section.along) / 1e3, np.asarray(log.depth)
        if abs(offset @ across) > LOG_DISTANCE or not left <= at <= right or len(depth) < 2:
            continue
        collar = float(np.interp(1e3 * at, section.distance, section.layered.ground[section.rows]))
        if section.layered.has_elevation and log.elevation is not None:
            collar = log.elevation
        yield log, at, collar - np.r_[depth[0], (depth[1:] + depth[:-1]) / 2, depth[-1]]


def with_positions(layered: LayeredModels) -> LayeredModels:
    """Models without positions are drawn 1 m apart, in their order."""
    if len(layered.lines.located):
        return layered
    order = np.arange(len(layered.doi), dtype=float)
    return replace(layered, lines=FlightLines(order, 0 * order, layered.lines.number))
