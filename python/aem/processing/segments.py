"""An unbroken segment of one flight line: what layered ground would give along it, and stacking.

The data are first levelled to the segment's usual geometry, by the ratio of a smooth earth's two
responses. A stack is then the middle of a weighted straight line through a datum's neighbours, so
that a gap or the line's end causes no bias. Only the part of the noise that differs from one
sounding to the next averages away; the second differences along the line have 6 times its variance.
"""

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
from aem.inversion.variables import Solution
from aem.physics.earth import layer_thicknesses
from aem.survey.observations import Observations
from aem.survey.survey import Survey

LEAST_STEP = 0.01  # m between soundings; positions that are closer must be in degrees
_MEDIAN_SIZE = 0.6745  # of a Gaussian, in standard deviations

# These were chosen by trial.
_EARTH = Prior(0.02, min=1e-5, max=20), layer_thicknesses(14, 400.0)
_QUICK = Solver(stop="target", min_improvement=5, max_iterations=30)
_STATION_SPACING, _LEAST_STRIDE = 4.0, 10  # flying heights, and soundings
_STATION_NOISE = 0.03  # of the data, beside their own
_FITTED = 2.0  # times the usual misfit
_MOST_GAIN = 5.0
_DENSEST = 100  # soundings in a flying height
_SPIKE = 4.5  # standard deviations from the running median
_SPIKE_WINDOW, _NOISE_WINDOW = 9, 91  # soundings, for the running medians of data and noise
_NOISY = 2.0  # times the usual noise, beyond which a datum loses weight
_LEAST_WEIGHT, _LEAST_SPREAD = 2.5, 0.1  # of the neighbours from which a slope is fitted
_SIGNIFICANT = 3.0  # standard errors
_SCATTER_ERROR, _MOST_ERROR = 3.0, 0.2  # of the scatter's variance: over √soundings; and at most


def odd(width: float, least: int = 1) -> int:
    """Return the odd number of soundings that is nearest to that width."""
    return max(2 * int(width // 2) + 1, least)


def filled(values: Floats) -> Floats:
    """Interpolate the nulls along the line. A datum that is null throughout becomes 0."""
    whole, rows, is_known = values.copy(), np.arange(len(values)), np.isfinite(values)
    for column in np.flatnonzero(~is_known.all(axis=0)):
        known = rows[is_known[:, column]]
        whole[:, column] = np.interp(rows, known, values[known, column]) if len(known) else 0
    return whole


def running_median(values: Floats, width: int) -> Floats:
    """Filter values that have no nulls. A step or a slope stays, and a narrow bump goes."""
    half = width // 2
    padded = np.pad(values.T, ((0, 0), (half, half)), mode="edge")
    # SciPy's median of a flat array is many times faster than that along an axis.
    flat = scipy.ndimage.median_filter(padded.ravel(), 2 * half + 1)
    return np.asarray(flat.reshape(padded.shape)[:, half : half + len(values)].T)


def _median_of_known(values: Floats, width: int) -> Floats:
    """Take a running median that passes over nulls, so a spike beside a gap is not repeated."""
    medians = values.copy()
    for column, is_known in zip(medians.T, np.isfinite(values.T), strict=True):
        if is_known.any():
            column[is_known] = scipy.ndimage.median_filter(column[is_known], width, mode="mirror")
    return medians


def running_mean(values: Floats, width: int) -> Floats:
    return np.asarray(scipy.ndimage.uniform_filter1d(values, width, axis=0, mode="mirror"))


def quantile(values: Floats, share: float, where: Flags) -> Floats:
    """Return a quantile of each column's chosen values, without interpolation; NaN if none is."""
    ordered = np.sort(np.where(where, values, np.nan), axis=0)
    place = (share * (np.isfinite(ordered).sum(axis=0) - 1)).round().astype(np.int64)
    return np.asarray(np.take_along_axis(ordered, place[None].clip(0), axis=0)[0])


def runs(flags: Flags) -> list[slice]:
    """Return each unbroken run of true values."""
    edges = np.flatnonzero(np.diff(np.r_[0, flags, 0])).tolist()
    return list(map(slice, edges[::2], edges[1::2]))


def as_measured(survey: Survey, polarisation: Polarisation | None = None) -> Problem:
    """Return a problem of every coil's secondary field side by side, over a few fixed layers."""
    parts = [
        Observations(data.system, data.secondary, data.noise, height_offset=data.height_offset)
        for data in survey.observations
    ]
    unknowns = Unknowns(*_EARTH, {}, {}, polarisation)
    return build_problem(replace(survey, observations=parts), unknowns)


def columns_by_coil(problem: Problem) -> dict[Coil, slice]:
    ends = np.cumsum([0, *map(problem.data.windows, problem.data.coils)]).tolist()
    return dict(zip(problem.data.coils, map(slice, ends, ends[1:]), strict=False))


def quick_fit(problem: Problem) -> Solution:
    return TrialFit(problem, _QUICK).solution


def is_polarised(survey: Survey) -> Flags:
    """Whether each sounding is fitted by chargeable ground, and by no other."""
    problem = as_measured(survey, Polarisation())
    rows, flags = np.flatnonzero(input_problems(problem) == ""), np.zeros(len(survey), dtype=bool)
    solver = Solver(min_improvement=3)
    needs, misfit = needs_polarisation(problem.take(rows), Regularisation(), solver)
    usual = float(np.median(misfit)) if len(rows) else 1.0
    flags[rows] = needs & (misfit < _FITTED * max(usual, 1))
    return flags


@dataclass(frozen=True, eq=False)
class LineSegment:
    """The soundings of an unbroken segment of a line, which are taken as evenly spaced."""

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
        """Smooth models between stations, each fitted to the median of the soundings round it."""
        problem, rows = self.problem, np.flatnonzero(self.is_sound)
        stride = max(round(_STATION_SPACING * self.footprint), _LEAST_STRIDE)
        centres = np.unique(np.linspace(0, len(rows) - 1, len(rows) // stride + 2).astype(np.int64))
        groups = [rows[max(centre - stride, 0) : centre + stride + 1] for centre in centres]

        def medians(values: Floats, where: Flags) -> Floats:
            return np.array([quantile(values[group], 0.5, where[group]) for group in groups])

        observed = medians(problem.observed, self.is_known)
        stations = replace(
            problem.take(rows[centres]),
            observed=observed,
            noise=np.hypot(medians(problem.noise, self.is_known), _STATION_NOISE * observed),
            values=medians(problem.values, np.isfinite(problem.values)),
        )
        every, layers = np.arange(len(problem)), quick_fit(stations).model.T
        return np.column_stack([np.interp(every, rows[centres], layer) for layer in layers])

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
        """The standard deviations of the levelled data."""
        return np.where(self.is_known, self.problem.noise / self.gain, np.nan)


def stacked(segment: LineSegment, widths: Floats) -> tuple[Floats, Floats]:
    """Return the stacked data and their noise, at each sounding's own geometry. `widths` has the
    metres over which to stack each datum."""
    data, stated, is_known = segment.levelled, segment.noise, segment.is_known
    usual_noise = running_median(filled(stated), _NOISE_WINDOW)
    random, lasting = _split_noise(segment, usual_noise)
    departure = np.abs(data - _median_of_known(data, _SPIKE_WINDOW))
    is_used = is_known & (departure <= _SPIKE * np.maximum(usual_noise, random))
    with np.errstate(all="ignore"):
        weight = np.where(is_used, np.minimum(_NOISY * usual_noise / stated, 1) ** 2, 0)
    stack, variance = data.copy(), stated**2
    counts = np.array([odd(width / segment.step) for width in widths])
    for count in np.unique(counts[counts > 1]).tolist():
        columns, chosen = counts == count, np.zeros(data.shape, dtype=bool)
        parts = (np.nan_to_num(part[:, columns]) for part in (data, random, weight))
        middle, spread, is_fitted = _local_line(count, *parts)
        chosen[:, columns] = is_fitted & is_known[:, columns]
        stack[chosen] = middle[chosen[:, columns]]
        variance[chosen] = spread[chosen[:, columns]] + lasting[chosen] ** 2
    return stack * segment.gain, np.sqrt(variance) * segment.gain


def _local_line(
    count: int, data: Floats, noise: Floats, weight: Floats
) -> tuple[Floats, Floats, Flags]:
    """Fit a line through the `count` soundings about each. Return its value at the middle, the
    variance of that, and whether it has any data."""
    place = np.arange(count, dtype=float) - count // 2

    def moments(values: Floats, highest: int) -> list[Floats]:
        kernels = (place**power for power in range(highest + 1))
        return [scipy.ndimage.correlate1d(values, k, axis=0, mode="constant") for k in kernels]

    total, first, second = moments(weight, 2)
    determinant = total * second - first**2
    # Too few neighbours fix no slope, and then the mean serves.
    has_slope = (total > _LEAST_WEIGHT) & (determinant > _LEAST_SPREAD * total * second)
    with np.errstate(all="ignore"):
        level = np.where(has_slope, second / determinant, 1 / total)
        slope = np.where(has_slope, -first / determinant, 0)
        sums, squares = moments(weight * data, 1), moments((weight * noise) ** 2, 2)
        variance = level**2 * squares[0] + 2 * level * slope * squares[1] + slope**2 * squares[2]
        return level * sums[0] + slope * sums[1], variance, total > 1e-9


def _split_noise(segment: LineSegment, usual: Floats) -> tuple[Floats, Floats]:
    """Return the part of the noise that differs from one sounding to the next, and the part that
    lasts. That one is calibration, or has been smoothed by the contractor already."""
    data, stated = segment.levelled, segment.noise
    with np.errstate(all="ignore"):
        bend = np.diff(data, 2, axis=0) / (np.sqrt(6) * usual[1:-1])
        is_known = np.isfinite(bend)
        if not is_known.any():
            return np.zeros(data.shape), stated
        share = np.nan_to_num((quantile(np.abs(bend), 0.5, is_known) / _MEDIAN_SIZE) ** 2)
        error = _SCATTER_ERROR / np.sqrt(is_known.sum(axis=0))
        size = np.abs(running_median(filled(data), _SPIKE_WINDOW))
        strength = np.nan_to_num(quantile(size / usual, 0.5, np.isfinite(data))) ** 2
    # A gate's own scatter is too uncertain to show a small lasting share. Those of a whole decay
    # are not, if that share is one percentage of the data.
    lasting = np.where(1 - share > _SIGNIFICANT * np.minimum(error, _MOST_ERROR), 1 - share, 0)
    for columns in columns_by_coil(segment.problem).values():
        lever = strength[columns] / error[columns]
        deficit = np.sum(lever * (1 - share[columns]) / error[columns])
        if deficit > _SIGNIFICANT * np.linalg.norm(lever):
            shared = np.minimum(strength[columns] * deficit / (lever @ lever), 1)
            lasting[columns] = np.maximum(lasting[columns], shared)
    random = np.where(share > 1 + _SIGNIFICANT * error, share, 1 - lasting)
    own = np.where(stated > _NOISY * usual, stated, usual)
    return own * np.sqrt(random), usual * np.sqrt(lasting)
