"""Culls, stacks and thins a survey, one piece at a time."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aem._arrays import Flags, Floats, spread
from aem._pool import in_parallel
from aem.errors import InputError, OptionError, warn
from aem.formats.gis import is_inside, read_polygons, read_shapes
from aem.formats.tables.edits import read_edits
from aem.inversion.data_layout import Coil
from aem.inversion.problem import Problem, input_problems
from aem.physics.engine import thread_count
from aem.processing.couplings import find_couplings
from aem.processing.decays import failed_gates
from aem.processing.edits import Edits
from aem.processing.options import Processing, listed
from aem.processing.plan import Piece, Plan
from aem.processing.segments import LineSegment, as_measured, columns_by_coil, is_polarised, stacked
from aem.survey.culling import Culled
from aem.survey.result import Variables, join, variable
from aem.survey.survey import Positions, Survey, altered, fiducials, take_soundings

_HIGH_MONITOR = 6.0  # robust standard deviations above the line's median,
_MONITOR_FACTOR = 1.5  # and times that median
_ASSUMED_FOOTPRINT = 3.0  # soundings in a flying height, if they have no positions
_PROTECTED = slice(Culled.INFRASTRUCTURE, Culled.CURVATURE + 1)
_OF_DECAYS = slice(Culled.RINGING, Culled.RELATIVE_ERROR + 1)


@dataclass(frozen=True, eq=False)
class Processor:
    """The options with their files read. It can be sent to other ranks."""

    options: Processing
    edits: Edits
    shapes: NDArray[Any]  # of the infrastructure near the survey
    polygons: list[Floats]  # that are protected

    @classmethod
    def of(
        cls, options: Processing, sample: Survey, places: Positions, crs: str, unit: float = 1.0
    ) -> "Processor":
        """`unit` is that of the polygons' coordinates, in metres."""
        if len(listed(options.noise_floor)) not in (0, 1, len(sample.observations)):
            raise OptionError("noise_floor", "noise_floor needs one number, or one for each system")
        if not all(one.system._has_decays for one in sample.observations):
            for name in options._decay_tests:
                raise OptionError(
                    name, f"{name} tests decays, which coil pairs do not have; remove it"
                )
        if options.max_tilt and not np.any([np.any(one) for one in _tilts(sample)]):
            warn("max_tilt has no effect, as the geometry has neither tx_roll nor tx_pitch")
        windows = {
            Coil(index, component): one.system._window_count
            for index, one in enumerate(sample.observations)
            for component in one.secondary
        }
        written = read_edits(Path(options.edits)) if options.edits else []
        edits = Edits.numbered(written, places.line_names)
        edits.check(places, windows)
        maps = [Path(one) for one in listed(options.infrastructure)]
        shapes = [_nearby(one, crs, places, max(listed(options.distance))) for one in maps]
        polygons = read_polygons(Path(options.protect)) if options.protect else []
        polygons = [unit * one for one in polygons]
        if polygons and not is_inside(places.x, places.y, polygons).any():
            warn(f"{options.protect}: no sounding lies inside it, so none is protected")
        return cls(options, edits, np.concatenate([np.empty(0, object), *shapes]), polygons)

    def __call__(self, survey: Survey, monitor: Floats | None, piece: Piece) -> Variables:
        """`survey` has the soundings that the piece sees. `with_processed` takes what it gives."""
        whole, options, first = as_measured(survey), self.options, piece.seen.start
        columns, x, y = columns_by_coil(whole), np.asarray(survey.x), np.asarray(survey.y)
        fiducial = fiducials(np.asarray(survey.fiducial), np.asarray(survey.record))
        is_off, is_on = self.edits.switches(np.asarray(survey.line), fiducial, columns)
        spared = np.zeros((len(x), len(Culled)), dtype=bool)
        spared[is_inside(x, y, self.polygons), _PROTECTED] = True
        if options.keep_polarised:
            spared[is_polarised(survey), _OF_DECAYS] = True
        verdicts = _Verdicts(whole, is_on, spared)
        verdicts.add(Culled.EDITED, is_off)
        height, tilt = whole.group("geometry")[:, :1], np.maximum(*map(np.abs, _tilts(survey)))
        low, high = options.min_height or -np.inf, options.max_height or np.inf
        verdicts.add(Culled.HEIGHT, (height < low) | (height > high))
        verdicts.add(Culled.TILT, np.reshape(tilt, (-1, 1)) > (options.max_tilt or np.inf))
        searched = verdicts.remaining()  # a coupling is best found with all of its gates
        if len(self.shapes):
            reach = _by_gate(whole, listed(options.distance), is_geometric=False)
            verdicts.add(Culled.INFRASTRUCTURE, _distances(x, y, self.shapes, reach.max()) < reach)

        data, noise = whole.observed.copy(), whole.noise.copy()
        for part in piece.parts:
            seen = slice(part.seen.start - first, part.seen.stop - first)
            rows = slice(part.rows.start - first, part.rows.stop - first)
            core = slice(rows.start - seen.start, rows.stop - seen.start)
            own = verdicts.of(seen)
            if monitor is not None and options.max_monitor:
                own.add(Culled.POWERLINE_MONITOR, _is_high(monitor[seen], options.max_monitor))
            found = self._along(own, searched.take(seen), part.step)
            data[rows], noise[rows], verdicts.codes[rows] = (
                one[core] for one in (*found, own.codes)
            )

        verdicts.problem = replace(whole, observed=data, noise=noise)
        for cause, where, fails in failed_gates(verdicts.remaining(), options):
            verdicts.add(cause, fails, where)
        for where in columns.values():
            left = np.sum((verdicts.codes == 0)[:, where] & ~np.isnan(data[:, where]), axis=1)[
                :, None
            ]
            verdicts.add(Culled.TOO_FEW_GATES, left < options.min_gates, where)
        kept = np.ix_(piece.kept - first, np.r_[tuple(columns[one] for one in sorted(columns))])
        parts = {"data": np.where(verdicts.codes, np.nan, data), "noise": noise}
        return {
            name: variable("sounding channel", one[kept], name)
            for name, one in (parts | {"culled": verdicts.codes}).items()
        }

    def _along(
        self, verdicts: "_Verdicts", searched: Problem, step: float
    ) -> tuple[Floats, Floats]:
        """Culls the couplings of one stretch, and returns its data and noise after any stacking."""
        options, delivered = self.options, verdicts.problem
        if options.cull and searched.inverse_noise.any():
            height = np.nanmedian(searched.group("geometry")[:, 0])
            found = find_couplings(
                LineSegment(searched, step if step > 0.01 else height / _ASSUMED_FOOTPRINT)
            )
            verdicts.add(Culled.RINGING, found.ringing)
            verdicts.add(Culled.SMOOTH_COUPLING, found.smooth)
        if options.stack and step > 0:
            for cause, where, fails in failed_gates(verdicts.remaining(), options, only_clear=True):
                verdicts.add(cause, fails, where)
            stretch = LineSegment(verdicts.remaining(), step)
            if stretch.is_known.any():
                data, noise = stacked(stretch, _by_gate(delivered, listed(options.stack)))
                return (
                    np.where(stretch.is_known, data, delivered.observed),
                    np.where(stretch.is_known, noise, delivered.noise),
                )
        return delivered.observed, delivered.noise


class _Verdicts:
    """Why each datum is culled, as the tests are made in turn."""

    def __init__(self, problem: Problem, is_on: Flags, is_spared: Flags) -> None:
        """`is_spared` is (sounding, cause)."""
        self.problem, self._is_on, self._is_spared = problem, is_on, is_spared
        self._is_sound = input_problems(problem) == ""
        self.codes = np.zeros(problem.observed.shape, dtype=np.int8)

    def of(self, rows: slice) -> "_Verdicts":
        found = _Verdicts(self.problem.take(rows), self._is_on[rows], self._is_spared[rows])
        found.codes = self.codes[rows].copy()
        return found

    def add(self, cause: Culled, fails: Flags, columns: slice = slice(None)) -> None:
        is_open = (self.codes == 0) & ~self._is_on & ~np.isnan(self.problem.observed)
        is_open[self._is_spared[:, cause]] = False
        self.codes[:, columns][fails & is_open[:, columns]] = cause

    def remaining(self) -> Problem:
        """Without what is culled, or the soundings that could not be inverted anyway."""
        is_left = (self.codes == 0) & self._is_sound[:, None]
        return replace(self.problem, observed=np.where(is_left, self.problem.observed, np.nan))


def _tilts(survey: Survey) -> tuple[Floats, Floats]:
    return np.asarray(survey.geometry.tx_roll), np.asarray(survey.geometry.tx_pitch)


def _by_gate(problem: Problem, ends: list[float], is_geometric: bool = True) -> Floats:
    """For each datum, between the values for the earliest and the latest gate, by log time."""
    times = np.log(
        np.concatenate([problem.data.systems[c.system]._delays for c in problem.data.coils])
    )
    known = times[np.isfinite(times)]
    share = (
        np.nan_to_num((times - known.min()) / max(np.ptp(known), 1e-9))
        if len(known)
        else np.zeros(len(times))
    )
    if is_geometric and min(ends) > 0:
        return np.asarray(ends[0] * (ends[-1] / ends[0]) ** share)
    return np.asarray(ends[0] + (ends[-1] - ends[0]) * share)


def _is_high(monitor: Floats, limit: float | str) -> Flags:
    size = np.abs(monitor)[:, None]
    if isinstance(limit, str):
        known = size[np.isfinite(size)] if np.isfinite(size).any() else np.zeros(1)
        usual = float(np.median(known))
        scatter = 1.48 * float(np.median(np.abs(known - usual)))
        limit = max(usual + _HIGH_MONITOR * scatter, _MONITOR_FACTOR * usual)
    return size > limit


def _nearby(path: Path, crs: str, places: Positions, reach: float) -> NDArray[Any]:
    shapes = read_shapes(path, crs)
    import shapely

    corners = np.array([places.x, places.y])
    area = shapely.box(*np.nanmin(corners, axis=1) - reach, *np.nanmax(corners, axis=1) + reach)
    is_near = shapely.intersects(shapes, area)
    if not is_near.any():
        theirs, ours = (
            "x {0:.0f} to {2:.0f} and y {1:.0f} to {3:.0f}".format(*shapely.total_bounds(one))
            for one in (shapes, area)
        )
        warn(
            f"{path}: nothing in it lies near the survey; it spans {theirs}, and the survey "
            f"{ours}. Check both coordinate systems"
        )
    return np.asarray(shapes[is_near])


def _distances(x: Floats, y: Floats, shapes: NDArray[Any], reach: float) -> Floats:
    """(sounding, 1): to the nearest shape, or infinite beyond the reach."""
    import shapely

    rows, found = np.flatnonzero(np.isfinite(x + y)), np.full((len(x), 1), np.inf)
    (near, _), distance = shapely.STRtree(shapes).query_nearest(
        shapely.points(x[rows], y[rows]), reach + 1, return_distance=True, all_matches=False
    )
    found[rows[near], 0] = distance
    return found


def with_processed(survey: Survey, processed: Variables) -> Survey:
    """The same soundings, with what a `Processor` made of their data."""
    observations, start = [], 0
    for one in survey.observations:
        parts: dict[str, dict[str, Any]] = {"data": {}, "noise": {}, "culled": {}}
        for component in one.secondary:
            columns = slice(start, start := start + one.system._window_count)
            for name, values in parts.items():
                values[component] = processed[name].data[:, columns]
        culled = {
            c: np.maximum(codes, (one.culled or {}).get(c, 0))
            for c, codes in parts["culled"].items()
        }
        observations.append(
            altered(
                one,
                secondary=parts["data"],
                noise=parts["noise"],
                culled=culled,
                delivered=one.delivered or one.secondary,
            )
        )
    return replace(survey, observations=observations)


def process(
    survey: Survey,
    processing: Processing,
    *,
    powerline_monitor: ArrayLike | None = None,
    crs: str = "",
    threads: int | None = None,
) -> Survey:
    """Cull, stack and thin a survey, as a job's `[processing]` table does.

    Parameters
    ----------
    survey : Survey
        Its soundings are in the order in which they were flown. It is not changed.
    processing : Processing
        What to do.
    powerline_monitor : array_like, optional
        The monitor's reading at each sounding, for `max_monitor`.
    crs : str, optional
        The coordinate system of x and y, into which maps of infrastructure are projected.
    threads : int, optional
        By default all processors. The result does not depend on it.

    Returns
    -------
    Survey
        With NaN for what is culled. Its observations' `culled` says why, and `invert` passes that
        on to its result.

    Raises
    ------
    InputError
        If a file is wrong, or a step needs something that the survey lacks.

    Examples
    --------
    >>> import aem
    >>> steps = aem.Processing(cull=True, stack=(20, 100), spacing=40)
    >>> len(aem.process(aem.datasets.demo_survey(), steps))
    836
    """
    if not len(survey):
        raise InputError("the survey has no soundings")
    if (powerline_monitor is None) != (processing.max_monitor is None):
        raise InputError("give both powerline_monitor and max_monitor, or neither")
    monitor = None
    if powerline_monitor is not None:
        monitor = spread("powerline_monitor", powerline_monitor, (len(survey),), "sounding")
    line, x, y = (np.asarray(one) for one in (survey.line, survey.x, survey.y))
    fiducial = fiducials(np.asarray(survey.fiducial), np.asarray(survey.record))
    names = (
        {}
        if survey.line_name is None
        else dict(zip(line, np.asarray(survey.line_name), strict=True))
    )
    plan = Plan.of(line, x, y, processing)
    processor = Processor.of(processing, survey, Positions(line, fiducial, x, y, names), crs)

    def work(piece: Piece) -> Variables:
        rows = slice(piece.seen.start, piece.seen.stop)
        own = None if monitor is None else monitor[rows]
        return processor(take_soundings(survey, rows), own, piece)

    processed = join(list(in_parallel(work, plan.pieces, thread_count(threads))))
    return with_processed(take_soundings(survey, plan.kept), processed)
