"""Finds a steep plate that explains a survey, from which its inversion can start.

Smooth updates from a halfspace cannot make one. A halfspace's currents are horizontal, so they grow
a ring of conductor round a hole, and stay there. McMillan and others (2015) also fit a shape first.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from aem._arrays import Floats
from aem.inversion.parameters import Prior
from aem.methods.volume.gauss_newton import compressed
from aem.methods.volume.grids import Columns
from aem.methods.volume.plate import Plate
from aem.methods.volume.soundings import Soundings

_FEWEST, _MOST = 20, 200  # soundings
_STARTS = 4
_EXPLAINED, _STEEP = 0.3, 30.0  # the share of the host's misfit that it may leave; and degrees

# The host: log10 S/m of its basement, log10 m of its cover, and a quadratic in kilometres for the
# cover's log10 S/m. The plate: kilometres east and north of the anomaly, radians of its direction
# and dip, and log10 of its depth, length, extent and conductance.
_LOWER = np.array([-4.5, 0.7, -4.5, *[-30] * 5, -2, -2, -20, 0, 0.7, 1.5, 1.5, -0.5])
_UPPER = np.array([0.5, 1.8, 0.5, *[30] * 5, 2, 2, 20, np.pi, 2.8, 3.2, 3, 3.5])
_HOST = 8


class PlateFit(NamedTuple):
    plate: Plate
    host: Columns
    misfit: float  # Φd of the two together
    share_left: float  # of the misfit of the host alone

    @property
    def is_convincing(self) -> bool:
        return self.share_left < _EXPLAINED and self.plate.dip > _STEEP


class _Search:
    def __init__(self, soundings: Soundings, elevation: Floats) -> None:
        self._some, self._coils = soundings, soundings.coils.raised(elevation)
        self._no_ground = soundings.without_ground
        self._host_data = functools.lru_cache(2 * _HOST)(self._predict_host)

        late = soundings.delays >= np.median(soundings.delays)
        sizes = np.abs(np.nan_to_num(soundings.problem.observed - self._no_ground))[:, late]
        strength = np.mean(sizes / np.maximum(sizes.mean(axis=0), 1e-300), axis=1) ** 4 + 1e-300
        places = np.column_stack([soundings.x, soundings.y, elevation])
        self._middle = np.average(places, axis=0, weights=strength)

    def host(self, values: Floats, x: Floats, y: Floats) -> Columns:
        east, north = (x - self._middle[0]) / 1e3, (y - self._middle[1]) / 1e3
        terms = np.column_stack([east**0, east, north, east**2, east * north, north**2])
        cover = np.clip(terms @ values[2:_HOST], _LOWER[2], _UPPER[2])
        tops = np.tile([0, 10 ** values[1]], (len(x), 1))
        return Columns(x, y, tops, np.column_stack([cover, np.full(len(x), values[0])]))

    def _predict_host(self, *values: float) -> Floats:
        _, _, tops, model = self.host(np.array(values), self._some.x, self._some.y)
        return self._some.problem.with_earth(Prior(10**model), tops[:, 1:]).predict(model)[0]

    def plate(self, values: Floats) -> Plate:
        east, north, direction, dip = values[_HOST:-4].tolist()
        depth, length, extent, conductance = (10 ** values[-4:]).tolist()
        if dip > np.pi / 2:
            direction, dip = direction + np.pi, np.pi - dip
        x, y, top = (self._middle + np.array([1e3 * east, 1e3 * north, -depth])).tolist()
        return Plate(
            x, y, top, np.degrees(direction) % 360, np.degrees(dip), length, extent, conductance
        )

    def residuals(self, values: Floats) -> Floats:
        """Of the host alone, if the values are only its own."""
        data, problem = self._host_data(*values[:_HOST]), self._some.problem
        if len(values) > _HOST:
            fields = self.plate(values).response(self._coils)
            data = data + self._some.as_fitted(fields)[0] - self._no_ground
        return compressed(problem.observed, data, problem.noise)[0].ravel()

    def misfit(self, values: Floats) -> float:
        return float(
            np.sum(self.residuals(values) ** 2) / np.count_nonzero(self._some.problem.inverse_noise)
        )

    def fitted(self, start: Floats) -> Floats:
        bounds = _LOWER[: len(start)], _UPPER[: len(start)]
        options = {"loss": "soft_l1", "f_scale": 3, "ftol": 2e-3, "max_nfev": 40}
        return np.asarray(
            least_squares(self.residuals, start.clip(*bounds), bounds=bounds, **options).x
        )


def fit_plate(soundings: Soundings, elevation: Floats) -> PlateFit | None:
    """The best, under a cover that varies smoothly. None if the soundings are too few."""
    if len(soundings) < _FEWEST:
        return None
    rows = soundings.draw(np.arange(len(soundings)), _MOST, np.random.default_rng(0))
    search = _Search(soundings.take(rows), elevation[rows])
    alone = search.fitted(np.r_[-2.5, 1.3, -2.5, np.zeros(_HOST - 3)])
    host = np.r_[alone[0] - 1, alone[1:]]  # which had been standing in for the plate

    def guesses(direction: float) -> list[Floats]:
        shapes = itertools.product((-0.08, 0, 0.08), (1, 1.57, 2.14), (1.6, 2.1), (1, 1.7))
        east, north = np.sin(direction), np.cos(direction)
        return [
            np.r_[host, shift * east, shift * north, direction, dip, depth, 2.5, 2.3, conductance]
            for shift, dip, depth, conductance in shapes
        ]

    starts = (min(guesses(np.pi * turn / _STARTS), key=search.misfit) for turn in range(_STARTS))
    best = min(map(search.fitted, starts), key=search.misfit)
    columns = search.host(best, soundings.x, soundings.y)
    misfit = search.misfit(best)
    return PlateFit(search.plate(best), columns, misfit, misfit / max(search.misfit(alone), 1e-300))
