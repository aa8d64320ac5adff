"""Small 3D earths, and SimPEG's answer for them."""

import numpy as np
from scipy import sparse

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


def small_mesh(cell=40.0, half=80.0, pace=2.0, air=0):
    across = design.padded(design.steps(-half, half, cell), 1500, pace)
    return design.mesh_of(
        [across, across, design.layered(air * cell / 2, np.full(5 + air, cell / 2), 1500, pace)]
    )


def with_block(mesh, conductivity=0.3):
    x, y, z = mesh.cell_centers.T
    block = (x > -40) & (x < 80) & (np.abs(y) < 40) & (z < -20) & (z > -80)
    return np.select([z > 0, block], [1e-8, conductivity], 0.02)


def simpeg_step_off(mesh, cells, times, transmitters, offset, steps=30):
    """dB/dt as (sounding, X and Z, time), by backward Euler with `steps` of each length."""
    import pymatsolver
    from simpeg import maps
    from simpeg.electromagnetics import time_domain as tdem

    class SameSolver(pymatsolver.solvers.Base):
        """Our sparse solver, which is many times as fast as SimPEG's default."""

        def __init__(self, matrix, **options):
            super().__init__(matrix, is_symmetric=True)
            self._factor = cholesky.factorise(sparse.csr_array(matrix), 1)

        def _solve_multiple(self, sides):
            return self._factor.solve(np.ascontiguousarray(sides.T)).T

        def _solve_single(self, side):
            return self._solve_multiple(side[:, None])[:, 0]

        def clean(self):
            self._factor.close()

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
