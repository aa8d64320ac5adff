"""The correlation step alone: one line on one thread, and the plane on two.

The models are real inversions of a synthetic survey, with their covariances, repeated along
rolling ground. Soundings are 23 m apart, on lines 200 m apart.
"""

import argparse
import resource
import time

from common import heading, row

# isort: split
import numpy as np
import xarray
from all_at_once import MOMENTS, PAPER_SOUNDINGS, STRATA, surfaces

import aem

DISTINCT = 500


def single_models() -> xarray.Dataset:
    random = np.random.default_rng(0)
    levels = surfaces(23.0 * np.arange(DISTINCT), np.zeros(DISTINCT))
    geometry, data = aem.Geometry(35, txrx_dx=-13, txrx_dz=2), []
    for name, floor in MOMENTS.items():
        system = aem.builtin_system(f"helicopter-{name}")
        clean = aem.forward(system, aem.Earth(STRATA, -np.diff(levels)), geometry).secondary[:, 2]
        noise = aem.noise_model(clean, floor, 3.6)
        data.append(aem.Observations(system, {"z": random.normal(clean, noise)}, {"z": noise}))
    layering = {"conductivity": aem.Prior(0.05), "thickness": aem.layer_thicknesses(30, 200, 0.5)}
    result = aem.invert(aem.Survey(data, geometry), **layering, covariance=True)
    return result[["conductivity", "thickness", "conductivity_uncertainty", "covariance", "misfit"]]


def survey(models: xarray.Dataset, count: int, along: int) -> xarray.Dataset:
    line, step = np.divmod(np.arange(count), along)
    x, y = 23.0 * step + 1e4, np.random.default_rng(1).normal(200.0 * line + 1e4, 3)
    places = {"x": x, "y": y, "elevation": surfaces(x, y)[:, 0], "line": line}
    repeated = models.isel(sounding=np.arange(count) % DISTINCT)
    return repeated.assign({name: ("sounding", one) for name, one in places.items()})


def report(name: str, models: xarray.Dataset, threads: int, reach: float) -> None:
    start, count = time.perf_counter(), models.sizes["sounding"]
    aem.correlate(models, aem.LateralCorrelation(max_distance=reach), threads=threads)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    figures = (f"{seconds:.1f}", f"{1e3 * seconds / count:.2f}", f"{peak:.1f}")
    row(name, f"{count:,}", f"{reach:,.0f}", threads, *figures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    sizes = [PAPER_SOUNDINGS // 4, PAPER_SOUNDINGS]
    parser.add_argument("--soundings", type=int, nargs="*", default=sizes, help="of the plane")
    arguments, singles = parser.parse_args(), single_models()
    aem.correlate(survey(singles, 10, 10))  # loads the modules
    heading("extent", "soundings", "out to, m", "threads", "s", "ms a sounding", "peak GB")
    for distance in (2000, np.inf):
        report("line", survey(singles, 6000, 6000), 1, distance)
    for size in arguments.soundings:
        report("plane", survey(singles, size, round(np.sqrt(size * 200 / 23))), 2, 2000)
