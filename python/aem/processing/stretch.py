"""An unbroken stretch of one flight line, and what smoothly layered ground would give along it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aem._arrays import Flags, Floats
from aem.inversion.chargeable import needs_polarisation
from aem.inversion.data_layout import Coil
from aem.inversion.minimise import minimise
from aem.inversion.objective import Objective
from aem.inversion.options import Polarisation, Regularisation, Solver
from aem.inversion.parameters import Prior, Unknowns
from aem.inversion.problem import Problem, build_problem, input_problems
from aem.inversion.regularisation import model_norm
from aem.physics.earth import layer_thicknesses
from aem.processing.along_line import quantile
from aem.survey.survey import Observations, Survey

_THICKNESS = layer_thicknesses(14, 400.0)
_QUICK = Solver(stop="target", min_improvement=5, max_iterations=30)
_STATION_SPACING, _LEAST_STRIDE = 4.0, 10  # flying heights, and soundings
_STATION_NOISE = 0.03  # of the data, beside their own
_FITTED = 2.0  # times the usual misfit
_MOST_GAIN = 5.0
_DENSEST = 100  # soundings in a flying height


def as_measured(survey: Survey, polarisation: Polarisation | None = None) -> Problem:
    """Every coil's secondary field side by side, over a few fixed layers."""
    parts = [
        Observations(one.system, one.secondary, one.noise, height_offset=one.height_offset)
        for one in survey.observations
    ]
    unknowns = Unknowns(Prior(0.02, min=1e-5, max=20), _THICKNESS, {}, {}, polarisation)
    return build_problem(replace(survey, observations=parts), unknowns)


def columns_by_coil(problem: Problem) -> dict[Coil, slice]:
    ends = np.cumsum([0, *map(problem.data.windows, problem.data.coils)]).tolist()
    return dict(zip(problem.data.coils, map(slice, ends, ends[1:]), strict=False))


def quick_fit(problem: Problem) -> tuple[Floats, Floats]:
    """Each sounding's smooth model, and its response."""
    solution = minimise(Objective(problem, model_norm(problem, Regularisation()), _QUICK))
    return solution.model, solution.predicted


def is_polarised(survey: Survey) -> Flags:
    """Whether each sounding is fitted by chargeable ground, and by no other."""
    problem = as_measured(survey, Polarisation())
    rows, found = np.flatnonzero(input_problems(problem) == ""), np.zeros(len(survey), dtype=bool)
    needs, misfit = needs_polarisation(
        problem.take(rows), Regularisation(), Solver(min_improvement=3)
    )
    usual = float(np.median(misfit)) if len(rows) else 1.0
    found[rows] = needs & (misfit < _FITTED * max(usual, 1))
    return found


@dataclass(frozen=True, eq=False)
class Stretch:
    """Its soundings are taken as evenly spaced."""

    problem: Problem  # from `as_measured`, with null data wherever the geometry is unusable
    step: float  # m between soundings

    @cached_property
    def is_known(self) -> Flags:
        return self.problem.inverse_noise > 0

    @cached_property
    def is_sound(self) -> Flags:
        """Whether each sounding has any data."""
        return np.asarray(self.is_known.any(axis=1))

    @cached_property
    def _usual_values(self) -> Floats:
        return quantile(self.problem.values, 0.5, self.is_sound[:, None])

    @cached_property
    def footprint(self) -> float:
        """The flying height, counted in soundings. Nothing on the ground looks much narrower."""
        height = self._usual_values[self.problem.parameters.value_groups["geometry"].start]
        return float(min(height / self.step, _DENSEST))

    @cached_property
    def _models(self) -> Floats:
        """Interpolated between stations, each fitted to the median of the soundings around it."""
        problem, rows = self.problem, np.flatnonzero(self.is_sound)
        stride = max(round(_STATION_SPACING * self.footprint), _LEAST_STRIDE)
        centres = np.unique(np.linspace(0, len(rows) - 1, len(rows) // stride + 2).astype(np.int64))
        groups = [rows[max(one - stride, 0) : one + stride + 1] for one in centres]

        def medians(values: Floats, where: Flags) -> Floats:
            return np.array([quantile(values[one], 0.5, where[one]) for one in groups])

        observed = medians(problem.observed, self.is_known)
        stations = replace(
            problem.take(rows[centres]),
            observed=observed,
            noise=np.hypot(medians(problem.noise, self.is_known), _STATION_NOISE * observed),
            values=medians(problem.values, np.isfinite(problem.values)),
        )
        every = np.arange(len(problem))
        return np.column_stack(
            [np.interp(every, rows[centres], one) for one in quick_fit(stations)[0].T]
        )

    def _response(self, values: Floats) -> Floats:
        return replace(self.problem, values=values).predict(self._models)[0]

    @cached_property
    def background(self) -> Floats:
        """The response of that smoothly varying ground, had the geometry been the usual one."""
        return self._response(np.tile(self._usual_values, (len(self.problem), 1)))

    @cached_property
    def gain(self) -> Floats:
        """The factor by which each sounding's own height and attitude change its data."""
        is_sound = self.is_sound[:, None]
        with np.errstate(all="ignore"):
            own = self._response(np.where(is_sound, self.problem.values, self._usual_values))
            gain = own / self.background
        # A response that passes through zero has no meaningful ratio.
        return np.where(gain > 0, np.clip(gain, 1 / _MOST_GAIN, _MOST_GAIN), 1.0)

    @cached_property
    def levelled(self) -> Floats:
        """The data, corrected to the usual geometry."""
        return np.where(self.is_known, self.problem.observed / self.gain, np.nan)

    @cached_property
    def noise(self) -> Floats:
        """The standard deviations of those."""
        return np.where(self.is_known, self.problem.noise / self.gain, np.nan)
