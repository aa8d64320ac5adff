"""Layered models with their uncertainty, from inversions, other sources and borehole logs."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats, Integers
from aem.errors import InputError
from aem.inversion.appraisal import inverses
from aem.inversion.regularisation import weighting_thickness, whitening_rows
from aem.physics.earth import depth_to_top
from aem.survey.logs import BoreholeLog, log_deviation, segments
from aem.survey.result import Variables

_LOG_SEGMENT = 0.5  # m at the collar, and 2% more with each segment below
_LOG_GROWTH = 1.02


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
        return Models(*(getattr(self, one.name)[rows] for one in fields(self)))


def solves_thickness(found: Variables) -> bool:
    return "thickness_uncertainty" in found


def correlated_names(found: Variables) -> list[str]:
    """The variables that are correlated, in the order of the parameters."""
    return [name for name in ("conductivity", "thickness") if f"{name}_uncertainty" in found]


def side_by_side(found: Variables, pattern: str = "{}") -> Floats:
    """Those variables, or their like such as "single_{}", without the halfspace's thickness."""
    return np.hstack(
        [
            found[pattern.format(name)].data[:, : -1 if name == "thickness" else None]
            for name in correlated_names(found)
        ]
    )


def packed_uncertainty(found: Variables, vertical_std: float) -> NDArray[np.float32]:
    """The posterior covariance of Eq. 3, if the models have a covariance; else their uncertainty.

    A result's covariance lacks the vertical term, which is added here. Data that could not be
    fitted are taken to be noisier than stated.
    """
    deviation = side_by_side(found, "{}_uncertainty")
    size = deviation.shape[1]
    if "covariance" not in found:
        return deviation.astype(np.float32)
    covariance = found["covariance"].data[:, :size, :size]
    good = np.isfinite(covariance).all(axis=(1, 2))
    covariance = covariance[good]
    if "misfit" in found:
        covariance *= np.fmax(found["misfit"].data[good], 1)[:, None, None]
    if size == 1:  # which `Models` cannot tell from a standard deviation
        deviation[good] = np.sqrt(covariance[:, 0])
        return deviation.astype(np.float32)
    if not solves_thickness(found) and good.any():
        rows = whitening_rows(weighting_thickness(found["thickness"].data[good, :-1]))
        covariance = inverses(
            inverses(covariance) + rows.transpose(0, 2, 1) @ rows / vertical_std**2
        )
    packed = np.full((len(good), size * (size + 1) // 2), np.nan, np.float32)
    upper = np.flatnonzero(np.triu(np.ones((size, size))))
    packed[good] = covariance.reshape(-1, size * size).take(upper, axis=1)
    return packed


def models_of(found: Variables) -> Models:
    """From a result's variables and their `packed_uncertainty`.

    Boundaries that were solved for have no fixed elevation, so each parameter stands for a layer.
    """
    with np.errstate(all="ignore"):
        value = np.log10(side_by_side(found))
    count, size = value.shape
    tops = (
        np.tile(np.arange(float(size)), (count, 1))
        if solves_thickness(found)
        else depth_to_top(found["thickness"].data[:, :-1])
    )
    uncertainty = found["packed_uncertainty"].data
    places: list[Any] = [
        found[name].data.astype(float) if name in found else np.full(count, np.nan)
        for name in ("x", "y", "elevation", "line")
    ]
    x, y, elevation, line = places
    models = Models(x, y, elevation, line, np.c_[tops, np.full(count, np.inf)], value, uncertainty)
    with np.errstate(invalid="ignore"):
        known = np.isfinite(value + models.deviation) & (models.deviation > 0)
        known &= (np.diff(models.depths) > 0).all(axis=1, keepdims=True)
    return replace(
        models, value=np.where(known, value, np.nan), uncertainty=np.nan_to_num(uncertainty)
    )


def log_models(logs: Sequence[BoreholeLog], percent: float) -> Models:
    """Logs as models of thin layers, with gaps where they have no readings."""
    deepest = max(np.max(log.depth, initial=1) for log in logs)
    if deepest > 1e5:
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
