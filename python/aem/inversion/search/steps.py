"""One iteration of the search, with λ chosen on the linearised misfit or on the true one."""

import numpy as np

from aem._arrays import Flags, Floats, Integers
from aem.inversion.objective import LambdaRange, Move, Objective, Points

# One iteration with λ chosen on the linearised misfit: the default search.
#
# The step that λ gives is judged on the whole objective, Φd + λ Φm. Judged on Φd alone, λ collapses
# and leaves rough models that fit worse. A step that gains much less than was promised has usually
# left a curved valley, so it is first corrected from where it landed, with the Jacobian that is
# already there. Only if that fails is it damped (Levenberg 1944), which shortens the poorly
# determined directions and leaves the others whole.

_FALL = 2.0  # λ falls by at most this an iteration, and not at all after a failed step,
_SHORT_STEP = 0.15  # unless the step would change no layer by this many decades
# λ Φm may rise to this many times Φd. From a rough reference λ would otherwise run off without
# limit, whenever the linearisation promises that the smoothest model fits, and never come back.
_STIFFEST = 10.0
_POOR_GAIN, _GOOD_GAIN = 0.25, 0.6  # of the promised fall in the objective
_CORRECTIONS = 2
_ATTEMPTS = 6


def linearised_search(
    objective: Objective, last: Move, target: Floats, hold: Flags, steps: Integers
) -> Move:
    """`hold` says whose geometry is held, and `steps` how many iterations this one spans."""
    at, damping = last.to, last.damping.copy()
    choice = LambdaRange(
        guess=last.trade_off / _FALL**steps,
        least=np.where(last.troubled, last.trade_off, last.trade_off / _FALL**steps),
        greatest=np.maximum(last.trade_off, _STIFFEST * at.misfit / np.maximum(at.norm, 1e-20)),
        short_step=np.where(last.troubled | (damping > 0), 0.0, _SHORT_STEP),
    )
    step, trade_off, promise = objective.step(at, target, choice, damping, hold)
    before = at.objective(trade_off)
    to = objective.advance(at, step)
    _correct(objective, to, before - _POOR_GAIN * promise, trade_off, damping, hold)

    troubled = np.zeros(len(at), dtype=bool)
    rows = np.arange(len(at))
    for attempt in range(1, _ATTEMPTS + 1):
        gain = (before - to.objective(trade_off))[rows] / np.maximum(promise, 1e-300)
        damping[rows] = _next_damping(objective, damping[rows], step, promise, gain)
        rows = rows[~(gain > 0)]
        troubled[rows] = True
        if not len(rows) or attempt == _ATTEMPTS:
            break
        start = at.take(rows)
        fixed = LambdaRange.only(trade_off[rows])
        step, _, promise = objective.step(start, target[rows], fixed, damping[rows], hold[rows])
        to.put(rows, objective.advance(start, step))
    if len(rows):
        to.put(rows, at.take(rows))
    return Move(to, trade_off, damping, troubled)


def _correct(
    objective: Objective,
    to: Points,
    enough: Floats,
    trade_off: Floats,
    damping: Floats,
    hold: Flags,
) -> None:
    """Take further Gauss-Newton steps, at the same λ, where the objective is not low `enough`."""
    rows: Integers = np.flatnonzero(np.isfinite(to.misfit))
    for _ in range(_CORRECTIONS):
        rows = rows[(to.objective(trade_off) >= enough)[rows]]
        if not len(rows):
            return
        start, fixed = to.take(rows), trade_off[rows]
        step = objective.step(
            start, start.misfit, LambdaRange.only(fixed), damping[rows], hold[rows]
        )[0]
        corrected = objective.advance(start, step)
        better = corrected.objective(fixed) < start.objective(fixed)
        rows = rows[better]
        to.put(rows, corrected.take(better))


def _next_damping(
    objective: Objective, damping: Floats, step: Floats, promise: Floats, gain: Floats
) -> Floats:
    changes = step[:, objective.problem.parameters.earth]
    # Damping equal to the objective's curvature along a step about halves it.
    curvature = np.maximum(promise, 0) / np.maximum(np.sum(changes**2, axis=1), 1e-12)
    # A step that was capped could not keep its promise.
    poor = ~(gain > 0) | ((gain < _POOR_GAIN) & (objective.safe_length(step) == 1))
    eased = np.where(gain > _GOOD_GAIN, damping / 4, damping)
    return np.where(poor, np.maximum(3 * damping, curvature), eased)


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
