"""Birds and ground loops beside SimPEG; what a circle costs in place of a polygon; calibration."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from common import SHARED, cpu_time, heading, row

# isort: split
import numpy as np
import peers

import aem
from aem.physics.system import rectangle

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from helpers import birds

EARTH = aem.Earth(peers.CONDUCTIVITY, peers.THICKNESS)
LAYERS = {"conductivity": aem.Prior(0.01), "thickness": peers.THICKNESS, "threads": 1}
SOUNDINGS, PEER_SOUNDINGS = 500, 3


def _race(name: str, survey: aem.Survey, simulation: Callable, arranged: Callable) -> None:
    """`arranged` puts a sounding's components in SimPEG's order and with its signs."""
    ours = cpu_time(lambda: aem.invert(survey, **LAYERS), 3) / SOUNDINGS
    (given,) = survey.observations
    start, misfits = time.process_time(), []
    for index in range(PEER_SOUNDINGS):
        data, noise = (
            arranged(*(one[index] for one in part.values()))
            for part in (given.secondary, given.noise)
        )
        misfits.append(peers.simpeg_inversion(simulation(), data, np.abs(noise)))
    theirs = (time.process_time() - start) / PEER_SOUNDINGS
    misfit = aem.invert(survey, **LAYERS).misfit.median()
    cells = (
        f"{1e3 * ours:.2f}",
        f"{misfit:.2f}",
        f"{1e3 * theirs:,.0f}",
        f"{np.median(misfits):.2f}",
    )
    row(name, *cells, f"{theirs / ours:,.0f}")


def speed() -> None:
    heading("sounding", "aem, ms", "misfit", "SimPEG, ms", "misfit", "ratio")
    random, geometry = np.random.default_rng(0), aem.Geometry(np.full(SOUNDINGS, 30.0))
    survey = aem.Survey([birds.observed(birds.RESOLVE, EARTH, geometry, random)], geometry)
    sign = np.where(np.equal(birds.RESOLVE.orientations, "coaxial"), -1, 1)
    _race(
        "RESOLVE",
        survey,
        lambda: peers.simpeg_bird(birds.RESOLVE, 30),
        lambda *parts: (sign * parts).T.ravel(),
    )
    pulse = np.array([[-8.333e-3, 0], [-8.033e-3, 1], [0, 1], [5.6e-6, 0]])
    times = np.geomspace(1.2e-5, 5e-3, 27)
    windows, geometry = np.outer(times, [0.99, 1.01]), aem.Geometry(np.zeros(SOUNDINGS))
    system = aem.System(
        30, [*pulse, [1 / 60 + pulse[0, 0], 0]], windows, loop_vertices=rectangle(40, 40)
    )
    clean = aem.forward(system, EARTH, geometry).secondary[:, 2]
    noise = 0.03 * np.abs(clean)
    observations = aem.Observations(system, {"z": random.normal(clean, noise)}, {"z": noise})
    _race(
        "a 40 m loop on the ground",
        aem.Survey([observations], geometry),
        lambda: peers.simpeg_ground_loop(pulse, times, 1600),
        lambda z: z,
    )


def circle() -> None:
    """Over halfspaces of 1 to 1,000 ohm m, at 20 to 60 m, with the receiver at the loop's tail."""
    heading("system", "worst error of a circle in Z", "in X", "circle, µs", "polygon, µs")
    conductivity, height = (
        one.ravel() for one in np.meshgrid(np.geomspace(1e-3, 1, 7), [20, 30, 40, 60])
    )
    halfspaces = aem.Earth(conductivity[:, None])
    place = {"txrx_dx": -13.25, "txrx_dz": 2}
    many = aem.Earth(np.tile(peers.CONDUCTIVITY, (2000, 1)), peers.THICKNESS)
    for channel, name in ((1, "SkyTEM, low moment"), (2, "SkyTEM, high moment")):
        polygon = aem.read_system(SHARED / "data/formats/gex/skytem.gex", channel)
        systems = replace(polygon, loop_vertices=None), polygon
        near, true = (
            aem.forward(one, halfspaces, aem.Geometry(height, **place)).secondary for one in systems
        )
        errors = (f"{np.abs(near[:, k] / true[:, k] - 1).max():.1%}" for k in (2, 0))
        times = (
            cpu_time(lambda one=one: aem.forward(one, many, aem.Geometry(35, **place), threads=1))
            for one in systems
        )
        row(name, *errors, *(f"{1e6 * one / 2000:.0f}" for one in times))


def calibration() -> None:
    """Eight surveys of 300 soundings with 2% of noise, each flown with other errors."""
    found = []
    for seed in range(100, 108):
        true = birds.miscalibration(seed)
        survey, earth = birds.random_survey(300, seed, replace(birds.RESOLVE, **true), percent=2)
        truth = true["gain"], true["phase"], np.r_[true["in_phase_bias"], true["quadrature_bias"]]
        for option in (None, aem.Calibration()):
            result = aem.invert(survey, **birds.PRIOR, calibration=option)
            used = (
                (result.datum_gain[:6], result.datum_phase[:6], result.datum_bias)
                if option
                else (1, 0, 0)
            )
            errors = [
                np.sqrt(np.mean(np.asarray(a - b) ** 2)) for a, b in zip(used, truth, strict=True)
            ]
            found.append([*errors, result.misfit.median(), birds.model_error(result, earth)])
    heading(
        "calibration", "error of gain", "of phase, degrees", "of bias, ppm", "misfit", "model error"
    )
    for name, rows in (("taken as delivered", found[::2]), ("solved for", found[1::2])):
        gain, phase, bias, misfit, model = np.mean(rows, axis=0)
        row(name, f"{gain:.1%}", f"{phase:.2f}", f"{bias:.1f}", f"{misfit:.2f}", f"{model:.2f}")


if __name__ == "__main__":
    parts = {"speed": speed, "circle": circle, "calibration": calibration}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=parts)
    warnings.simplefilter("ignore", aem.AemWarning)
    for part in parser.parse_args().parts:
        parts[part]()
