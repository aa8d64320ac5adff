"""Models in the formats of other programs, chosen by the ending of the name."""

import pkgutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray

from aem._extras import require_extra
from aem.errors import InputError
from aem.formats.staging import claimed, guard_outputs, staged
from aem.formats.text import PathLike
from aem.products.layered import LayeredModels
from aem.survey.result import is_volume, under_soundings

# Each format's module, and the package that it needs.
FORMATS = {
    ".xyz": ("workbench", ""),
    ".sgy": ("segy", "segyio"),
    ".segy": ("segy", "segyio"),
    ".gpkg": ("geopackage", "pyogrio"),
    ".sg": ("sgrid", ""),
    ".kmz": ("kmz", "fastkml"),
}


def export(
    models: xarray.Dataset,
    path: PathLike,
    *,
    crs: str | None = None,
    mask_doi: bool = False,
    overwrite: bool = False,
) -> list[Path]:
    """Write models for another program, as `aem convert` does.

    Parameters
    ----------
    models : xarray.Dataset
        A result, or what `aem.read_models` returns.
    path : path
        Its ending gives the format: `.xyz` for Aarhus Workbench, `.sgy` for SEG-Y, `.gpkg` for a
        GeoPackage, `.sg` for GOCAD, or `.kmz` for Google Earth.
    crs : str, optional
        The coordinate system of x and y, if the models do not give it.
    mask_doi : bool, default False
        Write nulls for the layers that lie below the depth of investigation.
    overwrite : bool, default False
        Replace files that exist.

    Returns
    -------
    list of pathlib.Path
        The files written. Some formats have several.

    Raises
    ------
    InputError
        If the models have no positions, or a file is in the way.

    Examples
    --------
    >>> import aem
    >>> folder = aem.datasets.demo_folder()
    >>> files = aem.products.export(aem.datasets.demo_result(), folder / "a.xyz")
    >>> [one.name for one in files]
    ['a.xyz', 'a_dat.xyz', 'a_syn.xyz']
    """
    return write_export(models, Path(path), [], crs, mask_doi, overwrite)


def write_export(
    models: xarray.Dataset,
    path: Path,
    inputs: list[Path],
    crs: str | None,
    mask_doi: bool,
    overwrite: bool,
) -> list[Path]:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: the formats are {', '.join(FORMATS)}; change the name's ending")
    name, package = FORMATS[path.suffix.lower()]
    if package:
        require_extra("formats", package)
    guard_outputs([path], inputs, overwrite)
    models = under_soundings(models) if is_volume(models) else models
    layered = LayeredModels.of(models, crs)
    placed = layered.mapped
    if mask_doi:
        if not np.isfinite(layered.doi).any():
            raise InputError("these models have no depth of investigation; leave out --mask-doi")
        is_deep = layered.depth_top > layered.doi[:, None]
        layered = replace(layered, conductivity=np.where(is_deep, np.nan, layered.conductivity))
        vars(layered)["mapped"] = placed
    module = pkgutil.resolve_name(f"aem.products.exports.{name}")
    paths: list[Path] = module.paths(path, models, layered)
    with claimed(paths, inputs, overwrite), staged() as staging:
        module.write(staging, paths, models, layered)
    return paths
