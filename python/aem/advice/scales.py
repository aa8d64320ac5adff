"""Tells whether data could come from any earth, or have a wrong sign or a wrong power of ten.

Advice that changes the data is given only if the job fails as it stands. A factor of 10 or 100 is
often explained as well by other ground, so the job must also fit far better once it is removed.
"""

import math
from dataclasses import replace

import numpy as np

from aem._arrays import Floats, Integers
from aem.advice import thresholds
from aem.advice.trials import is_below_noise, patient_fit, tried_rows
from aem.errors import warn
from aem.inversion.data_layout import Coil
from aem.inversion.layering import DEFAULT_CONDUCTIVITY
from aem.inversion.options import Solver
from aem.inversion.parameters import Prior, Unknowns
from aem.inversion.problem import Problem, build_problem
from aem.inversion.sounding_solver import SoundingSolver, TrialFit
from aem.methods.task import Block, Soundings
from aem.physics.earth import layer_thicknesses
from aem.physics.system import component_title
from aem.survey.observations import altered

_HALFSPACES = np.geomspace(1e-4, 10, 26)  # S/m
_POWERS = 4  # of ten, that are ranked on either side of the likeliest
_THICKNESS = layer_thicknesses(16, 400.0)
_QUICK = Solver(stop="target", min_improvement=3, max_iterations=40)


def warn_of_signs_and_scales(survey: Soundings, sample: Block, solver: SoundingSolver) -> None:
    """Name the data and the primary fields that have a wrong sign or a wrong power of ten."""
    rows = tried_rows(sample)
    if not len(rows):
        return
    problem, observations = sample.problem.take(rows), sample.survey.observations
    secondary = {
        coil: _strongest(observations[coil.system].secondary[coil.component][rows])
        for coil in problem.data.coils
    }
    factors = {coil: _likely_factor(problem, coil, secondary[coil]) for coil in secondary}
    factors = _made_alike(sample, rows, solver, factors)
    is_proved = set(factors.values()) != {1} and _is_proved(sample, rows, solver, factors)
    primaries = problem.primary() * problem.group("scale_factor")
    for coil in sorted(factors):
        data, key = observations[coil.system], ("system", coil.system, coil.component)
        name = f"the {component_title(coil.component)} data of system {coil.system + 1}"
        if is_proved and factors[coil] != 1:
            advice = _advice(survey, name, factors[coil], data.system.units)
            height, behind = (
                float(np.median(problem.element(key))) for key in ("tx_height", "txrx_dx")
            )
            if _is_ambiguous(factors[coil]) or thresholds.is_too_high(height, behind):
                advice += (
                    f". But first see that {height:.0f} m is the height above the ground, and that "
                    "the survey's report gives those units"
                )
            elif abs(factors[coil]) != 1:
                advice += (
                    ". Another power may fit too, so see which units the survey's report gives"
                )
            warn(survey.place(*key, "data") + advice, "scale")
        if data.primary and coil.component != "y":
            modelled = primaries[:, problem.data.coils.index(coil)]
            factor = _nearest_power(data.primary[coil.component][rows], modelled)
            if factor != 1:
                advice = _advice(survey, f"the primary fields of {name}", factor, data.system.units)
                warn(survey.place(*key, "primary") + advice, "scale")


def _nearest_power(given: Floats, modelled: Floats) -> float:
    """Return the ±10^k that is nearest to the usual ratio of the two."""
    with np.errstate(all="ignore"):
        ratios = given / modelled
    ratio = np.median(ratios[np.isfinite(ratios) & (ratios != 0)].tolist() or [1.0])
    return float(np.sign(ratio) * 10.0 ** np.round(np.log10(abs(ratio) or 1)))


def _advice(survey: Soundings, name: str, factor: float, units: str) -> str:
    faults, mends = [], []
    if factor < 0:
        faults.append("sign-flipped")
        mends.append(
            survey.mend("add or remove a minus sign before the field's name", "negate them")
        )
    if abs(factor) != 1:
        inverse = f"{1 / abs(factor):g}"
        mend = survey.mend(
            f"write '* {inverse}' after the field's name",
            f"multiply them by {inverse}, with any noise that came from them",
        )
        faults.append(f"scaled by {abs(factor):g}, a power of ten")
        mends.append(f"the system's units are {units}, so correct its output scaling or {mend}")
    return f"{name} look {' and '.join(faults)}; {'; '.join(mends)}"


def _is_ambiguous(factor: float) -> bool:
    """Whether a wrong height or another earth could have the same effect."""
    return abs(factor) in (0.01, 0.1, 10, 100)


def _is_proved(
    sample: Block, rows: Integers, solver: SoundingSolver, factors: dict[Coil, float]
) -> bool:
    """Whether the job's own fit of those soundings bears the factors out."""
    problem, target = sample.problem.take(rows), max(solver.solver.target_misfit, 1)
    is_ambiguous = any(map(_is_ambiguous, factors.values()))
    if not is_ambiguous and is_below_noise(problem):
        return True
    as_given = patient_fit(problem, solver).median_misfit
    if not is_ambiguous:
        return as_given > thresholds.NEEDS_EXPLAINING * target
    if not thresholds.is_unfitted(as_given, target):
        return False
    # Noise that was given whole may be in the same wrong units as the data, or in the right ones.
    trials = (_divided(sample, factors, with_noise).take(rows) for with_noise in (False, True))
    best = min(patient_fit(trial, solver).median_misfit for trial in trials)
    return best < as_given / thresholds.UNFITTED


def _divided(sample: Block, factors: dict[Coil, float], with_noise: bool) -> Problem:
    """Divide each coil's data by its factor, and so too the noise that is a share of them.

    If that share is not known, `with_noise` says whether it is all of the noise or none.
    """
    observations = list(sample.survey.observations)
    for coil, factor in factors.items():
        data, name = observations[coil.system], coil.component
        share = sample.proportional_noise(coil)
        if share is None:
            share = data.noise[name] if with_noise else np.zeros(())
        floor = np.sqrt(np.maximum(data.noise[name] ** 2 - share**2, 0))
        secondary = data.secondary | {name: data.secondary[name] / factor}
        noise = data.noise | {name: np.hypot(floor, share / factor)}
        observations[coil.system] = altered(data, secondary=secondary, noise=noise)
    divided = build_problem(replace(sample.survey, observations=observations), Unknowns(Prior(1)))
    return replace(sample.problem, observed=divided.observed, noise=divided.noise)


def _strongest(secondary: Floats) -> Floats:
    """Return a coil's data, (sounding, window), with nulls for the weakest windows."""
    size = np.abs(np.nan_to_num(secondary))
    is_strong = size >= np.quantile(size, thresholds.WEAKEST_SHARE, axis=1, keepdims=True)
    return np.where((size > 0) & is_strong, secondary, np.nan)


def _with_only(problem: Problem, secondary: dict[Coil, Floats]) -> Problem:
    """Return the problem of just these secondary fields, at the soundings that have enough."""
    data = problem.data.as_measured()
    nulls = {coil: np.full((len(problem), data.windows(coil)), np.nan) for coil in data.coils}
    observed = np.hstack(list((nulls | secondary).values()))
    rows = np.flatnonzero(np.isfinite(observed).sum(axis=1) >= 3)  # fewer would fit any factor
    return replace(problem, data=data, observed=observed, noise=observed).take(rows)


def _made_alike(
    sample: Block, rows: Integers, solver: SoundingSolver, factors: dict[Coil, float]
) -> dict[Coil, float]:
    """If every coil seems wrong, by different factors, give them one, unless their own fit better.

    One coil alone is often fitted with a wrong factor by another earth, but all together are not.
    """
    if 1 in factors.values() or len(set(factors.values())) == 1:
        return factors
    powers = {factor: round(np.log10(abs(factor))) for factor in factors.values()}
    # Units differ by powers of 1,000, so the nearest of those come first, and win any tie.
    prefixes = [math.copysign(10.0 ** (3 * round(k / 3)), factor) for factor, k in powers.items()]
    alike = dict.fromkeys(factor for factor in (*prefixes, *powers) if factor != 1)
    readings = [*(dict.fromkeys(factors, factor) for factor in alike), factors]

    def misfit(reading: dict[Coil, float]) -> float:
        trials = (_divided(sample, reading, with_noise).take(rows) for with_noise in (False, True))
        # The job's own depth may have been found from the wrong data.
        trial = min(trials, key=_oddness_of_noise)
        fit = patient_fit(
            trial.with_earth(Prior(DEFAULT_CONDUCTIVITY), _THICKNESS, nuisances=True), solver
        )
        return max(fit.median_misfit, thresholds.AS_GOOD_AS_ANY)

    return min(readings, key=misfit)


def _oddness_of_noise(problem: Problem) -> float:
    """Return by how many decades the noise of the best windows differs from a usual share."""
    signal = np.max(np.abs(np.nan_to_num(problem.secondary())) * problem.inverse_noise, axis=1)
    return abs(float(np.log10(np.median(signal) * thresholds.SCALE_NOISE)))


def _likely_factor(problem: Problem, coil: Coil, secondary: Floats) -> float:
    """Return what one coil's data seem to be multiplied by: 1 or ±10^k.

    Halfspaces suggest a few factors, and quick layered fits decide among them.
    """
    alone = _with_only(problem, {coil: secondary})
    if not len(alone):
        return 1.0
    halfspaces = _rank_factors(alone)

    def misfit(factor: float) -> float:
        return _layered_misfit(replace(alone, observed=alone.observed / factor), halfspaces[factor])

    likeliest = list(halfspaces)[:3]
    if likeliest[0] == 1 or (as_given := misfit(1.0)) < thresholds.NEEDS_EXPLAINING:
        return 1.0
    misfits = {factor: misfit(factor) for factor in likeliest if factor != 1}
    best = min(misfits, key=lambda factor: max(misfits[factor], thresholds.AS_GOOD_AS_ANY))
    return best if misfits[best] * thresholds.EXPLAINED < as_given else 1.0


def _rank_factors(problem: Problem) -> dict[float, Floats]:
    """Return each factor with every sounding's best halfspace, the best-fitting factor first."""
    trials = problem.take(np.repeat(np.arange(len(problem)), len(_HALFSPACES)))
    trials = trials.with_earth(Prior(np.tile(_HALFSPACES, len(problem))[:, None]), np.empty(0))
    with np.errstate(all="ignore"):
        ratio = trials.observed / trials.predict(trials.reference)[0]
        ratio = ratio.reshape(len(problem), len(_HALFSPACES), -1)
        decades = np.clip(np.log10(np.abs(ratio)), -99, 99)
    typical = round(float(np.nanmedian(decades[:, len(_HALFSPACES) // 2])))
    scores, halfspaces = {}, {}
    for power in {0, *range(typical - _POWERS, typical + _POWERS + 1)}:
        for sign in (1, -1):
            # A wrong sign counts as much as a decade.
            distance = np.nanmean(np.abs(decades - power) + (sign * ratio < 0), axis=2)
            scores[sign * 10.0**power] = np.median(distance.min(axis=1))
            halfspaces[sign * 10.0**power] = _HALFSPACES[distance.argmin(axis=1)]
    return {factor: halfspaces[factor] for factor in sorted(scores, key=scores.__getitem__)}


def _layered_misfit(problem: Problem, conductivity: Floats) -> float:
    floor = 0.1 * np.nanmedian(np.abs(problem.observed), axis=1, keepdims=True)
    problem = replace(problem, noise=thresholds.SCALE_NOISE * np.hypot(problem.observed, floor))
    start = Prior(conductivity[:, None], min=1e-5, max=10)
    return TrialFit(problem.with_earth(start, _THICKNESS), _QUICK).median_misfit
