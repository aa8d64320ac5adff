"""An unbroken segment of one flight line: what layered ground would give along it, and stacking."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy  # which loads ndimage only when it is used

from aem._arrays import Flags, Floats
from aem.inversion.data_layout import Coil
from aem.inversion.options import Polarisation, Regularisation, Solver
from aem.inversion.parameters import Prior, Unknowns
from aem.inversion.problem import Problem, build_problem, input_problems
from aem.inversion.search.chargeable import needs_polarisation
from aem.inversion.sounding_solver import TrialFit
from aem.physics.earth import layer_thicknesses
from aem.survey.survey import Observations, Survey


def odd(width: float, least: int = 1) -> int:
    """The odd number of soundings that is nearest to that width."""
    return max(2 * int(width // 2) + 1, least)


def filled(values: Floats) -> Floats:
    """With nulls interpolated along the line. A datum that is null throughout becomes 0."""
    found, rows = values.copy(), np.arange(len(values))
    is_known = np.isfinite(values)
    for column in np.flatnonzero(~is_known.all(axis=0)):
        known = rows[is_known[:, column]]
        found[:, column] = np.interp(rows, known, values[known, column]) if len(known) else 0
    return found


def running_median(values: Floats, width: int) -> Floats:
    """Of values without nulls. It keeps a step or a slope as it is, and removes a narrow bump."""
    half = width // 2
    padded = np.pad(values.T, ((0, 0), (half, half)), mode="edge")
    # SciPy's median of a flat array is many times faster than that along an axis.
    flat = scipy.ndimage.median_filter(padded.ravel(), 2 * half + 1)
    return np.asarray(flat.reshape(padded.shape)[:, half : half + len(values)].T)


def median_of_known(values: Floats, width: int) -> Floats:
    """A running median that passes over nulls, so that a spike beside a gap is not repeated."""
    found = values.copy()
    for column, is_known in zip(found.T, np.isfinite(values.T), strict=True):
        if is_known.any():
            column[is_known] = scipy.ndimage.median_filter(column[is_known], width, mode="mirror")
    return found


def running_mean(values: Floats, width: int) -> Floats:
    return np.asarray(scipy.ndimage.uniform_filter1d(values, width, axis=0, mode="mirror"))


def quantile(values: Floats, share: float, where: Flags) -> Floats:
    """Of each datum's values that are chosen, without interpolation; NaN if none is."""
    ordered = np.sort(np.where(where, values, np.nan), axis=0)
    place = (share * (np.isfinite(ordered).sum(axis=0) - 1)).round().astype(np.int64)
    return np.asarray(np.take_along_axis(ordered, place[None].clip(0), axis=0)[0])


def runs(flags: Flags) -> list[slice]:
    """Each unbroken run of true values."""
    edges = np.flatnonzero(np.diff(np.r_[0, flags, 0])).tolist()
    return list(map(slice, edges[::2], edges[1::2]))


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
    solution = TrialFit(problem, _QUICK).solution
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
class LineSegment:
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


_SPIKE = 4.5  # standard deviations from the running median
_SPIKE_WINDOW = 9  # soundings
_NOISY = 2.0  # times the usual noise, beyond which a datum loses weight
_SIGNIFICANT = 3.0  # standard errors
_SCATTER_ERROR = 3.0  # times 1 / sqrt(soundings): the relative error of the scatter's variance


def stacked(stretch: LineSegment, widths: Floats) -> tuple[Floats, Floats]:
    """The data and their noise, (sounding, datum), for each datum's width in metres.

    Each datum is the middle of a straight line through its neighbours, so that a gap or the line's
    end causes no bias. The neighbours are first corrected to that sounding's own geometry.
    """
    data, stated, is_known = stretch.levelled, stretch.noise, stretch.is_known
    usual_noise = running_median(filled(stated), odd(10 * _SPIKE_WINDOW))
    random, lasting = _split_noise(stretch, usual_noise)
    departure = np.abs(data - median_of_known(data, _SPIKE_WINDOW))
    is_used = is_known & (departure <= _SPIKE * np.maximum(usual_noise, random))
    with np.errstate(all="ignore"):
        weight = np.where(is_used, np.minimum(_NOISY * usual_noise / stated, 1) ** 2, 0)
    found, variance = data.copy(), stated**2
    counts = np.array([odd(width / stretch.step) for width in widths])
    for count in np.unique(counts[counts > 1]).tolist():
        parts = (np.nan_to_num(one[:, counts == count]) for one in (data, random, weight))
        middle, spread, is_fitted = _local_line(count, *parts)
        chosen = np.zeros(data.shape, dtype=bool)
        chosen[:, counts == count] = is_fitted & is_known[:, counts == count]
        found[chosen] = middle[chosen[:, counts == count]]
        variance[chosen] = spread[chosen[:, counts == count]] + lasting[chosen] ** 2
    return found * stretch.gain, np.sqrt(variance) * stretch.gain


def _local_line(
    count: int, data: Floats, noise: Floats, weight: Floats
) -> tuple[Floats, Floats, Flags]:
    """Its value at each sounding, the variance of that, and whether it has any data."""
    place = np.arange(count) - count // 2

    def moments(values: Floats, highest: int) -> list[Floats]:
        kernels = (place.astype(float) ** power for power in range(highest + 1))
        return [scipy.ndimage.correlate1d(values, one, axis=0, mode="constant") for one in kernels]

    total, first, second = moments(weight, 2)
    determinant = total * second - first**2
    # Too few neighbours fix no slope, and then the mean serves.
    has_slope = (total > 2.5) & (determinant > 0.1 * total * second)
    with np.errstate(all="ignore"):
        level = np.where(has_slope, second / determinant, 1 / total)
        slope = np.where(has_slope, -first / determinant, 0)
        sums, squares = moments(weight * data, 1), moments((weight * noise) ** 2, 2)
        variance = level**2 * squares[0] + 2 * level * slope * squares[1] + slope**2 * squares[2]
        return level * sums[0] + slope * sums[1], variance, total > 1e-9


def _split_noise(stretch: LineSegment, usual: Floats) -> tuple[Floats, Floats]:
    """The part of the noise that differs from one sounding to the next, and the part that does not.

    Only the first averages away. It shows in the data's second differences along the line. The rest
    of the stated noise is calibration, or has been smoothed by the contractor already.
    """
    data, stated = stretch.levelled, stretch.noise
    with np.errstate(all="ignore"):
        bend = np.diff(data, 2, axis=0) / (np.sqrt(6) * usual[1:-1])
        is_known = np.isfinite(bend)
        if not is_known.any():
            return np.zeros(data.shape), stated
        share = np.nan_to_num((quantile(np.abs(bend), 0.5, is_known) / 0.6745) ** 2)
        error = _SCATTER_ERROR / np.sqrt(is_known.sum(axis=0))
        size = np.abs(running_median(filled(data), _SPIKE_WINDOW))
        strength = np.nan_to_num(quantile(size / usual, 0.5, np.isfinite(data))) ** 2
    # A gate's own scatter is too uncertain to show a small lasting share. Those of a whole decay
    # are not, if that share is one percentage of the data.
    lasting = np.where(1 - share > _SIGNIFICANT * np.minimum(error, 0.2), 1 - share, 0)
    for columns in columns_by_coil(stretch.problem).values():
        lever = strength[columns] / error[columns]
        deficit = np.sum(lever * (1 - share[columns]) / error[columns])
        if deficit > _SIGNIFICANT * np.linalg.norm(lever):
            shared = np.minimum(strength[columns] * deficit / (lever @ lever), 1)
            lasting[columns] = np.maximum(lasting[columns], shared)
    random = np.where(share > 1 + _SIGNIFICANT * error, share, 1 - lasting)
    own = np.where(stated > _NOISY * usual, stated, usual)
    return own * np.sqrt(random), usual * np.sqrt(lasting)
