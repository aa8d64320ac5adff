"""Chooses each sounding's bunch, inverts it, and keeps that sounding's model."""

from collections.abc import Callable, Container, Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Flags, Floats, Integers
from aem.errors import InputError, counted, warn
from aem.inversion.objective import Objective, Points
from aem.inversion.parameters import ParameterLayout
from aem.inversion.problem import Problem
from aem.inversion.regularisation import model_norm
from aem.inversion.search.minimise import minimise
from aem.inversion.sounding_solver import SoundingSolver
from aem.inversion.variables import Solution, outcome_variables
from aem.methods.bunches import Bunches
from aem.methods.context import BlockSolver, Context
from aem.methods.contract import Inversion
from aem.methods.task import Block, Task, memory_by_blocks, time_needed
from aem.survey.result import Variables, variable

# The terms of the model norm that tie a bunch together.
#
# Models here are (bunch, sounding, parameter). Each term gives its value and half its gradient, and
# adds its Gauss-Newton part to Hessians of (bunch, sounding, parameter, sounding, parameter).

OFFSETS = ("txrx_dx", "txrx_dy", "txrx_dz")
# The soundings that one row of each constraint takes.
LEAST_SOUNDINGS = {
    "similarity": 2,
    "slope": 2,
    "curvature": 3,
    "curvature-of-change": 3,
    "fourth-difference": 5,
}
_NEAREST = 0.1  # m; soundings at one place are taken to be this far apart


def _stencils(kind: str, gaps: Floats) -> tuple[Floats, slice]:
    """(bunch, row, sounding), from the distances between neighbours; and each row's sounding."""
    count = gaps.shape[1] + 1
    each = np.broadcast_to(np.eye(count), (len(gaps), count, count))
    if kind == "similarity":
        return (count * each - 1) / (count - 1), slice(None)
    if kind == "fourth-difference":
        spacing = np.lib.stride_tricks.sliding_window_view(gaps, 4, axis=1).mean(axis=2)
        return np.diff(each, 4, axis=1) / spacing[..., None], slice(2, -2)
    slope = np.diff(each, axis=1) / gaps[..., None]
    return (slope, slice(1, None)) if kind == "slope" else (np.diff(slope, axis=1), slice(1, -1))


@dataclass(frozen=True, eq=False)
class Lateral:
    columns: slice  # of the parameters that it ties
    rows: Floats  # (bunch, parameter, row, sounding), with their weight
    origin: Floats  # (bunch, sounding, parameter), from which those are measured

    @classmethod
    def of(cls, problem: Problem, group: str, kind: str, weight: float, gaps: Floats) -> "Lateral":
        """`problem` has the soundings of each bunch in turn."""
        columns = problem.parameters.groups[group]
        reference, std = (
            one[:, columns].reshape(len(gaps), gaps.shape[1] + 1, -1)
            for one in (problem.reference, problem.std)
        )
        stencils, own = _stencils(kind, np.maximum(gaps, _NEAREST))
        scale = (
            std[:, own]
            if group == "geometry" or kind == "similarity"
            else np.ones_like(std[:, own])
        )
        rows = np.einsum("brs,brp->bprs", stencils, np.sqrt(weight / scale[0].size) / scale)
        return cls(columns, rows, reference * (kind == "curvature-of-change"))

    def __call__(self, model: Floats, bunches: Integers) -> tuple[Floats, Floats]:
        rows, gradient = self.rows[bunches], np.zeros(model.shape)
        values = np.einsum("bprs,bsp->bpr", rows, model[..., self.columns] - self.origin[bunches])
        gradient[..., self.columns] = np.einsum("bprs,bpr->bsp", rows, values)
        return np.sum(values**2, axis=(1, 2)), gradient

    def add_to(self, hessians: Floats) -> None:
        own = np.einsum("bspzp->bpsz", hessians[:, :, self.columns, :, self.columns])
        own += self.rows.swapaxes(2, 3) @ self.rows


@dataclass(frozen=True, eq=False)
class Cable:
    """A bird swings on its cable, so its distance is known far better than its position."""

    solved: dict[int, int]  # the parameter of each of the three offsets that has one
    offsets: Floats  # (bunch, sounding, 3), for the others
    wanted: Floats | None  # the lengths; None for the mean of the bunch's own
    weight: float

    @classmethod
    def of(cls, problem: Problem, given: Floats, options: Bunches) -> "Cable":
        """`given` has the lengths in the input, (bunch, sounding)."""
        places = problem.parameters.nuisances
        solved = {axis: places[name] for axis, name in enumerate(OFFSETS) if name in places}
        offsets = np.column_stack([problem.element(name) for name in OFFSETS]).reshape(
            *given.shape, 3
        )
        wanted = {"input": given, "input-mean": given.mean(axis=1, keepdims=True)}
        weight = options.cable_weight / options.cable_std**2 / given.shape[1]
        return cls(solved, offsets, wanted.get(options.cable_constraint), weight)

    def _lengths(self, model: Floats, bunches: Integers) -> tuple[Floats, Floats]:
        """With their derivatives by the offsets that are solved for."""
        offsets = self.offsets[bunches]
        offsets[..., list(self.solved)] = model[..., list(self.solved.values())]
        lengths = np.maximum(np.linalg.norm(offsets, axis=2), 1e-9)
        return lengths, offsets[..., list(self.solved)] / lengths[..., None]

    def __call__(self, model: Floats, bunches: Integers) -> tuple[Floats, Floats]:
        (lengths, rates), gradient = self._lengths(model, bunches), np.zeros(model.shape)
        error = lengths - (
            lengths.mean(axis=1, keepdims=True) if self.wanted is None else self.wanted[bunches]
        )
        gradient[..., list(self.solved.values())] = self.weight * error[..., None] * rates
        return self.weight * np.sum(error**2, axis=1), gradient

    def add_to(self, hessians: Floats, model: Floats, bunches: Integers) -> None:
        rates, count = self._lengths(model, bunches)[1], model.shape[1]
        ties = self.weight * (np.eye(count) - (self.wanted is None) / count)
        for i, row in enumerate(self.solved.values()):
            for j, column in enumerate(self.solved.values()):
                hessians[:, :, row, :, column] += ties * rates[:, :, None, i] * rates[:, None, :, j]


class BunchObjective(Objective):
    """Φd is over all of a bunch's data, and Φm is the mean of its soundings' own plus the ties.

    The search sees the soundings' values of each parameter side by side, so that groups stay
    together. The core sees one sounding after another, so that the equations are banded.
    """

    def __init__(
        self, each: Objective, count: int, lateral: dict[str, Lateral], cable: Cable | None
    ) -> None:
        """`each` has the `count` soundings of each bunch in turn."""
        self._each, self._size, self._lateral, self._cable = each, count, lateral, cable
        alone, bunches = each.problem, len(each.problem) // count
        measured = (
            one.reshape(bunches, -1)
            for one in (alone.observed, alone.noise, alone.observed_primary)
        )
        known = alone.values, alone.reference, alone.std, alone.lower, alone.upper
        parameters = replace(alone.parameters, soundings=count)
        joined = Problem(alone.data, parameters, *measured, *(self._joined(one) for one in known))
        super().__init__(joined, each.norm, each.solver)

        size = alone.parameters.size
        self._fixed = np.zeros((bunches, count, size, count, size))
        own = each.norm.hessians[each.norm.kind].reshape(bunches, count, size, size)
        np.einsum("bspsq->bspq", self._fixed)[...] = own / count
        for one in lateral.values():
            one.add_to(self._fixed)

    def _joined(self, values: Floats) -> Floats:
        """From (bunch × sounding, parameter), or (bunch, sounding, parameter)."""
        size = values.shape[-1]
        return values.reshape(-1, self._size, size).swapaxes(1, 2).reshape(-1, size * self._size)

    def split(self, model: Floats) -> Floats:
        """(bunch, sounding, parameter)"""
        return model.reshape(-1, model.shape[1] // self._size, self._size).swapaxes(1, 2)

    def _in_turn(self, model: Floats, bunches: Integers) -> tuple[Floats, Integers]:
        rows = (bunches[:, None] * self._size + np.arange(self._size)).ravel()
        return self.split(model).reshape(-1, model.shape[1] // self._size), rows

    def ties(self, model: Floats, bunches: Integers) -> dict[str, tuple[Floats, Floats]]:
        terms = {**self._lateral, **({"cable": self._cable} if self._cable else {})}
        return {name: term(self.split(model), bunches) for name, term in terms.items()}  # type: ignore[operator]

    def may_be_rough(self) -> Flags:
        return np.asarray(self._each.may_be_rough().reshape(-1, self._size).all(axis=1))

    def each_alone(self, at: Points) -> tuple[Objective, Points]:
        model, rows = self._in_turn(at.model, at.soundings)
        return self._each, self._each.evaluate(rows, model)

    def _predict(self, soundings: Integers, model: Floats, jacobian: bool) -> tuple[Floats, Floats]:
        models, rows = self._in_turn(model, soundings)
        is_rough, values = (
            np.repeat(self.is_rough[soundings], self._size),
            self._each.problem.values,
        )
        predicted, jacobians = self._predictor.run(models, values[rows], jacobian, is_rough)
        shape = len(soundings), self.problem.observed.shape[1]
        return predicted.reshape(shape), jacobians.reshape(*shape, jacobians.shape[2])

    def _norm_at(self, model: Floats, soundings: Integers) -> tuple[Floats, Floats]:
        own, gradient = self.norm(*self._in_turn(model, soundings))
        total, gradient = (
            own.reshape(-1, self._size).mean(axis=1),
            self._joined(gradient) / self._size,
        )
        for value, slope in self.ties(model, soundings).values():
            total, gradient = total + value, gradient + self._joined(slope)
        return total, gradient

    def _hessians(self, at: Points) -> tuple[Floats, Integers]:
        hessians, index, size = self._fixed, at.soundings, self.problem.parameters.size
        if self._cable:
            hessians, index = hessians[index], np.arange(len(at))
            self._cable.add_to(hessians, self.split(at.model), at.soundings)
        return hessians.reshape(-1, size, size), index

    def _solve(
        self, at: Points, by_datum: list[Floats], by_parameter: list[Floats], search: Floats
    ) -> tuple[Floats, Floats, Floats]:
        in_turn = [self.split(one).reshape(one.shape) for one in by_parameter]
        step, trade_off, promise = super()._solve(at, by_datum, in_turn, search)
        return self._joined(step.reshape(-1, step.shape[1] // self._size)), trade_off, promise


def _lateral(options: Bunches) -> dict[str, tuple[str, float]]:
    """The kind and the weight of each group's constraint, if it has one."""
    given = {
        "conductivity": (options.conductivity_constraint, options.conductivity_weight),
        "geometry": (options.geometry_constraint, options.geometry_weight),
    }
    return {group: one for group, one in given.items() if one[1]}


def _needs_positions(options: Bunches) -> bool:
    return any(
        kind != "similarity" and options.soundings >= LEAST_SOUNDINGS[kind]
        for kind, _ in _lateral(options).values()
    )


def _has_cable(options: Bunches, parameters: ParameterLayout) -> bool:
    return options.cable_weight > 0 and bool(parameters.solved & set(OFFSETS))


class InBunches(Inversion):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        options, parameters = task.options, task.sample.problem.parameters
        if task.solver.regularisation.norm != "l2":
            raise InputError('bunches take only norm = "l2"; for other norms, invert all at once')
        ties = {
            f"the lateral constraint on the {group}": (
                group in parameters.groups,
                LEAST_SOUNDINGS[kind],
            )
            for group, (kind, _) in _lateral(options).items()
        }
        if options.cable_weight:
            ties["the cable's constraint"] = (
                _has_cable(options, parameters),
                1 + (options.cable_constraint == "similarity"),
            )
        for name, (is_solved, least) in ties.items():
            if not is_solved:
                warn(f"{name} has no effect, as nothing that it acts on is solved for")
            elif options.soundings < least:
                warn(f"{name} has no effect on a bunch of fewer than {least} soundings")
        if _needs_positions(options):
            task.require_positions()

    def describe(self) -> list[tuple[str, str]]:
        options = self.task.options
        size, apart = counted(options.soundings, "sounding"), counted(options.spacing, "record")
        cost = time_needed(self.task, options.soundings) + memory_by_blocks(self.task)
        return [("Bunches", size + f", {apart} apart" * (options.soundings > 1)), *cost]

    def block_size(self, workers: int) -> int:
        count = self.task.options.soundings
        return int(max(min(super().block_size(workers), 512 // count, 2500 // count**2), 1))

    def run(self, context: Context) -> Generator[Variables, None, None]:
        task, reach = self.task, self.task.options.soundings - 1
        offsets = task.options.spacing * np.arange(-reach, reach + 1)

        def solvers(skip: Container[int]) -> Iterator[BlockSolver]:
            for parcel, near in task.soundings.neighbourhoods(context.size, offsets, skip):
                yield _Neighbourhood(task.soundings.read, parcel, near, task.options, task.solver)

        return context.solve_with(solvers)


def members(near: Integers, line: Floats, is_usable: NDArray[Any], count: int) -> NDArray[Any]:
    """Which of each sounding's neighbours are in its bunch; it is itself the middle one of `near`.

    They are the nearest that are usable and on its line, so a bunch shifts at the line's ends.
    """
    middle = near.shape[1] // 2
    lines = np.nan_to_num(line, nan=np.inf)[near]
    is_on_line = (near >= 0) & (lines == lines[:, [middle]])
    for side in (is_on_line[:, middle:], is_on_line[:, middle::-1]):
        np.minimum.accumulate(side, axis=1, out=side)
    is_open = is_on_line & is_usable[near] & is_usable[near[:, [middle]]]
    is_open[:, middle] = True
    order = np.argsort(np.abs(np.arange(near.shape[1]) - middle - 0.25))  # the later of two first
    is_open[:, order] &= np.cumsum(is_open[:, order], axis=1) <= count
    return np.asarray(is_open)


@dataclass(frozen=True, eq=False)
class _Neighbourhood:
    """What solves one block."""

    read: Callable[[Any], Block]
    parcel: Any  # with the soundings around the block's
    near: Integers  # (sounding, offset), in that
    options: Bunches
    each: SoundingSolver

    def _objective(self, problem: Problem) -> Objective:
        return Objective(problem, model_norm(problem, self.each.regularisation), self.each.solver)

    def solve(self, problem: Problem, reasons: NDArray[Any]) -> Variables:
        options, wide, near = self.options, self.read(self.parcel), self.near[reasons == ""]
        is_usable = wide.reasons == ""
        if _needs_positions(options):
            is_usable &= np.isfinite(np.add(wide.survey.x, wide.survey.y))
        chosen = members(near, np.asarray(wide.survey.line), is_usable, options.soundings)
        sizes, places = chosen.sum(axis=1), chosen[:, : near.shape[1] // 2].sum(axis=1)

        part = problem.take(np.flatnonzero(reasons == ""))
        own, count = self._objective(part), len(part)
        model, floats = np.zeros(part.reference.shape), np.zeros((2, count))
        counts = np.zeros((3, count), dtype=np.int64)
        weights = {f"lateral_{group}": weight for group, (_, weight) in _lateral(options).items()}
        weights |= {"cable": options.cable_weight} if options.cable_weight else {}
        terms = {name: (np.full(count, one), np.zeros(count)) for name, one in weights.items()}
        for size in np.unique(sizes).tolist():
            rows = np.flatnonzero(sizes == size)
            bunch = self._bunches(wide, near[rows][chosen[rows]].reshape(-1, size))
            found, every = minimise(bunch), np.arange(len(rows))
            model[rows] = bunch.split(found.model)[every, places[rows]]
            floats[:, rows] = found.misfit, found.trade_off
            counts[:, rows] = found.iterations, size * found.evaluations, found.status
            for name, (value, _) in bunch.ties(found.model, every).items():
                terms[name][1][rows] = value
        at = own.evaluate(np.arange(count), model, jacobian=False)
        solution = Solution(model, at.predicted, at.misfit, floats[1], *counts)
        misfit = np.full(len(reasons), np.nan)
        misfit[reasons == ""] = floats[0]
        return outcome_variables(own, solution, reasons, self.each.covariance, terms) | {
            "bunch_misfit": variable("sounding", misfit, "PhiD of the sounding's whole bunch")
        }

    def _bunches(self, wide: Block, rows: Integers) -> BunchObjective:
        """`rows` is (bunch, sounding)."""
        problem, survey, size = wide.problem.take(rows.ravel()), wide.survey, rows.shape[1]
        gaps = np.hypot(*(np.diff(np.asarray(one)[rows]) for one in (survey.x, survey.y)))
        lateral = {
            f"lateral_{group}": Lateral.of(problem, group, kind, weight, gaps)
            for group, (kind, weight) in _lateral(self.options).items()
            if group in problem.parameters.groups and size >= LEAST_SOUNDINGS[kind]
        }
        cable = None
        if _has_cable(self.options, problem.parameters):
            offsets = [
                np.broadcast_to(getattr(survey.geometry, one), len(survey)) for one in OFFSETS
            ]
            cable = Cable.of(problem, np.linalg.norm(offsets, axis=0)[rows], self.options)
        return BunchObjective(self._objective(problem), size, lateral, cable)
