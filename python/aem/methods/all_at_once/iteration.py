"""The non-linear iteration: λ, the step length and when to stop."""

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from aem import _core
from aem._arrays import Floats, Integers
from aem.inversion.objective import (
    GRACE_ITERATIONS,
    Objective,
    has_stalled,
    improved,
    misfit_goal,
)
from aem.inversion.problem import Problem
from aem.inversion.regularisation import step_norm
from aem.inversion.search.chargeable import needs_polarisation, without_phase
from aem.inversion.search.sharpening import PASSES, SLACK, relative_weights, sharpened_norm
from aem.inversion.search.stopping import NoiseFloor
from aem.inversion.sounding_solver import search_alone
from aem.inversion.variables import Solution
from aem.methods.all_at_once import krylov
from aem.methods.all_at_once.coarse import lump_near
from aem.methods.all_at_once.plan import Part
from aem.methods.all_at_once.system import Chunks, DataBlocks, LinearSystem, SurveyNorm, indices
from aem.methods.ranks import Ranks
from aem.physics.engine import instruction_set
from aem.survey.result import Status

_SHORT_STEP = 0.15  # decades; while steps are shorter, λ may be lowered again within an iteration
_STRIDE, _LONG_STEP = 3, 0.4  # iterations; and the share of a step that must have been taken
_BOUND_ROUNDS, _TRADE_OFF_TRIALS = 4, 3
_CHARGEABLE_AROUND = 0.3  # the share of a sounding's neighbours, by weight
_SLOW = 0.85  # of the misfit left by an iteration, which should leave 0.7
_FLOOR_SAMPLE = 8000  # soundings at most, which give the noise floor to about 0.3%
_WORSENED = 2.0  # times a sounding's own misfit, and the survey's
_STAGNANT = 0.8  # of the misfit left after two iterations, which should leave 0.49
_FAR, _ROUGH = 30.0, 10.0  # times the target: where that counts, and where to start afresh
_OUTLIER = 4.0  # times the median misfit
_MOST_OUTLIERS = 0.05  # of the survey


class Record(NamedTuple):
    """One iteration."""

    misfit: float  # Φd, without wild soundings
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
        """With only the history that led to the smooth model."""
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
        return np.asarray(
            np.maximum(start - length * (2 * self.slope - length * self.curvature), 0)
        )


class Iteration:
    """One rank's share of the work. Every rank takes the same decisions from the same sums."""

    def __init__(self, plan: Part, ranks: Ranks, pool: ThreadPoolExecutor, threads: int) -> None:
        self.plan, self.ranks, self.norm = plan, ranks, SurveyNorm(plan, ranks, threads)
        self._chunks = Chunks(len(plan.problem), pool, threads)
        if plan.problem.parameters.is_chargeable:
            self.plan = plan = replace(plan, problem=self._chargeable_where_needed())
        self._objective = Objective(plan.problem, self.norm.own, plan.each.solver)
        if plan.options.trade_off is None:
            self._objective.is_rough[:] = self._objective.may_be_rough()
        self._exact: tuple[Floats, Floats] | None = None  # a model, and its misfits
        counts = np.count_nonzero(plan.problem.inverse_noise, axis=1).astype(float)
        self._all_counts = ranks.joined(counts)
        self._share = counts / self._all_counts.mean()
        self._metric = plan.problem.std**-2.0  # a step's length is in decades, or else in stds
        self._metric[:, plan.problem.parameters.earth] = 1
        spread = 3 * math.sqrt(2 / self._all_counts.sum())  # of the true earth's Φd
        self._by_chance = plan.each.solver.target_misfit * (1 + spread)

    def _chargeable_where_needed(self) -> Problem:
        """That is at the soundings that need it when they are inverted alone, and beside those."""
        problem, each = self.plan.problem, self.plan.each
        regularisation = replace(each.regularisation, form=None)
        parts = self._chunks.each(
            lambda rows: needs_polarisation(problem.take(rows), regularisation, each.solver)[0]
        )
        needs = np.concatenate(parts).astype(float)
        columns = np.tile(needs[:, None], self.norm.compared.stop)
        around = needs - self.norm.lateral.apply(columns)[:, -1]  # the neighbours' mean
        return without_phase(problem, (needs == 0) & (around < _CHARGEABLE_AROUND))

    def misfits(self, model: Floats) -> Floats:
        """Each sounding's Φd."""
        parts = self._chunks.each(
            lambda rows: self._objective.evaluate(indices(rows), model[rows], False).misfit
        )
        return np.concatenate(parts)

    def exact_misfits(self, model: Floats) -> Floats:
        """All the others may come from the rough forward model."""
        if self._exact is None or self._exact[0] is not model:
            is_rough = self._objective.is_rough
            self._objective.is_rough = np.zeros_like(is_rough)
            self._exact, self._objective.is_rough = (model, self.misfits(model)), is_rough
        return self._exact[1]

    def overall(self, misfits: Floats, with_outliers: bool = False, step: int = 1) -> float:
        """Φd of Eq. 2. A few wild soundings are left out, or λ would chase them.

        The misfits are those of every `step`th sounding of the survey.
        """
        values, weights = self.ranks.joined(misfits), self._all_counts[::step]
        as_paper = self.plan.each.solver.norm == "l2" and self.plan.options.trade_off is not None
        if not (as_paper or with_outliers) and np.isfinite(values).all():
            typical = max(float(np.median(values)), self.plan.each.solver.target_misfit)
            weights = weights * (
                values
                <= max(_OUTLIER * typical, np.quantile(values, 1 - _MOST_OUTLIERS, method="higher"))
            )
        return float(weights @ values / weights.sum())

    def start(self) -> State:
        problem = self.plan.problem
        model = np.clip(problem.reference, problem.lower, problem.upper)
        misfit = self.overall(self.misfits(model))
        return State(
            model,
            np.zeros(len(model)),
            (Record(misfit, self.plan.options.trade_off or misfit, 0, 0),),
        )

    def status(self, state: State) -> Status | None:
        """Why to stop, if it is time."""
        solver, history = self.plan.each.solver, state.history
        done = len(history) - 1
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
        fresh = max(i for i, one in enumerate(history) if one.is_start)
        if has_stalled(slow, done - fresh) and not self._has_just_stagnated(history):
            return Status.STALLED
        return Status.ITERATION_LIMIT if done >= solver.max_iterations else None

    def _holds_geometry(self, done: int) -> bool:
        return (
            done < self.plan.each.solver.hold_geometry
            and "geometry" in self.plan.problem.parameters.groups
        )

    def linearise(self, model: Floats) -> tuple[Floats, DataBlocks, Floats]:
        """Each sounding's misfit, its block of G' W_d G, and its part of G' W_d (d - g)."""
        count, size = model.shape
        misfits = np.empty(count)
        roots = np.empty((count, _core.root_size(size)), np.float32)
        descent, hats = np.empty((count, size)), self.norm.lateral.hats

        def fill(rows: slice) -> tuple[Integers, Floats]:
            points = self._objective.evaluate(indices(rows), model[rows])
            residual, weight = self._objective.weighted_residual(points)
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
        """Lower the misfit to about 0.7 of what it is, for each iteration that it spans."""
        if self._has_just_stagnated(state.history) and (fresh := self._started_afresh(state)):
            return fresh
        misfits, normal, descent = self.linearise(state.model)
        before, stride = state.history[-1].misfit, self._stride(state)
        goal = max(self.plan.each.solver.target_misfit, state.floor)
        target = float(misfit_goal(goal, before, stride))
        direction = self._choose_direction(state, misfits, normal, descent, target, stride)
        del normal

        trials: dict[float, Floats] = {}
        ceiling = _WORSENED * np.maximum(misfits, before)

        def attempt(length: float) -> float:
            """A sounding that the step spoils stays where it is, or it might pass for wild."""
            trials[length] = found = self.misfits(state.model + length * direction.step)
            return self.overall(np.where(found < ceiling, found, misfits))

        first = self._linear_length(direction, misfits, target)
        length, reached = self._search_length(attempt, first, before, target)
        moved = length * (trials.get(length, misfits) < ceiling)

        # A sounding that did much worse than its linearisation is damped by its curvature.
        change = np.sum((first * direction.step) ** 2 * self._metric, axis=1)
        excess = np.fmin(trials[first], 100 * (misfits + 1)) - direction.misfit(misfits, first)
        surprised = excess > 0.15 * np.maximum(misfits, self.plan.each.solver.target_misfit)
        raised = state.damping + excess / np.maximum(change, 1e-2)
        damping = np.where(surprised, raised, state.damping / 3)
        record = Record(reached, direction.trade_off, length, direction.solver_iterations)
        model = state.model + moved[:, None] * direction.step
        count = state.evaluations + 1 + len(trials)
        slow = _SLOW ** (stride if length == 1 else 1) * before
        floor = self._floor(model) if reached > max(slow, goal) else state.floor
        return State(model, damping, (*state.history, record), count, floor)

    def _stride(self, state: State) -> int:
        """How many of the paper's iterations the next may span: several, while all goes well."""
        plan, last = self.plan, state.history[-1]
        is_robust = plan.each.solver.norm != "l2"  # its noise floor holds only near the end
        if not plan.is_hurried or is_robust or self._holds_geometry(len(state.history) - 1):
            return 1
        return _STRIDE if last.is_start or last.step_length > _LONG_STEP else 1

    def _floor(self, model: Floats) -> float:
        """To fit better than this would be to fit the noise, however large that really is."""
        plan = self.plan
        is_used = plan.each.solver.stop == "statistical" and plan.options.trade_off is None
        if not (is_used and plan.problem.parameters.has_many_layers):
            return 0.0

        near, step = plan.neighbourhood, len(self._all_counts) // _FLOOR_SAMPLE + 1

        def variance(rows: slice) -> Floats:
            chosen = indices(rows)[near.needed[near.own][rows] % step == 0]
            points = self._objective.evaluate(chosen, model[chosen])
            return NoiseFloor.at(self._objective, points).variance

        return self.overall(np.concatenate(self._chunks.each(variance)), step=step)

    def step_at(self, state: State, goal: float) -> State:
        """A step with the λ that keeps the misfit at the goal, unless λ is fixed."""
        misfits, normal, descent = self.linearise(state.model)
        gradient, trade_off, total = self.norm.gradient(state.model), state.history[-1].trade_off, 0
        for _ in range(_TRADE_OFF_TRIALS):
            direction = self._direction(state, normal, descent, gradient, trade_off)
            total += direction.solver_iterations
            ratio = goal / max(self.overall(direction.misfit(misfits, 1)), 1e-300)
            if self.plan.options.trade_off is not None or 1 <= ratio <= 1.04:
                break
            trade_off *= float(np.clip((ratio / 1.02) ** 6, 0.25, 2))
        # A sounding that the step spoils takes less of it.
        length = np.ones(len(misfits))
        ceiling = 1.2 * np.maximum(direction.misfit(misfits, 1), misfits) + 0.1 * goal
        for shorter in (0.3, 0.0):
            found = self.misfits(state.model + length[:, None] * direction.step)
            length = np.where(found <= ceiling, length, shorter)
        model = state.model + length[:, None] * direction.step
        record = Record(self.overall(self.misfits(model)), direction.trade_off, 1.0, total)
        return replace(
            state, model=model, history=(*state.history, record), evaluations=state.evaluations + 4
        )

    def _has_just_stagnated(self, history: Sequence[Record]) -> bool:
        """Whether two iterations far from the target have just gained little, as none had yet."""
        far = _FAR * self.plan.each.solver.target_misfit
        stagnant = [
            history[i].misfit > max(far, _STAGNANT * history[i - 2].misfit)
            and not self._holds_geometry(i - 2)
            for i in range(GRACE_ITERATIONS, len(history))
        ]
        return (
            self.plan.options.trade_off is None and stagnant[-1:] == [True] and sum(stagnant) == 1
        )

    def _started_afresh(self, state: State) -> State | None:
        """From each sounding's own smooth, rough fit, unless those are little better.

        From a poor reference, soundings part into different valleys and hold each other back.
        """
        solver = replace(
            self.plan.each.solver,
            stop="target",
            target_misfit=_ROUGH * self.plan.each.solver.target_misfit,
        )

        def alone(rows: slice) -> Solution:
            return search_alone(
                self.plan.problem.take(rows), self.plan.each.regularisation, solver
            )[1]

        parts = self._chunks.each(alone)
        model, misfits, trade_offs, counts = (
            np.concatenate([getattr(one, name) for one in parts])
            for name in ("model", "misfit", "trade_off", "evaluations")
        )
        if not (reached := self.overall(misfits)) < state.history[-1].misfit / 2:
            return None
        record = Record(reached, float(np.nanmedian(self.ranks.joined(trade_offs))), 0, 0)
        count = state.evaluations + round(self.ranks.joined(counts.astype(float)).mean())
        return State(model, 0 * state.damping, (*state.history, record), count)

    def _bounded_step(
        self, state: State, normal: DataBlocks, right_side: Floats, trade_off: float
    ) -> tuple[Floats, int]:
        """The step, and its solver iterations.

        What would cross a bound is pinned to it, and the rest are solved for again.
        """
        problem, damping = self.plan.problem, state.damping[:, None] * self._metric
        lower, upper = problem.lower - state.model, problem.upper - state.model
        free = ~(((lower > -1e-9) & (right_side <= 0)) | ((upper < 1e-9) & (right_side >= 0)))
        if self._holds_geometry(len(state.history) - 1):
            free[:, problem.parameters.groups["geometry"]] = False
        pinned, count = np.zeros(free.shape), 0
        for rounds_left in reversed(range(_BOUND_ROUNDS)):
            system = LinearSystem(self.norm, normal, trade_off, damping, free, self._chunks)
            step, used = krylov.solve(system, right_side * free, self.plan.options)
            step, count = step + pinned, count + used
            wanted = step * self._objective.safe_length(step)[:, None]
            step = np.clip(wanted, lower, upper)
            crossed = free & (step != wanted)
            if not rounds_left or not self.ranks.total(int(crossed.any())):
                break
            right_side = right_side - system.apply(step * crossed).reshape(free.shape)
            pinned, free = pinned + step * crossed, free & ~crossed
            del system
        return step, count

    def _direction(
        self, state: State, normal: DataBlocks, descent: Floats, gradient: Floats, trade_off: float
    ) -> _Direction:
        step, count = self._bounded_step(state, normal, descent - trade_off * gradient, trade_off)
        slope, curvature = (
            np.sum(step * one, axis=1) / self._share
            for one in (descent, self._chunks.times(normal.roots, step))
        )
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
        last, logarithms = state.history[-1], self.plan.problem.parameters.earth
        gradient = self.norm.gradient(state.model)

        solve = functools.partial(self._direction, state, normal, descent, gradient)
        if self.plan.options.trade_off is not None:
            return solve(self.plan.options.trade_off)
        # λ follows the step length: a whole step that fell short of the target calls for less.
        fall = np.interp(last.step_length, [0.0, 0.2, 0.5, 1.0], [1.0, 0.7, 1.0, 2.0])
        direction, total = solve(last.trade_off / float(fall) ** ((stride + 1) / 2)), 0
        for _ in range(8 if last.is_start else 2):
            longest = np.abs(direction.step[:, logarithms]).max(axis=1, initial=0)
            is_short = np.quantile(self.ranks.joined(longest), 0.9) < _SHORT_STEP
            promised = self.overall(direction.misfit(misfits, 1))
            # Even a long step calls for less, if it only smooths and promises no better fit.
            if promised < ((last.misfit + target) / 2 if is_short else last.misfit):
                break
            total += direction.solver_iterations
            direction = solve(direction.trade_off / 3)
        return direction._replace(solver_iterations=direction.solver_iterations + total)

    def _linear_length(self, direction: _Direction, misfits: Floats, target: float) -> float:
        """The step length, up to 1, at which the linearised misfit meets the target."""
        short, long = 0.0, 1.0
        if self.overall(direction.misfit(misfits, long)) < target:
            for _ in range(12):
                middle = (short + long) / 2
                short, long = (
                    (short, middle)
                    if self.overall(direction.misfit(misfits, middle)) < target
                    else (middle, long)
                )
        return long

    def _search_length(
        self, attempt: Callable[[float], float], length: float, before: float, target: float
    ) -> tuple[float, float]:
        """The paper's search for u on the true misfit. Returns u and its misfit."""
        trials = {length: attempt(length)}
        goal = self.plan.each.solver.target_misfit
        enough = goal if target < goal else 1.05 * target
        while len(trials) < 6 and not 0.93 * target <= (reached := trials[length]) <= enough:
            if not reached < before:
                length = min(trials) / 2
            else:
                length = min(
                    length * math.log(target / before) / math.log(max(reached, 1e-300) / before),
                    1.0,
                )
                if length in trials or (
                    len(trials) > 1
                    and reached > enough
                    and (reached > min(trials.values()) or max(trials) > length)
                ):
                    break
            trials[length] = attempt(length)
        best = min(
            trials,
            key=lambda u: abs(math.log(max(trials[u], 1e-300) / target)) + (trials[u] > enough),
        )
        return (best, trials[best]) if trials[best] < before else (0.0, before)


def iterate(
    iteration: Iteration, state: State | None, keep: Callable[[State], None]
) -> tuple[State, Status]:
    """From the reference model or a kept state, to the end. `keep` is given every new state."""
    if state is None:
        keep(state := iteration.start())
    while True:
        if iteration.status(state.smooth) is not None and not state.passes:
            *earlier, last = state.history
            exact = iteration.overall(iteration.exact_misfits(state.model))
            state = replace(state, history=(*earlier, last._replace(misfit=exact)))
        if (status := iteration.status(state.smooth)) is not None:
            return state, status
        keep(state := iteration.advance(state))


_LATERAL_STEP = 0.007  # decades; a layer that differs more from its neighbours is held less to them
_MORE_PASSES = 6  # if the misfit has not yet come back


def sharpen_survey(iteration: Iteration, state: State, keep: Callable[[State], None]) -> State:
    """From the smooth model or a later state. It leaves the iteration with the final norm."""
    plan, smooth = iteration.plan, iteration.norm
    options, steps = plan.each.regularisation, step_norm(plan.problem, plan.each.regularisation)
    goal = max(state.smooth.history[-1].misfit, plan.each.solver.target_misfit)
    while True:
        rows = smooth.lateral.apply(state.model[:, smooth.compared])
        iteration.norm = smooth.reweighted(
            sharpened_norm(steps, options.norm, state.model, state.passes),
            relative_weights(options.norm, rows, _LATERAL_STEP),
        )
        fits = plan.options.trade_off is not None or state.history[-1].misfit <= SLACK * goal
        if state.passes >= PASSES + _MORE_PASSES * (not fits) or len(state.history) == 1:
            return state
        keep(state := replace(iteration.step_at(state, goal), passes=state.passes + 1))
