"""Layered models from a table, such as ga-aem's output or an Aarhus export."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError, require_choice, require_positive, warn
from aem.formats.names import POSITION, matching
from aem.formats.netcdf_table import open_netcdf
from aem.formats.result_file import is_result, open_result
from aem.formats.sniffing import group_bands
from aem.formats.table import Field, Table, column_number
from aem.formats.tables import is_netcdf, read_table
from aem.formats.text import PathLike
from aem.formats.units import CONDUCTIVITY_UNITS, in_siemens, spelt
from aem.physics.earth import depth_to_top
from aem.survey.result import Variables, to_dataset, variable
from aem.survey.volumes import is_volume, under_soundings

if TYPE_CHECKING:
    import xarray

# For each part, the patterns of its usual names, best first. Marks and case are ignored.
_ONE_BAND = {
    **POSITION,
    "elevation": (r"(ground)?elev(ation)?|ground", r"(groundelev|elevation|dtm|dem|topo)\w*"),
    "line": (r"line(no|number)?",),
    "misfit": ("samplephid", "phid|misfit"),
    "doi": ("doi", "doistandard"),
}
_BY_LAYER = {
    "conductivity": ("conductivity", "con|cond|sigmai?"),
    "resistivity": ("resistivity|rhoi?|res",),
    "thickness": ("thickness|thk|thick",),
    "depth_top": ("depthtop|deptop",),
    "elevation_top": ("elevationinterface|elev|elevtop",),
    "uncertainty": ("conductivityuncertainty",),
}
_UNCERTAINTY_UNITS = ("decades", "ln", "factor")


def read_models(
    path: PathLike,
    fields: Mapping[str, str] | None = None,
    *,
    header: PathLike | None = None,
    null: float | None = None,
    units: str | None = None,
    uncertainty_units: str | None = None,
    std: float | None = None,
) -> "xarray.Dataset":
    """Read layered models from a result, or from any table with one row a model.

    Returns the variables of a result that the table has: `x`, `y`, `elevation`, `line`,
    `conductivity`, `thickness`, `depth_top`, `conductivity_uncertainty`, `misfit` and `doi`.
    A 3D result gives the cells below each sounding.

    Parameters
    ----------
    fields
        The field for each part that its name does not give away, such as {"x": "MGA_E"}. The
        parts are x, y, elevation, line, misfit, doi; conductivity or resistivity; thickness,
        depth_top or elevation_top; and uncertainty.
    header, null
        As for `read_table`.
    units
        Of the conductivity, if the file does not say and they are not S/m.
    uncertainty_units
        "decades", the default; "ln" for a deviation of the natural logarithm, or a relative one;
        or "factor" for the factor by which a value may be out.
    std
        One uncertainty for all, in decades, in place of a field.
    """
    path = Path(path)
    require_choice("uncertainty_units", uncertainty_units, (None, *_UNCERTAINTY_UNITS))
    require_positive(std=std)
    if _is_result(path):
        if fields or header or units or uncertainty_units or null is not None:
            raise InputError(f"{path}: a result describes itself; leave out its fields and units")
        models = open_result(path)
        models = under_soundings(models) if is_volume(models) else models
        if std is not None:
            models = models.drop_vars("covariance", errors="ignore")
    else:
        table = read_table(path, header, null=null)
        found = _Parts(table, fields or {}).variables(units, uncertainty_units)
        models = to_dataset(found, {"crs": table._schema.crs} if table._schema.crs else {})
    if std is not None:
        everywhere = np.full(models.conductivity.shape, std)
        models["conductivity_uncertainty"] = (
            ("sounding", "layer"),
            everywhere,
            {"units": "decades"},
        )
    return models


def read_picks(path: Path) -> Floats:
    """Bores' x, y and depth to basement, from a table that names them or has only those columns."""
    table = read_table(path)
    fields = table._schema.fields
    depths = (r"(?=.*depth).*(basement|bedrock).*", "depthm?", "basement|bedrock")
    patterns = {**POSITION, "depth": depths}
    found = {part: _named(fields, one) for part, one in patterns.items()}
    if len(fields) == 3 and all(column_number(one.name) for one in fields):
        found = dict(zip(found, fields, strict=True))
    columns = []
    for part, one in found.items():
        if one is None or one.is_text or one.bands > 1:
            raise InputError(f"{path}: no column of numbers gives the {part}; name one '{part}'")
        columns.append(table._read(one))
    picks = np.column_stack(columns)
    if (wrong := ~np.isfinite(picks).all(axis=1) | (picks[:, 2] < 0)).any():
        raise InputError(
            f"{path}, record {wrong.argmax() + 1}: a value is null or the depth negative; mend "
            "or remove it"
        )
    return picks


def _named(fields: Sequence[Field], patterns: Iterable[str]) -> Field | None:
    names = [one.name for one in fields]
    return next((fields[names.index(name)] for name in matching(names, patterns)), None)


def _is_result(path: Path) -> bool:
    if not is_netcdf(path):
        return False
    with open_netcdf(path) as file:
        return is_result(file)


class _Parts:
    def __init__(self, table: Table, named: Mapping[str, str]) -> None:
        self._table, self._path = table, table._schema.path
        schema = replace(table._schema, fields=tuple(group_bands(table._schema.fields)))
        for part in named:
            require_choice("a part of a model", part, (*_ONE_BAND, *_BY_LAYER))
        self._found = {part: schema.require(name) for part, name in named.items()}
        for choice in (
            ("conductivity", "resistivity"),
            ("thickness", "depth_top", "elevation_top"),
        ):
            if not self._found.keys() & choice:
                self._find_first(schema.fields, choice)
            if len(self._found.keys() & choice) > 1:
                raise InputError(f"{self._path}: name only one of {', '.join(choice)}")
        for part in ("elevation_top", "uncertainty", *_ONE_BAND):
            self._find_first(schema.fields, (part,))
        for part, one in self._found.items():
            if (one.is_text and part != "line") or (part in _ONE_BAND and one.bands > 1):
                wanted = "one number" if part in _ONE_BAND else "numbers"
                raise InputError(
                    f"{self._path}: {one.name} cannot be the {part}; name a field of {wanted}"
                )

    def _find_first(self, fields: tuple[Field, ...], parts: tuple[str, ...]) -> None:
        for part in parts:
            # "Elev" may be the ground's, or each layer's.
            least, most = 1 + (part == "elevation_top"), 1 if part in _ONE_BAND else math.inf
            fitting = [one for one in fields if least <= one.bands <= most]
            if found := _named(fitting, (_ONE_BAND | _BY_LAYER)[part]):
                self._found.setdefault(part, found)
                return

    def _values(self, part: str) -> Floats:
        values = self._table._read(self._found[part])
        if values.dtype.kind == "O":  # line numbers such as L1010
            return self._line_numbers(values)
        return values if part in _ONE_BAND else values.reshape(len(values), -1)

    def _line_numbers(self, names: Iterable[str]) -> Floats:
        """Names with the same number, such as L10 and T10, become 10 and 10.01."""
        numbers: dict[str, float] = {}
        for name in dict.fromkeys(names):
            if digits := re.search(r"\d+(\.\d+)?", name):
                number, taken = float(digits[0]), set(numbers.values())
                numbers[name] = next(
                    n for k in itertools.count() if (n := number + k / 100) not in taken
                )
                if numbers[name] != number:
                    warn(
                        f"{self._path}: line {name} shares its number, and is called "
                        f"{numbers[name]:.15g}"
                    )
        return np.array([numbers.get(name, np.nan) for name in names])

    def _missing(self, what: str, part: str) -> InputError:
        names = ", ".join(self._table.keys()[:40])
        return InputError(f"{self._path}: no field gives {what}; name the {part} among {names}")

    def _conductivity(self, units: str | None) -> Floats:
        part = next((one for one in ("conductivity", "resistivity") if one in self._found), None)
        if part is None:
            raise self._missing("the layers' values", "conductivity or resistivity")
        field = self._found[part]
        written = units or field.units or "".join(re.findall(r"\((.*)\)", field.name))
        if (unit := spelt(written or ("S/m" if part == "conductivity" else "ohm-m"))) is None:
            raise InputError(
                f"{self._path}: the units of {field.name} are {written}; set units to one of "
                f"{', '.join(CONDUCTIVITY_UNITS)}"
            )
        values = in_siemens(self._values(part), unit)
        values[~((values > 0) & np.isfinite(values))] = np.nan
        if not written and np.count_nonzero(values > 10) > values.size / 4:
            warn(
                f"{self._path}: {field.name} is read as {unit}, but looks too large; set its units"
            )
        return values

    def _thickness(self, layers: int) -> Floats:
        """Without the halfspace's."""
        part = next(
            (p for p in ("thickness", "depth_top", "elevation_top") if p in self._found), ""
        )
        if layers == 1:
            return np.empty((len(self._table), 0))
        if not part:
            raise self._missing("the layering", "thickness, depth_top or elevation_top")
        values = self._values(part)
        if values.shape[1] not in (layers, layers - (part == "thickness")):
            raise InputError(
                f"{self._path}: {self._found[part].name} has {values.shape[1]} bands, and there "
                f"are {layers} layers; name the {part}"
            )
        sizes = {"thickness": values[:, : layers - 1], "depth_top": np.diff(values)}
        return sizes.get(part, -np.diff(values))

    def variables(self, units: str | None, uncertainty_units: str | None) -> Variables:
        conductivity, count = self._conductivity(units), len(self._table)
        thickness = self._thickness(conductivity.shape[1])
        if (wrong := (thickness <= 0).any(axis=1)).any():
            warn(
                f"{self._path}: {wrong.sum():,} models have a layer that is not positive in "
                f"thickness, and are read as null; the first is record {wrong.argmax() + 1}"
            )
        thickness[wrong] = np.nan
        conductivity[np.isnan(thickness).any(axis=1)] = np.nan
        last = thickness[:, -1:] if thickness.size else np.full((count, 1), np.nan)
        found = {
            "record": variable("sounding", np.arange(count), "row of the input, from 0"),
            "conductivity": variable("sounding layer", conductivity, "conductivity", "S/m"),
            "thickness": variable("sounding layer", np.c_[thickness, last], "thickness", "m"),
            "depth_top": variable("sounding layer", depth_to_top(thickness), "depth to top", "m"),
        }
        for part in ("x", "y", "elevation", "line", "misfit", "doi"):
            attrs: dict[str, Any] = {}
            if field := self._found.get(part):
                values, attrs = (
                    self._values(part),
                    {**field.attributes, "comment": field.description},
                )
            elif part == "elevation" and "elevation_top" in self._found:
                values = self._values("elevation_top")[:, 0]
            elif part in ("misfit", "doi"):
                continue
            else:
                values = np.full(count, np.nan)
            unit = "" if part in ("line", "misfit") else "m"
            found[part] = variable("sounding", values, part, unit, **attrs)
        return found | self._uncertainty(conductivity.shape, uncertainty_units)

    def _uncertainty(self, shape: tuple[int, ...], units: str | None) -> Variables:
        if "uncertainty" not in self._found:
            if units:
                raise self._missing("an uncertainty in those units", "uncertainty")
            return {}
        values = self._values("uncertainty")
        if values.shape[1] not in (1, shape[1]):
            raise InputError(
                f"{self._path}: {self._found['uncertainty'].name} has {values.shape[1]} bands, and "
                f"there are {shape[1]} layers; name the uncertainty"
            )
        if units == "factor" and (values < 1).any():
            raise InputError(
                f"{self._path}: {self._found['uncertainty'].name} falls below 1, so it is not a "
                'factor; try uncertainty_units = "ln"'
            )
        values = (
            np.log10(values) if units == "factor" else values / (np.log(10) if units == "ln" else 1)
        )
        spread = np.broadcast_to(values, shape).copy()
        return {
            "conductivity_uncertainty": variable("sounding layer", spread, "deviation", "decades")
        }
