"""The objective Φd + λ Φm of each sounding in a block, and its Gauss-Newton steps."""

import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aem import _core
from aem._arrays import Flags, Floats, Integers
from aem.inversion.options import Solver
from aem.inversion.problem import Problem
from aem.inversion.regularisation import ModelNorm
from aem.physics.engine import instruction_set

MISFIT_RATIO = 0.7  # Eq. 39
FALSE_MINIMUM = 2.0  # times the misfit that an earlier pass reached, above which a minimum is false
_UNDERSHOOT = 0.99  # the last step aims just below the target misfit, so as to cross it
GRACE_ITERATIONS = 10  # before which a small improvement stops nothing
_LONG_SEARCH = 20  # iterations


def takes_short_cuts(solver: Solver) -> bool:
    """The paper's own search takes none, and nor does one that is cut short on purpose."""
    is_long = solver.max_iterations >= _LONG_SEARCH
    return solver.short_cuts and solver.search == "linearised" and is_long


def misfit_goal(target: ArrayLike, misfit: ArrayLike, iterations: ArrayLike = 1) -> Any:
    """What the misfit should be after so many more iterations."""
    return np.maximum(np.power(MISFIT_RATIO, iterations) * misfit, np.multiply(_UNDERSHOOT, target))


def improved(solver: Solver, before: ArrayLike, after: ArrayLike) -> Any:
    return np.less(after, np.multiply(before, 1 - solver.min_improvement / 100))


def has_stalled(slow: ArrayLike, iterations: ArrayLike) -> Any:
    """`slow` counts the latest iterations in a row that did not improve."""
    return np.greater_equal(slow, 2) & np.greater(iterations, GRACE_ITERATIONS)


_LONGEST_STEP = 1.5  # decades
_HUBER = 2.0  # standard deviations, beyond which Huber's norm is linear
_CLOSE_FIT = 0.5  # Φd
_MATTERS = 0.05  # a change in Φd, as a share of it


def penalty(norm: str, size: Floats) -> Floats:
    """Of residuals over their noise, without sign."""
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
        for name in ("model", "predicted", "misfit", "norm", "gradient"):
            getattr(self, name)[rows] = getattr(other, name)
        self.jacobians[self.jacobian_index[rows]] = other.jacobians[other.jacobian_index]

    def objective(self, trade_off: Floats) -> Floats:
        return self.misfit + trade_off * self.norm


@dataclass(frozen=True, eq=False)
class Move:
    """Where an iteration left some soundings, and what the next one should know of it."""

    to: Points
    trade_off: Floats  # λ
    damping: Floats
    troubled: Flags  # its first step failed

    def take(self, rows: Flags) -> "Move":
        return Move(
            self.to.take(rows), self.trade_off[rows], self.damping[rows], self.troubled[rows]
        )


class LambdaRange(NamedTuple):
    """Where to look for λ. It may fall below `least` while the step is under `short_step`."""

    guess: Floats
    least: Floats
    greatest: Floats | float = 1e30
    short_step: Floats | float = 0.0

    @classmethod
    def only(cls, trade_off: Floats) -> "LambdaRange":
        return cls(trade_off, trade_off, trade_off)


class Objective:
    def __init__(
        self, problem: Problem, norm: ModelNorm, solver: Solver, target: Floats | None = None
    ) -> None:
        """`target` is each sounding's misfit to stop at, in place of the solver's."""
        self.problem, self.norm, self.solver = problem, norm, solver
        self.target = np.full(len(problem), solver.target_misfit) if target is None else target
        self.evaluations = np.zeros(len(problem), dtype=np.int64)
        self.is_rough = np.zeros(len(problem), dtype=bool)  # whose forward model is
        self._predictor = problem.data.predictor(replace(problem.parameters, soundings=1))
        self._inverse_noise = problem.inverse_noise
        self._observed = np.where(self._inverse_noise > 0, problem.observed, 0.0)
        self._count = np.count_nonzero(self._inverse_noise, axis=1)
        self._instructions = instruction_set()

    def with_norm(self, norm: ModelNorm) -> "Objective":
        """Both count the same evaluations."""
        other = copy.copy(self)
        other.norm = norm
        return other

    def may_be_rough(self) -> Flags:
        """A search that must fit far below the noise is exact throughout."""
        is_allowed = takes_short_cuts(self.solver)
        return self.problem.may_be_rough() & (self.target >= _CLOSE_FIT) & is_allowed

    def make_exact(self, at: Points, chosen: Flags) -> Flags:
        """Corrects the chosen points, and all their later ones. Returns where that mattered."""
        rows, matters = np.flatnonzero(chosen & self.is_rough[at.soundings]), np.zeros_like(chosen)
        if len(rows):
            self.is_rough[at.soundings[rows]] = False
            exact = self.evaluate(at.soundings[rows], at.model[rows], jacobian=False)
            matters[rows] = ~np.isclose(exact.misfit, at.misfit[rows], rtol=_MATTERS)
            at.predicted[rows], at.misfit[rows] = exact.predicted, exact.misfit
        return matters

    def evaluate(self, soundings: Integers, model: Floats, jacobian: bool = True) -> Points:
        self.evaluations[soundings] += 1
        predicted, jacobians = self._predict(soundings, model, jacobian)
        with np.errstate(all="ignore"):
            residual = (self._observed[soundings] - predicted) * self._inverse_noise[soundings]
            misfit = (
                penalty(self.solver.norm, np.abs(residual)).sum(axis=1) / self._count[soundings]
            )  # Eq. 14
        misfit[np.isnan(misfit)] = np.inf
        norm, gradient = self._norm_at(model, soundings)
        index = np.arange(len(soundings))
        return Points(soundings, model, predicted, misfit, norm, gradient, index, jacobians)

    def _predict(self, soundings: Integers, model: Floats, jacobian: bool) -> tuple[Floats, Floats]:
        return self._predictor.run(
            model, self.problem.values[soundings], jacobian, self.is_rough[soundings]
        )

    def _norm_at(self, model: Floats, soundings: Integers) -> tuple[Floats, Floats]:
        return self.norm(model, soundings)

    def each_alone(self, at: Points) -> tuple["Objective", Points]:
        """A subclass may join several soundings into one. These are those, one after another."""
        return self, at

    def safe_length(self, step: Floats) -> Floats:
        """The fraction of each step, up to 1, that changes no layer by more than 1.5 decades."""
        longest = np.abs(step[:, self.problem.parameters.earth]).max(axis=1, initial=0)
        return np.asarray(_LONGEST_STEP / np.maximum(longest, _LONGEST_STEP))

    def advance(self, at: Points, step: Floats) -> Points:
        return self.evaluate(at.soundings, at.model + self.safe_length(step)[:, None] * step)

    def weighted_residual(self, at: Points) -> tuple[Floats, Floats]:
        """Residuals, and weights with which their sum of squares has the gradient of Φd."""
        rows = at.soundings
        residual, inverse_noise = self._observed[rows] - at.predicted, self._inverse_noise[rows]
        weight = inverse_noise / np.sqrt(self._count[rows])[:, None]
        if self.solver.norm == "l1":
            weight /= np.sqrt(
                2 * np.maximum(np.abs(residual) * inverse_noise, 0.01 * at.misfit[:, None] + 1e-12)
            )
        elif self.solver.norm == "huber":
            weight /= np.sqrt(np.maximum(np.abs(residual) * inverse_noise / _HUBER, 1))
        return residual, weight

    def step(
        self, at: Points, target: Floats, choice: LambdaRange, damping: Floats, hold_geometry: Flags
    ) -> tuple[Floats, Floats, Floats]:
        """Solve Eq. 35 for the λ at which the linearised misfit is nearest `target`.

        Returns the step, λ, and the fall in the objective that the linearisation promises.
        """
        rows = at.soundings
        residual, weight = self.weighted_residual(at)
        if self.solver.norm != "l2":
            # Where the norm is linear, its quadratic stand-in is half as large and falls faster.
            now = np.sum((weight * residual) ** 2, axis=1)
            target = now * (target / at.misfit) ** (at.misfit / now)
        lower, upper = self.problem.lower[rows] - at.model, self.problem.upper[rows] - at.model
        if hold_geometry.any():
            geometry = self.problem.parameters.groups["geometry"]
            lower[hold_geometry, geometry] = upper[hold_geometry, geometry] = 0
        search = np.column_stack(np.broadcast_arrays(target, *choice, damping))
        return self._solve(at, [residual, weight], [at.gradient, lower, upper], search)

    def _hessians(self, at: Points) -> tuple[Floats, Integers]:
        return self.norm.hessians, self.norm.kind[at.soundings]

    def _solve(
        self, at: Points, by_datum: list[Floats], by_parameter: list[Floats], search: Floats
    ) -> tuple[Floats, Floats, Floats]:
        residual, weight = by_datum
        gradient, lower, upper = by_parameter
        parameters = self.problem.parameters
        return _core.regularised_steps(
            at.jacobians,
            at.jacobian_index,
            *self._hessians(at),
            residual,
            weight,
            gradient,
            lower,
            upper,
            search,
            parameters.earth.stop // parameters.soundings,
            self.solver.factorisation == "svd",
            self._instructions,
        )
