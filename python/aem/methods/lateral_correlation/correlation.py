"""The correlation itself (Eq. 7 to 10), cut into tiles that need nothing from each other."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from aem import _core
from aem._arrays import Floats, Integers
from aem.errors import InputError, warn
from aem.inversion.placement import place
from aem.inversion.regularisation import AMPLITUDES, LENGTHS, weighting_thickness
from aem.methods.lateral_correlation import LateralCorrelation
from aem.methods.lateral_correlation.models import Models, log_models
from aem.physics.earth import depth_to_top
from aem.physics.engine import instruction_set
from aem.survey.logs import BoreholeLog
from aem.survey.result import Variables, variable
from aem.survey.screening import stray_elevations

_TILE = 512  # soundings at most
_MOST_IN_CELL = 8  # of one source; a far cell with more averages an even sample


@dataclass(frozen=True, eq=False)
class Tile:
    """Some soundings, and all the models within their reach."""

    sources: list[Models]
    centres: Integers  # among the first source
    options: LateralCorrelation


def correlate_tile(tile: Tile) -> Variables:
    own, options = tile.sources[0].take(tile.centres), tile.options
    intervals = depth_to_top(weighting_thickness(np.diff(own.depths[:, :-1])))
    value, variance = _core.correlate(
        [
            (
                one.x,
                one.y,
                one.line,
                one.elevation[:, None] - one.depths,
                one.value,
                one.uncertainty,
                one.has_covariance,
            )
            for one in tile.sources
        ],
        tile.centres.tolist(),
        own.elevation[:, None] - intervals,
        (options.lateral_std**2 * AMPLITUDES).tolist(),
        LENGTHS.tolist(),
        options.growth,
        options.max_distance,
        options.distance_unit or 0.0,
        _MOST_IN_CELL,
        instruction_set(),
    )
    return {
        "value": variable("sounding layer", value, "correlated value"),
        "deviation": variable("sounding layer", np.sqrt(variance), "its standard deviation"),
    }


class Tiling:
    """A sounding's answer does not depend on its tile, as all keep the models in one order."""

    def __init__(
        self,
        own: Models,
        others: Mapping[str, Models],
        logs: Sequence[BoreholeLog],
        options: LateralCorrelation,
    ) -> None:
        self._own, self._options = own, options
        rows = np.flatnonzero(np.isfinite(own.value).any(axis=1))
        if not len(rows):
            raise InputError("no model can be correlated; each needs layers and an uncertainty")
        is_horizontal = options.direction != "layers" and own.value.shape[1] > 1
        elevation = own.elevation[rows] if is_horizontal else np.zeros(len(rows))
        placement = place(own.x[rows], own.y[rows], elevation)
        self._rows = rows[placement.order[: len(placement.x)]]
        self._is_flat = not (is_horizontal and placement.has_elevation)
        if options.extent == "line" and np.isnan(own.line[self._rows]).all():
            raise InputError('extent = "line" needs the line numbers; give them, or use "plane"')
        self._tree = KDTree(np.column_stack([placement.x, placement.y]))
        self._warn_of_isolation()
        self._others = [self._placed(one, [name] * len(one)) for name, one in others.items()]
        if logs:
            names = [log.name or f"log {index + 1}" for index, log in enumerate(logs)]
            self._others.append(self._placed(log_models(logs, options.log_error), names))
        self._x, self._y = placement.x, placement.y
        self.tiles = list(self._halves(np.arange(len(self._rows))))

    def _warn_of_isolation(self) -> None:
        points, reach = self._tree.data, self._options.max_distance
        sample = points[:: len(points) // 1000 + 1]
        if len(points) > 1 and np.median(self._tree.query(sample, 2)[0][:, 1]) > reach:
            warn(f"most soundings have no neighbour within {reach:g} m; raise max_distance")

    def _placed(self, models: Models, names: Sequence[str]) -> Models:
        """Those in reach. One with no elevation takes its nearest sounding's."""
        rows = np.flatnonzero(np.isfinite(models.x + models.y) & np.isfinite(models.value).any(1))
        distance, nearest = self._tree.query(np.column_stack([models.x[rows], models.y[rows]]))
        rows, nearest = (one[distance <= self._options.max_distance] for one in (rows, nearest))
        counted = {names[row] for row in rows.tolist()}
        if far := [name for name in dict.fromkeys(names) if name not in counted]:
            warn(
                f"these do not count, as they hold no model within {self._options.max_distance:g} "
                f"m of a sounding: {', '.join(far)}"
            )
        models, ground = models.take(rows), self._own.elevation[self._rows[nearest]]
        is_known = np.isfinite(models.elevation) & ~stray_elevations(models.elevation)
        return replace(
            models,
            elevation=np.where(is_known, models.elevation, ground),
            line=np.full(len(models), np.nan),
        )

    def _halves(self, rows: Integers) -> Iterator[Integers]:
        if len(rows) <= _TILE:
            yield np.sort(rows)
            return
        along = max(self._x[rows], self._y[rows], key=np.ptp)
        for half in np.array_split(rows[np.argsort(along, kind="stable")], 2):
            yield from self._halves(half)

    def tile(self, index: int) -> Tile:
        centres, options = self.tiles[index], self._options

        def in_reach(x: Floats, y: Floats) -> Integers:
            near = np.ones(len(x), dtype=bool)
            for values, own in ((x, self._x[centres]), (y, self._y[centres])):
                reach = options.max_distance + 1
                near &= (values >= own.min() - reach) & (values <= own.max() + reach)
            return np.flatnonzero(near)

        near = in_reach(self._x, self._y)
        own = self._own.take(self._rows[near])
        # Soundings whose line is null make a line of their own.
        own = replace(own, line=np.nan_to_num(own.line, nan=-1e300) * (options.extent == "line"))
        sources = [own, *(one.take(in_reach(one.x, one.y)) for one in self._others)]
        if self._is_flat:
            sources = [replace(one, elevation=np.zeros(len(one))) for one in sources]
        return Tile(sources, np.searchsorted(near, centres), options)

    def gather(self, outcomes: Iterable[Variables]) -> tuple[Floats, Floats]:
        """Values and deviations in decades, from each tile in turn. The unplaced keep their own."""
        value, deviation = self._own.value.copy(), self._own.deviation
        for found, tile in zip(outcomes, self.tiles, strict=True):
            rows = self._rows[tile]
            value[rows], deviation[rows] = found["value"].data, found["deviation"].data
        return value, np.where(np.isnan(value), np.nan, deviation)
