"""A conductive plate in free space (Annan 1974), and the search for one that explains a survey."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.optimize import least_squares

from aem import _core
from aem._arrays import Floats
from aem.errors import warn
from aem.inversion.parameters import Prior
from aem.methods.volume.coils import Coils
from aem.methods.volume.gauss_newton import compressed
from aem.methods.volume.grids import Columns
from aem.methods.volume.mesh import MU0
from aem.methods.volume.soundings import Soundings
from aem.methods.volume.time_stepping import windows_of

_PATCHES = 8  # along each side
_ORDERS = np.arange(1, 12, 2)  # of the currents across its thickness
_OWN_DISTANCE = 0.336  # the harmonic mean of those within a square, over its side


class Plate(NamedTuple):
    x: float  # of the middle of its top edge
    y: float
    top: float  # that edge's elevation
    direction: float  # degrees clockwise from north, towards which it dips
    dip: float  # degrees
    length: float  # m, along the strike
    extent: float  # m, down the dip
    conductance: float  # S
    thickness: float  # m; far less than its sides

    @property
    def sides(self) -> Floats:
        """Along the strike, and down the dip."""
        turn, dip = np.radians([self.direction, self.dip])
        along = [np.cos(turn), -np.sin(turn), 0]
        down = [np.sin(turn) * np.cos(dip), np.cos(turn) * np.cos(dip), -np.sin(dip)]
        return np.array([np.multiply(along, self.length), np.multiply(down, self.extent)])

    @property
    def normal(self) -> Floats:
        return np.asarray(np.cross(*self.sides) / (self.length * self.extent))

    def points(self, along: Floats, down: Floats) -> Floats:
        """At every pair of these fractions of its sides."""
        shares = np.stack(np.meshgrid(along - 0.5, down, indexing="ij"), axis=-1).reshape(-1, 2)
        return np.asarray(shares @ self.sides + [self.x, self.y, self.top])

    def response(self, coils: Coils) -> Floats:
        """(sounding, row)."""
        return self._in_plane(coils) + self._across(coils)

    def _in_plane(self, coils: Coils) -> Floats:
        """Of the currents that the normal field drives, by a stream function on a net of nodes."""
        nodes, middles = np.arange(1, _PATCHES) / _PATCHES, (np.arange(_PATCHES) + 0.5) / _PATCHES
        same, difference = np.eye(_PATCHES - 1), np.diff(np.eye(_PATCHES + 1), axis=0)[:, 1:-1]
        currents = np.kron(same, difference), -np.kron(difference, same)
        places = self.points(nodes, middles), self.points(middles, nodes)
        steps = np.array([self.length, self.extent]) / _PATCHES
        inductance, resistance = np.zeros((2, len(same) ** 2, len(same) ** 2))
        fluxes = np.zeros((len(coils.radii), len(coils), len(inductance)))
        for way, (current, place, side) in enumerate(
            zip(currents, places, self.sides, strict=True)
        ):
            distance = np.linalg.norm(place[:, None] - place, axis=-1)
            np.fill_diagonal(distance, _OWN_DISTANCE * np.sqrt(steps.prod()))
            inductance += current.T @ (1e-7 * steps[way] ** 2 / distance) @ current
            resistance += current.T @ current * steps[way] / steps[1 - way] / self.conductance
            shape = np.r_[side / np.linalg.norm(side), steps[way]]
            edges = np.hstack([place, np.tile(shape, (len(place), 1))])
            for loop, flux in enumerate(fluxes):
                flux += steps[way] * _core.loop_potentials(edges, *coils.dipoles(loop)).T @ current
        slowness, modes = linalg.eigh(inductance, resistance)
        slowness = np.maximum(slowness, 1e-3 * slowness.max())
        fluxes = fluxes @ modes
        return np.hstack(
            [
                (fluxes[one.transmitter] * fluxes[one.receiver])
                @ windows_of(one, coils.omega, 1 / slowness).T
                for one in coils.channels
            ]
        )

    def _across(self, coils: Coils) -> Floats:
        """Of those that circle across its thickness, as the field along it diffuses out of a slab.

        They fill the trough above a steep plate, until about μ₀ times conductance times thickness.
        """
        middles = (np.arange(_PATCHES) + 0.5) / _PATCHES
        places, ways = self.points(middles, middles), self.sides / [[self.length], [self.extent]]
        fields = [_field(places, *coils.dipoles(loop), ways) for loop in range(len(coils.radii))]
        volume = self.length * self.extent * self.thickness / len(places)
        slowness = MU0 * self.conductance * self.thickness / (np.pi * _ORDERS) ** 2
        weights = 8 / (np.pi * _ORDERS) ** 2 * slowness * volume / MU0
        return np.hstack(
            [
                np.outer(
                    np.sum(fields[one.transmitter] * fields[one.receiver], axis=(0, 1)),
                    windows_of(one, coils.omega, 1 / slowness) @ weights,
                )
                for one in coils.channels
            ]
        )


def _field(places: Floats, dipoles: Floats, axis: Floats, ways: Floats) -> Floats:
    """B of each sounding's loop along those ways, (place, way, sounding)."""
    offset = places[:, :, None] - dipoles[:, None]
    square = np.einsum("dpis,dpis->dps", offset, offset)
    fall = 1e-7 / len(dipoles) / (square * np.sqrt(square))
    radial = 3 * fall * np.einsum("dpis,is->dps", offset, axis) / square
    return np.asarray(
        ways @ (np.einsum("dps,dpis->pis", radial, offset) - fall.sum(0)[:, None] * axis)
    )


# Finds a steep plate that explains a survey, from which its inversion can start.
#
# Smooth updates from a halfspace cannot make one. A halfspace's currents are horizontal, so they
# grow a ring of conductor round a hole, and stay there. McMillan and others (2015) also fit a shape
# first.

_FEWEST, _MOST = 20, 200  # soundings
_STARTS = 4
_STEEP, _FLAT, _UNLIKE = 30.0, 10.0, 30.0  # degrees
_AS_WELL = 1.3  # times its misfit, up to which another plate is a rival
_OF_HOST, _OF_FLAT = 0.3, 0.5  # the shares of those misfits that a steep plate may leave

# The host: log10 S/m of its basement, log10 m of its cover, and a quadratic in kilometres for the
# cover's log10 S/m. A plate: kilometres east and north of the anomaly, radians of its direction
# and dip, and log10 of its depth, length, extent, conductance and thickness.
_HOST_BOUNDS = np.array([[-4.5, 0.7, -4.5, *[-30] * 5], [0.5, 1.8, 0.5, *[30] * 5]])
_PLATE_BOUNDS = np.array(
    [[-2, -2, -20, 0, 0.7, 1.5, 1.5, -0.5, 0], [2, 2, 20, np.pi, 2.8, 3.2, 3, 3.5, 1.8]]
)
_HOST, _PLATE, _DIP = _HOST_BOUNDS.shape[1], _PLATE_BOUNDS.shape[1], 3


class PlateFit(NamedTuple):
    plate: Plate
    host: Columns
    predicted: Floats  # (sounding, datum), of the two together
    misfit: float  # Φd


def _anomaly(soundings: Soundings, elevation: Floats) -> Floats:
    """The place on the ground about which the late windows are strongest."""
    late = soundings.delays >= np.median(soundings.delays)
    sizes = np.abs(np.nan_to_num(soundings.problem.observed - soundings.without_ground))[:, late]
    strength = np.mean(sizes / np.maximum(sizes.mean(axis=0), 1e-300), axis=1) ** 4 + 1e-300
    places = np.column_stack([soundings.x, soundings.y, elevation])
    return np.asarray(np.average(places, axis=0, weights=strength))


def _guess(direction: float, shift: float, *shape: float) -> Floats:
    """A plate whose top is `shift` kilometres from the anomaly, the way that it dips."""
    return np.array([shift * np.sin(direction), shift * np.cos(direction), direction, *shape, 1.2])


class _Search:
    """Its values are those of the host, and then of any number of plates."""

    def __init__(self, soundings: Soundings, elevation: Floats, middle: Floats) -> None:
        self._some, self._coils = soundings, soundings.coils.raised(elevation)
        self._no_ground, self._middle = soundings.without_ground, middle
        self._host_data = functools.lru_cache(2 * _HOST)(self._predict_host)
        self._plate_data = functools.lru_cache(4 * _PLATE)(self._predict_plate)

    def host(self, values: Floats, x: Floats, y: Floats) -> Columns:
        east, north = (x - self._middle[0]) / 1e3, (y - self._middle[1]) / 1e3
        terms = np.column_stack([east**0, east, north, east**2, east * north, north**2])
        cover = np.clip(terms @ values[2:_HOST], *_HOST_BOUNDS[:, 2])
        tops = np.tile([0, 10 ** values[1]], (len(x), 1))
        return Columns(x, y, tops, np.column_stack([cover, np.full(len(x), values[0])]))

    def _predict_host(self, *values: float) -> Floats:
        _, _, tops, model = self.host(np.array(values), self._some.x, self._some.y)
        return self._some.problem.with_earth(Prior(10**model), tops[:, 1:]).predict(model)[0]

    def plate(self, values: Floats) -> Plate:
        east, north, direction, dip = values[:4].tolist()
        depth, *sizes = (10 ** values[4:]).tolist()
        if dip > np.pi / 2:
            direction, dip = direction + np.pi, np.pi - dip
        x, y, top = (self._middle + np.array([1e3 * east, 1e3 * north, -depth])).tolist()
        return Plate(x, y, top, np.degrees(direction) % 360, np.degrees(dip), *sizes)

    def _predict_plate(self, *values: float) -> Floats:
        fields = self.plate(np.array(values)).response(self._coils)
        return np.asarray(self._some.as_fitted(fields)[0] - self._no_ground)

    def predicted(self, values: Floats) -> Floats:
        plates = (self._plate_data(*one) for one in values[_HOST:].reshape(-1, _PLATE))
        return np.asarray(sum(plates, self._host_data(*values[:_HOST])))

    def residuals(self, values: Floats) -> Floats:
        problem = self._some.problem
        return compressed(problem.observed, self.predicted(values), problem.noise)[0].ravel()

    def misfit(self, values: Floats) -> float:
        return float(
            np.sum(self.residuals(values) ** 2) / np.count_nonzero(self._some.problem.inverse_noise)
        )

    def fitted(self, start: Floats, steepest: float = 180) -> Floats:
        plate = _PLATE_BOUNDS.copy()
        plate[1, _DIP] = np.radians(steepest)
        low, high = np.hstack([_HOST_BOUNDS, *[plate] * (len(start[_HOST:]) // _PLATE)])
        options = {"loss": "soft_l1", "f_scale": 3, "ftol": 2e-3, "max_nfev": 40}
        found = least_squares(self.residuals, start.clip(low, high), bounds=(low, high), **options)
        return np.asarray(found.x)

    def plates(self, host: Floats) -> list[Floats]:
        """One from each start, the best first."""

        def start(direction: float) -> Floats:
            shapes = itertools.product((-0.08, 0, 0.08), (1, 1.57, 2.14), (1.6, 2.1), (1, 1.7))
            guesses = (
                np.r_[host, _guess(direction, shift, dip, depth, 2.5, 2.3, conductance)]
                for shift, dip, depth, conductance in shapes
            )
            return np.asarray(min(guesses, key=self.misfit))

        starts = (start(np.pi * turn / _STARTS) for turn in range(_STARTS))
        return sorted(map(self.fitted, starts), key=self.misfit)

    def is_seen(self, values: Floats) -> bool:
        """Whether it is flat, or soundings lie on both sides of its top. From one side only, a
        steep plate beside the survey can stand in for almost anything."""
        plate = self.plate(values[_HOST:])
        offsets = self._coils.centres[:, 0] - [plate.x, plate.y, plate.top]
        turn = np.radians(plate.direction)
        across = offsets @ [np.sin(turn), np.cos(turn), 0]
        is_beside = np.abs(offsets @ plate.sides[0]) < plate.length**2 / 2
        sides = np.sign(across[is_beside & (np.abs(across) > offsets[:, 2] / 2)])
        return plate.dip <= _STEEP or len(set(sides)) == 2

    def flat_misfit(self, host: Floats, direction: float) -> float:
        """The least that one flat plate leaves, or two that lie side by side in that direction."""
        single, double = [], []
        for depth, size, conductance in itertools.product((1.6, 2.1), (2.1, 2.5), (0.5, 1.1, 1.7)):
            shape = 0.05, depth, 2.4, size, conductance
            single.append(np.r_[host, _guess(direction, -(10**size) / 2e3, *shape)])
            ways = direction, direction + np.pi
            double.append(np.r_[host, *(_guess(way, 0.04, *shape) for way in ways)])
        starts = (min(guesses, key=self.misfit) for guesses in (single, double))
        return min(self.misfit(self.fitted(start, _FLAT)) for start in starts)


def _warn_of_rivals(search: _Search, best: Floats, others: list[Floats]) -> None:
    normal, misfit = search.plate(best[_HOST:]).normal, search.misfit(best)
    for other in others:
        cosine = np.abs(search.plate(other[_HOST:]).normal @ normal)
        angle = np.degrees(np.arccos(cosine.clip(0, 1)))
        if angle > _UNLIKE and search.misfit(other) < _AS_WELL * misfit:
            warn(
                f"the plate is not unique: it fits to PhiD {misfit:.3g}, and another at "
                f"{angle:.0f} degrees to it fits to {search.misfit(other):.3g}; judge it by the "
                "geology, and by a run with plate set to false"
            )
            return


def fit_plate(soundings: Soundings, elevation: Floats, is_forced: bool) -> PlateFit | None:
    """The best, under a cover that varies smoothly. None if the soundings are too few.

    Unless `is_forced`, it must be steep and fit far better than the host alone, or than flat plates
    do. Those stand for the bodies that smooth updates can find, and a false plate would stay.
    """
    if len(soundings) < _FEWEST:
        return None
    rows = soundings.draw(np.arange(len(soundings)), _MOST, np.random.default_rng(0))
    middle = _anomaly(some := soundings.take(rows), elevation[rows])
    search = _Search(some, elevation[rows], middle)
    alone = search.fitted(np.r_[-2.5, 1.3, -2.5, np.zeros(_HOST - 3)])
    found = search.plates(np.r_[alone[0] - 1, alone[1:]])  # which had stood in for the plate
    best = next(filter(search.is_seen, found), found[0])
    plate, misfit = search.plate(best[_HOST:]), search.misfit(best)
    if not is_forced and not (
        plate.dip > _STEEP
        and search.is_seen(best)
        and misfit < _OF_HOST * search.misfit(alone)
        and misfit < _OF_FLAT * search.flat_misfit(best[:_HOST], np.radians(plate.direction))
    ):
        return None
    _warn_of_rivals(search, best, found)
    predicted = _Search(soundings, elevation, middle).predicted(best)
    return PlateFit(plate, search.host(best, soundings.x, soundings.y), predicted, misfit)
