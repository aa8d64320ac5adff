"""Recognises decays that only chargeable ground explains."""

import numpy as np

from aem._arrays import Floats
from aem.errors import some_of, warn
from aem.inversion.options import Polarisation, Regularisation, Solver
from aem.inversion.parameters import Prior
from aem.inversion.problem import Problem, polarisation_priors
from aem.inversion.search.chargeable import needs_polarisation
from aem.jobs.reading.block_reader import TableBlock
from aem.jobs.reading.open_job import OpenJob
from aem.physics.earth import layer_thicknesses

_TRIED = 12  # of the most reversed soundings; and as many from all over the survey
_REVERSED = 5.0  # standard deviations, of all of a decay's reversed gates together
_FITTED = 2.0  # times the target misfit
_LEAST = 3  # soundings, as one or two may be couplings
_THICKNESS = layer_thicknesses(20, 500.0)


def _reversal(problem: Problem) -> Floats:
    """By how many standard deviations each sounding's Z data oppose a halfspace's."""
    halfspace = problem.with_earth(Prior(0.02), np.empty(0))
    usual = halfspace.predict(halfspace.reference)[0] - problem.data.without_ground(
        problem.primary()
    )
    is_plain = [
        one.coils[0].component == "z" and not one.total_field
        for one in problem.data.series_as_given
    ]
    against = -np.nan_to_num(np.sign(usual) * problem.observed) * problem.inverse_noise
    against = np.where((against > 1) & np.array(is_plain)[problem.data.given_series], against, 0)
    return np.asarray(
        against.sum(axis=1) / np.sqrt(np.maximum(np.count_nonzero(against, axis=1), 4))
    )


class PolarisationSearch:
    """It is shown every block of a job that does not solve for polarisation."""

    def __init__(self, opened: OpenJob) -> None:
        self._opened, self._count = opened, 0
        self._suspects: list[tuple[float, str, Problem]] = []

    def add(self, block: TableBlock) -> None:
        good = np.flatnonzero(block.reasons == "")
        size = _reversal(block.problem.take(good))
        self._count += int(np.count_nonzero(size > _REVERSED))
        for index in (one for one in np.argsort(-size)[:_TRIED].tolist() if size[one] > _REVERSED):
            row = good[index : index + 1]
            self._suspects.append(
                (size[index], block.table._place(row[0]), block.problem.take(row))
            )
        self._suspects = sorted(self._suspects, key=lambda one: -one[0])[:_TRIED]

    def warn(self, sample: TableBlock) -> bool:
        """Returns whether it did. The sample may hold decays that only fall too fast."""
        good, opened = np.flatnonzero(sample.reasons == ""), self._opened
        tried = {place: one for _, place, one in self._suspects}
        for row in good[:: len(good) // _TRIED + 1]:
            tried.setdefault(sample.table._place(row), sample.problem.take(slice(row, row + 1)))
        if len(tried) < _LEAST:
            return False
        priors, target = (
            polarisation_priors(Polarisation()),
            max(opened.job.solver.target_misfit, 1),
        )
        problem = Problem.join([*tried.values()]).with_earth(
            Prior(0.01), _THICKNESS, True, **priors
        )
        needs, misfit = needs_polarisation(problem, Regularisation(), Solver(target_misfit=target))
        places = np.array([*tried])[needs & (misfit < _FITTED * target)].tolist()
        if len(places) < max(_LEAST, len(self._suspects) / 3):
            return False
        reversed_ = f"{self._count:,} soundings change sign, and " * bool(self._count)
        warn(
            f"{opened.places()}the ground looks chargeable: {reversed_}{len(places)} of "
            f"{len(tried)} that were tried fit only with induced polarisation "
            f"({some_of(places, '; ', most=3)}). "
            "Without it they will show a false resistor, even if their negative gates are culled; "
            "add a [polarisation] table to a TOML job"
        )
        return True
