"""Finds the gates that a power line, fence or pipe has spoilt.

A coupling lies on the surface, so along the line it is hardly wider than the system is high. It is
sought as a bump that stands out from the line's own variation. Narrow geology makes such bumps too,
so a bump must also ring, or fit no layered earth, or be a very strong and narrow rise. Then its
shape along the line is separated from the ground's: for a trace t, a shape s and the ground's
covariance C, its size is s' C⁻¹ t / s' C⁻¹ s, and the best shape has most s' C⁻¹ t / √(s' C⁻¹ s).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # which loads ndimage only when it is used
from numpy.lib.stride_tricks import sliding_window_view

from aem._arrays import Flags, Floats, Integers
from aem.inversion.problem import Problem
from aem.processing.segments import (
    LineSegment,
    columns_by_coil,
    filled,
    odd,
    quantile,
    quick_fit,
    running_mean,
    running_median,
    runs,
)

# All of these were chosen by trial. Lengths are in flying heights.
_SWING = 4.0  # standard deviations of a second difference between gates
_REVERSALS = 3  # A spike makes two. Chargeable ground, whose decay turns negative, makes up to two.
_SHARE = 0.025  # of a datum; no swing below this counts
_RINGING_SMOOTHED, _SMOOTHED = 0.5, 0.4  # the running means of the data, for rings and for bumps
_USUAL = 30.0  # over which the noise is taken
_WINDOWS = (3.0, 6.0, 12.0)  # of the running medians above which a bump stands
_NEIGHBOURHOOD = 60.0  # over which the line's own variation is measured
_BESIDE = np.array([-8, -4, 4, 8])  # from a bump, where soundings are fitted for comparison
_HALF_WIDTHS = np.geomspace(0.2, 2.5, 20)  # that a coupling may have, at half its height
_CENTRES = np.linspace(-1.2, 1.2, 25)  # from its highest sounding
_REACH = 7.0  # the furthest that it extends
_GROUND_LENGTH, _ROUGHNESS = 2.0, 0.02  # of the ground's response; and its share of white noise
_TREND = 100  # the variance of that response's level and slope, which is so large as to be free
_SPARSEST = 0.35  # soundings in a flying height; with fewer, geology is as narrow as a coupling
_LEAST_SOUNDINGS = 12
_FROM_MEDIAN = 1.5  # about a Gaussian's standard deviation over its median size

# These are multiples of the line's own variation, which includes its noise.
_SUSPECT = 4.0
_CERTAIN = (6.0, 10.0, np.inf)  # for each window
_UNFITTED, _WORSE = 1.6, 1.8  # the RMS residual at a bump; and its ratio to that beside the bump
_DOUBT = 0.4  # the weight of a dip beside a rise, and of the other components beside Z
_REAL = 1.5  # times what the ground mimics of a coupling at a gate
_FAINT, _CORE = 0.025, 0.15  # of a coupling's peak: where its tails are lost, and its core ends
_SPOILT = 2.2  # standard deviations


class _Bumps(NamedTuple):
    """How far the data stand above one running median, in standard deviations."""

    height: Floats  # (sounding, datum); positive where the decay is stronger
    usual: Floats  # the RMS height that the ground and the noise give nearby; at least 1

    @property
    def prominence(self) -> Floats:
        return self.height / self.usual


def find_couplings(segment: LineSegment) -> tuple[Flags, Flags]:
    """Return the gates that ringing couplings spoil, and those that smooth ones do."""
    ringing = _ringing_gates(segment)
    smooth, footprint = np.zeros_like(ringing), segment.footprint
    if footprint < _SPARSEST or len(ringing) < _LEAST_SOUNDINGS:
        return ringing, smooth
    noise = running_median(filled(segment.noise), odd(_WINDOWS[-1] * footprint, 7))
    noise = np.where(noise > 0, noise, np.inf)
    data = running_mean(filled(segment.levelled), odd(_SMOOTHED * footprint))
    data = data * np.sign(np.median(segment.background, axis=0))
    bumps = [_bumps(segment, data, noise, window) for window in _WINDOWS]
    for peak, rings in _confirmed(segment, bumps, np.asarray(ringing.any(axis=1))):
        rows, spoilt = _spoilt_gates(segment, data, noise, bumps, peak)
        (ringing if rings else smooth)[rows] |= spoilt
    return ringing & segment.is_known, smooth & segment.is_known & ~ringing


def _ringing_gates(segment: LineSegment) -> Flags:
    """Return the gates from the first swing to the last, at each sounding that rings."""
    noise = running_median(filled(segment.noise), odd(_USUAL * segment.footprint, 5))
    noise = np.where(segment.is_known, noise, np.nan)
    data = running_mean(filled(segment.levelled), odd(_RINGING_SMOOTHED * segment.footprint))
    ringing = np.zeros(data.shape, dtype=bool)
    for columns in columns_by_coil(segment.problem).values():
        if columns.stop - columns.start > _REVERSALS + 2:
            own, usual = data[:, columns], segment.background[:, columns]
            # Over a strong conductor, a smooth decay is far from the background and bends with it.
            envelope = np.exp(running_mean(np.log(np.abs(own.T) + 1e-300), 3).T)
            scale = np.maximum(noise[:, columns], _SHARE * np.maximum(envelope, np.abs(usual)))
            ringing[:, columns] = _swinging((own - usual) / scale)
    return ringing


def _swinging(departure: Floats) -> Flags:
    bend = np.diff(departure, 2, axis=1) / np.sqrt(6)  # which has the variance of one gate
    # A gate that is always out of step is badly calibrated, and one that always jumps is noisy.
    bend -= quantile(bend, 0.5, np.isfinite(bend))
    bend /= np.fmax(_FROM_MEDIAN * quantile(np.abs(bend), 0.5, np.isfinite(bend)), 1)
    sign = np.where(np.abs(bend) > _SWING, np.sign(bend), 0)
    last_swing = np.maximum.accumulate(np.where(sign, np.arange(sign.shape[1]), 0), axis=1)
    latest = np.take_along_axis(sign, last_swing, axis=1)
    rings = (latest[:, 1:] * latest[:, :-1] < 0).sum(axis=1, keepdims=True) >= _REVERSALS
    swings = np.pad(sign != 0, ((0, 0), (1, 1))) & rings
    has_begun = np.logical_or.accumulate(swings, axis=1)
    return np.asarray(has_begun & np.logical_or.accumulate(swings[:, ::-1], axis=1)[:, ::-1])


def _second_largest(values: Floats) -> Floats:
    """Return each sounding's second largest value, as one gate alone is a spike and no coupling."""
    return np.asarray(np.sort(values, axis=1)[:, -min(2, values.shape[1])])


def _bumps(segment: LineSegment, data: Floats, noise: Floats, window: float) -> _Bumps:
    """Measure the bumps. Their usual height starts robustly, and then comes from quiet ground."""
    footprint, is_known = segment.footprint, segment.is_known
    height = is_known * (data - running_median(data, odd(window * footprint, 5))) / noise
    usual = np.hypot(1, 1.3 * np.nan_to_num(quantile(np.abs(height), 0.7, is_known)))
    around = odd(_NEIGHBOURHOOD * footprint, 31)
    for _ in range(3):
        stands_out = _second_largest(np.abs(height) / usual) > _SUSPECT
        is_quiet = ~scipy.ndimage.maximum_filter1d(stands_out, odd(2 * footprint, 3))
        weight = (is_known & is_quiet[:, None]).astype(float)
        squares = weight * np.minimum(height**2, (_SUSPECT * usual) ** 2)
        whole = squares.sum(axis=0) / np.maximum(weight.sum(axis=0), 1)
        nearby = running_mean(squares, around) / np.maximum(running_mean(weight, around), 0.1)
        usual = np.sqrt(1 + np.maximum(nearby, whole / 2))
    return _Bumps(height, usual)


def _confirmed(segment: LineSegment, bumps: list[_Bumps], rings: Flags) -> list[tuple[int, bool]]:
    """Return the sounding at the peak of each coupling, and whether that coupling rings."""
    # Where the ground is not layered, X has bumps of its own. Z is the better witness.
    coils = columns_by_coil(segment.problem)
    witness = max(coil.component for coil in coils)
    columns = np.r_[tuple(where for coil, where in coils.items() if coil.component == witness)]
    trust = np.where(np.isin(np.arange(segment.is_known.shape[1]), columns), 1, _DOUBT)
    rises = [_second_largest(trust * bump.prominence) for bump in bumps]
    dips = [_second_largest(-_DOUBT * trust * bump.prominence) for bump in bumps]
    is_suspect = (np.max([*rises, *dips], axis=0) > _SUSPECT) | rings
    is_certain = np.asarray((np.transpose(rises) > _CERTAIN).any(axis=1))

    gap = odd(segment.footprint, 3)  # straight over a wire, the coupling passes through zero
    joined = scipy.ndimage.minimum_filter1d(scipy.ndimage.maximum_filter1d(is_suspect, gap), gap)
    zones = runs(joined | is_suspect)
    size = np.linalg.norm(trust * bumps[-1].prominence, axis=1)
    peaks = np.array([zone.start + size[zone].argmax() for zone in zones], dtype=np.int64)
    does_ring = np.array([rings[zone].any() for zone in zones], dtype=bool)
    is_coupling = does_ring | np.array([is_certain[zone].any() for zone in zones], dtype=bool)
    quiet = np.flatnonzero(~is_suspect & segment.is_known[:, columns].any(axis=1))
    if len(quiet) and not is_coupling.all():
        noise = segment.problem.noise * np.where(trust == 1, bumps[0].usual, np.nan)
        line, doubtful = replace(segment.problem, noise=noise), peaks[~is_coupling]
        places = np.searchsorted(quiet, doubtful[:, None] + segment.footprint * _BESIDE)
        is_coupling[~is_coupling] = _is_unlayered(line, doubtful, quiet.take(places, mode="clip"))
    return list(zip(peaks[is_coupling].tolist(), does_ring[is_coupling].tolist(), strict=True))


def _is_unlayered(line: Problem, peaks: Integers, beside: Integers) -> Flags:
    """Whether layers fit each peak much worse than the soundings `beside` it, (peak, sounding)."""
    problem = line.take(np.column_stack([peaks, beside]).ravel())
    weight = problem.inverse_noise
    residual = np.nan_to_num((problem.observed - quick_fit(problem).predicted) * weight)
    residual = residual.reshape(len(peaks), -1, weight.shape[1])
    # What the neighbours share is a fault of the system's description.
    residual -= np.median(residual[:, 1:], axis=1, keepdims=True)
    count = np.count_nonzero(weight, axis=1).reshape(len(peaks), -1)
    rms = np.sqrt((residual**2).sum(axis=2) / np.maximum(count, 1))
    return np.asarray(rms[:, 0] > np.maximum(_UNFITTED, _WORSE * rms[:, 1:].mean(axis=1)))


def _spoilt_gates(
    segment: LineSegment, data: Floats, noise: Floats, bumps: list[_Bumps], peak: int
) -> tuple[slice, Flags]:
    """Return the soundings near a coupling, and the gates that it changes by well over the noise.

    The coupling is taken as one profile along the line, times a size for each gate.
    """
    footprint, prominence = segment.footprint, np.abs(bumps[1].prominence)
    reach, around = round(_REACH * footprint) + 4, round(_NEIGHBOURHOOD * footprint) + 30
    rows = slice(max(peak - reach, 0), peak + reach + 1)
    scaled, place = data[rows] / noise[peak], (np.arange(len(data))[rows] - peak) / footprint
    # The matched filter answers to this coupling's decay, and little to the ground's changes.
    quiet = bumps[1].height[_second_largest(prominence) < _SUSPECT]
    between_gates = quiet.T @ quiet / max(len(quiet), 1) + np.eye(quiet.shape[1])
    matched = np.linalg.solve(between_gates, bumps[-1].height[peak])
    profile, weights = _profile(scaled @ matched, place)
    size = weights @ scaled
    # The same estimate, made all along the line, shows how much of it the ground can mimic.
    wider, stride = slice(max(peak - around, 0), peak + around), odd(footprint / 2)
    others = sliding_window_view(data[wider], len(place), axis=0)[::stride] @ weights
    others /= noise[wider][peak - rows.start :: stride][: len(others)]
    is_real = np.abs(size) > _REAL * _FROM_MEDIAN * np.median(np.abs(others), axis=0)
    is_spoilt = is_real & (np.abs(np.outer(profile, size)) * noise[peak] > _SPOILT * noise[rows])
    # Ringing changes its phase along the line, so one profile may not describe it.
    return rows, is_spoilt | ((prominence[rows] > _SUSPECT) & (profile > _CORE)[:, None])


def _profile(trace: Floats, place: Floats) -> tuple[Floats, Floats]:
    """Return the shape of the bump near place 0, and the weights on a trace that give its size.

    It is a bell with short or long tails, which falls to half at its half width; or the two humps
    of height 1 that a long wire gives. The ground's response is a smooth (Matérn) random curve.
    """
    apart = np.abs(place - place[:, None]) / _GROUND_LENGTH
    covariance = (1 + apart) * np.exp(-apart) + _ROUGHNESS * np.eye(len(place))
    precision = np.linalg.inv(covariance + _TREND * (1 + np.outer(place, place)))
    across = (place - _CENTRES[:, None, None]) / _HALF_WIDTHS[:, None]
    squared = across.reshape(-1, len(place)) ** 2
    bell, loop, wire = 0.5**squared, (1 + 0.26 * squared) ** -3, 4 * squared / (1 + squared) ** 2
    shapes = np.vstack([bell, loop, 1 / (1 + squared), wire * bell**0.02, 1.88 * squared * bell])
    filtered = shapes @ precision
    power = np.maximum(np.sum(filtered * shapes, axis=1), 1e-9)
    best = np.argmax(filtered @ trace / np.sqrt(power))
    return np.where(shapes[best] > _FAINT, shapes[best], 0), filtered[best] / power[best]
