"""A conductive plate in free space (Annan 1974), and the search for one that explains a survey.

The currents in its plane come from a stream function ψ on a net of nodes. With L and R their
inductance and resistance, the modes are those of L ψ = τ R ψ. Currents also circle across its
thickness t, as the field along a slab of conductance S diffuses out of it; for odd n, those have
τ = μ₀ S t / (nπ)². Each mode responds at the rate 1 / τ, as in `maxwell`.

Smooth updates from a halfspace cannot make a steep plate: a halfspace's currents are horizontal, so
they grow a ring of conductor round a hole. So a shape is fitted first, as by McMillan and others
(2015). The data are taken as the plate's plus those of a host, a smoothly varying cover on a
basement, and both are fitted by robust least squares from the best of a grid of guesses.
"""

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
from aem.methods.volume.gauss_newton import compressed
from aem.methods.volume.maxwell import mode_windows
from aem.methods.volume.mesh import Columns
from aem.methods.volume.soundings import Coils, Soundings
from aem.physics.earth import MU0

_MU0_OVER_4PI = 1e-7
_PATCHES = 8  # along each side
_ORDERS = np.arange(1, 12, 2)  # n, of the currents across its thickness
_OWN_DISTANCE = 0.336  # the harmonic mean of those within a square, over its side

# The search's numbers were all chosen by trial.
_FEWEST, _MOST = 20, 200  # soundings
_STEEP, _FLAT, _UNLIKE = 30.0, 10.0, 30.0  # degrees: two dips, and the angle to a rival plate
_AS_WELL = 1.3  # times its misfit, up to which another plate is a rival
_OF_HOST, _OF_FLAT = 0.3, 0.5  # the shares of those misfits that a steep plate may leave
_LEAST_SQUARES = {"loss": "soft_l1", "f_scale": 3, "ftol": 2e-3, "max_nfev": 40}

# The host's parameters are log10 S/m of its basement, log10 m of its cover, and a quadratic in
# kilometres for the cover's log10 S/m. A plate's are kilometres east and north of the anomaly,
# radians of its direction and dip, and log10 of its depth, length, extent, conductance and
# thickness. The guesses are in the same units; a shift is that of its top, the way that it dips.
_HOST_BOUNDS = np.array([[-4.5, 0.7, -4.5, *[-30] * 5], [0.5, 1.8, 0.5, *[30] * 5]])
_PLATE_BOUNDS = np.array(
    [[-2, -2, -20, 0, 0.7, 1.5, 1.5, -0.5, 0], [2, 2, 20, np.pi, 2.8, 3.2, 3, 3.5, 1.8]]
)
_HOST, _PLATE, _DIP = _HOST_BOUNDS.shape[1], _PLATE_BOUNDS.shape[1], 3
_FIRST_HOST = np.array([-2.5, 1.3, -2.5, 0, 0, 0, 0, 0])  # 3 mS/m throughout
_DIRECTIONS = np.pi * np.arange(4) / 4  # one search starts in each
_SHIFTS, _DIPS = (-0.08, 0, 0.08), (1, 1.57, 2.14)  # 80 m each way; upright, or 33° from that
_DEPTHS, _CONDUCTANCES = (1.6, 2.1), (1, 1.7)  # 40 and 126 m; 10 and 50 S
_LENGTH, _EXTENT, _THICKNESS = 2.5, 2.3, 1.2  # 316, 200 and 16 m
_FLAT_EXTENTS, _FLAT_CONDUCTANCES = (2.1, 2.5), (0.5, 1.1, 1.7)  # 126 and 316 m; 3, 13 and 50 S
_FLAT_DIP, _FLAT_LENGTH, _PAIR_SHIFT = 0.05, 2.4, 0.04  # 3°; 250 m; two plates are 80 m apart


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
        """The vectors along its strike and down its dip, (2, 3)."""
        turn, dip = np.radians([self.direction, self.dip])
        along = [np.cos(turn), -np.sin(turn), 0]
        down = [np.sin(turn) * np.cos(dip), np.cos(turn) * np.cos(dip), -np.sin(dip)]
        return np.array([np.multiply(along, self.length), np.multiply(down, self.extent)])

    @property
    def normal(self) -> Floats:
        return np.asarray(np.cross(*self.sides) / (self.length * self.extent))

    def points(self, along: Floats, down: Floats) -> Floats:
        """Return the point at every pair of these fractions of its sides."""
        shares = np.stack(np.meshgrid(along - 0.5, down, indexing="ij"), axis=-1).reshape(-1, 2)
        return np.asarray(shares @ self.sides + [self.x, self.y, self.top])

    def response(self, coils: Coils) -> Floats:
        """Return the windows, (sounding, row)."""
        plane_times, fluxes = self._modes_in_plane(coils)
        slab_times, weights, fields = self._modes_across(coils)
        windows = []
        for channel in coils.channels:
            tx, rx, _ = channel
            plane = (fluxes[tx] * fluxes[rx]) @ mode_windows(
                channel, coils.omega, 1 / plane_times
            ).T
            slab = mode_windows(channel, coils.omega, 1 / slab_times) @ weights
            windows.append(plane + np.outer(np.sum(fields[tx] * fields[rx], axis=(0, 1)), slab))
        return np.hstack(windows)

    def _modes_in_plane(self, coils: Coils) -> tuple[Floats, Floats]:
        """Return each mode's τ, and the flux through it as (loop, sounding, mode)."""
        nodes, middles = np.arange(1, _PATCHES) / _PATCHES, (np.arange(_PATCHES) + 0.5) / _PATCHES
        same, difference = np.eye(_PATCHES - 1), np.diff(np.eye(_PATCHES + 1), axis=0)[:, 1:-1]
        currents = np.kron(same, difference), -np.kron(difference, same)
        places = self.points(nodes, middles), self.points(middles, nodes)
        steps = np.array([self.length, self.extent]) / _PATCHES
        inductance, resistance = np.zeros((2, len(same) ** 2, len(same) ** 2))
        fluxes = np.zeros((len(coils.radii), len(coils), len(inductance)))
        for way, side in enumerate(self.sides):  # along which the current flows
            current, place, step = currents[way], places[way], steps[way]
            distance = np.linalg.norm(place[:, None] - place, axis=-1)
            np.fill_diagonal(distance, _OWN_DISTANCE * np.sqrt(steps.prod()))
            inductance += current.T @ (_MU0_OVER_4PI * step**2 / distance) @ current
            resistance += current.T @ current * step / steps[1 - way] / self.conductance
            tangent_and_length = np.r_[side / np.linalg.norm(side), step]
            edges = np.hstack([place, np.tile(tangent_and_length, (len(place), 1))])
            for loop, flux in enumerate(fluxes):
                flux += step * _core.loop_potentials(edges, *coils.dipoles(loop)).T @ current
        times, modes = linalg.eigh(inductance, resistance)
        return np.maximum(times, 1e-3 * times.max()), fluxes @ modes

    def _modes_across(self, coils: Coils) -> tuple[Floats, Floats, list[Floats]]:
        """Return each order's τ and weight, and each loop's field along the plate.

        These currents fill the trough in the early windows above a steep plate.
        """
        middles = (np.arange(_PATCHES) + 0.5) / _PATCHES
        places, ways = self.points(middles, middles), self.sides / [[self.length], [self.extent]]
        fields = [ways @ _field(places, *coils.dipoles(loop)) for loop in range(len(coils.radii))]
        volume = self.length * self.extent * self.thickness / len(places)
        times = MU0 * self.conductance * self.thickness / (np.pi * _ORDERS) ** 2
        return times, 8 / (np.pi * _ORDERS) ** 2 * times * volume / MU0, fields


def _field(places: Floats, dipoles: Floats, axis: Floats) -> Floats:
    """Return B of each sounding's loop in free space, as (place, 3, sounding)."""
    offset = places[:, :, None] - dipoles[:, None]
    square = np.einsum("dpis,dpis->dps", offset, offset)
    fall = _MU0_OVER_4PI / len(dipoles) / (square * np.sqrt(square))
    radial = 3 * fall * np.einsum("dpis,is->dps", offset, axis) / square
    return np.asarray(np.einsum("dps,dpis->pis", radial, offset) - fall.sum(0)[:, None] * axis)


class PlateFit(NamedTuple):
    plate: Plate
    host: Columns
    predicted: Floats  # (sounding, datum), of the two together
    misfit: float  # Φd


def _anomaly(soundings: Soundings, elevation: Floats) -> Floats:
    """Return the place on the ground about which the late windows are strongest."""
    late = soundings.delays >= np.median(soundings.delays)
    sizes = np.abs(np.nan_to_num(soundings.problem.observed - soundings.without_ground))[:, late]
    strength = np.mean(sizes / np.maximum(sizes.mean(axis=0), 1e-300), axis=1) ** 4 + 1e-300
    places = np.column_stack([soundings.x, soundings.y, elevation])
    return np.asarray(np.average(places, axis=0, weights=strength))


def _guess(direction: float, shift: float, *shape: float) -> Floats:
    """Return a plate's parameters. `shape` is its dip, depth, length, extent and conductance."""
    east, north = shift * np.sin(direction), shift * np.cos(direction)
    return np.array([east, north, direction, *shape, _THICKNESS])


class _Search:
    """Fits soundings with the parameters of a host, followed by those of any number of plates."""

    def __init__(self, soundings: Soundings, elevation: Floats, anomaly: Floats) -> None:
        self._soundings, self._coils = soundings, soundings.coils.raised(elevation)
        self._without_ground, self._anomaly = soundings.without_ground, anomaly
        # A finite difference moves either the host or one plate, so the rest is remembered.
        self._host_data = functools.lru_cache(2 * _HOST)(self._predict_host)
        self._plate_data = functools.lru_cache(4 * _PLATE)(self._predict_plate)

    def host(self, values: Floats, x: Floats, y: Floats) -> Columns:
        east, north = (x - self._anomaly[0]) / 1e3, (y - self._anomaly[1]) / 1e3
        terms = np.column_stack([east**0, east, north, east**2, east * north, north**2])
        cover = np.clip(terms @ values[2:_HOST], *_HOST_BOUNDS[:, 2])
        tops = np.tile([0, 10 ** values[1]], (len(x), 1))
        return Columns(x, y, tops, np.column_stack([cover, np.full(len(x), values[0])]))

    def _predict_host(self, *values: float) -> Floats:
        _, _, tops, model = self.host(np.array(values), self._soundings.x, self._soundings.y)
        return self._soundings.problem.with_earth(Prior(10**model), tops[:, 1:]).predict(model)[0]

    def plate(self, values: Floats) -> Plate:
        """Return the plate that the last of these parameters describe."""
        east, north, direction, dip = values[-_PLATE:][:4].tolist()
        depth, *sizes = (10 ** values[-_PLATE:][4:]).tolist()
        if dip > np.pi / 2:
            direction, dip = direction + np.pi, np.pi - dip
        x, y, top = (self._anomaly + np.array([1e3 * east, 1e3 * north, -depth])).tolist()
        return Plate(x, y, top, np.degrees(direction) % 360, np.degrees(dip), *sizes)

    def _predict_plate(self, *values: float) -> Floats:
        windows = self.plate(np.array(values)).response(self._coils)
        return np.asarray(self._soundings.as_fitted(windows)[0] - self._without_ground)

    def predicted(self, values: Floats) -> Floats:
        plates = (self._plate_data(*plate) for plate in values[_HOST:].reshape(-1, _PLATE))
        return np.asarray(sum(plates, self._host_data(*values[:_HOST])))

    def residuals(self, values: Floats) -> Floats:
        problem = self._soundings.problem
        return compressed(problem.observed, self.predicted(values), problem.noise)[0].ravel()

    def misfit(self, values: Floats) -> float:
        count = np.count_nonzero(self._soundings.problem.inverse_noise)
        return float(np.sum(self.residuals(values) ** 2) / count)

    def fitted(self, guesses: list[Floats], steepest: float = 180) -> Floats:
        """Return the parameters that least squares reach from the best of the guesses."""
        start, plate = min(guesses, key=self.misfit), _PLATE_BOUNDS.copy()
        plate[1, _DIP] = np.radians(steepest)
        bounds = np.hstack([_HOST_BOUNDS, *[plate] * (len(start[_HOST:]) // _PLATE)])
        fit = least_squares(self.residuals, start.clip(*bounds), bounds=bounds, **_LEAST_SQUARES)
        return np.asarray(fit.x)

    def steep_fit(self, host: Floats, direction: float) -> Floats:
        shapes = itertools.product(_SHIFTS, _DIPS, _DEPTHS, [_LENGTH], [_EXTENT], _CONDUCTANCES)
        return self.fitted([np.r_[host, _guess(direction, *shape)] for shape in shapes])

    def flat_misfit(self, host: Floats, direction: float) -> float:
        """Return the least misfit of one flat plate, or of two side by side in that direction."""
        single, double, ways = [], [], (direction, direction + np.pi)
        for depth, extent, siemens in itertools.product(_DEPTHS, _FLAT_EXTENTS, _FLAT_CONDUCTANCES):
            shape = _FLAT_DIP, depth, _FLAT_LENGTH, extent, siemens
            centred = -(10**extent) / 2e3
            single.append(np.r_[host, _guess(direction, centred, *shape)])
            double.append(np.r_[host, *(_guess(way, _PAIR_SHIFT, *shape) for way in ways)])
        return min(self.misfit(self.fitted(guesses, _FLAT)) for guesses in (single, double))

    def is_seen(self, values: Floats) -> bool:
        """Whether the plate is flat, or soundings lie on both sides of its top. From one side only,
        a steep plate beside the survey can stand in for almost anything."""
        plate = self.plate(values)
        offsets = self._coils.centres[:, 0] - [plate.x, plate.y, plate.top]
        turn = np.radians(plate.direction)
        across = offsets @ [np.sin(turn), np.cos(turn), 0]
        is_beside = np.abs(offsets @ plate.sides[0]) < plate.length**2 / 2
        sides = np.sign(across[is_beside & (np.abs(across) > offsets[:, 2] / 2)])
        return plate.dip <= _STEEP or len(set(sides)) == 2


def fit_plate(soundings: Soundings, elevation: Floats, is_forced: bool) -> PlateFit | None:
    """Return the plate and host that fit best, or None if the soundings are too few.

    Unless `is_forced`, it must be steep and fit far better than the host alone, or than flat plates
    do. Those stand for the bodies that smooth updates can find, and a false plate would stay.
    """
    if len(soundings) < _FEWEST:
        return None
    rows = soundings.draw(np.arange(len(soundings)), _MOST, np.random.default_rng(0))
    anomaly = _anomaly(soundings.take(rows), elevation[rows])
    search = _Search(soundings.take(rows), elevation[rows], anomaly)
    alone = search.fitted([_FIRST_HOST])
    host = np.r_[alone[0] - 1, alone[1:]]  # its basement had stood in for the plate
    fits = sorted((search.steep_fit(host, way) for way in _DIRECTIONS), key=search.misfit)
    best = next(filter(search.is_seen, fits), fits[0])
    plate, misfit = search.plate(best), search.misfit(best)
    if not is_forced and not (
        plate.dip > _STEEP
        and search.is_seen(best)
        and misfit < _OF_HOST * search.misfit(alone)
        and misfit < _OF_FLAT * search.flat_misfit(best[:_HOST], np.radians(plate.direction))
    ):
        return None
    for rival in fits:
        angle = np.degrees(np.arccos(np.abs(search.plate(rival).normal @ plate.normal).clip(0, 1)))
        if angle > _UNLIKE and search.misfit(rival) < _AS_WELL * misfit:
            warn(
                f"the plate is not unique: it fits to PhiD {misfit:.3g}, and another at "
                f"{angle:.0f} degrees to it fits to {search.misfit(rival):.3g}; judge it by the "
                "geology, and by a run with plate set to false"
            )
            break
    predicted = _Search(soundings, elevation, anomaly).predicted(best)
    return PlateFit(plate, search.host(best, soundings.x, soundings.y), predicted, misfit)
