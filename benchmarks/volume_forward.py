"""One 3D forward model beside SimPEG's on the same mesh, and the sparse solvers, on one thread."""

import os
import sys
import time
import warnings
from functools import partial
from pathlib import Path

from common import heading, row

# isort: split
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import aem
from aem.methods.volume import cholesky

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers.volumes import layers_on, simpeg_step_off, step_off

SYSTEM, EARTH = step_off(np.geomspace(1e-4, 1e-2, 21)), aem.Earth(0.02)
X = np.linspace(-50, 50, 8)


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def models(mesh, cells: np.ndarray) -> None:
    geometry, places = aem.Geometry(50), np.column_stack([X, 0 * X, 50 + 0 * X])
    exact = aem.forward(SYSTEM, EARTH, geometry).secondary[2]
    ways = {
        f"aem, {name}": lambda name=name: aem.volume.forward(
            SYSTEM, mesh, cells, x=X, y=0, geometry=geometry, integrator=name, threads=1
        ).secondary[:, 2]
        for name in ("krylov", "backward-euler")
    }
    ways["SimPEG"] = lambda: simpeg_step_off(mesh, cells, SYSTEM.times, places, np.zeros(3), 20)[
        :, 1
    ]
    heading(f"{len(X)} soundings, {mesh.n_edges:,} edges", "s", "worst error")
    for name, work in ways.items():
        found, seconds = timed(work)
        row(name, f"{seconds:.1f}", f"{np.abs(found / exact - 1).max():.1%}")


def solvers(mesh, cells: np.ndarray) -> None:
    curl = mesh.edge_curl
    stiffness = sparse.csr_array(curl.T @ mesh.get_face_inner_product(8e5) @ curl)
    mass = mesh.get_edge_inner_product(3e3 * cells).diagonal()
    matrix, scale = stiffness + sparse.diags_array(mass), np.ones(len(mass))
    sides = np.random.default_rng(0).normal(size=(mesh.n_edges, 32))
    heading("solver", "to order and factorise, s", "a solve in a block of 32, ms")
    for name, library, precision in (
        ("ours, in single precision", "", np.float32),
        ("ours, in double", "", np.float64),
        ("PARDISO", "pardiso", np.float64),
        ("CHOLMOD", "cholmod", np.float64),
    ):
        os.environ["AEM_SPARSE_SOLVER"] = library
        system = cholesky.SparseSystem(stiffness, mesh.edges)
        factor, seconds = timed(partial(system.factorise, mass, precision, 1))
        solving = timed(partial(factor.solve, sides.astype(precision), scale))[1]
        row(name, f"{seconds:.1f}", f"{solving / 32e-3:.1f}")
    options = {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0,
        "options": {"SymmetricMode": True},
    }
    factor, seconds = timed(lambda: splu(matrix.tocsc(), **options))
    row(
        "SciPy's SuperLU",
        f"{seconds:.1f}",
        f"{timed(lambda: factor.solve(sides))[1] / 32e-3:.0f}",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    designed = aem.volume.design_mesh(SYSTEM, x=X, y=0, cell_size=50, conductivity=0.02)
    models(designed, layers_on(designed, EARTH))
    solvers(designed, layers_on(designed, EARTH))
