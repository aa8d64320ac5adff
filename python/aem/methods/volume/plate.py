"""A conductive plate in free space, and its response by eigencurrents (Annan 1974)."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from aem import _core
from aem._arrays import Floats
from aem.methods.volume.coils import Coils
from aem.methods.volume.krylov import windows_of
from aem.methods.volume.mesh import MU0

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
