"""A job for a frequency-domain survey: each pair's columns, by the frequency in their names."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aem.advice.drafting import geometry, mending
from aem.advice.drafting.delivery import Delivery
from aem.advice.drafting.draft import Draft
from aem.advice.drafting.positions import positions
from aem.advice.drafting.trials import Trials
from aem.errors import InputError, some_of
from aem.formats.places import Choice, Key
from aem.formats.systems import read_system
from aem.physics.builtin import builtin_system
from aem.physics.frequency_system import PARTS, FrequencySystem, displacement_effect

# Such as cpi400, CXQ3300, cpi140k, I_380, In_Phase_1776.0, 912ip or real7200.
_PARTS = {
    "in_phase": r"in_?phase|real|re|c[pxa]i|ip|i",
    "quadrature": r"quad(rature)?|imag(inary)?|im|c[pxa]q|qu|qd|q",
}
_NOMINAL = 1.25  # the most by which a frequency in a name differs from the actual one
_FITTED = 1.2  # a median misfit
_PERCENT, _FLOOR = 5.0, 5.0  # and ppm


class _Column(NamedTuple):
    name: str
    part: str
    frequency: float
    is_coaxial: bool | None


def _part(name: str) -> str:
    words = re.findall("in_?phase|[a-z]+", re.sub(r"(?<=\d)k?(hz)?", " ", name.lower()))
    if re.search(r"(?i)std|err|noise|unc", name):
        return ""
    return next((k for k, one in _PARTS.items() if any(re.fullmatch(one, w) for w in words)), "")


def _columns(delivery: Delivery) -> Iterator[_Column]:
    for field in delivery.source.schema.fields:
        for name in field.band_names or [field.name] * (field.bands == 1):
            number = re.search(r"(\d+(?:\.\d+)?)_?(k?)", name.lower())
            if number and (part := _part(name)):
                coil = re.search(
                    r"(?<![a-z])(?:(c[xa][iq]?|coax\w*)|cp[iq]?|copl\w*)(?![a-z])", name.lower()
                )
                frequency = float(number[1]) * (1e3 if number[2] else 1)
                yield _Column(name, part, frequency, bool(coil[1]) if coil else None)


def _fields(delivery: Delivery, system: FrequencySystem, part: str) -> Choice:
    columns, names = [one for one in _columns(delivery) if one.part == part], list[str]()
    others: list[str] = []
    for frequency, lies in zip(np.asarray(system.frequencies), system.orientations, strict=True):
        near = {
            one.name: abs(np.log((one.frequency or 1e-9) / frequency))
            for one in columns
            if one.is_coaxial in (None, lies == "coaxial") and one.name not in names
        }
        best = min(near.values(), default=np.inf)
        if best > np.log(_NOMINAL):
            return _array(delivery, system, part, frequency)
        first, *alike = (name for name, distance in near.items() if distance == best)
        names, others = [*names, first], others + alike
    why = "By their names, in the order of the coil pairs."
    return Choice(
        names, why + f" The table also has {some_of(others, most=3)}." * bool(others), bool(others)
    )


def _array(delivery: Delivery, system: FrequencySystem, part: str, missing: float) -> Choice:
    """One whose bands are only counted."""
    for one in delivery.source.schema.grouped:
        is_counted = all(int(n) < 20 for n in re.findall(r"\d+", " ".join(one.band_names)))
        if one.bands == np.size(system.frequencies) and _part(one.name) == part and is_counted:
            return Choice(one.name, "Its bands are taken to be in the order of the pairs.", True)
    raise InputError(
        f"{delivery.path}: no field looks like the {part.replace('_', '-')} data at {missing:g} "
        f"Hz; name it as in {part[0].upper()}_{missing:.0f}, or give the survey's own system"
    )


def given_bird(
    delivery: Delivery, given: list[Path]
) -> tuple[FrequencySystem, dict[str, Choice]] | None:
    """With the keys of its [[system]] table. None if the survey is not of that kind."""
    if not given and len([one for one in _columns(delivery) if one.frequency >= 100]) < 4:
        return None
    why = "No system was named, and this one lies beside the table."
    for path in given or sorted(delivery.path.parent.glob("*.[sS][tT][mM]")):
        if str(path) == "resolve" and not path.exists():
            return builtin_system("resolve"), {"builtin": Choice("resolve")}
        if path.suffix.lower() == ".stm" and isinstance(
            system := read_system(path), FrequencySystem
        ):
            if given[1:]:
                raise InputError(
                    f"{path}: a frequency-domain system is drafted alone; name only it"
                )
            return system, {"file": Choice(path, why * (not given), not given)}
    if given or {one.part for one in _columns(delivery) if one.frequency >= 100} != set(PARTS):
        return None
    why = "No system was named, and the data are like RESOLVE's. Compare its frequencies."
    return builtin_system("resolve"), {"builtin": Choice("resolve", why, is_guess=True)}


def bird_draft(system: FrequencySystem, keys: dict[str, Choice], trials: Trials) -> Draft:
    delivery = trials.delivery
    heights = geometry.heights(delivery, is_standardised=False)
    choices: dict[Key, Choice] = {("system", 0, key): one for key, one in keys.items()}
    height = np.median([delivery.typical(one.value, "length") for one in heights])
    percent = np.maximum(_PERCENT, np.ceil(350 * displacement_effect(system, min(height, 60))))
    for part in PARTS:
        why = "In percent" + ", with more where displacement currents count" * bool(np.ptp(percent))
        choices |= {
            ("system", 0, part, "data"): _fields(delivery, system, part),
            ("system", 0, part, "additive_noise"): Choice(_FLOOR, "In ppm; a usual figure.", True),
            ("system", 0, part, "multiplicative_noise"): Choice(percent.tolist(), f"{why}.", True),
        }
    if isinstance(names := choices["system", 0, "quadrature", "data"].value, list):
        is_negative = [np.nanmedian(delivery.sample[name]) < 0 for name in names]
        why = "In degrees. The data of the pairs with 180 have the opposite sign to the usual."
        choices |= (
            {("system", 0, "phase"): Choice([180.0 * one for one in is_negative], why, True)}
            if any(is_negative)
            else {}
        )
    angles = geometry.angles(delivery, is_towed=False)
    draft = Draft(positions(delivery)) | choices | {mending.HEIGHT: heights[0]}
    draft |= {key: one for key, one in angles.items() if key[1] in ("tx_roll", "tx_pitch")}
    draft = mending.with_best_height(draft, heights, trials)
    why = (
        "It is solved for, within about a metre, as an altimeter sees the tops of trees and crops."
    )
    solved = draft.choices[mending.HEIGHT].also(why, is_guess=False)
    draft |= {mending.HEIGHT: replace(solved, value={"value": solved.value, "std": 1.0})}
    return _with_calibration(draft, trials)


def _with_calibration(draft: Draft, trials: Trials) -> Draft:
    """If the data do not fit as they are, and then fit much better."""
    if (before := trials.misfit(draft)) <= _FITTED:
        return draft
    key = ("calibration", "gain_std")
    after = trials.misfit(draft | {key: Choice(0.05)})
    why = (
        f"With each pair's gain, phase and bias solved for, the misfit falls from {before:.1f} to "
        f"{after:.1f}. First make sure of the system's frequencies and separations."
    )
    return draft | {key: Choice(0.05, why, is_guess=True)} if after < before / _FITTED else draft
