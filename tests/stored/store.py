"""Stores what this release writes, for every later one to open: python tests/stored/store.py

Run it when a format or the interface has grown. What an earlier release stored is never changed.
"""

import contextlib
import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np

import aem

sys.path.insert(0, str(Path(__file__).parents[1]))
from helpers.checkpoints import saves
from helpers.interface import promises
from helpers.projects import TOML, Project, replaced

JOB = replaced(
    TOML,
    ('builtin = "tempest"', 'file = "tempest.stm"'),
    ('y = "Northing"', 'y = "Northing"\nelevation = "DTM"\ncrs = "EPSG:28354"\nkeep = ["Height"]'),
)
BIRD = ("txrx_dz = -52", "txrx_dz = { value = -52, std = 1 }")
FEW_LAYERS = ("layers = 8\ndepth = 140", "thickness = { value = [20, 30], std = 0.5 }")
TOTAL_FIELD = (
    ('"tempest.stm"', '"tempest.stm"\ntotal_field = true'),
    ('"ZNoise"', '"ZNoise"\nprimary = "-ZP"\nscale_factor = { value = 1, std = 0.01 }'),
)
REFINEMENT = """[refinement]
cell_sizes = [240, 120]
tiles = [2, 1]
depth = 100
soundings = 4
tile_soundings = 3
test_soundings = 2
min_improvement = 90
[solver]
max_iterations = 4
"""
# Each method's job, and the file of its checkpoint that is about to be saved when it is stopped.
KINDS = {
    "sbs": (replaced(JOB, BIRD, *TOTAL_FIELD) + "[output]\ncovariance = true\n", "0000001", 1),
    "aao": (JOB + '[[log]]\nfile = "bore.csv"\n', "state", 3),
    "lpc": (replaced(JOB, FEW_LAYERS), "0000001", 1),
    "three-pass": (replaced(JOB, BIRD), "0000001", 1),
    "bunches": (replaced(JOB, BIRD) + "[bunches]\nsoundings = 3\ncable_weight = 1\n", "0000001", 1),
    "mcmc": (JOB + "[monte_carlo]\nmax_layers = 4\n", "0000001", 1),
    "amortised": (
        JOB + "[amortised]\nmax_layers = 4\ntraining_steps = 1000\nsimulations = 4000\n",
        "checked-0000001",
        1,
    ),
    "3d": (JOB + REFINEMENT, "tile-0000001", 1),
}
BORE = "Easting,Northing,Depth (m),Conductivity (S/m)\n" + "".join(
    f"500250,6400020,{depth},{0.2 if 20 < depth < 50 else 0.01}\n" for depth in range(1, 60, 4)
)


def stop_before(name, times):
    return saves(stop_before=lambda saved: [save.name for save in saved].count(name) == times)


def store(folder):
    folder.mkdir()
    (folder / "interface.txt").write_text("".join(f"{line}\n" for line in promises()), "utf-8")
    project = Project(folder)
    project.write(Easting=5e5 + 100.0 * np.arange(12))
    project.file("bore.csv", BORE)
    for kind, (text, *stop) in KINDS.items():
        job = project.file(f"{kind}.toml", f'method = "{kind}"\n{text}')
        with stop_before(*stop), contextlib.suppress(KeyboardInterrupt):
            aem.run(job, threads=1)
        shutil.copytree(project.result.with_suffix(".checkpoint"), folder / f"{kind}.checkpoint")
        aem.run(job, threads=1)
        project.result.rename(folder / f"{kind}.nc")
        shutil.rmtree(project.result.parent)


if __name__ == "__main__":
    with mock.patch("aem.inversion.sounding_solver.SoundingSolver.block_size", lambda *_: 6):
        store(Path(__file__).parent / aem.__version__)
