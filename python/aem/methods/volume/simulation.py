"""The response of a 3D earth, and its sensitivities.

By reciprocity, a change dM in the conductivity changes the field at s = iω by -s uᵣ' dM uₜ, where
uₜ and uᵣ are the potentials that the transmitter and the receiver would each drive. Both are sums
of the modes that `maxwell.reduce` finds, so a sensitivity costs about one more forward model.
"""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
from discretize import TensorMesh, TreeMesh
from numpy.typing import ArrayLike
from scipy import sparse
from threadpoolctl import threadpool_limits

from aem._arrays import Floats, frozen_floats
from aem._memory import require_memory
from aem._pool import in_parallel
from aem.errors import InputError, require_choice
from aem.inversion.data_layout import Coil, DataLayout, DataSeries
from aem.methods.volume import maxwell
from aem.methods.volume.cholesky import Precision, Reals, factor_bytes
from aem.methods.volume.maxwell import Edges, Maxwell, Reduced, Stepper
from aem.methods.volume.soundings import Coils, place_coils
from aem.physics.forward import Response, thread_count
from aem.physics.geometry import COMPONENTS, ELEMENTS, Geometry, stack_elements
from aem.physics.system import System
from aem.survey.result import block_slices

SMALLER = "choose larger cells or a smaller area"
BLOCK = 48  # the most soundings whose fields a thread holds at once
_LANES = 16  # soundings, a multiple of which is solved for fastest
_EDGES_AT_ONCE = 512  # whose spectra stay in the processor's cache
_STEP = 0.3  # of the geometric mean of the first and last times; this needs the fewest steps
_KEPT_VECTORS, _GROUND_SHARE = 30, 0.7  # for each loop's sensitivities; and of the edges, as a rule
_EDGE_BYTES = 3000  # for the matrices, while they are assembled


class Sensitivity:
    """The derivatives of a sounding's windows by each cell's conductivity."""

    def __init__(self, equations: Maxwell, coils: Coils) -> None:
        edges = equations.in_ground
        by_cell = equations.edges.mass_by_cell[edges][:, equations.is_ground]
        self._by_edge = sparse.csr_array(by_cell.T @ sparse.diags_array(1 / equations.mass[edges]))
        self._omega, self._channels = coils.omega, coils.channels
        # Complex arrays are viewed as real ones, so that only the products' real parts are found.
        self._windows = [
            np.ascontiguousarray((-1j * coils.omega * channel.windows).conj()).view(float).T
            for channel in coils.channels
        ]

    def __call__(self, reduced: Mapping[int, Reduced], sounding: int) -> Floats:
        """Return (row, cell of ground), per S/m. `reduced` is by loop."""
        vectors, mixtures = {}, {}
        for loop, modes in reduced.items():
            rates = modes.rates[sounding][:, None]
            mixture = modes.shares[sounding] @ (rates / (rates + 1j * self._omega))
            mixtures[loop] = np.ascontiguousarray(mixture).view(float)
            vectors[loop] = np.array([v[sounding] for v in modes.vectors[: len(rates)]], float).T
        count = self._by_edge.shape[1]
        slopes = [np.empty((count, windows.shape[1])) for windows in self._windows]
        for edges in block_slices(count, _EDGES_AT_ONCE):
            spectra = {k: (vectors[k][edges] @ mixtures[k]).view(complex) for k in reduced}
            for channel, windows, out in zip(self._channels, self._windows, slopes, strict=True):
                product = spectra[channel.transmitter] * spectra[channel.receiver]
                np.matmul(product.view(float), windows, out=out[edges])
        return np.vstack([(self._by_edge @ slope).T for slope in slopes])


class Simulation:
    """One earth, factorised once for any soundings of one survey."""

    def __init__(
        self, edges: Edges, conductivity: Floats, coils: Coils, precision: Precision, threads: int
    ) -> None:
        self.maxwell, self._coils, self._threads = Maxwell(edges, conductivity), coils, threads
        length = _STEP * math.sqrt(coils.times[0] * coils.times[1])
        self._stepper = Stepper(self.maxwell, length, precision, threads)

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        return Sensitivity(self.maxwell, self._coils)

    def respond(self, coils: Coils, tolerance: float, jacobian: Reals | None = None) -> Floats:
        """Return the windows, (sounding, row). Fill any `jacobian`, (sounding, row, cell)."""
        windows = np.empty((len(coils), coils.rows))
        senders = [channel.transmitter for channel in coils.channels for _ in channel.windows]
        transmitters, keep = sorted(set(senders)), jacobian is not None

        def solve(rows: slice) -> None:
            block = coils.take(rows)
            reduced = {
                loop: maxwell.reduce(self.maxwell, self._stepper, block, loop, tolerance, keep)
                for loop in (range(len(coils.radii)) if keep else transmitters)
            }
            for loop in transmitters:
                windows[rows, np.equal(senders, loop)] = reduced[loop].windows
            if jacobian is not None:
                for sounding in range(len(block)):
                    jacobian[rows.start + sounding] = self._sensitivity(reduced, sounding)

        blocks = self._threads * max(math.ceil(len(coils) / self._threads / BLOCK), 1)
        size = _LANES * max(math.ceil(len(coils) / blocks / _LANES), 1)
        list(in_parallel(solve, block_slices(len(coils), size), self._threads))
        return windows


def memory_needed(
    edges: float, coils: Coils, count: int, sensitivities: bool, precision: Precision
) -> float:
    """Estimate the bytes of a factorisation and of `count` soundings' fields; not the Jacobian."""
    kept = _GROUND_SHARE * _KEPT_VECTORS if sensitivities else 0
    vectors = 8 + len(coils.radii) * (2 + kept)
    fields = np.dtype(precision).itemsize * vectors * count
    return float(factor_bytes(edges, precision) + edges * (_EDGE_BYTES + fields))


def forward(
    system: System,
    mesh: TensorMesh | TreeMesh,
    conductivity: ArrayLike,
    *,
    x: ArrayLike,
    y: ArrayLike,
    geometry: Geometry,
    elevation: ArrayLike = 0.0,
    heading: ArrayLike = 90.0,
    derivatives: Iterable[str] = (),
    integrator: str = "krylov",
    tolerance: float | None = None,
    threads: int | None = None,
) -> Response:
    """Model a system over a 3D earth, by finite volumes.

    x, y, elevation, heading and the geometry's elements broadcast against each other.

    Parameters
    ----------
    system : System
        The waveform, windows and units.
    mesh : discretize.TensorMesh or discretize.TreeMesh
        A 3D mesh with z up, such as `design_mesh` makes.
    conductivity : array_like
        S/m in each of its cells, (cell,). Below 1e-6 a cell is air.
    x, y : array_like
        The transmitter's position, in metres.
    geometry : Geometry
        Its height is measured from `elevation`.
    elevation : array_like, default 0
        The ground's, in metres.
    heading : array_like, default 90
        The flight's, in degrees clockwise from north, which is +y.
    derivatives : list of str, default ()
        It may hold "conductivity", which gives (..., 3, window, cell), per S/m, and 0 in the air.
    integrator : "krylov" or "backward-euler", default "krylov"
        The first needs one factorisation. The second is Yang and Oldenburg's, with one for each
        step length; it is slower, and gives no derivatives.
    tolerance : float, default 0.001
        Krylov's steps end when the windows change by less than this fraction.
    threads : int, optional
        By default all processors.

    Returns
    -------
    Response
        As from `aem.forward`.

    Raises
    ------
    InputError
        If a coil is not in the air, or the mesh needs more memory than there is.

    Examples
    --------
    >>> import aem
    >>> system = aem.builtin_system("helicopter-low")
    >>> mesh = aem.volume.design_mesh(system, x=0, y=0, cell_size=100, conductivity=0.01)
    >>> cells = [0.01 if z < 0 else 1e-8 for z in mesh.cell_centers[:, 2]]
    >>> response = aem.volume.forward(system, mesh, cells, x=0, y=0, geometry=aem.Geometry(100))
    >>> response.secondary.shape
    (3, 18)
    """
    names = [derivatives] if isinstance(derivatives, str) else list(derivatives)
    for name in names:
        require_choice("a derivative in 3D", name, ("conductivity",))
    require_choice("the integrator", integrator, ("krylov", "backward-euler"))
    if integrator != "krylov" and (names or tolerance is not None):
        raise InputError('derivatives and tolerance serve only integrator="krylov"')
    if tolerance is not None and not 0 < tolerance < 1:
        raise InputError(f"tolerance is {tolerance}; it must be above 0 and below 1")
    cells = _checked_cells(mesh, conductivity)
    batch, places, poses = _broadcast(x, y, elevation, heading, geometry)
    data = DataLayout((system,), tuple(DataSeries((Coil(0, name),), False) for name in COMPONENTS))
    coils, workers = place_coils(data, places[:, :3], places[:, 3], poses), thread_count(threads)
    _require_in_air(mesh, cells, coils)

    held = min(len(coils), workers * BLOCK) if integrator == "krylov" else len(coils)
    needed = memory_needed(mesh.n_edges, coils, held, bool(names), np.float64)
    needed += 16 * len(names) * len(coils) * coils.rows * len(cells)  # the Jacobian, twice
    require_memory(needed, f"a mesh of {len(cells):,} cells", SMALLER)
    shape, slopes = (*batch, 3, len(system.times)), {}
    with threadpool_limits(1, "blas"):
        if integrator != "krylov":
            secondary = maxwell.step_through_time(Maxwell(Edges.of(mesh), cells), coils, workers)
        else:
            simulation = Simulation(Edges.of(mesh), cells, coils, np.float64, workers)
            ground = simulation.maxwell.is_ground
            jacobian = np.empty((len(coils), coils.rows, ground.sum())) if names else None
            secondary = simulation.respond(coils, tolerance or 1e-3, jacobian)
            if jacobian is not None:
                slopes["conductivity"] = np.zeros((*shape, len(cells)))
                slopes["conductivity"][..., ground] = jacobian.reshape(*shape, -1)
    primary = data.forward_model().primary(poses).reshape(*batch, 3)
    return Response(primary, secondary.reshape(shape), slopes, {})


def _checked_cells(mesh: TensorMesh, conductivity: ArrayLike) -> Floats:
    if not isinstance(mesh, TensorMesh | TreeMesh) or mesh.dim != 3:
        raise InputError(
            "the mesh must be a 3D TensorMesh or TreeMesh of discretize; see design_mesh"
        )
    cells = frozen_floats("conductivity", conductivity)
    if cells.shape != (mesh.n_cells,):
        raise InputError(
            f"conductivity has the shape {cells.shape}; give one for each of the mesh's "
            f"{mesh.n_cells} cells, in its order"
        )
    wrong = np.flatnonzero(~((cells >= 0) & (cells <= 1e8)))
    if len(wrong):
        raise InputError(
            f"conductivity[{wrong[0]}] is {cells[wrong[0]]}; give 0 to 1e8 S/m, and 1e-8 for air"
        )
    return cells


def _broadcast(
    x: ArrayLike, y: ArrayLike, elevation: ArrayLike, heading: ArrayLike, geometry: Geometry
) -> tuple[tuple[int, ...], Floats, Floats]:
    """Return the batch's shape; each sounding's x, y, elevation and heading; and its geometry."""
    given = {"x": x, "y": y, "elevation": elevation, "heading": heading}
    given |= dict(zip(ELEMENTS, np.moveaxis(stack_elements(geometry), -1, 0), strict=True))
    arrays = [frozen_floats(name, values) for name, values in given.items()]
    what = "x, y, elevation, heading and the geometry"
    try:
        rows = np.stack(np.broadcast_arrays(*arrays), axis=-1)
    except ValueError:
        raise InputError(f"{what} do not broadcast together") from None
    if not rows.size or not np.isfinite(rows).all():
        raise InputError(f"{what} must be finite, and not empty")
    flat = rows.reshape(-1, len(given))
    return rows.shape[:-1], flat[:, :4], np.ascontiguousarray(flat[:, 4:])


def _require_in_air(mesh: TensorMesh, cells: Floats, coils: Coils) -> None:
    points = coils.centres.reshape(-1, 3)
    far = mesh.origin + np.array([widths.sum() for widths in mesh.h])
    wrong, where = ~((points > mesh.origin) & (points < far)).all(axis=1), "outside the mesh"
    if not wrong.any():
        wrong = cells[mesh.point2index(points)] >= maxwell.LEAST_GROUND
        where = "in the ground, whose cells are 1e-6 S/m or more"
    if wrong.any():
        place = ", ".join(f"{metres:g}" for metres in points[wrong.argmax()])
        raise InputError(
            f"a coil of sounding {wrong.argmax() // len(coils.radii)}, at ({place}), is {where}; "
            "check x, y, the elevation and the air's conductivity"
        )
