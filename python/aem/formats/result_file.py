"""Results as NetCDF."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import netCDF4
import numpy as np

from aem.errors import InputError, some_of
from aem.formats.tables.fields import Field
from aem.formats.tables.netcdf_table import open_netcdf
from aem.formats.tables.table import Table
from aem.formats.text import PathLike, first_bytes
from aem.survey.result import (
    COORDINATES,
    FORMAT_VERSION,
    Variable,
    Variables,
    cf_attributes,
    join,
    with_cf_description,
    with_coordinates,
)

if TYPE_CHECKING:
    import xarray

_LOADED_AT_ONCE = 256 << 20  # bytes
_WRITTEN_AT_ONCE = 6 << 20  # bytes


def open_result(path: PathLike, *, lazy: bool | None = None) -> "xarray.Dataset":
    """Open a result that `aem invert` or `run` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : path
        The result's NetCDF file, or the folder that holds it.
    lazy : bool, optional
        True leaves the file open, and reads only what is used; close it with `result.close()`.
        False reads it whole. By default a file of over 256 MB is opened lazily.

    Returns
    -------
    xarray.Dataset
        The variables that the manual's page on results lists.

    Raises
    ------
    InputError
        If the file is not a result, or is of a later format than this release reads.

    Examples
    --------
    >>> import aem
    >>> folder = aem.datasets.demo_folder()
    >>> aem.datasets.demo_result().to_netcdf(folder / "result.nc")
    >>> with aem.open_result(folder / "result.nc", lazy=True) as result:
    ...     result.conductivity.units
    'S/m'
    """
    import xarray

    path = result_path(path)
    first_bytes(path, 0)
    with open_netcdf(path) as file:
        if not is_result(file):
            raise InputError(
                f"{path}: this is not a result of aem; read other tables with aem.read_table"
            )
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    if not (path.stat().st_size > _LOADED_AT_ONCE if lazy is None else lazy):
        return with_coordinates(xarray.load_dataset(path, engine="netcdf4", **options))
    stored = xarray.open_dataset(path, engine="netcdf4", decode_cf=False)
    for one in stored.variables.values():
        if one.encoding.get("dtype") is str:  # which xarray would read at once
            del one.encoding["dtype"]
    return with_coordinates(xarray.decode_cf(stored, **options))


def result_path(path: PathLike) -> Path:
    """A run's folder stands for the one result in it."""
    path = Path(path)
    if path.suffix.lower() in (".toml", ".con"):
        raise InputError(f"{path} is a job; give the result that 'aem invert' makes from it")
    if not path.is_dir():
        return path
    if len(found := sorted(path.glob("*.nc"))) != 1:
        names = f" ({some_of([one.name for one in found])})" if found else ""
        raise InputError(f"{path} is a folder with {len(found)} .nc files{names}; name the result")
    return found[0]


def write_result(
    path: Path, count: int, blocks: Iterable[Variables], attrs: Mapping[str, Any]
) -> None:
    """As `write_netcdf`, by the CF conventions."""

    def described(first: Variables) -> Variables:
        found = with_cf_description(first, attrs.get("crs", ""))
        # GDAL reads the soundings as points only if every list along another dimension, such as
        # the gates' times, is named as a coordinate.
        lists = {name: one.dims[0] for name, one in found.items() if len(one.dims) == 1}
        lists = {
            name: dim for name, dim in lists.items() if dim != "sounding" or name in COORDINATES
        }
        for name, one in found.items():
            own = [other for other, dim in lists.items() if dim in one.dims and other != name]
            if own and name not in COORDINATES:
                one.attrs["coordinates"] = " ".join(own)
        return found

    each = (one if index else described(one) for index, one in enumerate(blocks))
    write_netcdf(path, count, each, cf_attributes(attrs))


def is_result(file: netCDF4.Dataset) -> bool:
    if not {"format_version", "aem_version"} <= set(file.ncattrs()):
        return False
    if file.format_version > FORMAT_VERSION:
        raise InputError(
            f"{file.filepath()}: aem {file.aem_version} wrote this in format "
            f"{file.format_version}, "
            f"and this version reads up to {FORMAT_VERSION}; upgrade aem"
        )
    return True


def write_netcdf(
    path: Path, count: int, blocks: Iterable[Variables], attrs: Mapping[str, Any]
) -> None:
    """Write `count` soundings, holding only a few blocks in memory."""
    with _writing(path):
        file = netCDF4.Dataset(path, "w")
    try:
        file.setncatts(dict(attrs))
        file.createDimension("sounding", count)
        start = 0
        for block in _joined(blocks):
            with _writing(path):
                start = _append(file, block, start)
    finally:
        with _writing(path):
            file.close()


def _joined(blocks: Iterable[Variables]) -> Iterator[Variables]:
    """Each write to a variable costs as much as a few hundred soundings of it."""
    waiting, size = [], 0
    for index, block in enumerate(blocks):
        waiting.append(block)
        size += sum(one.data.nbytes for one in block.values())
        if index == 0 or size > _WRITTEN_AT_ONCE:
            yield join(waiting) if len(waiting) > 1 else block
            waiting, size = [], 0
    if waiting:
        yield join(waiting)


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise OSError(f"{path} could not be written ({error}); the disk may be full") from None


def _append(file: netCDF4.Dataset, block: Variables, start: int) -> int:
    """Returns where the next block starts."""
    end = start
    for name, one in block.items():
        if start == 0:
            _create(file, name, one)
        if one.by_sounding:
            end = start + len(one.data)
            file.variables[name][start:end] = one.data
    return end


def _create(file: netCDF4.Dataset, name: str, one: Variable) -> None:
    for dim, size in zip(one.dims, one.data.shape, strict=True):
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    is_text = one.data.dtype.kind == "O"
    created = file.createVariable(
        name, str if is_text else one.data.dtype, one.dims, fill_value=None if is_text else False
    )
    created.setncatts(one.attrs)
    created.set_auto_maskandscale(False)
    if not one.by_sounding:
        created[...] = one.data


def field_variables(table: Table, fields: Iterable[Field], taken: Iterable[str] = ()) -> Variables:
    """A table's fields under names that NetCDF allows. The attribute `field` keeps the original."""
    found: Variables = {}
    reserved = {*taken, "sounding"}
    for one in fields:
        name = re.sub(r"[^\w.+-]+", "_", one.name).strip("_.+-")[:200] or "field"
        while name in reserved or name in found:
            name = f"input_{name}"
        dims = ("sounding", f"{name}_band") if one.bands > 1 else ("sounding",)
        attrs = {
            "long_name": one.description,
            "units": one.units,
            **one.attributes,
            "field": one.name,
        }
        found[name] = Variable(
            dims, np.asarray(table._read(one)), {k: v for k, v in attrs.items() if v}
        )
    return found
