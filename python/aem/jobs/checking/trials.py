"""Inverts a few of a job's soundings, to find what only a fit can show.

Advice that changes the data is given only if the job fails as it stands, and fits once the advice
is taken. Data that are ten times too large are often fitted as well by more conductive ground, so
a better fit alone proves nothing.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from aem._arrays import Floats, Integers
from aem.errors import counted, some_of, warn
from aem.formats.tables.table import Table
from aem.inversion.data_layout import Coil
from aem.inversion.layering import depth_below_model
from aem.inversion.problem import Problem
from aem.inversion.sounding_solver import SoundingSolver
from aem.jobs.checking.plausibility import likely_factor
from aem.jobs.checking.timing import best_shifts
from aem.jobs.reading.block_reader import BlockReader, TableBlock
from aem.jobs.reading.open_job import OpenJob
from aem.jobs.running.summary import is_unfitted
from aem.physics.system import component_title, time_domain
from aem.survey.result import Status, Variables

_MODELLED = 9  # soundings
_ENOUGH_ITERATIONS = 60
_TOO_LOW = 0.1  # times the target misfit
_LEAST_SIGNAL = 3.0  # times the noise, in a typical sounding's best window
_SUSPECTS = 60  # the soundings least like those beside them, which are inverted
_WELL_TIMED, _MISTIMED = 1.3, 2.0  # factors by which a shift of the windows lowers the misfit,
_MENDED = 5.0  # and times the target, to which it must
_BESIDE = 7  # soundings in the running median


def _modelled(block: TableBlock) -> Integers:
    good = np.flatnonzero(block.reasons == "")
    return good[np.linspace(0, len(good) - 1, min(_MODELLED, len(good)), dtype=np.int64)]


def _fit(reader: BlockReader, problem: Problem, patiently: bool = False) -> Variables:
    """Each sounding alone and smooth; `patiently`, with enough iterations whatever the job
    allows."""
    solver = reader.solver.solver
    if patiently:
        solver = replace(solver, max_iterations=max(solver.max_iterations, _ENOUGH_ITERATIONS))
    smooth = replace(reader.solver.regularisation, norm="l2")
    method = SoundingSolver(smooth, solver)
    return method.solve(problem, np.full(len(problem), "", dtype=object))


def _misfits(found: Variables) -> Floats:
    return np.asarray(np.nan_to_num(found["misfit"].data, nan=np.inf))


def _is_below_noise(problem: Problem) -> bool:
    best = np.max(np.abs(np.nan_to_num(problem.observed)) * problem.inverse_noise, axis=1)
    return bool(np.median(best) < _LEAST_SIGNAL)


def trial_fit(opened: OpenJob, block: TableBlock) -> list[tuple[str, str]]:
    """Inverts a few soundings as the job says, and warns if they fit far too badly or too well."""
    if not len(rows := _modelled(block)):
        return []
    problem, solver = block.problem.take(rows), opened.job.solver
    found = _fit(opened.reader, problem)
    misfit = patient = float(np.median(_misfits(found)))
    if np.mean(found["status"].data == Status.ITERATION_LIMIT) > 0.5:
        patient = float(np.median(_misfits(_fit(opened.reader, problem, patiently=True))))
    if patient < misfit / 1.5:
        warn(
            f"{opened.places('solver', 'max_iterations')}the soundings that were tried reached "
            f"the limit on iterations, with a median misfit of {misfit:,.2f}; with more they reach "
            f"{patient:,.2f}, so raise max_iterations"
        )
    timing, advice = _timing(opened, problem)
    if advice or is_unfitted(patient, solver.target_misfit):
        warn(advice or _unfitted_advice(opened, problem))
    elif misfit < _TOO_LOW * min(solver.target_misfit, 1) or _is_below_noise(problem):
        warn(
            f"{opened.places()}the misfit is far too low, or the data lie below their noise: the "
            f"soundings that were tried have a median misfit of {misfit:.2g} with next to no "
            "change to the starting model, which is what the result will show. Check that the "
            "noise is in the data's units, and the data in the system's"
        )
    else:
        opened.warn_if_shallow(problem.parameters, depth_below_model(found))
    tried = f"{len(rows)} soundings, each alone, have a median" if len(rows) > 1 else "it has a"
    trial = f"{tried} misfit of {misfit:,.2f}"
    return [("Trial", trial)] + [("Timing", timing)] * bool(time_domain(problem.data.systems))


def _timing(opened: OpenJob, problem: Problem) -> tuple[str, str]:
    """What is found of the windows' times; and advice, if that matters."""
    least = max(opened.job.solver.target_misfit, 1)

    def misfit(trial: Problem) -> float:
        found = _misfits(_fit(opened.reader, trial, patiently=True))
        return float(np.median(np.maximum(found, least)))

    shifts = list(best_shifts(problem, misfit, _WELL_TIMED * least))
    useful = [one for one in shifts if one.before > _WELL_TIMED * one.after]
    if not useful:
        return "no shift of the windows would fit much better", ""
    before, after = shifts[0].before, useful[-1].after
    keys = " and ".join(
        f"time_shift = {opened.job.system[one.system].time_shift + one.seconds:.4g} for system "
        f"{one.system + 1}"
        for one in useful
    )
    found = f"the median misfit falls from {before:,.2f} to {after:,.2f} with {keys}"
    # A shift that leaves the data far from fitted only makes up for some other mistake.
    if before < _MISTIMED * after or after > _MENDED * least:
        return found, ""
    return found, (
        f"{opened.places('system', useful[0].system)}the windows' times look wrong: {found} (in "
        "seconds). Add that to the [[system]] table, or to the system file's shift, if the "
        "survey's report allows it"
    )


def _unfitted_advice(opened: OpenJob, problem: Problem) -> str:
    start = np.median(problem.group("conductivity"))
    is_builtin = any(one.builtin for one in opened.job.system)
    system = (
        "that the built-in system's base frequency and windows are the survey's"
        if is_builtin
        else "the system's file"
    )
    return (
        f"{opened.places()}the soundings that were tried are far from fitted. Unless another "
        "warning explains it, check that the noise is in the data's units and not relative; that "
        f"tx_height is above the ground; the receiver's offsets; {system}; the data's units, "
        f"against the survey's report; and that {start:g} S/m (not ohm-m) is a fair start"
    )


def signs_and_scales(opened: OpenJob, block: TableBlock) -> Iterator[str]:
    """Names the data and primary fields that have a wrong sign or a wrong power of ten."""
    if not len(rows := _modelled(block)):
        return
    problem, observations = block.problem.take(rows), block.survey.observations
    factors = {
        coil: likely_factor(
            problem, coil, observations[coil.system].secondary[coil.component][rows]
        )
        for coil in problem.data.coils
    }
    is_proved = set(factors.values()) != {1} and _is_proved(
        opened, block.table, problem, rows, factors
    )
    geometry = problem.group("geometry")
    primaries = problem.primary() * problem.group("scale_factor")
    for position, coil in sorted(enumerate(problem.data.coils), key=lambda pair: pair[1]):
        one, key = observations[coil.system], ("system", coil.system, coil.component)
        name = f"the {component_title(coil.component)} data of system {coil.system + 1}"
        if is_proved and (factor := factors[coil]) != 1:
            advice = _advice(name, factor, one.system.units)
            if _is_ambiguous(factor):
                advice += (
                    f". But first see that {np.median(geometry[:, 0]):.0f} m is the height above "
                    "the ground, and that the survey's report gives those units"
                )
            yield opened.places(*key, "data") + advice
        if one.primary and coil.component != "y":
            with np.errstate(all="ignore"):
                ratio = one.primary[coil.component][rows] / primaries[:, position]
            ratio = np.median(ratio[np.isfinite(ratio) & (ratio != 0)].tolist() or [1.0])
            factor = float(np.sign(ratio) * 10.0 ** np.round(np.log10(abs(ratio) or 1)))
            if factor != 1:
                advice = _advice(f"the primary fields of {name}", factor, one.system.units)
                yield opened.places(*key, "primary") + advice


def _is_ambiguous(factor: float) -> bool:
    """Whether a wrong height or another earth could have the same effect."""
    return abs(factor) in (0.01, 0.1, 10, 100)


def _is_proved(
    opened: OpenJob, table: Table, problem: Problem, rows: Integers, factors: dict[Coil, float]
) -> bool:
    reader, target = opened.reader, max(opened.job.solver.target_misfit, 1)
    if not any(map(_is_ambiguous, factors.values())):
        if _is_below_noise(problem):
            return True
        return bool(np.median(_misfits(_fit(reader, problem, patiently=True))) > 3 * target)
    as_given = np.median(_misfits(_fit(reader, problem, patiently=True)))
    if not is_unfitted(as_given, target):
        return False
    # A field of noise may be in the same wrong units as the data, or in the right ones.
    trials = [_divided(reader, factors, parts) for parts in (["data"], ["data", "noise"])]
    misfits = [_misfits(_fit(one, one.read(table).problem.take(rows), True)) for one in trials]
    return bool(min(map(np.median, misfits)) < as_given / 10)


def _divided(reader: BlockReader, factors: dict[Coil, float], parts: list[str]) -> BlockReader:
    systems = [replace(one, components=dict(one.components)) for one in reader.systems]
    for (system, component), factor in factors.items():
        bounds = systems[system].components[component]
        systems[system].components[component] = bounds | {
            part: replace(
                bounds[part], sign=bounds[part].sign / (abs(factor) if part == "noise" else factor)
            )
            for part in parts
            if part in bounds
        }
    return replace(reader, systems=systems)


def _advice(name: str, factor: float, units: str) -> str:
    faults, mends = [], []
    if factor < 0:
        faults.append("sign-flipped")
        mends.append("add or remove a minus sign before the field's name")
    if abs(factor) != 1:
        faults.append(f"scaled by {abs(factor):g}, a power of ten")
        mends.append(
            f"the system's units are {units}, so correct its output scaling or write '* "
            f"{1 / abs(factor):g}' after the field's name"
        )
    return f"{name} look {' and '.join(faults)}; {'; '.join(mends)}"


class OutlierSearch:
    """Finds the soundings that no model fits, in a survey that is too large to invert here.

    It is shown every block, keeps the soundings that are least like those beside them, and then
    inverts only those.
    """

    def __init__(self, opened: OpenJob) -> None:
        self._opened = opened
        self._suspects: list[tuple[float, str, Problem]] = []

    def add(self, block: TableBlock) -> None:
        good = np.flatnonzero(block.reasons == "")
        if not len(good):
            return
        oddness = _oddness(block.problem.take(good))
        for index in np.argsort(-oddness)[:_SUSPECTS].tolist():
            row = good[index : index + 1]
            self._suspects.append(
                (oddness[index], block.table._place(row[0]), block.problem.take(row))
            )
        self._suspects = sorted(self._suspects, key=lambda one: -one[0])[:_SUSPECTS]

    def warn(self, sample: TableBlock) -> None:
        """`sample` shows how well the survey's soundings usually fit."""
        reader, target = self._opened.reader, self._opened.job.solver.target_misfit
        if not self._suspects or not len(rows := _modelled(sample)):
            return
        usual = float(np.median(_misfits(_fit(reader, sample.problem.take(rows), True))))
        _, places, problems = zip(*self._suspects, strict=True)
        misfits = _misfits(_fit(reader, Problem.join(problems), patiently=True))
        wild = [i for i in np.argsort(-misfits) if is_unfitted(misfits[i], max(target, 2 * usual))]
        if wild and not is_unfitted(usual, target):
            listed = some_of([f"{places[i]} ({misfits[i]:,.0f})" for i in wild], "; ")
            warn(
                f"no model fits {counted(len(wild), 'wild sounding')}, where the usual misfit is "
                f"{usual:.2f}: {listed}. Look there for a spike, a coupling, a wrong height or "
                "ground that is not layered"
            )


def _oddness(problem: Problem) -> Floats:
    """How far each sounding's data and height lie from their running median along the survey."""
    from scipy.ndimage import median_filter

    def departure(values: Floats) -> tuple[Floats, Floats]:
        known = np.isfinite(values)
        rows = np.maximum.accumulate(np.where(known, np.arange(len(values))[:, None], 0))
        filled = np.nan_to_num(np.take_along_axis(values, rows, axis=0))
        usual = median_filter(filled, (_BESIDE, 1), mode="mirror")
        return np.where(known, filled - usual, 0), usual

    change, _ = departure(problem.observed)
    noise = np.fmin(problem.noise, departure(problem.noise)[1])
    squares = np.divide(change, noise, out=np.zeros(change.shape), where=noise > 0) ** 2
    height, usual = departure(problem.group("geometry")[:, :1])
    # The response falls about as the cube of the height, and its noise is about 3%.
    return np.asarray(squares.mean(axis=1) + (100 * height / np.maximum(usual, 1))[:, 0] ** 2)
