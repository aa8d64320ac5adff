"""The two posteriors against known earths, against HiQGA, and against each other.

It takes about half an hour. `large_survey.py --method amortised` times a whole survey.
"""

import argparse
import time

from common import heading, row
from earths import DATA, SCORED_DEPTHS, as_toml, at_depths, blocky_earths, run_text

# isort: split
import numpy as np

import aem
from aem.inversion.posterior.prior import cell_middles
from aem.survey.survey import take_soundings

UDF = DATA / "udf-skytem-mcmc"


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def blocky(sampled):
    """Monte Carlo takes the first `sampled` of the 600 earths."""
    survey, *truth = blocky_earths()
    cells, prior = aem.layer_thicknesses(40, 200), {"max_layers": 8, "max_depth": 200}
    given = {"conductivity": aem.Prior(0.03, min=1e-3, max=1), "thickness": cells}
    heading("blocky earths", "soundings", "error from 3 to 100 m", "80% bars hold")
    for name, method, rows in (
        ("mcmc", aem.MonteCarlo(**prior), slice(sampled)),
        ("amortised", aem.Amortised(**prior, checked_soundings=0), slice(None)),
    ):
        part, known = take_soundings(survey, rows), [one[rows] for one in truth]
        result = aem.invert(part, **given, method=method)
        found = at_depths(result.conductivity, result.depth_top, SCORED_DEPTHS)
        error = np.abs(found - at_depths(*known, SCORED_DEPTHS)).mean()
        true = 10 ** at_depths(*known, cell_middles(cells))
        held = np.mean((result.conductivity_p10 <= true) & (true <= result.conductivity_p90))
        row(name, len(part), f"{error:.3f}", f"{held:.1%}")


def within_hiqga(result):
    """The share of the top 100 m in which the median lies between HiQGA's outer percentiles."""
    depths = np.arange(0.5, 100)
    layer = np.searchsorted(25 * (1.06 ** np.arange(50) - 1), depths) - 1
    low, high = (
        -np.loadtxt(UDF / f"log10rho_{one}.txt")[result.record][:, layer] for one in ("p90", "p10")
    )
    median = at_depths(result.conductivity, result.depth_top, depths)
    return np.mean((low <= median) & (median <= high))


def upper_darling(every):
    text, folder = as_toml(UDF / "invert.con")
    few = text.replace("subsample = 1\n", "").replace("[input]", f"[input]\nsubsample = {every}")
    sampled, seconds = timed(lambda: run_text(few, folder, method="mcmc"))
    count = sampled.sizes["sounding"]
    heading("Upper Darling", "soundings", "converged", "CPU seconds each", "within HiQGA's bars")
    converged = f"{sampled.converged.mean():.0%}"
    row("mcmc", count, converged, f"{seconds / count:.1f}", f"{within_hiqga(sampled):.1%}")

    whole = run_text(text, folder, method=aem.Amortised(checked_soundings=0))
    learnt, is_seen = (
        whole.isel(sounding=sampled.record.values),
        (sampled.depth_top < sampled.doi).values,
    )
    difference = np.abs(np.log10(learnt.conductivity / sampled.conductivity)).values[is_seen]
    ratio = (learnt.conductivity_uncertainty / sampled.conductivity_uncertainty).values[is_seen]
    heading(
        "above the doi",
        "median difference from mcmc",
        "ratio of widths: quartiles",
        "flagged",
        "within HiQGA's bars",
    )
    quartiles = ", ".join(f"{one:.2f}" for one in np.percentile(ratio, [25, 50, 75]))
    row(
        "amortised",
        f"{np.median(difference):.3f}",
        quartiles,
        f"{whole.flagged.mean():.1%}",
        f"{within_hiqga(whole):.1%}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sampled", type=int, default=200, help="blocky earths for Monte Carlo")
    parser.add_argument("--every", type=int, default=15, help="nth real sounding for Monte Carlo")
    arguments = parser.parse_args()
    upper_darling(arguments.every)
    blocky(arguments.sampled)
