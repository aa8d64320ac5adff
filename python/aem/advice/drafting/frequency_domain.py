"""Drafts the job of a frequency-domain survey, whose columns are named by their frequencies."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aem.advice import thresholds
from aem.advice.drafting import geometry
from aem.advice.drafting.delivery import Delivery
from aem.advice.drafting.draft import Draft, Trials, guess, in_table
from aem.advice.drafting.geometry import HEIGHT
from aem.advice.drafting.systems import LIES_BESIDE
from aem.errors import InputError, some_of
from aem.formats.places import Choice, Key
from aem.formats.systems import read_system
from aem.physics.builtin import builtin_system
from aem.physics.frequency_system import PARTS, FrequencySystem, displacement_effect

# Such as cpi400, CXQ3300, cpi140k, I_380, In_Phase_1776.0, 912ip or real7200.
_PART_WORDS = {
    "in_phase": r"in_?phase|real|re|c[pxa]i|ip|i",
    "quadrature": r"quad(rature)?|imag(inary)?|im|c[pxa]q|qu|qd|q",
}
_ORIENTATION = r"(?<![a-z])(?:(?P<coaxial>c[xa][iq]?|coax\w*)|cp[iq]?|copl\w*)(?![a-z])"

# All were chosen by trial.
_USUAL_PERCENT, _USUAL_FLOOR = 5.0, 5.0  # of noise; the floor is in ppm
_DISPLACEMENT_PERCENT = 350  # of noise, for each unit of the unmodelled displacement currents,
_DISPLACEMENT_HEIGHT = 60  # m; which are estimated at no greater height than this
_HEIGHT_STD, _GAIN_STD = 1.0, 0.05  # m, and as a share


class _Column(NamedTuple):
    name: str
    part: str  # "in_phase" or "quadrature"
    frequency: float  # Hz
    is_coaxial: bool | None  # None if the name does not say


def _part_in(name: str) -> str:
    """Return the part of the response that a field's name gives; empty if it gives none."""
    if re.search(r"(?i)std|err|noise|unc", name):
        return ""
    words = re.findall("in_?phase|[a-z]+", re.sub(r"(?<=\d)k?(hz)?", " ", name.lower()))
    for part, pattern in _PART_WORDS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return part
    return ""


def _columns(delivery: Delivery) -> Iterator[_Column]:
    """Yield the columns whose names give a number and a part of the response."""
    for field in delivery.source.schema.fields:
        for name in field.band_names or ([field.name] if field.bands == 1 else []):
            number = re.search(r"(\d+(?:\.\d+)?)_?(k?)", name.lower())
            if number and (part := _part_in(name)):
                frequency = float(number[1]) * (1e3 if number[2] else 1)
                coils = re.search(_ORIENTATION, name.lower())
                yield _Column(name, part, frequency, bool(coils["coaxial"]) if coils else None)


def find_system(
    named: list[Path], delivery: Delivery
) -> tuple[FrequencySystem, dict[str, Choice]] | None:
    """Return the system and the keys of its table; None if the survey is not of this kind."""
    least = thresholds.LEAST_FREQUENCY
    parts = [column.part for column in _columns(delivery) if column.frequency >= least]
    if not named and len(parts) < thresholds.LEAST_PAIR_COLUMNS:
        return None
    for path in named or sorted(delivery.path.parent.glob("*.[sS][tT][mM]")):
        if str(path) == "resolve" and not path.exists():
            return builtin_system("resolve"), {"builtin": Choice("resolve")}
        system = read_system(path) if path.suffix.lower() == ".stm" else None
        if isinstance(system, FrequencySystem):
            if len(named) > 1:
                fault = "a frequency-domain system is drafted alone; name only it"
                raise InputError(f"{path}: {fault}")
            return system, {"file": Choice(path) if named else guess(path, LIES_BESIDE)}
    if named or set(parts) != set(PARTS):
        return None
    why = "No system was named, and the data are like RESOLVE's. Compare its frequencies."
    return builtin_system("resolve"), {"builtin": guess("resolve", why)}


def draft_coil_pairs(system: FrequencySystem, keys: dict[str, Choice], trials: Trials) -> Draft:
    """Draft the data, the geometry and any calibration. `keys` are those that name the system."""
    delivery = trials.delivery
    heights = geometry.heights(delivery, is_standardised=False)
    height = float(np.median([delivery.metres(field.value) for field in heights]))
    data = _data_keys(delivery, system, height)
    angles = geometry.angles(delivery, is_towed=False)
    tilts = {name: angle for name, angle in angles.items() if name in ("tx_roll", "tx_pitch")}
    draft = Draft(geometry.input_keys(delivery)) | in_table(("system", 0), keys) | data
    draft |= {HEIGHT: heights[0], **in_table(("geometry",), tilts)}
    draft = geometry.with_best_height(draft, heights, trials)
    draft = draft.with_value(HEIGHT, {"value": draft[HEIGHT], "std": _HEIGHT_STD})
    why = (
        "It is solved for, within about a metre, as an altimeter sees the tops of trees and crops."
    )
    return _with_calibration(draft.with_remark(HEIGHT, why, is_guess=False), trials)


def _data_keys(delivery: Delivery, system: FrequencySystem, height: float) -> dict[Key, Choice]:
    """Return both parts' fields and noise, and the phase of any pair whose sign is reversed."""
    displacement = displacement_effect(system, min(height, _DISPLACEMENT_HEIGHT))
    percent = np.maximum(_USUAL_PERCENT, np.ceil(_DISPLACEMENT_PERCENT * displacement))
    more = ", with more where displacement currents count" if np.ptp(percent) else ""
    noise = {
        "additive_noise": guess(_USUAL_FLOOR, "In ppm; a usual figure."),
        "multiplicative_noise": guess(percent.tolist(), f"In percent{more}."),
    }
    keys: dict[Key, Choice] = {}
    for part in PARTS:
        keys |= in_table(("system", 0, part), {"data": _fields(delivery, system, part), **noise})
    names = keys["system", 0, "quadrature", "data"].value
    if isinstance(names, list):
        phases = [180.0 if np.nanmedian(delivery.sample[name]) < 0 else 0.0 for name in names]
        if any(phases):
            why = "In degrees. The data of the pairs with 180 have the opposite sign to the usual."
            keys["system", 0, "phase"] = guess(phases, why)
    return keys


def _fields(delivery: Delivery, system: FrequencySystem, part: str) -> Choice:
    """Choose for each coil pair the column whose name is nearest to its frequency."""
    columns = [column for column in _columns(delivery) if column.part == part]
    names, rivals = list[str](), list[str]()
    for hertz, orientation in zip(np.asarray(system.frequencies), system.orientations, strict=True):
        distances = {
            column.name: abs(np.log((column.frequency or 1e-9) / hertz))
            for column in columns
            if column.is_coaxial in (None, orientation == "coaxial") and column.name not in names
        }
        least = min(distances.values(), default=np.inf)
        if least > np.log(thresholds.SAME_FREQUENCY):
            return _numbered_array(delivery, system, part, hertz)
        nearest = [name for name, distance in distances.items() if distance == least]
        names.append(nearest[0])
        rivals += nearest[1:]
    choice = Choice(names, "By their names, in the order of the coil pairs.")
    return choice.also(f"The table also has {some_of(rivals, most=3)}.") if rivals else choice


def _numbered_array(delivery: Delivery, system: FrequencySystem, part: str, hertz: float) -> Choice:
    """Choose an array with a band for each pair, as no column is named for the pair at `hertz`."""
    for field in delivery.source.schema.grouped:
        numbers = map(int, re.findall(r"\d+", " ".join(field.band_names)))
        is_numbered = max(numbers, default=0) <= thresholds.MOST_BAND_NUMBER
        has_each_pair = field.bands == np.size(system.frequencies)
        if has_each_pair and is_numbered and _part_in(field.name) == part:
            return guess(field.name, "Its bands are taken to be in the order of the pairs.")
    raise InputError(
        f"{delivery.path}: no field looks like the {part.replace('_', '-')} data at {hertz:g} "
        f"Hz; name it as in {part[0].upper()}_{hertz:.0f}, or give the survey's own system"
    )


def _with_calibration(draft: Draft, trials: Trials) -> Draft:
    """Solve for each pair's calibration, if the data do not fit as they are and that helps."""
    before = trials.misfit(draft)
    if before <= thresholds.AS_GOOD_AS_ANY:
        return draft
    key = ("calibration", "gain_std")
    calibrated = draft.with_value(key, _GAIN_STD)
    after = trials.misfit(calibrated)
    why = (
        f"With each pair's gain, phase and bias solved for, the misfit falls from {before:.1f} to "
        f"{after:.1f}. First make sure of the system's frequencies and separations."
    )
    return calibrated.with_remark(key, why) if after < before / thresholds.HELPS else draft
