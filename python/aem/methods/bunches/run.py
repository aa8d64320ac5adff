"""Chooses each sounding's bunch, inverts it, and keeps that sounding's model."""

from collections.abc import Callable, Container, Generator, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats, Integers
from aem.errors import InputError, counted, warn
from aem.inversion.minimise import minimise
from aem.inversion.objective import Objective
from aem.inversion.outcome import Solution, outcome_variables
from aem.inversion.parameters import ParameterLayout
from aem.inversion.problem import Problem
from aem.inversion.regularisation import model_norm
from aem.inversion.sounding_solver import SoundingSolver
from aem.methods.bunches.constraints import LEAST_SOUNDINGS, OFFSETS, Cable, Lateral
from aem.methods.bunches.objective import BunchObjective
from aem.methods.bunches.options import Bunches
from aem.methods.context import BlockSolver, Context
from aem.methods.contract import Inversion
from aem.methods.cost import memory_by_blocks, time_needed
from aem.methods.task import Block, Task
from aem.survey.result import Variables, variable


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
