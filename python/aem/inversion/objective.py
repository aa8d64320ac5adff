"""The objective Φd + λ Φm of each sounding in a block, and its Gauss-Newton steps (Brodie 2015).

Φd is the mean penalty on the residuals over their noise (Eq. 14), and Φm is the model norm. A step
s minimises |w (r - J s)|² + λ (s' R s + 2 q' s) within the bounds (Eq. 35). There r is the residual
and w its weight, J is the Jacobian, and R and q are half the Hessian and the gradient of Φm.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aem import _core
from aem._arrays import Flags, Floats, Integers
from aem.inversion.options import Regularisation, Solver
from aem.inversion.problem import Problem
from aem.inversion.regularisation import ModelNorm, model_norm
from aem.physics.forward import instruction_set

MISFIT_RATIO = 0.7  # by which an iteration should lower the misfit (Eq. 39)
GRACE_ITERATIONS = 10  # before which a small improvement stops nothing
# The rest were chosen by trial.
FALSE_MINIMUM = 2.0  # times the misfit that an earlier pass reached, above which a minimum is false
UNDERSHOOT = 0.99  # the last step aims just below the target misfit, so as to cross it
_LONG_SEARCH = 20  # iterations; a search of fewer has been cut short on purpose
_LONGEST_STEP = 1.5  # decades
_HUBER = 2.0  # standard deviations, beyond which Huber's norm is linear
_L1_FLOOR = 0.01  # times Φd: a smaller residual gets no more weight than this one
_CLOSE_FIT = 0.5  # a target Φd below this needs the exact forward model throughout
_MATTERS = 0.05  # a change in Φd, as a share of it


def takes_short_cuts(solver: Solver) -> bool:
    """Return whether a search may leave the paper's path, to reach the same end sooner."""
    is_long = solver.max_iterations >= _LONG_SEARCH
    return solver.short_cuts and solver.search == "linearised" and is_long


def misfit_goal(target: ArrayLike, misfit: ArrayLike, iterations: ArrayLike = 1) -> Any:
    """Return what the misfit should be after so many more iterations."""
    return np.maximum(np.power(MISFIT_RATIO, iterations) * misfit, np.multiply(UNDERSHOOT, target))


def improved(solver: Solver, before: ArrayLike, after: ArrayLike) -> Any:
    return np.less(after, np.multiply(before, 1 - solver.min_improvement / 100))


def has_stalled(slow: ArrayLike, iterations: ArrayLike) -> Any:
    """Return whether to give up, when the latest `slow` iterations in a row did not improve."""
    return np.greater_equal(slow, 2) & np.greater(iterations, GRACE_ITERATIONS)


def penalty(norm: str, size: Floats) -> Floats:
    """Return each datum's part in the misfit, from the size of its residual over its noise."""
    if norm == "huber":
        return np.where(size <= _HUBER, size * size, _HUBER * (2 * size - _HUBER))
    return size if norm == "l1" else size * size


@dataclass(eq=False)
class Points:
    """A model for each of some soundings, and what is known there.

    The Jacobians are large, so they stay where they were computed and are reached by an index.
    """

    soundings: Integers
    model: Floats
    is_approximate: Flags  # whether the approximate forward model gave the response
    predicted: Floats
    misfit: Floats  # Φd; infinite where the model cannot be computed
    norm: Floats  # Φm
    gradient: Floats  # half that of Φm
    jacobian_index: Integers
    jacobians: Floats

    def __len__(self) -> int:
        return len(self.soundings)

    def take(self, rows: Integers | Flags) -> "Points":
        return Points(**{k: v if k == "jacobians" else v[rows] for k, v in vars(self).items()})

    def put(self, rows: Integers, other: "Points") -> None:
        """Replace these rows with points of the same soundings and the same forward model."""
        for name in ("model", "predicted", "misfit", "norm", "gradient"):
            getattr(self, name)[rows] = getattr(other, name)
        self.jacobians[self.jacobian_index[rows]] = other.jacobians[other.jacobian_index]

    def objective(self, trade_off: Floats) -> Floats:
        return self.misfit + trade_off * self.norm


class LambdaRange(NamedTuple):
    """Where to look for λ. It may fall below `least` while the step is under `short_step`."""

    guess: Floats
    least: Floats
    greatest: Floats | float = 1e30
    short_step: Floats | float = 0.0

    @classmethod
    def only(cls, trade_off: Floats) -> "LambdaRange":
        return cls(trade_off, trade_off, trade_off)

    def as_search(self, target: ArrayLike = 0.0, damping: ArrayLike = 0.0) -> Floats:
        """Return the argument `search` of the core's `regularised_steps`."""
        return np.column_stack(np.broadcast_arrays(target, *self, damping))


class Objective:
    """Evaluates models and finds steps. `target` is each sounding's misfit to stop at."""

    def __init__(
        self, problem: Problem, norm: ModelNorm, solver: Solver, target: Floats | None = None
    ) -> None:
        self.problem, self.norm, self.solver = problem, norm, solver
        self.target = np.full(len(problem), solver.target_misfit) if target is None else target
        self.evaluations = np.zeros(len(problem), dtype=np.int64)
        self._predictor = problem.data.predictor(replace(problem.parameters, soundings=1))
        self._inverse_noise = problem.inverse_noise
        self._observed = np.where(self._inverse_noise > 0, problem.observed, 0.0)
        self._count = np.count_nonzero(self._inverse_noise, axis=1)
        self._instructions = instruction_set()

    @staticmethod
    def of(problem: Problem, regularisation: Regularisation, solver: Solver) -> "Objective":
        return Objective(problem, model_norm(problem, regularisation), solver)

    def with_norm(self, norm: ModelNorm) -> "Objective":
        """Return the objective with another model norm. The two share a count of evaluations."""
        other = copy.copy(self)
        other.norm = norm
        return other

    def may_approximate(self) -> Flags:
        """Return the soundings whose search the approximate forward model may steer."""
        is_allowed = takes_short_cuts(self.solver)
        return self.problem.may_approximate() & (self.target >= _CLOSE_FIT) & is_allowed

    def evaluate(
        self,
        soundings: Integers,
        model: Floats,
        jacobian: bool = True,
        approximate: Flags | None = None,
    ) -> Points:
        """Return the points at these models, by the exact forward model unless `approximate`."""
        if approximate is None:
            approximate = np.zeros(len(soundings), dtype=bool)
        self.evaluations[soundings] += 1
        predicted, jacobians = self._predict(soundings, model, jacobian, approximate)
        with np.errstate(all="ignore"):
            residual = (self._observed[soundings] - predicted) * self._inverse_noise[soundings]
            total = penalty(self.solver.norm, np.abs(residual)).sum(axis=1)
            misfit = total / self._count[soundings]
        misfit[np.isnan(misfit)] = np.inf
        norm, gradient = self._norm_at(model, soundings)
        index = np.arange(len(soundings))
        return Points(
            soundings, model, approximate, predicted, misfit, norm, gradient, index, jacobians
        )

    def make_exact(self, at: Points, chosen: Flags) -> Flags:
        """Give the chosen points their exact response, in place. Return where that mattered."""
        rows, matters = np.flatnonzero(chosen & at.is_approximate), np.zeros_like(chosen)
        if len(rows):
            exact = self.evaluate(at.soundings[rows], at.model[rows], jacobian=False)
            matters[rows] = ~np.isclose(exact.misfit, at.misfit[rows], rtol=_MATTERS)
            at.predicted[rows], at.misfit[rows] = exact.predicted, exact.misfit
            at.is_approximate = at.is_approximate & ~chosen
        return matters

    def safe_length(self, step: Floats) -> Floats:
        """Return the fraction of each step, up to 1, that changes no layer by over 1.5 decades."""
        longest = np.abs(step[:, self.problem.parameters.earth]).max(axis=1, initial=0)
        return np.asarray(_LONGEST_STEP / np.maximum(longest, _LONGEST_STEP))

    def advance(self, at: Points, step: Floats) -> Points:
        """Return the points that a safe length of the step leads to, by the same forward model."""
        model = at.model + self.safe_length(step)[:, None] * step
        return self.evaluate(at.soundings, model, approximate=at.is_approximate)

    def weighted_residual(self, at: Points) -> tuple[Floats, Floats]:
        """Return residuals, and weights with which their sum of squares has the gradient of Φd."""
        rows = at.soundings
        residual, inverse_noise = self._observed[rows] - at.predicted, self._inverse_noise[rows]
        weight = inverse_noise / np.sqrt(self._count[rows])[:, None]
        if self.solver.norm == "l1":
            floor = _L1_FLOOR * at.misfit[:, None] + 1e-12
            weight /= np.sqrt(2 * np.maximum(np.abs(residual) * inverse_noise, floor))
        elif self.solver.norm == "huber":
            weight /= np.sqrt(np.maximum(np.abs(residual) * inverse_noise / _HUBER, 1))
        return residual, weight

    def step(
        self, at: Points, target: Floats, choice: LambdaRange, damping: Floats, hold_geometry: Flags
    ) -> tuple[Floats, Floats, Floats]:
        """Solve Eq. 35 for the λ at which the linearised misfit is nearest `target`.

        Returns the step, λ, and the fall in the objective that the linearisation promises.
        """
        rows, parameters = at.soundings, self.problem.parameters
        residual, weight = self.weighted_residual(at)
        if self.solver.norm != "l2":
            # Where the norm is linear, its quadratic stand-in is half as large and falls faster.
            now = np.sum((weight * residual) ** 2, axis=1)
            target = now * (target / at.misfit) ** (at.misfit / now)
        lower, upper = self.problem.lower[rows] - at.model, self.problem.upper[rows] - at.model
        if hold_geometry.any():
            geometry = parameters.groups["geometry"]
            lower[hold_geometry, geometry] = upper[hold_geometry, geometry] = 0
        step, trade_off, promise = _core.regularised_steps(
            data=(at.jacobians, at.jacobian_index, residual, weight),
            norm=(*self._hessians(at), self._for_core(at.gradient)),
            bounds=(self._for_core(lower), self._for_core(upper)),
            search=choice.as_search(target, damping),
            watched=parameters.earth.stop // parameters.soundings,
            svd=self.solver.factorisation == "svd",
            instruction_set=self._instructions,
        )
        return self._from_core(step), trade_off, promise

    # A subclass that joins several soundings into one overrides these.

    def each_alone(self, at: Points) -> tuple["Objective", Points]:
        """Return the objective and the points of the single soundings that make up these."""
        return self, at

    def _predict(
        self, soundings: Integers, model: Floats, jacobian: bool, approximate: Flags
    ) -> tuple[Floats, Floats]:
        values, flown = self.problem.values[soundings], self.problem.flown[soundings]
        return self._predictor.run(
            model, values, jacobian=jacobian, is_approximate=approximate, is_flown=flown
        )

    def _norm_at(self, model: Floats, soundings: Integers) -> tuple[Floats, Floats]:
        return self.norm(model, soundings)

    def _hessians(self, at: Points) -> tuple[Floats, Integers]:
        return self.norm.hessians, self.norm.kind[at.soundings]

    def _for_core(self, by_parameter: Floats) -> Floats:
        return by_parameter

    def _from_core(self, by_parameter: Floats) -> Floats:
        return by_parameter
