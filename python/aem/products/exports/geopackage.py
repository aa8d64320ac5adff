"""A GeoPackage: the soundings as points with a column for each layer, and the flight lines."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio
import shapely
import xarray
from numpy.typing import NDArray

from aem._progress import tracked
from aem.formats.staging import Staging
from aem.products.layered import LayeredModels
from aem.survey.result import block_slices

Fields = dict[str, NDArray[Any]]

_ROWS_AT_ONCE = 50_000
_UNITS = (
    "Conductivity is in S/m. Depths and elevations are in metres. Layers count from 1 at the top."
)


def paths(path: Path, models: xarray.Dataset, layered: LayeredModels) -> list[Path]:
    return [path]


def write(
    staging: Staging, files: list[Path], models: xarray.Dataset, layered: LayeredModels
) -> None:
    lines, crs = layered.lines, layered.known_crs("the GeoPackage has") or None
    rows, path = lines.located, staging.path_for(files[0])
    path.unlink(missing_ok=True)

    def layer(
        name: str, kind: str, shapes: Any, fields: Fields, about: str, append: bool = False
    ) -> None:
        with warnings.catch_warnings():
            # Of the temporary name's ending, and of a missing CRS, which has its own warning.
            warnings.filterwarnings("ignore", ".*(extension|'crs' was not provided)")
            try:
                pyogrio.raw.write(
                    str(path),
                    shapely.to_wkb(shapes),
                    list(fields.values()),
                    list(fields),
                    layer=name,
                    driver="GPKG",
                    geometry_type=kind,
                    crs=crs,
                    append=append,
                    dataset_options={"VERSION": "1.2"},
                    layer_options={"DESCRIPTION": about},
                )
            except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
                raise OSError(f"{files[0]} could not be written ({error})") from None

    def named(numbers: Any) -> Fields:
        known = {one: layered.line_name(one) for one in lines.rows}
        names = np.array([known.get(one) for one in numbers], dtype=object)
        return {"line": np.array(numbers, dtype=float), "line_name": names}

    fields = named(lines.number[rows])
    for name in (
        one
        for one in ("fiducial", "elevation", "misfit", "doi", "doi_conservative")
        if one in models.variables
    ):
        fields[name] = np.asarray(getattr(layered, name, models[name]), dtype=float)[rows]
    by_layer = {"conductivity": layered.conductivity, "depth_top": layered.depth_top}
    by_layer |= {
        n: models[n].to_numpy() for n in ("conductivity_p10", "conductivity_p90") if n in models
    }
    for name, values in by_layer.items():
        known = np.where(np.isnan(layered.conductivity) & (name != "depth_top"), np.nan, values)
        fields |= {f"{name}_{index:02d}": one[rows] for index, one in enumerate(known.T, 1)}
    points = shapely.points(lines.x[rows], lines.y[rows])
    parts = block_slices(len(rows), _ROWS_AT_ONCE)
    for part in tracked(parts, len(rows), "soundings written", _ROWS_AT_ONCE):
        some = {name: one[part] for name, one in fields.items()}
        layer("soundings", "Point", points[part], some, _UNITS, append=part.start > 0)
    if long := {number: own for number, own in lines.rows.items() if len(own) > 1}:
        shapes = [shapely.linestrings(lines.x[own], lines.y[own]) for own in long.values()]
        layer("lines", "LineString", shapes, named(list(long)), "The flight lines.")
