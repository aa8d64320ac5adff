"""A result as an xarray.Dataset that follows the CF conventions, as GDAL and QGIS expect."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from aem.spatial.crs import usable_crs
from aem.survey.result import Variable, Variables

if TYPE_CHECKING:
    import xarray

GRID_MAPPING = "spatial_ref"
COORDINATES = ("x", "y", "line", "line_name")  # along `sounding`
RESERVED_NAMES = (GRID_MAPPING, *COORDINATES, "sounding", "layer", "datum", "channel")

_EAST = {"standard_name": "projection_x_coordinate", "axis": "X"}
_NORTH = {"standard_name": "projection_y_coordinate", "axis": "Y"}
_AXES = {
    ("x", "sounding"): _EAST,
    ("y", "sounding"): _NORTH,
    ("easting", "easting"): _EAST,
    ("northing", "northing"): _NORTH,
    ("level", "level"): {"axis": "Z", "positive": "up"},
}


def cf_attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """A result's own attributes, and the conventions that it follows."""
    is_grid = attrs.get("method") == "3d"
    return {"Conventions": "CF-1.10"} | ({} if is_grid else {"featureType": "point"}) | dict(attrs)


def with_cf_description(variables: Variables, crs: str) -> Variables:
    """With the layers' coordinate, the CRS as a grid mapping, and what points to that.

    No variable's data are read.
    """
    found, mapping = {}, usable_crs(crs)
    for name, one in variables.items():
        attrs = one.attrs | _AXES.get((name, *one.dims[:1]), {})  # type: ignore[arg-type]
        is_placed = name not in COORDINATES if one.by_sounding else "easting" in one.dims[1:]
        if mapping and is_placed:
            attrs["grid_mapping"] = GRID_MAPPING
        found[name] = one._replace(attrs=attrs)
    if (model := variables.get("conductivity")) and "layer" in model.dims:
        layers = np.arange(model.data.shape[model.dims.index("layer")], dtype=np.int32)
        layer = Variable(("layer",), layers, {"long_name": "layer, from 0 at the top"})
        found.setdefault("layer", layer)
    if mapping:
        found.setdefault(GRID_MAPPING, Variable((), np.array(0, np.int32), mapping.to_cf()))
    return found


def to_dataset(variables: Variables, attrs: Mapping[str, Any]) -> "xarray.Dataset":
    import xarray

    plain = {name: tuple(one) for name, one in variables.items()}
    return with_coordinates(xarray.Dataset(plain, attrs=dict(attrs)))


def with_coordinates(dataset: "xarray.Dataset") -> "xarray.Dataset":
    """Completes a dataset's CF description, which results of release 1.0 lack."""
    shapes = {
        str(name): Variable(tuple(map(str, one.dims)), np.broadcast_to(0, one.shape), one.attrs)
        for name, one in dataset.variables.items()
    }
    for name, one in with_cf_description(shapes, dataset.attrs.get("crs", "")).items():
        if name in dataset.variables:
            dataset.variables[name].attrs = one.attrs
        else:
            dataset.coords[name] = tuple(one)
    kept = {*COORDINATES, GRID_MAPPING, *dataset.dims} & set(dataset.variables)
    found = dataset.reset_coords(list(set(dataset.coords) - kept)).set_coords(list(kept))
    # With an index, xarray would align layers by number: a[:, 1:] - a[:, :-1] would be zero.
    found = found.drop_indexes("layer", errors="ignore")
    found.attrs = cf_attributes(dataset.attrs)
    found.set_close(dataset.close)
    return found


def from_dataset(dataset: "xarray.Dataset") -> Variables:
    ordered = dataset.transpose("sounding", ..., missing_dims="ignore")
    return {
        str(name): Variable(tuple(map(str, one.dims)), one.to_numpy(), dict(one.attrs))
        for name, one in ordered.variables.items()
    }
