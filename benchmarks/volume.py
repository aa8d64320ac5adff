"""3D: a whole inversion, one forward model beside SimPEG's, and the sparse solvers."""

import importlib.util
import warnings
from pathlib import Path

import common
import numpy as np
import workloads
import xarray
from common import AEM, RESULT, heading, measure, row, run_parts, size, timed
from discretize import TensorMesh
from scipy import sparse
from scipy.sparse.linalg import splu

import aem
from helpers.volumes import layers_on, simpeg_step_off, step_off

TIMES = np.geomspace(1e-4, 1e-2, 21)
HEIGHT, BACKGROUND, AIR = 50.0, 0.01, 1e-8  # m, S/m, S/m
_WINDOWS = "\n".join(f"{0.99 * time:.6e} {1.01 * time:.6e}" for time in TIMES)
# A system file's waveform is sampled, so a step rings unless it is filtered.
SYSTEM_FILE = f"""System Begin
Transmitter Begin
  NumberOfTurns = 1\n  PeakCurrent = 1\n  LoopArea = 100\n  BaseFrequency = 2.5
  WaveformDigitisingFrequency = 1000000
  WaveformCurrent Begin\n-0.1 0\n-0.099 1\n-2e-6 1\n0 0\n0.1 0\n  WaveformCurrent End
Transmitter End
Receiver Begin
  NumberOfWindows = {len(TIMES)}\n  WindowWeightingScheme = AreaUnderCurve
  WindowTimes Begin\n{_WINDOWS}\n  WindowTimes End
  LowPassFilter Begin\n  CutOffFrequency = 100000\n  Order = 4\n  LowPassFilter End
Receiver End
ForwardModelling Begin
  ModellingLoopRadius = 5.64\n  OutputType = dB/dt\n  SecondaryFieldNormalisation = none
  XOutputScaling = 1e12\n  YOutputScaling = 1e12\n  ZOutputScaling = 1e12
ForwardModelling End
System End
"""
JOB = f"""
method = "3d"
input = {{ file = "survey.dat", line = "Y", x = "X", y = "Y", elevation = 0 }}
system = {{ file = "system.stm", z = {{ data = "Z", noise = "Noise" }} }}
geometry = {{ tx_height = {HEIGHT} }}
earth = {{ conductivity = {BACKGROUND} }}
[refinement]
""" + size(
    "cell_sizes = [200, 100, 50]\ntiles = [2, 2]\n",
    tiny="cell_sizes = [200]\nsmallest_cell = 200\nplate = false\n[solver]\nmax_iterations = 1\n",
)

# The forward model and the solvers share eight soundings over a halfspace.
STEP, HALFSPACE = step_off(size(TIMES, tiny=TIMES[8:12])), aem.Earth(0.02)
X = np.linspace(-50, 50, size(8, tiny=2))


def inversion() -> None:
    """Invert Yang and Oldenburg's example, of 2,121 soundings over 2 by 2 km, on two threads.

    The data are modelled on a mesh that the inversion does not use, and get 5% of noise.
    """
    Path("system.stm").write_text(SYSTEM_FILE)
    per_line, lines = size((101, 21), tiny=(4, 2))
    x, y = np.reshape(np.meshgrid(20.0 * np.arange(per_line), 100.0 * np.arange(lines)), (2, -1))
    clean = _true_response(aem.read_system("system.stm"), x, y)
    noise = aem.noise_model(clean, 0, 5)
    data = np.random.default_rng(1).normal(clean, noise)
    job = workloads.write_survey(
        JOB, X=("F9.2", x), Y=("F9.2", y), Z=("E15.6", data), Noise=("E15.6", noise)
    )
    print(f"\n{measure([*AEM, 'check', job]).output}")
    used = measure([*AEM, "invert", job, "--threads", 2])
    print(f"\n{used.output}")
    result = aem.open_result(RESULT)
    heading("minutes", "peak GB", "updates", "misfit", "model error at the start", "at the end")
    cost = f"{used.wall / 60:.1f}", f"{used.memory / 1e3:.1f}", result.sizes["iteration"]
    errors = (f"{error:.3f}" for error in _model_errors(result, x.max(), y.max()))
    row(*cost, f"{result.overall_misfit.item():.2f}", *errors)


def _true_conductivity(points: np.ndarray) -> np.ndarray:
    """Return S/m at (point, 3): overburden, a basement in the east and the south-west, and blocks.

    The paper gives the conductivities but not the shapes, so those are ours.
    """
    x, y, z = points.T
    basements = [(z < -150) & (x > 1200), (z < -150) & (y < 1000)]
    conductivity = np.select(basements, [0.05, 0.02], BACKGROUND)
    random = np.random.default_rng(0)
    for _ in range(16):
        middle = np.r_[random.uniform(100, 1900, 2), -random.uniform(100, 300)]
        half_sides = np.r_[random.uniform(60, 150, 2), random.uniform(25, 60)]
        conductivity[(np.abs(points - middle) < half_sides).all(axis=1)] = 0.1
    return conductivity


def _true_response(system: aem.System, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return Z as (sounding, window), from one mesh with cells of 45 m."""
    cell, widths, origin = size(45.0, tiny=150.0), [], []
    for places in (x, y):
        first, last = np.floor((places.min() - 20) / cell), np.ceil((places.max() + 20) / cell)
        padding = _padding(cell, 0.54, 0.99, 6)
        widths.append(np.r_[padding[::-1], np.full(int(last - first), cell), padding])
        origin.append(first * cell - padding.sum())
    layers = np.geomspace(9, 55, size(10, tiny=2))
    ground = np.r_[layers, _padding(layers[-1], 0.324, 0.99, 9)]
    air = _padding(layers[0], 0.9, 1.62, 4)
    mesh = TensorMesh([*widths, np.r_[ground[::-1], air]], [*origin, -ground.sum()])

    # Each cell takes the mean of 12 points within it.
    offsets = np.random.default_rng(0).uniform(-0.5, 0.5, (12, 1, 3)) * mesh.h_gridded
    cells = np.mean([_true_conductivity(mesh.cell_centers + offset) for offset in offsets], axis=0)
    cells[mesh.cell_centers[:, 2] > 0] = AIR
    response = aem.volume.forward(
        system, mesh, cells, x=x, y=y, geometry=aem.Geometry(HEIGHT), tolerance=0.01, threads=2
    )
    return response.secondary[:, 2]


def _padding(width: float, first: float, last: float, ramp: int) -> np.ndarray:
    """Return widths that span 4.5 km. Their growth rises from `first` to `last` in `ramp` cells."""
    widths = []
    while sum(widths) < 4500:
        width *= 1 + np.interp(len(widths), [0, ramp], [first, last])
        widths.append(width)
    return np.array(widths)


def _model_errors(result: xarray.Dataset, east: float, north: float) -> list[float]:
    """Return the RMS decades from the truth to 300 m: of the starting model, and of the result.

    Whatever the result's cells, it is sampled at the centres of those of the 50 m mesh.
    """
    thickness = np.minimum(10 * 1.3 ** np.arange(9), 50)
    z, y, x = thickness / 2 - thickness.cumsum(), np.arange(25, north, 50), np.arange(25, east, 50)
    model = result.conductivity.interp(level=z, northing=y, easting=x, method="nearest")
    points = np.stack(np.meshgrid(z, y, x, indexing="ij")[::-1], axis=-1)
    truth = _true_conductivity(points.reshape(-1, 3))
    models = BACKGROUND, model.values.ravel()
    return [np.sqrt(np.mean(np.log10(values / truth) ** 2)) for values in models]


def _halfspace() -> tuple[TensorMesh, np.ndarray]:
    """Return the mesh under the soundings, and its cells' conductivities."""
    mesh = aem.volume.design_mesh(STEP, x=X, y=0, cell_size=size(50, tiny=400), conductivity=0.02)
    return mesh, layers_on(mesh, HALFSPACE)


def forward() -> None:
    """Model the halfspace on one thread, with both of our integrators and with SimPEG."""
    mesh, cells = _halfspace()
    geometry = aem.Geometry(HEIGHT)
    exact = aem.forward(STEP, HALFSPACE, geometry).secondary[2]

    def report(code: str, z: np.ndarray, seconds: float) -> None:
        row(code, f"{seconds:.1f}", f"{np.abs(z / exact - 1).max():.1%}")

    heading(f"{len(X)} soundings, {mesh.n_edges:,} edges", "s", "worst error")
    for integrator in ("krylov", "backward-euler"):
        options = {"geometry": geometry, "integrator": integrator, "threads": 1}
        response, seconds = timed(aem.volume.forward, STEP, mesh, cells, x=X, y=0, **options)
        report(f"aem, {integrator}", response.secondary[:, 2], seconds)
    transmitters, steps = np.column_stack(np.broadcast_arrays(X, 0, HEIGHT)), size(20, tiny=2)
    with warnings.catch_warnings(action="ignore"):
        xz, seconds = timed(simpeg_step_off, mesh, cells, STEP.times, transmitters, 0, steps)
    report("SimPEG", xz[:, 1], seconds)


def solvers() -> None:
    """Factorise one time step's matrix with each solver that is installed, on one thread."""
    from aem.methods.volume import cholesky  # nothing public gives a factorisation alone

    mesh, cells = _halfspace()
    inverse_permeability, inverse_step, block = 8e5, 3e3, 32
    curl = mesh.edge_curl
    stiffness = sparse.csr_array(curl.T @ mesh.get_face_inner_product(inverse_permeability) @ curl)
    mass = mesh.get_edge_inner_product(inverse_step * cells).diagonal()
    sides = np.random.default_rng(0).normal(size=(mesh.n_edges, block))

    def report(solver: str, factorising: float, solving: float) -> None:
        row(solver, f"{factorising:.1f}", f"{1e3 * solving / block:.1f}")

    heading("solver", "to order and factorise, s", f"a solve in a block of {block}, ms")
    for name, library, module, precision in (
        ("ours, in single precision", "", "aem", np.float32),
        ("ours, in double", "", "aem", np.float64),
        ("PARDISO", "pardiso", "pypardiso", np.float64),
        ("CHOLMOD", "cholmod", "cvxopt", np.float64),
    ):
        if importlib.util.find_spec(module):
            with common.environment("AEM_SPARSE_SOLVER", library):
                system = cholesky.SparseSystem(stiffness, mesh.edges)
                factor, seconds = timed(system.factorise, mass, precision, 1)
            report(
                name, seconds, timed(factor.solve, sides.astype(precision), np.ones(len(mass)))[1]
            )
    matrix = (stiffness + sparse.diags_array(mass)).tocsc()
    symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    factor, seconds = timed(splu, matrix, permc_spec="MMD_AT_PLUS_A", **symmetric)
    report("SciPy's SuperLU", seconds, timed(factor.solve, sides)[1])


if __name__ == "__main__":
    run_parts(__doc__, inversion, forward, solvers)
