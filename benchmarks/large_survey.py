"""A synthetic survey like Billabong Creek, file to file on two threads: time and peak memory.

25 layers, X and Z total field with the primary reconstructed, and three geometry elements, with the
noise, layering and weights of Geoscience Australia's report.
"""

import argparse
import tempfile
from pathlib import Path

from common import AEM, heading, measure, row, write_survey

# isort: split
import numpy as np

import aem
from aem.formats.tables.writing import Column

NOISE = {
    "x": (np.array([21, 19, 18, 17, 16, 15, 14, 13, 13, 16, 21, 14, 12, 9, 9]) / 1000, 1.4),
    "z": (np.array([14, 10, 9, 9, 8, 8, 8, 7, 8, 9, 9, 7, 6, 4, 5]) / 1000, 1.3),
}
COMPONENTS = "".join(
    f'[system.{name}]\ndata = "EM{name}"\nadditive_noise = {floor.tolist()}\n'
    f"multiplicative_noise = {percent}\n"
    for name, (floor, percent) in NOISE.items()
)
JOB = f"""
input = {{ file = "survey.dat", line = "Line", x = "Easting", y = "Northing" }}
regularisation = {{ geometry = 0.1, smoothness = 1e5, flat_ends = false }}
output = {{ table = "inversion.output.dat" }}
[earth]
thickness = {(2 * 1.1 ** np.arange(24)).round(2).tolist()}
conductivity = {{ value = 0.01, std = 3 }}
[geometry]
tx_height = "Height"
txrx_dx = {{ value = -122.69, std = 2 }}
txrx_dz = {{ value = -42.14, std = 2 }}
rx_pitch = {{ value = 0, std = 4 }}
[[system]]
builtin = "tempest"
total_field = true
reconstruct_primary = true
{COMPONENTS}"""


def soundings(first: int, count: int) -> list[np.ndarray]:
    """Cover and regolith of varying depth on basement, under a bird that swings."""
    random, system = np.random.default_rng(first), aem.builtin_system("tempest")
    line, along = np.divmod(np.arange(first, first + count), 2000)
    x, y = 12.0 * along, 200.0 * line
    depth = 45 + 35 * np.sin(x / 1500) * np.cos(y / 2100)
    conductivity = [0.03, 0.15, 0.005] * 10 ** random.normal(0, 0.2, (count, 3))
    earth = aem.Earth(conductivity, np.column_stack([0.2 * depth, 0.8 * depth]))
    height, nominal = random.normal(115, 5, count).round(2), {"txrx_dx": -122.69, "txrx_dz": -42.14}
    swing = {name: random.normal(value, 1.5, count) for name, value in nominal.items()}
    actual = aem.forward(
        system, earth, aem.Geometry(height, **swing, rx_pitch=random.normal(0, 2, count))
    )
    removed = aem.forward(system, aem.Earth(1.0), aem.Geometry(115, **nominal)).primary
    data = [
        random.normal(
            actual.secondary[:, i], 0.7 * aem.noise_model(actual.secondary[:, i], *NOISE[name])
        )
        + (actual.primary[:, i] - removed[i])[:, None]
        for i, name in ((0, "x"), (2, "z"))
    ]
    return [line, x, y, height, *data]


def make_survey(folder: Path, count: int) -> Path:
    columns = [
        *map(Column, ("Line", "Easting", "Northing", "Height")),
        *(Column(f"EM{c}", 15, decimals=6) for c in "xz"),
    ]
    runs = [soundings(first, min(20_000, count - first)) for first in range(0, count, 20_000)]
    return write_survey(folder, columns, runs, JOB)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--soundings", type=int, nargs="+", default=[40_000, 400_000])
    parser.add_argument("--method", default="sbs")
    parser.add_argument("--process", action="store_true", help="cull and stack it, and no more")
    arguments = parser.parse_args()
    heading("soundings", "minutes", "ms a sounding", "peak MB", "median misfit", "90th centile")
    for size in arguments.soundings:
        with tempfile.TemporaryDirectory() as temporary:
            job = make_survey(Path(temporary), size)
            if arguments.process:
                job.write_text(f"{JOB}[processing]\ncull = true\nstack = [30, 250]\n")
                used, fit = measure([*AEM, "process", job, "--threads", 2]), [np.nan, np.nan]
            else:
                used = measure([*AEM, "invert", job, "--threads", 2, "--method", arguments.method])
                with aem.open_result(Path(temporary) / "output/inversion.output.nc") as result:
                    fit = np.percentile(result.misfit, [50, 90])
        row(
            f"{size:,}",
            f"{used.wall / 60:.1f}",
            f"{1e3 * used.wall / size:.2f}",
            f"{used.memory:.0f}",
            *(f"{one:.2f}" for one in fit),
        )
    print(f"\n{used.output}")
