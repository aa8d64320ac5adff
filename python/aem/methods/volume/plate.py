"""A thin conductive plate in free space, and its response by eigencurrents (Annan 1974)."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from aem import _core
from aem._arrays import Floats
from aem.methods.volume.coils import Coils
from aem.methods.volume.krylov import windows_of

_PATCHES = 8  # along each side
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

    @property
    def sides(self) -> Floats:
        """Along the strike, and down the dip."""
        turn, dip = np.radians([self.direction, self.dip])
        along = [np.cos(turn), -np.sin(turn), 0]
        down = [np.sin(turn) * np.cos(dip), np.cos(turn) * np.cos(dip), -np.sin(dip)]
        return np.array([np.multiply(along, self.length), np.multiply(down, self.extent)])

    def points(self, along: Floats, down: Floats) -> Floats:
        """At every pair of these fractions of its sides."""
        shares = np.stack(np.meshgrid(along - 0.5, down, indexing="ij"), axis=-1).reshape(-1, 2)
        return np.asarray(shares @ self.sides + [self.x, self.y, self.top])

    def response(self, coils: Coils) -> Floats:
        """(sounding, row). The current's stream function is found on a net of nodes."""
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
