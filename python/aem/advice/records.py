"""Reads every sounding of a survey, for faults, wild soundings and chargeable ground.

A survey is too large to invert here. So each search keeps its likeliest suspects as the blocks go
by, and inverts only those.
"""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from aem._arrays import Floats
from aem._progress import tracked
from aem.advice import thresholds
from aem.advice.trials import patient_fit, tried_rows
from aem.errors import counted, some_of, warn
from aem.inversion.options import Polarisation, Regularisation, Solver
from aem.inversion.parameters import Prior
from aem.inversion.problem import Problem, polarisation_priors
from aem.inversion.search.chargeable import needs_polarisation
from aem.inversion.sounding_solver import SoundingSolver
from aem.methods.preparation import Setup
from aem.methods.task import READ_AT_ONCE, Block, Soundings
from aem.physics.earth import layer_thicknesses
from aem.physics.system import time_domain
from aem.survey.culling import CULLED

_EXAMPLES = 5  # of each kind of fault
_THICKNESS = layer_thicknesses(20, 500.0)


class _Suspect(NamedTuple):
    score: float
    place: str
    problem: Problem


def check_every_record(
    setup: Setup[Soundings], survey: Soundings, sample: Block, is_processed: bool = False
) -> int:
    """Warn of each kind of fault, with examples. Return how many soundings can be inverted.

    `is_processed` says that the job will process them, which may well remove the wild ones.
    """
    sound_count, reversed_count, faults = 0, 0, _Faults()
    odd: list[_Suspect] = []
    most_reversed: list[_Suspect] = []
    problem = sample.problem
    may_polarise = not problem.parameters.is_chargeable and bool(time_domain(problem.data.systems))
    for block in tracked(survey.blocks(), len(survey.records), "records checked", READ_AT_ONCE):
        faults.add(block)
        sound = block.problem.take(block.sound_rows)
        sound_count += len(sound)
        if len(sound):
            odd = _likeliest(odd, block, _oddness(sound), thresholds.SUSPECTS)
        if len(sound) and may_polarise:
            reversal = _reversal(sound)
            reversed_count += int(np.count_nonzero(reversal > thresholds.REVERSED))
            most_reversed = _likeliest(most_reversed, block, reversal, thresholds.POLARISED_TRIED)
    faults.warn()
    most_reversed = [suspect for suspect in most_reversed if suspect.score > thresholds.REVERSED]
    if may_polarise and (message := _polarisation(setup, sample, most_reversed, reversed_count)):
        warn(survey.place() + message, "polarisation")
    elif odd and not is_processed:
        _warn_of_wild_soundings(setup.solver, sample, odd)
    return sound_count


class _Faults:
    """Counts the messages of each kind, which are those that differ only in their numbers."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._examples: dict[str, list[str]] = {}

    def add(self, block: Block) -> None:
        reasons = [block.fault_at(row) for row in np.flatnonzero(block.reasons != "").tolist()]
        for message in dict.fromkeys([*reasons, *block.faults]):
            if CULLED not in message:
                kind = re.sub(r"'.*'|-?\d[\d.e+-]*", "", message)
                self._counts[kind] += 1
                if self._counts[kind] <= _EXAMPLES:
                    self._examples.setdefault(kind, []).append(message)

    def warn(self) -> None:
        for kind, messages in self._examples.items():
            if more := self._counts[kind] - len(messages):
                messages = [*messages, f"and {more:,} more like these"]
            warn("\n  ".join(messages), "soundings")


def _likeliest(
    suspects: list[_Suspect], block: Block, scores: Floats, count: int
) -> list[_Suspect]:
    """Keep the highest scores, among those so far and those of a block's sound soundings."""
    highest = np.argsort(-scores)[:count]
    newcomers = [
        _Suspect(score, block.place(row), block.problem.take(np.array([row])))
        for score, row in zip(scores[highest], block.sound_rows[highest].tolist(), strict=True)
    ]
    return sorted([*suspects, *newcomers], key=lambda suspect: -suspect.score)[:count]


def _oddness(problem: Problem) -> Floats:
    """Return how far each sounding's data and height lie from their running median, as a χ²."""
    from scipy.ndimage import median_filter

    def departure(values: Floats) -> tuple[Floats, Floats]:
        known = np.isfinite(values)
        rows = np.maximum.accumulate(np.where(known, np.arange(len(values))[:, None], 0))
        filled = np.nan_to_num(np.take_along_axis(values, rows, axis=0))
        usual = median_filter(filled, (thresholds.RUNNING_MEDIAN, 1), mode="mirror")
        return np.where(known, filled - usual, 0), usual

    change, _ = departure(problem.observed)
    noise = np.fmin(problem.noise, departure(problem.noise)[1])
    squares = np.divide(change, noise, out=np.zeros(change.shape), where=noise > 0) ** 2
    height, usual = departure(problem.group("geometry")[:, :1])
    # The response falls about as the cube of the height, and its noise is about 3%.
    return np.asarray(squares.mean(axis=1) + (100 * height / np.maximum(usual, 1))[:, 0] ** 2)


def _warn_of_wild_soundings(
    solver: SoundingSolver, sample: Block, suspects: list[_Suspect]
) -> None:
    """Name the suspects that no model fits, if the survey's other soundings do fit."""
    rows, target = tried_rows(sample), solver.solver.target_misfit
    if not len(rows):
        return
    usual = patient_fit(sample.problem.take(rows), solver).median_misfit
    if thresholds.is_unfitted(usual, target):
        return
    misfits = patient_fit(Problem.join([suspect.problem for suspect in suspects]), solver).misfits
    wild = [
        f"{suspects[index].place} ({misfits[index]:,.0f})"
        for index in np.argsort(-misfits)
        if thresholds.is_unfitted(misfits[index], max(target, 2 * usual))
    ]
    if wild:
        warn(
            f"no model fits {counted(len(wild), 'wild sounding')}, where the usual misfit is "
            f"{usual:.2f}: {some_of(wild, '; ')}. Look there for a spike, a coupling, a wrong "
            "height or ground that is not layered",
            "soundings",
        )


def _reversal(problem: Problem) -> Floats:
    """Return by how many standard deviations each sounding's Z data oppose a halfspace's."""
    halfspace, data = problem.with_earth(Prior(0.02), np.empty(0)), problem.data
    usual = halfspace.predict(halfspace.reference)[0] - data.without_ground(problem.primary())
    is_plain_z = [
        series.coils[0].component == "z" and not series.total_field
        for series in data.series_as_given
    ]
    against = -np.nan_to_num(np.sign(usual) * problem.observed) * problem.inverse_noise
    against = np.where((against > 1) & np.array(is_plain_z)[data.given_series], against, 0)
    gates = np.maximum(np.count_nonzero(against, axis=1), 4)  # so that a lone spike counts less
    return np.asarray(against.sum(axis=1) / np.sqrt(gates))


def _polarisation(
    setup: Setup[Soundings], sample: Block, suspects: list[_Suspect], reversed_count: int
) -> str | None:
    """Return advice, if only chargeable ground fits. The sample's decays may just fall too fast."""
    tried, sound = {suspect.place: suspect.problem for suspect in suspects}, sample.sound_rows
    for row in sound[:: len(sound) // thresholds.POLARISED_TRIED + 1].tolist():
        tried.setdefault(sample.place(row), sample.problem.take(slice(row, row + 1)))
    if len(tried) < thresholds.LEAST_POLARISED:
        return None
    priors, target = polarisation_priors(Polarisation()), max(setup.solver.solver.target_misfit, 1)
    problem = Problem.join([*tried.values()]).with_earth(Prior(0.01), _THICKNESS, True, **priors)
    needs, misfit = needs_polarisation(problem, Regularisation(), Solver(target_misfit=target))
    places = np.array([*tried])[needs & (misfit < thresholds.POLARISED_FIT * target)].tolist()
    if len(places) < max(thresholds.LEAST_POLARISED, len(suspects) / 3):
        return None
    signs = f"{reversed_count:,} soundings change sign, and " if reversed_count else ""
    job = "a TOML job"
    if len(setup.soundings.surveys) > 1:
        job = f"{setup.soundings.place().removesuffix(': ')}, which lists the surveys"
    mend = setup.soundings.mend(
        in_job=f"add a [polarisation] table to {job}",
        in_python="invert with polarisation=aem.Polarisation()",
    )
    return (
        f"the ground looks chargeable: {signs}{len(places)} of {len(tried)} that were tried fit "
        f"only with induced polarisation ({some_of(places, '; ', most=3)}). Without it they will "
        f"show a false resistor, even if their negative gates are culled; {mend}"
    )
