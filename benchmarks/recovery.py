"""How near the models come to known earths, and whether their depth of investigation holds.

Errors are mean differences in log10 conductivity, in decades.
"""

import itertools
import re
from dataclasses import replace

import common
import numpy as np
import workloads
from common import DATA, cpu_time, heading, row, run_parts, size
from scipy.spatial import KDTree

import aem
from helpers import birds, chargeable
from helpers.flights import flight

# GeoBIPy's synthetic lines: the S/m of their three layers, and the tops at either end of a line.
WEDGES = {
    "glacial": (0.01, 0.1, 0.0333),
    "saline_clay": (0.01, 0.1, 1.0),
    "resistive_dolomites": (0.02, 0.002, 0.02),
}
WEDGE_TOPS = (0, 50, 75), (0, 1, 500)
REAL_SURVEYS = {
    "TEMPEST": workloads.CONTROL_FILES["tempest-amplitude"][0],
    "GeoTEM": workloads.CONTROL_FILES["geotem"][0],
    "SkyTEM, Menindee": workloads.CONTROL_FILES["menindee-skytem"][0],
    "SkyTEM, Upper Darling": "udf-skytem-mcmc/invert.con",
}
# How each chargeable lens differs from the first.
LENSES = {
    "a lens, m = 0.5, τ = 1 ms, c = 0.6": {},
    "a clay, m = 0.7, τ = 10 ms, c = 0.4": {
        "chargeability": 0.7,
        "time_constant": 1e-2,
        "exponent": 0.4,
    },
    "frozen ground, m = 0.8, τ = 0.1 ms, c = 0.8": {
        "conductivity": (2e-3, 2e-3, 5e-4, 5e-3),
        "chargeability": 0.8,
        "time_constant": 1e-4,
        "exponent": 0.8,
    },
    "a conductor at 50 m, m = 0.5, τ = 1 ms, c = 0.6": {
        "conductivity": (2e-3, 0.1, 1e-3, 1e-3),
        "thickness": (50, 20, 70),
    },
}


def wedges() -> None:
    """Invert GeoBIPy's wedges under SkyTEM and TEMPEST, with four sets of options."""
    automatic = '[earth]\ndepth = "auto"\n'
    cases = list(itertools.product(("skytem", "tempest"), size(WEDGES, tiny=["glacial"])))
    doi_headings = "a decade out above doi", "median doi, m"
    heading("wedges", "error to 150 m", "change between neighbours", *doi_headings)
    for name, options in (
        ("as given", ""),
        ('depth = "auto"', automatic),
        ('and stop = "target"', automatic + '[solver]\nstop = "target"'),
        ('depth = "auto", norm = "sharp"', automatic + '[regularisation]\nnorm = "sharp"'),
    ):
        scores = [_wedge_scores(system, wedge, options) for system, wedge in cases]
        error, change, wrong, doi = np.mean(scores, axis=0)
        row(name, f"{error:.3f}", f"{change:.3f}", f"{wrong:.1%}", f"{doi:.0f}")


def _wedge_scores(system: str, wedge: str, options: str) -> tuple[float, ...]:
    """Return one line's figures for the table. Values under 1 mS/m count as 1 mS/m."""
    job = workloads.job_text(DATA / f"geobipy-wedges/{system}.toml").replace(
        "_glacial", f"_{wedge}"
    )
    result = workloads.run_text(job + options, size(1, tiny=26))
    count, depths = result.sizes["sounding"], np.arange(0.5, 1000)
    truth = workloads.Layers(np.tile(WEDGES[wedge], (count, 1)), np.linspace(*WEDGE_TOPS, count))
    models = np.maximum(workloads.decades_at(result, depths), -3)
    error = np.abs(models - workloads.decades_at(truth, depths))
    change = np.abs(np.diff(models[:, depths < 150], axis=0)).mean()
    wrong = np.mean(error[depths < result.doi.values[:, None]] > 1)
    return error[:, depths < 150].mean(), change, wrong, result.doi.median()


def references() -> None:
    """Give the share of layers above the doi that two reference models part by over 0.6 decades."""
    doi_headings = "doi of 0.001 S/m", "doi of 0.1 S/m", "the shallower", "median doi, m"
    heading("survey", "stop", *doi_headings)
    for name in size(REAL_SURVEYS, tiny=["TEMPEST"]):
        job = workloads.job_text(DATA / REAL_SURVEYS[name])
        for stop in ("target", "statistical"):
            text = job.replace('stop = "target"', f'stop = "{stop}"')
            low, high = (
                workloads.run_text(_with_reference(text, reference), size(1, tiny=100))
                for reference in (0.001, 0.1)
            )
            is_parted = np.abs(np.log10(low.conductivity / high.conductivity)).values > 0.6
            shallower = np.minimum(low.doi, high.doi)
            shares = (
                is_parted[low.depth_top < doi].mean() for doi in (low.doi, high.doi, shallower)
            )
            row(name, stop, *(f"{share:.1%}" for share in shares), f"{shallower.median():.0f}")


def _with_reference(job: str, conductivity: float) -> str:
    """Return a job that starts from that conductivity, and takes it as its reference."""
    prior = (
        r"(?m)^(conductivity = \{ value = )(?:\[.*?\]|[^,]*)(.*?)(?:, reference = [^,]*)?(, std)"
    )
    return re.sub(prior, rf"\g<1>{conductivity}\2\3", job)


def wisconsin() -> None:
    """Compare our depths of investigation with those that the USGS published."""
    example, data = common.ROOT / "examples/wisconsin", DATA / "wisconsin-skytem"
    job = workloads.job_text(example / "job.toml").replace(str(example / "data"), str(data))
    result = workloads.run_text(job, size(1, tiny=20))
    published = aem.read_models(data / "skytem_inverted_models.csv")
    distance, nearest = KDTree(np.c_[result.x, result.y]).query(np.c_[published.x, published.y])
    heading("Wisconsin, within 300 m of a published model", "median ratio to the published depth")
    pairs = {"doi": "doi", "doi_conservative": "doi_conservative", "sensitivity_depth": "doi"}
    for ours, theirs in pairs.items():
        ratio = result[ours].values[nearest] / published[theirs].values
        row(ours, f"{np.nanmedian(ratio[distance < 300]):.2f}")


def blocky() -> None:
    """Invert earths of a few sharp layers for 30 fixed ones, with five sets of options."""
    survey, truth = workloads.blocky_survey(size(600, tiny=10))
    layers = {"conductivity": aem.Prior(0.01), "thickness": aem.layer_thicknesses(30, 300)}
    heading("blocky earths", "error from 3 to 100 m", "median misfit", "forward models")
    for name, regularisation, solver in (
        (
            'flatness = 0, stop = "target"',
            aem.Regularisation(flatness=0),
            aem.Solver(stop="target"),
        ),
        ("flatness = 0", aem.Regularisation(flatness=0), aem.Solver()),
        ("default", aem.Regularisation(), aem.Solver()),
        ('norm = "l1"', aem.Regularisation(norm="l1"), aem.Solver()),
        ('norm = "sharp"', aem.Regularisation(norm="sharp"), aem.Solver()),
    ):
        result = aem.invert(survey, **layers, regularisation=regularisation, solver=solver)
        fit = f"{result.misfit.median():.2f}", f"{result.evaluations.mean():.0f}"
        row(name, f"{workloads.blocky_error(result, truth):.3f}", *fit)


def polarisation() -> None:
    """Invert for chargeability, beside an ordinary inversion that drops the negative gates.

    The error is over the top 100 m of the soundings whose ground is chargeable.
    """
    plain = {**chargeable.PRIOR, "threads": 1}
    polarised = {**plain, "polarisation": aem.Polarisation()}

    def report(name: str, survey: aem.Survey, earth: aem.Earth) -> None:
        result = aem.invert(survey, **polarised)
        control = aem.invert(chargeable.without_negatives(survey), **plain)
        is_scored = (earth.chargeability.max(axis=1) > 0.1) & np.isfinite(control.misfit.values)
        detected = (result.chargeability.max("layer") > 0)[is_scored].mean()
        errors = (
            f"{chargeable.conductivity_error(models, earth)[is_scored].mean():.2f}"
            for models in (control, result)
        )
        cost = cpu_time(lambda: aem.invert(survey, **polarised), 3)
        cost /= cpu_time(lambda: aem.invert(survey, **plain), 3)
        row(name, f"{np.mean(result.misfit < 2):.0%}", f"{detected:.0%}", *errors, f"{cost:.1f}")

    heading("earth", "Φd < 2", "found", "error without", "error with", "cost")
    for name, changes in LENSES.items():
        report(name, *chargeable.lens(size(120, tiny=5), seed=100, **changes))
    report("random earths", *chargeable.random_earths(size(300, tiny=5), seed=100))

    heading("stated noise, over the true", "plain soundings that get chargeability")
    survey, _ = flight(size(1000, tiny=10), 20)
    for factor in (1, 0.5):
        moments = [
            replace(data, noise={"z": factor * data.noise["z"]}) for data in survey.observations
        ]
        result = aem.invert(replace(survey, observations=moments), **polarised)
        row(factor, f"{np.mean(result.chargeability.max('layer') > 0):.1%}")


def calibration() -> None:
    """Invert eight surveys of 300 soundings with 2% of noise, each by a miscalibrated bird."""
    error_headings = "error of gain", "of phase, degrees", "of bias, ppm"
    heading("calibration", *error_headings, "misfit", "model error")
    seeds = range(100, 100 + size(8, tiny=1))
    for name, options in (("taken as delivered", None), ("solved for", aem.Calibration())):
        scores = [_calibration_scores(seed, options) for seed in seeds]
        gain, phase, bias, misfit, model = np.mean(scores, axis=0)
        row(name, f"{gain:.1%}", f"{phase:.2f}", f"{bias:.1f}", f"{misfit:.2f}", f"{model:.2f}")


def _calibration_scores(seed: int, options: aem.Calibration | None) -> list[float]:
    """Return the RMS errors of the gains, phases and biases, the misfit and the model's error."""
    true = birds.miscalibration(seed)
    flown = replace(birds.RESOLVE, **true)
    survey, earth = birds.random_survey(size(300, tiny=20), seed, flown, percent=2)
    result = aem.invert(survey, **birds.PRIOR, calibration=options)
    gain, phase, bias = 1, 0, 0
    if options:
        pairs = len(flown.frequencies)  # a pair's in-phase and quadrature share its gain and phase
        gain, phase, bias = result.datum_gain[:pairs], result.datum_phase[:pairs], result.datum_bias
    true_bias = np.r_[true["in_phase_bias"], true["quadrature_bias"]]
    errors = gain - true["gain"], phase - true["phase"], bias - true_bias
    spreads = [np.sqrt(np.mean(error**2)) for error in errors]
    return [*spreads, result.misfit.median(), birds.model_error(result, earth)]


if __name__ == "__main__":
    run_parts(__doc__, wedges, references, wisconsin, blocky, polarisation, calibration)
