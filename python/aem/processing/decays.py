"""Tests of each decay alone: its sign, slope and curvature, and its size against the noise."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from aem._arrays import Flags, Floats
from aem.inversion.problem import Problem
from aem.processing.options import Processing, listed
from aem.processing.segments import columns_by_coil
from aem.survey.culling import Culled

_CLEAR = 3.0  # standard deviations


def failed_gates(
    problem: Problem, options: Processing, only_clear: bool = False
) -> Iterator[tuple[Culled, slice, Flags]]:
    """For each test and coil: the coil's columns, and the gates that fail.

    Before stacking, `only_clear` judges just the shape of the gates that stand clear of the noise.
    To cull those that the noise has made negative would bias the stack.
    """
    tests_shape = (
        options.sign
        or options.max_curvature
        or (options.min_slope, options.max_slope) != (None, None)
    )
    floors = listed(options.noise_floor)
    if tests_shape:
        values = np.nan_to_num(problem.values, nan=1.0)
        is_sound = problem.inverse_noise.any(axis=1, keepdims=True)
        usual = np.where(is_sound, values, values[is_sound.argmax()])
        expected = np.sign(replace(problem, values=usual).predict(problem.reference)[0])
    for coil, columns in columns_by_coil(problem).items():
        data, noise = problem.observed[:, columns], problem.noise[:, columns]
        time = problem.data.systems[coil.system]._delays
        data = np.where(time >= options.test_from, data, np.nan)
        found: dict[Culled, Flags] = {}
        if tests_shape and coil.component == "z":
            judged = np.where(np.abs(data) >= _CLEAR * only_clear * noise, data, np.nan)
            found |= _shape_tests(judged * expected[:, columns], time, options)
        if floors and not only_clear:
            floor = floors[coil.system % len(floors)] * (time / 1e-3) ** -0.5
            found[Culled.NOISE_FLOOR] = np.abs(data) < floor
        if options.max_error and not only_clear:
            found[Culled.RELATIVE_ERROR] = noise > options.max_error / 100 * np.abs(data)
        for cause, fails in found.items():
            later = np.logical_or.accumulate(fails, axis=1)
            yield cause, columns, later if options.cull_later_gates else fails


def _shape_tests(data: Floats, time: Floats, options: Processing) -> dict[Culled, Flags]:
    """`data` are positive where they have the expected sign."""
    with np.errstate(all="ignore"):
        size, decades = np.log10(np.abs(data)), np.log10(time)
        slope = np.diff(size, axis=1, prepend=np.nan) / np.diff(decades, prepend=np.nan)
        across = np.diff(decades, append=np.nan) + np.diff(decades, prepend=np.nan)
        curvature = np.diff(slope, axis=1, append=np.nan) / (across / 2)
    least = -np.inf if options.min_slope is None else options.min_slope
    most = np.inf if options.max_slope is None else options.max_slope
    return {
        Culled.SIGN: (data < 0) & options.sign,
        Culled.SLOPE: (slope < least) | (slope > most),
        Culled.CURVATURE: np.abs(curvature) > (options.max_curvature or np.inf),
    }
