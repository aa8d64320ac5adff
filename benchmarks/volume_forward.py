"""One 3D forward model beside SimPEG's on the same mesh, and the sparse solvers, on one thread."""

import contextlib
import os
import sys
import time
import warnings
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
    matrix = curl.T @ mesh.get_face_inner_product(8e5) @ curl + mesh.get_edge_inner_product(
        3e3 * cells
    )
    sides = np.random.default_rng(0).normal(size=(32, mesh.n_edges))
    heading("solver", "to factorise, s", "a solve in a block of 32, ms")
    for name in ("pardiso", "cholmod"):
        os.environ["AEM_SPARSE_SOLVER"] = name
        factor, seconds = timed(lambda: cholesky.factorise(sparse.csr_array(matrix), 1))
        with contextlib.closing(factor):
            row(name, f"{seconds:.1f}", f"{timed(lambda f=factor: f.solve(sides))[1] / 32e-3:.0f}")
    options = {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0,
        "options": {"SymmetricMode": True},
    }
    factor, seconds = timed(lambda: splu(matrix.tocsc(), **options))
    row(
        "SciPy's SuperLU",
        f"{seconds:.1f}",
        f"{timed(lambda: factor.solve(sides.T))[1] / 32e-3:.0f}",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    designed = aem.volume.design_mesh(SYSTEM, x=X, y=0, cell_size=50, conductivity=0.02)
    cholesky.factorise(sparse.eye_array(9, format="csr"), 1)  # loads the library
    models(designed, layers_on(designed, EARTH))
    solvers(designed, layers_on(designed, EARTH))
