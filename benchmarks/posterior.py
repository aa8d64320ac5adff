"""The two posteriors against HiQGA's, each other and known earths. It takes about half an hour."""

import numpy as np
import workloads
import xarray
from common import DATA, heading, row, run_parts, size, timed

import aem

UPPER_DARLING = DATA / "udf-skytem-mcmc"
SAMPLING = size({}, tiny={"max_evaluations": 2000})
TRAINING = {"checked_soundings": 0} | size({}, tiny={"simulations": 1000, "training_steps": 1})


def upper_darling() -> None:
    """Sample every 15th sounding of a real SkyTEM line, and give all of them to the network."""
    job = workloads.job_text(UPPER_DARLING / "invert.con")
    sampled, seconds = timed(
        workloads.run_text, job, size(15, tiny=300), method=aem.MonteCarlo(**SAMPLING)
    )
    count = sampled.sizes["sounding"]
    heading("Upper Darling", "soundings", "converged", "CPU seconds each", "within HiQGA's bars")
    converged = f"{sampled.converged.mean():.0%}"
    row("mcmc", count, converged, f"{seconds / count:.1f}", f"{_within_hiqga(sampled):.1%}")

    whole_line = workloads.run_text(job, method=aem.Amortised(**TRAINING))
    learnt = whole_line.isel(sounding=sampled.record.values)
    is_seen = (sampled.depth_top < sampled.doi).values
    difference = np.abs(np.log10(learnt.conductivity / sampled.conductivity)).values[is_seen]
    widths = (learnt.conductivity_uncertainty / sampled.conductivity_uncertainty).values[is_seen]
    quartiles = ", ".join(f"{ratio:.2f}" for ratio in np.percentile(widths, [25, 50, 75]))
    beside_mcmc = "median difference from mcmc", "ratio of widths: quartiles"
    heading("above the doi", *beside_mcmc, "flagged", "within HiQGA's bars")
    shares = f"{whole_line.flagged.mean():.1%}", f"{_within_hiqga(whole_line):.1%}"
    row("amortised", f"{np.median(difference):.3f}", quartiles, *shares)


def _within_hiqga(result: xarray.Dataset) -> float:
    """Return the share of the top 100 m in which our median is within HiQGA's 80% bars."""
    depths = np.arange(0.5, 100)
    hiqga_tops = 25 * (1.06 ** np.arange(50) - 1)
    layer = np.searchsorted(hiqga_tops, depths) - 1
    # HiQGA gives resistivity, whose 90th percentile is the conductivity's 10th.
    low = -np.loadtxt(UPPER_DARLING / "log10rho_p90.txt")[result.record][:, layer]
    high = -np.loadtxt(UPPER_DARLING / "log10rho_p10.txt")[result.record][:, layer]
    median = workloads.decades_at(result, depths)
    return np.mean((low <= median) & (median <= high))


def blocky() -> None:
    """Score both methods on blocky earths, under the prior from which those were drawn."""
    prior = {"max_layers": 8, "max_depth": 200}
    conductivity, cells = aem.Prior(0.03, min=1e-3, max=1), aem.layer_thicknesses(40, 200)
    heading("blocky earths", "soundings", "error from 3 to 100 m", "80% bars hold")
    for name, method, count in (
        ("mcmc", aem.MonteCarlo(**prior, **SAMPLING), size(200, tiny=2)),
        ("amortised", aem.Amortised(**prior, **TRAINING), size(600, tiny=10)),
    ):
        survey, truth = workloads.blocky_survey(count)
        result = aem.invert(survey, conductivity=conductivity, thickness=cells, method=method)
        middles = (result.depth_top + result.thickness / 2).values[0]
        true = 10 ** workloads.decades_at(truth, middles)
        is_held = (result.conductivity_p10 <= true) & (true <= result.conductivity_p90)
        row(name, count, f"{workloads.blocky_error(result, truth):.3f}", f"{is_held.mean():.1%}")


if __name__ == "__main__":
    run_parts(__doc__, upper_darling, blocky)
