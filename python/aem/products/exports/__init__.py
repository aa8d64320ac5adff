"""Models in the formats of other programs. Each is an entry in `FORMATS`, for any quantity."""

import pkgutil
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray

from aem._extras import require_extra
from aem.errors import InputError, require_flags
from aem.formats.staging import claimed, guard_outputs, staged
from aem.formats.text import PathLike
from aem.products import quantities
from aem.products.layered import LayeredModels
from aem.products.options import ProductOptions
from aem.products.quantities import Quantity
from aem.survey.result import is_volume, under_soundings


class Export(NamedTuple):
    """What a format is given to write."""

    layered: LayeredModels
    quantity: Quantity  # of each layer; null below the depth of investigation, if that was asked
    unmasked: Quantity


class Format(NamedTuple):
    """Functions are named as "module:function", and imported only when they are used."""

    write: str  # takes the staging, the files and the `Export`
    package: str = ""  # that it needs, of the extra "formats"
    other_files: str = ""  # takes the path and the models, and returns the files beside it


FORMATS = {
    ".xyz": Format("tables:write_workbench", other_files="tables:workbench_data_files"),
    ".sgy": Format("curtains:write_segy", "segyio"),
    ".segy": Format("curtains:write_segy", "segyio"),
    ".gpkg": Format("tables:write_geopackage", "pyogrio"),
    ".sg": Format("curtains:write_sgrid", other_files="curtains:sgrid_data_files"),
    ".kmz": Format("kmz:write_kmz", "fastkml"),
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
    >>> [file.name for file in files]
    ['a.xyz', 'a_dat.xyz', 'a_syn.xyz']
    """
    require_flags(mask_doi=mask_doi)
    return write_export(models, Path(path), [], crs, mask_doi, overwrite)


def write_export(
    models: xarray.Dataset,
    path: Path,
    inputs: list[Path],
    crs: str | None,
    mask_doi: bool,
    overwrite: bool,
    quantity: Quantity | None = None,
) -> list[Path]:
    """Export a quantity, by default the conductivity, without writing over the `inputs`."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: the formats are {', '.join(FORMATS)}; change the name's ending")
    writer, package, other_files = FORMATS[path.suffix.lower()]
    if package:
        require_extra("formats", package)
    guard_outputs([path], inputs, overwrite)
    layered = LayeredModels.of(under_soundings(models) if is_volume(models) else models, crs)
    layered.require_mappable()
    masked = quantity = quantity or quantities.conductivity(layered, ProductOptions())
    if mask_doi:
        if not np.isfinite(layered.doi).any():
            raise InputError("these models have no depth of investigation; leave out --mask-doi")
        is_deep = layered.depth_top > layered.doi[:, None]
        masked = replace(quantity, values=np.where(is_deep, np.nan, quantity.values))
    write, files = pkgutil.resolve_name(f"{__name__}.{writer}"), [path]
    if other_files:
        files += pkgutil.resolve_name(f"{__name__}.{other_files}")(path, layered)
    with claimed(files, inputs, overwrite), staged() as staging:
        write(staging, files, Export(layered, masked, quantity))
    return files
