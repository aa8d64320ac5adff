"""Finite-volume Maxwell equations for the vector potential on a mesh's edges.

A loop's field in free space is known, so it need not be resolved by the mesh. With u the total
potential, K the curl of the curl and M the conductivity, a step in the current gives

    M du/dt + K u = 0,  starting from the loop's own potential.

Receivers read the ground's currents through their own potentials, by reciprocity. Nothing is
imposed at the mesh's boundary, so the tangential secondary magnetic field is zero there.
"""

import numpy as np
from discretize import TensorMesh
from scipy import sparse

from aem._arrays import Floats
from aem.errors import InputError
from aem.methods.volume import cholesky
from aem.methods.volume.coils import Coils

MU0 = 4e-7 * np.pi
AIR = 1e-8  # S/m; less would leave the gradients in the air undetermined
LEAST_GROUND = 1e-6  # S/m; a cell below this is air
BLOCK = 32  # soundings solved for at once


def _dual_factors(mesh: TensorMesh) -> tuple[Floats, Floats]:
    """For each edge's dual area and each face's dual length.

    Where cells grow steadily, the distance between two centres is taken as the geometric mean of
    their widths (Ingerman and others 2000). The arithmetic mean would overstate the ground's
    conductance, and the late response with it, by several percent.
    """
    if not isinstance(mesh, TensorMesh):
        return np.ones(mesh.n_edges), np.ones(mesh.n_faces)
    at_nodes, in_cells = [], [np.ones(len(one)) for one in mesh.h]
    for widths in mesh.h:
        growth = np.pad(np.diff(np.log(widths)), 2, "edge")
        steady = np.median([growth[:-2], growth[1:-1], growth[2:]], axis=0)
        at_nodes.append(1 / np.cosh(steady / 2))

    def product(along: list[Floats], across: list[Floats]) -> Floats:
        parts = ([(along if i == axis else across)[i] for i in range(3)] for axis in range(3))
        return np.concatenate([np.einsum("i,j,k->kji", *one).ravel() for one in parts])

    return product(in_cells, at_nodes), product(at_nodes, in_cells)


class Maxwell:
    """Fields are kept only on the edges that touch the ground, one row a loop."""

    def __init__(self, mesh: TensorMesh, conductivity: Floats) -> None:
        by_edge, by_face = _dual_factors(mesh)
        curl, faces = mesh.edge_curl, mesh.get_face_inner_product(1 / MU0).diagonal() * by_face
        self._stiffness = sparse.csr_array(curl.T @ sparse.diags_array(faces) @ curl)
        by_cell = sparse.csr_array(mesh.get_edge_inner_product_deriv(conductivity)(by_edge))
        self.is_ground = conductivity >= LEAST_GROUND
        self._edges = np.flatnonzero(by_cell @ self.is_ground.astype(float))
        if not len(self._edges):
            raise InputError(
                f"every cell is air, below {LEAST_GROUND:g} S/m; give the ground's conductivity"
            )
        self._all_mass = by_cell @ np.maximum(conductivity, AIR)
        self.mass: Floats = self._all_mass[self._edges]
        self.mass_by_cell = by_cell[self._edges][:, self.is_ground]  # dM / dσ
        self._middles, self._tangents = mesh.edges[self._edges].T, mesh.edge_tangents[self._edges].T
        self._lengths = mesh.edge_lengths[self._edges]

    def potentials(self, coils: Coils, loop: int) -> Floats:
        """For 1 A m², averaged along each edge, so that the flux through each face is exact."""
        found = np.zeros((len(coils), len(self._edges)))
        for sounding, row in enumerate(found):
            points, axis = coils.dipoles(sounding, loop)
            across = np.cross(self._tangents, axis[:, None], axis=0)
            for point in points:
                offset = self._middles - point[:, None]
                along = np.einsum("ie,ie->e", offset, self._tangents)
                gap = np.einsum("ie,ie->e", offset, offset) - along**2
                near, far = np.abs(along) - self._lengths / 2, np.abs(along) + self._lengths / 2
                inner, outer = np.sqrt(gap + near**2), np.sqrt(gap + far**2)
                # The integral of 1 / r³, in whichever form does not cancel.
                with np.errstate(all="ignore"):
                    integral = np.where(
                        near > 0,
                        (far**2 - near**2) / (inner * outer * (far * inner + near * outer)),
                        (far / outer - near / inner) / gap,
                    )
                row += np.einsum("ie,ie->e", offset, across) * integral / len(points)
        return np.asarray(found * (1e-7 / self._lengths))

    def stepper(self, length: float, threads: int) -> "Stepper":
        matrix = self._stiffness + sparse.diags_array(self._all_mass / length)
        return Stepper(self, cholesky.factorise(matrix, threads), length)


class Stepper:
    """One backward Euler step of one length. Its factorisation serves any number of loops."""

    def __init__(self, maxwell: Maxwell, factor: cholesky.Factor, length: float) -> None:
        self.length, self.mass = length, maxwell.mass
        self._factor, self._edges, self._size = factor, maxwell._edges, len(maxwell._all_mass)

    def __call__(self, fields: Floats) -> Floats:
        right_sides = np.zeros((len(fields), self._size))
        right_sides[:, self._edges] = fields * (self.mass / self.length)
        return np.ascontiguousarray(self._factor.solve(right_sides)[:, self._edges])

    def close(self) -> None:
        self._factor.close()
