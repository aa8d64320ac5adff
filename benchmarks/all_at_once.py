"""A synthetic survey the size of Brodie and Ley-Cooper's (2018), all at once, file to file.

Soundings 23 m apart on lines 200 m apart, 40 windows, 30 layers, a radius of 1,000 m, and one log
for each 1,791 soundings. The stated noise is really added.
"""

import argparse
import tempfile
from pathlib import Path

from common import AEM, MPIEXEC, heading, measure, row, write_survey

# isort: split
import numpy as np

import aem
from aem.formats.tables.writing import Column

PAPER_SOUNDINGS, PAPER_LOGS, PERCENT = 161_201, 90, 3.6
MOMENTS = {"low": 3e-3, "high": 1e-4}  # and their noise floors
STRATA = np.array([0.05, 0.4, 0.04, 0.25])
SYSTEMS = "".join(
    f'[[system]]\nbuiltin = "helicopter-{name}"\n'
    f'[system.z]\ndata = "{name}"\nnoise = "{name}_noise"\n'
    for name in MOMENTS
)
JOB = f"""
method = "aao"
input = {{ file = "survey.dat", line = "Line", x = "X", y = "Y", elevation = "Ground" }}
geometry = {{ tx_height = "Height", txrx_dx = -13, txrx_dz = 2 }}
earth = {{ thickness = {np.geomspace(0.5, 31.2, 29).round(2).tolist()}, conductivity = 0.05 }}
log = {{ file = "logs.csv" }}
{SYSTEMS}"""


def surfaces(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Elevations of the ground and of three gently folded boundaries, (point, 4)."""
    ground = 70 + 6 * np.sin(x / 700) * np.cos(y / 900) + 2 * np.sin((x + y) / 170)
    fold = np.sin(x / 2300 + 1) * np.sin(y / 1700)
    return np.column_stack([ground, 55 + 3 * fold, 38 - 5 * fold, 5 + 10 * fold])


def truth(x: np.ndarray, y: np.ndarray, depth: np.ndarray) -> np.ndarray:
    levels = surfaces(x, y)
    return STRATA[np.sum(depth[:, None] > (levels[:, :1] - levels[:, 1:])[:, None], axis=2)]


def make_survey(folder: Path, count: int) -> Path:
    random = np.random.default_rng(0)
    line, along = np.divmod(np.arange(count), round(np.sqrt(count * 200 / 23)))
    x, y = 23.0 * along + 1e4, random.normal(200.0 * line + 1e4, 3)
    levels, height = surfaces(x, y), random.normal(35, 3, count).round(2)
    earth, geometry = (
        aem.Earth(STRATA, -np.diff(levels)),
        aem.Geometry(height, txrx_dx=-13, txrx_dz=2),
    )
    columns = [Column(name, decimals=2) for name in ("Line", "X", "Y", "Ground", "Height")]
    values = [line, x, y, levels[:, 0], height]
    for name, floor in MOMENTS.items():
        clean = aem.forward(aem.builtin_system(f"helicopter-{name}"), earth, geometry).secondary[
            :, 2
        ]
        noise = aem.noise_model(clean, floor, PERCENT)
        columns += [Column(one, clean.shape[1], computed=True) for one in (name, f"{name}_noise")]
        values += [random.normal(clean, noise), noise]

    bores = random.choice(count, round(PAPER_LOGS * count / PAPER_SOUNDINGS), replace=False)
    depth, rows = np.arange(1, 80, 0.25), []
    for index, (east, north) in enumerate(random.normal([x[bores], y[bores]], 60).T):
        readings = truth(east[None], north[None], depth)[0] * random.lognormal(0, 0.1, len(depth))
        rows += [
            (index, east, north, surfaces(east, north)[0, 0], *pair)
            for pair in zip(depth, readings, strict=True)
        ]
    names = "Bore,X,Y,Elevation,Depth (m),Conductivity (S/m)"
    np.savetxt(folder / "logs.csv", rows, "%.8g", ",", header=names, comments="")
    return write_survey(folder, columns, [values], JOB)


def model_error(path: Path) -> float:
    """RMS decades in the top 100 m."""
    with aem.open_result(path) as whole:
        result, depth = whole.isel(sounding=slice(None, None, 37)), np.arange(0.5, 100)
        found = result.conductivity.values[
            :, np.searchsorted(result.depth_top[0].values, depth) - 1
        ]
        return float(
            np.sqrt(np.mean(np.log10(found / truth(result.x.values, result.y.values, depth)) ** 2))
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--soundings", type=int, nargs="+", default=[PAPER_SOUNDINGS // 10, PAPER_SOUNDINGS]
    )
    parser.add_argument("--ranks", action="store_true", help="two PETSc ranks, not two threads")
    arguments = parser.parse_args()
    heading(
        "soundings", "minutes", "peak GB", "misfit", "iterations", "CG iterations", "model error"
    )
    for size in arguments.soundings:
        with tempfile.TemporaryDirectory() as temporary:
            command = [*AEM, "invert", make_survey(Path(temporary), size), "--threads"]
            used = measure([MPIEXEC, "-n", 2, *command, 1] if arguments.ranks else [*command, 2])
            with aem.open_result(path := Path(temporary) / "output/inversion.output.nc") as result:
                counts = result.history_solver_iterations.values
                fit = (f"{result.overall_misfit:.2f}", len(counts) - 1, f"{counts.sum():.0f}")
            row(
                f"{size:,}",
                f"{used.wall / 60:.1f}",
                f"{used.memory / 1e3:.2f}",
                *fit,
                f"{model_error(path):.3f}",
            )
