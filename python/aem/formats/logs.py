"""Borehole logs from LAS, from CSV and other tables, and from ga-aem's own format."""

import io
import logging
import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats
from aem.errors import InputError, suggestion, warn
from aem.formats._tokeniser import to_number
from aem.formats.names import POSITION, matching
from aem.formats.tables import read_table
from aem.formats.text import PathLike, read_text
from aem.formats.units import CONDUCTIVITY_UNITS, in_siemens, spelt
from aem.survey.logs import BoreholeLog

_LENGTHS = {"m": 1.0, "ft": 0.3048}
_LENGTH_SPELLINGS = {r"m|met(re|er)s?": "m", r"f|ft|feet|foot": "ft"}
_CURVES = (r"(app\w*)?(cond|sigma|ec(?![a-z])|cil[dm]|indu)", r"res|rho(?!b)|il[dm]|rt$")
_PLACE = {**POSITION, "elevation": ("elevation", "egl", "gl", "elev", "collar", "z")}
_NAMES = ("bore", "borehole", "well", "hole", "name", "id")
_SUFFIXES = (".las", ".con", ".csv")


@dataclass(frozen=True)
class _Sheet:
    """What any of the formats holds, by lower-case name."""

    columns: dict[str, NDArray[Any]]
    units: dict[str, str]
    header: dict[str, Any]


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
    """Read the logs in a LAS file, a table, a ga-aem log file, or a folder of these.

    A table has a depth column and a conductivity or resistivity column, with units in their names,
    as in "Conductivity (mS/m)". With a column of bore names it may hold several logs. The options
    replace what the file says.

    Parameters
    ----------
    x, y, elevation
        The collar's position.
    curve
        The curve or column to read; by default conductivity, or else resistivity.
    units
        "S/m", "mS/m", "mS/cm", "uS/cm" or "ohm-m".
    depth_units
        "m" or "ft". Depths without units are in metres.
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
    # ga-aem's logs share an ending with its control files, and are made from LAS files beside them.
    files = [
        one for one in files if not re.search(r"(?im)^\s*control\s+begin", read_text(one, 1 << 16))
    ]
    files = [one for one in files if one.suffix.lower() == ".con"] or files
    if not files:
        raise InputError(
            f"{path}: the folder holds no log; add files ending in {', '.join(_SUFFIXES)}"
        )
    return files


def _read_las(path: Path) -> _Sheet:
    import lasio

    logging.getLogger("lasio").setLevel(logging.ERROR)
    try:
        file = lasio.read(io.StringIO(read_text(path)))
    except Exception as error:  # lasio raises many kinds
        raise InputError(
            f"{path}: this cannot be read as LAS ({str(error)[-200:]}); export it again"
        ) from None
    header = {}
    for item in (*file.params, *file.well):
        if str(item.value).strip():
            in_feet = (
                spelt(item.unit, _LENGTH_SPELLINGS) == "ft"
                and item.mnemonic.lower() in _PLACE["elevation"]
            )
            number = to_number(str(item.value))
            header[item.mnemonic.lower()] = (
                number * _LENGTHS["ft"] if in_feet and number else item.value
            )
    names = [
        "depth",
        *(one.mnemonic.lower() for one in file.curves[1:]),
    ]  # the first curve is the index
    curves = dict(zip(names, file.curves, strict=False))
    return _Sheet(
        {n: one.data for n, one in curves.items()},
        {n: one.unit for n, one in curves.items()},
        header,
    )


def _read_sheet(path: Path) -> _Sheet:
    top = read_text(path, 1 << 16)
    if re.search(r"(?im)^\s*~V", top):
        return _read_las(path)
    table = read_table(path)
    columns, units = {}, {}
    for name in table:
        parts = re.fullmatch(
            r"(.+?)\s*(?:[(\[](.*)[)\]]|[_ ](m|ft|m?s[_/]?m|ohm.?m))?", name.lower()
        )
        if parts and table[name].ndim == 1:
            columns[parts[1]], units[parts[1]] = (
                table[name],
                parts[2] or parts[3] or table.units(name),
            )
    header = {
        key.lower(): value
        for key, value in re.findall(r"(?m)^\W*(\w+)\s*[:=][\s,;]*(.*?)[\s,;]*$", top)
    }
    return _Sheet(columns, units, header)


def _numbers(values: NDArray[Any]) -> Floats:
    if values.dtype.kind in "OUS":
        return np.array([to_number(str(word).strip()) for word in values], dtype=float)
    return np.asarray(values, dtype=float)


def _readings(path: Path, sheet: _Sheet, curve: str | None, units: str | None) -> Floats:
    if curve is None:
        by_units = [name for name in sheet.columns if spelt(sheet.units[name])]
        by_name = (
            [name for name in sheet.columns if re.match(pattern, name)] for pattern in _CURVES
        )
        candidates = next(filter(None, by_name), by_units)
        if not candidates:
            raise InputError(
                f"{path}: none of {', '.join(sheet.columns)} is a conductivity or resistivity; "
                "name the curve"
            )
        curve = candidates[0]
        if candidates[1:]:
            warn(
                f"{path}: {curve} is read, and not {', '.join(candidates[1:])}; name the curve "
                "to choose"
            )
    if curve.lower() not in sheet.columns:
        raise InputError(f"{path}: there is no curve '{curve}'; {suggestion(curve, sheet.columns)}")
    written = units or sheet.units[curve.lower()]
    if (unit := spelt(written)) is None:
        raise InputError(
            f"{path}: the units of {curve} are {written or 'not given'}; set units to one of "
            f"{', '.join(CONDUCTIVITY_UNITS)}"
        )
    return in_siemens(_numbers(sheet.columns[curve.lower()]), unit)


def _depths(path: Path, sheet: _Sheet, units: str | None) -> Floats:
    name = next((name for name in sheet.columns if re.match("dept|md$", name)), None)
    if name is None:
        raise InputError(f"{path}: there is no column of depths; name one 'Depth (m)'")
    written = units or sheet.units[name] or "m"
    if (unit := spelt(written, _LENGTH_SPELLINGS)) is None:
        raise InputError(f"{path}: depths are in '{written}'; set depth_units to m or ft")
    return _LENGTHS[unit] * _numbers(sheet.columns[name])


def _bores(sheet: _Sheet, count: int, fallback: str) -> Iterator[tuple[str, list[int]]]:
    """Each bore's name and rows. Rows without a name are told apart by their position."""
    title = next((str(sheet.header[key]) for key in _NAMES if key in sheet.header), fallback)
    names = next((sheet.columns[key] for key in _NAMES if key in sheet.columns), [""] * count)
    places = [sheet.columns[key] for key in matching(sheet.columns, _PLACE["x"] + _PLACE["y"])]
    bores: dict[str, tuple[str, list[int]]] = {}
    key = ""
    for row, written in enumerate(names):
        name = re.sub(r"^nan$|\.0$", "", str(written))
        place = " ".join(str(one[row]) for one in places).replace("nan", "").strip()
        # A row with neither continues the bore above it.
        key = unicodedata.normalize("NFKC", name).casefold().rstrip(".") or place or key
        bores.setdefault(key, (name or f"{title} {place}".strip(), []))[1].append(row)
    yield from bores.values()


def _read_file(
    path: Path,
    place: dict[str, float],
    curve: str | None,
    units: str | None,
    depth_units: str | None,
) -> list[BoreholeLog]:
    sheet = _read_sheet(path)
    depth, conductivity = _depths(path, sheet, depth_units), _readings(path, sheet, curve, units)
    logs = []
    for name, rows in _bores(sheet, len(depth), path.stem):
        found = {}
        for part, keys in _PLACE.items():
            columns = matching(sheet.columns, keys)
            given = [one for key in columns for one in sheet.columns[key][rows]]
            given += [sheet.header[key] for key in matching(sheet.header, keys)]
            numbers = (to_number(str(one)) or to_number(str(one), ",") for one in given)
            found[part] = place.get(
                part,
                next(
                    (number for number in numbers if number is not None and math.isfinite(number)),
                    None,
                ),
            )
        if found["x"] is None or found["y"] is None:
            raise InputError(f"{path}: the position of {name} is not given; set its x and y")
        log = BoreholeLog(
            found["x"],
            found["y"],
            depth[rows],
            conductivity[rows],
            elevation=found["elevation"],
            name=name,
        )
        if not np.size(log.depth):
            warn(f"{path}: {name} has no positive reading, and will not count")
        logs.append(log)
    if not logs:
        raise InputError(f"{path}: there are no readings")
    return logs
