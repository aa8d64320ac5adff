"""Inversions whose outputs are pinned, so that a change in any result is seen.

After a change that is meant to move results, record them again: python tests/pinned/cases.py
"""

import shutil
import sys
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import aem

sys.path.insert(0, str(Path(__file__).parents[1]))
from helpers import birds, chargeable, flights, posteriors

HERE = Path(__file__).parent
STORED = HERE.parent / "stored" / "1.1.0"
LAYERS = {"conductivity": aem.Prior(0.01), "thickness": aem.layer_thicknesses(12, 300)}
STEPS = {"cull": True, "stack": (30, 90), "spacing": 60}


def stored_job(method, folder):
    for path in STORED.iterdir():
        if path.is_file() and path.suffix != ".nc":
            shutil.copy(path, folder)
    return aem.run(folder / f"{method}.toml", threads=1)


def in_memory(method, folder):
    return aem.invert(flights.flight(10, 40)[0], **LAYERS, method=method, threads=1)


def sampled_in_memory(folder):
    survey, given, _ = posteriors.helicopter(2)
    return aem.invert(survey, **given, method=aem.MonteCarlo(max_layers=3), threads=1)


def solved_geometry(folder):
    survey, given, _ = posteriors.fixed_wing(4)
    return aem.invert(survey, **given, regularisation=aem.Regularisation(norm="l1"))


def automatic_layers(folder):
    return aem.invert(flights.flight(4, 40)[0], conductivity=aem.Prior(0.01), thickness="auto")


def processing(folder):
    survey = aem.process(flights.flight(40, 15)[0], aem.Processing(**STEPS))
    return aem.invert(survey, **LAYERS)


def processing_job(folder):
    table = "[processing]\ncull = true\nstack = [30, 90]\nspacing = 120\n"
    return aem.run(chargeable.write_job(folder, table, count=30, lines=2))


def polarisation(folder):
    return aem.invert(chargeable.lens(6)[0], **LAYERS, polarisation=aem.Polarisation())


def polarisation_job(folder):
    return aem.run(chargeable.write_job(folder, count=6, lines=1))


def coil_pairs(folder):
    flown = replace(birds.RESOLVE, **birds.miscalibration(0))
    survey = birds.random_survey(12, 0, flown)[0]
    return aem.invert(survey, **birds.PRIOR, calibration=aem.Calibration())


def coil_pairs_job(folder):
    return aem.run(birds.write_job(folder, "[calibration]\n", along=6))


def several_surveys(folder):
    helicopter = flights.flight(5, 40)[0]
    bird = replace(birds.random_survey(5, 1)[0], line=10, x=helicopter.x, y=50, elevation=0)
    return aem.invert([helicopter, bird], conductivity=aem.Prior(0.02), thickness="auto")


def several_surveys_job(folder):
    return aem.run(birds.write_both(folder), method="aao").isel(sounding=slice(None, None, 6))


METHODS = ("sbs", "aao", "lpc", "three-pass", "bunches")
CASES = {f"{name}_job": partial(stored_job, name) for name in (*METHODS, "mcmc", "amortised", "3d")}
CASES |= {name: partial(in_memory, name) for name in METHODS}
CASES |= {
    case.__name__: case
    for case in (
        *(sampled_in_memory, solved_geometry, automatic_layers),
        *(processing, processing_job, polarisation, polarisation_job),
        *(coil_pairs, coil_pairs_job, several_surveys, several_surveys_job),
    )
}


def outputs(name, folder):
    """Every variable of that case's result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aem.AemWarning)
        result = CASES[name](folder)
    arrays = {key: result[key].to_numpy() for key in result.variables if "seconds" not in key}
    return {key: data.astype(str) if data.dtype == object else data for key, data in arrays.items()}


if __name__ == "__main__":
    target = Path(sys.argv[1]) if sys.argv[1:] else HERE / "outputs"
    target.mkdir(exist_ok=True)
    for name in CASES:
        with tempfile.TemporaryDirectory() as folder:
            np.savez_compressed(target / f"{name}.npz", **outputs(name, Path(folder)))
