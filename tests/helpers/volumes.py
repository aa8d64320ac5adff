"""Small 3D earths, and answers for them that owe nothing to our finite volumes."""

import numpy as np
from scipy import linalg, optimize, sparse, special

import aem
from aem.methods.volume import cholesky, mesh as design


def step_off(times, output="dB/dt"):
    waveform = [[-0.125, 0], [-0.124, 1], [-1e-7, 1], [0, 0], [0.125, 0]]
    return aem.System(2.0, waveform, np.outer(times, [0.995, 1.005]), output=output)


def layers_on(mesh, earth, ground=0.0):
    depth = ground - mesh.cell_centers[:, 2]
    return np.where(
        depth > 0, earth.conductivity[np.searchsorted(earth.thickness.cumsum(), depth)], 1e-8
    )


def small_mesh(cell=40.0, half=80.0, pace=2.0, air=0, ground=5):
    across = design.padded(design.steps(-half, half, cell), 1500, pace)
    return design.mesh_of(
        [
            across,
            across,
            design.layered(air * cell / 2, np.full(ground + air, cell / 2), 1500, pace),
        ]
    )


def cubic_mesh(cell, half, reach, pace):
    return design.mesh_of([design.padded(design.steps(-half, half, cell), reach, pace)] * 3)


def with_block(mesh, conductivity=0.3):
    x, y, z = mesh.cell_centers.T
    block = (x > -40) & (x < 80) & (np.abs(y) < 40) & (z < -20) & (z > -80)
    return np.select([z > 0, block], [1e-8, conductivity], 0.02)


def simpeg_step_off(mesh, cells, times, transmitters, offset, steps=30):
    """dB/dt as (sounding, X and Z, time), by backward Euler with `steps` of each length."""
    import pymatsolver
    from simpeg import maps
    from simpeg.electromagnetics import time_domain as tdem

    places = {mesh.n_edges: mesh.edges, mesh.n_nodes: mesh.nodes}

    class SameSolver(pymatsolver.solvers.Base):
        """Our sparse solver, which is many times as fast as SimPEG's default."""

        def __init__(self, matrix, **options):
            super().__init__(matrix, is_symmetric=True)
            system = cholesky.SparseSystem(sparse.csr_array(matrix), places[matrix.shape[0]])
            self._factor = system.factorise(np.zeros(matrix.shape[0]), np.float64, 1)

        def _solve_multiple(self, sides):
            return self._factor.solve(sides, np.ones(len(sides)))

        def _solve_single(self, side):
            return self._solve_multiple(side[:, None])[:, 0]

    sources = [
        tdem.sources.MagDipole(
            [tdem.receivers.PointMagneticFluxTimeDerivative(one + offset, times, c) for c in "xz"],
            location=one,
        )
        for one in np.atleast_2d(transmitters)
    ]
    count = int(np.ceil(np.log(times[-1] / times[0]) / np.log(3)))
    lengths = np.geomspace(times[0], times[-1], count + 1)
    lengths = np.diff(lengths, prepend=0) * 1.02 / steps
    simulation = tdem.Simulation3DElectricField(
        mesh,
        survey=tdem.Survey(sources),
        sigmaMap=maps.IdentityMap(mesh),
        time_steps=[(length, steps) for length in lengths],
        solver=SameSolver,
    )
    return simulation.dpred(cells).reshape(len(sources), 2, len(times))


def sphere_step_off(radius, conductivity, transmitter, receiver, times):
    """dB/dt as (X and Z, time), from a sphere in free space at the origin and an upright dipole.

    Each multipole starts as a perfect conductor's, and decays by the zeros of a Bessel function.
    """
    diffusion, found, step = design.MU0 * conductivity * radius**2, 0, 0.01
    for n in range(1, 16):
        grid = np.arange(0.5, 150, 0.5)
        signs = np.flatnonzero(np.diff(special.spherical_jn(n - 1, grid) > 0))
        zeros = [
            optimize.brentq(lambda x, n=n: special.spherical_jn(n - 1, x), *grid[i : i + 2])
            for i in signs
        ]
        fall = -2 * (2 * n + 1) / diffusion * np.exp(-np.outer(times, np.square(zeros)) / diffusion)

        def potential(a, b, n=n):
            sizes = np.linalg.norm(a) * np.linalg.norm(b)
            shape = special.eval_legendre(n, a @ b / sizes) / sizes ** (n + 1)
            return 1e-7 * n / (n + 1) * radius ** (2 * n + 1) * shape

        up = step * np.array([0, 0, 1])
        coupling = [
            sum(
                i * j * potential(transmitter + i * up, receiver + j * step * axis)
                for i in (-1, 1)
                for j in (-1, 1)
            )
            for axis in np.eye(3)[[0, 2]]
        ]
        found = found + np.outer(coupling, fall.sum(axis=1)) / (4 * step**2)
    return found


def sheet_step_off(corner, along, down, conductance, loops, times, cell=15.0):
    """Z of dB/dt as (sounding, time), from a thin rectangular sheet in free space, at upright
    dipoles that both transmit and receive. `along` and `down` are its sides.

    The current's stream function is found on a net of nodes, and is zero round the edge.
    """
    counts = [round(np.linalg.norm(side) / cell) for side in (along, down)]
    steps = [side / count for side, count in zip((along, down), counts, strict=True)]
    inductance, resistance, flux = 0, 0, 0
    for way in (0, 1):  # along which the current flows
        parts = [np.eye(count - 1) for count in counts]
        parts[1 - way] = np.diff(np.eye(counts[1 - way] + 1), axis=0)[:, 1:-1]
        current = (1 - 2 * way) * np.kron(*parts)
        shape = [len(one) for one in parts]
        index = np.indices(shape).reshape(2, -1).T + np.where(np.arange(2) == way, 1, 0.5)
        middles = corner + index @ steps
        length, width = (np.linalg.norm(steps[one]) for one in (way, 1 - way))
        distance = np.linalg.norm(middles[:, None] - middles, axis=-1)
        np.fill_diagonal(distance, np.sqrt(length * width) / 2.973)  # a square's mean of 1 / r
        inductance = inductance + current.T @ (1e-7 * length**2 / distance) @ current
        resistance = resistance + current.T @ current * length / width / conductance
        offset = middles - loops[:, None]
        potential = (
            1e-7 * np.cross([0, 0, 1], offset) / np.linalg.norm(offset, axis=-1)[..., None] ** 3
        )
        flux = flux + potential @ steps[way] @ current
    rates, modes = linalg.eigh(resistance, inductance)
    return -((flux @ modes) ** 2 * rates) @ np.exp(-np.outer(rates, times))
