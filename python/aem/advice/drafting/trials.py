"""Inverts a few of a delivery's soundings as a draft says, to see how well it fits."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from aem._progress import report
from aem.advice.drafting.delivery import Delivery
from aem.advice.drafting.draft import Draft
from aem.errors import AemWarning, InputError
from aem.formats.places import Places
from aem.formats.tables.table import take_rows
from aem.inversion.calibration import calibrated
from aem.inversion.options import Solver
from aem.inversion.problem import Problem, usable
from aem.inversion.sounding_solver import TrialFit
from aem.jobs.binding import Binder
from aem.jobs.loading import completed, inversion_job

FITTED = 1.5  # a median misfit
_TRIED = 36  # soundings
_USUAL = 50  # trials, for a draft that takes some seconds
_EARTH = {"layers": 24, "depth": 600.0, "first_thickness": 2.0}
_SOLVER = Solver(min_improvement=2, max_iterations=60)


@dataclass(frozen=True)
class Trials:
    delivery: Delivery
    _made: Iterator[int] = field(default_factory=itertools.count)

    def problem(self, draft: Draft) -> Problem:
        """Of soundings from all over the survey. Raises InputError if none can be inverted."""
        delivery, places = self.delivery, Places(self.delivery.path, {})
        document = draft.without("processing").document()
        document["earth"] = _EARTH | {"conductivity": draft["earth", "conductivity"] or 0.01}
        rows = np.unique(np.linspace(0, len(delivery.sample) - 1, 4 * _TRIED).astype(np.int64))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AemWarning)  # the finished job is checked
            job, places = completed(inversion_job(document, places), places, delivery.source)
            reader = Binder(job, places, delivery.source).reader()
            block = reader.read(take_rows(delivery.sample, rows))
        sound = usable(block.reasons)
        problem = block.problem.take(sound[:: -(-len(sound) // _TRIED)])
        if job.calibration:
            systems = calibrated(problem, job.calibration)
            return replace(problem, data=replace(problem.data, systems=systems))
        return problem

    def fit(self, problem: Problem) -> TrialFit:
        made = next(self._made)
        report(made, max(_USUAL, made + 10), "likely trials")
        return TrialFit(problem, _SOLVER)

    def misfit_of(self, problem: Problem) -> float:
        """Return the median misfit. No fit counts as better than the noise."""
        return max(self.fit(problem).median_misfit, 1.0)

    def misfit(self, draft: Draft) -> float:
        """Infinite for a draft that cannot be run."""
        try:
            return self.misfit_of(self.problem(draft))
        except InputError:
            return np.inf


def fits_like(misfit: float, best: float) -> bool:
    return misfit <= max(FITTED, 1.3 * best)
