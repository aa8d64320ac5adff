"""Borehole logs from LAS, from CSV and other tables, and from ga-aem's own format."""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError, some_of, suggestion, warn
from aem.formats.log_sheets import BORE_NAMES, Sheet, header_length, read_log_sheets
from aem.formats.tables.fields import POSITION, matching
from aem.formats.text import PathLike, read_text
from aem.formats.units import METRE, declared_unit, parse_unit, unit_names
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
_DEEPEST = 20_000.0  # m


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
    place = {
        name: value
        for name, value in zip(_PLACE, (x, y, elevation), strict=True)
        if value is not None
    }
    files = log_files(Path(path))
    logs = [log for file in files for log in _read_file(file, place, curve, units, depth_units)]
    if place and len(logs) > 1:
        raise InputError(
            f"{path} holds {len(logs)} logs, which cannot share one position; leave it out"
        )
    return logs


def log_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = sorted(one for one in path.iterdir() if one.suffix.lower() in _SUFFIXES)
    files = [one for one in files if not one.name.startswith(("~$", "._"))]  # editors' own files
    # ga-aem's logs share an ending with its control files, and are made from LAS files beside them.
    files = [
        one
        for one in files
        if one.suffix.lower() != ".con"
        or not re.search(r"(?im)^\s*control\s+begin", read_text(one, 1 << 16))
    ]
    files = [one for one in files if one.suffix.lower() == ".con"] or files
    if not files:
        raise InputError(
            f"{path}: the folder holds no log; add files ending in {', '.join(_SUFFIXES)}"
        )
    return files


def _curves(sheet: Sheet) -> list[str]:
    """The columns that may be the conductivity or the resistivity, best first."""
    by_units = [name for name in sheet.columns if parse_unit(sheet.units[name], "conductivity")]
    by_name = ([name for name in sheet.columns if re.match(one, name)] for one in _CURVES)
    return next(filter(None, by_name), by_units)


def _conductivity(sheet: Sheet, curve: str | None, units: str | None) -> Floats:
    if curve is None:
        if not (candidates := _curves(sheet)):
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
    if (unit := parse_unit(written, "conductivity")) is None:
        raise InputError(
            f"{sheet.place}: the units of {curve} are {written or 'not given'}; set units to one "
            f"of {unit_names('conductivity')}"
        )
    values = sheet.numbers(name)
    # A negative reading is dropped in any case.
    return unit.convert(
        _without_nulls(sheet, name, out_of_sequence(values[None])[0] & (values > 0))
    )


def _without_nulls(sheet: Sheet, name: str, is_null: np.ndarray) -> Floats:
    values = sheet.columns[name]
    if len(rows := np.flatnonzero(is_null)):
        warn(
            f"{sheet.place}, line {some_of([str(sheet.lines[row]) for row in rows.tolist()])}: "
            f"{name} is {values[rows[0]]:.10g}, which looks like an undeclared null, and is left "
            "out; declare it, or empty the cell"
        )
    return np.where(is_null, np.nan, values)


def _depth_columns(sheet: Sheet) -> list[str]:
    """The column of depths, or those of each interval's top and bottom. Empty if there are none."""
    tops, bottoms = (matching(sheet.columns, patterns) for patterns in (_TOPS, _BOTTOMS))
    if tops and bottoms:
        return [tops[0], bottoms[0]]
    others = [name for name in sheet.columns if re.match("dept|md$", name)]
    return [name for name in others if name not in tops + bottoms][:1] or others[:1]


def _depths(sheet: Sheet, units: str | None) -> list[Floats]:
    """In metres below the ground: of each reading, or of its top and its bottom."""
    if not (names := _depth_columns(sheet)):
        raise InputError(
            f"{sheet.place}: there is no column of depths; name one 'Depth (m)', or two 'From (m)' "
            "and 'To (m)'"
        )
    if len(names) == 1 and matching(names, _TOPS + _BOTTOMS):
        warn(
            f"{sheet.place}: {names[0]} is only one end of each interval, so the readings are "
            "taken as points at those depths; add the other end, as in 'From (m)' and 'To (m)'"
        )
    if level := next(filter(_CASING.search, map(sheet.full_names.get, names, names)), None):
        warn(
            f"{sheet.place}: {level} is measured from above the ground, but is taken as below it; "
            "subtract the height of that level"
        )
    found = []
    for name in names:
        written = units or sheet.units[name] or sheet.units[names[0]] or sheet.units[names[-1]]
        unit = parse_unit(written, "length") if units else declared_unit(name, written, "length")
        if written and unit is None:
            raise InputError(
                f"{sheet.place}: depths are in '{written}'; set depth_units to m or ft"
            )
        values = sheet.numbers(name)
        is_null = looks_null(values) & ((values < 0) | (values > 9000)) & (values != -99)
        found.append((unit or METRE).convert(_without_nulls(sheet, name, is_null)))
    if (found[-1] < 0).any() and not (found[-1] > 0).any():  # z is up
        found = [-one for one in found]
    if (deepest := np.nanmax(found, initial=0)) > _DEEPEST:
        raise InputError(
            f"{sheet.place}: a log reaches {deepest:g} m; check the units of its depths"
        )
    return [one - sheet.above_ground for one in found]


def _as_readings(top: Floats, bottom: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Evenly spaced readings that fill each interval."""
    known = np.isfinite(top + bottom)
    top, size, values = top[known], (bottom - top)[known], values[known]
    counts = np.maximum(np.ceil(np.abs(size) / _INTERVAL_STEP - 1e-9), 1).astype(np.int64)
    owner = np.repeat(np.arange(len(top)), counts)
    place = np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts) + 0.5
    return top[owner] + place * (size / counts)[owner], values[owner]


def _column_in_metres(sheet: Sheet, part: str) -> Floats:
    """Each row's x, y or elevation, from the first column that gives it; or else the header's."""
    found = np.full(len(sheet.lines), np.nan)
    for name in reversed(matching(sheet.columns, _PLACE[part])):
        values = (declared_unit(name, sheet.units[name], "length") or METRE).convert(
            _without_nulls(sheet, name, _is_no_place(sheet.columns[name], part))
        )
        found = np.where(np.isfinite(values), values, found)
    return found


def _is_no_place(values: Floats, part: str) -> np.ndarray:
    if part == "elevation":
        return looks_null(values) & stray_elevations(values)
    return looks_null(values) & (np.abs(values) > 9000)


def _from_header(sheet: Sheet, part: str) -> float | None:
    for key in matching(sheet.header, _PLACE[part]):
        if (value := header_length(sheet.header[key])) is not None:
            if not _is_no_place(np.array([value]), part)[0]:
                return value
            warn(f"{sheet.place}: {key} is {value:.10g}, which looks like a null, and is not used")
    return None


def _key(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


@dataclass
class _Bore:
    name: str
    rows: list[int] = field(default_factory=list)
    position: tuple[float, float] | None = None  # the latest that its rows gave


def _bores(sheet: Sheet, x: Floats, y: Floats) -> Iterator[_Bore]:
    """A row without a name continues the bore above it, unless it lies elsewhere."""
    keys = matching(sheet.header, BORE_NAMES)
    title = sheet.header[keys[0]].value if keys else sheet.title
    bores: dict[object, list[_Bore]] = {}
    bore = None
    for row, name in enumerate(sheet.names or [""] * len(x)):
        here = (float(x[row]), float(y[row])) if np.isfinite(x[row] + y[row]) else None

        def is_here(one: _Bore, reach: float, here: tuple[float, float] | None = here) -> bool:
            return here is None or one.position is None or math.dist(here, one.position) <= reach

        if name or bore is None or not is_here(bore, 0 if bore.name == title else 1):
            namesakes = bores.setdefault(_key(name) or here, [])
            bore = next((one for one in reversed(namesakes) if is_here(one, _SAME_BORE)), None)
            if bore is None:
                if namesakes:
                    warn(
                        f"{sheet.place}, line {sheet.lines[row]}: this row of {name} lies far from "
                        "its earlier rows, so it starts another log; correct its name or position"
                    )
                namesakes.append(bore := _Bore(name or title))
        bore.rows.append(row)
        bore.position = here or bore.position
    found = [one for namesakes in bores.values() for one in namesakes]
    for one in found:
        if one.name == title and one.position and not any(sheet.names):
            one.name = f"{title} {one.position[0]} {one.position[1]}"
        yield one


def _places(sheet: Sheet) -> Iterator[tuple[_Bore, dict[str, float]]]:
    """Each bore, with as much of its x, y and elevation as the sheet gives."""
    columns = {part: _column_in_metres(sheet, part) for part in _PLACE}
    header = {part: _from_header(sheet, part) for part in _PLACE}
    for bore in _bores(sheet, columns["x"], columns["y"]):
        given = {
            part: next(filter(math.isfinite, values[bore.rows].tolist()), header[part])
            for part, values in columns.items()
        }
        yield bore, {part: value for part, value in given.items() if value is not None}


def _read_file(
    path: Path,
    place: Mapping[str, float],
    curve: str | None,
    units: str | None,
    depth_units: str | None,
) -> list[BoreholeLog]:
    sheets = read_log_sheets(path)
    logged = [one for one in sheets if _depth_columns(one) and (curve or _curves(one))] or sheets[
        :1
    ]
    # A workbook may keep the collars on a sheet of their own.
    collars = {
        _key(bore.name): found
        for sheet in sheets
        if all(sheet is not one for one in logged)
        for bore, found in _places(sheet)
    }
    logs = []
    for sheet in logged:
        depths, conductivity = _depths(sheet, depth_units), _conductivity(sheet, curve, units)
        for bore, found in _places(sheet):
            given = collars.get(_key(bore.name), {}) | found | dict(place)
            own = [one[bore.rows] for one in (*depths, conductivity)]
            if bore.position or np.isfinite(own[0]).any():
                logs.append(_log(sheet, bore.name, given, own))
    if not logs:
        raise InputError(f"{path}: there are no readings")
    return logs


def _log(
    sheet: Sheet, name: str, place: Mapping[str, float], rows: Sequence[Floats]
) -> BoreholeLog:
    if "x" not in place or "y" not in place:
        raise InputError(f"{sheet.place}: the position of {name} is not given; set its x and y")
    depth, conductivity = _as_readings(*rows) if len(rows) == 3 else rows
    log = BoreholeLog(
        place["x"], place["y"], depth, conductivity, elevation=place.get("elevation"), name=name
    )
    if not np.size(log.depth):
        warn(f"{sheet.place}: {name} has no positive reading, and will not count")
    return log
