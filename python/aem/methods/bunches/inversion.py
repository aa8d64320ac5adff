"""Chooses each sounding's bunch, inverts it, and keeps that sounding's model.

A bunch's Φd is over all its data, and its Φm is the mean of its soundings' own plus the terms that
tie them. For models of (bunch, sounding, parameter), each such term gives its value and half its
gradient, and adds to Gauss-Newton Hessians of (bunch, sounding, parameter, sounding, parameter).
"""

from collections.abc import Container, Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Flags, Floats, Integers
from aem.errors import InputError, counted, warn
from aem.inversion.objective import Objective, Points
from aem.inversion.problem import Problem
from aem.inversion.search.minimise import minimise
from aem.inversion.sounding_solver import SoundingSolver
from aem.inversion.variables import Solution, outcome_variables
from aem.methods.bunches import Bunches
from aem.methods.context import BlockSolver, Context
from aem.methods.contract import Inversion
from aem.methods.task import Block, Chunk, Task, memory_by_blocks, time_needed
from aem.survey.result import Variables, variable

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
_MOST_SOUNDINGS, _MOST_BLOCKS = 512, 2500  # in one block's bunches; and blocks in their Hessians


def _stencils(kind: str, gaps: Floats) -> tuple[Floats, slice]:
    """Return rows, (bunch, row, sounding), for these gaps in metres; and each row's sounding."""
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
    """The term that ties each parameter of one group along the bunch."""

    columns: slice  # of the parameters that it ties
    rows: Floats  # (bunch, parameter, row, sounding), with their weight
    origin: Floats  # (bunch, sounding, parameter), from which those are measured

    @classmethod
    def of(cls, problem: Problem, group: str, kind: str, weight: float, gaps: Floats) -> "Lateral":
        """Return the term for a problem that has the soundings of each bunch in turn."""
        columns, shape = problem.parameters.groups[group], (len(gaps), gaps.shape[1] + 1, -1)
        reference = problem.reference[:, columns].reshape(shape)
        stencils, own = _stencils(kind, np.maximum(gaps, _NEAREST))
        scale = problem.std[:, columns].reshape(shape)[:, own]
        if group != "geometry" and kind != "similarity":
            scale = np.ones_like(scale)
        rows = np.einsum("brs,brp->bprs", stencils, np.sqrt(weight / scale[0].size) / scale)
        origin = reference if kind == "curvature-of-change" else np.zeros_like(reference)
        return cls(columns, rows, origin)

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
    """The term on the distance to a bird, which its cable fixes far better than its position."""

    solved: dict[int, int]  # the parameter of each of the three offsets that has one
    offsets: Floats  # (bunch, sounding, 3), for the others
    wanted: Floats | None  # the lengths; None for the mean of the bunch's own
    weight: float

    @classmethod
    def of(cls, problem: Problem, given: Floats, options: Bunches) -> "Cable":
        """Return the term, from the lengths that are `given` in the input, (bunch, sounding)."""
        places = problem.parameters.nuisances
        solved = {axis: places[name] for axis, name in enumerate(OFFSETS) if name in places}
        offsets = np.column_stack([problem.element(name) for name in OFFSETS])
        wanted = {"input": given, "input-mean": given.mean(axis=1, keepdims=True)}
        weight = options.cable_weight / options.cable_std**2 / given.shape[1]
        return cls(
            solved, offsets.reshape(*given.shape, 3), wanted.get(options.cable_constraint), weight
        )

    def _lengths(self, model: Floats, bunches: Integers) -> tuple[Floats, Floats]:
        """Return the lengths, and their derivatives by the offsets that are solved for."""
        offsets = self.offsets[bunches]
        offsets[..., list(self.solved)] = model[..., list(self.solved.values())]
        lengths = np.maximum(np.linalg.norm(offsets, axis=2), 1e-9)
        return lengths, offsets[..., list(self.solved)] / lengths[..., None]

    def __call__(self, model: Floats, bunches: Integers) -> tuple[Floats, Floats]:
        (lengths, rates), gradient = self._lengths(model, bunches), np.zeros(model.shape)
        wanted = (
            lengths.mean(axis=1, keepdims=True) if self.wanted is None else self.wanted[bunches]
        )
        error = lengths - wanted
        gradient[..., list(self.solved.values())] = self.weight * error[..., None] * rates
        return self.weight * np.sum(error**2, axis=1), gradient

    def add_to(self, hessians: Floats, model: Floats, bunches: Integers) -> None:
        rates, count = self._lengths(model, bunches)[1], model.shape[1]
        ties = self.weight * (np.eye(count) - (1 / count if self.wanted is None else 0))
        for i, row in enumerate(self.solved.values()):
            for j, column in enumerate(self.solved.values()):
                hessians[:, :, row, :, column] += ties * rates[:, :, None, i] * rates[:, None, :, j]


class BunchObjective(Objective):
    """The objective of each bunch, made from `alone`, which has the `count` soundings of each.

    The search sees the soundings' values of each parameter side by side, so that groups stay
    together. The core sees one sounding after another, so that the equations are banded.
    """

    def __init__(
        self, alone: Objective, count: int, lateral: dict[str, Lateral], cable: Cable | None
    ) -> None:
        self._alone, self._size, self._cable = alone, count, cable
        self._ties: dict[str, Lateral | Cable] = (
            {**lateral, "cable": cable} if cable else {**lateral}
        )
        single, bunches = alone.problem, len(alone.problem) // count
        measured: Any = (array.reshape(bunches, -1) for array in single.measured)
        known = single.values, single.reference, single.std, single.lower, single.upper
        parameters = replace(single.parameters, soundings=count)
        joined = Problem(single.data, parameters, *measured, *map(self._joined, known))
        super().__init__(joined, alone.norm, alone.solver)

        size = single.parameters.size
        self._fixed = np.zeros((bunches, count, size, count, size))
        own = alone.norm.hessians[alone.norm.kind].reshape(bunches, count, size, size)
        np.einsum("bspsq->bspq", self._fixed)[...] = own / count
        for term in lateral.values():
            term.add_to(self._fixed)

    def _joined(self, values: Floats) -> Floats:
        """Return the search's rows, from (bunch × sounding, parameter) or from `split`."""
        size = values.shape[-1]
        return values.reshape(-1, self._size, size).swapaxes(1, 2).reshape(-1, size * self._size)

    def split(self, model: Floats) -> Floats:
        """Return the search's rows as (bunch, sounding, parameter)."""
        return model.reshape(-1, model.shape[1] // self._size, self._size).swapaxes(1, 2)

    def _in_turn(self, model: Floats, bunches: Integers) -> tuple[Floats, Integers]:
        """Return the models of these bunches' soundings, and their rows in the single problem."""
        rows = (bunches[:, None] * self._size + np.arange(self._size)).ravel()
        return self.split(model).reshape(-1, model.shape[1] // self._size), rows

    def ties(self, model: Floats, bunches: Integers) -> dict[str, tuple[Floats, Floats]]:
        return {name: term(self.split(model), bunches) for name, term in self._ties.items()}

    def may_approximate(self) -> Flags:
        return np.asarray(self._alone.may_approximate().reshape(-1, self._size).all(axis=1))

    def each_alone(self, at: Points) -> tuple[Objective, Points]:
        model, rows = self._in_turn(at.model, at.soundings)
        return self._alone, self._alone.evaluate(rows, model)

    def _predict(
        self, soundings: Integers, model: Floats, jacobian: bool, approximate: Flags
    ) -> tuple[Floats, Floats]:
        (models, rows), each = self._in_turn(model, soundings), np.repeat(approximate, self._size)
        predicted, jacobians = self._alone._predict(rows, models, jacobian, each)
        shape = len(soundings), self.problem.observed.shape[1]
        return predicted.reshape(shape), jacobians.reshape(*shape, jacobians.shape[2])

    def _norm_at(self, model: Floats, soundings: Integers) -> tuple[Floats, Floats]:
        own, slope = self.norm(*self._in_turn(model, soundings))
        total, gradient = own.reshape(-1, self._size).mean(axis=1), self._joined(slope) / self._size
        for value, slope in self.ties(model, soundings).values():
            total, gradient = total + value, gradient + self._joined(slope)
        return total, gradient

    def _hessians(self, at: Points) -> tuple[Floats, Integers]:
        hessians, index, size = self._fixed, at.soundings, self.problem.parameters.size
        if self._cable:
            hessians, index = hessians[index], np.arange(len(at))
            self._cable.add_to(hessians, self.split(at.model), at.soundings)
        return hessians.reshape(-1, size, size), index

    def _for_core(self, by_parameter: Floats) -> Floats:
        return self.split(by_parameter).reshape(by_parameter.shape)

    def _from_core(self, by_parameter: Floats) -> Floats:
        return self._joined(by_parameter.reshape(-1, by_parameter.shape[1] // self._size))


def bunch_objective(
    block: Block, rows: Integers, options: Bunches, alone: SoundingSolver
) -> BunchObjective:
    """Return the objective of the bunches that are these rows of a block, (bunch, sounding)."""
    problem, survey, size = block.problem.take(rows.ravel()), block.survey, rows.shape[1]
    gaps = np.hypot(np.diff(np.asarray(survey.x)[rows]), np.diff(np.asarray(survey.y)[rows]))
    lateral = {
        f"lateral_{group}": Lateral.of(problem, group, kind, weight, gaps)
        for group, (kind, weight) in _lateral(options).items()
        if group in problem.parameters.groups and size >= LEAST_SOUNDINGS[kind]
    }
    cable = None
    if options.cable_weight and problem.parameters.solved & set(OFFSETS):
        offsets = [np.broadcast_to(getattr(survey.geometry, name), len(survey)) for name in OFFSETS]
        cable = Cable.of(problem, np.linalg.norm(offsets, axis=0)[rows], options)
    single = Objective.of(problem, alone.regularisation, alone.solver)
    return BunchObjective(single, size, lateral, cable)


def _lateral(options: Bunches) -> dict[str, tuple[str, float]]:
    """Return the kind and the weight of each group's constraint, if it has one."""
    given = {
        "conductivity": (options.conductivity_constraint, options.conductivity_weight),
        "geometry": (options.geometry_constraint, options.geometry_weight),
    }
    return {group: (kind, weight) for group, (kind, weight) in given.items() if weight}


def _needs_positions(options: Bunches) -> bool:
    return any(
        kind != "similarity" and options.soundings >= LEAST_SOUNDINGS[kind]
        for kind, _ in _lateral(options).values()
    )


class InBunches(Inversion):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        options, parameters = task.options, task.sample.problem.parameters
        if task.solver.regularisation.norm != "l2":
            raise InputError('bunches take only norm = "l2"; for other norms, invert all at once')

        def warn_if_idle(name: str, is_solved: bool, least: int) -> None:
            if not is_solved:
                warn(f"{name} has no effect, as nothing that it acts on is solved for")
            elif options.soundings < least:
                warn(f"{name} has no effect on a bunch of fewer than {least} soundings")

        for group, (kind, _) in _lateral(options).items():
            name = f"the lateral constraint on the {group}"
            warn_if_idle(name, group in parameters.groups, LEAST_SOUNDINGS[kind])
        if options.cable_weight:
            least = LEAST_SOUNDINGS.get(options.cable_constraint, 1)
            warn_if_idle("the cable's constraint", bool(parameters.solved & set(OFFSETS)), least)
        if _needs_positions(options):
            task.require_positions()

    def describe(self) -> list[tuple[str, str]]:
        task, options = self.task, self.task.options
        size = counted(options.soundings, "sounding")
        if options.soundings > 1:
            size += f", {counted(options.spacing, 'record')} apart"
        return [("Bunches", size), *time_needed(task, options.soundings), *memory_by_blocks(task)]

    def block_size(self, workers: int) -> int:
        count = self.task.options.soundings
        most = min(_MOST_SOUNDINGS // count, _MOST_BLOCKS // count**2)
        return int(max(min(super().block_size(workers), most), 1))

    def run(self, context: Context) -> Generator[Variables, None, None]:
        task, reach = self.task, self.task.options.soundings - 1
        offsets = task.options.spacing * np.arange(-reach, reach + 1)

        def solvers(skip: Container[int]) -> Iterator[BlockSolver]:
            for chunk, near in task.soundings.neighbourhoods(context.size, offsets, skip):
                yield _BunchSolver(chunk, near, task.options, task.solver)

        return context.solve_with(solvers)


def members(near: Integers, line: Floats, is_usable: NDArray[Any], count: int) -> NDArray[Any]:
    """Return which of each sounding's neighbours are in its bunch. It is the middle one of `near`.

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
class _BunchSolver:
    """Inverts the bunch of each sounding in one block."""

    read: Chunk  # the soundings in and around the block
    near: Integers  # (sounding, offset): rows of that
    options: Bunches
    alone: SoundingSolver

    def solve(self, problem: Problem, reasons: NDArray[Any]) -> Variables:
        options, alone, good = self.options, self.alone, np.flatnonzero(reasons == "")
        wide, near, count = self.read(), self.near[good], len(good)
        is_usable = wide.reasons == ""
        if _needs_positions(options):
            is_usable &= np.isfinite(np.add(wide.survey.x, wide.survey.y))
        chosen = members(near, np.asarray(wide.survey.line), is_usable, options.soundings)
        sizes, places = chosen.sum(axis=1), chosen[:, : near.shape[1] // 2].sum(axis=1)

        model, trade_off = np.zeros((count, problem.parameters.size)), np.zeros(count)
        misfit, counts = np.full(len(reasons), np.nan), np.zeros((3, count), dtype=np.int64)
        weights = {f"lateral_{group}": weight for group, (_, weight) in _lateral(options).items()}
        if options.cable_weight:
            weights["cable"] = options.cable_weight
        terms = {name: (np.full(count, weights[name]), np.zeros(count)) for name in weights}
        for size in np.unique(sizes).tolist():
            rows = np.flatnonzero(sizes == size)
            bunches = bunch_objective(
                wide, near[rows][chosen[rows]].reshape(-1, size), options, alone
            )
            fit, every = minimise(bunches), np.arange(len(rows))
            model[rows] = bunches.split(fit.model)[every, places[rows]]
            misfit[good[rows]], trade_off[rows] = fit.misfit, fit.trade_off
            counts[:, rows] = fit.iterations, size * fit.evaluations, fit.status
            for name, (value, _) in bunches.ties(fit.model, every).items():
                terms[name][1][rows] = value
        own = Objective.of(problem.take(good), alone.regularisation, alone.solver)
        at = own.evaluate(np.arange(count), model, jacobian=False)
        solution = Solution(model, at.predicted, at.misfit, trade_off, *counts)
        return outcome_variables(own, solution, reasons, alone.covariance, terms) | {
            "bunch_misfit": variable("sounding", misfit, "PhiD of the sounding's whole bunch")
        }
