"""Drafts the noise of decays: from the delivery's own errors, or else from the survey itself.

A datum d has the variance (p d)² + floor². The floor falls with delay as t^-1/2 for dB/dt, and as
t^-1/4 for B. Its level comes from second differences along the lines, d[i-k] - 2 d[i] + d[i+k],
which cancel a trend and have 6 times the variance of white noise.

If a trial inversion does not fit, p or the floor is raised step by step. Each step is the one under
which the residuals r are likeliest as Student's t with ν degrees of freedom, so that a few wild
data do not count: it has the least Σ log(variance) + (ν + 1) log(1 + r² / (ν variance)).
"""

import re
from dataclasses import replace

import numpy as np

from aem._arrays import Floats
from aem.advice import thresholds
from aem.advice.drafting.delivery import Array
from aem.advice.drafting.draft import Draft, Trials, expression, guess
from aem.formats.places import Choice, Key, rounded
from aem.physics.system import System
from aem.processing.segments import quantile

# All were chosen by trial.
_USUAL_PERCENT = 3.0
_LAGS = (1, 2, 4, 8)  # soundings; contractors smooth their data, which hides the noise at the first
_RECORDS_PER_LAG = 10  # the least with which a lag is used
_LEAST_B_FLOOR = 0.2  # of the scatter, when what all windows share is taken out
_LEAST_FLOOR, _USUAL_FLOOR, _MOST_FLOOR = 0.01, 0.1, 10  # of the weakest window's signal
_MOST_STEPS, _PERCENT_STEP, _FLOOR_STEP = 16, 1.2, 1.4  # of raising the noise; and their factors
_DEGREES_OF_FREEDOM = 8
_UNFITTED_VARIANCE = 1.5  # the noise's over the residuals', as a model takes up about a third

_FLOOR, _PERCENT = "additive_noise", "multiplicative_noise"  # their keys in a job
_FROM_SCATTER = "From the data's scatter along the lines."


def estimated(values: Floats, factor: float, system: System) -> dict[str, Choice]:
    """Return a coil's noise, from its data: `factor` times `values` (record, window)."""
    floor = [rounded(level) for level in abs(factor) * _scatter_floor(values, system)]
    why = "No noise is delivered. This floor is from the data's scatter along the lines."
    usual = "The usual allowance for calibration, and for ground that is not quite layered."
    return {_FLOOR: guess(floor, why), _PERCENT: guess(_USUAL_PERCENT, usual)}


def greatest_percent(draft: Draft) -> float:
    """Return the greatest multiplicative noise that a draft gives as one number."""
    given = [draft[key] for key in draft.choices if key[-1] == _PERCENT]
    return max((value for value in given if isinstance(value, float)), default=_USUAL_PERCENT)


def _scatter_floor(values: Floats, system: System) -> Floats:
    """Return each window's floor. It lies beneath the scatter, to which the ground only adds."""
    delays = system._delays
    delays = np.where(np.isnan(delays), np.nanmin(np.r_[delays, 1.0]), delays)
    shape = delays ** (-0.5 if system.output == "dB/dt" else -0.25)
    level = _scatter_level(values, shape)
    if system.output == "B":
        # Most of what is left of the primary field is alike in all windows, and is solved for.
        between = np.diff(values, axis=1, prepend=np.nan) / np.sqrt(2)
        level = np.clip(_scatter_level(between, shape), _LEAST_B_FLOOR * level, level)
    signal = quantile(np.abs(values), 0.5, np.isfinite(values))
    weakest = float(np.min((signal / shape)[signal > 0], initial=np.inf))
    if np.isfinite(level):
        level = np.clip(level, _LEAST_FLOOR * weakest, _MOST_FLOOR * weakest)
    else:
        level = _USUAL_FLOOR * weakest
    return np.asarray(shape * (level if np.isfinite(level) else 1.0))


def _scatter_level(values: Floats, shape: Floats) -> float:
    """Return the factor on `shape` that suits the quietest windows; NaN for too few records."""
    levels: list[float] = []
    for lag in _LAGS:
        if len(values) <= _RECORDS_PER_LAG * lag:
            break
        bend = np.abs(values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag]) / np.sqrt(6)
        scatter = quantile(bend, 0.68, np.isfinite(bend)) / shape  # a robust standard deviation
        quietest, _, third = np.r_[np.sort(scatter[scatter > 0]), np.full(3, np.inf)][:3]
        level = float(min(third, thresholds.QUIET_BY_CHANCE * quietest))
        if np.isfinite(level) and (not levels or level < thresholds.TREND_GROWTH * levels[-1]):
            levels.append(level)
    return max(levels, default=np.nan)


def _errors_of(data: Array, arrays: list[Array]) -> list[Array]:
    """Return the arrays that may hold the noise of `data`, those that decay first."""

    def stem(array: Array) -> str:
        return re.sub(r"[\W_]|data|final", "", array.name.lower())

    alike = [array for array in arrays if array.field.bands == data.field.bands]
    errors = [array for array in alike if array.is_error]
    is_only_data = len(alike) - len(errors) == 1

    def belongs(error: Array) -> bool:
        agrees = error.component in ("", data.component or "z") and error.moment == data.moment
        is_labelled = stem(data) in stem(error) or bool(error.moment or error.component)
        return agrees and (is_labelled or is_only_data)

    return sorted(filter(belongs, errors), key=lambda error: not error.decays)


def with_delivered(
    draft: Draft, coil: Key, data: Array, factor: float, arrays: list[Array]
) -> Draft:
    """Use the table's own errors for a coil, as standard deviations or as relative errors."""
    additive, multiplicative = (*coil, _FLOOR), (*coil, _PERCENT)
    for errors in _errors_of(data, arrays):
        bands = np.flatnonzero(np.isfinite(errors.typical + data.typical) & (data.typical > 0))
        if len(bands):
            break
    else:
        return draft
    if np.mean(errors.values < 0) > thresholds.MOST_NEGATIVE:
        remark = f"{errors.name} has negative values, so it is no standard deviation."
        return draft.with_remark(additive, remark)
    early = bands[: max(len(bands) // 2, 1)]
    level = float(np.median(errors.typical[early]))
    share = float(np.median(errors.typical[early] / data.typical[early]))
    may_be_relative = thresholds.LEAST_ERROR < level < thresholds.MOST_ERROR_PERCENT
    if thresholds.LEAST_ERROR < share < 1 and (errors.decays or not may_be_relative):
        field = Choice(expression(errors.name, abs(factor)), "The delivered standard deviations.")
        if share > thresholds.CALIBRATION_PERCENT / 100:  # they are the whole of the noise
            return draft.without(*additive).without(*multiplicative) | {(*coil, "noise"): field}
        return draft | {additive: field}
    kind, to_percent = ("percentages", 1) if level > 1 else ("fractions", 100)
    if may_be_relative and level * to_percent >= thresholds.CALIBRATION_PERCENT:
        percent = expression(errors.name, 1 if errors.field.unit("ratio") else to_percent)
        taken = f"The delivered relative errors, taken as {kind}."
        draft |= {multiplicative: guess(percent, taken)}
        why = "A floor, from the data's scatter along the lines."
    else:
        unused = f"{errors.name} is too small to allow for calibration, and is not used."
        why = f"{_FROM_SCATTER} {unused}"
    return draft | {additive: replace(draft.choices[additive], why=why)}


def raised_to_fit(draft: Draft, trials: Trials) -> Draft:
    """Raise the noise where the residuals of a trial inversion show that there is more."""
    first_misfit = 0.0
    for _ in range(_MOST_STEPS):
        problem = trials.problem(draft)
        fit = trials.fit(problem).variables
        misfit = float(np.nanmedian(fit["misfit"].data))
        if misfit < thresholds.NOISE_SUFFICES:
            break
        first_misfit = first_misfit or misfit
        residual = problem.observed - fit["predicted"].data[:, np.argsort(problem.data.given_order)]
        residual[problem.inverse_noise == 0] = np.nan
        signal, before, end = np.abs(problem.secondary()), draft, 0
        for series in problem.data.series:
            start, end = end, end + problem.data.windows(series.coils[0])
            parts = (array[:, start:end] for array in (residual, problem.noise, signal))
            coils: list[Key] = [("system", coil.system, coil.component) for coil in series.coils]
            draft = _raised_once(draft, coils, first_misfit, *parts)
        if draft == before:
            break
    return draft


def _raised_once(
    draft: Draft, coils: list[Key], misfit: float, residual: Floats, noise: Floats, signal: Floats
) -> Draft:
    """Raise a series' percentage or its floor by a step, if that makes its residuals likelier."""
    percent = draft[(*coils[0], _PERCENT)] or 0.0
    if isinstance(percent, str):  # a field of relative errors
        percent = _USUAL_PERCENT
    floor = np.sqrt(np.maximum(noise**2 - (percent / 100 * signal) ** 2, (0.01 * noise) ** 2))
    higher = max(round(2 * _PERCENT_STEP * percent) / 2, percent + 0.5)  # in halves of a percent
    higher = min(max(higher, thresholds.CALIBRATION_PERCENT), thresholds.MOST_PERCENT)
    steps = [(percent, 1.0), (higher, 1.0)]  # of a percentage, and a factor on the floor
    if isinstance(draft[(*coils[0], _FLOOR)], list):  # estimated, and not delivered
        steps.append((percent, _FLOOR_STEP))

    def student_deviance(step: tuple[float, float]) -> float:
        variance = (step[0] / 100 * signal) ** 2 + (step[1] * floor) ** 2
        scaled = _UNFITTED_VARIANCE * residual**2 / variance / _DEGREES_OF_FREEDOM
        return float(np.nansum(np.log(variance) + (_DEGREES_OF_FREEDOM + 1) * np.log1p(scaled)))

    new_percent, factor = min(steps, key=student_deviance)
    why = f"Raised to suit the residuals of a trial inversion, whose misfit was {misfit:.1f}."
    for coil in coils:
        additive = (*coil, _FLOOR)
        if new_percent > percent:
            if delivered := draft.choices.get((*coil, "noise")):
                draft = draft.without(*coil, "noise") | {additive: delivered}
            draft |= {(*coil, _PERCENT): guess(new_percent, why)}
        if factor > 1:
            raised = [rounded(factor * level) for level in draft[additive]]
            draft |= {additive: guess(raised, f"{_FROM_SCATTER} {why}")}
    return draft
