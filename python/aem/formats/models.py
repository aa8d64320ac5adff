"""Layered models from a table, such as ga-aem's output or an Aarhus export."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError, counted, require_choice, require_positive, warn
from aem.formats.result_file import is_result, open_result, result_path
from aem.formats.tables.fields import LINE, POSITION, Field, column_number, group_bands, matching
from aem.formats.tables.line_field import LineField
from aem.formats.tables.netcdf_table import NetcdfTable, open_netcdf, table_groups
from aem.formats.tables.reading import is_netcdf, open_table, read_table, read_whole
from aem.formats.tables.table import Source, TableOptions
from aem.formats.text import PathLike
from aem.formats.units import (
    METRE,
    OHM_METRE,
    SIEMENS_PER_METRE,
    Unit,
    coordinate_unit,
    declared_unit,
    parse_unit,
    split_name,
    unit_names,
)
from aem.spatial.crs import field_crs, in_metres
from aem.survey.line_names import line_variables
from aem.survey.result import (
    Variables,
    earth_variables,
    is_volume,
    to_dataset,
    under_soundings,
    variable,
)
from aem.survey.screening import out_of_sequence

if TYPE_CHECKING:
    import xarray

# Each way to give a layering, with the patterns of its usual names.
LAYERINGS = {
    "thickness": ("(layer)?(thickness(es)?|thk|thick)",),
    "depth_top": (
        "(layer)?(dep(th)?(to)?top|top(depth)?|depthfrom)",
        "depthtopnegative|depthcelltop",
    ),
    "depth_bottom": (
        "(layer)?(dep(th)?(to)?(bot(tom)?|base)|(bot(tom)?|base)(depth)?|depthto)",
        "depthbottomnegative",
    ),
    "elevation_top": ("elevationinterface|elev|elev(ation)?top|topelev(ation)?",),
    "elevation_bottom": ("elev(ation)?bot(tom)?|bot(tom)?elev(ation)?",),
}


def thicknesses(
    place: str, kind: str, values: Floats, layers: int, ground: Floats | None = None
) -> Floats:
    """(model, layer - 1), from `values` of one of the `LAYERINGS`, in metres.

    `place` names the file and the field. `ground` is each model's elevation, if it is known.
    """
    if values.shape[1] not in (layers, layers - (kind != "elevation_top")):
        raise InputError(
            f"{place} has {values.shape[1]} bands, and there are {layers} layers; name the {kind}"
        )
    if kind == "thickness":
        return values[:, : layers - 1].copy()
    if kind == "elevation_top":
        return -np.diff(values)
    if kind == "elevation_bottom":
        if ground is None:
            raise InputError(f"{place} gives elevations, so name the ground's elevation too")
        values = ground[:, None] - values
    elif (values < 0).any() and not (values > 0).any():  # z is up
        values = -values
    if kind != "depth_top" or values.shape[1] < layers:
        bottoms = values[:, : layers - 1]
        if np.mean(bottoms[:, 0] == 0) > 0.5:
            raise InputError(
                f"{place} starts at 0, so it holds the layers' tops; name it depth_top"
            )
        return np.diff(bottoms, prepend=0)
    if np.mean(values[:, 0] > 0) > 0.5:
        warn(
            f"{place} does not start at 0, so the top layer is continued up to the ground; if "
            "these are the layers' bottoms, name the field as depth_bottom"
        )
    return np.diff(values[:, 1:], prepend=np.minimum(values[:, :1], 0))


def require_right_kind(place: str, name: str, kind: str) -> None:
    """Depths that are taken for thicknesses give a wrong model, and nothing else would show it."""
    evident = [one for one, patterns in LAYERINGS.items() if matching([name], patterns)]
    if kind == "thickness" and evident and kind not in evident:
        raise InputError(f"{place} holds no thicknesses; name it as the {evident[0]}")


def shared_layering(
    path: Path, group: str, variable: str, name: str = "", kind: str = ""
) -> Floats | None:
    """(1, layer - 1): the thicknesses that all the models of a NetCDF `variable` share.

    They come from a variable along the layers: from its CF `bounds`, or from its own values.
    `name` and `kind` choose the variable and say what it holds. None if there is none.
    """
    with open_netcdf(path) as file:
        variables = (file if group == "/" else file[group]).variables
        model = variables[variable]
        small = {
            key: one for key, one in variables.items() if 0 < one.size <= 2 * max(model.shape) + 2
        }
        for dimension, layers in zip(model.dimensions[::-1], model.shape[::-1], strict=True):
            others = set(model.dimensions) - {dimension}
            fitting = {
                key: one
                for key, one in small.items()
                if not others & set(one.dimensions) and abs(one.shape[0] - layers) <= 1 and one.ndim
            }
            if found := _layering_variable(fitting, dimension, name, kind):
                key, kind = found
                one = variables[key]
                parent = next((v for v in fitting.values() if getattr(v, "bounds", "") == key), one)
                units = str(getattr(one, "units", getattr(parent, "units", "")))
                values = np.ma.filled(one[...].astype(float), np.nan)
                metres = (declared_unit(key, units, "length") or METRE).convert(values)
                return _from_coordinate(f"{path}: {key}", kind, metres, layers)
    return None


def _layering_variable(
    fitting: dict[str, object], dimension: str, name: str, kind: str
) -> tuple[str, str] | None:
    """Its name, and its kind if that is known."""
    if name:
        return next(((key, kind) for key in fitting if key.lower() == name.lower()), None)
    bounds = [str(getattr(one, "bounds", "")) for one in fitting.values()]
    bounds += [key for key in fitting if re.fullmatch(r"(?i).*(depth|layer).*_(bnds|bounds)", key)]
    if key := next((key for key in bounds if key in fitting), ""):
        return key, ""
    for one in ("thickness", "depth_top", "depth_bottom"):
        if keys := matching(fitting, LAYERINGS[one]):
            return keys[0], one
    depths = matching(fitting, [r"\w*depths?|z"])
    return (dimension if dimension in depths else depths[0], "") if depths else None


def _from_coordinate(place: str, kind: str, values: Floats, layers: int) -> Floats:
    if values.ndim == 2:
        values, kind = np.abs(values).min(axis=1), "depth_top"
    elif not kind and len(values) == layers + 1:
        values, kind = values[:-1], "depth_top"
    return (
        depths_of_unknown_kind(place, values[None], layers)
        if not kind
        else thicknesses(place, kind, values[None], layers)
    )


def depths_of_unknown_kind(place: str, values: Floats, layers: int) -> Floats:
    """Thicknesses from a field called only "depth", if its values show what it holds."""
    if values.shape[1] == layers - 1:
        return thicknesses(place, "depth_bottom", values, layers)
    if not np.nansum(np.abs(values[:, 0])):
        return thicknesses(place, "depth_top", values, layers)
    raise InputError(
        f"{place} may hold the depths of the layers' middles or of their bottoms; name it as the "
        "depth_bottom if it is that, or give the layers' bounds or thicknesses"
    )


# For each part, the patterns of its usual names, best first. Marks and case are ignored.
_ONE_BAND = {
    **POSITION,
    "elevation": (r"(ground)?elev(ation)?|ground", r"(groundelev|elevation|dtm|dem|topo)\w*"),
    "line": LINE,
    "misfit": ("samplephid", "phid|misfit", "resdata"),
    "doi": ("doi", "doistandard"),
    "doi_conservative": ("doiconservative",),
}
_BY_LAYER = {
    "conductivity": ("conductivity", "conductivityp50", "con|cond|sigmai?"),
    "resistivity": ("resistivity|rhoi?|res",),
    **LAYERINGS,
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
    group: str | None = None,
) -> "xarray.Dataset":
    """Read layered models from a result, or from any table with one row for each model.

    ga-aem's and Aarhus Workbench's usual names are recognised. A 3D result gives the cells below
    each sounding.

    Parameters
    ----------
    path : path
        The result or the table.
    fields : dict of str to str, optional
        The field for each part that its name does not give away, such as {"x": "MGA_E"}. The parts
        are x, y, elevation, line, misfit, doi and doi_conservative; conductivity or resistivity;
        thickness, depth_top, depth_bottom, elevation_top or elevation_bottom; and uncertainty.
    header : path, optional
        As for `read_table`.
    null : float, optional
        As for `read_table`.
    units : str, optional
        Those of the conductivity, if the file does not say and they are not S/m.
    uncertainty_units : "decades", "ln" or "factor", default "decades"
        "ln" is a deviation of the natural logarithm, or a relative one, and "factor" is the factor
        by which a value may be out.
    std : float, optional
        One uncertainty for all, in decades, in place of a field.
    group : str, optional
        As for `read_table`.

    Returns
    -------
    xarray.Dataset
        The variables of a result that the table has, in metres and S/m: `x`, `y`, `elevation`,
        `line`, `conductivity`, `thickness`, `depth_top`, `conductivity_uncertainty`, `misfit` and
        `doi`.

    Raises
    ------
    InputError
        If no field gives the conductivities or the layering.

    Examples
    --------
    >>> import aem
    >>> file = aem.datasets.demo_folder() / "models.csv"
    >>> _ = file.write_text("X,Y,Rho_1,Rho_2,Thk_1\\n0,0,10,200,15\\n25,0,20,200,18")
    >>> aem.read_models(file).conductivity.values.tolist()
    [[0.1, 0.005], [0.05, 0.005]]
    """
    path = result_path(path)
    require_choice("uncertainty_units", uncertainty_units, (None, *_UNCERTAINTY_UNITS))
    require_positive(std=std)
    if is_result_file(path):
        if fields or header or units or uncertainty_units or group or null is not None:
            raise InputError(f"{path}: a result describes itself; leave out its fields and units")
        models = open_result(path)
        models = under_soundings(models) if is_volume(models) else models
        if std is not None:
            models = models.drop_vars("covariance", errors="ignore")
    else:
        options = TableOptions(
            None if header is None else Path(header),
            null=null,
            group=group or _group_of_models(path),
        )
        parts = _Parts(open_table(path, options), fields or {})
        found = parts.variables(units, uncertainty_units)
        models = to_dataset(found, {"crs": parts.crs} if parts.crs else {})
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
        columns.append((one.unit("length") or METRE).convert(table._read(one)))
    picks = np.column_stack(columns)
    if (wrong := ~np.isfinite(picks).all(axis=1) | (picks[:, 2] < 0) | (picks[:, 2] > 9000)).any():
        raise InputError(
            f"{path}, record {wrong.argmax() + 1}: a value is null or the depth impossible; mend "
            "or remove it"
        )
    return picks


def _named(fields: Sequence[Field], patterns: Iterable[str]) -> Field | None:
    names = [one.name for one in fields]
    return next((fields[names.index(name)] for name in matching(names, patterns)), None)


def is_result_file(path: Path) -> bool:
    if not is_netcdf(path):
        return False
    with open_netcdf(path) as file:
        return is_result(file)


def _group_of_models(path: Path) -> str | None:
    """The one NetCDF group that holds conductivities or resistivities, if there is just one."""
    if not is_netcdf(path):
        return None
    patterns = _BY_LAYER["conductivity"] + _BY_LAYER["resistivity"]
    with open_netcdf(path) as file:
        groups = table_groups(file)
        holding = [name for name, one in groups.items() if matching(one.variables, patterns)]
    return holding[0] if len(holding) == 1 else None


class _Parts:
    """Finds the field for each part of a model, and reads it in the package's units."""

    def __init__(self, source: Source, named: Mapping[str, str]) -> None:
        self._source, self._path, schema = source, source.schema.path, source.schema
        for part in named:
            require_choice("a part of a model", part, (*_ONE_BAND, *_BY_LAYER))
        # A NetCDF file's layering may be one for all its models, and so no field of the table.
        self._shared = {
            part: name
            for part, name in named.items()
            if part in LAYERINGS and isinstance(source, NetcdfTable) and not schema.find(name)
        }
        self._found = {
            p: schema.require(name) for p, name in named.items() if p not in self._shared
        }
        # Two layers have a single thickness, whose column may be numbered all the same.
        self._fields = [*schema.grouped, *group_bands(schema.grouped, least=1)]
        for choice in (("conductivity", "resistivity"), tuple(LAYERINGS)):
            if not named.keys() & choice:
                self._find_first(choice)
            if len(named.keys() & choice) > 1:
                raise InputError(f"{self._path}: name only one of {', '.join(choice)}")
        for part in ("uncertainty", *_ONE_BAND):
            self._find_first((part,))
        for part, one in self._found.items():
            if (one.is_text and part != "line") or (part in _ONE_BAND and one.bands > 1):
                wanted = "one number" if part in _ONE_BAND else "numbers"
                raise InputError(
                    f"{self._path}: {one.name} cannot be the {part}; name a field of {wanted}"
                )
        self._line = LineField.of(schema, self._found["line"]) if "line" in self._found else None
        self._table = read_whole(self._line.reading(source) if self._line else source)
        x = self._found.get("x")
        stated = field_crs({**x.attributes, "comment": x.description}) if x else ""
        self.crs, self._crs_unit = in_metres(schema.crs or stated)

    def _candidate(self, part: str) -> Field | None:
        # "Elev" may be the ground's, or each layer's.
        least, most = 1 + (part == "elevation_top"), 1 if part in _ONE_BAND else math.inf
        fitting = [one for one in self._fields if least <= one.bands <= most]
        return _named(fitting, (_ONE_BAND | _BY_LAYER)[part])

    def _find_first(self, parts: tuple[str, ...]) -> None:
        for part in parts:
            if found := self._candidate(part):
                self._found.setdefault(part, found)
                return

    def _numbers(self, field: Field) -> Floats:
        """(model, band), without what looks like an undeclared null."""
        values = self._table._values[:, field.columns]
        is_null = out_of_sequence(values) & ((values < 0) | (values > 9000))
        if len(rows := np.flatnonzero(is_null.any(axis=1))):
            null = values[is_null][0]
            warn(
                f"{self._table._place(rows[0])}: {field.name} holds {null:.10g}, which looks like "
                f"an undeclared null, and is read as one in {counted(len(rows), 'model')}; set "
                f"null = {null:.10g} to say so"
            )
        return np.where(is_null, np.nan, values)

    def _lengths(self, field: Field, screened: bool = True) -> Floats:
        values = self._numbers(field) if screened else self._table._values[:, field.columns]
        return (field.unit("length") or METRE).convert(values)

    def _missing(self, what: str, part: str) -> InputError:
        names, elsewhere = ", ".join(self._table.keys()[:40]), self._table._schema.elsewhere
        return InputError(
            f"{self._path}: no field gives {what}; name the {part} among {names}"
            + f". {elsewhere}" * bool(elsewhere)
        )

    def _unit_by_resistivity(self, values: Floats) -> Unit | None:
        """A conductivity's unit, if the table gives the resistivity too."""
        other = self._candidate("resistivity")
        if other is None or other.bands != values.shape[1]:
            return None
        siemens = (other.unit("conductivity") or OHM_METRE).convert(
            self._table._values[:, other.columns]
        )
        ratios = (siemens / np.where(values > 0, values, np.nan))[siemens > 0]
        ratios = ratios[np.isfinite(ratios)]
        is_milli = len(ratios) and 0.5e-3 < np.median(ratios) < 2e-3
        return parse_unit("mS/m", "conductivity") if is_milli else None

    def _conductivity(self, units: str | None) -> Floats:
        part = next((one for one in ("conductivity", "resistivity") if one in self._found), None)
        if part is None:
            raise self._missing("the layers' values", "conductivity or resistivity")
        field = self._found[part]
        written = units or field.units or split_name(field.name, ["conductivity"])[1]
        values = self._numbers(field)
        if written:
            unit = parse_unit(written, "conductivity")
        else:
            unit = OHM_METRE if part == "resistivity" else self._unit_by_resistivity(values)
            unit = unit or SIEMENS_PER_METRE
        if unit is None:
            raise InputError(
                f"{self._path}: the units of {field.name} are {written}; set units to one of "
                f"{unit_names('conductivity')}"
            )
        values = unit.convert(values)
        values[~((values > 0) & np.isfinite(values))] = np.nan
        if not written and np.count_nonzero(values > 10) > values.size / 4:
            warn(
                f"{self._path}: {field.name} is read as {unit.name}, but looks too large; set its "
                "units"
            )
        return values

    def _thickness(self, layers: int) -> Floats:
        """Without the halfspace's."""
        if layers == 1:
            return np.empty((len(self._table), 0))
        if kind := next((one for one in LAYERINGS if one in self._found), ""):
            field, ground = self._found[kind], self._found.get("elevation")
            place = f"{self._path}: {field.name}"
            require_right_kind(place, field.name, kind)
            # The halfspace's thickness or bottom is often a null, and is not needed.
            used = replace(field, columns=field.columns[: layers - 1])
            is_spare = kind in ("thickness", "depth_bottom") and field.bands == layers
            values = self._lengths(used if is_spare else field, "elevation" not in kind)
            surface = self._lengths(ground, screened=False)[:, 0] if ground else None
            return thicknesses(place, kind, values, layers, surface)
        if isinstance(self._source, NetcdfTable):
            kind, name = next(iter(self._shared.items()), ("", ""))
            model = self._found.get("conductivity") or self._found["resistivity"]
            shared = shared_layering(self._path, self._source.group, model.name, name, kind)
            if shared is not None:
                return np.repeat(shared, len(self._table), axis=0)
            if name:
                self._table._schema.require(name)
        if depths := _named([one for one in self._fields if one.bands > 1], ["(layer)?dep(ths?)?"]):
            place = f"{self._path}: {depths.name}"
            return depths_of_unknown_kind(place, self._lengths(depths), layers)
        raise self._missing("the layering", "thickness, depth_top, depth_bottom or elevation_top")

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
        found = {"record": variable("sounding", np.arange(count), "row of the input, from 0")}
        found |= earth_variables(conductivity, thickness)
        return found | self._places() | self._uncertainty(conductivity.shape, uncertainty_units)

    def _places(self) -> Variables:
        """Positions are kept even if they are strays, so that the maps can name them."""
        unknown, found = np.full(len(self._table), np.nan), {}
        for part in ("x", "y", "elevation"):
            values, attrs = unknown, dict[str, Any]()
            if field := self._found.get(part):
                unit = coordinate_unit(
                    field.unit("length"), self._crs_unit if part in "xy" else None
                )
                values = unit.convert(self._table._read(field))
                attrs = {**field.attributes, "comment": field.description}
            elif part == "elevation" and (tops := self._candidate("elevation_top")):
                values = self._lengths(self._found.get("elevation_top", tops), screened=False)[:, 0]
            found[part] = variable("sounding", values, part, "m", **attrs)
        if self._line:
            line = self._line.numbered(self._line.words(self._table))
            found |= line_variables(*line.read(self._table))
        else:
            found |= line_variables(unknown, None)
        if field := self._found.get("misfit"):
            values = self._table._read(field)
            power = 2 if field.name.lower() == "resdata" else 1  # Workbench's is a root mean square
            misfit = np.where(values < 0, np.nan, values**power)
            found["misfit"] = variable("sounding", misfit, "misfit")
        for name in ("doi", "doi_conservative"):
            if field := self._found.get(name):
                found[name] = variable("sounding", self._lengths(field)[:, 0], name, "m")
        return found

    def _uncertainty(self, shape: tuple[int, ...], units: str | None) -> Variables:
        if "uncertainty" not in self._found:
            if units:
                raise self._missing("an uncertainty in those units", "uncertainty")
            return {}
        values = self._numbers(self._found["uncertainty"])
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
