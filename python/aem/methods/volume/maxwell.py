"""Maxwell's equations by finite volumes, for the vector potential on a mesh's edges.

A loop's field in free space is known, so it need not be resolved by the mesh. With u the total
potential, K the curl of the curl and M the conductivity, a step in the current gives

    M du/dt + K u = 0,  starting from the loop's own potential.

Receivers read the ground's currents through their own potentials, by reciprocity. Nothing is
imposed at the mesh's boundary, so the tangential secondary magnetic field is zero there.

Fields are kept as v = √M u. A backward Euler step of length h then multiplies them by

    A = √M (M + h K)⁻¹ √M,

which is symmetric. A mode that decays at the rate θ has the eigenvalue 1 / (1 + h θ). With s = iω,
the secondary field at a receiver is a sum over the modes,

    B(s) = -Σ w θ s / (s + θ),

where the weight w is the product of the mode's parts of the transmitter's and the receiver's
potentials. The system's window operator turns B into windows, as it does for a layered earth.
`reduce` finds a few tens of modes that stand for them all, by Lanczos's method on A, and so needs
one factorisation. `step_through_time` is Yang and Oldenburg's way, with one for each step length.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from discretize import TensorMesh, TreeMesh
from scipy import sparse

from aem import _core
from aem._arrays import Floats, Integers
from aem.errors import InputError, warn
from aem.methods.volume.cholesky import Precision, Reals, SparseSystem
from aem.methods.volume.mesh import Grid
from aem.methods.volume.octree import SIDE, Octree
from aem.methods.volume.soundings import Channel, Coils
from aem.physics.earth import MU0

AIR = 1e-8  # S/m; less would leave the gradients in the air undetermined
LEAST_GROUND = 1e-6  # S/m; a cell below this is air
_AXES = np.eye(3, dtype=np.int64)
_SIDES = list(itertools.product((0, 1), repeat=2))  # of a cell, on which its parallel edges lie

# These were chosen by trial.
_FIRST_CHECK, _MOST_STEPS = 4, 150  # Lanczos steps; the windows must then hold for two more
_FAINT = 0.05  # of a loop's own response, below which a component need not be as accurate
_STEPS_OF_A_LENGTH, _LENGTH_GROWTH = 14, 6.0  # in stepping through time
_FITTED_RATES = 600  # decay rates, at which the weights on the steps' readings are fitted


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
    """Return a factor on the distance between two cells' centres, at each step of the lattice.

    Where cells grow steadily, that distance is taken as the geometric mean of their widths
    (Ingerman and others 2000). The arithmetic mean would overstate the ground's conductance, and
    the late response with it, by several percent.
    """
    factors = np.ones(SIDE * (len(nodes) - 1) + 1)
    if len(nodes) > 2:
        growth = np.pad(np.diff(np.log(np.diff(nodes))), 2, "edge")
        steady = np.median([growth[:-2], growth[1:-1], growth[2:]], axis=0)
        factors[::SIDE] = 1 / np.cosh(steady / 2)
    return factors


def _across(axis: int) -> list[int]:
    return [(axis + 1) % 3, (axis + 2) % 3]


def _edges_along(tree: Octree, axis: int) -> tuple[Integers, Integers, list[sparse.csr_array]]:
    """Return the start and the size of the unknown edges along one axis, and the matrices that give
    from those the values on each cell's four edges, in the order of `_SIDES`."""

    def key(start: Integers, size: Integers) -> Integers:
        return np.asarray(tree.key(start) * (SIDE + 1) + size)

    sides = np.array(_SIDES) @ _AXES[_across(axis)]
    start = np.vstack([tree.corners + tree.sizes[:, None] * side for side in sides])
    size = np.tile(tree.sizes, 4)
    keys, first, of_cells = np.unique(key(start, size), return_index=True, return_inverse=True)
    start, size = start[first], size[first]

    # An edge that touches a larger cell takes the value of that cell's edge along which it lies,
    # or the mean of the two between which it lies.
    hangs = np.max([tree.sizes[tree.find(start - side)] for side in sides], axis=0) > size
    double = np.where(hangs, 2 * size, size)
    beyond = start % double[:, None]
    sources = [np.searchsorted(keys, key(start + beyond * sign, double)) for sign in 2 * sides - 1]
    columns = (np.cumsum(~hangs) - 1)[np.ravel(sources)]
    values = sparse.csr_array(
        (np.full(len(columns), 0.25), (np.tile(np.arange(len(keys)), 4), columns)),
        (len(keys), np.count_nonzero(~hangs)),
    )
    return start[~hangs], size[~hangs], [values[edges] for edges in of_cells.reshape(4, -1)]


def _of_octree(tree: Octree) -> tuple[Floats, sparse.csr_array, Floats, sparse.csr_array]:
    """Return the edges' places; the curl on each cell's six faces, and their volumes; and dM/dσ."""
    duals, volume = list(map(_dual_factors, tree.grid.nodes)), tree.widths.prod(axis=1)

    def dual(axis: int, side: int) -> Floats:
        return np.take(duals[axis], tree.corners[:, axis] + side * tree.sizes)

    places, values, by_cell = [], [], []
    for axis in range(3):
        start, size, four = _edges_along(tree, axis)
        low, high = tree.metres(start), tree.metres(start + size[:, None] * _AXES[axis])
        length = (high - low)[:, [axis]]
        places.append(np.hstack([(low + high) / 2, (high - low) / length, length]))
        values.append(dict(zip(_SIDES, four, strict=True)))
        a, b = _across(axis)
        shares = (sparse.diags_array(volume / 4 * dual(a, i) * dual(b, j)) for i, j in _SIDES)
        by_cell.append(sum(edge.T @ share for edge, share in zip(four, shares, strict=True)))

    curl, faces = [], []
    for normal, side in itertools.product(range(3), (0, 1)):
        (a, b), blocks = _across(normal), [None] * 3
        over_a, over_b = (sparse.diags_array(1 / tree.widths[:, axis]) for axis in (a, b))
        blocks[b] = over_a @ (values[b][side, 1] - values[b][side, 0])
        blocks[a] = over_b @ (values[a][0, side] - values[a][1, side])
        curl.append(blocks)
        faces.append(volume / 2 * dual(normal, side))
    whole = sparse.block_array(curl, format="csr")
    return np.vstack(places), whole, np.concatenate(faces), sparse.vstack(by_cell, format="csr")


class Maxwell:
    """The equations for one earth. Fields are (edge, sounding), and zero away from the ground."""

    def __init__(self, edges: Edges, conductivity: Floats) -> None:
        self.edges, self.is_ground = edges, conductivity >= LEAST_GROUND
        self.in_ground = np.flatnonzero(edges.mass_by_cell @ self.is_ground.astype(float))
        if not len(self.in_ground):
            raise InputError(
                f"every cell is air, below {LEAST_GROUND:g} S/m; give the ground's conductivity"
            )
        self.mass = edges.mass_by_cell @ np.maximum(conductivity, AIR)
        self.root_mass = np.zeros(len(edges))
        self.root_mass[self.in_ground] = np.sqrt(self.mass[self.in_ground])

    def potentials(self, coils: Coils, loop: int) -> Floats:
        """Return √M times a loop's potential in free space, for a moment of 1 A m²."""
        fields, places = np.zeros((len(self.edges), len(coils))), self.edges.places[self.in_ground]
        fields[self.in_ground] = _core.loop_potentials(places, *coils.dipoles(loop))
        fields *= self.root_mass[:, None]
        return fields


class Stepper:
    """A: one backward Euler step of one length. Its factorisation serves any number of loops."""

    def __init__(self, maxwell: Maxwell, length: float, precision: Precision, threads: int) -> None:
        self.length, self.precision = length, precision
        self._factor = maxwell.edges.stiffness.factorise(maxwell.mass / length, precision, threads)
        self._scale = maxwell.root_mass / np.sqrt(length)

    def __call__(self, fields: Reals) -> Reals:
        return self._factor.solve(fields, self._scale)


def mode_windows(channel: Channel, omega: Floats, rates: Floats) -> Floats:
    """Return the response to modes of unit weight, as (..., window, rate)."""
    s, rates = 1j * omega[:, None], rates[..., None, :]
    return np.asarray((channel.windows @ (-s * rates / (s + rates))).real)


class _Modes(NamedTuple):
    rates: Floats  # (sounding, mode): θ
    shares: Floats  # (sounding, vector, mode): each mode's part of the starting field
    weights: dict[int, Floats]  # (sounding, mode): w, for each loop as the receiver

    def windows(self, channel: Channel, omega: Floats, receiver: int) -> Floats:
        each = mode_windows(channel, omega, self.rates)
        return np.asarray(np.einsum("swm,sm->sw", each, self.weights[receiver]))


class _Lanczos:
    """For each sounding, orthonormal vectors in which A is tridiagonal, from a loop's potential."""

    def __init__(self, maxwell: Maxwell, stepper: Stepper, coils: Coils, loop: int) -> None:
        self._stepper, self._loop, precision = stepper, loop, stepper.precision
        others = {each.receiver for each in coils.channels if each.transmitter == loop} - {loop}
        potentials = {rx: maxwell.potentials(coils, rx) for rx in others}
        start = maxwell.potentials(coils, loop)
        self._receivers = {rx: potential.astype(precision) for rx, potential in potentials.items()}
        self._readings: dict[int, list[Floats]] = {rx: [] for rx in others}  # of each vector
        self._norm = np.sqrt(_core.column_products(start, start))
        self._now: Reals = (start / self._norm).astype(precision)
        self._last = self._now
        self._diagonal: list[Floats] = []
        self._off_diagonal: list[Floats] = [np.zeros(len(coils))]

    def step(self) -> Reals:
        """Add a vector, and return it."""
        now, following = self._now, self._stepper(self._now)
        for rx, potential in self._receivers.items():
            self._readings[rx].append(_core.column_products(now, potential))
        diagonal, beside = _core.lanczos_step(self._last, now, following, self._off_diagonal[-1])
        self._diagonal.append(diagonal)
        self._off_diagonal.append(beside)
        self._now, self._last = following, now
        return now

    def modes(self, rows: Integers) -> _Modes:
        """Return the modes of those soundings' tridiagonal matrices."""
        count = len(self._diagonal)
        matrix, index = np.zeros((len(rows), count, count)), np.arange(count)
        matrix[:, index, index] = np.transpose(self._diagonal)[rows]
        matrix[:, index[1:], index[:-1]] = np.transpose(self._off_diagonal)[rows, 1:-1]
        eigenvalues, shapes = np.linalg.eigh(matrix)
        rates = (1 / np.clip(eigenvalues, 1e-14, 1) - 1) / self._stepper.length
        amplitudes = self._norm[rows, None] * shapes[:, 0]
        shares, weights = shapes * amplitudes[:, None], {self._loop: amplitudes**2}
        for rx, readings in self._readings.items():
            weights[rx] = np.einsum("vs,svm->sm", np.array(readings)[:, rows], shares)
        return _Modes(rates, shares, weights)


class Reduced(NamedTuple):
    """The ground as one loop of each sounding sees it."""

    windows: Floats  # (sounding, row), of the channels that it transmits to
    vectors: list[Reals]  # each (sounding, edge in the ground), if they are kept
    rates: dict[int, Floats]  # by sounding, as in `_Modes`
    shares: dict[int, Floats]


def reduce(
    maxwell: Maxwell, stepper: Stepper, coils: Coils, loop: int, tolerance: float, keep: bool
) -> Reduced:
    """Take Lanczos steps until a loop's windows settle. Each sounding ends as it would alone."""
    channels = [channel for channel in coils.channels if channel.transmitter == loop]
    channels = channels or [channel for channel in coils.channels if channel.receiver == loop]
    lanczos = _Lanczos(maxwell, stepper, coils, loop)
    last_two = np.full((2, len(coils), sum(len(channel.windows) for channel in channels)), np.nan)
    reduced, unsettled = Reduced(last_two[1], [], {}, {}), np.arange(len(coils))
    for count in range(1, _MOST_STEPS + 1):
        vector = lanczos.step()
        if keep:
            reduced.vectors.append(np.ascontiguousarray(vector[maxwell.in_ground].T))
        if count < _FIRST_CHECK:
            continue
        modes = lanczos.modes(unsettled)
        own = np.hstack([modes.windows(each, coils.omega, loop) for each in channels])
        now = np.hstack([modes.windows(each, coils.omega, each.receiver) for each in channels])
        slack = tolerance * np.maximum(np.abs(now), _FAINT * np.abs(own))
        is_settled = (np.abs(now - last_two[:, unsettled]) <= slack).all(axis=(0, 2))
        last_two[:, unsettled] = last_two[1, unsettled], now
        reduced.rates.update(zip(unsettled.tolist(), modes.rates, strict=True))
        reduced.shares.update(zip(unsettled.tolist(), modes.shares, strict=True))
        if is_settled.all():
            return reduced
        unsettled = unsettled[~is_settled]
    warn(f"the 3D response has not settled to {tolerance:g} after {_MOST_STEPS} steps")
    return reduced


def step_through_time(maxwell: Maxwell, coils: Coils, threads: int) -> Floats:
    """Return the windows, (sounding, row), from ever longer steps after a jump in the current.

    Each window is a weighted sum of the receiver's readings after each step. The weights are fitted
    so that a mode of any rate, as backward Euler lets it decay, gives its true windows. That does
    the convolution with the waveform, and removes the first-order error of the steps.
    """
    earliest, latest = coils.times
    count = int(np.ceil(np.log(latest / earliest) / np.log(_LENGTH_GROWTH))) + 1
    lengths = np.geomspace(earliest / 4, latest / 4, count)
    transmitters = [channel.transmitter for channel in coils.channels]
    fields: dict[int, Reals] = {tx: maxwell.potentials(coils, tx) for tx in set(transmitters)}
    receivers = [maxwell.potentials(coils, channel.receiver) for channel in coils.channels]

    def read() -> list[Floats]:
        pairs = zip(transmitters, receivers, strict=True)
        return [_core.column_products(fields[tx], potential) for tx, potential in pairs]

    readings = [read()]
    for length in lengths:
        step = Stepper(maxwell, length, np.float64, threads)
        for _ in range(_STEPS_OF_A_LENGTH):
            fields = {loop: step(field) for loop, field in fields.items()}
            readings.append(read())
        del step  # or two factorisations would be in memory at once

    rates = np.r_[0, np.geomspace(1e-3 / latest, 1e5 / earliest, _FITTED_RATES)]
    steps = np.r_[0, np.repeat(lengths, _STEPS_OF_A_LENGTH)]
    decays, windows = np.cumprod(1 / (1 + np.outer(rates, steps)), axis=1), []
    for channel, series in zip(coils.channels, np.transpose(readings, (1, 2, 0)), strict=True):
        weights = np.linalg.lstsq(decays, mode_windows(channel, coils.omega, rates).T, 1e-10)[0]
        windows.append(series @ weights)
    return np.hstack(windows)
