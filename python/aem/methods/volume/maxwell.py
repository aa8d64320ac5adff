"""Finite-volume Maxwell equations for the vector potential on a mesh's edges.

A loop's field in free space is known, so it need not be resolved by the mesh. With u the total
potential, K the curl of the curl and M the conductivity, a step in the current gives

    M du/dt + K u = 0,  starting from the loop's own potential.

Receivers read the ground's currents through their own potentials, by reciprocity. Nothing is
imposed at the mesh's boundary, so the tangential secondary magnetic field is zero there.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from discretize import TensorMesh, TreeMesh
from scipy import sparse

from aem import _core
from aem._arrays import Floats, Integers
from aem.errors import InputError
from aem.methods.volume.cholesky import Precision, Reals, SparseSystem
from aem.methods.volume.coils import Coils
from aem.methods.volume.grids import SIDE, Grid, Octree
from aem.methods.volume.mesh import MU0

_AXES = np.eye(3, dtype=np.int64)
_SIDES = list(itertools.product((0, 1), repeat=2))


@dataclass(frozen=True, eq=False)
class Edges:
    """The unknowns: one for each edge that does not hang on a larger cell."""

    places: Floats  # (edge, 7): its middle, its direction and its length
    stiffness: SparseSystem  # K, the curl of the curl
    mass_by_cell: sparse.csr_array  # the diagonal of M is this times the conductivity

    def __len__(self) -> int:
        return len(self.places)

    @classmethod
    def of(cls, mesh: Octree | TensorMesh | TreeMesh) -> "Edges":
        if isinstance(mesh, TensorMesh):
            mesh = Octree.of(Grid((mesh.nodes_x, mesh.nodes_y, mesh.nodes_z)))
        if isinstance(mesh, Octree):
            places, curl, faces, by_cell = _of_octree(mesh)
        else:
            places = np.column_stack([mesh.edges, mesh.edge_tangents, mesh.edge_lengths])
            curl, faces = mesh.edge_curl, mesh.get_face_inner_product().diagonal()
            by_cell = mesh.get_edge_inner_product_deriv(np.ones(mesh.n_cells))(np.ones(len(places)))
        stiffness = sparse.csr_array(curl.T @ sparse.diags_array(faces / MU0) @ curl)
        return cls(places, SparseSystem(stiffness, places[:, :3]), sparse.csr_array(by_cell))


def _dual_factors(nodes: Floats) -> Floats:
    """On the distance between two cells' centres, at each step of the lattice.

    Where cells grow steadily, that distance is taken as the geometric mean of their widths
    (Ingerman and others 2000). The arithmetic mean would overstate the ground's conductance, and
    the late response with it, by several percent.
    """
    factors = np.ones(SIDE * (len(nodes) - 1) + 1)
    if len(nodes) > 2:
        growth = np.pad(np.diff(np.log(np.diff(nodes))), 2, "edge")
        factors[::SIDE] = 1 / np.cosh(
            np.median([growth[:-2], growth[1:-1], growth[2:]], axis=0) / 2
        )
    return factors


def _across(axis: int) -> list[int]:
    return [(axis + 1) % 3, (axis + 2) % 3]


def _along(tree: Octree, axis: int) -> tuple[Integers, Integers, list[sparse.csr_array]]:
    """The start and the size of the unknowns along one axis, and how those give the values on each
    cell's four edges, in the order of `_SIDES`."""

    def key(start: Integers, size: Integers) -> Integers:
        return np.asarray(tree.key(start) * (SIDE + 1) + size)

    sides = np.array(_SIDES) @ _AXES[_across(axis)]
    start = np.vstack([tree.corners + tree.sizes[:, None] * one for one in sides])
    size = np.tile(tree.sizes, 4)
    keys, first, of_cells = np.unique(key(start, size), return_index=True, return_inverse=True)
    start, size = start[first], size[first]

    # An edge that touches a larger cell takes the value of that cell's edge along which it lies,
    # or the mean of the two between which it lies.
    hangs = np.max([tree.sizes[tree.find(start - one)] for one in sides], axis=0) > size
    double = np.where(hangs, 2 * size, size)
    beyond = start % double[:, None]
    sources = [np.searchsorted(keys, key(start + beyond * (2 * one - 1), double)) for one in sides]
    columns = (np.cumsum(~hangs) - 1)[np.ravel(sources)]
    values = sparse.csr_array(
        (np.full(len(columns), 0.25), (np.tile(np.arange(len(keys)), 4), columns)),
        (len(keys), np.count_nonzero(~hangs)),
    )
    return start[~hangs], size[~hangs], [values[one] for one in of_cells.reshape(4, -1)]


def _of_octree(tree: Octree) -> tuple[Floats, sparse.csr_array, Floats, sparse.csr_array]:
    """The edges' places; the curl on each cell's six faces, and their volumes; and dM / dσ."""
    duals, volume = list(map(_dual_factors, tree.grid.nodes)), tree.widths.prod(axis=1)

    def dual(axis: int, side: int) -> Floats:
        return np.take(duals[axis], tree.corners[:, axis] + side * tree.sizes)

    places, values, by_cell = [], [], []
    for axis in range(3):
        start, size, four = _along(tree, axis)
        low, high = tree.metres(start), tree.metres(start + size[:, None] * _AXES[axis])
        length = (high - low)[:, [axis]]
        places.append(np.hstack([(low + high) / 2, (high - low) / length, length]))
        values.append(dict(zip(_SIDES, four, strict=True)))
        first, second = _across(axis)
        shares = (
            sparse.diags_array(volume / 4 * dual(first, i) * dual(second, j)) for i, j in _SIDES
        )
        by_cell.append(sum(edge.T @ share for edge, share in zip(four, shares, strict=True)))

    curl, faces = [], []
    for normal, side in itertools.product(range(3), (0, 1)):
        (a, b), blocks = _across(normal), [None] * 3
        over_a, over_b = (sparse.diags_array(1 / tree.widths[:, one]) for one in (a, b))
        blocks[b] = over_a @ (values[b][side, 1] - values[b][side, 0])
        blocks[a] = over_b @ (values[a][0, side] - values[a][1, side])
        curl.append(blocks)
        faces.append(volume / 2 * dual(normal, side))
    whole = sparse.block_array(curl, format="csr")
    return np.vstack(places), whole, np.concatenate(faces), sparse.vstack(by_cell, format="csr")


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
