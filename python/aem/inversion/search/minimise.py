"""Minimises the objective of each sounding alone (Brodie 2015, section 6), a block of them in step.

Each iteration chooses the λ whose step lowers Φd to 0.7 of what it was, so that structure appears
gradually. λ is chosen on the linearised misfit (`linearised_search`), or on the true one as in the
paper (`nested_search`). The search then goes back to before it began to fit the noise (`_Path`).

Numbers for which no source is given were chosen by trial.
"""

from dataclasses import dataclass

import numpy as np

from aem._arrays import Flags, Floats, Integers
from aem.inversion.appraisal import covariances
from aem.inversion.objective import (
    MISFIT_RATIO,
    LambdaRange,
    Objective,
    Points,
    has_stalled,
    improved,
    misfit_goal,
)
from aem.inversion.variables import Solution
from aem.survey.result import Status


@dataclass(frozen=True, eq=False)
class Move:
    """Where an iteration left some soundings, and what the next one should know of it."""

    to: Points
    trade_off: Floats  # λ
    damping: Floats
    troubled: Flags  # its first step failed

    @classmethod
    def first(cls, start: Points, trade_off: Floats) -> "Move":
        return cls(start, trade_off, np.zeros(len(start)), np.zeros(len(start), dtype=bool))

    def take(self, rows: Flags) -> "Move":
        to = self.to.take(rows)
        return Move(to, self.trade_off[rows], self.damping[rows], self.troubled[rows])


def minimise(objective: Objective, first: Floats | None = None) -> Solution:
    """Search from the reference, or from the models `first`, until a rule of section 6.3 stops it.

    The approximate forward model steers the search, but a sounding ends only if the exact agrees.
    """
    problem, solver, count = objective.problem, objective.solver, len(objective.problem)
    start, trade_off = _starting_points(objective, first)
    objective.make_exact(start, start.misfit <= objective.target)
    is_best_approximate = start.is_approximate.copy()
    status, iterations = np.full(count, Status.ITERATION_LIMIT), np.zeros(count, dtype=np.int64)
    status[start.misfit <= objective.target] = Status.FITTED
    status[~np.isfinite(start.misfit)] = Status.FAILED
    fit = start.model.copy(), start.predicted.copy(), start.misfit.copy(), np.full(count, np.nan)
    best = Solution(*fit, iterations, objective.evaluations, status)
    move = Move.first(start, trade_off).take(status == Status.ITERATION_LIMIT)
    slow, stride = np.zeros(count, dtype=np.int64), np.ones(count, dtype=np.int64)
    path = _Path(objective, start, trade_off)
    hold = solver.hold_geometry if "geometry" in problem.parameters.groups else 0

    while len(move.to) and solver.max_iterations:
        before, rows = move.to, move.to.soundings
        held, target = iterations[rows] < hold, objective.target[rows]
        # No stride passes the end of the hold or of the iterations.
        end = np.where(held, min(hold, solver.max_iterations), solver.max_iterations)
        steps = np.minimum(np.where(slow[rows], 1, stride[rows]), end - iterations[rows])
        goal = misfit_goal(target, before.misfit, steps)
        if solver.search == "nested":
            move = nested_search(objective, move, goal, held)
        else:
            move = linearised_search(objective, move, goal, held, steps)
            stride[rows] = _next_stride(objective, before, move, goal, steps)
        now = move.to
        iterations[rows] += steps

        slow[rows] = np.where(improved(solver, before.misfit, now.misfit) | held, 0, slow[rows] + 1)
        at_limit = iterations[rows] >= solver.max_iterations
        would_end = at_limit | has_stalled(slow[rows], iterations[rows]) | (now.misfit <= target)
        misled = rows[objective.make_exact(now, would_end)]
        slow[misled], best.misfit[misled] = 0, np.inf

        # λ may rise, and the misfit with it, so the best fit need not be the last.
        fitted, stalled = now.misfit <= target, has_stalled(slow[rows], iterations[rows])
        better = (now.misfit < best.misfit[rows]) | (is_best_approximate[rows] & fitted)
        best.put(now.take(better), move.trade_off[better])
        is_best_approximate[rows[better]] = now.is_approximate[better]

        status[rows[stalled]] = Status.STALLED
        status[rows[fitted]] = Status.FITTED
        path.add(move, fitted | stalled)
        has_ended = fitted | stalled | at_limit
        if has_ended.any():
            move = move.take(~has_ended)
    rows = np.flatnonzero(is_best_approximate)
    best.put(objective.evaluate(rows, best.model[rows], jacobian=False), best.trade_off[rows])
    path.retrace(best)
    return best


_FAR = 2000.0  # Φd; with 3% noise, a response that is too weak gives at most half of this
_SHIFT, _SHIFTS = 0.5, 6  # decades by which the start is lowered, and how often
_WITHIN_REACH = 10.0  # Φd; a search whose schedule ends above this is cut short on purpose


def _starting_points(objective: Objective, given: Floats | None) -> tuple[Points, Floats]:
    """Return the first models, and the λ at which one standard deviation costs as much as Φd.

    A reference that is far too conductive is lowered. From there, the quickest way to weaken the
    late windows would be a false conductor in the deepest layers.
    """
    problem, solver = objective.problem, objective.solver
    model = problem.start if given is None else np.clip(given, problem.lower, problem.upper)
    start = objective.evaluate(
        np.arange(len(model)), model, approximate=objective.may_approximate()
    )
    trade_off = start.misfit.copy()
    if given is not None:
        return start, trade_off / np.maximum(start.norm, 1)
    if solver.search == "nested" or not problem.parameters.has_many_layers:
        return start, trade_off
    rows = np.flatnonzero(start.misfit * MISFIT_RATIO**solver.max_iterations < _WITHIN_REACH)
    layers = problem.parameters.groups["conductivity"]
    for _ in range(_SHIFTS):
        rows = rows[start.misfit[rows] > _FAR]
        if not len(rows):
            break
        model = start.model[rows]
        model[:, layers] = np.maximum(model[:, layers] - _SHIFT, problem.lower[rows, layers])
        shifted = objective.evaluate(rows, model, approximate=start.is_approximate[rows])
        better = shifted.misfit < start.misfit[rows] / 2
        rows = rows[better]
        start.put(rows, shifted.take(better))
        trade_off[rows] = start.misfit[rows] / np.maximum(start.norm[rows], 1)
    return start, trade_off


_LONGEST_STRIDE = 3  # iterations spanned by one step,
_STRIDE_REACH = 0.3  # which should change no layer by more than this many decades
_ON_SCHEDULE = 1.2  # times an iteration's goal


def _next_stride(
    objective: Objective, before: Points, move: Move, goal: Floats, steps: Integers
) -> Integers:
    """Return how many iterations of the schedule the next step may span.

    While the problem is nearly linear, several short steps end where one long one does, so the
    forward models between them can be spared. The last iterations are always taken singly.
    """
    change = (move.to.model - before.model)[:, objective.problem.parameters.earth]
    pace = np.abs(change).max(axis=1, initial=1e-9) / steps
    on_schedule = (move.to.misfit < _ON_SCHEDULE * goal) & ~move.troubled & (move.damping == 0)
    with np.errstate(all="ignore"):
        to_go = np.log(objective.target[before.soundings] / move.to.misfit) / np.log(MISFIT_RATIO)
    allowed = np.fmin(np.minimum(_STRIDE_REACH / pace, steps + 1), to_go - 1)
    return np.where(on_schedule, np.clip(allowed, 1, _LONGEST_STRIDE), 1).astype(np.int64)


_FALL = 2.0  # λ falls by at most this an iteration, and not at all after a failed step,
SHORT_STEP = 0.15  # unless the step would change no layer by this many decades
# λ Φm may rise to this many times Φd. From a rough reference λ would otherwise run off without
# limit, whenever the linearisation promises that the smoothest model fits, and never come back.
_STIFFEST = 10.0
_POOR_GAIN, _GOOD_GAIN = 0.25, 0.6  # of the promised fall in the objective
_RAISE, _EASE = 3, 4  # the factors by which those gains change the damping
_CORRECTIONS, _ATTEMPTS = 2, 6


def linearised_search(
    objective: Objective, last: Move, goal: Floats, hold: Flags, steps: Integers
) -> Move:
    """Take one step, which spans `steps` iterations, with the geometry of some soundings on `hold`.

    It is judged on Φd + λ Φm: judged on Φd alone, λ collapses and leaves rough models that fit
    worse. A step that gains much less than was promised has usually left a curved valley, so it is
    first corrected from where it landed. Only if that fails is it damped (Levenberg 1944), which
    shortens the poorly determined directions and leaves the others whole.
    """
    at, damping = last.to, last.damping.copy()
    choice = LambdaRange(
        guess=last.trade_off / _FALL**steps,
        least=np.where(last.troubled, last.trade_off, last.trade_off / _FALL**steps),
        greatest=np.maximum(last.trade_off, _STIFFEST * at.misfit / np.maximum(at.norm, 1e-20)),
        short_step=np.where(last.troubled | (damping > 0), 0.0, SHORT_STEP),
    )
    step, trade_off, promise = objective.step(at, goal, choice, damping, hold)
    before = at.objective(trade_off)
    to = objective.advance(at, step)

    rows: Integers = np.flatnonzero(np.isfinite(to.misfit))
    enough = before - _POOR_GAIN * promise
    for _ in range(_CORRECTIONS):
        rows = rows[(to.objective(trade_off) >= enough)[rows]]
        if not len(rows):
            break
        start, fixed = to.take(rows), LambdaRange.only(trade_off[rows])
        correction = objective.step(start, start.misfit, fixed, damping[rows], hold[rows])[0]
        corrected = objective.advance(start, correction)
        better = corrected.objective(fixed.guess) < start.objective(fixed.guess)
        rows = rows[better]
        to.put(rows, corrected.take(better))

    rows, troubled = np.arange(len(at)), np.zeros(len(at), dtype=bool)
    for attempt in range(1, _ATTEMPTS + 1):
        gain = (before - to.objective(trade_off))[rows] / np.maximum(promise, 1e-300)
        damping[rows] = _next_damping(objective, damping[rows], step, promise, gain)
        rows = rows[~(gain > 0)]
        troubled[rows] = True
        if not len(rows) or attempt == _ATTEMPTS:
            break
        start, fixed = at.take(rows), LambdaRange.only(trade_off[rows])
        step, _, promise = objective.step(start, goal[rows], fixed, damping[rows], hold[rows])
        to.put(rows, objective.advance(start, step))
    if len(rows):
        to.put(rows, at.take(rows))
    return Move(to, trade_off, damping, troubled)


def _next_damping(
    objective: Objective, damping: Floats, step: Floats, promise: Floats, gain: Floats
) -> Floats:
    changes = step[:, objective.problem.parameters.earth]
    # Damping equal to the objective's curvature along a step about halves it.
    curvature = np.maximum(promise, 0) / np.maximum(np.sum(changes**2, axis=1), 1e-12)
    # A step that was capped could not keep its promise.
    poor = ~(gain > 0) | ((gain < _POOR_GAIN) & (objective.safe_length(step) == 1))
    eased = np.where(gain > _GOOD_GAIN, damping / _EASE, damping)
    return np.where(poor, np.maximum(_RAISE * damping, curvature), eased)


_JUMP, _JUMPS = 3.0, 16  # the factor between trial values of λ, until the goal is bracketed
_BISECTIONS, _NEAR_GOAL = 4, 0.98  # of that bracket, unless the misfit is this share of the goal
_HALVINGS, _EITHER_SIDE = 6, (1.4, 0.75)  # of a step's length; and the factors on the best


def nested_search(objective: Objective, last: Move, goal: Floats, hold: Flags) -> Move:
    """Step with the greatest λ whose true misfit reaches the goal, or else that comes nearest."""
    at = last.to
    model, misfit, chosen = at.model.copy(), at.misfit.copy(), last.trade_off.copy()
    # The greatest λ known to reach the goal, and the least one above it known not to.
    reaching, missing = np.zeros(len(at)), np.full(len(at), np.inf)

    def attempt(rows: Integers, trade_off: Floats) -> Floats:
        trial, reached = _best_along_step(objective, at.take(rows), trade_off, hold[rows])
        reaches = reached <= goal[rows]
        keep = np.where(reaching[rows] > 0, reaches, reached < misfit[rows])
        kept = rows[keep]
        model[kept], misfit[kept], chosen[kept] = trial[keep], reached[keep], trade_off[keep]
        reaching[rows[reaches]], missing[rows[~reaches]] = trade_off[reaches], trade_off[~reaches]
        return reached

    rows, trade_off = np.arange(len(at)), last.trade_off * _JUMP
    previous = attempt(rows, trade_off)
    for _ in range(_JUMPS):
        trade_off = np.where(reaching[rows] > 0, trade_off * _JUMP, trade_off / _JUMP)
        reached = attempt(rows, trade_off)
        bracketed = (reaching[rows] > 0) & np.isfinite(missing[rows])
        past_least = (reaching[rows] == 0) & (reached > previous) & (misfit[rows] < at.misfit[rows])
        going = ~(bracketed | past_least)
        rows, trade_off, previous = rows[going], trade_off[going], reached[going]
        if not len(rows):
            break
    for _ in range(_BISECTIONS):
        rows = np.flatnonzero((reaching > 0) & np.isfinite(missing) & (misfit < _NEAR_GOAL * goal))
        attempt(rows, np.sqrt(reaching[rows] * missing[rows]))
    return Move(objective.evaluate(at.soundings, model), chosen, last.damping, last.troubled)


def _best_along_step(
    objective: Objective, at: Points, trade_off: Floats, hold: Flags
) -> tuple[Floats, Floats]:
    """Return the model of least misfit along the step for this λ, and that misfit."""
    step = objective.step(at, at.misfit, LambdaRange.only(trade_off), np.zeros(len(at)), hold)[0]

    def misfit_at(rows: Integers, length: Floats) -> Floats:
        trial = at.model[rows] + length[:, None] * step[rows]
        return objective.evaluate(at.soundings[rows], trial, jacobian=False).misfit

    rows, longest = np.arange(len(at)), objective.safe_length(step)
    length, least = longest.copy(), misfit_at(rows, longest)
    for _ in range(_HALVINGS):
        misfit = misfit_at(rows, length[rows] / 2)
        better = (misfit < least[rows]) | np.isinf(least[rows])
        rows = rows[better]
        length[rows], least[rows] = length[rows] / 2, misfit[better]
    for factor in _EITHER_SIDE:
        rows = np.flatnonzero(length < longest)
        trial = np.minimum(factor * length[rows], longest[rows])
        misfit = misfit_at(rows, trial)
        better = misfit < least[rows]
        length[rows[better]], least[rows[better]] = trial[better], misfit[better]
    return at.model + length[:, None] * step, least


_PLAUSIBLE_CHANGE = 1.0  # decades, of any layer
_DEVIATIONS = 0.5  # of a χ² of p degrees of freedom, by which a model as good may lie higher still
BY_CHANCE = 3.0  # standard deviations of χ², within which a misfit agrees with the stated noise
_OVERSHOOT = 1.05  # between two models in a curved valley, the misfit may be higher than either's


@dataclass(frozen=True, eq=False)
class NoiseFloor:
    """How well each of some soundings can be fitted without fitting its noise.

    With exactly the right noise, the true earth's Φd scatters by √(2/N) about 1 for N data. So a
    fixed target of 1 is out of reach for some soundings, and they would lower λ until they had
    fitted their noise. The floor is the least misfit that any plausible model has. If the data
    determine p parameters, the true earth lies about p/N above it, as does a model that is as good.
    """

    least: Floats  # Φd
    determined: Floats  # p
    data: Floats  # N
    growth: Floats  # the power of the noise's variance in Φd: 1 for squares, 1/2 for sizes

    @classmethod
    def at(cls, objective: Objective, points: Points) -> "NoiseFloor":
        """Estimate it by linearising at models that already fit about as well as they can."""
        problem = objective.problem
        if problem.parameters.soundings > 1:
            parts = vars(cls.at(*objective.each_alone(points))).values()
            least, determined, data, growth = (part.reshape(len(points), -1) for part in parts)
            least = np.average(least, axis=1, weights=data)
            return cls(least, determined.sum(axis=1), data.sum(axis=1), growth.mean(axis=1))
        residual, weight = objective.weighted_residual(points)
        count = np.count_nonzero(weight, axis=1).astype(float)
        weight = weight * np.sqrt(count)[:, None]
        prior = problem.std[points.soundings] ** -2.0
        prior[:, problem.parameters.earth] = _PLAUSIBLE_CHANGE**-2
        jacobian, size = points.jacobians[points.jacobian_index], prior.shape[1]
        covariance = covariances(jacobian, weight, prior)
        descent = np.matmul((weight**2 * residual)[:, None, :], jacobian)[:, 0]
        step = np.matmul(covariance, descent[..., None])[..., 0]
        squares = np.maximum(np.sum((weight * residual) ** 2, axis=1), 1e-300)
        left = np.clip(1 - np.sum(step * (descent + prior * step), axis=1) / squares, 0, 1)
        growth = np.clip(squares / count / np.maximum(points.misfit, 1e-300), 0.5, 1)
        determined = size - np.sum(prior * np.diagonal(covariance, axis1=1, axis2=2), axis=1)
        return cls(points.misfit * left**growth, np.maximum(determined, 0), count, growth)

    @property
    def _spare(self) -> Floats:
        """The degrees of freedom that are left in the residuals: at least a third of the data."""
        return np.maximum(self.data - self.determined, self.data / 3)

    @property
    def variance(self) -> Floats:
        """The square of the factor by which the residuals show the noise to be understated."""
        return np.asarray(self.least * self.data / self._spare)

    def acceptable_misfit(self, target: float) -> Floats:
        """Return the misfit of a model that is statistically as good as the best.

        If the floor is too high for the stated noise, the noise is taken to be that much larger.
        """
        excess = self.determined + _DEVIATIONS * np.sqrt(2 * self.determined)
        excess = np.minimum(excess, self._spare) * np.maximum(target, self.variance)
        return np.asarray(self.least + self.growth * excess / self.data)

    def is_by_chance(self, target: float) -> Flags:
        """Return whether the stated noise explains the floor."""
        most = self._spare + BY_CHANCE * np.sqrt(2 * self._spare)
        return np.asarray(self.least <= target * most / self.data)


class _Path:
    """The statistical stopping rule. It keeps the models on the way, and the floor at the end."""

    def __init__(self, objective: Objective, start: Points, trade_off: Floats) -> None:
        self._objective, self._is_used = objective, objective.solver.stop == "statistical"
        self._stops = [(start.soundings, start.model.copy(), start.misfit.copy(), trade_off)]
        self._floor = NoiseFloor(*np.full((4, len(start)), np.nan))

    def add(self, move: Move, has_ended: Flags) -> None:
        if not self._is_used:
            return
        to = move.to
        self._stops.append((to.soundings, to.model.copy(), to.misfit.copy(), move.trade_off))
        if has_ended.any():
            for name, values in vars(NoiseFloor.at(self._objective, to.take(has_ended))).items():
                getattr(self._floor, name)[to.soundings[has_ended]] = values

    def retrace(self, solution: Solution) -> None:
        """Go back to where each sounding's fit first became statistically as good as can be had."""
        objective, floor = self._objective, self._floor
        target, parameters = objective.solver.target_misfit, objective.problem.parameters
        # Where the search has stalled, the linearisation promises more than there is.
        is_stalled = solution.status == Status.STALLED
        floor.least[is_stalled] = solution.misfit[is_stalled]
        solution.status[is_stalled & floor.is_by_chance(target)] = Status.FITTED
        if not self._is_used or not parameters.has_many_layers:
            return
        enough = floor.acceptable_misfit(target)
        wanted = enough > np.maximum(solution.misfit, objective.target)
        model, misfit, trade_off = (part.copy() for part in self._stops[0][1:])
        going, reached = wanted & (misfit > enough), model.copy()
        for soundings, next_model, next_misfit, next_trade_off in self._stops[1:]:
            own = going[soundings]
            rows, after = soundings[own], next_misfit[own]
            fall = np.maximum(misfit[rows] - after, 1e-300)
            share = np.where(after <= enough[rows], (misfit[rows] - enough[rows]) / fall, 1)
            model[rows] += share[:, None] * (next_model[own] - model[rows])
            reached[rows] = next_model[own]
            trade_off[rows] *= (next_trade_off[own] / trade_off[rows]) ** share
            misfit[rows], going[rows] = after, after > enough[rows]
        # The model between two stops is kept if it fits, and otherwise the later stop.
        rows = np.flatnonzero(wanted & ~going)
        for models in (model, reached):
            at = objective.evaluate(rows, models[rows], jacobian=False)
            fits = at.misfit <= _OVERSHOOT * enough[rows]
            solution.put(at.take(fits), trade_off[rows[fits]])
            rows = rows[~fits]
