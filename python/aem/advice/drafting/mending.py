"""Looks for the height and the timing with which a draft fits, if it does not as it stands."""

import numpy as np

from aem.advice.drafting.draft import Draft, expression
from aem.advice.drafting.trials import FITTED, Trials, fits_like
from aem.advice.thresholds import FOOT, is_too_high
from aem.advice.trials import best_shifts
from aem.errors import some_of
from aem.formats.places import Choice, rounded

HEIGHT = ("geometry", "tx_height")
_MOST_HEIGHTS = 4
_SAME_HEIGHT = 3.0  # m
_BETTER = 1.5  # the factor by which a mend must lower the misfit


def with_best_height(draft: Draft, heights: list[Choice], trials: Trials) -> Draft:
    """The likeliest field, unless another fits clearly better."""
    delivery, options = trials.delivery, heights[:_MOST_HEIGHTS]
    misfits = [trials.misfit(draft | {HEIGHT: one}) for one in options]
    good = [
        one for one, misfit in zip(options, misfits, strict=True) if fits_like(misfit, min(misfits))
    ]
    chosen, level = good[0], delivery.typical(good[0].value, "length")
    if chosen is not options[0]:
        chosen = chosen.also(f"It fits better than {options[0].value}.")
    rivals = [
        one.value
        for one in good
        if abs(delivery.typical(one.value, "length") - level) > _SAME_HEIGHT
    ]
    if rivals:
        chosen = chosen.also(
            f"{some_of(rivals, ' and ')} would fit too, but is not the same height."
        )
    draft |= {HEIGHT: chosen}
    is_odd = is_too_high(level, float(np.median(trials.problem(draft).element("txrx_dx"))))
    if min(misfits) < FITTED and not is_odd:
        return draft
    return _with_corrected_height(draft, level, min(misfits), is_odd, trials)


def _with_corrected_height(
    draft: Draft, level: float, misfit: float, is_odd: bool, trials: Trials
) -> Draft:
    """A height may be in feet, and an altimeter on a helicopter that flies well above its loop."""
    chosen = draft.choices[HEIGHT]
    problem = trials.problem(
        draft.changed(HEIGHT, {"value": chosen.value, "std": level / 2, "min": 1.0})
    )
    solved = trials.fit(problem).variables["inverted_tx_height"].data
    offset = round(float(np.nanmedian(solved - problem.element("tx_height"))))
    mends = []
    if chosen.is_guess and offset < -max(0.2 * level, 8):
        why = "It fits if the loop hangs this far below the altimeter; see the survey's report."
        mends.append(Choice(f"{chosen.value} - {-offset}", why, is_guess=True))
    if trials.delivery.singles[chosen.value].unit("length") is None:
        why = "It fits if it is in feet. The elevation may be too; see the survey's report."
        is_likelier = is_odd or abs(level + offset - FOOT * level) < _SAME_HEIGHT
        mends.insert(0 if is_likelier else 1, Choice(expression(chosen.value, FOOT), why, True))
    enough = 2 * FITTED if is_odd else min(2 * FITTED, misfit / 2)
    misfits = [trials.misfit(draft | {HEIGHT: one}) for one in mends]
    good = [
        one
        for one, new in zip(mends, misfits, strict=True)
        if new < enough and fits_like(new, min(misfits))
    ]
    if good[1:]:
        good[0] = good[0].also(f'"{good[1].value}" would fit too.')
    elif is_odd and not good:
        good = [chosen.also(f"It is typically {level:.0f} m, which is unusually high.")]
    return draft | {HEIGHT: good[0]} if good else draft


def with_solved_height(draft: Draft, trials: Trials) -> Draft:
    """Trees fool an altimeter."""
    chosen = draft.choices.get(HEIGHT, Choice(None))
    given = {} if chosen.value is None else {"value": chosen.value}
    solved = draft.changed(HEIGHT, given | {"std": 2.0})
    if (before := trials.misfit(draft)) < FITTED or (after := trials.misfit(solved)) > before / 1.2:
        return draft
    remark = f"Solved for, which takes the trial misfit from {before:.1f} to {after:.1f}."
    return solved | {HEIGHT: solved.choices[HEIGHT].also(remark, is_guess=False)}


def with_best_timing(draft: Draft, trials: Trials) -> Draft:
    """A system file's times change only if that mends the fit. A found time zero needs less."""
    for shift in best_shifts(trials.problem(draft), trials.misfit_of, 0.8 * FITTED):
        zero = draft["system", shift.system, "time_zero"]
        is_mended = shift.after < 2 * FITTED and shift.before > 2 * _BETTER * shift.after
        remark = f"It takes the trial misfit from {shift.before:.1f} to {shift.after:.1f}."
        if zero and shift.before > 1.2 * shift.after:
            key = ("system", shift.system, "time_zero")
            why = f"The turn-off ends at about {zero:.4g} s, and this fits best. {remark}"
            draft |= {key: Choice(rounded(zero + shift.seconds, 4), why, is_guess=True)}
        elif is_mended:
            key = ("system", shift.system, "time_shift")
            why = f"The windows' times look wrong; see the survey's report. {remark}"
            draft |= {key: Choice(rounded(shift.seconds, 3), why, is_guess=True)}
    return draft
