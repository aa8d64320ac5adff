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
    BEYOND_ANY_DEPTH,
    METRE,
    OHM_METRE,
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
_LAYERINGS = {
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
    **_LAYERINGS,
    "uncertainty": ("conductivityuncertainty",),
}
_SALTIER_THAN_ROCK = 10.0  # S/m, twice that of the sea; many values above it suggest mS/m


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
    require_choice("uncertainty_units", uncertainty_units, (None, "decades", "ln", "factor"))
    require_positive(std=std)
    if is_result_file(path):
        if fields or header or units or uncertainty_units or group or null is not None:
            raise InputError(f"{path}: a result describes itself; leave out its fields and units")
        models = open_result(path)
        models = under_soundings(models) if is_volume(models) else models
        if std is not None:
            models = models.drop_vars("covariance", errors="ignore")
    else:
        header = None if header is None else Path(header)
        options = TableOptions(header, null=null, group=group or _group_of_models(path))
        table = _ModelTable(open_table(path, options), fields or {})
        attrs = {"crs": table.crs} if table.crs else {}
        models = to_dataset(table.variables(units, uncertainty_units), attrs)
    if std is not None:
        spread = np.full(models.conductivity.shape, std)
        models["conductivity_uncertainty"] = (("sounding", "layer"), spread, {"units": "decades"})
    return models


def read_picks(path: Path) -> Floats:
    """Return rows of x, y and depth to basement, from columns so named or from just three."""
    table = read_table(path)
    fields = table._schema.fields
    depths = (r"(?=.*depth).*(basement|bedrock).*", "depthm?", "basement|bedrock")
    chosen = {part: _named(fields, names) for part, names in (POSITION | {"depth": depths}).items()}
    if len(fields) == 3 and all(column_number(field.name) for field in fields):
        chosen = dict(zip(chosen, fields, strict=True))
    columns = []
    for part, field in chosen.items():
        if field is None or field.is_text or field.bands > 1:
            raise InputError(f"{path}: no column of numbers gives the {part}; name one '{part}'")
        columns.append((field.unit("length") or METRE).convert(table._read(field)))
    picks, depth = np.column_stack(columns), columns[2]
    is_wrong = ~np.isfinite(picks).all(axis=1) | (depth < 0) | (depth > BEYOND_ANY_DEPTH)
    if is_wrong.any():
        raise InputError(
            f"{path}, record {is_wrong.argmax() + 1}: a value is null or the depth impossible; "
            "mend or remove it"
        )
    return picks


def _named(fields: Sequence[Field], patterns: Iterable[str]) -> Field | None:
    names = [field.name for field in fields]
    return next((fields[names.index(name)] for name in matching(names, patterns)), None)


def is_result_file(path: Path) -> bool:
    if not is_netcdf(path):
        return False
    with open_netcdf(path) as file:
        return is_result(file)


def _group_of_models(path: Path) -> str | None:
    """Return the NetCDF group that holds conductivities or resistivities, if just one does."""
    if not is_netcdf(path):
        return None
    patterns = _BY_LAYER["conductivity"] + _BY_LAYER["resistivity"]
    with open_netcdf(path) as file:
        groups = table_groups(file)
        holding = [name for name, group in groups.items() if matching(group.variables, patterns)]
    return holding[0] if len(holding) == 1 else None


class _ModelTable:
    """A table of models: finds the field for each part, and reads it in the package's units."""

    def __init__(self, source: Source, named: Mapping[str, str]) -> None:
        schema = source.schema
        self._source, self._path = source, schema.path
        for part in named:
            require_choice("a part of a model", part, (*_ONE_BAND, *_BY_LAYER))
        self._parts: dict[str, Field] = {}
        # A NetCDF file's layering may be one for all its models, and so no field of the table.
        self._shared_name = self._shared_kind = ""
        for part, name in named.items():
            if part in _LAYERINGS and isinstance(source, NetcdfTable) and not schema.find(name):
                self._shared_name, self._shared_kind = name, part
            else:
                self._parts[part] = schema.require(name)
        # Two layers have a single thickness, whose column may be numbered all the same.
        self._fields = [*schema.grouped, *group_bands(schema.grouped, least=1)]
        for choices in (("conductivity", "resistivity"), tuple(_LAYERINGS)):
            if not named.keys() & choices:
                self._find_first(*choices)
            if len(named.keys() & choices) > 1:
                raise InputError(f"{self._path}: name only one of {', '.join(choices)}")
        for part in ("uncertainty", *_ONE_BAND):
            self._find_first(part)
        for part, field in self._parts.items():
            if (field.is_text and part != "line") or (part in _ONE_BAND and field.bands > 1):
                wanted = "one number" if part in _ONE_BAND else "numbers"
                raise InputError(
                    f"{self._path}: {field.name} cannot be the {part}; name a field of {wanted}"
                )
        self._line = LineField.of(schema, self._parts["line"]) if "line" in self._parts else None
        self._table = read_whole(self._line.reading(source) if self._line else source)
        x = self._parts.get("x")
        stated = field_crs({**x.attributes, "comment": x.description}) if x else ""
        self.crs, self._crs_unit = in_metres(schema.crs or stated)

    def variables(self, units: str | None, uncertainty_units: str | None) -> Variables:
        conductivity, count = self._conductivity(units), len(self._table)
        thickness = self._thickness(conductivity.shape[1])
        is_wrong = (thickness <= 0).any(axis=1)
        if is_wrong.any():
            warn(
                f"{self._path}: {is_wrong.sum():,} models have a layer that is not positive in "
                f"thickness, and are read as null; the first is record {is_wrong.argmax() + 1}"
            )
        thickness[is_wrong] = np.nan
        conductivity[np.isnan(thickness).any(axis=1)] = np.nan
        variables = {"record": variable("sounding", np.arange(count), "row of the input, from 0")}
        variables |= earth_variables(conductivity, thickness) | self._by_sounding()
        return variables | self._uncertainty(conductivity.shape, uncertainty_units)

    def _candidate(self, part: str) -> Field | None:
        least = 2 if part == "elevation_top" else 1  # "Elev" may be the ground's, or each layer's
        most = 1 if part in _ONE_BAND else math.inf
        fitting = [field for field in self._fields if least <= field.bands <= most]
        return _named(fitting, (_ONE_BAND | _BY_LAYER)[part])

    def _find_first(self, *parts: str) -> None:
        for part in parts:
            if field := self._candidate(part):
                self._parts.setdefault(part, field)
                return

    def _numbers(self, field: Field) -> Floats:
        """Return (model, band), with NaN for what looks like an undeclared null."""
        values = self._table._values[:, field.columns]
        is_null = out_of_sequence(values) & ((values < 0) | (values > BEYOND_ANY_DEPTH))
        if is_null.any():
            null, rows = values[is_null][0], np.flatnonzero(is_null.any(axis=1))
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
        message = f"{self._path}: no field gives {what}; name the {part} among {names}"
        return InputError(f"{message}. {elsewhere}" if elsewhere else message)

    def _is_in_millisiemens(self, conductivity: Floats) -> bool:
        """Whether the table gives the resistivity too, and that shows these values to be mS/m."""
        field = self._candidate("resistivity")
        if field is None or field.bands != conductivity.shape[1]:
            return False
        unit = field.unit("conductivity") or OHM_METRE
        siemens = unit.convert(self._table._values[:, field.columns])
        ratios = (siemens / np.where(conductivity > 0, conductivity, np.nan))[siemens > 0]
        ratios = ratios[np.isfinite(ratios)]
        return bool(len(ratios) and 0.5e-3 < np.median(ratios) < 2e-3)

    def _conductivity(self, units: str | None) -> Floats:
        field = self._parts.get("conductivity") or self._parts.get("resistivity")
        if field is None:
            raise self._missing("the layers' values", "conductivity or resistivity")
        values = self._numbers(field)
        written = units or field.units or split_name(field.name, ["conductivity"])[1]
        if written:
            unit = parse_unit(written, "conductivity")
        elif "resistivity" in self._parts:
            unit = OHM_METRE
        else:
            unit = parse_unit("mS/m" if self._is_in_millisiemens(values) else "S/m", "conductivity")
        if unit is None:
            raise InputError(
                f"{self._path}: the units of {field.name} are {written}; set units to one of "
                f"{unit_names('conductivity')}"
            )
        values = unit.convert(values)
        values[~((values > 0) & np.isfinite(values))] = np.nan
        if not written and np.count_nonzero(values > _SALTIER_THAN_ROCK) > values.size / 4:
            why = f"{field.name} is read as {unit.name}, but looks too large"
            warn(f"{self._path}: {why}; set its units")
        return values

    def _thickness(self, layers: int) -> Floats:
        """Return the thicknesses of the layers above the halfspace, (model, layer - 1)."""
        if layers == 1:
            return np.empty((len(self._table), 0))
        if kind := next((kind for kind in _LAYERINGS if kind in self._parts), ""):
            field, ground = self._parts[kind], self._parts.get("elevation")
            place = f"{self._path}: {field.name}"
            # Depths taken for thicknesses give a wrong model, and nothing else would show it.
            evident = [
                other for other, names in _LAYERINGS.items() if matching([field.name], names)
            ]
            if kind == "thickness" and evident and kind not in evident:
                raise InputError(f"{place} holds no thicknesses; name it as the {evident[0]}")
            if kind in ("thickness", "depth_bottom") and field.bands == layers:
                field = replace(field, columns=field.columns[:-1])  # the halfspace's is often null
            values = self._lengths(field, screened="elevation" not in kind)
            surface = self._lengths(ground, screened=False)[:, 0] if ground else None
            return _thicknesses(place, kind, values, layers, surface)
        if isinstance(self._source, NetcdfTable):
            model = self._parts.get("conductivity") or self._parts["resistivity"]
            name, kind = self._shared_name, self._shared_kind
            shared = _shared_layering(self._path, self._source.group, model.name, name, kind)
            if shared is not None:
                return np.repeat(shared, len(self._table), axis=0)
            if name:
                self._table._schema.require(name)
        arrays = [field for field in self._fields if field.bands > 1]
        if depths := _named(arrays, ["(layer)?dep(ths?)?"]):
            return _thicknesses(f"{self._path}: {depths.name}", "", self._lengths(depths), layers)
        raise self._missing("the layering", "thickness, depth_top, depth_bottom or elevation_top")

    def _by_sounding(self) -> Variables:
        """Return the position, line, misfit and DOI. Strays are kept, for the maps to name them."""
        unknown, variables = np.full(len(self._table), np.nan), {}
        for part in ("x", "y", "elevation"):
            values, attrs = unknown, dict[str, Any]()
            if field := self._parts.get(part):
                crs_unit = None if part == "elevation" else self._crs_unit
                unit = coordinate_unit(field.unit("length"), crs_unit)
                values = unit.convert(self._table._read(field))
                attrs = {**field.attributes, "comment": field.description}
            elif part == "elevation" and (tops := self._candidate("elevation_top")):
                values = self._lengths(self._parts.get("elevation_top", tops), screened=False)[:, 0]
            variables[part] = variable("sounding", values, part, "m", **attrs)
        if self._line:
            line = self._line.numbered(self._line.words(self._table))
            variables |= line_variables(*line.read(self._table))
        else:
            variables |= line_variables(unknown, None)
        if field := self._parts.get("misfit"):
            values = self._table._read(field)
            power = 2 if field.name.lower() == "resdata" else 1  # Workbench's is a root mean square
            misfit = np.where(values < 0, np.nan, values**power)
            variables["misfit"] = variable("sounding", misfit, "misfit")
        for name in ("doi", "doi_conservative"):
            if field := self._parts.get(name):
                variables[name] = variable("sounding", self._lengths(field)[:, 0], name, "m")
        return variables

    def _uncertainty(self, shape: tuple[int, ...], units: str | None) -> Variables:
        field = self._parts.get("uncertainty")
        if field is None:
            if units:
                raise self._missing("an uncertainty in those units", "uncertainty")
            return {}
        values, place = self._numbers(field), f"{self._path}: {field.name}"
        if field.bands not in (1, shape[1]):
            why = f"has {field.bands} bands, and there are {shape[1]} layers"
            raise InputError(f"{place} {why}; name the uncertainty")
        if units == "factor":
            if (values < 1).any():
                why = "falls below 1, so it is not a factor"
                raise InputError(f'{place} {why}; try uncertainty_units = "ln"')
            values = np.log10(values)
        elif units == "ln":
            values = values / np.log(10)
        spread = np.broadcast_to(values, shape).copy()
        deviation = variable("sounding layer", spread, "deviation", "decades")
        return {"conductivity_uncertainty": deviation}


def _thicknesses(
    place: str, kind: str, values: Floats, layers: int, ground: Floats | None = None
) -> Floats:
    """Return thicknesses, (model, layer - 1), from `values` of one of the `_LAYERINGS`, in metres.

    `kind` is empty for a field that is called only "depth"; its values must then show what it is.
    `place` names the file and the field. `ground` is each model's elevation, if it is known.
    """
    if not kind:
        if values.shape[1] == layers - 1:
            kind = "depth_bottom"
        elif not np.nansum(np.abs(values[:, 0])):
            kind = "depth_top"
        else:
            raise InputError(
                f"{place} may hold the depths of the layers' middles or of their bottoms; name it "
                "as the depth_bottom if it is that, or give the layers' bounds or thicknesses"
            )
    fewest = layers if kind == "elevation_top" else layers - 1
    if not fewest <= values.shape[1] <= layers:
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


def _shared_layering(path: Path, group: str, field: str, name: str, kind: str) -> Floats | None:
    """Return the thicknesses, (1, layer - 1), that all the models of a NetCDF `field` share.

    They come from a variable along the layers: from its CF `bounds`, or from its own values.
    `name` and `kind`, unless empty, choose it and say what it holds. None if there is none.
    """
    with open_netcdf(path) as file:
        variables = (file if group == "/" else file[group]).variables
        model = variables[field]
        for dimension, layers in zip(model.dimensions[::-1], model.shape[::-1], strict=True):
            others = set(model.dimensions) - {dimension}
            along_layers = {
                key: array
                for key, array in variables.items()
                if array.ndim
                and 0 < array.size <= 2 * max(model.shape) + 2
                and others.isdisjoint(array.dimensions)
                and abs(array.shape[0] - layers) <= 1
            }
            if match := _layering_variable(along_layers, dimension, name, kind):
                key, kind = match
                array = variables[key]
                bounded = (v for v in along_layers.values() if getattr(v, "bounds", "") == key)
                units = str(getattr(array, "units", getattr(next(bounded, array), "units", "")))
                values = np.ma.filled(array[...].astype(float), np.nan)
                values = (declared_unit(key, units, "length") or METRE).convert(values)
                if values.ndim == 2:  # the two bounds of each layer
                    values, kind = np.abs(values).min(axis=1), "depth_top"
                elif not kind and len(values) == layers + 1:  # the layers' edges
                    values, kind = values[:-1], "depth_top"
                return _thicknesses(f"{path}: {key}", kind, values[None], layers)
    return None


def _layering_variable(
    variables: dict[str, object], dimension: str, name: str, kind: str
) -> tuple[str, str] | None:
    """Return the name of the variable that gives the layering, and its kind if that is known."""
    if name:
        return next(((key, kind) for key in variables if key.lower() == name.lower()), None)
    bounds = [str(getattr(array, "bounds", "")) for array in variables.values()]
    bounds += [
        key for key in variables if re.fullmatch(r"(?i).*(depth|layer).*_(bnds|bounds)", key)
    ]
    if key := next((key for key in bounds if key in variables), ""):
        return key, ""
    for layering in ("thickness", "depth_top", "depth_bottom"):
        if keys := matching(variables, _LAYERINGS[layering]):
            return keys[0], layering
    depths = matching(variables, [r"\w*depths?|z"])
    return (dimension if dimension in depths else depths[0], "") if depths else None
