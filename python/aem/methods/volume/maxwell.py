"""Finite-volume Maxwell equations for the vector potential on a mesh's edges.

A loop's field in free space is known, so it need not be resolved by the mesh. With u the total
potential, K the curl of the curl and M the conductivity, a step in the current gives

    M du/dt + K u = 0,  starting from the loop's own potential.

Receivers read the ground's currents through their own potentials, by reciprocity. Nothing is
imposed at the mesh's boundary, so the tangential secondary magnetic field is zero there.
"""

import numpy as np

from aem import _core
from aem._arrays import Floats
from aem.errors import InputError
from aem.methods.volume.cholesky import Precision, Reals
from aem.methods.volume.coils import Coils
from aem.methods.volume.edges import Edges

AIR = 1e-8  # S/m; less would leave the gradients in the air undetermined
LEAST_GROUND = 1e-6  # S/m; a cell below this is air


class Maxwell:
    """Fields are kept as √M u, so that the equations are symmetric, with one column a loop. They
    are zero on the edges that do not touch the ground."""

    def __init__(self, edges: Edges, conductivity: Floats) -> None:
        self.edges, is_ground = edges, conductivity >= LEAST_GROUND
        self.in_ground = np.flatnonzero(edges.mass_by_cell @ is_ground.astype(float))
        if not len(self.in_ground):
            raise InputError(
                f"every cell is air, below {LEAST_GROUND:g} S/m; give the ground's conductivity"
            )
        self.is_ground, self.mass = is_ground, edges.mass_by_cell @ np.maximum(conductivity, AIR)
        self.root = np.zeros(len(edges))
        self.root[self.in_ground] = np.sqrt(self.mass[self.in_ground])

    def potentials(self, coils: Coils, loop: int) -> Floats:
        """For 1 A m²."""
        found = np.zeros((len(self.edges), len(coils)))
        found[self.in_ground] = _core.loop_potentials(
            self.edges.places[self.in_ground], *coils.dipoles(loop)
        )
        found *= self.root[:, None]
        return found


class Stepper:
    """One backward Euler step of one length. Its factorisation serves any number of loops."""

    def __init__(self, maxwell: Maxwell, length: float, precision: Precision, threads: int) -> None:
        self.length, self.precision = length, precision
        self._factor = maxwell.edges.stiffness.factorise(maxwell.mass / length, precision, threads)
        self._scale = maxwell.root / np.sqrt(length)

    def __call__(self, fields: Reals) -> Reals:
        return self._factor.solve(fields, self._scale)
