"""Borehole logs from LAS, from CSV and other tables, and from ga-aem's own format."""

import itertools
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from aem._arrays import Flags, Floats
from aem.errors import InputError, some_of, suggestion, warn
from aem.formats.log_sheets import BORE_NAMES, Sheet, header_length, read_log_sheets
from aem.formats.tables.fields import POSITION, matching
from aem.formats.text import TOP_OF_FILE, PathLike, read_text
from aem.formats.units import BEYOND_ANY_DEPTH, METRE, declared_unit, parse_unit, unit_names
from aem.survey.logs import BoreholeLog
from aem.survey.screening import looks_null, out_of_sequence, stray_elevations

_CURVES = (r"(app\w*)?(cond|sigma|ec(?![a-z])|cil[dm]|indu)", r"res|rho(?!b)|il[dm]|rt$")
_PLACE = {
    **POSITION,
    "elevation": (
        "elevation",
        "egl|gl|(ground|surface|collar)(elev(ation)?|level|rl)",
        "elev",
        "collar|rl",
        "z",
    ),
}
_TOPS = (r"(depth)?(from|top)(depth)?|start(depth)?|depthstart|mfrom",)
_BOTTOMS = (r"(depth)?(to|bot(tom)?|base)(depth)?|end(depth)?|depthend|mto",)
_CASING = re.compile(r"(?i)(?<![a-z])b?(toc|kb)(?![a-z])|casing|kelly|stick.?up")
_SUFFIXES = (".las", ".con", ".csv", ".xlsx")
_SAME_BORE = 100.0  # m between the positions of two rows with one name
_INTERVAL_STEP = 0.1  # m between the readings that stand for an interval
_DEEPEST = 20_000.0  # m; deeper than any hole that has been drilled


def read_logs(
    path: PathLike,
    *,
    x: float | None = None,
    y: float | None = None,
    elevation: float | None = None,
    curve: str | None = None,
    units: str | None = None,
    depth_units: str | None = None,
) -> list[BoreholeLog]:
    """Read the logs in a LAS file, a table or workbook, a ga-aem log file, or a folder of these.

    A table has a column of depths, or two such as "From" and "To", and a column of conductivity or
    resistivity. Their names give their units, as in "Conductivity (mS/m)". With a column of bore
    names it may hold several logs. The options replace what the file says.

    Parameters
    ----------
    path : path
        The file or folder.
    x, y, elevation : float, optional
        The collar's position, in metres.
    curve : str, optional
        The curve or column to read. By default it is the conductivity, or else the resistivity.
    units : str, optional
        That curve's units, such as "S/m", "mS/m", "uS/cm" or "ohm-m".
    depth_units : str, optional
        Such as "m" or "ft". Depths without units are in metres.

    Returns
    -------
    list of BoreholeLog
        In metres and S/m, with depths below the ground.

    Raises
    ------
    InputError
        If a log has no position, depths or readings, or their units are not known.

    Examples
    --------
    >>> import aem
    >>> (log,) = aem.read_logs(aem.datasets.demo_folder() / "bore.csv")
    >>> log.name, len(log.depth)
    ('BH1', 218)
    """
    place = _known({"x": x, "y": y, "elevation": elevation})
    files = log_files(Path(path))
    logs = [log for file in files for log in _read_file(file, place, curve, units, depth_units)]
    if place and len(logs) > 1:
        raise InputError(
            f"{path} holds {len(logs)} logs, which cannot share one position; leave it out"
        )
    return logs


def log_files(path: Path) -> list[Path]:
    """Return the file itself, or the logs in a folder."""
    if not path.is_dir():
        return [path]
    files = sorted(filter(_is_log_file, path.iterdir()))
    if not files:
        raise InputError(
            f"{path}: the folder holds no log; add files ending in {', '.join(_SUFFIXES)}"
        )
    # ga-aem's logs are made from the LAS files beside them, which would then count twice.
    return [file for file in files if file.suffix.lower() == ".con"] or files


def _is_log_file(path: Path) -> bool:
    if path.suffix.lower() not in _SUFFIXES or path.name.startswith(("~$", "._")):  # editors' own
        return False
    if path.suffix.lower() == ".con":  # the ending of ga-aem's logs, and of its control files too
        return not re.search(r"(?im)^\s*control\s+begin", read_text(path, TOP_OF_FILE))
    return True


def _known(place: Mapping[str, float | None]) -> dict[str, float]:
    return {part: value for part, value in place.items() if value is not None}


def _curves(sheet: Sheet) -> list[str]:
    """Return the columns that may be the conductivity or the resistivity, best first."""
    by_units = [name for name in sheet.columns if parse_unit(sheet.units[name], "conductivity")]
    by_name = ([name for name in sheet.columns if re.match(pattern, name)] for pattern in _CURVES)
    return next(filter(None, by_name), by_units)


def _conductivity(sheet: Sheet, curve: str | None, units: str | None) -> Floats:
    """Return the readings in S/m."""
    if curve is None:
        candidates = _curves(sheet)
        if not candidates:
            raise InputError(
                f"{sheet.place}: none of {', '.join(sheet.columns)} is a conductivity or "
                "resistivity; name the curve"
            )
        curve = candidates[0]
        if candidates[1:]:
            warn(
                f"{sheet.place}: {curve} is read, and not {', '.join(candidates[1:])}; name the "
                "curve to choose"
            )
    spellings = {full.lower(): name for name, full in sheet.full_names.items()}
    name = spellings.get(curve.lower(), curve.lower())
    if name not in sheet.columns:
        raise InputError(
            f"{sheet.place}: there is no curve '{curve}'; {suggestion(curve, sheet.columns)}"
        )
    written = units or sheet.units[name]
    unit = parse_unit(written, "conductivity")
    if unit is None:
        raise InputError(
            f"{sheet.place}: the units of {curve} are {written or 'not given'}; set units to one "
            f"of {unit_names('conductivity')}"
        )
    values = sheet.numbers(name)
    is_null = out_of_sequence(values[None])[0] & (
        values > 0
    )  # negative readings are dropped anyway
    return unit.convert(_without_nulls(sheet, name, is_null))


def _without_nulls(sheet: Sheet, name: str, is_null: Flags) -> Floats:
    values, rows = sheet.columns[name], np.flatnonzero(is_null)
    if len(rows):
        warn(
            f"{sheet.place}, line {some_of([str(sheet.lines[row]) for row in rows.tolist()])}: "
            f"{name} is {values[rows[0]]:.10g}, which looks like an undeclared null, and is left "
            "out; declare it, or empty the cell"
        )
    return np.where(is_null, np.nan, values)


def _depth_columns(sheet: Sheet) -> list[str]:
    """Return the column of depths, or those of each interval's top and bottom, or none."""
    tops, bottoms = (matching(sheet.columns, patterns) for patterns in (_TOPS, _BOTTOMS))
    if tops and bottoms:
        return [tops[0], bottoms[0]]
    others = [name for name in sheet.columns if re.match("dept|md$", name)]
    return [name for name in others if name not in tops + bottoms][:1] or others[:1]


def _depths(sheet: Sheet, units: str | None) -> list[Floats]:
    """Return each reading's depth, or its top and bottom, in metres below the ground."""
    names = _depth_columns(sheet)
    if not names:
        raise InputError(
            f"{sheet.place}: there is no column of depths; name one 'Depth (m)', or two 'From (m)' "
            "and 'To (m)'"
        )
    if len(names) == 1 and matching(names, _TOPS + _BOTTOMS):
        warn(
            f"{sheet.place}: {names[0]} is only one end of each interval, so the readings are "
            "taken as points at those depths; add the other end, as in 'From (m)' and 'To (m)'"
        )
    headings = [sheet.full_names.get(name, name) for name in names]
    if level := next(filter(_CASING.search, headings), None):
        warn(
            f"{sheet.place}: {level} is measured from above the ground, but is taken as below it; "
            "subtract the height of that level"
        )
    depths = []
    for name in names:
        written = units or sheet.units[name] or sheet.units[names[0]] or sheet.units[names[-1]]
        unit = parse_unit(written, "length") if units else declared_unit(name, written, "length")
        if written and unit is None:
            raise InputError(
                f"{sheet.place}: depths are in '{written}'; set depth_units to m or ft"
            )
        values = sheet.numbers(name)
        is_null = looks_null(values) & ((values < 0) | (values > BEYOND_ANY_DEPTH))
        is_null &= values != -99  # which is a likely depth where z is up
        depths.append((unit or METRE).convert(_without_nulls(sheet, name, is_null)))
    if (depths[-1] < 0).any() and not (depths[-1] > 0).any():  # z is up
        depths = [-depth for depth in depths]
    deepest = np.nanmax(depths, initial=0)
    if deepest > _DEEPEST:
        raise InputError(
            f"{sheet.place}: a log reaches {deepest:g} m; check the units of its depths"
        )
    return [depth - sheet.above_ground for depth in depths]


def _as_readings(top: Floats, bottom: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return the depths and values of evenly spaced readings that fill each interval."""
    known = np.isfinite(top + bottom)
    top, size, values = top[known], (bottom - top)[known], values[known]
    counts = np.maximum(np.ceil(np.abs(size) / _INTERVAL_STEP - 1e-9), 1).astype(np.int64)
    interval = np.repeat(np.arange(len(top)), counts)
    steps = np.arange(len(interval)) - np.repeat(np.cumsum(counts) - counts, counts) + 0.5
    return top[interval] + steps * (size / counts)[interval], values[interval]


def _coordinate_column(sheet: Sheet, part: str) -> Floats:
    """Return each row's x, y or elevation in metres, from the best column that gives it."""
    metres = np.full(len(sheet.lines), np.nan)
    for name in reversed(matching(sheet.columns, _PLACE[part])):
        unit = declared_unit(name, sheet.units[name], "length") or METRE
        is_null = _is_null_coordinate(sheet.columns[name], part)
        values = unit.convert(_without_nulls(sheet, name, is_null))
        metres = np.where(np.isfinite(values), values, metres)
    return metres


def _is_null_coordinate(values: Floats, part: str) -> Flags:
    if part == "elevation":
        return looks_null(values) & stray_elevations(values)
    return looks_null(values) & (np.abs(values) > 9000)  # a local grid may well hold 999


def _header_coordinate(sheet: Sheet, part: str) -> float | None:
    for key in matching(sheet.header, _PLACE[part]):
        value = header_length(sheet.header[key])
        if value is not None:
            if not _is_null_coordinate(np.array([value]), part)[0]:
                return value
            warn(f"{sheet.place}: {key} is {value:.10g}, which looks like a null, and is not used")
    return None


def _folded(name: str) -> str:
    """Return the form in which two spellings of a bore's name are equal."""
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


@dataclass
class _Bore:
    name: str
    rows: list[int] = field(default_factory=list)
    position: tuple[float, float] | None = None  # the latest that its rows gave

    def may_be_at(self, point: tuple[float, float] | None, within: float) -> bool:
        return point is None or self.position is None or math.dist(point, self.position) <= within


def _bores(sheet: Sheet, x: Floats, y: Floats) -> Iterator[_Bore]:
    """Group the rows by bore. A nameless one continues the bore above, unless it is elsewhere."""
    keys = matching(sheet.header, BORE_NAMES)
    title = sheet.header[keys[0]].value if keys else sheet.title
    bores: dict[object, list[_Bore]] = {}
    bore = None
    for row, name in enumerate(sheet.names or [""] * len(x)):
        here = (float(x[row]), float(y[row])) if np.isfinite(x[row] + y[row]) else None
        if name or bore is None or not bore.may_be_at(here, within=0 if bore.name == title else 1):
            namesakes = bores.setdefault(_folded(name) or here, [])
            nearby = (other for other in reversed(namesakes) if other.may_be_at(here, _SAME_BORE))
            bore = next(nearby, None)
            if bore is None:
                if namesakes:
                    warn(
                        f"{sheet.place}, line {sheet.lines[row]}: this row of {name} lies far from "
                        "its earlier rows, so it starts another log; correct its name or position"
                    )
                bore = _Bore(name or title)
                namesakes.append(bore)
        bore.rows.append(row)
        bore.position = here or bore.position
    for bore in itertools.chain(*bores.values()):
        if bore.name == title and bore.position and not any(sheet.names):
            bore.name = f"{title} {bore.position[0]} {bore.position[1]}"
        yield bore


def _collars(sheet: Sheet) -> Iterator[tuple[_Bore, dict[str, float]]]:
    """Yield each bore, with as much of its x, y and elevation as the sheet gives."""
    columns = {part: _coordinate_column(sheet, part) for part in _PLACE}
    header = {part: _header_coordinate(sheet, part) for part in _PLACE}
    for bore in _bores(sheet, columns["x"], columns["y"]):
        collar = {
            part: next(filter(math.isfinite, values[bore.rows].tolist()), header[part])
            for part, values in columns.items()
        }
        yield bore, _known(collar)


def _read_file(
    path: Path,
    place: dict[str, float],
    curve: str | None,
    units: str | None,
    depth_units: str | None,
) -> list[BoreholeLog]:
    sheets = read_log_sheets(path)
    logged = [sheet for sheet in sheets if _depth_columns(sheet) and (curve or _curves(sheet))]
    logged = logged or sheets[:1]  # so that a message says what it lacks
    # A workbook may keep the collars on a sheet of their own.
    others = [sheet for sheet in sheets if all(sheet is not log for log in logged)]
    listed = {_folded(bore.name): collar for sheet in others for bore, collar in _collars(sheet)}
    logs = []
    for sheet in logged:
        depths, conductivity = _depths(sheet, depth_units), _conductivity(sheet, curve, units)
        for bore, collar in _collars(sheet):
            collar = listed.get(_folded(bore.name), {}) | collar | place
            columns = [values[bore.rows] for values in (*depths, conductivity)]
            if bore.position or np.isfinite(columns[0]).any():
                logs.append(_log(sheet, bore.name, collar, columns))
    if not logs:
        raise InputError(f"{path}: there are no readings")
    return logs


def _log(sheet: Sheet, name: str, collar: dict[str, float], columns: list[Floats]) -> BoreholeLog:
    """Make a log from `columns` of depth and conductivity, or of top, bottom and conductivity."""
    if "x" not in collar or "y" not in collar:
        raise InputError(f"{sheet.place}: the position of {name} is not given; set its x and y")
    depth, conductivity = _as_readings(*columns) if len(columns) == 3 else columns
    elevation = collar.get("elevation")
    log = BoreholeLog(collar["x"], collar["y"], depth, conductivity, elevation=elevation, name=name)
    if not np.size(log.depth):
        warn(f"{sheet.place}: {name} has no positive reading, and will not count")
    return log
