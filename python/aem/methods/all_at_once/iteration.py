"""The non-linear iteration of Brodie and Ley-Cooper (2018): λ, the step length and when to stop.

An iteration solves Eq. 14 for a direction, and searches for the length u along it that lowers the
survey's Φd to 0.7 of what it was. One λ serves the whole survey, and falls when u nears 1. Beyond
the paper, outliers do not steer λ, and a sounding that its linearisation misleads is damped.
"""

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from aem import _core
from aem._arrays import Flags, Floats, Integers
from aem.inversion.objective import GRACE_ITERATIONS, Objective, has_stalled, improved, misfit_goal
from aem.inversion.problem import Problem
from aem.inversion.regularisation import step_norm
from aem.inversion.search.chargeable import needs_polarisation
from aem.inversion.search.minimise import BY_CHANCE, SHORT_STEP, NoiseFloor
from aem.inversion.search.sharpening import PASSES, SLACK, relative_weights, sharpened_norm
from aem.inversion.sounding_solver import TrialFit
from aem.methods.all_at_once.constraints import RankPlan, SurveyNorm, lump_near
from aem.methods.all_at_once.krylov import Chunks, DataBlocks, LinearSystem, solve
from aem.methods.ranks import Ranks
from aem.physics.forward import instruction_set
from aem.survey.result import Status

# All were chosen by trial. First, those that choose the direction.
_STRIDE, _LONG_STEP = 3, 0.4  # iterations that one may span, if the last step's length was this
_LENGTHS, _FALLS = (0.0, 0.2, 0.5, 1.0), (1.0, 0.7, 1.0, 2.0)  # λ's fall after each step length
_FURTHER_FALL, _FIRST_FALLS, _LATER_FALLS = 3, 8, 2  # within an iteration, and how often
_MOST = 0.9  # the share of the soundings whose steps must be short, for the whole to be
_BOUND_ROUNDS = 4
# The length.
_BISECTIONS, _MOST_TRIALS = 12, 6  # on the linearised misfit, and on the true one
_UNDER, _OVER = 0.93, 1.05  # times the target, between which a misfit has met it
_WORSENED = 2.0  # times a sounding's own misfit, and the survey's
_SURPRISE, _MOST_SURPRISE = 0.15, 100  # of a sounding's misfit, by which it exceeds the linearised
_EASE, _LEAST_CHANGE = 3, 1e-2  # the fall in damping otherwise; and the least square of a step
# The survey's misfit, and when to stop or start again.
_OUTLIER, _MOST_OUTLIERS = 4.0, 0.05  # times the median misfit; and their share of the survey
_SLOW = 0.85  # of the misfit left by an iteration, which should leave 0.7
_FLOOR_SAMPLE = 8000  # soundings at most, which give the noise floor to about 0.3%
_STAGNANT = 0.8  # of the misfit left after two iterations, which should leave 0.49
_FAR, _LOOSE_FIT = 30.0, 10.0  # times the target: where that counts, and where to start afresh
_CHARGEABLE_AROUND = 0.3  # the share of a sounding's neighbours, by weight
# Blocky and sharp models.
_LATERAL_STEP = 0.007  # decades; a layer that differs more from its neighbours is held less to them
_MORE_PASSES = 6  # if the misfit has not yet come back
_TRADE_OFF_TRIALS, _AIM, _MOST_ROOM = 3, 1.02, 1.04  # the last two are of the goal over the misfit
_POWER, _CHANGES = 6, (0.25, 2)  # λ changes by that ratio to this power, within these factors
_SPOILT, _SPOILT_BY, _SHORTER = 1.2, 0.1, (0.3, 0.0)  # times a misfit, plus of the goal; lengths


class Record(NamedTuple):
    """One iteration."""

    misfit: float  # Φd, without outliers
    trade_off: float
    step_length: float
    solver_iterations: float

    @property
    def is_start(self) -> bool:
        return not self.solver_iterations and not self.step_length


@dataclass(frozen=True, eq=False)
class State:
    """All that the next iteration depends on."""

    model: Floats
    damping: Floats  # (sounding,)
    history: tuple[Record, ...]  # the first is the starting model's
    evaluations: int = 1
    floor: float = 0.0  # the true earth's Φd, by the residuals; it is found once progress slows
    passes: int = 0  # of reweighting, which follow the iterations to a smooth model

    @property
    def smooth(self) -> "State":
        """The state with only the history that led to the smooth model."""
        return replace(self, history=self.history[: len(self.history) - self.passes])

    def take(self, rows: slice | Integers) -> "State":
        return replace(self, model=self.model[rows], damping=self.damping[rows])


class _Direction(NamedTuple):
    step: Floats
    trade_off: float
    solver_iterations: int
    slope: Floats  # each sounding's linearised misfit falls by 2 u slope - u^2 curvature
    curvature: Floats

    def misfit(self, start: Floats, length: float) -> Floats:
        fall = length * (2 * self.slope - length * self.curvature)
        return np.asarray(np.maximum(start - fall, 0))


class Iteration:
    """One rank's share of the work. Every rank takes the same decisions from the same sums."""

    def __init__(
        self, plan: RankPlan, ranks: Ranks, pool: ThreadPoolExecutor, threads: int
    ) -> None:
        self.plan, self.ranks, self.norm = plan, ranks, SurveyNorm(plan, ranks, threads)
        self._solver, self._fixed_trade_off = plan.alone.solver, plan.options.trade_off
        self._chunks = Chunks(len(plan.problem), pool, threads)
        self._problem = problem = self._chargeable_where_needed()
        self._objective = Objective(problem, self.norm.own, self._solver)
        self._approximate = self._objective.may_approximate() & (self._fixed_trade_off is None)
        self._exact: tuple[Floats, Floats] | None = None  # a model, and its misfits
        counts = problem.data_count.astype(float)
        self._all_counts = ranks.joined(counts)
        self._share = counts / self._all_counts.mean()
        self._metric = problem.std**-2.0  # a step's length is in decades, or else in stds
        self._metric[:, problem.parameters.earth] = 1
        spread = BY_CHANCE * math.sqrt(2 / self._all_counts.sum())  # of the true earth's Φd
        self._by_chance = self._solver.target_misfit * (1 + spread)

    def _chargeable_where_needed(self) -> Problem:
        """Return the problem with phases only at and beside the soundings that alone need them."""
        problem, regularisation = self.plan.problem, self.plan.alone.regularisation
        if not problem.parameters.is_chargeable:
            return problem
        regularisation = replace(regularisation, form=None)
        parts = self._chunks.each(
            lambda rows: needs_polarisation(problem.take(rows), regularisation, self._solver)[0]
        )
        needs = np.concatenate(parts).astype(float)
        columns = np.tile(needs[:, None], self.norm.compared.stop)
        around = needs - self.norm.lateral.apply(columns)[:, -1]  # the neighbours' mean
        return problem.without_phase((needs == 0) & (around < _CHARGEABLE_AROUND))

    def _misfits(self, model: Floats, approximate: Flags) -> Floats:
        """Return each sounding's Φd."""

        def misfits(rows: slice) -> Floats:
            return self._objective.evaluate(
                np.r_[rows], model[rows], False, approximate[rows]
            ).misfit

        return np.concatenate(self._chunks.each(misfits))

    def exact_misfits(self, model: Floats) -> Floats:
        """Return each sounding's Φd by the exact forward model. The latest is remembered."""
        if self._exact is None or self._exact[0] is not model:
            self._exact = model, self._misfits(model, np.zeros(len(model), dtype=bool))
        return self._exact[1]

    def overall(self, misfits: Floats, with_outliers: bool = False, step: int = 1) -> float:
        """Return Φd of Eq. 2, from every `step`th sounding's. With outliers, λ would chase them."""
        values, weights = self.ranks.joined(misfits), self._all_counts[::step]
        as_paper = self._solver.norm == "l2" and self._fixed_trade_off is not None
        if not (as_paper or with_outliers) and np.isfinite(values).all():
            typical = max(float(np.median(values)), self._solver.target_misfit)
            highest = np.quantile(values, 1 - _MOST_OUTLIERS, method="higher")
            weights = np.where(values <= max(_OUTLIER * typical, highest), weights, 0.0)
        return float(weights @ values / weights.sum())

    def start(self) -> State:
        model = self._problem.start
        misfit = self.overall(self._misfits(model, self._approximate))
        record = Record(misfit, self._fixed_trade_off or misfit, 0, 0)
        return State(model, np.zeros(len(model)), (record,))

    def status(self, state: State) -> Status | None:
        """Return why to stop, or None to go on."""
        solver, history, done = self._solver, state.history, len(state.history) - 1
        if not math.isfinite(history[-1].misfit):
            return Status.FAILED
        if history[-1].misfit <= solver.target_misfit:
            return Status.FITTED
        if history[-1].misfit <= state.floor:
            return Status.FITTED if state.floor <= self._by_chance else Status.STALLED
        slow = sum(
            not improved(solver, history[i - 1].misfit, history[i].misfit)
            and not self._holds_geometry(i - 1)
            for i in range(max(done - 1, 1), done + 1)
        )
        fresh = max(i for i, record in enumerate(history) if record.is_start)
        if has_stalled(slow, done - fresh) and not self._has_just_stagnated(history):
            return Status.STALLED
        return Status.ITERATION_LIMIT if done >= solver.max_iterations else None

    def _holds_geometry(self, done: int) -> bool:
        return done < self._solver.hold_geometry and "geometry" in self._problem.parameters.groups

    def linearise(self, model: Floats) -> tuple[Floats, DataBlocks, Floats]:
        """Return each sounding's misfit, its block of G' W_d G, and its part of G' W_d (d - g)."""
        (count, size), objective, hats = model.shape, self._objective, self.norm.lateral.hats
        misfits, descent = np.empty(count), np.empty((count, size))
        roots = np.empty((count, _core.root_size(size)), np.float32)

        def fill(rows: slice) -> tuple[Integers, Floats]:
            points = objective.evaluate(np.r_[rows], model[rows], True, self._approximate[rows])
            residual, weight = objective.weighted_residual(points)
            weight *= np.sqrt(self._share[rows, None])
            weighted = points.jacobians * weight[:, :, None]
            normal = np.matmul(weighted.transpose(0, 2, 1), weighted)
            roots[rows] = _core.roots(normal, instruction_set())
            descent[rows] = np.matmul((weight * residual)[:, None, :], weighted)[:, 0]
            misfits[rows] = points.misfit
            return lump_near(hats[rows], normal)

        by_node = np.zeros((hats.shape[1], size, size))
        for nodes, sums in self._chunks.in_turn(fill):
            by_node[nodes] += sums
        return misfits, DataBlocks(roots, by_node), descent

    def advance(self, state: State) -> State:
        """Lower the misfit to about 0.7 of what it is, for each iteration that the step spans."""
        fresh = self._started_afresh(state) if self._has_just_stagnated(state.history) else None
        if fresh:
            return fresh
        misfits, normal, descent = self.linearise(state.model)
        before, stride = state.history[-1].misfit, self._stride(state)
        goal = max(self._solver.target_misfit, state.floor)
        target = float(misfit_goal(goal, before, stride))
        direction = self._choose_direction(state, misfits, normal, descent, target, stride)
        del normal

        # Reject the step where it doubles a sounding's misfit, or that would pass for an outlier.
        trials: dict[float, Floats] = {}
        ceiling = _WORSENED * np.maximum(misfits, before)

        def attempt(length: float) -> float:
            trials[length] = self._misfits(state.model + length * direction.step, self._approximate)
            return self.overall(np.where(trials[length] < ceiling, trials[length], misfits))

        first = self._linear_length(direction, misfits, target)
        length, reached = self._search_length(attempt, first, before, target)
        moved = np.where(trials.get(length, misfits) < ceiling, length, 0.0)

        # A sounding that did much worse than its linearisation is damped by its curvature.
        change = np.sum((first * direction.step) ** 2 * self._metric, axis=1)
        actual = np.fmin(trials[first], _MOST_SURPRISE * (misfits + 1))
        excess = actual - direction.misfit(misfits, first)
        surprised = excess > _SURPRISE * np.maximum(misfits, self._solver.target_misfit)
        raised = state.damping + excess / np.maximum(change, _LEAST_CHANGE)
        damping = np.where(surprised, raised, state.damping / _EASE)
        record = Record(reached, direction.trade_off, length, direction.solver_iterations)
        model = state.model + moved[:, None] * direction.step
        count = state.evaluations + 1 + len(trials)
        slow = _SLOW ** (stride if length == 1 else 1) * before
        floor = self._floor(model) if reached > max(slow, goal) else state.floor
        return State(model, damping, (*state.history, record), count, floor)

    def _stride(self, state: State) -> int:
        """Return how many of the paper's iterations the next may span: several, if all is well."""
        last, is_held = state.history[-1], self._holds_geometry(len(state.history) - 1)
        is_robust = self._solver.norm != "l2"  # its noise floor holds only near the end
        if not self.plan.takes_strides or is_robust or is_held:
            return 1
        return _STRIDE if last.is_start or last.step_length > _LONG_STEP else 1

    def _floor(self, model: Floats) -> float:
        """Return the Φd below which the noise would be fitted, however large that really is."""
        is_used = self._solver.stop == "statistical" and self._fixed_trade_off is None
        if not (is_used and self._problem.parameters.has_many_layers):
            return 0.0
        near, step = self.plan.neighbourhood, len(self._all_counts) // _FLOOR_SAMPLE + 1

        def variance(rows: slice) -> Floats:
            chosen = np.r_[rows][near.needed[near.own][rows] % step == 0]
            points = self._objective.evaluate(
                chosen, model[chosen], True, self._approximate[chosen]
            )
            return NoiseFloor.at(self._objective, points).variance

        return self.overall(np.concatenate(self._chunks.each(variance)), step=step)

    def step_at(self, state: State, goal: float) -> State:
        """Take a step with the λ that keeps the misfit at the goal, unless λ is fixed."""
        misfits, normal, descent = self.linearise(state.model)
        gradient, trade_off, total = self.norm.gradient(state.model), state.history[-1].trade_off, 0
        for _ in range(_TRADE_OFF_TRIALS):
            direction = self._direction(state, normal, descent, gradient, trade_off)
            total += direction.solver_iterations
            ratio = goal / max(self.overall(direction.misfit(misfits, 1)), 1e-300)
            if self._fixed_trade_off is not None or 1 <= ratio <= _MOST_ROOM:
                break
            trade_off *= float(np.clip((ratio / _AIM) ** _POWER, *_CHANGES))
        # A sounding whose misfit the step raises takes less of it.
        length, model = np.ones(len(misfits)), state.model + direction.step
        ceiling = _SPOILT * np.maximum(direction.misfit(misfits, 1), misfits) + _SPOILT_BY * goal
        for shorter in _SHORTER:
            length = np.where(self._misfits(model, self._approximate) <= ceiling, length, shorter)
            model = state.model + length[:, None] * direction.step
        reached = self.overall(self._misfits(model, self._approximate))
        history = (*state.history, Record(reached, direction.trade_off, 1.0, total))
        count = state.evaluations + 2 + len(_SHORTER)
        return replace(state, model=model, history=history, evaluations=count)

    def _has_just_stagnated(self, history: Sequence[Record]) -> bool:
        """Return whether two iterations far from the target gained little, as none had yet."""
        far = _FAR * self._solver.target_misfit
        stagnant = [
            i
            for i in range(GRACE_ITERATIONS, len(history))
            if history[i].misfit > max(far, _STAGNANT * history[i - 2].misfit)
            and not self._holds_geometry(i - 2)
        ]
        return self._fixed_trade_off is None and stagnant == [len(history) - 1]

    def _started_afresh(self, state: State) -> State | None:
        """Return a state of each sounding's own loose fit, or None if those are little better.

        From a poor reference, soundings part into different valleys and hold each other back.
        """
        target, regularisation = self._solver.target_misfit, self.plan.alone.regularisation
        solver = replace(self._solver, stop="target", target_misfit=_LOOSE_FIT * target)
        parts = self._chunks.each(
            lambda rows: TrialFit(self._problem.take(rows), solver, regularisation).solution
        )
        model, misfits, trade_offs, counts = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("model", "misfit", "trade_off", "evaluations")
        )
        reached = self.overall(misfits)
        if not reached < state.history[-1].misfit / 2:
            return None
        record = Record(reached, float(np.nanmedian(self.ranks.joined(trade_offs))), 0, 0)
        count = state.evaluations + round(self.ranks.joined(counts.astype(float)).mean())
        return State(model, np.zeros(len(model)), (*state.history, record), count)

    def _direction(
        self, state: State, normal: DataBlocks, descent: Floats, gradient: Floats, trade_off: float
    ) -> _Direction:
        """Solve Eq. 14. What would cross a bound is pinned to it, and the rest are solved again."""
        problem, damping = self._problem, state.damping[:, None] * self._metric
        right_side = descent - trade_off * gradient
        lower, upper = problem.lower - state.model, problem.upper - state.model
        free = ~(((lower > -1e-9) & (right_side <= 0)) | ((upper < 1e-9) & (right_side >= 0)))
        if self._holds_geometry(len(state.history) - 1):
            free[:, problem.parameters.groups["geometry"]] = False
        pinned, count = np.zeros(free.shape), 0
        for rounds_left in reversed(range(_BOUND_ROUNDS)):
            system = LinearSystem(self.norm, normal, trade_off, damping, free, self._chunks)
            step, used = solve(system, right_side * free, self.plan.options)
            step, count = step + pinned, count + used
            wanted = step * self._objective.safe_length(step)[:, None]
            step = np.clip(wanted, lower, upper)
            crossed = free & (step != wanted)
            if not rounds_left or not self.ranks.total(int(crossed.any())):
                break
            right_side = right_side - system.apply(step * crossed).reshape(free.shape)
            pinned, free = pinned + step * crossed, free & ~crossed
            del system
        slope = np.sum(step * descent, axis=1) / self._share
        curvature = np.sum(step * self._chunks.times(normal.roots, step), axis=1) / self._share
        return _Direction(step, trade_off, count, slope, curvature)

    def _choose_direction(
        self,
        state: State,
        misfits: Floats,
        normal: DataBlocks,
        descent: Floats,
        target: float,
        stride: int,
    ) -> _Direction:
        """Return the direction for a λ that is low enough to promise progress to the target."""
        last, earth = state.history[-1], self._problem.parameters.earth
        gradient = self.norm.gradient(state.model)
        direction_for = functools.partial(self._direction, state, normal, descent, gradient)
        if self._fixed_trade_off is not None:
            return direction_for(self._fixed_trade_off)
        # λ follows the step length: a whole step that fell short of the target calls for less.
        fall = float(np.interp(last.step_length, _LENGTHS, _FALLS))
        direction, total = direction_for(last.trade_off / fall ** ((stride + 1) / 2)), 0
        for _ in range(_FIRST_FALLS if last.is_start else _LATER_FALLS):
            longest = np.abs(direction.step[:, earth]).max(axis=1, initial=0)
            is_short = np.quantile(self.ranks.joined(longest), _MOST) < SHORT_STEP
            promised = self.overall(direction.misfit(misfits, 1))
            # Even a long step calls for less, if it only smooths and promises no better fit.
            if promised < ((last.misfit + target) / 2 if is_short else last.misfit):
                break
            total += direction.solver_iterations
            direction = direction_for(direction.trade_off / _FURTHER_FALL)
        return direction._replace(solver_iterations=direction.solver_iterations + total)

    def _linear_length(self, direction: _Direction, misfits: Floats, target: float) -> float:
        """Return the step length, up to 1, at which the linearised misfit meets the target."""
        short, long = 0.0, 1.0
        if self.overall(direction.misfit(misfits, long)) < target:
            for _ in range(_BISECTIONS):
                middle = (short + long) / 2
                is_enough = self.overall(direction.misfit(misfits, middle)) < target
                short, long = (short, middle) if is_enough else (middle, long)
        return long

    def _search_length(
        self, attempt: Callable[[float], float], length: float, before: float, target: float
    ) -> tuple[float, float]:
        """Search for u on the true misfit, as the paper does. Return u and its misfit."""
        trials, goal = {length: attempt(length)}, self._solver.target_misfit
        enough = goal if target < goal else _OVER * target
        while len(trials) < _MOST_TRIALS and not _UNDER * target <= trials[length] <= enough:
            reached = trials[length]
            if reached < before:
                # The misfit is taken to fall exponentially with the length.
                fall = math.log(max(reached, 1e-300) / before)
                length = min(length * math.log(target / before) / fall, 1.0)
                is_past_least = reached > min(trials.values()) or max(trials) > length
                if length in trials or (len(trials) > 1 and reached > enough and is_past_least):
                    break
            else:
                length = min(trials) / 2
            trials[length] = attempt(length)

        def shortfall(u: float) -> float:
            return abs(math.log(max(trials[u], 1e-300) / target)) + (1 if trials[u] > enough else 0)

        best = min(trials, key=shortfall)
        return (best, trials[best]) if trials[best] < before else (0.0, before)


def iterate(
    iteration: Iteration, state: State | None, keep: Callable[[State], None]
) -> tuple[State, Status]:
    """Go from the reference, or a kept state, to the smooth model. `keep` gets every new state."""
    if state is None:
        state = iteration.start()
        keep(state)
    while True:
        # The iteration ends only if the exact forward model agrees.
        if iteration.status(state.smooth) is not None and not state.passes:
            *earlier, last = state.history
            exact = iteration.overall(iteration.exact_misfits(state.model))
            state = replace(state, history=(*earlier, last._replace(misfit=exact)))
        status = iteration.status(state.smooth)
        if status is not None:
            return state, status
        state = iteration.advance(state)
        keep(state)


def sharpen_survey(iteration: Iteration, state: State, keep: Callable[[State], None]) -> State:
    """Go from the smooth model, or a later state, to the last. The iteration keeps its norm."""
    plan, smooth, options = iteration.plan, iteration.norm, iteration.plan.alone.regularisation
    steps = step_norm(plan.problem, options)
    goal = max(state.smooth.history[-1].misfit, plan.alone.solver.target_misfit)
    while True:
        rows = smooth.lateral.apply(state.model[:, smooth.compared])
        own = sharpened_norm(steps, options.norm, state.model, state.passes)
        iteration.norm = smooth.reweighted(own, relative_weights(options.norm, rows, _LATERAL_STEP))
        fits = plan.options.trade_off is not None or state.history[-1].misfit <= SLACK * goal
        if state.passes >= (PASSES if fits else PASSES + _MORE_PASSES) or len(state.history) == 1:
            return state
        state = replace(iteration.step_at(state, goal), passes=state.passes + 1)
        keep(state)
