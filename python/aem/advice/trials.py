"""Inverts a few of a survey's soundings, to find what only a fit can show, such as bad timing."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aem._arrays import Floats, Integers
from aem.advice import thresholds
from aem.errors import warn
from aem.inversion.layering import depth_below_model
from aem.inversion.problem import Problem
from aem.inversion.sounding_solver import SoundingSolver, TrialFit
from aem.jobs.soundings import TableSoundings
from aem.jobs.spec import SystemData
from aem.methods.preparation import Setup
from aem.methods.task import Block, Soundings
from aem.physics.system import System, time_domain
from aem.survey.result import Status

Lines = list[tuple[str, str]]  # what `aem check` prints: each a label and its text

_SHARES = (0.1, 0.25, 0.5, 1.0, 2.0)  # of the first window's delay; each shift is tried both ways
_LONGEST_DELAY = 1 / 50  # of a half period, that those are shares of
_ACROSS = 10  # shifts across the turn-off, for windows that seem to open in the on-time
_REFINEMENTS = 10


def tried_rows(sample: Block) -> Integers:
    """Choose a few sound soundings from all over a sample."""
    sound = sample.sound_rows
    count = min(thresholds.TRIED, len(sound))
    return sound[np.linspace(0, len(sound) - 1, count, dtype=np.int64)]


def patient_fit(problem: Problem, solver: SoundingSolver) -> TrialFit:
    """Fit as the job says, but with enough iterations whatever it allows."""
    iterations = max(solver.solver.max_iterations, thresholds.PATIENT_ITERATIONS)
    return TrialFit(
        problem, replace(solver.solver, max_iterations=iterations), solver.regularisation
    )


def is_below_noise(problem: Problem) -> bool:
    strongest = np.max(np.abs(np.nan_to_num(problem.observed)) * problem.inverse_noise, axis=1)
    return bool(np.median(strongest) < thresholds.LEAST_SIGNAL)


def _system_tables(survey: Soundings) -> tuple[SystemData, ...]:
    return survey.job.system if isinstance(survey, TableSoundings) else ()


def review_fit(setup: Setup[Soundings], survey: Soundings, sample: Block) -> Lines:
    """Invert a few of a survey's soundings, and warn if they fit far too badly or too well."""
    rows = tried_rows(sample)
    if not len(rows):
        return []
    problem, solver = sample.problem.take(rows), setup.solver.solver
    fit = TrialFit(problem, solver, setup.solver.regularisation)
    misfit = patient = fit.median_misfit
    if np.mean(fit.solution.status == Status.ITERATION_LIMIT) > 0.5:
        patient = patient_fit(problem, setup.solver).median_misfit
    if patient < misfit / thresholds.NEEDS_ITERATIONS:
        warn(
            f"{setup.soundings.place('solver', 'max_iterations')}the soundings that were tried "
            f"reached the limit on iterations, with a median misfit of {misfit:,.2f}; with more "
            f"they reach {patient:,.2f}, so raise max_iterations",
            "fit",
        )
    timing, retiming = _timing(survey, problem, setup.solver)
    if retiming:
        warn(retiming, "timing")
    elif thresholds.is_unfitted(patient, solver.target_misfit):
        warn(_unfitted_advice(survey, problem), "fit")
    elif misfit < thresholds.OVERFITTED * min(solver.target_misfit, 1) or is_below_noise(problem):
        warn(
            f"{survey.place()}the misfit is far too low, or the data lie below their noise: the "
            f"soundings that were tried have a median misfit of {misfit:.2g} with next to no "
            "change to the starting model, which is what the result will show. Check that the "
            "noise is in the data's units, and the data in the system's",
            "noise",
        )
    else:
        setup.warn_if_shallow(sample, depth_below_model(fit.variables))
    tried = f"{len(rows)} soundings, each alone, have a median" if len(rows) > 1 else "it has a"
    lines = [("Trial", f"{tried} misfit of {misfit:,.2f}")]
    if time_domain(problem.data.systems):
        lines.append(("Timing", timing))
    return lines


def _unfitted_advice(survey: Soundings, problem: Problem) -> str:
    start, system = np.median(problem.group("conductivity")), "the system's file"
    if any(table.builtin for table in _system_tables(survey)):
        system = "that the built-in system's base frequency and windows are the survey's"
    return (
        f"{survey.place()}the soundings that were tried are far from fitted. Unless another "
        "warning explains it, check that the noise is in the data's units and not relative; that "
        f"tx_height is above the ground; the receiver's offsets; {system}; the data's signs and "
        f"units, against the survey's report; and that {start:g} S/m (not ohm-m) is a fair start"
    )


def _timing(survey: Soundings, problem: Problem, solver: SoundingSolver) -> tuple[str, str]:
    """Return what is found of the windows' times; and advice, if that matters."""
    least = max(solver.solver.target_misfit, 1)

    def misfit(trial: Problem) -> float:
        return float(np.median(np.maximum(patient_fit(trial, solver).misfits, least)))

    shifts = list(best_shifts(problem, misfit, thresholds.WELL_TIMED * least))
    useful = [shift for shift in shifts if shift.before > thresholds.WELL_TIMED * shift.after]
    if not useful:
        return "no shift of the windows would fit much better", ""
    before, after = shifts[0].before, useful[-1].after
    given = {index: table.time_shift for index, table in enumerate(_system_tables(survey))}
    keys = " and ".join(
        f"time_shift = {given.get(index, 0) + seconds:.4g} for system {index + 1}"
        for index, seconds, _, _ in useful
    )
    finding = f"the median misfit falls from {before:,.2f} to {after:,.2f} with {keys}"
    # A shift that leaves the data far from fitted only makes up for some other mistake.
    if before < thresholds.MISTIMED * after or after > thresholds.RETIMED * least:
        return finding, ""
    where = survey.mend("the [[system]] table, or to the system file's shift", "its windows")
    return finding, (
        f"{survey.place('system', useful[0].system)}the windows' times look wrong: {finding} (in "
        f"seconds). Add that to {where}, if the survey's report allows it"
    )


class Shift(NamedTuple):
    system: int
    seconds: float
    before: float  # the misfit
    after: float


def best_shifts(
    problem: Problem, misfit: Callable[[Problem], float], enough: float
) -> Iterator[Shift]:
    """Yield the best shift of each system's windows in turn, until the misfit is `enough`."""
    for index, system in enumerate(problem.data.systems):
        if not isinstance(system, System):
            continue
        fit = functools.cache(functools.partial(_misfit_at, problem, index, misfit))
        if fit(0.0) <= enough:
            return
        best = _refined(fit, _candidate_shifts(system))
        yield Shift(index, best, fit(0.0), fit(best))
        problem = _with_shift(problem, index, best)


def _with_shift(problem: Problem, index: int, seconds: float) -> Problem:
    systems = list(problem.data.systems)
    systems[index] = systems[index]._shifted(seconds)
    return replace(problem, data=replace(problem.data, systems=tuple(systems)))


def _misfit_at(
    problem: Problem, index: int, misfit: Callable[[Problem], float], seconds: float
) -> float:
    return misfit(_with_shift(problem, index, seconds))


def _candidate_shifts(system: System) -> Floats:
    """Return shifts in proportion to the first window's delay, as an error in timing matters so."""
    first, (start, end) = np.asarray(system.windows)[0], system._turn_off
    half = 0.5 / system.base_frequency
    delay = max(abs((first.mean() - start + half / 2) % half - half / 2), np.ptp(first))
    shifts = min(delay, half * _LONGEST_DELAY) * np.outer([-1, 1], _SHARES).ravel()
    across = np.linspace(start, end, _ACROSS) if system._in_on_time.any() else np.empty(0)
    return np.unique(np.r_[0.0, shifts, across])


def _refined(fit: Callable[[float], float], candidates: Floats) -> float:
    """Keep halving the wider gap beside the best shift. Of equal fits, the least shift wins."""
    shifts = candidates.tolist()
    for _ in range(_REFINEMENTS + 1):
        best: float = min(shifts, key=lambda shift: (fit(shift), abs(shift)))
        place = shifts.index(best)
        beside = max(shifts[max(place - 1, 0) : place + 2], key=lambda shift: abs(shift - best))
        shifts = sorted([*shifts, (best + beside) / 2])
    return best
