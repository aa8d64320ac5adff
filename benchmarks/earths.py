"""Known earths and real surveys on which recovery is scored, and the scores."""

import re
import tempfile
import warnings
from pathlib import Path

from common import SHARED

# isort: split
import numpy as np

import aem

DATA, ROOT = SHARED / "data", Path(__file__).parents[1]
WEDGES = {
    "glacial": (0.01, 0.1, 0.0333),
    "saline_clay": (0.01, 0.1, 1.0),
    "resistive_dolomites": (0.02, 0.002, 0.02),
}
REAL = {
    "TEMPEST": "ga-aem-2024/Tempest-AusAEM-2020/galeisbstdem/"
    "galeisbstdem-xzamplitude-solve-offsets.con",
    "GeoTEM": "ga-aem-2024/GeoTEM3-GSQ823-1996/galeisbstdem/galeisbstdem.con",
    "SkyTEM, Menindee": "menindee-skytem/invert.con",
    "SkyTEM, Upper Darling": "udf-skytem-mcmc/invert.con",
}
SCORED_DEPTHS = np.geomspace(3, 100, 10)  # m


def at_depths(values, depth_top, depths):
    """(sounding, depth): log10 of the layer at each depth."""
    layer = np.sum(np.asarray(depth_top)[:, None, :] <= depths[:, None], axis=2) - 1
    return np.log10(np.take_along_axis(np.asarray(values), layer, axis=1))


def run_text(text, beside, **options):
    """Run a job whose files are in the folder `beside`."""
    text = re.sub(r'(?m)^(file|header) = "(.*?)"', lambda m: f"{m[1]} = '{beside / m[2]}'", text)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", aem.AemWarning)
        (job := Path(folder, "job.toml")).write_text(text)
        return aem.run(job, output=folder, **options)


def as_toml(job):
    """A control file's job, and the folder from which its paths start."""
    from aem.jobs.reading.load import load_job
    from aem.jobs.reading.toml_job import to_toml

    return to_toml(load_job(job)[0], job.parent), job.parent


def wedge(system, name, more=""):
    """The result, and the true conductivities and tops."""
    folder = DATA / "geobipy-wedges"
    result = run_text(
        (folder / f"{system}.toml").read_text().replace("glacial", name) + more, folder
    )
    count = result.sizes["sounding"]
    tops = np.linspace([0, 50, 75], [0, 1, 500], count)
    return result, np.tile(WEDGES[name], (count, 1)), tops


def blocky_earths(count=600, seed=0, systems=("helicopter-low", "helicopter-high")):
    """1 to 8 layers to 200 m, of 0.001 to 1 S/m. Returns the survey, conductivities and tops."""
    random = np.random.default_rng(seed)
    layers = random.integers(1, 9, count)
    tops = np.where(
        np.arange(8) < layers[:, None], random.uniform(0, 200, (count, 8)), 1e3 + np.arange(8)
    )
    tops[:, 0] = 0
    tops.sort(axis=1)
    values = 10 ** random.uniform(-3, 0, (count, 8))
    values = np.take_along_axis(values, np.minimum(np.arange(8), layers[:, None] - 1), axis=1)
    geometry = aem.Geometry(random.uniform(30, 50, count), txrx_dx=-13, txrx_dz=2)
    observations = []
    for name, floor in zip(systems, (0.3, 0.003), strict=True):
        system = aem.builtin_system(name)
        clean = aem.forward(system, aem.Earth(values, np.diff(tops)), geometry).secondary[:, 2]
        noise = aem.noise_model(clean, floor, 3)
        observations.append(
            aem.Observations(system, {"z": random.normal(clean, noise)}, {"z": noise})
        )
    return aem.Survey(observations, geometry), values, tops
