"""The thicknesses of layered models, from whatever describes their layers."""

import re
from pathlib import Path

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError, warn
from aem.formats.names import matching
from aem.formats.tables.netcdf_table import open_netcdf
from aem.formats.units import METRE, declared_unit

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
