"""Maps of lines, points and areas, in any vector format that GDAL reads."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem._extras import require_extra
from aem.errors import InputError, warn
from aem.formats.text import first_bytes
from aem.spatial.crs import parse_crs


def read_shapes(path: Path, crs: str) -> NDArray[Any]:
    """Shapely's geometries from all of the file's layers, in the survey's coordinate system."""
    require_extra("formats", "pyogrio")
    import pyogrio
    import shapely

    if not path.is_dir():
        first_bytes(path, 0)
    found = []
    try:
        for layer, kind in pyogrio.list_layers(path):
            if kind is not None:
                about, _, binary, _ = pyogrio.raw.read(path, layer=layer, columns=[], force_2d=True)
                shapes = shapely.from_wkb(binary, on_invalid="fix")
                shapes = shapes[~(shapely.is_missing(shapes) | shapely.is_empty(shapes))]
                if len(shapes):
                    found.append(_projected(shapes, about["crs"] or "", crs, path))
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(
            f"{path}: GDAL cannot read this as a map ({error}); save it as a GeoPackage"
        ) from None
    if not found:
        raise InputError(f"{path}: there are no lines, points or areas in it; check the file")
    return np.concatenate(found)


def _projected(shapes: NDArray[Any], own: str, crs: str, path: Path) -> NDArray[Any]:
    import pyproj
    import shapely

    source = pyproj.CRS(own) if own else None
    # GeoJSON is said to be in degrees even when it was written in metres.
    is_large = np.abs(shapely.bounds(shapes)).max() > 360
    if source is None or source.is_engineering or (source.is_geographic and is_large):
        return shapes
    if not crs:
        if source.is_geographic:
            raise InputError(
                f"{path} is in degrees, and the survey's coordinate system is not known; give its "
                "crs"
            )
        warn(f"{path} is in {source.name}, and the survey is taken to be too; if not, give its crs")
        return shapes
    change = pyproj.Transformer.from_crs(source, parse_crs(crs), always_xy=True)
    if source.is_geographic:  # a line that is straight in degrees is curved on the map
        shapes = shapely.segmentize(shapes, 0.01)
    return np.asarray(
        shapely.transform(shapes, lambda xy: np.column_stack(change.transform(*xy.T)))
    )
