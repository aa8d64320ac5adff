"""Microlevelling by decorrugation (Minty 1991)."""

import math

import numpy as np

from aem._arrays import Floats
from aem._options import Options, option
from aem._processes import ALONE, Processes
from aem.errors import InputError
from aem.spatial.gridding import minimum_curvature, plane
from aem.spatial.lines import FlightLines

_ORDER = 6  # of the Butterworth filters
_LEAST_SHARE = 0.25  # of a filter's weight that lies on data


class Microlevelling(Options):
    """A filter that removes stripes along the flight lines (Minty 1991).

    A stripe is long, narrow and weak. The filters cut at twice its length and width.

    Examples
    --------
    >>> import aem
    >>> aem.products.Microlevelling(width=400).tolerance
    1.0
    """

    length: float | None = option(None, units="metres", above=0, unset="6 line spacings")
    """A stripe is longer than this."""
    width: float | None = option(None, units="metres", above=0, unset="2 line spacings")
    """A stripe is narrower than this."""
    tolerance: float = option(1.0, units="decades", above=0)
    """The greatest correction."""
    direction: float | None = option(
        None, units="degrees", least=-720, most=720, unset="found from the lines"
    )
    """The lines' bearing, clockwise from north."""


def stripes(
    lines: FlightLines, values: Floats, options: Microlevelling, processes: Processes = ALONE
) -> Floats:
    """What to subtract from `values`, (sounding, quantity). Tie lines and nulls get 0."""
    direction = lines.direction if options.direction is None else options.direction
    traverses = lines.traverses(direction)
    if len(traverses) < 3 or lines.spacing is None:
        raise InputError(
            f"microlevelling needs three or more lines side by side that run at {direction:.0f}°; "
            "give their direction, or leave it out"
        )
    rows = np.concatenate(traverses)
    rows = rows[np.isfinite(values[rows]).all(axis=1)]
    found = np.zeros(values.shape)
    if not len(rows):
        return found
    # The grid is turned to lie along the lines, and squeezed that way, as no detail is needed.
    length, width = options.length or 6 * lines.spacing, options.width or 2 * lines.spacing
    cell, (sine, cosine) = (
        lines.spacing / 4,
        (f(math.radians(direction)) for f in (math.sin, math.cos)),
    )
    squeeze = max(length / 10 / cell, 1)
    across = lines.x[rows] * cosine - lines.y[rows] * sine
    along = (lines.x[rows] * sine + lines.y[rows] * cosine) / squeeze
    fitted = plane(across, along, values[rows], cell)
    level = values[rows] - np.column_stack([np.ones(len(rows)), across, along]) @ fitted
    lattice, surfaces, _ = minimum_curvature(
        across, along, level, cell, lines.spacing, lines.is_lone, processes
    )
    near = lattice.near(across, along, max(0.55 * lines.spacing, 0.75 * lines.step / squeeze))

    smooth_across = _LowPass(near.astype(float), 1, 2 * width / cell)
    smooth_along = _LowPass(near.astype(float), 0, 2 * length / squeeze / cell)
    for surface in surfaces:
        narrow = np.clip(surface - smooth_across(surface), -options.tolerance, options.tolerance)
        surface[:] = smooth_along(narrow)
    found[rows] = lattice.sample(surfaces, across, along)
    return np.clip(found, -options.tolerance, options.tolerance)


class _LowPass:
    """Along one axis, over only the cells that have data. The wavelength is in cells."""

    def __init__(self, near: Floats, axis: int, wavelength: float) -> None:
        import pyfftw

        size = near.shape[axis]
        padded = pyfftw.next_fast_len(size + min(math.ceil(3 * wavelength), 3 * size))
        self._forward = pyfftw.builders.rfft(near, padded, axis, planner_effort="FFTW_ESTIMATE")
        self._back = pyfftw.builders.irfft(
            self._forward.output_array, padded, axis, planner_effort="FFTW_ESTIMATE"
        )
        gain = 1 / (1 + (np.fft.rfftfreq(padded) * wavelength) ** _ORDER)
        self._gain, self._near = np.expand_dims(gain, 1 - axis), near
        self._share = np.maximum(self._filter(near), _LEAST_SHARE)

    def _filter(self, values: Floats) -> Floats:
        rows, columns = values.shape
        return np.array(self._back(self._forward(values) * self._gain)[:rows, :columns])

    def __call__(self, values: Floats) -> Floats:
        return self._filter(values * self._near) / self._share
