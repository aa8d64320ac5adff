"""One iteration with the paper's nested searches on the true misfit (Brodie 2015, section 6.2)."""

import numpy as np

from aem._arrays import Flags, Floats, Integers
from aem.inversion.objective import LambdaRange, Move, Objective, Points

_STRIDE = 3.0  # between trial values of λ, until the target is bracketed
_MOST_STRIDES = 16
_BISECTIONS = 4
_HALVINGS = 6


def nested_search(objective: Objective, last: Move, target: Floats, hold: Flags) -> Move:
    """Find the greatest λ that reaches the target misfit, or else the one that comes nearest."""
    at = last.to
    model, misfit, chosen = at.model.copy(), at.misfit.copy(), last.trade_off.copy()
    # The greatest λ known to reach the target, and the least one above it known not to.
    reaching, missing = np.zeros(len(at)), np.full(len(at), np.inf)

    def attempt(rows: Integers, trade_off: Floats) -> Floats:
        trial, found = _best_along_step(objective, at.take(rows), trade_off, hold[rows])
        reaches = found <= target[rows]
        keep = np.where(reaching[rows] > 0, reaches, found < misfit[rows])
        kept = rows[keep]
        model[kept], misfit[kept], chosen[kept] = trial[keep], found[keep], trade_off[keep]
        reaching[rows[reaches]], missing[rows[~reaches]] = trade_off[reaches], trade_off[~reaches]
        return found

    rows, trade_off = np.arange(len(at)), last.trade_off * _STRIDE
    previous = attempt(rows, trade_off)
    for _ in range(_MOST_STRIDES):
        trade_off = np.where(reaching[rows] > 0, trade_off * _STRIDE, trade_off / _STRIDE)
        found = attempt(rows, trade_off)
        bracketed = (reaching[rows] > 0) & np.isfinite(missing[rows])
        past_least = (reaching[rows] == 0) & (found > previous) & (misfit[rows] < at.misfit[rows])
        going = ~(bracketed | past_least)
        rows, trade_off, previous = rows[going], trade_off[going], found[going]
        if not len(rows):
            break
    for _ in range(_BISECTIONS):
        rows = np.flatnonzero((reaching > 0) & np.isfinite(missing) & (misfit < 0.98 * target))
        attempt(rows, np.sqrt(reaching[rows] * missing[rows]))
    return Move(objective.evaluate(at.soundings, model), chosen, last.damping, last.troubled)


def _best_along_step(
    objective: Objective, at: Points, trade_off: Floats, hold: Flags
) -> tuple[Floats, Floats]:
    """The model of least misfit along the step for this λ, and that misfit."""
    undamped = np.zeros(len(at))
    step = objective.step(at, at.misfit, LambdaRange.only(trade_off), undamped, hold)[0]

    def misfit_at(rows: Integers, length: Floats) -> Floats:
        trial = at.model[rows] + length[:, None] * step[rows]
        return objective.evaluate(at.soundings[rows], trial, jacobian=False).misfit

    rows, length = np.arange(len(at)), objective.safe_length(step)
    least = misfit_at(rows, length)
    # Halve while that helps; then look on either side of the best length.
    for _ in range(_HALVINGS):
        found = misfit_at(rows, length[rows] / 2)
        better = (found < least[rows]) | np.isinf(least[rows])
        rows = rows[better]
        length[rows], least[rows] = length[rows] / 2, found[better]
    longest = objective.safe_length(step)
    for factor in (1.4, 0.75):
        rows = np.flatnonzero(length < longest)
        trial = np.minimum(factor * length[rows], longest[rows])
        found = misfit_at(rows, trial)
        better = found < least[rows]
        length[rows[better]], least[rows[better]] = trial[better], found[better]
    return at.model + length[:, None] * step, least
