"""Finds the gates that a power line, fence or pipe has spoilt.

A coupling lies on the surface, so along the line it is hardly wider than the system is high. It is
sought as a bump that stands out from the line's own variation. Narrow geology makes such bumps too,
so a bump must also ring, or fit no layered earth, or be a very strong and narrow rise. Then its
shape along the line is separated from the ground's, gate by gate.
"""

from dataclasses import dataclass, replace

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

_SWING = 4.0  # standard deviations of a second difference between gates
_REVERSALS = 3  # A spike makes two. Chargeable ground, whose decay turns negative, makes up to two.
_SHARE = 0.025  # of a datum; no swing below this counts
_RINGING_SMOOTHED = 0.5  # flying heights
_USUAL = 30.0  # flying heights, over which the noise is taken


def ringing_gates(stretch: LineSegment) -> Flags:
    """The gates from the first swing to the last, at each sounding that rings."""
    width = odd(_RINGING_SMOOTHED * stretch.footprint)
    noise = running_median(filled(stretch.noise), odd(_USUAL * stretch.footprint, 5))
    data = running_mean(filled(stretch.levelled), width)
    noise = np.where(stretch.is_known, noise, np.nan)
    found = np.zeros(data.shape, dtype=bool)
    for columns in columns_by_coil(stretch.problem).values():
        if columns.stop - columns.start > _REVERSALS + 2:
            own, usual = data[:, columns], stretch.background[:, columns]
            # Over a strong conductor, a smooth decay is far from the background and bends with it.
            envelope = np.exp(running_mean(np.log(np.abs(own.T) + 1e-300), 3).T)
            scale = np.maximum(noise[:, columns], _SHARE * np.maximum(envelope, np.abs(usual)))
            found[:, columns] = _swinging((own - usual) / scale)
    return found


def _swinging(departure: Floats) -> Flags:
    bend = np.diff(departure, 2, axis=1) / np.sqrt(6)
    # A gate that is always out of step is badly calibrated, and one that always jumps is noisy.
    bend -= quantile(bend, 0.5, np.isfinite(bend))
    bend /= np.fmax(1.5 * quantile(np.abs(bend), 0.5, np.isfinite(bend)), 1)
    sign = np.where(np.abs(bend) > _SWING, np.sign(bend), 0)
    gates = np.arange(sign.shape[1])
    latest = np.take_along_axis(sign, np.maximum.accumulate(gates * (sign != 0), axis=1), axis=1)
    rings = (latest[:, 1:] * latest[:, :-1] < 0).sum(axis=1, keepdims=True) >= _REVERSALS
    swings = np.pad(sign != 0, ((0, 0), (1, 1))) & rings
    has_begun = np.logical_or.accumulate(swings, axis=1)
    return np.asarray(has_begun & np.logical_or.accumulate(swings[:, ::-1], axis=1)[:, ::-1])


# Lengths are in flying heights.
_WINDOWS = (3.0, 6.0, 12.0)  # of the running medians above which a bump stands
_SMOOTHED = 0.4
_NEIGHBOURHOOD = 60.0  # over which the line's own variation is measured
_HALF_WIDTHS = np.geomspace(0.2, 2.5, 20)  # that a coupling may have, at half its height
_CENTRES = np.linspace(-1.2, 1.2, 25)  # from its highest sounding
_REACH = 7.0  # the furthest that it extends
_GROUND_LENGTH, _ROUGHNESS = 2.0, 0.02  # of the ground's response; and its share of white noise
_SPARSEST = 0.35  # soundings in a flying height; with fewer, geology is as narrow as a coupling
_LEAST_SOUNDINGS = 12

# Multiples of the line's own variation, which includes its noise.
_SUSPECT = 4.0
_CERTAIN = (6.0, 10.0, np.inf)  # for each window
_UNFITTED, _WORSE = 1.6, 1.8  # the RMS residual at a bump; and its ratio to that beside the bump
_DOUBT = 0.4  # the weight of a dip beside a rise, and of the other components beside Z
_REAL = 1.5  # times what the ground mimics of a coupling at a gate
_FAINT = 0.025  # of a coupling's peak; its tails cannot be followed below this
_SPOILT = 2.2  # standard deviations


@dataclass(frozen=True)
class Couplings:
    ringing: Flags  # (sounding, datum)
    smooth: Flags


@dataclass(frozen=True)
class _Bumps:
    """How far the data stand above one running median, in standard deviations."""

    height: Floats  # (sounding, datum); positive where the decay is stronger
    usual: Floats  # the RMS height that the ground and the noise give nearby; at least 1

    @property
    def prominence(self) -> Floats:
        return self.height / self.usual


def find_couplings(stretch: LineSegment) -> Couplings:
    ringing = ringing_gates(stretch)
    smooth, footprint = np.zeros_like(ringing), stretch.footprint
    if footprint < _SPARSEST or len(ringing) < _LEAST_SOUNDINGS:
        return Couplings(ringing, smooth)
    noise = running_median(filled(stretch.noise), odd(_WINDOWS[-1] * footprint, 7))
    noise = np.where(noise > 0, noise, np.inf)
    data = running_mean(filled(stretch.levelled), odd(_SMOOTHED * footprint))
    data = data * np.sign(np.median(stretch.background, axis=0))
    bumps = [_bumps(stretch, data, noise, window) for window in _WINDOWS]
    for peak, rings in _confirmed(stretch, bumps, np.asarray(ringing.any(axis=1))):
        rows, spoilt = _spoilt_gates(stretch, data, noise, bumps, peak)
        (ringing if rings else smooth)[rows] |= spoilt
    return Couplings(ringing & stretch.is_known, smooth & stretch.is_known & ~ringing)


def _second_largest(values: Floats) -> Floats:
    """Of each sounding. One gate alone is a spike, and no coupling."""
    return np.asarray(np.sort(values, axis=1)[:, -min(2, values.shape[1])])


def _bumps(stretch: LineSegment, data: Floats, noise: Floats, window: float) -> _Bumps:
    footprint, is_known = stretch.footprint, stretch.is_known
    height = is_known * (data - running_median(data, odd(window * footprint, 5))) / noise
    usual = np.hypot(1, 1.3 * np.nan_to_num(quantile(np.abs(height), 0.7, is_known)))
    around = odd(_NEIGHBOURHOOD * footprint, 31)
    for _ in range(3):
        stands_out = _second_largest(np.abs(height) / usual) > _SUSPECT
        is_quiet = ~scipy.ndimage.maximum_filter1d(stands_out, odd(2 * footprint, 3))
        weight = 1.0 * (is_known & is_quiet[:, None])
        squares = weight * np.minimum(height**2, (_SUSPECT * usual) ** 2)
        whole = squares.sum(axis=0) / np.maximum(weight.sum(axis=0), 1)
        nearby = running_mean(squares, around) / np.maximum(running_mean(weight, around), 0.1)
        usual = np.sqrt(1 + np.maximum(nearby, whole / 2))
    return _Bumps(height, usual)


def _confirmed(stretch: LineSegment, bumps: list[_Bumps], rings: Flags) -> list[tuple[int, bool]]:
    """The sounding at the peak of each coupling, and whether that one rings."""
    footprint = stretch.footprint
    # Where the ground is not layered, X has bumps of its own. Z is the better witness.
    coils = columns_by_coil(stretch.problem)
    witness = max(coil.component for coil in coils)
    columns = np.r_[tuple(where for coil, where in coils.items() if coil.component == witness)]
    trust = np.where(np.isin(np.arange(stretch.is_known.shape[1]), columns), 1, _DOUBT)
    rises = [_second_largest(trust * one.prominence) for one in bumps]
    dips = [_second_largest(-_DOUBT * trust * one.prominence) for one in bumps]
    score = np.max([*rises, *dips], axis=0)
    is_certain = np.asarray((np.transpose(rises) > _CERTAIN).any(axis=1))

    is_suspect = (score > _SUSPECT) | rings
    gap = odd(footprint, 3)  # straight over a wire, the coupling passes through zero
    joined = scipy.ndimage.minimum_filter1d(scipy.ndimage.maximum_filter1d(is_suspect, gap), gap)
    zones = runs(joined | is_suspect)
    size = np.linalg.norm(trust * bumps[-1].prominence, axis=1)
    peaks = np.array([zone.start + size[zone].argmax() for zone in zones], dtype=np.int64)
    does_ring = np.array([rings[zone].any() for zone in zones], dtype=bool)
    is_coupling = does_ring | np.array([is_certain[zone].any() for zone in zones], dtype=bool)
    if len(doubtful := np.flatnonzero(~is_coupling)):
        noise = stretch.problem.noise * np.where(trust == 1, bumps[0].usual, np.nan)
        problem = replace(stretch.problem, noise=noise)
        is_quiet = ~is_suspect & stretch.is_known[:, columns].any(axis=1)
        is_coupling[doubtful] = _is_unlayered(problem, peaks[doubtful], is_quiet, footprint)
    return list(zip(peaks[is_coupling].tolist(), does_ring[is_coupling].tolist(), strict=True))


def _is_unlayered(line: Problem, peaks: Integers, is_quiet: Flags, footprint: float) -> Flags:
    """Whether each of these soundings is fitted much worse than quiet ones on either side."""
    quiet = np.flatnonzero(is_quiet)
    if not len(quiet):
        return np.zeros(len(peaks), dtype=bool)
    offsets = footprint * np.array([-8, -4, 4, 8])
    beside = quiet[np.searchsorted(quiet, peaks[:, None] + offsets).clip(0, len(quiet) - 1)]
    problem = line.take(np.column_stack([peaks, beside]).ravel())
    weight = problem.inverse_noise
    residual = np.nan_to_num((problem.observed - quick_fit(problem)[1]) * weight)
    residual = residual.reshape(len(peaks), -1, weight.shape[1])
    # What the neighbours share is a fault of the system's description.
    residual -= np.median(residual[:, 1:], axis=1, keepdims=True)
    count = np.count_nonzero(weight, axis=1).reshape(len(peaks), -1)
    rms = np.sqrt((residual**2).sum(axis=2) / np.maximum(count, 1))
    return np.asarray(rms[:, 0] > np.maximum(_UNFITTED, _WORSE * rms[:, 1:].mean(axis=1)))


def _spoilt_gates(
    stretch: LineSegment, data: Floats, noise: Floats, bumps: list[_Bumps], peak: int
) -> tuple[slice, Flags]:
    """Near one coupling: the soundings, and which of their gates it changes by well over the noise.

    The coupling is taken as one profile along the line, times a size for each gate.
    """
    footprint = stretch.footprint
    reach, around = round(_REACH * footprint) + 4, round(_NEIGHBOURHOOD * footprint) + 30
    rows = slice(max(peak - reach, 0), peak + reach + 1)
    scaled, place = data[rows] / noise[peak], (np.arange(len(data))[rows] - peak) / footprint
    # The matched filter answers to this coupling's decay, and little to the ground's changes.
    matched = np.linalg.solve(_ground_covariance(bumps[1]), bumps[-1].height[peak])
    profile, weights = _profile(scaled @ matched, place)
    size = weights @ scaled
    # The same estimate, made all along the line, shows how much of it the ground can mimic.
    wider, stride = slice(max(peak - around, 0), peak + around), odd(footprint / 2)
    others = sliding_window_view(data[wider], len(place), axis=0)[::stride] @ weights
    others /= noise[wider][peak - rows.start :: stride][: len(others)]
    is_real = np.abs(size) > _REAL * 1.5 * np.median(np.abs(others), axis=0)
    is_spoilt = is_real & (np.abs(np.outer(profile, size)) * noise[peak] > _SPOILT * noise[rows])
    # Ringing changes its phase along the line, so one profile may not describe it.
    stands_out = np.abs(bumps[1].prominence[rows]) > _SUSPECT
    return rows, is_spoilt | (stands_out & (profile > 0.15)[:, None])


def _profile(trace: Floats, place: Floats) -> tuple[Floats, Floats]:
    """The shape of the bump near place 0, and the weights on a trace that give its size.

    It is a bell with short or long tails, or the two humps that a long wire gives. Beneath it, the
    ground's response is a smooth random curve with any level and slope.
    """
    apart = np.abs(place - place[:, None]) / _GROUND_LENGTH
    covariance = (1 + apart) * np.exp(-apart) + _ROUGHNESS * np.eye(len(place))
    precision = np.linalg.inv(covariance + 100 * (1 + np.outer(place, place)))
    across = (place - _CENTRES[:, None, None]) / _HALF_WIDTHS[:, None]
    squared = across.reshape(-1, len(place)) ** 2
    bell, loop, wire = 0.5**squared, (1 + 0.26 * squared) ** -3, 4 * squared / (1 + squared) ** 2
    shapes = np.vstack([bell, loop, 1 / (1 + squared), wire * bell**0.02, 1.88 * squared * bell])
    filtered = shapes @ precision
    power = np.maximum(np.sum(filtered * shapes, axis=1), 1e-9)
    best = np.argmax(filtered @ trace / np.sqrt(power))
    return shapes[best] * (shapes[best] > _FAINT), filtered[best] / power[best]


def _ground_covariance(bumps: _Bumps) -> Floats:
    """Between the gates, of the bumps that the ground and the noise make."""
    quiet = bumps.height[_second_largest(np.abs(bumps.prominence)) < _SUSPECT]
    return np.asarray(quiet.T @ quiet / max(len(quiet), 1) + np.eye(quiet.shape[1]))
