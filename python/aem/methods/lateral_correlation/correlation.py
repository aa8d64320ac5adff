"""The correlation of layered models with their neighbours (Christensen 2016, Eq. 7 to 10).

Each layer's values over the same elevations are treated as noisy measurements of a field that has
the broadband lateral covariance, and that field is estimated at each sounding. Distant models are
averaged in the cells of a tessellation. The survey is cut into tiles that are solved separately.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from aem import _core
from aem._arrays import Floats, Integers
from aem.errors import InputError, warn
from aem.inversion.appraisal import inverses
from aem.inversion.placement import place
from aem.inversion.regularisation import AMPLITUDES, LENGTHS, weighting_thickness, whitening_rows
from aem.methods.lateral_correlation import LateralCorrelation
from aem.physics.earth import depth_to_top
from aem.physics.forward import instruction_set
from aem.survey.logs import BoreholeLog, log_deviation, segments
from aem.survey.result import Variables, variable
from aem.survey.screening import stray_elevations

_LOG_SEGMENT, _LOG_GROWTH = 0.5, 1.02  # m at the collar, and the factor with each segment below
_DEEPEST_LOG = 1e5  # m
_TILE = 512  # soundings at most
_MOST_IN_CELL = 8  # of one source; a far cell with more averages an even sample
_SAMPLE = 1000  # soundings, which show whether most are isolated
_NULL_LINE = -1e300  # the number of the line that soundings without one make


@dataclass(frozen=True, eq=False)
class Models:
    """Models with one number of layers. Values are in decades, and NaN in a gap."""

    x: Floats
    y: Floats
    elevation: Floats
    line: Floats
    depths: Floats  # (model, layer + 1); the last is infinite below a halfspace
    value: Floats  # (model, layer)
    uncertainty: NDArray[np.float32]  # standard deviations, or the covariance's upper triangle

    def __len__(self) -> int:
        return len(self.value)

    @property
    def has_covariance(self) -> bool:
        return bool(self.uncertainty.shape[1] > self.value.shape[1])

    @property
    def deviation(self) -> Floats:
        if not self.has_covariance:
            return self.uncertainty.astype(float)
        rows, columns = np.triu_indices(self.value.shape[1])
        return np.sqrt(self.uncertainty[:, rows == columns], dtype=float)

    def take(self, rows: Integers) -> "Models":
        return Models(*(array[rows] for array in vars(self).values()))

    def for_core(self) -> tuple[Any, ...]:
        place = self.x, self.y, self.line, self.elevation[:, None] - self.depths
        return *place, self.value, self.uncertainty, self.has_covariance


def solves_thickness(result: Variables) -> bool:
    return "thickness_uncertainty" in result


def correlated_names(result: Variables) -> list[str]:
    """Name the variables that are correlated, in the order of the parameters."""
    return [name for name in ("conductivity", "thickness") if f"{name}_uncertainty" in result]


def side_by_side(result: Variables, pattern: str = "{}") -> Floats:
    """Join the correlated variables, or their like such as "single_{}", as the parameters lie."""
    parts = {name: result[pattern.format(name)].data for name in correlated_names(result)}
    return np.hstack(
        [part[:, :-1] if name == "thickness" else part for name, part in parts.items()]
    )


def packed_uncertainty(result: Variables, vertical_std: float) -> NDArray[np.float32]:
    """Return the posterior covariance of Eq. 3; or the uncertainty, if there is no covariance.

    A result's covariance lacks the vertical term, which is added here. Data that could not be
    fitted are taken to be noisier than stated.
    """
    deviation = side_by_side(result, "{}_uncertainty")
    size = deviation.shape[1]
    if "covariance" not in result:
        return deviation.astype(np.float32)
    covariance = result["covariance"].data[:, :size, :size]
    good = np.isfinite(covariance).all(axis=(1, 2))
    covariance = covariance[good]
    if "misfit" in result:
        covariance *= np.fmax(result["misfit"].data[good], 1)[:, None, None]
    if size == 1:  # which `Models` cannot tell from a standard deviation
        deviation[good] = np.sqrt(covariance[:, 0])
        return deviation.astype(np.float32)
    if not solves_thickness(result) and good.any():
        rows = whitening_rows(weighting_thickness(result["thickness"].data[good, :-1]))
        vertical = rows.transpose(0, 2, 1) @ rows / vertical_std**2
        covariance = inverses(inverses(covariance) + vertical)
    packed = np.full((len(good), size * (size + 1) // 2), np.nan, np.float32)
    upper = np.flatnonzero(np.triu(np.ones((size, size))))
    packed[good] = covariance.reshape(-1, size * size).take(upper, axis=1)
    return packed


def models_of(result: Variables) -> Models:
    """Return the models that a result's variables hold, with their `packed_uncertainty`.

    Boundaries that were solved for have no fixed elevation, so each parameter stands for a layer.
    """
    with np.errstate(all="ignore"):
        value = np.log10(side_by_side(result))
    count, size = value.shape
    if solves_thickness(result):
        tops = np.tile(np.arange(float(size)), (count, 1))
    else:
        tops = depth_to_top(result["thickness"].data[:, :-1])
    x, y, elevation, line = (
        result[name].data.astype(float) if name in result else np.full(count, np.nan)
        for name in ("x", "y", "elevation", "line")
    )
    depths, packed = np.c_[tops, np.full(count, np.inf)], result["packed_uncertainty"].data
    models = Models(x, y, elevation, line, depths, value, packed)
    with np.errstate(invalid="ignore"):
        known = np.isfinite(value + models.deviation) & (models.deviation > 0)
        known &= (np.diff(depths) > 0).all(axis=1, keepdims=True)
    return replace(models, value=np.where(known, value, np.nan), uncertainty=np.nan_to_num(packed))


def log_models(logs: Sequence[BoreholeLog], percent: float) -> Models:
    """Return the logs as models of thin layers, with gaps where they have no readings."""
    deepest = max(np.max(log.depth, initial=1) for log in logs)
    if deepest > _DEEPEST_LOG:
        raise InputError(f"a log reaches {deepest:g} m; check the units of its depths")
    count = int(np.log1p(deepest * (_LOG_GROWTH - 1) / _LOG_SEGMENT) / np.log(_LOG_GROWTH)) + 2
    depths = depth_to_top(_LOG_SEGMENT * _LOG_GROWTH ** np.arange(count))
    value = np.full((len(logs), count), np.nan)
    for row, log in zip(value, logs, strict=True):
        if not np.size(log.depth):
            continue
        top, _, means = segments(log, depths)
        row[np.searchsorted(depths, top, side="right") - 1] = means
        # Readings that are further apart than the segments each stand for several.
        readings, middles = np.asarray(log.depth), (depths[1:] + depths[:-1]) / 2
        nearest = np.searchsorted((readings[1:] + readings[:-1]) / 2, middles)
        reach = np.median(np.diff(readings)) / 2 if len(readings) > 1 else 0
        empty = np.isnan(row) & (np.abs(readings[nearest] - middles) <= reach)
        row[empty] = np.log10(log.conductivity)[nearest[empty]]
    x, y, elevation = np.array([(log.x, log.y, log.elevation) for log in logs], dtype=float).T
    deviation = np.full(value.shape, log_deviation(percent), np.float32)
    anywhere = np.full(len(logs), np.nan)
    return Models(x, y, elevation, anywhere, np.tile(depths, (len(logs), 1)), value, deviation)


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
        [source.for_core() for source in tile.sources],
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
    """The survey's tiles. All keep the models in one order, so no answer depends on its tile."""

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
        self._others = [self._placed(other, [name] * len(other)) for name, other in others.items()]
        if logs:
            names = [log.name or f"log {index + 1}" for index, log in enumerate(logs)]
            self._others.append(self._placed(log_models(logs, options.log_error), names))
        self._x, self._y = placement.x, placement.y
        self.tiles = list(self._halves(np.arange(len(self._rows))))

    def _warn_of_isolation(self) -> None:
        points, reach = self._tree.data, self._options.max_distance
        sample = points[:: len(points) // _SAMPLE + 1]
        if len(points) > 1 and np.median(self._tree.query(sample, 2)[0][:, 1]) > reach:
            warn(f"most soundings have no neighbour within {reach:g} m; raise max_distance")

    def _placed(self, models: Models, names: Sequence[str]) -> Models:
        """Return the models in reach. One with no elevation takes its nearest sounding's."""
        rows = np.flatnonzero(np.isfinite(models.x + models.y) & np.isfinite(models.value).any(1))
        distance, nearest = self._tree.query(np.column_stack([models.x[rows], models.y[rows]]))
        is_near = distance <= self._options.max_distance
        rows, nearest = rows[is_near], nearest[is_near]
        counted = {names[row] for row in rows.tolist()}
        if far := [name for name in dict.fromkeys(names) if name not in counted]:
            warn(
                f"these do not count, as they hold no model within {self._options.max_distance:g} "
                f"m of a sounding: {', '.join(far)}"
            )
        models, ground = models.take(rows), self._own.elevation[self._rows[nearest]]
        is_known = np.isfinite(models.elevation) & ~stray_elevations(models.elevation)
        elevation = np.where(is_known, models.elevation, ground)
        return replace(models, elevation=elevation, line=np.full(len(models), np.nan))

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
        by_line = options.extent == "line"
        lines = np.nan_to_num(own.line, nan=_NULL_LINE) if by_line else np.zeros(len(own))
        others = [other.take(in_reach(other.x, other.y)) for other in self._others]
        sources = [replace(own, line=lines), *others]
        if self._is_flat:
            sources = [replace(source, elevation=np.zeros(len(source))) for source in sources]
        return Tile(sources, np.searchsorted(near, centres), options)

    def gather(self, outcomes: Iterable[Variables]) -> tuple[Floats, Floats]:
        """Join the tiles' values and deviations, in decades. The unplaced keep their own."""
        value, deviation = self._own.value.copy(), self._own.deviation
        for outcome, tile in zip(outcomes, self.tiles, strict=True):
            rows = self._rows[tile]
            value[rows], deviation[rows] = outcome["value"].data, outcome["deviation"].data
        return value, np.where(np.isnan(value), np.nan, deviation)
