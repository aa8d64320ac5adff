"""Culls, stacks and thins a survey, one piece at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aem._arrays import Flags, Floats, spread
from aem._pool import in_parallel
from aem.errors import InputError, OptionError, some_of, warn
from aem.formats.gis import is_inside, read_polygons, read_shapes
from aem.formats.tables._tokeniser import to_number
from aem.formats.tables.edits import Edit, read_edits
from aem.inversion.data_layout import Coil
from aem.inversion.problem import Problem, input_problems
from aem.physics.forward import thread_count
from aem.processing.couplings import find_couplings
from aem.processing.options import Processing, listed
from aem.processing.plan import Partition, Piece
from aem.processing.segments import (
    LEAST_STEP,
    LineSegment,
    as_measured,
    columns_by_coil,
    is_polarised,
    stacked,
)
from aem.survey.culling import Culled
from aem.survey.observations import altered
from aem.survey.result import Variables, join, variable
from aem.survey.survey import Positions, Survey, fiducials

_CLOSE = 1e-6  # fiducials that differ by less are the same


@dataclass(frozen=True)
class Edits:
    """The rows of an edits file. A later one overrules an earlier one."""

    edits: Sequence[tuple[Edit, float | None]]  # each with its line's number

    @classmethod
    def numbered(cls, edits: Sequence[Edit], line_names: Mapping[float, str]) -> "Edits":
        numbers = {name.lower(): number for number, name in line_names.items()}

        def line(name: str) -> float:
            number = numbers.get(name.lower(), to_number(name.replace(",", ".")))
            return np.nan if number is None else number

        return cls([(edit, line(edit.line) if edit.line else None) for edit in edits])

    @property
    def written(self) -> list[Edit]:
        return [edit for edit, _ in self.edits]

    def check(self, places: Positions, windows: Mapping[Coil, int]) -> None:
        """Raise InputError for a system or gate that is not there, and warn of idle rows."""
        by_line: dict[float | None, Floats] = {None: places.fiducial}
        idle = []
        for edit, line in self.edits:
            most = max((count for coil, count in windows.items() if _takes(edit, coil)), default=0)
            if edit.gates[0] > most or not most:
                listed = (f"{c.system + 1} {c.component.upper()} ({n})" for c, n in windows.items())
                raise InputError(
                    f"{edit.place}there is no such system, component or gate; the systems and "
                    f"their gates are {', '.join(sorted(listed))}"
                )
            if line not in by_line:
                by_line[line] = places.fiducial[places.line == line]
            if not _within(by_line[line], edit.fiducials).any():
                idle.append(edit.place.removesuffix(": "))
        if idle:
            warn(
                f"{some_of(idle, '; ')}: no sounding that is processed has this line and fiducial, "
                "so the edit has no effect"
            )

    def switches(
        self, line: Floats, fiducial: Floats, columns: Mapping[Coil, slice]
    ) -> tuple[Flags, Flags]:
        """Return what is switched off, and what on, each as (sounding, datum)."""
        state = np.zeros((len(line), max(where.stop for where in columns.values())), dtype=np.int8)
        lines = {None, *line.tolist()}
        for edit, number in self.edits:
            if number not in lines:
                continue
            rows = _within(fiducial, edit.fiducials) & (number is None or line == number)
            for where in (columns[coil] for coil in columns if _takes(edit, coil)):
                gates = _within(1.0 + np.arange(where.stop - where.start), edit.gates)
                state[:, where][np.ix_(rows, gates)] = 1 if edit.is_on else -1
        return state < 0, state > 0


def _takes(edit: Edit, coil: Coil) -> bool:
    return edit.system in (None, coil.system + 1) and edit.component in ("", coil.component)


def _within(values: Floats, span: tuple[float, float]) -> Flags:
    return (values >= span[0] - _CLOSE) & (values <= span[1] + _CLOSE)


_HIGH_MONITOR, _MONITOR_FACTOR = 6.0, 1.5  # deviations above the line's median; and times that
_FROM_MEDIAN = 1.48  # a Gaussian's standard deviation over its median absolute deviation
_CLEAR = 3.0  # standard deviations, above which a gate is judged before stacking
_ASSUMED_FOOTPRINT = 3.0  # soundings in a flying height, if they have no positions
_PROTECTED = slice(Culled.INFRASTRUCTURE, Culled.CURVATURE + 1)
_OF_DECAYS = slice(Culled.RINGING, Culled.RELATIVE_ERROR + 1)


@dataclass(frozen=True, eq=False)
class Processor:
    """Processes pieces of a survey. It holds the options' files as read, so MPI can send it."""

    options: Processing
    edits: Edits
    shapes: NDArray[Any]  # of the infrastructure near the survey
    polygons: list[Floats]  # that are protected

    @classmethod
    def of(
        cls, options: Processing, sample: Survey, places: Positions, crs: str, unit: float = 1.0
    ) -> "Processor":
        """Check the options and read their files. `unit` is that of the polygons, in metres."""
        if len(listed(options.noise_floor)) not in (0, 1, len(sample.observations)):
            raise OptionError("noise_floor", "noise_floor needs one number, or one for each system")
        if options._decay_tests and not all(d.system._has_decays for d in sample.observations):
            name = options._decay_tests[0]
            raise OptionError(name, f"{name} tests decays, which coil pairs do not have; remove it")
        if options.max_tilt and not _tilt(sample).any():
            warn("max_tilt has no effect, as the geometry has neither tx_roll nor tx_pitch")
        windows = {
            Coil(index, component): data.system._window_count
            for index, data in enumerate(sample.observations)
            for component in data.secondary
        }
        written = read_edits(Path(options.edits)) if options.edits else []
        edits = Edits.numbered(written, places.line_names)
        edits.check(places, windows)
        maps = map(Path, listed(options.infrastructure))
        shapes = [_nearby(path, crs, places, max(listed(options.distance))) for path in maps]
        polygons = read_polygons(Path(options.protect)) if options.protect else []
        polygons = [unit * corners for corners in polygons]
        if polygons and not is_inside(places.x, places.y, polygons).any():
            warn(f"{options.protect}: no sounding lies inside it, so none is protected")
        return cls(options, edits, np.concatenate([np.empty(0, object), *shapes]), polygons)

    def __call__(self, survey: Survey, monitor: Floats | None, piece: Piece) -> Variables:
        """Process the soundings that a piece sees, and return those kept for `with_processed`."""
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
        height = whole.group("geometry")[:, :1]
        low, high = options.min_height or -np.inf, options.max_height or np.inf
        verdicts.add(Culled.HEIGHT, (height < low) | (height > high))
        verdicts.add(Culled.TILT, _tilt(survey) > (options.max_tilt or np.inf))
        searched = verdicts.remaining()  # a coupling is best found with all of its gates
        if len(self.shapes):
            reach = _by_gate(whole, listed(options.distance), is_geometric=False)
            verdicts.add(Culled.INFRASTRUCTURE, _distances(x, y, self.shapes, reach.max()) < reach)

        data, noise = whole.observed.copy(), whole.noise.copy()
        for part in piece.parts:
            seen = slice(part.seen.start - first, part.seen.stop - first)
            rows = slice(part.rows.start - first, part.rows.stop - first)
            core = slice(rows.start - seen.start, rows.stop - seen.start)
            own = verdicts.take(seen)
            if monitor is not None and options.max_monitor:
                own.add(Culled.POWERLINE_MONITOR, _is_high(monitor[seen], options.max_monitor))
            own_data, own_noise = self._along_line(own, searched.take(seen), part.step)
            data[rows], noise[rows] = own_data[core], own_noise[core]
            verdicts.codes[rows] = own.codes[core]

        verdicts.problem = replace(whole, observed=data, noise=noise)
        _test_decays(verdicts, options, is_before_stacking=False)
        is_left = (verdicts.codes == 0) & ~np.isnan(data)
        for where in columns.values():
            count = is_left[:, where].sum(axis=1, keepdims=True)
            verdicts.add(Culled.TOO_FEW_GATES, count < options.min_gates, where)
        kept = np.ix_(piece.kept - first, np.r_[tuple(columns[coil] for coil in sorted(columns))])
        data = np.where(verdicts.codes, np.nan, data)
        parts: dict[str, Any] = {"data": data, "noise": noise, "culled": verdicts.codes}
        return {name: variable("sounding channel", parts[name][kept], name) for name in parts}

    def _along_line(
        self, verdicts: "_Verdicts", searched: Problem, step: float
    ) -> tuple[Floats, Floats]:
        """Cull the couplings of one segment, and return its data and noise after any stacking."""
        options, data, noise = self.options, verdicts.problem.observed, verdicts.problem.noise
        if options.cull and searched.inverse_noise.any():
            assumed = np.nanmedian(searched.group("geometry")[:, 0]) / _ASSUMED_FOOTPRINT
            segment = LineSegment(searched, step if step > LEAST_STEP else assumed)
            ringing, smooth = find_couplings(segment)
            verdicts.add(Culled.RINGING, ringing)
            verdicts.add(Culled.SMOOTH_COUPLING, smooth)
        if options.stack and step > 0:
            _test_decays(verdicts, options, is_before_stacking=True)
            segment = LineSegment(verdicts.remaining(), step)
            if segment.is_known.any():
                stack = stacked(segment, _by_gate(segment.problem, listed(options.stack)))
                data, noise = np.where(segment.is_known, stack, (data, noise))
        return data, noise


class _Verdicts:
    """Why each datum is culled, as the tests are made in turn. The first cause stands."""

    def __init__(self, problem: Problem, is_on: Flags, is_spared: Flags) -> None:
        """`is_spared` is (sounding, cause)."""
        self.problem, self._is_on, self._is_spared = problem, is_on, is_spared
        self._is_sound = input_problems(problem) == ""
        self.codes = np.zeros(problem.observed.shape, dtype=np.int8)

    def take(self, rows: slice) -> "_Verdicts":
        part = _Verdicts(self.problem.take(rows), self._is_on[rows], self._is_spared[rows])
        part.codes = self.codes[rows].copy()
        return part

    def add(self, cause: Culled, fails: Flags, columns: slice = slice(None)) -> None:
        is_open = (self.codes == 0) & ~self._is_on & ~np.isnan(self.problem.observed)
        is_open[self._is_spared[:, cause]] = False
        self.codes[:, columns][fails & is_open[:, columns]] = cause

    def remaining(self) -> Problem:
        """Return the problem with nulls for what is culled, and for unsound soundings."""
        is_left = (self.codes == 0) & self._is_sound[:, None]
        return replace(self.problem, observed=np.where(is_left, self.problem.observed, np.nan))


def _test_decays(verdicts: _Verdicts, options: Processing, is_before_stacking: bool) -> None:
    """Test each decay alone: its sign, slope and curvature, and its size against the noise.

    Before stacking, only the shape is judged, at the gates that stand clear of the noise. To cull
    those that the noise has made negative would bias the stack.
    """
    problem, floors = verdicts.remaining(), listed(options.noise_floor)
    tests_slope = options.min_slope is not None or options.max_slope is not None
    tests_shape = options.sign or options.max_curvature or tests_slope
    if tests_shape:
        values = np.nan_to_num(problem.values, nan=1.0)
        is_sound = problem.inverse_noise.any(axis=1, keepdims=True)
        usual = np.where(is_sound, values, values[is_sound.argmax()])
        expected = np.sign(replace(problem, values=usual).predict(problem.reference)[0])
    for coil, columns in columns_by_coil(problem).items():
        time, noise = problem.data.systems[coil.system]._delays, problem.noise[:, columns]
        data = np.where(time >= options.test_from, problem.observed[:, columns], np.nan)
        failures: dict[Culled, Flags] = {}
        if tests_shape and coil.component == "z":
            least = (_CLEAR if is_before_stacking else 0) * noise
            judged = np.where(np.abs(data) >= least, data, np.nan)
            failures |= _shape_tests(judged * expected[:, columns], time, options)
        if floors and not is_before_stacking:
            floor = floors[coil.system % len(floors)] * (time / 1e-3) ** -0.5  # as given at 1 ms
            failures[Culled.NOISE_FLOOR] = np.abs(data) < floor
        if options.max_error and not is_before_stacking:
            failures[Culled.RELATIVE_ERROR] = noise > options.max_error / 100 * np.abs(data)
        for cause, fails in failures.items():
            with_later = np.logical_or.accumulate(fails, axis=1)
            verdicts.add(cause, with_later if options.cull_later_gates else fails, columns)


def _shape_tests(data: Floats, time: Floats, options: Processing) -> dict[Culled, Flags]:
    """Return the gates that fail each test. `data` are positive if of the expected sign."""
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


def _tilt(survey: Survey) -> Floats:
    """Return the greater of the transmitter's roll and pitch, as a column."""
    roll, pitch = np.abs(survey.geometry.tx_roll), np.abs(survey.geometry.tx_pitch)
    return np.reshape(np.maximum(roll, pitch), (-1, 1))


def _by_gate(problem: Problem, ends: list[float], is_geometric: bool = True) -> Floats:
    """Interpolate in log time, for each datum, between values for the first and the last gate."""
    systems = problem.data.systems
    times = np.log(np.concatenate([systems[coil.system]._delays for coil in problem.data.coils]))
    known, share = times[np.isfinite(times)], np.zeros(len(times))
    if len(known):
        share = np.nan_to_num((times - known.min()) / max(np.ptp(known), 1e-9))
    if is_geometric and min(ends) > 0:
        return np.asarray(ends[0] * (ends[-1] / ends[0]) ** share)
    return np.asarray(ends[0] + (ends[-1] - ends[0]) * share)


def _is_high(monitor: Floats, limit: float | str) -> Flags:
    size = np.abs(monitor)[:, None]
    if isinstance(limit, str):
        known = size[np.isfinite(size)] if np.isfinite(size).any() else np.zeros(1)
        usual = float(np.median(known))
        scatter = _FROM_MEDIAN * float(np.median(np.abs(known - usual)))
        limit = max(usual + _HIGH_MONITOR * scatter, _MONITOR_FACTOR * usual)
    return size > limit


def _nearby(path: Path, crs: str, places: Positions, reach: float) -> NDArray[Any]:
    """Read a map, and return its shapes that lie within `reach` of the survey's bounds."""
    shapes = read_shapes(path, crs)  # which first says if the extra is missing
    import shapely

    corners = np.array([places.x, places.y])
    area = shapely.box(*np.nanmin(corners, axis=1) - reach, *np.nanmax(corners, axis=1) + reach)
    is_near = shapely.intersects(shapes, area)
    if not is_near.any():
        span = "x {0:.0f} to {2:.0f} and y {1:.0f} to {3:.0f}".format
        warn(
            f"{path}: nothing in it lies near the survey; it spans "
            f"{span(*shapely.total_bounds(shapes))}, and the survey {span(*area.bounds)}. Check "
            "both coordinate systems"
        )
    return np.asarray(shapes[is_near])


def _distances(x: Floats, y: Floats, shapes: NDArray[Any], reach: float) -> Floats:
    """Return the distance to the nearest shape as a column; it is infinite beyond the reach."""
    import shapely

    rows, distances = np.flatnonzero(np.isfinite(x + y)), np.full((len(x), 1), np.inf)
    (near, _), nearest = shapely.STRtree(shapes).query_nearest(
        shapely.points(x[rows], y[rows]), reach + 1, return_distance=True, all_matches=False
    )
    distances[rows[near], 0] = nearest
    return distances


def with_processed(survey: Survey, processed: Variables) -> Survey:
    """Return the same soundings, with what a `Processor` made of their data."""
    observations, start = [], 0
    for given in survey.observations:
        data, noise, culled = {}, {}, {}
        for component in given.secondary:
            columns = slice(start, start + given.system._window_count)
            start = columns.stop
            data[component] = processed["data"].data[:, columns]
            noise[component] = processed["noise"].data[:, columns]
            earlier = (given.culled or {}).get(component, 0)
            culled[component] = np.maximum(processed["culled"].data[:, columns], earlier)
        raw = given.delivered or given.secondary
        observations.append(
            altered(given, secondary=data, noise=noise, culled=culled, delivered=raw)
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
        The coordinate system of x and y, into which maps of infrastructure are projected. By
        default the survey's own.
    threads : int, optional
        By default all processors. The result does not depend on it.

    Returns
    -------
    Survey
        With NaN for what is culled. Its observations' `culled` says why, and `invert` passes that
        on to its result. It has that `crs`.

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
    if not (isinstance(survey, Survey) and isinstance(processing, Processing)):
        raise InputError("give one Survey, and options such as aem.Processing(cull=True)")
    if not len(survey):
        raise InputError("the survey has no soundings")
    if (powerline_monitor is None) != (processing.max_monitor is None):
        raise InputError("give both powerline_monitor and max_monitor, or neither")
    if crs:
        survey = replace(survey, crs=crs)
    monitor = None
    if powerline_monitor is not None:
        monitor = spread("powerline_monitor", powerline_monitor, (len(survey),), "sounding")
    positions = Positions.of(survey)
    partition = Partition.of(positions.line, positions.x, positions.y, processing)
    processor = Processor.of(processing, survey, positions, survey.crs)
    return processed(survey, processor, partition, thread_count(threads), monitor)


def processed(
    survey: Survey,
    processor: Processor,
    partition: Partition,
    threads: int,
    monitor: Floats | None = None,
) -> Survey:
    """Process a survey that is in memory, piece by piece."""

    def work(piece: Piece) -> Variables:
        rows = slice(piece.seen.start, piece.seen.stop)
        return processor(survey[rows], None if monitor is None else monitor[rows], piece)

    pieces = list(in_parallel(work, partition.pieces, threads))
    return with_processed(survey[partition.kept], join(pieces))
