"""Looks for a shift of each system's windows in time that fits the data much better."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aem._arrays import Floats
from aem.inversion.problem import Problem
from aem.physics.system import System, time_domain

_SHARES = (0.1, 0.25, 0.5, 1.0, 2.0)  # of the first window's delay; each is tried both ways
_ACROSS = 10  # shifts across the turn-off, for windows that seem to open in the on-time
_REFINEMENTS = 10


class Shift(NamedTuple):
    system: int
    seconds: float
    before: float  # the misfit
    after: float


def best_shifts(
    problem: Problem, misfit: Callable[[Problem], float], enough: float
) -> Iterator[Shift]:
    """For each system in turn, with those before it at their best, until the misfit is `enough`."""
    for index, system in enumerate(problem.data.systems):
        if not isinstance(system, System):
            continue
        fit = functools.cache(functools.partial(_misfit_at, problem, index, misfit))
        if fit(0.0) <= enough:
            return
        best = _refined(fit, _candidates(system))
        yield Shift(index, best, fit(0.0), fit(best))
        problem = _with_shift(problem, index, best)


def _with_shift(problem: Problem, index: int, seconds: float) -> Problem:
    systems = list(problem.data.systems)
    (system,) = time_domain([systems[index]])
    systems[index] = system._shifted(seconds)
    return replace(problem, data=replace(problem.data, systems=tuple(systems)))


def _misfit_at(
    problem: Problem, index: int, misfit: Callable[[Problem], float], seconds: float
) -> float:
    return misfit(_with_shift(problem, index, seconds))


def _candidates(system: System) -> Floats:
    """An error in timing matters in proportion to how soon after the turn-off the windows start."""
    first, (start, end) = np.asarray(system.windows)[0], system._turn_off
    half = 0.5 / system.base_frequency
    delay = max(abs((first.mean() - start + half / 2) % half - half / 2), np.ptp(first))
    shifts = min(delay, half / 50) * np.outer([-1, 1], _SHARES).ravel()
    across = np.linspace(start, end, _ACROSS * bool(system._in_on_time.any()))
    return np.unique(np.r_[0.0, shifts, across])


def _refined(fit: Callable[[float], float], candidates: Floats) -> float:
    """Halves the wider gap beside the best shift. Of equal fits, the least shift wins."""
    shifts = candidates.tolist()
    for _ in range(_REFINEMENTS + 1):
        best: float = min(shifts, key=lambda one: (fit(one), abs(one)))
        place = shifts.index(best)
        beside = max(shifts[max(place - 1, 0) : place + 2], key=lambda one: abs(one - best))
        shifts = sorted([*shifts, (best + beside) / 2])
    return best
