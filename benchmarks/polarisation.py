"""Inversion for induced polarisation, beside an ordinary one that drops the negative gates.

Errors are in decades, over the top 100 m of the soundings whose ground is chargeable.
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

from common import cpu_time, heading, row

# isort: split
import numpy as np

import aem

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from helpers.chargeable import PRIOR, conductivity_error, lens, random_earths, without_negatives
from helpers.flights import flight

SOLVED = {**PRIOR, "polarisation": aem.Polarisation(), "threads": 1}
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


def score(name, survey, earth):
    result, control = aem.invert(survey, **SOLVED), aem.invert(without_negatives(survey), **PRIOR)
    within = (earth.chargeability.max(axis=1) > 0.1) & np.isfinite(control.misfit.values)
    cost = cpu_time(lambda: aem.invert(survey, **SOLVED), 3)
    cost /= cpu_time(lambda: aem.invert(survey, **PRIOR, threads=1), 3)
    errors = (f"{conductivity_error(one, earth)[within].mean():.2f}" for one in (control, result))
    found = (result.chargeability.max("layer") > 0)[within].mean()
    row(name, f"{np.mean(result.misfit < 2):.0%}", f"{found:.0%}", *errors, f"{cost:.1f}")


def false_alarms():
    heading("stated noise, over the true", "plain soundings that get chargeability")
    survey, _ = flight(1000, 20)
    for factor in (1, 0.5):
        parts = [replace(one, noise={"z": factor * one.noise["z"]}) for one in survey.observations]
        result = aem.invert(replace(survey, observations=parts), **SOLVED)
        row(factor, f"{np.mean(result.chargeability.max('layer') > 0):.1%}")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the model is too shallow|.* were not inverted")
    heading("earth", "Φd < 2", "found", "error without", "error with", "cost")
    for title, changes in LENSES.items():
        score(title, *lens(seed=100, **changes))
    score("random earths", *random_earths(300, 100))
    false_alarms()
