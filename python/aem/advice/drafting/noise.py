"""Takes the noise from the delivery, or estimates it from the survey itself."""

from dataclasses import replace

import numpy as np

from aem._arrays import Floats
from aem.advice.drafting.arrays import Array, errors_of
from aem.advice.drafting.draft import Draft, expression
from aem.advice.drafting.trials import Trials
from aem.formats.places import Choice, Key, rounded
from aem.physics.system import System
from aem.processing.segments import quantile

USUAL_PERCENT = 3.0  # for calibration, and for ground that is not quite layered
MOST_PERCENT = 12.0
_LAGS = (
    1,
    2,
    4,
    8,
)  # soundings. Contractors smooth their data, which hides the noise at the first.
_CHANCE = 2.0  # the most by which the quietest window is so by chance
_ROUNDS, _ENOUGH = 16, 1.4  # of raising the noise; and the median misfit at which to stop


def scatter_floor(values: Floats, system: System) -> Floats:
    """Each window's additive noise, from how the data (record, window) scatter along the lines.

    Such noise falls with time in a known way. The ground only adds to the scatter, so the floor is
    the curve of that shape that lies beneath it.
    """
    time = system._delays
    time = np.where(np.isnan(time), np.nanmin(np.r_[time, 1.0]), time)
    shape = time ** (-0.5 if system.output == "dB/dt" else -0.25)
    size = quantile(np.abs(values), 0.5, np.isfinite(values))
    level = _scatter_level(values, shape)
    if system.output == "B":
        # Most of what is left of the primary field is alike in all windows, and is solved for.
        between = np.diff(values, axis=1, prepend=np.nan) / np.sqrt(2)
        level = np.clip(_scatter_level(between, shape), level / 5, level)
    weakest = float(np.min((size / shape)[size > 0], initial=np.inf))
    level = np.clip(level, 0.01 * weakest, 10 * weakest) if np.isfinite(level) else 0.1 * weakest
    return np.asarray(shape * (level if np.isfinite(level) else 1.0))


def _scatter_level(values: Floats, shape: Floats) -> float:
    """The factor on that shape. NaN if there are too few records."""
    levels: list[float] = []
    for lag in (one for one in _LAGS if len(values) > 10 * one):
        bend = np.abs(values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag]) / np.sqrt(6)
        scatter = quantile(bend, 0.68, np.isfinite(bend)) / shape
        lowest = np.r_[np.sort(scatter[scatter > 0]), np.full(3, np.inf)]
        level = float(min(lowest[2], _CHANCE * lowest[0]))
        # Noise levels off as the lag grows, but a trend of the ground grows fourfold each time.
        if np.isfinite(level) and (not levels or level < 3.2 * levels[-1]):
            levels.append(level)
    return max(levels, default=np.nan)


def estimated(key: Key, floor: Floats) -> dict[Key, Choice]:
    why = "No noise is delivered. This floor is from the data's scatter along the lines."
    usual = "The usual allowance for calibration, and for ground that is not quite layered."
    return {
        (*key, "additive_noise"): Choice([rounded(one) for one in floor], why, is_guess=True),
        (*key, "multiplicative_noise"): Choice(USUAL_PERCENT, usual, is_guess=True),
    }


def with_delivered(
    draft: Draft, key: Key, data: Array, factor: float, arrays: list[Array]
) -> Draft:
    """With the table's own errors for one component, if it has any that are standard deviations."""
    additive, percent = (*key, "additive_noise"), (*key, "multiplicative_noise")
    for one in sorted(errors_of(data, arrays), key=lambda one: not one.decays):
        early = np.isfinite(one.typical + data.typical) & (data.typical > 0)
        early &= np.cumsum(early) <= max(early.sum() // 2, 1)
        if not early.any():
            continue
        share, level = (
            float(np.median(part[early])) for part in (one.typical / data.typical, one.typical)
        )
        if np.mean(one.values < 0) > 0.01:
            remark = f"{one.name} has negative values, so it is no standard deviation."
            return draft | {additive: draft.choices[additive].also(remark)}
        is_relative = not (one.decays and 1e-4 < share < 1) and 1e-4 < level < 50
        if not is_relative and 1e-4 < share < 1:
            why = "The delivered standard deviations."
            if share > 0.02:
                changes = {(*key, "noise"): Choice(expression(one.name, abs(factor)), why)}
                return draft.without(*additive).without(*percent) | changes
            return draft | {additive: Choice(expression(one.name, abs(factor)), why)}
        scale = 1 if level > 1 or one.field.unit("ratio") else 100
        if is_relative and level * (100 if level <= 1 else 1) >= 2:
            kind = "percentages" if level > 1 else "fractions"
            why = f"The delivered relative errors, taken as {kind}."
            floor = replace(
                draft.choices[additive], why="A floor, from the data's scatter along the lines."
            )
            return draft | {
                additive: floor,
                percent: Choice(expression(one.name, scale), why, True),
            }
        remark = f"{one.name} is too small to allow for calibration, and is not used."
        return draft | {
            additive: replace(
                draft.choices[additive], why=f"From the data's scatter along the lines. {remark}"
            )
        }
    return draft


def raised_to_fit(draft: Draft, trials: Trials) -> Draft:
    """With more noise, where the residuals of a trial inversion show that there is more."""
    first = None
    for _ in range(_ROUNDS):
        problem = trials.problem(draft)
        found = trials.fit(problem).variables
        if (misfit := float(np.nanmedian(found["misfit"].data))) < _ENOUGH:
            break
        first = first or misfit
        residual = (
            problem.observed - found["predicted"].data[:, np.argsort(problem.data.given_order)]
        )
        residual[problem.inverse_noise == 0] = np.nan
        sizes, before, start = np.abs(problem.secondary()), draft, 0
        for series in problem.data.series:
            columns = slice(start, start := start + problem.data.windows(series.coils[0]))
            parts = (one[:, columns] for one in (residual, problem.noise, sizes))
            keys = [("system", coil.system, coil.component) for coil in series.coils]
            draft = _raised(draft, keys, first, *parts)
        if draft == before:
            break
    return draft


def _raised(
    draft: Draft,
    keys: list[tuple[str, int, str]],
    misfit: float,
    residual: Floats,
    noise: Floats,
    size: Floats,
) -> Draft:
    """By one small step in the percentage or the floor, if that makes the residuals likelier."""
    given = draft[(*keys[0], "multiplicative_noise")]
    percent = given if isinstance(given, float) else 0.0
    is_own = isinstance(draft[(*keys[0], "additive_noise")], list)
    if isinstance(given, str):
        percent = USUAL_PERCENT
    floor = np.sqrt(np.maximum(noise**2 - (percent / 100 * size) ** 2, (0.01 * noise) ** 2))
    higher = min(max(round(2.4 * percent) / 2, percent + 0.5, 2.0), MOST_PERCENT)
    grid = [(percent, 1.0), (higher, 1.0), *[(percent, 1.4)] * is_own]

    def unlikeliness(choice: tuple[float, float]) -> float:
        variance = (choice[0] / 100 * size) ** 2 + (choice[1] * floor) ** 2
        # A model takes up about a third of the residuals' variance.
        return float(np.nansum(np.log(variance) + 9 * np.log1p(1.5 * residual**2 / variance / 8)))

    share, factor = min(grid, key=unlikeliness)
    why = f"Raised to suit the residuals of a trial inversion, whose misfit was {misfit:.1f}."
    for key in keys:
        additive = (*key, "additive_noise")
        if share > percent and (delivered := draft.choices.get((*key, "noise"))):
            draft = draft.without(*key, "noise") | {additive: delivered}
        if share > percent:
            draft |= {(*key, "multiplicative_noise"): Choice(share, why, is_guess=True)}
        if factor > 1:
            floors = [rounded(factor * one) for one in draft[additive]]
            draft |= {
                additive: Choice(floors, f"From the data's scatter along the lines. {why}", True)
            }
    return draft
