"""For a receiver that is towed in a bird: its X data, its primary field, and its true position."""

from dataclasses import replace

import numpy as np

from aem.advice.drafting.arrays import Array
from aem.advice.drafting.draft import Draft, expression
from aem.advice.drafting.geometry import offset_fields, signed_offset
from aem.advice.drafting.matching import Reading, size_ratio
from aem.advice.drafting.trials import FITTED, Trials
from aem.formats.places import Choice, Key

_HELPS = 1.2  # the factor by which a change must lower the misfit
_MEASURED, _NOMINAL = 1.0, 5.0  # standard deviations, in metres or degrees
_ESTIMATED = r"pf|raw"  # in the names of offsets that the contractor found from the primary field


def x_reading(z: Reading, arrays: list[Array], draft: Draft, trials: Trials) -> Reading | None:
    """The X array that goes with the Z data."""
    alike = [
        one
        for one in arrays
        if (one.component, one.field.bands, one.rawness, one.measures, one.moment, one.is_error)
        == ("x", z.array.field.bands, z.array.rawness, z.array.measures, z.array.moment, False)
    ]
    if not alike or "channel" in z.candidate.keys:
        return None
    found = replace(z, array=alike[0], component="x")
    sign = np.sign(size_ratio(found, draft.without("system"), trials))
    return replace(found, factor=float(sign * abs(z.factor)))


def with_bird(draft: Draft, z: Reading, x: Reading | None, trials: Trials) -> Draft:
    """The simplest of several ways to fit the data, unless another fits clearly better."""
    both = _with_likelier_signs(draft | x.keys(0), trials) if x else draft
    total, offsets = _with_total_field(both, [z, *[x] * bool(x)], trials), ("txrx_dx", "txrx_dz")
    amplitude: dict[Key, Choice] = {
        ("system", 0, "amplitude"): Choice(
            True, "X and Z fit better as their amplitude, which is blind to the bird's pitch."
        )
    }
    ways = [both]
    if x:
        ways += [
            _solving(total, (*offsets, "rx_pitch")),
            both | amplitude,
            _solving(total, offsets) | amplitude,
        ]
        if total is both and draft["geometry", "rx_pitch"] is None:
            ways[1], ways[2] = ways[2], ways[1]
    elif total is not both:
        ways.append(_solving(total, offsets))
    misfits = list(map(trials.misfit, ways))
    best = next((i for i, one in enumerate(misfits) if one < _HELPS), None)
    best = (
        next(i for i, one in enumerate(misfits) if one <= _HELPS * min(misfits))
        if best is None
        else best
    )
    if x and misfits[best] > max(2 * FITTED, 3 * (alone := trials.misfit(draft))):
        why = (
            f"{x.array.name} is left out: with it the misfit is {misfits[best]:.1f}, and "
            f"without it {alone:.1f}."
        )
        return draft | {("system", 0, "x"): Choice(None, why, is_guess=True)}
    remark = (
        f"Solved for, which takes the trial misfit from {misfits[0]:.1f} to {misfits[best]:.1f}."
    )
    solved = {
        k: one
        for k, one in ways[best].choices.items()
        if isinstance(one.value, dict) and "std" in one.value
    }
    return ways[best] | {key: one.also(remark, is_guess=False) for key, one in solved.items()}


def _with_likelier_signs(draft: Draft, trials: Trials) -> Draft:
    """X depends on the attitude, so it can show a sign that no description gives."""
    misfit = trials.misfit(draft)
    for key, one in draft.choices.items():
        if key[0] == "geometry" and str(key[1]).endswith("pitch") and one.is_guess:
            value = one.value[1:] if one.value.startswith("-") else f"-{one.value}"
            if _HELPS * (flipped := trials.misfit(draft.changed(key, value))) < misfit:
                draft, misfit = (
                    draft | {key: Choice(value, "This sign fits better.", True)},
                    flipped,
                )
    return draft


def _solving(draft: Draft, names: tuple[str, ...]) -> Draft:
    for name in names:
        given = draft["geometry", name]
        value = given if isinstance(given, dict) else {"value": given or 0.0}
        std = _MEASURED if isinstance(value["value"], str) else _NOMINAL
        draft = draft.changed(("geometry", name), value | {"std": std})
    return draft


def _with_total_field(draft: Draft, readings: list[Reading | None], trials: Trials) -> Draft:
    """An error in the bird's position leaves some of the primary field in square-wave B data."""
    delivery, coils = trials.delivery, [one for one in readings if one]
    if coils[0].candidate.system.output != "B" or coils[0].array.is_standardised:
        return draft
    why = "With the primary field added back, the data can say where the bird was."
    changes: dict[Key, Choice] = {("system", 0, "total_field"): Choice(True, why)}
    problem = trials.problem(draft)
    modelled = dict(
        zip(
            (c.component for c in problem.data.coils),
            np.median(problem.primary(), axis=0),
            strict=True,
        )
    )
    for one in coils:
        axis = one.component
        for name in delivery.named(
            [rf"(em)?{axis}(primary|prim|pf|p)(field)?|(primary|prim|pf|p)(field)?{axis}"]
        ):
            factor = abs(one.factor_in_job) * np.sign(delivery.typical(name) * modelled[axis])
            if 0.5 < factor * delivery.typical(name) / modelled[axis] < 2:
                changes.setdefault(
                    ("system", 0, axis, "primary"), Choice(expression(name, factor), "By its name.")
                )
    if len(changes) > len(coils):
        return draft | changes
    removed = {key: offset_fields(delivery, key, _ESTIMATED) for key in ("txrx_dx", "txrx_dz")}
    if not all(removed.values()):
        return draft
    why = (
        "The primary field is not delivered. It is taken to have been removed for a level "
        "system at the estimated offsets."
    )
    draft |= {("system", 0, "total_field"): changes["system", 0, "total_field"]}
    draft |= {("system", 0, "reconstruct_primary"): Choice(True, why, is_guess=True)}
    for key in (key for key in draft.choices if key[0] == "geometry" and key[1] != "tx_height"):
        at = signed_offset(delivery, removed[str(key[1])][0]) if key[1] in removed else 0.0
        if draft[key] is not None:
            draft = draft.changed(key, {"value": draft[key], "reconstruct": at})
    return draft
