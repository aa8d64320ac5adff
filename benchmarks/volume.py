"""Yang and Oldenburg's synthetic example, file to file: 2,121 soundings over 2 by 2 km.

The paper gives the conductivities but not the shapes, so those are ours. The data are modelled on
one mesh of 45 m that the inversion does not use, and get 5% of noise.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from common import heading, measure, row, write_survey

# isort: split
import numpy as np

import aem
from aem.formats.tables.writing import Column
from aem.inversion.data_layout import Coil, DataLayout, DataSeries
from aem.methods.volume import mesh as design
from aem.methods.volume.maxwell import Edges
from aem.methods.volume.simulation import Simulation
from aem.methods.volume.soundings import place_coils
from aem.physics.geometry import stack_elements

HEIGHT, PERCENT, CELL = 50.0, 5.0, 45.0
WINDOWS = "\n".join(f"{0.99 * t:.6e} {1.01 * t:.6e}" for t in np.geomspace(1e-4, 1e-2, 21))
# A system file's waveform is sampled, so a step rings unless it is filtered.
STM = f"""System Begin
Transmitter Begin
  NumberOfTurns = 1\n  PeakCurrent = 1\n  LoopArea = 100\n  BaseFrequency = 2.5
  WaveformDigitisingFrequency = 1000000
  WaveformCurrent Begin\n-0.1 0\n-0.099 1\n-2e-6 1\n0 0\n0.1 0\n  WaveformCurrent End
Transmitter End
Receiver Begin
  NumberOfWindows = 21\n  WindowWeightingScheme = AreaUnderCurve
  WindowTimes Begin\n{WINDOWS}\n  WindowTimes End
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
earth = {{ conductivity = 0.01 }}
refinement = {{ cell_sizes = [200, 100, 50], tiles = [2, 2] }}
"""


def truth(points: np.ndarray) -> np.ndarray:
    """Overburden of 0.01 S/m; basements of 0.05 in the east and 0.02 in the south-west; blocks."""
    x, y, z = points.T
    found = np.select([(z < -150) & (x > 1200), (z < -150) & (y < 1000)], [0.05, 0.02], 0.01)
    random = np.random.default_rng(0)
    for _ in range(16):
        middle = np.r_[random.uniform(100, 1900, 2), -random.uniform(100, 300)]
        half = np.r_[random.uniform(60, 150, 2), random.uniform(25, 60)]
        found[(np.abs(points - middle) < half).all(axis=1)] = 0.1
    return found


def model_data(system: aem.System, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    across = [
        design.padded(design.steps(v.min() - 20, v.max() + 20, CELL), 4.5e3, 1.8) for v in (x, y)
    ]
    mesh = design.mesh_of([*across, design.layered(0, np.geomspace(9, 55, 10), 4.5e3, 1.8)])
    inside = np.random.default_rng(0).uniform(-0.5, 0.5, (12, 1, 3)) * mesh.h_gridded
    cells = np.mean([truth(mesh.cell_centers + offset) for offset in inside], axis=0)
    coils = place_coils(
        DataLayout((system,), (DataSeries((Coil(0, "z"),), False),)),
        np.column_stack([x, y, 0 * x]),
        90 + 0 * x,
        stack_elements(aem.Geometry(HEIGHT + 0 * x)),
    )
    cells[mesh.cell_centers[:, 2] > 0] = 1e-8
    return Simulation(Edges.of(mesh), cells, coils, np.float32, 2).respond(coils, 0.01)


def make_survey(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "system.stm").write_text(STM)
    system = aem.read_system(folder / "system.stm")
    x, y = (one.ravel() for one in np.meshgrid(20.0 * np.arange(101), 100.0 * np.arange(21)))
    clean = model_data(system, x, y)
    noise = aem.noise_model(clean, 0, PERCENT)
    columns = [
        Column("X"),
        Column("Y"),
        *(Column(name, 21, computed=True) for name in ("Z", "Noise")),
    ]
    write_survey(
        folder, columns, [[x, y, np.random.default_rng(1).normal(clean, noise), noise]], JOB
    )


def model_errors(result) -> list[float]:
    """RMS decades from the truth under the survey, down to 300 m: at the start, and at the end.

    It is sampled at the same points whatever the result's cells: the centres of the 50 m mesh's.
    """
    across, widths = np.arange(25, 2000, 50), np.minimum(10 * 1.3 ** np.arange(9), 50)
    levels = widths / 2 - np.cumsum(widths)
    core = result.conductivity.interp(
        easting=across, northing=across, level=levels, method="nearest"
    )
    points = np.stack(np.meshgrid(levels, across, across, indexing="ij")[::-1], -1)
    true = truth(points.reshape(-1, 3))
    return [np.sqrt(np.mean(np.log10(one / true) ** 2)) for one in (0.01, core.values.ravel())]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--folder", type=Path, help="keep the survey and result here, or reuse them"
    )
    parser.add_argument("--first", type=Path, help="the Python of release 1.0, to run that too")
    given = parser.parse_args()
    pythons = {"now": sys.executable} | ({"1.0": given.first.absolute()} if given.first else {})
    rows = []
    with tempfile.TemporaryDirectory() as temporary:
        folder = given.folder or Path(temporary)
        if not (job := folder / "job.toml").exists():
            make_survey(folder)
        for name, python in pythons.items():
            options = ["--threads", 2, "--overwrite", "--output", folder / name]
            used = measure([python, "-m", "aem", "invert", job, *options])
            print(used.output, flush=True)
            result = aem.open_result(folder / name)
            cost = f"{used.wall / 60:.1f}", f"{used.memory / 1e3:.1f}", result.sizes["iteration"]
            fit = (f"{one:.3f}" for one in (result.overall_misfit.item(), *model_errors(result)))
            rows.append((name, *cost, *fit))
    heading(
        "release",
        "minutes",
        "peak GB",
        "updates",
        "misfit",
        "model error at the start",
        "at the end",
    )
    for one in rows:
        row(*one)
