"""Drafts the job of a time-domain survey, by trial fits.

Each system is matched with an array of Z data, whose sign, units and first band are found. The
height, the timing, a towed receiver's X data and position, and the noise are then settled in turn.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from aem.advice import thresholds
from aem.advice.drafting import geometry, noise
from aem.advice.drafting.delivery import Array, Delivery
from aem.advice.drafting.draft import Draft, Trials, best_fitting, expression, guess, in_table
from aem.advice.drafting.geometry import HEIGHT
from aem.advice.drafting.systems import Candidate, find_candidates
from aem.advice.trials import best_shifts
from aem.errors import InputError, some_of, warn
from aem.formats.places import Choice, Key, rounded

_MONITOR = r"\w*(power(line)?|plm|plni)\w*|\w*(50|60)hz\w*"
_FROM_PRIMARY = r"pf|raw"  # in the names of offsets that were estimated from the primary field
_TOWED_OFFSETS = ("txrx_dx", "txrx_dz")
# Standard deviations of what is solved for, in metres or degrees; chosen by trial.
_HEIGHT_STD, _MEASURED_STD, _NOMINAL_STD = 2.0, 1.0, 5.0
_ORDINARY_GROUND = 0.3  # added to the logarithm of the reference conductivity; chosen by trial
_BySystem = list[list["Reading"]]  # each system's alternatives, the likeliest first


@dataclass(frozen=True, eq=False)
class Reading:
    """One way to take an array as one component of a system."""

    candidate: Candidate
    array: Array
    skip: int | None  # bands before the first window, if the job must say so
    factor: float = 1.0  # from the array's sign and units to the system's
    component: str = "z"
    misfit: float = np.inf

    @property
    def factor_in_job(self) -> float:
        """The factor on the data. A system built from a waveform is scaled to them instead."""
        return float(np.sign(self.factor)) if "waveform" in self.candidate.keys else self.factor

    @property
    def stated_factor(self) -> float | None:
        """The size of the factor, if the header's units give it."""
        unit, system = self.array.unit, self.candidate.system
        if unit and system.normalisation == "none":
            return unit * float(np.asarray(system.scale)[2])
        return None

    def keys(self, index: int = 0) -> dict[Key, Choice]:
        """Return the keys of its [[system]] table, with the noise estimated."""
        keys, factor = dict(self.candidate.keys), self.factor_in_job
        if factor != self.factor:
            scale = rounded(1 / abs(self.factor), 6)
            keys["scale"] = Choice(scale, "The data's units, from trial fits.")
        if self.skip is not None:
            why = "The field has more bands than the system has windows, and these fit best."
            keys["first_band"] = guess(self.skip + 1, why)
        system, windows = self.candidate.system, self.candidate.windows
        start = self.array.field.bands - windows if self.skip is None else self.skip
        values = self.array.values[:, start : start + windows]
        coil = {"data": self._data(), **noise.estimated(values, factor, system)}
        return in_table(("system", index), keys) | in_table(("system", index, self.component), coil)

    def _data(self) -> Choice:
        candidate, units = self.candidate, self.candidate.system.units
        factor, stated = self.factor_in_job, self.stated_factor
        why = f"Its bands suit the {candidate.windows} windows, and trial fits give its sign"
        why += "." if abs(factor) == 1 else f", and the factor to the system's {units}."
        if stated and not np.isclose(stated, abs(self.factor), atol=0) and not candidate.dipole:
            why += f" The header's units, {self.array.field.units}, do not fit."
        is_guess = not np.isclose(abs(factor), [1, stated or 1], atol=0).any()
        return Choice(expression(self.array.name, factor), why, is_guess)


def draft_decays(named: list[Path], trials: Trials) -> Draft:
    """Draft all but `[earth]`, for the systems that are named or that lie beside the table."""
    delivery = trials.delivery
    candidates = find_candidates(named, delivery)
    gex_files = [candidate.keys["file"] for candidate in candidates if "channel" in candidate.keys]
    if delivery.source.moments and gex_files:
        why = "A Workbench export gives its own positions, heights, channels, units and noise."
        files = {("input", "file"): Choice(delivery.path, why), ("system", 0, "file"): gex_files[0]}
        draft = Draft(geometry.file_keys(delivery) | files)
    else:
        draft = _draft_table(_unscaled_readings(candidates, delivery), trials)
    if candidates[0].height is None:
        draft = _with_solved_height(draft, trials)
    if any(key[-1] == "data" for key in draft.choices):
        draft = noise.raised_to_fit(draft, trials)
    return draft | {("processing", "cull"): _culling(delivery)}


def _draft_table(unscaled: _BySystem, trials: Trials) -> Draft:
    """Draft the geometry, the data and the delivered noise of a table of no particular layout."""
    delivery, first = trials.delivery, unscaled[0][0].candidate
    is_standardised = unscaled[0][0].array.is_standardised
    if first.height is None:
        heights = geometry.heights(delivery, is_standardised)
    else:
        heights = [Choice(first.height, "As the system's file says.")]
    draft = Draft(geometry.input_keys(delivery)) | {HEIGHT: heights[0]}
    draft |= geometry.offsets(delivery, first, is_standardised)
    is_towed = _is_towed(draft, delivery)
    if not is_standardised:
        draft |= in_table(("geometry",), geometry.angles(delivery, is_towed))
    draft, readings = _with_height_and_data(draft, heights, unscaled, trials)
    if not is_standardised:  # a shift would only make up for the standard geometry
        draft = _with_best_timing(draft, trials)
    coils = list(enumerate(readings))
    if is_towed and len(readings) == 1:
        draft, components = _with_towed_receiver(draft, readings[0], trials)
        coils = [(0, reading) for reading in components]
    for index, reading in coils:
        coil, factor = ("system", index, reading.component), reading.factor_in_job
        draft = noise.with_delivered(draft, coil, reading.array, factor, delivery.arrays)
    return draft


def _with_height_and_data(
    draft: Draft, heights: list[Choice], unscaled: _BySystem, trials: Trials
) -> tuple[Draft, list[Reading]]:
    """Settle the height and the data's units together, as each can make up for the other."""
    if draft[HEIGHT] not in trials.delivery.scalars:  # the system's file gives it
        return _with_matched_data(draft, unscaled, trials)
    likeliest = [_plain_readings(readings[0], draft, trials)[0] for readings in unscaled]
    tried = geometry.with_best_height(_with_readings(draft, likeliest), heights, trials)
    if tried[HEIGHT] != draft[HEIGHT] and trials.misfit(tried) < thresholds.NEEDS_EXPLAINING:
        heights = [tried.choices[HEIGHT]]
        draft |= {HEIGHT: heights[0]}
    matched, readings = _with_matched_data(draft, unscaled, trials)
    if draft[HEIGHT] in trials.delivery.scalars:  # it is not yet corrected
        matched = geometry.with_best_height(matched, heights, trials)
    if matched[HEIGHT] != draft[HEIGHT]:
        return _with_matched_data(matched.without("system"), unscaled, trials)
    return matched, readings


def _with_solved_height(draft: Draft, trials: Trials) -> Draft:
    """Solve for the height if the draft does not fit and that helps, as trees fool an altimeter."""
    before = trials.misfit(draft)
    if before < thresholds.FITTED:
        return draft
    given = {} if draft[HEIGHT] is None else {"value": draft[HEIGHT]}
    solved = draft.with_value(HEIGHT, given | {"std": _HEIGHT_STD})
    after = trials.misfit(solved)
    if after > before / thresholds.HELPS:
        return draft
    return solved.with_remark(HEIGHT, _solved_remark(before, after), is_guess=False)


def _solved_remark(before: float, after: float) -> str:
    return f"Solved for, which takes the trial misfit from {before:.1f} to {after:.1f}."


def _with_best_timing(draft: Draft, trials: Trials) -> Draft:
    """Shift each system's windows if that helps. Stated times need more proof than a found zero."""
    shifts = best_shifts(trials.problem(draft), trials.misfit_of, thresholds.AS_GOOD_AS_ANY)
    for index, seconds, before, after in shifts:
        zero = draft["system", index, "time_zero"]
        remark = f"It takes the trial misfit from {before:.1f} to {after:.1f}."
        if zero and before > thresholds.HELPS * after:
            why = f"The turn-off ends at about {zero:.4g} s, and this fits best. {remark}"
            draft |= {("system", index, "time_zero"): guess(rounded(zero + seconds, 4), why)}
        elif after < thresholds.NEEDS_EXPLAINING and before > thresholds.OVERRULES * after:
            why = f"The windows' times look wrong; see the survey's report. {remark}"
            draft |= {("system", index, "time_shift"): guess(rounded(seconds, 3), why)}
    return draft


def _culling(delivery: Delivery) -> Choice:
    why = "Set it to true to remove couplings to power lines and fences."
    if monitors := delivery.named([_MONITOR], r"power ?line"):
        vertical = [name for name in monitors if "z" in name.lower().replace("hz", "")]
        why += (
            ' To use the monitor too, add max_monitor = "auto" here, and '
            f'powerline_monitor = "{(vertical or monitors)[0]}" under [input].'
        )
    return Choice(False, why)


# Matching each system with its Z data.


def _unscaled_readings(candidates: list[Candidate], delivery: Delivery) -> _BySystem:
    """Return a reading of each array that suits a system, for the systems that any suits."""
    suitable = {candidate: _suitable(candidate, delivery.arrays) for candidate in candidates}
    by_system = [readings for readings in suitable.values() if readings]
    if lacking := [c for c in candidates if not suitable[c] and (c.is_required or not by_system)]:
        listed = some_of([f"{a.name} ({a.field.bands})" for a in delivery.arrays], most=12)
        raise InputError(
            f"{delivery.path}: no array of Z data suits the {lacking[0].windows} windows of "
            f"{lacking[0].label}; the table has {listed or 'no arrays'}. Check that the system is "
            "this survey's"
        )
    # Data at a standard geometry and data at the measured one cannot be tried with one geometry.
    wanted = by_system[0][0].array.is_standardised
    return [[r for r in own if r.array.is_standardised == wanted] or own for own in by_system]


def _suitable(candidate: Candidate, arrays: list[Array]) -> list[Reading]:
    """Return the likeliest arrays. One with just the right bands rules out those with more."""
    readings = []
    for array in arrays:
        spare = array.field.bands - candidate.windows
        is_z_data = array.component in ("z", "") and array.decays and not array.is_error
        is_other_moment = array.moment and candidate.moment and array.moment != candidate.moment
        if spare >= 0 and is_z_data and not is_other_moment:
            skip = None if spare in (0, candidate.removed_gates) else spare
            readings.append(Reading(candidate, array, skip))
    exact = [reading for reading in readings if reading.skip is None]

    def rank(reading: Reading) -> tuple[bool, int, bool]:
        is_other_quantity = reading.array.measures not in ("", candidate.system.output)
        return is_other_quantity, reading.array.rawness, not reading.array.component

    return sorted(exact or readings, key=rank)[: thresholds.MOST_FIELDS]


def _size_ratio(reading: Reading, draft: Draft, trials: Trials) -> float:
    """Return the response of ordinary ground over the array's values, in the earlier windows."""
    problem = trials.problem(draft | replace(reading, factor=1.0).keys())
    ground = problem.reference + _ORDINARY_GROUND * problem.parameters.is_logarithmic
    early = max(problem.observed.shape[1] * 2 // 3, 1)
    with np.errstate(all="ignore"):
        ratios = (problem.predict(ground)[0] / problem.observed)[:, :early]
    ratios = ratios[np.isfinite(ratios) & (ratios != 0)]
    return float(np.sign(np.median(ratios)) * np.median(np.abs(ratios))) if len(ratios) else 1.0


def _nearest_factors(ratio: float, step: float, count: int, base: float = 1.0) -> list[float]:
    """Return the `count` powers of `step`, times `base`, nearest to a ratio, with its sign."""
    exact = np.log(abs(ratio) / base) / np.log(step)
    powers = sorted(range(int(exact) - 2, int(exact) + 3), key=lambda power: abs(power - exact))
    return [rounded(np.sign(ratio) * base * step**power, 9) for power in powers[:count]]


def _plain_readings(unscaled: Reading, draft: Draft, trials: Trials) -> list[Reading]:
    """Return readings in units 1,000 apart: first the stated ones, or else the system's own."""
    ratio = _size_ratio(unscaled, draft, trials)
    factors = _nearest_factors(ratio, step=1e3, count=2)
    if dipole := unscaled.candidate.dipole:  # the data may not be divided by it
        factors += _nearest_factors(ratio, step=1e3, count=2, base=1 / dipole)
        factors.sort(key=lambda factor: abs(np.log(factor / ratio)))
    stated = rounded(unscaled.stated_factor or 1.0, 9)
    factors.sort(key=lambda factor: abs(factor) != stated)
    return [replace(unscaled, factor=factor) for factor in factors]


def _tried_readings(unscaled: Reading, draft: Draft, trials: Trials) -> list[Reading]:
    """Return readings with their misfits. Other powers of ten are tried if no plain one fits."""

    def tried(reading: Reading) -> Reading:
        return replace(reading, misfit=trials.misfit(draft | reading.keys()))

    readings = list(map(tried, _plain_readings(unscaled, draft, trials)))
    best = _best(readings)
    readings += [tried(replace(best, skip=skip)) for skip in reversed(range(best.skip or 0))]
    best = _best(readings)
    if best.misfit > thresholds.MISREAD:
        factors = set(_nearest_factors(_size_ratio(best, draft, trials), step=10, count=4))
        factors -= {reading.factor for reading in readings}
        others = [tried(replace(best, factor=factor)) for factor in sorted(factors)]
        readings += [reading for reading in others if reading.misfit < thresholds.FITTED]
    return readings


def _best(readings: list[Reading]) -> Reading:
    return min(readings, key=lambda reading: reading.misfit)


def _with_readings(draft: Draft, readings: Sequence[Reading]) -> Draft:
    for index, reading in enumerate(readings):
        draft |= reading.keys(index)
    return draft


def _with_matched_data(
    draft: Draft, unscaled: _BySystem, trials: Trials
) -> tuple[Draft, list[Reading]]:
    """Add the systems that fit to a draft that has its geometry, and say how each is read."""
    by_system = []
    for readings in unscaled:
        tried = [scaled for raw in readings for scaled in _tried_readings(raw, draft, trials)]
        by_system.append(best_fitting(tried, [reading.misfit for reading in tried]))
    by_system = _without_spare_systems(by_system)
    products = itertools.product(*by_system)
    distinct = (each for each in products if len({reading.array for reading in each}) == len(each))
    combinations = list(itertools.islice(distinct, thresholds.MOST_COMBINATIONS))
    if not combinations:
        labels = " and ".join(readings[0].candidate.label for readings in by_system)
        name = by_system[0][0].array.name
        raise InputError(f"{labels} suit the same array, {name}; name only one")
    if len(by_system) > 1:  # one earth must fit them all
        misfits = [trials.misfit(_with_readings(draft, each)) for each in combinations]
        combinations = best_fitting(combinations, misfits)
    draft = _with_readings(draft, combinations[0])
    for index, (chosen, *others) in enumerate(zip(*combinations, strict=True)):
        if doubt := _doubt(chosen, others, unscaled):
            draft = draft.with_remark(("system", index, "z", "data"), doubt)
    return draft, list(combinations[0])


def _without_spare_systems(by_system: _BySystem) -> _BySystem:
    """Leave out each system that is not required, unless it fits an array that no other takes."""

    def rank(readings: list[Reading]) -> tuple[bool, float]:
        return not readings[0].candidate.is_required, round(_best(readings).misfit, 1)

    first, *others = sorted(by_system, key=rank)
    kept, limit = [first], max(thresholds.MISREAD, thresholds.OVERRULES * first[0].misfit)
    for readings in others:
        candidate, fits = readings[0].candidate, _best(readings).misfit < limit
        is_taken = any(readings[0].array is other[0].array for other in kept)
        if candidate.is_required or (fits and not is_taken):
            kept.append(readings)
        else:
            why = "it would fit too, but its array is taken" if fits else "no array fits it"
            warn(f"{candidate.label} is left out: {why}")
    return [readings for readings in by_system if readings in kept]


def _doubt(chosen: Reading, as_good: list[Reading], unscaled: _BySystem) -> str:
    """Return a reason to doubt the chosen reading, or an empty string."""
    if rivals := [_describe_rival(other, chosen) for other in as_good if other is not chosen]:
        return f"{some_of(list(dict.fromkeys(rivals)), ' and ')} would fit too."
    arrays = [r.array for r in itertools.chain(*unscaled) if r.candidate is chosen.candidate]
    if finals := [array for array in arrays if array.rawness < chosen.array.rawness]:
        return f"{finals[0].name} looks more final by its name, but does not fit as well."
    if np.log10(abs(chosen.factor)) % 3 > thresholds.SAME_POWER and not chosen.candidate.dipole:
        return "That factor is no usual change of units."
    return ""


def _describe_rival(rival: Reading, chosen: Reading) -> str:
    text = f'"{expression(rival.array.name, rival.factor)}"'
    if rival.skip is not None:
        text += f" from band {rival.skip + 1}"
    if rival.array is chosen.array and rival.factor != chosen.factor:
        kind = "resistive" if abs(rival.factor) < abs(chosen.factor) else "conductive"
        text += f", over far more {kind} ground,"
    return text


# A receiver that is towed behind a fixed wing: its X data, its primary field and its position.


def _is_towed(draft: Draft, delivery: Delivery) -> bool:
    behind = draft["geometry", "txrx_dx"] or 0.0  # a number, or a field
    metres = delivery.metres(behind.lstrip("-")) if isinstance(behind, str) else behind
    return abs(metres) > thresholds.TOWED


def _with_towed_receiver(draft: Draft, z: Reading, trials: Trials) -> tuple[Draft, list[Reading]]:
    """Add any X data, and solve for the receiver's position if that helps. Say what is read."""
    x = _x_reading(z, draft, trials)
    readings = [z, x] if x else [z]
    plain = _with_best_pitch_signs(draft | x.keys(), trials) if x else draft
    variants = _towed_variants(plain, readings, trials)
    misfits = list(map(trials.misfit, variants))
    enough = thresholds.AS_GOOD_AS_ANY
    if min(misfits) >= enough:
        enough = thresholds.HELPS * min(misfits)
    misfit = next(misfit for misfit in misfits if misfit <= enough)
    simplest = variants[misfits.index(misfit)]
    alone = trials.misfit(draft) if x else np.inf
    if x and misfit > max(thresholds.NEEDS_EXPLAINING, thresholds.OVERRULES * alone):
        why = f"{x.array.name} is left out: with it the misfit is {misfit:.1f}, and without it"
        return draft | {("system", 0, "x"): guess(None, f"{why} {alone:.1f}.")}, [z]
    for key, choice in simplest.choices.items():
        if isinstance(choice.value, dict) and "std" in choice.value:
            simplest = simplest.with_remark(key, _solved_remark(misfits[0], misfit), is_guess=False)
    return simplest, readings


def _x_reading(z: Reading, draft: Draft, trials: Trials) -> Reading | None:
    """Return the X data that go with the Z data, in the same units and with their own sign."""

    def kind(array: Array) -> tuple[object, ...]:
        return array.field.bands, array.rawness, array.measures, array.moment, array.is_error

    alike = [a for a in trials.delivery.arrays if a.component == "x" and kind(a) == kind(z.array)]
    if not alike or "channel" in z.candidate.keys:
        return None
    x = replace(z, array=alike[0], component="x")
    sign = np.sign(_size_ratio(x, draft.without("system"), trials))
    return replace(x, factor=float(sign * abs(z.factor)))


def _with_best_pitch_signs(draft: Draft, trials: Trials) -> Draft:
    """Reverse each pitch whose sign is a guess, if that helps, as X data are sensitive to it."""
    misfit = trials.misfit(draft)
    for key in (("geometry", "tx_pitch"), ("geometry", "rx_pitch")):
        if draft[key] and draft.choices[key].is_guess:
            negated = draft[key][1:] if draft[key].startswith("-") else f"-{draft[key]}"
            flipped = draft | {key: guess(negated, "This sign fits better.")}
            flipped_misfit = trials.misfit(flipped)
            if thresholds.HELPS * flipped_misfit < misfit:
                draft, misfit = flipped, flipped_misfit
    return draft


def _towed_variants(plain: Draft, readings: list[Reading], trials: Trials) -> list[Draft]:
    """Return the ways to fit a towed receiver's data, the simplest first."""
    total = _with_total_field(plain, readings, trials)
    free_offsets = _solving(total or plain, _TOWED_OFFSETS)
    if len(readings) == 1:
        return [plain, free_offsets] if total else [plain]
    why = "X and Z fit better as their amplitude, which is blind to the bird's pitch."
    amplitude = in_table(("system", 0), {"amplitude": Choice(True, why)})
    free_pitch = _solving(free_offsets, ["rx_pitch"])
    if total or plain["geometry", "rx_pitch"] is not None:
        return [plain, free_pitch, plain | amplitude, free_offsets | amplitude]
    return [plain, plain | amplitude, free_pitch, free_offsets | amplitude]


def _solving(draft: Draft, elements: Sequence[str]) -> Draft:
    for element in elements:
        given = draft["geometry", element]
        prior = given if isinstance(given, dict) else {"value": given or 0.0}
        std = _MEASURED_STD if isinstance(prior["value"], str) else _NOMINAL_STD
        draft = draft.with_value(("geometry", element), prior | {"std": std})
    return draft


def _with_total_field(draft: Draft, readings: list[Reading], trials: Trials) -> Draft | None:
    """Add the primary field back to B data, as delivered or reconstructed; None if it cannot be.

    An error in the receiver's position leaves some of that field in the data of a square wave.
    """
    delivery, z = trials.delivery, readings[0]
    if z.candidate.system.output != "B" or z.array.is_standardised:
        return None
    why = "With the primary field added back, the data can say where the bird was."
    total = draft | {("system", 0, "total_field"): Choice(True, why)}
    primaries = _primary_fields(draft, readings, trials)
    if len(primaries) == len(readings):
        return total | primaries
    removed_at: dict[str | int, str] = {}
    for offset in _TOWED_OFFSETS:
        if not (names := geometry.offset_fields(delivery, offset, _FROM_PRIMARY)):
            return None
        removed_at[offset] = geometry.with_sign(delivery, names[0], -1)
    why = (
        "The primary field is not delivered. It is taken to have been removed for a level "
        "system at the estimated offsets."
    )
    for key in draft.choices:
        if key[0] == "geometry" and key != HEIGHT and draft[key] is not None:
            value = {"value": draft[key], "reconstruct": removed_at.get(key[1], 0.0)}
            total = total.with_value(key, value)
    return total | {("system", 0, "reconstruct_primary"): guess(True, why)}


def _primary_fields(draft: Draft, readings: list[Reading], trials: Trials) -> dict[Key, Choice]:
    """Return each component's field of primary values, if one is about as large as is modelled."""
    delivery, problem = trials.delivery, trials.problem(draft)
    axes = [coil.component for coil in problem.data.coils]
    modelled = dict(zip(axes, np.median(problem.primary(), axis=0), strict=True))
    keys: dict[Key, Choice] = {}
    for reading in readings:
        axis, primary = reading.component, "(primary|prim|pf|p)(field)?"
        for name in delivery.named([f"(em)?{axis}{primary}|{primary}{axis}"]):
            ratio = abs(reading.factor_in_job) * delivery.typical(name) / modelled[axis]
            if 1 / thresholds.SAME_PRIMARY < abs(ratio) < thresholds.SAME_PRIMARY:
                field = expression(name, np.copysign(reading.factor_in_job, ratio))
                keys.setdefault(("system", 0, axis, "primary"), Choice(field, "By its name."))
    return keys
