"""Finds each system's array of Z data, with its sign and units, by trial fits."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aem._arrays import Floats
from aem.advice.drafting import noise
from aem.advice.drafting.arrays import Array
from aem.advice.drafting.draft import Draft, expression
from aem.advice.drafting.systems import Candidate
from aem.advice.drafting.trials import FITTED, Trials, fits_like
from aem.errors import InputError, some_of, warn
from aem.formats.places import Choice, Key, rounded

_MOST_ARRAYS, _MOST_TOGETHER = 4, 12
UNFITTED = 4 * FITTED


@dataclass(frozen=True)
class Reading:
    """One way to take an array as one component of a system."""

    candidate: Candidate
    array: Array
    skip: int | None  # bands before the first window, if the job must say so
    factor: float = 1.0
    component: str = "z"
    misfit: float = np.inf

    @property
    def values(self) -> Floats:
        spare = self.array.field.bands - (count := len(self.candidate.system.times))
        return self.array.values[:, spare if self.skip is None else self.skip :][:, :count]

    @property
    def text(self) -> str:
        return expression(self.array.name, self.factor)

    def keys(self, index: int) -> dict[Key, Choice]:
        """Of its [[system]] table, with the noise estimated."""
        own, key = dict(self.candidate.keys), ("system", index, self.component)
        factor = self.factor
        if self.candidate.is_assembled and abs(factor) != 1:  # the data keep their own units
            own["scale"] = Choice(rounded(1 / abs(factor), 6), "The data's units, from trial fits.")
            factor = float(np.sign(factor))
        if self.skip is not None:
            why = "The field has more bands than the system has windows, and these fit best."
            own["first_band"] = Choice(self.skip + 1, why, is_guess=True)
        floor = abs(factor) * noise.scatter_floor(self.values, self.candidate.system)
        found: dict[Key, Choice] = {("system", index, name): one for name, one in own.items()}
        stated = _stated_factor(self.array, self.candidate) or 1.0
        is_guess = not np.isclose(abs(factor), [1, stated], atol=0).any()
        found[(*key, "data")] = Choice(expression(self.array.name, factor), self._why(), is_guess)
        return found | noise.estimated(key, floor)

    @property
    def factor_in_job(self) -> float:
        return float(np.sign(self.factor)) if self.candidate.is_assembled else self.factor

    def _why(self) -> str:
        count = len(self.candidate.system.times)
        why = f"Its bands suit the {count} windows, and trial fits give its sign"
        if self.candidate.is_assembled or abs(self.factor) == 1:
            why += "."
        else:
            why += f", and the factor to the system's {self.candidate.system.units}."
        stated = _stated_factor(self.array, self.candidate)
        if (
            stated
            and not np.isclose(stated, abs(self.factor), atol=0)
            and not self.candidate.dipole
        ):
            why += f" The header's units, {self.array.field.units}, do not fit."
        return why


def _stated_factor(array: Array, candidate: Candidate) -> float | None:
    is_plain = array.unit and candidate.system.normalisation == "none"
    return (array.unit or 1) * float(np.asarray(candidate.system.scale)[2]) if is_plain else None


def _suitable(candidate: Candidate, arrays: list[Array]) -> list[Array]:
    """The likeliest first. An array with just the right bands rules out those with more."""
    count, kind = len(candidate.system.times), candidate.system.output

    def is_exact(one: Array) -> bool:
        return one.field.bands in (count, count + candidate.removed)

    found = [
        one
        for one in arrays
        if one.field.bands >= count
        and one.component in ("z", "")
        and one.decays
        and not one.is_error
        and not (one.moment and candidate.moment and one.moment != candidate.moment)
    ]
    found = list(filter(is_exact, found)) or found
    found.sort(key=lambda one: (one.measures not in ("", kind), one.rawness, not one.component))
    return found[:_MOST_ARRAYS]


def suited(candidates: list[Candidate], arrays: list[Array]) -> list[tuple[Candidate, list[Array]]]:
    """Each system with the arrays that it could have measured. It is an error to have none."""
    pairs = [(one, _suitable(one, arrays)) for one in candidates]
    lacking = [one for one, found in pairs if not found]
    if wanted := [one for one in lacking if one.is_wanted or len(lacking) == len(pairs)]:
        listed = some_of([f"{one.name} ({one.field.bands})" for one in arrays], most=12)
        raise InputError(
            f"no array of Z data suits the {len(wanted[0].system.times)} windows of "
            f"{wanted[0].label}; "
            f"the table has {listed or 'no arrays'}. Check that the system is this survey's"
        )
    return [pair for pair in pairs if pair[1]]


def size_ratio(reading: Reading, draft: Draft, trials: Trials) -> float:
    """Of the response of ordinary ground to the array's values, in the earlier windows."""
    unscaled = replace(reading, factor=1.0)
    problem = trials.problem(draft | unscaled.keys(0))
    count = max(problem.observed.shape[1] * 2 // 3, 1)
    with np.errstate(all="ignore"):
        ratio = (
            problem.predict(problem.reference + 0.3 * problem.parameters.is_logarithmic)[0]
            / problem.observed
        )[:, :count]
    ratio = ratio[np.isfinite(ratio) & (ratio != 0)]
    return float(np.sign(np.median(ratio)) * np.median(np.abs(ratio))) if len(ratio) else 1.0


def _nearest(ratio: float, step: float, base: float = 1.0) -> list[float]:
    """The few powers of `step`, times `base`, that are nearest to the ratio."""
    power = np.log(abs(ratio) / base) / np.log(step)
    powers = sorted(range(int(power) - 2, int(power) + 3), key=lambda one: abs(one - power))
    return [
        rounded(np.sign(ratio) * base * step**one, 9) for one in powers[: 2 if step > 10 else 4]
    ]


def _skips(candidate: Candidate, array: Array) -> Sequence[int | None]:
    spare = array.field.bands - len(candidate.system.times)
    return [None] if spare in (0, candidate.removed) else range(spare, -1, -1)


def plain_readings(
    candidate: Candidate, array: Array, draft: Draft, trials: Trials
) -> list[Reading]:
    """Units differ by powers of 1,000. The stated ones come first, or else the system's own."""
    first = Reading(candidate, array, _skips(candidate, array)[0])
    ratio = size_ratio(first, draft, trials)
    factors = _nearest(ratio, 1e3)
    if candidate.dipole:  # the data may not be divided by it
        factors += _nearest(ratio, 1e3, 1 / candidate.dipole)
        factors.sort(key=lambda one: abs(np.log(one / ratio)))
    stated = rounded(_stated_factor(array, candidate) or 1.0, 9)
    return [
        replace(first, factor=one) for one in sorted(factors, key=lambda one: abs(one) != stated)
    ]


def _readings(candidate: Candidate, array: Array, draft: Draft, trials: Trials) -> list[Reading]:
    """With their misfits. Other powers of ten are tried only if no plain reading fits."""

    def tried(reading: Reading) -> Reading:
        return replace(reading, misfit=trials.misfit(draft | reading.keys(0)))

    found = list(map(tried, plain_readings(candidate, array, draft, trials)))
    best = min(found, key=lambda one: one.misfit)
    found += [tried(replace(best, skip=skip)) for skip in _skips(candidate, array)[1:]]
    best = min(found, key=lambda one: one.misfit)
    if best.misfit > UNFITTED:
        factors = set(_nearest(size_ratio(best, draft, trials), 10)) - {r.factor for r in found}
        others = (tried(replace(best, factor=one)) for one in sorted(factors))
        found += [one for one in others if one.misfit < FITTED]
    return found


def with_readings(draft: Draft, readings: Sequence[Reading]) -> Draft:
    return draft | {k: v for index, one in enumerate(readings) for k, v in one.keys(index).items()}


def matched(
    pairs: list[tuple[Candidate, list[Array]]], draft: Draft, trials: Trials
) -> tuple[Draft, list[Reading]]:
    """The draft, which has its geometry, with the systems that fit; and how each is read."""
    options: list[list[Reading]] = []
    for candidate, arrays in pairs:
        tried = [one for array in arrays for one in _readings(candidate, array, draft, trials)]
        best = min(one.misfit for one in tried)
        options.append([one for one in tried if fits_like(one.misfit, best)])
    options = _without_rivals(options)

    sets = [s for s in itertools.product(*options) if len({r.array for r in s}) == len(s)]
    if not sets:
        labels = " and ".join(one[0].candidate.label for one in options)
        raise InputError(f"{labels} suit the same array, {options[0][0].array.name}; name only one")
    sets = sets[:_MOST_TOGETHER]
    misfits = [
        trials.misfit(with_readings(draft, one)) if len(one) > 1 else one[0].misfit for one in sets
    ]
    good = [
        one for one, misfit in zip(sets, misfits, strict=True) if fits_like(misfit, min(misfits))
    ]
    found = with_readings(draft, good[0])
    for index, chosen in enumerate(good[0]):
        key = ("system", index, "z", "data")
        rivals = dict.fromkeys(
            _rival(one[index], chosen) for one in good if one[index] is not chosen
        )
        if rivals:
            remark = f"{some_of(list(rivals), ' and ')} would fit too."
            found |= {key: found.choices[key].also(remark)}
        elif finals := [
            one.name
            for candidate, arrays in pairs
            for one in arrays
            if candidate is chosen.candidate and one.rawness < chosen.array.rawness
        ]:
            remark = f"{finals[0]} looks more final by its name, but does not fit as well."
            found |= {key: found.choices[key].also(remark)}
        elif np.log10(abs(chosen.factor)) % 3 > 0.01 and not chosen.candidate.dipole:
            found |= {key: found.choices[key].also("That factor is no usual change of units.")}
    return found, list(good[0])


def _rival(reading: Reading, chosen: Reading) -> str:
    text = f'"{reading.text}"' + ("" if reading.skip is None else f" from band {reading.skip + 1}")
    if reading.array is chosen.array and reading.factor != chosen.factor:
        kind = "resistive" if abs(reading.factor) < abs(chosen.factor) else "conductive"
        return f"{text}, over far more {kind} ground,"
    return text


def _without_rivals(options: list[list[Reading]]) -> list[list[Reading]]:
    """Of the systems that nobody asked for by name, only those that an array is left for."""
    order = sorted(
        options,
        key=lambda one: (not one[0].candidate.is_wanted, round(min(r.misfit for r in one), 1)),
    )
    kept: list[list[Reading]] = []
    for one in order:
        taken = {other[0].array for other in kept}
        is_left = any(reading.array not in taken for reading in one) and one[0].array not in taken
        fits = min(reading.misfit for reading in one) < max(UNFITTED, 3 * order[0][0].misfit)
        if one[0].candidate.is_wanted or (is_left and fits) or not kept:
            kept.append(one)
        else:
            warn(
                f"{one[0].candidate.label} is left out: "
                + (
                    "it would fit too, but its array is taken"
                    if fits and not is_left
                    else "no array fits it"
                )
            )
    return [one for one in options if any(one is other for other in kept)]
